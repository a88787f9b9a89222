"""f on the cells and the ordinates, as a solution keeps it."""

from jaxtyping import Array

from ...model.grid import Grid
from ...support.arrays import Numbers, xp
from ...support.checks import Check
from ..cell_state import CellState
from .grids import Ordinates


class MeshState(CellState):
    """A `CellState` whose content has the mass at each of the `ordinates`."""

    ordinates: Ordinates

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        at_x = xp.tensordot(self.cells.at(self._wrapped(x)[1]), self.content.values, 2)
        f = xp.einsum("...j,...j->...", at_x, self.ordinates.to_density(v))
        return self.clipped(f), self._resolves(self._wrapped(x)[1])

    def velocity_density_at(self, grid: Grid, v: Array) -> tuple[Array, list[Check]]:
        masses = (self.cells.weights[..., None] * self.content.values).sum((0, 1))
        return self.clipped(self.ordinates.to_density(v) @ masses), []

    def f_on(self, x: Numbers, v: Numbers) -> Numbers:
        """f for every pair of these positions and velocities."""
        at_v = self.content.values @ self.ordinates.to_density(v).T
        f = xp.tensordot(self.cells.at(x), at_v, ((1, 2), (-3, -2)))
        return self.clipped(xp.moveaxis(f, 0, -2))
