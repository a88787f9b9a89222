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
    "A cold beam (width = 0) has no f until the noise has spread it. Use Exact() or "
    'DiffusionLimit(), with save="density" or with noise and only later times.'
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

    def width(self) -> Scalar | None:
        """The width in v of its broadest part, if that is known in closed form."""
        return None

    def rewound(self, frame: Array) -> Self:
        """The same run at another time, given the value of the field that changes with time."""
        return dataclasses.replace(self, **{self.changing: frame})
