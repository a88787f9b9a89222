"""The one time loop."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..arguments import Scalar
from .base import Clock

T = TypeVar("T")

MOST_STEPS = 10**9
# Reverse mode keeps every step of a run up to this long. Longer runs are recomputed in blocks.
_KEPT_STEPS = 128


class Schedule(Clock):
    """Equal steps between one saved time and the next, so that each saved time is met exactly.

    Attributes:
        spans, counts: the length of each interval, and its number of steps.
        saves_start: the first saved time is the initial time, and has no interval.
        same_size, same_span: all intervals share one step size, and one length.
        most: a bound on `counts`, which reverse mode needs. It is None outside a transformation,
            where one compiled loop then serves every count.
        same_count: every interval takes `most` steps.
    """

    spans: Float[Array, " intervals"]
    counts: Int[Array, " intervals"]
    saves_start: bool = eqx.field(static=True)
    same_size: bool = eqx.field(static=True)
    same_span: bool = eqx.field(static=True)
    most: int | None = eqx.field(static=True)
    same_count: bool = eqx.field(static=True)

    @property
    def sizes(self) -> Float[Array, " intervals"]:
        """The step in each interval."""
        return self.spans / self.counts


def schedule(start: float, times: tuple[float, ...], dt: float, traced: bool) -> Schedule:
    """The fewest steps of at most `dt` that meet every time."""
    saves_start = times[0] == start
    spans = np.diff(times if saves_start else (start, *times))
    counts = count_steps(spans, dt)
    sizes = spans / counts
    return Schedule(
        jnp.asarray(np.array(times)),
        jnp.asarray(spans),
        jnp.asarray(counts),
        saves_start,
        most=int(counts.max(initial=0)) if traced else None,
        same_size=bool(np.allclose(sizes, sizes[:1], rtol=1e-12, atol=0)),
        same_span=bool(np.allclose(spans, spans[:1], rtol=1e-12, atol=0)),
        same_count=traced and bool((counts == counts[:1]).all()),
    )


def count_steps(spans: np.ndarray, dt: float) -> np.ndarray:
    """⌈span/dt⌉, without the extra step that round-off in the times would add."""
    counts = np.maximum(np.ceil(spans / dt - 1e-7), 1)
    if counts.sum() > MOST_STEPS:
        raise ValueError(
            f"dt = {dt:g} needs {counts.sum():.1e} steps, and the limit is {MOST_STEPS:.0e}. "
            "Raise dt, or use Exact(), which takes no steps."
        )
    return counts.astype(int)


def march(
    make_step: Callable[[Scalar], Callable[[T], T]],
    state: T,
    plan: Schedule,
    observe: Callable[[T], Any],
) -> tuple[T, Any]:
    """Return the last state, and `observe(state)` stacked over the saved times."""
    records = []
    if plan.saves_start:
        records.append(jax.tree.map(lambda leaf: leaf[None], observe(state)))
    if plan.spans.size:
        shared = make_step(plan.sizes[0]) if plan.same_size else None

        def interval(state: T, steps: tuple[Array, Array]) -> tuple[T, Any]:
            size, count = steps
            step = make_step(size) if shared is None else shared
            if plan.most is None:
                state = jax.lax.fori_loop(0, count, lambda _, state: step(state), state)
            elif plan.same_count:
                state = _repeat(step, state, plan.most)
            else:
                state = _repeat_up_to(step, state, count, plan.most)
            return state, observe(state)

        many_short = plan.most and plan.most <= _KEPT_STEPS < plan.most * len(plan.spans)
        body = _recomputed(interval) if many_short else interval
        state, later = jax.lax.scan(body, state, (plan.sizes, plan.counts))
        records.append(later)
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), *records)


def _repeat(step: Callable[[T], T], state: T, count: int) -> T:
    """Take `count` steps. Reverse mode needs memory for about 2√count of them."""

    def run(body: Callable[[T], T], state: T, length: int) -> T:
        return jax.lax.scan(lambda state, _: (body(state), None), state, length=length)[0]

    if count <= _KEPT_STEPS:
        return run(step, state, count)
    size = math.isqrt(count)
    blocks, rest = divmod(count, size)
    state = run(_recomputed(lambda state: run(step, state, size)), state, blocks)
    return run(step, state, rest) if rest else state


def _repeat_up_to(step: Callable[[T], T], state: T, count: Array, most: int) -> T:
    """Take a traced number of steps. A while loop would rule out reverse mode."""
    size, longest = math.isqrt(most - 1) + 1, _largest_in_batch(count)

    def run(body: Callable[[T, Array], T], state: T, indices: Array) -> T:
        def guarded(state: T, index: Array) -> tuple[T, None]:
            return jax.lax.cond(index < longest, body, lambda state, _: state, state, index), None

        return jax.lax.scan(_recomputed(guarded), state, indices)[0]

    def single(state: T, index: Array) -> T:
        return jax.tree.map(functools.partial(jnp.where, index < count), step(state), state)

    def block(state: T, first: Array) -> T:
        return run(single, state, first + jnp.arange(size))

    return run(block, state, jnp.arange(0, most, size))


@jax.custom_batching.custom_vmap
def _largest_in_batch(count: Array) -> Array:
    """Under `vmap` a batched condition runs both branches, so the members share one."""
    return count


@_largest_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, count: Array) -> tuple[Array, bool]:
    return _largest_in_batch(count.max(0)), False


def _recomputed(function: Callable[..., T]) -> Callable[..., T]:
    return jax.checkpoint(function, prevent_cse=False)
