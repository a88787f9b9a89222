"""The discrete equation: upwind discontinuous Galerkin in x, and rates between the ordinates.

The unknown is g = f·dv, of shape (cells, order, nv). The first half of the velocities move left.
A vector of *outgoing* particles has that half from the left end and the other from the right end,
and one of *incoming* particles has them the other way round.

In a matrix of rates, entry (j, i) is the rate at which mass moves from node j to node i, so each
row sums to 0. The rows are built on a lattice that goes on past both ends, and what lands there is
put on the last node. The jumps use the trapezoid rule with a correction at the singularity.

Sources: Reed and Hill, Los Alamos report LA-UR-73-479 (1973); Navot, J. Math. and Phys. 40, 271
(1961). Derivations: "The velocities and the jumps" and "Cells and walls".
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float
from scipy.special import bernoulli

from ...support.arguments import Scalar
from ...support.special import abs_power, quotient
from .grids import Cells

Matrix = Float[Array, "nv nv"]

NEIGHBOURS = 4
"""On each side of a node, so many take part in its derivative and in its singular integral."""

# The odd and the even part of the sixth-order difference with four nodes upwind and two downwind.
# Any stencil leaks a sawtooth upwind, toward the fast particles, which carry it far. With this one
# it falls by 0.4 at each node. With the usual one of seventh order it falls by only 0.7.
_CENTRAL = np.array([1, -8, 32, -104, 0, 104, -32, 8, -1]) / 120
_DISSIPATION = -np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 120
# Euler and Maclaurin's formula for ζ starts after so many terms, and has so many corrections.
_ZETA_START, _ZETA_CORRECTIONS = 5, 10


def jump_rates(s: Scalar, skew: Scalar | None, v: Array, spacing: Array) -> Matrix:
    """−(−Δ)^s with its skew. `v` and `spacing` have `NEIGHBOURS` more nodes at each end.

    This is the trapezoid rule for c (1 ± β)/|Δv|^{1+2s}, mended at the singularity.
    """
    steps = _steps(len(v))
    n, is_jump = np.maximum(np.abs(steps), 1), steps != 0
    strength = jnp.exp(gammaln(1 + 2 * s)) / math.pi
    plain = strength * jnp.sin(math.pi * s) * n ** (-1 - 2 * s)
    even, odd = _corrections(s, strength)
    near = np.minimum(n, NEIGHBOURS + 1) - 1
    rates = plain + jnp.append(even, 0.0)[near]
    if skew is not None:
        rates += skew * np.sign(steps) * (plain + jnp.append(odd, 0.0)[near])
    origins = v[NEIGHBOURS:-NEIGHBOURS]
    distance = jnp.where(is_jump, jnp.abs(v - origins[:, None]), 1.0)
    rates = jnp.where(is_jump, rates * (n / distance) ** (1 + 2 * s) * spacing, 0.0)
    return _folded(rates * with_the_tails(v, s))


def with_the_tails(v: Any, s: Any) -> Any:
    """Factors that add to each end node all those beyond it, for masses that fall as |v|^{−2s}."""
    is_end = np.isin(np.arange(len(v)), [0, len(v) - 1])
    return 1 + is_end / ((v[-1] / v[-2]) ** (2 * s) - 1)


def drift_rates(v: Array) -> tuple[Matrix, Matrix]:
    """The rates for an acceleration of 1, and the dissipation that goes with each unit of its size.

    They change the mean velocity by exactly 1 and 0. As ε → 0 any error in that would be a
    spurious flow of ε^{1−2s} times its size.
    """
    steps, origins = _steps(len(v)), v[NEIGHBOURS:-NEIGHBOURS, None]
    central, dissipation = (
        np.where(np.abs(steps) <= NEIGHBOURS, stencil.take(steps + NEIGHBOURS, mode="clip"), 0.0)
        for stencil in (_CENTRAL, _DISSIPATION)
    )
    spacing, bias = ((z * (v - origins)).sum(-1, keepdims=True) for z in (central, dissipation))
    unit = central / spacing
    return _folded(unit), _folded((dissipation - bias * unit) / spacing)


def _steps(padded: int) -> np.ndarray:
    """i − j, for the nodes j and for the nodes i of the longer lattice."""
    return np.arange(padded) - np.arange(NEIGHBOURS, padded - NEIGHBOURS)[:, None]


def _folded(rates: Array) -> Matrix:
    count = len(rates)
    lands_on = np.clip(np.arange(count + 2 * NEIGHBOURS) - NEIGHBOURS, 0, count - 1)
    between = jnp.where(np.eye(count, dtype=bool), 0.0, rates @ np.eye(count)[lands_on])
    return between - jnp.diag(between.sum(-1))


def _corrections(s: Scalar, strength: Scalar) -> tuple[Array, Array]:
    """The even and the odd rates z_n to the neighbours, with Σ z_n n^m = −c ζ(1 + 2s − m)."""
    powers = np.arange(1, 2 * NEIGHBOURS + 1)
    x, sine = 1 + 2 * s - powers, jnp.sin(math.pi * s)
    # At s = 1 the zero of the sine cancels the pole of ζ for m = 2, which leaves a second
    # derivative. The pole for m = 1 is at s = ½, where skew is refused.
    over_pole = jnp.where(
        powers == 2, -math.pi / 2 * jnp.sinc(1 - s), quotient(sine, x - 1, otherwise=0.0)
    )
    moments = -strength * (sine * _regular_zeta(x) + over_pole * _ZETA_START ** (1 - x))
    table = np.arange(1.0, NEIGHBOURS + 1) ** powers[:, None]
    return np.linalg.inv(table[1::2]) @ moments[1::2], np.linalg.inv(table[::2]) @ moments[::2]


def _regular_zeta(x: Array) -> Any:
    """ζ(x) − N^{1−x}/(x − 1), with N = `_ZETA_START`."""
    x, start = x[:, None], float(_ZETA_START)
    orders = 2 * np.arange(1, _ZETA_CORRECTIONS + 1)
    factors = bernoulli(orders[-1])[orders] / np.array([float(math.factorial(k)) for k in orders])
    rising = jnp.cumprod(x + np.arange(orders[-1] - 1), axis=-1)[:, ::2]
    head = (np.arange(1.0, start) ** -x).sum(-1) + start ** -x[:, 0] / 2
    return head + (factors * rising * start ** (1 - x - orders)).sum(-1)


NodalValues = Float[Array, "cells order nv"]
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
    friction: NodalValues
    noise: AtNodes
    force: AtNodes
    loss: AtNodes
    source: NodalValues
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
    acceleration: NodalValues
    upwinding: NodalValues
    rate: AtNodes
    pin: AtNodes
    walls: Walls

    @staticmethod
    def of(terms: Terms) -> "System":
        """The system of these terms, whose only removal is their loss."""
        v, delta = terms.v[NEIGHBOURS:-NEIGHBOURS], terms.eps ** (2 * terms.s)
        jumps = jump_rates(terms.s, terms.skew, terms.v, terms.spacing)
        pushed = delta / terms.eps * terms.force[..., None]
        acceleration = pushed - terms.friction * v
        rounding = (terms.friction * terms.typical_speed) ** 2 + (_ROUNDED_SHARE * pushed) ** 2
        return System(
            terms.cells,
            delta,
            terms.eps * v,
            jnp.stack([jumps, *drift_rates(terms.v)]),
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

    def __call__(self, g: NodalValues) -> NodalValues:
        weights = self.cells.weights
        collided = jnp.einsum("mcqj,mji->cqi", self.factors * g, self.matrices)
        each = self._divergence(self.speeds * g, self.speeds * self.at_edges(g))
        each += weights[..., None] * (self.delta * self.rate[..., None] * g - collided)
        # The fluxes are summed over v before they are differenced, so that they cancel exactly.
        total = self._divergence((self.speeds * g).sum(-1), self.net_flux(g))
        total += (weights * self.delta * self.rate + self.pin) * g.sum(-1)
        return jnp.where(self.balance, total[..., None], each)

    def load(self, source: NodalValues) -> NodalValues:
        """The right side for a source, and for what the walls inject."""
        element, injected = self.cells.element, self.speeds * self.walls.injected
        each = self.delta * self.cells.weights[..., None] * source
        each = each.at[0].add(element.left[:, None] * (injected * self.moves_right))
        each = each.at[-1].add(-element.right[:, None] * (injected * ~self.moves_right))
        return jnp.where(self.balance, each.sum(-1, keepdims=True), each)

    def outgoing(self, g: NodalValues) -> Float[Array, " nv"]:
        """g of the particles that reach the two ends."""
        element = self.cells.element
        return jnp.where(self.moves_right, element.right @ g[-1], element.left @ g[0])

    def at_edges(self, g: NodalValues) -> Float[Array, "cells+1 nv"]:
        """g at each edge, from the side that the particles come from."""
        element = self.cells.element
        incoming = (self.walls.returned @ self.outgoing(g))[None]
        from_left = jnp.concatenate([incoming, element.right @ g])
        from_right = jnp.concatenate([element.left @ g, incoming])
        return jnp.where(self.moves_right, from_left, from_right)

    def net_flux(self, g: NodalValues) -> Float[Array, " cells+1"]:
        """ε∫vf dv at each edge, without what the walls inject."""
        is_closed = jax.lax.pad(self.walls.reflects, False, [(0, 0, len(g) - 1)])
        return jnp.where(is_closed, 0.0, (self.speeds * self.at_edges(g)).sum(-1))

    def escape_rate(self, g: NodalValues) -> Float[Array, " 2"]:
        """The mass that crosses each end outward in a unit of time."""
        net = self.net_flux(g)
        return jnp.stack([-net[0], net[-1]]) / self.delta

    def flux(self, g: NodalValues) -> Float[Array, "cells order+1"]:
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
