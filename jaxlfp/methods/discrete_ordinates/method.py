"""`DiscreteOrdinates`: the method for walls, varying media, sources and steady states.

Source: Lewis and Miller, Computational Methods of Neutron Transport (1984).
Derivations: "DiscreteOrdinates".
"""

from typing import Any, Self

import equinox as eqx

from ...model.features import LINEAR, MEDIA, MIXED, NUMBERS, Feature
from ...model.grid import Grid
from ...model.memory import FLOAT_BYTES
from ...model.problem import Problem
from ...support import arguments
from ...velocity.quadrature import weights_bytes
from ..interface import RefiningMethod, Request
from ..scope import WITH_WALLS, Scope
from .projection import KineticProblem
from .refinement import DEFAULT_TOLERANCE, GridRefinement

_LARGEST_TOLERANCE = 0.1
_WEIGHTS_FOR_A_POINT = 4096  # For a mesh of 128 cells.


class DiscreteOrdinates(RefiningMethod):
    """Solve on a stretched grid in v, with polynomials on cells in x.

    The grid in v reaches past the speed at which a particle crosses the domain, and the scheme is
    implicit, so it holds for every ε. The method chooses both grids, compares its result with one
    from coarser grids, and refines. The user's `Grid` only says where to report.

    Args:
        tolerance: for the difference from the coarser run, relative to the largest density at each
            time. f may differ by twice that, and the flux by ten times. The true error is mostly 3
            to 20 times smaller.
        breakpoints: positions at which a term of the problem jumps or has a thin feature. Each
            becomes an edge of a cell. Those in the window that are wider than 1e-6 of it are found
            without this.
        max_refinements: the most times that the grids may be refined, since the start or since a
            high barrier was found. With 0 the first grids are final, and a large error only warns.
    """

    scope = Scope(
        takes=NUMBERS
        | MIXED
        | LINEAR
        | MEDIA
        | {Feature.PERIODIC_TRAP, Feature.FORCE, Feature.RESUMED},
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

    def follows_jumps(self, problem: Problem, term: str, variable: str) -> bool:
        return variable == "x"

    def moves_its_walls(self, problem: Problem) -> bool:
        return True

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        # Only the weights that interpolate to the user's grid. Refinement limits all the rest.
        return FLOAT_BYTES * _WEIGHTS_FOR_A_POINT * grid.nx + with_f * weights_bytes(grid.nv)

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> GridRefinement:
        if self.level is not None:
            self.level.layout.require_domain(problem.ends, grid.lx)
        sampled = KineticProblem(problem, grid, self.breakpoints, request.varied_bounds)
        return GridRefinement(sampled, request, self.tolerance, self.is_adapted)
