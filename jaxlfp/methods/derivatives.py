"""How a solve is differentiated: in dual numbers if few are traced, and otherwise by JAX.

In dual numbers a derivative takes the path of a plain call. The method plans for it as for the
value, and refines until both meet the tolerance.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.core import Tracer

from ..model.closures import closed_over, is_a_users_function
from ..model.features import Feature
from ..model.grid import Grid
from ..model.moving_jumps import guards_on_jumps
from ..model.problem import Problem
from ..model.state import Outcome
from ..support.dual import level_of
from ..support.forward import in_dual_numbers
from ..support.host import detach
from ..support.program import standing_in
from ..support.tracing import is_concrete, is_staging, is_traced, is_transformed, known_equal
from .interface import Method, Request

MOST_DUAL_NUMBERS = 8
"""With more numbers than this, reverse mode repays its longer compilation."""

Solve = Callable[[Method, Problem, Grid, Request], Outcome]


def differentiable(
    solve: Solve, method: Method, problem: Problem, grid: Grid, request: Request, throw: bool
) -> Outcome:
    """The outcome of `solve` for these arguments, with their derivatives."""
    if not is_transformed():
        return solve(method, problem, grid, request)
    _refuse_what_has_no_derivative(method, problem, request)
    leaves, structure = jax.tree.flatten((method, problem, request), is_leaf=is_a_users_function)
    closed = None if is_staging() or not method.takes_dual_numbers else closed_over(problem, grid)
    traced = {id(z): z for z in [*leaves, *(closed or ())] if isinstance(z, Tracer)}
    is_few = closed is not None and 0 < sum(z.size for z in traced.values()) <= MOST_DUAL_NUMBERS
    is_dual = is_few and is_concrete(detach(list(traced.values())))
    factors = guards_on_jumps(
        problem,
        grid,
        request.times[-1],
        throw,
        lambda term, variable: is_dual and method.follows_jumps(problem, term, variable),
    )

    def in_numbers(numbers: list[Any]) -> Outcome:
        stand_ins = dict(zip(traced, numbers, strict=True))
        method, problem, request = jax.tree.unflatten(
            structure, [stand_ins.get(id(z), z) for z in leaves]
        )
        if level_of(problem.skew):  # At 0 the method would ignore it, and give the derivative 0.
            method.require(problem.features_on(grid) | {Feature.SKEW}, request.analysis)
        with standing_in({id(z): stand_ins[id(z)] for z in closed or ()}):
            return solve(method, problem, grid, request)

    if is_dual:
        outcome = in_dual_numbers(in_numbers, list(traced.values()))
    else:
        outcome = solve(method, problem, grid, request)
    if factors:
        fields, state = _scaled((outcome.fields, outcome.state), math.prod(factors))
        outcome = dataclasses.replace(outcome, fields=fields, state=state)
    return outcome


def _refuse_what_has_no_derivative(method: Method, problem: Problem, request: Request) -> None:
    if is_traced(problem.tempering) and known_equal(detach(problem.tempering), 0):
        raise ValueError(
            "There is no derivative in tempering at 0, where results change as tempering^{2s}. "
            "Take it at a small tempering, or leave tempering out of the problem."
        )
    if request.varied_times is not None and not method.takes_dual_numbers:
        raise TypeError(f"{method.shown_as} has no derivatives in the times.")
    if request.varied_times is not None and request.times[0] == problem.start:
        raise ValueError(
            "The times are being differentiated, but the first is that of the initial state, which "
            "cannot be moved to both sides. Leave it out."
        )
    if request.varied_bounds is not None and not method.moves_its_walls(problem):
        raise TypeError(
            f"Here {method.shown_as} has no derivatives in lx or the bounds of the grid. Use "
            "DiscreteOrdinates(), or DiffusionLimit() with an absorbing wall."
        )


@eqx.filter_jit
def _scaled(tree: Any, factor: Any) -> Any:
    return jax.tree.map(
        lambda z: z * factor.astype(z.dtype) if eqx.is_inexact_array(z) else z, tree
    )
