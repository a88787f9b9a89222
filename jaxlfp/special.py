"""Elementary functions whose derivatives stay finite where the plain formulas give NaN."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def abs_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """|base|^exponent for a positive exponent. At base = 0 it and its derivatives are 0."""
    zero = jnp.asarray(base) == 0
    return jnp.where(zero, 0.0, jnp.exp(exponent * jnp.log(jnp.abs(jnp.where(zero, 1.0, base)))))


def relative(difference: Array, size: Array) -> Array:
    """difference/size, where something of size 0 has no error."""
    return difference / jnp.where(size == 0, 1.0, size)
