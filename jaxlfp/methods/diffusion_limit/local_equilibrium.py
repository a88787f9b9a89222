"""The density of the limit equation between walls, as a solution keeps it."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model.grid import Grid
from ...model.noise import Noise
from ...support.arguments import Scalar
from ...support.arrays import Numbers
from ...support.checks import Check
from ...velocity.equilibrium import local_equilibrium
from ..cell_state import CellState


class LimitState(CellState):
    """A `CellState` with the density alone, whose f is ρ times the local equilibrium.

    Attributes:
        thermal_speed, drift: of that equilibrium, at the nodes of the cells. The drift is
            ε^{2s−1}E/ν, and None in a file that was written without it.
        mixed: if the noise is not stable, that in one collision time at those nodes.
    """

    thermal_speed: Numbers
    s: Scalar
    skew: Scalar | None
    drift: Numbers | None = None
    mixed: Noise | None = None

    compared_nodes: ClassVar[slice] = slice(2, 3)  # A cell is only one step of the lattice.

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        inside = jnp.clip(x, self.cells.edges[0], self.cells.edges[-1])
        drift = 0.0 if self.drift is None else self.cells.evaluate(self.drift, inside)
        settled = self.mixed or Noise(self.s, self.thermal_speed ** (2 * self.s), self.skew)
        at_x = (
            self.cells.evaluate(z, inside) if np.ndim(z) else z for z in jax.tree.leaves(settled)
        )
        settled = jax.tree.unflatten(jax.tree.structure(settled), at_x)
        density, checks = self.density_at(x)
        return density * local_equilibrium(v - drift, settled), checks
