"""The errors from the grid in x: in a force, in the flux E·ρ, and in the solution's short waves.

Derivations: "Error control".
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrals.rules import lagrange
from ..model.forces import ForceField
from ..model.grid import Grid
from ..model.resolution import last_modes
from ..model.sampling import FINE_POINTS, parts_of_a_cell
from ..support import fourier
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.compilation import compiled, compiled_quickly
from ..support.host import detach, finite_or, on_host
from ..support.special import max_abs, safe_divide

_TIMES = 1024  # A time-dependent force is sampled this often, each time at other points.
_STENCIL = np.arange(-4, 5)
_STRIDE = 633  # Odd, and near _TIMES over the golden ratio: it spreads the offsets evenly over t.
_PLANNED_TIMES = np.array([0.0, 0.13, 0.38, 0.62, 0.87, 1.0])  # As fractions of the run.


def error_in_last_modes(sizes: Float[Array, "nt nk"], nx: int, floor: float) -> Scalar:
    """The relative size of the modes past the grid's, extrapolated from the amplitudes of its own.

    It is relative to the departure from the mean, or to `floor` times the mean if that is larger.
    """
    last, count = (nx - 1) // 2, last_modes(nx)
    top, middle = (
        max_abs(sizes[:, max(1, end + 1 - count) : end + 1], axis=-1) for end in (last, last // 2)
    )
    # The modes that follow are summed as a geometric series, which for a power law has many terms.
    ratio = safe_divide(top, middle + top) ** (2 / max(last, 1))
    terms = xp.where(middle > 0, xp.maximum(ratio / (1 - ratio + 1 / nx), 1.0), 1.0)
    size = xp.maximum(sizes[:, 1:].sum(-1), floor * sizes[:, 0])
    return max_abs(safe_divide(top * terms, max_abs(size)))


def errors_from_a_force(
    field: ForceField, grid: Grid, times: Float[Array, " n"], density: Float[Array, "n nx"]
) -> tuple[Scalar, Scalar]:
    """The errors in the force and in the flux E·ρ, given ρ from the first time to the last."""
    field, times, density = detach((field, times, density))
    data, in_force = grid.as_data(), xp.asarray(0.0)
    if field.is_pointwise:
        # A time-dependent force takes many more samples, which repay an optimised program.
        judge = _error_in_changing_force if field.changes else _error_in_constant_force
        in_force = on_host(judge(field, data, times[0], times[-1], max_abs(density, axis=0)))
    sizes = over_times(_aliased_flux, (times[1:], density[1:]), field, data, quickly=True)[0]
    is_later = times[1:, None] > times[0]
    in_flux = safe_divide(*max_abs(sizes * is_later, axis=0))
    return xp.maximum(in_force, on_host(field.hidden_share)), in_flux


def cells_for_a_force(force: Any, grid: Grid, span: tuple[float, float], tolerance: float) -> float:
    """The fewest cells that resolve a force, or 1 if it is traced.

    That is infinite if it is not smooth. It is 0 if more cells are of no use, for a table of
    values on the grid and for a force with hidden spikes.
    """
    field = ForceField(force, grid)
    if field.external is None:
        return 1
    if not field.is_pointwise or finite_or(field.hidden_share, 0.0) > 0:
        return 0
    fine = Grid(FINE_POINTS, lx=grid.lx)
    field = ForceField(force, fine)
    times = span[0] + (span[1] - span[0]) * _PLANNED_TIMES
    values = finite_or(_at_times(detach(field), times, fine.as_data()), np.zeros((1, 2)))
    sizes = max_abs(np.fft.rfft(values), axis=0)
    highest = np.flatnonzero(np.cumsum(sizes[::-1])[::-1] > tolerance * sizes.sum()).max(initial=0)
    return math.inf if highest > FINE_POINTS / 4 else 2 * highest + 1


@compiled_quickly
def _at_times(field: ForceField, times: Array, grid: Grid) -> Array:
    return field.for_each(lambda t: field.applied(t, grid), times)


def _error_in_force(
    field: ForceField, grid: Grid, first: Scalar, last: Scalar, density: Float[Array, " nx"]
) -> Scalar:
    """The error in the potential, when the force is interpolated between the cell centres.

    Either of two interpolants may show it to be resolved. The Fourier series is exact for a wave.
    A local polynomial confines the jump of a force such as −x to the ends of the domain, where it
    counts only as far as there are particles.
    """
    count = parts_of_a_cell(grid)
    count = max(count, _TIMES) if field.changes else count
    offsets = np.arange(count) * _STRIDE % count / count - 0.5
    instants = first + (last - first) * (np.arange(count) + 0.5) / count

    at_an_end = np.minimum(np.arange(grid.nx), np.arange(grid.nx)[::-1]) < _STENCIL.max()
    occupied = safe_divide(max_abs(jnp.where(at_an_end, density, 0.0)), max_abs(density))
    importance = jnp.where(at_an_end, occupied, 1.0)

    def interpolation_errors(point: tuple[Scalar, Scalar, Array]) -> Array:
        t, offset, weights = point
        at_centres, between = field.applied(t, grid), field.applied(t, grid, offset)
        series = grid.from_modes(grid.to_modes(at_centres) * grid.shift(offset))
        neighbours = at_centres[(np.arange(grid.nx)[:, None] + _STENCIL) % grid.nx]
        polynomial = (neighbours * weights).sum(-1)
        rows = jnp.stack([between - series, importance * (between - polynomial), between])
        # A formula such as sin(x)/x may be undefined at a point that the solver never uses.
        rows = jnp.abs(jnp.where(jnp.isfinite(between), rows, 0.0))
        return jnp.append(rows[:2].mean(-1), max_abs(rows[2]))

    found = field.for_each(interpolation_errors, (instants, offsets, lagrange(_STENCIL, offsets)))
    # A force that changes may be large only briefly, so there the worst moment counts.
    errors = max_abs(found[:, :2], axis=0) if field.changes else found[:, :2].mean(0)
    return safe_divide(math.pi * errors.min(), max_abs(found[:, 2]))


_error_in_changing_force = compiled(_error_in_force)
_error_in_constant_force = compiled_quickly(_error_in_force)


def _aliased_flux(
    saved: tuple[Scalar, Array], field: ForceField, grid: Grid
) -> tuple[Float[Array, " 2"], list[Check]]:
    """The part of E·ρ that the grid aliases, seen on twice as many points, and the size of E·ρ."""
    (t, density), modes = saved, grid.to_modes(saved[1])
    force = jnp.stack([field(t, modes, grid), _force_at_edges(field, grid, t, modes)], axis=1)
    force = jnp.where(jnp.isfinite(force), force, force[:, :1])
    values = jnp.stack([density, grid.from_modes(modes * grid.shift(0.5))], axis=1)
    flux = fourier.rfft((force * values).ravel(), norm="forward")
    return jnp.stack([max_abs(flux[(grid.nx + 1) // 2 :]), max_abs(force) * max_abs(modes)]), []


def _force_at_edges(
    field: ForceField, grid: Grid, t: Scalar, density: Array
) -> Float[Array, " nx"]:
    """The whole force at the right edge of each cell."""
    if field.is_pointwise:
        return field.applied(t, grid, 0.5) + field.induced(density * grid.shift(0.5), grid)
    return grid.from_modes(grid.to_modes(field(t, density, grid)) * grid.shift(0.5))
