"""What the two kinds of fit share: a recorded search, and the choice among several."""

import abc
import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..support.checks import Report, Severity
from ..support.progress import progress_bar
from .coordinates import Coordinates, Vector
from .data_sets import DataSet
from .inference import warn_of_doubts
from .result import Fit
from .starts import is_apart, mirrored, scattered

Record = Callable[[Vector, float], None]
"""Takes each point that a search accepts, with its loss. It raises to end the search early."""

GAIN = 5.0
"""What a term must gain in the log-likelihood, to be added to a fit."""

_MOST_ADAPTATIONS, _MOST_REWEIGHTINGS = 3, 8
_STEPS_OF_A_PROFILE = 200


@dataclasses.dataclass(frozen=True)
class Minimum:
    """The best point of one search, the range that it had, and its loss at each step.

    Attributes:
        is_cut_short: it took all of `max_steps`.
        whole: the range of the fit, of which `coordinates` may be a part.
    """

    point: Vector
    coordinates: Coordinates
    losses: np.ndarray
    is_cut_short: bool
    whole: Coordinates

    @property
    def loss(self) -> float:
        return float(np.nan_to_num(np.fmin.reduce(self.losses), nan=np.inf))


class Addition(NamedTuple):
    """Terms that the data may demand.

    Attributes:
        build: it gives the estimator with those terms, its parameters and the points to start from.
        earns: given that estimator and its minimum, whether they stay. With None they always do.
    """

    names: tuple[str, ...]
    build: Callable[[], tuple[Any, Coordinates, list[Vector]]]
    earns: Callable[[Any, Minimum], bool] | None = None


class Estimator(abc.ABC):
    """A loss as a function of the free parameters, with a way to minimise it.

    Attributes:
        scattered_points: how many points are tried for another minimum, if the model misfits.
        restarts: points that may suit other weights better than the last minimum does.
    """

    data_sets: Sequence[DataSet]
    scattered_points: int
    restarts: Sequence[Vector] = ()

    @abc.abstractmethod
    def loss(self, point: Vector) -> float:
        """The loss at a point. It is infinite or NaN where the model is not defined."""

    @abc.abstractmethod
    def descend(self, region: Coordinates, start: Vector, record: Record) -> None:
        """Search from a start until a step gains next to nothing."""

    @abc.abstractmethod
    def is_clearly_lower(self, loss: float, best: float) -> bool:
        """Whether a loss is below the best by more than the tolerance of a search."""

    @abc.abstractmethod
    def readapted(self, data_set: DataSet, point: Vector) -> DataSet:
        """The data set itself or, if its resolution is too coarse at this point, a finer copy."""

    @abc.abstractmethod
    def report(self, data_set: DataSet, point: Vector) -> Report:
        """The checks on the model of a data set at a point, from a plain call."""

    @abc.abstractmethod
    def with_data_sets(self, data_sets: Sequence[DataSet]) -> Self:
        """A copy of this estimator, for other data sets."""

    @abc.abstractmethod
    def result(self, best: Minimum) -> Fit:
        """The fit at this minimum, with its misfits."""

    @abc.abstractmethod
    def reports(self, point: Vector) -> Sequence[Report]:
        """The checks on all the data sets. Those at the last point are remembered."""

    def reweighted(self, best: Minimum) -> Self | None:
        """A copy with the weights that the residuals call for, or None if it has them."""
        return None

    def without_the_decisive(self, point: Vector, other: Vector, least: float) -> Self | None:
        """A copy without the record that most prefers a point to the other, if it gains `least`.

        In a composite likelihood that is a track, or a block of one.
        """
        return None

    def refitted(self, region: Coordinates, start: Vector, least_gain: float) -> Minimum:
        """A further search, for a profile. It ends once a few steps gain less than this."""
        return searched(self, region, start, _STEPS_OF_A_PROFILE, False, least_gain)

    def misses_at(self, point: Vector) -> bool:
        """Whether the model of any data set misses its tolerance at a point."""
        return any(report.missed for report in self.reports(point))

    def refined_at(self, point: Vector) -> Self | None:
        """A copy whose resolution suits this point, or None if no other would be better."""
        found = [self.readapted(each, point) for each in self.data_sets]
        return None if all(map(operator.is_, found, self.data_sets)) else self.with_data_sets(found)

    def enforce(self, point: Vector, where: str, result: Any) -> None:
        """Enforce each data set's report at a point. An `AccuracyError` carries the `result`."""
        for each, report in zip(self.data_sets, self.reports(point), strict=True):
            if report.missed and each.model.is_adapted:
                # A method that is free to refine names the true obstacle.
                plain = self.report(each._replace(model=each.model.unadapted()), point)
                report = plain if plain.missed else report
            report = report.reworded(lambda message: where + message, only=Severity.MISS)
            report.reworded(each.about).enforce(result)

    def best_of(self, points: Sequence[Vector]) -> Vector:
        """The point with the lowest loss, or the first of several."""
        losses = [self.loss(point) for point in points] if len(points) > 1 else [0.0]
        return points[int(np.argmin(np.nan_to_num(losses, nan=np.inf, posinf=np.inf)))]

    def improved(self, best: Minimum) -> Minimum:
        """This minimum, or a lower one nearby."""
        return best

    def is_perfect(self, loss: float) -> bool:
        """Whether no other start could do better."""
        return False


class _OutOfSteps(Exception):
    """A search has taken all of `max_steps`, or has stalled."""


def searched(
    estimator: Estimator,
    region: Coordinates,
    start: Vector,
    max_steps: int,
    progress: bool | None,
    least_gain: float = -np.inf,
) -> Minimum:
    """The best point of one search."""
    points, losses = [], []

    def record(point: Vector, loss: float) -> None:
        points.append(point)
        losses.append(loss)
        bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        bar.update()
        if len(losses) > max_steps or (len(losses) > 3 and losses[-4] - loss < least_gain):
            raise _OutOfSteps

    with progress_bar(None, "steps", progress) as bar, contextlib.suppress(_OutOfSteps):
        estimator.descend(region, start, record)
    best = points[np.argmin(np.nan_to_num(losses, nan=np.inf))]
    return Minimum(best, region, np.array(losses), len(losses) > max_steps, region)


class _Found(NamedTuple):
    estimator: Estimator
    best: Minimum
    added: tuple[str, ...] = ()

    def fit(self) -> Fit:
        result = self.estimator.result(self.best)
        has_outliers = any(part.outliers is not None for part in result.parts)
        added = dict.fromkeys([*self.added, *["outliers"] * has_outliers])
        return dataclasses.replace(result, added=tuple(added))


class Search(NamedTuple):
    """How a fit searches.

    Attributes:
        additions: it gives those that are worth a search, for an estimator and its minimum.
    """

    additions: Callable[[Any, Minimum], Iterator[Addition]]
    is_skewed: bool
    max_steps: int
    progress: bool | None

    def best_fit(
        self,
        estimator: Estimator,
        coordinates: Coordinates,
        starts: list[Vector],
        added: tuple[str, ...],
    ) -> Fit:
        """The best fit from these starts, with any terms that the data demand.

        It raises if the model misses its tolerance there.
        """
        best = self._best_from(estimator, coordinates, starts)
        best = self._better(estimator, best, mirrored(coordinates, best.point))
        found = self._completed(first := self._settled(_Found(estimator, best, added)))
        result = found.fit()
        # A local minimum misfits, or else an amplitude or outliers make up for it.
        is_doubtful = result.misfits or (result.added and not result.is_of_records)
        if is_doubtful and not best.is_cut_short:
            base = first if not result.is_of_records else found
            for each in [base] + [found] * bool(result.misfits and found is not base):
                if (other := self._elsewhere(each, starts[0])) is not each.best:
                    found = self._completed(self._settled(each._replace(best=other)))
                    result = found.fit()
                    break
        warn_of_doubts(result, found.best.is_cut_short)
        found.estimator.enforce(found.best.point, "At the best values: ", result)
        return result

    def _from(self, estimator: Estimator, coordinates: Coordinates, start: Vector) -> Minimum:
        region = coordinates.on_one_side_of_a_half(start) if self.is_skewed else coordinates
        found = searched(estimator, region, start, self.max_steps, self.progress)
        found = found if found.is_cut_short else estimator.improved(found)
        return dataclasses.replace(found, whole=coordinates)

    def _best_from(
        self, estimator: Estimator, coordinates: Coordinates, starts: list[Vector]
    ) -> Minimum:
        first = self._from(estimator, coordinates, starts[0])
        return functools.reduce(functools.partial(self._better, estimator), starts[1:], first)

    def _better(self, estimator: Estimator, best: Minimum, start: Vector | None) -> Minimum:
        if start is None or estimator.is_perfect(best.loss):
            return best
        other = self._from(estimator, best.whole, start)
        return other if estimator.is_clearly_lower(other.loss, best.loss) else best

    def _elsewhere(self, found: _Found, first: Vector) -> Minimum:
        """The best minimum, after searches from the lowest of many scattered points."""
        estimator, best, _ = found
        centre = first if first.shape == best.point.shape else best.point
        points = scattered(best.whole, [centre, best.point], estimator.scattered_points)
        losses = np.nan_to_num(
            [estimator.loss(point) for point in points], nan=np.inf, posinf=np.inf
        )
        known = [best.point]
        for index in (index for index in np.argsort(losses) if losses[index] < np.inf):
            if len(known) <= len(points) // 10 and is_apart(best.whole, points[index], known):
                known.append(points[index])
                best = self._better(estimator, best, points[index])
        return best

    def _settled(self, found: _Found) -> _Found:
        """Grids and weights that were chosen at the start may not suit the best point."""
        estimator, best, added = found
        for _ in range(_MOST_ADAPTATIONS):
            if (finer := estimator.refined_at(best.point)) is None:
                break
            estimator, best = finer, self._from(finer, best.whole, best.point)
        for _ in range(_MOST_REWEIGHTINGS * (not best.is_cut_short)):
            if (other := estimator.reweighted(best)) is None:
                break
            start = other.best_of([best.point, *other.restarts])
            estimator, best = other, self._from(other, best.whole, start)
        return _Found(estimator, best, added)

    def _completed(self, found: _Found) -> _Found:
        """With each addition that earns its place. After one, the others are judged anew."""
        tried = set()
        is_sound = np.isfinite(found.best.loss) and not found.best.is_cut_short
        for names, build, earns in self.additions(found.estimator, found.best) if is_sound else ():
            if names not in tried:
                tried.add(names)
                estimator, coordinates, starts = build()
                best = self._best_from(estimator, coordinates, starts)
                if earns is None or earns(estimator, best):
                    return self._completed(
                        self._settled(_Found(estimator, best, found.added + names))
                    )
        return found
