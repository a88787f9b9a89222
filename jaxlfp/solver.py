"""`solve`: one entry point for every method."""

from typing import Any, Literal

from .job import Job, Result
from .methods.base import AnyMethod, Method
from .methods.catalogue import default_method
from .methods.discrete_ordinates import STEADY, DiscreteOrdinates, Times
from .methods.particles import Particles
from .model import footprint
from .model.boundaries import SIDES, Thermal
from .model.features import Feature
from .model.grid import Grid
from .model.problem import Problem, validate
from .model.solution import NO_F_IN_SPACE, Solution
from .review import review_in_space, review_on_a_mesh
from .support import arguments
from .support.checks import FOR_SAMPLERS, Report, throwing
from .support.precision import in_float64

Save = Literal["f", "density"]


def solve(
    problem: Problem,
    grid: Grid,
    times: Any,
    method: AnyMethod | None = None,
    save: Save | None = None,
    *,
    throw: bool = True,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem up to each of `times`.

    The work is compiled, and `solve` can be used inside `jax.jit`, `vmap`, `grad` and `jacfwd`.

    Args:
        problem: the equation and its initial state.
        grid: where the solution is sampled.
        times: concrete, increasing times. They are met exactly, whatever the step.
        method: how to solve it. The default is the first of `Exact()`, `VelocityFourier()` and
            `DiscreteOrdinates()` that takes the problem.
        save: "f" for the distribution and the density, "density" for the density alone. The
            default is "f" in one dimension. More dimensions have only "density".
        throw: raise when a check on the run fails, and warn when its accuracy is poor. With False,
            a failed run is all NaN, and `Solution.report` has the messages.
        progress: show a progress bar in a long run of time steps or particles. The default shows
            it on a terminal or in a notebook. There is none under a JAX transformation.
    """
    validate(problem, grid, takes_space=True)
    # The times are read here, before anything can be rounded to float32.
    times = problem.saved_times(times)
    if method is None:
        method = default_method(problem.features_on(grid))
    if not isinstance(method, DiscreteOrdinates | Particles):
        arguments.instance("method", method, Method, "Exact() or MicroMacro(dt=0.01)")
    save = default_save(grid) if save is None else save
    progress = None if progress is None else arguments.flag("progress", progress)
    return solve_for(times, problem, grid, method, save, throw, progress)


def default_save(grid: Grid) -> Save:
    """All that can be saved on this grid."""
    return "f" if grid.ndim == 1 else "density"


def solve_for(
    times: Times,
    problem: Problem,
    grid: Grid,
    method: AnyMethod,
    save: Save,
    throw: bool,
    progress: bool | None = None,
) -> Solution:
    """`solve`, for valid times or for the steady state."""
    with_f = arguments.saves_f(save)
    if grid.ndim > 1:
        method.require(problem.features_on(grid))
    require_memory(method, grid, 1 if times == STEADY else len(times), with_f)
    return _solve(problem, grid, times, method, with_f, arguments.flag("throw", throw), progress)


def require_memory(method: AnyMethod, grid: Grid, times: int, with_f: bool) -> None:
    """Refuse a run that cannot fit in memory."""
    if with_f and grid.ndim > 1:
        raise ValueError(NO_F_IN_SPACE)
    size = method.working_bytes(grid, with_f) + footprint.saved(grid, times, with_f)
    footprint.require(size, "run")


@in_float64
def _solve(
    problem: Problem,
    grid: Grid,
    times: Any,
    method: Any,
    with_f: bool,
    throw: bool,
    progress: bool | None,
) -> Solution:
    with throwing(throw):
        if isinstance(method, DiscreteOrdinates):
            result = _on_its_own_grids(method, problem, grid, times, with_f)
        elif isinstance(method, Particles):
            counted = method.solve(problem, grid, times, with_f, progress)
            result = Result(counted.fields, counted.state, Report(counted.checks))
        elif grid.ndim > 1:
            found = method.in_space(problem, grid, times)
            result = Result(found.fields, found.state, review_in_space(found.fields, found.checks))
        else:
            result = Job.of(method, problem, grid, times, with_f).run(progress)
    fields, state = result.report.enforce(result[:2], throw=throw, advice=FOR_SAMPLERS)
    return as_solution(Result(fields, state, result.report), problem, grid, times, method)


def _on_its_own_grids(
    method: DiscreteOrdinates, problem: Problem, grid: Grid, times: Times, with_f: bool
) -> Result:
    """Let a method choose its grids, and report on the user's."""
    outcome = method.solve(problem, grid, times, with_f)
    fields, checks = review_on_a_mesh(outcome.fields, outcome.checks, problem.medium, grid)
    return Result(fields, outcome.state, Report(checks))


def as_solution(
    result: Result, problem: Problem, grid: Grid, times: Times, method: AnyMethod
) -> Solution:
    """A result with what it is a solution of."""
    parts: dict[str, Any] = {"report": result.report, "state": result.state, **result.fields}
    terms = {
        name: getattr(problem, name) for name in ("friction", "noise", "skew", "magnetic", "loss")
    }
    parts |= {name: None if callable(term) else term for name, term in terms.items()}
    parts |= {"force": problem.linear_force, "units": problem.units, "is_steady": times == STEADY}
    for side, end in zip(SIDES, (problem.left, problem.right), strict=True):
        parts[f"{side}_width"] = end.width if isinstance(end, Thermal) else None
    if problem.features & {Feature.NO_FRICTION, Feature.NO_NOISE}:
        parts["equilibrium"] = None
    saved = (0.0,) if isinstance(times, str) else times
    return Solution(grid, saved, type(method).__name__, problem.s, problem.eps, **parts)
