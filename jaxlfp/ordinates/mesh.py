"""The edges of the cells, in units of lx. A mesh is refined by halving its cells."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from ..model.boundaries import Names
from ..model.scan import Scan

_FIRST_CELLS = 8
_RATIO = 4  # Of neighbouring cells, toward a wall or an open end.
_FEWEST_CELLS = 24
_FEWEST_SAMPLES = 8  # A cell with fewer samples of a function says nothing of it.
_LAYER = 16  # In free paths.
_MOST_HALVINGS = 40
_KEPT_BITS = 48


def first_mesh(ends: Names, smallest: float, outward: list[np.ndarray]) -> np.ndarray:
    """Even cells, which shrink to `smallest` at a wall and go `outward` at each open end."""
    width = 2 / _FIRST_CELLS
    inward = 1 - width / float(_RATIO) ** np.arange(1, _steps(width / smallest) + 1)
    left, right = (
        {"periodic": inward[:0], "open": beyond, "specular": inward[:2]}.get(end, inward)
        for end, beyond in zip(ends, outward, strict=True)
    )
    return np.unique(np.concatenate([-left, np.linspace(-1, 1, _FIRST_CELLS + 1), right]))


def beyond_the_window(furthest: float, power: float) -> np.ndarray:
    """Edges from 1 to `furthest`, for a force that grows as this power of x.

    Far out in a steep trap the particles oscillate. The force must then change little within a
    cell, or their orbits leave a false mass there.
    """
    parts = 2 ** round(math.log2(power))
    edges = float(_RATIO) ** (np.arange(1, _steps(furthest**parts) + 1) / parts)
    return in_units(np.union1d(edges, [1.5, 2.0] if parts <= 2 else []), 1.0)


def in_units(edges: np.ndarray, lx: float) -> np.ndarray:
    """edges/lx without the round-off of that division, so that equal edges stay equal."""
    mantissas, exponents = np.frexp(edges / lx)
    return np.ldexp(np.round(mantissas * 2**_KEPT_BITS), exponents - _KEPT_BITS)


def halved(edges: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The mesh with these cells cut in two."""
    return np.union1d(edges, (edges[:-1] + edges[1:])[marked] / 2)


def around(edges: np.ndarray, at: float, width: float) -> np.ndarray:
    """The mesh with cells that shrink toward a peak of this width."""

    def too_wide(edges: np.ndarray) -> np.ndarray:
        distance = np.maximum(edges[:-1] - at, at - edges[1:])
        return np.diff(edges) > np.maximum(width, distance)

    return _until(too_wide, edges)


def across_a_layer(edges: np.ndarray, wall: float, width: float) -> np.ndarray:
    """The mesh with the cells halved in which a boundary layer of this width dies away."""
    distance = abs((edges[:-1] + edges[1:]) / 2 - wall)
    is_in_the_layer = (width / 2 < distance) & (distance < _LAYER * width)
    return halved(edges, is_in_the_layer & (np.diff(edges) > distance))


def resolving(edges: np.ndarray, function: Scan, order: int, share: float) -> np.ndarray:
    """The mesh on which no cell misses more than this share of ∫|function| over the window.

    The nodes may not see a thin feature at all, so no later estimate would show that it matters.
    Even a much weaker one is therefore resolved, to a hundredth of its own size.
    """
    x, weights, values, is_thin, _ = function
    allowed = share * (abs(values) @ weights)

    @functools.cache
    def misses(left: float, right: float) -> bool:
        inside = slice(*np.searchsorted(x, [left, right]))
        if len(x[inside]) < _FEWEST_SAMPLES:
            return False
        basis = legendre.legvander((2 * x[inside] - left - right) / (right - left), order - 1)
        roots = np.sqrt(weights[inside])
        best = np.linalg.lstsq(basis * roots[:, None], values[inside] * roots)[0]
        misfit, thin = abs(basis @ best - values[inside]) * weights[inside], is_thin[inside]
        thin_size = abs(values[inside][thin]) @ weights[inside][thin]
        return bool(misfit.sum() > allowed or misfit[thin].sum() > max(allowed, thin_size) / 100)

    if not np.ptp(values) > 0:
        return edges
    return _until(lambda edges: np.array(list(map(misses, edges[:-1], edges[1:]))), edges)


def climbing(edges: np.ndarray, x: np.ndarray, potential: np.ndarray, step: float) -> np.ndarray:
    """The mesh on which this potential rises or falls by at most `step` in a cell."""
    climbed = np.append(0.0, np.cumsum(abs(np.diff(potential))))
    return _until(lambda edges: np.diff(np.interp(edges, x, climbed)) > step, edges)


def filled(edges: np.ndarray) -> np.ndarray:
    """The mesh with its widest cells in the window halved, up to a round number of cells.

    Those numbers are few, 24, 32, 48, 64, 96, ..., so that runs share their compilations.
    """
    count = max(len(edges) - 1, _FEWEST_CELLS)
    unit = 2 ** (count.bit_length() - 2)
    for _ in range(unit * math.ceil(count / unit) - (len(edges) - 1)):
        middles = abs(edges[:-1] + edges[1:]) / 2
        widths = np.where(middles < 1, np.diff(edges), 0.0)
        # Of equal cells, the one nearest the middle comes first, which keeps a mesh symmetric.
        edges = halved(edges, np.arange(len(widths)) == np.lexsort((middles, -widths))[0])
    return edges


def _steps(ratio: float) -> int:
    return max(math.ceil(math.log(ratio, _RATIO) - 1e-9), 1)


def _until(marks: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_HALVINGS):
        if not (marked := marks(edges)).any():
            break
        edges = halved(edges, marked)
    return edges
