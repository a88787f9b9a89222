"""Sums of stable laws in v, whose transforms are known in closed form."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.grid import Grid
from ..model.medium import stable_exponent
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.special import largest, relative
from ..velocity.equilibrium import skew_drift, stable_density
from .spectrum import Spectrum


class Mixture(Spectrum):
    """Σ_j ρ_j(x)·M_j((v − drift_j)/width_j)/width_j, with the equilibria for s_j and skew_j."""

    densities: Complex[Array, "nk terms"]
    drifts: Float[Array, " terms"]
    widths: Float[Array, " terms"]
    s: Float[Array, " terms"]
    skews: Float[Array, " terms"] | None = None

    changing: ClassVar[str] = "densities"

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        xi = xi[..., None]
        exponent = stable_exponent(self.widths * xi, self.s, self.skews) + 1j * self.drifts * xi
        return (self.densities[:, None] * jnp.exp(-exponent)).sum(-1)

    def width(self) -> Scalar:
        return self.widths.max()

    def drift(self) -> Scalar:
        middles = self.drifts
        if self.skews is not None:
            middles += self.widths * skew_drift(self.s, self.skews)
        sizes = largest(self.densities, axis=0)
        return relative((sizes * middles).sum(), sizes.sum())

    def is_cold(self) -> Array:
        return (self.widths == 0).any()

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        widths = self.widths[:, None]
        scaled = (v - self.drifts[:, None]) / widths
        shapes = jax.vmap(stable_density)(scaled, self.s, self.skews) / widths
        return (self.densities[..., None] * shapes).sum(1), [self.has_density_in_v()]
