"""Large batches in pieces of bounded memory."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .checks import Check, worst

T = TypeVar("T")

_KEPT_TIMES = 4  # Reverse mode keeps the work of this many saved times, and recomputes more.


def over_times(
    function: Callable[[Any], tuple[T, list[Check]]], rows: Any
) -> tuple[T, list[Check]]:
    """The results for one saved time after another, and each check at its worst."""
    is_long = len(jax.tree.leaves(rows)[0]) > _KEPT_TIMES
    results, checks = jax.lax.map(jax.checkpoint(function) if is_long else function, rows)
    return results, [worst(check) for check in checks]


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """A function of arrays that broadcast, for at most `size` entries of their first axis at once.

    The chunks are equal, so the function compiles once. Reverse mode recomputes each.
    """
    count = max(map(len, arrays))
    if count <= size:
        return function(*arrays)
    chunks = math.ceil(count / size)
    padded = np.minimum(np.arange(chunks * math.ceil(count / chunks)), count - 1)

    @jax.checkpoint
    def one(rows: Array) -> Array:
        return function(*(array if len(array) == 1 else array[rows] for array in arrays))

    results = jax.lax.map(one, padded.reshape(chunks, -1))
    return results.reshape(-1, *results.shape[2:])[:count]
