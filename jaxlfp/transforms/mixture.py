"""Sums of stable laws in v, whose transforms are known in closed form."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.grid import Grid
from ..support.checks import Check
from ..support.special import abs_power
from ..velocity.equilibrium import stable_density
from .spectrum import Spectrum


class Mixture(Spectrum):
    """Σ_j ρ_j(x)·M_j((v − drift_j)/width_j)/width_j, where M_j is the equilibrium for s_j."""

    densities: Complex[Array, "nk terms"]
    drifts: Float[Array, " terms"]
    widths: Float[Array, " terms"]
    s: Float[Array, " terms"]

    changing: ClassVar[str] = "densities"

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        xi = xi[..., None]
        exponent = abs_power(self.widths * xi, 2 * self.s) / (2 * self.s) + 1j * self.drifts * xi
        return (self.densities[:, None] * jnp.exp(-exponent)).sum(-1)

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        widths = self.widths[:, None]
        shapes = jax.vmap(stable_density)((v - self.drifts[:, None]) / widths, self.s) / widths
        return (self.densities[..., None] * shapes).sum(1), []
