"""Every computation runs in float64, whatever JAX is set to."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, Protocol, Self, TypeVar, cast, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Inexact

from .tracing import is_traced

P = ParamSpec("P")
T = TypeVar("T")

HOW_TO_ENABLE = (
    "Turn float64 on at start-up, with jaxlfp.configure() or "
    'jax.config.update("jax_enable_x64", True).'
)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """a @ b without the reduced precision that accelerators use by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def real_product(values: Inexact[Array, "... n"], matrix: ArrayLike) -> Array:
    """values @ matrix for a real matrix, which is not cast to complex even if the values are."""
    if jnp.iscomplexobj(values):
        return jax.lax.complex(matmul(values.real, matrix), matmul(values.imag, matrix))
    return matmul(values, matrix)


def opaque(constant: ArrayLike) -> Array:
    """A constant behind an optimisation barrier, which spares XLA slow constant folding."""
    return jax.lax.optimization_barrier(jnp.asarray(constant))


@runtime_checkable
class PartlyRounded(Protocol):
    """A result that later computations start from, and so keeps some of its parts in float64."""

    def rounded(self) -> Self:
        """A copy with the parts that a user reads in float32."""
        ...


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """When JAX is in float32, run an entry point in float64 and round what it returns."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if float64_is_on():
            return function(*args, **kwargs)
        _warn_once_of_float32()
        with jax.enable_x64(True):
            args, kwargs = jax.tree.map(_widened, (args, kwargs))
            result = function(*args, **kwargs)
            if is_traced(result):
                # A transformation would finish its work after the float64 block has ended.
                raise ValueError(
                    "JAX is in float32, but jit, vmap and grad of jaxlfp need float64. "
                    + HOW_TO_ENABLE
                )
            if isinstance(result, dict):  # A PyTree's keys would be sorted.
                return cast(T, {key: to_float32(value) for key, value in result.items()})
            return result.rounded() if isinstance(result, PartlyRounded) else to_float32(result)

    return wrapper


def float64_is_on() -> bool:
    """Whether JAX makes float64 arrays here."""
    return jax.dtypes.canonicalize_dtype(float) == jnp.float64


@functools.cache
def _warn_once_of_float32() -> None:
    warnings.warn(
        f"JAX is in float32, so jaxlfp rounds its results to 7 digits. {HOW_TO_ENABLE}",
        stacklevel=3,
    )


def to_float32(tree: T) -> T:
    """Round the arrays of a PyTree, except those too large or too small for float32 to hold."""
    single = np.finfo(np.float32)

    def rounded(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        values = np.asarray(leaf)
        size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
        if size > single.max or 0 < size < single.tiny / single.eps:
            return leaf
        return jax.device_put(values.astype(np.complex64 if np.iscomplexobj(leaf) else np.float32))

    return jax.tree.map(rounded, tree)


def _widened(leaf: Any) -> Any:
    if not eqx.is_inexact_array(leaf):
        return leaf
    return jnp.asarray(leaf).astype(jnp.complex128 if jnp.iscomplexobj(leaf) else jnp.float64)
