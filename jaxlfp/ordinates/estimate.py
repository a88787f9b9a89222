"""The errors of a run, from one on coarser grids and from a shorter series in time."""

from typing import Any, NamedTuple

import numpy as np

from ..model.grid import Grid, centres, velocities
from ..support.host import numpy_for, peak, share
from .cells import Cells
from .questions import Answer
from .state import Meshed

F_ALLOWANCE = 2
"""f may have this many times the error of the density."""

_COMPARED = 128  # The runs are compared at so many points across the window, and on the grid.
_NEARLY_EMPTY = 0.01  # Once less than this share of the mass is left, errors count against that.


class Estimate(NamedTuple):
    """The errors of a run, each relative to the size of what it is an error of.

    Attributes:
        density, f: from the grids in x and v, for each time.
        in_time: from the series, for each time.
        barrier: from the flux over a high barrier, for each time.
        flux: for each time, the largest absolute error in the flux on the grid.
        cells: how much of the solution is in the highest polynomial of each cell.
        spill: the share of the mass in the last cells at the open ends.
    """

    density: Any
    f: Any
    in_time: Any
    cells: Any
    spill: Any
    barrier: Any = 0.0
    flux: Any = None

    @property
    def on_the_grids(self) -> Any:
        """For each time, the error from the grids that is held to the tolerance."""
        xp = numpy_for(self)
        return xp.maximum(xp.maximum(self.density, self.f / F_ALLOWANCE), self.barrier)

    @property
    def total(self) -> Any:
        """For each time, the largest of the errors that are held to the tolerance."""
        return numpy_for(self).maximum(self.on_the_grids, self.in_time)


def of_the_mass(fine: Meshed, coarse: Meshed) -> Estimate:
    """The errors where only the total mass matters."""
    error = share(abs(fine.mass() - coarse.mass()), abs(fine.mass()))
    highest = fine.nodal_density @ fine.cells.element.to_legendre[-1]
    needs = share(highest * fine.cells.widths, abs(fine.mass())[:, None])
    return Estimate(error, 0 * error, 0 * error, peak(needs, axis=0), _spill(fine))


def of_the_shape(
    fine: Answer, coarse: Answer, grid: Grid, with_f: bool, singular: np.ndarray
) -> Estimate:
    """The errors where the density matters at every point of the window, and perhaps f.

    `singular` has the positions at which the density is not smooth, however fine the cells.
    """
    state, frames = fine.state, fine.frames
    scale, xp = _Scale(state, grid, with_f, singular), numpy_for(state, coarse.state)
    density, f = scale.differences(coarse.state)
    density = xp.maximum(density, _mass_defect(state))
    density_in_time, f_in_time = scale.differences(state.rewound(frames.shortened))
    in_time = xp.maximum(density_in_time, f_in_time / F_ALLOWANCE)
    x = centres(grid.nx, grid.lx)
    flux = flux_at(x, state.cells, frames.flux)
    others = (coarse.state.cells, coarse.frames.flux), (state.cells, frames.shortened_flux)
    in_flux = sum(peak(flux - flux_at(x, *other), axis=-1) for other in others)
    return Estimate(density, f, in_time, scale.roughness(), _spill(state), flux=in_flux)


def flux_at(x: np.ndarray, cells: Cells, flux: Any) -> Any:
    """The flux of each frame at these positions."""
    weights = cells.richer.at(x)
    return numpy_for(flux, weights).tensordot(flux, weights, ((1, 2), (1, 2)))


class _Scale:
    """A solution, and for each time the density and the f against which its errors count."""

    def __init__(self, state: Meshed, grid: Grid, with_f: bool, singular: np.ndarray) -> None:
        self.state, self.grid, xp = state, grid, numpy_for(state)
        self.x = np.append(centres(grid.nx, grid.lx), centres(_COMPARED, grid.lx))
        self.v = velocities(grid.nv, grid.lv)
        self.density = state.density_at(self.x)[0]
        # A narrow peak may fall between the points, and then shows only in the mean.
        seen = xp.maximum(peak(self.density, axis=-1), self._mean(state.nodal_density))
        self.gone = abs(state.escaped).sum(-1) + abs(state.content.gone[:, 2])
        floor = _NEARLY_EMPTY * self.gone / (2 * grid.lx) * (state.first_mass is not None)
        self.size, self.f, self.f_size = xp.maximum(seen, floor), None, None
        # Its own nodes see such a peak. Next to a singularity, they are left out.
        nodes = state.cells.x
        is_clear = (abs(nodes[..., None] - singular) > grid.lx / _COMPARED).all(-1)
        self.is_judged = is_clear & (abs(nodes) < grid.lx)
        self.nodal_size = xp.maximum(self.size, peak(state.nodal_density, axis=(-2, -1)))
        if with_f:
            self.f = state.f_on(self.x, self.v)
            # The grid's own velocities may miss the bulk of f.
            v = state.ordinates.velocities()
            highest = peak(state.f_on(self.x[grid.nx :], v), axis=(-2, -1))
            self.f_size = highest * share(self.size, peak(self.density[:, grid.nx :], axis=-1))

    def differences(self, other: Meshed) -> tuple[Any, Any]:
        """For each time: in the density, at points, nodes, on the mean and in `escaped`; in f."""
        state, xp = self.state, numpy_for(self.state, other)
        at_points = peak(self.density - other.density_at(self.x)[0], axis=-1)
        change = state.nodal_density - other.density_at(state.cells.x)[0]
        at_nodes = share(peak(change * self.is_judged, axis=(-2, -1)), self.nodal_size)
        escaped = share(peak(state.escaped - other.escaped, axis=-1), abs(state.mass()) + self.gone)
        density = share(xp.maximum(at_points, self._mean(change)), self.size)
        density = xp.maximum(xp.maximum(density, at_nodes), escaped)
        if self.f is None:
            return density, 0 * density
        return density, share(peak(self.f - other.f_on(self.x, self.v), (-2, -1)), self.f_size)

    def roughness(self) -> Any:
        """For each cell, the largest share of the solution that is in its highest polynomial."""
        state, xp, sizes = self.state, numpy_for(self.state), self.size[:, None]
        highest = state.cells.element.to_legendre[-1] @ state.content.values
        needs = share(abs(highest.sum(-1)), sizes)
        if self.f_size is not None:
            in_f = peak(highest @ state.ordinates.to_density(self.v).T, axis=-1)
            needs = xp.maximum(needs, share(in_f, F_ALLOWANCE * self.f_size[:, None]))
        # A singularity, as at a wall, is never smooth. It counts for less as its cell shrinks.
        between_points = 2 * self.grid.lx / max(_COMPARED, self.grid.nx)
        needs = needs * xp.minimum(state.cells.widths / between_points, 1.0)
        at_nodes = share(abs(highest.sum(-1)), self.nodal_size[:, None]) * self.is_judged.any(-1)
        return peak(xp.maximum(needs, at_nodes), axis=0)

    def _mean(self, values: Any) -> Any:
        """The mean of |values| over the window."""
        cells, lx = self.state.cells, self.grid.lx
        return (abs(values) * cells.weights * (abs(cells.x) < lx)).sum((-2, -1)) / (2 * lx)


def _mass_defect(state: Meshed) -> Any:
    """The share of the mass that is not accounted for. Very long times lose some to round-off."""
    if state.first_mass is None:
        return 0.0
    masses, gone = state.cells.weights * state.nodal_density, state.content.gone
    defect = masses.sum((-2, -1)) + gone.sum(-1) - state.first_mass
    return share(abs(defect), abs(masses).sum((-2, -1)) + abs(gone).sum(-1))


def _spill(state: Meshed) -> Any:
    masses = abs(state.cells.weights * state.nodal_density).sum(-1)
    is_last = np.zeros(masses.shape[-1])
    is_last[[0, -1]] = np.array(state.kinds_of_ends()) == "open"
    return peak(share(masses @ is_last, masses.sum(-1)))
