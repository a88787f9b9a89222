"""One step under constant friction and magnetic field, in closed form.

In τ = t/ε^{2s}, dv = −γv dτ + (impulse) + dL and dx = εv dτ. Across the field a vector is x + iy,
and γ = ν + iΩ. Along it γ = ν.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arguments import Scalar

Vectors = Float[Array, "d lanes"]

_SERIES_BELOW, _TERMS = 0.05, 8  # The series then has the accuracy of a float64.
_NO_DECAY = 1e-6  # Below this |γτ|, a jump moves x as if γ were 0.


class Flight(NamedTuple):
    """The weights of a step. Each is one number, or has one for each axis or particle."""

    length: Array  # ετ, the distance that a unit velocity would cover.
    decay: Array
    phi: tuple[Array, Array, Array]
    jump_in_x: Array
    jump_in_v: Array

    @staticmethod
    def of(
        tau: Array, friction: Array, magnetic: Scalar | None, s: Scalar, eps: Scalar, ndim: int
    ) -> "Flight":
        """The flight for a time τ."""
        damping = friction * tau
        turn = 0.0 if magnetic is None else 1j * magnetic * tau * (np.arange(ndim) < 2)[:, None]
        rate = damping + turn
        # One jump stands for all those of the step. Its size in v is the exact one. Friction and
        # the field cancel in x + εv/γ, which takes the whole jump, and that fixes its size in x.
        kept = jnp.log(_phi(2 * s * damping)[0]) / (2 * s) - turn / 2
        is_small = jnp.abs(rate) < _NO_DECAY
        in_x = jnp.where(is_small, 0.5, -jnp.expm1(kept) / jnp.where(is_small, 1.0, rate))
        return Flight(eps * tau, jnp.exp(-rate), _phi(rate), eps * tau * in_x, jnp.exp(kept))

    def coasted(self, x: Vectors, v: Vectors) -> tuple[Vectors, Vectors]:
        """Without force or noise."""
        return x + _times(self.length * self.phi[0], v), _times(self.decay, v)

    def jumped(self, x: Vectors, v: Vectors, jump: Vectors) -> tuple[Vectors, Vectors]:
        """With the increment of L over the step added."""
        return x + _times(self.jump_in_x, jump), v + _times(self.jump_in_v, jump)

    def pushed(self, x: Vectors, v: Vectors, impulse: Vectors) -> tuple[Vectors, Vectors]:
        """With a constant force added, which alone would change v by `impulse`."""
        return x + _times(self.length * self.phi[1], impulse), v + _times(self.phi[0], impulse)

    def ramped(self, x: Vectors, v: Vectors, impulse: Vectors) -> tuple[Vectors, Vectors]:
        """With a force added that grows evenly from 0 to that one."""
        return x + _times(self.length * self.phi[2], impulse), v + _times(self.phi[1], impulse)

    def shift_by(self, impulse: Vectors) -> Float[Array, " lanes"]:
        """About how far a constant force moves a particle in the step."""
        return jnp.abs(_times(self.length * self.phi[1], impulse)).max(0)


def _phi(z: Array) -> tuple[Array, Array, Array]:
    """φ_k(z) = Σ (−z)^j/(j + k)! for k = 1, 2 and 3."""
    is_small = jnp.abs(z) < _SERIES_BELOW
    small, large = jnp.where(is_small, z, 0.0), jnp.where(is_small, 1.0, z)
    series = jnp.zeros_like(z)
    for order in range(_TERMS + 2, 2, -1):
        series = 1 / math.factorial(order) - small * series
    first = jnp.where(is_small, 1 - small * (0.5 - small * series), (1 - jnp.exp(-large)) / large)
    second = jnp.where(is_small, 0.5 - small * series, (1 - first) / large)
    return first, second, jnp.where(is_small, series, (0.5 - second) / large)


def _times(weight: Array, vectors: Vectors) -> Vectors:
    """The product, in which i is a quarter turn about z."""
    if not jnp.iscomplexobj(weight):
        return weight * vectors
    turned = jnp.stack([-vectors[1], vectors[0], *(0 * vectors[2:])])
    return weight.real * vectors + weight.imag * turned
