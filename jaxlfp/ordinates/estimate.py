"""The errors of a run, from one on coarser grids and from a shorter series in time."""

from typing import Any, NamedTuple

import numpy as np

from ..model.grid import Grid, centres, velocities
from ..support.host import numpy_for, peak, share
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
        cells: how much of the solution is in the highest polynomial of each cell.
        spill: the share of the mass in the last cells at the open ends.
    """

    density: Any
    f: Any
    in_time: Any
    cells: Any
    spill: Any

    @property
    def on_the_grids(self) -> Any:
        """For each time, the error from the grids that is held to the tolerance."""
        return numpy_for(self).maximum(self.density, self.f / F_ALLOWANCE)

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
    fine: Meshed, coarse: Meshed, shortened: Meshed, grid: Grid, with_f: bool
) -> Estimate:
    """The errors where the density matters at every point of the window, and perhaps f."""
    scale, xp = _Scale(fine, grid, with_f), numpy_for(fine, coarse)
    density, f = scale.differences(coarse)
    density_in_time, f_in_time = scale.differences(shortened)
    in_time = xp.maximum(density_in_time, f_in_time / F_ALLOWANCE)
    return Estimate(density, f, in_time, scale.roughness(), _spill(fine))


class _Scale:
    """A solution, and for each time the density and the f against which its errors count."""

    def __init__(self, state: Meshed, grid: Grid, with_f: bool) -> None:
        self.state, self.grid, xp = state, grid, numpy_for(state)
        self.x = np.append(centres(grid.nx, grid.lx), centres(_COMPARED, grid.lx))
        self.v = velocities(grid.nv, grid.lv)
        self.density = state.density_at(self.x)[0]
        # A narrow peak may fall between the points, and then shows only in the mean.
        seen = xp.maximum(peak(self.density, axis=-1), self._mean(state.nodal_density))
        self.gone = abs(state.escaped).sum(-1) + abs(state.content.gone[:, 2])
        floor = _NEARLY_EMPTY * self.gone / (2 * grid.lx) * (state.first_mass is not None)
        self.size, self.f, self.f_size = xp.maximum(seen, floor), None, None
        if with_f:
            self.f = state.f_on(self.x, self.v)
            # The grid's own velocities may miss the bulk of f.
            v = state.ordinates.velocities()
            highest = peak(state.f_on(self.x[grid.nx :], v), axis=(-2, -1))
            self.f_size = highest * share(self.size, peak(self.density[:, grid.nx :], axis=-1))

    def differences(self, other: Meshed) -> tuple[Any, Any]:
        """For each time: in the density, at points, on the mean and in what escaped; and in f."""
        state, xp = self.state, numpy_for(self.state, other)
        at_points = peak(self.density - other.density_at(self.x)[0], axis=-1)
        on_the_mean = self._mean(state.nodal_density - other.density_at(state.cells.x)[0])
        escaped = share(peak(state.escaped - other.escaped, axis=-1), abs(state.mass()) + self.gone)
        density = xp.maximum(share(xp.maximum(at_points, on_the_mean), self.size), escaped)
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
        return peak(needs, axis=0) * xp.minimum(state.cells.widths / between_points, 1.0)

    def _mean(self, values: Any) -> Any:
        """The mean of |values| over the window."""
        cells, lx = self.state.cells, self.grid.lx
        return (abs(values) * cells.weights * (abs(cells.x) < lx)).sum((-2, -1)) / (2 * lx)


def _spill(state: Meshed) -> Any:
    masses = abs(state.cells.weights * state.nodal_density).sum(-1)
    is_last = np.zeros(masses.shape[-1])
    is_last[[0, -1]] = np.array(state.kinds_of_ends()) == "open"
    return peak(share(masses @ is_last, masses.sum(-1)))
