"""What a run starts from and what it ends with."""

import abc

import equinox as eqx
from jaxtyping import Array, Float

from .arguments import Scalar
from .grid import Grid


class State(eqx.Module):
    """A distribution f(x, v) at one time, in a form that suits some method."""

    @abc.abstractmethod
    def on_grid(self, grid: Grid, s: Scalar) -> Float[Array, "nx nv"]:
        """f at the nodes of the grid."""


class Nodal(State):
    """f at the nodes of the grid. `macro` is h in η = h(x + εv), where `MicroMacro` left one."""

    values: Float[Array, "nx nv"]
    macro: Float[Array, " nx"] | None = None

    def on_grid(self, grid: Grid, s: Scalar) -> Float[Array, "nx nv"]:
        return self.values
