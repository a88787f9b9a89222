"""Counting particles in bins. Counts are whole numbers, so their sums depend on no order."""

import enum
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..model.grid import Grid
from .motion import Fate, Swarm

_BLOCKS = {1: 8, 2: 4, 3: 3}  # Along each axis. A bias that no cell shows may show in these.
_SECTORS = 8  # The same in v.

Counts = dict[str, Any]
"""For each view of the particles, an array of shape (times, rows, bins)."""


class Row(enum.IntEnum):
    """What is counted in a bin. The last two compare with the run whose steps are twice as long."""

    NET = 0  # Each particle with its sign.
    NUMBER = 1
    CHANGE = 2
    MOVED = 3  # The particles that are in the bin in only one of the two runs.


class Trouble(enum.IntEnum):
    """The bins of the view "trouble"."""

    NOT_FINITE, STIFF = range(2)


class Tally(eqx.Module):
    """The ways in which the particles are counted."""

    grid: Grid
    with_f: bool = eqx.field(static=True)

    def sizes(self) -> dict[str, tuple[int, int]]:
        """The rows and the bins of each view."""
        grid, every = self.grid, len(Row)
        sizes = {
            "cells": (every, math.prod(grid.shape)),
            "blocks": (every, _BLOCKS[grid.ndim] ** grid.ndim),
            "fates": (every, len(Fate)),
            "trouble": (1, len(Trouble)),
        }
        in_v = {"f": (2, grid.nx * grid.nv), "sectors": (every, _SECTORS)}
        return sizes | (in_v if self.with_f else {})

    def blank(self, times: int) -> Counts:
        """No particles yet."""
        return {name: jnp.zeros((times, *size), jnp.int32) for name, size in self.sizes().items()}

    def added(
        self, counts: Counts, time: Array, swarm: Swarm, shadow: Swarm, sign: Array, is_stiff: Array
    ) -> Counts:
        """With a batch added at this time. A particle of sign 0 is not counted."""
        counts, own, other = dict(counts), self._bins(swarm), self._bins(shadow)
        for name, bins in own.items():
            counts[name] = _add(counts[name], time, bins, [sign, abs(sign)])
            if counts[name].shape[1] == len(Row):
                moved = jnp.where(bins == other[name], 0, sign)
                counts[name] = _add(counts[name], time, bins, [moved, abs(moved)], Row.CHANGE)
                counts[name] = _add(
                    counts[name], time, other[name], [-moved, abs(moved)], Row.CHANGE
                )
        is_finite = jnp.isfinite(swarm.x.sum(0) + swarm.v.sum(0) + swarm.life)
        troubles = jnp.stack([~is_finite, is_stiff & (swarm.fate == Fate.ALIVE)]) & (sign != 0)
        counts["trouble"] = counts["trouble"].at[time, 0].add(troubles.sum(1, dtype=jnp.int32))
        return counts

    def _bins(self, swarm: Swarm) -> dict[str, Array]:
        grid, is_alive = self.grid, swarm.fate == Fate.ALIVE
        place = (swarm.x / np.array([[axis.lx] for axis in grid.axes]) + 1) / 2
        is_seen = is_alive & ((place >= 0) & (place <= 1)).all(0)
        bins = {
            "cells": _bin(place, grid.shape, is_seen),
            "blocks": _bin(place, (_BLOCKS[grid.ndim],) * grid.ndim, is_seen),
            "fates": swarm.fate,
        }
        if self.with_f:
            # The nodes in v are the centres of equal cells in this angle.
            angle = jnp.arctan(swarm.v / grid.lv) / math.pi + 0.5
            bins["f"] = _bin(jnp.concatenate([place, angle]), (grid.nx, grid.nv), is_seen)
            bins["sectors"] = _bin(angle, (_SECTORS,), is_seen)
        return bins


def _bin(place: Array, shape: tuple[int, ...], is_seen: Bool[Array, " lanes"]) -> Array:
    """The flat index of the cell of the unit box, or one past the last for a particle not seen."""
    cells = tuple((place * np.array(shape)[:, None]).astype(jnp.int32))
    return jnp.where(is_seen, jnp.ravel_multi_index(cells, shape, mode="clip"), math.prod(shape))


def _add(counts: Array, time: Array, bins: Array, rows: list[Array], first: int = 0) -> Array:
    for row, values in enumerate(rows, first):
        counts = counts.at[time, row, bins].add(values, mode="drop")
    return counts
