"""A damped oscillator's response to a kick, and integrals over the ages of all kicks.

The formulas and their derivatives hold without friction, without stiffness, at critical damping,
and for any number of decay times or periods.

Derivations: "A uniform or harmonic force".
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.noise import Noise
from ..support.arguments import Scalar
from ..support.special import HYPERBOLIC_SERIES_LIMIT, abs_power, hyperbolic_series, phi1, quotient
from .kicks import Kicks
from .panels import horner, rule
from .rules import euler_maclaurin, tanh_sinh

_SHORT = 2.0  # Up to this many radians or decay times, a Gauss rule integrates G to round-off.
_NEGLIGIBLE_DECAY = 50.0  # An integrand that has fallen by exp(−50) is left out.
_FINEST = 48  # The steps in a unit of the tanh-sinh rule that reaches round-off.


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

    def kicks(
        self, noise: Noise, b: Any, xi: Any, time: Scalar, steps: int, has_trap: bool = False
    ) -> list[Kicks]:
        """The kicks in this time, which count q = bG + ξG' times. Either of b and ξ may be None.

        `steps` is the density of the rule's nodes. The stiffness must be 0 unless it `has_trap`.
        """
        may_cross = has_trap or (b is not None and xi is not None)
        b, xi = jnp.broadcast_arrays(*(0.0 if each is None else each for each in (b, xi)))

        def until(end: Array) -> tuple[Array, Array]:
            zero = jnp.minimum(self._first_zero(b, xi), end) if may_cross else end + 0 * b
            edges = jnp.stack([0 * zero, zero, end + 0 * zero][: 2 + may_cross], axis=-1)
            u, weights = self._nodes(edges[..., :-1], jnp.diff(edges), noise.index, time, steps)
            value, slope = self.response(u.reshape(*b.shape, -1))
            return b[..., None] * value + xi[..., None] * slope, weights.reshape(value.shape)

        if not has_trap:  # Once the friction has settled q, one node stands for the rest.
            settled = jax.lax.stop_gradient(
                quotient(_NEGLIGIBLE_DECAY / noise.index, self.friction)
            )
            sizes, weights = until(end := jnp.where(time > settled, settled, time))
            last = quotient(b, self.friction, 0.0)[..., None]
            rest = jnp.broadcast_to(time - end, last.shape)
            return [Kicks(noise, jnp.append(sizes, last, -1), jnp.append(weights, rest, -1))]
        lobe = jnp.where(self._discriminant < 0, quotient(math.pi, self._gap, 0.0), 0.0)
        decay = self.friction * lobe / 2
        count = jnp.floor(jax.lax.stop_gradient(quotient(time, lobe, 0.0)))
        rest = time - count * lobe
        rest = jnp.where((count > 0) & ((rest < 0) | (rest > lobe)), 0.0, rest)  # By round-off.
        sizes, weights = until(rest)
        unfinished = Kicks(noise, (1 - 2 * (count % 2)) * jnp.exp(-count * decay) * sizes, weights)
        lasting = jnp.ceil(jax.lax.stop_gradient(quotient(_NEGLIGIBLE_DECAY / noise.index, decay)))
        halves = (jnp.minimum(count, lasting) + np.array([1, 0])) // 2
        numbers, shares = jax.vmap(euler_maclaurin)(halves)
        factors = np.array([[1], [-1]]) * jnp.exp(-decay * (2 * numbers + np.array([[0], [1]])))
        return [
            unfinished,
            Kicks(noise, *until(lobe * (count > 0)), (factors.ravel(), shares.ravel())),
        ]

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
        self, start: Array, length: Array, index: Scalar, time: Scalar, steps: int = _FINEST
    ) -> tuple[Array, Array]:
        """A tanh-sinh rule on each interval, logarithmic past the fastest time scale."""
        nodes, weights = tanh_sinh(1 / steps, round(3.2 * steps))
        longest = jax.lax.stop_gradient(quotient(_NEGLIGIBLE_DECAY, index * self._slow_rate))
        unit = jax.lax.stop_gradient(time / (1 + self._fastest * time))
        span = jnp.log1p(quotient(jnp.where(length > longest, longest, length), unit, 0.0))[
            ..., None
        ]
        grown = unit * jnp.expm1(span * nodes)
        return start[..., None] + grown, (unit + grown) * span * weights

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


def decaying(
    noise: Noise, size: Array, rate: Any = 1.0, time: Any = 1e100, steps: int = 24
) -> list[Kicks]:
    """The kicks in a time, whose effect decays at this rate. By default they are an equilibrium."""
    if noise.tempering is not None:
        return Oscillator(rate, 0.0 * rate).kicks(noise, None, size, time, steps)
    durations = (jnp.reshape(time * phi1(-part.index * rate * time), 1) for part in noise.parts)
    return list(map(Kicks, noise.parts, [size[..., None]] * 2, durations))
