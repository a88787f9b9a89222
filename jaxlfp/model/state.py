"""What a run starts from and what it ends with."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Complex, Float

from ..support.arguments import Scalar
from ..support.checks import Check
from .boundaries import Names
from .grid import Grid

Fields = dict[str, Array]
"""Arrays named after the attributes of `Solution` that they fill."""

COLD = (
    "A cold beam (width = 0) or a Point has no f until the noise has spread it. Use Exact() or "
    'DiffusionLimit(), with save="density", or with noise and only later times.'
)


class State(eqx.Module):
    """A distribution f(x, v) at one time, in a form that suits some method.

    Results store their state field by field, so the fields of a subclass are part of the format.

    Attributes:
        changing: the name of the field that changes with time.
        is_series: it is a Fourier series on a periodic line, so sums over the grid are integrals.
        keeps_accounts: mass may enter or leave it, and it knows how much was `released`.
    """

    changing: ClassVar[str] = "values"
    is_series: ClassVar[bool] = True
    keeps_accounts: ClassVar[bool] = False

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        """The Fourier modes in x at any velocities, and whether they are resolved."""
        raise ValueError("This distribution is not a Fourier series, and has no modes.")

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        """f at points that broadcast, and whether it is resolved."""
        modes, checks = self.modes_at(grid, v.ravel())
        return (grid.waves(x) * modes.T.reshape(*v.shape, -1)).real.sum(-1), checks

    def kinds_of_ends(self) -> Names:
        """What bounds its domain on the left and on the right."""
        return "periodic", "periodic"

    def width(self) -> Scalar | None:
        """The width in v of its broadest part, if that is known in closed form."""
        return None

    def released(self) -> Scalar | None:
        """The mass at t = 0, if it `keeps_accounts` and no more has been added since."""
        return None

    def rewound(self, frame: Any) -> Self:
        """The same run at another time, given the value of the field that changes with time."""
        return dataclasses.replace(self, **{self.changing: frame})


class PointwiseState(State):
    """A distribution that is known at every x, of which the grid shows only samples."""

    is_series = False

    @abc.abstractmethod
    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        """The density at x, or its means over bins there, and whether it is resolved."""

    @abc.abstractmethod
    def mass(self) -> Scalar:
        """The mass in the whole domain."""


class OpenState(PointwiseState):
    """A distribution on the whole line, in closed form."""

    @abc.abstractmethod
    def centre_and_width(self) -> tuple[Scalar, Scalar]:
        """About where most of the mass is, and how far it is spread."""

    def kinds_of_ends(self) -> Names:
        return "open", "open"


class SpaceState(PointwiseState):
    """A distribution in two or three dimensions, of which f itself is not kept."""

    @abc.abstractmethod
    def velocity_density_at(self, v: Array) -> tuple[Array, list[Check]]:
        """∫f dx at these velocities, and whether it is resolved."""


class MeshState(PointwiseState):
    """A distribution on grids that its method has chosen, between ends of any kind."""

    keeps_accounts = True


class Paths(eqx.Module):
    """The paths of a few particles, at every second step or at up to 2,048 of those.

    Attributes:
        x, v: of shape (len(t), paths). In more dimensions than one, a first axis holds their
            components. They are NaN before a particle has entered and after it has left.
    """

    t: Float[Array, " points"]
    x: Float[Array, "*d points paths"]
    v: Float[Array, "*d points paths"]


class Census(State):
    """What is kept of a run of particles, beside their counts on the grid.

    Attributes:
        left, right: the kinds of the ends.
        masses: in the whole domain, at each saved time.
        first_mass: that at t = 0, or None if more has been added since.
    """

    grid: Grid
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    masses: Float[Array, " nt"]
    first_mass: Scalar | None
    paths: Paths | None

    is_series, keeps_accounts = False, True

    def kinds_of_ends(self) -> Names:
        return self.left, self.right

    def released(self) -> Scalar | None:
        return self.first_mass


class Outcome(eqx.Module):
    """What a method hands back: fields with time as their first axis, and its last state."""

    fields: Fields
    state: State
    checks: list[Check]
