"""Dual numbers, against JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlfp.support import dual, special
from jaxlfp.support.arrays import segment_sum, xp
from jaxlfp.support.compilation import compiled
from jaxlfp.support.forward import in_dual_numbers
from jaxlfp.support.linear import invert
from tests.common import thorough

POINT = np.array([0.3, 0.8, 0.55])
TABLE = np.random.default_rng(0).normal(size=(3, 3))
NODES = np.array([0.0, 0.5, 1.0])


@compiled
def in_a_program(z):
    return jnp.sin(z) * z[0], jnp.argmax(z)


def every_rule(z):
    names = "sqrt exp expm1 log log1p sin cos tan sinh cosh tanh arcsinh arctanh sinc cumsum sort"
    matrix = TABLE + z[:, None] * z
    parts = [
        *(getattr(xp, name)(z) for name in names.split()),
        z ** z[0] / (2 - z) * 3**z - z % 0.25 + (-z) ** 2,
        xp.hypot(z, z[1]) + abs(0.5 - z) + special.gamma(z) + xp.sinc(z - 0.3),
        xp.maximum(z, 0.5) * xp.minimum(z, z[2] + 0.1) + xp.clip(z, 0.4, 0.6) + z.max() * z.min(),
        xp.where(z > 0.5, z**2, 1.0) + xp.nan_to_num(z) + xp.polyval(NODES, z),
        xp.interp(z, NODES * (1 + z[0]), z * z),
        matrix @ z + xp.tensordot(matrix, z, 1) + xp.einsum("ij,j,i->i", matrix, z, z),
        invert(matrix)[0] + matrix.prod(-1) + xp.cumprod(matrix, axis=-1)[1] + xp.diagonal(matrix),
        xp.pad(xp.diff(z), (1, 0)) + xp.append(z[0], z[:2]) + xp.diag(z).sum(0) + matrix.T.mean(0),
        xp.array([z[0], 1.0, z[1] * z[2]]) + segment_sum(z * z, np.array([0, 2, 0]), 3),
        xp.fft.irfft(abs(xp.fft.rfft(z)) ** 2, 3),
        in_a_program(z)[0],
    ]
    return xp.stack(parts)


def in_duals(z):
    return in_dual_numbers(lambda numbers: every_rule(*numbers), [z])


@pytest.fixture(autouse=True)
def mixed_types():
    with jax.numpy_dtype_promotion("standard"):
        yield


def test_first_derivatives_are_jaxs_in_either_mode():
    expected = jax.jit(jax.jacfwd(every_rule))(POINT)
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jacobian(in_duals)(POINT), expected, rtol=1e-11, atol=1e-13)


@thorough
def test_second_derivatives_are_jaxs():
    expected = jax.jit(jax.jacfwd(jax.jacfwd(every_rule)))(POINT)
    np.testing.assert_allclose(jax.hessian(in_duals)(POINT), expected, rtol=1e-9, atol=1e-11)


def test_nested_derivatives_in_different_numbers_are_kept_apart():
    def product(a, b):
        return in_dual_numbers(lambda z: z[0] * xp.exp(z[0] * z[1]), [a, b])

    assert jax.grad(jax.grad(product), 1)(2.0, 0.0) == pytest.approx(4.0, rel=1e-14)


@pytest.mark.parametrize("drop", [np.asarray, float, np.median, np.cbrt, jnp.sin])
def test_no_derivative_is_dropped_in_silence(drop):
    with pytest.raises(TypeError):
        drop(dual.Dual(0.5, [1.0], 1))


def test_a_result_that_cannot_vary_gets_no_slopes():
    values, index = in_a_program(dual.Dual(POINT, [POINT], 1))
    assert (dual.level_of(values), dual.level_of(index)) == (1, 0)
