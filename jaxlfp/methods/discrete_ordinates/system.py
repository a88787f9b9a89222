"""The discrete equation: upwind discontinuous Galerkin in x, and rates between the ordinates.

The unknown is g = f·dv, of shape (cells, order, nv). The first half of the velocities move left.
A vector of *outgoing* particles has that half from the left end and the other from the right end,
and one of *incoming* particles has them the other way round.

In a matrix of rates, entry (j, i) is the rate at which mass moves from node j to node i, so each
row sums to 0. What lands past an end of the lattice in v is put on the last node.

Source: Reed and Hill, Los Alamos report LA-UR-73-479 (1973).
Derivations: "The velocities and the jumps" and "Cells and walls".
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrals.cells import Cells, Element, element
from ...integrals.lattice_laplacian import NEIGHBOURS, drift_rates, noise_rates, rate_beyond
from ...model.noise import Noise
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.special import abs_power
from .grids import Batches

Matrix = Float[Array, "nv nv"]


def collision_rates(law: Noise, v: Array, spacing: Array) -> tuple[Matrix, ...]:
    """The `noise_rates` of each part of a law and the two `drift_rates`, as square matrices.

    `v` and `spacing` have `NEIGHBOURS` more nodes at each end.
    """
    separations, index = v - v[NEIGHBOURS:-NEIGHBOURS, None], np.arange(len(v))
    jumps, *gaussian = (noise_rates(part, separations, spacing) for part in law.parts)
    if law.tempering is None:
        jumps = jumps * with_the_tails(v, law.s)
    else:
        ends = np.array([NEIGHBOURS - 1, len(v) - NEIGHBOURS])
        beyond = rate_beyond(law, abs(separations[:, ends]), np.array([-1, 1]))
        jumps = jumps + beyond @ (1.0 * (index == ends[:, None]))
    return tuple(map(_folded, (jumps, *gaussian, *drift_rates(separations))))


def with_the_tails(v: Any, s: Any) -> Any:
    """Factors that add to each end node all those beyond it, for masses that fall as |v|^{−2s}."""
    is_end = np.isin(np.arange(len(v)), [0, len(v) - 1])
    return 1 + is_end / ((v[-1] / v[-2]) ** (2 * s) - 1)


def _folded(rates: Array) -> Matrix:
    """A square matrix whose rows sum to 0, with moves past an end landing on the last node."""
    count = len(rates)
    lands_on = np.clip(np.arange(count + 2 * NEIGHBOURS) - NEIGHBOURS, 0, count - 1)
    between = xp.where(np.eye(count, dtype=bool), 0.0, rates @ np.eye(count)[lands_on])
    return between - xp.diag(between.sum(-1))


NodalValues = Float[Array, "cells order nv"]
AtNodes = Float[Array, "cells order"]

# The |acceleration| of the upwind differences is smoothed near 0, where a kink would show in f. The
# smoothing spans a typical speed, or this share of the drift, where the nodes are further apart.
_ROUNDED_SHARE = 0.25


class Walls(NamedTuple):
    """incoming = `returned` @ outgoing + `injected`. No mass crosses an end that `reflects`.

    `returned` is None where both ends absorb.
    """

    returned: Matrix | None
    injected: Float[Array, " nv"]
    reflects: Bool[Array, " 2"]


class NodalTerms(eqx.Module):
    """A problem's terms at the nodes. `v` and `spacing` have `NEIGHBOURS` more at each end."""

    cells: Cells
    batches: Batches
    v: Array
    spacing: Array
    typical_speed: Scalar
    eps: Scalar
    friction: NodalValues
    law: Noise
    force: AtNodes
    loss: AtNodes
    source: NodalValues
    walls: Walls


# A named tuple, for each solve reads many attributes, and those of an equinox module are slow.
class System(NamedTuple):
    """The operator ε^{2s}·rate + ε v ∂x − collisions, in weak form.

    As ε → 0 the round-off in the collisions would swamp ε^{2s}. So at each node one equation, the
    `balance`, is replaced by the sum of all, from which the collisions drop out exactly.

    Attributes:
        weights: of the quadrature in x.
        speeds: εv.
        strengths: of the jumps and of any Brownian part.
        acceleration, upwinding: ε^{2s−1}E − νv, and its size.
        rate: of removal at each node.
        pin: a further removal that enters only the balance. It makes a closed system invertible.
    """

    weights: AtNodes
    batches: Batches
    delta: Scalar
    speeds: Float[Array, " nv"]
    matrices: Float[Array, "terms nv nv"]
    strengths: list[AtNodes]
    acceleration: NodalValues
    upwinding: NodalValues
    rate: AtNodes
    pin: AtNodes
    walls: Walls

    @staticmethod
    def of(terms: NodalTerms) -> "System":
        """The system of these terms, whose only removal is their loss."""
        v, delta = terms.v[NEIGHBOURS:-NEIGHBOURS], terms.eps**terms.law.index
        pushed = delta / terms.eps * terms.force[..., None]
        acceleration = pushed - terms.friction * v
        rounding = (terms.friction * terms.typical_speed) ** 2 + (_ROUNDED_SHARE * pushed) ** 2
        return System(
            terms.cells.weights,
            terms.batches,
            delta,
            terms.eps * v,
            xp.stack(collision_rates(terms.law, terms.v, terms.spacing)),
            [part.strength for part in terms.law.parts],
            acceleration,
            abs_power(acceleration**2 + rounding, 0.5),
            terms.loss,
            xp.zeros_like(terms.loss),
            terms.walls,
        )

    @property
    def element(self) -> Element:
        """The polynomials on one cell."""
        return element(self.weights.shape[1])

    @property
    def moves_right(self) -> np.ndarray:
        """Which velocities are positive."""
        return np.arange(len(self.speeds)) >= len(self.speeds) // 2

    @property
    def balance(self) -> np.ndarray:
        """Which equation is replaced by the balance of mass."""
        return np.arange(len(self.speeds)) == len(self.speeds) // 2

    @property
    def factors(self) -> tuple[NodalValues, ...]:
        """The coefficient of each of the `matrices`, at the node that the mass moves from."""
        noise = (xp.broadcast_to(z[..., None], self.acceleration.shape) for z in self.strengths)
        return *noise, self.acceleration, self.upwinding

    def pinned(self, pin: AtNodes) -> "System":
        """This system with a `pin`, which makes one cell unlike the others."""
        return self._replace(pin=pin, batches=Batches.apart(len(pin)))

    def __call__(self, g: NodalValues) -> NodalValues:
        moves = zip(self.factors, self.matrices, strict=True)
        collided = sum(xp.tensordot(factor * g, matrix, 1) for factor, matrix in moves)
        each = self._divergence(self.speeds * g, self.speeds * self.at_edges(g))
        each += self.weights[..., None] * (self.delta * self.rate[..., None] * g - collided)
        return xp.where(self.balance, self.mass_balance(g)[..., None], each)

    def mass_balance(self, g: NodalValues) -> AtNodes:
        """The sum over v of the operator. Fluxes are summed first, so that they cancel exactly."""
        carried = self._divergence((g @ self.speeds)[..., None], self.net_flux(g)[:, None])[..., 0]
        return carried + (self.weights * self.delta * self.rate + self.pin) * g.sum(-1)

    def load(self, source: NodalValues) -> NodalValues:
        """The right side for a source, without what the walls inject."""
        return self._with_sums(self.delta * self.weights[..., None] * source)

    def inflow(self) -> NodalValues:
        """The right side for what the walls inject."""
        element, injected = self.element, self.speeds * self.walls.injected
        is_first = np.arange(len(self.rate))[:, None, None] == 0
        at_left = is_first * (element.left[:, None] * (injected * self.moves_right))
        at_right = is_first[::-1] * (element.right[:, None] * (injected * ~self.moves_right))
        return self._with_sums(at_left - at_right)

    def at_edges(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells+1 nv"]:
        """g at each edge, from the side that the particles come from."""
        element = self.element
        at_left, at_right = element.left @ g, element.right @ g
        outgoing = xp.where(self.moves_right, at_right[..., -1:, :], at_left[..., :1, :])
        returned = self.walls.returned
        incoming = xp.zeros(outgoing.shape) if returned is None else outgoing @ returned.T
        from_left = xp.concatenate([incoming, at_right], axis=-2)
        return xp.where(self.moves_right, from_left, xp.concatenate([at_left, incoming], axis=-2))

    def net_flux(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells+1"]:
        """ε∫vf dv at each edge, without what the walls inject."""
        is_closed = self._at_the_ends(self.walls.reflects) > 0
        return xp.where(is_closed, 0.0, self.at_edges(g) @ self.speeds)

    def escape_rate(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... 2"]:
        """The mass that crosses each end outward in a unit of time."""
        ends = np.array([0, -1])
        outer = g[..., ends, :, :]
        net = self.at_edges(outer)[..., ends, :] @ self.speeds * np.array([-1, 1])
        return xp.where(self.walls.reflects, 0.0, net) / self.delta

    def flux(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells order+1"]:
        """The flux of mass, at the Gauss nodes of a polynomial of one degree more.

        It meets the flux through each edge, and its slope is the one in the balance of mass.
        """
        is_injected = np.array([self.moves_right, ~self.moves_right])
        injected = self._at_the_ends((is_injected * self.speeds * self.walls.injected).sum(-1))
        at_edges = (self.net_flux(g) + injected)[..., None]
        slopes = self._divergence((g @ self.speeds)[..., None], at_edges)[..., 0]
        unit = Cells(np.array([0.0, 1.0]), self.weights.shape[1])
        integrals = unit.up_to(unit.richer.element.nodes)[:, 0] / self.element.weights
        return (at_edges[..., :-1, :] + slopes @ integrals.T) / self.delta

    def _with_sums(self, each: NodalValues) -> NodalValues:
        """These equations, with the `balance` replaced by the sum of all."""
        return xp.where(self.balance, each.sum(-1, keepdims=True), each)

    def _at_the_ends(self, pair: Array) -> Array:
        """A value for each edge: this pair at the two ends, and 0 between them."""
        return xp.concatenate([pair[:1], np.zeros(len(self.rate) - 1), pair[1:]])

    def _divergence(
        self, inside: Float[Array, "... cells order m"], at_edges: Float[Array, "... cells+1 m"]
    ) -> Float[Array, "... cells order m"]:
        """∫ ℓ_q ∂x(flux) over each cell."""
        element = self.element
        through = element.right[:, None] * at_edges[..., 1:, None, :]
        through -= element.left[:, None] * at_edges[..., :-1, None, :]
        return through - element.slopes @ inside
