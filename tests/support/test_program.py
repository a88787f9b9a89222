"""A compiled program is reused for the same computation, and for no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.support.program import Program
from tests.common import SMALL, distance, sine, smoke, thorough

X = np.linspace(-1, 1, 8)
METHOD = lfp.DiffusionLimit(0.05)


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return identity


def with_pull_back(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return identity


ALIKE = {
    "a float": lambda a: lambda x: -a * jnp.sin(x - 2 * a) / a**2,
    "a switch": lambda a: lambda x: jnp.where(x > a, jnp.sinc(x), 0.0),
    "a constant": lambda a: lambda x: a,
    "a table": lambda a: lambda x: jnp.interp(x, X, a * X),
    "JAX's own rules": lambda a: lambda x: jax.nn.relu(a * x) + jax.nn.softplus(x),
    "pieces": lambda a: lambda x: a * jnp.piecewise(x, [x < 0], [lambda x: -x, lambda x: x**2]),
    "the same rule": lambda a: lambda x: with_slope(2.0)(a * x) + with_pull_back(2.0)(x),
}
UNLIKE = {
    "a callback": lambda a: lambda x: jax.pure_callback(lambda x: a * x, x, x),
    "a derivative": lambda a: with_slope(a),
    "a pull-back": lambda a: with_pull_back(a),
    "stop_gradient": lambda a: lambda x: jax.lax.stop_gradient(x) if a < 0.35 else x,
    "a branch": lambda a: lambda x: jax.lax.cond(x[0] < 0, lambda: a * x, lambda: x),
    "a jitted function": lambda a: jax.jit(lambda x: a * x),
    "other pieces": lambda a: lambda x: jnp.piecewise(x, [x < 0], [lambda x: a * x, 1.0]),
    "a power": lambda a: lambda x: x ** round(10 * a),
}


@pytest.mark.parametrize("name", ALIKE | UNLIKE)
@smoke
def test_programs_are_equal_only_if_one_can_stand_for_the_other(name):
    family = (ALIKE | UNLIKE)[name]
    first, second = (Program(family(a), X) for a in (0.3, 0.4))
    assert (jax.tree.structure(first) == jax.tree.structure(second)) == (name in ALIKE)
    run = jax.jit(lambda program: program(X))
    for a, program in [(0.3, first), (0.4, second)]:
        np.testing.assert_allclose(run(program), family(a)(jnp.asarray(X)), rtol=1e-14)


def peak(force):
    problem = lfp.Problem(1.0, 0.1, lfp.Gaussian(), force)
    return lfp.solve(problem, lfp.Grid(16, 4), [0.5], METHOD, "density").density[0, 8]


@thorough
def test_two_callbacks_are_two_forces():
    for depth in (0.2, 0.4):

        def force(t, x, depth=depth):
            return jax.pure_callback(lambda x: -depth * np.sin(x), x, x)

        assert peak(force) == pytest.approx(
            float(peak(lambda t, x, a=depth: -a * jnp.sin(x))), rel=1e-13
        )


@thorough
def test_a_gradient_comes_back_when_stop_gradient_goes():
    def stopped(depth):
        return peak(lambda t, x: -jax.lax.stop_gradient(depth) * jnp.sin(x))

    def free(depth):
        return peak(lambda t, x: -depth * jnp.sin(x))

    assert jax.grad(stopped)(0.3) == 0
    assert jax.grad(free)(0.3) == pytest.approx(float(free(0.3001) - free(0.2999)) / 2e-4, rel=1e-7)


@thorough
def test_a_fit_sees_the_present_value_of_a_global(monkeypatch):
    monkeypatch.delattr(jax, "clear_caches")
    problem = lfp.Problem(0.5, 1.0, lambda x, v: height * sine(x, v))
    for height in (1.0, 2.0):  # noqa: B007 (the initial state reads it)
        truth = lfp.solve(lfp.Problem(0.7, 1.0, problem.initial), SMALL, [1.0], save="density")
        result = lfp.fit(problem, SMALL, truth.to_xarray().density, ["s"])
        assert result.values["s"] == pytest.approx(0.7, rel=1e-9)
        assert distance(result.solution.density, truth.density) < 1e-10
