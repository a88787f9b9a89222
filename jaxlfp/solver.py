"""`solve`: one entry point for every method."""

from typing import Any, Literal

import jax
import jax.numpy as jnp

from . import arguments, footprint
from .checks import Check, Report, is_traced
from .grid import Grid
from .initial import Start
from .methods.base import Clock, Fields, Method
from .methods.exact import Exact
from .methods.velocity_fourier import VelocityFourier
from .precision import compiled, in_float64
from .problem import Equation, Problem
from .solution import Solution
from .state import State
from .velocity.collision import Measure

Save = Literal["f", "density"]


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
    arguments.instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
    arguments.instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")
    # The times are read here, before anything can be rounded to float32.
    times = arguments.saved_times(times, problem.start)
    if method is None:
        method = default_method(forced=problem.force is not None)
    arguments.instance("method", method, Method, "Exact() or MicroMacro(dt=0.01)")
    if not isinstance(save, str) or save not in ("f", "density"):
        raise ValueError(f'save = {arguments.brief(save)}, but it must be "f" or "density".')
    with_f = save == "f"
    require_memory(method, grid, len(times), with_f)
    return _solve(problem, grid, times, method, with_f, arguments.flag("throw", throw))


def default_method(forced: bool) -> Method:
    """The best method for a problem with or without a force."""
    return VelocityFourier() if forced else Exact()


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
    equation, start = method.accept(problem, grid, with_f)
    method, clock = method.plan(problem.start, times, is_traced((method, equation, start)))
    fields, state, report = _run(method, equation, grid, start, clock, with_f)
    fields, state = report.enforce((fields, state), throw=throw)
    name = type(method).__name__
    return Solution(grid, times, name, problem.s, problem.eps, report=report, state=state, **fields)


@compiled
def _run(
    method: Method, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
) -> tuple[Fields, State, Report]:
    outcome = method.run(equation, grid, start, clock, with_f)
    fields = dict(outcome.fields)
    bad = sum((~jnp.isfinite(field)).sum() for field in jax.tree.leaves(fields))
    finite = Check(
        bad == 0,
        bad,
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it.",
        fatal=True,
    )
    if with_f:
        measure = Measure(equation.s, grid)
        fields |= {"equilibrium": measure.equilibrium, "weights": measure.weights}
    checks = [*method.input_checks(equation, start), *outcome.checks, finite]
    return fields, outcome.state, Report(checks)
