"""The position and the width of the peak in measured densities."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..model.observations import Observations

_FEWEST_POINTS = 4
_SCALES_IN_A_WIDTH = 2.5  # A stable law's full width at half maximum is about so many scales.


class Peak(NamedTuple):
    """Where the bulk is at one time, and about the scale of a stable law that is as wide."""

    time: float
    position: np.ndarray
    scale: float


def peak(data: Observations, origin: np.ndarray, has_background: bool) -> Peak | None:
    """The peak of one typical profile or time series, for a release at `origin`."""
    if not (is_later := data.t > 0).any():
        return None
    data = data.select(is_later)
    t, x, is_series = data.t, data.positions.T, data.are_time_series
    density = data.density - (np.quantile(data.density, 0.1) if has_background else 0.0)
    if not (density > 0).any():
        return None
    groups = np.unique(x if is_series else t, axis=0, return_inverse=True)[1].ravel()
    own = _typical(groups, density)
    if own is not None and is_series:
        time, duration = _centre_and_width(t[own], density[own])
        distance = float(np.linalg.norm(x[own][0] - origin))
        return Peak(time, x[own][0], distance * duration / time / _SCALES_IN_A_WIDTH)
    # Points that share no time and no position are moved to one time along straight lines.
    if own is None:
        time = float(np.median(t))
        x = origin + (x - origin) * (time / t[:, None])
    else:
        time, x, density = float(t[own][0]), x[own], density[own]
    if x.shape[1] == 1:
        centre, width = _centre_and_width(x[:, 0], density)
        return Peak(time, np.array([centre]), width / _SCALES_IN_A_WIDTH)
    high = x[density > density.max() / 2]
    return Peak(time, high.mean(0), float(np.sqrt(high.var(0).sum())))


def _typical(groups: np.ndarray, density: np.ndarray) -> np.ndarray | None:
    """A mask of the middle group, among those with several points and a positive density."""
    is_full = np.bincount(groups) >= _FEWEST_POINTS
    usable = np.flatnonzero(is_full & (np.bincount(groups, density > 0) > 0))
    return groups == usable[len(usable) // 2] if len(usable) else None


def _centre_and_width(places: np.ndarray, heights: np.ndarray) -> tuple[float, float]:
    """The centre of a curve's highest peak, and its full width at half maximum."""
    places, rows = np.unique(places, return_inverse=True)
    heights = np.bincount(rows, heights) / np.bincount(rows)
    if len(places) < 2:
        return float(places[0]), 0.0
    reach = min(len(places) // 30, 2)  # A running median removes spikes.
    smooth = np.median(sliding_window_view(np.pad(heights, reach, "edge"), 2 * reach + 1), axis=1)
    heights = smooth if smooth.max() > 0 else heights
    stretches = np.cumsum(heights < heights.max() / 4)
    is_high = (stretches == stretches[heights.argmax()]) & (heights >= heights.max() / 2)
    shares = np.gradient(places)[is_high]
    weights = shares * (heights[is_high] - 0.49 * heights.max())
    centre = np.average(places[is_high], weights=weights if weights.sum() else None)
    return float(centre), float(shares.sum())
