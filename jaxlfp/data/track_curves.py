"""The curves by which a fit to tracks is judged, for the data and for the model.

In more dimensions than one, the components are pooled.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from ..stable import contour, standard
from .records import Columns
from .track_order import increments
from .transitions import LinearModel, Transition

_POINTS_IN_A_TAIL, _POINTS_FOR_QUARTILES = 120, 161
_ERRORS = np.linspace(-6, 6, 97)  # In standard deviations.
_LAGS, _FEWEST_INCREMENTS = 14, 20  # For the spreads.
_MOST_INCREMENTS = 100_000


def tails(points: np.ndarray, law: Transition, s: Any, blur: float) -> Columns:
    """How far each point is from the bulk of its law, and the chance of going further.

    The distances are rescaled to the law of the median width. `blur` is that of a difference.
    """
    centre, scale, skew = map(np.asarray, law)
    skew, width = np.broadcast_to(skew, scale.shape), np.hypot(scale, blur / 2**0.5)
    typical = np.argsort(scale)[len(scale) // 2]
    bulk = centre + (scale * np.asarray(contour.shift(s, jnp.asarray(skew))))[:, None]
    residuals = ((points - bulk) * (width[typical] / width)[:, None]).ravel()
    sizes = np.geomspace(
        width[typical] / 10, 1.5 * max(abs(residuals).max(), width[typical]), _POINTS_IN_A_TAIL
    )
    upper, lower = (
        _above(sizes, scale[typical], s, sign * skew[typical], blur) for sign in (1, -1)
    )
    return {"residuals": residuals, "sizes": sizes, "upper": upper, "lower": lower}


def spreads(
    t: np.ndarray,
    vectors: np.ndarray,
    track: np.ndarray,
    model: LinearModel,
    stationary: Callable[..., Transition],
    blur: float,
) -> Columns:
    """Half the interquartile range of the increments, at lags up to half the longest track."""
    longest = np.unique(track, return_counts=True)[1].max()
    rows = []
    for lag in np.unique(np.geomspace(1, max(longest // 2, 1), _LAGS).round().astype(int)):
        first, second = (z[:: 1 + len(z) // _MOST_INCREMENTS] for z in increments(track, (lag,)))
        times = t[second] - t[first]
        time = np.quantile(times, 0.5, method="lower")
        is_typical = abs(np.log(times / time)) < 0.25
        if is_typical.sum() >= _FEWEST_INCREMENTS or lag == 1:
            changes = (vectors[second] - vectors[first])[is_typical]
            rows.append(
                (time, np.diff(np.quantile(changes, [0.25, 0.75], axis=0), axis=0).mean() / 2)
            )
    times, measured = np.transpose(rows)
    law = stationary(model, np.resize(times, _LAGS), np.zeros((_LAGS, vectors.shape[1])))
    _, scales, skews = map(np.asarray, law)
    expected = []
    for scale, skew in zip(scales[: len(times)], np.broadcast_to(skews, _LAGS), strict=False):
        sizes = (scale + blur) * np.sinh(np.linspace(-6, 6, _POINTS_FOR_QUARTILES))
        below = 1 - _above(sizes, scale, model.medium.s, skew, blur)
        expected.append(np.diff(np.interp([0.25, 0.75], below, sizes))[0] / 2)
    return {"lags": times, "measured_spread": measured, "spread": np.array(expected)}


def _above(sizes: np.ndarray, scale: float, s: Any, skew: float, blur: float) -> np.ndarray:
    """The probability that a stable variable in S0, plus a Gaussian error, exceeds each size."""
    weights = np.exp(-(_ERRORS**2) / 2)
    odds = standard.log_odds((sizes[:, None] - blur * _ERRORS) / scale, s, skew, is_s0=True)
    return expit(-np.asarray(odds)) @ weights / weights.sum()
