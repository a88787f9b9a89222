"""The times and the sides at which particles have left, and their likelihood.

Derivations: "The likelihood of exits".
"""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..methods import driver
from ..methods.exit_law import EITHER, LEFT, NEITHER, RIGHT, ExitLaw
from ..methods.interface import Request
from ..methods.scope import Analysis
from ..model.boundaries import SIDES
from ..model.problem import Problem, validate
from ..model.units import Units
from ..support.arrays import xp
from ..support.checks import Check, Report
from ..support.compilation import in_numpy_if_known
from ..support.host import detach, on_host
from ..support.precision import opaque
from ..support.quantities import in_unit
from ..support.tracing import has_tracers, is_traced
from .detector import Detector
from .exit_columns import exit_columns
from .initial_guesses import Guess, Scales, rate
from .records import Columns, Experiment, Records, Suspect, Terms, first_row
from .varying import rule, shifted

TABLE_MARGIN = 1.25
"""The law of the exits is tabulated up to this multiple of the last recorded time."""

_NOISE = 1e-10  # Of a density, in units of the survival over a typical time.
_UNKNOWN_TERM = 0.5  # A term that differs by this much on coarser grids is noise.
_SHIFT = 0.5  # In standard errors. The coarser grids overstate it severalfold.
_FURTHER_STARTS, _FEWEST_FOR_A_TEST = 4, 30
_POINTS_IN_A_CURVE, _POINTS_IN_A_WINDOW = 400, 32


class Exits(Records):
    """When each particle left, and by which side.

    A DataFrame, a Dataset or a mapping that names t, and any side and censored, can be the only
    argument. Records whose time is masked, or is NaN in labelled data, are left out with a warning.

    Args:
        t: the times since the release. They may be quantities or time spans.
        side: "left" or −1, "right" or 1, and None or NaN where it is not known.
        censored: True where the particle had not yet left at t, when the observation ended.
        units: as {"t": "ms"}, for plain numbers.
    """

    columns = "t", "side", "censored"
    parameters = "delay", "jitter", "stray"
    nodes = 13

    t: Float[np.ndarray, " n"]
    side: Float[np.ndarray, " n"]
    censored: Bool[np.ndarray, " n"]
    units: Units = eqx.field(static=True)
    quantities: frozenset[str] = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        t: Any,
        side: Any = None,
        censored: Any = None,
        *,
        units: Mapping[str, str] | Units | None = None,
    ) -> None:
        times, self.side, self.censored = exit_columns(t, side, censored)
        unit = Units.named(units).t or times.unit
        self.t, self.units = in_unit("t", times, unit), Units(t=unit)
        self.quantities = frozenset({"t"} if times.is_quantity else ())

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Exits: {len(self)} traced records"
        counts = np.bincount(self._outcomes(), minlength=4)
        kinds = zip(counts, ("left", "right", "of unknown side", "censored"), strict=True)
        span = f"t from {self.t.min():g} to {self.t.max():g} {self.units.t}".rstrip()
        return f"Exits: {', '.join(f'{n} {kind}' for n, kind in kinds if n)}; {span}"

    def request(self, problem: Problem) -> Request:
        t = self.in_units(problem.units).t - problem.start
        if is_traced(t):
            return Request(Analysis.EXITS, until=TABLE_MARGIN * t.max(), octaves=12)
        if t.max() <= 0:
            raise ValueError(f"All exits are before the initial state, at t = {problem.start:g}.")
        # A delay brings records nearer to the start than any is, so the table must reach there.
        octaves = math.ceil(math.log2(t.max() / min(t[t > 0].min(), np.median(t[t > 0]) / 32)))
        return Request(Analysis.EXITS, until=TABLE_MARGIN * t.max(), octaves=octaves)

    def terms_of_one_problem(self, experiment: Experiment, with_errors: bool) -> Terms:
        checks = [
            *self._side_checks(experiment),
            *detach(experiment.detector).checks("Exits", self.parameters),
        ]
        laws, report = self.laws(experiment, with_errors)
        columns: Any = self.t, self._outcomes(), self.stray_densities(experiment)
        # XLA would take long to fold these constants.
        t, outcomes, strays = map(opaque, columns) if has_tracers(laws) else columns
        given = (
            t,
            outcomes,
            experiment.detector,
            np.asarray(experiment.problem.start),
            4 * xp.exp(xp.log(self.t).mean()),
            strays,
        )
        values, is_at_the_floor = _terms(laws[0], *given)
        coarse = _terms(*detach((laws[1], *given)))[0] if with_errors else None
        if with_errors:
            checks += _accuracy_checks(*detach((values, coarse, is_at_the_floor)))
        return Terms(values, report.joined(experiment.report(checks)), coarse)

    def stray_densities(self, experiment: Experiment) -> Any:
        walls, last = experiment.problem.ends.count("absorbing"), self.t.max()
        at_a_wall = xp.where(xp.isnan(self.side), 1, 1 / walls) / last
        return xp.where(self.censored, 1 - self.t / last, at_a_wall)

    def suspects(self, experiment: Experiment) -> list[Suspect]:
        # Without strays, one early record holds the delay below it, and so hides itself.
        t = self.t[~self.censored]
        if len(t) < _FEWEST_FOR_A_TEST or not experiment.detector.has("delay"):
            return []
        first, early, later = np.quantile(t, [0, 0.05, 0.25])
        return [Suspect({"detector.stray": 0.01})] * bool(early - first > later - early)

    def misfits(self, experiment: Experiment, prediction: Columns) -> list[str]:
        """Kolmogorov's test for each wall, on the estimate of Aalen and Johansen."""
        weights, times, walls = self.weights(), prediction["t"], prediction["probability"]
        is_known = not np.isnan(self.side[~self.censored]).any()
        curves = {f" by the {z} wall": self.side == 2 * n - 1 for n, z in enumerate(SIDES)}
        models = walls.T if is_known else [walls.sum(1)]
        order, found = np.argsort(self.t), []
        count = 1 / max(weights.max(), 1e-9)
        for (name, own), model in zip(
            (curves if is_known else {"": 1}).items(), models, strict=True
        ):
            measured = np.append(0, np.cumsum((weights * own)[order]))
            # Rounded times agree if the model passes through the step that they make.
            low, high = (
                measured[np.searchsorted(self.t[order], times, z)] for z in ("left", "right")
            )
            gaps = np.maximum(low - model, model - high) * np.isin(times, self.t)
            if (gap := gaps.max()) > 1.5 / math.sqrt(count) + 0.002:
                found.append(
                    f"The share that has left{name} is off by {gap:.1%} at t = "
                    f"{times[gaps.argmax()]:.3g}."
                )
        return found

    def weights(self) -> np.ndarray:
        """Kaplan and Meier's share of each record. A censored one passes its own to later ones."""
        order = np.lexsort((self.censored, self.t))
        hazards = ~self.censored[order] / np.arange(len(self), 0, -1)
        return (hazards * np.append(1, np.cumprod(1 - hazards)[:-1]))[np.argsort(order)]

    def guesses(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        problem, grid, _, detector, _ = on_host(experiment)
        t = self.t[~self.censored] if not self.censored.all() else self.t
        early, median = np.quantile(t, [0.05, 0.5])
        sides = self.side[~self.censored]
        odds = (0.5 + (sides == 1).sum()) / (0.5 + (sides == -1).sum())
        length, s, found = self.scales(experiment).speed, float(problem.s), []
        for delay in (min(float(detector.delay), 0.9 * t.min()), 0.9 * t.min(), 0.9 * early):
            # These are the Brownian values for a release in the middle.
            bias = math.log(odds) / 2
            inverse_time = (math.tanh(bias) / bias if bias else 1.0) / (2.5 * (median - delay))
            medium = {
                "noise": inverse_time * length ** (2 * s),
                "force": 2 * bias * inverse_time * length,
            }
            recorded = {"delay": delay, "jitter": (median - delay) / 2, "stray": 0.01}
            found.append(medium | recorded | {"at": float(grid.middle)})
        return found

    def further_starts(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        # A jump can leave at once. So the likelihood has a kink wherever the shortest delay passes
        # a record, and may have a maximum in each wide gap between the first of them.
        delay, jitter, stray = (float(getattr(experiment.detector, z)) for z in self.parameters)
        if not (stray and free & {"delay", "jitter"}):
            return []
        t, shortest = np.unique(self.t[~self.censored]), delay - jitter / 2
        gaps = np.diff(t, prepend=0.0)
        is_near = (
            (abs(t - shortest) < jitter) & (t < delay) & ~((t > shortest) & (t - gaps < shortest))
        )
        widest = np.flatnonzero(is_near)[np.argsort(-gaps[is_near])][:_FURTHER_STARTS]
        edges = t[widest] - np.minimum(0.7 * gaps[widest], 0.15 * jitter)
        if "jitter" in free:
            return [{"jitter": 2 * (delay - edge)} for edge in edges]
        return [{"delay": edge + jitter / 2} for edge in edges]

    def limits(self, experiment: Experiment, free: set[str]) -> dict[str, tuple[float, float]]:
        problem, grid, _, detector, _ = on_host(experiment)
        margin = 1e-4 * grid.lx
        left, right = (
            bound - sign * margin if end == "absorbing" else sign * np.inf
            for bound, end, sign in zip(grid.bounds, problem.ends, (-1, 1), strict=True)
        )
        found = {"at": (left, right), "jitter": (1e-4 * np.median(self.t), np.inf)}
        if not (detector.stray or free & {"stray", "jitter"} or self.censored.all()):
            found["delay"] = 0.0, (1 - 1e-9) * (self.t[~self.censored].min() + detector.jitter / 2)
        return found

    def scales(self, experiment: Experiment) -> Scales:
        return Scales(experiment.grid.lx * (rate(experiment.problem.friction) or 1.0))

    def prediction(self, experiment: Experiment) -> Columns:
        """The density of a record at each wall, and the probability of one by each time."""
        if spreads := experiment.spreads:
            nodes, weights = rule(self.nodes, len(spreads))
            problems = (shifted(experiment.problem, spreads, each) for each in nodes)
            found = [self.prediction(experiment._replace(problem=z, spreads={})) for z in problems]
            means = {key: np.average([z[key] for z in found], 0, weights) for key in found[0]}
            return means | {"t": found[0]["t"]}
        (law, *_), _ = self.laws(experiment, with_errors=False)
        detector, last, sides = on_host(experiment.detector), self.t.max(), np.array([LEFT, RIGHT])
        even = np.linspace(0, last, _POINTS_IN_A_CURVE)
        t = np.union1d(
            even, np.quantile(self.t, np.linspace(0, 1, _POINTS_IN_A_CURVE), method="lower")
        )
        since = (t - experiment.problem.start - detector.delay)[:, None]
        window = detector.jitter * (
            (np.arange(_POINTS_IN_A_WINDOW) + 0.5) / _POINTS_IN_A_WINDOW - 0.5
        )
        remaining = law.remaining(sides, since[:, None] + window[:, None]).mean(1)
        is_wall = np.array(experiment.problem.ends) == "absorbing"
        strays, own = detector.stray * is_wall / is_wall.sum() / last, 1 - detector.stray
        return {
            "t": t,
            "density": own * law.mean(sides, since, detector.jitter) + strays,
            "probability": own * (law.remaining(sides, np.zeros(())) - remaining)
            + strays * t[:, None],
        }

    def laws(self, experiment: Experiment, with_errors: bool) -> tuple[list[ExitLaw], Report]:
        """The law over the span of these records, as `driver.exit_laws` gives it."""
        problem, grid, method, *_ = experiment
        request = self.request(problem)._replace(with_errors=with_errors)
        return on_host(driver.exit_laws(problem, grid, method, request))

    def _outcomes(self) -> Any:
        return xp.select(
            [self.censored, self.side < 0, self.side > 0], [NEITHER, LEFT, RIGHT], EITHER
        )

    def _side_checks(self, experiment: Experiment) -> list[Check]:
        require_a_way_out(experiment)
        outcomes, checks = self._outcomes(), []
        for outcome, side, end in zip((LEFT, RIGHT), SIDES, experiment.problem.ends, strict=True):
            if end != "absorbing":
                message = (
                    f"left by the {side} side, but the problem's {side} end is {end}, and no "
                    "absorbing wall. Correct the side, or the boundary."
                )
                checks.append(first_row(outcomes == outcome, message, fatal=True))
        return checks


def require_a_way_out(experiment: Experiment) -> None:
    """Refuse a problem from which no exit could be recorded."""
    problem = experiment.problem
    validate(problem, experiment.grid)
    if "absorbing" not in problem.ends:
        raise ValueError(
            f"Exits need an absorbing wall, but the problem's ends are {problem.ends}. Give it "
            'boundary="absorbing".'
        )
    if problem.is_fed:
        raise ValueError(
            "Exits follow the initial particles, and cannot take a source or an Inflow."
        )


@in_numpy_if_known
def _terms(
    law: ExitLaw, t: Any, outcomes: Any, detector: Detector, start: Any, typical: Any, strays: Any
) -> tuple[Any, Any]:
    """Each record's term, and the mask of those that are near the floor of the solver's noise."""
    is_censored = outcomes == NEITHER
    since = t - start - detector.delay
    mean = law.mean(outcomes, since, detector.jitter) + is_censored * law.never
    floor = xp.maximum(_NOISE * detach(law).scale(detach(since)) / typical, 1e-150)
    is_possible = is_censored | (since + detector.jitter / 2 > 0)
    own = (1 - detector.stray) * xp.where(is_possible, xp.sqrt(mean**2 + floor**2), 0.0)
    total = own + detector.stray * strays
    values = xp.where(total == 0, -np.inf, xp.log(xp.where(total == 0, 1.0, total)))
    return values, is_possible & (10 * floor > total)


@in_numpy_if_known
def _accuracy_checks(values: Any, coarse: Any, is_at_the_floor: Any) -> list[Check]:
    is_impossible = values == -np.inf
    errors = xp.where(is_impossible, 0.0, abs(values - coarse))
    is_noise = is_at_the_floor | (errors > _UNKNOWN_TERM)
    impossible = (
        "is impossible: it comes before the shortest delay. Lower the Detector's delay, or allow "
        "for stray records with Detector(stray=0.01)."
    )
    noise = (
        "has a probability that is below the solver's noise, so the method cannot resolve its "
        "term. Allow for stray records with Detector(stray=0.01), or lower the method's tolerance."
    )
    size = xp.sqrt((xp.where(is_noise, 0.0, errors) ** 2).sum())
    too_many = (
        "For so many records, the solver's error may move an estimate by up to {value:.1g} of its "
        "standard errors. Lower the method's tolerance."
    )
    return [
        first_row(is_impossible, impossible, warns=True),
        first_row(is_noise, noise),
        Check(~(size > _SHIFT), size, too_many),
    ]
