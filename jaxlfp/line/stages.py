"""What happens to a particle: each stage maps (x, v) linearly, and adds stable jumps.

So a stage multiplies the transform of f by exp(−Φ(k, ξ)), where Φ is homogeneous of degree 2s.
"""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ..model.medium import Medium, stable_exponent
from ..support.arguments import Scalar
from ..support.special import abs_power, mean_decay
from .oscillator import Oscillator

Motion = tuple[Float[Array, "2 2"], Float[Array, " 2"]]
"""The matrix and the shift that take (x, v) through a stage, without its jumps."""


class Scatter(eqx.Module):
    """The first stage, which gives the particles of a built-in profile their velocities."""

    drift: Scalar
    width: Scalar
    s: Scalar
    skew: Scalar | None

    def motion(self) -> Motion:
        return jnp.eye(2), jnp.array([0.0, self.drift])

    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        return stable_exponent(self.width * xi, self.s, self.skew)


class Flow(Medium):
    """A time `elapsed` in a medium, under the force push − stiffness·x."""

    push: Scalar
    stiffness: Scalar
    elapsed: Scalar

    @abc.abstractmethod
    def motion(self) -> Motion:
        """Where a particle goes without jumps."""

    @abc.abstractmethod
    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        """Φ."""


class Flight(Flow):
    """The kinetic equation. In the time τ, x/ε is a damped oscillator whose velocity is v."""

    def motion(self) -> Motion:
        oscillator, eps = self._oscillator, self.eps
        integral, value, slope = oscillator.after(self.tau(self.elapsed))
        matrix = [
            [slope + self.friction * value, eps * value],
            [-oscillator.stiffness * value / eps, slope],
        ]
        return jnp.array(matrix), self.delta * self.push * jnp.array([integral, value / eps])

    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        even, odd = self._oscillator.powers(self.eps * k, xi, 2 * self.s, self.tau(self.elapsed))
        return self.noise * self.with_skew(even, odd)

    def cusp(self) -> Float[Array, " 2"]:
        """The direction (k ≥ 0, ξ) that began at ξ = 0. Φ is smooth but there and at ξ = 0."""
        _, value, slope = self._oscillator.shape(self.tau(self.elapsed))
        return jnp.array([slope, -self.eps * value]) * jnp.where(slope < 0, -1.0, 1.0)

    @property
    def _oscillator(self) -> Oscillator:
        return Oscillator(self.friction, self.delta * self.stiffness)


class Diffusion(Flow):
    """The limit of small ε: x drifts at E/ν, and v is in equilibrium around `velocity`."""

    def velocity(self, x: Array) -> Array:
        """The drift in v that the force keeps up."""
        return self.mobility * (self.push - self.stiffness * x)

    def motion(self) -> Motion:
        kept = jnp.exp(-self._relaxed)
        moved = self.push / self.friction * self.elapsed * mean_decay(self._relaxed)
        matrix = [[kept, 0.0], [-self.mobility * self.stiffness * kept, 0.0]]
        return jnp.array(matrix), jnp.array([moved, self.velocity(moved)])

    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        index, k = 2 * self.s, k - self.mobility * self.stiffness * xi
        gathered = self.diffusivity * self.elapsed * mean_decay(index * self._relaxed)
        in_x = gathered * abs_power(k, index)
        in_v = self.noise / (index * self.friction) * abs_power(xi, index)
        return self.with_skew(in_x + in_v, in_x * jnp.sign(k) + in_v * jnp.sign(xi))

    @property
    def _relaxed(self) -> Scalar:
        """The time, in units of that in which the trap draws a particle in."""
        return self.stiffness / self.friction * self.elapsed
