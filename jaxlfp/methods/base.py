"""The interface between `solve` and a method."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arguments import in_range, instance
from ..checks import Check
from ..forces import Field
from ..grid import Grid
from ..initial import Start
from ..problem import Equation, Problem
from ..solution import Solution
from ..state import State
from ..stepping.schedule import Clock
from ..stepping.scheme import Fields
from ..transforms.spectrum import Table


class Outcome(eqx.Module):
    """What a method hands back: fields with time as their first axis, and its last state."""

    fields: Fields
    state: State
    checks: list[Check]


class Method(eqx.Module):
    """A way to solve the equation. Subclasses implement `start` and `run`."""

    takes_force: ClassVar[bool] = False

    def accept(self, problem: Problem, grid: Grid, with_f: bool) -> tuple[Equation, Start]:
        """Split a problem into the two parts that the compiled code takes."""
        instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
        instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")
        if problem.force is not None and not self.takes_force:
            raise ValueError(
                f"{type(self).__name__} cannot take a force. Use VelocityFourier(), or "
                "DiffusionLimit() for the limit of small eps."
            )
        field = None if problem.force is None else Field(problem.force, grid)
        start = self.start(problem, grid)
        earlier = problem.initial
        if (
            isinstance(earlier, Solution)
            and isinstance(earlier.state, Table)
            and earlier.state.partial
        ):
            enough = self.takes_force and not with_f and problem.eps <= earlier.eps
            message = (
                "initial is a VelocityFourier solution that holds only what its density needed. "
                'Go on with that method, save="density" and no larger eps, or save "f" in it.'
            )
            start = Start(start.state, start.time, [Check(enough, 0, message, fatal=True)])
        return Equation(problem.s, problem.eps, field), start

    def input_checks(self, equation: Equation, start: Start) -> list[Check]:
        """Whether the parameters are in range and the initial state is resolved."""
        return [in_range("s", equation.s), in_range("eps", equation.eps), *start.checks]

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple["Method", Clock]:
        """Do, before compilation, whatever needs the times as concrete numbers.

        Returns the method to compile and its clock. `traced` is true under a transformation.
        """
        return self, Clock(jnp.asarray(np.array(times)))

    def takes_steps(self, equation: Equation) -> bool:
        """Whether each saved time is reached from the one before, and not from the start."""
        return False

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        """About how much memory a run takes, apart from its result."""
        return 8 * (3 * 3000 * grid.nx + 8 * grid.nv**2 * with_f)

    @abc.abstractmethod
    def start(self, problem: Problem, grid: Grid) -> Start:
        """The initial state in this method's form: `nodal_start` or `spectral_start`."""

    @abc.abstractmethod
    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Any, with_f: bool
    ) -> Outcome:
        """Solve up to the times of the clock that `plan` made. This runs compiled."""
