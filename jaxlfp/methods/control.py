"""The interface of the methods that take a force, and estimate their error in time."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ..model.features import FORCES
from ..model.forces import ForceField, applied_force
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.problem import Equation, Problem
from ..model.state import Fields, Outcome
from ..stepping.discontinuities import ForceVariation
from ..stepping.loop import Runner
from ..stepping.resolution import error_in_last_modes, errors_from_a_force
from ..stepping.schedule import Schedule
from ..stepping.scheme import SMALLEST_WAVES, ControlledScheme, Stepper
from ..stepping.step_control import (
    DIVERGED,
    FIRST_STEPS,
    AdaptiveStep,
    ControlledRun,
    FixedStep,
    Integration,
    StepControl,
)
from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check, Report
from ..support.compilation import compiled, compiled_quickly
from ..support.dual import differenced, level_of, nearby
from ..support.host import detach, on_device, on_host
from ..support.motion import Motion
from ..support.special import max_abs
from .initial import Start
from .on_a_line.refinement import FourierMethod
from .scope import Scope
from .stepping import PlannedRun, SteppingMethod, checks_before_a_run, final_state


class ControlledMethod(FourierMethod, SteppingMethod):
    """A method with steps of at most `dt` or, with `dt=None`, steps that meet `tolerance`."""

    dt: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    jumps: tuple[float, ...] = eqx.field(static=True)

    scope = Scope(FORCES)

    def __init__(self, dt: float | None, tolerance: float, max_steps: int, jumps: Any = ()) -> None:
        self.dt = None if dt is None else arguments.positive("dt", dt)
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.max_steps = arguments.count("max_steps", max_steps, least=2 * FIRST_STEPS)
        self.jumps = arguments.sorted_numbers("jumps", jumps, "times")

    @abc.abstractmethod
    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> ControlledScheme:
        """Discretise the problem in x and v, for a run until the time `end`."""

    @property
    def control(self) -> StepControl:
        """What sets the steps."""
        if self.dt is None:
            return AdaptiveStep(self.tolerance, self.max_steps)
        return FixedStep(self.dt, self.jumps)

    @property
    def tolerance_in_x(self) -> float:
        return self.control.limit

    def inertia(self, equation: Equation) -> Scalar:
        """The time over which a change of velocity turns into a displacement."""
        return equation.collision_time

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Self, Schedule]:
        method = self if self.dt is None else self.with_unit_step()
        return method, self.control.schedule(start, times, traced)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Schedule, with_f: bool
    ) -> Outcome:
        return _in_one_program(self, PlannedRun(equation, grid, start, clock, with_f))

    def run_with(self, runner: Runner, planned: PlannedRun) -> Outcome:
        return self.attempt(runner, planned).outcome([])

    def attempt(self, runner: Runner, planned: PlannedRun, pause_at: float = 0.0) -> "FinishedRun":
        """Take the steps of a run.

        Adaptive steps are refined only until their error is below `pause_at`, if that is above the
        tolerance. `FinishedRun.to_tolerance` can take the refinement up again.
        """
        equation, grid, start, plan, with_f = planned
        end, control = plan.times[-1], self.control
        if isinstance(control, AdaptiveStep):
            control = dataclasses.replace(control, pause_at=pause_at)
        scheme = self.scheme(equation, grid, start, end, with_f)
        checks, inputs = checks_before_a_run(*detach((self, scheme, equation, grid, start, plan)))
        variation, finite = self._force_in_time(detach(equation), grid, detach((start.time, end)))
        inputs = inputs.joined(Report([finite]))
        runner.check_inputs(inputs)
        first, lag, stable_step = _initial_properties(detach(scheme), with_f)
        motion = self._motion(equation, grid, plan, start.time)
        known = plan, variation, ~inputs.failed, start.time, first, lag, stable_step
        task = Integration(scheme, *known, motion, with_f)
        controlled = control.run(task, runner)
        return FinishedRun(control, grid, equation.field, task, [*checks, finite], controlled)

    def stepper_checks(
        self, stepper: Stepper, equation: Equation, grid: Grid, times: Array
    ) -> list[Check]:
        if equation.field is None or grid.nx == 1:
            return []
        density = detach(stepper.density(stepper.initial)) * np.ones((2, 1))
        errors = errors_from_a_force(equation.field, grid, times, density)
        return checks_in_x(list(errors), grid.nx, self.control.limit)

    def follows_jumps(self, problem: Problem, term: str, variable: str) -> bool:
        return variable == "t" or super().follows_jumps(problem, term, variable)

    def _motion(
        self, equation: Equation, grid: Grid, plan: Schedule, start: Scalar
    ) -> Motion | None:
        """How the steps follow the saved times and the jumps of the force, where those vary."""
        field = equation.field
        if not (field and field.changes and level_of(field.external) and field.external.may_jump):  # type: ignore[union-attr]
            return plan.motion
        medium, span = detach((Medium(**equation.numbers), (start, plan.times[-1])))
        options: Any = (
            grid.as_data(),
            span,
            medium,
            detach(self.inertia(equation)),
            np.zeros(0),
            True,
        )
        found = np.unique(_variation(detach(field), *options).jumps)[:-1]

        def located(field: ForceField) -> np.ndarray:
            jumps = np.asarray(_variation(field, *options).jumps)
            return jumps[abs(jumps - found[:, None]).argmin(-1)]

        jumps, same = Motion.of(found, differenced(located, field)), 1e-9 * (span[1] - span[0])
        if not (moving := found[np.any(nearby(jumps.shifts), axis=0)]).size:
            return plan.motion
        if (abs(plan.saved_times - moving[:, None]) < same).any():
            raise ValueError(
                "The force jumps at a saved time, and that jump moves with a number which is being "
                "differentiated. The solution has no derivative there: save another time."
            )
        if self.dt is not None and (abs(plan.times - moving[:, None]).min(-1) > same).any():
            raise ValueError(
                "The force has a jump in t that moves with a number which is being differentiated, "
                "and the steps do not stop there. Leave dt out, or name the time in `jumps`."
            )
        saved = plan.motion or Motion.of(np.append(span[0], plan.saved_times), 0.0)
        is_apart = abs(found[:, None] - saved.places).min(-1) >= same
        return saved.joined(Motion(found[is_apart], jumps.shifts[is_apart]))

    def _force_in_time(
        self, equation: Equation, grid: Grid, span: tuple[Scalar, Scalar]
    ) -> tuple[ForceVariation | None, Check]:
        """How the force changes in time, if it does, and the check that it is finite."""
        field, variation, is_finite = equation.field, None, xp.asarray(True)
        if field is not None:
            force = on_host(applied_force(field, span[0], grid.as_data()))
            is_finite = xp.isfinite(force).all()
        if field is not None and field.changes:
            jumps = xp.asarray(self.jumps), self.control.seeks_jumps
            medium, inertia = Medium(**equation.numbers), self.inertia(equation)
            variation = _variation(field, grid.as_data(), span, medium, inertia, *jumps)
            is_finite = is_finite & on_host(variation.finite)
        message = "The force is NaN or infinite at some time. It must be finite for every t and x."
        return variation, Check(is_finite, 0, message, fatal=True)


@compiled
def _in_one_program(method: ControlledMethod, planned: PlannedRun) -> Outcome:
    return method.run_with(Runner(), planned)


_variation = compiled(ForceVariation)


@compiled_quickly
def _initial_properties(
    scheme: ControlledScheme, with_f: bool
) -> tuple[Fields, Scalar | None, Scalar]:
    """A scheme's fields at the initial time, its `lag`, and its longest stable step."""
    return scheme.observe(scheme.initial, with_f), scheme.lag(), scheme.longest_step()


class FinishedRun(NamedTuple):
    """A run whose steps have been taken. Its properties cannot be used on traced numbers.

    Attributes:
        checks: the checks that were made before the first step.
    """

    control: StepControl
    grid: Grid
    field: ForceField | None
    task: Integration
    checks: list[Check]
    controlled: ControlledRun

    @property
    def error(self) -> float:
        """The largest error from the time step, or infinity if the run has overflowed."""
        _, *errors = jax.device_get(self.controlled.estimate)
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    @property
    def is_valid(self) -> bool:
        """Whether the input passed its checks and the steps were stable."""
        return bool(self.task.input_is_valid) and self.error < DIVERGED

    @property
    def is_accurate(self) -> bool:
        """Whether the error from the time step is within the limit of the step control."""
        return self.error <= self.control.limit

    def to_tolerance(self, tolerance: float, runner: Runner) -> "FinishedRun":
        """This run, with adaptive steps refined until they meet a tolerance or `max_steps`."""
        if not isinstance(self.control, AdaptiveStep):
            return self
        control = AdaptiveStep(tolerance, self.control.max_steps)
        controlled = control.resumed(self.task, runner, self.controlled)
        return self._replace(control=control, controlled=controlled)

    @property
    def error_in_the_waves(self) -> Scalar:
        """The error from the short waves that the grid lacks. Only a force makes new ones."""
        task = detach(self.task)
        is_later = task.plan.saved_times[:, None] > task.start
        errors: list[Any] = []
        for records in detach(nearby(self.controlled.run.records)):
            sizes = abs(xp.fft.rfft(records["density"])) * is_later
            errors.append(error_in_last_modes(sizes, self.grid.nx, SMALLEST_WAVES))
            errors.append(task.scheme.error_beside_the_density(records, is_later))
        return max_abs(xp.array(errors)) if self.field is not None else 0 * errors[0]

    def outcome(self, more: list[Check], from_filaments: float = 0.0) -> Outcome:
        """The outcome of the run, with the checks in `more` after its own.

        `from_filaments` is an error in x that the method has measured itself.
        """
        task, run, estimate = self.task, self.controlled.run, detach(self.controlled.estimate)
        fields, resolution = task.scheme.conclude(on_device(run.records))
        errors = [
            xp.asarray(0.0),
            xp.asarray(0.0),
            self.error_in_the_waves,
            xp.asarray(from_filaments),
        ]
        if self.field is not None and self.grid.nx > 1:
            begin, first, later = detach((task.start, task.first["density"], fields["density"]))
            times, density = xp.append(begin, task.plan.saved_times), xp.vstack([first, later])
            errors[:2] = errors_from_a_force(self.field, self.grid, times, density)
        in_x = checks_in_x(errors, self.grid.nx, self.control.limit)
        checks = [*self.checks, *in_x, *self.control.checks(estimate), *resolution, *more]
        fields |= {"error": estimate.error, "time_error": estimate.error, "steps": estimate.steps}
        fields["error_in_x"] = xp.where(task.input_is_valid, max_abs(xp.stack(errors)), 0.0)
        return Outcome(fields, final_state(task.scheme, run.state), checks)


_CAUSES = (
    "the force only to {value:.1e}: it has a jump, a spike or finer structure, or is not periodic "
    "where there are particles. Smooth it, or use DiscreteOrdinates(), which puts cells there.",
    "the flux E·ρ only to {value:.1e}: the force makes harmonics that the grid cannot hold.",
    "the solution only to {value:.1e}: the force steepens it. If s ≤ 1/2 and eps is small, f has a "
    'large drift in v, and save="density" avoids that.',
    "the density only to {value:.1e}: filaments reach the shortest waves on the grid, and come "
    "back as false echoes (numerical recurrence).",
)


def checks_in_x(errors: list[Any], nx: int, limit: float) -> list[Check]:
    """The checks on the errors in the force, the flux, the solution and its filaments, in order."""
    return [
        Check(
            ~(error > limit),
            error,
            f"nx = {nx} resolves {cause} Raise nx, or accept a larger tolerance.",
            is_estimate=True,
        )
        for error, cause in zip(errors, _CAUSES, strict=False)
    ]
