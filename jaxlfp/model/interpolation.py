"""A solution away from its grid: at any points, and averaged over bins."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..support.arguments import real_array
from ..support.checks import Check, Report, all_hold
from ..support.chunks import over_times
from ..support.precision import compiled, in_float64
from ..support.special import max_abs
from .grid import Grid
from .observations import Observations
from .parameters import POSITIVE, in_range
from .state import State


class Densities(NamedTuple):
    """What gives the density at each time: a state with its frames, or else its values."""

    grid: Grid
    state: State | None
    frames: PyTree

    @staticmethod
    def of(grid: Grid, state: State, frames: PyTree, density: Array | None) -> "Densities":
        """From the parts of a solution. Only a state that is not pointwise needs the density."""
        return (
            Densities(grid, state, frames) if state.is_pointwise else Densities(grid, None, density)
        )

    def centred(self) -> "Densities":
        """On the grid from which the state counts x."""
        return self._replace(grid=self.grid.centred())


@in_float64
def density_at(densities: Densities, x: ArrayLike, bin_width: ArrayLike | None) -> Array:
    """`Solution.density_at`."""
    x = real_array("x", x)
    widths = None if bin_width is None else real_array("bin_width", bin_width)
    if widths is not None:
        _require_broadcast(x=x, bin_width=widths)
    values, report = _at_every_time(densities.centred(), densities.grid.from_the_middle(x), widths)
    return report.enforce(values)


@in_float64
def f_at(grid: Grid, state: State, frames: PyTree, x: ArrayLike, v: ArrayLike) -> Array:
    """`Solution.f_at`."""
    x, v = real_array("x", x), real_array("v", v)
    _require_broadcast(x=x, v=v)
    values, report = _evaluate(grid.centred(), state, frames, grid.from_the_middle(x), v)
    return report.enforce(values)


@in_float64
def velocity_density_at(state: State, frames: PyTree, v: ArrayLike) -> Array:
    """`Solution.velocity_density_at`."""
    values, report = _in_velocity(state, frames, real_array("v", v))
    return report.enforce(values)


@in_float64
def density_at_pairs(
    densities: Densities, times: Sequence[float], points: Observations
) -> Float[Array, " n"]:
    """The density at each point at its own time, one of `times`. It is NaN if there is none."""
    rows, x, bin_width = np.searchsorted(times, points.t), points.positions, points.bin_width
    if len(x) != (ndim := densities.grid.ndim):
        raise ValueError(
            f"The observations have positions in {len(x)}D, but the grid is in {ndim}D. For y and "
            "z, give Observations those columns or its ndim."
        )
    x = densities.grid.from_the_middle(x)
    # The points of each time fill a row of a table. The first point stands in for any that lack.
    order = np.argsort(rows, kind="stable")
    columns = np.empty_like(rows)
    columns[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    table = np.zeros((len(times), columns.max() + 1), int)
    table[rows, columns] = np.arange(len(rows))
    widths = None if bin_width is None else bin_width[table]
    places = x[0, table] if ndim == 1 else x[:, table].swapaxes(0, 1)
    return _from_a_table(densities.centred(), places, widths, (rows, columns))


def _require_broadcast(**arrays: PyTree) -> None:
    try:
        jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"{shapes}, but they must broadcast. For every pair, pass x[:, None]."
        ) from None


def _at_one_time(
    grid: Grid, state: State | None, frame: PyTree, x: Array, bin_width: Array | None
) -> tuple[Array, list[Check]]:
    if bin_width is not None:
        x, bin_width = jnp.broadcast_arrays(x, bin_width)
    if state is not None:
        return state.at_frame(frame).density_at(x, bin_width)
    return (grid.waves(x, bin_width) * grid.to_modes(frame)).real.sum(-1), []


@compiled
def _at_every_time(densities: Densities, x: Array, bin_width: Array | None) -> tuple[Array, Report]:
    grid, state, frames = densities
    checks: list[Check] = []
    if state is None:  # The same waves serve every time.
        waves = grid.waves(x, bin_width)
        values = jnp.einsum("...k,kt->t...", waves, grid.to_modes(frames.T)).real
    else:
        values, checks = over_times(lambda t: _at_one_time(grid, state, t, x, bin_width), frames)
    ranges = [in_range("x", max_abs(x))]
    if bin_width is not None:
        ranges += [POSITIVE.check("bin_width", z) for z in (bin_width.min(), max_abs(bin_width))]
    # The solve has given the warnings, which do not depend on x.
    return values, Report([*ranges, *(check for check in checks if check.fatal)])


@compiled
def _from_a_table(densities: Densities, x: Any, bin_width: Any, index: Any) -> Array:
    grid, state, frames = densities
    values, checks = over_times(lambda row: _at_one_time(grid, state, *row), (frames, x, bin_width))
    return jnp.where(all_hold(check for check in checks if check.fatal), values[index], jnp.nan)


@compiled
def _in_velocity(state: State, frames: PyTree, v: Array) -> tuple[Array, Report]:
    values, checks = over_times(lambda frame: state.at_frame(frame).velocity_density_at(v), frames)
    return values, Report([in_range("v", max_abs(v)), *checks])


@compiled
def _evaluate(grid: Grid, state: State, frames: PyTree, x: Array, v: Array) -> tuple[Array, Report]:
    values, checks = over_times(lambda frame: state.at_frame(frame).f_at(grid, x, v), frames)
    ranges = [in_range(name, max_abs(z)) for name, z in (("x", x), ("v", v))]
    return values, Report([*ranges, *checks])
