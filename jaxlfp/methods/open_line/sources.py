"""The transforms of initial states on the open line, and the density once they are propagated.

Derivations: "The open line".
"""

import abc
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ...integrals.bandlimited import BandLimited
from ...integrals.inversion import DECAY, EVEN_PANELS, Inverse, wavenumber_panels
from ...integrals.panels import Panels, horner
from ...model.grid import Grid
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.precision import real_product
from ...support.special import abs_power, max_abs, relative
from .propagators import InitialVelocities, Propagator

_NEGLIGIBLE = 1e-12  # Of its peak. A transform from samples is round-off not far below this.
# Structure across the whole window makes the transform oscillate once in every four modes, and
# each oscillation needs a panel.
_CELLS_FOR_A_PANEL = 4
_MOST_PANELS_FOR_X = 84
_PANELS_FOR_V = 24  # These resolve a beam at 2·lv that is as narrow as lv/8.


class Source(eqx.Module):
    """An initial transform, with x counted from `centre`."""

    centre: Scalar

    @abc.abstractmethod
    def __call__(self, k: Array, xi: Array) -> Array:
        """The transform at points of one shape."""

    @abc.abstractmethod
    def cutoffs(self) -> tuple[Scalar, Scalar]:
        """The |k| and the |ξ| past which it is 0. Either may be infinite."""

    @property
    def oscillations(self) -> int:
        """How many oscillations it is expected to have, at most, along a ray."""
        return 0


class PointSource(Source):
    """A mass at rest at one point."""

    mass: Scalar

    def __call__(self, k: Array, xi: Array) -> Array:
        return jnp.broadcast_to(self.mass, k.shape)

    def cutoffs(self) -> tuple[Scalar, Scalar]:
        return jnp.asarray(jnp.inf), jnp.asarray(jnp.inf)


class DensitySource(Source):
    """A density at rest, given by its samples in the window."""

    transform: BandLimited
    largest_k: Scalar
    cells: int = eqx.field(static=True)

    @staticmethod
    def of(density: Float[Array, " nx"], grid: Grid) -> "DensitySource":
        """The source for a density with these values at the cell centres."""
        centre, largest_k = _centre_and_cutoff(density[:, None], grid)
        return DensitySource(
            centre, BandLimited.of(density[:, None, None], grid.dx), largest_k, grid.nx
        )

    def __call__(self, k: Array, xi: Array) -> Array:
        parts = self.transform(k)[..., 0]
        return jax.lax.complex(parts[..., 0], parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def cutoffs(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, jnp.asarray(jnp.inf)

    @property
    def oscillations(self) -> int:
        return min(self.cells // _CELLS_FOR_A_PANEL, _MOST_PANELS_FOR_X)


class PhaseSpaceSource(DensitySource):
    """Any f in the window. Each row of its transform in x holds polynomials on panels in ξ ≥ 0."""

    panels: Panels
    largest_xi: Scalar

    @staticmethod
    def on(
        panels: Panels, values: Complex[Array, "nx panels order"], grid: Grid
    ) -> "PhaseSpaceSource":
        """The source for f, given its transform in v at the cell centres and the panels' nodes."""
        sizes = max_abs(values, axis=(0, 2))
        largest_xi = jnp.where(sizes > _NEGLIGIBLE * sizes.max(), panels.edges[1:], panels.edges[1])
        centre, largest_k = _centre_and_cutoff(values[:, :, 0], grid)
        powers = real_product(panels.coefficients(values), panels.rule.legendre_to_powers)
        transform = BandLimited.of(powers, grid.dx)
        return PhaseSpaceSource(centre, transform, largest_k, grid.nx, panels, largest_xi.max())

    def __call__(self, k: Array, xi: Array) -> Array:
        # f is real, so its transform at (k, ξ) is the conjugate of that at (−k, −ξ).
        sign = jnp.where(xi < 0, -1.0, 1.0)
        panel, place = self.panels.locate(sign * xi)
        parts = horner(self.transform(sign * k, panel), place[..., None])
        return jax.lax.complex(parts[..., 0], sign * parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def cutoffs(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, self.largest_xi

    @property
    def oscillations(self) -> int:
        return super().oscillations + _PANELS_FOR_V


def _centre_and_cutoff(columns: Array, grid: Grid) -> tuple[Scalar, Scalar]:
    """The middle of these functions of x, and the largest k at which any of them matters."""
    columns = jax.lax.stop_gradient(columns)
    heights = max_abs(columns, axis=1)
    sizes = max_abs(jnp.fft.fft(columns, axis=0), axis=1)
    k = 2 * math.pi * jnp.abs(jnp.fft.fftfreq(grid.nx, grid.dx))
    last = jnp.where(sizes > _NEGLIGIBLE * sizes.max(), k, 0.0).max() + math.pi / grid.lx
    return relative((heights * grid.x).sum(), heights.sum()), jnp.minimum(last, math.pi / grid.dx)


_TOLERANCE = 1e-7  # A density that is inverted worse than this draws a warning.


class RayTransform(eqx.Module):
    """The transform along n rays from the origin of the plane (k, ξ).

    Attributes:
        origins: where each ray lies in the plane of the source.
        jumps, indices: for each propagator, Φ on each ray and its degree 2s.
    """

    source: Source
    origins: Float[Array, "2 n"]
    jumps: list[Inexact[Array, " n"]]
    indices: list[Scalar]

    def exponent(self, radius: Array) -> Array:
        """The sum of all Φ, at this multiple of each ray."""
        pairs = zip(self.jumps, self.indices, strict=True)
        return sum((abs_power(radius, index) * jump for jump, index in pairs), jnp.zeros(()))

    def cutoff(self) -> Float[Array, " n"]:
        """The multiple of each ray past which the transform is 0. It has no derivative."""
        on_rays = jax.lax.stop_gradient(self)
        pairs = zip(on_rays.jumps, on_rays.indices, strict=True)
        limits = [(DECAY / jnp.abs(jump.real)) ** (1 / index) for jump, index in pairs]
        limits += list(jnp.array(on_rays.source.cutoffs())[:, None] / jnp.abs(on_rays.origins))
        return functools.reduce(jnp.minimum, limits)

    def skew_shift(self, cutoff: Float[Array, " n"]) -> Float[Array, " n"]:
        """About how far skew has moved the law: the mean slope of Im Φ up to the cutoff.

        Taking this shift out of the phase leaves less to oscillate. It has no derivative.
        """
        return jax.lax.stop_gradient(jnp.imag(self.exponent(cutoff)) / cutoff)


class PropagatedSource(eqx.Module):
    """A source, the velocities that it is given, and the propagators that follow."""

    source: Source
    velocities: InitialVelocities
    propagators: list[Propagator]

    def centre_and_transform(
        self, rays: Float[Array, "2 n"]
    ) -> tuple[Float[Array, " 2"], RayTransform]:
        """Where the source's centre goes without jumps, and the transform about that point."""
        propagators: list[InitialVelocities | Propagator] = [self.velocities, *self.propagators]
        motions = [propagator.motion() for propagator in propagators]
        centre = jnp.array([self.source.centre, 0.0])
        for matrix, shift in motions:
            centre = (matrix * centre).sum(1) + shift
        jumps: list[Array] = []
        for propagator, (matrix, _) in zip(propagators[::-1], motions[::-1], strict=True):
            jumps.insert(0, propagator.jumps(*rays))
            rays = (matrix[..., None] * rays[:, None]).sum(0)
        return centre, RayTransform(
            self.source, rays, jumps, [2 * propagator.s for propagator in propagators]
        )

    def density(self, refine: int, in_v: bool = False) -> tuple[Inverse, list[Check]]:
        """The density in x, from the ray ξ = 0, or with `in_v` the density in v, from k = 0."""
        centres, on_rays = self.centre_and_transform(jnp.eye(2)[:, int(in_v), None])
        centre, cutoff = centres[int(in_v)], on_rays.cutoff()
        is_spread = ~jnp.isinf(cutoff[0])
        cutoff = jnp.where(is_spread, cutoff, 1.0)
        s = jax.lax.stop_gradient(self.propagators[-1].s)
        panels = wavenumber_panels(cutoff[0], s, EVEN_PANELS + self.source.oscillations, refine)
        k, shift = panels.nodes, on_rays.skew_shift(cutoff)[0]
        # The rule is built around a constant, so derivatives of the centre pass through the values.
        fixed = jax.lax.stop_gradient(centre)
        values = self.source(*(on_rays.origins[..., None] * k))
        values *= jnp.exp(1j * k * (shift + (fixed - centre)) - on_rays.exponent(k))
        density = Inverse(panels, values, fixed + shift)
        error = density.error()
        return density, [
            Check(
                is_spread,
                0,
                "There is no density: nothing has spread the Point, so all its mass is in one "
                "place. Give it noise or a width in v, and save only later times.",
                fatal=True,
            ),
            Check(
                error < _TOLERANCE,
                error,
                "The inverse Fourier transform to the density is resolved only to {value:.1e}: "
                "the initial state has narrow parts far from each other, or s is very small. "
                "Raise the method's refine, as in Exact(refine=2), or give each part as a profile "
                "of its own.",
            ),
        ]
