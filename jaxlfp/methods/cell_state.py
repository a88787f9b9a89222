"""A density on cells that a method has chosen, with the mass that has left them."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..integrals.cells import Cells
from ..model.boundaries import Names
from ..model.state import State
from ..support.arguments import Scalar
from ..support.arrays import Numbers, gather, xp
from ..support.checks import Check
from ..support.special import at_least_zero


class NodalMass(eqx.Module):
    """A distribution at the nodes of the cells, and the mass that has left them.

    Attributes:
        values: the density at each node, split among the velocities of the last axis.
        gone: the mass that has gone to the left, to the right, and by loss.
    """

    values: Float[Any, "*nt cells order nv"]
    gone: Float[Any, "*nt 3"]


class CellState(State):
    """A `content` on its cells, between ends of the kinds `left` and `right`.

    The content may have leading axes, which all results then have too.

    Attributes:
        first_mass: the mass at t = 0, or None if more has been added since.
        is_positive: whether no release was negative. A value below 0 is then an error of the
            method, and is given as 0.
        unresolved: for each cell, whether it is left out of the tolerance and misses it. Such cells
            lie outside the window, or next to a point source.
        compared_nodes: the nodes of a cell at which two runs are compared.
    """

    cells: Cells
    content: NodalMass
    first_mass: Scalar | None
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)
    is_positive: Any = eqx.field(default=False, kw_only=True)
    unresolved: Numbers | None = eqx.field(default=None, kw_only=True)

    changing: ClassVar[str] = "content"
    compared_nodes: ClassVar[slice] = slice(None)
    is_series, is_pointwise, has_own_grids, keeps_accounts = False, True, True, True

    def kinds_of_ends(self) -> Names:
        return self.left, self.right

    def released(self) -> Scalar | None:
        return self.first_mass

    @property
    def nodal_density(self) -> Numbers:
        """ρ at the nodes of the cells."""
        return self.content.values.sum(-1)

    @property
    def escaped(self) -> Any:
        """The mass that has left through each wall."""
        return self.content.gone[..., :2] * self.is_wall

    @property
    def is_wall(self) -> np.ndarray:
        """For each end, whether it is a wall."""
        return np.array([end not in ("open", "periodic") for end in self.kinds_of_ends()])

    @property
    def beyond(self) -> Any:
        """The mass that has passed the last cell at an open end, and is still on the line."""
        return (self.content.gone[..., :2] * ~self.is_wall).sum(-1)

    def mass(self) -> Scalar:
        return self.clipped((self.cells.weights * self.nodal_density).sum((-2, -1)) + self.beyond)

    def density_at(self, x: Numbers, bin_width: Numbers | None = None) -> tuple[Any, list[Check]]:
        density = self.nodal_density
        if bin_width is None:
            within = self._wrapped(x)[1]
            return self.clipped(self.cells.evaluate(density, within)), self._resolves(within)
        weights = self._up_to(x + bin_width / 2) - self._up_to(x - bin_width / 2)
        masses = xp.tensordot(density, weights, ((-2, -1), (-2, -1)))
        return self.clipped(masses / bin_width), []

    def clipped(self, values: Any) -> Any:
        """These values of a density, a mass or a rate, with none below 0 if it `is_positive`."""
        return xp.where(self.is_positive, at_least_zero(values), values)

    def _resolves(self, x: Numbers) -> list[Check]:
        """The check that no position lies in an `unresolved` cell."""
        if self.unresolved is None:
            return []
        fails = gather(self.unresolved, xp.searchsorted(self.cells.edges[1:-1], x))
        message = (
            "The solution does not resolve {value:.0f} of these positions to its tolerance. They "
            "lie at a point source, where the density is singular, or outside the window. Give a "
            "bin_width there, or widen the window."
        )
        return [Check(~fails.any(), fails.sum(), message, fatal=True)]

    def _wrapped(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The number of whole periods by which x is right of the domain, and x moved into it."""
        if self.left != "periodic":
            return 0 * x, x
        first, last = self.cells.edges[0], self.cells.edges[-1]
        periods = xp.floor((x - first) / (last - first))
        return periods, xp.clip(x - periods * (last - first), first, last)

    def _up_to(self, x: Numbers) -> Numbers:
        """The weights at the nodes for the integral from the left end to x."""
        periods, within = self._wrapped(x)
        return periods[..., None, None] * self.cells.weights + self.cells.up_to(within)
