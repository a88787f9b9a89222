"""The one driver: it refuses what a method cannot do, calls it, and enforces the checks."""

import dataclasses
from typing import Any

import numpy as np

from ..model import memory
from ..model.centring import centred, in_users_terms
from ..model.features import Feature
from ..model.grid import Grid
from ..model.interpolation import Densities
from ..model.parameters import STORED
from ..model.problem import Problem
from ..model.solution import NO_F_IN_SPACE, Solution
from ..model.speeds import with_suitable_velocities
from ..model.state import Outcome
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import FOR_SAMPLERS, Report, Severity, refuse_early, throwing
from ..support.compilation import standard_rules
from ..support.errors import AccuracyError
from ..support.host import detach
from ..support.precision import in_float64
from ..support.tracing import is_staging, is_traced
from .catalogue import default_method, defaults
from .control import ControlledMethod
from .derivatives import differentiable
from .exit_law import ExitLaw
from .interface import Method, Request
from .postprocess import postprocess
from .scope import Analysis

_EXIT_TIME = Request(Analysis.EXIT_TIME)
_CANNOT_REFINE = (
    " The method cannot refine under jit or vmap, or once it is adapted. Outside them, call "
    "method.adapted(problem, grid, times) with parameters near these, and use what it returns."
)


def checked_method(method: Method | None, problem: Problem, grid: Grid, request: Request) -> Method:
    """The given method or else the default. It raises if the scope or the memory falls short."""
    features = problem.features_on(grid)
    if method is None:
        method = default_method(features, request.analysis)
    require_a_method(method)
    method.require(features, request.analysis)
    if not method.scope.has_derivatives and (is_staging() or is_traced(problem)):
        method.require_derivatives()
    if request.with_f and grid.ndim > 1:
        raise ValueError(NO_F_IN_SPACE)
    result = memory.saved(grid, len(request.times), request.with_f)
    memory.require(method.working_bytes(grid, request.with_f) + result, "run")
    return method


def require_a_method(method: object) -> None:
    """Raise unless this is an instance of `Method`. A method's name or class is not."""
    arguments.instance("method", method, Method, "Exact() or MicroMacro(dt=0.01)")


@in_float64
def solution(
    problem: Problem, grid: Grid, method: Method | None, request: Request, throw: bool
) -> Solution:
    """The solution at the times of a request, or the steady state."""
    needs_velocities = request.with_f or (isinstance(method, Method) and not method.scope.adapts)
    if needs_velocities and grid.ndim == 1:
        end = np.inf if request.analysis is Analysis.STEADY else request.times[-1]
        own = with_suitable_velocities(problem, grid.fixed, end)
        grid = own if grid is grid.fixed else Grid(own.nx, own.nv, lv=own.lv, bounds=grid.bounds)
    method, outcome = _by_a_method_that_succeeds(method, problem, grid, request, throw)
    result = outcome.fields, outcome.state
    try:
        result = outcome.final_report.enforce(result, throw=throw, advice=FOR_SAMPLERS)
    except AccuracyError as error:
        error.solution = _solution(problem, grid, method, request, outcome)
        raise
    return _solution(problem, grid, method, request, Outcome(*result, report=outcome.report))


def _by_a_method_that_succeeds(
    given: Method | None, problem: Problem, grid: Grid, request: Request, throw: bool
) -> tuple[Method, Outcome]:
    """The given or the default method, and its outcome.

    Fourier modes cannot resolve a force with a jump, and explicit steps no slow escape. So if the
    user has named no method, another that takes such a force gets its turn after a miss.
    """
    method = checked_method(given, problem, grid, request)
    outcome = _outcome(method, problem, grid, request, throw)
    report, is_stepped = outcome.final_report, isinstance(method, ControlledMethod)
    if given is None and is_stepped and not is_traced(report) and report.missed:
        for kind in defaults(problem.features_on(grid), request.analysis)[1:]:
            other = _outcome(kind(), problem, grid, request, False)
            if not other.final_report.errors:
                return kind(), other
    return method, outcome


def _solution(
    problem: Problem, grid: Grid, method: Method, request: Request, outcome: Outcome
) -> Solution:
    parts: dict[str, Any] = {"report": outcome.report, "state": outcome.state, **outcome.fields}
    parts |= {each.key: each.value_in(problem.without_zero_terms()) for each in STORED}
    if problem.features & {Feature.NO_FRICTION, Feature.NO_NOISE} or not problem.is_uniform:
        parts["equilibrium"] = None
    return Solution(
        grid,
        request.times,
        type(method).__name__,
        problem.s,
        problem.eps,
        force=problem.linear_force,
        units=problem.units,
        delays=request.delays,
        is_periodic_by_default=problem.is_periodic_by_default,
        is_steady=request.analysis is Analysis.STEADY,
        **parts,
    )


@in_float64
def exit_time(problem: Problem, grid: Grid, method: Method | None, throw: bool) -> Scalar:
    """The mean exit time."""
    method = checked_method(method, problem, grid, _EXIT_TIME)
    outcome = _outcome(method, problem, grid, _EXIT_TIME, throw)
    mean = outcome.fields["exit_time"]
    return outcome.final_report.enforce(mean, throw=throw, advice=FOR_SAMPLERS)


def solution_and_exit_time(
    problem: Problem, grid: Grid, method: Method | None, request: Request, throw: bool
) -> Solution:
    """A solution that holds the mean exit time too, and the checks on both."""
    exit_method = checked_method(method, problem, grid, _EXIT_TIME)
    first = solution(problem, grid, method, request, throw)
    outcome = _outcome(exit_method, problem, grid, _EXIT_TIME, throw)
    mean = outcome.final_report.enforce(outcome.fields["exit_time"], throw=throw)
    return dataclasses.replace(
        first, exit_time=mean, report=first.report.joined(outcome.final_report)
    )


def exit_laws(
    problem: Problem, grid: Grid, method: Method | None, request: Request
) -> tuple[list[ExitLaw], Report]:
    """The law of exits, then any coarser one for an error estimate; and the report on them.

    The caller enforces the report.
    """
    outcome = raw_outcome(problem, grid, method, request)
    laws = [outcome.fields[name] for name in ("law", "coarse_law") if name in outcome.fields]
    return laws, outcome.final_report


def densities(problem: Problem, grid: Grid, method: Method | None, request: Request) -> Densities:
    """An evaluator of the density at any point, made with as little work as the method allows.

    After a failed check it gives NaN. The method may skip checks, so this is for a study that has
    already seen a `solution` of the problem succeed.
    """
    outcome = raw_outcome(problem, grid, method, request._replace(with_errors=False))
    fields = outcome.final_report.enforce(outcome.fields, throw=False)
    grid, fields = Outcome(fields, outcome.state).resolved(grid)
    return Densities.of(grid, outcome.state, fields.get("frames"), fields.get("density"))


def raw_outcome(problem: Problem, grid: Grid, method: Method | None, request: Request) -> Outcome:
    """The outcome of a request, whose checks the caller enforces."""
    return _outcome(checked_method(method, problem, grid, request), problem, grid, request, False)


def _outcome(
    method: Method, problem: Problem, grid: Grid, request: Request, throw: bool
) -> Outcome:
    if grid is not grid.fixed:
        grid, request = grid.fixed, request._replace(varied_bounds=grid.bounds)
    with throwing(throw), standard_rules():
        refuse_early(checks := detach(problem.release_checks(grid)))
        outcome = differentiable(_outcome_on_any_grid, method, problem, grid, request, throw)
        report = Report(checks).joined(outcome.final_report) if checks else outcome.final_report
    is_unplanned = method.scope.adapts and is_traced(report) and not method.is_adapted
    if is_unplanned or method.is_adapted:
        report = report.reworded(lambda message: message + _CANNOT_REFINE, only=Severity.MISS)
    # A plain call would refine what the user has not fixed, so a miss in that still counts.
    only_warns = method.fixes_grids if is_unplanned else method.fixes_resolution
    return dataclasses.replace(outcome, report=report.lenient() if only_warns else report)


def _outcome_on_any_grid(method: Method, problem: Problem, grid: Grid, request: Request) -> Outcome:
    """Solve on the centred grid, and put the positions in any message back on the user's grid."""
    moved = centred(problem, grid)
    if grid.is_centred:
        return _centred_outcome(method, *moved, request)
    try:
        outcome = _centred_outcome(method.centred_on(grid), *moved, request)
    except ValueError as error:
        error.args = (in_users_terms(str(error), grid),)
        raise
    report = outcome.final_report.reworded(lambda message: in_users_terms(message, grid))
    return dataclasses.replace(outcome, report=report)


def _centred_outcome(method: Method, problem: Problem, grid: Grid, request: Request) -> Outcome:
    outcome = method.solve(problem, grid, request)
    if outcome.report is not None:
        return outcome
    # A fit or a sweep sets parameters without the problem's constructor, so they are checked here.
    medium, known_messages = problem.medium, {check.message for check in outcome.checks}
    inputs = [*detach(medium).checks(), *method.refusals_by_value(detach(medium))]
    checks = [*(check for check in inputs if check.message not in known_messages), *outcome.checks]
    return postprocess(Outcome(outcome.fields, outcome.state, checks), medium, grid)
