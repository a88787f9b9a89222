"""`steady` and `exit_time`: what a problem comes to in the long run, without a run in time."""

import dataclasses
from typing import Any

from .methods.base import AnyMethod
from .methods.discrete_ordinates import STEADY, DiscreteOrdinates
from .model.grid import Grid
from .model.problem import Problem, validate
from .model.solution import Solution
from .solver import Save, solve_for
from .support import arguments
from .support.arguments import Scalar
from .support.checks import FOR_SAMPLERS, Report, throwing
from .support.precision import in_float64


def steady(
    problem: Problem,
    grid: Grid,
    method: DiscreteOrdinates | None = None,
    save: Save = "f",
    *,
    throw: bool = True,
) -> Solution:
    """The state that no longer changes, as a solution with one frame.

    With a source or an `Inflow`, it is the state in which as much leaves as is added. Otherwise
    the walls or a force must hold the particles, and it has the mass of the initial state. A
    problem without a steady state is refused. The arguments are those of `solve`.
    """
    validate(problem, grid)
    return solve_for(STEADY, problem, grid, for_the_long_run("steady", method), save, throw)


def exit_time(
    problem: Problem, grid: Grid, method: DiscreteOrdinates | None = None, *, throw: bool = True
) -> Scalar:
    """The mean time until a particle of the initial state leaves, by a wall or by loss.

    It is the integral of the survival over all time, from one linear solve. The arguments are
    those of `solve`, and only `lx` of the grid matters.
    """
    validate(problem, grid)
    method, throw = for_the_long_run("exit_time", method), arguments.flag("throw", throw)
    return _exit_time(problem, grid, method, throw)


def with_exit_time(solution: Solution, problem: Problem, method: Any, throw: bool) -> Solution:
    """A solution that holds its problem's mean exit time too, and the checks on that."""
    validate(problem, solution.grid)
    with throwing(throw):
        mean, checks = for_the_long_run("exit_time", method).exit_time(problem, solution.grid)
    report = Report(checks)
    mean = report.enforce(mean, throw=throw)
    return dataclasses.replace(solution, exit_time=mean, report=solution.report.joined(report))


@in_float64
def _exit_time(problem: Problem, grid: Grid, method: DiscreteOrdinates, throw: bool) -> Scalar:
    with throwing(throw):
        mean, checks = method.exit_time(problem, grid)
    return Report(checks).enforce(mean, throw=throw, advice=FOR_SAMPLERS)


def for_the_long_run(name: str, method: Any) -> DiscreteOrdinates:
    """This method or the default, if it can find a steady state or an exit time."""
    if method is None:
        return DiscreteOrdinates()
    arguments.instance("method", method, AnyMethod, "DiscreteOrdinates(tolerance=1e-4)")
    if not isinstance(method, DiscreteOrdinates):
        raise ValueError(f"{type(method).__name__} cannot take {name}. Use DiscreteOrdinates().")
    return method
