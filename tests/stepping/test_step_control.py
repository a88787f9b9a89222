"""Steps that follow the solution, jumps in the force, and the estimate of the error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.cases import trap, wave
from jaxlfp.stepping.discontinuities import find_jumps
from tests.common import SMALL, cases, distance, inaccurate, sine, thorough

GRID = lfp.Grid(32, 32)
BOLTZMANN = np.exp(np.cos(GRID.x)) / np.i0(1)


def switched(t, x):
    return jnp.where(t > 1, -jnp.sin(x), 0.0)


def test_jumps_are_found_to_the_last_bit_and_a_steep_rise_is_none():
    jumps = np.sort(np.random.default_rng(0).uniform(0, 7, 20))
    heights = 10.0 ** np.linspace(-5, 0, 20)

    def sample(t):
        steps = (jnp.where(t[:, None] >= jumps, heights, 0.0)).sum(-1)
        return (steps + jnp.sin(3 * t) + jnp.tanh((t - 2.5) / 1e-5))[:, None]

    times = 7 * (np.arange(2**15) + 0.5) / 2**15
    found = np.sort(jax.jit(lambda t: find_jumps(sample, (0.0, 7.0), t, sample(t)))(times))
    np.testing.assert_allclose(found, np.append(jumps, np.full(12, 7.0)), rtol=1e-15)


@pytest.mark.parametrize(
    ("s", "eps"), cases([], [(0.75, 1.0), (1.0, 0.1), (0.6, 0.01), (0.5, 1e-6)])
)
def test_a_switch_takes_few_steps(s, eps):
    solution = lfp.solve(lfp.Problem(s, eps, wave, switched), GRID, [2.0], save="density")
    assert solution.steps < 500
    before = lfp.solve(lfp.Problem(s, eps, wave), GRID, [1.0], save="density")
    method = lfp.VelocityFourier(1 / 2000)
    after = lfp.solve(lfp.Problem(s, eps, before, trap), GRID, [2.0], method, "density")
    assert distance(solution.density, after.density) < solution.time_error[0] < 1e-6


@pytest.mark.parametrize("dt", cases([None], [0.01]))
def test_more_jumps_than_are_sought_can_be_named(dt):
    edges = np.linspace(0, 2, 51)

    def square(t, x):
        return jnp.where(jnp.sin(25 * np.pi * t) > 0, 1e-4, -1e-4) * jnp.sin(x)

    problem = lfp.Problem(1.0, 0.1, lfp.LocalEquilibrium(), square)
    solution = lfp.solve(problem, SMALL, [0.7, 2.0], lfp.DiffusionLimit(dt, jumps=edges), "density")
    linear = -1e-4 * ((-1) ** np.arange(50) * np.diff(np.exp(edges - 2))).sum()
    assert 2 * np.mean(solution.density[1] * np.cos(SMALL.x)) == pytest.approx(linear, rel=1e-5)
    assert solution.steps < 500


@pytest.mark.parametrize("jumps", ["1", [1.0, np.nan], [[1.0]], None])
def test_bad_jumps(jumps):
    with pytest.raises(ValueError, match="must be a list of times"):
        lfp.VelocityFourier(jumps=jumps)


@pytest.mark.parametrize(
    ("method", "force"),
    cases([(lfp.DiffusionLimit(), trap)], [(None, trap), (None, switched)]),
)
def test_a_trap_comes_to_rest(method, force):
    solution = lfp.solve(lfp.Problem(1.0, 1.0, wave, force), GRID, [5e4, 1e5], method, "density")
    assert distance(solution.density, BOLTZMANN) < 1e-12
    assert solution.steps < 1500


def test_rest_ends_when_the_force_changes():
    def late(t, x):
        return -jnp.sin(x) * jnp.where(
            t > 9e4, 1 - 2 * jnp.sin(jnp.minimum(t - 9e4, 50) * np.pi / 100) ** 2, 1.0
        )

    problem = lfp.Problem(1.0, 1.0, wave, late)
    solution = lfp.solve(problem, GRID, [8e4, 1e5], lfp.DiffusionLimit(), "density")
    assert distance(solution.density, np.stack([BOLTZMANN, np.roll(BOLTZMANN, 16)])) < 1e-10


@thorough
def test_a_slow_escape_between_wells_is_not_taken_for_rest():
    # The barrier is 12 temperatures high, so the wells take 1e4 times longer to share than to fill.
    grid, start = lfp.Grid(128), lfp.LocalEquilibrium(lambda x: 1 + jnp.cos(x))
    problem = lfp.Problem(1.0, 1.0, start, lambda t, x: -12 * jnp.sin(2 * x))
    solution = lfp.solve(problem, grid, [1e7], lfp.DiffusionLimit(), "density", throw=False)
    is_right = distance(solution.density, np.exp(6 * np.cos(2 * grid.x)) / np.i0(6)) < 1e-6
    assert is_right or solution.report.errors


@thorough
def test_derivatives_of_a_run_that_comes_to_rest():
    def peak(depth):
        problem = lfp.Problem(1.0, 1.0, wave, lambda t, x: depth * switched(t, x))
        return lfp.solve(problem, GRID, [1e5], lfp.DiffusionLimit(), "density").density[0, 16]

    def boltzmann(depth):
        return jnp.exp(depth * np.cos(GRID.x[16])) / jnp.i0(depth)

    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(derivative(peak)(1.2), jax.grad(boltzmann)(1.2), rtol=5e-7)
    depths = jnp.array([0.5, 1.2])
    np.testing.assert_allclose(jax.vmap(peak)(depths), boltzmann(depths), rtol=1e-8)


@thorough
@inaccurate
@pytest.mark.parametrize("seed", range(24))
def test_the_estimate_is_never_below_a_third_of_the_error(seed):
    chance = np.random.default_rng(seed)
    # Half of the sample lies around the change from implicit steps to split ones.
    s, delta = chance.uniform(0.3, 1), 10 ** chance.uniform(*[(-4, 0), (0, 2)][seed % 2])
    size, onset, pace = (
        10 ** chance.uniform(-0.7, 0.3),
        chance.uniform(0.2, 0.8),
        chance.uniform(0, 8),
    )
    end, strength = 10 ** chance.uniform(-0.3, 0.7) * max(1, np.sqrt(delta)), chance.uniform(0, 1)
    is_switched, tolerance = float(seed % 4 > 1), 10.0 ** -chance.integers(4, 7)

    def external(t, x):
        is_on = jnp.where(t > is_switched * onset * end, 1.0, 0.0)
        return -size * is_on * jnp.sin(x - pace * t / end)

    eps, times = delta ** (0.5 / s), np.sort(chance.uniform(0.1, 1, 3)) * end
    start = lfp.Gaussian(
        lambda x: 1 + jnp.sin(x) / 2, drift=0.3, width=min(1, np.sqrt(delta) / eps)
    )
    problem = lfp.Problem(
        s,
        eps,
        start,
        lfp.Poisson(strength, external),
        noise=min(1, (np.sqrt(delta) / eps) ** (2 * s)),
    )
    method = lfp.VelocityFourier(tolerance=tolerance, panels=20)
    solution = lfp.solve(problem, lfp.Grid(24), times, method, "density")
    fine = lfp.VelocityFourier(end / 1500, panels=20, jumps=onset * end)
    reference = lfp.solve(problem, lfp.Grid(24), times, fine, "density")
    error = np.abs(solution.density - reference.density).max() / np.abs(reference.density - 1).max()
    assert error / 3 < solution.time_error.max() <= tolerance


@thorough
@inaccurate
def test_a_strong_force_that_fixed_cells_cannot_hold_gives_a_result_with_a_warning():
    s, eps = 0.39, 20.0
    ripple = lfp.Gaussian(lambda x: 1 + jnp.cos(x) / 2)
    force = lfp.Poisson(100.0, lambda t, x: -150 * jnp.sin(x))
    solution = lfp.solve(
        lfp.Problem(s, eps, ripple, force),
        GRID,
        [3.0],
        lfp.VelocityFourier(max_refinements=0),
        "density",
    )
    assert 1e-6 < solution.time_error[0] < solution.error[0] / 2  # Shorter steps would not help.
    assert any("Raise nx" in message for message in solution.report.warnings)


@pytest.mark.parametrize("method", cases([lfp.IMEX(1e-4)], [lfp.VelocityFourier(1e-4)]))
def test_a_long_run_shows_its_progress(method, capsys):
    problem = lfp.Problem(0.6, 1.0, sine)
    shown = lfp.solve(problem, SMALL, [0.5, 3.0], method, "density", progress=True)
    assert "/30000" in capsys.readouterr().err
    quiet = lfp.solve(problem, SMALL, [0.5, 3.0], method, "density")
    assert not capsys.readouterr().err
    assert distance(shown.density, quiet.density) < 1e-12
