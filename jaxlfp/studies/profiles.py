"""Profile likelihoods: the best log-likelihood with one parameter held at a value.

Sources: Venzon and Moolgavkar, Appl. Stat. 37, 87 (1988); Pace, Salvan and Sartori, Stat. Sin. 21,
129 (2011).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..support.checks import warn
from .coordinates import Coordinates, Vector

_MOST_FITS = 16
_DECISIVE = 5.0  # The gain of one record from jumps, at which it could be a stray.
_SIGNIFICANT = 2.71  # The deviance that rejects s = 1 at 5%.
_STALLED = 5e-4  # A gain in the log-likelihood.
_CLOSE = 0.005  # In standard errors.
_FURTHEST = 1e4  # In standard errors. An interval that goes further is taken to have no end.
_FOUND_HIGHER = 0.05  # A profile that gains this much shows that the fit had a local maximum.


class Profiler(NamedTuple):
    """A maximum, with a way to search again within other bounds.

    Attributes:
        estimator: the `Estimator` that found it.
        value: minus its loss there.
        inflation: each variance over the one that the curvature of the loss would give. Twice a
            rise of the loss is divided by that, and then has the usual χ² distribution.
        freedom: the degrees of freedom of the noise, if that is estimated.
        linear: the value, the error and the bounds of each amplitude and background.
        rival: it gives the deviance of a wider Brownian model, if the fit was free to choose that.
    """

    estimator: Any
    coordinates: Coordinates
    point: Vector
    value: float
    covariance: np.ndarray
    inflation: Vector
    freedom: float
    linear: dict[str, tuple[float, float, float, float]]
    rival: Callable[["Profiler"], float] | None = None

    def deviance(self, name: str, at: float, start: Vector | None = None) -> tuple[float, Vector]:
        """Twice the fall of the log-likelihood with a parameter held `at` a value, and that fit."""
        coordinates, index = self.coordinates, self._index(name)
        start = self.point if start is None else start
        is_scale = coordinates.is_scale
        change = math.log(at / start[index]) if is_scale[index] else at - start[index]
        # The others move as the covariance predicts, or else stay.
        units = np.where(is_scale, self.point, 1.0)
        column = self.covariance[:, index] / units
        steps = [change * (np.arange(len(start)) == index)]
        steps += [np.nan_to_num(change * column / column[index])]
        region = coordinates.holding(index, at)
        with np.errstate(over="ignore"):
            starts = [
                np.clip(coordinates.moved(start, step, is_plain), region.lower, region.upper)
                for step, is_plain in zip(steps, (False, True), strict=True)
            ]
        best = self._refitted(self.estimator, region, starts[1])
        if not best.loss < -self.value + 10 * self.inflation[index]:
            best = min(
                best, self._refitted(self.estimator, region, starts[0]), key=lambda each: each.loss
            )
        if (gain := -best.loss - self.value) > _FOUND_HIGHER * self.inflation[index]:
            warn(
                f"With {name} = {at:.4g} the log-likelihood is higher than the fit's, by "
                f"{gain / self.inflation[index]:.2g}. The fit is at a local maximum: fit again "
                "from there, or with more starts."
            )
        return max(2 * (self.value + best.loss) / self.inflation[index], 0.0), best.point

    def against_brownian(self, name: str) -> float:
        """The deviance at s = 1, or a small one without the decisive record or for the rival."""
        statistic, point = self.deviance(name, 1.0)
        least = _DECISIVE * self.inflation[self._index(name)]
        if rest := self.estimator.without_the_decisive(self.point, point, least):
            best = self._refitted(rest, self.coordinates, self.point)
            others = self._replace(estimator=rest, point=best.point, value=-best.loss)
            if (own := others.deviance(name, 1.0)[0]) < _SIGNIFICANT:
                return own
        if self.rival and statistic > _SIGNIFICANT and (own := self.rival(self)) < _SIGNIFICANT:
            return own
        return statistic

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """The values at which √deviance reaches the quantile of this level."""
        quantile = float(stdtrit(min(self.freedom, 1e9), (1 + level) / 2))
        if name in self.linear:
            value, error, lower, upper = self.linear[name]
            return max(value - quantile * error, lower), min(value + quantile * error, upper)
        if self._makes_up_for_any_shift(name, quantile):
            return -math.inf, math.inf
        return self._checked_end(name, -1, quantile), self._checked_end(name, 1, quantile)

    def _makes_up_for_any_shift(self, name: str, quantile: float) -> bool:
        """Whether this is a force, and s may be ½, where the shift by skew passes through ±∞."""
        for bulk in self.coordinates.followed_bulks:
            if bulk.force == self._index(name) and (index := bulk.indices.get("s")) is not None:
                lower, upper = self.coordinates.lower[index], self.coordinates.upper[index]
                error, distance = self.covariance[index, index] ** 0.5, self.point[index] - 0.5
                if lower < 0.5 < upper and abs(distance) < 2 * quantile * error:
                    (s,) = self.coordinates.names(np.arange(len(self.point)) == index)
                    return self.deviance(s, 0.5 + math.copysign(1e-3, distance))[0] < quantile**2
        return False

    def _checked_end(self, name: str, sign: int, quantile: float) -> float:
        """The value at which √deviance reaches a quantile, or else the bound.

        If the likelihood misses its tolerance there, the maximum and the end are found again at a
        resolution that suits the end.
        """
        estimator, (end, point) = self.estimator, self._end(name, sign, quantile)
        if math.isfinite(end) and estimator.misses_at(point):
            if (finer := estimator.refined_at(point)) is not None:
                best = self._refitted(finer, self.coordinates, self.point)
                again = self._replace(estimator=finer, point=best.point, value=-best.loss)
                estimator, end = finer, again._end(name, sign, quantile)[0]
            estimator.enforce(point, f"At an end of the interval of {name}: ", end)
        return end

    def _end(self, name: str, sign: int, quantile: float) -> tuple[float, Vector]:
        """The end and the last fit. The root is nearly linear, so the secant method suits it."""
        coordinates, index = self.coordinates, self._index(name)
        best, is_scale = self.point[index], coordinates.is_scale[index]
        bound = (coordinates.lower if sign < 0 else coordinates.upper)[index]
        room = abs(coordinates.box(self.point)[sign > 0][index])
        error = math.sqrt(self.covariance[index, index]) / (best if is_scale else 1.0)
        error = min(error, 1.0 if is_scale else room or error)

        def value(distance: float) -> float:
            return (
                best * math.exp(sign * min(distance, 200)) if is_scale else best + sign * distance
            )

        inside, outside, start = (0.0, 0.0), None, self.point
        distance = min(quantile * error, room)
        for _ in range(_MOST_FITS):
            if inside[0] >= min(room, _FURTHEST * error):
                return float(bound), start
            deviance, point = self.deviance(name, value(distance), start)
            if abs((root := math.sqrt(deviance)) - quantile) < _CLOSE:
                break
            if root < quantile:
                inside, start = (distance, root), point
            else:
                outside = distance, min(root, 10 * quantile)
            if outside is None:
                distance = min(distance * min(1.01 * quantile / max(root, 1e-3), 4.0), room)
            else:
                share = (quantile - inside[1]) / (outside[1] - inside[1])
                distance = inside[0] + (outside[0] - inside[0]) * min(max(share, 0.02), 0.98)
        else:  # The deviance never reached the quantile, or jumps past it.
            return float(bound if outside is None else value(outside[0])), point
        return float(value(distance)), point

    def _refitted(self, estimator: Any, region: Coordinates, start: Vector) -> Any:
        return estimator.refitted(region, start, _STALLED * np.median(self.inflation))

    def _index(self, name: str) -> int:
        places = {name: self.coordinates.index(name) for name in self.coordinates.shapes}
        if name not in places or places[name].size > 1:
            names = ", ".join(key for key, each in places.items() if each.size == 1)
            raise ValueError(
                f"A profile needs one of the fit's single numbers, {names}, and not {name!r}."
            )
        return int(places[name].item())
