"""Pulses of a force that fall between the time steps."""

import contextlib
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxlfp as lfp
from tests.common import SMALL, distance, inaccurate, thorough
from tests.stepping.forces import BRIEF, GRID, forced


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
