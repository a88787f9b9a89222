"""Relaxation of the homogeneous problem to its numerical equilibrium."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ..methods.imex import IMEX
from ..methods.initial import Start
from ..model.centring import centred
from ..model.grid import Grid, sines
from ..model.problem import Equation, Problem, validate
from ..model.solution import Solution
from ..solver import solve
from ..support import arguments, loops
from ..support.compilation import compiled
from ..support.errors import AccuracyError
from ..support.precision import in_float64
from ..support.special import safe_divide
from ..velocity.parity import unfold

_MOST_STEPS = 10**6


@in_float64
def relax(
    problem: Problem,
    grid: Grid,
    dt: float = 0.01,
    tolerance: float = 1e-6,
    repair_tails: bool = False,
) -> Solution:
    """Step with backward Euler until a step changes f by at most `tolerance`, relative to ∫|f| dv.

    Both integrals are by the midpoint rule. A step that is shorter than a hundredth of the
    collision time must change f less, in proportion, so that short steps do not stop it early.

    The result has one time, that of the step which met the rule. `grid` needs `nx=1`, and
    `repair_tails` is the option of `IMEX`. The time depends on the values, so `relax` cannot be
    transformed by JAX; `solve` with `IMEX` can.
    """
    validate(problem, grid)
    method = IMEX(dt, repair_tails)
    tolerance = arguments.positive("tolerance", tolerance)
    equation, start = method.accept(*centred(problem, grid), with_f=True)
    if grid.nx != 1:
        raise ValueError(f"nx = {grid.nx}, but relax solves the homogeneous problem: use nx=1.")
    steps, change = _count_steps(method, equation, grid.centred(), start, jnp.asarray(tolerance))
    arguments.require_concrete("The time of relax", steps, "use solve with IMEX and a fixed time")
    if change > tolerance:  # NaN passes here, and `solve` then names its cause.
        raise AccuracyError(
            f"A step still changes f by {change:.1e} of itself after {_MOST_STEPS:,} steps, and "
            f"tolerance = {tolerance:g}. Raise tolerance or dt."
        )
    return solve(problem, grid, [problem.start + int(steps) * method.dt], method)


@compiled
def _count_steps(
    method: IMEX, equation: Equation, grid: Grid, start: Start, tolerance: Array
) -> tuple[Array, Array]:
    scheme = method.scheme(equation, grid, start, start.time, True)
    step = scheme.step(jnp.asarray(method.dt))
    midpoint = grid.lv * math.pi / grid.nv / sines(grid.nv) ** 2

    def norm(folded: Array) -> Array:
        return (jnp.abs(unfold(folded, grid.nv)) * midpoint).sum()

    unit = norm(scheme.initial) * jnp.minimum(100 * method.dt / equation.collision_time, 1)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, steps, _ = carry
        after = step(before)
        return after, steps + 1, safe_divide(norm(after - before), unit)

    return loops.while_loop(
        lambda carry: (carry[2] > tolerance) & (carry[1] < _MOST_STEPS),
        advance,
        (scheme.initial, jnp.asarray(0), jnp.asarray(jnp.inf)),
    )[1:]
