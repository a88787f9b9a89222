"""Loops over many rows, in pieces of bounded memory.

A plain call goes through its rows in blocks of a fixed size, so that one compiled program serves
any number of rows. Under a transformation the same work is one `lax.map`.
"""

import dataclasses
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from . import device, dual
from .arrays import Numbers, xp
from .checks import Check, worst
from .compilation import compiled, compiled_quickly
from .forward import forward_if_one_varies
from .host import on_host
from .tracing import is_concrete, is_staging

T = TypeVar("T")
Carry = TypeVar("Carry")

# Reverse mode stores the intermediate values for up to this many saved times. With more times, it
# recomputes them.
_KEPT_TIMES = 4
_BYTES_IN_A_BLOCK, _MOST_ROWS = 2**20, 128
_BYTES_THAT_STAY = 2**25
_ALIGNMENT = 64  # JAX takes over an array that starts at a multiple of this, without a copy.


def over_times(
    function: Callable[..., tuple[T, list[Check]]], rows: Any, *shared: Any, quickly: bool = False
) -> tuple[T, list[Check]]:
    """Map function(row, *shared) over the saved times, which are the first axis of `rows`.

    The function returns a result and a list of checks. This returns the stacked results, and each
    check at its worst over the times.

    Outside compiled code the function must not be a closure, since compiled programs are looked up
    by it. With `quickly`, it is compiled as by `compiled_quickly`.
    """
    if is_staging():
        return _mapped(function, rows, shared)
    if not is_concrete((rows, shared)):
        return forward_if_one_varies(_compiled_map, function, rows, shared)
    blocks = scan_in_blocks(_WithoutCarry(function), None, rows, *shared, quickly=quickly)
    results, checks = stacked((found for _, _, found in blocks), _count(rows))
    return results, [worst(check) for check in checks]


def _mapped(function: Callable[..., Any], rows: Any, shared: tuple) -> tuple[Any, list[Check]]:
    def one(row: Any) -> Any:
        return function(row, *shared)

    results, checks = jax.lax.map(jax.checkpoint(one) if _count(rows) > _KEPT_TIMES else one, rows)
    return results, [worst(check) for check in checks]


_compiled_map = compiled(_mapped)


@dataclasses.dataclass(frozen=True)
class _WithoutCarry:
    """A function of one row, in the form that a scan takes. It is compared by that function."""

    function: Callable[..., Any]

    def __call__(self, carry: None, *args: Any) -> tuple[None, Any]:
        return carry, self.function(*args)


def scan_in_blocks(
    function: Callable[..., tuple[Carry, T]],
    carry: Carry,
    rows: PyTree,
    *shared: Any,
    quickly: bool = False,
) -> Iterator[tuple[slice, Carry, T]]:
    """Scan function(carry, row, *shared) over concrete rows.

    For each block this yields which rows it had, the carry after them, and their results.
    """
    rows, program = _mostly_on_host(rows, _count(rows)), _QUICK_BLOCK if quickly else _BLOCK
    begin, count, width = 0, _count(rows), _block_size(jax.tree.map(operator.itemgetter(0), rows))
    while begin < count:
        carry = carry if carry is None else _with_all_its_derivatives(carry, rows, shared)
        padded = np.minimum(np.arange(begin, begin + width), count - 1)
        block = jax.tree.map(operator.itemgetter(padded), rows)
        carry, found = program(function, carry, block, xp.asarray(count - begin), shared)
        done = min(_count(found), count - begin)
        found = jax.tree.map(operator.itemgetter(slice(done)), _mostly_on_host(found, count))
        yield slice(begin, begin + done), carry, found
        begin += done


def _with_all_its_derivatives(carry: Carry, rows: PyTree, shared: tuple) -> Carry:
    """The carry as dual numbers from the start, so that one program serves every block.

    Its single numbers, such as a clock, get derivatives only if the rows have some.
    """
    if not (level := dual.level_of((rows, shared))):
        return carry
    like = next(z for z in jax.tree.leaves((rows, shared)) if dual.level_of(z) == level)
    fewest_axes = 0 if dual.level_of(rows) else 1
    return jax.tree.map(lambda z: dual.promoted(z, like) if z.ndim >= fewest_axes else z, carry)


def _scan_a_block(
    function: Callable[..., Any], carry: Any, rows: PyTree, count: Array, shared: tuple
) -> tuple[Any, Any]:
    """Scan the first `count` rows, or fewer if their results would exceed the size of a block."""

    @jax.jit  # It is traced once, for the shapes and for the loop.
    def one(carry: Any, index: Array) -> Any:
        row = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False), rows)
        return function(carry, row, *shared)

    def add_row(index: Array, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        def with_row(block: Array, row: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(block, row, index, 0)

        carry, found = one(so_far[0], index)
        return carry, jax.tree.map(with_row, so_far[1], found)

    # An unsigned index needs no code for negative values.
    first = np.zeros((), np.uint32)
    row_shapes = one.eval_shape(carry, first)[1]
    size = min(_count(rows), _block_size(row_shapes))
    if size == 1:
        carry, found = one(carry, first)
        return carry, jax.tree.map(lambda row: row[None], found)
    blank = jax.tree.map(lambda row: jnp.zeros((size, *row.shape), row.dtype), row_shapes)
    return jax.lax.fori_loop(
        first, jnp.minimum(count, size).astype(np.uint32), add_row, (carry, blank)
    )


_BLOCK, _QUICK_BLOCK = compiled(_scan_a_block), compiled_quickly(_scan_a_block)


def stacked(blocks: Iterable[T], count: int) -> T:
    """Concatenate one or more blocks, which have `count` rows in all, without holding them all."""

    def blank(rows: Numbers) -> Numbers:
        empty = jnp.empty if isinstance(rows, jax.Array) else _aligned
        return empty((count, *rows.shape[1:]), rows.dtype)

    def with_rows(whole: Any, rows: Any) -> Any:
        if level := dual.level_of((whole, rows)):
            like: Any = max(whole, rows, key=dual.level_of)
            into, new = dual.promoted(whole, like), dual.promoted(rows, like)
            slopes = map(with_rows, into.slopes, new.slopes)
            return dual.Dual(with_rows(into.value, new.value), slopes, level)
        if not isinstance(whole, np.ndarray):
            return _written(whole, rows, begin, 0)
        whole[begin : begin + len(rows)] = rows
        return whole

    whole, begin = None, 0
    for block in blocks:
        whole = jax.tree.map(
            with_rows, jax.tree.map(blank, block) if whole is None else whole, block
        )
        begin += _count(block)
    return cast(T, whole)


_written = jax.jit(jax.lax.dynamic_update_slice_in_dim, donate_argnums=0, static_argnums=3)


def _mostly_on_host(rows: T, count: int) -> T:
    """These rows in NumPy, which compiles nothing for their number.

    On an accelerator an array stays there if `count` of its rows would take long to transfer.
    """

    def placed(leaf: Numbers) -> Numbers:
        is_large = count * leaf.nbytes >= _BYTES_THAT_STAY * len(leaf)
        return leaf if is_large and not device.is_a_cpu() else on_host(leaf)

    return jax.tree.map(placed, rows)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that, if it is large, JAX can take over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    if size < _BYTES_IN_A_BLOCK:
        return np.empty(shape, dtype)
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def _count(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def _block_size(row: PyTree) -> int:
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
    return min(max(_BYTES_IN_A_BLOCK // size, 1), _MOST_ROWS)


def in_chunks(function: Callable[..., Array], *arrays: Array, size: int) -> Array:
    """function(*arrays), evaluated on at most `size` entries of their first axis at a time.

    The arrays must broadcast. The chunks have equal sizes, so the function compiles once. Reverse
    mode recomputes each. `size` is for a CPU's cache, and an accelerator takes 32 times as many.
    """
    count, size = max(map(len, arrays)), size if device.is_a_cpu() else 32 * size
    if count <= size:
        return function(*arrays)
    chunks = math.ceil(count / size)
    padded = np.minimum(np.arange(chunks * math.ceil(count / chunks)), count - 1)

    @jax.checkpoint
    def one(rows: Array) -> Array:
        return function(*(array if len(array) == 1 else array[rows] for array in arrays))

    results = jax.lax.map(one, padded.reshape(chunks, -1))
    return results.reshape(-1, *results.shape[2:])[:count]
