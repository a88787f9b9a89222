"""`VelocityFourier`: a Fourier-Fourier method for the equation with a force.

Source for the idea, without collisions: Eliasson, J. Sci. Comput. 16, 1 (2001).
Derivations: "VelocityFourier".
"""

import dataclasses
from typing import Any, NamedTuple, Self, cast

import equinox as eqx
import jax
import numpy as np

from ...integrals.panels import Panels
from ...model import memory
from ...model.centring import centred
from ...model.features import FORCES, NUMBERS
from ...model.grid import Grid
from ...model.memory import FLOAT_BYTES
from ...model.problem import Equation, Problem, validate
from ...model.state import Outcome
from ...stepping.chunked import ChunkedRunner
from ...stepping.loop import Runner
from ...stepping.schedule import MOST_STEPS, Schedule
from ...support import arguments
from ...support.arguments import Scalar, as_float
from ...support.host import detach, on_host
from ...support.tracing import is_staging, is_traced
from ...transforms.sampled import tabulation_bytes
from ...transforms.spectrum import Spectrum
from ..compiled import PreparedRun
from ..control import ControlledMethod, FinishedRun
from ..initial import Start, spectral_start
from ..interface import NOT_CONCRETE, Request
from ..scope import Scope
from ..stepping import PlannedRun
from .refinement import (
    GridSensitivity,
    error_indicators,
    grid_sensitivity,
    initial_xi_grid,
    refined_xi_grid,
    tested_checks,
    untested_checks,
)
from .scheme import SHARE_OF_F, FourierScheme
from .xi_grid import USUAL_PANELS, ForcedProblem, XiGrid

_START_TOLERANCE = 1e-6  # An initial state that is resolved worse than this draws a warning.
# A test with long steps can overstate the error of a grid by a few times. So a grid is taken to
# miss the tolerance only if its error is this many times larger.
_CLEAR_MISS = 10
# The steps are then refined only to this fraction of the grid's error, which is overstated.
_SHARE_OF_THE_STEPS = 0.3


class VelocityFourier(ControlledMethod):
    """Steps for f̂(k, ξ), accurate for every ε, with any force.

        ε^{2s} ∂t f̂ + (νξ − εk) ∂ξ f̂ + D|ξ|^{2s} f̂ = −i ε^{2s−1} ξ (E f)^

    The left side is implicit and the force explicit, in steps of third order. Where collisions are
    weak and `dt` is None, the two sides take turns with their exact flows, which is much faster.

    The density depends only on |ξ| ≤ ε·max k/ν, so `save="density"` solves only there, and holds
    for every s. For f, the drift ε^{2s−1}E/ν must not be much above the thermal speed unless the
    steps are short, which rules out s < ½ with a small ε.

    Args:
        dt: the longest step. With None, the steps are chosen to meet `tolerance`.
        tolerance: the relative error in the density from the time step, from the panels, and from
            the range in ξ. A saved f is held to 100 times this.
        panels: the number of polynomial panels on ξ ≥ 0. Time and memory grow in proportion. With
            None it is chosen to meet `tolerance`, up to 160.
        xi_max: the range in ξ, which resolves velocities down to about 1/xi_max. With None it is
            estimated from the problem and, unless `panels` is given, raised to meet `tolerance`.
        refine: as for `Exact`, for the quadrature of the initial state.
        max_steps: the most steps that the choice of step may try.
        max_refinements: the most times that the grid in ξ may be refined. With `max_steps`, it caps
            the effort of a run, which then warns of the error that is left.
        jumps: times at which the force jumps, and the steps must stop. With `dt=None`, up to 32
            more are found.
    """

    scope = Scope(
        takes=FORCES | NUMBERS,
        call="VelocityFourier()",
        error_in_time="controlled",
        use="Other forces on a periodic domain",
        adapts=True,
    )

    panels: int | None = eqx.field(static=True)
    xi_max: float | None = eqx.field(static=True)
    refine: int = eqx.field(static=True)
    max_refinements: int = eqx.field(static=True)
    xi_grid: XiGrid | None = eqx.field(init=False, repr=False)

    def __init__(
        self,
        dt: float | None = None,
        *,
        tolerance: float = 1e-6,
        panels: int | None = None,
        xi_max: float | None = None,
        refine: int = 1,
        max_steps: int = 20_000,
        max_refinements: int = 12,
        jumps: Any = (),
    ) -> None:
        super().__init__(dt, tolerance, max_steps, jumps)
        self.panels = None if panels is None else arguments.count("panels", panels, least=4)
        self.xi_max = None if xi_max is None else arguments.positive("xi_max", xi_max)
        self.refine = arguments.count("refine", refine, least=1)
        self.max_refinements = arguments.count("max_refinements", max_refinements, least=0)
        self.xi_grid = None

    def adapted(self, problem: Problem, grid: Grid, times: Any, save: str = "f") -> Self:
        """This method with the panels and the kind of step that it would choose, fixed.

        Under `jit` and `vmap` they cannot follow the numbers. Adapt the method outside, for typical
        values, and use it inside. It still chooses its steps, and warns if the panels fall short.
        The arguments are as for `solve`.
        """
        validate(problem, grid)
        times, with_f = problem.saved_times(times), arguments.saves_f(save)
        with jax.enable_x64(True):
            problem, grid = centred(problem, grid)
            equation, start = detach(self.accept(problem, grid, with_f))
            if is_traced((equation, start)) or is_staging():
                raise TypeError(NOT_CONCRETE)
            return self._adapted(equation, grid, start, times, with_f)

    def execute(self, prepared: PreparedRun) -> Outcome:
        # Under `grad` alone the numbers are still known, so the kind of step can follow them.
        grid, request, inputs = prepared.grid, prepared.request, (prepared.equation, prepared.start)
        if self.xi_grid is None and not is_staging() and is_traced(inputs):
            equation, start = detach(inputs)
            if not is_traced((equation, start)) and self._splits(equation, grid, start, request):
                method = self._adapted(equation, grid, start, request.times, request.with_f)
                return method.execute(prepared)
        return super().execute(prepared)

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        if self.xi_grid is not None:
            return False
        problem, grid = centred(problem, grid)
        equation, start = self.accept(problem, grid, with_f=False)
        return self._splits(equation, grid, start, request)

    def _splits(self, equation: Equation, grid: Grid, start: Start, request: Request) -> bool:
        """Whether it would begin with the step for weak collisions. The numbers must be known."""
        end = as_float(request.times[-1])
        forced = self._forced(equation, grid, start, end, request.with_f)
        return self._initial_xi_grid(forced).splits

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        nodes = self._xi_grid.panels * Panels.order
        sampling = self.refine * super().working_bytes(grid, with_f)
        # Inverting a panel's matrix holds it beside the identity, in about four copies.
        factors = FLOAT_BYTES * 8 * grid.nx * nodes * Panels.order
        return sampling + tabulation_bytes(self.refine, nodes) + factors

    def start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, _START_TOLERANCE, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> FourierScheme:
        return self._forced(equation, grid, start, end, with_f).scheme(self._xi_grid)

    def run_with(self, runner: Runner, planned: PlannedRun) -> Outcome:
        equation, grid, start, plan, with_f = planned
        forced = self._forced(equation, grid, start, as_float(on_host(plan.times)[-1]), with_f)
        if runner.is_on_host:
            attempt, _, sensitivity = self._search(runner, forced, plan)
            checks = [] if sensitivity is None else tested_checks(sensitivity, _scheme(attempt))
        else:
            attempt = self.attempt(runner, planned)
            records = attempt.controlled.run.records
            checks = untested_checks(forced, self._xi_grid, _scheme(attempt), records)
        return attempt.outcome(checks)

    def _search(self, runner: Runner, forced: ForcedProblem, plan: Schedule) -> "_TestedRun":
        """The most accurate run found by refining the grid in ξ and the steps."""
        if self.xi_grid is not None:
            return self._tested(runner, forced, plan, self.xi_grid, pause_at=0.0)
        tested = self._refined(runner, forced, plan, self._initial_xi_grid(forced))
        if not tested.xi_grid.splits or tested.attempt.is_accurate:
            return tested
        # Implicit steps can be long where split ones cannot, as in a slow relaxation.
        other = self._refined(runner, forced, plan, self._xi_grid)
        return other if other.attempt.error < tested.attempt.error else tested

    def _refined(
        self, runner: Runner, forced: ForcedProblem, plan: Schedule, first: XiGrid
    ) -> "_TestedRun":
        """Refine the grid in ξ with long steps, which are cheap, and then the steps on that grid.

        If the grids fall short, the steps are refined only until the grids make most of the error.
        """
        coarse = _coarse_tolerance(forced.with_f)
        tested = self._tested(runner, forced, plan, first, coarse)
        left = 0 if self.panels is not None else self.max_refinements
        while (sensitivity := tested.sensitivity) is not None:
            if left and (finer := self._finer_xi_grid(tested, forced, plan)) is not None:
                better = self._tested(runner, forced, plan, finer, coarse)
                tested, left = (better, left - 1) if better.is_reliable else (tested, 0)
                continue
            attempt = tested.attempt.to_tolerance(self._step_tolerance(sensitivity), runner)
            if attempt.controlled is tested.attempt.controlled:
                return tested._replace(attempt=attempt)
            tested = self._with_sensitivity(runner, forced, attempt, tested.xi_grid)
        return tested

    def _step_tolerance(self, sensitivity: GridSensitivity) -> float:
        """The tolerance for the steps. It is looser if the grids clearly miss theirs."""
        is_clear = sensitivity.shortfall > _CLEAR_MISS * self.tolerance
        return _SHARE_OF_THE_STEPS * sensitivity.shortfall if is_clear else self.tolerance

    def _finer_xi_grid(
        self, tested: "_TestedRun", forced: ForcedProblem, plan: Schedule
    ) -> XiGrid | None:
        """The next grid in ξ to try, or None if no finer one is needed, would help, or fits."""
        if tested.sensitivity is None or not tested.is_reliable:
            return None
        if (
            self._step_tolerance(tested.sensitivity) == self.tolerance
            and not tested.attempt.is_accurate
        ):
            return None
        finer = refined_xi_grid(
            tested.xi_grid, tested.sensitivity, may_lengthen=self.xi_max is None
        )
        return (
            finer
            if finer is not None and self._with_xi_grid(finer)._fits_in_memory(forced, plan)
            else None
        )

    def _tested(
        self,
        runner: Runner,
        forced: ForcedProblem,
        plan: Schedule,
        xi_grid: XiGrid,
        pause_at: float,
    ) -> "_TestedRun":
        planned = PlannedRun(forced.equation, forced.grid, forced.start, plan, forced.with_f)
        attempt = self._with_xi_grid(xi_grid).attempt(runner, planned, pause_at)
        return self._with_sensitivity(runner, forced, attempt, xi_grid)

    def _with_sensitivity(
        self, runner: Runner, forced: ForcedProblem, attempt: FinishedRun, xi_grid: XiGrid
    ) -> "_TestedRun":
        if not attempt.is_valid:
            return _TestedRun(attempt, xi_grid, None)
        run = _scheme(attempt), attempt.controlled, self.tolerance
        return _TestedRun(attempt, xi_grid, grid_sensitivity(runner, forced, xi_grid, *run))

    def _adapted(
        self, equation: Equation, grid: Grid, start: Start, times: tuple[float, ...], with_f: bool
    ) -> Self:
        method, plan = self._with_xi_grid(None).plan(float(start.time), times, traced=False)
        forced = self._forced(equation, grid, start, as_float(times[-1]), with_f)
        attempt, xi_grid, sensitivity = method._search(
            ChunkedRunner(MOST_STEPS, False), forced, plan
        )
        if sensitivity is None:
            return self._with_xi_grid(xi_grid)
        found = error_indicators(forced, _scheme(attempt), attempt.controlled.run.records)
        passed = [not sensitivity.exceeds("panels"), not sensitivity.exceeds("range")]
        harmless = np.where(passed, [found.roughness, found.cut_off], 0.0)
        return self._with_xi_grid(dataclasses.replace(xi_grid, harmless=harmless))

    @property
    def _xi_grid(self) -> XiGrid:
        """The grid that `adapted` has fixed, or else the default grid of the implicit step."""
        return self.xi_grid or XiGrid(self.panels or USUAL_PANELS)

    def _initial_xi_grid(self, forced: ForcedProblem) -> XiGrid:
        return initial_xi_grid(forced, self.panels, may_split=self.dt is None)

    def _with_xi_grid(self, xi_grid: XiGrid | None) -> Self:
        return self.replacing("xi_grid", xi_grid)

    def _fits_in_memory(self, forced: ForcedProblem, plan: Schedule) -> bool:
        # The search holds the frames of four runs, each of them complex.
        nodes = forced.grid.nx * self._xi_grid.panels * Panels.order
        frames = 4 * len(plan.times) * nodes * forced.with_f
        return memory.fits(
            self.working_bytes(forced.grid, forced.with_f) + 2 * FLOAT_BYTES * frames
        )

    def _forced(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> ForcedProblem:
        return ForcedProblem(equation, grid.as_data(), start, end, self.xi_max, with_f)


class _TestedRun(NamedTuple):
    """A run on a grid in ξ, and its sensitivity to that grid unless the run has diverged."""

    attempt: FinishedRun
    xi_grid: XiGrid
    sensitivity: GridSensitivity | None

    @property
    def is_reliable(self) -> bool:
        """Whether its steps are short enough for the sensitivity to measure the grid's error."""
        is_close = self.attempt.error <= _coarse_tolerance(self.attempt.task.with_f)
        return self.sensitivity is not None and (is_close or self.attempt.is_accurate)


def _coarse_tolerance(with_f: bool) -> float:
    """The tolerance for the steps while the grid in ξ is chosen: 1% in the density, or in f."""
    return 0.01 * (SHARE_OF_F if with_f else 1.0)


def _scheme(attempt: FinishedRun) -> FourierScheme:
    return cast(FourierScheme, attempt.task.scheme)
