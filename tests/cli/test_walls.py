"""Run files with walls."""

from pathlib import Path

import jax.numpy as jnp
import pytest
import xarray

import jaxlfp as lfp
from benchmarks.escaping import TILTED, bump
from tests.common import distance, thorough
from tests.methods.discrete_ordinates.slab import GRID, SURVIVAL

RUN_FILE = """
[problem]
s = 0.75
eps = 0.5
initial = "exp(-8*(x - 0.2)^2 - v^2)/sqrt(pi)"
force = "0.4 - 1.5*x"
friction = "1 + depth*sin(2*x)"
boundary = "Absorbing"

[parameters]
depth = 0.5

[grid]
nx = 20
lx = 1

[output]
times = 0.8
save = "density"
exit_time = true

[sweep]
depth = [0.5, 0.4]
"""


@pytest.fixture
def run_file(in_tmp):
    Path("a.toml").write_text(RUN_FILE, encoding="utf-8")


def test_a_run_file_with_walls(command, run_file):
    code, out, err = command("run", "a.toml")
    assert (code, err) == (0, "")
    assert "mean exit time: 2.497" in out
    assert xarray.load_dataset("a.nc").survival[0] == pytest.approx(SURVIVAL, rel=1e-4)
    assert command("plot", "a.nc", "--kind", "escape")[0] == 0
    assert command("sweep", "a.toml")[0] == 0
    times = xarray.load_dataset("a-sweep.nc").exit_time.values
    assert times[0] == lfp.load("a.nc").exit_time != times[1]


@thorough
def test_a_steady_run_file_is_solved_and_fitted(command, run_file):
    changes = [
        "output={steady = true}",
        'problem.boundary=[{inflow = "exp(-v^2)"}, {thermal = 0.7}]',
        "problem.source={at = 0.3, width = 1, mass = 0.5}",
        "problem.loss=x^2",
    ]
    options = [word for change in changes for word in ("--set", change)]
    assert command("run", "a.toml", *options)[0] == 0
    solution = lfp.load("a.nc")
    terms = {"source": lfp.Gaussian(lfp.Point(0.3, 0.5)), "loss": lambda x: x**2, **TILTED}
    ends = lfp.Inflow(lambda v: jnp.exp(-(v**2))), lfp.Thermal(0.7)
    expected = lfp.steady(lfp.Problem(0.75, 0.5, bump, boundary=ends, **terms), GRID)
    assert distance(solution.f, expected.f) < 1e-9
    rows = (f"0,{x},{rho}\n" for x, rho in zip(solution.x, solution.density[0], strict=True))
    Path("data.csv").write_text("t,x,density\n" + "".join(rows), encoding="utf-8")
    start = "--set", "fit.free=right_width", "--set", changes[1].replace("0.7", "1.0")
    assert command("fit", "a.toml", "data.csv", *options, *start)[0] == 0
    assert lfp.load_fit("a-fit.nc").values["right_width"] == pytest.approx(0.7, rel=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("output.steady=true", "A steady state has no times"),
        ("method.name=Exact", "Exact cannot take"),
        ("problem.boundary=specular", "There is no exit"),
        ("problem.boundary=[{thermal = 1, inflow = 1}, 'open']", "one of thermal"),
        ("problem.boundary={termal = 1}", "Did you mean thermal?"),
        ("problem.boundary=['open', 'periodic']", "cannot be paired"),
        ("problem.noise=v", "unknown name"),
        ("problem.initial=M(v)", "M(v) needs a constant friction"),
        ("problem.force=t", "a force that changes in time"),
    ],
)
def test_bad_run_files(command, run_file, change, message):
    code, _, err = command("run", "a.toml", "--set", change)
    assert code == 2
    assert message in err
    assert not Path("a.nc").exists()


def test_exits_are_fitted_saved_and_drawn(command):
    assert command("examples")[0] == 0
    code, printed, _ = command("fit", "examples/exits.toml")
    result = lfp.load_fit("exits-fit.nc")
    assert (code, printed.startswith(repr(result))) == (0, True)
    low, high = result.interval("s")
    assert low < 0.7 < high < low + 0.15
    assert result.brownian_test().p_value < 1e-10
    assert (
        abs(result.values["force[pushed right]"] - 2.5) < 2 * result.errors["force[pushed right]"]
    )
    assert command("plot", "exits-fit.nc", "-o", "again.png")[0] == 0
    assert "has only the overview" in command("plot", "exits-fit.nc", "--kind", "density")[2]
    for setting, message in {
        "fit.kind=densities": "set fit.kind",
        "fit.intervals=skew": "skew, which is not free",
        "detector.blur=0.1": "cannot take a Detector's blur",
    }.items():
        code, _, said = command("fit", "examples/exits.toml", "--overwrite", "--set", setting)
        assert (code, message in said) == (2, True)
