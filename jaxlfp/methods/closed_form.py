"""What `Exact` and `DiffusionLimit` share: linear motion in open space and in 2D and 3D."""

import abc

from jaxtyping import Array

from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.state import Outcome
from ..stepping.schedule import SavedTimes
from ..support.arguments import as_float
from ..support.checks import Report
from ..support.compilation import compiled_quickly
from ..support.host import on_host
from ..support.motion import moved
from .compiled import PreparedRun
from .higher_dimensions.solve import SpaceRefinement, bytes_in_space
from .initial import Start
from .interface import Request
from .on_a_line.refinement import FourierMethod
from .open_line.solve import in_the_window, line_start, propagated
from .open_line.superposition import OpenLineState
from .refinement import Refinement


class ClosedFormMethod(FourierMethod):
    """A method that knows the transform of f for linear motion."""

    max_refinements = 12

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> Refinement:
        if grid.ndim == 1:
            return super().refinement(problem, grid, request)
        is_limit = not self.propagator.has_inertia
        return SpaceRefinement(problem, grid, request, is_limit, self.refine)

    def execute(self, prepared: PreparedRun) -> Outcome:
        equation, _, start, _, request = prepared
        if isinstance(start.state, OpenLineState) and not request.with_errors:
            return _state_without_fields(self, equation, start, as_float(request.instants))
        return super().execute(prepared)

    def start(self, problem: Problem, grid: Grid) -> Start:
        if problem.boundary == "open":
            return line_start(problem, grid, self.propagator, self.tolerance_in_x, self.refine)
        return self.periodic_start(problem, grid)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: SavedTimes, with_f: bool
    ) -> Outcome:
        elapsed = moved(clock.times, clock.motion) - on_host(start.time)
        if not isinstance(start.state, OpenLineState):
            return self.on_a_periodic_line(equation, grid, start, elapsed, with_f)
        line = propagated(self.propagator, equation, start, elapsed[-1], self.refine)
        return in_the_window(line, equation, grid, elapsed, with_f)

    @abc.abstractmethod
    def periodic_start(self, problem: Problem, grid: Grid) -> Start:
        """The initial state on a periodic line."""

    @abc.abstractmethod
    def on_a_periodic_line(
        self, equation: Equation, grid: Grid, start: Start, elapsed: Array, with_f: bool
    ) -> Outcome:
        """The fields on the grid, at these times since the start."""

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        if grid.ndim > 1:
            return bytes_in_space(grid, self.refine)
        return super().working_bytes(grid, with_f)


@compiled_quickly
def _state_without_fields(
    method: ClosedFormMethod, equation: Equation, start: Start, times: Array
) -> Outcome:
    """The last state on the open line, which is a formula and takes no work on the grid."""
    elapsed = times - start.time
    state = propagated(method.propagator, equation, start, elapsed[-1], method.refine)
    return Outcome({"frames": elapsed}, state, report=Report(method.input_checks(equation, start)))
