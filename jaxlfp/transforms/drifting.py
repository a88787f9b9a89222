"""A local equilibrium whose drift varies in x, which is f in the limit under a force."""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..integrals.rules import nearest_weights
from ..model.grid import Grid
from ..model.medium import stable_exponent
from ..model.noise import Noise
from ..support import fourier
from ..support.arguments import Scalar
from ..support.checks import Check
from ..velocity.equilibrium import equilibrium_exponent, mixed_density, stable_density
from .sampled import LEVELS_AT_THE_CUSP
from .spectrum import Spectrum, SpectrumTable, frequency_panels


class DriftingEquilibrium(Spectrum):
    """ρ(x)·M((v − u(x))/speed)/speed on a periodic line, where M is the equilibrium for s and skew.

    Attributes:
        values: ρ and u at the cell centres.
        mixed: the medium's `mixed_law`, which gives the shape in v instead.
    """

    values: Float[Array, "nx 2"]
    speed: Scalar
    s: Scalar
    skew: Scalar | None
    mixed: Noise | None = None

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        (density, drift), nx = self.values.T, len(self.values)
        in_x = density * jnp.exp(-1j * xi[..., None] * drift) / nx
        index = np.arange(nx // 2 + 1)
        if len(xi) == 1:
            modes = fourier.fft(in_x[0]).T[index]
        else:
            waves = jnp.exp(index[:, None] * jnp.arange(nx) % nx * (-2j * math.pi / nx))
            modes = (in_x * waves[:, None]).sum(-1)
        if self.mixed is not None:
            return modes * jnp.exp(-equilibrium_exponent(xi, self.mixed))
        return modes * jnp.exp(-stable_exponent(self.speed * xi, self.s, self.skew))

    def width(self) -> Scalar:
        return self.speed

    def further_cells(self) -> Scalar:
        # exp(−iξu) has the local wavenumber ξ·u′, up to the ξ at which M̂ has fallen by exp(−16).
        reach = (32 * self.s) ** (0.5 / self.s) / self.speed
        return (
            reach
            * abs(self.values[1:, 1] - self.values[:-1, 1]).max(initial=0)
            * len(self.values)
            / math.pi
        )

    def for_many_points(self, grid: Grid, refine: int) -> SpectrumTable:
        return self.tabulated(frequency_panels(grid, refine, LEVELS_AT_THE_CUSP))

    def regridded(self, own: Grid, grid: Grid) -> Self:
        columns = own.resampled(self.values[:, 0], grid), self._drift_at(own, grid.x)
        return dataclasses.replace(self, values=jnp.stack(columns, axis=1))

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        return grid.to_modes(self.values[:, :1] * self._shape(v - self.values[:, 1:])), []

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        density = (grid.waves(x) * grid.to_modes(self.values[:, 0])).real.sum(-1)
        return density * self._shape(v - self._drift_at(grid, x)), []

    def f_on_a_grid(self, own: Grid, grid: Grid) -> Float[Array, "nx nv"]:
        values = self.regridded(own, grid).values
        return values[:, :1] * self._shape(grid.v - values[:, 1:])

    def _drift_at(self, grid: Grid, x: Array) -> Array:
        """u from the nearest cells. A force such as −x jumps at the ends, and has no series."""
        place = (x + grid.lx) % (2 * grid.lx) / grid.dx - 0.5
        nearest, weights = nearest_weights(jnp.asarray(place), grid.nx)
        return (jnp.asarray(self.values)[nearest, 1] * weights).sum(-1)

    def _shape(self, v: Array) -> Array:
        if self.mixed is not None:
            return mixed_density(v, self.mixed)
        return stable_density(v / self.speed, self.s, self.skew) / self.speed
