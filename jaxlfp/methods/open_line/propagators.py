"""Propagators of the transform of f: each maps (x, v) linearly, and adds jumps.

So each multiplies the transform by exp(−Φ(k, ξ)). For stable noise Φ is homogeneous of degree 2s,
and for the kinetic equation it is an integral of powers of a damped oscillator's response. For
tempered noise it is a quadrature over the kicks.

Source: Sato, Lévy Processes and Infinitely Divisible Distributions (1999), section 17.
Derivations: "A uniform or harmonic force" and "The open line".
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from ...integrals.kicks import Kicks
from ...integrals.oscillator import Oscillator, decaying
from ...model.medium import Medium, stable_exponent
from ...model.noise import Noise
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.special import abs_power, phi1

PowerTerm = tuple[Inexact[Array, " n"], Any]
"""A homogeneous term of Φ, and its degree."""

AffineMap = tuple[Float[Array, "2 2"], Float[Array, " 2"]]
"""The matrix and the shift that take (x, v) through a propagator, without its jumps."""


class InitialVelocities(eqx.Module):
    """The first propagator, which gives the particles of a built-in profile their velocities.

    Attributes:
        mixed, thermal: the medium's `mixed_law`. Its equilibrium is added if `thermal` is 1.
    """

    drift: Scalar
    width: Scalar
    s: Scalar
    skew: Scalar | None
    mixed: Noise | None = None
    thermal: Any = None

    @property
    def is_tempered(self) -> bool:
        return self.mixed is not None and self.mixed.tempering is not None

    def motion(self) -> AffineMap:
        return jnp.eye(2), jnp.array([0.0, self.drift])

    def jumps(self, k: Array, xi: Array) -> list[PowerTerm]:
        terms = [(stable_exponent(self.width * xi, self.s, self.skew), 2 * self.s)]
        parts = [] if self.mixed is None else self.mixed.parts
        return terms + [(z.exponent(self.thermal * xi) / z.index, z.index) for z in parts]

    def kicks(self, k: Array, xi: Array, steps: int) -> list[Kicks]:
        own = decaying(Noise(self.s, 1.0, self.skew), self.width * xi)
        return own if self.mixed is None else own + decaying(self.mixed, self.thermal * xi)


class Propagator(Medium):
    """A time `elapsed` in a medium, under the force push − stiffness·x.

    Attributes:
        is_untrapped: the stiffness is sure to be 0, which spares the `kicks` much work.
    """

    push: Scalar
    stiffness: Scalar
    elapsed: Scalar
    is_untrapped: bool = eqx.field(static=True, default=False, kw_only=True)

    has_inertia: ClassVar[bool] = True

    @property
    def is_tempered(self) -> bool:
        """Whether Φ is known only from the `kicks`."""
        return self.tempering is not None

    @abc.abstractmethod
    def motion(self) -> AffineMap:
        """The affine map of (x, v) for a particle that makes no jumps."""

    @abc.abstractmethod
    def powers(self, k: Array, xi: Array, part: Noise) -> tuple[Array, Array]:
        """For a stable part of the noise, the even term of Φ and the odd one over iβ·tan πs."""

    @abc.abstractmethod
    def kicks(self, k: Array | None, xi: Array | None, steps: int) -> list[Kicks]:
        """The quadrature for Φ(k, ξ). None stands for 0, and `steps` is as for an `Oscillator`."""

    def jumps(self, k: Array, xi: Array) -> list[PowerTerm]:
        """The terms of Φ(k, ξ), unless it `is_tempered`. They multiply f̂ by exp(−Φ)."""
        return [(z.with_skew(*self.powers(k, xi, z)), z.index) for z in self.law.parts]


class KineticPropagator(Propagator):
    """The kinetic equation. In the time τ, x/ε is a damped oscillator whose velocity is v."""

    def motion(self) -> AffineMap:
        oscillator, eps = self._oscillator, self.eps
        integral, value, slope = oscillator.after(self.tau(self.elapsed))
        matrix = [
            [slope + self.friction * value, eps * value],
            [-oscillator.stiffness * value / eps, slope],
        ]
        return jnp.array(matrix), self.delta * self.push * jnp.array([integral, value / eps])

    def powers(self, k: Array, xi: Array, part: Noise) -> tuple[Array, Array]:
        even, odd = self._oscillator.powers(self.eps * k, xi, part.index, self.tau(self.elapsed))
        return part.strength * even, part.strength * odd

    def kicks(self, k: Array | None, xi: Array | None, steps: int) -> list[Kicks]:
        b, tau = None if k is None else self.eps * k, self.tau(self.elapsed)
        return self._oscillator.kicks(self.law, b, xi, tau, steps, not self.is_untrapped)

    def cusp(self) -> Float[Array, " 2"]:
        """The direction (k ≥ 0, ξ) of the characteristics that began at ξ = 0.

        Φ has a cusp along this line and along ξ = 0, and is smooth elsewhere.
        """
        _, value, slope = self._oscillator.factored_response(self.tau(self.elapsed))
        return jnp.array([slope, -self.eps * value]) * jnp.where(slope < 0, -1.0, 1.0)

    @property
    def _oscillator(self) -> Oscillator:
        return Oscillator(self.friction, self.delta * self.stiffness)


class DiffusionPropagator(Propagator):
    """The limit of small ε: x drifts at E/ν, and v is in equilibrium around `velocity`."""

    has_inertia = False

    def velocity(self, x: Array) -> Array:
        """The drift velocity that the force maintains at x."""
        return self.mobility * (self.push - self.stiffness * x)

    def motion(self) -> AffineMap:
        kept, moved = jnp.exp(-self._relaxed), self.centre(0.0)
        matrix = [[kept, 0.0], [-self.mobility * self.stiffness * kept, 0.0]]
        return jnp.array(matrix), jnp.array([moved, self.velocity(moved)])

    def powers(self, k: Array, xi: Array, part: Noise) -> tuple[Array, Array]:
        index, k = part.index, k - self.mobility * self.stiffness * xi
        rate = part.strength / self.friction**index * self.eps ** (index - 2 * self.s)
        in_x = rate * self.elapsed * phi1(-index * self._relaxed) * abs_power(k, index)
        in_v = part.strength / (index * self.friction) * abs_power(xi, index)
        return in_x + in_v, in_x * jnp.sign(k) + in_v * jnp.sign(xi)

    def kicks(self, k: Array | None, xi: Array | None, steps: int) -> list[Kicks]:
        in_v = [] if xi is None else decaying(self.law.scaled(rate=1 / self.friction), xi)
        size = jnp.asarray(0.0 if k is None else k)
        size -= 0.0 if xi is None else self.mobility * self.stiffness * xi
        if not self.is_untrapped:
            return in_v + decaying(
                self.law_in_x, size, self.stiffness / self.friction, self.elapsed
            )
        return [*in_v, Kicks(self.law_in_x, size[..., None], jnp.reshape(self.elapsed, 1))]

    def centre(self, start: Any) -> Array:
        """Where a particle goes from this position without jumps."""
        moved = self.push / self.friction * self.elapsed * phi1(-self._relaxed)
        return xp.exp(-self._relaxed) * start + moved

    @property
    def scale_power(self) -> Array:
        """c^{2s}, where c is the scale of the stable law that the jumps add to x."""
        return self.diffusivity * self.elapsed * phi1(-2 * self.s * self._relaxed)

    @property
    def _relaxed(self) -> Scalar:
        """The elapsed time over the trap's relaxation time, friction/stiffness."""
        return self.stiffness / self.friction * self.elapsed
