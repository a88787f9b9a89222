"""Fits to records by maximum likelihood, with standard errors from the observed information.

Source: Pawitan, In All Likelihood (2001).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..support.checks import Report
from ..support.host import on_device
from ..support.precision import compiled
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .data_sets import DataSet, by_label
from .inference import announce, estimates
from .likelihood import Likelihood
from .profiles import Profiler
from .quasi_newton import Evaluation, Scaled, climb, quasi_newton
from .result import Fit
from .search import Estimator, Minimum, Record, searched

_CLEAR_GAIN = 0.01
_AT_THE_TOP = 0.005  # A step of a tenth of a standard error gains this.
_STEP_OF_THE_HESSIAN = 0.25  # In standard errors, were all other parameters known.
_KEPT_POINTS = 16
_MOST_HOPS = 4
_SAME_MAXIMUM = 0.3  # In standard errors.
_HOPE = 0.1  # A climb may gain this much more than twice what it expects.
_STEPS_OF_A_PROFILE = 200


@compiled
def _terms_and_slope(terms: Program, weights: Array, point: ArrayLike) -> tuple[Array, Array]:
    values, pull_back = jax.vjp(terms, point)
    return values, pull_back(weights)[0]


class _Terms:
    """The terms of one data set and the gradient of their sum, as functions of its own parameters.

    Data sets of about one size share a compiled program. The last few points are remembered, since
    a difference in the parameter of another data set leaves this one as it is.
    """

    def __init__(self, data_set: DataSet, coordinates: Coordinates) -> None:
        records, self._weights = data_set.data.padded()
        self.indices = data_set.indices(coordinates)

        def terms(own: Array) -> Array:
            experiment = data_set.model.experiment(data_set.named(coordinates, own))
            values, report = records.terms(experiment, with_errors=False)
            return report.enforce(values, throw=False)

        self._program = on_device(Program(terms, coordinates.start[self.indices]))
        self._at = functools.lru_cache(_KEPT_POINTS)(self._evaluated)

    def __call__(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._at(point[self.indices].tobytes())

    def _evaluated(self, own: bytes) -> tuple[np.ndarray, np.ndarray]:
        values, slope = _terms_and_slope(self._program, self._weights, np.frombuffer(own))
        return np.asarray(values)[self._weights > 0], np.asarray(slope)


class _Top(NamedTuple):
    """A maximum, with the observed information in the scaled steps from it."""

    scaled: Scaled
    value: float
    information: np.ndarray
    is_reached: bool


class MaximumLikelihood(Estimator):
    """The loss is minus the log-likelihood of all the data sets."""

    def __init__(self, data_sets: Sequence[DataSet], coordinates: Coordinates) -> None:
        self.data_sets, self.coordinates = data_sets, coordinates
        self._terms = [_Terms(each, coordinates) for each in data_sets]
        self._reports = functools.lru_cache(1)(self._checked)

    @staticmethod
    def starting_at(
        data_sets: Sequence[DataSet], coordinates: Coordinates, point: Vector
    ) -> "MaximumLikelihood":
        """With the grids that suit this point, where the model must have a meaning."""
        for each in data_sets:
            experiment = each.model.experiment(each.values(coordinates, point))
            if errors := each.data.terms(experiment, with_errors=False).report.errors:
                raise ValueError(each.about(f"At the starting values: {errors[0]}"))
        return MaximumLikelihood(_adapted(data_sets, coordinates, point), coordinates)

    def __call__(self, point: Vector) -> Evaluation:
        slope, terms = np.zeros(len(point)), []
        for each in self._terms:
            values, own = each(point)
            slope[each.indices] += own
            terms.append(values)
        return Evaluation(np.concatenate(terms), slope)

    def guessed(self, start: Vector) -> Vector:
        """The best of this start and of those that the data suggest."""
        points = [start, *_guesses(self.data_sets, self.coordinates, start)]
        values = [self(point).value for point in points]
        if not np.isfinite(max(values)):
            self._require_possible(start, "At the starting values: ")
        return points[np.argmax(values)]

    def descend(self, region: Coordinates, start: Vector, record: Record) -> None:
        quasi_newton(self, region, start, record)

    def improved(self, best: Minimum) -> Minimum:
        """Climb from each neighbouring maximum that the records suggest, while it may be higher."""
        for _ in range(_MOST_HOPS * np.isfinite(best.loss)):
            rivals = _rivals(self.data_sets, best.coordinates, best.point)
            if not rivals:
                break
            scaled, top = Scaled.at(self, best.coordinates, best.point), (best.point, -best.loss)
            for rival in rivals:
                for step, value, expected in climb(scaled, scaled.step(rival)):
                    top = (scaled.point(step), value) if value > top[1] else top
                    has_returned = np.linalg.norm(scaled.scores @ step) < _SAME_MAXIMUM
                    if has_returned or value + 2 * expected + _HOPE < top[1]:
                        break
            if not self.is_clearly_lower(-top[1], best.loss):
                break
            best = dataclasses.replace(best, point=top[0], losses=np.append(best.losses, -top[1]))
        return best

    def is_clearly_lower(self, loss: float, best: float) -> bool:
        return loss < best - _CLEAR_GAIN

    def readapted(self, point: Vector) -> Self | None:
        reports = self._reports(point.tobytes())
        if any(each.errors for each in reports) or not any(each.warnings for each in reports):
            return None
        again = _adapted(self.data_sets, self.coordinates, point)
        is_same = all(a.model is b.model for a, b in zip(again, self.data_sets, strict=True))
        return None if is_same else type(self)(again, self.coordinates)

    def result(self, best: Minimum) -> Fit:
        coordinates, point = best.coordinates, best.point
        self._require_possible(point, "At the best values: ")
        for each, report in zip(self.data_sets, self._reports(point.tobytes()), strict=True):
            report.reworded(each.about).enforce(None)
        top = self._top(coordinates, point)
        strengths, directions = np.linalg.eigh(top.information)
        root = (directions * np.sqrt(np.maximum(strengths, 0.0))).T / top.scaled.units
        count = len(self(point).terms)
        # A position, a force or a delay that is near 0 is not therefore unknown.
        influence = np.sqrt(count) * top.scaled.units
        is_offset = coordinates.among("force", "at", "centre", "delay", "jitter", "stray", "blur")
        sizes = coordinates.sizes(point, influence, self.data_sets[0].model.grid)
        sizes = np.where(is_offset, np.maximum(sizes, influence), sizes)
        found = estimates(coordinates, point, root, 1.0, sizes, top.scaled.with_noise)

        def refitted(region: Coordinates, start: Vector) -> Minimum:
            return searched(self, region, start, _STEPS_OF_A_PROFILE, False)

        profiler = Profiler(refitted, coordinates, point, top.value, found["covariance"])
        predictions = [
            each.data.prediction(each.model.experiment(each.values(coordinates, point)))
            for each in self.data_sets
        ]
        result = Fit(
            **found,
            losses=best.losses,
            converged=top.is_reached and not best.is_cut_short,
            solution=None,
            observations=by_label(self.data_sets, [each.data for each in self.data_sets]),
            likelihood=Likelihood(top.value, by_label(self.data_sets, predictions), profiler),
        )
        announce(result, best.is_cut_short)
        return result

    def _top(self, coordinates: Coordinates, point: Vector) -> _Top:
        """The Hessian is from differences of the gradient, which smooth over the kinks that jitter
        gives to the likelihood. Where it is not definite, as on a bound, the scores stand in."""
        scaled = Scaled.at(self, coordinates, point)
        lower, upper = scaled.box
        rows = []
        for unit in np.eye(len(point)):
            down, up = (
                np.clip(sign * _STEP_OF_THE_HESSIAN * unit, lower, upper) for sign in (-1, 1)
            )
            rows.append((scaled(down)[1] - scaled(up)[1]) / ((up - down) @ unit))
        information = (np.array(rows) + np.array(rows).T) / 2
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information)[0] > 0):
            information = scaled.scores.T @ scaled.scores
        # On a kink the gradient need not vanish, so Newton's step is tried, and not just measured.
        value, slope = scaled(np.zeros(len(point)))
        moves = ~coordinates.at_bound(point)
        step = np.zeros(len(point))
        step[moves] = np.linalg.lstsq(information[np.ix_(moves, moves)], slope[moves], 1e-8)[0]
        shares = [1.0, 0.3] if step @ slope / 2 > _AT_THE_TOP else []
        gains = [scaled(np.clip(share * step, lower, upper))[0] - value for share in shares]
        is_reached = np.isfinite(slope).all() and not any(gain > 2 * _AT_THE_TOP for gain in gains)
        return _Top(scaled, value, information, bool(is_reached))

    def _checked(self, point: bytes) -> list[Report]:
        return [
            each.data.terms(
                each.model.experiment(each.values(self.coordinates, np.frombuffer(point))), True
            ).report
            for each in self.data_sets
        ]

    def _require_possible(self, point: Vector, where: str) -> None:
        reports = self._reports(point.tobytes())
        for each, terms, report in zip(self.data_sets, self._terms, reports, strict=True):
            if not np.isfinite(terms(point)[0]).all():
                causes = [*report.errors, *(m for m in report.warnings if "impossible" in m)]
                raise ValueError(each.about(where + (causes or ["the likelihood is NaN."])[0]))


def _adapted(
    data_sets: Sequence[DataSet], coordinates: Coordinates, point: Vector
) -> list[DataSet]:
    return [
        each._replace(model=each.model.adapted(each.values(coordinates, point), each.data))
        for each in data_sets
    ]


def _guesses(data_sets: Sequence[DataSet], coordinates: Coordinates, start: Vector) -> list[Vector]:
    """The points that the data suggest. A shared parameter gets the median of its guesses."""
    suggested = [
        each.data.guesses(each.model.experiment(each.values(coordinates, start)))
        for each in data_sets
    ]
    points = []
    for guesses in zip(*suggested, strict=False):
        found: dict[str, Any] = {}
        for each, guess in zip(data_sets, guesses, strict=True):
            for name in each.names.values():
                if coordinates.kinds[name] in guess:
                    found.setdefault(name, []).append(guess[coordinates.kinds[name]])
        values = coordinates.named(start) | {name: np.median(z) for name, z in found.items()}
        points.append(np.clip(coordinates.flat(values), coordinates.lower, coordinates.upper))
    return points


def _rivals(data_sets: Sequence[DataSet], coordinates: Coordinates, point: Vector) -> list[Vector]:
    """Points near this one, from which a search may reach another maximum."""
    points = []
    for each in data_sets:
        names = {coordinates.kinds[full]: full for full in each.names.values()}
        experiment = each.model.experiment(each.values(coordinates, point))
        for changes in each.data.rivals(experiment, set(names)):
            values = coordinates.named(point) | {names[kind]: z for kind, z in changes.items()}
            points.append(np.clip(coordinates.flat(values), coordinates.lower, coordinates.upper))
    return points
