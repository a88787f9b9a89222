"""Fits to records by maximum likelihood, with standard errors from the observed information.

Source: Pawitan, In All Likelihood (2001).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..data.records import Experiment, Records
from ..support.checks import Report
from ..support.compilation import compiled, standard_rules
from ..support.host import on_device
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .data_sets import DataSet
from .inference import estimates, warn_of_doubts
from .likelihood import Likelihood
from .profiles import Profiler
from .quasi_newton import Evaluation, ScaledObjective, bfgs_steps, quasi_newton
from .result import Fit, Part
from .sandwich import sandwich, square_root
from .search import Estimator, Minimum, Record, searched
from .starts import with_guesses

_CLEAR_GAIN = 0.01  # Two maxima that differ by less count as equally high.
_CONVERGED_GAIN = 0.005  # A step of a tenth of a standard error gains this.
_STEP_OF_THE_HESSIAN = 0.25  # In standard errors, were all other parameters known.
_KEPT_POINTS = 16
_MOST_RESTARTS = 4
_SAME_MAXIMUM = 0.3  # In standard errors.
_GAIN_MARGIN = 0.1  # A restart is given up if twice its expected gain and this would not win.
_STEPS_OF_A_PROFILE = 200


@compiled
def _terms_and_slope(terms: Program, count: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """All the terms, and the gradient of the sum of the first `count`."""
    values, pull_back = jax.vjp(terms, point)
    return values, pull_back(1.0 * (jnp.arange(len(values)) < count))[0]


class _Terms:
    """The terms of one data set and the gradient of their sum, as functions of its own parameters.

    Data sets of about one size share a compiled program. The last few points are remembered, since
    a difference in the parameter of another data set leaves this one as it is.
    """

    def __init__(self, data_set: DataSet, coordinates: Coordinates, point: Vector) -> None:
        records, self.indices = data_set.data.padded(), data_set.indices(coordinates)
        self._count = np.array(len(data_set.data.clusters(data_set.experiment(coordinates, point))))

        @standard_rules()
        def terms(own: Array) -> Array:
            experiment = data_set.model.experiment(data_set.named(coordinates, own))
            values, report = records.terms(experiment, with_errors=False)
            return report.enforce(values, throw=False)

        self._program = on_device(Program(terms, point[self.indices]))
        self._at = functools.lru_cache(_KEPT_POINTS)(self._evaluated)

    def __call__(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._at(point[self.indices].tobytes())

    def _evaluated(self, own: bytes) -> tuple[np.ndarray, np.ndarray]:
        values, slope = _terms_and_slope(self._program, self._count, np.frombuffer(own))
        return np.asarray(values)[: self._count], np.asarray(slope)


class _Maximum(NamedTuple):
    """A maximum, with the observed information in the scaled steps from it.

    Attributes:
        gain: what a step of Newton's method would still gain.
    """

    scaled: ScaledObjective
    value: float
    information: np.ndarray
    gain: float


class MaximumLikelihood(Estimator):
    """The loss is minus the log-likelihood of all the data sets."""

    def __init__(
        self, data_sets: Sequence[DataSet], coordinates: Coordinates, start: Vector
    ) -> None:
        self.data_sets, self.coordinates, self._start = data_sets, coordinates, start
        self._terms = [_Terms(each, coordinates, start) for each in data_sets]
        self._reports = functools.lru_cache(1)(self._checked)

    @staticmethod
    def starting_at(
        data_sets: Sequence[DataSet], coordinates: Coordinates, point: Vector
    ) -> "MaximumLikelihood":
        """The estimator with grids adapted to the user's start, where the model must be defined."""
        adapted = []
        for each in data_sets:
            each.require_valid(_report(each.data, each.experiment(coordinates, point), False))
            model = each.model.adapted(each.values(coordinates, point), each.data)
            adapted.append(each.with_model(model))
        return MaximumLikelihood(adapted, coordinates, point)

    def __call__(self, point: Vector) -> Evaluation:
        slope, terms = np.zeros(len(point)), []
        for each in self._terms:
            values, own = each(point)
            slope[each.indices] += own
            terms.append(values)
        return Evaluation(np.concatenate(terms), slope)

    def loss(self, point: Vector) -> float:
        return -self(point).value

    def best_of(self, points: Sequence[Vector]) -> Vector:
        if not np.isfinite(self.loss(best := super().best_of(points))):
            self._require_possible(points[0], "At the starting values: ")
        return best

    def with_data_sets(self, data_sets: Sequence[DataSet]) -> Self:
        return type(self)(data_sets, self.coordinates, self._start)

    def descend(self, region: Coordinates, start: Vector, record: Record) -> None:
        quasi_newton(self, region, start, record)

    def improved(self, best: Minimum) -> Minimum:
        """Restart from the records' `further_starts`, while that finds a higher maximum."""
        for _ in range(_MOST_RESTARTS * np.isfinite(best.loss)):
            if not (starts := _further_starts(self.data_sets, best.coordinates, best.point)):
                break
            scaled = ScaledObjective.at(self, best.coordinates, best.point)
            point, highest = best.point, -best.loss
            for start in starts:
                for step, value, expected in bfgs_steps(scaled, scaled.step(start)):
                    if value > highest:
                        point, highest = scaled.point(step), value
                    has_returned = np.linalg.norm(scaled.scores @ step) < _SAME_MAXIMUM
                    if has_returned or value + 2 * expected + _GAIN_MARGIN < highest:
                        break
            if not self.is_clearly_lower(-highest, best.loss):
                break
            best = dataclasses.replace(best, point=point, losses=np.append(best.losses, -highest))
        return best

    def is_clearly_lower(self, loss: float, best: float) -> bool:
        return loss < best - _CLEAR_GAIN

    def report(self, data_set: DataSet, point: Vector) -> Report:
        return _report(data_set.data, data_set.experiment(self.coordinates, point))

    def readapted(self, data_set: DataSet, point: Vector) -> DataSet:
        report = self._reports(point.tobytes())[data_set.label]
        # A method that is not adapted refines in a plain call, but did not in the search.
        if report.failed or (report.ok and data_set.model.is_adapted):
            return data_set
        values, records = data_set.values(self.coordinates, point), data_set.data
        adapted = data_set.with_model(data_set.model.adapted(values, records))
        if report.missed and self.report(adapted, point).missed:
            for finer in data_set.model.unadapted().experiment(values).finer(records):
                if not _report(records, finer).missed:
                    return data_set.with_model(
                        dataclasses.replace(data_set.model, method=finer.method)
                    )
        return adapted

    def result(self, best: Minimum) -> Fit:
        coordinates, point = best.coordinates, best.point
        self._require_possible(point, "At the best values: ")
        maximum = self._maximum(coordinates, point)
        pairs = [(each, each.experiment(coordinates, point)) for each in self.data_sets]
        hessian_root = square_root(maximum.information)
        root, effective = hessian_root, None
        if any(each.data.is_composite(experiment) for each, experiment in pairs):
            clusters = [each.data.clusters(experiment) for each, experiment in pairs]
            root, effective = sandwich(maximum.information, maximum.scaled.scores, clusters)
        count = len(self(point).terms)
        # A position, a force or a delay that is near 0 is not therefore unknown.
        influence = np.sqrt(count) * maximum.scaled.units
        is_offset = coordinates.among("force", "at", "centre", "delay", "jitter", "stray", "blur")
        sizes = coordinates.sizes(point, influence, self.data_sets[0].model.grid)
        sizes = np.where(is_offset, np.maximum(sizes, influence), sizes)
        found, naive = (
            estimates(coordinates, point, each / maximum.scaled.units, 1.0, sizes)
            for each in (root, hessian_root)
        )
        covariance = found["covariance"]
        with np.errstate(all="ignore"):
            inflation = np.nan_to_num(np.diag(covariance) / np.diag(naive["covariance"]), nan=1.0)
        profiler = Profiler(self, coordinates, point, maximum.value, covariance, inflation)
        with standard_rules():
            parts = [
                Part(each.label, each.data, prediction=each.data.prediction(experiment))
                for each, experiment in pairs
            ]
        # A composite log-likelihood overstates every difference, by the mean of the inflations.
        allowed = 2 * _CONVERGED_GAIN * (1.0 if effective is None else effective / len(point))
        result = Fit(
            **found,
            losses=best.losses,
            converged=maximum.gain <= allowed and not best.is_cut_short,
            parts=parts,
            likelihood=Likelihood(maximum.value, effective, profiler),
        )
        warn_of_doubts(result, best.is_cut_short)
        self.require_accuracy(point, "At the best values: ", result)
        return result

    def refitted(self, region: Coordinates, start: Vector) -> Minimum:
        """A further search, for a profile."""
        return searched(self, region, start, _STEPS_OF_A_PROFILE, False)

    def misses_at(self, point: Vector) -> bool:
        """Whether the likelihood of any data set misses its tolerance at a point."""
        return any(report.missed for report in self._reports(point.tobytes()).values())

    def require_accuracy(self, point: Vector, where: str, result: Any) -> None:
        """Enforce the checks at a point. An `AccuracyError` carries the `result`."""
        self.enforce(list(self._reports(point.tobytes()).values()), point, where, result)

    def _maximum(self, coordinates: Coordinates, point: Vector) -> _Maximum:
        """The observed information at a point, and the gain that is left there.

        The Hessian is from differences of the gradient, which smooth over the kinks that jitter
        gives to the likelihood. Where it is not definite, as on a bound, the outer product of the
        scores replaces it.
        """
        scaled = ScaledObjective.at(self, coordinates, point)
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
        shares = [1.0, 0.3] if step @ slope / 2 > _CONVERGED_GAIN else []
        gains = [scaled(np.clip(share * step, lower, upper))[0] - value for share in shares]
        gain = max(gains, default=0.0) if np.isfinite(slope).all() else np.inf
        return _Maximum(scaled, value, information, float(gain))

    def _checked(self, point: bytes) -> dict[str | None, Report]:
        return {each.label: self.report(each, np.frombuffer(point)) for each in self.data_sets}

    def _require_possible(self, point: Vector, where: str) -> None:
        for each, terms in zip(self.data_sets, self._terms, strict=True):
            if not np.isfinite(terms(point)[0]).all():
                report = self.report(each, point)
                impossible = [message for message in report.warnings if "impossible" in message]
                causes = report.errors if report.failed else [*impossible, *report.errors]
                raise ValueError(each.about(where + (causes or ["the likelihood is NaN."])[0]))


@standard_rules()
def _report(records: Records, experiment: Experiment, with_errors: bool = True) -> Report:
    return records.terms(experiment, with_errors).report


def _further_starts(
    data_sets: Sequence[DataSet], coordinates: Coordinates, point: Vector
) -> list[Vector]:
    """Points near this one, from which a search may reach another maximum."""
    return [
        with_guesses(coordinates, point, [(each, changes)])
        for each in data_sets
        for changes in each.data.further_starts(each.experiment(coordinates, point), each.free)
    ]
