"""The density of the limit equation between walls, as a solution keeps it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ...model.grid import Grid
from ...support.arguments import Scalar
from ...support.arrays import Numbers
from ...support.checks import Check
from ...velocity.equilibrium import stable_density
from ..cell_state import CellState


def local_equilibrium(v: Any, speed: Any, drift: Any, s: Scalar, skew: Scalar | None) -> Array:
    """M(v − drift), for this thermal speed."""
    return stable_density((v - drift) / speed, s, skew) / speed


class LimitState(CellState):
    """A `CellState` with the density alone, whose f is ρ times the local equilibrium.

    Attributes:
        thermal_speed, drift: of that equilibrium, at the nodes of the cells. The drift is
            ε^{2s−1}E/ν, and None in a file that was written without it.
    """

    thermal_speed: Numbers
    s: Scalar
    skew: Scalar | None
    drift: Numbers | None = None

    compared_nodes: ClassVar[slice] = slice(2, 3)  # A cell is only one step of the lattice.

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        inside = jnp.clip(x, self.cells.edges[0], self.cells.edges[-1])
        speed = self.cells.evaluate(self.thermal_speed, inside)
        drift = 0.0 if self.drift is None else self.cells.evaluate(self.drift, inside)
        density, checks = self.density_at(x)
        return density * local_equilibrium(v, speed, drift, self.s, self.skew), checks
