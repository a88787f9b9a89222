"""The nodes for the limit equation between walls, clustered at the walls and at narrow peaks.

The walls stand at z = ±1. The nodes are evenly spaced in a smooth function u(g) of the logarithmic
coordinate g, where z = tanh g. So they hold whatever power of the distance the solution has at a
wall, as in tanh-sinh quadrature. With one open end, the distance from the wall is exp(±2g).

Source: Stenger, Numerical Methods Based on Sinc and Analytic Functions (1993).
Derivations: "The limit between walls".
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...integrals.lattice_laplacian import NEIGHBOURS, Table, drift_rates
from ...integrals.rules import nearest_weights
from ...model.boundaries import Names
from ...support.arrays import Numbers, segment_sum, xp

_NODES_MULTIPLE = 8  # Few sizes, so that transformed runs share their compilations.
# At level 0, the nodes per unit of g: everywhere; more in the middle; more per width of a peak.
_EVERYWHERE, _IN_THE_MIDDLE, _AT_A_PEAK = 2.2, 12.0, 3.0
_NEAREST = 4e-6  # At level 0, the distance of the last node from a wall.
# The factors for each level. Near a wall the error falls fast with the spacing.
_FINER, _FINER_AT_A_WALL, _NEARER = 1.5, 1.2, 6.0
_TABLE, _NEWTON_STEPS = 2048, 4
# Euler and Maclaurin's 1 + δ²/24 − 17δ⁴/5760 + 367δ⁶/967680, as a stencil.
_MIDPOINT = np.array([367, -5058, 57249, 862564, 57249, -5058, 367]) / 967680


class Resolution(NamedTuple):
    """The parameters that determine a lattice.

    Attributes:
        clearance: the distance from a wall to the nearest `Point`, or 1.
        extent: at an open end, the logarithm of the distance that the nodes reach at level 0.
        peaks: the position and the width in z of each narrow feature.
        breaks: `LimitProblem.breaks`, kept because a traced problem cannot find its own.
    """

    ends: Names
    level: int = 0
    clearance: float = 1.0
    extent: float = 0.0
    peaks: tuple[tuple[float, float], ...] = ()
    breaks: tuple[float, ...] = ()

    @property
    def gap(self) -> float:
        """The distance of the last node from a wall, if no `Point` is near one."""
        return _NEAREST / _NEARER**self.level

    def finer(self, levels: int = 1) -> "Resolution":
        """A resolution with more nodes, which go nearer to a wall and further at an open end."""
        return self._replace(level=self.level + levels)


class Stencils(NamedTuple):
    """The geometry that the rates depend on. `to_the_ends` has each node's distance from both."""

    separations: Table
    spacing: Numbers
    drift: Table
    dissipation: Table
    to_the_ends: Numbers


class Lattice(eqx.Module):
    """Nodes with `NEIGHBOURS` more at each end, which absorb. An index counts those too.

    Attributes:
        g: the logarithmic coordinate of every node.
        weights, centres, widths: u(g) is weights[0]·g + weights[1]·tanh g, plus for each peak
            weights[2]·asinh((g − centre)/width).
    """

    g: Numbers
    weights: Numbers
    centres: Numbers
    widths: Numbers
    ends: Names = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of nodes that do not absorb."""
        return len(self.g) - 2 * NEIGHBOURS

    @property
    def z(self) -> Numbers:
        """The positions of the nodes that do not absorb."""
        return position(self.g[NEIGHBOURS:-NEIGHBOURS], self.ends)

    def u(self, g: Numbers) -> Numbers:
        """The coordinate in which the nodes are 1 apart."""
        peaks = xp.arcsinh((g[..., None] - self.centres) / self.widths).sum(-1)
        return self.weights[0] * g + self.weights[1] * xp.tanh(g) + self.weights[2] * peaks

    def du_dg(self, g: Numbers) -> Numbers:
        """The slope of `u`."""
        peaks = (1 / xp.hypot(g[..., None] - self.centres, self.widths)).sum(-1)
        return self.weights[0] + self.weights[1] / xp.cosh(g) ** 2 + self.weights[2] * peaks

    def spacing(self, g: Numbers) -> Numbers:
        """dz/du."""
        return _dz_dg(g, self.ends) / self.du_dg(g)

    def coordinate(self, z: Numbers) -> Numbers:
        """The g of these positions. Whatever lies past the last node is put on it."""
        first, last = position(self.g[np.array([0, -1])], self.ends)
        return coordinate(xp.where(z < first, first, xp.where(z > last, last, z)), self.ends)

    def near(self, g: Numbers) -> tuple[Any, Any]:
        """The nodes nearest to each point, and their interpolation weights."""
        return nearest_weights(self.u(g) - self.u(self.g[0]), len(self.g))

    def deposit(self, g: Numbers, masses: Numbers) -> Numbers:
        """Point masses, shared out among all the nodes."""
        nearest, weights = self.near(g)
        return segment_sum((masses[..., None] * weights).ravel(), nearest.ravel(), len(self.g))

    def density(self, masses: Numbers, z: Numbers) -> Numbers:
        """The density in z at these positions, from the masses at the interior nodes."""
        # Where the density does not vanish at a wall, that a few nodes in stands for it.
        inset = NEIGHBOURS + np.where(np.array(self.ends) == "specular", 9, 4)
        low, high = self.g[inset * np.array([1, -1]) - np.array([0, 1])]
        g, (left, right) = self.coordinate(z), np.isin(self.ends, ["specular", "inflow"])
        g = xp.where(left & (g < low), low, xp.where(right & (g > high), high, g))
        nearest, weights = self.near(g)
        padded = xp.pad(masses, [(0, 0)] * (masses.ndim - 1) + [(NEIGHBOURS, NEIGHBOURS)])
        return (padded[..., nearest] * weights).sum(-1) / self.spacing(g)

    def below(self, masses: Numbers, z: Numbers) -> Numbers:
        """The mass to the left of these positions, by the midpoint rule and its corrections."""
        sides = [(0, 0)] * (masses.ndim - 1)
        sums = xp.cumsum(xp.pad(masses, [*sides, (NEIGHBOURS + 4, NEIGHBOURS + 3)]), axis=-1)
        count = len(self.g) + 1
        corrected: Any = sum(
            weight * sums[..., at : at + count] for at, weight in enumerate(_MIDPOINT)
        )
        nearest, weights = nearest_weights(
            self.u(self.coordinate(z)) - self.u(self.g[0]) + 0.5, count
        )
        return (corrected[..., nearest] * weights).sum(-1)

    def stencils(self) -> Stencils:
        """The `Stencils`. Distances are computed from g, to keep their digits near a wall."""
        g, own = self.g, self.g[NEIGHBOURS:-NEIGHBOURS, None]
        if "open" not in self.ends:
            separations = xp.sinh(g - own) / (xp.cosh(g) * xp.cosh(own))
            distances = 2 / (1 + xp.exp(np.array([-2.0, 2.0]) * own))
        else:
            sign = _outward(self.ends)
            separations = sign * (xp.exp(2 * sign * g) - xp.exp(2 * sign * own))
            end = -1 if sign > 0 else 0
            to_the_last = abs(separations[:, end]) + self.spacing(g[end]) / 2
            distances = xp.stack([xp.exp(2 * sign * own[:, 0]), to_the_last][::sign], axis=-1)
        drift = drift_rates(separations)
        return Stencils(separations, self.spacing(g), *drift, distances)


def position(g: Numbers, ends: Names) -> Any:
    """z(g)."""
    return _outward(ends) * xp.expm1(2 * _outward(ends) * g) if "open" in ends else xp.tanh(g)


def coordinate(z: Numbers, ends: Names) -> Any:
    """g(z)."""
    return _outward(ends) * xp.log1p(_outward(ends) * z) / 2 if "open" in ends else xp.arctanh(z)


def _dz_dg(g: Numbers, ends: Names) -> Numbers:
    """dz/dg."""
    return 2 * xp.exp(2 * _outward(ends) * g) if "open" in ends else 1 / xp.cosh(g) ** 2


def _outward(ends: Names) -> int:
    """The direction of the open end: 1 for the right, and −1 for the left."""
    return 1 if ends[1] == "open" else -1


@functools.lru_cache(maxsize=64)
def lattice(resolution: Resolution) -> Lattice:
    """The lattice of this resolution."""
    ends, level, clearance, extent, peaks, _ = resolution
    depth = -math.log(resolution.gap * clearance**0.7) / 2
    reach = extent * (1 + level / 8) / 2
    first, last = (
        sign * (reach if end == "open" else depth) for sign, end in zip((-1, 1), ends, strict=True)
    )
    places, widths = np.reshape(peaks, (-1, 2)).T
    centres = coordinate(places, ends)
    growth = np.array([_FINER_AT_A_WALL, _FINER, _FINER]) ** level
    weights = growth * [_EVERYWHERE, _IN_THE_MIDDLE, _AT_A_PEAK]
    rough = Lattice(np.zeros(0), weights, centres, widths / _dz_dg(centres, ends), ends)

    begin, end = rough.u(np.array([first, last]))
    count = _NODES_MULTIPLE * math.ceil((end - begin) / _NODES_MULTIPLE)
    step = (end - begin) / (count - 1)
    targets = begin + step * np.arange(-NEIGHBOURS, count + NEIGHBOURS)
    around = centres + rough.widths * np.sinh(np.linspace(-24, 24, _TABLE))[:, None]
    table = np.union1d(np.linspace(first - 3, last + 3, _TABLE), around.clip(first, last))
    g = np.interp(targets, rough.u(table), table)
    for _ in range(_NEWTON_STEPS):
        g = g - (rough.u(g) - targets) / rough.du_dg(g)
    return Lattice(g, weights / step, centres, rough.widths, ends)
