"""Moving arrays between JAX and NumPy, and dropping their derivatives."""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer

from .dual import value_of
from .tracing import is_traced

T = TypeVar("T")


def on_host(tree: T) -> T:
    """This PyTree, with each JAX array that is not traced as a NumPy array."""
    return jax.tree.map(_fetched, tree)


def detach(tree: T) -> T:
    """This PyTree with `stop_gradient` applied, and with each concrete array in NumPy.

    Under `grad` without `jit` or `vmap`, the detached values are concrete.
    """

    def detached(leaf: Any) -> Any:
        return _fetched(jax.lax.stop_gradient(leaf) if isinstance(leaf, Tracer) else value_of(leaf))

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
