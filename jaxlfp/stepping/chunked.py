"""A time loop that Python drives in chunks, so that it can show progress and save checkpoints.

Only the loop is cut. Step control and every check see the whole run, so the result is that of one
compiled program. The cuts depend only on the settings, so a resumed run finds its chunks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..model.state import Fields
from ..support.checks import Report, refuse_early
from ..support.precision import compiled
from ..support.progress import progress_bar
from .loop import Run, Runner, blank_records, march
from .schedule import Schedule
from .scheme import Scheme
from .step_doubling import ControllerState

T = TypeVar("T")

# Steps times working memory. A chunk of this size takes a few seconds on one processor.
_WORK_PER_CHUNK = 5e10
_FEWEST_STEPS = 100
_STEPS_OF_A_TRY = 3  # Step doubling takes each step whole, and in two halves.


def steps_per_chunk(working_bytes: int) -> int:
    """How many steps of a method with this much working memory take a few seconds."""
    return max(int(_WORK_PER_CHUNK / working_bytes), _FEWEST_STEPS)


class CheckpointStore(Protocol):
    """Where finished chunks are kept, by number."""

    def reserve(self, count: int) -> range: ...
    def saved(self, indices: range) -> set[int]: ...
    def save(self, index: int, arrays: PyTree) -> None: ...
    def load(self, index: int, outline: T) -> T: ...
    def discard(self, index: int) -> None: ...


class Checkpoints(NamedTuple):
    """Where a run saves its work, and after how many steps, or None for every few seconds."""

    store: CheckpointStore
    steps: int | None = None

    def steps_between(self, working_bytes: int) -> int:
        """The steps between two checkpoints, for a method with this much working memory."""
        return self.steps or steps_per_chunk(working_bytes)


class NoStore:
    """A `CheckpointStore` that keeps nothing."""

    def reserve(self, count: int) -> range:
        return range(count)

    def saved(self, indices: range) -> set[int]:
        return set()

    def save(self, index: int, arrays: PyTree) -> None:
        pass

    def load(self, index: int, outline: T) -> T:
        raise KeyError(index)

    def discard(self, index: int) -> None:
        pass


class ChunkedRunner(Runner):
    """Takes at most `budget` steps at a time. `progress` is as for `solve`."""

    is_on_host = True

    def __init__(
        self, budget: int, progress: bool | None, store: CheckpointStore | None = None
    ) -> None:
        self.budget, self.progress, self.store = budget, progress, store or NoStore()

    def expect(self, report: Report) -> None:
        refuse_early(report.failures)

    def march(self, scheme: Scheme, plan: Schedule, with_f: bool) -> Run:
        total, state = int(np.sum(np.asarray(plan.counts))), scheme.initial
        if total <= self.budget:
            return _take_chunk(scheme, state, plan, with_f, 0, self.budget)
        starts = range(0, total, self.budget)
        indices = self.store.reserve(len(starts))
        saved = self.store.saved(indices)
        outline = Run(state, eqx.filter_eval_shape(_blank_records, scheme, 1, with_f))
        records: list[Fields] = []
        with progress_bar(total, "steps", self.progress) as bar:
            for index, begin in zip(indices, starts, strict=True):
                if index in saved:
                    run = self.store.load(index, outline)
                elif index < max(saved, default=0):
                    continue  # It was discarded, as below.
                else:
                    run = _take_chunk(scheme, state, plan, with_f, begin, begin + self.budget)
                    self.store.save(index, run)
                    # A chunk that recorded nothing is of no use once the next is saved.
                    if records and not len(records[-1]["density"]):
                        self.store.discard(index - 1)
                state = run.state
                records.append(run.records)
                bar.update(min(begin + self.budget, total) - bar.n)
        return Run(state, jax.tree.map(lambda *rows: np.concatenate(rows), *records))

    def march_each(self, scheme: Scheme, plans: list[Schedule], with_f: bool) -> list[Run]:
        return [self.march(scheme, plan, with_f) for plan in plans]

    def while_loop(self, continues: Callable[[T], Any], body: Callable[[T], T], value: T) -> T:
        while continues(value):
            value = body(value)
        return value

    def when(self, condition: Any, change: Callable[[T], T], value: T) -> T:
        return change(value) if condition else value

    def adapt_steps(
        self, advance: Callable[[ControllerState], ControllerState], current: ControllerState
    ) -> ControllerState:
        with progress_bar(None, "trial steps", self.progress) as bar:
            while current.continues:
                current = self._adapted_chunk(advance, current)
                bar.update(int(current.tried) - bar.n)
        return current

    def _adapted_chunk(
        self, advance: Callable[[ControllerState], ControllerState], current: ControllerState
    ) -> ControllerState:
        indices = self.store.reserve(1)
        if self.store.saved(indices):
            return self.store.load(indices[0], current)
        enough = int(current.tried) + self.budget / _STEPS_OF_A_TRY
        while current.continues and int(current.tried) < enough:
            current = advance(current)
        if int(current.tried) >= enough:
            self.store.save(indices[0], current)
        return current


_march, _blank_records = compiled(march), compiled(blank_records)


def _take_chunk(
    scheme: Scheme, state: PyTree, plan: Schedule, with_f: bool, begin: int, end: int
) -> Run:
    """Take the steps of a plan from number `begin` up to `end`, and record the times they reach."""
    times, spans, counts = map(np.asarray, (plan.times, plan.spans, plan.counts))
    saved = np.arange(len(times)) if plan.saved is None else np.asarray(plan.saved)
    ends = np.cumsum(counts)
    taken = np.maximum(np.minimum(ends, end) - np.maximum(ends - counts, begin), 0)
    done = np.count_nonzero(ends <= begin) if begin else 0
    ended = np.count_nonzero(ends <= end)
    entered = min(max(np.count_nonzero(ends - counts < end), ended), saved[-1] + 1)
    recorded = saved[(done <= saved) & (saved < ended)] - done

    # Each chunk has the shape of the whole plan, its own intervals first, so all compile once.
    some = np.maximum(counts, 1)
    parts = times - spans * (np.maximum(ends - end, 0) / some), spans * (taken / some), taken
    rows = np.append(recorded, np.full(len(saved) - len(recorded), len(times)))
    own: list[Any] = [np.roll(part, -done) for part in parts]
    chunk = Schedule(own[0], own[1], own[2], saved=cast(Any, rows))
    state, records = _march(scheme, state, chunk, with_f, np.asarray(entered - done))
    if len(recorded) == len(saved):
        return Run(state, records)
    return Run(state, jax.tree.map(lambda rows: np.asarray(rows)[: len(recorded)].copy(), records))
