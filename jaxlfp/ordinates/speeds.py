"""The stretched grid in v."""

from typing import Any

import equinox as eqx
import numpy as np

from ..support.host import numpy_for
from .lattice import cardinal

_THINNED = 0.6  # Past the speed of flight, this share of the nodes is left out.
_CLEAR_OF_THE_END = 5  # In nodes.
_TABLE, _NEWTON_STEPS = 4096, 3
_LARGEST_LOG = 200.0  # The table that starts Newton's method reaches exp(this) times the core.


class Ordinates(eqx.Module):
    """`count` velocities, symmetric about 0 and evenly spaced in a coordinate u(v) like asinh v.

    Attributes:
        core: the nodes are evenly spaced below this speed, and evenly spaced in log v above it.
        flight: above this speed they are further apart, for such particles fly straight.
        drift, crowding: so much is added to u within this speed, for beams that lie off centre.
        reach: the largest velocity.
        typical: a speed that the nodes resolve well.
    """

    core: Any
    flight: Any
    drift: Any
    crowding: Any
    reach: Any
    typical: Any
    count: int = eqx.field(static=True)

    def u(self, v: Any) -> Any:
        """The coordinate in which the nodes are evenly spaced."""
        xp = numpy_for(self, v)
        logarithmic = xp.arcsinh(v / self.core) - _THINNED * xp.arcsinh(v / self.flight)
        return logarithmic + self.crowding * v / xp.hypot(self.drift, v)

    @property
    def step(self) -> Any:
        """The spacing in u."""
        return self.u(numpy_for(self).asarray(self.reach)) * 2 / (self.count - 1)

    def index(self, v: Any) -> Any:
        """Where a velocity lies, if the nodes are numbered from 0."""
        return self.u(v) / self.step + (self.count - 1) / 2

    def spacing(self, v: Any) -> Any:
        """dv/d(index), which at a node is its quadrature weight."""
        xp = numpy_for(self, v)
        slope = 1 / xp.hypot(self.core, v) - _THINNED / xp.hypot(self.flight, v)
        distance = xp.hypot(self.drift, v)
        return self.step / (slope + self.crowding * (self.drift / distance) ** 2 / distance)

    def velocities(self, parts: int = 1, beyond: int = 0) -> Any:
        """The nodes, with each one's cell cut into `parts`, and so many more `beyond` each end."""
        xp, step = numpy_for(self), self.step
        target = step * (np.arange((self.count // 2 + beyond) * parts) + 0.5) / parts
        table = self.core * np.sinh(np.linspace(0, _LARGEST_LOG, _TABLE))
        v = xp.interp(target, self.u(table), table)
        for _ in range(_NEWTON_STEPS):
            v = v - (self.u(v) - target) * self.spacing(v) / step
        return xp.concatenate([-v[::-1], v])

    def shares(self, v: Any) -> Any:
        """How a unit mass at each v is shared among the nodes. Past an end, it all goes there."""
        xp = numpy_for(self, v)
        return cardinal(xp.clip(self.index(v), 0, self.count - 1), self.count)

    def to_density(self, v: Any) -> Any:
        """The weights that give f at each v from the masses at the nodes.

        The last node holds all the mass beyond it. Where it would take part, f is given as 0.
        """
        xp, weights = numpy_for(self, v), self.shares(v)
        margin = self.count / 2 - xp.abs(self.index(v) - (self.count - 1) / 2)
        return (
            xp.where(margin[..., None] > _CLEAR_OF_THE_END, weights, 0.0)
            / self.spacing(v)[..., None]
        )
