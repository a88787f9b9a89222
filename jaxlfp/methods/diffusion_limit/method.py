"""`DiffusionLimit`: the fractional diffusion equation that the density obeys as ε → 0.

Source for the limit: Cesbron, Mellet and Trivisa, Appl. Math. Lett. 25, 2344 (2012).
Derivations: "DiffusionLimit".
"""

from typing import Any

import equinox as eqx

from ...model.features import FORCES, IN_SPACE, LINEAR, MEDIA, ONLY_ON_A_LINE, Feature
from ...model.grid import Grid, Unset, UnsetNumber
from ...model.problem import Equation, Problem
from ...model.state import Outcome
from ...stepping.schedule import Schedule
from ...support import arguments
from ...support.arguments import Scalar
from ...support.host import as_numpy, on_host
from ...transforms.spectrum import Spectrum
from ..closed_form import ClosedFormMethod
from ..control import ControlledMethod
from ..initial import Start, spectral_start
from ..interface import Request
from ..open_line.propagators import DiffusionPropagator
from ..open_line.solve import line_start
from ..open_line.superposition import OpenLineState
from ..refinement import Refinement
from ..scope import IN_CLOSED_FORM, WITH_WALLS, Analysis, Scope
from .spectral import (
    DensityModes,
    SpectralScheme,
    decayed_modes,
    density_modes,
    under_a_uniform_force,
)
from .walls import DEFAULT_TOLERANCE, LimitRefinement

_DEFAULT_FOR_STEPS = UnsetNumber(1e-7)


class DiffusionLimit(ClosedFormMethod, ControlledMethod):
    """∂t ρ + ∂x(Eρ/ν) + (D/ν^{2s}) (−Δx)^s ρ = 0, with f = ρ·M(v − ε^{2s−1}E/ν).

    With skew it is the fractional advection-dispersion equation. At the default friction of 1,
    `force` is then its velocity and `noise` its coefficient.

    For a uniform force or none, and on the open line, it is exact, and only `refine` has an effect,
    as for `Exact`. Otherwise it takes third-order steps, and `dt`, `tolerance`, `max_steps` and
    `jumps` are as for `VelocityFourier`.

    With an absorbing wall it chooses its own nodes, and refines them until the probabilities meet
    `tolerance`, and the density 100 times that. There it takes varying media, sources and loss too.

    Args:
        tolerance: the default is 1e-7 for steps, and 1e-5 with a wall.
    """

    scope = Scope(
        takes=LINEAR | FORCES | IN_SPACE | {Feature.RATES, Feature.SKEW},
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
        adapts=True,
        with_a_wall=Scope(
            takes=LINEAR | MEDIA | {Feature.RATES, Feature.SKEW, Feature.FORCE, Feature.RESUMED},
            not_together=((Feature.VARYING, Feature.OPEN),),
            analyses=WITH_WALLS,
            only_absorbs=True,
            needs_two_walls=frozenset({Analysis.STEADY, Analysis.EXIT_TIME}),
        ),
    )

    propagator = DiffusionPropagator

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
        ControlledMethod.__init__(self, dt, tolerance, max_steps, jumps)
        self.has_default_tolerance = isinstance(tolerance, Unset)
        if self.has_default_tolerance:  # So `dataclasses.replace` passes it on as the default.
            self.tolerance = tolerance
        self.refine = arguments.count("refine", refine, least=1)

    @property
    def wall_tolerance(self) -> float:
        """The tolerance where there is a wall."""
        return DEFAULT_TOLERANCE if self.has_default_tolerance else self.tolerance

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        return Feature.WALL in problem.features and not self.is_adapted

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> Refinement:
        if Feature.WALL not in problem.features:
            return super().refinement(problem, grid, request)
        return LimitRefinement(problem, grid, request, self.wall_tolerance, self.level)

    def start(self, problem: Problem, grid: Grid) -> Start[Any]:
        if problem.boundary == "open":
            return line_start(problem, grid, DiffusionPropagator, self.tolerance_in_x, self.refine)
        return spectral_start(problem, grid, self.tolerance_in_x, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> "SpectralScheme":
        modes = density_modes(start.state)
        return SpectralScheme(
            DensityModes(start.time, modes, as_numpy(0.0)), equation, grid.as_data(), with_f
        )

    def inertia(self, equation: Equation) -> Scalar:
        return as_numpy(0.0)

    def takes_steps(self, equation: Equation) -> bool:
        return equation.field is not None and equation.linear is None

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Schedule, with_f: bool
    ) -> Outcome:
        elapsed = clock.times - on_host(start.time)
        if isinstance(start.state, OpenLineState):
            return self.on_the_open_line(equation, grid, start, elapsed, with_f)
        if self.takes_steps(equation):
            return super().run(equation, grid, start, clock, with_f)
        scheme = self.scheme(equation, grid, start, clock.times[-1], with_f)
        first, rates, equilibrium = under_a_uniform_force(scheme)
        fields = decayed_modes(scheme.initial.values, rates, equilibrium, elapsed, grid.nx)
        last = first.at_frame(fields["frames"][-1])
        return Outcome(fields | equation.exact_force_fields(grid, len(elapsed)), last, [])
