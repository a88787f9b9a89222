"""Attempts on finer and finer grids, until one meets the tolerance."""

import math
from typing import NamedTuple

import numpy as np

from ..model import footprint
from ..support.checks import Check
from ..support.host import frozen, numpy_for, peak
from ..support.tracing import is_traced
from . import mesh
from .barriers import Barrier
from .estimate import F_ALLOWANCE, Estimate, of_the_mass, of_the_shape
from .grids import Layout
from .laguerre import MOST_TERMS
from .layout import Effort, layout
from .questions import Answer, Question
from .survey import Survey, survey

DEFAULT_TOLERANCE = 1e-3

_MOST_ATTEMPTS = 7
_MOST_BYTES = 2**31  # No refinement goes past this. An attempt of that size takes about a minute.
_HIGHEST_FIRST_LEVEL = 2.0
_GAIN_OF_A_HALVING = 8  # The highest polynomial of a cell is a cubic.
_SMALL_PART = 0.1  # What is cheap to lower is held to this share of the tolerance.
_FAR_OFF = 0.01  # A series with this error needs many more terms.
_FURTHER = 256.0
# Errors carry up to about this share of a well over a barrier in its settling time: on the usual
# grids, and on those made for it.
_USUAL_LEAK, _LEAST_LEAK = 1e-5, 1e-10
_SPREADS = 0.02  # With this share of the mass in the last cell, the domain has no end in sight.
_FIXED_GRIDS = (
    "Its grids cannot follow numbers that are traced by jit or vmap, and an adapted method keeps "
    "its own. Use DiscreteOrdinates(tolerance).adapted(problem, grid, times), with numbers near "
    "these."
)


class Attempt(NamedTuple):
    """An answer, its grids, its errors, and the indices of the barriers that bear on those."""

    answer: Answer
    layout: Layout
    estimate: Estimate
    barriers: tuple[int, ...]


def refined(
    question: Question, tolerance: float, given: Layout | None
) -> tuple[Attempt, list[Check]]:
    """The first attempt that meets the tolerance or else the best, and the checks on it.

    With a `given` layout, or with traced numbers, there is only one attempt.
    """
    posed = question.posed
    scales = survey(question)
    effort = Effort(level=min(math.log10(DEFAULT_TOLERANCE / tolerance), _HIGHEST_FIRST_LEVEL))
    if given is not None:  # It was adapted, and so has been refined for any barrier that matters.
        effort = effort._replace(barriers=tuple(range(len(scales.barriers))))
    grids = given or layout(posed, scales, effort)
    footprint.require(grids.working_bytes, "run")
    attempts = [_attempt(question, scales, effort, grids)]
    can_refine = given is None and not is_traced(attempts[0].estimate)
    while can_refine and len(attempts) < _MOST_ATTEMPTS:
        checks = frozen(scales.checks + attempts[-1].answer.checks)
        if any(check.fatal and not check.holds for check in checks):
            break
        if (more := _more_effort(effort, attempts, question, scales, tolerance)) == effort:
            break
        is_fresh_start = more.barriers != effort.barriers
        effort, grids = more, layout(posed, scales, more)
        if grids.working_bytes > _MOST_BYTES:
            break
        if is_fresh_start:  # Errors on grids that leak say nothing of these.
            attempts.clear()
        attempts.append(_attempt(question, scales, effort, grids))
    best = attempts[-1]
    if can_refine and _worst_error(best, question) > tolerance:
        best = min(attempts, key=lambda attempt: _worst_error(attempt, question))
    crossed = [scales.barriers[index] for index in best.barriers]
    verdicts = _verdicts(best.estimate, question, tolerance, can_refine, crossed)
    if not can_refine:
        cells, lx = best.layout.cells, posed.grid.lx
        verdicts += [
            each.is_resolved(cells, lx, tolerance, _FIXED_GRIDS) for each in scales.profiles
        ]
    return best, [*scales.checks, *best.answer.checks, *verdicts]


def _worst_error(attempt: Attempt, question: Question) -> float:
    """Cells that go very far can fill with round-off, so the last attempt need not be the best."""
    spill = attempt.estimate.spill if question.if_it_spreads else 0.0
    return float(np.nan_to_num(np.maximum(peak(attempt.estimate.total), spill), nan=np.inf))


def _attempt(question: Question, scales: Survey, effort: Effort, grids: Layout) -> Attempt:
    answer = question.answer(grids)
    fine, coarse = frozen((answer, question.answer(grids.coarser(), differentiable=False)))
    grid = question.posed.grid
    with np.errstate(all="ignore"):
        if question.is_integral:
            estimate = of_the_mass(fine.state, coarse.state)
        else:
            estimate = of_the_shape(fine, coarse, grid, question.with_f, grid.lx * scales.singular)
        crossed = []
        for index, barrier in enumerate([] if is_traced(fine) else scales.barriers):
            leak = _LEAST_LEAK if index in effort.barriers else _USUAL_LEAK
            importance = barrier.importance(np.maximum(fine.durations, coarse.durations), leak)
            error = importance * barrier.error(fine.state, coarse.state, grid.lx)
            estimate = estimate._replace(barrier=np.maximum(estimate.barrier, error))
            crossed += [index] * bool(importance.max() > _SMALL_PART * DEFAULT_TOLERANCE)
    return Attempt(answer, grids, estimate, tuple(crossed))


def _more_effort(
    effort: Effort, attempts: list[Attempt], question: Question, scales: Survey, tolerance: float
) -> Effort:
    """What to try next: the same, if the last attempt will do or nothing helps."""
    last = attempts[-1].estimate
    if question.if_it_spreads and last.spill > _SMALL_PART * tolerance:
        if len(attempts) == 1 or last.spill < attempts[-2].estimate.spill / 2:
            return effort._replace(further=effort.further * _FURTHER)
        if last.spill > _SPREADS:
            return effort
    if peak(last.total) > tolerance and (crossed := attempts[-1].barriers):
        if new := set(crossed) - set(effort.barriers):
            return effort._replace(barriers=tuple(sorted(new.union(effort.barriers))))
        round_off = max(scales.barriers[index].round_off for index in crossed)
        if peak(last.barrier) > tolerance and peak(last.barrier) < 3 * round_off:
            return effort
    if (in_time := peak(last.in_time)) > 2 * _SMALL_PART * tolerance and effort.terms < MOST_TERMS:
        terms = min(effort.terms * (4 if in_time > _FAR_OFF else 2), MOST_TERMS)
        effort = effort._replace(terms=terms)
        if in_time > _FAR_OFF:  # The other errors mean nothing yet.
            return effort
    errors = [peak(attempt.estimate.on_the_grids) for attempt in attempts]
    is_stuck = len(errors) > 2 and errors[-1] > max(errors[-3:-1]) / 1.5
    if is_stuck or not errors[-1] > tolerance:
        return effort
    # Halving cells does not help if they are smooth, or if it has just failed to.
    has_stalled = len(errors) > 1 and errors[-1] > errors[-2] / 2
    if has_stalled or last.cells.max() < errors[-1] / 2:
        effort = effort._replace(level=effort.level + 1)
    return effort._replace(edges=_halved(attempts[-1], tolerance))


def _halved(attempt: Attempt, tolerance: float) -> tuple[float, ...]:
    """The edges, after each rough cell has been halved once or twice."""
    edges = mesh.in_units(np.asarray(attempt.layout.cells.edges), attempt.layout.lx)
    needs = attempt.estimate.cells
    for _ in range(2):
        marked = needs > tolerance / 2
        edges = mesh.halved(edges, marked)
        needs = np.repeat(np.where(marked, needs / _GAIN_OF_A_HALVING, needs), 1 + marked)
    return tuple(edges)


def _verdicts(
    estimate: Estimate,
    question: Question,
    tolerance: float,
    could_refine: bool,
    barriers: list[Barrier],
) -> list[Check]:
    what = "the mean exit time" if question.is_integral else "the density"
    causes = {
        what: (
            "The solution has structure that its grids cannot follow: a very narrow beam or peak, "
            "filaments from weak collisions, or round-off at a tiny eps. Accept a larger "
            "tolerance, or widen the initial state."
        ),
        "f": (
            "f is narrow for its distance from v = 0, as when the drift eps^(2s-1)·E/friction is "
            'far above the thermal speed, or it has filaments. Use save="density".'
        ),
        "the evolution in time": (
            "It oscillates too often for one run. Stop earlier, and go on from that solution."
        ),
    }
    if question.last == np.inf and "open" in question.posed.problem.ends:
        causes[what] += " With an open end there may also be no limit to find."
    if not could_refine:
        causes = dict.fromkeys(causes, _FIXED_GRIDS)
    if barriers:
        highest = max(barriers, key=lambda barrier: barrier.height)
        over_a_barrier = (
            f"It depends on the flux over a barrier of {highest.height:.0f} kT at x = "
            f"{round(highest.top, 3) * question.posed.grid.lx + 0:.3g}, which is so small that "
            f"round-off alone changes it by about {highest.round_off:.0e} of itself. With an "
            "error near 1, the result may be wrong by any factor. Solve for lower barriers and "
            "extrapolate by Arrhenius' law, or raise a small eps."
        )
        causes = dict.fromkeys(causes, over_a_barrier + f" {_FIXED_GRIDS}" * (not could_refine))
    in_density = numpy_for(estimate).maximum(estimate.density, estimate.barrier)
    errors = map(peak, (in_density, estimate.f, estimate.in_time))
    checks = [
        Check(
            error <= allowed * tolerance,
            error,
            f"DiscreteOrdinates resolves {name} only to {{value:.1e}}, and misses its tolerance of "
            f"{allowed * tolerance:g}. {cause}",
            in_v=True,
        )
        for (name, cause), error, allowed in zip(
            causes.items(), errors, (1, F_ALLOWANCE, 1), strict=True
        )
    ]
    if question.if_it_spreads:
        checks.append(Check(~(estimate.spill > _SPREADS), 0, question.if_it_spreads, fatal=True))
    return checks
