"""The maximum of a log-likelihood within bounds, by the BFGS method.

The first curvature is the outer product of the scores, so the path does not depend on any unit or
on correlations. The line search asks only for the weak Wolfe conditions, which suit a likelihood
that has kinks, or is −∞ in places.

Sources: Berndt, Hall, Hall and Hausman, Ann. Econ. Soc. Meas. 3, 653 (1974); Lewis and Overton,
Math. Program. 141, 135 (2013).
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from .coordinates import Coordinates, Vector
from .search import Record

_NO_GAIN = 5e-4  # A step of a thirtieth of a standard error gains this.
_DAMPING = 0.01  # The least that is added to the diagonal of the first curvature.
_TRIES = 12  # Of one line search.
_RESCALING_GAIN = 8.0  # A search that has gained this much restarts, with new scores.
_RELATIVE_STEP = 1e-6  # Of the differences that give the scores.
_LONGEST_UNIT = 0.5  # For s, skew and the logarithm of a scale.


class Evaluation(NamedTuple):
    """The terms of a log-likelihood, and the gradient of their sum."""

    terms: np.ndarray
    slope: Vector

    @property
    def value(self) -> float:
        """The log-likelihood, or −∞ if it or its gradient is not finite."""
        total = float(self.terms.sum())
        return total if np.isfinite(total) and np.isfinite(self.slope).all() else -np.inf


Objective = Callable[[Vector], Evaluation]


class ScaledObjective(NamedTuple):
    """A log-likelihood as a function of the step from `origin`, in units of rough standard errors.

    Attributes:
        units: the step of `Coordinates.moved` that counts as 1.
        scores: the slope of each term in each such unit.
    """

    objective: Objective
    coordinates: Coordinates
    origin: Vector
    units: Vector
    scores: np.ndarray

    @staticmethod
    def at(objective: Objective, coordinates: Coordinates, origin: Vector) -> "ScaledObjective":
        """Scale it at a point. The scores are finite differences, and so compile nothing more."""
        plain = ScaledObjective(objective, coordinates, origin, np.ones(len(origin)), np.zeros(0))
        (lower, upper), terms = plain.box, objective(origin).terms
        is_dimensionless = plain.is_dimensionless
        sizes = np.where(is_dimensionless, 1.0, np.maximum(abs(origin), abs(coordinates.start)))
        sizes = np.where(sizes > 0, sizes, np.minimum(upper - lower, 1.0))
        steps = _RELATIVE_STEP * sizes * np.where(upper > _RELATIVE_STEP * sizes, 1, -1)
        scores = np.zeros((len(terms), len(origin)))
        for index in np.flatnonzero(upper > lower):
            moved = plain.point(steps * (np.arange(len(origin)) == index))
            scores[:, index] = (objective(moved).terms - terms) / steps[index]
        scores = np.where(np.isfinite(scores), scores, 0.0)
        # Far from the maximum all scores have one sign, and their mean is no measure of curvature.
        norms = np.maximum(np.linalg.norm(scores - scores.mean(0), axis=0), abs(scores.mean(0)))
        units = np.where(norms > 0, 1 / np.where(norms > 0, norms, 1.0), sizes)
        units = np.minimum(
            units,
            np.where(is_dimensionless, _LONGEST_UNIT, np.where(upper > lower, upper - lower, 1.0)),
        )
        return plain._replace(units=units, scores=scores * units)

    @property
    def is_dimensionless(self) -> np.ndarray:
        """The mask of the parameters whose steps have no unit."""
        return self.coordinates.is_scale | self.coordinates.among("s", "skew")

    @property
    def box(self) -> tuple[Vector, Vector]:
        """The bounds of a step."""
        lower, upper = self.coordinates.box(self.origin)
        return lower / self.units, upper / self.units

    def point(self, step: Vector) -> Vector:
        """The parameters after a step."""
        with np.errstate(over="ignore", invalid="ignore"):
            moved = self.coordinates.moved(self.origin, step * self.units)
        return np.clip(moved, self.coordinates.lower, self.coordinates.upper)

    def step(self, point: Vector) -> Vector:
        """The inverse of `point`, for a point that has the same s as the origin."""
        is_scale = self.coordinates.is_scale
        ratio = np.where(is_scale, point, 1.0) / np.where(is_scale, self.origin, 1.0)
        return np.where(is_scale, np.log(ratio), point - self.origin) / self.units

    def __call__(self, step: Vector) -> tuple[float, Vector]:
        found = self.objective(point := self.point(step))
        with np.errstate(over="ignore", invalid="ignore"):
            slope = found.slope @ self.coordinates.tangents(point) * self.units
        return found.value, slope


def quasi_newton(
    objective: Objective, coordinates: Coordinates, start: Vector, record: Record
) -> None:
    """Search from `start` for the maximum. The loss that is recorded is minus the value."""
    point, value = start, objective(start).value
    record(point, -value)
    while np.isfinite(before := value):
        scaled = ScaledObjective.at(objective, coordinates, point)
        for step, value, _ in bfgs_steps(scaled, np.zeros(len(point))):
            record(point := scaled.point(step), -value)
        if value - before < _RESCALING_GAIN:
            return


def bfgs_steps(scaled: ScaledObjective, step: Vector) -> Iterator[tuple[Vector, float, float]]:
    """Each step that BFGS reaches, its value, and the gain that it still expects there."""
    scores, (lower, upper) = scaled.scores - scaled.scores.mean(0), scaled.box
    curvature = scores.T @ scores
    curvature += np.diag(np.maximum(1 - np.diag(curvature), _DAMPING))
    (value, slope), stalls = scaled(step), 0
    while np.isfinite(value):
        move = _newton_move(curvature, slope, lower - step, upper - step)
        yield step, value, (expected := slope @ move - move @ curvature @ move / 2)
        if expected < _NO_GAIN or stalls > 1:
            return
        # A step of a whole unit in a logarithm, or in s, is far enough.
        move /= max(abs(move * scaled.units)[scaled.is_dimensionless].max(initial=0.0), 1.0)
        if (found := _line_search(scaled, step, value, slope, move)) is None:
            return
        move, change = found[0] - step, slope - found[2]
        if move @ change > 1e-9 * (move @ curvature @ move):
            pushed = curvature @ move
            curvature += np.outer(change, change) / (move @ change)
            curvature -= np.outer(pushed, pushed) / (move @ pushed)
        stalls = stalls + 1 if found[1] - value < _NO_GAIN else 0
        step, value, slope = found


def _newton_move(curvature: np.ndarray, slope: Vector, lower: Vector, upper: Vector) -> Vector:
    """The move to the maximum of the quadratic model within the bounds."""
    moves, move = upper > lower, np.zeros(len(slope))
    if moves.any():
        eigenvalues, directions = np.linalg.eigh(curvature[np.ix_(moves, moves)])
        roots = np.sqrt(np.maximum(eigenvalues, 1e-12 * eigenvalues[-1]))
        matrix, target = roots[:, None] * directions.T, slope[moves] @ directions / roots
        move[moves] = lsq_linear(matrix, target, (lower[moves], upper[moves]), "bvls").x
    return move


def _line_search(
    scaled: ScaledObjective, step: Vector, value: float, slope: Vector, move: Vector
) -> tuple[Vector, float, Vector] | None:
    """A step along a move that meets the weak Wolfe conditions, with its value and its slope.

    Failing that, it is one that only gains enough, and failing that None.
    """
    rise, best, share, long = slope @ move, None, 1.0, np.inf
    for _ in range(_TRIES):
        tried = np.clip(step + share * move, *scaled.box)
        reached, there = scaled(tried)
        if reached >= value + 1e-4 * slope @ (tried - step):
            best = tried, reached, there
            if there @ move < 0.9 * rise or not np.allclose(tried, step + share * move):
                break
            share = min(3 * share, (share + long) / 2)
        elif best is not None or share * rise < _NO_GAIN / 10:
            break
        else:
            long, shortfall = share, value + share * rise - reached
            share *= min(max(share * rise / (2 * shortfall), 0.1), 0.6)
    return best
