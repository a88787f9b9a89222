"""The saved times of a run, and the steps that it takes between them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..support.arguments import Scalar
from ..support.arrays import running_max, xp
from ..support.motion import Motion

MOST_STEPS = 10**9
# Steps that differ by less than this share differ only through round-off in the saved times.
SAME_SIZE = 1e-12
# A span that is longer than a whole number of steps by less than this many gets no further step.
SLACK = 1e-7
# The force is read this far inside a step, relative to the time. That is well above the round-off
# which the time gathers in an interval.
_INSIDE = 1e-11


class SavedTimes(eqx.Module):
    """The saved times. They are an array, so that new values compile nothing.

    Attributes:
        motion: how they follow the numbers that are being differentiated, if they do.
    """

    times: Float[Array, " nt"]
    motion: Motion | None = eqx.field(default=None, kw_only=True)


class StepBounds(NamedTuple):
    """What reverse mode must know of a schedule before compilation.

    Attributes:
        most: no interval takes more steps.
        empty: this many intervals at the start take none, because the initial time is saved.
        same_count: every other interval takes `most` steps.
        same_size: all steps are equally long.
        may_differ: the steps are chosen later, so `same_size` is only likely.
    """

    most: int
    empty: int
    same_count: bool
    same_size: bool
    may_differ: bool = False


class Schedule(SavedTimes):
    """Equal steps in each interval that ends at one of `times`, so that the time is met exactly.

    Attributes:
        spans, counts: the length of each interval, and its number of steps. An interval without
            steps is empty, or the solution is at rest in it.
        bounds: None outside a transformation, where one compiled loop serves every schedule.
        saved: the indices of the intervals that end at a saved time, or None if all do.
    """

    spans: Float[Array, " nt"]
    counts: Int[Array, " nt"]
    bounds: StepBounds | None = eqx.field(static=True, default=None)
    saved: Int[Array, " saved"] | None = None

    @property
    def saved_intervals(self) -> Int[Array, " saved"]:
        """The index of the interval that ends at each saved time."""
        return xp.arange(len(self.times)) if self.saved is None else self.saved

    @property
    def saved_times(self) -> Float[Array, " saved"]:
        """The times at which the solution is recorded."""
        return self.times if self.saved is None else self.times[self.saved]

    @property
    def sizes(self) -> Float[Array, " nt"]:
        """The step in each interval. One without steps borrows that of a neighbour."""
        taken = self.counts > 0
        sizes = xp.where(taken, self.spans / xp.maximum(self.counts, 1), 1.0)
        return sizes[running_max(xp.where(taken, np.arange(len(sizes)), xp.argmax(taken)))]

    def moved(self, motion: Motion | None) -> "Schedule":
        """This schedule with the derivatives that a motion gives its times and its steps."""
        if motion is None:
            return self
        shifts = motion.shift(self.times)
        spans = self.spans + xp.diff(xp.append(0.0, shifts))
        bounds = self.bounds and self.bounds._replace(same_size=False)
        return Schedule(self.times + shifts, spans, self.counts, bounds, self.saved)

    def with_counts(self, counts: Int[Array, " nt"]) -> "Schedule":
        """These intervals with other steps, for a run that is not differentiated."""
        return Schedule(self.times, self.spans, counts, saved=self.saved)

    def with_fine_ends(self, lag: Scalar) -> "Schedule":
        """This schedule with the last step before each saved time subdivided.

        When a step is longer than `lag`, f uses the force of one step earlier. Only the last step
        before a saved time matters, so only that one is cut, into as many steps as came before it.
        That makes the error second order for twice the work. Each interval becomes two: its main
        part, and its end.
        """

        def interleaved(main: Array, end: Array) -> Array:
            return xp.stack([main, end], axis=1).ravel()

        # A saved time may end an interval without steps. The end before that is then refined.
        index = np.arange(len(self.times))
        with_steps = running_max(xp.where(self.counts > 0, index, 0))
        matters = (with_steps[self.saved_intervals] == index[:, None]).any(-1)
        last = xp.where(matters & (self.counts > 0), self.spans / (self.counts + 1), 0.0)
        fine = xp.where(last > lag, self.counts, last > 0)
        bounds = self.bounds and self.bounds._replace(
            empty=2 * self.bounds.empty, same_count=False, same_size=False
        )
        return Schedule(
            interleaved(self.times - last, self.times),
            interleaved(self.spans - last, last),
            interleaved(self.counts, fine),
            bounds,
            2 * self.saved_intervals + 1,
        )


def schedule(
    start: float, times: tuple[float, ...], dt: float, traced: bool, jumps: tuple[float, ...] = ()
) -> Schedule:
    """The fewest steps of at most `dt` that meet every time, and every jump on the way."""
    ends, saved = times, None
    if stops := {jump for jump in jumps if start < jump < times[-1]} - set(times):
        ends = tuple(sorted({*times, *stops}))
        saved = xp.asarray(np.searchsorted(ends, times))
    spans = np.diff((start, *ends))
    counts = count_steps(spans, dt)
    bounds = None
    if traced:
        taken = counts[counts > 0]
        sizes = spans[counts > 0] / taken
        bounds = StepBounds(
            most=int(counts.max()),
            empty=len(counts) - len(taken),
            same_count=bool((taken == counts.max()).all()),
            same_size=bool(np.allclose(sizes, sizes[:1], rtol=SAME_SIZE, atol=0)),
        )
    return Schedule(xp.asarray(ends), xp.asarray(spans), xp.asarray(counts), bounds, saved)


def margin(t: Scalar, dt: Scalar) -> Scalar:
    """How far inside a step to read the force, so that a jump at its end is read from within."""
    return jnp.minimum(_INSIDE * (jnp.abs(t) + dt), dt / 4)


def count_steps(spans: np.ndarray, dt: float) -> np.ndarray:
    """⌈span/dt⌉, without the extra step that round-off in the times would add."""
    counts = np.maximum(np.ceil(spans / dt - SLACK), spans > 0)
    if counts.sum() > MOST_STEPS:
        raise ValueError(
            f"dt = {dt:g} needs {counts.sum():.1e} steps, and the limit is {MOST_STEPS:.0e}. "
            "Raise dt, or use Exact(), which takes no steps."
        )
    return counts.astype(int)
