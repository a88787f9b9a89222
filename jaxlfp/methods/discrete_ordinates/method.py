"""`DiscreteOrdinates`: the method for walls, varying media, sources and steady states.

Source: Lewis and Miller, Computational Methods of Neutron Transport (1984).
Derivations: "DiscreteOrdinates".
"""

from typing import Any, Self

import equinox as eqx
import jax
import numpy as np

from ...model.features import LINEAR, MEDIA, NUMBERS, Feature
from ...model.grid import Grid, centres, velocities
from ...model.memory import FLOAT_BYTES
from ...model.problem import Problem
from ...model.state import Outcome, State
from ...support import arguments
from ...support.checks import Report
from ...velocity.quadrature import weights_bytes
from ..coefficients import force_at
from ..interface import RefiningMethod, Request
from ..refinement import Attempt
from ..scope import WITH_WALLS, Analysis, Scope
from .analyses import (
    DiscreteAnalysis,
    ExitsAnalysis,
    ExitTimeAnalysis,
    SteadyAnalysis,
    TransientAnalysis,
)
from .projection import SampledProblem
from .refinement import DEFAULT_TOLERANCE, Comparison, GridRefinement, Level, flux_at

_LARGEST_TOLERANCE = 0.1
_WEIGHTS_FOR_A_POINT = 4096  # For a mesh of 128 cells.


class DiscreteOrdinates(RefiningMethod):
    """Solve on a stretched grid in v, with polynomials on cells in x.

    The grid in v reaches past the speed at which a particle crosses the domain, and the scheme is
    implicit, so it holds for every ε. The method chooses both grids, compares its result with one
    from coarser grids, and refines. The user's `Grid` only says where to report.

    Args:
        tolerance: for the difference from the coarser run, relative to the largest density at each
            time. f may differ by twice that. The true error is mostly 3 to 20 times smaller.
        breakpoints: positions at which a term of the problem jumps or has a thin feature. Each
            becomes an edge of a cell. Those in the window that are wider than 1e-6 of it are found
            without this.
        max_refinements: the most times that the grids may be refined, since the start or since a
            high barrier was found. It caps the effort of a run, which then warns of its error.
    """

    scope = Scope(
        takes=NUMBERS | LINEAR | MEDIA | {Feature.PERIODIC_TRAP, Feature.FORCE, Feature.RESUMED},
        call="DiscreteOrdinates()",
        error_in_time="spectral, controlled",
        use="Walls, varying media, sources, steady states",
        analyses=WITH_WALLS,
        has_derivatives=True,
        adapts=True,
    )

    tolerance: float = eqx.field(static=True)
    breakpoints: tuple[float, ...] = eqx.field(static=True)
    max_refinements: int = eqx.field(static=True)

    def __init__(
        self,
        tolerance: float = DEFAULT_TOLERANCE,
        *,
        breakpoints: Any = (),
        max_refinements: int = 6,
    ) -> None:
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.breakpoints = arguments.sorted_numbers("breakpoints", breakpoints, "positions")
        self.max_refinements = arguments.count("max_refinements", max_refinements, least=0)
        if self.tolerance > _LARGEST_TOLERANCE:
            raise ValueError(
                f"tolerance = {tolerance}, but it must be at most {_LARGEST_TOLERANCE}."
            )

    def centred_on(self, grid: Grid) -> Self:
        return self.replacing("breakpoints", tuple(at - grid.middle for at in self.breakpoints))

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        # Only the weights that interpolate to the user's grid. `refine` limits the method's own.
        return FLOAT_BYTES * _WEIGHTS_FOR_A_POINT * grid.nx + with_f * weights_bytes(grid.nv)

    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        if request.with_errors or self.level is None:
            return super().solve(problem, grid, request)
        analysis = self._analysis(problem, grid, request)
        solution = analysis.solution(self.level.layout)
        report = Report(solution.checks)
        if isinstance(analysis, ExitsAnalysis):
            return Outcome({"law": analysis.law(solution)}, State(), report=report)
        return Outcome({"frames": solution.state.content}, solution.state, report=report)

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> GridRefinement:
        return _Refinement(self._analysis(problem, grid, request), self.tolerance, self.is_adapted)

    def _analysis(self, problem: Problem, grid: Grid, request: Request) -> DiscreteAnalysis:
        if self.level is not None:
            self.level.layout.require_domain(problem.ends, grid.lx)
        sampled = SampledProblem(problem, grid, self.breakpoints)
        if request.analysis is Analysis.TRANSIENT:
            return TransientAnalysis(sampled, request.times, request.with_f)
        if request.analysis is Analysis.STEADY:
            return SteadyAnalysis(sampled, request.with_f)
        if request.analysis is Analysis.EXITS:
            return ExitsAnalysis(sampled, request.until, request.octaves)
        return ExitTimeAnalysis(sampled)


class _Refinement(GridRefinement):
    def outcome(self, attempt: Attempt[Level, Comparison]) -> Outcome:
        (best, checks), analysis = self.checked(attempt), self.analysis
        state, problem, grid = best.solution.state, analysis.sampled.problem, analysis.sampled.grid
        if isinstance(analysis, ExitsAnalysis):
            laws = {
                "law": analysis.law(best.solution),
                "coarse_law": analysis.law(best.coarse, stencil=6),
            }
            return Outcome(laws, State(), report=Report(checks))
        if isinstance(analysis, ExitTimeAnalysis):
            return Outcome({"exit_time": jax.device_put(state.mass()[0])}, state, checks)
        fields = _on_the_grid(best, problem, grid, analysis.with_f)
        if isinstance(analysis, TransientAnalysis):
            fields |= {"escaped": state.escaped} if state.is_wall.any() else {}
            fields |= {} if problem.loss is None else {"lost": state.content.gone[:, 2]}
        last = state.at_frame(best.solution.frames.last)
        return Outcome(jax.device_put(fields), jax.device_put(last), checks)


def _on_the_grid(attempt: Comparison, problem: Problem, grid: Grid, with_f: bool) -> dict[str, Any]:
    """The fields of a `Solution`, at the points of the user's grid."""
    state, frames, x = attempt.solution.state, attempt.solution.frames, centres(grid.nx, grid.lx)
    fields = {
        "density": state.density_at(x)[0],
        "flux": flux_at(x, state.cells, frames.flux),
        "flux_error": attempt.estimate.flux,
        "error": attempt.estimate.total,
        "frames": state.content,
    }
    if state.is_wall.any():
        fields["escape_rate"] = frames.escape_rate * state.is_wall
    if problem.force is not None:
        fields["E"] = force_at(problem, x) * np.ones((len(frames.flux), 1))
    if with_f:
        fields["f"] = state.f_on(x, velocities(grid.nv, grid.lv))
    return fields
