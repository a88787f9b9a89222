"""The grids of one run."""

import dataclasses

import equinox as eqx

from ..model.boundaries import Names
from ..model.footprint import FLOAT_BYTES
from ..support.host import numpy_for
from .cells import Cells
from .speeds import Ordinates


class Layout(eqx.Module):
    """The grids in x, v and t."""

    cells: Cells
    ordinates: Ordinates
    terms: int = eqx.field(static=True)
    ends: Names = eqx.field(static=True)
    lx: float = eqx.field(static=True)

    def require_domain(self, ends: Names, lx: float) -> None:
        """Refuse a problem that these cells do not cover."""
        if (ends, lx) != (self.ends, self.lx):
            raise ValueError(
                f"The method was adapted to the ends {self.ends} and lx = {self.lx:g}, but this "
                f"problem has {ends} and lx = {lx:g}. Adapt it again."
            )

    def coarser(self) -> "Layout":
        """One order less in x, fewer velocities, and less range in both."""
        edges, xp = self.cells.edges, numpy_for(self.cells)
        left, right = (
            (edges[last] + edges[inner]) / 2 if end == "open" else edges[last]
            for end, last, inner in zip(self.ends, (0, -1), (1, -2), strict=True)
        )
        ordinates = dataclasses.replace(
            self.ordinates, reach=self.ordinates.reach / 2, count=self.ordinates.count * 3 // 4
        )
        cells = Cells(xp.hstack([left, edges[1:-1], right]), self.cells.order - 1)
        return dataclasses.replace(self, cells=cells, ordinates=ordinates)

    @property
    def working_bytes(self) -> int:
        """About how much memory a run takes."""
        cells, size = len(self.cells.edges) - 1, self.cells.order * self.ordinates.count
        # Each cell has its inverse, three responses of nv columns, and its part of every solve.
        return FLOAT_BYTES * cells * size * (size + 3 * self.ordinates.count + 3 * self.terms)
