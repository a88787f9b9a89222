"""The limit equation as a Markov chain in continuous time: its evolution and steady state.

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

from ...integrals.octaves import OctaveGrid
from ...support import blas
from ...support.arrays import Numbers, xp
from ...support.compilation import in_numpy_if_known
from ...support.host import detach
from ...support.linear import invert
from ...support.scans import scan
from ...support.special import safe_divide
from .generator import Operator

EXTRA_STATES = 4
NODES, GONE = np.s_[..., :-EXTRA_STATES], np.s_[..., -EXTRA_STATES:-1]

_STAGES, _GAMMA = 5, 0.2780538411364523  # With this γ the step is L-stable and of fifth order.


class Chain(NamedTuple):
    """An operator, with masses at all the nodes of the `Lattice`, the absorbing ones included.

    Attributes:
        inflow: the part of the `source` that comes through the walls.
    """

    operator: Operator
    start: Numbers
    source: Numbers
    inflow: Numbers

    def row(self, masses: Numbers, reservoir: float) -> Any:
        """Masses at all the nodes of the `Lattice`, as a row over the chain's states."""
        return xp.concatenate([*self.operator.folded(masses), np.array([0.0, reservoir])])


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


def _beyond(operator: Operator) -> Any:
    """The rows of the absorbing states. Past an open end, mass is still lost or drifts back."""
    states, last = np.eye(len(operator.force) + EXTRA_STATES), np.array([0, -1])
    distances = operator.stencils.to_the_ends[last, np.array([1, 0])]
    returning = xp.maximum(operator.force[last] * np.array([1, -1]), 0.0) / distances
    own, nearest, lost = states[-4:-2], states[:-EXTRA_STATES][last], states[-2]
    rows = returning[:, None] * (nearest - own) + operator.loss[last, None] * (lost - own)
    return xp.pad(operator.is_open[:, None] * rows, ((0, 1), (0, 0)))


@blas.one_thread()
@in_numpy_if_known
def evolve(chain: Chain, grid: OctaveGrid, ends: Numbers, weights: Numbers) -> tuple[Any, Any]:
    """The row of masses at some times, and its rate of change.

    Each group of times has a grid with its own end, and `weights` that interpolate from that.
    """
    rates, first = chain.operator.generator(), chain.row(chain.start, 1.0)
    generator = xp.vstack(
        [xp.pad(rates, ((0, 0), (0, 1))), _beyond(chain.operator), chain.row(chain.source, 0.0)]
    )
    is_alive = np.concatenate([np.ones(len(rates), bool), chain.operator.is_open, [False, False]])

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
    return rows, rows @ generator


@blas.one_thread()
@in_numpy_if_known
def residence(chain: Chain, masses: Numbers) -> tuple[Any, Any]:
    """The steady masses at the nodes for this source, and the rates at which they leave.

    That is also the time spent at each node by particles that start as `masses`.
    """
    rates, row = chain.operator.generator(), chain.row(masses, 0.0)
    nodes = row[NODES] @ _inverse(-rates[:, : len(rates)])
    return nodes, nodes @ rates[:, -3:-1] + row[GONE][:2]


@blas.one_thread()
@in_numpy_if_known
def exit_table(chain: Chain, grid: OctaveGrid, end: Any) -> tuple[Any, Any]:
    """For each time and absorbing state, the mass still to be absorbed there, and the rate.

    Both are sums over the surviving mass, so they keep their digits when that is tiny.
    """
    rates, row = chain.operator.generator(), chain.row(chain.start, 0.0)
    inside, gone = rates[:, : len(rates)], rates[:, len(rates) :]
    masses = _trajectory(inside, row[NODES], grid, end)
    return masses @ (_inverse(-inside) @ gone), masses @ gone
