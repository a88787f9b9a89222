"""Where the searches of a fit begin."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..model.observations import Observations
from ..support import arguments
from .coordinates import Coordinates, Vector

Starts = int | Sequence[Mapping[str, Any]]

# A start on the other side of s = ½ is between these distances from it.
_NEAREST, _FURTHEST = 0.1, 0.25
_SCATTER = 5.0  # A drawn start has its scales within this factor of the given ones.
_INNER = 0.8  # It is in this middle share of a range that has two ends.


def starting_points(coordinates: Coordinates, starts: Starts, is_skewed: bool) -> list[Vector]:
    """The given start, further ones, and with skew at least one on each side of s = ½."""
    if isinstance(starts, Sequence):
        more = [_changed(coordinates, changes) for changes in starts]
    else:
        rng = np.random.default_rng(0)
        more = [_drawn(coordinates, rng, n) for n in range(1, arguments.count("starts", starts, 1))]
    points, index = [coordinates.start, *more], coordinates.is_index
    if not (is_skewed and index.any()):
        return points
    distance = np.clip(abs(coordinates.start[index][0] - 0.5), _NEAREST, _FURTHEST)
    points = [point for point in points if (point[index] != 0.5).all()]
    for side in (1, -1):
        other = _with_s(coordinates, coordinates.start, 0.5 + side * distance)
        sides = [np.sign(point[index][0] - 0.5) for point in (other, *points)]
        if sides[0] == side and side not in sides[1:]:
            points.append(other)
    return points


def mirrored(coordinates: Coordinates, point: Vector) -> Vector | None:
    """(1 − s, 1/ε), if both are free and ε is near enough to 1 to make it a second minimum."""
    values = coordinates.named(point)
    if "s" not in values or not 0.01 < values.get("eps", 0.0) < 100:
        return None
    values |= {"s": np.clip(1 - values["s"], 0.1, 0.9), "eps": 1 / values["eps"]}
    return np.clip(coordinates.flat(values), coordinates.lower, coordinates.upper)


def away_from_a_half(coordinates: Coordinates, point: Vector) -> list[Vector]:
    """A start far to each side of s = ½, if a search with skew has ended near there.

    Skew shifts the bulk without limit toward ½, and a force that undoes the shift makes a valley
    there into which searches slide.
    """
    if not (np.abs(point[coordinates.is_index] - 0.5) < _NEAREST / 2).any():
        return []
    starts = (_with_s(coordinates, coordinates.start, 0.5 + side * _FURTHEST) for side in (1, -1))
    return [start for start in starts if (start[coordinates.is_index] != 0.5).all()]


def typical_speed(observations: Observations, friction: float) -> float:
    """The speed that carries a particle across the data before it is forgotten, or else 1."""
    x, weights = observations.x, np.abs(observations.density)
    if not weights.any() or observations.t.max() <= 0:
        return 1.0
    spread = np.average(np.abs(x - np.average(x, weights=weights)), weights=weights)
    length = spread if np.ptp(x[weights > 0]) else np.abs(x).max()
    return float(length * max(friction, 1 / observations.t.max())) or 1.0


def _with_s(coordinates: Coordinates, point: Vector, s: float) -> Vector:
    index, bounds = coordinates.is_index, (coordinates.lower, coordinates.upper)
    step = np.where(index, np.clip(s, *bounds) - point, 0.0)
    return np.clip(coordinates.moved(point, step), *bounds)


def _changed(coordinates: Coordinates, changes: Any) -> Vector:
    values = coordinates.named(coordinates.start)
    if not isinstance(changes, Mapping) or not changes.keys() <= values.keys():
        raise ValueError(
            f"starts holds {arguments.brief(changes)}, but each must map some of "
            f"{', '.join(values)} to values."
        )
    if "s" in changes:
        values = coordinates.named(_with_s(coordinates, coordinates.start, changes["s"]))
    point = coordinates.flat(values | dict(changes)).astype(float)
    coordinates.require_inside(point)
    if zero := coordinates.names(coordinates.is_scale & (point == 0)):
        raise ValueError(f"{zero[0]} = 0, but a fit must start it above 0.")
    return point


def _drawn(coordinates: Coordinates, rng: np.random.Generator, number: int) -> Vector:
    """A start at random, on the side of s = ½ that the one before it was not on."""
    lower, upper, index = coordinates.lower, coordinates.upper, coordinates.is_index
    shares = rng.uniform(-1, 1, len(lower))
    point = coordinates.moved(coordinates.start, coordinates.is_scale * math.log(_SCATTER) * shares)
    closed = np.isfinite(upper - lower) & ~coordinates.is_scale & ~index
    point[closed] = lower[closed] + (upper - lower)[closed] * (1 + _INNER * shares[closed]) / 2
    side = (-1) ** number * (1 if (coordinates.start[index] >= 0.5).all() else -1)
    return _with_s(coordinates, point, 0.5 + side * rng.uniform(_NEAREST / 2, _FURTHEST + _NEAREST))
