"""A solution away from its grid: at any points, and averaged over bins."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support.arguments import in_range, real_array
from ..support.checks import Check, Report
from ..support.chunks import over_times
from ..support.precision import compiled, in_float64
from ..support.special import largest
from .grid import Grid
from .state import OpenState, State

if TYPE_CHECKING:
    from .solution import Solution


@in_float64
def density_at(solution: "Solution", x: ArrayLike, bin_width: ArrayLike | None) -> Array:
    """`Solution.density_at`."""
    x = real_array("x", x)
    widths = None if bin_width is None else real_array("bin_width", bin_width)
    if widths is not None:
        _require_broadcast(x=x, bin_width=widths)
    values, report = _at_every_time(solution.grid, _kept(solution), x, widths)
    return report.enforce(values)


@in_float64
def f_at(grid: Grid, state: State, frames: Array, x: ArrayLike, v: ArrayLike) -> Array:
    """`Solution.f_at`."""
    x, v = real_array("x", x), real_array("v", v)
    _require_broadcast(x=x, v=v)
    values, report = _evaluate(grid, state, frames, x, v)
    return report.enforce(values)


def density_at_pairs(
    solution: "Solution", t: np.ndarray, x: np.ndarray, bin_width: np.ndarray | None
) -> Float[Array, " n"]:
    """The density at each x at its own time, which must be a saved one. Nothing is checked."""
    rows = np.searchsorted(solution.times, t)
    # The points of each time fill a row of a table. The first point stands in for any that lack.
    order = np.argsort(rows, kind="stable")
    columns = np.empty_like(rows)
    columns[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    table = np.zeros((len(solution.times), columns.max() + 1), int)
    table[rows, columns] = np.arange(len(rows))
    widths = None if bin_width is None else bin_width[table]
    return _from_a_table(solution.grid, _kept(solution), x[table], widths, (rows, columns))


def _kept(solution: "Solution") -> tuple[OpenState | None, Any]:
    """What gives the density at each time: a state with its frames, or else the values."""
    if isinstance(solution.state, OpenState):
        return solution.state, solution.frames
    return None, solution.density


def _require_broadcast(**arrays: Any) -> None:
    try:
        jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"{shapes}, but they must broadcast. For every pair, pass x[:, None]."
        ) from None


def _at_one_time(
    grid: Grid, state: OpenState | None, frame: Array, x: Array, bin_width: Array | None
) -> tuple[Array, list[Check]]:
    if bin_width is not None:
        x, bin_width = jnp.broadcast_arrays(x, bin_width)
    if state is not None:
        return state.rewound(frame).density_at(x, bin_width)
    return (grid.waves(x, bin_width) * grid.to_modes(frame)).real.sum(-1), []


@compiled
def _at_every_time(
    grid: Grid, kept: Any, x: Array, bin_width: Array | None
) -> tuple[Array, Report]:
    state, frames = kept
    checks: list[Check] = []
    if state is None:  # The same waves serve every time.
        waves = grid.waves(x, bin_width)
        values = jnp.einsum("...k,kt->t...", waves, grid.to_modes(frames.T)).real
    else:
        values, checks = over_times(lambda t: _at_one_time(grid, state, t, x, bin_width), frames)
    ranges = [in_range("x", largest(x))]
    if bin_width is not None:
        ranges += [in_range("bin_width", z) for z in (bin_width.min(), largest(bin_width))]
    # The solve has given the warnings, which do not depend on x.
    return values, Report([*ranges, *(check for check in checks if check.fatal)])


@compiled
def _from_a_table(grid: Grid, kept: Any, x: Any, bin_width: Any, index: Any) -> Array:
    state, frames = kept
    values, _ = over_times(lambda row: _at_one_time(grid, state, *row), (frames, x, bin_width))
    return values[index]


@compiled
def _evaluate(grid: Grid, state: State, frames: Array, x: Array, v: Array) -> tuple[Array, Report]:
    values, checks = over_times(lambda frame: state.rewound(frame).f_at(grid, x, v), frames)
    ranges = [in_range(name, largest(z)) for name, z in (("x", x), ("v", v))]
    return values, Report([*ranges, *checks])
