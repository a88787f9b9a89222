"""Tempered jumps, and jumps beside Gaussian collisions, by every method."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxlfp as lfp
from benchmarks.validation.survey.references import Flight
from tests.common import cases, distance, extrapolated_slope, thorough

LIMIT, SLAB, WINDOW = lfp.DiffusionLimit(), lfp.Grid(16, lx=1.0), lfp.Grid(16, 16, lx=3.0)
REST, WAVE = (
    lfp.Gaussian(lfp.Point(0.0), width=0.0),
    lfp.Gaussian(lambda x: 1 + jnp.cos(x) / 2, 0.3),
)
BOTH = {"skew": 0.5, "tempering": 1.0, "brownian": 0.2}


def in_the_open(s, times, method=None, eps=1.0, initial=REST, save="density", **terms):
    problem = lfp.Problem(s, eps, initial, boundary="open", **terms)
    return lfp.solve(problem, WINDOW, times, method, save)


def from_a_point(s, **terms):
    return lfp.Problem(s, initial=lfp.Gaussian(lfp.Point(0.3)), boundary="absorbing", **terms)


@pytest.mark.parametrize(
    ("s", "terms", "right"),
    cases(
        [(0.35, {"tempering": 2.0}, [1.23237860, 0.0539275195, 0.000101540733])],
        [
            (0.75, {"tempering": 0.5, "skew": 0.6}, [0.3601249, 0.20917842, 0.00861002]),
            (0.6, {"brownian": 0.4}, [0.20853121, 0.16862233, 0.04708384]),
        ],
    ),
)
def test_a_release_from_rest(s, terms, right):
    found = in_the_open(s, [2.0], friction=0.8, **terms).density_at([0.0, 1.0, -3.0])[0]
    assert found == pytest.approx(right, abs=1e-8)


@pytest.mark.parametrize(
    ("s", "terms", "right"),
    [
        (0.35, {"tempering": 2.0}, 7.07244),
        (0.75, {"tempering": 3.0, "force": 1.0}, 0.697996),
        (0.5, {"brownian": 0.3}, 0.574952),
    ],
)
def test_mean_exit_times(s, terms, right):
    assert lfp.exit_time(from_a_point(s, **terms), SLAB, LIMIT) == pytest.approx(right, rel=2e-5)


@pytest.mark.parametrize(("s", "price"), [(0.25, 19.812948843), (0.75, 49.790905469)])
def test_the_prices_of_fang_and_oosterlee(s, price):
    noise = np.pi / (special.gamma(1 + 2 * s) * np.sin(np.pi * s))
    rate = 0.1 + noise * (4 ** (2 * s) + 6 ** (2 * s) - 2 * 5 ** (2 * s)) / (2 * np.cos(np.pi * s))
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x = -rate - 6 * (1 + nodes)
    density = in_the_open(s, [1.0], LIMIT, noise=noise, tempering=5.0).density_at(x)[0]
    put = 6 * weights @ ((1 - np.exp(rate + x)) * density)
    assert 100 * (1 - np.exp(-0.1) * (1 - put)) == pytest.approx(price, abs=1e-8)


@thorough
@pytest.mark.parametrize("t", [0.1, 30.0, 1e4])
def test_exponential_tails_keep_their_relative_accuracy(t):
    # At s = ¼ with all jumps to the right, the law is the inverse Gaussian.
    def right(x):
        return t / np.sqrt(2 * np.pi * x**3) * np.exp(-((t - 2 * x) ** 2) / (2 * x))

    x = t / 2 + np.array([0, 3, 10, 20]) * np.sqrt(t / 8) + np.array([0, 5, 20, 100])
    solution = in_the_open(0.25, [t], LIMIT, skew=1.0, tempering=2.0)
    assert solution.density_at(x)[0] == pytest.approx(right(x), rel=1e-5, abs=0)
    means = [integrate.quad(right, at - 0.01, at + 0.01, epsabs=0)[0] / 0.02 for at in x]
    assert solution.density_at(x, 0.02)[0] == pytest.approx(means, rel=1e-5, abs=0)


@thorough
@pytest.mark.parametrize("s", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_values_and_slopes_join_the_stable_ones(boundary, s):
    def density(s, tempering):
        start = lfp.Gaussian(lfp.Point(0.0))
        problem = lfp.Problem(s, initial=start, tempering=tempering, boundary=boundary)
        return lfp.solve(problem, WINDOW, [1.0], save="density").density[0]

    for tempering in (1e-12, 1e-6, 1e-2, 1e3):
        flight = Flight(s, 1.0, 0.0, 0.0, 0.0, 0.0, 1.0, "point", 0.0, tempering)
        x = np.asarray(WINDOW.x)
        right = flight.on_the_line(1.0, x) if boundary == "open" else flight.on_a_ring(1.0, x, 6.0)
        assert distance(density(s, tempering), right) < 1e-8
    assert distance(*(jax.jacfwd(density)(s, tempering) for tempering in (1e-12, None))) < 1e-5
    at_zero = density if s < 0.5 else jax.jit(density)  # A sharp ring needs refinement.
    assert distance(at_zero(s, 0.0), density(s, None)) < 1e-7


@pytest.mark.parametrize("s", [0.3, 0.5, 0.8, 1.0])
def test_exit_times_and_their_slopes_join_the_stable_ones(s):
    def mean(s, tempering):
        return lfp.exit_time(from_a_point(s, tempering=tempering), SLAB, LIMIT)

    tiny, stable = (jax.value_and_grad(mean)(s, tempering) for tempering in (1e-12, None))
    assert np.array(tiny) == pytest.approx(np.array(stable), rel=5e-5)


def test_there_is_no_derivative_in_the_tempering_at_zero():
    with pytest.raises(ValueError, match="no derivative in tempering at 0"):
        jax.grad(lambda cut: lfp.exit_time(from_a_point(0.7, tempering=cut), SLAB, LIMIT))(0.0)


@pytest.mark.parametrize(
    ("method", "boundary", "bound"),
    cases(
        [(LIMIT, "absorbing", 1e-9), (lfp.DiscreteOrdinates(), "absorbing", 1e-9)],
        [
            (None, "open", 1e-12),
            (None, "periodic", 1e-12),
            (lfp.VelocityFourier(), "periodic", 1e-6),
        ],
    ),
)
def test_at_s_one_brownian_adds_to_the_noise(method, boundary, bound):
    start = lfp.LocalEquilibrium(lambda x: jnp.exp(-30 * x**2))
    found, right = (
        lfp.solve(lfp.Problem(1.0, 0.3, start, boundary=boundary, **terms), SLAB, [0.3], method)
        for terms in ({"brownian": 0.5}, {"noise": 1.5})
    )
    assert distance(found.density, right.density) < bound
    assert distance(found.f, right.f) < 1e3 * bound


@thorough
@pytest.mark.parametrize("terms", [BOTH, {"brownian": 0.4}])
def test_the_methods_agree_on_a_periodic_line(terms):
    problem, grid = lfp.Problem(0.35, 1.0, WAVE, 0.2, **terms), lfp.Grid(8, 32)
    exact, fourier, ordinates = (
        lfp.solve(problem, grid, [0.005, 1.0], method)
        for method in (lfp.Exact(), lfp.VelocityFourier(), lfp.DiscreteOrdinates())
    )
    assert distance(fourier.density, exact.density) < 1e-6
    assert distance(fourier.f, exact.f) < 1e-4
    assert distance(ordinates.density, exact.density) < 2e-4
    assert distance(ordinates.f, exact.f) < 1e-3


@thorough
@pytest.mark.parametrize("force", [None, lfp.Harmonic(9.0)])
def test_the_methods_agree_on_the_open_line(force):
    options = {"initial": lfp.LocalEquilibrium(lfp.Point(0.0), 0.3), "save": "f", "force": force}
    exact, ordinates = (
        in_the_open(0.6, [3.0], method, **options, **BOTH)
        for method in (lfp.Exact(), lfp.DiscreteOrdinates())
    )
    assert distance(ordinates.density, exact.density) < 3e-4
    assert distance(ordinates.f, exact.f) < 1e-3


@thorough
@pytest.mark.parametrize("eps", [1.0, 1e-2, 1e-6])
def test_particles_agree_for_every_eps(eps):
    terms = {"skew": 0.5, "tempering": eps, "brownian": 0.2 * eps**-0.6, "eps": eps}
    terms |= {"initial": lfp.LocalEquilibrium(lfp.Point(0.0))}
    right = in_the_open(0.7, [1.0], **terms).density_at(WINDOW.x, WINDOW.dx)
    found = in_the_open(0.7, [1.0], lfp.Particles(200_000, 0.05), **terms)
    assert np.mean(((found.density - right) / found.density_error) ** 2) < 2.2
    if eps < 1e-3:
        assert (
            distance(in_the_open(0.7, [1.0], LIMIT, **terms).density_at(WINDOW.x, WINDOW.dx), right)
            < 1e-6
        )


@thorough
def test_particles_agree_where_the_noise_gives_way_to_collisions():
    terms = {"noise": lambda x: 1.0 * (x > 0), "brownian": lambda x: 0.6 + x / 2, "tempering": 1.0}
    problem, grid = from_a_point(0.4, **terms), lfp.Grid(8, lx=1.0)
    right = lfp.solve(problem, grid, [1.0], save="density").density_at(grid.x, grid.dx)
    found = lfp.solve(problem, grid, [1.0], lfp.Particles(100_000, 0.01), "density")
    assert np.mean(((found.density - right) / found.density_error) ** 2) < 2.7


@thorough
@pytest.mark.parametrize("method", [lfp.Exact(), LIMIT])
def test_brownian_in_a_plane(method):
    start, grid = lfp.LocalEquilibrium(lfp.Point((0.0, 0.0))), lfp.Grid((8, 8), lx=3.0)
    problem = lfp.Problem(0.6, 1e-3, start, magnetic=1.0, brownian=200.0, boundary="open")
    r, variance = np.array([0.0, 1.0, 30.0]), 200 * 1e-3**0.8 / 2

    def integrand(k):
        return k * special.j0(k * r) * np.exp(-((k**2 / 2) ** 0.6) - variance * k**2) / (2 * np.pi)

    found = lfp.solve(problem, grid, [1.0], method, "density").density_at([r, 0 * r])[0]
    assert found == pytest.approx(integrate.quad_vec(integrand, 0, 12)[0], rel=2e-3)


@pytest.mark.parametrize(
    ("method", "boundary"),
    cases(
        [(LIMIT, "absorbing")],
        [(lfp.DiscreteOrdinates(), "absorbing"), (None, "periodic"), (None, "open")],
    ),
)
def test_sensitivities_at_a_half(method, boundary):
    problem = lfp.Problem(0.5, initial=lfp.Gaussian(lfp.Point(0.2)), boundary=boundary)
    problem = dataclasses.replace(problem, tempering=2.0, brownian=0.1)
    found = lfp.sensitivity(problem, SLAB, [0.5], ["s", "tempering", "brownian"], method)
    for name in found.parameter.values:

        def density(value, name=name):
            moved = dataclasses.replace(problem, **{name: value})
            return lfp.solve(moved, SLAB, [0.5], method, "density").density

        right = extrapolated_slope(density, float(getattr(problem, name)), 1e-3)
        assert distance(found.gradient.sel(parameter=name), right) < 1e-3


@thorough
@pytest.mark.parametrize(
    ("method", "boundary", "force"),
    [
        (None, "open", None),
        (None, "periodic", None),
        (LIMIT, "absorbing", None),
        (LIMIT, "periodic", lambda t, x: jnp.sin(x)),
    ],
)
def test_a_result_is_saved_and_goes_on(method, boundary, force, tmp_path):
    start = lfp.LocalEquilibrium(lambda x: jnp.exp(-4 * x**2))
    problem, grid = lfp.Problem(0.6, 0.5, start, force, boundary=boundary, **BOTH), lfp.Grid(16, 16)
    whole = lfp.solve(problem, grid, [0.5, 1.0], method)
    lfp.save(lfp.solve(problem, grid, [0.5], method), tmp_path / "half.nc")
    half = lfp.load(tmp_path / "half.nc")
    assert (half.tempering, half.brownian) == (1.0, 0.2)
    assert distance(half.f_at(grid.x[:, None], grid.v)[0], whole.f[0]) < 1e-4
    later = lfp.solve(dataclasses.replace(problem, initial=half), grid, [1.0], method)
    assert distance(later.density[0], whole.density[1]) < 1e-4


@thorough
def test_a_sweep_may_start_from_no_tempering():
    problem, over = (
        lfp.Problem(0.7, initial=WAVE),
        {"tempering": [0.0, 1.0], "brownian": [0.0, 0.3]},
    )
    found = lfp.sweep(problem, lfp.Grid(8), [1.0], over).density
    for tempering, brownian in ((0.0, 0.0), (1.0, 0.3)):
        own = dataclasses.replace(problem, tempering=tempering, brownian=brownian)
        right = lfp.solve(own, lfp.Grid(8), [1.0], save="density").density
        assert distance(found.sel(tempering=tempering, brownian=brownian), right) < 1e-9


@pytest.mark.parametrize("name", ["tempering", "brownian"])
def test_what_is_refused(name):
    with pytest.raises(ValueError, match=f"{name} = -1, but it must be finite and at least 0"):
        lfp.Problem(0.7, initial=WAVE, **{name: -1.0})
    for kind in (lfp.MicroMacro, lfp.IMEX):
        with pytest.raises(ValueError, match=f"{kind.__name__} cannot take {name}"):
            lfp.solve(lfp.Problem(0.7, initial=WAVE, **{name: 1.0}), lfp.Grid(8), [1.0], kind(0.1))
