"""The periodic solution under a uniform force or none, along the characteristics in ξ.

f̂(t, k, ξ) = f̂(0, k, ξ0)·exp(−Φ), with ξ0 and Φ from `follow`. A uniform force then only moves the
result, in x and in v.
"""

import dataclasses
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..integrals.panels import Panels
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.state import Moments
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import compiled
from ..support.special import mean_decay, quotient, second_mean_decay
from ..velocity.equilibrium import skew_drift
from .damping import follow
from .moments import moments_at_one_time, slopes
from .spectrum import Spectrum, invert

_CUSP_HAS_LEFT = 100.0  # After this ντ the cusp is far outside the range where f̂ is not 0.


class Evolved(Medium, Spectrum):
    """The spectrum `origin` after a time `elapsed` under the uniform force `push`, or none."""

    origin: Spectrum
    wavenumbers: Float[Array, " nk"]
    elapsed: Scalar
    refine: int = eqx.field(static=True, default=1)
    push: Scalar | None = None

    changing: ClassVar[str] = "elapsed"

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        values = self._unforced(xi)
        if self.push is None:
            return values
        distance, velocity = self._displacement(self.push)
        return values * jnp.exp(-1j * (self.wavenumbers[:, None] * distance + xi * velocity))

    def cusp(self) -> Array:
        tau = jnp.minimum(self.tau(self.elapsed), quotient(_CUSP_HAS_LEFT, self.friction))
        travel = self.eps * self.wavenumbers * tau * mean_decay(self.friction * tau)
        return (self.origin.cusp() - travel) * jnp.exp(self.friction * tau)

    def width(self) -> Scalar | None:
        if (first := self.origin.width()) is None:
            return None
        return jnp.maximum(first * self._memory(), self.spread(self.elapsed))

    def is_cold(self) -> Array:
        return self.origin.is_cold() & (self.noise * self.elapsed == 0)

    def drift(self) -> Scalar | None:
        parts = [
            self._unforced_drift(),
            None if self.push is None else self._displacement(self.push)[1],
        ]
        return _sum_of_any(parts)

    def for_many_points(self, grid: Grid, refine: int) -> "Evolved":
        return dataclasses.replace(self, origin=self.origin.for_many_points(grid, refine))

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        # A drift makes f̂ oscillate, so the inversion works in the frame that moves with it.
        dense = self.for_many_points(grid, self.refine)
        frame = jax.lax.stop_gradient(self._unforced_drift())
        distance, velocity = (None, None) if self.push is None else self._displacement(self.push)
        if (moving := _sum_of_any([frame, velocity])) is not None:
            v = v - moving
        modes, checks = invert(
            lambda xi: dense._unforced(xi, frame), self.cusp(), grid, v, self.refine
        )
        if distance is not None:
            modes *= jnp.exp(-1j * self.wavenumbers[:, None] * distance)
        return modes, [self.has_density_in_v(), *checks]

    def moments(self, frames: Float[Array, " nt"], grid: Grid) -> Moments:
        return _moments(self, frames, grid)

    def _unforced(self, xi: Array, frame: Scalar | None = None) -> Complex[Array, "nk m"]:
        """f̂ without the force, as seen at the velocity `frame`."""
        start, exponent = follow(xi, self.wavenumbers, self, self.elapsed)
        return self.origin(start) * jnp.exp(
            -exponent if frame is None else 1j * frame * xi - exponent
        )

    def _unforced_drift(self) -> Scalar | None:
        first, skew = self.origin.drift(), self.skew
        kept = None if first is None else first * self._memory()
        gained = None if skew is None else skew_drift(self.s, skew) * self.spread(self.elapsed)
        return _sum_of_any([kept, gained])

    def _displacement(self, push: Scalar) -> tuple[Scalar, Scalar]:
        """What the force adds to every particle's position and velocity."""
        tau = self.tau(self.elapsed)
        impulse = push * self.delta * tau
        decay = self.friction * tau
        return impulse * tau * second_mean_decay(decay), impulse / self.eps * mean_decay(decay)

    def _memory(self) -> Scalar:
        """The share of its first velocity that a particle still has."""
        return jnp.exp(-self.friction * self.tau(self.elapsed))


@compiled
def _moments(state: Evolved, elapsed: Float[Array, " nt"], grid: Grid) -> Moments:
    """The moments of an exact solution after each of these times."""
    width = state.width()
    widths = 30.0  # The range in ξ, in inverse widths.
    extent = widths / jnp.asarray(grid.lv if width is None else width)
    # The cusp of the longest wave has moved away from 0 by up to εk/ν. Stay well short of that.
    first = 1e-4 * jnp.minimum(
        quotient(state.eps * math.pi / grid.lx, state.friction), extent / widths
    )
    first = jax.lax.stop_gradient(first)

    def at_one_time(elapsed: Scalar) -> Moments:
        now = state.rewound(elapsed)
        slope = slopes(now.tabulated(Panels(jnp.append(0.0, first))).values[:, :, 0], first)
        return moments_at_one_time(
            slope, lambda xi: now(xi[None])[0].real, extent, jnp.zeros(()), state, grid
        )

    return jax.lax.map(at_one_time, elapsed)


def _sum_of_any(parts: list[Scalar | None]) -> Scalar | None:
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None
