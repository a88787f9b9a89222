"""Random exits from a problem, by inverting the distribution function of their law."""

import jax
import numpy as np

from ..methods import driver
from ..methods.exit_law import EITHER, LEFT, RIGHT, ExitLaw
from ..methods.interface import Method
from ..model.grid import Grid
from ..model.problem import Problem
from ..support import arguments
from ..support.checks import Check, Report
from ..support.errors import AccuracyError
from ..support.quantities import in_unit
from .detector import Detector
from .exits import TABLE_MARGIN, Exits, require_a_way_out
from .records import Experiment, a_detector

_OCTAVES, _PARTS_OF_A_STEP = 11, 32
_IN_MEAN_TIMES = (24, 24 * 16, 24 * 16**2)  # The lengths of table that are tried.
_POOR = 0.02  # As a probability in a unit of ln t.
_LEFT_OVER = 1e-4  # So much of the mass may outlast a table. The draws are conditioned on the rest.


def draw_exits(
    problem: Problem,
    grid: Grid,
    count: int,
    method: Method | None = None,
    *,
    detector: Detector | None = None,
    until: float | None = None,
    seed: int = 0,
) -> Exits:
    """Independent records from the law that `log_likelihood` uses, for a simulation study.

    Args:
        problem, grid, method, detector: as for `log_likelihood`.
        count: the number of records.
        until: the time at which the observation ends. Later exits are censored. It is needed if
            particles may never leave by a wall.
        seed: the same seed gives the same records.
    """
    experiment = Experiment(problem, grid, method, a_detector(detector))
    require_a_way_out(experiment)
    count = arguments.count("count", count, 1)
    rng = np.random.default_rng(arguments.count("seed", seed, 0))
    arguments.require_concrete("An argument of draw_exits", experiment, "call it outside")
    detector = experiment.detector
    Report(detector.checks("Exits", Exits.parameters)).enforce(None)
    delay, jitter, stray = float(detector.delay), float(detector.jitter), float(detector.stray)
    if until is not None:
        until = arguments.positive("until", in_unit("until", until, problem.units.t, "t"))
    with jax.enable_x64(True):
        law = _law(experiment, until)
    t, side = _drawn(law, rng, count, may_stay=until is not None)
    t += problem.start + delay + jitter * (rng.random(count) - 0.5)
    is_stray, last = rng.random(count) < stray, until or t.max()
    walls = np.array([-1.0, 1.0])[np.array(problem.ends) == "absorbing"]
    t = np.where(is_stray, last * (1 - rng.random(count)), t)
    side = np.where(is_stray, rng.choice(walls, count), side)
    if t.min() <= 0:
        raise ValueError(
            "jitter is over twice the delay, so some records would precede the release."
        )
    return Exits(np.minimum(t, last), side, t > last, units={"t": problem.units.t})


def _law(experiment: Experiment, until: float | None) -> ExitLaw:
    problem, grid, method, detector, _ = experiment
    if until is not None:
        return _table(experiment, until - problem.start + float(detector.jitter) / 2, _OCTAVES)
    if "open" in problem.ends or problem.has("loss"):
        raise ValueError(
            "With an open end or a loss, a particle may never leave by a wall. Give until, the "
            "time at which the observation ends."
        )
    try:
        mean = driver.exit_time(problem, grid, method, throw=True)
    except AccuracyError as error:  # A rough mean will do: the mass that is left is checked.
        mean = error.solution
    for number, factor in enumerate(_IN_MEAN_TIMES):
        law = _table(experiment, factor * float(mean) / TABLE_MARGIN, _OCTAVES + 4 * number)
        if (left := abs(law.remaining(np.array(EITHER), np.asarray(law.end)))) < _LEFT_OVER:
            return law
    raise AccuracyError(
        f"The method cannot resolve the latest exits: {left:.1e} of the particles outlast its "
        "longest table. Give until, the time at which the observation ends."
    )


def _table(experiment: Experiment, last: float, octaves: int) -> ExitLaw:
    """The law over so many octaves, up to this time since the start."""
    span = Exits(experiment.problem.start + last * np.array([2.0**-octaves, 1.0]))
    message = "The law of the exits is resolved only to {value:.1e}. Lower the method's tolerance."

    def enforced(experiment: Experiment) -> ExitLaw:
        (law, coarse), report = span.laws(experiment, with_errors=True)
        error = law.distance(coarse)
        return report.joined(experiment.report([Check(error < _POOR, error, message)])).enforce(law)

    return experiment.refining(enforced, span)


def _drawn(
    law: ExitLaw, rng: np.random.Generator, count: int, may_stay: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The time and the side of each exit. The time is infinite where there is none in the table."""
    steps = law.grid.times
    places = np.arange((len(steps) - 1) * _PARTS_OF_A_STEP + 1) / _PARTS_OF_A_STEP
    times = law.end * np.interp(places, np.arange(len(steps)), steps)
    remaining = law.remaining(np.array([[LEFT], [RIGHT]]), times)
    left, right = np.maximum.accumulate(remaining[:, :1] - remaining, axis=1)
    shares = rng.random(count) * (1.0 if may_stay else left[-1] + right[-1])
    is_left = shares < left[-1]
    to_the_right = np.interp(shares - left[-1], right, times, right=np.inf)
    t = np.where(is_left, np.interp(shares, left, times), to_the_right)
    return t, np.where(is_left, -1.0, 1.0)
