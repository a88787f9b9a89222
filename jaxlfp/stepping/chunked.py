"""The time loop of a plain call, which Python drives.

It calls two programs, one for the coefficients of a step and one for a block of intervals, and
neither depends on the saved times. A long run is cut into chunks, to show progress and to save
checkpoints. Only the loop is cut. Step control and every check see the whole run, so the result is
the same as from one compiled program. The cuts depend only on the settings, so a resumed run finds
the chunks that were saved.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..model.state import Fields
from ..support.arguments import Scalar
from ..support.arrays import Numbers
from ..support.checks import Report, refuse_early
from ..support.chunks import scan_in_blocks, stacked
from ..support.compilation import compiled, compiled_quickly
from ..support.host import on_host
from ..support.progress import progress_bar
from ..support.tracing import is_traced
from .loop import Run, Runner, blank_records, cross_interval
from .schedule import SAME_SIZE, Schedule
from .scheme import Scheme
from .step_doubling import ControllerState

T = TypeVar("T")

# Steps times working memory. A chunk of this size takes a few seconds on one processor.
_WORK_PER_CHUNK = 5e10
_FEWEST_STEPS = 100
_STEPS_PER_TRIAL = 3  # Step doubling takes each trial step whole, and in two halves.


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
    """A `Runner` that Python drives, in chunks of at most `budget` steps.

    Each finished chunk is saved in `store`. `progress` is as for `solve`.
    """

    is_on_host = True

    def __init__(
        self, budget: int, progress: bool | None, store: CheckpointStore | None = None
    ) -> None:
        self.budget, self.progress, self.store = budget, progress, store or NoStore()

    def check_inputs(self, report: Report) -> None:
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
                    continue  # It recorded nothing, and was discarded once the next was saved.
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
        """The controller's state one chunk later, from the store if that chunk was saved."""
        indices = self.store.reserve(1)
        if self.store.saved(indices):
            return self.store.load(indices[0], current)
        enough = int(current.tried) + self.budget / _STEPS_PER_TRIAL
        while current.continues and int(current.tried) < enough:
            current = advance(current)
        if int(current.tried) >= enough:
            self.store.save(indices[0], current)
        return current


_blank_records = compiled_quickly(blank_records)


@compiled
def step_of_size(scheme: Scheme, size: Scalar) -> Callable[[PyTree], PyTree]:
    """The step of this size, from a program of its own: its costly coefficients are reused."""
    return scheme.step(size)


def _take_chunk(
    scheme: Scheme, state: PyTree, plan: Schedule, with_f: bool, begin: int, end: int
) -> Run:
    """Take the steps of a plan from number `begin` up to `end`, and record the times they reach."""
    plan = on_host(plan)
    counts, index, varies = plan.counts, np.arange(len(plan.times)), is_traced(plan)
    sizes = plan.sizes if varies else _shared_sizes(plan.sizes)
    after = np.cumsum(counts)
    taken = np.maximum(np.minimum(after, end) - np.maximum(after - counts, begin), 0)
    stops = plan.times - sizes * np.maximum(after - end, 0)
    is_reached = (after <= end) & ((after > begin) | (begin == 0))
    is_recorded = is_reached & np.isin(index, plan.saved_intervals)
    # An interval without steps matters if it is saved, or if the solution is at rest in it.
    is_entered = (taken > 0) | is_recorded | (is_reached & (plan.spans > 0))
    entered = index[is_entered & (index <= plan.saved_intervals[-1])]

    def recorded() -> Iterator[Fields]:
        nonlocal state
        # Steps of one size share their coefficients, unless the sizes have derivatives.
        for stretch in np.split(
            entered, np.flatnonzero((np.diff(sizes[entered]) != 0) | varies) + 1
        ):
            step = step_of_size(scheme, sizes[stretch[0]])
            intervals = stops[stretch], taken[stretch]
            for rows, reached, found in scan_in_blocks(
                cross_interval, state, intervals, scheme, step, with_f
            ):
                state, kept = reached, is_recorded[stretch[rows]]
                yield found if kept.all() else {name: z[kept] for name, z in found.items()}

    records = stacked(recorded(), int(is_recorded.sum()))
    return Run(state, records)


def _shared_sizes(sizes: Numbers) -> np.ndarray:
    """These step sizes, with those that differ only by round-off from the one before made equal."""
    shared = sizes.tolist()
    for index in range(1, len(shared)):
        if abs(shared[index] - shared[index - 1]) <= SAME_SIZE * shared[index - 1]:
            shared[index] = shared[index - 1]
    return np.array(shared)
