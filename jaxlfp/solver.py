"""`solve`: one entry point for every method."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .initial import Start
from .methods.base import Method, Outcome
from .methods.catalogue import default_method
from .model import footprint
from .model.features import Feature
from .model.grid import Grid
from .model.interpolation import Densities
from .model.problem import Equation, Problem, validate
from .model.solution import Solution
from .model.state import OpenState, State
from .stepping.schedule import Clock
from .stepping.scheme import Fields
from .support import arguments
from .support.arguments import Scalar, as_float
from .support.checks import FOR_SAMPLERS, Check, Report, all_hold, is_traced, throwing
from .support.precision import compiled, in_float64
from .support.special import largest, relative
from .velocity.collision import Measure
from .velocity.equilibrium import has_equilibrium
from .velocity.quadrature import POOR, integrable
from .velocity.scale import lv_check

Save = Literal["f", "density"]

_FATTEST_TAIL_HELD = 0.3  # The least s whose equilibrium the default grid integrates well.
_GROSS_MISS = 0.02
_POINT_TOLERANCE = 1e-7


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
        method: how to solve it. The default is `Exact()` if it takes the problem, and otherwise
            `VelocityFourier()`.
        save: "f" for the distribution and the density, "density" for the density alone.
        throw: raise when a check on the run fails, and warn when its accuracy is poor. With False,
            a failed run is all NaN, and `Solution.report` has the messages.
    """
    validate(problem, grid)
    # The times are read here, before anything can be rounded to float32.
    times = problem.saved_times(times)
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


def densities(
    problem: Problem, grid: Grid, times: tuple[float, ...], method: Method | None
) -> Densities:
    """What gives the density at any point, or NaN after an error.

    A closed form needs no work on the grid. This is for a study that has seen one solve succeed.
    """
    method = method or default_method(problem.features)
    if problem.boundary == "open":
        with throwing(False):
            equation, start = method.accept(problem, grid, with_f=False)
        state, elapsed = _closed_form(method, equation, start, as_float(times))
        if state is not None:
            return Densities(grid, state, elapsed)
    return Densities.of(solve(problem, grid, times, method, "density", throw=False))


@compiled
def _closed_form(
    method: Method, equation: Equation, start: Start, times: Array
) -> tuple[OpenState | None, Array]:
    failed = Report(method.input_checks(equation, start)).failed
    elapsed = jnp.where(failed, jnp.nan, times - start.time)
    return method.closed_form(equation, start, elapsed[-1]), elapsed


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
    return _run(method, equation, grid, start, clock, as_float(times[-1]), with_f)


def as_solution(
    result: Result, problem: Problem, grid: Grid, times: tuple[float, ...], method: Method
) -> Solution:
    """A result with what it is a solution of."""
    parts: dict[str, Any] = {"report": result.report, "state": result.state, **result.fields}
    parts |= {name: getattr(problem, name) for name in ("friction", "noise", "skew", "units")}
    parts["force"] = problem.linear_force
    if problem.features & {Feature.NO_FRICTION, Feature.NO_NOISE}:
        parts["equilibrium"] = None
    return Solution(grid, times, type(method).__name__, problem.s, problem.eps, **parts)


@compiled
def _run(
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    clock: Clock,
    end: Scalar,
    with_f: bool,
) -> Result:
    outcome = method.run(equation, grid, start, clock, with_f)
    return complete(outcome, method, equation, grid, start, end, with_f)


@compiled
def complete(
    outcome: Outcome,
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    end: Scalar,
    with_f: bool,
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
    if start.has_point:
        checks.append(_point_check(fields, grid))
    if with_f:
        measure = Measure(equation, grid)
        # Where a traced friction or noise turns out to be 0, the array cannot be left out.
        equilibrium = jnp.where(has_equilibrium(equation).holds, measure.equilibrium, jnp.nan)
        fields |= {"equilibrium": equilibrium, "weights": measure.weights}
        checks.append(_weights_check(fields, equation.s, checks))
    checks.append(_lv_advice(equation, grid, start, end, checks))
    return Result(fields, outcome.state, Report(checks))


def _point_check(fields: Fields, grid: Grid) -> Check:
    """Whether a release at a point has spread over enough cells of the periodic grid."""
    values = jax.lax.stop_gradient(fields.get("f", fields["density"][..., None]))
    sizes = largest(grid.to_modes(values.swapaxes(0, 1)), axis=-1)
    error = largest(relative(largest(sizes[-2:], axis=0), sizes[0])) * (grid.nx > 1)
    message = (
        f"nx = {grid.nx} resolves the release from a Point only to {{value:.1e}}: it is still too "
        'narrow. Raise nx, save later times, or use boundary="open", where nx does not matter.'
    )
    return Check(error < _POINT_TOLERANCE, error, message)


def _lv_advice(
    equation: Equation, grid: Grid, start: Start, end: Scalar, others: list[Check]
) -> Check:
    """The lv to use, if a check in v has failed and lv is far from the speeds of this run."""
    first, gained = start.state.width(), equation.spread(end - start.time)
    if first is None:
        least, most = gained, equation.thermal_speed
    else:
        least = most = jnp.maximum(first, gained)
    return lv_check(grid, least, most, ~all_hold(other for other in others if other.in_v))


def _weights_check(fields: Fields, s: Scalar, others: list[Check]) -> Check:
    """Whether `f @ weights` is the density. Where f itself is in doubt, that is said instead.

    A coarse grid in v is often meant only for drawing f, and draws a warning only if it misses
    much. Too fat a tail is no choice of the user's, and is held to what the diagnostics ask.
    """
    tolerance = jnp.where(s < _FATTEST_TAIL_HELD, POOR, _GROSS_MISS)
    check = integrable(fields["f"], fields["density"], fields["weights"], tolerance)
    in_doubt = ~all_hold(other for other in others if other.in_v or other.fatal)
    return dataclasses.replace(check, holds=check.holds | in_doubt)
