"""The ends of the domain. In more dimensions than one, each axis has the same two."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.boundaries import STOPS, Names, Thermal
from ..model.grid import Grid
from ..model.problem import Problem
from ..support.arguments import as_float
from .flight import Vectors
from .jumps import normal, open_uniform

# So many domains away, a float no longer says in which cell a periodic position lies.
_FAR = 1e10
_RANDOM_BITS = 2**26


class Hits(NamedTuple):
    """Where straight moves first meet a wall that stops a particle.

    Attributes:
        share: of the move that comes before. It is 1 without a hit.
        normal: into the domain, or 0 without a hit.
    """

    share: Float[Array, " lanes"]
    normal: Vectors

    def on(self, side: int) -> Bool[Array, " lanes"]:
        """Whether the wall is the left one, 0, or the right one, 1."""
        return self.normal.sum(0) == 1 - 2 * side


class Box(eqx.Module):
    """The domain, with the `widths` of any thermal walls."""

    lx: Float[Array, "d 1"]
    widths: Float[Array, " 2"]
    ends: Names = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, grid: Grid) -> "Box":
        """That of a problem."""
        ends = problem.left, problem.right
        widths = [end.width if isinstance(end, Thermal) else 1.0 for end in ends]
        return Box(as_float([[axis.lx] for axis in grid.axes]), as_float(widths), problem.ends)

    @property
    def stops(self) -> bool:
        """Whether a wall takes particles, or their velocities."""
        return any(end in STOPS for end in self.ends)

    def folded(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """Wrapped or mirrored into the domain, and −1 for each component that was mirrored."""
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
    """x modulo the period. Far away that is uniform, and so are the last bits of x."""
    turns = x / period
    bits = jax.lax.bitcast_convert_type(x, jnp.int64) & (_RANDOM_BITS - 1)
    is_far = (jnp.abs(turns) > _FAR) & jnp.isfinite(turns)
    return period * jnp.where(is_far, (bits + 0.5) / _RANDOM_BITS, turns - jnp.floor(turns))
