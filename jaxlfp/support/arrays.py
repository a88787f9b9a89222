"""One namespace of array functions: NumPy's for known or dual numbers, and JAX's for traced ones.

JAX compiles each operation for each new shape. For work that is done once on a grid, that takes
far longer than the work. A formula that is written with `xp` runs at once in a plain call, and is
traced under a transformation.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array

from . import fourier
from .dual import as_array
from .tracing import is_staging

Numbers = Array | np.ndarray
"""An array or a single number: NumPy's where the values are known, and JAX's where traced."""

_FILLS = ("zeros", "full")  # In a compiled program these must not become large constants.


class _Namespace:
    """The functions that these two modules share, each of which chooses by its arguments."""

    def __init__(self, on_the_host: ModuleType, in_jax: ModuleType) -> None:
        self._modules = on_the_host, in_jax

    def __getattr__(self, name: str) -> Callable[..., Any]:
        on_the_host, in_jax = (getattr(module, name) for module in self._modules)
        on_the_host = as_array if name in ("array", "asarray") else on_the_host

        def call(*args: Any, **options: Any) -> Any:
            if _has_tracers(args) or _has_tracers(options.values()):
                return in_jax(*args, **options)
            return (in_jax if name in _FILLS and is_staging() else on_the_host)(*args, **options)

        setattr(self, name, call)
        return call


xp: Any = _Namespace(np, jnp)
xp.fft, xp.linalg = _Namespace(np.fft, fourier), _Namespace(np.linalg, jnp.linalg)


def _has_tracers(values: Any) -> bool:
    for value in values:
        if isinstance(value, Tracer) or (isinstance(value, list | tuple) and _has_tracers(value)):
            return True
    return False


def gather(table: Any, *index: Any) -> Any:
    """table[index], which NumPy's own indexing refuses for a traced index."""
    return (jnp.asarray(table) if _has_tracers(index) else xp.asarray(table))[index]


def running_max(values: Numbers) -> Numbers:
    """The cumulative maximum of a 1D array."""
    return jax.lax.cummax(values) if isinstance(values, Tracer) else np.maximum.accumulate(values)


def segment_sum(values: Numbers, segments: Numbers, count: int) -> Numbers:
    """For each index below `count`, the sum of the values that have that index in `segments`."""
    if _has_tracers((values, segments)):
        return jax.ops.segment_sum(values, segments, count)
    return np.bincount(segments, values, count)
