"""The density on the open line keeps its relative accuracy however far out, and its sign."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxlfp as lfp

LIMIT = lfp.DiffusionLimit()
RELEASE = lfp.Gaussian(lfp.Point(0.0), width=0.0)
OUTWARD = np.append(np.geomspace(0.1, 1e40, 400), np.linspace(5, 60, 100))
X = np.append(-OUTWARD, OUTWARD)


def bell(x, centre=0.0, width=1.0):
    return jnp.exp(-(((x - centre) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))


def solved(s, initial=RELEASE, method=LIMIT, grid=None, t=1.0, **more):
    problem = lfp.Problem(s, initial=initial, boundary="open", **more)
    return lfp.solve(problem, grid or lfp.Grid(8), [t], method, "density")


def bergstrom(x, s, of_the_mass=False):
    """The series for the symmetric density of scale 1, or for its mass beyond x."""
    n = np.arange(1, 13)[:, None]
    power = 2 * s * n + (not of_the_mass)
    terms = (-1) ** (n + 1) * special.gamma(power) / special.gamma(n + 1) * np.sin(np.pi * s * n)
    return (terms * np.asarray(x) ** -power).sum(0) / np.pi


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9, 0.999])
def test_a_release_has_the_tail_of_its_series(s):
    x = np.geomspace(1e3, 1e60, len(X))
    assert_allclose(solved(s).density_at(x)[0], bergstrom(x, s), rtol=1e-9)


def test_the_grid_has_the_tail_too():
    solution = solved(0.9, grid=lfp.Grid(8, lx=1e9))
    assert_allclose(solution.density[0], bergstrom(abs(solution.x), 0.9), rtol=1e-11)


def test_a_gaussian_keeps_its_relative_accuracy():
    found = solved(1.0).density_at(X)[0]
    assert_allclose(found, stats.norm.pdf(X, scale=2**0.5), rtol=2e-9, atol=1e-300)


@pytest.mark.thorough
@pytest.mark.parametrize("skew", [0.5, 1.0, -1.0])
@pytest.mark.parametrize("s", [0.2, 0.4, 0.51, 0.75, 0.999, 1.0])
def test_a_skewed_release_is_the_stable_law_on_both_sides(s, skew):
    found = solved(s, skew=skew).density_at(X)[0]
    assert_allclose(found, lfp.Stable(s, skew=skew).pdf(X), rtol=1e-8, atol=1e-295)
    assert found.min() >= 0


@pytest.mark.thorough
@pytest.mark.parametrize("share", [1e-6, 0.5, 1.9, 1.999999])
@pytest.mark.parametrize("s", [0.15, 0.9])
def test_means_over_bins_of_any_width(s, share):
    x = np.geomspace(1e11, 1e30, 20)
    low, high = x - share * x / 2, x + share * x / 2
    beyond = bergstrom(low, s, True) - bergstrom(high, s, True)
    found = solved(s).density_at(-x, share * x)[0]
    assert_allclose(found, beyond / (high - low), rtol=2e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("s", "skew"), [(1.0, 0.0), (0.75, 1.0)])
def test_means_over_bins_in_a_light_tail(s, skew):
    x, law = -np.linspace(7, 19, 20), lfp.Stable(s, skew=skew)
    found = solved(s, skew=skew).density_at(x, 2.0)[0]
    assert_allclose(found, (law.cdf(x + 1) - law.cdf(x - 1)) / 2, rtol=1e-7)


def two_clouds(x):
    return bell(x, 1.0, 0.7) + bell(x, -3.0, 0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(("s", "skew"), [(0.2, 0.0), (0.9, -0.6)])
def test_a_cloud_has_the_tail_of_its_convolution(s, skew):
    y, x = np.linspace(-10, 10, 401), np.outer([-1, 1], np.geomspace(10, 1e15, 30))
    solution = solved(s, lfp.Gaussian(two_clouds), grid=lfp.Grid(96, lx=8.0), skew=skew, force=2.0)
    exact = lfp.Stable(s, skew=skew).pdf(x[..., None] - 2 - y) @ two_clouds(y) * 0.05
    assert_allclose(solution.density_at(x)[0], exact, rtol=2e-9)


@pytest.mark.thorough
@pytest.mark.parametrize(("s", "skew"), [(0.8, 1.0), (1.0, 1.0), (0.3, -1.0)])
def test_a_cloud_is_never_negative(s, skew):
    start, grid = lfp.Gaussian(two_clouds), lfp.Grid(96, 16, lx=8.0)
    solution = solved(s, start, lfp.Exact(), grid, 0.1, skew=skew)
    assert solution.density_at(X).min() >= 0
    assert solution.density_at(X, 0.1).min() >= 0
    assert solution.velocity_density_at(X).min() >= 0
    assert solution.f_at(solution.x[:, None], solution.v).min() >= 0


@pytest.mark.thorough
def test_a_negative_cloud_stays_negative():
    grid = lfp.Grid(96, lx=8.0)
    starts = lfp.Gaussian(two_clouds), lfp.Gaussian(lambda x: -two_clouds(x))
    plus, minus = (solved(0.9, start, grid=grid, t=1e-4).density_at(X) for start in starts)
    assert_allclose(minus, -plus, rtol=1e-12)


@pytest.mark.thorough
def test_the_tails_in_x_and_in_v_in_a_trap():
    """Each jump at the age u adds its size times G(u) to x, and times G'(u) to v."""
    s, skew, u = 0.8, 0.5, (np.arange(300_000) + 0.5) * 1e-5
    turn = np.sqrt(4 - 1 / 4)
    of_x = np.exp(-u / 2) * np.sin(turn * u) / turn
    of_v = np.exp(-u / 2) * np.cos(turn * u) - of_x / 2
    start, grid = lfp.Gaussian(two_clouds, drift=3.0), lfp.Grid(96, lx=8.0)
    solution = solved(s, start, lfp.Exact(), grid, 3.0, skew=skew, force=lfp.Harmonic(4.0, 1.0))
    far = np.array([-1e12, 1e12])
    for found, response in ((solution.density_at, of_x), (solution.velocity_density_at, of_v)):
        rates = (1 + skew * np.sign(far[:, None] * response)) @ abs(response) ** (2 * s) * 1e-5
        assert_allclose(found(far)[0], 2 * rates * bergstrom(abs(far), s), rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("is_heavy", "tolerance"), [(False, 2e-8), (True, 5e-4)])
def test_a_function_of_x_and_v_has_the_tail_of_its_profile(is_heavy, tolerance):
    def function(x, v):
        return bell(x) * (lfp.equilibrium(v, 0.9) if is_heavy else bell(v, 0.5))

    profile = lfp.LocalEquilibrium(bell) if is_heavy else lfp.Gaussian(bell, drift=0.5)
    one, other = (solved(0.9, f, lfp.Exact(), lfp.Grid(48, lx=8.0)) for f in (function, profile))
    x = np.outer([-1, 1], np.geomspace(1, 1e15, 60))
    assert_allclose(one.density_at(x), other.density_at(x), rtol=tolerance)
    assert_allclose(one.density_at(x, abs(x)), other.density_at(x, abs(x)), rtol=10 * tolerance)


@pytest.mark.thorough
@pytest.mark.parametrize("skew", [0.0, 1.0])
def test_gradients_in_s(skew):
    x = np.array([-1e30, -1e8, -300.0, -11.0, -3.0, 9.0, 20.0, 1e8])
    found = jax.jit(jax.jacfwd(lambda s: solved(s, skew=skew).density_at(x)[0]))
    exact = jax.jit(jax.jacfwd(lambda s: lfp.Stable(s, skew=skew).pdf(x)))
    for s in (0.3, 0.45 if skew else 0.5, 0.9, 1.0):
        noise = 1e-9 * (abs(x) < 10) + 1e-9 * (abs(x) < 20) * skew + 1e-11 * abs(x) ** (-1 - 2 * s)
        assert (abs(found(s) - exact(s)) <= 1e-7 * abs(exact(s)) + noise).all()


@pytest.mark.thorough
def test_the_gradient_of_a_gaussian_tail():
    def logarithm(noise, x):
        return jnp.log(solved(1.0, noise=noise).density_at(x)[0])

    for x in (7.0, 12.0, 40.0):
        assert_allclose(jax.grad(logarithm)(1.0, x), x**2 / 4 - 0.5, rtol=1e-8)
