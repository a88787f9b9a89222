"""Where the searches of a fit begin."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..data.initial_guesses import Guess, Scales, for_a_cloud, release
from ..data.records import Experiment, Records
from ..support import arguments
from .coordinates import Coordinates, Vector
from .data_sets import DataSet
from .peaks import peak

Starts = int | Sequence[Mapping[str, Any]]

# A start on the other side of s = ½ is between these distances from it.
_NEAREST, _FURTHEST = 0.1, 0.25
_SCATTER = 5.0  # A drawn start has its scales within this factor of the given ones.
_APART = 0.3
_INNER = 0.8  # A drawn start stays in this middle share of a bounded range.


def guesses(data_sets: Sequence[DataSet], coordinates: Coordinates, start: Vector) -> list[Vector]:
    """The points that the data suggest. A shared parameter gets the median of its guesses."""
    suggested = {n: _suggested(each, coordinates, start) for n, each in enumerate(data_sets)}
    sets = [data_sets[n] for n, own in suggested.items() if own]
    together = zip(*filter(None, suggested.values()), strict=False)
    points = (with_guesses(coordinates, start, zip(sets, each, strict=True)) for each in together)
    distinct = {point.tobytes(): point for point in points if not np.array_equal(point, start)}
    return [point for point in distinct.values() if np.isfinite(point).all()]


def with_guesses(
    coordinates: Coordinates, point: Vector, guessed: Iterable[tuple[DataSet, Guess]]
) -> Vector:
    """A point with the values that these data sets suggest, within the bounds."""
    found: dict[str, list[float]] = {}
    for each, guess in guessed:
        for name, (kind, axis) in each.roles.items():
            if kind in guess:
                found.setdefault(name, []).append(np.ravel(guess[kind])[axis or 0])
    values = coordinates.named(point) | {name: np.median(z) for name, z in found.items()}
    return np.clip(coordinates.flat(values), coordinates.lower, coordinates.upper)


def _suggested(data_set: DataSet, coordinates: Coordinates, start: Vector) -> list[Guess]:
    experiment = data_set.experiment(coordinates, start)
    if isinstance(data_set.data, Records):
        return data_set.data.guesses(experiment, data_set.free)
    if not data_set.free & {"noise", "force", "at"}:
        return []
    problem, grid, method, *_ = experiment
    if (first := release(problem, grid)) is None:
        return []
    found = peak(data_set.data, first[0], data_set.has_background)
    return for_a_cloud(problem, grid, method, found, data_set.free) if found else []


def scales(data_set: DataSet, experiment: Experiment) -> Scales:
    """The typical speed and time of the motion that the data show."""
    if isinstance(data := data_set.data, Records):
        return data.scales(experiment)
    first = release(experiment.problem, experiment.grid)
    origin = np.zeros(len(data.positions)) if first is None else first[0]
    found = peak(data, origin, data_set.has_background)
    return Scales.of_a_cloud(experiment.problem, found.time, found.scale) if found else Scales()


def starting_points(
    coordinates: Coordinates, first: Vector, starts: Starts, is_skewed: bool
) -> list[Vector]:
    """The first start, further ones, and with skew at least one on each side of s = ½."""
    if isinstance(starts, Sequence):
        more = [_changed(coordinates, first, changes) for changes in starts]
    else:
        rng, count = np.random.default_rng(0), arguments.count("starts", starts, 1)
        more = [
            _drawn(coordinates, first, rng, number, rng.uniform(-1, 1, len(first)))
            for number in range(1, count)
        ]
    points, index = [first, *more], coordinates.is_index
    if not (is_skewed and index.any()):
        return points
    distance = np.clip(abs(first[index][0] - 0.5), _NEAREST, _FURTHEST)
    points = [point for point in points if (point[index] != 0.5).all()]
    for side in (1, -1):
        other = _with_s(coordinates, first, 0.5 + side * distance)
        sides = [np.sign(point[index][0] - 0.5) for point in (other, *points)]
        if sides[0] == side and side not in sides[1:]:
            points.append(other)
    return points


def scattered(coordinates: Coordinates, centres: Sequence[Vector], count: int) -> list[Vector]:
    """Seeded points around each of these in turn, from which to look for another minimum."""
    rng, points = np.random.default_rng(0), []
    is_open = ~(np.isfinite(coordinates.upper - coordinates.lower) | coordinates.is_scale)
    # Each parameter's range is covered evenly, as in a Latin hypercube.
    shares = rng.permuted(np.tile(np.linspace(-1, 1, count), (len(is_open), 1)), axis=1).T
    for number, own in enumerate(shares):
        point = _drawn(coordinates, centres[number % len(centres)], rng, number // 2, 1.4 * own)
        point *= np.where(is_open, _SCATTER**own * rng.choice([1, 1, -1], len(own)), 1.0)
        points.append(np.clip(point, coordinates.lower, coordinates.upper))
    return points


def is_apart(coordinates: Coordinates, point: Vector, others: Sequence[Vector]) -> bool:
    """Whether a search from this point may end elsewhere than at, or from, any of the others."""
    sizes = np.where(coordinates.among("s", "skew"), 0.5, np.maximum(abs(point), np.abs(others)))
    return bool((abs(point - np.array(others)) > _APART * sizes).any(1).all())


def mirrored(coordinates: Coordinates, point: Vector) -> Vector | None:
    """(1 − s, 1/ε), if both are free and ε is near enough to 1 to make it a second minimum."""
    values = coordinates.named(point)
    if "s" not in values or not 0.01 < values.get("eps", 0.0) < 100:
        return None
    values |= {"s": np.clip(1 - values["s"], 0.1, 0.9), "eps": 1 / values["eps"]}
    return np.clip(coordinates.flat(values), coordinates.lower, coordinates.upper)


def _with_s(coordinates: Coordinates, point: Vector, s: float) -> Vector:
    index, bounds = coordinates.is_index, (coordinates.lower, coordinates.upper)
    step = np.where(index, np.clip(s, *bounds) - point, 0.0)
    return np.clip(coordinates.moved(point, step), *bounds)


def _changed(coordinates: Coordinates, first: Vector, changes: Any) -> Vector:
    values = coordinates.named(first)
    if not isinstance(changes, Mapping) or not changes.keys() <= values.keys():
        raise ValueError(
            f"starts holds {arguments.brief(changes)}, but each must map some of "
            f"{', '.join(values)} to values."
        )
    if "s" in changes:
        values = coordinates.named(_with_s(coordinates, first, changes["s"]))
    point = coordinates.flat(values | dict(changes)).astype(float)
    coordinates.require_inside(point)
    if zero := coordinates.names(coordinates.is_scale & (point == 0)):
        raise ValueError(f"{zero[0]} = 0, but a fit must start it above 0.")
    return point


def _drawn(
    coordinates: Coordinates, first: Vector, rng: np.random.Generator, number: int, shares: Vector
) -> Vector:
    """A random start. Successive ones alternate between the sides of s = ½."""
    lower, upper, index = coordinates.lower, coordinates.upper, coordinates.is_index
    point = coordinates.moved(first, coordinates.is_scale * math.log(_SCATTER) * shares)
    closed = (
        np.isfinite(upper - lower) & ~coordinates.is_scale & ~index & ~coordinates.among("stray")
    )
    point[closed] = (
        lower[closed] + (upper - lower)[closed] * (1 + _INNER * shares[closed].clip(-1, 1)) / 2
    )
    side = (-1) ** number * (1 if (first[index] >= 0.5).all() else -1)
    return _with_s(coordinates, point, 0.5 + side * rng.uniform(_NEAREST / 2, _FURTHEST + _NEAREST))
