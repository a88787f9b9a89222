"""The step to take at each time of a run, whatever times are saved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arguments import Scalar
from .schedule import SLACK, Schedule

# A route has room for this many changes of step, beside those at jumps.
CHANGES = 64
_SLIVER = 1e-14  # Two times that differ by this share are one time, but for round-off.


class Route(NamedTuple):
    """Stretches of time, each with its longest step. That is infinite where nothing changes.

    The stretches that are not needed end with the run.
    """

    ends: Float[Array, " stretches"]
    steps: Float[Array, " stretches"]

    @staticmethod
    def even(jumps: Float[Array, " jumps"], end: Scalar, step: Scalar) -> "Route":
        """One step throughout, with a stop at each of these ascending times."""
        ends = jnp.append(jumps, jnp.full(CHANGES, end))
        return Route(ends, jnp.full_like(ends, step))

    def schedule(self, start: Scalar, saved_times: Float[Array, " nt"]) -> Schedule:
        """The fewest steps that keep to this route and meet the saved times."""
        times = jnp.sort(jnp.append(saved_times, self.ends))
        spans = jnp.diff(times, prepend=start)
        stretch = (self.ends < (times - spans / 2)[:, None]).sum(-1)
        steps = self.steps[jnp.minimum(stretch, len(self.steps) - 1)]
        moves = (spans > _SLIVER * jnp.abs(times)) & jnp.isfinite(steps)
        counts = jnp.where(moves, jnp.maximum(jnp.ceil(spans / steps - SLACK), 1), 0).astype(int)
        saved = jnp.arange(len(saved_times)) + (self.ends < saved_times[:, None]).sum(-1)
        return Schedule(times, spans, counts, saved=saved)
