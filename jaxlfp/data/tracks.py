"""The paths of single particles, and their likelihood.

Derivations: "The likelihood of tracks".
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..methods import driver
from ..methods.interface import Request
from ..methods.scope import Analysis
from ..model.features import MEDIA, Feature
from ..model.grid import Grid
from ..model.parameters import in_range
from ..model.problem import Problem, validate
from ..model.units import Units
from ..stable import isotropic, standard
from ..support import arguments
from ..support.checks import Check, Report
from ..support.compilation import compiled
from ..support.special import max_abs
from . import track_curves, transitions
from .initial_guesses import Guess, Response, Scales, rate
from .particle_columns import particle_columns
from .points import PointRecords, median_and_width
from .records import Columns, Experiment, Terms, padded_size
from .track_order import Increments, in_order, increments
from .transitions import LinearModel, Transition
from .zero_increments import ZeroIncrements

LAGS: tuple[int, ...] = (1, 2, 4, 8)

_NOT_LINEAR = MEDIA | {Feature.FORCE, Feature.PERIODIC_TRAP}
_NO_SKEW = "Tracks take skew only in one dimension, and without a Detector's blur."
_CLUSTERS = 40  # For sandwich errors, a long track is cut into blocks of 1/40 of all the data,
_LAGS_IN_A_BLOCK = 4  # and of at least so many of the longest lag.
_DECAYS = (0.003, 0.05, 0.5, 3.0)  # The guesses for a rate, times the time between two points.


class Tracks(PointRecords):
    """The positions or else the velocities of particles that were followed in time.

    A DataFrame, a Dataset or a mapping can be the only argument. Its columns are t or frame, track,
    and x, y, z or else v, vy, vz, by these names or by those of trackpy or TrackMate. The times may
    be uneven. Points with a missing value are left out with a warning, and leave a gap.

    The problem's `initial` plays no part. Its force must be uniform or, for x, a `Harmonic`.

    Args:
        t: the times, from any origin.
        x, v: one value for each time, or a vector with two or three components. Positions must
            not be wrapped into a periodic domain.
        track: a label for each point. Without it they are all one series.
        units: as {"x": "µm", "t": "s"}, for plain numbers.
        lags: a composite likelihood takes the increments over so many points. The longest should
            span the time in which a particle forgets its velocity.
    """

    columns = ("t", "x", "v", "track")
    options = ("lags",)
    parameters = ("blur",)

    track: np.ndarray
    lags: tuple[int, ...] = eqx.field(static=True)
    is_padded: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        t: Any,
        x: Any = None,
        v: Any = None,
        track: Any = None,
        *,
        units: Mapping[str, str] | Units | None = None,
        lags: Sequence[int] = LAGS,
    ) -> None:
        columns = particle_columns("Tracks", {"t": t, "x": x, "v": v, "track": track}, units)
        if columns.x is not None and columns.v is not None:
            raise ValueError(
                "Tracks cannot take x and v together. Under a uniform force give v alone, whose "
                "likelihood is exact, and otherwise x."
            )
        self._take(columns := in_order(columns))
        self.track, self.is_padded = np.asarray(columns.track), False
        counts = {arguments.count("A lag", lag, 1) for lag in np.atleast_1d(lags).tolist()}
        self.lags = tuple(sorted(counts))

    def __repr__(self) -> str:
        count = len(np.unique(self.track))
        return f"Tracks: {count} with {len(self)} points of {self._span()}"

    def select(self, keep: Any) -> Self:
        """The points where a mask holds, as in `tracks.select(tracks.track < 100)`."""
        columns: Any = super().select(keep).as_columns()
        chosen = type(self)(**columns, lags=self.lags)
        return chosen._with({"units": self.units, "quantities": self.quantities})

    def request(self, problem: Problem) -> Request:
        return Request(Analysis.TRACKS)

    def grid_for(self, problem: Problem, grid: Grid | None) -> Grid:
        return self._stand_in_grid()

    def is_composite(self, experiment: Experiment) -> bool:
        has_inertia = experiment.method is None or experiment.method.propagator.has_inertia
        return self.x is not None and (has_inertia or experiment.detector.has_blur)

    def clusters(self, experiment: Experiment) -> np.ndarray:
        first = self._increments(experiment).first
        if not self.is_composite(experiment):
            return np.arange(len(first))
        _, starts, tracks = np.unique(self.track, return_index=True, return_inverse=True)
        block = max(len(self) // _CLUSTERS, _LAGS_IN_A_BLOCK * self.lags[-1])
        start = starts[tracks[first]]
        return start + (first - start) // block

    def padded(self) -> Self:
        return self._with({"is_padded": True})

    def terms(self, experiment: Experiment, with_errors: bool) -> Terms:
        model, checks = self._model(experiment)
        pairs = self._increments(experiment)
        padded = Increments(*(np.resize(rows, padded_size(len(rows))) for rows in pairs))
        law = self._transition(model, padded, self.is_composite(experiment))
        blur = experiment.detector.blur if experiment.detector.has_blur else None
        points, count = self.vectors[padded.second], np.array(len(pairs.first))
        values, more = _log_densities(points, law, model.medium.s, blur, count)
        return Terms(values if self.is_padded else values[:count], Report(checks + more))

    def guesses(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        problem = experiment.problem
        time, first, second = self._typical_steps()
        delta = float(problem.eps) ** (2 * float(problem.s))
        frictions = [rate(problem.friction)]
        if "friction" in free:
            frictions += [decay * delta / time for decay in _DECAYS]
        found = []
        for friction in frictions:
            tried = dataclasses.replace(problem, friction=friction)
            if self.x is None:
                response = Response.of_velocity(tried, time)
                change = second - math.exp(-friction * time / delta) * first
            else:
                response = Response.of_position(tried, experiment.method, time, in_equilibrium=True)
                change = second - first
            shift, scale = median_and_width(change)
            guess = response.matching(tried, shift, scale, free)
            found.append(guess | {"friction": friction, "blur": 0.3 * scale})
        found = [each | {"centre": np.median(first, axis=0)} for each in found]
        if "stiffness" not in free:
            return found
        pairs = itertools.product(found, _DECAYS[:3])
        return [each | {"stiffness": decay * each["friction"] / time} for each, decay in pairs]

    def limits(self, experiment: Experiment, free: set[str]) -> dict[str, tuple[float, float]]:
        if "skew" in free and (self.ndim > 1 or "blur" in free or experiment.detector.has_blur):
            raise ValueError(_NO_SKEW)
        _, first, second = self._typical_steps()
        negligible = 1e-3 * median_and_width(second - first)[1]
        return {"blur": (max(negligible, self._zeros().blur), np.inf)}

    def scales(self, experiment: Experiment) -> Scales:
        time, first, second = self._typical_steps()
        return self._scales(experiment.problem, time, median_and_width(second - first)[1])

    def prediction(self, experiment: Experiment) -> Columns:
        """The tails of the increments between neighbours, and the spread at longer lags."""
        (model, _), steps = self._model(experiment), increments(self.track, (1,))
        blur = math.sqrt(2) * float(experiment.detector.blur)
        law = self._transition(model, steps, self.is_composite(experiment))
        tails = track_curves.tails(self.vectors[steps.second], law, model.medium.s, blur)
        stationary = transitions.changed_velocity if self.x is None else transitions.displaced
        spreads = track_curves.spreads(self.t, self.vectors, self.track, model, stationary, blur)
        return tails | spreads

    def _increments(self, experiment: Experiment) -> Increments:
        pairs = increments(self.track, self.lags if self.is_composite(experiment) else (1,))
        if not len(pairs.first):
            raise ValueError(f"No track is longer than the shortest of the lags, {self.lags[0]}.")
        return pairs

    def _transition(self, model: LinearModel, pairs: Increments, is_composite: bool) -> Transition:
        """The law of the second point of each pair."""
        times = self.t[pairs.second] - self.t[pairs.first]
        exact = transitions.next_velocity if self.x is None else transitions.next_position
        law = transitions.displaced if is_composite else exact
        return law(model, times, self.vectors[pairs.first])

    def _typical_steps(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The median time between neighbours, and both ends of the steps that take about that."""
        first, second = increments(self.track, (1,))
        times = self.t[second] - self.t[first]
        time = float(np.quantile(times, 0.5, method="lower"))
        is_typical = abs(np.log(times / time)) < 0.7
        return time, self.vectors[first[is_typical]], self.vectors[second[is_typical]]

    def _zeros(self) -> ZeroIncrements:
        first, second = increments(self.track, (1,))
        return ZeroIncrements.of(self.vectors[second] - self.vectors[first], self.variable)

    def _model(self, experiment: Experiment) -> tuple[LinearModel, list[Check]]:
        """The linear equation of motion, and the checks on it. Any other term is refused."""
        problem, grid, method, detector = experiment
        validate(problem, grid, takes_space=True)
        self._refuse_other_terms(problem)
        method = driver.checked_method(method, problem, grid, self.request(problem))
        if self.x is None and not method.propagator.has_inertia:
            raise ValueError(
                f"{type(method).__name__} cannot take tracks of v, since in the limit a particle "
                "has no inertia. Use Exact()."
            )
        model, checks = LinearModel.of(problem, method.propagator, self.ndim)
        medium, push, stiffness = model.medium, model.push, model.stiffness
        checks += [*medium.checks(), in_range("force", max_abs(push))]
        checks += [] if stiffness is None else [in_range("stiffness", stiffness)]
        kind, used = f"Tracks of {self.variable}", () if self.x is None else self.parameters
        checks += detector.checks(kind, used)
        if not detector.has_blur:
            message = "The blur was put into a Detector that has none. Make a new Detector with it."
            checks.append(Check(detector.blur == 0, 0, message, fatal=True))
        checks.append(Check(medium.noise != 0, 0, "Tracks need noise above 0.", fatal=True))
        if self.x is not None:
            message = "Tracks of x need friction above 0, or the velocity has no equilibrium."
            checks.append(Check(medium.friction != 0, 0, message, fatal=True))
        if medium.skew is not None and (self.ndim > 1 or experiment.detector.has_blur):
            checks.append(Check(medium.skew == 0, 0, _NO_SKEW, fatal=True))
        return model, checks + self._zeros().checks(detector.blur)

    def _refuse_other_terms(self, problem: Problem) -> None:
        unknown = {Feature.MAGNETIC} if self.x is not None else {Feature.TRAP}
        refused = problem.features & (_NOT_LINEAR | unknown)
        for feature in filter(refused.__contains__, Feature):
            advice = {
                Feature.PERIODIC_TRAP: 'Give the problem boundary="open".',
                Feature.MAGNETIC: "Tracks of v can.",
                Feature.TRAP: "Tracks of x can.",
            }.get(feature, "Samples can, if you take one point from each track.")
            raise ValueError(f"Tracks of {self.variable} cannot take {feature.long_name}. {advice}")


@compiled
def _log_densities(
    points: Array, law: Transition, s: Array, blur: Array | None, count: Any
) -> tuple[Array, list[Check]]:
    """The terms, of which all but the first `count` are padding, and the checks on them."""
    residuals = points - law.centre
    if blur is None and points.shape[1] == 1:
        values = standard.log_density(residuals[:, 0] / law.scale, s, law.skew)
        impossible = ((values == -jnp.inf) & (jnp.arange(len(values)) < count)).sum()
        message = (
            "{value:.0f} increments are impossible: with skew = ±1 and s < 1/2, all jumps go one "
            "way. Keep the skew inside its range."
        )
        return values - jnp.log(law.scale), [
            Check(impossible == 0, impossible, message, warns=True)
        ]
    variance = 0.0 if blur is None else 2 * blur**2  # Both ends of an increment have an error.
    square = (residuals**2).sum(1)
    values, check = isotropic.log_density(square, points.shape[1], s, law.scale, variance)
    return values, [check]
