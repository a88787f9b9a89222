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

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import bernoulli

from ...support.arguments import Scalar
from ...support.host import numpy_for
from ...support.special import abs_power, gamma, quotient
from .grids import Batches, Cells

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
    xp, steps = numpy_for(s, skew, v, spacing), _steps(len(v))
    n, is_jump = np.maximum(np.abs(steps), 1), steps != 0
    strength = gamma(1 + 2 * s) / math.pi
    plain = strength * xp.sin(math.pi * s) * n ** (-1 - 2 * s)
    even, odd = _corrections(s, strength)
    near = np.minimum(n, NEIGHBOURS + 1) - 1
    rates = plain + xp.append(even, 0.0)[near]
    if skew is not None:
        rates += skew * np.sign(steps) * (plain + xp.append(odd, 0.0)[near])
    origins = v[NEIGHBOURS:-NEIGHBOURS]
    distance = xp.where(is_jump, xp.abs(v - origins[:, None]), 1.0)
    rates = xp.where(is_jump, rates * (n / distance) ** (1 + 2 * s) * spacing, 0.0)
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
    xp, count = numpy_for(rates), len(rates)
    lands_on = np.clip(np.arange(count + 2 * NEIGHBOURS) - NEIGHBOURS, 0, count - 1)
    between = xp.where(np.eye(count, dtype=bool), 0.0, rates @ np.eye(count)[lands_on])
    return between - xp.diag(between.sum(-1))


def _corrections(s: Scalar, strength: Scalar) -> tuple[Array, Array]:
    """The even and the odd rates z_n to the neighbours, with Σ z_n n^m = −c ζ(1 + 2s − m)."""
    xp, powers = numpy_for(s), np.arange(1, 2 * NEIGHBOURS + 1)
    x, sine = 1 + 2 * s - powers, xp.sin(math.pi * s)
    # At s = 1 the zero of the sine cancels the pole of ζ for m = 2, which leaves a second
    # derivative. The pole for m = 1 is at s = ½, where skew is refused.
    over_pole = xp.where(
        powers == 2, -math.pi / 2 * xp.sinc(1 - s), quotient(sine, x - 1, otherwise=0.0)
    )
    moments = -strength * (sine * _regular_zeta(x) + over_pole * _ZETA_START ** (1 - x))
    table = np.arange(1.0, NEIGHBOURS + 1) ** powers[:, None]
    return np.linalg.inv(table[1::2]) @ moments[1::2], np.linalg.inv(table[::2]) @ moments[::2]


def _regular_zeta(x: Array) -> Any:
    """ζ(x) − N^{1−x}/(x − 1), with N = `_ZETA_START`."""
    x, start = x[:, None], float(_ZETA_START)
    orders = 2 * np.arange(1, _ZETA_CORRECTIONS + 1)
    factors = bernoulli(orders[-1])[orders] / np.array([float(math.factorial(k)) for k in orders])
    rising = numpy_for(x).cumprod(x + np.arange(orders[-1] - 1), axis=-1)[:, ::2]
    head = (np.arange(1.0, start) ** -x).sum(-1) + start ** -x[:, 0] / 2
    return head + (factors * rising * start ** (1 - x - orders)).sum(-1)


NodalValues = Float[Array, "cells order nv"]
AtNodes = Float[Array, "cells order"]

# The size of the acceleration is rounded off near 0, for a kink would show in f: over a typical
# speed, or over this share of the drift, where the nodes are further apart.
_ROUNDED_SHARE = 0.25


class Walls(NamedTuple):
    """incoming = `returned` @ outgoing + `injected`. No mass crosses an end that `reflects`.

    `returned` is None where both ends absorb.
    """

    returned: Matrix | None
    injected: Float[Array, " nv"]
    reflects: Bool[Array, " 2"]


class Terms(eqx.Module):
    """A problem's terms at the nodes. `v` and `spacing` have `NEIGHBOURS` more at each end."""

    cells: Cells
    batches: Batches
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
    batches: Batches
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
            terms.batches,
            delta,
            terms.eps * v,
            numpy_for(terms).stack([jumps, *drift_rates(terms.v)]),
            terms.noise,
            acceleration,
            abs_power(acceleration**2 + rounding, 0.5),
            terms.loss,
            numpy_for(terms.loss).zeros_like(terms.loss),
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
    def factors(self) -> tuple[NodalValues, NodalValues, NodalValues]:
        """What multiplies each of `matrices` at the origin of a move."""
        noise = numpy_for(self.noise).broadcast_to(self.noise[..., None], self.acceleration.shape)
        return noise, self.acceleration, self.upwinding

    def pinned(self, pin: AtNodes) -> "System":
        """This system with a `pin`, which makes one cell unlike the others."""
        return dataclasses.replace(self, pin=pin, batches=Batches.apart(len(pin)))

    def __call__(self, g: NodalValues) -> NodalValues:
        xp, moves = numpy_for(self, g), zip(self.factors, self.matrices, strict=True)
        collided = sum(xp.tensordot(factor * g, matrix, 1) for factor, matrix in moves)
        each = self._divergence(self.speeds * g, self.speeds * self.at_edges(g))
        each += self.cells.weights[..., None] * (self.delta * self.rate[..., None] * g - collided)
        return xp.where(self.balance, self.mass_balance(g)[..., None], each)

    def mass_balance(self, g: NodalValues) -> AtNodes:
        """The sum over v of the operator. Fluxes are summed first, so that they cancel exactly."""
        carried = self._divergence((g @ self.speeds)[..., None], self.net_flux(g)[:, None])[..., 0]
        return carried + (self.cells.weights * self.delta * self.rate + self.pin) * g.sum(-1)

    def load(self, source: NodalValues) -> NodalValues:
        """The right side for a source, without what the walls inject."""
        return self._with_sums(self.delta * self.cells.weights[..., None] * source)

    def inflow(self) -> NodalValues:
        """The right side for what the walls inject."""
        element, injected = self.cells.element, self.speeds * self.walls.injected
        is_first = np.arange(len(self.rate))[:, None, None] == 0
        at_left = is_first * (element.left[:, None] * (injected * self.moves_right))
        at_right = is_first[::-1] * (element.right[:, None] * (injected * ~self.moves_right))
        return self._with_sums(at_left - at_right)

    def at_edges(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells+1 nv"]:
        """g at each edge, from the side that the particles come from."""
        xp, element = numpy_for(self, g), self.cells.element
        at_left, at_right = element.left @ g, element.right @ g
        outgoing = xp.where(self.moves_right, at_right[..., -1:, :], at_left[..., :1, :])
        returned = self.walls.returned
        incoming = xp.zeros(outgoing.shape) if returned is None else outgoing @ returned.T
        from_left = xp.concatenate([incoming, at_right], axis=-2)
        return xp.where(self.moves_right, from_left, xp.concatenate([at_left, incoming], axis=-2))

    def net_flux(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells+1"]:
        """ε∫vf dv at each edge, without what the walls inject."""
        is_closed = self._at_the_ends(self.walls.reflects) > 0
        return numpy_for(self, g).where(is_closed, 0.0, self.at_edges(g) @ self.speeds)

    def escape_rate(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... 2"]:
        """The mass that crosses each end outward in a unit of time."""
        ends = np.array([0, -1])
        outer = g[..., ends, :, :]
        net = self.at_edges(outer)[..., ends, :] @ self.speeds * np.array([-1, 1])
        return numpy_for(self, g).where(self.walls.reflects, 0.0, net) / self.delta

    def flux(self, g: Float[Array, "... cells order nv"]) -> Float[Array, "... cells order+1"]:
        """The flux of mass, at the Gauss nodes of a polynomial of one degree more.

        It meets the flux through each edge, and its slope is the one in the balance of mass.
        """
        is_injected = np.array([self.moves_right, ~self.moves_right])
        injected = self._at_the_ends((is_injected * self.speeds * self.walls.injected).sum(-1))
        at_edges = (self.net_flux(g) + injected)[..., None]
        slopes = self._divergence((g @ self.speeds)[..., None], at_edges)[..., 0]
        unit, richer = Cells(np.array([0.0, 1.0]), self.cells.order), self.cells.richer.element
        integrals = unit.up_to(richer.nodes)[:, 0] / self.cells.element.weights
        return (at_edges[..., :-1, :] + slopes @ integrals.T) / self.delta

    def _with_sums(self, each: NodalValues) -> NodalValues:
        return numpy_for(each).where(self.balance, each.sum(-1, keepdims=True), each)

    def _at_the_ends(self, pair: Array) -> Array:
        """A value for each edge: this pair at the two ends, and 0 between them."""
        return numpy_for(pair).concatenate([pair[:1], np.zeros(len(self.rate) - 1), pair[1:]])

    def _divergence(
        self, inside: Float[Array, "... cells order m"], at_edges: Float[Array, "... cells+1 m"]
    ) -> Float[Array, "... cells order m"]:
        """∫ ℓ_q ∂x(flux) over each cell."""
        element = self.cells.element
        through = element.right[:, None] * at_edges[..., 1:, None, :]
        through -= element.left[:, None] * at_edges[..., :-1, None, :]
        return through - element.slopes @ inside
