"""The propagator for linear motion in a plane or in space: an affine map and a stable kernel.

The field lies along z. Across it a vector is the complex number x + iy, and the field is an
imaginary part of the friction, γ = ν + iΩ. Along it, γ = ν. Every pair of numbers here has the
direction across the field first.

The kernel's exponent is an integral over the ages of the jumps, with a cusp at the end of each
period. The integral over period n is smooth in n, so the first few are summed, and the rest follow
from the Euler-Maclaurin formula.

Source: Chechkin, Gonchar and Szydłowski, Phys. Plasmas 9, 78 (2002).
Derivations: "Two and three dimensions".
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...integrals.panels import Panels, look_up
from ...integrals.rules import euler_maclaurin, tanh_sinh
from ...model.medium import Medium
from ...support.arguments import Scalar
from ...support.precision import matmul, opaque
from ...support.special import (
    HYPERBOLIC_SERIES_LIMIT,
    abs_power,
    hyperbolic_series,
    phi1,
    phi2,
    quotient,
)

_STEP, _STEPS = 1 / 12, 37  # Of the tanh-sinh rule, which comes within 1e-15 of each end.
_NODES_IN_A_SPAN = 2 * _STEPS + 1


class AgeNodes(NamedTuple):
    """A quadrature over the age of a jump, which is the time since it happened.

    Attributes:
        into_the_period: each age less the whole periods before it, which gives an accurate phase.
    """

    ages: Float[Array, " n"]
    into_the_period: Float[Array, " n"]
    weights: Float[Array, " n"]


def _tanh_sinh_up_to(end: Array) -> tuple[Array, Array]:
    """Nodes and weights from 0 to each `end`, for a function that may be singular at both."""
    places, weights = tanh_sinh(_STEP, _STEPS)
    return end[..., None] * places, end[..., None] * weights


def _over_periods(frequency: Scalar, oscillates_until: Scalar, end: Scalar) -> AgeNodes:
    """A rule on [0, end] for a function that has this angular frequency until it has decayed."""
    count = jnp.floor(oscillates_until * jnp.abs(frequency) / (2 * math.pi))
    period = quotient(2 * math.pi, jnp.where(count > 0, jnp.abs(frequency), 0.0), otherwise=0.0)
    numbers, shares = euler_maclaurin(count)
    # After the whole periods come part of one, and the time after the oscillation has died out.
    starts = jnp.hstack([numbers * period, count * period, oscillates_until])
    spans = jnp.hstack(
        [jnp.full_like(numbers, period), oscillates_until - count * period, end - oscillates_until]
    )
    into, weights = _tanh_sinh_up_to(spans)
    weights *= jnp.append(shares, np.ones(2))[:, None]
    ages = starts[:, None] + into
    return AgeNodes(ages.ravel(), into.at[-1].set(ages[-1]).ravel(), weights.ravel())


_DECAY = 37.0  # exp(−37) is round-off.
_OFF_CRITICAL = 1e-14  # It keeps the two rates apart, so that their derivatives are finite.


class Displacement(NamedTuple):
    """Without jumps, a particle goes from (x, v) to the position from_x·x + from_v·v + shift."""

    from_x: Complex[Array, " 2"]
    from_v: Complex[Array, " 2"]
    shift: Float[Array, " d"]


class JumpQuadrature(NamedTuple):
    """The jumps of unit strength damp the mode k by Σ weights·(across·k⊥² + along·kz²)^s."""

    weights: Float[Array, " n"]
    across: Float[Array, " n"]
    along: Float[Array, " n"]


class LinearMotion(Medium):
    """The force push − stiffness·(x − centre), of which a problem has one part at most.

    Attributes:
        magnetic: the gyrofrequency Ω, or None without a field.
        is_limit: the particles have no inertia, as in the limit ε → 0.
    """

    magnetic: Scalar | None
    push: Float[Array, " d"]
    stiffness: Scalar | None
    centre: Float[Array, " d"]
    is_limit: bool = eqx.field(static=True)

    @property
    def is_isotropic(self) -> bool:
        """Whether every direction is alike."""
        return self.magnetic is None or len(self.push) == 2

    @property
    def rotates(self) -> bool:
        """Whether the initial density is rotated."""
        return self.magnetic is not None and self.stiffness is not None

    def displacement(self, elapsed: Scalar) -> Displacement:
        """The motion without jumps."""
        if self.is_limit:
            from_x = jnp.exp(-self._stiffness * elapsed / self._gamma)
            from_v = jnp.zeros(2, complex)
            pushed = elapsed / self._gamma
        else:
            tau, (slow, split) = self.tau(elapsed), self._rates(self.tau(elapsed))
            response = jnp.exp(slow * tau) * tau * phi1(-split * tau)
            from_x = jnp.exp(slow * tau) - slow * response
            if self.stiffness is not None:
                near, to_x, to_v = self._near_critical(tau)
                from_x, response = jnp.where(near, to_x, from_x), jnp.where(near, to_v, response)
            from_v = self.eps * response
            pushed = self.delta * tau * (tau * phi2(-self._gamma * tau))
        return Displacement(
            from_x, from_v, multiply(1 - from_x, self.centre) + multiply(pushed, self.push)
        )

    def velocity(self, first: Float[Array, " d"], elapsed: Scalar) -> Float[Array, " d"]:
        """The velocity without jumps, of a particle that is in no trap."""
        tau = self.tau(elapsed)
        gained = self.delta / self.eps * tau * phi1(-self._gamma * tau)
        return multiply(jnp.exp(-self._gamma * tau), first) + multiply(gained, self.push)

    def jump_quadrature(self, elapsed: Scalar) -> JumpQuadrature:
        """A quadrature over the times at which a particle may have jumped."""
        if self.is_limit:
            rates = (self._stiffness / self._gamma).real
            u, weights = _tanh_sinh_up_to(jnp.minimum(elapsed, self._lifetime(rates[0])))
            sizes = jnp.exp(-2 * rates[:, None] * u) / abs_squared(self._gamma)[:, None]
            return JumpQuadrature(weights, *sizes)
        tau = self.tau(elapsed)
        slow, split = self._rates(tau)
        end = jnp.minimum(tau, self._lifetime(-slow[0].real))
        oscillates_until = jnp.minimum(end, jax.lax.stop_gradient(quotient(_DECAY, split[0].real)))
        nodes = _over_periods(split[0].imag, oscillates_until, end)
        squares = jnp.stack(
            [_squared_response(slow[n], split[n], nodes, is_periodic=n == 0) for n in (0, 1)]
        )
        if self.stiffness is not None:
            near, _, to_v = self._near_critical(nodes.ages[:, None])
            squares = jnp.where(near.T, abs_squared(to_v.T), squares)
        # At unused nodes the response may be so small that a second derivative of its power is NaN.
        across, along = self.eps**2 * jnp.where(nodes.weights == 0, 0.0, squares)
        return JumpQuadrature(nodes.weights, across, across if self.is_isotropic else along)

    def exponents(self, elapsed: Scalar) -> tuple["StableExponent", Array | None]:
        """The exponent of the jumps in this time, and the variances from Gaussian collisions."""
        weights, *sizes = self.jump_quadrature(elapsed)
        quadrature = JumpQuadrature(self.noise * weights, *sizes)
        jumps = StableExponent.of_jumps(quadrature, self.s, self.is_isotropic)
        if self.brownian is None:
            return jumps, None
        rate = self.brownian * (self.eps**2 / self.delta if self.is_limit else 1.0)
        return jumps, 2 * rate * matmul(jnp.stack(sizes), weights)

    @property
    def _gamma(self) -> Complex[Array, " 2"]:
        """The complex friction γ, across the field and along it."""
        return self.friction + np.array([1j, 0]) * (0.0 if self.magnetic is None else self.magnetic)

    @property
    def _stiffness(self) -> Scalar:
        return jnp.zeros(()) if self.stiffness is None else self.stiffness

    def _rates(self, tau: Scalar) -> tuple[Complex[Array, " 2"], Complex[Array, " 2"]]:
        """The slower root of λ² + γλ + δ·stiffness, and by how much the other is below it."""
        gamma, stiffness = self._gamma, self.delta * self._stiffness
        if self.stiffness is None:
            return jnp.zeros(2, complex), gamma
        square = gamma**2 - 4 * stiffness
        size = abs_squared(gamma) + stiffness + quotient(1.0, tau**2, otherwise=1.0)
        least = _OFF_CRITICAL * size
        split = jnp.sqrt(square + jax.lax.stop_gradient(least * (jnp.abs(square) < least / 2)))
        split = jnp.where((split * gamma.conj()).real < 0, -split, split)
        return -2 * stiffness / (gamma + split), split

    def _near_critical(self, u: Array) -> tuple[Array, Array, Array]:
        """Where the two rates are close, and there the response to a unit of x and of v.

        Each rate has a square-root singularity at critical damping, but their symmetric functions
        are smooth, and only those give the right derivatives.
        """
        half = self._gamma / 2
        square = (half**2 - self.delta * self._stiffness) * u**2
        near = jnp.abs(square) < HYPERBOLIC_SERIES_LIMIT
        sinh_over_z, cosh = hyperbolic_series(jnp.where(near, square, 0.0))
        decay = jnp.exp(-half * jnp.where(near, u, 0.0))
        return near, decay * (cosh + half * u * sinh_over_z), decay * u * sinh_over_z

    def _lifetime(self, rate: Scalar) -> Scalar:
        """The age beyond which a jump, whose effect decays at this rate, no longer counts."""
        return jax.lax.stop_gradient(quotient(_DECAY, 2 * self.s * jnp.maximum(rate, 0.0)))


def multiply(factor: Complex[Array, " 2"], vector: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """The product of a factor and a vector: complex across the field, and real along it."""
    across = factor[0] * jax.lax.complex(vector[0], vector[1])
    return jnp.concatenate([jnp.stack([across.real, across.imag]), factor[1].real * vector[2:]])


def _squared_response(slow: Array, split: Array, nodes: AgeNodes, is_periodic: bool) -> Array:
    """|G|² at each age, where G = exp(slow·u)·(1 − exp(−split·u))/split follows a unit kick."""
    u = nodes.ages
    phase = split.imag * (nodes.into_the_period if is_periodic else u)
    z = jax.lax.complex(split.real * u, phase)
    is_first = (nodes.into_the_period == u) | (not is_periodic)
    span = jnp.where(is_first, u, z / jnp.where(is_first, 1.0, split))
    return jnp.exp(2 * slow.real * u) * abs_squared(span * phi1(-z))


def abs_squared(z: Array) -> Array:
    """|z|², which unlike `abs(z) ** 2` has derivatives at 0."""
    return z.real**2 + z.imag**2


# The table covers the logarithm of the ratio of the two parts of an exponent, from −32 to 32. In
# that variable it is analytic in a strip of width π.
_LOG_RANGE, _PANELS, _ORDER = 32.0, 32, 13


class StableExponent(NamedTuple):
    """The exponent (squares[0]·k⊥² + squares[1]·kz²)^s, times a function of their ratio.

    Attributes:
        table: that function, as polynomials, or None if it is 1.
    """

    squares: Float[Array, " 2"]
    s: Scalar
    table: Float[Array, "panels powers"] | None = None

    @staticmethod
    def of_width(widths: Float[Array, " 2"], s: Scalar) -> "StableExponent":
        """The equilibrium for this s, with these squared widths across the field and along it."""
        return StableExponent(widths * (2 * s) ** (-1 / s), s)

    @staticmethod
    def of_jumps(quadrature: JumpQuadrature, s: Scalar, is_isotropic: bool) -> "StableExponent":
        """The exponent that this quadrature over the jumps adds up to."""
        sizes = jnp.stack([quadrature.across, quadrature.along])
        squares = abs_power(matmul(abs_power(sizes, s), quadrature.weights), 1 / s)
        if is_isotropic:
            return StableExponent(squares, s)
        across, along = sizes * quotient(1.0, squares, otherwise=0.0)[:, None]
        edges = opaque(np.linspace(-_LOG_RANGE, _LOG_RANGE, _PANELS + 1))
        panels = Panels(edges, _ORDER, closed=False)
        of_across, of_along = (jax.nn.sigmoid(sign * panels.nodes)[..., None] for sign in (-1, 1))

        @jax.checkpoint
        def part(weights: Array, across: Array, along: Array) -> Array:
            return matmul(abs_power(of_across * across + of_along * along, s), weights)

        def added(total: Array, span: tuple[Array, ...]) -> tuple[Array, None]:
            # Unless a particle turns many times, most spans of the quadrature are empty.
            return jax.lax.cond(span[0].any(), lambda: total + part(*span), lambda: total), None

        spans = tuple(
            each.reshape(-1, _NODES_IN_A_SPAN) for each in (quadrature.weights, across, along)
        )
        values = jax.lax.scan(added, jnp.zeros_like(panels.nodes), spans)[0]
        return StableExponent(
            squares, s, matmul(panels.coefficients(values), panels.rule.legendre_to_powers)
        )

    def __call__(self, across: Array, along: Array) -> Array:
        """The exponent, for k⊥² and kz² that broadcast."""
        across, along = self.squares[0] * across, self.squares[1] * along
        exponent = abs_power(across + along, self.s)
        if self.table is None:
            return exponent
        ratio = jnp.clip(_logarithm(along) - _logarithm(across), -_LOG_RANGE, _LOG_RANGE)
        place = (ratio + _LOG_RANGE) * (_PANELS / (2 * _LOG_RANGE))
        index = jnp.minimum(place.astype(int), _PANELS - 1)
        return exponent * look_up(self.table, index, 2 * (place - index) - 1)

    def wavenumbers(self, exponent: Scalar | float) -> Float[Array, " 2"]:
        """The k across the field and along it at which the exponent is this large."""
        return quotient(exponent ** (0.5 / self.s), abs_power(self.squares, 0.5))


class Kernel(eqx.Module):
    """The spread from the jumps, from the first velocities, and from any Gaussian collisions."""

    jumps: StableExponent
    start: StableExponent
    gaussian: StableExponent | None = None

    @property
    def parts(self) -> list[StableExponent]:
        """The exponents, whose sum is minus its logarithm."""
        return [self.jumps, self.start, *filter(None, [self.gaussian])]

    def __call__(self, wavenumbers: list[Array]) -> Array:
        """The kernel for every combination of these wavenumbers along the axes."""
        squares = [k**2 for k in jnp.ix_(*wavenumbers)]
        parts = squares[0] + squares[1], squares[2] if len(squares) == 3 else jnp.zeros(())
        return jnp.exp(-sum(exponent(*parts) for exponent in self.parts))

    def cutoffs(self, exponent: Scalar | float, ndim: int) -> list[Scalar]:
        """Along each axis, a k at which it has fallen by at least exp(−exponent), or infinity."""
        pair = jnp.stack([part.wavenumbers(exponent) for part in self.parts]).min(0)
        across, along = jax.lax.stop_gradient(pair)
        return [across, across, along][:ndim]


def _logarithm(value: Array) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), -1e4)
