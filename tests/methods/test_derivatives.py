"""Derivatives in times, walls, jumps and networks, and their own need for resolution."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlfp as lfp
from jaxlfp.model.closures import functions_in
from tests.common import cases, distance, extrapolated_slope, inaccurate, thorough

LIMIT = lfp.DiffusionLimit()
RING, SLAB = lfp.Grid(8), lfp.Grid(8, lx=1.0)
WAVE = lfp.Gaussian(lambda x: 1 + 0.3 * jnp.cos(x))
POINT = lfp.Gaussian(lfp.Point(0.1), width=0.5)
CLOUD = lfp.Gaussian(lambda x: jnp.exp(-20 * x**2))


def density(problem, grid, times, method=None):
    return lfp.solve(problem, grid, times, method, "density").density


def between_walls(s=0.7, initial=POINT, **terms):
    return lfp.Problem(s, 0.8, initial, **{"boundary": "absorbing"} | terms)


def step(x, at, below, above):
    return jnp.where(x > at, above, below)


def hat(a):
    return lfp.Gaussian(lambda x: jnp.where(abs(x) < a, 1.0, 0.0))


def switched_on(a):
    return lfp.Problem(1.0, 1.0, lfp.Gaussian(), lambda t, x: step(t, a, 0.0, -jnp.sin(x)))


def with_a_loss_beyond(a):
    return between_walls(1.0, loss=lambda x: step(x, a, 0.0, 5.0))


# Each is a result as a function of one number, that number, and the error of the differences.
IN_TIME = {
    "limit between walls": (lambda t: density(between_walls(), SLAB, [0.1, t], LIMIT), 0.5, 5e-6),
    "walls": (lambda t: density(between_walls(initial=CLOUD), SLAB, [0.3, t]), 1.0, 1e-4),
    "open": (lambda t: density(between_walls(boundary="open"), RING, [t]), 1.0, 1e-5),
    "periodic Point": (lambda t: density(between_walls(boundary="periodic"), RING, [t]), 1.0, 1e-5),
    "plane": (
        lambda t: density(
            between_walls(initial=lfp.Gaussian(lfp.Point()), boundary="open"), lfp.Grid((4, 4)), [t]
        ),
        1.0,
        3e-5,
    ),
    "Poisson": (
        lambda t: density(lfp.Problem(0.7, 0.8, WAVE, lfp.Poisson()), lfp.Grid(16), [0.3, t]),
        1.0,
        5e-6,
    ),
    "many times": (
        lambda t: density(between_walls(), SLAB, t + np.linspace(0, 0.5, 10), LIMIT),
        0.2,
        5e-6,
    ),
    "many times with steps": (
        lambda t: density(
            lfp.Problem(0.7, 0.8, WAVE, lambda t, x: -jnp.sin(x)),
            lfp.Grid(24),
            t + np.linspace(0, 0.5, 10),
            LIMIT,
        ),
        0.2,
        1e-6,
    ),
}
IN_A_WALL = {
    "half line": (
        lambda a: density(
            between_walls(boundary=("absorbing", "open")), lfp.Grid(8, bounds=(a, 2)), [0.2], LIMIT
        ),
        -0.5,
        2e-6,
    ),
    "a medium that stays": (
        lambda b: density(
            between_walls(
                initial=CLOUD,
                force=lambda t, x: -np.sin(x),
                noise=lambda x: step(x, 0.3, 1.0, 2.0),
                friction=lambda x, v: 1 + 0.2 * x,
            ),
            lfp.Grid(8, bounds=(-1.0, b)),
            [0.2],
            LIMIT,
        ),
        1.5,
        1e-4,
    ),
    "inertia": (lambda lx: lfp.exit_time(between_walls(), lfp.Grid(8, lx=lx)), 1.0, 1e-5),
    "inflow": (
        lambda lx: (
            lfp.steady(
                between_walls(
                    initial=lfp.Gaussian(0.0), boundary=(lfp.Inflow(lfp.Gaussian()), "absorbing")
                ),
                lfp.Grid(8, lx=lx),
                save="density",
            ).flux
        ),
        1.2,
        3e-4,
    ),
}
IN_A_JUMP = {
    "loss": (lambda a: lfp.exit_time(with_a_loss_beyond(a), SLAB, LIMIT), 0.2, 2e-5),
    "noise": (
        lambda a: density(between_walls(noise=lambda x: step(x, a, 1.0, 2.0)), SLAB, [0.2], LIMIT),
        0.25,
        5e-5,
    ),
    "friction": (
        lambda a: lfp.exit_time(
            between_walls(friction=lambda x, v: step(x, a, 1.0, 2.0)), SLAB, LIMIT
        ),
        0.3,
        1e-5,
    ),
    "a well with inertia": (
        lambda a: lfp.exit_time(
            between_walls(force=lambda t, x: -jnp.sign(x) * (abs(x) < a)), SLAB
        ),
        0.5,
        1e-4,
    ),
    "source": (
        lambda a: lfp.steady(between_walls(source=hat(a)), SLAB, save="density").density,
        0.5,
        3e-3,
    ),
    "initial": (lambda a: density(lfp.Problem(0.7, 0.8, hat(a)), RING, [1.0]), 1.0, 1e-6),
    "initial on the open line": (
        lambda a: density(lfp.Problem(0.7, 0.8, hat(a), boundary="open"), RING, [1.0], LIMIT),
        1.0,
        1e-6,
    ),
    "a switch": (lambda a: density(switched_on(a), lfp.Grid(16), [1.0], LIMIT), 0.5, 5e-6),
    "a pulse": (
        lambda a: density(
            lfp.Problem(0.7, 1.0, WAVE, lambda t, x: -jnp.sin(x) * ((t > a) & (t < 2 * a))),
            lfp.Grid(16),
            [0.1, 1.0],
        ),
        0.3,
        5e-5,
    ),
}
EVERY = IN_TIME | IN_A_WALL | IN_A_JUMP
QUICK = ["limit between walls", "half line", "inertia", "loss"]


@pytest.mark.parametrize("name", cases(QUICK, [name for name in EVERY if name not in QUICK]))
def test_a_derivative_agrees_with_extrapolated_differences(name):
    result, at, tolerance = EVERY[name]
    with jax.numpy_dtype_promotion("standard"):
        found = jax.jacfwd(result)(at)
        assert distance(found, extrapolated_slope(result, at, 0.02 * abs(at))) < tolerance


def test_the_derivative_in_time_is_the_decay_of_the_wave():
    def peak(t):
        solution = lfp.solve(lfp.Problem(0.7, 1.0, WAVE), RING, [t], LIMIT, "density")
        return solution.density[0, 4] + solution.t[0]

    expected = 1 - 0.3 * np.exp(-0.6) * np.cos(np.pi / 8)
    assert jax.grad(peak)(0.6) == pytest.approx(expected, rel=1e-12)


def test_the_exit_time_grows_as_the_power_2s_of_the_distance_to_each_wall():
    def mean(bounds):
        return lfp.exit_time(between_walls(), lfp.Grid(8, bounds=bounds), LIMIT)

    def exact(bounds):
        return ((0.1 - bounds[0]) * (bounds[1] - 0.1)) ** 0.7 / special.gamma(2.4)

    bounds = np.array([-0.5, 2.0])
    assert distance(jax.grad(mean)(bounds), jax.grad(exact)(bounds)) < 1e-6
    assert distance(jax.hessian(mean)(bounds), jax.hessian(exact)(bounds)) < 1e-5


def test_the_points_of_a_grid_move_with_its_walls():
    def outermost(lx):
        solution = lfp.solve(between_walls(), lfp.Grid(4, lx=lx), [0.2], LIMIT, "density")
        return solution.x[-1] + solution.grid.dx + solution.grid.lx

    assert jax.grad(outermost)(1.0) == pytest.approx(0.75 + 0.5 + 1)


def test_the_second_derivative_in_the_place_of_a_jump():
    def mean(a):
        return lfp.exit_time(with_a_loss_beyond(a), SLAB, LIMIT)

    expected = extrapolated_slope(jax.grad(mean), 0.3, 0.01)
    assert jax.hessian(mean)(0.3) == pytest.approx(expected, rel=1e-3)


@thorough
def test_a_derivative_is_refined_where_the_value_needs_no_cells_and_no_steps():
    def result(a):
        problem = lfp.Problem(
            0.7, 1.0, lfp.Gaussian(), lambda t, x: a * jnp.sin(5 * x) * jnp.cos(9 * t)
        )
        return density(problem, lfp.Grid(4), [1.0], lfp.DiffusionLimit(tolerance=1e-5))[0]

    rate = 5**1.4
    response = (rate * np.cos(9) + 9 * np.sin(9) - rate * np.exp(-rate)) / (rate**2 + 81)
    assert distance(jax.jacfwd(result)(0.0), -5 * np.cos(5 * lfp.Grid(4).x) * response) < 3e-5


def test_a_tail_that_is_0_at_s_1_has_its_derivative():
    def tail(s):
        return density(between_walls(s), SLAB, [0.002], LIMIT)[0, 1]

    # A jump of the length d has the rate 2(1 − s)/d³, and the density around it has yet to spread.
    assert jax.grad(tail)(1.0) == pytest.approx(-2 * 0.002 / 0.725**3, rel=0.05)


def at_a_saved_time(a):
    return density(switched_on(a), RING, [0.5, 1.0], LIMIT).sum()


def in_two_terms(a):
    problem = dataclasses.replace(with_a_loss_beyond(a), noise=lambda x: step(x, 0.5, 1.0, 2.0))
    return lfp.exit_time(problem, SLAB, LIMIT)


def in_v(a):
    problem = lfp.Problem(0.7, 1.0, lambda x, v: jnp.where(abs(v) < a, 1.0, 0.0) + 0 * x)
    return density(problem, RING, [1.0]).sum()


def with_an_array(lx):
    return lfp.exit_time(between_walls(initial=lfp.Gaussian(np.ones(8))), lfp.Grid(8, lx=lx), LIMIT)


REFUSED = {
    "is that of the initial state": lambda t: density(
        lfp.Problem(0.7, 1.0, WAVE), RING, [0, t]
    ).sum(),
    "no derivatives in lx": lambda lx: density(
        lfp.Problem(0.7, 1.0, WAVE), lfp.Grid(8, lx=lx), [1]
    ).sum(),
    "not arrays or solutions": with_an_array,
    "Two terms jump at x = 0.5": in_two_terms,
    "MicroMacro cannot take skew": lambda a: density(
        lfp.Problem(0.7, 1.0, WAVE, skew=a - 0.5), RING, [1.0], lfp.MicroMacro(0.01)
    ).sum(),
    "initial has a jump in v": in_v,
    "jumps at a saved time": at_a_saved_time,
    "the steps do not stop there": lambda a: density(
        switched_on(a), RING, [1.0], lfp.DiffusionLimit(0.03)
    ).sum(),
    "initial has a jump in x": lambda a: density(
        lfp.Problem(0.7, 1.0, hat(a)), RING, [1.0], lfp.MicroMacro(0.01)
    ).sum(),
}


@pytest.mark.parametrize("words", cases(list(REFUSED)[:5], list(REFUSED)[5:]))
def test_a_derivative_that_cannot_be_taken_is_refused(words):
    with pytest.raises((TypeError, ValueError), match=words):
        jax.grad(REFUSED[words])(0.5)


@thorough
def test_under_jit_a_jump_may_change_its_height_but_not_its_place():
    method = lfp.DiffusionLimit(tolerance=1e-3)

    def mean(place, height):
        problem = between_walls(1.0, loss=lambda x: step(x, place, 0.0, height))
        return lfp.exit_time(problem, SLAB, method)

    in_height = eqx.filter_jit(jax.grad(mean, 1))(jnp.asarray(0.25), jnp.asarray(2.0))
    assert distance(in_height, jax.grad(mean, 1)(0.25, 2.0)) < 1e-3
    with pytest.raises(eqx.EquinoxRuntimeError, match="loss has a jump in x that moves"):
        eqx.filter_jit(jax.grad(mean))(jnp.asarray(0.25), jnp.asarray(2.0))


def test_a_fit_refuses_the_place_of_a_jump():
    data = lfp.Observations(0.1, SLAB.x, np.ones(8))
    with pytest.raises(ValueError, match="loss has a jump in x that moves"):
        lfp.fit(with_a_loss_beyond, SLAB, data, {"a": 0.2}, LIMIT)


@thorough
@inaccurate
@pytest.mark.parametrize("method", [lfp.Exact(), lfp.MicroMacro(0.01), lfp.DiscreteOrdinates()])
def test_dual_numbers_and_jax_give_the_same_derivatives(method):
    def result(point):
        problem = lfp.Problem(point[0], point[1], WAVE, friction=point[2])
        return lfp.solve(problem, lfp.Grid(8, 32, lv=3.0), [0.5], fixed).f[0, 3, 14]

    fixed = method.adapted(lfp.Problem(0.7, 0.8, WAVE), lfp.Grid(8, 32, lv=3.0), [0.5])
    point = np.array([0.7, 0.8, 1.0])
    assert distance(jax.grad(result)(point), jax.jit(jax.grad(result))(point)) < 1e-9


def test_every_number_that_is_given_is_a_leaf():
    def mean(problem):
        return lfp.exit_time(problem, SLAB, LIMIT)

    def exact(noise, friction):
        return 0.99**0.7 / special.gamma(2.4) * friction**1.4 / noise

    slopes = eqx.filter_grad(mean)(between_walls(initial=POINT, noise=1.0))
    assert distance([slopes.noise, slopes.friction], jax.grad(exact, (0, 1))(1.0, 1.0)) < 1e-6
    assert not eqx.is_array(slopes.skew)
    given = between_walls(skew=0.0, loss=0.0, magnetic=0)
    assert all(map(eqx.is_inexact_array, (given.skew, given.loss, given.magnetic)))
    assert given.features == between_walls().features


def network(in_size="scalar", out_size="scalar", width=8):
    def positive(y):
        return 0.5 + jax.nn.softplus(y)

    return eqx.nn.MLP(in_size, out_size, width, 2, jnp.tanh, positive, key=jax.random.key(0))


class Scaled(eqx.Module):
    inner: eqx.nn.MLP

    def __call__(self, x):
        return 2 * self.inner(x)


@pytest.mark.parametrize(
    ("term", "given", "at_a_point"),
    cases(
        [("noise", network(), lambda net, x: net(x))],
        [
            ("force", network(1, 1), lambda net, x: net(x[None])[0]),
            ("friction", Scaled(network()), lambda net, x: net(x)),
            ("loss", network(1), lambda net, x: net(x[None])),
        ],
    ),
)
def test_a_network_is_a_term_as_it_is(term, given, at_a_point):
    def by_hand(*variables):
        x = variables[term == "force"]
        return jax.vmap(lambda x: at_a_point(given, x))(x.ravel()).reshape(x.shape)

    found, expected = (
        lfp.exit_time(between_walls(**{term: each}), SLAB, LIMIT) for each in (given, by_hand)
    )
    assert distance(found, expected) < 1e-12


def test_a_network_of_two_variables_takes_both():
    force = lfp.Problem(0.7, initial=WAVE, force=(net := network(2))).force
    np.testing.assert_allclose(force(0.3, np.array([0.5]))[0], net(np.array([0.3, 0.5])), 1e-14)
    with pytest.raises(TypeError, match="noise is a network that does not give one number"):
        lfp.Problem(0.7, initial=WAVE, noise=network(2))


@thorough
def test_the_gradient_of_a_network_is_that_of_the_closed_form():
    def mean(net):
        return lfp.exit_time(between_walls(1.0, noise=net), SLAB, LIMIT)

    def exact(net):
        """∫ G(0.1, y)/D(y) dy, with the Green's function of −∂² between the walls."""
        z, weights = special.roots_legendre(40)
        y = np.concatenate([-0.45 + 0.55 * z, 0.55 + 0.45 * z])
        green = (1 + np.minimum(y, 0.1)) * (1 - np.maximum(y, 0.1)) / 2
        return (green / jax.vmap(net)(y)) @ np.concatenate([0.55 * weights, 0.45 * weights])

    found, expected = (jax.tree.leaves(eqx.filter_grad(each)(network())) for each in (mean, exact))
    assert max(map(distance, found, expected)) < 1e-5


def test_a_network_is_sampled_less_finely_than_a_formula():
    problem = between_walls(noise=network(width=64), loss=lambda x: 1 + jnp.sin(x) ** 2)
    counts = {each.term: each.scan_intervals(SLAB) for each in functions_in(problem, 1)}
    assert counts == {"noise": 2**15, "loss": 2**21}
