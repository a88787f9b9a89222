"""FFTs that cannot deadlock in compiled code.

On a CPU, XLA shares a large FFT among its threads and waits for them. If every thread starts one,
none is left to help, and the program hangs. On two cores, a value and its derivative are enough.
So there a traced FFT runs in pieces that are too small to be shared. Elsewhere it is unchanged.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_LARGEST_PIECE = 2**15 - 1  # Of numbers. XLA's library, ducc, shares any larger array.

Transform = Callable[[Array], Array]  # A linear map along the last axis.


@dataclasses.dataclass(frozen=True)
class _Named:
    """The transform of this name in `jax.numpy.fft`."""

    name: str
    n: int | None
    norm: str | None

    def __call__(self, values: Array) -> Array:
        return getattr(jnp.fft, self.name)(values, self.n, norm=self.norm)


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """The transpose of a transform, which takes rows of this length and type."""

    transform: Transform
    length: int
    dtype: Any

    def __call__(self, values: Array) -> Array:
        like = jnp.zeros_like(values, self.dtype, (*values.shape[:-1], self.length))
        return jax.linear_transpose(self.transform, like)(values)[0]


def _whole(values: Array, *, transform: Transform) -> Array:
    return transform(values)


def _in_pieces(values: Array, *, transform: Transform) -> Array:
    length = _result(jax.typeof(values), transform=transform).shape[-1]
    count = math.prod(values.shape[:-1])
    most = max(_LARGEST_PIECE // max(length, values.shape[-1]), 1)
    if count <= most:
        return transform(values)
    size = math.ceil(count / math.ceil(count / most))
    rows = jax.lax.map(transform, values.reshape(count, -1), batch_size=size)
    return rows.reshape(*values.shape[:-1], length)


def _result(values: Any, *, transform: Transform) -> Any:
    row = jax.eval_shape(transform, jax.ShapeDtypeStruct(values.shape[-1:], values.dtype))
    return values.update(shape=values.shape[:-1] + row.shape, dtype=row.dtype, weak_type=False)


def _transposed(cotangent: Array, values: Any, *, transform: Transform) -> list[Array]:
    back = _Transposed(transform, values.aval.shape[-1], values.aval.dtype)
    return [_by_rows.bind(cotangent, transform=back)]


def _batched(arrays: list[Array], axes: list[int], *, transform: Transform) -> tuple[Array, int]:
    return _by_rows.bind(jnp.moveaxis(arrays[0], axes[0], 0), transform=transform), 0


_by_rows = Primitive("fft_by_rows")
_by_rows.def_impl(_whole)
_by_rows.def_abstract_eval(_result)
ad.deflinear2(_by_rows, _transposed)
batching.primitive_batchers[_by_rows] = _batched
mlir.register_lowering(_by_rows, mlir.lower_fun(_whole, multiple_results=False))
mlir.register_lowering(_by_rows, mlir.lower_fun(_in_pieces, multiple_results=False), "cpu")


def _in_place_of(name: str) -> Callable[..., Array]:
    def call(values: Any, n: int | None = None, axis: int = -1, norm: str | None = None) -> Array:
        if not isinstance(values, Tracer):
            return getattr(jnp.fft, name)(values, n, axis, norm)
        rows = _by_rows.bind(jnp.moveaxis(values, axis, -1), transform=_Named(name, n, norm))
        return jnp.moveaxis(rows, -1, axis)

    return call


fft, ifft, rfft, irfft = map(_in_place_of, ("fft", "ifft", "rfft", "irfft"))
