"""What a run starts from and what it ends with."""

import abc
import dataclasses
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Complex, Float

from ..support.arguments import Scalar
from ..support.checks import Check
from .grid import Grid

COLD = (
    "A cold beam (width = 0) or a Point has no f until the noise has spread it. Use Exact() or "
    'DiffusionLimit(), with save="density", or with noise and only later times.'
)


class State(eqx.Module):
    """A distribution f(x, v) at one time, in a form that suits some method.

    Results store their state field by field, so the fields of a subclass are part of the format.
    """

    changing: ClassVar[str] = "values"

    @abc.abstractmethod
    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        """The Fourier modes in x at any velocities, and whether they are resolved."""

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        """f at points that broadcast, and whether it is resolved."""
        modes, checks = self.modes_at(grid, v.ravel())
        return (grid.waves(x) * modes.T.reshape(*v.shape, -1)).real.sum(-1), checks

    def width(self) -> Scalar | None:
        """The width in v of its broadest part, if that is known in closed form."""
        return None

    def rewound(self, frame: Array) -> Self:
        """The same run at another time, given the value of the field that changes with time."""
        return dataclasses.replace(self, **{self.changing: frame})


class OpenState(State):
    """A distribution on the whole line, of which the grid shows only a window."""

    @abc.abstractmethod
    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        """The density at x, or its means over bins there, and whether it is resolved."""

    @abc.abstractmethod
    def mass(self) -> Scalar:
        """The mass on the whole line."""

    @abc.abstractmethod
    def centre_and_width(self) -> tuple[Scalar, Scalar]:
        """About where most of the mass is, and how far it is spread."""

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        raise ValueError("A distribution on the open line has no Fourier modes.")
