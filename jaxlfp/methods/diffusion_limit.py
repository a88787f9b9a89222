"""The limit ε → 0."""

import jax.numpy as jnp

from ..grid import Grid
from ..initial import Start, spectral_start
from ..problem import Equation, Problem
from ..special import abs_power
from ..transforms.mixture import Mixture
from ..transforms.spectrum import Spectrum
from ..velocity.equilibrium import stable_density
from .base import Clock, Method, Outcome


class DiffusionLimit(Method):
    """∂t ρ + (−Δx)^s ρ = 0, solved exactly in each Fourier mode, and f = ρM."""

    def start(self, problem: Problem, grid: Grid) -> Start:
        return spectral_start(problem, grid, 1e-5, refine=1)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
    ) -> Outcome:
        assert isinstance(start.state, Spectrum)
        rates = abs_power(grid.wavenumbers, 2 * equation.s)
        decay = jnp.exp(-rates[:, None] * (clock.times - start.time))
        modes = start.state(jnp.zeros((1, 1))) * decay
        fields = {"density": grid.from_modes(modes).T, "frames": modes.T[..., None]}
        if with_f:
            fields["f"] = fields["density"][..., None] * stable_density(grid.v, equation.s)
        last = Mixture(modes[:, -1:], jnp.zeros(1), jnp.ones(1), equation.s[None])
        return Outcome(fields, last, [])
