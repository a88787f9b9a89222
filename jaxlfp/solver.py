"""`solve`, `steady` and `exit_time`."""

from typing import Any, Literal

import jax.numpy as jnp

from .methods import driver
from .methods.interface import Method, Request
from .methods.scope import Analysis
from .model.grid import Grid
from .model.problem import Problem, validate
from .model.solution import Solution
from .support import arguments
from .support.arguments import Scalar
from .support.host import detach
from .support.tracing import is_traced

Save = Literal["f", "density"]


def solve(
    problem: Problem,
    grid: Grid,
    times: Any,
    method: Method | None = None,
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
        times: increasing times. They are met exactly, whatever the step. They can be
            differentiated, but not traced by `jit` or `vmap`.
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
    varied = jnp.atleast_1d(jnp.asarray(times, float)) if is_traced(times) else None
    request = Request(
        times=problem.saved_times(times if varied is None else detach(varied)),
        varied_times=varied,
        with_f=arguments.saves_f(default_save(grid) if save is None else save),
        progress=None if progress is None else arguments.flag("progress", progress),
    )
    return driver.solution(problem, grid, method, request, arguments.flag("throw", throw))


def steady(
    problem: Problem,
    grid: Grid,
    method: Method | None = None,
    save: Save = "f",
    *,
    throw: bool = True,
) -> Solution:
    """The state that no longer changes, as a solution with one saved time.

    With a source or an `Inflow`, it is the state in which as much leaves as is added. Otherwise
    the walls or a force must hold the particles, and it has the mass of the initial state. A
    problem without a steady state is refused. The arguments are those of `solve`.
    """
    validate(problem, grid)
    request = Request(Analysis.STEADY, with_f=arguments.saves_f(save))
    return driver.solution(problem, grid, method, request, arguments.flag("throw", throw))


def exit_time(
    problem: Problem, grid: Grid, method: Method | None = None, *, throw: bool = True
) -> Scalar:
    """The mean time until a particle of the initial state leaves, by a wall or by loss.

    It is the integral of the survival over all time, from one linear solve. The arguments are
    those of `solve`, and only the bounds of the grid matter.
    """
    validate(problem, grid)
    return driver.exit_time(problem, grid, method, arguments.flag("throw", throw))


def default_save(grid: Grid) -> Save:
    """All that can be saved on this grid."""
    return "f" if grid.ndim == 1 else "density"
