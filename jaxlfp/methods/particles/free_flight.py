"""An exponential integrator for constant friction and field, and the ends of the domain.

In τ = t/ε^{2s}, dv = −γv dτ + (impulse) + dL and dx = εv dτ. Across the field a vector is x + iy,
and γ = ν + iΩ. Along it γ = ν. In more dimensions than one, each axis has the same two ends.

Source: Cox and Matthews, J. Comput. Phys. 176, 430 (2002). Derivations: "Particles".
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...model.boundaries import STOPS, Names, Thermal
from ...model.grid import Grid
from ...model.problem import Problem
from ...stable.variates import normal, open_uniform
from ...support.arguments import Scalar, as_float

Vectors = Float[Array, "d lanes"]

_SERIES_BELOW, _TERMS = 0.05, 8  # The series then has the accuracy of a float64.
_NO_DECAY = 1e-6  # Below this |γτ|, a jump moves x as if γ were 0.


class ExactStep(NamedTuple):
    """The weights of a step. Each is one number, or has one for each axis or particle."""

    length: Array  # ετ, the distance that a unit velocity would cover.
    decay: Array
    phi: tuple[Array, Array, Array]
    jump_in_x: Array
    jump_in_v: Array

    @staticmethod
    def of(
        tau: Array, friction: Array, magnetic: Scalar | None, s: Scalar, eps: Scalar, ndim: int
    ) -> "ExactStep":
        """The step for a time τ."""
        damping = friction * tau
        turn = 0.0 if magnetic is None else 1j * magnetic * tau * (np.arange(ndim) < 2)[:, None]
        rate = damping + turn
        # One jump stands for all those of the step. Its weight in v gives v the exact law. Friction
        # and field cancel in x + εv/γ, which gains the whole jump. That fixes its weight in x.
        kept = jnp.log(_phi(2 * s * damping)[0]) / (2 * s) - turn / 2
        is_small = jnp.abs(rate) < _NO_DECAY
        in_x = jnp.where(is_small, 0.5, -jnp.expm1(kept) / jnp.where(is_small, 1.0, rate))
        return ExactStep(eps * tau, jnp.exp(-rate), _phi(rate), eps * tau * in_x, jnp.exp(kept))

    def coasted(self, x: Vectors, v: Vectors) -> tuple[Vectors, Vectors]:
        """x and v after the step, without force or noise."""
        return x + _times(self.length * self.phi[0], v), _times(self.decay, v)

    def jumped(self, x: Any, v: Any, jump: Vectors) -> tuple[Vectors, Vectors]:
        """Add the effect of the increment of L over the step."""
        return x + _times(self.jump_in_x, jump), v + _times(self.jump_in_v, jump)

    def pushed(self, x: Vectors, v: Vectors, impulse: Vectors) -> tuple[Vectors, Vectors]:
        """Add the effect of a constant force, which alone would change v by `impulse`."""
        return x + _times(self.length * self.phi[1], impulse), v + _times(self.phi[0], impulse)

    def ramped(self, x: Vectors, v: Vectors, impulse: Vectors) -> tuple[Vectors, Vectors]:
        """Add the effect of a force that grows evenly from 0 to one of this impulse."""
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


# This many periods away, a float no longer says in which cell a periodic position lies.
_FAR = 1e10
_RANDOM_BITS = 2**26


class Hits(NamedTuple):
    """Where straight moves first meet a wall that stops a particle.

    Attributes:
        share: the share of the move that comes before the hit, or 1 without a hit.
        normal: the wall's unit normal into the domain, or 0 without a hit.
    """

    share: Float[Array, " lanes"]
    normal: Vectors

    def on(self, side: int) -> Bool[Array, " lanes"]:
        """Which moves hit the wall on this side: 0 for the left, and 1 for the right."""
        return self.normal.sum(0) == 1 - 2 * side


class Box(eqx.Module):
    """The domain, with the `widths` of any thermal walls."""

    lx: Float[Array, "d 1"]
    widths: Float[Array, " 2"]
    ends: Names = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, grid: Grid) -> "Box":
        """The domain of a problem."""
        ends = problem.left, problem.right
        widths = [end.width if isinstance(end, Thermal) else 1.0 for end in ends]
        return Box(as_float([[axis.lx] for axis in grid.axes]), as_float(widths), problem.ends)

    @property
    def stops(self) -> bool:
        """Whether any wall absorbs particles or resets their velocities."""
        return any(end in STOPS for end in self.ends)

    def folded(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """x wrapped or mirrored into the domain, and a sign: −1 where mirrored, and else 1."""
        lx, mirrors = self.lx, [end == "specular" for end in self.ends]
        if "periodic" in self.ends:
            return _wrapped(x + lx, 2 * lx) - lx, jnp.ones_like(x)
        if all(mirrors):
            x = _wrapped(x + lx, 4 * lx) - lx
        elif not any(mirrors):
            return x, jnp.ones_like(x)
        wall = lx if mirrors[1] else -lx
        is_behind = x > wall if mirrors[1] else x < wall
        return jnp.where(is_behind, 2 * wall - x, x), jnp.where(is_behind, -1.0, 1.0)

    def nearest(self, x: Vectors) -> Vectors:
        """The nearest point of the domain to one that is `folded`."""
        left, right = (end in STOPS for end in self.ends)
        x = jnp.maximum(x, -self.lx) if left else x
        return jnp.minimum(x, self.lx) if right else x

    def hits(self, before: Vectors, after: Vectors) -> Hits:
        """The walls that moves from inside the domain to `folded` points meet."""
        beyond = after - self.nearest(after)
        shares = jnp.where(beyond == 0, jnp.inf, 1 - beyond / (after - before))
        is_first = np.arange(len(after))[:, None] == shares.argmin(0)
        return Hits(jnp.minimum(shares.min(0), 1.0), jnp.where(is_first, -jnp.sign(beyond), 0.0))

    def emitted(self, key: Array, hits: Hits) -> Vectors:
        """Velocities from thermal walls. Along the normal, a flux has Rayleigh's law."""
        first, second = jax.random.split(key)
        speed = jnp.sqrt(-2 * jnp.log(open_uniform(first, (1, *hits.share.shape))))
        sideways = normal(second, hits.normal.shape) if len(hits.normal) > 1 else 0.0
        width = jnp.where(hits.on(0), self.widths[0], self.widths[1])
        return width * jnp.where(hits.normal == 0, sideways, hits.normal * speed)


def _wrapped(x: Vectors, period: Array) -> Vectors:
    """x modulo the period. Beyond `_FAR` it is taken as uniform, from the last bits of x."""
    turns = x / period
    bits = jax.lax.bitcast_convert_type(x, jnp.int64) & (_RANDOM_BITS - 1)
    is_far = (jnp.abs(turns) > _FAR) & jnp.isfinite(turns)
    return period * jnp.where(is_far, (bits + 0.5) / _RANDOM_BITS, turns - jnp.floor(turns))
