"""`DiscreteOrdinates`: the method for walls, varying media, sources and steady states.

Source: Lewis and Miller, Computational Methods of Neutron Transport (1984).
Derivations: "DiscreteOrdinates".
"""

from typing import Any, Self, cast

import equinox as eqx
import jax
import numpy as np

from ...model.centring import centred
from ...model.features import LINEAR, MEDIA, NUMBERS, Feature
from ...model.grid import Grid, centres, velocities
from ...model.memory import FLOAT_BYTES
from ...model.problem import Problem, validate
from ...model.state import Fields, Outcome, State
from ...support import arguments
from ...support.checks import Check, Report
from ...support.host import detach
from ...support.precision import standard_rules
from ...support.tracing import is_traced
from ...velocity.quadrature import weights_bytes
from ..coefficients import force_at
from ..interface import NOT_CONCRETE, Method, Request
from ..scope import WITH_WALLS, Analysis, Scope
from .analyses import (
    DiscreteAnalysis,
    ExitsAnalysis,
    ExitTimeAnalysis,
    SteadyAnalysis,
    TransientAnalysis,
)
from .grids import Layout
from .refinement import DEFAULT_TOLERANCE, Attempt, flux_at, refine
from .sampling import SampledProblem

_LARGEST_TOLERANCE = 0.1
_WEIGHTS_FOR_A_POINT = 4096  # For a mesh of 128 cells.


class DiscreteOrdinates(Method):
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
    layout: Layout | None = eqx.field(init=False, repr=False)

    def __init__(
        self,
        tolerance: float = DEFAULT_TOLERANCE,
        *,
        breakpoints: Any = (),
        max_refinements: int = 6,
    ) -> None:
        self.tolerance, self.layout = arguments.positive("tolerance", tolerance), None
        self.breakpoints = arguments.sorted_numbers("breakpoints", breakpoints, "positions")
        self.max_refinements = arguments.count("max_refinements", max_refinements, least=0)
        if self.tolerance > _LARGEST_TOLERANCE:
            raise ValueError(
                f"tolerance = {tolerance}, but it must be at most {_LARGEST_TOLERANCE}."
            )

    def adapted(self, problem: Problem, grid: Grid, times: Any, save: str = "f") -> Self:
        """This method with the grids that it would choose for a problem, fixed.

        Under `jit` and `vmap` the grids cannot follow the numbers. Adapt the method outside, for
        typical values, and use it inside. It still estimates its error, and warns.

        Args:
            problem, grid, save: as for `solve`.
            times: as for `solve`, or "steady" or "exit_time" for those functions, or the `Exits`
                for `log_likelihood`.
        """
        validate(problem, grid)
        request = Request.of(problem, times, save)
        self.require(problem.features, request.analysis)
        free = self.replacing("layout", None).centred_on(grid)
        with jax.enable_x64(True), standard_rules():
            attempt, checks = free._refine(*centred(problem, grid), request)
        if is_traced(detach(attempt.estimate)):
            raise TypeError(NOT_CONCRETE)
        Report([check for check in checks if check.fatal]).enforce(None)
        return self.replacing("layout", attempt.layout)

    def centred_on(self, grid: Grid) -> Self:
        return self.replacing("breakpoints", tuple(at - grid.middle for at in self.breakpoints))

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        # Only the weights that interpolate to the user's grid. `refine` limits the method's own.
        return FLOAT_BYTES * _WEIGHTS_FOR_A_POINT * grid.nx + with_f * weights_bytes(grid.nv)

    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        if request.analysis is Analysis.EXITS:
            return self._exit_laws(problem, grid, request)
        if not request.with_errors and self.layout is not None:
            solution = self._analysis(problem, grid, request).solution(self.layout)
            frames: Fields = {"frames": solution.state.content}
            return Outcome(frames, solution.state, report=Report(solution.checks))
        attempt, checks = self._refine(problem, grid, request)
        state = attempt.solution.state
        if request.analysis is Analysis.EXIT_TIME:
            return Outcome({"exit_time": jax.device_put(state.mass()[0])}, state, checks)
        fields = _on_the_grid(attempt, problem, grid, request.with_f)
        if request.analysis is Analysis.TRANSIENT:
            fields |= {"escaped": state.escaped} if state.is_wall.any() else {}
            fields |= {} if problem.loss is None else {"lost": state.content.gone[:, 2]}
        last = state.at_frame(attempt.solution.frames.last)
        return Outcome(jax.device_put(fields), jax.device_put(last), checks)

    def _exit_laws(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        analysis = cast(ExitsAnalysis, self._analysis(problem, grid, request))
        if not request.with_errors and self.layout is not None:
            solution = analysis.solution(self.layout)
            return Outcome({"law": analysis.law(solution)}, State(), report=Report(solution.checks))
        attempt, checks = refine(analysis, self.tolerance, self.max_refinements, self.layout)
        laws = {
            "law": analysis.law(attempt.solution),
            "coarse_law": analysis.law(attempt.coarse, stencil=6),
        }
        return Outcome(laws, State(), report=Report(checks))

    def _refine(
        self, problem: Problem, grid: Grid, request: Request
    ) -> tuple[Attempt, list[Check]]:
        analysis = self._analysis(problem, grid, request)
        return refine(analysis, self.tolerance, self.max_refinements, self.layout)

    def _analysis(self, problem: Problem, grid: Grid, request: Request) -> DiscreteAnalysis:
        if self.layout is not None:
            self.layout.require_domain(problem.ends, grid.lx)
        sampled = SampledProblem(problem, grid, self.breakpoints)
        if request.analysis is Analysis.TRANSIENT:
            return TransientAnalysis(sampled, request.times, request.with_f)
        if request.analysis is Analysis.STEADY:
            return SteadyAnalysis(sampled, request.with_f)
        if request.analysis is Analysis.EXITS:
            return ExitsAnalysis(sampled, request.until, request.octaves)
        return ExitTimeAnalysis(sampled)


def _on_the_grid(attempt: Attempt, problem: Problem, grid: Grid, with_f: bool) -> dict[str, Any]:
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
