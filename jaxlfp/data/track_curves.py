"""The curves by which a fit to tracks is judged, for the data and for the model.

In more dimensions than one, the components are pooled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from ..stable import contour, standard
from .mixed_increments import MixedIncrements
from .records import Columns
from .track_order import increments
from .transitions import LinearModel, Transition
from .varying import rule

_POINTS_IN_A_TAIL, _POINTS_FOR_QUARTILES = 120, 161
_ERRORS = np.linspace(-6, 6, 97)  # In standard deviations.
_LAGS, _FEWEST_INCREMENTS = 14, 20  # For the spreads.
_MOST_INCREMENTS = 100_000


class Widening(NamedTuple):
    """What widens the law of a displacement.

    Attributes:
        blurs: the standard deviation of its error, on each axis.
        spread: that of the logarithm of its scale, between tracks.
    """

    blurs: np.ndarray
    spread: float

    @property
    def blur(self) -> float:
        return float(np.sqrt(np.mean(self.blurs**2)))


def tails(points: np.ndarray, law: Transition, s: Any, widening: Widening) -> Columns:
    """How far each point is from the bulk of its law, and the chance of going further.

    The distances are rescaled to the law of the median width.
    """
    centre, scale, skew = map(np.asarray, law[:3])
    skew, width = np.broadcast_to(skew, scale.shape), np.hypot(scale, widening.blur / 2**0.5)
    typical = np.argsort(scale)[len(scale) // 2]
    bulk = centre + (scale * np.asarray(contour.shift(s, jnp.asarray(skew))))[:, None]
    residuals = ((points - bulk) * (width[typical] / width)[:, None]).ravel()
    sizes = np.geomspace(
        width[typical] / 10, 1.5 * max(abs(residuals).max(), width[typical]), _POINTS_IN_A_TAIL
    )
    upper, lower = (
        _above(sizes, scale[typical], s, sign * skew[typical], widening) for sign in (1, -1)
    )
    return {"residuals": residuals, "sizes": sizes, "upper": upper, "lower": lower}


def mixed_tails(residuals: np.ndarray, times: np.ndarray, law: MixedIncrements) -> Columns:
    """As `tails`, for the steps of a typical time. A law that is not stable changes its shape."""
    time = np.quantile(times, 0.5, method="lower")
    residuals = residuals[abs(np.log(times / time)) < 0.1].ravel()
    (middle,) = law.quantiles(time, [0.5])
    width, furthest = np.ptp(law.quantiles(time, [0.25, 0.75])) / 2, abs(residuals - middle).max()
    sizes = np.geomspace(width / 10, 1.5 * max(furthest, width), _POINTS_IN_A_TAIL)
    upper, lower = law.beyond(time, middle + sizes, 1), law.beyond(time, middle - sizes, -1)
    return {"residuals": residuals - middle, "sizes": sizes, "upper": upper, "lower": lower}


def spreads(
    t: np.ndarray, vectors: np.ndarray, track: np.ndarray, expected: Callable[..., np.ndarray]
) -> Columns:
    """Half the interquartile range of the increments, at lags up to half the longest track.

    `expected` gives the model's, from the times and the number of dimensions.
    """
    longest = np.unique(track, return_counts=True)[1].max()
    rows = []
    for lag in np.unique(np.geomspace(1, max(longest // 2, 1), _LAGS).round().astype(int)):
        first, second = (z[:: 1 + len(z) // _MOST_INCREMENTS] for z in increments(track, (lag,)))
        times = t[second] - t[first]
        time = np.quantile(times, 0.5, method="lower")
        is_typical = abs(np.log(times / time)) < 0.25
        if is_typical.sum() >= _FEWEST_INCREMENTS or lag == 1:
            changes = (vectors[second] - vectors[first])[is_typical]
            spread = np.diff(np.quantile(changes - np.median(changes, axis=0), [0.25, 0.75]))[0] / 2
            tracks = len(np.unique(track[first]))
            rows.append((time, spread, max(len(changes) / lag, min(tracks, len(changes)))))
    times, measured, counts = np.transpose(rows)
    found = {
        "lags": times,
        "measured_spread": measured,
        "spread": expected(times, vectors.shape[1]),
    }
    return found | {"independent_increments": counts}


def mixed_spreads(law: MixedIncrements, times: np.ndarray, ndim: int) -> np.ndarray:
    """The `expected` of `spreads`, for a law that is not stable."""
    return np.array([np.ptp(law.quantiles(time, [0.25, 0.75])) / 2 for time in times])


def stable_spreads(
    model: LinearModel,
    stationary: Callable[..., Transition],
    widening: Widening,
    times: np.ndarray,
    ndim: int,
) -> np.ndarray:
    """The `expected` of `spreads`, for a stable law."""
    law = stationary(model, np.resize(times, _LAGS), np.zeros((_LAGS, ndim)))
    scales, skews = map(np.asarray, law[1:3])
    expected = []
    for scale, skew in zip(scales[: len(times)], np.broadcast_to(skews, _LAGS), strict=False):
        sizes = (scale + widening.blur) * np.sinh(np.linspace(-6, 6, _POINTS_FOR_QUARTILES))
        below = 1 - _above(sizes, scale, model.medium.s, skew, widening)
        expected.append(np.diff(np.interp([0.25, 0.75], below, sizes))[0] / 2)
    return np.array(expected)


def _above(sizes: np.ndarray, scale: float, s: Any, skew: float, widening: Widening) -> np.ndarray:
    """The probability that a stable variable in S0, so widened, exceeds each size on some axis."""
    normals, shares = rule(9 if widening.spread else 1, 1)
    scales = scale * np.exp(widening.spread * normals[:, None, None])
    errors = np.multiply.outer(np.unique(widening.blurs), _ERRORS)
    weights = np.exp(-(_ERRORS**2) / 2)
    odds = standard.log_odds((sizes[:, None, None] - errors) / scales, s, skew, is_s0=True)
    return shares @ (expit(-np.asarray(odds)) @ weights).mean(-1) / weights.sum()
