"""Distributions given by their transform f̂(k, ξ), and its inversion by Filon quadrature.

Source: Iserles and Nørsett, Proc. R. Soc. A 461, 1383 (2005).
Derivations: "Back to the density and f".
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..integrals.filon import FilonWeights, moments
from ..integrals.panels import Panels, graded, look_up, subdivide
from ..model.grid import Grid
from ..model.medium import stable_exponent
from ..model.memory import FLOAT_BYTES
from ..model.noise import Noise
from ..model.state import COLD, State
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import opaque, real_product
from ..support.special import max_abs, safe_divide
from ..velocity.equilibrium import (
    equilibrium_exponent,
    mixed_density,
    mixed_drift,
    skew_drift,
    stable_density,
)

SIGNS = np.array([1.0, -1.0])
_DIRECTIONS = np.array([1.0, -1.0, 1.0, -1.0])  # Of the rays that leave the two cusps.
_VELOCITIES_AT_ONCE = 512
_TOLERANCE = 1e-6
_LEVELS_AT_A_CUSP = 14  # They reach ξ ≈ 2e-10, and the last panel holds no more of the integral.


class Spectrum(State):
    """f̂(k, ξ) = ∫ f_k(v) exp(−iξv) dv for the modes k ≥ 0. It may have a cusp at ξ = 0."""

    @abc.abstractmethod
    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        """f̂ at points that may differ from mode to mode."""

    def cusp(self) -> Array:
        """For each mode, a second point ξ ≤ 0 where f̂ may not be smooth."""
        return jnp.zeros(())

    def drift(self) -> Scalar | None:
        """A velocity near the middle of the distribution, if one is known in closed form."""
        return None

    def is_cold(self) -> Array:
        """Whether some of its mass is at a single velocity."""
        return jnp.asarray(False)

    def has_density_in_v(self) -> Check:
        """The check that f has no delta function in v, and so can be put on a grid."""
        return Check(~self.is_cold(), 0, COLD, fatal=True)

    def tabulated(self, panels: Panels) -> "SpectrumTable":
        """f̂ at the nodes of panels on ξ ≥ 0, and at their negatives."""
        xi = jnp.stack([panels.nodes, -panels.nodes])
        return SpectrumTable(panels, self(xi.reshape(1, -1)).reshape(-1, *xi.shape))

    def for_many_points(self, grid: Grid, refine: int) -> "Spectrum":
        """This spectrum in a form that is cheap at thousands of points for each mode."""
        return self

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        return invert(self.for_many_points(grid, 1), self.cusp(), grid, v, 1)


class SpectrumTable(Spectrum):
    """f̂ as polynomials on panels in |ξ|, for ξ ≥ 0 and for ξ ≤ 0. It is 0 past the last panel.

    A `partial` table stops where the density no longer depends on it, and cannot give f.
    """

    panels: Panels
    values: Complex[Array, "nk 2 panels order"]
    partial: bool = eqx.field(static=True, default=False)

    modal = ("values",)

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        panels = self.panels
        powers = real_product(panels.coefficients(self.values), panels.rule.legendre_to_powers)
        index, y = panels.locate(jnp.abs(xi))
        row = (2 * jnp.arange(len(powers))[:, None] + (xi < 0)) * panels.halves.size + index
        value = jax.lax.complex(look_up(powers.real, row, y), look_up(powers.imag, row, y))
        return jnp.where(jnp.abs(xi) <= panels.edges[-1] * (1 + 1e-12), value, 0.0)

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        coefficients = self.panels.coefficients(self.values)

        def at(v: Scalar) -> Array:
            return _along_rays(coefficients, SIGNS, moments(self.panels, v)).sum(-1) / (2 * math.pi)

        return _for_each(at, v), []


def frequency_panels(grid: Grid, refine: int, levels: int) -> Panels:
    """Panels on ξ ≥ 0: `levels` that shrink by 4 toward the cusp, even ones, and growing ones.

    The even ones resolve exp(−iξv) for |v| up to 3·lv, and reach far enough for a beam as narrow
    as lv/15. The last reach the slow decay of the equilibrium's transform at s = 0.05.
    """
    return Panels(opaque(subdivide(_frequency_edges(levels), refine) * 3 / grid.lv))


def _frequency_edges(levels: int) -> np.ndarray:
    """The edges of `frequency_panels` for lv = 3, before any refinement."""
    inner = graded(0.75, (0.5, 4), (0.25, levels))[::-1]
    return np.concatenate([[0], inner, 0.75 * np.arange(1, 49), graded(36, (1.25, 6), (2, 11))])


def invert(
    spectrum: Callable[[Array], Array], cusp: Array, grid: Grid, v: Float[Array, " m"], refine: int
) -> tuple[Complex[Array, "nk m"], list[Check]]:
    """(1/2π) ∫ f̂ exp(iξv) dξ, along four rays that leave ξ = 0 and each mode's `cusp`.

    The two inner rays meet half way. Every ray uses the same panels, so the whole integral is one
    matrix product, but for one partial panel at the meeting point.
    """
    panels = frequency_panels(grid, refine, _LEVELS_AT_A_CUSP)
    edges, nk = panels.edges, len(grid.wavenumbers)
    cusp = jnp.broadcast_to(cusp, nk)
    origins = cusp[:, None] * np.array([0.0, 0.0, 1.0, 1.0])
    inner = np.array([False, True, True, False])

    meeting = jnp.minimum(-cusp / 2, edges[-1])
    whole = edges[1:] <= meeting[:, None]
    partial = Panels(jnp.stack([edges[whole.sum(-1)], meeting], axis=-1))
    nodes = jnp.concatenate(
        [jnp.broadcast_to(panels.nodes, (nk, *panels.nodes.shape)), partial.nodes], axis=1
    )
    xi = origins[..., None, None] + _DIRECTIONS[:, None, None] * nodes[:, None]
    coefficients = panels.coefficients(spectrum(xi.reshape(nk, -1)).reshape(xi.shape))
    shared = coefficients[:, :, :-1] * (~inner[:, None] | whole[:, None])[..., None]
    at_meeting = coefficients[:, :, -1] * inner[:, None]

    def at(v: Scalar) -> Array:
        cos, sin = moments(partial, v)
        rays = _along_rays(shared, _DIRECTIONS, moments(panels, v))
        rays += (at_meeting * (cos + 1j * _DIRECTIONS[:, None] * sin)).sum(-1)
        return (rays * jnp.exp(1j * origins * v)).sum(-1) / (2 * math.pi)

    cut_off = safe_divide(max_abs(shared[:, :, -1, 0]), max_abs(shared[..., 0]))
    error = jnp.maximum(panels.roughness(shared), cut_off)
    resolved = Check(
        error < _TOLERANCE,
        error,
        "The inverse Fourier transform to f is resolved only to {value:.1e}: f has narrow or "
        "distant structure in v. Raise Exact(refine=...), or set lv near the size of that "
        "structure.",
        in_v=True,
    )
    return _for_each(at, v), [resolved]


def _along_rays(
    coefficients: Complex[Array, "nk rays panels order"],
    directions: np.ndarray,
    weights: FilonWeights,
) -> Complex[Array, "nk rays"]:
    """Sum coefficients with the moments, which are conjugate along a ray that runs backward."""
    flat = coefficients.reshape(*coefficients.shape[:2], -1)
    cos, sin = (real_product(flat, part.ravel()) for part in weights)
    return cos + 1j * directions * sin


def _for_each(at: Callable[[Scalar], Array], v: Float[Array, " m"]) -> Complex[Array, "nk m"]:
    return jax.lax.map(at, opaque(v), batch_size=_VELOCITIES_AT_ONCE).T


def frequency_nodes(refine: int, levels: int) -> int:
    """The number of nodes of `frequency_panels`."""
    return (len(_frequency_edges(levels)) - 1) * refine * Panels.order


def inversion_bytes(grid: Grid, refine: int) -> int:
    """About how much memory `invert` takes for an evolved table."""
    points = (grid.nx // 2 + 1) * len(_DIRECTIONS) * frequency_nodes(refine, _LEVELS_AT_A_CUSP)
    # Each point looks up a complex polynomial.
    return FLOAT_BYTES * points * 2 * Panels.order


class Mixture(Spectrum):
    """Σ_j ρ_j(x)·M_j((v − drift_j)/width_j)/width_j, with the equilibria for s_j and skew_j.

    Attributes:
        mixed, thermal: a medium's `mixed_law`. M_j is its equilibrium instead where `thermal` is 1.
    """

    densities: Complex[Array, "nk terms"]
    drifts: Float[Array, " terms"]
    widths: Float[Array, " terms"]
    s: Float[Array, " terms"]
    skews: Float[Array, " terms"] | None = None
    mixed: Noise | None = None
    thermal: Any = None

    changing: ClassVar[str] = "densities"
    modal = ("densities",)

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        xi = xi[..., None]
        exponent = stable_exponent(self.widths * xi, self.s, self.skews) + 1j * self.drifts * xi
        if self.mixed is not None:
            exponent += self.thermal * equilibrium_exponent(xi, self.mixed)
        return (self.densities[:, None] * jnp.exp(-exponent)).sum(-1)

    def width(self) -> Scalar:
        return self._widths.max()

    @property
    def _widths(self) -> Float[Array, " terms"]:
        if self.mixed is None:
            return self.widths
        return self.widths + self.thermal * self.mixed.width(lambda _: 1.0)

    def drift(self) -> Scalar:
        middles = self.drifts
        if self.skews is not None:
            middles += self.widths * skew_drift(self.s, self.skews)
        if self.mixed is not None and self.mixed.skew is not None:
            middles += self.thermal * mixed_drift(self.mixed, self.mixed.width(lambda _: 1.0))
        sizes = max_abs(self.densities, axis=0)
        return safe_divide((sizes * middles).sum(), sizes.sum())

    def is_cold(self) -> Array:
        return (self._widths == 0).any()

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        widths, v = self._widths[:, None], v - self.drifts[:, None]
        shapes = jax.vmap(stable_density)(v / widths, self.s, self.skews) / widths
        if self.mixed is not None:
            shapes = jnp.where(self.thermal[:, None] == 1, mixed_density(v, self.mixed), shapes)
        return (self.densities[..., None] * shapes).sum(1), [self.has_density_in_v()]
