"""The terms that a fit to records adds when the data demand them.

Each could pass for a jump if it were left out, and could hide true jumps if it were always free. So
a cheap test at the best point says which are worth a search, and each must then gain `GAIN` in the
log-likelihood.

Derivations: "What passes for a jump".
"""

import dataclasses
import functools
from collections.abc import Iterator
from itertools import starmap
from typing import Any

import numpy as np
from scipy.special import softmax

from ..data.records import Experiment, Records, Suspect
from ..model.forces import Poisson
from ..support import arguments
from .coordinates import Bounds, Coordinates, Vector
from .data_sets import DataSet
from .free import coordinates_for
from .maximum_likelihood import MaximumLikelihood
from .model import DETECTOR, SPREAD, Role
from .profiles import Profiler
from .search import GAIN, Addition, Minimum
from .starts import guesses

STRAY = f"{DETECTOR}stray"
_MOST_STRAYS, _FOR_EACH_STRAY = 0.05, 0.15
_SPREADS = 0.4, 0.55, 0.7, 0.9, 1.2
_SHIFTS, _FINE_SHIFTS = np.linspace(-3, 3, 7), np.linspace(-3.6, 3.6, 13)
_WIDEST_SPREAD = 1.3  # Far beyond this, a search would gain from the error of the quadrature.
_WORTH_A_SEARCH = 2.5  # The search gains more than the test, since the other parameters move too.
_WORTH_A_COSTLY_SEARCH = 3.5  # With a spread, each step takes a solve for each node.


def for_records(
    estimator: MaximumLikelihood, best: Minimum, *, bounds: Bounds, may_vary: bool
) -> Iterator[Addition]:
    """The additions that are worth a search from this maximum."""
    coordinates, data_sets = best.coordinates, estimator.data_sets
    experiments = [each.experiment(coordinates, best.point) for each in data_sets]
    detector, values = experiments[0].detector, coordinates.named(best.point)
    is_free = coordinates.shapes.keys().__contains__
    may_stray = detector.leaves_open("stray")
    if (may_stray or is_free(STRAY)) and all(each.outliers is None for each in data_sets):
        cleaned = [
            z.without(z.data.glitches(e)) for z, e in zip(data_sets, experiments, strict=True)
        ]
        if any(each.outliers is not None for each in cleaned):
            yield Addition(
                ("outliers",), lambda: (estimator.with_data_sets(cleaned), best.whole, [best.point])
            )
    suspects = [
        z for each, e in zip(data_sets, experiments, strict=True) for z in each.data.suspects(e)
    ]
    gain, share = estimator.stray_gain(best) if may_stray else (0.0, 0.0)
    if gain > _WORTH_A_SEARCH:
        suspects.append(Suspect({STRAY: share}))
    # Strays would take the slowest of unequal particles, and leave the rest to pass for jumps.
    spread_gain, spread = _spread(estimator, best, bounds) if may_vary else (0.0, [])
    yield from spread * (spread_gain > gain)
    for starts, is_certain in sorted(suspects, key=lambda each: not each.is_certain):
        if (name := next(iter(starts))).startswith(SPREAD):
            starts = _as_the_model_names(data_sets[0], starts) if may_vary else {}
        else:
            is_open = {key: detector.leaves_open(key.removeprefix(DETECTOR)) for key in starts}
            starts = {key: z for key, z in starts.items() if is_open[key] or is_free(key)}
        if any(np.shape(z) != coordinates.shapes.get(key) for key, z in starts.items()):
            built = functools.partial(_extended, estimator, values, starts, bounds)
            judge = None if is_certain else functools.partial(_earns, name, best)
            yield Addition(tuple(starts), built, judge)
    yield from spread


def _spread(
    estimator: MaximumLikelihood, best: Minimum, bounds: Bounds
) -> tuple[float, list[Addition]]:
    """The rough gain from a noise that differs between single records, and any such addition."""
    coordinates, data_sets = best.coordinates, estimator.data_sets
    if not _may_be_unequal(estimator, coordinates, best.point):
        return 0.0, []
    gain, point, spread = max(_spreads(estimator, best), key=lambda each: each[0])
    starts = _as_the_model_names(data_sets[0], {f"{SPREAD}noise": spread})
    limited = dict.fromkeys(starts, (None, _WIDEST_SPREAD)) | dict(bounds)
    built = functools.partial(_extended, estimator, coordinates.named(point), starts, limited)
    addition = Addition(tuple(starts), built, functools.partial(_earns, SPREAD, best))
    return float(gain), [addition] * bool(gain > _WORTH_A_COSTLY_SEARCH)


def against_unequal_particles(profiler: Profiler) -> float:
    """The deviance of Brownian particles whose noise differs between single records."""
    at = profiler.estimator, profiler.coordinates, profiler.point
    return max(-2 * _mixture(*at, 1.0, _FINE_SHIFTS)[0], 0.0) if _may_be_unequal(*at) else np.inf


def _may_be_unequal(estimator: MaximumLikelihood, coordinates: Coordinates, point: Vector) -> bool:
    pairs = ((each.data, each.experiment(coordinates, point)) for each in estimator.data_sets)
    has_jumps = (point[coordinates.is_index] < 0.999).any()
    return bool(has_jumps and coordinates.among("noise").any() and all(starmap(_are_apart, pairs)))


def _are_apart(records: Records, experiment: Experiment) -> bool:
    """Whether each record is of an independent particle, for which no spread is allowed yet."""
    interact = isinstance(experiment.problem.force, Poisson)
    return not (experiment.spreads or interact) and records.leaders(experiment) is None


def _spreads(estimator: MaximumLikelihood, best: Minimum) -> Iterator[tuple[float, Vector, float]]:
    """The rough gain, the point and the spread for a noise that differs between single records.

    The first is for a small spread beside the jumps, and the others for one in their place.
    """
    coordinates, scores = best.coordinates, estimator.scores(best)
    terms = estimator(best.point).terms
    # The score in the spread's square is a second difference in ln(noise).
    own = _odds(estimator, coordinates, best.point, np.array([-0.35, 0.35]), terms).sum(0) - 2
    rest = own - scores @ np.linalg.lstsq(scores, own, rcond=1e-8)[0]
    yield max(rest.sum(), 0.0) ** 2 / (2 * rest @ rest + 1e-300), best.point, 0.5
    for s in (s for s in (1.0, 0.75) if s == 1 or best.point[coordinates.is_index].min() < 0.65):
        yield _mixture(estimator, coordinates, best.point, s, _SHIFTS)


def _mixture(
    estimator: MaximumLikelihood, coordinates: Coordinates, best: Vector, s: float, shifts: Vector
) -> tuple[float, Vector, float]:
    """The gain, the point and the spread of the best mixture over these shifts in ln(noise)."""
    centres, spreads = (z.ravel() for z in np.meshgrid(np.linspace(-2, 2, 41), _SPREADS))
    weights = softmax(-(((shifts - centres[:, None]) / spreads[:, None]) ** 2) / 2, axis=1)
    step = np.where(coordinates.is_index, np.minimum(s, coordinates.upper) - best, 0.0)
    point = np.clip(coordinates.moved(best, step), coordinates.lower, coordinates.upper)
    odds = np.nan_to_num(_odds(estimator, coordinates, point, shifts, estimator(best).terms))
    at = np.log(weights @ odds[:, :: 1 + odds.shape[1] // 4000] + 1e-300).sum(1).argmax()
    gain = np.log(weights[at] @ odds + 1e-300).sum()
    return gain, point * np.exp(centres[at] * coordinates.among("noise")), spreads[at]


def _odds(
    estimator: MaximumLikelihood, coordinates: Coordinates, at: Vector, shifts: Vector, terms: Any
) -> np.ndarray:
    """Each record's likelihood at each shift in ln(noise), over the one that has these `terms`."""
    points = at * np.exp(np.outer(shifts, coordinates.among("noise")))
    return np.exp(np.minimum([estimator(each).terms - terms for each in points], 30.0))


def with_strays_if_need_be(
    estimator: MaximumLikelihood, points: list[Vector], bounds: Bounds
) -> tuple[MaximumLikelihood, Coordinates, list[Vector], tuple[str, ...]]:
    """The estimator, with strays if a few records are impossible at all these starting points."""
    coordinates, detector = estimator.coordinates, estimator.data_sets[0].model.detector
    shares = (np.mean(estimator(point).terms == -np.inf) for point in points)
    if detector and detector.leaves_open("stray") and 0 < (share := min(shares)) < _MOST_STRAYS:
        first = coordinates.named(points[0])
        estimator, more, _ = _extended(estimator, first, {STRAY: share}, bounds)
        return estimator, more, [np.append(point, share) for point in points], (STRAY,)
    return estimator, coordinates, points, ()


def _as_the_model_names(data_set: DataSet, starts: dict[str, Any]) -> dict[str, Any]:
    """The spread of the noise, which a function that builds the problem may call otherwise."""
    own = [n for n, full in data_set.names.items() if data_set.roles.get(full) == Role("noise")]
    return {SPREAD + (own or ["noise"])[0]: starts[f"{SPREAD}noise"]}


def _extended(
    estimator: MaximumLikelihood, values: dict[str, Any], starts: dict[str, Any], bounds: Bounds
) -> tuple[MaximumLikelihood, Coordinates, list[Vector]]:
    """An estimator in which all the data sets share these further parameters."""
    first = estimator.coordinates.named(estimator.coordinates.start)
    data_sets = []
    for each in estimator.data_sets:
        names = each.names | {name: name for name in starts}
        own = {name: arguments.as_float((first | starts)[full]) for name, full in names.items()}
        model = each.model.varying(starts)
        model = dataclasses.replace(model, spreads=model.spread_paths(own))
        roles = {names[name]: role for name, role in model.roles(own)[0].items()}
        data_sets.append(each._replace(model=model, names=names, roles=roles))
    given = {name: arguments.as_float(value) for name, value in (first | starts).items()}
    coordinates = coordinates_for(data_sets, given, bounds)[0]
    # Where a scale has run off toward 0 or ∞, a search finds no slope to bring it back.
    point = coordinates.flat(values | starts)
    point = np.where(coordinates.among("blur"), np.maximum(point, 0.3 * coordinates.start), point)
    point = np.clip(point, coordinates.lower, coordinates.upper)
    extended = MaximumLikelihood(data_sets, coordinates, point)
    fresh = guesses(data_sets, coordinates, point) if coordinates.among("friction").any() else []
    return extended, coordinates, [point, *([extended.best_of(fresh[1:])] if fresh[1:] else [])]


def _earns(name: str, old: Minimum, estimator: MaximumLikelihood, new: Minimum) -> bool:
    least, gain = GAIN, old.loss - new.loss
    if name == STRAY:  # Many strays in a small box would only stand in for a tail.
        count = new.point[new.coordinates.index(STRAY)] * sum(
            len(z.data) for z in estimator.data_sets
        )
        least += estimator.gain_from_the_boxes + _FOR_EACH_STRAY * count
    return gain > least and gain > least * estimator.overstatement(new)
