"""Sampling of users' functions on a grid, and between its points to test their resolution."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support.arguments import as_float, real_array
from ..support.arrays import xp
from ..support.compilation import compiled, compiled_quickly
from ..support.dual import differenced, level_of, nearby
from ..support.host import on_host
from ..support.meshes import on_mesh_of
from ..support.program import Program, stand_ins
from ..support.special import max_abs
from ..support.tracing import has_tracers, is_staging
from .grid import Grid, centres

# A function of x is sampled at no fewer than this many points, however few cells there are.
FINE_POINTS = 2**13
# Samples this far from the cell centres, in cells, expose waves that any uniform grid aliases.
OFFSET = 0.381966
# The fine samples are taken near these multiples of lv: closely enough to meet a beam that the
# methods resolve, and in the tails.
FINE_VELOCITIES = np.array([0.1, 0.6, 1.2, 1.9, 2.7, 3.5, 8.0, 100.0])
# Past this many lv, a formula such as cosh(v)·exp(−v²) may overflow although its value is 0.
_FAR = 8.0
# A tail below this share of the peak has decayed.
_DECAYED = 1e-30


class GridSamples(NamedTuple):
    """Samples of functions of x, with a column for each velocity or term.

    Attributes:
        at_centres: the values at the cell centres.
        between, fine: the values at those `Positions`, for the chosen `Columns` only. They serve
            to test the resolution, and are None for a table of values and for nx = 1.
        is_projected: they are of a projection onto the grid's modes, whose resolution is judged by
            the waves that it leaves out.
    """

    at_centres: Float[Array, "nx n"]
    between: Float[Array, "nx some"] | None = None
    fine: Float[Array, "fine few"] | None = None
    is_projected: bool = False


class Positions(NamedTuple):
    """The positions at which a function of x is sampled.

    Attributes:
        centres: the cell centres.
        between: one point in each cell, `OFFSET` cells to the right of its centre.
        fine: equally spaced points, `parts_of_a_cell` in each cell, which include the centres.
    """

    centres: np.ndarray
    between: np.ndarray
    fine: np.ndarray


class Columns(NamedTuple):
    """The indices of the columns that are also sampled at the `between` and `fine` positions."""

    between: Any = slice(None)
    fine: Any = slice(None)


def positions(grid: Grid) -> Positions:
    """Where a function of x is sampled."""
    x, parts = centres(grid.nx, grid.lx), parts_of_a_cell(grid)
    fine = x[:, None] + grid.dx * (np.arange(parts) - parts // 2) / parts
    return Positions(x, x + OFFSET * grid.dx, fine.ravel())


def parts_of_a_cell(grid: Grid) -> int:
    """How many of the fine points lie in each cell: a power of 2, for the sake of the FFT."""
    return 2 ** max(1, math.ceil(math.log2(FINE_POINTS / grid.nx)))


def columns(v_over_lv: np.ndarray, stride: int) -> Columns:
    """Select every `stride`-th velocity for the `between` positions, and a few for the `fine`."""
    distances = np.abs(v_over_lv - np.concatenate([-FINE_VELOCITIES, FINE_VELOCITIES])[:, None])
    return Columns(slice(None, None, stride), np.unique(distances.argmin(-1)))


def broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, as a real array of this shape."""
    values = real_array(name, values)
    try:
        return (np if level_of(values) else jnp).broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but it must broadcast to {shape}. Give one value "
            "for each point of the grid."
        ) from None


def broadcast_call(name: str, function: Callable[..., Any], shape: Any, *points: Array) -> Array:
    """A user's function of these points, as a real array of this shape."""
    return broadcast(name, function(*points), shape)


def evaluate(
    name: str,
    function: Callable[..., Any],
    *points: np.ndarray,
    shape: tuple[int, ...] | None = None,
) -> Array:
    """A user's function, evaluated at points that broadcast. It may be written with NumPy.

    If the points are vectors, `shape` must give the shape of the result.
    """
    shape = shape or np.broadcast_shapes(*(axis.shape for axis in points))
    arrays = tuple(xp.asarray(axis, float) for axis in points)
    sampled = eqx.Partial(broadcast_call, name, function, shape)

    # A function that is written with NumPy cannot be traced, and inside a compiled study even
    # constants are traced. Any other error comes again at the last attempt.
    with contextlib.suppress(Exception):
        if not is_staging():
            program = Program(sampled, *arrays)
            if program.is_worth_compiling or stand_ins():
                return _replayed(program, *arrays)
    if level_of(points):
        return differenced(lambda points: evaluate(name, function, *points, shape=shape), points)
    with contextlib.suppress(Exception):
        return sampled(*map(as_float, arrays))
    try:
        with jax.ensure_compile_time_eval():
            values = function(*map(jnp.asarray, points))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name} passes a number that is being varied to numpy, math or an if, which JAX "
            "cannot follow. Write that part with jax.numpy and jnp.where."
        ) from error
    return broadcast(name, values, shape)


_replayed = compiled(Program.__call__)


def sample_density(density: Callable[[Array], Any] | ArrayLike, grid: Grid) -> GridSamples:
    """The samples of a profile's density, as one column."""
    if not callable(density):
        return GridSamples(on_host(broadcast("density", density, (grid.nx,)))[:, None])
    where = positions(grid)

    def at(x: np.ndarray) -> Array:
        return on_host(evaluate("density", density, x))[:, None]

    return _with_more_samples(
        at(where.centres), lambda: at(where.between), lambda: at(where.fine), grid
    )


def sample_state(
    function: Callable[..., Any], v: np.ndarray, chosen: Columns, grid: Grid
) -> GridSamples:
    """The samples of an initial function(x, v), with a column for each of the velocities v."""
    where = positions(grid)

    def at(x: np.ndarray, v: np.ndarray) -> Array:
        return evaluate("initial(x, v)", function, x[:, None], v[None])

    return _with_more_samples(
        state_at(function, where.centres, v, grid),
        lambda: at(where.between, v[chosen.between]),
        lambda: at(where.fine, v[chosen.fine]),
        grid,
    )


def state_at(function: Callable[..., Any], x: np.ndarray, v: np.ndarray, grid: Grid) -> Array:
    """An initial function(x, v) at every pair of these points, with 0 where its tail overflows."""
    values = evaluate("initial(x, v)", function, x[:, None], v[None])
    if has_tracers(values):
        with on_mesh_of(values):
            values = _safe_to_differentiate(function, values, x, v, grid)
    return without_overflow(values, v, grid)


def _with_more_samples(
    at_centres: Array, between: Callable[[], Array], fine: Callable[[], Array], grid: Grid
) -> GridSamples:
    """The samples at the centres, with those at the other positions if the function gives them."""
    if grid.nx == 1:
        return GridSamples(at_centres)
    try:
        return GridSamples(at_centres, between(), fine())
    except (LookupError, TypeError, ValueError):
        # It works on the grid and fails on the shape of these points, so it holds a table.
        return GridSamples(at_centres)


def _safe_to_differentiate(
    function: Callable[..., Any], values: Array, x: np.ndarray, v: np.ndarray, grid: Grid
) -> Array:
    """These samples, but NaN at the velocities where a derivative would overflow.

    An overflow in the far tail, as in 1/cosh(v), would turn every gradient into NaN. It shows in
    the slope in v, and those velocities are then left out. A few x are enough to find them.
    """
    column, row = jnp.asarray(x[:, None]), jnp.asarray(v[None])

    def at(row: Array) -> Array:
        return broadcast("initial(x, v)", function(column, row), values.shape)

    try:
        slopes = jax.jvp(at, (row,), (jnp.ones_like(row),))[1]
    except Exception:  # It gave these values, so it uses NumPy or a callback, and has no slope.
        return values
    overflows = (~jnp.isfinite(jax.lax.stop_gradient(slopes[:: max(1, len(x) // 3)]))).any(0)
    overflows &= np.abs(v) > _FAR * grid.lv
    return jnp.where(overflows, jnp.nan, at(jnp.where(overflows, grid.lv, row)))


def without_overflow(values: Float[Array, "nx n"], v: Any, grid: Grid) -> Float[Array, "nx n"]:
    """Set NaN and infinity to 0 in a far tail that has decayed before it reaches them."""
    if not has_tracers(values):
        is_finite = functools.reduce(operator.and_, map(np.isfinite, nearby(values)))
        if is_finite.all():
            return values
        # A derivative may overflow where the value does not, as for 1/cosh(v).
        values = xp.where(is_finite, values, np.nan)
    return _repaired(values, abs(v), np.asarray(grid.lv))


@compiled_quickly
def _repaired(values: Array, speed: Array, lv: ArrayLike) -> Array:
    def repaired(values: Array) -> Array:
        finite = jnp.isfinite(values)
        sizes = max_abs(jnp.where(finite, values, 0.0), axis=0)
        last_significant = jnp.where(sizes > _DECAYED * sizes.max(), speed, 0.0).max()
        first_decayed = jnp.where(finite.all(0) & (speed > last_significant), speed, jnp.inf).min()
        return jnp.where(finite | (speed <= jnp.maximum(first_decayed, _FAR * lv)), values, 0.0)

    return jax.lax.cond(jnp.isfinite(values.sum()), lambda values: values, repaired, values)
