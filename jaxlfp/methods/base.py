"""The interface between `solve` and a method."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arguments import in_range, instance
from ..checks import Check
from ..grid import Grid
from ..initial import Start, start_of
from ..problem import Equation, Problem
from ..state import State

Fields = dict[str, Array]
"""Arrays named after the attributes of `Solution` that they fill."""


class Clock(eqx.Module):
    """The saved times. They are an array, so that new values compile nothing."""

    times: Float[Array, " nt"]


class Outcome(eqx.Module):
    """What a method hands back: fields with time as their first axis, and its last state."""

    fields: Fields
    state: State
    checks: list[Check]


class Method(eqx.Module):
    """A way to solve the equation. Subclasses implement `run`."""

    resolution: ClassVar[float]
    """The error in the initial state above which a run warns."""

    def accept(self, problem: Problem, grid: Grid) -> tuple[Equation, Start]:
        """Split a problem into the two parts that the compiled code takes."""
        instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
        instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")
        return Equation(problem.s, problem.eps), start_of(problem, grid)

    def input_checks(self, equation: Equation, grid: Grid, start: Start) -> list[Check]:
        """Whether the parameters are in range and the initial state is resolved."""
        ranges = [in_range("s", equation.s), in_range("eps", equation.eps)]
        return ranges + start.checks(grid, equation.s, self.resolution)

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple["Method", Clock]:
        """Do, before compilation, whatever needs the times as concrete numbers.

        Returns the method to compile and its clock. `traced` is true under a transformation.
        """
        return self, Clock(jnp.asarray(np.array(times)))

    @abc.abstractmethod
    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
    ) -> Outcome:
        """Solve up to the clock's times. This runs compiled."""
