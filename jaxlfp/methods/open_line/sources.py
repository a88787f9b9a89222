"""The transforms of initial states on the open line, and those transforms once propagated.

Derivations: "The open line".
"""

import abc
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from ...integrals.bandlimited import BandLimited
from ...integrals.inversion import DECAY
from ...integrals.kicks import Law
from ...integrals.panels import Panels, horner
from ...model.grid import Grid
from ...support import fourier
from ...support.arguments import Scalar
from ...support.precision import real_product
from ...support.special import abs_power, max_abs, safe_divide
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

    @abc.abstractmethod
    def is_positive(self) -> Array:
        """Whether the user's data is nowhere negative, so that a negative result is an error."""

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

    def is_positive(self) -> Array:
        return self.mass >= 0


class DensitySource(Source):
    """A density at rest, given by its samples in the window.

    Attributes:
        lowest: the least sample over the largest size of one, or None if it was not recorded.
    """

    transform: BandLimited
    largest_k: Scalar
    cells: int = eqx.field(static=True)
    lowest: Scalar | None = eqx.field(default=None, kw_only=True)

    @staticmethod
    def of(density: Float[Array, " nx"], grid: Grid) -> "DensitySource":
        """The source for a density with these values at the cell centres."""
        centre, largest_k = _centre_and_cutoff(density[:, None], grid)
        transform = BandLimited.of(density[:, None, None], grid.dx)
        return DensitySource(centre, transform, largest_k, grid.nx, lowest=_lowest(density))

    def __call__(self, k: Array, xi: Array) -> Array:
        parts = self.transform(k)[..., 0]
        return jax.lax.complex(parts[..., 0], parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def cutoffs(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, jnp.asarray(jnp.inf)

    def extents(self) -> tuple[Scalar, Scalar | float]:
        """How far it reaches from its centre in x, and from 0 in v, apart from any tail in v."""
        return math.pi / (2 * self.transform.spacing) + jnp.abs(self.centre), 0.0

    def is_positive(self) -> Array:
        return jnp.asarray(self.lowest is None or self.lowest > -1e-7)

    @property
    def oscillations(self) -> int:
        return min(self.cells // _CELLS_FOR_A_PANEL, _MOST_PANELS_FOR_X)


class PhaseSpaceSource(DensitySource):
    """Any f in the window. Each row of its transform in x holds polynomials on panels in ξ ≥ 0."""

    panels: Panels
    largest_xi: Scalar
    lv: Scalar | None = None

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
        in_v = panels, largest_xi.max(), jnp.asarray(grid.lv, float)
        lowest = _lowest(values[:, 0, 0].real)
        return PhaseSpaceSource(centre, transform, largest_k, grid.nx, *in_v, lowest=lowest)

    def __call__(self, k: Array, xi: Array) -> Array:
        # f is real, so its transform at (k, ξ) is the conjugate of that at (−k, −ξ).
        sign = jnp.where(xi < 0, -1.0, 1.0)
        panel, place = self.panels.locate(sign * xi)
        parts = horner(self.transform(sign * k, panel), place[..., None])
        return jax.lax.complex(parts[..., 0], sign * parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def cutoffs(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, self.largest_xi

    def extents(self) -> tuple[Scalar, Scalar]:
        return super().extents()[0], 200 / self.largest_xi if self.lv is None else 4 * self.lv

    @property
    def oscillations(self) -> int:
        return super().oscillations + _PANELS_FOR_V


def _centre_and_cutoff(columns: Array, grid: Grid) -> tuple[Scalar, Scalar]:
    """The middle of these functions of x, and the largest k at which any of them matters."""
    columns = jax.lax.stop_gradient(columns)
    heights = max_abs(columns, axis=1)
    sizes = max_abs(fourier.fft(columns, axis=0), axis=1)
    k = 2 * math.pi * jnp.abs(jnp.fft.fftfreq(grid.nx, grid.dx))
    last = jnp.where(sizes > _NEGLIGIBLE * sizes.max(), k, 0.0).max() + math.pi / grid.lx
    return safe_divide((heights * grid.x).sum(), heights.sum()), jnp.minimum(
        last, math.pi / grid.dx
    )


def _lowest(density: Array) -> Scalar:
    return jax.lax.stop_gradient(safe_divide(density.min(), max_abs(density)))


class RayTransform(eqx.Module):
    """The transform along n rays from the origin of the plane (k, ξ).

    Attributes:
        origins: where each ray lies in the plane of the source.
        jumps, indices: each homogeneous term of Φ on each ray, and its degree.
        law: if any noise is tempered, all of Φ is in this instead.
    """

    source: Source
    origins: Float[Array, "2 n"]
    jumps: list[Inexact[Array, " n"]]
    indices: list[Scalar]
    law: Law | None = None

    def exponent(self, radius: Array) -> Array:
        """The sum of all Φ, at this multiple of each ray."""
        if self.law is not None:
            return self.law.exponent(radius)
        pairs = zip(self.jumps, self.indices, strict=True)
        return sum((abs_power(radius, index) * jump for jump, index in pairs), jnp.zeros(()))

    def cutoff(self) -> Float[Array, " n"]:
        """The multiple of each ray past which the transform is 0. It has no derivative."""
        on_rays = jax.lax.stop_gradient(self)
        pairs = zip(on_rays.jumps, on_rays.indices, strict=True)
        limits = [(DECAY / jnp.abs(jump.real)) ** (1 / index) for jump, index in pairs]
        limits += [] if self.law is None else [self.law.wavenumber()]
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

    @property
    def is_tempered(self) -> bool:
        """Whether any of its noise is."""
        return self.velocities.is_tempered or any(each.is_tempered for each in self.propagators)

    def centre_and_transform(
        self, rays: Float[Array, "2 n"], axis: int | None = None, as_kicks: bool = False
    ) -> tuple[Float[Array, " 2"], RayTransform]:
        """Where the source's centre goes without jumps, and the transform about that point.

        With an `axis`, the rays are known to lie along k (0) or ξ (1).
        """
        propagators: list[Any] = [self.velocities, *self.propagators]
        motions = [propagator.motion() for propagator in propagators]
        centre = jnp.array([self.source.centre, 0.0])
        for matrix, shift in motions:
            centre = (matrix * centre).sum(1) + shift
        terms: list[Any] = []
        for propagator, (matrix, _) in zip(propagators[::-1], motions[::-1], strict=True):
            if not (as_kicks or self.is_tempered):
                terms = propagator.jumps(*rays) + terms
            elif axis is None or terms:
                terms += propagator.kicks(*rays, steps=16)
            else:  # An effect that decays needs more nodes than one that settles.
                steps = 8 if propagator.is_untrapped and not axis else 32
                terms += propagator.kicks(*(rays[n] if n == axis else None for n in (0, 1)), steps)
            rays = (matrix[..., None] * rays[:, None]).sum(0)
        if as_kicks or self.is_tempered:
            return centre, RayTransform(self.source, rays, [], [], Law(terms))
        jumps, indices = zip(*terms, strict=True)
        return centre, RayTransform(self.source, rays, [*jumps], [*map(jnp.asarray, indices)])
