"""A density on cells that a method has chosen, with the mass that has left them."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..integrals.cells import Cells
from ..model.boundaries import Names
from ..model.state import State
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.host import Numbers, numpy_for

COMPARED_POINTS = 128
"""Two runs are compared at this many points across the window, among others."""
NEARLY_EMPTY = 0.01
"""Once less than this share of the mass is left, errors count against that share."""


def has_mass_for_an_exit_time(mass: Numbers | float) -> Check:
    """The check that the initial mass is above 0."""
    message = "The initial state has a mass of {value:g}, but an exit time needs one above 0."
    return Check(mass > 0, mass, message, fatal=True)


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
    """

    cells: Cells
    content: NodalMass
    first_mass: Scalar | None
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)

    changing: ClassVar[str] = "content"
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

    def mass(self) -> Scalar:
        # What has passed the last cell at an open end is still on the line.
        beyond = (self.content.gone[..., :2] * ~self.is_wall).sum(-1)
        return (self.cells.weights * self.nodal_density).sum((-2, -1)) + beyond

    def density_at(self, x: Numbers, bin_width: Numbers | None = None) -> tuple[Any, list[Check]]:
        if bin_width is None:
            return self.cells.evaluate(self.nodal_density, self._wrapped(x)[1]), []
        weights = self._up_to(x + bin_width / 2) - self._up_to(x - bin_width / 2)
        weights = weights / bin_width[..., None, None]
        density = self.nodal_density
        return numpy_for(weights, density).tensordot(density, weights, ((-2, -1), (-2, -1))), []

    def _wrapped(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The number of whole periods by which x is right of the domain, and x moved into it."""
        if self.left != "periodic":
            return 0 * x, x
        xp, first, last = numpy_for(self.cells, x), self.cells.edges[0], self.cells.edges[-1]
        periods = xp.floor((x - first) / (last - first))
        return periods, xp.clip(x - periods * (last - first), first, last)

    def _up_to(self, x: Numbers) -> Numbers:
        """The weights at the nodes for the integral from the left end to x."""
        periods, within = self._wrapped(x)
        return periods[..., None, None] * self.cells.weights + self.cells.up_to(within)
