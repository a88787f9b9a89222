"""Small computations in NumPy where their numbers are known, and in JAX where they are traced.

JAX compiles each operation for each new shape. For work that is done once on a grid, that takes
far longer than the work.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from .tracing import is_traced

T = TypeVar("T")

Numbers = Array | np.ndarray
"""An array or a single number: NumPy's where the values are known, and JAX's where traced."""


def numpy_for(*values: Any) -> Any:
    """`jax.numpy` if any leaf of these values is traced, and otherwise `numpy`."""
    return jnp if is_traced(values) else np


def as_numpy(values: Any) -> Any:
    """Concrete numbers as a NumPy array, which may stand wherever a JAX array does."""
    return np.asarray(values)


def on_host(tree: T) -> T:
    """This PyTree, with each JAX array that is not traced as a NumPy array."""
    return jax.tree.map(_fetched, tree)


def detach(tree: T) -> T:
    """This PyTree with `stop_gradient` applied, and with each concrete array in NumPy.

    Under `grad` without `jit` or `vmap`, the detached values are concrete.
    """

    def detached(leaf: Any) -> Any:
        return _fetched(jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else leaf)

    return jax.tree.map(detached, tree)


def finite_or(value: Any, otherwise: Any) -> Any:
    """The value without derivatives, or `otherwise` if it is traced or not finite."""
    value = detach(value)
    return otherwise if is_traced(value) or not np.isfinite(value).all() else value


def _fetched(leaf: Any) -> Any:
    is_known = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    return np.asarray(leaf) if is_known else leaf


def on_device(tree: T) -> T:
    """This PyTree, with each NumPy array as a JAX array."""

    def placed(leaf: Any) -> Any:
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf

    return jax.tree.map(placed, tree)


def running_max(values: Numbers) -> Numbers:
    """The cumulative maximum of a 1D array."""
    return (
        jax.lax.cummax(jnp.asarray(values)) if is_traced(values) else np.maximum.accumulate(values)
    )


def segment_sum(values: Numbers, segments: Numbers, count: int) -> Numbers:
    """For each index below `count`, the sum of the values that have that index in `segments`."""
    if is_traced((values, segments)):
        return jax.ops.segment_sum(values, segments, count)
    return np.bincount(segments, values, count)
