"""A gradient in one number is taken in forward mode, and equals that of reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlfp.support.compilation import compiled
from jaxlfp.support.forward import forward_if_one_varies


@compiled
def power(base, factor, count):
    """A while loop, which has no reverse mode, and an integer beside its result."""
    return jax.lax.fori_loop(0, count, lambda _, z: z * base, factor), count


def cube(base, factor=2.0):
    return forward_if_one_varies(power, base, jnp.asarray(factor), np.asarray(3))[0]


@pytest.mark.parametrize("around", [lambda function: function, jax.jit], ids=["eager", "jit"])
def test_one_number_needs_no_reverse_mode(around):
    assert jax.grad(around(cube))(1.5, 2.0) == 6 * 1.5**2
    assert around(jax.hessian(cube))(1.5) == 12 * 1.5
    np.testing.assert_array_equal(jax.vmap(jax.grad(around(cube)))(jnp.array([1.0, 2.0])), [6, 24])


def test_more_numbers_are_left_to_jax():
    assert jax.jacfwd(cube, (0, 1))(1.5, 2.0) == (6 * 1.5**2, 1.5**3)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.grad(cube, (0, 1))(1.5, 2.0)
