"""Tallies of particles, their standard errors, and tests for the bias from the time step.

Counts are whole numbers, so their sums depend on no order. Each particle has a coarse copy that
feels the same noise in steps twice as long, and a significant difference between them is a bias.
In a medium that varies the two drift apart, and their counts at one time differ mostly by noise.
The time that each spends in one half of the domain averages that noise away. A thin feature that
both step over shows in neither, so the steps that cross it are counted too.

Source for the coupling: Giles, Oper. Res. 56, 607 (2008). Derivations: "Particles".
"""

import enum
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...model.grid import Grid
from ...model.vectors import AXES
from ...support import device
from ...support.arguments import as_float
from ...support.checks import Check
from .dynamics import BATCH_SIZE, Ensemble, Fate
from .thin_features import ThinFeature

_BLOCKS = {1: 8, 2: 4, 3: 3}  # Along each axis. A bias that no cell shows may show in these.
_SECTORS = 8  # Coarse bins in v, for the same purpose.
_FEW_BINS = 128
# The times are padded until the arrays hold this many counts, or this many times if that is fewer.
_COUNTS_AT_LEAST, _MOST_PADDED = 2**20, 128

BinCounts = dict[str, Any]
"""For each histogram of the particles, by its name, an array of shape (times, rows, bins)."""


class Row(enum.IntEnum):
    """What is counted in a bin. The last two compare with the run whose steps are twice as long."""

    NET = 0  # Each particle with its sign.
    NUMBER = 1
    CHANGE = 2  # NET, less that of the coarse copies.
    MOVED = 3  # The particles that are in the bin in only one of the two runs.


class Trouble(enum.IntEnum):
    """The bins of the histogram "trouble", which counts the particles whose steps went wrong."""

    NOT_FINITE, STIFF = range(2)


class Tally(eqx.Module):
    """The histograms in which the particles are counted."""

    grid: Grid
    with_f: bool = eqx.field(static=True)

    def sizes(self) -> dict[str, tuple[int, int]]:
        """The numbers of rows and of bins in each histogram."""
        grid, every = self.grid, len(Row)
        sizes = {
            "cells": (every, math.prod(grid.shape)),
            "blocks": (every, _BLOCKS[grid.ndim] ** grid.ndim),
            "fates": (every, len(Fate)),
            "trouble": (1, len(Trouble)),
        }
        in_v = {"f": (2, grid.nx * grid.nv), "sectors": (every, _SECTORS)}
        return sizes | (in_v if self.with_f else {})

    def rows_for(self, times: int) -> int:
        """The number of times after padding. Few values occur, so that few need compiling."""
        fewest = min(_COUNTS_AT_LEAST // sum(map(math.prod, self.sizes().values())), _MOST_PADDED)
        unit = max(2 ** times.bit_length() // 8, 1)
        return max(fewest, unit * math.ceil(times / unit))

    def zeros(self, times: int) -> BinCounts:
        """Counts that are all 0."""
        return {name: jnp.zeros((times, *size), jnp.int32) for name, size in self.sizes().items()}

    def added(
        self,
        counts: BinCounts,
        time: Array,
        ensemble: Ensemble,
        coarse: Ensemble,
        sign: Array,
        is_stiff: Array,
    ) -> BinCounts:
        """These counts with a batch added at this time. A particle of sign 0 is not counted."""
        counts, own, other = dict(counts), self._bins(ensemble), self._bins(coarse)
        for name, bins in own.items():
            counts[name] = _add(counts[name], time, bins, [sign, abs(sign)])
            if counts[name].shape[1] == len(Row):
                moved = jnp.where(bins == other[name], 0, sign)
                counts[name] = _add(counts[name], time, bins, [moved, abs(moved)], Row.CHANGE)
                counts[name] = _add(
                    counts[name], time, other[name], [-moved, abs(moved)], Row.CHANGE
                )
        is_finite = jnp.isfinite(ensemble.x.sum(0) + ensemble.v.sum(0) + ensemble.life)
        troubles = jnp.stack([~is_finite, is_stiff & (ensemble.fate == Fate.ALIVE)]) & (sign != 0)
        counts["trouble"] = counts["trouble"].at[time, 0].add(troubles.sum(1, dtype=jnp.int32))
        return counts

    def _bins(self, ensemble: Ensemble) -> dict[str, Array]:
        grid, is_alive = self.grid, ensemble.fate == Fate.ALIVE
        place = (ensemble.x / jnp.array([[axis.lx] for axis in grid.axes]) + 1) / 2
        is_seen = is_alive & ((place >= 0) & (place <= 1)).all(0)
        bins = {
            "cells": _bin(place, grid.shape, is_seen),
            "blocks": _bin(place, (_BLOCKS[grid.ndim],) * grid.ndim, is_seen),
            "fates": ensemble.fate,
        }
        if self.with_f:
            # The nodes in v are the centres of equal cells in this angle.
            angle = jnp.arctan(ensemble.v / grid.lv) / math.pi + 0.5
            bins["f"] = _bin(jnp.concatenate([place, angle]), (grid.nx, grid.nv), is_seen)
            bins["sectors"] = _bin(angle, (_SECTORS,), is_seen)
        return bins


def _bin(place: Array, shape: tuple[int, ...], is_seen: Bool[Array, " lanes"]) -> Array:
    """The flat index of the cell of the unit box, or one past the last for a particle not seen."""
    cells = tuple((place * np.array(shape)[:, None]).astype(jnp.int32))
    return jnp.where(is_seen, jnp.ravel_multi_index(cells, shape, mode="clip"), math.prod(shape))


def _add(counts: Array, time: Array, bins: Array, rows: list[Array], first: int = 0) -> Array:
    for row, values in enumerate(rows, first):
        # In a scatter, the threads of an accelerator queue up at a crowded bin.
        if counts.shape[-1] <= _FEW_BINS and not device.is_a_cpu():
            each = jnp.where(bins == np.arange(counts.shape[-1])[:, None], values, 0)
            counts = counts.at[time, row].add(each.sum(-1, dtype=counts.dtype))
        else:
            counts = counts.at[time, row, bins].add(values, mode="drop")
    return counts


MOST_FEATURES = 8
_HALVES = 4  # Along each axis: where a sine and a cosine are positive, of the two longest waves.

Sums = dict[str, Int[Array, "rows bins"]]


class MonitorCounts(NamedTuple):
    """Counts of pairs of steps, for each particle.

    Attributes:
        residence: the pairs that it ended in each half of the domain, less those of its copy.
        leaps, landings: the pairs that stepped over each thin feature, and those that ended in it.
    """

    residence: Int[Array, "halves lanes"]
    leaps: Int[Array, "features lanes"]
    landings: Int[Array, "features lanes"]


class Monitor(eqx.Module):
    """Records, between saved times, what reveals a step that is too long in a varying medium.

    Attributes:
        axes, ends: the axis of each thin feature, and its lower and upper end.
    """

    lx: Float[Array, "d 1"]
    axes: tuple[int, ...] = eqx.field(static=True)
    ends: Float[Array, "2 features 1"]

    @staticmethod
    def of(lx: Array, features: list[ThinFeature]) -> "Monitor":
        """A monitor of these features."""
        ends = np.reshape([(each.low, each.high) for each in features], (-1, 2)).T[..., None]
        return Monitor(lx, tuple(each.axis for each in features), as_float(ends))

    def zeros(self, lanes: int = BATCH_SIZE) -> MonitorCounts:
        """The counts before the first step."""
        sizes = _HALVES * len(self.lx), len(self.axes), len(self.axes)
        return MonitorCounts(*(jnp.zeros((size, lanes), jnp.int32) for size in sizes))

    def after_a_pair(
        self, record: MonitorCounts, before: Ensemble, ensemble: Ensemble, coarse: Ensemble
    ) -> MonitorCounts:
        """The counts after one more pair of steps, from `before` to `ensemble`."""
        axes, (low, high) = np.array(self.axes, int), self.ends
        start, end = before.x[axes], ensemble.x[axes]
        # A longer move may have gone round a periodic domain.
        has_moved = (start != end) & (jnp.abs(end - start) < self.lx[axes])
        leapt = has_moved & (jnp.minimum(start, end) < low) & (jnp.maximum(start, end) > high)
        landed = has_moved & (low <= end) & (end <= high)
        return MonitorCounts(
            record.residence + self._halves(ensemble) - self._halves(coarse),
            record.leaps + leapt.astype(jnp.int32),
            record.landings + landed.astype(jnp.int32),
        )

    @staticmethod
    def sums(record: MonitorCounts, sign: Array) -> Sums:
        """Over a batch: the residence with its square, and the leaps with the landings."""
        residence, leaps, landings = (z.astype(jnp.int64) * sign for z in record)
        return {
            "residence": jnp.stack([residence, residence**2]).sum(-1),
            "crossings": jnp.abs(jnp.stack([leaps, landings])).sum(-1),
        }

    def _halves(self, ensemble: Ensemble) -> Int[Array, "halves lanes"]:
        """1 where a particle is in each of the `_HALVES` along each axis, and 0 elsewhere."""
        is_seen = (ensemble.fate == Fate.ALIVE) & (jnp.abs(ensemble.x) <= self.lx).all(0)
        eighth = (4 * (ensemble.x / self.lx + 1)).astype(jnp.int32)
        bits = [eighth >> 2, (eighth + 2) >> 2, eighth >> 1, (eighth + 1) >> 1]
        return jnp.where(is_seen, jnp.concatenate(bits) & 1, 0)


_FALSE_ALARMS = 1e-4  # The chance that noise alone draws the warning about the step.


def _residence_bias(sums: np.ndarray, pairs: int, n: int, cells: int) -> float:
    """The largest significant change in residence on doubling dt, in standard errors of a cell."""
    change, variance = sums.astype(float)
    is_significant = change**2 > 2 * math.log(len(change) / _FALSE_ALARMS) * variance
    # A wave that puts this much more into half of the domain has a height of π·change/cells.
    return math.pi * np.abs(change * is_significant).max() / max(pairs, 1) / math.sqrt(n * cells)


_MOST_STIFF = 0.01  # The share of the particles whose step may be longer than their 1/|γ|.
_LEAPS_FOR_A_LANDING = 4  # With more, a step is over twice as long as a feature is wide.
_MARGIN = 0.5  # The advised step is this much shorter than the one that would just pass.


class Estimates(NamedTuple):
    """Estimates and their standard errors, from the counts of n particles with this total mass."""

    counts: BinCounts
    n: int
    mass: float

    def in_bins(self, histogram: str) -> tuple[np.ndarray, np.ndarray]:
        """The mass in each bin at each time, and its standard error."""
        each = self.mass / self.n
        return each * self.counts[histogram][:, Row.NET], each * self._deviation(histogram)

    def fields(self, grid: Grid, has_walls: bool, has_loss: bool) -> dict[str, Any]:
        """The means over the cells and the escaped and lost masses, with standard errors."""
        cell, fates = grid.volume / math.prod(grid.shape), self.in_bins("fates")
        pairs = {
            "density": [each.reshape(-1, *grid.shape) / cell for each in self.in_bins("cells")],
            "mass": [each[:, Fate.ALIVE] for each in fates],
        }
        if has_walls:
            pairs["escaped"] = [each[:, [Fate.LEFT, Fate.RIGHT]] for each in fates]
        if has_loss:
            pairs["lost"] = [each[:, Fate.LOST] for each in fates]
        if "f" in self.counts:
            # The two outermost cells in v have no end, so the mean of f over them is 0.
            inner = np.diff(grid.lv * np.tan(np.pi * (np.arange(1, grid.nv) / grid.nv - 0.5)))
            area = cell * np.concatenate([[np.inf], inner, [np.inf]])
            pairs["f"] = [each.reshape(-1, grid.nx, grid.nv) / area for each in self.in_bins("f")]
        values = {name: pair[0] for name, pair in pairs.items()}
        return values | {f"{name}_error": pair[1] for name, pair in pairs.items()}

    def checks(self, step: float, pairs: int, order: float) -> list[Check]:
        """Whether the particles stayed finite, and whether `step` was short enough."""
        trouble = self.counts["trouble"][:, 0].max(0)
        broken, stiff = trouble[Trouble.NOT_FINITE], trouble[Trouble.STIFF] / self.n
        not_finite = (
            "{value:.0f} particles became NaN or infinite. The force must be finite, and friction, "
            "noise and loss finite and at least 0, wherever a particle can go."
        )
        too_stiff = (
            "With friction as a function, a step must be shorter than eps^(2s)/friction and than "
            "eps^(2s)/magnetic. It is longer for {value:.0%} of the particles. Lower dt."
        )
        bias = self._largest_bias()
        if (sums := self.counts.get("residence")) is not None:
            cells = self.counts["cells"].shape[-1]
            bias = max(bias, _residence_bias(sums, pairs, self.n, cells))
        bias /= 2**order - 1
        too_long = (
            "The steps of Particles are too long: a run with steps twice as long shows an error "
            "beyond the standard errors. Try dt = {value:.2g}."
        )
        return [
            Check(broken == 0, broken, not_finite, fatal=True),
            Check(stiff <= _MOST_STIFF, stiff, too_stiff, warns=True),
            Check(bias <= 1, _MARGIN * step * max(bias, 1) ** (-1 / order), too_long, warns=True),
        ]

    def thin_feature_checks(self, features: list[ThinFeature], step: float) -> list[Check]:
        """Whether the steps that meet each thin feature are short enough to end inside it."""
        checks = []
        for index, (name, axis, low, high) in enumerate(features):
            leaps, landings = self.counts["crossings"][:, index]
            message = (
                f"Particles step over a thin feature of {name}, between {AXES[axis]} = {low:.7g} "
                f"and {high:.7g}, and do not feel it properly. Use DiscreteOrdinates() on a line, "
                "or lower dt to {value:.1g} or less."
            )
            is_felt = leaps <= _LEAPS_FOR_A_LANDING * landings + 0.1 * math.sqrt(self.n)
            checks.append(
                Check(is_felt, step * max(landings, 1) / max(leaps, 1), message, warns=True)
            )
        return checks

    def _deviation(self, histogram: str) -> np.ndarray:
        """The standard deviation of each count. An empty bin has that of one particle."""
        net, number = (
            self.counts[histogram][:, row].astype(float) for row in (Row.NET, Row.NUMBER)
        )
        return np.sqrt(np.maximum(number - net**2 / self.n, 1))

    def _largest_bias(self) -> float:
        """The largest significant change in a bin on doubling dt, in standard errors."""
        histograms = {
            name: each for name, each in self.counts.items() if each.shape[1:-1] == (len(Row),)
        }
        bins = sum(each[:, 0].size for each in histograms.values())
        significant, largest = 2 * math.log(bins / _FALSE_ALARMS), 0.0
        for name, counts in histograms.items():
            change = np.abs(counts[:, Row.CHANGE]).astype(float)
            is_significant = change**2 > significant * counts[:, Row.MOVED]
            largest = max(largest, (is_significant * change / self._deviation(name)).max())
        return largest
