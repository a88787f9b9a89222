"""The time loop inside compiled code: a while loop, or checkpointed scans for reverse mode.

Source for the checkpoints: Griewank and Walther, Evaluating Derivatives, chapter 12.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..model import memory
from ..model.state import Fields
from ..support import device, loops
from ..support.checks import Report
from ..support.compilation import compiled
from .schedule import SAME_SIZE, Schedule, StepBounds
from .scheme import Scheme
from .step_doubling import ControllerState

T = TypeVar("T")

FEWEST_KEPT_STEPS = 128
"""Reverse mode keeps every step of a run up to this long, whatever their size."""
_STATES_FOR_A_STEP = 3  # For each step, reverse mode stores about this many copies of the state.


class Run(NamedTuple):
    """The last state of a scheme, and what it observed at each saved time."""

    state: PyTree
    records: Fields


class Runner:
    """Takes the steps that a method asks for, inside one compiled program.

    A plain call uses `ChunkedRunner` instead, which drives the same steps from Python.

    Attributes:
        is_on_host: Python drives the loop, so values are concrete between its calls.
    """

    is_on_host = False

    def check_inputs(self, report: Report) -> None:
        """Take the checks on the input, so that a runner on the host can refuse it before any step.

        Compiled code reports all its checks at its end, so here this does nothing.
        """

    def march(self, scheme: Scheme, plan: Schedule, with_f: bool) -> Run:
        """Run from the initial state through every interval of the plan."""
        if plan.bounds is None:
            return _march(scheme, plan, with_f)
        return _march_with_scans(scheme, plan, with_f)

    def march_each(self, scheme: Scheme, plans: list[Schedule], with_f: bool) -> list[Run]:
        """One run for each plan. They share one loop, so that the step is compiled once."""
        if len(plans) == 1:
            return [self.march(scheme, plans[0], with_f)]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *plans)
        runs = jax.lax.map(lambda plan: self.march(scheme, plan, with_f), stacked)
        return [jax.tree.map(operator.itemgetter(index), runs) for index in range(len(plans))]

    def while_loop(self, continues: Callable[[T], Array], body: Callable[[T], T], value: T) -> T:
        """`jax.lax.while_loop`, for a body that calls `march`."""
        return jax.lax.while_loop(continues, body, value)

    def adapt_steps(
        self, advance: Callable[[ControllerState], ControllerState], current: ControllerState
    ) -> ControllerState:
        """Apply `advance` to the state of step doubling, for as long as that continues."""
        return jax.lax.while_loop(lambda current: current.continues, advance, current)

    def when(self, condition: Array, change: Callable[[T], T], value: T) -> T:
        """`change(value)` if the condition holds, and otherwise `value`."""
        return jax.lax.cond(loops.largest_in_batch(condition), change, lambda value: value, value)


def cross_interval(
    state: PyTree, interval: tuple[Array, Array], scheme: Scheme, step: Any, with_f: bool
) -> tuple[PyTree, Fields]:
    """Take the steps of an interval, given as its end and their number, and observe the state."""
    end, count = interval
    state = loops.fori_loop(0, count, lambda _, state: step(state), state, scheme.unroll)
    state = scheme.arrived(state, end)
    return state, scheme.observe(state, with_f)


@compiled
def _march(scheme: Scheme, plan: Schedule, with_f: bool) -> Run:
    """Run through a plan up to its last saved time. Its times and counts are data, not program.

    The coefficients of a step are costly, so each stretch of intervals with one step size shares
    them.
    """
    sizes, saved = plan.sizes, plan.saved_intervals
    intervals = saved[-1] + 1

    def stretch(progress: tuple[Array, Run]) -> tuple[Array, Run]:
        size = sizes[progress[0]]
        step = scheme.step(size)

        def shares_the_step(now: tuple[Array, Run]) -> Array:
            differs = jnp.abs(sizes[now[0]] - size) > SAME_SIZE * size
            return (now[0] < intervals) & ~differs

        def interval(now: tuple[Array, Run]) -> tuple[Array, Run]:
            index, (state, records) = now
            this = plan.times[index], plan.counts[index]
            state, observed = cross_interval(state, this, scheme, step, with_f)
            # An interval that is not saved writes where the next saved one will.
            row = (saved < index).sum()
            records = {name: rows.at[row].set(observed[name]) for name, rows in records.items()}
            return index + 1, Run(state, records)

        return jax.lax.while_loop(shares_the_step, interval, progress)

    start = jnp.asarray(0), Run(scheme.initial, blank_records(scheme, len(saved), with_f))
    return jax.lax.while_loop(lambda progress: progress[0] < intervals, stretch, start)[1]


def blank_records(scheme: Scheme, times: int, with_f: bool) -> Fields:
    """Records of the right shapes that hold only NaN."""
    shapes = jax.eval_shape(lambda: scheme.observe(scheme.initial, with_f))
    return {name: jnp.full((times, *row.shape), jnp.nan, row.dtype) for name, row in shapes.items()}


@compiled
def _march_with_scans(scheme: Scheme, plan: Schedule, with_f: bool) -> Run:
    """Run through a plan in scans, since while loops have no reverse-mode derivative."""
    state, records, bounds = scheme.initial, [], cast(StepBounds, plan.bounds)
    times, sizes, counts = (part[bounds.empty :] for part in (plan.times, plan.sizes, plan.counts))
    if bounds.empty:
        observed = scheme.observe(state, with_f)
        records.append(jax.tree.map(lambda row: jnp.stack([row] * bounds.empty), observed))
    if sizes.size:
        kept = _kept_steps(state)
        shared = scheme.step(sizes[0]) if bounds.same_size else None

        def step_of(size: Array) -> Any:
            if shared is None:
                return scheme.step(size)
            if not bounds.may_differ:
                return shared
            differs = loops.largest_in_batch(jnp.abs(size - sizes[0]) > SAME_SIZE * size)
            return jax.lax.cond(differs, lambda: scheme.step(size), lambda: shared)

        def crossed(state: PyTree, size: Array, count: Array) -> Any:
            if bounds.same_count:
                return _repeat_exactly(step_of(size), state, bounds.most, kept, scheme.unroll)
            return _repeat_up_to(step_of(size), state, count, bounds.most)

        def interval(state: PyTree, steps: tuple[Array, Array, Array]) -> tuple[Any, Fields]:
            time, size, count = steps
            if bounds.same_count:
                state = crossed(state, size, count)
            else:
                is_taken = loops.largest_in_batch(count) > 0
                state = jax.lax.cond(is_taken, crossed, lambda state, *_: state, state, size, count)
            state = scheme.arrived(state, time)
            return state, scheme.observe(state, with_f)

        many_short = bounds.most <= kept < bounds.most * len(sizes)
        body = _recomputed(interval) if many_short or bounds.may_differ else interval
        state, later = jax.lax.scan(body, state, (times, sizes, counts))
        records.append(later)
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), *records)
    return Run(state, rows if plan.saved is None else {k: r[plan.saved] for k, r in rows.items()})


def _kept_steps(state: PyTree) -> int:
    """How many steps reverse mode keeps. It recomputes a longer run in blocks."""
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    return max(int(memory.for_reverse_mode() / (_STATES_FOR_A_STEP * size)), FEWEST_KEPT_STEPS)


def _repeat_exactly(step: Callable[[T], T], state: T, count: int, kept: int, unroll: int) -> T:
    """Take a static number of steps. Past `kept`, reverse mode needs memory for 2√count of them."""
    if count <= kept:
        return loops.repeat(step, state, count, unroll)
    size = unroll * math.ceil(math.isqrt(count) / unroll)
    blocks, rest = divmod(count, size)
    block = _recomputed(lambda state: loops.repeat(step, state, size, unroll))
    state = loops.repeat(block, state, blocks)
    return loops.repeat(step, state, rest) if rest else state


def _repeat_up_to(step: Callable[[T], T], state: T, count: Array, most: int) -> T:
    """Take a traced number of steps, by skipping what is left of `most`."""
    size, longest = math.isqrt(most - 1) + 1, loops.largest_in_batch(count)

    def guarded(is_needed: Any, body: Callable[[T], T], state: T) -> tuple[T, None]:
        return jax.lax.cond(is_needed, body, lambda state: state, state), None

    @_recomputed
    def single(state: T, index: Array) -> tuple[T, None]:
        # A branch makes an accelerator wait for the host, so there only whole blocks are skipped.
        is_needed = device.by_platform(lambda: index < longest, lambda: True)
        return guarded(is_needed, lambda y: loops.tree_where(index < count, step(y), y), state)

    @_recomputed
    def block(state: T, first: Array) -> tuple[T, None]:
        indices = first + jnp.arange(size)
        return guarded(first < longest, lambda y: jax.lax.scan(single, y, indices)[0], state)

    return jax.lax.scan(block, state, jnp.arange(0, most, size))[0]


def _recomputed(function: Callable[..., T]) -> Callable[..., T]:
    return jax.checkpoint(function, prevent_cse=False)
