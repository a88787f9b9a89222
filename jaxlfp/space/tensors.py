"""A matrix for each axis of an array."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float


def on_a_grid(values: Array, matrices: Sequence[Float[Array, "new old"]]) -> Array:
    """Apply each matrix along its own axis."""
    for axis, matrix in enumerate(matrices):
        values = jnp.moveaxis(jnp.tensordot(values, matrix, (axis, 1)), -1, axis)
    return values


def at_points(values: Array, matrices: Sequence[Float[Array, "points old"]]) -> Array:
    """The same, where row n of every matrix belongs to point n."""
    values = jnp.tensordot(values, matrices[-1], (-1, 1))
    for matrix in matrices[-2::-1]:
        values = (values * matrix.T).sum(-2)
    return values
