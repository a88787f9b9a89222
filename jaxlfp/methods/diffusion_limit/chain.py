"""The limit equation as a Markov chain in continuous time: its generator, and its evolution.

The states are the nodes, then three that absorb (the left end, the right end and loss), and last a
reservoir that feeds any source. A row of masses m obeys dm/dt = mL. One L-stable step is squared
once for each octave of time, so all is matrix products, and a long time costs little.

Source: Moler and Van Loan, SIAM Rev. 45, 3 (2003). Derivations: "The limit between walls".
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from ...integrals.lattice_laplacian import NEIGHBOURS, jump_rates, jump_strength
from ...integrals.octaves import OctaveGrid
from ...model.boundaries import Names
from ...support import blas
from ...support.arguments import Scalar
from ...support.arrays import Numbers, xp
from ...support.compilation import in_numpy_if_known
from ...support.host import detach
from ...support.linear import invert
from ...support.scans import scan
from ...support.special import safe_divide
from .lattice import Stencils

EXTRA_STATES = 4
NODES, GONE = np.s_[..., :-EXTRA_STATES], np.s_[..., -EXTRA_STATES:-1]

_STAGES, _GAMMA = 5, 0.2780538411364523  # With this γ the step is L-stable and of fifth order.
# The |drift| of the upwind differences is smoothed near 0, over this share of the jumps' speed.
_ROUNDED_SHARE = 0.1


class Chain(NamedTuple):
    """The coefficients of the equation in z, at the nodes.

    `start` and `source` are masses at all the nodes of the `Lattice`, the absorbing ones included.
    """

    stencils: Stencils
    s: Scalar
    skew: Scalar | None
    noise: Numbers
    force: Numbers
    loss: Numbers
    start: Numbers
    source: Numbers
    ends: Names

    @property
    def is_open(self) -> np.ndarray:
        """For each end, whether it is open."""
        return np.array(self.ends) == "open"

    def generator(self) -> Any:
        """L, without the row and the column of the reservoir."""
        s = self.s
        logarithms, spacing, drift, dissipation, distances = self.stencils
        skew = 0.0 if self.skew is None else self.skew
        # Near s = ½ skew acts as a drift, and needs dissipation too.
        share = _ROUNDED_SHARE**2 + (0.0 if self.skew is None else (skew * xp.tan(np.pi * s)) ** 2)
        speed = self.noise * spacing[NEIGHBOURS:-NEIGHBOURS] ** (1 - 2 * s)
        size = xp.sqrt(self.force**2 + share * speed**2)
        rates = self.noise[:, None] * jump_rates(s, self.skew, logarithms, spacing)
        rates = rates + self.force[:, None] * drift + size[:, None] * dissipation
        past_an_end = jump_strength(s) / (2 * s) * (1 + skew * np.array([-1, 1]))
        leaving = self.noise[:, None] * past_an_end * distances ** (-2 * s)
        inside, at_the_ends = _folded(rates)
        is_diagonal = np.eye(len(inside), dtype=bool)
        inside = xp.where(is_diagonal, 0.0, inside)
        gone = xp.concatenate([at_the_ends + leaving, self.loss[:, None]], axis=1)
        total = inside.sum(-1) + gone.sum(-1)
        return xp.concatenate([inside - is_diagonal * total[:, None], gone], axis=1)

    def row(self, masses: Numbers, reservoir: float) -> Any:
        """Masses at all the nodes of the `Lattice`, as a row over the chain's states."""
        return xp.concatenate([*_folded(masses), np.array([0.0, reservoir])])


def _folded(values: Numbers) -> tuple[Any, Any]:
    """The values at the interior nodes, and the sums of those past each of the two ends."""
    ends = values[..., :NEIGHBOURS].sum(-1), values[..., -NEIGHBOURS:].sum(-1)
    return values[..., NEIGHBOURS:-NEIGHBOURS], xp.stack(ends, axis=-1)


def _inverse(matrix: Any) -> Any:
    """The inverse, computed after scaling each row, since the rates at a wall are huge."""
    scale = 1 / abs(detach(xp.diagonal(matrix)))
    return invert(scale[:, None] * matrix) * scale


@functools.cache
def _step_weights() -> np.ndarray:
    """The c_k with Σ c_k (1 − γz)^{−k} = exp(z) + O(z⁶), for k from 1."""
    k, n = np.arange(1, _STAGES + 1), np.arange(_STAGES)[:, None]
    series = [1 / math.factorial(power) for power in range(_STAGES)]
    return np.linalg.solve(comb(k + n - 1, n) * _GAMMA**n, series)


def _trajectory(generator: Any, first: Any, grid: OctaveGrid, end: Any) -> Any:
    """first·exp(tL) at each time of a grid."""
    identity = np.eye(len(generator))
    resolvent = _inverse(identity - _GAMMA * end * grid.times[1] * generator)
    *lower, highest = _step_weights()
    power = highest * resolvent
    for weight in reversed(lower):
        power = (power + weight * identity) @ resolvent
    # The block holds the rows after 1, 2, ..., m steps, and `power` takes m steps.
    block = (first @ power)[None]
    while len(block) < grid.per_octave:
        block, power = xp.concatenate([block, block @ power]), power @ power

    def octave(carry: tuple[Any, Any], _: object) -> tuple[tuple[Any, Any], Any]:
        block, power = carry
        later = block @ power
        return (xp.concatenate([block, later])[1::2], power @ power), later

    octaves = scan(octave, (block, power), np.arange(grid.octaves))[1]
    return xp.concatenate([first[None], block, *octaves])


def _beyond(chain: Chain) -> Any:
    """The rows of the absorbing states. Past an open end, mass is still lost or drifts back."""
    states, last = np.eye(len(chain.noise) + EXTRA_STATES), np.array([0, -1])
    distances = chain.stencils.to_the_ends[last, np.array([1, 0])]
    returning = xp.maximum(chain.force[last] * np.array([1, -1]), 0.0) / distances
    own, nearest, lost = states[-4:-2], states[:-EXTRA_STATES][last], states[-2]
    rows = returning[:, None] * (nearest - own) + chain.loss[last, None] * (lost - own)
    return xp.pad(chain.is_open[:, None] * rows, ((0, 1), (0, 0)))


@blas.one_thread()
@in_numpy_if_known
def evolve(chain: Chain, grid: OctaveGrid, ends: Numbers, weights: Numbers) -> tuple[Any, Any]:
    """The row of masses at some times, and the rates at which mass leaves by the two ends.

    Each group of times has a grid with its own end, and `weights` that interpolate from that.
    """
    rates, first = chain.generator(), chain.row(chain.start, 1.0)
    generator = xp.vstack(
        [xp.pad(rates, ((0, 0), (0, 1))), _beyond(chain), chain.row(chain.source, 0.0)]
    )
    is_alive = np.concatenate([np.ones(len(rates), bool), chain.is_open, [False, False]])

    def add(so_far: Any, group: tuple[Any, Any]) -> tuple[Any, None]:
        end, weights = group
        rows = _trajectory(generator, first, grid, end)
        # A mass that decays is interpolated in its logarithm, and so keeps its relative accuracy.
        masses = abs(detach(rows)) @ is_alive
        logarithms = xp.where(
            chain.source.any(), 0.0, xp.log(safe_divide(masses, masses[0]) + 1e-280)
        )
        alive = xp.exp(weights @ logarithms)[:, None] * (weights * xp.exp(-logarithms) @ rows)
        return so_far + xp.where(is_alive, alive, weights @ rows), None

    rows = scan(add, xp.zeros((weights.shape[1], len(first))), (ends, weights))[0]
    return rows, (rows @ generator)[GONE][:, :2]


@blas.one_thread()
@in_numpy_if_known
def residence(chain: Chain, masses: Numbers) -> tuple[Any, Any]:
    """The steady masses at the nodes for this source, and the rates at which they leave.

    That is also the time spent at each node by particles that start as `masses`.
    """
    rates, row = chain.generator(), chain.row(masses, 0.0)
    nodes = row[NODES] @ _inverse(-rates[:, : len(rates)])
    return nodes, nodes @ rates[:, -3:-1] + row[GONE][:2]


@blas.one_thread()
@in_numpy_if_known
def exit_table(chain: Chain, grid: OctaveGrid, end: Any) -> tuple[Any, Any]:
    """For each time and absorbing state, the mass still to be absorbed there, and the rate.

    Both are sums over the surviving mass, so they keep their digits when that is tiny.
    """
    rates, row = chain.generator(), chain.row(chain.start, 0.0)
    inside, gone = rates[:, : len(rates)], rates[:, len(rates) :]
    masses = _trajectory(inside, row[NODES], grid, end)
    return masses @ (_inverse(-inside) @ gone), masses @ gone
