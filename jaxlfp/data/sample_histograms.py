"""The histograms by which a fit to samples is judged, for the data and for the model.

They lie along the first axis. In more dimensions, both count only what lies in a box that holds
most of the records.
"""

from collections.abc import Callable

import numpy as np

from .points import median_and_width
from .records import Columns

Density = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The model's density, at times and at points that have a column for each component."""

_MOST_GROUPS, _TIMES_IN_A_GROUP = 4, 6
_BINS = {1: (160,), 2: (40, 24), 3: (24, 10, 10)}
_SHOWN = 0.99  # The share of the records that the bins span along each axis.


def histograms(t: np.ndarray, points: np.ndarray, density: Density) -> Columns:
    """One row for each of a few times or, if there are many, for each of a few spans of time."""
    times = np.unique(t)
    if len(times) <= 2 * _MOST_GROUPS:
        shown = np.unique(np.quantile(times, np.linspace(0, 1, _MOST_GROUPS), method="nearest"))
        groups = [np.flatnonzero(t == time) for time in shown]
    else:
        groups = np.array_split(np.argsort(t), _MOST_GROUPS)
    found = [_of_one_group(t[rows], points[rows], density) for rows in groups]
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def _of_one_group(t: np.ndarray, points: np.ndarray, density: Density) -> Columns:
    ndim = points.shape[1]
    edges = [_edges(*pair) for pair in zip(points.T, _BINS[ndim], strict=True)]
    middles = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
    volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
    shares = (np.arange(_TIMES_IN_A_GROUP) + 0.5) / _TIMES_IN_A_GROUP
    times, counts = np.unique(np.quantile(t, shares, method="lower"), return_counts=True)
    mesh = np.tile(np.stack(middles, -1).reshape(-1, ndim), (len(times), 1))
    densities = density(np.repeat(times, volumes.size), mesh).reshape(-1, *volumes.shape)
    others = tuple(range(1, ndim))
    return {
        "times": np.array([t.min(), t.max()]),
        "edges": edges[0],
        "measured": np.histogramdd(points, edges)[0].sum(others) / len(t),
        "expected": (np.average(densities, 0, counts) * volumes).sum(others),
    }


def _edges(values: np.ndarray, count: int) -> np.ndarray:
    """Bins that widen into the tails."""
    median, width = median_and_width(values)
    ends = np.quantile(values, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2]) - median
    unit = 2 * width or 1.0
    low, high = np.arcsinh(ends / unit) if np.ptp(ends) else (-1.0, 1.0)
    return median + unit * np.sinh(np.linspace(low, high, count + 1))
