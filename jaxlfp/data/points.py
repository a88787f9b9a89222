"""What `Samples` and `Tracks` share: particles' positions or velocities at known times."""

from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..model.boundaries import Names, not_wrapped, point_is_inside
from ..model.grid import Grid
from ..model.problem import Problem
from ..model.solution import Solution
from ..model.units import Units
from ..support.arguments import require_concrete
from .initial_guesses import Scales
from .particle_columns import ParticleColumns
from .records import Records


class PointRecords(Records):
    """Records whose x and v have a row for each point and, in 2D or 3D, a column for each axis."""

    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, "n *d"] | None
    v: Float[np.ndarray, "n *d"] | None
    units: Units = eqx.field(static=True)
    quantities: frozenset[str] = eqx.field(static=True, init=False, repr=False)

    def _take(self, columns: ParticleColumns) -> None:
        self.t, self.x, self.v, _, self.units, self.quantities = columns
        if self.x is not None and self.v is not None and self.x.shape != self.v.shape:
            raise ValueError("x and v must have the same number of components.")

    @property
    def variable(self) -> str:
        """The name "x", or "v" if there are only velocities."""
        return "v" if self.x is None else "x"

    @property
    def vectors(self) -> Float[np.ndarray, "n d"]:
        """The values of that `variable`, with an axis for the components."""
        return getattr(self, self.variable).reshape(len(self), -1)

    @property
    def ndim(self) -> int:
        """The number of components."""
        return self.vectors.shape[1]

    @property
    def gain_from_the_box(self) -> float:
        return 4.0 * self.ndim * (1 + (self.x is not None and self.v is not None)) - 2.5

    def in_units(self, units: Units) -> Self:
        require_concrete(type(self).__name__, self, "let the function use them from outside")
        return super().in_units(units)

    def _scales(self, problem: Problem, time: float, width: float) -> Scales:
        """The scales of records that have spread to this width in this time."""
        if self.x is None:
            return Scales(width or 1.0, time)
        return Scales.of_a_cloud(problem, time, width)

    def _stand_in_grid(self) -> Grid:
        """A grid for a problem that needs one only for its number of dimensions."""
        return Grid([4] * self.ndim, nv=16)

    def _require_dimensions_of(self, grid: Grid) -> None:
        if grid.ndim != self.ndim:
            raise ValueError(
                f"The {type(self).__name__.lower()} are in {self.ndim}D, but the grid is in "
                f"{grid.ndim}D. Give the grid a cell count for each axis, or leave out columns."
            )

    def _span(self) -> str:
        what = " and ".join(name for name in "xv" if getattr(self, name) is not None)
        times = f"t from {self.t.min():g} to {self.t.max():g} {self.units.t}".rstrip()
        return f"{what} in {self.ndim}D; {times}"


def refuse_wrapping(name: str, x: np.ndarray, grid: Grid, model: Problem | Solution) -> None:
    """Refuse positions that the domain would wrap unasked. `x` has a row for each axis."""
    if model.is_periodic_by_default and len(x) == grid.ndim:
        offsets = grid.from_the_middle(x)
        not_wrapped(name, offsets[0] if grid.ndim == 1 else offsets, grid).require()


def behind_a_wall(x: np.ndarray, grid: Grid, ends: Names, slack: float = 0.0) -> np.ndarray:
    """The mask of the positions that lie behind a wall, by more than the share `slack` of lx."""
    axis = grid.axes[0]
    inside = point_is_inside("", axis.from_the_middle(x[0]), axis.lx * (1 + slack), ends)
    return np.logical_not(inside.holds)


def median_and_width(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The median of each column, and the median absolute deviation, which is about a scale."""
    median = np.median(values, axis=0)
    distances = abs(values - median)
    return median, float(np.median(distances) or distances.mean())
