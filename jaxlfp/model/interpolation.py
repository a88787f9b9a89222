"""Evaluation of a solution away from its grid: at any points, or averaged over bins."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..support.arguments import real_array
from ..support.checks import Check, Report, all_hold
from ..support.chunks import over_times
from ..support.compilation import compiled
from ..support.host import detach, on_host
from ..support.precision import in_float64
from ..support.special import at_least_zero, max_abs
from .boundaries import not_wrapped
from .grid import Grid
from .observations import Observations
from .parameters import POSITIVE, in_range
from .state import State

MANY_TIMES = 500
"""With more distinct times than this, `State.stable_density` repays its longer compilation."""


class Densities(NamedTuple):
    """The parts of a solution from which its density follows at any x and each saved time.

    Attributes:
        state: the method's state, if it can evaluate the density itself. If it is None, the
            density is found by Fourier interpolation.
        frames: for each saved time, the state's frame, or else the density on the grid.
    """

    grid: Grid
    state: State | None
    frames: PyTree

    @staticmethod
    def of(grid: Grid, state: State, frames: PyTree, density: Array | None) -> "Densities":
        """Select the parts. `density` is needed only if the state is not `is_pointwise`."""
        return (
            Densities(grid, state, frames) if state.is_pointwise else Densities(grid, None, density)
        )

    def centred(self) -> "Densities":
        """A copy on the centred grid, from whose middle the state counts x."""
        return self._replace(grid=self.grid.centred())


@in_float64
def density_at(
    densities: Densities, x: ArrayLike, bin_width: ArrayLike | None, only_inside: bool = False
) -> Array:
    """The density at x, or its means over bins there, for each saved time.

    With `only_inside`, a position outside the domain is an error.
    """
    x = real_array("x", x)
    widths = None if bin_width is None else real_array("bin_width", bin_width)
    if widths is not None:
        _require_broadcast(x=x, bin_width=widths)
    offsets = _offsets(x, densities.grid, only_inside)
    values, report = _density_at_each_time(densities.centred(), offsets, widths)
    return report.enforce(values)


@in_float64
def f_at(
    grid: Grid, state: State, frames: PyTree, x: ArrayLike, v: ArrayLike, only_inside: bool
) -> Array:
    """f at positions and velocities that broadcast, for each saved time."""
    x, v = real_array("x", x), real_array("v", v)
    _require_broadcast(x=x, v=v)
    values, report = _f_at_each_time(
        grid.centred(), state, frames, _offsets(x, grid, only_inside), v
    )
    return report.enforce(values)


@in_float64
def velocity_density_at(grid: Grid, state: State, frames: PyTree, v: ArrayLike) -> Array:
    """∫f dx at the velocities v, for each saved time."""
    values, report = _velocity_density_at_each_time(
        grid.centred(), state, frames, real_array("v", v)
    )
    return report.enforce(values)


@in_float64
def density_at_pairs(
    densities: Densities, times: Sequence[float], points: Observations
) -> Float[Array, " n"]:
    """The density at the (t, x) of each observation, or NaN if a fatal check fails.

    Each t must be one of the saved `times`.
    """
    rows, x, bin_width = np.searchsorted(times, points.t), points.positions, points.bin_width
    if len(x) != (ndim := densities.grid.ndim):
        raise ValueError(
            f"The observations have positions in {len(x)}D, but the grid is in {ndim}D. For y and "
            "z, give Observations those columns or its ndim."
        )
    x = densities.grid.from_the_middle(x)
    x = x[0] if ndim == 1 else x
    state, has_many_times = densities.state, len(times) > MANY_TIMES
    if has_many_times and bin_width is None and state is not None and state.is_stable:
        return state.stable_density(on_host(densities.frames)[rows], x)
    return at_pairs(density_in_a_frame, densities, rows, x, bin_width)[0]


def at_pairs(
    function: Callable[..., tuple[Array, list[Check]]],
    densities: Densities,
    rows: np.ndarray,
    *points: np.ndarray | None,
) -> tuple[Float[Array, " n"], Report]:
    """Evaluate function(grid, state, frame, *points) at points that each have their own time.

    `rows` has the index of each point's saved time, and the points lie along the last axis of their
    arrays. This returns the values, which are NaN if a fatal check fails, and the report.
    """
    table, frames, places = in_lines(rows)
    tabled = jax.tree.map(lambda z: np.moveaxis(z[..., table], -2, 0), points)
    return _from_a_table(function, densities.centred(), frames, tabled, places)


def in_lines(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of points with one row in each line, that row for each line, and each point's place.

    A row with far more points than the others takes several lines.
    """
    counts, order = np.bincount(rows), np.argsort(rows, kind="stable")
    width = min(counts.max(), 2 * math.ceil(counts.mean()))
    lines = -(-counts // width)
    places = np.empty_like(rows)
    places[order] = np.arange(len(rows)) + np.repeat(
        np.cumsum(lines * width - counts) - (lines * width - counts), counts
    )
    table = np.zeros(lines.sum() * width, int)  # Unused entries repeat the first point.
    table[places] = np.arange(len(rows))
    return table.reshape(-1, width), np.repeat(np.arange(len(counts)), lines), places


def _offsets(x: Array, grid: Grid, only_inside: bool) -> Array:
    """x counted from the middle of the grid."""
    offsets = grid.from_the_middle(x)
    if not only_inside or (grid.ndim > 1 and x.shape[:1] != (grid.ndim,)):
        return offsets
    return Report([not_wrapped("A position", detach(offsets), grid)]).enforce(offsets)


def _require_broadcast(**arrays: PyTree) -> None:
    try:
        jnp.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {array.shape}" for name, array in arrays.items())
        raise ValueError(
            f"{shapes}, but they must broadcast. For every pair, pass x[:, None]."
        ) from None


def density_in_a_frame(
    grid: Grid, state: State | None, frame: PyTree, x: Array, bin_width: Array | None
) -> tuple[Array, list[Check]]:
    """The density at one saved time, and the checks on it, from the parts of `Densities`."""
    if bin_width is not None:
        x, bin_width = jnp.broadcast_arrays(x, bin_width)
    if state is not None:
        return state.at_frame(frame).density_at(x, bin_width)
    values = (grid.waves(x, bin_width) * grid.to_modes(frame)).real.sum(-1)
    return _without_negative_noise(values, frame), []


def _without_negative_noise(values: Array, density: Array) -> Array:
    """The values of a density's series, with no negative ones unless it truly has both signs."""
    return jnp.where(density.min() > -1e-6 * density.max(), at_least_zero(values), values)


@compiled
def _density_at_each_time(
    densities: Densities, x: Array, bin_width: Array | None
) -> tuple[Array, Report]:
    grid, state, frames = densities
    checks: list[Check] = []
    if state is None:  # The same waves serve every time.
        waves = grid.waves(x, bin_width)
        values = jnp.einsum("...k,kt->t...", waves, grid.to_modes(frames.T)).real
        values = _without_negative_noise(values, frames)
    else:
        values, checks = over_times(
            lambda t: density_in_a_frame(grid, state, t, x, bin_width), frames
        )
    ranges = [in_range("x", max_abs(x))]
    if bin_width is not None:
        ranges += [POSITIVE.check("bin_width", z) for z in (bin_width.min(), max_abs(bin_width))]
    # Keep only the errors. The warnings do not depend on x, and the solve has issued them.
    return values, Report([*ranges, *(check for check in checks if check.fatal)])


@compiled
def _from_a_table(
    function: Callable[..., Any], densities: Densities, rows: Any, points: tuple, places: Any
) -> tuple[Array, Report]:
    grid, state, frames = densities
    frames = jax.tree.map(lambda each: each[rows], frames)
    values, checks = over_times(lambda line: function(grid, state, *line), (frames, *points))
    holds = all_hold(check for check in checks if check.fatal)
    return jnp.where(holds, values.ravel()[places], jnp.nan), Report(checks)


@compiled
def _velocity_density_at_each_time(
    grid: Grid, state: State, frames: PyTree, v: Array
) -> tuple[Array, Report]:
    values, checks = over_times(lambda t: state.at_frame(t).velocity_density_at(grid, v), frames)
    return values, Report([in_range("v", max_abs(v)), *checks])


@compiled
def _f_at_each_time(
    grid: Grid, state: State, frames: PyTree, x: Array, v: Array
) -> tuple[Array, Report]:
    values, checks = over_times(lambda frame: state.at_frame(frame).f_at(grid, x, v), frames)
    ranges = [in_range(name, max_abs(z)) for name, z in (("x", x), ("v", v))]
    return values, Report([*ranges, *checks])
