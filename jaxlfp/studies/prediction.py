"""The density at any point, by the cheapest way that a method has to it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..initial import Start
from ..methods.base import Method
from ..methods.catalogue import default_method
from ..methods.discrete_ordinates import DiscreteOrdinates
from ..model.grid import Grid
from ..model.interpolation import Densities
from ..model.problem import Equation, Problem
from ..model.state import OpenState
from ..solver import solve
from ..support.arguments import as_float
from ..support.checks import Report, throwing
from ..support.precision import compiled


def densities(problem: Problem, grid: Grid, times: Any, method: Any) -> Densities:
    """What gives the density at any point, or NaN after an error.

    A closed form needs no work on the grid. This is for a study that has seen one solve succeed.
    """
    method = method or default_method(problem.features)
    if isinstance(method, DiscreteOrdinates):
        with throwing(False):
            meshed, checks = method.unchecked(problem, grid, times)
        return Densities(grid, meshed, Report(checks).enforce(meshed.content, throw=False))
    if problem.boundary == "open" and grid.ndim == 1:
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
