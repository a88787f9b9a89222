"""Physical numbers, releases, the open line and real fits, from the command line."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from PIL import Image
from scipy.stats import levy_stable

import jaxlfp as lfp
from benchmarks.linear import Case
from jaxlfp.cli import runfile
from jaxlfp.cli.setup import Setup
from tests.common import ROOT, distance, thorough

EXAMPLES = ROOT / "examples"
RUN = """
[problem]
s = 0.7
friction = 0.4
noise = 0.3
skew = -1
boundary = "open"
stiffness = 2
initial = { at = 1.0 }
[units]
x = "m"
t = "$"
[grid]
nx = 96
nv = 32
lx = 9
[output]
times = [5]
save = "density"
"""
CASE = Case(5, 0.7, 0.4, 0.3, -1.0, stiffness=2.0, at=1.0)
OLD = """
[problem]
s = 0.6
eps = 1
initial = "M(v - noise)"
{}
[parameters]
noise = -3
[grid]
nx = 8
"""


def setup(text, *overrides):
    Path("a.toml").write_text(text)
    return Setup(runfile.read(Path("a.toml"), overrides), Path())


@thorough
def test_a_release_in_a_trap_with_units(command):
    Path("a.toml").write_text(RUN)
    code, out, err = command("run", "a.toml")
    assert (code, err) == (0, "")
    assert "a window on the open line" in out
    dataset = xarray.load_dataset("a.nc")
    assert distance(dataset.density.values[0, ::8], CASE.projection(dataset.x[::8])) < 1e-12
    assert (dataset.skew, dataset.stiffness, dataset.x.units, dataset.v.units) == (
        -1,
        2,
        "m",
        "m/$",
    )
    assert command("plot", "a.nc", "--kind", "density-tails")[0] == 0

    ax = lfp.plot.density_tails(lfp.load("a.nc"))
    assert ax.get_xlabel().endswith("[m]")
    for line in ax.lines:
        x, y = np.log(line.get_data())[:, -2:]
        assert np.diff(y) / np.diff(x) == pytest.approx(-2.4, abs=1e-3)
    plt.close("all")


@thorough
def test_a_sweep_of_the_new_numbers(command):
    Path("a.toml").write_text(RUN + "[sweep]\nfriction = [0, 0.4]\nat = [1]\nmass = [2]\n")
    assert command("sweep", "a.toml")[0] == 0
    swept = xarray.load_dataset("a-sweep.nc")
    expected = 2 * CASE.projection(swept.x[::8])
    assert distance(swept.density.values[1, 0, 0, 0, ::8], expected) < 1e-12


@thorough
def test_the_plume_is_fitted_as_it_stands(command):
    code, out, err = command("fit", str(EXAMPLES / "simulated_plume.toml"))
    assert (code, err) == (0, "")
    assert Image.open("simulated_plume-fit.png").size == (700, 750)
    result = lfp.load_fit("simulated_plume-fit.nc")
    assert repr(result) in out
    table = np.loadtxt(EXAMPLES / "simulated" / "plume.csv", delimiter=",", skiprows=4)
    days, edges, data = np.c_[[50, 125, 200, 275, 375, 500]], np.arange(-30, 361, 10), table.T[1:]

    def sum_of_squares(s, skew, force, noise):
        """With SciPy's distribution function for the bins."""
        bins = np.diff(
            levy_stable.cdf(edges, 2 * s, skew, force * days, (noise * days) ** (0.5 / s))
        )
        amplitudes = (bins * data).sum(1, keepdims=True) / (bins**2).sum(1, keepdims=True)
        return ((amplitudes * bins - data) ** 2).sum()

    best = {name: result.values[name] for name in ("s", "skew", "force", "noise")}
    assert result.sum_of_squares == pytest.approx(sum_of_squares(**best), rel=1e-8)
    for (name, value), truth in zip(best.items(), [0.35, 0.85, -0.01, 0.015], strict=True):
        assert abs(value - truth) < 3 * result.errors[name]
    for name, value in best.items():
        for factor in (0.997, 1.003):
            assert sum_of_squares(**best | {name: factor * value}) > result.sum_of_squares


def test_a_parameter_keeps_a_name_that_is_now_built_in(in_tmp):
    problem = setup(OLD.format("")).problem(noise=2.0)
    assert (problem.noise, problem.initial.parameters["noise"]) == (1.0, 2.0)


def test_a_constant_force_is_uniform_but_keeps_the_options_of_its_old_default(in_tmp):
    text = OLD.format('force = "noise/2"')
    assert setup(text).problem().force == -1.5
    assert isinstance(setup(text).method, lfp.Exact)
    assert setup(text, "method.tolerance=1e-4").method == lfp.VelocityFourier(tolerance=1e-4)
    assert setup(OLD.format("force = 2\npoisson = 1")).problem().force.external(0.0, 1.0) == 2


@thorough
def test_the_equilibrium_in_a_formula_is_that_of_the_problem(in_tmp):
    initial = setup(OLD.format("friction = 5\nskew = 0.5")).problem().initial
    v = np.array([-4.0, -3.0, 0.0])
    assert distance(initial(0.0, v), lfp.equilibrium(v + 3, 0.6, friction=5.0, skew=0.5)) < 1e-14


def test_a_profile_from_a_table(in_tmp):
    text = RUN.replace("at = 1.0", 'density = "exp(-x^2)", shape = "Equilibrium", drift = 2')
    initial = setup(text).problem(drift=3.0).initial
    assert isinstance(initial, lfp.LocalEquilibrium)
    assert (initial.drift, initial.density(1.0)) == (3.0, np.exp(-1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("problem.friction=-1", "friction = -1"),
        ("problem.s=0.5", "at s = 1/2"),
        ("problem.boundary=wall", "problem.boundary = 'wall', but it must be 'periodic', 'open'"),
        ("problem.force=1", "force or stiffness, not both"),
        ("problem.initial.mas=1", "problem.initial.mas is not a known key. Did you mean mass?"),
        ("problem.mass=1", "belongs under [problem.initial]"),
        ("problem.initial.density=1", "at and mass describe a point release"),
        ("problem.initial.width=-1", "width = -1"),
        ("problem.poisson=1", "No method takes Poisson together"),
        ("output.times=[0, 1]", "Point has no density at t = 0"),
        ("method.name=IMEX", "method.dt is missing"),
        ("fit.bounds.s=[0.5]", "fit.bounds.s = [0.5]"),
        ("fit.amplitude=all", "'common', 'each' or False"),
    ],
)
def test_bad_input(command, change, message):
    Path("a.toml").write_text(RUN)
    code, _, err = command("run", "a.toml", "--set", change)
    assert code == 2
    assert message in err


@pytest.mark.parametrize("name", ["loss", "tempering", "brownian"])
def test_a_term_that_is_to_vary_must_be_named(in_tmp, name):
    with pytest.raises(ValueError, match=f"add {name} = 0.0 under"):
        setup(RUN).varied_parameters("fit", [name])
