"""Elementary functions that are safe where the plain ones make a NaN, or lose one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def abs_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """|base|^exponent for a positive exponent. At base = 0 it and its derivatives are 0."""
    zero = jnp.asarray(base) == 0
    return jnp.where(zero, 0.0, jnp.exp(exponent * jnp.log(jnp.abs(jnp.where(zero, 1.0, base)))))


def relative(difference: Array, size: Array) -> Array:
    """difference/size, where something of size 0 has no error."""
    return difference / jnp.where(size == 0, 1.0, size)


def largest(values: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest absolute value: NaN if any value is NaN, and 0 if there are none.

    Every check reduces with this. On a large array XLA's own maximum skips NaN on a CPU, and a run
    that has overflowed would pass for one without error. It has no derivative.
    """
    # Read as integers, positive floats keep their order, and NaN comes after infinity.
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.asarray(values))).astype(float)
    highest = jax.lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}").max(
        axis, initial=0
    )
    return jax.lax.bitcast_convert_type(highest, sizes.dtype)
