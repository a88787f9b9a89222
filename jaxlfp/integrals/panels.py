"""Piecewise Legendre interpolation, on panels that may be graded toward a singular point.

Derivations: "Back to the density and f".
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int
from numpy.polynomial import legendre

from ..support.arguments import Scalar
from ..support.precision import real_product
from ..support.special import max_abs, safe_divide

_JUST_OUTSIDE = 1.001  # A limit of exactly 1 would halve the derivative at an edge.


class Rule(NamedTuple):
    """Nodes on [−1, 1], and the matrices between values there and coefficients."""

    nodes: np.ndarray
    weights: np.ndarray
    to_legendre: np.ndarray
    legendre_to_powers: np.ndarray


@functools.cache
def rule(order: int, closed: bool) -> Rule:
    """Lobatto's `order` nodes if `closed`, and Gauss's otherwise."""
    if closed:
        inner = legendre.Legendre.basis(order - 1).deriv().roots().real
        nodes = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    else:
        nodes = legendre.leggauss(order)[0]
    to_legendre = np.linalg.inv(legendre.legvander(nodes, order - 1))
    powers = [legendre.leg2poly(row) for row in np.eye(order)]
    padded = np.array([np.pad(row, (0, order - len(row))) for row in powers])
    return Rule(nodes, 2 * to_legendre[0], to_legendre.T, padded)


class Panels(eqx.Module):
    """Intervals between ascending `edges`, each with the nodes of `rule(order, closed)`."""

    edges: Float[Array, "*batch panels+1"]
    order: int = eqx.field(static=True, default=16)
    closed: bool = eqx.field(static=True, default=True)

    @property
    def rule(self) -> Rule:
        """The rule that each panel scales."""
        return rule(self.order, self.closed)

    @property
    def halves(self) -> Float[Array, "*batch panels"]:
        """Half the width of each panel."""
        return (self.edges[..., 1:] - self.edges[..., :-1]) / 2

    @property
    def nodes(self) -> Float[Array, "*batch panels order"]:
        """Every node."""
        return self.edges[..., :-1, None] + self.halves[..., None] * (1 + self.rule.nodes)

    def coefficients(self, values: Inexact[Array, "... panels order"]) -> Array:
        """The Legendre coefficients of the interpolant in each panel."""
        return real_product(values, self.rule.to_legendre)

    def locate(self, points: Float[Array, "..."]) -> tuple[Int[Array, "..."], Float[Array, "..."]]:
        """Each point's panel and its coordinate in [−1, 1] there, clamped at the last edge."""
        points = jnp.minimum(points, self.edges[-1])
        index = jnp.searchsorted(self.edges[1:-1], points, side="right", method="scan_unrolled")
        # XLA may compute a point twice, with different round-off. Where it is a difference that
        # cancels, that can be thousands of the smallest panels, and a polynomial would explode.
        place = (points - self.edges[index]) / self.halves[index] - 1
        return index, jnp.clip(place, -_JUST_OUTSIDE, _JUST_OUTSIDE)

    def roughness(self, coefficients: Inexact[Array, "nk ... panels order"]) -> Scalar:
        """An estimate of the relative interpolation error.

        It is the integral of the last two Legendre coefficients divided by that of the first two,
        each in the mode where it is largest.
        """

        def integral(part: Array) -> Scalar:
            sizes = (jnp.abs(part.real) + jnp.abs(part.imag)).sum(-1) * self.halves
            return max_abs(sizes.reshape(len(sizes), -1).sum(-1))

        return safe_divide(integral(coefficients[..., -2:]), integral(coefficients[..., :2]))


def subdivide(edges: np.ndarray, parts: int) -> np.ndarray:
    """Cut each panel into equal parts."""
    return np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)


def graded(first: float, *stretches: tuple[float, int]) -> np.ndarray:
    """The edges after `first`: for each (ratio, count), that many more at that ratio."""
    return first * np.cumprod(np.concatenate([np.full(n, ratio) for ratio, n in stretches]))


def look_up(powers: Float[Array, "... terms"], row: Int[Array, "..."], y: Array) -> Array:
    """For each point, evaluate at y the polynomial in that row of the flattened `powers`."""
    rows = powers.reshape(-1, powers.shape[-1])
    return horner(rows.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False), y)


def horner(powers: Array | np.ndarray, y: Array) -> Array:
    """Σ_m powers[..., m]·y^m, unrolled so that it fuses into one pass."""
    total = jnp.asarray(powers[..., -1])
    for m in range(powers.shape[-1] - 2, -1, -1):
        total = total * y + powers[..., m]
    return total
