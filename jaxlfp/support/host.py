"""Small computations in NumPy where their numbers are known, and in JAX where they are traced.

JAX compiles each operation for each new shape. For work that is done once on a grid, that takes
far longer than the work.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .special import max_abs
from .tracing import is_traced

T = TypeVar("T")

Numbers = Array | np.ndarray
"""An array or a single number: NumPy's where the values are known, and JAX's where traced."""


def numpy_for(*values: Any) -> Any:
    """`jax.numpy` if any leaf of these values is traced, and otherwise `numpy`."""
    return jnp if is_traced(values) else np


def on_host(tree: T) -> T:
    """This PyTree, with each JAX array that is not traced as a NumPy array."""

    def fetched(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf

    return jax.tree.map(fetched, tree)


def detach(tree: T) -> T:
    """These values without derivatives. Under `grad` alone, that makes them known."""
    return on_host(
        jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
    )


def peak(values: Any, axis: Any = None) -> Any:
    """`max_abs`, in NumPy where it can be."""
    return max_abs(values, axis) if is_traced(values) else np.abs(values).max(axis)


def share(part: Any, whole: Any) -> Any:
    """`relative`, in NumPy where it can be."""
    return part / numpy_for(whole).where(whole == 0, 1.0, whole)
