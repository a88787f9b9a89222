"""The paths of single particles, and their likelihood.

Derivations: "The likelihood of tracks".
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from ..methods import driver
from ..methods.interface import Request
from ..methods.scope import Analysis
from ..model.features import MEDIA, MIXED, Feature
from ..model.grid import Grid
from ..model.parameters import in_range
from ..model.problem import Problem, validate
from ..model.units import Units
from ..support import arguments
from ..support.checks import Check, Report
from ..support.host import on_host
from ..support.special import max_abs
from . import steps, track_curves, transitions
from .increment_laws import Groups, log_densities
from .initial_guesses import Guess, Response, Scales, rate
from .mixed_increments import MixedIncrements
from .particle_columns import particle_columns
from .points import PointRecords, median_and_width
from .records import Columns, Experiment, Suspect, Terms, padded_size
from .track_doubts import Evidence
from .track_order import Increments, in_order, increments
from .transitions import LinearModel, Transition
from .varying import Spreads
from .zero_increments import ZeroIncrements

LAGS: tuple[int, ...] = (1, 2, 4, 8)

_NOT_LINEAR = MEDIA | {Feature.FORCE, Feature.PERIODIC_TRAP}
_NO_SKEW = "Tracks take skew only in one dimension, and without a blur or a noise that varies."
_CLUSTERS = 40  # For sandwich errors, a long track is cut into blocks of 1/40 of all the data,
_LAGS_IN_A_BLOCK = 4  # and of at least so many of the longest lag.
_FORGOTTEN = 50.0  # After so many decay times, inertia correlates the steps by under 0.01.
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
    parameters = ("stray", "blur", "exposure")
    nodes = 61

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
        is_imperfect = any(map(experiment.detector.has, ("blur", "exposure")))
        return self.x is not None and (_has_inertia(experiment) or is_imperfect)

    def clusters(self, experiment: Experiment) -> np.ndarray:
        first = self._increments(experiment).first
        if not self.is_composite(experiment):
            return np.arange(len(first))
        _, starts, tracks = np.unique(self.track, return_index=True, return_inverse=True)
        block = max(len(self) // _CLUSTERS, _LAGS_IN_A_BLOCK * self.lags[-1])
        start = starts[tracks[first]]
        return start if experiment.spreads else start + (first - start) // block

    def padded(self) -> Self:
        return self._with({"is_padded": True})

    def outer_spreads(self, experiment: Experiment) -> Spreads:
        return {path: spread for path, spread in experiment.spreads.items() if path != "noise"}

    def leaders(self, experiment: Experiment) -> np.ndarray:
        """Increments share a term only if they are independent, given their track's parameters.

        In a composite likelihood those are the ones of one lag that share no point and, with
        inertia, lie the longest lag apart.
        """
        first, second = self._increments(experiment)
        _, starts, tracks = np.unique(self.track, return_index=True, return_inverse=True)
        gap = (self.lags[-1] if _has_inertia(experiment) else 1) * self.is_composite(experiment)
        lag, start = second - first, starts[tracks[first]]
        keys = lag * len(self) + start + (first - start) % (lag + gap)
        _, leaders, groups = np.unique(keys, return_index=True, return_inverse=True)
        padding = np.arange(len(first), padded_size(len(first)) * self.is_padded)
        return np.append(leaders[groups], padding)

    def terms_of_one_problem(self, experiment: Experiment, with_errors: bool) -> Terms:
        (model, checks), detector = self._model(experiment), experiment.detector
        pairs = self._increments(experiment)
        padded = Increments(*(np.resize(rows, padded_size(len(rows))) for rows in pairs))
        strays = (detector.stray, self._boxes(padded)) if detector.has("stray") else None
        groups = None
        if (spread := experiment.spreads.get("noise")) is not None:
            groups = Groups.of(
                self.padded().leaders(experiment), spread, len(pairs.first), self.ndim
            )
        points, law, given = (
            self.vectors[padded.second],
            self._transition(model, padded, experiment),
            None,
        )
        if mixed := self._mixed(model, experiment, self.is_composite(experiment)):
            times = self.t[padded.second] - self.t[padded.first]
            if self.ndim == 1:
                given = mixed.log_densities(times, (points - on_host(law.centre))[:, 0])
            else:
                scale, variance = dataclasses.replace(mixed, blur=None).scales(times)
                law = law._replace(scale=scale, variance=variance)
        values, more = log_densities(
            points,
            law,
            model.medium.s,
            detector.blur if detector.has("blur") else None,
            strays,
            groups,
            count := np.array(len(pairs.first)),
            given,
        )
        return Terms(values if self.is_padded else values[:count], Report(checks + more))

    def stray_densities(self, experiment: Experiment) -> np.ndarray | None:
        return None if experiment.spreads else np.exp(-self._boxes(self._increments(experiment)))

    def suspects(self, experiment: Experiment) -> list[Suspect]:
        evidence = self._evidence(experiment)
        found = list(evidence.suspects())
        may_hide = evidence.may_blur and not (evidence.is_markov or experiment.detector.has("blur"))
        if may_hide and evidence.is_hidden_from_blur(self.prediction(experiment)):
            found.append(Suspect({"detector.blur": 0.3 * evidence.scale}))
        return found

    def glitches(self, experiment: Experiment) -> np.ndarray | None:
        if self.x is None or Feature.TRAP in experiment.problem.features:
            return None  # Those return from a jump by themselves.
        pairs, mask = increments(self.track, (1,)), np.zeros(len(self), bool)
        masks = steps.glitches(self._residuals(experiment), self.track[pairs.first])
        for rows, is_wrong in zip(pairs, masks, strict=True):
            mask[rows[is_wrong]] = True
        return mask if mask.any() else None

    def misfits(self, experiment: Experiment, prediction: Columns) -> list[str]:
        (evidence := self._evidence(experiment)).require_equilibrium()
        return list(evidence.misfits(prediction, self.lags[-1]))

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
        found = [each | {"exposure": self._shortest_time / 2, "stray": 1e-3} for each in found]
        found = [each | {"centre": np.median(first, axis=0)} for each in found]
        if "stiffness" not in free:
            return found
        pairs = itertools.product(found, _DECAYS[:3])
        return [each | {"stiffness": decay * each["friction"] / time} for each, decay in pairs]

    def limits(self, experiment: Experiment, free: set[str]) -> dict[str, tuple[float, float]]:
        if "skew" in free and not self._takes_skew(experiment):
            raise ValueError(_NO_SKEW)
        _, first, second = self._typical_steps()
        negligible = 1e-3 * median_and_width(second - first)[1]
        return {
            "blur": (max(negligible, self._zeros().blur), np.inf),
            "exposure": (1e-3 * self._shortest_time, self._shortest_time),
        }

    def scales(self, experiment: Experiment) -> Scales:
        time, first, second = self._typical_steps()
        return self._scales(experiment.problem, time, median_and_width(second - first)[1])

    def prediction(self, experiment: Experiment) -> Columns:
        """The tails of the increments between neighbours, and the spread at longer lags."""
        (model, _), pairs = self._model(experiment), increments(self.track, (1,))
        s, detector = float(model.medium.s), experiment.detector
        spread = float(experiment.spreads.get("noise", 0.0)) / (2 * s)
        widening = track_curves.Widening(math.sqrt(2) * np.atleast_1d(detector.blur), spread)
        law = self._transition(model, pairs, experiment)
        stationary: Any = transitions.changed_velocity
        if self.x is not None:
            stationary = functools.partial(transitions.displaced, exposure=_exposure(experiment))
        points, times = self.vectors[pairs.second], self.t[pairs.second] - self.t[pairs.first]
        if mixed := self._mixed(model, experiment, self.is_composite(experiment)):
            tails = track_curves.mixed_tails(points - np.asarray(law.centre), times, mixed)
            spreads = functools.partial(
                track_curves.mixed_spreads, dataclasses.replace(mixed, is_stationary=True)
            )
        else:
            tails = track_curves.tails(points, law, model.medium.s, widening)
            spreads = functools.partial(track_curves.stable_spreads, model, stationary, widening)
        return tails | track_curves.spreads(self.t, self.vectors, self.track, spreads)

    def _mixed(
        self, model: LinearModel, experiment: Experiment, is_stationary: bool
    ) -> MixedIncrements | None:
        """The law of the increments, unless it is a stable one."""
        if model.medium.law.is_stable:
            return None
        blur = experiment.detector.blur if experiment.detector.has("blur") else None
        return MixedIncrements(
            model, self.x is not None, is_stationary, _exposure(experiment), blur
        )

    def _evidence(self, experiment: Experiment) -> Evidence:
        problem, first = experiment.problem, increments(self.track, (1,)).first
        _, before, after = self._typical_steps()
        is_skewed = problem.medium.skew is not None
        is_a_position = self.x is not None
        # In a trap a composite likelihood has displacements, which the trap correlates.
        has_a_trap = Feature.TRAP in problem.features
        is_exact, decay = not self.is_composite(experiment), problem.medium.tau(self._shortest_time)
        remembers = _has_inertia(experiment) and rate(problem.friction) * decay < _FORGOTTEN
        is_markov = is_exact or not (remembers or has_a_trap)
        return Evidence(
            steps.Steps(self._residuals(experiment), self.track[first]),
            experiment.detector,
            has_spread="noise" in experiment.spreads,
            is_markov=is_markov,
            is_exact=is_exact,
            may_blur=is_a_position and not is_skewed,
            may_expose=is_a_position and not has_a_trap,
            may_differ=not (is_skewed or problem.features & MIXED),
            scale=median_and_width(after - before)[1],
            time=self._shortest_time,
            rounding=self._zeros().step,
            s=float(problem.s),
        )

    def _residuals(self, experiment: Experiment) -> np.ndarray:
        """The steps between neighbours, less the centres of their laws and over their widths."""
        pairs = increments(self.track, (1,))
        law = on_host(self._transition(self._model(experiment)[0], pairs, experiment))
        widths = np.hypot(law.scale, np.mean(np.asarray(experiment.detector.blur)))
        return (self.vectors[pairs.second] - law.centre) / widths[:, None]

    def _boxes(self, pairs: Increments) -> np.ndarray:
        """For each increment, the logarithm of the volume that holds all those of its lag."""
        changes, lags = (
            self.vectors[pairs.second] - self.vectors[pairs.first],
            pairs.second - pairs.first,
        )
        sides = {lag: np.ptp(changes[lags == lag], axis=0) for lag in np.unique(lags)}
        volumes = [np.log(np.where(each > 0, each, 1.0)).sum() for each in sides.values()]
        return np.array(volumes)[np.searchsorted(list(sides), lags)]

    @property
    def _shortest_time(self) -> float:
        first, second = increments(self.track, (1,))
        return float((self.t[second] - self.t[first]).min())

    def _takes_skew(self, experiment: Experiment) -> bool:
        is_mixed = experiment.detector.has("blur") or "noise" in experiment.spreads
        return self.ndim == 1 and (not is_mixed or bool(experiment.problem.features & MIXED))

    def _increments(self, experiment: Experiment) -> Increments:
        pairs = increments(self.track, self.lags if self.is_composite(experiment) else (1,))
        if not len(pairs.first):
            raise ValueError(f"No track is longer than the shortest of the lags, {self.lags[0]}.")
        return pairs

    def _transition(
        self, model: LinearModel, pairs: Increments, experiment: Experiment
    ) -> Transition:
        """The law of the second point of each pair."""
        times, first = self.t[pairs.second] - self.t[pairs.first], self.vectors[pairs.first]
        if self.is_composite(experiment):
            return transitions.displaced(model, times, first, _exposure(experiment))
        exact = transitions.next_velocity if self.x is None else transitions.next_position
        return exact(model, times, first)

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
        problem, grid, method, detector, _ = experiment
        validate(problem, grid, takes_space=True)
        self._refuse_other_terms(problem)
        if "noise" in experiment.spreads and problem.features & MIXED:
            raise ValueError(
                'Tracks cannot take varying=["noise"] together with tempering or brownian. Split '
                "them into data sets, and name the noise in separate."
            )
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
        used = self.parameters[: 1 if self.x is None else None]
        checks += detector.checks(f"Tracks of {self.variable}", used)
        if detector.blur.shape not in ((), (self.ndim,)):
            raise ValueError(f"blur has {len(detector.blur)} values for {self.ndim} axes.")
        for name in (name for name in used if not detector.has(name)):
            message = f"The {name} was put into a Detector that has none. Make a new one with it."
            checks.append(Check((getattr(detector, name) == 0).all(), 0, message, fatal=True))
        if detector.has("exposure"):
            if stiffness is not None:
                raise ValueError("Tracks in a trap cannot take a Detector's exposure.")
            message = f"The exposure is longer than the {self._shortest_time:g} between two points."
            checks.append(Check(detector.exposure < 1.001 * self._shortest_time, 0, message, True))
        checks.append(Check(medium.noise != 0, 0, "Tracks need noise above 0.", fatal=True))
        if self.x is not None:
            message = "Tracks of x need friction above 0, or the velocity has no equilibrium."
            checks.append(Check(medium.friction != 0, 0, message, fatal=True))
        if medium.skew is not None and not self._takes_skew(experiment):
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


def _has_inertia(experiment: Experiment) -> bool:
    return experiment.method is None or experiment.method.propagator.has_inertia


def _exposure(experiment: Experiment) -> Any:
    return experiment.detector.exposure if experiment.detector.has("exposure") else None
