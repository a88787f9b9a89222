"""Where the particles start: at a point, or spread over the window."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..integrals.bandlimited import BandLimited
from ..integrals.panels import Panels, horner
from ..model.grid import Grid
from ..support.arguments import Scalar
from ..support.precision import real_product
from ..support.special import largest, relative

_NEGLIGIBLE = 1e-12  # Of its peak. A transform from samples is round-off not far below this.
# Structure across the whole window turns the transform once in every four modes.
_CELLS_FOR_A_PANEL, _MOST_FOR_X = 4, 84
_PANELS_FOR_V = 24  # They follow a beam at 2·lv that is as narrow as lv/8.


class Source(eqx.Module):
    """An initial transform, with x counted from `centre`."""

    centre: Scalar

    @abc.abstractmethod
    def __call__(self, k: Array, xi: Array) -> Array:
        """Its value at points of one shape."""

    @abc.abstractmethod
    def reach(self) -> tuple[Scalar, Scalar]:
        """The |k| and the |ξ| past which it is 0. Either may be infinite."""

    @property
    def turns(self) -> int:
        """How many oscillations it is expected to have, at most, along a ray."""
        return 0


class Spike(Source):
    """A mass at rest at one point."""

    mass: Scalar

    def __call__(self, k: Array, xi: Array) -> Array:
        return jnp.broadcast_to(self.mass, k.shape)

    def reach(self) -> tuple[Scalar, Scalar]:
        return jnp.asarray(jnp.inf), jnp.asarray(jnp.inf)


class Window(Source):
    """A density at rest, given by its samples in the window."""

    transform: BandLimited
    largest_k: Scalar
    cells: int = eqx.field(static=True)

    @staticmethod
    def of(density: Float[Array, " nx"], grid: Grid) -> "Window":
        """From its values at the cell centres."""
        centre, largest_k = _place_and_reach(density[:, None], grid)
        return Window(centre, BandLimited.of(density[:, None, None], grid.dx), largest_k, grid.nx)

    def __call__(self, k: Array, xi: Array) -> Array:
        parts = self.transform(k)[..., 0]
        return jax.lax.complex(parts[..., 0], parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def reach(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, jnp.asarray(jnp.inf)

    @property
    def turns(self) -> int:
        return min(self.cells // _CELLS_FOR_A_PANEL, _MOST_FOR_X)


class Sheet(Window):
    """Any f in the window. Each row of its transform in x holds polynomials on panels in ξ ≥ 0."""

    panels: Panels
    largest_xi: Scalar

    @staticmethod
    def on(panels: Panels, values: Complex[Array, "nx panels order"], grid: Grid) -> "Sheet":
        """From its transform in v, at the cell centres and the nodes of the panels."""
        sizes = largest(values, axis=(0, 2))
        largest_xi = jnp.where(sizes > _NEGLIGIBLE * sizes.max(), panels.edges[1:], panels.edges[1])
        centre, largest_k = _place_and_reach(values[:, :, 0], grid)
        powers = real_product(panels.coefficients(values), panels.rule.legendre_to_powers)
        transform = BandLimited.of(powers, grid.dx)
        return Sheet(centre, transform, largest_k, grid.nx, panels, largest_xi.max())

    def __call__(self, k: Array, xi: Array) -> Array:
        # f is real, so its transform at (k, ξ) is the conjugate of that at (−k, −ξ).
        sign = jnp.where(xi < 0, -1.0, 1.0)
        panel, place = self.panels.locate(sign * xi)
        parts = horner(self.transform(sign * k, panel), place[..., None])
        return jax.lax.complex(parts[..., 0], sign * parts[..., 1]) * jnp.exp(1j * k * self.centre)

    def reach(self) -> tuple[Scalar, Scalar]:
        return self.largest_k, self.largest_xi

    @property
    def turns(self) -> int:
        return super().turns + _PANELS_FOR_V


def _place_and_reach(columns: Array, grid: Grid) -> tuple[Scalar, Scalar]:
    """The middle of these functions of x, and the largest k at which any of them matters."""
    columns = jax.lax.stop_gradient(columns)
    heights = largest(columns, axis=1)
    sizes = largest(jnp.fft.fft(columns, axis=0), axis=1)
    k = 2 * math.pi * jnp.abs(jnp.fft.fftfreq(grid.nx, grid.dx))
    last = jnp.where(sizes > _NEGLIGIBLE * sizes.max(), k, 0.0).max() + math.pi / grid.lx
    return relative((heights * grid.x).sum(), heights.sum()), jnp.minimum(last, math.pi / grid.dx)
