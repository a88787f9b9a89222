"""The grids of a run: cells in x with a polynomial at Gauss nodes, and a stretched grid in v.

Derivations: "The velocities and the jumps" and "Cells and walls".
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...integrals.cells import Cells
from ...integrals.rules import cardinal
from ...model.boundaries import Names
from ...model.memory import FLOAT_BYTES
from ...support.arrays import Numbers, gather, xp

_MOST_IN_A_BATCH = 16


class Batches(NamedTuple):
    """Cells in batches of one size, such that all in a batch have the same matrix.

    Attributes:
        cells: the indices of the cells in each batch. A short batch repeats some.
        places: where each cell stands in `cells.ravel()`.
    """

    cells: Numbers
    places: Numbers

    @staticmethod
    def of(labels: np.ndarray) -> "Batches":
        """Batches of the cells that have equal labels."""
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        size = min(max(map(len, groups)), _MOST_IN_A_BATCH)
        parts = (group[at : at + size] for group in groups for at in range(0, len(group), size))
        cells = np.array([np.resize(part, size) for part in parts])
        return Batches(cells, np.unique(cells, return_index=True)[1])

    @staticmethod
    def apart(count: int) -> "Batches":
        """One batch for each of `count` cells."""
        return Batches(np.arange(count)[:, None], np.arange(count))

    @property
    def batch(self) -> Numbers:
        """The batch of each cell."""
        return self.places // self.cells.shape[1]

    def times(self, rows: Numbers, matrices: Numbers) -> Any:
        """Each cell's row times the matrix of its batch, which is read from memory only once."""
        products = gather(rows, self.cells) @ matrices
        return products.reshape(-1, products.shape[-1])[self.places]


_THINNED = 0.6  # Past the speed of flight, this share of the nodes is left out.
_CLEAR_OF_THE_END = 5  # Within this many nodes of an end of the grid, f is given as 0.
_TABLE, _NEWTON_STEPS = 4096, 3
_LARGEST_LOG = 200.0  # The table that starts Newton's method reaches exp(this) times the core.


class Ordinates(eqx.Module):
    """`count` velocities, symmetric about 0 and evenly spaced in a coordinate u(v) like asinh v.

    Attributes:
        core: the nodes are evenly spaced in v below this speed, and in log v above it.
        flight: above this speed they are further apart, for such particles fly straight.
        drift, crowding: u gains about `crowding` between 0 and the speed `drift`. That adds nodes
            for beams that lie off centre.
        reach: the largest velocity.
        typical: a speed that the nodes resolve well.
    """

    core: Numbers
    flight: Numbers
    drift: Numbers
    crowding: Numbers
    reach: Numbers
    typical: Any
    count: int = eqx.field(static=True)

    def u(self, v: Numbers) -> Numbers:
        """The coordinate in which the nodes are evenly spaced."""
        logarithmic = xp.arcsinh(v / self.core) - _THINNED * xp.arcsinh(v / self.flight)
        return logarithmic + self.crowding * v / xp.hypot(self.drift, v)

    @property
    def step(self) -> Numbers:
        """The spacing in u."""
        return self.u(xp.asarray(self.reach)) * 2 / (self.count - 1)

    def index(self, v: Numbers) -> Numbers:
        """Where a velocity lies, if the nodes are numbered from 0."""
        return self.u(v) / self.step + (self.count - 1) / 2

    def spacing(self, v: Any) -> Any:
        """dv/d(index), which at a node is its quadrature weight."""
        slope = 1 / xp.hypot(self.core, v) - _THINNED / xp.hypot(self.flight, v)
        distance = xp.hypot(self.drift, v)
        return self.step / (slope + self.crowding * (self.drift / distance) ** 2 / distance)

    def velocities(self, parts: int = 1, beyond: int = 0) -> Any:
        """The nodes, with each interval cut into `parts`, and `beyond` more past each end."""
        step = self.step
        target = step * (np.arange((self.count // 2 + beyond) * parts) + 0.5) / parts
        table = self.core * np.sinh(np.linspace(0, _LARGEST_LOG, _TABLE))
        v = xp.interp(target, self.u(table), table)
        for _ in range(_NEWTON_STEPS):
            v = v - (self.u(v) - target) * self.spacing(v) / step
        return xp.concatenate([-v[::-1], v])

    def shares(self, v: Numbers) -> Numbers:
        """How a unit mass at each v is shared among the nodes. Past an end, it all goes there."""
        return cardinal(xp.clip(self.index(v), 0, self.count - 1), self.count)

    def to_density(self, v: Numbers) -> Numbers:
        """The weights that give f at each v from the masses at the nodes.

        The last node holds all the mass beyond it. Where it would take part, f is given as 0.
        """
        weights = self.shares(v)
        margin = self.count / 2 - xp.abs(self.index(v) - (self.count - 1) / 2)
        return (
            xp.where(margin[..., None] > _CLEAR_OF_THE_END, weights, 0.0)
            / self.spacing(v)[..., None]
        )


class Layout(eqx.Module):
    """The grids in x, v and t. The cells in each of the `batches` have one width.

    Attributes:
        terms: the number of terms of Weeks' series in time.
        blur, flight: the kernel that stands for an initial `Point` has the width `blur`. In
            a fat tail it widens by `flight` for each unit of speed, so that the rays overlap.
        cut_offs: the distances at which the cells are cut off in turn, to extrapolate to none.
        power: of x, as which the force goes far out. It sets the exponent of that extrapolation.
        is_late: so much mass leaves that the series in time must follow its slowest decay.
        imbalance: a solve that conserves mass to this relative error skips iterative refinement.
    """

    cells: Cells
    batches: Batches
    ordinates: Ordinates
    terms: int = eqx.field(static=True)
    ends: Names = eqx.field(static=True)
    lx: float = eqx.field(static=True)
    blur: Any = None
    flight: Any = None
    cut_offs: Any = None
    power: Any = None
    is_late: bool = eqx.field(static=True, default=False)
    imbalance: float = eqx.field(static=True, default=1e-13)

    def require_domain(self, ends: Names, lx: float) -> None:
        """Refuse a problem that these cells do not cover."""
        if (ends, lx) != (self.ends, self.lx):
            raise ValueError(
                f"The method was adapted to the ends {self.ends} and lx = {self.lx:g}, but this "
                f"problem has {ends} and lx = {lx:g}. Adapt it again."
            )

    def coarser(self) -> "Layout":
        """The layout for the error estimate, which is cruder in x, v, its reach and its blur."""
        edges = self.cells.edges
        left, right = (
            (edges[last] + 7 * edges[inner]) / 8 if end == "open" else edges[last]
            for end, last, inner in zip(self.ends, (0, -1), (1, -2), strict=True)
        )
        ordinates = dataclasses.replace(
            self.ordinates, reach=self.ordinates.reach / 2, count=self.ordinates.count * 3 // 4
        )
        return dataclasses.replace(
            self,
            cells=Cells(xp.hstack([left, edges[1:-1], right]), self.cells.order - 1),
            ordinates=ordinates,
            blur=None if self.blur is None else 1.1 * self.blur,
            flight=None if self.blur is None else 1.1 * self.flight,
            cut_offs=None if self.cut_offs is None else self.cut_offs[1:],
            imbalance=1e-9,
        )

    @property
    def working_bytes(self) -> int:
        """About how much memory a run takes. It also stands for the cost."""
        cells, nv = len(self.cells.edges) - 1, self.ordinates.count
        size, inverses = self.cells.order * nv, max(len(self.batches.cells), cells // 4)
        # Each cell has its responses and scattering, and its part of every solve.
        return FLOAT_BYTES * size * (inverses * (size + 2 * nv) + cells * (nv + 3 * self.terms))
