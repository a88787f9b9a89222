"""Tables from which to draw points with the density of a user's function.

The function is taken as constant in each of many small cells, and sampled by inverting its
cumulative sum. The cells come in tiles, and a tile in which it is rough is cut into finer ones.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...support.arguments import as_float

FIRST_CELLS = 2**21
# For each number of axes: the cells along a side of a tile, and the first tiles along each axis.
_LAYOUTS = {1: (2**10, (2**11,)), 2: (2**5, (2**5, 2**6)), 3: (2**3, (2**4,) * 3)}
_PARTS = 3  # It is odd, so that the finer cells keep every sample of the coarser.
_CELLS_FOR_A_CUT = 2**13  # A call of the function costs about as much as so many cells.
_GROWTH = 40.0
BEYOND = 0.25
"""A table that reaches this many knees past a knee holds the function out to 275 of them."""


class CellTable(eqx.Module):
    """Tiles of equal cells, with the running sum of the cells' shares, and their signs.

    Attributes:
        low, spacing: the corner of each tile, and the size of its cells.
        knees: beyond this distance from 0, the coordinate along an axis grows exponentially.
    """

    cumulative: Float[Array, " cells"]
    signs: Int[Array, " cells"]
    low: Float[Array, "axes tiles"]
    spacing: Float[Array, "axes tiles"]
    knees: Float[Array, "axes 1"]

    def draw(self, key: Array, count: int) -> tuple[Float[Array, "axes count"], Array]:
        """Points, and the sign of the function at each."""
        ndim, tiles = self.low.shape
        chances = jax.random.uniform(key, (1 + ndim, count))
        cell = jnp.searchsorted(self.cumulative, chances[0], side="right")
        tile, *corner = jnp.unravel_index(cell, (tiles, *[_LAYOUTS[ndim][0]] * ndim))
        places = self.low[:, tile] + self.spacing[:, tile] * (jnp.stack(corner) + chances[1:])
        inside = jnp.clip(places, -self.knees, self.knees)
        beyond = jnp.sinh(_GROWTH * (places - inside) / self.knees) * self.knees / _GROWTH
        return inside + beyond, self.signs[cell]


def _stretched(places: np.ndarray, knee: float) -> tuple[np.ndarray, np.ndarray]:
    """Ascending coordinates, made to grow exponentially beyond ±knee, and their derivative."""
    slopes = np.ones(1) if max(-places[0], places[-1]) <= knee else np.ones(len(places))
    low, high = np.searchsorted(places, [-knee, knee])
    for part, edge in ((np.s_[:low], -knee), (np.s_[high:], knee)):
        if len(excess := _GROWTH * (places[part] - edge) / knee):
            places[part], slopes[part] = edge + knee * np.sinh(excess) / _GROWTH, np.cosh(excess)
    return places, slopes


class Tabulated(NamedTuple):
    """A table, and what its samples say of the function.

    Attributes:
        mass: the integral of its absolute value.
        roughness: the share of that mass which constant cells put in the wrong place.
        at_the_edges: its largest size at the low and the high end of each axis, over its peak.
    """

    table: CellTable
    mass: float
    roughness: float
    at_the_edges: Float[np.ndarray, "axes 2"]


class _Tiles(NamedTuple):
    """Tiles that were sampled together, with a row for each.

    Attributes:
        masses: those of the cells, with their signs.
        bends: along each axis, the mass that constant cells put in the wrong place.
        spikes: along each axis, the height of any wiggle that is as narrow as a cell.
    """

    low: Float[np.ndarray, "tiles axes"]
    spacing: Float[np.ndarray, "tiles axes"]
    masses: Float[np.ndarray, "tiles cells"]
    bends: Float[np.ndarray, "tiles axes"]
    spikes: Float[np.ndarray, "tiles axes"]


def tabulate(
    function: Callable[..., np.ndarray],
    bounds: Sequence[Sequence[float]],
    knees: Sequence[float],
    tolerance: float,
    is_smooth: bool = False,
) -> Tabulated:
    """A function of coordinates that broadcast, on a box, refined toward this `roughness`.

    A spike may be the foot of a peak between the samples, and is followed for as long as it grows.
    A function of one variable that `is_smooth` begins with fewer cells.
    """

    def sampled(low: np.ndarray, size: np.ndarray, tiles: Sequence[int] | np.ndarray) -> np.ndarray:
        rows = zip(low, size, side * np.array(tiles), knees, strict=True)
        axes = [_stretched(np.arange(0.5, n) * (b / n) + a, knee) for a, b, n, knee in rows]
        points, slopes = (np.ix_(*each) for each in zip(*axes, strict=True))
        return function(*points) * math.prod(slopes)

    def queued(block: _Tiles, least_spike: float) -> Iterator[tuple[float, int, int]]:
        """The tiles to cut, with spikes first, and otherwise in the order of their bends."""
        spikes, bends = block.spikes.max(1), block.bends.sum(1) / total
        urgency = np.where(spikes > least_spike, 1 + spikes / (spikes + peak), bends)
        for row in np.flatnonzero(urgency > tolerance * _CELLS_FOR_A_CUT / most):
            yield -urgency[row], len(blocks) - 1, int(row)

    (side, first), (low, high) = _LAYOUTS[len(bounds)], np.array(bounds, float).T
    most = np.clip(20 / tolerance**2, 2 * FIRST_CELLS, 8 * FIRST_CELLS)  # A long run affords more.
    first = (2**6,) if is_smooth and len(first) == 1 else first
    values = sampled(low, high - low, first)
    blocks, cells = [_tiled(values, low, high - low, side)], values.size
    peak, total = abs(values).max() or 1.0, abs(blocks[0].masses).sum() or 1.0
    edges = [[abs(values.take(end, n)).max() for end in (0, -1)] for n in range(len(first))]
    queue, misplaced = sorted(queued(blocks[0], 0.0)), blocks[0].bends.sum()
    while queue and max(cells, len(blocks) * _CELLS_FOR_A_CUT) < most:
        urgency, index, row = heapq.heappop(queue)
        if urgency > -1 and misplaced <= tolerance * total:
            break
        low, spacing, masses, bends, spikes = (each[row] for each in blocks[index])
        measure = spikes if urgency <= -1 and spikes.any() else bends
        values = sampled(low, side * spacing, np.where(measure >= measure.max() / 5, _PARTS, 1))
        blocks.append(block := _tiled(values, low, side * spacing, side))
        total += abs(block.masses).sum() - abs(masses).sum()
        misplaced += block.bends.sum() - bends.sum()
        masses[:], peak, cells = 0.0, max(peak, abs(values).max()), cells + values.size
        for entry in queued(block, 1.5 * spikes.max()):
            heapq.heappush(queue, entry)
    table, mass = _table(blocks, knees)
    return Tabulated(table, mass, misplaced / (mass or 1.0), np.array(edges) / peak)


def _tiled(values: np.ndarray, low: np.ndarray, size: np.ndarray, side: int) -> _Tiles:
    """The tiles of a box, from the values at the centres of its cells."""
    ndim, spacing = values.ndim, size / values.shape
    tiles = [count // side for count in values.shape]

    def in_tiles(array: np.ndarray) -> np.ndarray:
        split = array.reshape([n for count in tiles for n in (count, side)])
        order = *range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)
        return split.transpose(order).reshape(-1, side**ndim)

    def in_each(reduction: np.ufunc, array: np.ndarray) -> np.ndarray:
        """A reduction over each tile. The arrays of differences are a little short."""
        for axis in reversed(range(ndim)):
            starts = np.maximum(
                side * np.arange(tiles[axis]) - (values.shape[axis] - array.shape[axis]) // 2, 0
            )
            array = reduction.reduceat(array, starts, axis)
        return array.ravel()

    rows, bends, spikes = in_tiles(values), [], []
    noise = 1e-6 * np.maximum(rows.max(1), -rows.min(1))
    for axis in range(ndim):
        second = np.diff(values, 2, axis)
        fourth = np.diff(second, 2, axis)
        wiggle = np.minimum(in_each(np.maximum, fourth), -in_each(np.minimum, fourth))
        # The mean over a cell differs from its central value by 1/24 of the second difference.
        bends.append(in_each(np.add, np.abs(second, out=second)) * spacing.prod() / 24)
        least = np.maximum(1.2 * in_each(np.maximum, second), noise)
        spikes.append(np.where(wiggle > least, wiggle, 0.0))
    corners = low + side * spacing * np.array(list(itertools.product(*map(range, tiles))))
    spacings = np.broadcast_to(spacing, corners.shape)
    return _Tiles(corners, spacings, rows * spacing.prod(), np.stack(bends, 1), np.stack(spikes, 1))


def _table(blocks: list[_Tiles], knees: Sequence[float]) -> tuple[CellTable, float]:
    """One table of all these tiles, and their mass. It is padded, so that few sizes compile."""
    count = sum(len(block.low) for block in blocks)
    padding = -count % (len(blocks[0].low) // 2)
    low, spacing, masses = (
        np.concatenate([*each, np.zeros((padding, each[0].shape[1]))])
        for each in list(zip(*blocks, strict=True))[:3]
    )
    sums, signs = abs(masses).cumsum(), 1 - 2 * (masses < 0).ravel().view(np.int8)
    columns = map(as_float, (low.T, spacing.T, np.reshape(knees, (-1, 1))))
    return CellTable(as_float(sums / (sums[-1] or 1.0)), jax.device_put(signs), *columns), sums[-1]
