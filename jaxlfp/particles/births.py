"""Drawing particles: from the initial state, from a source, and from what flows in at a wall."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..support.arguments import Scalar
from .flight import Vectors
from .jumps import open_uniform, stable
from .motion import LANES, Motion, Swarm
from .tables import Table


class Drawn(NamedTuple):
    """Particles, with the sign of the distribution at each."""

    x: Vectors
    v: Vectors
    sign: Int[Array, " lanes"]


class Family(eqx.Module):
    """A distribution in x and v to draw from."""

    @abc.abstractmethod
    def draw(self, key: Array, motion: Motion) -> Drawn:
        """A batch."""


class Shaped(Family):
    """A term of a built-in profile: a `place` in x, and a stable law of index 2s in v.

    Attributes:
        place: a table, or one position.
        width: None for that of the equilibrium at each x.
    """

    place: Table | Float[Array, "d 1"]
    sign: Scalar
    drift: Float[Array, "d 1"]
    width: Scalar | None
    s: Scalar

    def draw(self, key: Array, motion: Motion) -> Drawn:
        first, second = jax.random.split(key)
        if isinstance(self.place, Table):
            x, sign = self.place.draw(first, LANES)
        else:
            x, sign = jnp.broadcast_to(self.place, motion.shape), jnp.ones(LANES)
        x = motion.box.folded(x)[0]
        width, skew = self.width, None
        if width is None:
            width = (motion.noise(x) / motion.friction(x, 0 * x)) ** (0.5 / self.s)
            skew = motion.skew
        # The equilibrium of unit width has the transform exp(−|ξ|^{2s}/2s).
        v = width * (2 * self.s) ** (-0.5 / self.s) * stable(second, self.s, skew, motion.shape)
        return Drawn(x, self.drift + v, (self.sign * sign).astype(jnp.int32))


class Sampled(Family):
    """A function on a line, tabulated in x and u, or at a `wall` in u alone. v is scale·sinh u."""

    table: Table
    scale: Scalar
    wall: Scalar | None

    def draw(self, key: Array, motion: Motion) -> Drawn:
        points, sign = self.table.draw(key, LANES)
        x = points[:1] if self.wall is None else jnp.full(motion.shape, self.wall)
        return Drawn(x, self.scale * jnp.sinh(points[-1:]), sign.astype(jnp.int32))


class Born(NamedTuple):
    """A batch as it enters. `time` is None if every particle is there from the start."""

    swarm: Swarm
    sign: Int[Array, " lanes"]
    time: Float[Array, " lanes"] | None


class Births(eqx.Module):
    """Every family, with the running sum of their shares of the particles.

    All particles are independent and carry the same mass, so a count has a binomial law.

    Attributes:
        spans: for each family, the time over which its particles enter, or None if all are 0.
    """

    families: list[Family]
    cumulative: Float[Array, " families"]
    spans: Float[Array, " families"] | None

    def draw(self, key: Array, motion: Motion) -> Born:
        """A batch."""
        first, *keys = jax.random.split(key, 1 + len(self.families))
        choice, moment, luck = open_uniform(first, (3, LANES))
        index = (choice >= self.cumulative[:-1, None]).sum(0, dtype=jnp.int32)
        each = [family.draw(key, motion) for family, key in zip(self.families, keys, strict=True)]
        x, v, sign = (
            jax.lax.select_n(jnp.broadcast_to(index, options[0].shape), *options)
            for options in zip(*each, strict=True)
        )
        swarm = Swarm(x, v, -jnp.log(luck), jnp.zeros(LANES, jnp.int32))
        return Born(swarm, sign, None if self.spans is None else moment * self.spans[index])
