"""The discrete equation: upwind discontinuous Galerkin in x, and rates between the ordinates.

The unknown is g = f·dv, of shape (cells, order, nv). The first half of the velocities move left.
A vector of *outgoing* particles has that half from the left end and the other from the right end,
and one of *incoming* particles has them the other way round.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..support.arguments import Scalar
from ..support.special import abs_power
from . import collisions
from .cells import Cells
from .collisions import NEIGHBOURS, Matrix

Values = Float[Array, "cells order nv"]
AtNodes = Float[Array, "cells order"]

# The size of the acceleration is rounded off near 0, for a kink would show in f: over a typical
# speed, or over this share of the drift, where the nodes are further apart.
_ROUNDED_SHARE = 0.25


class Walls(NamedTuple):
    """incoming = `returned` @ outgoing + `injected`. No mass crosses an end that `reflects`."""

    returned: Matrix
    injected: Float[Array, " nv"]
    reflects: Bool[Array, " 2"]


class Terms(eqx.Module):
    """A problem's terms at the nodes. `v` and `spacing` have `NEIGHBOURS` more at each end."""

    cells: Cells
    v: Array
    spacing: Array
    typical_speed: Scalar
    s: Scalar
    eps: Scalar
    skew: Scalar | None
    friction: Values
    noise: AtNodes
    force: AtNodes
    loss: AtNodes
    source: Values
    walls: Walls


class System(eqx.Module):
    """The operator ε^{2s}·rate + ε v ∂x − collisions, in weak form.

    As ε → 0 the round-off in the collisions would swamp ε^{2s}. So at each node one equation, the
    `balance`, is replaced by the sum of all, from which the collisions drop out exactly.

    Attributes:
        speeds: εv.
        acceleration, upwinding: ε^{2s−1}E − νv, and its size.
        rate: of removal at each node.
        pin: a further removal that enters only the balance. It makes a closed system regular.
    """

    cells: Cells
    delta: Scalar
    speeds: Float[Array, " nv"]
    matrices: Float[Array, "3 nv nv"]
    noise: AtNodes
    acceleration: Values
    upwinding: Values
    rate: AtNodes
    pin: AtNodes
    walls: Walls

    @staticmethod
    def of(terms: Terms) -> "System":
        """The system of these terms, whose only removal is their loss."""
        v, delta = terms.v[NEIGHBOURS:-NEIGHBOURS], terms.eps ** (2 * terms.s)
        jumps = collisions.jumps(terms.s, terms.skew, terms.v, terms.spacing)
        pushed = delta / terms.eps * terms.force[..., None]
        acceleration = pushed - terms.friction * v
        rounding = (terms.friction * terms.typical_speed) ** 2 + (_ROUNDED_SHARE * pushed) ** 2
        return System(
            terms.cells,
            delta,
            terms.eps * v,
            jnp.stack([jumps, *collisions.drift(terms.v)]),
            terms.noise,
            acceleration,
            abs_power(acceleration**2 + rounding, 0.5),
            terms.loss,
            jnp.zeros_like(terms.loss),
            terms.walls,
        )

    @property
    def moves_right(self) -> np.ndarray:
        """Which velocities are positive."""
        return np.arange(len(self.speeds)) >= len(self.speeds) // 2

    @property
    def balance(self) -> np.ndarray:
        """Which equation is replaced by the balance of mass."""
        return np.arange(len(self.speeds)) == len(self.speeds) // 2

    @property
    def factors(self) -> Float[Array, "3 cells order nv"]:
        """What multiplies each of `matrices` at the origin of a move."""
        noise = jnp.broadcast_to(self.noise[..., None], self.acceleration.shape)
        return jnp.stack([noise, self.acceleration, self.upwinding])

    def __call__(self, g: Values) -> Values:
        weights = self.cells.weights
        collided = jnp.einsum("mcqj,mji->cqi", self.factors * g, self.matrices)
        each = self._divergence(self.speeds * g, self.speeds * self.at_edges(g))
        each += weights[..., None] * (self.delta * self.rate[..., None] * g - collided)
        # The fluxes are summed over v before they are differenced, so that they cancel exactly.
        total = self._divergence((self.speeds * g).sum(-1), self.net_flux(g))
        total += (weights * self.delta * self.rate + self.pin) * g.sum(-1)
        return jnp.where(self.balance, total[..., None], each)

    def load(self, source: Values) -> Values:
        """The right side for a source, and for what the walls inject."""
        element, injected = self.cells.element, self.speeds * self.walls.injected
        each = self.delta * self.cells.weights[..., None] * source
        each = each.at[0].add(element.left[:, None] * (injected * self.moves_right))
        each = each.at[-1].add(-element.right[:, None] * (injected * ~self.moves_right))
        return jnp.where(self.balance, each.sum(-1, keepdims=True), each)

    def outgoing(self, g: Values) -> Float[Array, " nv"]:
        """g of the particles that reach the two ends."""
        element = self.cells.element
        return jnp.where(self.moves_right, element.right @ g[-1], element.left @ g[0])

    def at_edges(self, g: Values) -> Float[Array, "cells+1 nv"]:
        """g at each edge, from the side that the particles come from."""
        element = self.cells.element
        incoming = (self.walls.returned @ self.outgoing(g))[None]
        from_left = jnp.concatenate([incoming, element.right @ g])
        from_right = jnp.concatenate([element.left @ g, incoming])
        return jnp.where(self.moves_right, from_left, from_right)

    def net_flux(self, g: Values) -> Float[Array, " cells+1"]:
        """ε∫vf dv at each edge, without what the walls inject."""
        is_closed = jax.lax.pad(self.walls.reflects, False, [(0, 0, len(g) - 1)])
        return jnp.where(is_closed, 0.0, (self.speeds * self.at_edges(g)).sum(-1))

    def escape_rate(self, g: Values) -> Float[Array, " 2"]:
        """The mass that crosses each end outward in a unit of time."""
        net = self.net_flux(g)
        return jnp.stack([-net[0], net[-1]]) / self.delta

    def flux(self, g: Values) -> Float[Array, "cells order+1"]:
        """The flux of mass, at the Gauss nodes of a polynomial of one degree more.

        It meets the flux through each edge, and its slope is the one in the balance of mass.
        """
        injected = self.speeds * self.walls.injected
        at_edges = self.net_flux(g).at[0].add((injected * self.moves_right).sum())
        at_edges = at_edges.at[-1].add((injected * ~self.moves_right).sum())
        slopes = self._divergence((self.speeds * g).sum(-1), at_edges) / self.cells.element.weights
        unit, richer = Cells(np.array([0.0, 1.0]), self.cells.order), self.cells.richer.element
        return (at_edges[:-1, None] + slopes @ unit.up_to(richer.nodes)[:, 0].T) / self.delta

    def _divergence(self, inside: Array, at_edges: Array) -> Array:
        """∫ ℓ_q ∂x(flux) over each cell."""
        element = self.cells.element
        through = jnp.einsum("q,c...->cq...", element.right, at_edges[1:])
        through -= jnp.einsum("q,c...->cq...", element.left, at_edges[:-1])
        return through - jnp.einsum("qr,cr...->cq...", element.slopes, inside)
