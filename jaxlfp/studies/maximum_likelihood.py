"""Fits to records by maximum likelihood, with standard errors from the observed information.

Source: Pawitan, In All Likelihood (2001).
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..data import detector
from ..data.records import Experiment, Records, padded_size
from ..support.checks import Report, warn
from ..support.compilation import compiled, standard_rules
from ..support.host import on_device
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .data_sets import DataSet
from .free import units_of
from .inference import estimates
from .likelihood import Likelihood
from .profiles import Profiler
from .quasi_newton import Evaluation, ScaledObjective, bfgs_steps, quasi_newton
from .result import Fit, Part
from .sandwich import sandwich, square_root
from .search import GAIN, Estimator, Minimum, Record
from .starts import with_guesses

_CLEAR_GAIN = 0.01  # Two maxima that differ by less count as equally high.
_CONVERGED_GAIN = 0.005  # A step of a tenth of a standard error gains this.
_STEP_OF_THE_HESSIAN = 0.25  # In standard errors, were all other parameters known.
_KEPT_POINTS = 16
_MOST_RESTARTS = 4
_SAME_MAXIMUM = 0.3  # In standard errors.
_GAIN_MARGIN = 0.1  # A restart is given up if twice its expected gain and this would not win.
_FEWEST_CLUSTERS = 15
_STRAYS = "About {} of the records seem to be strays, which pass for jumps. Leave stray out."


@compiled
def _terms_and_slope(terms: Program, weights: ArrayLike, point: ArrayLike) -> tuple[Array, Array]:
    """All the terms, and the gradient of their weighted sum."""
    values, pull_back = jax.vjp(terms, point)
    return values, pull_back(weights)[0]


class _Terms:
    """The terms of one data set and the gradient of their sum, as functions of its own parameters.

    Data sets of about one size share a compiled program. The last few points are remembered, since
    a difference in the parameter of another data set leaves this one as it is.
    """

    def __init__(self, data_set: DataSet, coordinates: Coordinates, point: Vector) -> None:
        records, self.indices = data_set.data.padded(), data_set.indices(coordinates)
        self.clusters = data_set.data.clusters(data_set.experiment(coordinates, point))
        self._weights = 1.0 * (np.arange(padded_size(len(self.clusters))) < len(self.clusters))

        @standard_rules()
        def terms(own: Array) -> Array:
            experiment = data_set.model.experiment(data_set.named(coordinates, own))
            values, report, _ = records.terms(experiment, with_errors=False)
            return report.enforce(values, throw=False)

        self._program = on_device(Program(terms, point[self.indices]))
        self._at = functools.lru_cache(_KEPT_POINTS)(self._evaluated)

    def __call__(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._at(point[self.indices].tobytes())

    def ignoring(self, cluster: int) -> "_Terms":
        """A copy in which the terms of one cluster are 0. It compiles nothing."""
        other = copy.copy(self)
        other._weights = self._weights * np.resize(self.clusters != cluster, len(self._weights))
        other._at = functools.lru_cache(_KEPT_POINTS)(other._evaluated)
        return other

    def _evaluated(self, own: bytes) -> tuple[np.ndarray, np.ndarray]:
        values, slope = _terms_and_slope(self._program, self._weights, np.frombuffer(own))
        return np.where(self._weights, values, 0.0)[: len(self.clusters)], np.asarray(slope)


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

    scattered_points = 10

    def __init__(
        self, data_sets: Sequence[DataSet], coordinates: Coordinates, start: Vector
    ) -> None:
        self.data_sets, self.coordinates, self._start = data_sets, coordinates, start
        self._terms = [_Terms(each, coordinates, start) for each in data_sets]
        self._reports = functools.lru_cache(1)(self._checked)
        self._maxima: dict[bytes, _Maximum] = {}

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
        report = self.reports(point)[[z.label for z in self.data_sets].index(data_set.label)]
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
        root, effective, clusters = self._sandwich(best) or (hessian_root, None, math.inf)
        count = len(self(point).terms)
        # A position, a force or a delay that is near 0 is not therefore unknown.
        influence = np.sqrt(count) * maximum.scaled.units
        is_offset = coordinates.among("force", "at", "centre", "spread", *detector.NAMES)
        sizes = coordinates.sizes(point, influence, self.data_sets[0].model.grid)
        sizes = np.where(is_offset, np.maximum(sizes, influence), sizes)
        found, naive = (
            estimates(coordinates, point, each / maximum.scaled.units, 1.0, sizes)
            for each in (root, hessian_root)
        )
        covariance = found["covariance"]
        with np.errstate(all="ignore"):
            inflation = np.nan_to_num(np.diag(covariance) / np.diag(naive["covariance"]), nan=1.0)
        if effective is not None:
            # On the bound s = 1 the sandwich is noisy, and all the lags see the same few jumps.
            at_least = np.where(coordinates.is_index, effective / len(point), 0.0)
            inflation = np.maximum(inflation, at_least)
        profiler = Profiler(
            self, coordinates, point, maximum.value, covariance, inflation, clusters - 1, {}
        )
        parts: list[Part] = []
        misfits: list[str] = []
        for each, experiment in pairs:
            with standard_rules():
                prediction = each.data.prediction(experiment)
                misfits += map(each.about, each.data.misfits(experiment, prediction))
            data, outliers = each.outliers or (each.data, None)
            parts.append(Part(each.label, data, prediction=prediction, outliers=outliers))
        if not pairs[0][1].detector.has("stray") and not pairs[0][1].detector.leaves_open("stray"):
            gain, share = self.stray_gain(best)
            misfits += [_STRAYS.format(max(round(share * count), 1))] * bool(gain > GAIN)
        if clusters < _FEWEST_CLUSTERS:
            warn(
                f"The standard errors rest on only {clusters} independent tracks or blocks of a "
                "track, so they may be far too small. Add tracks, or use shorter lags."
            )
        is_comparable = effective is None and all(part.outliers is None for part in parts)
        aic = 2 * (len(point) - maximum.value) if is_comparable else math.nan
        # A composite log-likelihood overstates every difference, by the mean of the inflations.
        allowed = 2 * _CONVERGED_GAIN * self.overstatement(best)
        return Fit(
            **found,
            losses=best.losses,
            converged=maximum.gain <= allowed and not best.is_cut_short,
            parts=parts,
            likelihood=Likelihood(maximum.value, aic, effective, profiler),
            misfits=tuple(misfits),
            has_sandwich_errors=effective is not None,
            units={k: z for each, own in pairs for k, z in units_of(each, own).items()},
        )

    def reports(self, point: Vector) -> list[Report]:
        return self._reports(point.tobytes())

    def without_the_decisive(self, point: Vector, other: Vector, least: float) -> Self | None:
        gains = [np.bincount(z.clusters, z(point)[0] - z(other)[0].clip(-1e9)) for z in self._terms]
        if not gains[index := int(np.argmax([each.max() for each in gains]))].max() > least:
            return None
        found = copy.copy(self)
        found._terms = list(self._terms)
        found._terms[index] = self._terms[index].ignoring(int(gains[index].argmax()))
        return found

    def overstatement(self, best: Minimum) -> float:
        """The factor by which a difference in this log-likelihood overstates the evidence."""
        return (
            1.0 if (found := self._sandwich(best)) is None else max(found[1] / len(best.point), 1)
        )

    @property
    def gain_from_the_boxes(self) -> float:
        """The sum of `Records.gain_from_the_box`.

        In a composite likelihood one jump is in more terms than the overstatement allows for.
        """
        return sum(
            each.data.gain_from_the_box
            * (1 + 2 * each.data.is_composite(each.experiment(self.coordinates, self._start)))
            for each in self.data_sets
        )

    def stray_gain(self, best: Minimum) -> tuple[float, float]:
        """About the gain from allowing for stray records, and their share.

        The other parameters take one step of the scoring method, without those records.
        """
        experiments = [each.experiment(best.coordinates, best.point) for each in self.data_sets]
        strays = [
            z.data.stray_densities(e) for z, e in zip(self.data_sets, experiments, strict=True)
        ]
        terms = self(best.point).terms
        if any(each is None for each in strays):  # Only a search can tell.
            is_brownian = (best.point[best.coordinates.is_index] > 0.999).all()
            has_s = best.coordinates.is_index.any()
            return (0.0 if has_s and is_brownian else GAIN), 1 / len(terms)
        odds = np.concatenate(strays) * np.exp(np.minimum(-terms, 600))
        scores = self.scores(best)[:, ~best.coordinates.at_bound(best.point)]
        found = [(0.0, 0.0)]
        for share in np.geomspace(1 / len(terms), 0.2, 8) if len(terms) > 10 else ():
            ratios = 1 - share + share * odds
            own = scores * ((1 - share) / ratios)[:, None]
            slope = own.sum(0) - scores.sum(0)
            step = np.linalg.lstsq(own.T @ own, slope, rcond=1e-8)[0]
            found.append((np.log(ratios).sum() + min(slope @ step / 2, GAIN), share))
        gain, share = max(found, key=lambda each: each[0])
        return float(gain) / self.overstatement(best) - self.gain_from_the_boxes, float(share)

    def scores(self, best: Minimum) -> np.ndarray:
        """The slope of each term in each parameter, in units of its rough standard error."""
        return self._maximum(best.coordinates, best.point).scaled.scores

    def _sandwich(self, best: Minimum) -> tuple[np.ndarray, float, int] | None:
        """The result of `sandwich`, if the likelihood is composite."""
        pairs = [(z.data, z.experiment(best.coordinates, best.point)) for z in self.data_sets]
        if not any(records.is_composite(experiment) for records, experiment in pairs):
            return None
        maximum = self._maximum(best.coordinates, best.point)
        clusters = [each.clusters for each in self._terms]
        return sandwich(maximum.information, maximum.scaled.scores, clusters)

    def _maximum(self, coordinates: Coordinates, point: Vector) -> _Maximum:
        """The observed information at a point, and the gain that is left there.

        The Hessian is from differences of the gradient, which smooth over the kinks that jitter
        gives to the likelihood. Where it is not definite, as on a bound, the outer product of the
        scores replaces it.
        """
        if (key := point.tobytes()) in self._maxima:
            return self._maxima[key]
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
        return self._maxima.setdefault(key, _Maximum(scaled, value, information, float(gain)))

    def _checked(self, point: bytes) -> list[Report]:
        return [self.report(each, np.frombuffer(point)) for each in self.data_sets]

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
