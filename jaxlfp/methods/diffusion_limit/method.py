"""`DiffusionLimit`: the fractional diffusion equation that the density obeys as ε → 0.

Source for the limit: Cesbron, Mellet and Trivisa, Appl. Math. Lett. 25, 2344 (2012).
Derivations: "DiffusionLimit".
"""

from typing import Any

import equinox as eqx

from ...model.features import FORCES, IN_SPACE, LINEAR, MEDIA, MIXED, ONLY_ON_A_LINE, Feature
from ...model.grid import Grid, Unset, UnsetNumber
from ...model.problem import Problem
from ...stepping.scheme import Stepper
from ..interface import RefiningMethod, Request
from ..open_line.propagators import DiffusionPropagator
from ..refinement import Refinement
from ..scope import IN_CLOSED_FORM, WITH_WALLS, Analysis, Scope
from .spectral import ClosedFormLimit, SteppedLimit
from .walls import DEFAULT_TOLERANCE, LimitRefinement

_DEFAULT_FOR_STEPS = UnsetNumber(1e-7)


class DiffusionLimit(RefiningMethod):
    """∂t ρ + ∂x(Eρ/ν) + (D/ν^{2s}) (−Δx)^s ρ = 0, with f = ρ·M(v − ε^{2s−1}E/ν).

    With skew it is the fractional advection-dispersion equation. At the default friction of 1,
    `force` is then its velocity and `noise` its coefficient.

    For a uniform force or none, and on the open line, it is exact, and only `refine` has an effect,
    as for `Exact`. Otherwise it takes third-order steps, and `dt`, `tolerance`, `max_steps` and
    `jumps` are as for `VelocityFourier`.

    With a wall it chooses its own nodes, and refines them until the probabilities meet `tolerance`,
    and the density and the flux 100 times that. There it takes varying media, sources and loss too.
    One wall may be a mirror, and `Inflow(LocalEquilibrium(ρ))` holds the density at ρ.

    Args:
        tolerance: the default is 1e-7 for steps, and 1e-5 with a wall.
    """

    scope = Scope(
        takes=LINEAR | FORCES | IN_SPACE | MIXED | {Feature.RATES, Feature.SKEW},
        not_together=(
            *ONLY_ON_A_LINE,
            (Feature.FORCE, Feature.OPEN),
            (Feature.FORCE, Feature.POINT),
            (Feature.PERIODIC_TRAP, Feature.POINT),
        ),
        call="DiffusionLimit()",
        only_for="the limit of small ε",
        error_in_time="none, or controlled",
        use="The limit equation",
        analyses=IN_CLOSED_FORM,
        has_derivatives=True,
        batches=True,
        adapts=True,
        with_a_wall=Scope(
            takes=LINEAR
            | MEDIA
            | MIXED
            | {Feature.RATES, Feature.SKEW, Feature.FORCE, Feature.RESUMED, Feature.NOT_ABSORBING},
            not_together=((Feature.VARYING, Feature.OPEN),),
            analyses=WITH_WALLS,
            only_absorbs=True,
            needs_two_walls=frozenset({Analysis.STEADY, Analysis.EXIT_TIME}),
        ),
    )

    propagator = DiffusionPropagator
    max_refinements = ClosedFormLimit.max_refinements

    dt: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True)
    refine: int = eqx.field(static=True)
    # An `Unset` number equals the plain one, so JAX needs this to tell the two methods apart.
    has_default_tolerance: bool = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        dt: float | None = None,
        *,
        tolerance: float = _DEFAULT_FOR_STEPS,
        max_steps: int = 200_000,
        refine: int = 1,
        jumps: Any = (),
    ) -> None:
        checked = SteppedLimit(dt, tolerance, max_steps, refine, jumps)
        self.dt, self.max_steps = checked.dt, checked.max_steps
        self.refine, self.jumps = checked.refine, checked.jumps
        self.has_default_tolerance = isinstance(tolerance, Unset)
        # The default stays `Unset`, so that `dataclasses.replace` passes it on as the default.
        self.tolerance = tolerance if self.has_default_tolerance else checked.tolerance

    @property
    def fixes_resolution(self) -> bool:
        return self.dt is not None

    def tolerance_for(self, problem: Problem) -> float:
        is_default = self.has_default_tolerance and Feature.WALL in problem.features
        return DEFAULT_TOLERANCE if is_default else self.tolerance

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        return Feature.WALL in problem.features and not self.is_adapted

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> Refinement:
        features, stepped = problem.features, self._stepped()
        if Feature.WALL in features:
            return LimitRefinement(problem, grid, request, self.tolerance_for(problem), self.level)
        if features & {Feature.FORCE, Feature.PERIODIC_TRAP}:
            return stepped.refinement(problem, grid, request)
        exact = ClosedFormLimit(self.refine, stepped.tolerance_in_x)
        return exact.refinement(problem, grid, request)

    def follows_jumps(self, problem: Problem, term: str, variable: str) -> bool:
        if self.moves_its_walls(problem):
            return variable == "x"
        return self._stepped().follows_jumps(problem, term, variable)

    def moves_its_walls(self, problem: Problem) -> bool:
        return Feature.WALL in problem.features

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        return ClosedFormLimit(self.refine, self.tolerance).working_bytes(grid, with_f)

    def stepper(self, problem: Problem, grid: Grid) -> Stepper:
        """The single step of size `dt` on a periodic line. It needs JAX in float64."""
        return self._stepped().stepper(problem, grid)

    def _stepped(self) -> SteppedLimit:
        return SteppedLimit(self.dt, self.tolerance, self.max_steps, self.refine, self.jumps)
