"""Signs of too long a step that build up over a whole run, in a medium that varies.

There a particle and its shadow drift apart, and their counts at one time differ mostly by noise.
The time that each spends in one half of the domain averages that noise away. A thin feature that
both step over shows in neither, so the steps that cross it are counted too.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..support.arguments import as_float
from .motion import LANES, Fate, Swarm
from .thin_features import ThinFeature

MOST_FEATURES = 8
_HALVES = 4  # Along each axis: where a sine and a cosine are positive, of the two longest waves.

Sums = dict[str, Int[Array, "rows bins"]]


class Record(NamedTuple):
    """What each particle has done, in pairs of steps.

    Attributes:
        residence: how many more it has ended in each half of the domain than its shadow.
        leaps, landings: how many have crossed each thin feature, and how many have ended in it.
    """

    residence: Int[Array, "halves lanes"]
    leaps: Int[Array, "features lanes"]
    landings: Int[Array, "features lanes"]


class Monitor(eqx.Module):
    """The domain, and the axis and the two ends of each thin feature."""

    lx: Float[Array, "d 1"]
    axes: tuple[int, ...] = eqx.field(static=True)
    ends: Float[Array, "2 features 1"]

    @staticmethod
    def of(lx: Array, features: list[ThinFeature]) -> "Monitor":
        """One that follows these features."""
        ends = np.reshape([(each.low, each.high) for each in features], (-1, 2)).T[..., None]
        return Monitor(lx, tuple(each.axis for each in features), as_float(ends))

    def blank(self, lanes: int = LANES) -> Record:
        """Before the first step."""
        sizes = _HALVES * len(self.lx), len(self.axes), len(self.axes)
        return Record(*(jnp.zeros((size, lanes), jnp.int32) for size in sizes))

    def after_a_pair(self, record: Record, before: Swarm, swarm: Swarm, shadow: Swarm) -> Record:
        """With one more pair of steps, which took the particles from `before` to `swarm`."""
        axes, (low, high) = np.array(self.axes, int), self.ends
        start, end = before.x[axes], swarm.x[axes]
        # A longer move may have gone round a periodic domain.
        has_moved = (start != end) & (jnp.abs(end - start) < self.lx[axes])
        leapt = has_moved & (jnp.minimum(start, end) < low) & (jnp.maximum(start, end) > high)
        landed = has_moved & (low <= end) & (end <= high)
        return Record(
            record.residence + self._halves(swarm) - self._halves(shadow),
            record.leaps + leapt.astype(jnp.int32),
            record.landings + landed.astype(jnp.int32),
        )

    @staticmethod
    def sums(record: Record, sign: Array) -> Sums:
        """Over a batch: the residence with its square, and the leaps with the landings."""
        residence, leaps, landings = (z.astype(jnp.int64) * sign for z in record)
        return {
            "residence": jnp.stack([residence, residence**2]).sum(-1),
            "crossings": jnp.abs(jnp.stack([leaps, landings])).sum(-1),
        }

    def _halves(self, swarm: Swarm) -> Int[Array, "halves lanes"]:
        is_seen = (swarm.fate == Fate.ALIVE) & (jnp.abs(swarm.x) <= self.lx).all(0)
        eighth = (4 * (swarm.x / self.lx + 1)).astype(jnp.int32)
        bits = [eighth >> 2, (eighth + 2) >> 2, eighth >> 1, (eighth + 1) >> 1]
        return jnp.where(is_seen, jnp.concatenate(bits) & 1, 0)


def residence_bias(sums: np.ndarray, pairs: int, n: int, cells: int, false_alarms: float) -> float:
    """The largest change from longer steps that is no noise, in standard errors of a cell."""
    change, variance = sums.astype(float)
    is_real = change**2 > 2 * math.log(len(change) / false_alarms) * variance
    # A wave that puts this much more into half of the domain has a height of π·change/cells.
    return math.pi * np.abs(change * is_real).max() / max(pairs, 1) / math.sqrt(n * cells)
