"""Where linear motion takes a particle, and how its jumps add up on the way.

The field lies along z. Across it a vector is the complex number x + iy, and the field is an
imaginary part of the friction, γ = ν + iΩ. Along it, γ = ν. Every pair of numbers here has the
direction across the field first.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.medium import Medium
from ..support.arguments import Scalar
from ..support.special import (
    NEARLY_CRITICAL,
    hyperbolic_series,
    mean_decay,
    quotient,
    second_mean_decay,
)
from .periods import Times, over_periods, up_to

_DECAY = 37.0  # exp(−37) is round-off.
_OFF_CRITICAL = 1e-14  # It keeps the two rates apart, so that their derivatives are finite.


class Map(NamedTuple):
    """Without jumps, a particle goes to memory·x + reach·v + shift."""

    memory: Complex[Array, " 2"]
    reach: Complex[Array, " 2"]
    shift: Float[Array, " d"]


class Kicks(NamedTuple):
    """The jumps damp the mode k by the exponent Σ weights·(across·k⊥² + along·kz²)^s."""

    weights: Float[Array, " n"]
    across: Float[Array, " n"]
    along: Float[Array, " n"]


class Motion(Medium):
    """The force push − stiffness·(x − centre), of which a problem has one part at most.

    Attributes:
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
    def turns(self) -> bool:
        """Whether the initial density is rotated."""
        return self.magnetic is not None and self.stiffness is not None

    def map(self, elapsed: Scalar) -> Map:
        """The motion without jumps."""
        if self.is_limit:
            memory, reach = jnp.exp(-self._pull * elapsed / self._drag), jnp.zeros(2, complex)
            pushed = elapsed / self._drag
        else:
            tau, (slow, split) = self.tau(elapsed), self._rates(self.tau(elapsed))
            response = jnp.exp(slow * tau) * tau * mean_decay(split * tau)
            memory = jnp.exp(slow * tau) - slow * response
            if self.stiffness is not None:
                near, to_x, to_v = self._near_critical(tau)
                memory, response = jnp.where(near, to_x, memory), jnp.where(near, to_v, response)
            reach = self.eps * response
            pushed = self.delta * tau * (tau * second_mean_decay(self._drag * tau))
        return Map(memory, reach, times(1 - memory, self.centre) + times(pushed, self.push))

    def velocity(self, first: Float[Array, " d"], elapsed: Scalar) -> Float[Array, " d"]:
        """The velocity without jumps, of a particle that is in no trap."""
        tau = self.tau(elapsed)
        gained = self.delta / self.eps * tau * mean_decay(self._drag * tau)
        return times(jnp.exp(-self._drag * tau), first) + times(gained, self.push)

    def kicks(self, elapsed: Scalar) -> Kicks:
        """A quadrature over the times at which a particle may have jumped."""
        if self.is_limit:
            rates = (self._pull / self._drag).real
            u, weights = up_to(jnp.minimum(elapsed, self._lifetime(rates[0])))
            sizes = jnp.exp(-2 * rates[:, None] * u) / _square(self._drag)[:, None]
            return Kicks(self.noise * weights, *sizes)
        tau = self.tau(elapsed)
        slow, split = self._rates(tau)
        end = jnp.minimum(tau, self._lifetime(-slow[0].real))
        rings_until = jnp.minimum(end, jax.lax.stop_gradient(quotient(_DECAY, split[0].real)))
        nodes = over_periods(split[0].imag, rings_until, end)
        squares = jnp.stack(
            [_squared_response(slow[n], split[n], nodes, is_periodic=n == 0) for n in (0, 1)]
        )
        if self.stiffness is not None:
            near, _, to_v = self._near_critical(nodes.ages[:, None])
            squares = jnp.where(near.T, _square(to_v.T), squares)
        # At unused nodes the response may be so small that a second derivative of its power is NaN.
        across, along = self.eps**2 * jnp.where(nodes.weights == 0, 0.0, squares)
        return Kicks(self.noise * nodes.weights, across, across if self.is_isotropic else along)

    @property
    def _drag(self) -> Complex[Array, " 2"]:
        return self.friction + np.array([1j, 0]) * (0.0 if self.magnetic is None else self.magnetic)

    @property
    def _pull(self) -> Scalar:
        return jnp.zeros(()) if self.stiffness is None else self.stiffness

    def _rates(self, tau: Scalar) -> tuple[Complex[Array, " 2"], Complex[Array, " 2"]]:
        """The slower root of λ² + γλ + δ·stiffness, and by how much the other is below it."""
        drag, pull = self._drag, self.delta * self._pull
        if self.stiffness is None:
            return jnp.zeros(2, complex), drag
        square = drag**2 - 4 * pull
        least = _OFF_CRITICAL * (_square(drag) + pull + quotient(1.0, tau**2, otherwise=1.0))
        split = jnp.sqrt(square + jax.lax.stop_gradient(least * (jnp.abs(square) < least / 2)))
        split = jnp.where((split * drag.conj()).real < 0, -split, split)
        return -2 * pull / (drag + split), split

    def _near_critical(self, u: Array) -> tuple[Array, Array, Array]:
        """Where the two rates are close, and there the response to a unit of x and of v.

        Each rate has a square-root singularity at critical damping, but their symmetric functions
        are smooth, and only those give the right derivatives.
        """
        half = self._drag / 2
        square = (half**2 - self.delta * self._pull) * u**2
        near = jnp.abs(square) < NEARLY_CRITICAL
        sinh_over_z, cosh = hyperbolic_series(jnp.where(near, square, 0.0))
        decay = jnp.exp(-half * jnp.where(near, u, 0.0))
        return near, decay * (cosh + half * u * sinh_over_z), decay * u * sinh_over_z

    def _lifetime(self, rate: Scalar) -> Scalar:
        """The age beyond which a jump, whose effect decays at this rate, no longer counts."""
        return jax.lax.stop_gradient(quotient(_DECAY, 2 * self.s * jnp.maximum(rate, 0.0)))


def times(factor: Complex[Array, " 2"], vector: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    """A vector, turned and stretched across the field and stretched along it."""
    across = factor[0] * jax.lax.complex(vector[0], vector[1])
    return jnp.concatenate([jnp.stack([across.real, across.imag]), factor[1].real * vector[2:]])


def _squared_response(slow: Array, split: Array, nodes: Times, is_periodic: bool) -> Array:
    """|G|² at each age, where G = exp(slow·u)·(1 − exp(−split·u))/split follows a unit kick."""
    u = nodes.ages
    phase = split.imag * (nodes.into_the_period if is_periodic else u)
    z = jax.lax.complex(split.real * u, phase)
    is_first = (nodes.into_the_period == u) | (not is_periodic)
    span = jnp.where(is_first, u, z / jnp.where(is_first, 1.0, split))
    return jnp.exp(2 * slow.real * u) * _square(span * mean_decay(z))


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2
