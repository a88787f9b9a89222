"""The density of the limit equation between walls, as a solution keeps it."""

import jax.numpy as jnp
from jaxtyping import Array

from ...model.grid import Grid
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.host import Numbers
from ...velocity.equilibrium import stable_density
from ..cell_state import CellState


class LimitState(CellState):
    """A `CellState` with the density alone, whose f is ρ times the local equilibrium.

    Attributes:
        thermal_speed: at the nodes of the cells.
    """

    thermal_speed: Numbers
    s: Scalar
    skew: Scalar | None

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        inside = jnp.clip(x, self.cells.edges[0], self.cells.edges[-1])
        speed = self.cells.evaluate(self.thermal_speed, inside)
        return self.density_at(x)[0] * stable_density(v / speed, self.s, self.skew) / speed, []
