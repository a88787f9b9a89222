"""`DiscreteOrdinates` in gradients, restarts, files, plots, studies and run files."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from benchmarks.escaping import TABLE, TILTED, bump

from .common import distance, thorough

GRID = lfp.Grid(20, lx=1.0)
PROBLEM = lfp.Problem(0.75, 0.5, bump, boundary="absorbing", **TILTED)
*_, SURVIVAL, _, EXIT_TIME = TABLE[-1]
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
diagnostics = lfp.diagnostics


@pytest.fixture
def run_file(in_tmp):
    Path("a.toml").write_text(RUN_FILE, encoding="utf-8")


def differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in steps])


def exit_time(point, method=None):
    s, eps, at, drift, force, friction, noise, skew, loss, width = point
    medium = {"friction": friction, "noise": noise, "skew": skew, "loss": loss}
    start, ends = lfp.Gaussian(lfp.Point(at), drift, 0.7), (lfp.Thermal(width), "absorbing")
    return lfp.exit_time(lfp.Problem(s, eps, start, force, boundary=ends, **medium), GRID, method)


EVERY_NUMBER = jnp.array([0.7, 0.5, 0.13, 0.2, 0.3, 1.1, 0.9, 0.3, 0.2, 0.8])


@thorough
def test_the_gradient_of_the_exit_time_in_every_number():
    expected = differences(exit_time, EVERY_NUMBER)
    assert jax.grad(exit_time)(EVERY_NUMBER) == pytest.approx(expected, rel=1e-7)
    batch = jax.jit(jax.vmap(jax.grad(exit_time)))(jnp.stack([EVERY_NUMBER, 1.01 * EVERY_NUMBER]))
    assert batch[0] == pytest.approx(expected, rel=5e-3)


@thorough
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_gradient_of_a_run_in_time(derivative):
    def total(point):
        s, eps, at, stiffness, cubic = point
        medium = {"friction": lambda x, v: 1 + cubic * v**2, "boundary": "absorbing"}
        problem = lfp.Problem(
            s, eps, lambda x, v: bump(x - at, v), lfp.Harmonic(stiffness), **medium
        )
        found = lfp.solve(problem, GRID, [0.3, 1.0])
        return found.density.sum() + found.escaped[1, 0] + found.f[0, 3, 60] + found.flux[0, 4]

    point = jnp.array([0.7, 0.5, -0.07, 0.5, 0.3])
    assert derivative(total)(point) == pytest.approx(differences(total, point), rel=1e-6)


@thorough
def test_it_lowers_for_cuda_and_factorises_once_and_never_in_a_batch():
    batch = jnp.stack([EVERY_NUMBER] * 3)
    gradients = jax.jit(jax.vmap(jax.grad(exit_time)))
    assert "lapack" not in jax.export.export(gradients, platforms=["cuda"])(batch).mlir_module()

    def factorisations(function):
        lines = function.lower(batch).compiler_ir("hlo").as_hlo_text().splitlines()
        return [line.partition("= (f64[")[2].partition("]")[0] for line in lines if "getrf" in line]

    shapes = factorisations(gradients)
    assert shapes
    assert all(shape.count(",") == 1 for shape in shapes)
    assert len(shapes) == len(factorisations(jax.jit(jax.vmap(exit_time))))


@thorough
def test_an_adapted_method_keeps_its_accuracy_under_jit():
    def mean(eps, method=None):
        start = lfp.LocalEquilibrium(lfp.Point(0.0))
        return lfp.Problem(1.0, eps, start, boundary="absorbing"), GRID, method

    method = lfp.DiscreteOrdinates(1e-4).adapted(*mean(1e-4)[:2], "exit_time")
    found = jax.jit(lambda eps: lfp.exit_time(*mean(eps, method)))(1.2e-4)
    assert found == pytest.approx((1 + 1.4603545 * 1.2e-4) ** 2 / 2, rel=2e-5)
    with pytest.raises(ValueError, match="adapted to the ends"):
        lfp.exit_time(mean(1.0)[0], lfp.Grid(4, lx=2.0), method)


def test_a_result_is_saved_and_drawn(in_tmp):
    solution = lfp.solve(PROBLEM, GRID, [0.8], save="density")
    lfp.save(solution, "a.nc")
    loaded = lfp.load("a.nc")
    assert (loaded.boundary, loaded.friction, repr(loaded)) == ("absorbing", None, repr(solution))
    assert diagnostics.survival(loaded) == pytest.approx(SURVIVAL, rel=1e-4)
    # The same points go to both, since a sum's last digit depends on the shape of its batch.
    inside, outside = solution.density_at([0.05, 1.5])[0].tolist()
    assert inside > outside == 0
    assert loaded.density_at([0.05, 1.5])[0].tolist() == [inside, outside]
    curves = {line.get_label(): line.get_ydata() for line in lfp.plot.escape(loaded).lines}
    assert curves["out on the right"] == solution.escaped[0, 1]
    assert (lfp.plot.flux(loaded).lines[0].get_ydata() == diagnostics.flux(solution)[0]).all()
    with pytest.raises(ValueError, match="holds no f"):
        loaded.f_at(0.0, 0.0)
    with pytest.raises(ValueError, match="a DiscreteOrdinates solution as initial"):
        lfp.solve(lfp.Problem(0.75, 0.5, loaded), GRID, [1.0], lfp.Exact())


def test_the_steady_state_of_a_source_holds_it_for_its_exit_time():
    fed = lfp.Problem(0.75, 0.5, bump, source=bump, boundary="absorbing", **TILTED)
    solution = lfp.steady(fed, GRID, save="density")
    rate = solution.escape_rate.sum()
    assert rate == pytest.approx(0.62622, rel=1e-4)
    assert diagnostics.mass(solution) / rate == pytest.approx(EXIT_TIME, rel=1e-4)
    with pytest.raises(ValueError, match="cannot take a steady state"):
        diagnostics.survival(solution)


@thorough
def test_a_run_goes_on_from_a_file(in_tmp):
    medium = {"boundary": ("absorbing", lfp.Thermal(0.8)), "noise": lambda x: 1 + 0.3 * x}
    problem = lfp.Problem(0.7, 0.5, bump, loss=0.1, **medium)
    whole = lfp.solve(problem, GRID, [1.0])
    lfp.save(lfp.solve(problem, GRID, [0.5], save="density"), "half.nc")
    half = lfp.load("half.nc")
    assert half.parameters.keys() == {"s", "eps", "friction", "skew", "loss", "right_width"}
    rest = lfp.solve(lfp.Problem(0.7, 0.5, half, loss=0.1, **medium), GRID, [1.0])
    assert distance(rest.f, whole.f) < 5e-4
    assert distance(rest.f_at(GRID.x[3], GRID.v), whole.f[:, 3]) < 5e-4
    assert distance(rest.escaped, whole.escaped) < 1e-4
    assert distance(diagnostics.survival(rest), diagnostics.survival(whole)) < 1e-4


@thorough
def test_an_array_and_another_methods_solution_start_a_run():
    def wave(x, v):
        return (1 + jnp.sin(x) / 2) * jnp.exp(-(v**2))

    grid = lfp.Grid(32)
    first = lfp.solve(lfp.Problem(0.7, 0.5, wave), grid, [0.3])
    expected = lfp.solve(lfp.Problem(0.7, 0.5, wave), grid, [0.6], save="density").density
    for start, time in ((first, 0.6), (first.f[0], 0.3)):
        problem = lfp.Problem(0.7, 0.5, start)
        found = lfp.solve(problem, grid, [time], lfp.DiscreteOrdinates(), "density")
        assert distance(found.density, expected) < 1e-4


@thorough
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_float32_gets_the_rounded_answer():
    with jax.enable_x64(False):
        problem = lfp.Problem(0.75, 0.5, bump, boundary="absorbing", **TILTED)
        mean, solution = lfp.exit_time(problem, GRID), lfp.solve(problem, GRID, [0.8])
        assert mean.dtype == solution.f.dtype == jnp.float32
        assert mean == pytest.approx(EXIT_TIME, rel=1e-4)
        assert diagnostics.survival(solution) == pytest.approx(SURVIVAL, rel=1e-4)


@thorough
def test_a_sweep_reports_the_members_that_fail():
    problem = lfp.Problem(0.7, 0.5, bump, source=bump, boundary=("absorbing", lfp.Thermal(0.8)))
    with pytest.warns(lfp.AccuracyWarning, match="failed"):
        swept = lfp.sweep(problem, GRID, "steady", {"right.width": [0.8, -1.0]})
    assert swept.failed.values.tolist() == [False, True]
    assert "width = -1" in swept.message.values[1]
    assert (swept.density[0] == lfp.steady(problem, GRID, save="density").density).all()


@thorough
def test_a_fit_between_walls():
    def problem(s, friction):
        return lfp.Problem(s, initial=bump, friction=friction, boundary="absorbing")

    truth = lfp.solve(problem(0.7, 2.0), GRID, [0.5, 2.0], save="density")
    data = lfp.Observations(truth.t[:, None], truth.x, truth.density)
    result = lfp.fit(problem, GRID, data, {"s": 0.55, "friction": 0.5})
    assert result.values == pytest.approx({"s": 0.7, "friction": 2.0}, rel=1e-3)


@thorough
def test_a_fit_of_a_steady_state(in_tmp):
    def problem(s, loss):
        return lfp.Problem(s, initial=bump, source=bump, loss=loss, boundary="absorbing")

    truth = lfp.steady(problem(0.7, 0.5), GRID, save="density")
    data = lfp.Observations(1.0, truth.x, truth.density[0])
    lfp.save(lfp.fit(problem(0.6, 0.2), GRID, data, ["s", "loss"], steady=True), "fit.nc")
    result = lfp.load_fit("fit.nc")
    assert result.values == pytest.approx({"s": 0.7, "loss": 0.5}, rel=2e-3)
    assert result.solution.is_steady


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
        ("problem.boundary=[{thermal = 1, inflow = 1}, 'open']", "either thermal"),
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
