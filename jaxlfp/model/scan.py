"""Adaptive sampling of a function of x, which finds its jumps and its thin features.

The window is sampled at two million points, in blocks. A block that a cubic does not fit is
subdivided and sampled again, and one that is still not smooth near round-off holds a jump.
Positions are in units of lx, so the window is [−1, 1].
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial import legendre

from ..support.program import Program
from .grid import centres
from .sampling import FINE_POINTS

SCAN_INTERVALS = 2**21
"""A feature that covers 1e-6 of the window holds two of the first samples."""

FURTHEST = 2.0**12
"""On the open line a function is sought out to this many times lx."""

_NEGLIGIBLE = 3e-8  # As a share of a function's peak.
_PARTS, _LEVELS = 16, 8  # The last subintervals are 6e-14 wide.
_SUBSAMPLES, _KEPT = 32, 8  # A subinterval has 33 samples. Once it is smooth, 8 of them are kept.
_SMOOTH = 1e-6  # A cubic fits to this share of the local size. Noise from float32 is below it.
_MOST_ROUGH = 1024  # Past so many rough intervals at one level, a function counts as noise.
_WIDE = 8  # A function with so many numbers for each point is taken for a network.
_BATCH = 2**13  # Subintervals are sampled in batches of one shape, so that JAX compiles once.

Column = Float[np.ndarray, " n"]
OfX = Callable[[Any], Any]


class Scan(NamedTuple):
    """A midpoint rule that resolves a function, with its nodes in ascending order.

    Attributes:
        x, weights, values: the nodes in units of lx, their weights, and the function there.
        is_thin: the node is in a block that had to be subdivided.
        jumps: where the function is discontinuous or singular.
    """

    x: Column
    weights: Column
    values: Column
    is_thin: Bool[np.ndarray, " n"]
    jumps: Float[np.ndarray, " jumps"]

    @staticmethod
    def of_samples(values: Column) -> "Scan":
        """The rule for a function that is known only at the centres of equal cells."""
        count = len(values)
        weights, none = np.full(count, 2 / count), np.zeros(count, bool)
        return Scan(centres(count, 1.0), weights, values, none, np.zeros(0))


def intervals_for(program: Program | None, points: int) -> int:
    """The intervals of the first samples of a function, given its program for so many points.

    A network takes many numbers for each point, and gets fewer points. Its memory is then bounded,
    and its time is about that of a formula.
    """
    width = 1.0 if program is None else max(program.largest_array / points, 1.0)
    fewer = 1 if width < _WIDE else 2 ** math.ceil(math.log2(2 * width))
    return max(SCAN_INTERVALS // fewer, 4 * FINE_POINTS)


def scan_function(
    function: OfX, lx: float, breakpoints: Sequence[float] = (), intervals: int = SCAN_INTERVALS
) -> Scan:
    """Sample a function adaptively on [−lx, lx], and return the rule that resolves it.

    Around `breakpoints` it is subdivided to the finest level, so no feature there is missed.
    """
    named, width = np.array(breakpoints) / lx, 2 / FINE_POINTS
    dense, stride = _finite(function(lx * _dense_points(intervals))), intervals // FINE_POINTS
    rows = sliding_window_view(dense, stride + 1)[::stride]
    starts = np.arange(FINE_POINTS) * width - 1
    floor = 1e-3 * abs(rows[:, stride // 2]).mean()  # Near a zero, the local size means nothing.

    is_rough = _is_rough(rows, floor)
    is_rough &= is_rough.sum() <= _MOST_ROUGH
    to_subdivide = is_rough | _contains(starts, width, named)
    blocks = Scan.of_samples(rows[:, stride // 2])
    nodes = [[column[~to_subdivide] for column in blocks[:4]]]
    for level in range(1, _LEVELS + 1):
        width /= _PARTS
        starts = (starts[to_subdivide, None] + width * np.arange(_PARTS)).ravel()
        x = starts[:, None] + width * np.linspace(0, 1, _SUBSAMPLES + 1)
        rows = in_batches(function, lx * x)
        is_rough = _is_rough(rows, floor)
        is_rough &= is_rough.sum() <= _MOST_ROUGH
        to_subdivide = (is_rough | _contains(starts, width, named)) & (level < _LEVELS)
        kept = ~to_subdivide, slice(_SUBSAMPLES // _KEPT // 2, None, _SUBSAMPLES // _KEPT)
        x = x[kept].ravel()
        nodes.append(
            [x, np.full(x.shape, width / _KEPT), rows[kept].ravel(), np.ones(x.shape, bool)]
        )
    x, weights, values, is_thin = map(np.concatenate, zip(*nodes, strict=True))
    order, jumps = np.argsort(x), distinct(starts[is_rough] + width / 2)
    return Scan(x[order], weights[order], values[order], is_thin[order], jumps[abs(jumps) < 1])


def breaks_of(scans: Sequence[Scan]) -> Column:
    """The edges that a quadrature rule needs at the jumps and thin features of these functions."""
    thin = (each.x[each.is_thin][::_KEPT] for each in scans)
    return np.unique(np.concatenate([[], *(each.jumps for each in scans), *thin]))


def support_on_the_line(function: OfX, lx: float) -> float:
    """The distance from 0 beyond which a function is negligible.

    It is sampled evenly near the window ±lx, and ever more sparsely out to `FURTHEST` times that.
    The result is infinite if it has not decayed there, and 0 if it is 0 everywhere.
    """
    x = lx * np.sinh(np.arcsinh(FURTHEST) * _dense_points(SCAN_INTERVALS))
    sizes = abs(np.nan_to_num(np.asarray(function(x)), posinf=0.0, neginf=0.0))
    reach = abs(x[sizes > _NEGLIGIBLE * sizes.max()]).max(initial=0.0)
    return float(reach) if reach < 0.99 * x[-1] else np.inf


def distinct(places: Column) -> Column:
    """The places in ascending order, with those that differ only by round-off merged.

    They are rounded too, so that a jump at a place such as 1/2 is exactly there.
    """
    places = np.sort(np.round(places * 2.0**42) / 2.0**42)
    return places[np.diff(places, prepend=-np.inf) > 2.0**-40]


@functools.cache
def _dense_points(intervals: int) -> Column:
    return np.linspace(-1, 1, intervals + 1)


def _finite(values: ArrayLike) -> np.ndarray:
    """The values, with NaN and infinity replaced by linear interpolation.

    A formula such as sin(x)/x may be undefined at single points.
    """
    values = np.asarray(values)
    if (is_finite := np.isfinite(values)).all():
        return values
    if not is_finite.any():
        return np.zeros(values.shape)
    index = np.arange(len(values))
    return np.interp(index, index[is_finite], values[is_finite])


def in_batches(function: OfX, x: np.ndarray) -> np.ndarray:
    """The function at any number of points, with NaN and infinity interpolated."""
    if not x.size:
        return x
    padded = np.pad(x.ravel(), (0, -x.size % _BATCH), mode="edge").reshape(-1, _BATCH)
    return _finite(np.concatenate([function(row) for row in padded])[: x.size]).reshape(x.shape)


def _is_rough(rows: np.ndarray, floor: float) -> np.ndarray:
    """Which rows of evenly spaced samples a cubic does not fit."""
    basis = np.linalg.qr(legendre.legvander(np.linspace(-1, 1, rows.shape[1]), 3))[0]
    is_rough = np.zeros(len(rows), bool)
    for begin in range(0, len(rows), 256):  # So many rows stay in the cache.
        part = np.ascontiguousarray(rows[begin : begin + 256])
        residuals = abs(part @ basis @ basis.T - part).max(-1)
        is_rough[begin : begin + 256] = residuals > _SMOOTH * (abs(part).max(-1) + floor)
    return is_rough


def _contains(starts: Column, width: float, places: Column) -> np.ndarray:
    """Which intervals hold one of these places, or are next to one that does."""
    return (abs(starts[:, None] + width / 2 - places) <= 1.5 * width).any(-1)
