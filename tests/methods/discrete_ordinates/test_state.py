"""Saving, drawing and going on from a solution of `DiscreteOrdinates`."""

import jax
import jax.numpy as jnp
import pytest

import jaxlfp as lfp
from benchmarks.escaping import TILTED, bump
from tests.common import distance, thorough
from tests.methods.discrete_ordinates.slab import EXIT_TIME, GRID, SURVIVAL

PROBLEM = lfp.Problem(0.75, 0.5, bump, boundary="absorbing", **TILTED)
diagnostics = lfp.diagnostics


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
