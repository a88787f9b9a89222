"""Scans over rows, such as cells: in NumPy, in turn on a CPU, or all at once on an accelerator.

Source for recursive doubling: Kogge and Stone, IEEE Trans. Comput. C-22, 786 (1973).
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import device
from .arrays import xp
from .loops import tree_where
from .tracing import is_concrete

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]


def scan(function: Step, carry: Any, rows: Any, reverse: bool = False) -> tuple[Any, Any]:
    """`jax.lax.scan` under a transformation, and otherwise a loop over NumPy arrays.

    `rows` is an array or a tuple of arrays, with at least one row.
    """
    if not is_concrete((carry, rows)):
        return jax.lax.scan(function, carry, rows, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)
    each = list(zip(*rows, strict=True) if isinstance(rows, tuple) else rows)
    results = []
    for row in each[order]:
        carry, result = function(carry, row)
        results.append(result)
    return carry, jax.tree.map(lambda *parts: xp.array(parts), *results[order])


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """The function of each row. A CPU takes them in turn, so that the work stays in its cache."""

    def in_turn(rows: Any) -> T:
        return scan(lambda _, row: (None, function(row)), None, rows)[1]

    if is_concrete(rows):
        return in_turn(rows)
    function = jax.jit(function)  # It is then traced once.
    return device.by_platform(in_turn, jax.vmap(function), rows)


def associative_scan(
    function: Step, composed: Callable[[T, T], T], carry: Any, rows: T, reverse: bool = False
) -> tuple[Any, Any]:
    """`scan`, where composed(earlier, later) is one row that changes the carry as those two do.

    An accelerator then needs only log₂ n turns for n rows, at the price of more arithmetic.
    """

    def in_turn(carry: Any, rows: T) -> tuple[Any, Any]:
        return scan(function, carry, rows, reverse)

    def at_once(carry: Array, rows: T) -> tuple[Any, Any]:
        in_order = operator.itemgetter(slice(None, None, -1 if reverse else 1))
        rows = jax.tree.map(in_order, rows)
        after = jax.vmap(function, (None, 0))(carry, _prefixes(composed, rows))[0]
        results = jax.vmap(function)(jnp.concatenate([carry[None], after[:-1]]), rows)[1]
        return after[-1], jax.tree.map(in_order, results)

    if is_concrete((carry, rows)):
        return in_turn(carry, rows)
    return device.by_platform(in_turn, at_once, carry, rows)


def _prefixes(composed: Callable[[T, T], T], rows: PyTree) -> PyTree:
    """Each row composed with all those before it, by recursive doubling."""
    count = len(jax.tree.leaves(rows)[0])
    index = jnp.arange(count)

    def doubled(rows: PyTree, reach: Array) -> tuple[PyTree, None]:
        earlier = jax.tree.map(lambda leaf: leaf[jnp.maximum(index - reach, 0)], rows)
        return jax.vmap(tree_where)(index >= reach, jax.vmap(composed)(earlier, rows), rows), None

    return jax.lax.scan(doubled, rows, 2 ** jnp.arange((count - 1).bit_length()))[0]
