"""Matrix inverses whose derivatives reuse the inverse and need no further solve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import device
from .arrays import Numbers
from .dual import Dual
from .precision import matmul
from .tracing import is_concrete

# Two batched LAPACK calls that run at once, as on two CPU devices, can each wait for the other's
# thread for ever. So on a CPU `vmap` takes one matrix at a time, and LAPACK never gets a batch.
_one_at_a_time = jax.custom_batching.sequential_vmap(lambda matrix: jnp.linalg.inv(matrix))


def invert(matrix: Numbers) -> Any:
    """The inverse of one matrix. If the matrix is singular, the result is not finite."""
    if isinstance(matrix, Dual):
        inverse = invert(matrix.value)
        return Dual(inverse, [-inverse @ slope @ inverse for slope in matrix.slopes], matrix.level)
    if not (isinstance(matrix, np.ndarray) and is_concrete(matrix)):
        return _invert(matrix)
    # Not SciPy's: it has its own BLAS, whose idle threads would compete with those of NumPy's.
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


@jax.custom_jvp
def _invert(matrix: Numbers) -> Float[Array, "n n"]:
    return device.by_platform(_one_at_a_time, jnp.linalg.inv, matrix)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -matmul(matmul(inverse, *tangents), inverse)


@jax.custom_jvp
def invert_many(matrices: Float[Array, "n n ..."]) -> Float[Array, "n n ..."]:
    """The inverses of many small matrices."""

    def batched(matrices: Array) -> Array:
        inverses = jnp.linalg.inv(jnp.moveaxis(matrices, (0, 1), (-2, -1)))
        return jnp.moveaxis(inverses, (-2, -1), (0, 1))

    return device.by_platform(_gauss_jordan, batched, matrices)


def _gauss_jordan(matrices: Float[Array, "n n ..."]) -> Float[Array, "n n ..."]:
    """Gauss-Jordan elimination with partial pivoting, for a CPU.

    The last axis is the inner loop, which vectorises. Any others are taken in turn, so that the
    work stays in a processor's cache.
    """
    if matrices.ndim > 3:
        return jnp.moveaxis(jax.lax.map(_gauss_jordan, jnp.moveaxis(matrices, 2, 0)), 0, 2)
    n, ones = len(matrices), (1,) * (matrices.ndim - 2)
    rows = np.arange(n).reshape(n, *ones)

    def eliminate(column: Array, augmented: Array) -> Array:
        entries = augmented[:, column]
        best = jnp.argmax(jnp.where(rows >= column, jnp.abs(entries), -1.0), axis=0)
        pivot_row = jnp.take_along_axis(augmented, best[None, None], 0, mode="promise_in_bounds")[0]
        pivot_row /= pivot_row[column]
        # Swap the pivot's row with the row on the diagonal.
        augmented = jnp.where((rows == best)[:, None], augmented[column], augmented)
        entries = jnp.where(rows == best, entries[column], entries)
        reduced = augmented - entries[:, None] * pivot_row
        return jnp.where((rows == column)[:, None], pivot_row, reduced)

    identity = jnp.broadcast_to(np.eye(n).reshape(n, n, *ones), matrices.shape)
    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([matrices, identity], axis=1))[:, n:]


@invert_many.defjvp
def _invert_many_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = invert_many(*primals)
    return inverse, -jnp.einsum(
        "ij...,jk...,kl...->il...", inverse, *tangents, inverse, precision="highest"
    )
