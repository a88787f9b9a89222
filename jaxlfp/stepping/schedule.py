"""When a run saves, and the steps that it takes in between."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..support.arguments import Scalar, as_float

MOST_STEPS = 10**9
# Steps that differ by less than this share differ only through round-off in the saved times.
SAME_SIZE = 1e-12
# A span that is longer than a whole number of steps by less than this many gets no further step.
_SLACK = 1e-7


class Clock(eqx.Module):
    """The saved times. They are an array, so that new values compile nothing."""

    times: Float[Array, " nt"]


class Bounds(NamedTuple):
    """What reverse mode must know of a schedule before compilation.

    Attributes:
        most: no interval takes more steps.
        empty: this many intervals at the start take none, because the initial time is saved.
        same_count: every other interval takes `most` steps.
        same_size: all steps are equally long.
    """

    most: int
    empty: int
    same_count: bool
    same_size: bool


class Schedule(Clock):
    """Equal steps in each interval that ends at a saved time, so that the time is met exactly.

    Attributes:
        spans, counts: the length of each interval, and its number of steps.
        bounds: None outside a transformation, where one compiled loop serves every schedule.
    """

    spans: Float[Array, " nt"]
    counts: Int[Array, " nt"]
    bounds: Bounds | None = eqx.field(static=True, default=None)

    @property
    def sizes(self) -> Float[Array, " nt"]:
        """The step in each interval. An empty one borrows the first step that is taken."""
        taken = self.counts > 0
        sizes = jnp.where(taken, self.spans / jnp.maximum(self.counts, 1), 1.0)
        return jnp.where(taken, sizes, sizes[jnp.argmax(taken)])

    def with_counts(self, counts: Int[Array, " nt"]) -> "Schedule":
        """The same intervals with other steps, for a run that is not differentiated."""
        return Schedule(self.times, self.spans, counts)

    def with_fine_ends(self, lag: Scalar) -> "Schedule":
        """Twice as many intervals, of which every second ends at a saved time.

        When a step is longer than `lag`, f uses the force of one step earlier. Only the last step
        before a saved time matters, so only that one is refined: into as many as came before it,
        which makes the error second order for twice the work.
        """

        def interleaved(main: Array, end: Array) -> Array:
            return jnp.stack([main, end], axis=1).ravel()

        last = self.spans / (self.counts + 1)
        fine = jnp.where(last > lag, self.counts, jnp.minimum(self.counts, 1))
        bounds = self.bounds and Bounds(self.bounds.most, 2 * self.bounds.empty, False, False)
        return Schedule(
            interleaved(self.times - last, self.times),
            interleaved(self.spans - last, last),
            interleaved(self.counts, fine),
            bounds,
        )

    def with_room_to_double(self, doublings: int) -> "Schedule":
        """The same steps, with bounds that hold after every count has doubled so many times."""
        if self.bounds is None:
            return self
        bounds = self.bounds._replace(most=self.bounds.most << doublings, same_count=False)
        return dataclasses.replace(self, bounds=bounds)


def schedule(start: float, times: tuple[float, ...], dt: float, traced: bool) -> Schedule:
    """The fewest steps of at most `dt` that meet every time."""
    spans = np.diff((start, *times))
    counts = count_steps(spans, dt)
    bounds = None
    if traced:
        taken = counts[counts > 0]
        sizes = spans[counts > 0] / taken
        bounds = Bounds(
            most=int(counts.max()),
            empty=len(counts) - len(taken),
            same_count=bool((taken == counts.max()).all()),
            same_size=bool(np.allclose(sizes, sizes[:1], rtol=SAME_SIZE, atol=0)),
        )
    return Schedule(as_float(times), as_float(spans), jax.device_put(counts), bounds)


def count_steps(spans: np.ndarray, dt: float) -> np.ndarray:
    """⌈span/dt⌉, without the extra step that round-off in the times would add."""
    counts = np.maximum(np.ceil(spans / dt - _SLACK), spans > 0)
    if counts.sum() > MOST_STEPS:
        raise ValueError(
            f"dt = {dt:g} needs {counts.sum():.1e} steps, and the limit is {MOST_STEPS:.0e}. "
            "Raise dt, or use Exact(), which takes no steps."
        )
    return counts.astype(int)
