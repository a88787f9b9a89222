"""What the grid or the step cannot see is found, and said."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxlfp as lfp
from jaxlfp.support.special import max_abs

from .common import SMALL, cases, distance, inaccurate, sine, thorough

GRID = lfp.Grid(32, 32)
X = np.asarray(GRID.x)
LIMIT, BRIEF = lfp.DiffusionLimit(), lfp.DiffusionLimit(max_steps=10_000)


def messages(problem, grid, times, method=None, save="density"):
    report = lfp.solve(problem, grid, times, method, save, throw=False).report
    return " ".join(report.errors + report.warnings)


def forced(force, initial=None, s=1.0, eps=0.1):
    return lfp.Problem(s, eps, initial or lfp.LocalEquilibrium(), force)


def wave(k, size=1.0):
    return lambda t, x: -size * jnp.sin(k * x)


def well(width, at):
    return lambda t, x: (at - x) / width * jnp.exp(-((x - at) ** 2) / (2 * width**2))


@pytest.mark.parametrize(
    "method", cases([LIMIT], [lfp.VelocityFourier()]), ids=["limit", "kinetic"]
)
def test_a_force_that_the_grid_aliases(method):
    for k in (31.0, 32.0, 64.0, 1000.0):
        assert "resolves the force only" in messages(forced(wave(k)), GRID, [2.0], method)
    # The force is resolved here, but the second harmonic that it makes is not.
    assert "resolves the flux" in messages(forced(wave(8.0)), GRID, [2.0], method)
    assert not messages(forced(wave(1.0)), GRID, [2.0], method)
    assert not messages(forced(wave(8.0, size=1e-4)), GRID, [2.0], method)


@thorough
def test_the_remedy_gives_boltzmanns_distribution():
    grid = lfp.Grid(512, 4)
    solution = lfp.solve(forced(wave(31.0)), grid, [0.1], LIMIT, "density")
    assert distance(solution.density[0], np.exp(np.cos(31 * grid.x) / 31) / np.i0(1 / 31)) < 1e-7


@thorough
def test_a_narrow_well_anywhere():
    for at in np.append(np.random.default_rng(0).uniform(-3, 3, 6), 0.0):
        for width in (0.02, 2e-4):
            problem = forced(well(width, at))
            assert "resolves the force only" in messages(problem, GRID, [2.0], LIMIT)


@thorough
def test_a_force_that_is_not_periodic_matters_only_where_there_are_particles():
    grid, blob = lfp.Grid(64, 4), lfp.Gaussian(lambda x: jnp.exp(-4 * x**2))
    held = lfp.solve(forced(lambda t, x: -8.0 * x, blob), grid, [1.0], LIMIT, "density")
    assert distance(held.density[0], np.exp(-4 * grid.x**2)) < 1e-7
    assert "not periodic" in messages(forced(lambda t, x: -0.1 * x, blob), grid, [1.0], LIMIT)


@thorough
def test_a_force_given_by_its_values_on_the_grid():
    table = -np.sin(X)
    given, formula = (
        lfp.solve(forced(force), GRID, [2.0], LIMIT, "density")
        for force in (lambda t, x: table, wave(1.0))
    )
    assert distance(given.density, formula.density) < 1e-14


def pulse(begin, end, size=0.2):
    return lambda t, x: jnp.where((t > begin) & (t < end), size * jnp.sin(x), 0.0)


def response(solution):
    return 2 * np.mean(solution.density[-1] * np.cos(solution.x))


@thorough
@inaccurate
def test_a_pulse_is_found_and_its_error_is_not_understated():
    chance = np.random.default_rng(1)
    for begin, length in [
        (1.01, 0.05),
        *zip(chance.uniform(0, 1.9, 5), 10 ** chance.uniform(-2, -1, 5), strict=True),
    ]:
        problem = forced(pulse(begin, begin + length, 0.01 / length))
        solution = lfp.solve(problem, GRID, [2.0], BRIEF, "density")
        linear = -0.01 / length * np.exp(begin - 2) * np.expm1(length)
        assert abs(response(solution) / linear - 1) < 3e-5  # The rest is not linear.
        assert not solution.report.warnings
        # A given step does not stop at the jumps.
        solution = lfp.solve(problem, GRID, [2.0], lfp.DiffusionLimit(2 / 4096), "density")
        assert solution.time_error[0] < 0.1
        assert abs(response(solution) / linear - 1) < 3 * solution.time_error[0] + 3e-5
        assert "a pulse, a switch" in solution.report.warnings[0]


@thorough
def test_a_pulse_with_inertia():
    problem = forced(pulse(1.01, 1.06), s=0.6, eps=1.0)
    solution = lfp.solve(problem, SMALL, [2.0], save="density")
    assert solution.steps < 500
    assert response(solution) == pytest.approx(-2.895e-3, rel=5e-3)


@thorough
@pytest.mark.parametrize("dt", [0.5, None])
def test_a_smooth_pulse_and_an_oscillation_in_step_with_the_steps(dt):
    def amplitude(t):
        return 1e-3 * (jnp.exp(-(((t - 1.07) / 0.004) ** 2)) + jnp.cos(192 * np.pi * t))

    problem, method = forced(lambda t, x: amplitude(t) * jnp.sin(x)), lfp.DiffusionLimit(dt)
    said = pytest.warns(lfp.AccuracyWarning, match="a pulse") if dt else contextlib.nullcontext()
    with said:
        solution = lfp.solve(problem, GRID, [2.0], method, "density")
    pulse = quad(lambda t: np.exp(t - 2 - ((t - 1.07) / 0.004) ** 2), 1, 1.14)[0]
    expected = -1e-3 * (pulse - np.expm1(-2) / (1 + (192 * np.pi) ** 2))
    assert dt or response(solution) == pytest.approx(expected, abs=1e-10)


def test_a_force_that_turns_nan_later_is_refused_at_once():
    with pytest.raises(ValueError, match="force is NaN or infinite"):
        lfp.solve(forced(pulse(1.01, 1.06, np.nan)), GRID, [2.0], BRIEF, "density")


@pytest.mark.parametrize("form", ["profile", "function"])
@pytest.mark.parametrize("method", cases([None], [lfp.IMEX(0.01)]), ids=["Exact", "IMEX"])
def test_a_narrow_feature_of_the_initial_state(form, method):
    for at in np.append(np.random.default_rng(2).uniform(-3, 3, 4), 0.0):
        for width, background in [(1e-3, 0.0), (1e-3, 1.0), (1e-4, 1.0)]:

            def density(x, at=at, width=width, background=background):
                return background + jnp.exp(-(((x - at) / width) ** 2) / 2) / (2.5066 * width)

            initials = {
                "profile": lfp.Gaussian(density),
                "function": lambda x, v, density=density: density(x) * jnp.exp(-((v - 2) ** 2)),
            }
            said = messages(lfp.Problem(0.6, 1.0, initials[form]), SMALL, [1.0], method)
            assert "resolves the initial state only" in said


def test_a_state_that_no_sample_meets():
    problem = lfp.Problem(0.6, 1.0, lambda x, v: jnp.exp(-(((x - 0.1) / 1e-9) ** 2) - v**2))
    assert "0 at every point" in messages(problem, SMALL, [1.0])


@pytest.mark.parametrize(
    "density",
    [
        lambda x: 1 + jnp.sin(x) * x / x,
        lambda x: (2 + jnp.sin(x)) / (2 + jnp.sin(x)).sum(),
        lambda x: (2 + np.sin(SMALL.x)).reshape(x.shape),
    ],
    ids=["undefined at 0", "normalised", "a table"],
)
def test_a_resolved_state_is_not_accused(density):
    assert not messages(lfp.Problem(0.6, 1.0, lfp.Gaussian(density)), SMALL, [1.0])


@thorough
def test_weights_that_miss_mass_say_so_and_equilibrium_is_still_at_distance_zero():
    for s, miss in [(0.1, "4.2e-01"), (0.25, "e-03")]:
        with pytest.warns(lfp.AccuracyWarning, match=f"misses .*{miss} of the mass.*weights"):
            solution = lfp.solve(lfp.Problem(s, 1.0, lfp.LocalEquilibrium()), SMALL, [0.5])
        for diagnostic in (
            lfp.diagnostics.distance_to_equilibrium,
            lfp.diagnostics.relative_entropy,
        ):
            with pytest.warns(lfp.AccuracyWarning, match="grid misses"):
                assert abs(diagnostic(solution)[0]) < 1e-6


@pytest.mark.parametrize("shape", [(3,), (251, 32), (4096, 64)])
def test_largest_keeps_nan(shape):
    values = np.ones(shape)
    values.flat[values.size // 3] = np.nan
    assert np.isnan(jax.jit(max_abs)(values))
    assert np.isnan(jax.jit(max_abs)(np.full(shape, np.nan)))


def test_nan_among_many_positions_is_refused():
    solution = lfp.solve(lfp.Problem(0.6, 1.0, sine), SMALL, [1.0], save="density")
    with pytest.raises(ValueError, match="x = nan"):
        solution.density_at(np.where(np.arange(20_000) == 777, np.nan, 0.5))


@thorough
def test_an_overflowed_trial_does_not_end_the_search():
    grid, ripple = lfp.Grid(32, 4, lx=2 * np.pi), lfp.Gaussian(lambda x: 1 + jnp.cos(x / 2) / 2)
    problem = lfp.Problem(0.75, 100.0, ripple, lfp.Poisson(10.0))
    method = lfp.VelocityFourier(tolerance=1e-4)
    with warnings.catch_warnings(action="ignore"):
        many, few = (
            lfp.solve(problem, grid, np.linspace(0, 500, count), method, "density")
            for count in (251, 51)
        )
    assert distance(many.density[::5], few.density) < 1e-4
