"""`VelocityFourier`: a Fourier-Fourier method for the equation with a force.

Source for the idea, without collisions: Eliasson, J. Sci. Comput. 16, 1 (2001).
Derivations: "VelocityFourier".
"""

import dataclasses
from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np

from ...integrals.panels import Panels
from ...model import memory
from ...model.centring import centred
from ...model.features import FORCES, MIXED, NUMBERS
from ...model.grid import Grid
from ...model.memory import FLOAT_BYTES
from ...model.problem import Equation, Problem
from ...model.state import Outcome
from ...stepping.loop import Runner
from ...support import arguments
from ...support.arguments import Scalar, as_float
from ...support.host import detach, on_device, on_host
from ...support.tracing import has_tracers, is_staging, known_equal
from ...transforms.sampled import tabulation_bytes
from ...transforms.spectrum import Spectrum
from ..compiled import postprocessed
from ..control import ControlledMethod, FinishedRun
from ..initial import Start, spectral_start
from ..interface import Request
from ..on_a_line.refinement import LineLevel, LineRefinement
from ..refinement import Attempt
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

_MOST_WORK = 40_000  # No refinement in x goes past this many cells times panels.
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
        max_refinements: the most times that the grids in x and ξ may be refined. With `max_steps`,
            it caps the effort of a run. With 0 it solves on the user's cells, and only warns.
        jumps: times at which the force jumps, and the steps must stop. With `dt=None`, up to 32
            more are found.
    """

    scope = Scope(
        takes=FORCES | NUMBERS | MIXED,
        call="VelocityFourier()",
        error_in_time="controlled",
        use="Other forces on a periodic domain",
        adapts=True,
    )

    panels: int | None = eqx.field(static=True)
    xi_max: float | None = eqx.field(static=True)
    refine: int = eqx.field(static=True)
    max_refinements: int = eqx.field(static=True)
    chosen: XiGrid | None = eqx.field(default=None, init=False, repr=False)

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

    @property
    def fixes_grids(self) -> bool:
        return super().fixes_grids or self.panels is not None or self.xi_max is not None

    @property
    def xi_grid(self) -> XiGrid:
        """The grid that refinement has `chosen`, or else the default grid of the implicit step."""
        return self.chosen or XiGrid(self.panels or USUAL_PANELS)

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> "FourierRefinement":
        return FourierRefinement(self, problem, grid, request)

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        if self.is_adapted:
            return False
        refinement = self.refinement(*centred(problem, grid), request._replace(with_f=False))
        return refinement.first_level().in_xi.splits

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        nodes = self.xi_grid.panels * Panels.order
        sampling = self.refine * super().working_bytes(grid, with_f)
        # Inverting a panel's matrix holds it beside the identity, in about four copies.
        factors = FLOAT_BYTES * 8 * grid.nx * nodes * Panels.order
        return sampling + tabulation_bytes(self.refine, nodes) + factors

    def start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, self.tolerance_in_x, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> FourierScheme:
        return self._forced(equation, grid, start, end, with_f).scheme(self.xi_grid)

    def run_with(self, runner: Runner, planned: PlannedRun) -> Outcome:
        equation, grid, start, plan, with_f = planned
        forced = self._forced(equation, grid, start, as_float(on_host(plan.times)[-1]), with_f)
        attempt = self.attempt(runner, planned)
        records = attempt.controlled.run.records
        checks = untested_checks(forced, self.xi_grid, _scheme(attempt), records)
        return attempt.outcome([dataclasses.replace(c, warns=self.dt is not None) for c in checks])

    def _forced(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> ForcedProblem:
        return ForcedProblem(equation, grid.as_data(), start, end, self.xi_max, with_f)


class FourierRefinement(LineRefinement):
    """Refines the grids in x and ξ with long steps, which are cheap, and then the steps.

    If the grids fall short, the steps are refined only until the grids make most of the error.
    Where Python drives a run, its result is a `_TestedRun`, and otherwise an `Outcome`.
    """

    method: VelocityFourier

    def first_level(self) -> LineLevel:
        level, method = super().first_level(), self.method
        if is_staging() or has_tracers(forced := self._forced(level)):
            return dataclasses.replace(level, in_xi=method.xi_grid)
        in_xi = initial_xi_grid(detach(forced), method.panels, may_split=method.dt is None)
        return dataclasses.replace(level, in_xi=in_xi)

    def method_at(self, level: LineLevel) -> VelocityFourier:
        return super().method_at(level).replacing("chosen", level.in_xi)

    def attempt(self, level: LineLevel) -> Attempt[LineLevel, Any]:
        if is_staging() or has_tracers(self._forced(level)):
            return super().attempt(level)
        # Under `grad` alone the numbers are known, but the default grid seldom needs a test.
        is_default = self.method.is_adapted or known_equal(level.in_xi, self.method.xi_grid)
        untested = super().attempt(level) if is_default and self._has_derivatives(level) else None
        if untested is not None and untested.excess == 0:
            return untested
        is_last = self.method.is_adapted or not self.method.max_refinements
        pause_at = 0.0 if self.method.is_adapted else _coarse_tolerance(self.request.with_f)
        method, planned = self._planned(level)
        tested = self._tested(level, method.attempt(self._runner(level), planned, pause_at))
        return self._judged(level, self._finished(level, tested, is_last))

    def next_level(self, attempts: list[Attempt[LineLevel, Any]]) -> LineLevel | None:
        (level, tested, excess), method = attempts[-1], self.method
        if excess <= 1 or not tested.attempt.task.input_is_valid:
            return None
        if (finer := self._finer_in_xi(level, tested)) is not None:
            return finer
        errors = [
            each.result.error_in_x for each in attempts if isinstance(each.result, _TestedRun)
        ]
        in_time = tested.attempt.error if tested.attempt.is_valid else 0.0
        if method.panels is None and (finer := self.finer_in_x(level, errors, in_time)):
            return finer
        # Implicit steps can be long where split ones cannot, as in a slow relaxation.
        if level.in_xi.splits and not tested.attempt.is_accurate:
            return dataclasses.replace(level, in_xi=method.xi_grid)
        return None

    def outcome(self, attempt: Attempt[LineLevel, Any]) -> Outcome:
        level, tested, _ = attempt
        if not isinstance(tested, _TestedRun):
            return super().outcome(attempt)
        if tested.outcome is None:
            tested = self._finished(level, tested, is_last=True)
        outcome = cast(Outcome, tested.outcome)
        if self._has_derivatives(level):
            again = super().attempt(level).result
            fields = again.fields | {"error": outcome.fields["error"]}
            outcome = Outcome(fields, again.state, report=outcome.report)
        return super().outcome(attempt._replace(result=outcome))

    def fits(self, level: LineLevel) -> bool:
        # The search holds the frames of four runs, each of them complex.
        own, with_f, panels = (
            self.own_grid(level),
            self.request.with_f,
            self.method_at(level).xi_grid.panels,
        )
        frames = 8 * len(self.request.times) * level.nx * panels * Panels.order * with_f
        size = self.method_at(level).working_bytes(own, with_f) + FLOAT_BYTES * frames
        return memory.fits(size) and (level.nx <= self.grid.nx or level.nx * panels <= _MOST_WORK)

    def _finished(self, level: LineLevel, tested: "_TestedRun", is_last: bool) -> "_TestedRun":
        """The run with its steps refined and its outcome, unless a finer grid in ξ is to follow."""
        while (sensitivity := tested.sensitivity) is not None:
            if not is_last and self._finer_in_xi(level, tested) is not None:
                return tested
            run = tested.attempt.to_tolerance(
                self._step_tolerance(sensitivity), self._runner(level)
            )
            if run.controlled is tested.attempt.controlled:
                tested = tested._replace(attempt=run)
                break
            tested = self._tested(level, run)
        run, (method, (equation, grid, start, *_)) = tested.attempt, self._planned(level)
        found = tested.sensitivity
        checks = [] if found is None else tested_checks(found, _scheme(run))
        outcome = run.outcome(checks, 0.0 if found is None else found.errors.modes)
        return tested._replace(outcome=postprocessed(outcome, method, equation, grid, start))

    def _judged(self, level: LineLevel, tested: "_TestedRun") -> Attempt[LineLevel, Any]:
        """The attempt. Its level has the indicators that the tests have shown to be harmless."""
        run, found, outcome = tested
        if found is not None:
            sizes = error_indicators(self._forced(level), _scheme(run), run.controlled.run.records)
            passed = [not found.exceeds("panels"), not found.exceeds("range"), found.nx_suffices]
            harmless = np.where(passed, sizes[:3], 0.0)
            level = dataclasses.replace(
                level, in_xi=dataclasses.replace(level.in_xi, harmless=harmless)
            )
        if outcome is not None:
            return Attempt(level, tested, self.judged(level, outcome).excess)
        return Attempt(level, tested, 2 + cast(GridSensitivity, found).shortfall / self.tolerance)

    def _step_tolerance(self, sensitivity: GridSensitivity) -> float:
        """The tolerance for the steps. It is looser if the grids clearly miss theirs."""
        tolerance = self.method.tolerance
        is_clear = sensitivity.shortfall > _CLEAR_MISS * tolerance
        return _SHARE_OF_THE_STEPS * sensitivity.shortfall if is_clear else tolerance

    def _finer_in_xi(self, level: LineLevel, tested: "_TestedRun") -> LineLevel | None:
        """The next grid in ξ to try, or None if no finer one is needed, would help, or fits."""
        (run, sensitivity, _), method = tested, self.method
        if sensitivity is None or not tested.is_reliable or method.panels is not None:
            return None
        if self._step_tolerance(sensitivity) == method.tolerance and not run.is_accurate:
            return None
        in_xi = refined_xi_grid(level.in_xi, sensitivity, may_lengthen=method.xi_max is None)
        finer = dataclasses.replace(level, in_xi=in_xi)
        return finer if in_xi is not None and self.fits(finer) else None

    def _tested(self, level: LineLevel, run: FinishedRun) -> "_TestedRun":
        if not run.is_valid:
            return _TestedRun(run, None)
        parts = self._runner(level), self._forced(level), level.in_xi, run, self.method.tolerance
        return _TestedRun(run, grid_sensitivity(*parts))

    def _has_derivatives(self, level: LineLevel) -> bool:
        return has_tracers(self.prepared(level))

    def _forced(self, level: LineLevel) -> ForcedProblem:
        """The problem at this level, without derivatives."""
        (equation, grid, start), request = self._inputs(level), self.request
        return self.method._forced(
            equation, grid, start, as_float(request.times[-1]), request.with_f
        )

    def _inputs(self, level: LineLevel) -> tuple[Equation, Grid, Start]:
        inputs = self.prepared(level)[:3]
        return on_device(detach(inputs)) if has_tracers(inputs) else inputs

    def _planned(self, level: LineLevel) -> tuple[VelocityFourier, PlannedRun]:
        method, plan = self.method_at(level).plan_for(self.prepared(level), traced=False)
        plan = detach(plan) if has_tracers(plan) else plan
        return method, PlannedRun(*self._inputs(level), plan, self.request.with_f)

    def _runner(self, level: LineLevel) -> Runner:
        return self.method_at(level).host_runner(self.prepared(level))


class _TestedRun(NamedTuple):
    """A run, its sensitivity to the grids unless it has diverged, and any final outcome."""

    attempt: FinishedRun
    sensitivity: GridSensitivity | None
    outcome: Outcome | None = None

    @property
    def error_in_x(self) -> float:
        """The error from the grid in x, which is NaN if the run has diverged."""
        if self.sensitivity is None:
            return np.nan
        return (
            self.sensitivity.in_x
            if self.outcome is None
            else float(self.outcome.fields["error_in_x"])
        )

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
