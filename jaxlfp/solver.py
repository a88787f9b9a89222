"""`solve`: one entry point for every method."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from .initial import Start
from .methods.base import Method, Outcome
from .methods.catalogue import default_method
from .model import footprint
from .model.grid import Grid
from .model.problem import Equation, Problem, validate
from .model.solution import Solution
from .model.state import State
from .stepping.schedule import Clock
from .stepping.scheme import Fields
from .support import arguments
from .support.arguments import Scalar
from .support.checks import FOR_SAMPLERS, Check, Report, all_hold, is_traced, throwing
from .support.precision import compiled, in_float64
from .velocity.collision import Measure
from .velocity.quadrature import POOR, integrable

Save = Literal["f", "density"]

_FATTEST_TAIL_HELD = 0.3  # The least s whose equilibrium the default grid integrates well.
_GROSS_MISS = 0.02


def solve(
    problem: Problem,
    grid: Grid,
    times: Any,
    method: Method | None = None,
    save: Save = "f",
    *,
    throw: bool = True,
) -> Solution:
    """Solve a problem up to each of `times`.

    The work is compiled, and `solve` can be used inside `jax.jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        problem: the equation and its initial state.
        grid: where the solution is sampled.
        times: concrete, increasing times. They are met exactly, whatever the step.
        method: how to solve it. The default is `Exact()`, or `VelocityFourier()` with a force.
        save: "f" for the distribution and the density, "density" for the density alone.
        throw: raise when a check on the run fails, and warn when its accuracy is poor. With False,
            a failed run is all NaN, and `Solution.report` has the messages.
    """
    validate(problem, grid)
    # The times are read here, before anything can be rounded to float32.
    times = arguments.saved_times(times, problem.start)
    if method is None:
        method = default_method(problem.features)
    arguments.instance("method", method, Method, "Exact() or MicroMacro(dt=0.01)")
    if not isinstance(save, str) or save not in ("f", "density"):
        raise ValueError(f'save = {arguments.brief(save)}, but it must be "f" or "density".')
    with_f = save == "f"
    require_memory(method, grid, len(times), with_f)
    return _solve(problem, grid, times, method, with_f, arguments.flag("throw", throw))


def require_memory(method: Method, grid: Grid, times: int, with_f: bool) -> None:
    """Refuse a run that cannot fit in memory."""
    size = method.working_bytes(grid, with_f) + footprint.saved(grid, times, with_f)
    footprint.require(size, "run")


@in_float64
def _solve(
    problem: Problem,
    grid: Grid,
    times: tuple[float, ...],
    method: Method,
    with_f: bool,
    throw: bool,
) -> Solution:
    with throwing(throw):
        equation, start = method.accept(problem, grid, with_f)
    result = run_until(times, problem.start, method, equation, grid, start, with_f)
    fields, state = result.report.enforce(result[:2], throw=throw, advice=FOR_SAMPLERS)
    return as_solution(Result(fields, state, result.report), problem, grid, times, method)


class Result(NamedTuple):
    """What the compiled part of a solve returns."""

    fields: Fields
    state: State
    report: Report


def run_until(
    times: tuple[float, ...],
    begin: float,
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    with_f: bool,
) -> Result:
    """Plan a run from the time `begin`, and make it in one compiled program."""
    method, clock = method.plan(begin, times, is_traced((method, equation, start)))
    return _run(method, equation, grid, start, clock, with_f)


def as_solution(
    result: Result, problem: Problem, grid: Grid, times: tuple[float, ...], method: Method
) -> Solution:
    """A result with what it is a solution of."""
    parts: dict[str, Any] = {"report": result.report, "state": result.state, **result.fields}
    return Solution(grid, times, type(method).__name__, problem.s, problem.eps, **parts)


@compiled
def _run(
    method: Method, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
) -> Result:
    outcome = method.run(equation, grid, start, clock, with_f)
    return complete(outcome, method, equation, grid, start, with_f)


@compiled
def complete(
    outcome: Outcome, method: Method, equation: Equation, grid: Grid, start: Start, with_f: bool
) -> Result:
    """Add to a method's outcome the fields and the checks that every method shares."""
    fields = dict(outcome.fields)
    bad = sum((~jnp.isfinite(field)).sum() for field in jax.tree.leaves(fields))
    finite = Check(
        bad == 0,
        bad,
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it.",
        fatal=True,
    )
    checks = [*method.input_checks(equation, start), *outcome.checks, finite]
    if with_f:
        measure = Measure(equation.s, grid)
        fields |= {"equilibrium": measure.equilibrium, "weights": measure.weights}
        checks.append(_weights_check(fields, equation.s, checks))
    return Result(fields, outcome.state, Report(checks))


def _weights_check(fields: Fields, s: Scalar, others: list[Check]) -> Check:
    """Whether `f @ weights` is the density. Where f itself is in doubt, that is said instead.

    A coarse grid in v is often meant only for drawing f, and draws a warning only if it misses
    much. Too fat a tail is no choice of the user's, and is held to what the diagnostics ask.
    """
    tolerance = jnp.where(s < _FATTEST_TAIL_HELD, POOR, _GROSS_MISS)
    check = integrable(fields["f"], fields["density"], fields["weights"], tolerance)
    in_doubt = ~all_hold(other for other in others if other.in_v or other.fatal)
    return dataclasses.replace(check, holds=check.holds | in_doubt)
