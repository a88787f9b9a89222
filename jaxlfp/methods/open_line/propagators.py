"""Propagators of the transform of f: each maps (x, v) linearly, and adds stable jumps.

So each multiplies the transform by exp(−Φ(k, ξ)), where Φ is homogeneous of degree 2s. For the
kinetic equation Φ is an integral of powers of a damped oscillator's response. Those formulas and
their derivatives hold without friction, without stiffness, at critical damping, and for any number
of decay times or periods.

Source: Sato, Lévy Processes and Infinitely Divisible Distributions (1999), section 17.
Derivations: "A uniform or harmonic force" and "The open line".
"""

import abc
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...integrals.panels import horner, rule
from ...integrals.rules import tanh_sinh
from ...model.medium import Medium, stable_exponent
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.special import (
    HYPERBOLIC_SERIES_LIMIT,
    abs_power,
    hyperbolic_series,
    phi1,
    quotient,
)

_SHORT = 2.0  # Up to this many radians or decay times, a Gauss rule integrates G to round-off.
_NEGLIGIBLE_DECAY = 50.0  # An integrand that has fallen by exp(−50) is left out.
_NODES, _WEIGHTS = tanh_sinh(1 / 48, 154)


class Oscillator(eqx.Module):
    """G'' + friction·G' + stiffness·G = 0, with G(0) = 0 and G'(0) = 1."""

    friction: Scalar
    stiffness: Scalar

    def factored_response(self, u: Array) -> tuple[Array, Array, Array]:
        """A rate, and G and G' without their common factor exp(−rate·u), which may underflow."""
        half, z = self.friction / 2, self._discriminant * u**2
        near, oscillates = jnp.abs(z) < HYPERBOLIC_SERIES_LIMIT, self._discriminant < 0
        sinh_over_z, cosh = hyperbolic_series(jnp.where(near, z, 0.0))
        gap = jnp.where(self._gap == 0, 1.0, self._gap)

        phase = jnp.where(oscillates & ~near, gap * u, 0.0)
        sine = jnp.where(near, u * sinh_over_z, jnp.sin(phase) / gap)
        cosine = jnp.where(near, cosh, jnp.cos(phase))

        overdamped, slow = ~oscillates & ~near, self._slow_rate
        risen = -jnp.expm1(-2 * gap * u) / (2 * gap)
        return (
            jnp.where(overdamped, slow, half),
            jnp.where(overdamped, risen, sine),
            jnp.where(overdamped, jnp.exp(-2 * gap * u) - slow * risen, cosine - half * sine),
        )

    def response(self, u: Array) -> tuple[Array, Array]:
        """G and G'."""
        rate, value, slope = self.factored_response(u)
        return value * jnp.exp(-rate * u), slope * jnp.exp(-rate * u)

    def after(self, time: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """∫G, G and G' at one time."""
        gauss = rule(12, closed=False)
        values, slopes = self.response(time * np.append((1 + gauss.nodes) / 2, 1.0))
        value, slope = values[-1], slopes[-1]
        # Each of these three forms cancels where another does not.
        by_quadrature = time * (values[:-1] * gauss.weights).sum() / 2
        by_the_equation = quotient(1 - slope - self.friction * value, self.stiffness, 0.0)
        slow, fast = self._slow_rate, self.friction - self._slow_rate
        by_the_rates = quotient(phi1(-slow * time) - phi1(-fast * time), fast - slow, 0.0)
        long = jnp.where(self._discriminant > self.stiffness, time * by_the_rates, by_the_equation)
        return jnp.where(self._fastest * time < _SHORT, by_quadrature, long), value, slope

    def powers(
        self, b: Float[Array, " n"], xi: Float[Array, " n"], index: Scalar, time: Scalar
    ) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """∫|q|^index and ∫|q|^index sign q from 0 to `time`, for q = bG + ξG'.

        The integrals are cut at the zeros of q. An underdamped q repeats itself after each half
        period, smaller and with the other sign, so its whole lobes are a geometric series.
        """
        zero = jnp.minimum(self._first_zero(b, xi), time)
        lobe = jnp.where(self._discriminant < 0, quotient(math.pi, self._gap, 0.0), 0.0)
        count = jnp.floor(jax.lax.stop_gradient(quotient(time - zero, lobe, 0.0)))
        rest = time - zero - count * lobe
        rest = jnp.where((count > 0) & ((rest < 0) | (rest > lobe)), 0.0, rest)  # By round-off.
        starts = jnp.stack([jnp.zeros_like(zero), zero, zero])
        u, weights = self._nodes(starts, jnp.stack([zero, lobe * (count > 0), rest]), index, time)
        value, slope = self.response(u)
        q = b[:, None] * value + xi[:, None] * slope
        terms = weights * abs_power(q, index)
        even, odd = terms.sum(-1), (terms * jnp.sign(q)).sum(-1)

        decay = index * self.friction * lobe / 2
        left, sign = jnp.exp(-count * decay), 1 - 2 * (count % 2)
        lobes = count * phi1(-count * decay) / phi1(-decay)
        signed_lobes = (1 - sign * left) / (1 + jnp.exp(-decay))
        return (
            even[0] + lobes * even[1] + left * even[2],
            odd[0] + signed_lobes * odd[1] + sign * left * odd[2],
        )

    def _first_zero(self, b: Array, xi: Array) -> Array:
        """The first u ≥ 0 at which q is 0, or infinity."""
        gap, pull = self._gap, b - self._slow_rate * xi
        oscillates = (self._discriminant < 0) & ((xi != 0) | (pull != 0))
        angle = jnp.arctan2(-xi * gap, jnp.where(oscillates, pull, 1.0)) % math.pi
        crosses = jnp.sign(xi) * jnp.sign(pull) < 0
        linear = jnp.where(crosses, quotient(-xi, pull, 0.0), 0.0)
        overdamped = linear * quotient(jnp.log1p(2 * gap * linear), 2 * gap * linear, 1.0)
        generic = jnp.where(
            oscillates, quotient(angle, gap), jnp.where(crosses, overdamped, jnp.inf)
        )
        # Near critical damping it is critical·artanh(z)/z, which is smooth in z² but not in `gap`.
        critical = quotient(-xi, b - self.friction / 2 * xi, 0.0)
        square = self._discriminant * critical**2
        near = (critical > 0) & (jnp.abs(square) < 1e-3)
        series = horner(1 / np.arange(1, 13, 2), jnp.where(near, square, 0.0))
        return jnp.where(near, critical * series, generic)

    def _nodes(
        self, start: Array, length: Array, index: Scalar, time: Scalar
    ) -> tuple[Array, Array]:
        """A tanh-sinh rule on each interval, logarithmic past the fastest time scale."""
        longest = jax.lax.stop_gradient(quotient(_NEGLIGIBLE_DECAY, index * self._slow_rate))
        unit = jax.lax.stop_gradient(time / (1 + self._fastest * time))
        span = jnp.log1p(quotient(jnp.where(length > longest, longest, length), unit, 0.0))[
            ..., None
        ]
        grown = unit * jnp.expm1(span * _NODES)
        return start[..., None] + grown, (unit + grown) * span * _WEIGHTS

    @property
    def _discriminant(self) -> Scalar:
        return self.friction**2 / 4 - self.stiffness

    @property
    def _gap(self) -> Scalar:
        """The frequency if it is underdamped, or else half the difference of its two rates."""
        is_critical = self._discriminant == 0
        size = jnp.where(is_critical, 1.0, jnp.abs(self._discriminant))
        return jnp.where(is_critical, 0.0, jnp.sqrt(size))

    @property
    def _slow_rate(self) -> Scalar:
        half = self.friction / 2
        return jnp.where(
            self._discriminant > 0, quotient(self.stiffness, half + self._gap, 0.0), half
        )

    @property
    def _fastest(self) -> Scalar:
        return jax.lax.stop_gradient(self.friction + jnp.sqrt(self.stiffness))


AffineMap = tuple[Float[Array, "2 2"], Float[Array, " 2"]]
"""The matrix and the shift that take (x, v) through a propagator, without its jumps."""


class InitialVelocities(eqx.Module):
    """The first propagator, which gives the particles of a built-in profile their velocities."""

    drift: Scalar
    width: Scalar
    s: Scalar
    skew: Scalar | None

    def motion(self) -> AffineMap:
        return jnp.eye(2), jnp.array([0.0, self.drift])

    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        return stable_exponent(self.width * xi, self.s, self.skew)


class Propagator(Medium):
    """A time `elapsed` in a medium, under the force push − stiffness·x."""

    push: Scalar
    stiffness: Scalar
    elapsed: Scalar

    has_inertia: ClassVar[bool] = True

    @abc.abstractmethod
    def motion(self) -> AffineMap:
        """The affine map of (x, v) for a particle that makes no jumps."""

    @abc.abstractmethod
    def powers(self, k: Array, xi: Array) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The part of Φ that is even in (k, ξ), and the odd one without its factor iβ·tan πs."""

    def jumps(self, k: Array, xi: Array) -> Inexact[Array, " n"]:
        """Φ(k, ξ): the jumps multiply the transform by exp(−Φ)."""
        return self.with_skew(*self.powers(k, xi))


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

    def powers(self, k: Array, xi: Array) -> tuple[Array, Array]:
        even, odd = self._oscillator.powers(self.eps * k, xi, 2 * self.s, self.tau(self.elapsed))
        return self.noise * even, self.noise * odd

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

    def powers(self, k: Array, xi: Array) -> tuple[Array, Array]:
        index, k = 2 * self.s, k - self.mobility * self.stiffness * xi
        in_x = self.scale_power * abs_power(k, index)
        in_v = self.noise / (index * self.friction) * abs_power(xi, index)
        return in_x + in_v, in_x * jnp.sign(k) + in_v * jnp.sign(xi)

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
