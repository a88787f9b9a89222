"""Checks that the grid in x resolves a force, the flux E·ρ and the solution that they steepen."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..integrals.rules import lagrange
from ..model.forces import ForceField
from ..model.grid import Grid
from ..model.resolution import last_modes
from ..model.sampling import parts_of_a_cell
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.host import detach, known, numpy_for, on_host
from ..support.precision import compiled, compiled_quickly
from ..support.special import max_abs, relative

NX_TOLERANCE = 1e-4
"""The grid in x is the user's choice, and draws a warning only above this relative error."""

_TIMES = 1024  # A time-dependent force is sampled this often, each time at other points.
_STENCIL = np.arange(-4, 5)
_STRIDE = 633  # Odd, and near _TIMES over the golden ratio: it spreads the offsets evenly over t.


def resolved_by_nx(sizes: Float[Array, "nt nk"], grid: Grid, dropped: ArrayLike = 0.0) -> Check:
    """The check that the highest modes are still small: a force moves content to ever larger k.

    `sizes` holds the amplitude of each mode. `dropped` is a further error that is known already.
    """
    last_paired = (grid.nx - 1) // 2
    last = max_abs(sizes[:, max(1, last_paired + 1 - last_modes(grid.nx)) :], axis=-1)
    error = numpy_for(sizes, dropped).maximum(
        max_abs(relative(last, max_abs(sizes, axis=-1))), dropped
    )
    return Check(
        error < NX_TOLERANCE,
        error,
        f"nx = {grid.nx} resolves the solution only to {{value:.1e}}; a force steepens it. "
        "Raise nx.",
        is_estimate=True,
    )


def force_checks(
    field: ForceField, grid: Grid, times: Float[Array, " n"], density: Float[Array, "n nx"]
) -> list[Check]:
    """The checks that nx resolves a force and E·ρ, given ρ from the first time to the last."""
    if grid.nx == 1:
        return []
    field, times, density = detach((field, times, density))
    data, in_force = grid.as_data(), known(0.0)
    if field.is_pointwise:
        # A time-dependent force takes many more samples, which repay an optimised program.
        judge = _error_in_changing_force if field.changes else _error_in_constant_force
        in_force = on_host(judge(field, data, times[0], times[-1], max_abs(density, axis=0)))
    sizes = over_times(_aliased_flux, (times, density), field, data, quickly=True)[0]
    in_flux = relative(*max_abs(sizes, axis=0))
    return [
        Check(
            ~(in_force >= NX_TOLERANCE),
            in_force,
            f"nx = {grid.nx} resolves the force only to {{value:.1e}}: it has structure finer than "
            "a cell, or is not periodic where there are particles. Raise nx, or smooth the force.",
            is_estimate=True,
        ),
        Check(
            ~(field.hidden_share > 0),
            field.hidden_share,
            f"nx = {grid.nx} does not resolve the force: it has a spike, as from a step in its "
            "potential, that is thinner than 1/8,192 of the domain. Use DiscreteOrdinates(), "
            "which puts cells there, or widen the spike.",
            is_estimate=True,
        ),
        Check(
            ~(in_flux >= NX_TOLERANCE) | (in_force >= NX_TOLERANCE),
            in_flux,
            f"nx = {grid.nx} resolves the flux E·ρ only to {{value:.1e}}: the force makes "
            "harmonics that the grid cannot hold. Raise nx.",
            is_estimate=True,
        ),
    ]


def _error_in_force(
    field: ForceField, grid: Grid, first: Scalar, last: Scalar, density: Float[Array, " nx"]
) -> Scalar:
    """The relative error of the force between cell centres, when it is interpolated from those.

    Either of two interpolants may show it to be resolved. The Fourier series is exact for a wave.
    A local polynomial confines the jump of a force such as −x to the ends of the domain, where it
    counts only as far as there are particles.
    """
    count = parts_of_a_cell(grid)
    count = max(count, _TIMES) if field.changes else count
    offsets = np.arange(count) * _STRIDE % count / count - 0.5
    instants = first + (last - first) * (np.arange(count) + 0.5) / count

    at_an_end = np.minimum(np.arange(grid.nx), np.arange(grid.nx)[::-1]) < _STENCIL.max()
    occupied = relative(max_abs(jnp.where(at_an_end, density, 0.0)), max_abs(density))
    importance = jnp.where(at_an_end, occupied, 1.0)

    def interpolation_errors(point: tuple[Scalar, Scalar, Array]) -> Array:
        t, offset, weights = point
        at_centres, between = field.applied(t, grid), field.applied(t, grid, offset)
        series = grid.from_modes(grid.to_modes(at_centres) * grid.shift(offset))
        neighbours = at_centres[(np.arange(grid.nx)[:, None] + _STENCIL) % grid.nx]
        polynomial = (neighbours * weights).sum(-1)
        rows = jnp.stack([between - series, importance * (between - polynomial), between])
        # A formula such as sin(x)/x may be undefined at a point that the solver never uses.
        return max_abs(jnp.where(jnp.isfinite(between), rows, 0.0), axis=-1)

    found = field.for_each(interpolation_errors, (instants, offsets, lagrange(_STENCIL, offsets)))
    from_series, from_polynomial, size = max_abs(found, axis=0)
    return relative(jnp.minimum(from_series, from_polynomial), size)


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
    flux = jnp.fft.rfft((force * values).ravel(), norm="forward")
    return jnp.stack([max_abs(flux[(grid.nx + 1) // 2 :]), max_abs(force) * max_abs(modes)]), []


def _force_at_edges(
    field: ForceField, grid: Grid, t: Scalar, density: Array
) -> Float[Array, " nx"]:
    """The whole force at the right edge of each cell."""
    if field.is_pointwise:
        return field.applied(t, grid, 0.5) + field.induced(density * grid.shift(0.5), grid)
    return grid.from_modes(grid.to_modes(field(t, density, grid)) * grid.shift(0.5))
