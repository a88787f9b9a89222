"""Loops that seldom make an accelerator wait for the host.

After each turn of a loop whose length is not static, the host must read the condition from the
accelerator. So there the turns are taken in blocks of a static length. On a CPU blocks would gain
nothing, and the loops are JAX's own.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import device
from .arrays import xp

T = TypeVar("T")

TURNS_IN_A_BLOCK = 16


def fori_loop(
    lower: Any, upper: Any, body: Callable[[Array, T], T], state: T, unroll: int = 1
) -> T:
    """`jax.lax.fori_loop` for traced bounds. `unroll` is for an accelerator."""
    traced_once = jax.jit(lambda index, state: body(index, state))

    def one_by_one(lower: Array, upper: Array, state: T) -> T:
        return jax.lax.fori_loop(lower, upper, traced_once, state)

    def in_blocks(lower: Array, upper: Array, state: T) -> T:
        def block(number: Array, state: T) -> T:
            def turn(index: Array, state: T) -> T:
                return traced_once(lower + number * TURNS_IN_A_BLOCK + index, state)

            return jax.lax.fori_loop(0, TURNS_IN_A_BLOCK, turn, state, unroll=unroll)

        blocks = jnp.maximum(upper - lower, 0) // TURNS_IN_A_BLOCK
        state = jax.lax.fori_loop(0, blocks, block, state)
        return one_by_one(lower + blocks * TURNS_IN_A_BLOCK, upper, state)

    return device.by_platform(one_by_one, in_blocks, lower, upper, state)


def while_loop(
    continues: Callable[[T], Array], body: Callable[[T], T], state: T, block: int = TURNS_IN_A_BLOCK
) -> T:
    """`jax.lax.while_loop`. An accelerator discards the extra turns of its last block."""
    traced_once = jax.jit(lambda state: body(state))

    def masked(state: T) -> T:
        return tree_where(continues(state), traced_once(state), state)

    return device.by_platform(
        functools.partial(jax.lax.while_loop, continues, traced_once),
        functools.partial(jax.lax.while_loop, continues, lambda y: repeat(masked, y, block)),
        state,
    )


def repeat(step: Callable[[T], T], state: T, count: int, unroll: int = 1) -> T:
    """Take a static number of steps."""
    return scan(lambda state, _: (step(state), None), state, None, count, unroll)[0]


def scan(
    function: Callable[[T, Any], tuple[T, Any]], carry: T, rows: PyTree, count: int, unroll: int
) -> tuple[T, Any]:
    """`jax.lax.scan`, unrolled only on an accelerator. A CPU would just take longer to compile."""
    if unroll == 1:
        return jax.lax.scan(function, carry, rows, count)
    whole = functools.partial(jax.lax.scan, jax.jit(function), length=count)
    return device.by_platform(whole, functools.partial(whole, unroll=unroll), carry, rows)


def tree_where(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`where` for two PyTrees of the same structure, leaf by leaf."""
    return jax.tree.map(lambda *leaves: xp.where(condition, *leaves), chosen, otherwise)


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """`count` itself or, under `vmap`, its maximum over the batch.

    A `cond` on it stays a true branch, whereas one on a batched value would run both sides.
    """
    return count


@largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return largest_in_batch(count.max(0)), False
