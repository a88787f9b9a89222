"""The limit ε → 0."""

from typing import ClassVar

import jax.numpy as jnp

from ..grid import Grid
from ..initial import Start
from ..precision import matmul
from ..problem import Equation
from ..special import abs_power
from ..state import Nodal
from ..velocity.collision import Measure
from .base import Clock, Method, Outcome


class DiffusionLimit(Method):
    """∂t ρ + (−Δx)^s ρ = 0, solved exactly in each Fourier mode, and f = ρM."""

    resolution: ClassVar[float] = 1e-3

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
    ) -> Outcome:
        measure = Measure(equation.s, grid)
        modes = grid.to_modes(matmul(start.state.on_grid(grid, equation.s), measure.weights))
        rates = abs_power(grid.wavenumbers, 2 * equation.s)
        decay = jnp.exp(-rates[:, None] * (clock.times - start.time))
        density = grid.from_modes(modes[:, None] * decay).T
        f = density[..., None] * measure.equilibrium
        return Outcome({"density": density} | ({"f": f} if with_f else {}), Nodal(f[-1]), [])
