"""Results that depend on particles far outside the window, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxlfp as lfp
from tests.common import cases, distance, thorough

GRID = lfp.Grid(20, lx=1.0)
EMPTY, AT_THE_ORIGIN = lfp.Gaussian(0.0), lfp.Gaussian(lfp.Point(0.0))


def upstream(s):
    source = lfp.LocalEquilibrium(lfp.Point(0.0), drift=1.0)
    problem = lfp.Problem(s, initial=EMPTY, force=1.0, source=source, boundary="open")
    return lfp.steady(problem, lfp.Grid(50, lx=50.0), save="density").density_at(-40.0)[0]


def summed_over_all_ages(s):
    """The same density, as the integral over t of the stable law of one release."""
    u = np.linspace(-12, 250, 26201)
    t = np.exp(u)
    response = (-np.expm1(-t)) ** (2 * s)
    early = integrate.cumulative_trapezoid(response * t, u, initial=0)
    late = t + np.trapezoid(((response - 1) * t)[t < 40], u[t < 40])
    scale = (response / (2 * s) + np.where(t < 30, early, late)) ** (0.5 / s)
    return np.trapezoid(t * lfp.Stable(s, scale=scale, location=t).pdf(-40.0), u)


@thorough
@pytest.mark.parametrize("s", [0.55, 0.6, 0.9])
def test_particles_jump_upstream_of_a_source(s):
    assert upstream(s) == pytest.approx(summed_over_all_ages(s), abs=2e-4)


@thorough
def test_the_derivative_of_that_density_in_s():
    expected = (summed_over_all_ages(0.6505) - summed_over_all_ages(0.6495)) / 1e-3
    assert jax.grad(upstream)(0.65) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("s", "eps", "speed"), cases([(1.0, 0.01, 5.0)], [(0.7, 0.01, 0.1)]))
def test_without_jumps_toward_the_wall_the_mean_is_distance_over_speed(s, eps, speed):
    ends = "open", "absorbing"
    problem = lfp.Problem(s, eps, AT_THE_ORIGIN, speed, skew=-1.0 * (s < 1), boundary=ends)
    # Inertia moves the wall out by Milne's length, which is known at s = 1.
    expected = pytest.approx((1 + 1.4603545 * eps) / speed, rel=2e-4 if s == 1 else 5e-3)
    assert lfp.exit_time(problem, GRID) == expected


@thorough
def test_that_mean_near_one_half():
    problem = lfp.Problem(0.6, 1e-4, AT_THE_ORIGIN, 1.0, skew=-1.0, boundary=("open", "absorbing"))
    assert lfp.exit_time(problem, lfp.Grid(20, lx=5.0)) == pytest.approx(5, rel=2e-4)


@thorough
def test_a_free_flight_has_the_potential_of_riesz_up_to_its_source():
    s, x = 0.3, np.array([1e-4, -0.01, 0.5])
    problem = lfp.Problem(s, 1e-7, EMPTY, source=AT_THE_ORIGIN, boundary="open")
    found = lfp.steady(problem, GRID, save="density")
    strength = special.gamma(0.5 - s) / (4**s * np.sqrt(np.pi) * special.gamma(s))
    assert found.density_at(x)[0] == pytest.approx(strength * abs(x) ** (2 * s - 1), rel=2e-4)
    with pytest.raises(ValueError, match="at a point source"):
        found.density_at(0.0)


def two_clouds(x):
    return jnp.exp(-50 * x**2) + jnp.exp(-50 * (x - 3) ** 2)


@pytest.mark.parametrize("as_profile", cases([True], [False]))
@pytest.mark.parametrize("method", cases([lfp.DiffusionLimit()], [lfp.DiscreteOrdinates()]))
def test_a_cloud_outside_the_window_is_found(method, as_profile):
    def f(x, v):
        return two_clouds(x) * jnp.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)

    start = lfp.Gaussian(two_clouds) if as_profile else f
    problem = lfp.Problem(1.0, 1e-5, start, boundary=("absorbing", "open"))
    found = lfp.solve(problem, GRID, [2.0], method, "density")
    images = sum(
        sign * np.exp(-((GRID.x - at) ** 2) / 8.02)
        for sign, at in ((1, 0), (1, 3), (-1, -2), (-1, -5))
    )
    assert distance(found.density[0], images * 0.1 / np.sqrt(4.01)) < 2e-4


def test_a_thin_sink_outside_the_window_is_found():
    def loss(x):
        return jnp.where(abs(x - 3) < 0.005, 100.0, 0.0)

    problem = lfp.Problem(1.0, initial=AT_THE_ORIGIN, loss=loss, boundary=("absorbing", "open"))
    found = lfp.solve(problem, GRID, [1e8], lfp.DiffusionLimit(tolerance=1e-3), "density")
    # Without the sink ρ(3) integrates to 1 for a release at 0, and to 4 for one at 3.
    assert found.lost[0] == pytest.approx(1 / (1 + 4), rel=2e-3)


@pytest.mark.parametrize("method", [lfp.DiffusionLimit(), lfp.DiscreteOrdinates()])
def test_a_release_that_never_decays_is_refused(method):
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(jnp.tanh), boundary=("absorbing", "open"))
    with pytest.raises(ValueError, match="has not decayed"):
        lfp.solve(problem, GRID, [1.0], method, "density")
