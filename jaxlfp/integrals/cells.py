"""The nodal basis of discontinuous Galerkin: values at the Gauss nodes of each cell.

Derivations: "Cells and walls".
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.polynomial import legendre

from ..support.arrays import Numbers, gather, xp
from .panels import rule
from .rules import lagrange


class Element(NamedTuple):
    """The Lagrange polynomials ℓ_q of the Gauss nodes on [0, 1].

    Attributes:
        to_legendre: from values at the nodes to the coefficients of Legendre's polynomials.
        slopes: ∫ ℓ_q' ℓ_r.
        left, right: each ℓ_q(0) and ℓ_q(1).
    """

    nodes: np.ndarray
    weights: np.ndarray
    to_legendre: np.ndarray
    slopes: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def at(self, y: Any) -> Any:
        """Each ℓ_q at these points, along a new last axis."""
        return lagrange(self.nodes, y)


@functools.cache
def element(order: int) -> Element:
    """The element with this many nodes."""
    gauss = rule(order, closed=False)
    nodes, weights, to_legendre = gauss.nodes, gauss.weights, gauss.to_legendre.T
    slopes = legendre.legval(nodes, legendre.legder(to_legendre)) * weights
    left, right = lagrange((nodes + 1) / 2, np.array([0.0, 1.0]))
    return Element((nodes + 1) / 2, weights / 2, to_legendre, slopes, left, right)


class Cells(eqx.Module):
    """Cells between `edges`, with `order` nodes in each."""

    edges: Numbers
    order: int = eqx.field(static=True)

    @property
    def element(self) -> Element:
        """The polynomials on one cell."""
        return element(self.order)

    @property
    def richer(self) -> "Cells":
        """These cells, with one more node in each."""
        return Cells(self.edges, self.order + 1)

    @property
    def widths(self) -> Numbers:
        """The length of each cell."""
        return self.edges[1:] - self.edges[:-1]

    @property
    def weights(self) -> Any:
        """The quadrature weights, of shape (cells, order)."""
        return self.widths[:, None] * self.element.weights

    @property
    def x(self) -> Any:
        """The nodes, of shape (cells, order)."""
        return self.edges[:-1, None] + self.widths[:, None] * self.element.nodes

    def at(self, x: Numbers) -> Numbers:
        """The weights, of shape (..., cells, order), that give the value at each x.

        On an edge that is the mean of the two sides, and outside all cells it is 0.
        """
        x = x[..., None]
        is_inside = (self.edges[:-1] <= x) & (x <= self.edges[1:])
        shares = is_inside / xp.maximum(is_inside.sum(-1, keepdims=True), 1)
        y = xp.where(is_inside, (x - self.edges[:-1]) / self.widths, 0.0)
        return shares[..., None] * self.element.at(y)

    def evaluate(self, values: Numbers, x: Numbers) -> Any:
        """The polynomials with these values, of shape (..., cells, order), at each x.

        The result is as from the weights of `at`, but no array of all those weights is built.
        """
        total, sides = 0.0, 0
        edges = self.edges
        for side in ("left", "right"):
            found = xp.searchsorted(edges, x, side=side) - 1
            cell = xp.clip(found, 0, len(edges) - 2)
            left, right = gather(edges, cell), gather(edges, cell + 1)
            y = xp.where(found == cell, (x - left) / (right - left), 0.0)
            own = gather(values, ..., cell, slice(None))
            total = total + (found == cell) * (own * self.element.at(y)).sum(-1)
            sides = sides + (found == cell).astype(int)
        return total / xp.maximum(sides, 1)

    def up_to(self, x: Numbers) -> Numbers:
        """The weights, of shape (..., cells, order), that give the integral up to each x."""
        part = xp.clip((x[..., None] - self.edges[:-1]) / self.widths, 0, 1)
        own = self.element
        means = (own.weights[:, None] * own.at(part[..., None] * own.nodes)).sum(-2)
        return (part * self.widths)[..., None] * means

    def antiderivative(self, values: Numbers) -> Numbers:
        """At each node, the integral of these values from the edge that is nearest to 0."""
        index = np.arange(len(self.widths))
        whole, middle = (self.weights * values).sum(-1), xp.argmin(abs(self.edges))
        # The sums start in the middle, or the far cells would round the near ones away.
        rightward = xp.cumsum(xp.append(0.0, whole * (index >= middle)))[:-1]
        leftward = xp.cumsum((whole * (index < middle))[::-1])[::-1]
        within = Cells(np.array([0.0, 1.0]), self.order).up_to(self.element.nodes)[:, 0]
        return (rightward - leftward)[:, None] + self.widths[:, None] * (values @ within.T)

    def projection(self, finer: "Cells") -> np.ndarray:
        """The matrix that projects values at the more numerous nodes of `finer` onto these."""
        fine, own = finer.element, self.element
        return (own.at(fine.nodes) * fine.weights[:, None] / own.weights).T
