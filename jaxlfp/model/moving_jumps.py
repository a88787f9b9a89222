"""Jumps of a user's function whose places depend on a number that is being differentiated.

JAX gives a comparison the derivative 0. So a method must move its points with such a jump, or the
derivative must be refused. Derivations: "Derivatives".
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..support import dual
from ..support.arrays import xp
from ..support.checks import Check, Report
from ..support.compilation import compiled
from ..support.host import detach
from ..support.motion import Motion
from ..support.program import Program, stand_ins, standing_in
from ..support.special import max_abs
from .closures import UsersFunction, functions_in
from .grid import Grid, centres, velocities
from .problem import Problem
from .sampling import FINE_POINTS
from .scan import Column, OfX, in_batches

_SECTIONS, _ROUNDS = 128, 7  # They narrow a bracket to the last bits of a position.
_WIDEST_BRACKET = 0.01  # In units of lx.


def motion_of_jumps(functions: Sequence[tuple[OfX, Column]], lx: float) -> Motion | None:
    """How the jumps of some functions of x follow the dual numbers in them, or None if none does.

    Each function comes with its jumps, in units of lx.
    """
    if not dual.level_of(numbers := stand_ins()):
        return None
    shifts: dict[float, Any] = {}
    for function, jumps in (each for each in functions if len(each[1])):
        gaps = np.diff(jumps, prepend=-np.inf, append=np.inf)
        reach = np.minimum(np.minimum(gaps[:-1], gaps[1:]) / 2, _WIDEST_BRACKET)
        located = functools.partial(_located, function, lx * jumps, lx * reach)
        places = dual.differenced(located, numbers, reach.min() / 100)
        for at, shift in zip(lx * jumps, places - dual.value_of(places), strict=True):
            differs = dual.nearby(shifts.setdefault(at, shift) - shift)
            if max_abs(np.array(differs)) > 1e-4 * lx:
                raise ValueError(
                    f"Two terms jump at x = {at:g}, and the jumps move apart, so the result has no "
                    "derivative. Put them at two places, or move them together."
                )
    motion = Motion.of(list(shifts), list(shifts.values())) if shifts else None
    return motion if motion and np.any(dual.nearby(motion.shifts)) else None


def _located(function: OfX, near: Column, reach: Column, numbers: dict[int, Any]) -> Column:
    """The jump within `reach` of each of these places, with these numbers in the function."""
    left, width, rows = near - reach, 2 * reach, np.arange(len(near))
    with standing_in(numbers):
        for _ in range(_ROUNDS):
            x = left[:, None] + width[:, None] * np.linspace(0, 1, _SECTIONS + 1)
            changes = np.diff(in_batches(function, x))
            steepest = abs(changes - np.median(changes, -1, keepdims=True)).argmax(-1)
            left, width = x[rows, steepest], width / _SECTIONS
    if (abs(left - near) > reach / 4).any():
        raise ValueError(
            "A jump moves too fast with a number for its derivative to be found. Count its place "
            "from a point that is nearer to it."
        )
    return left


def guards_on_jumps(
    problem: Problem,
    grid: Grid,
    end: float,
    throw: bool,
    is_followed: Callable[[str, str], bool] = lambda term, variable: False,
) -> list[Array]:
    """Factors of 1, whose derivatives raise if they move a jump that no method's points follow.

    With `throw=False` such a factor is NaN instead. `end` is the last time of the run.
    """
    factors = (
        _guard(each, variable, grid, (problem.start, end), throw)
        for each in (functions_in(problem, 1) if grid.ndim == 1 else ())
        for variable in each.variables
        if not is_followed(each.term, variable)
    )
    return [each for each in factors if each is not None]


def _guard(
    given: UsersFunction, variable: str, grid: Grid, span: tuple[float, float], throw: bool
) -> Array | None:
    """The factor for one function along one variable, or None if no jump can move."""
    count = {name: FINE_POINTS if name == variable else 9 for name in "txv"}
    t = span[0] + (span[1] - span[0]) * (centres(count["t"], 0.5) + 0.5)
    x, v = centres(count["x"], grid.lx) + grid.middle, velocities(count["v"], grid.lv)
    points = {"t": t[0], "x": x[:, None] if "v" in given.variables else x, "v": v[None]}
    arguments = [np.asarray(points[name]) for name in given.variables]
    try:
        program = Program(given.function, *arguments)
    except Exception:  # It is written with NumPy, or holds a table of values on the grid.
        return None
    traced = [n for n, each in enumerate(program.constants) if isinstance(each, Tracer)]
    if not (traced and program.may_jump):
        return None
    message = (
        f"{given.term} has a jump in {variable} that moves with a number which is being "
        "differentiated, and here that derivative cannot be taken. Smooth the jump, as with tanh. "
        "docs/sensitivity.md lists the jumps that have derivatives, outside jit, vmap and fit."
    )
    if "t" in given.variables:
        arguments[0] = t
    length = np.ptp(t) if variable == "t" else grid.lx if variable == "x" else grid.lv
    axis = given.variables.index(variable) - len(given.variables)
    others = [None if n in traced else each for n, each in enumerate(program.constants)]
    bare = eqx.tree_at(lambda program: program.constants, program, others)

    @jax.custom_jvp
    def factor(*numbers: Array) -> Array:
        return jnp.ones(())

    @functools.partial(factor.defjvp, symbolic_zeros=True)
    def _(numbers: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        varies = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        numbers, has_time = [*map(xp.asarray, detach(numbers))], "t" in given.variables
        moves = _moves(bare, numbers, varies, arguments, np.asarray(length), axis, has_time)
        report = Report([Check(~moves, 0, message, fatal=True)])
        gate = report.enforce(jnp.ones(()), throw=throw)
        # Its slope is 0, but must depend on the gate, or a compiled gradient would drop the check.
        total = sum(tangent.sum() for tangent in itertools.compress(tangents, varies))
        return gate, (gate - 1) * total

    return factor(*(program.constants[n] for n in traced))


@compiled
def _moves(
    bare: Program,
    numbers: Sequence[Array],
    varies: tuple[bool, ...],
    points: list[Any],
    length: Any,
    axis: int,
    has_time: bool,
) -> Array:
    """Whether a jump leaves its place when the numbers that vary are raised, and when lowered.

    A jump whose height changes with them would still be there after one of the two.
    """
    shape = (len(points[0]), len(points[1])) if has_time else jnp.broadcast_arrays(*points)[0].shape

    def steps(change: Array) -> tuple[Array, Array]:
        def changed(number: Array, is_varied: bool, seed: int) -> Array:
            uneven = np.random.default_rng(seed).uniform(0.5, 1.0, number.shape)
            return number + uneven * (change[0] * abs(number) + change[1]) if is_varied else number

        left = map(changed, numbers, varies, range(len(numbers)))
        constants = [next(left) if each is None else each for each in bare.constants]
        function: Callable[..., Array] = eqx.tree_at(lambda z: z.constants, bare, constants)
        if has_time:
            values = jax.lax.map(lambda t: function(t, points[1]) + 0 * points[1], points[0])
        else:
            values = function(*points)
        values = jnp.nan_to_num(jnp.broadcast_to(values, shape), posinf=0.0, neginf=0.0)
        return jnp.moveaxis(abs(jnp.diff(values, axis=axis)), axis, -1), max_abs(values)

    changes = jnp.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * jnp.array(
        [0.1, 3e-3 * length]
    )
    (here, *elsewhere), sizes = jax.lax.map(steps, changes)
    beside = jnp.maximum(jnp.roll(here, 1, -1), jnp.roll(here, -1, -1))
    is_a_jump = (here > 1e-4 * sizes[0]) & (here > 10 * beside)
    left_behind = jnp.minimum(jnp.maximum(*elsewhere[:2]), jnp.maximum(*elsewhere[2:]))
    return (is_a_jump & (left_behind < here / 10)).any()
