"""What the two kinds of fit share: a recorded search, and the choice among several."""

import abc
import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..support.checks import Report, Severity
from ..support.progress import progress_bar
from .coordinates import Coordinates, Vector
from .data_sets import DataSet
from .result import Fit
from .starts import mirrored

Record = Callable[[Vector, float], None]
"""Takes each point that a search accepts, with its loss. It raises to end the search early."""

_MOST_ADAPTATIONS = 3


@dataclasses.dataclass(frozen=True)
class Minimum:
    """The best point of one search, the range that it had, and its loss at each step.

    Attributes:
        is_cut_short: it took all of `max_steps`.
    """

    point: Vector
    coordinates: Coordinates
    losses: np.ndarray
    is_cut_short: bool

    @property
    def loss(self) -> float:
        return float(np.nan_to_num(np.fmin.reduce(self.losses), nan=np.inf))


class Estimator(abc.ABC):
    """A loss as a function of the free parameters, with a way to minimise it."""

    data_sets: Sequence[DataSet]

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
        """The fit at this minimum. It raises if the model misses its tolerance there."""

    def refined_at(self, point: Vector) -> Self | None:
        """A copy whose resolution suits this point, or None if no other would be better."""
        found = [self.readapted(each, point) for each in self.data_sets]
        return None if all(map(operator.is_, found, self.data_sets)) else self.with_data_sets(found)

    def enforce(self, reports: Sequence[Report], point: Vector, where: str, result: Any) -> None:
        """Enforce each data set's report at a point. An `AccuracyError` carries the `result`."""
        for each, report in zip(self.data_sets, reports, strict=True):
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
    """A search has taken all of `max_steps`."""


def searched(
    estimator: Estimator, region: Coordinates, start: Vector, max_steps: int, progress: bool | None
) -> Minimum:
    """The best point of one search."""
    points, losses = [], []

    def record(point: Vector, loss: float) -> None:
        points.append(point)
        losses.append(loss)
        bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        bar.update()
        if len(losses) > max_steps:
            raise _OutOfSteps

    with progress_bar(None, "steps", progress) as bar, contextlib.suppress(_OutOfSteps):
        estimator.descend(region, start, record)
    best = points[np.argmin(np.nan_to_num(losses, nan=np.inf))]
    return Minimum(best, region, np.array(losses), is_cut_short=len(losses) > max_steps)


def best_fit(
    estimator: Estimator,
    coordinates: Coordinates,
    starts: list[Vector],
    is_skewed: bool,
    max_steps: int,
    progress: bool | None,
) -> Fit:
    """Search from each start and from the `mirrored` best point, and return the best fit."""

    def search(start: Vector) -> Minimum:
        region = coordinates.on_one_side_of_a_half(start) if is_skewed else coordinates
        found = searched(estimator, region, start, max_steps, progress)
        return found if found.is_cut_short else estimator.improved(found)

    def better(best: Minimum, start: Vector | None) -> Minimum:
        if start is None or estimator.is_perfect(best.loss):
            return best
        other = search(start)
        return other if estimator.is_clearly_lower(other.loss, best.loss) else best

    best = functools.reduce(better, starts[1:], search(starts[0]))
    best = better(best, mirrored(coordinates, best.point))
    # Grids that were chosen at the start may not suit the best point. The search then goes on.
    for _ in range(_MOST_ADAPTATIONS):
        if (finer := estimator.refined_at(best.point)) is None:
            break
        estimator = finer
        best = search(best.point)
    return estimator.result(best)
