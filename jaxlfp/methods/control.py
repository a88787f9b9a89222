"""The interface of the methods that take a force, and estimate their error in time."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..model.features import FORCES
from ..model.grid import Grid
from ..model.problem import Equation
from ..model.state import Outcome
from ..stepping.discontinuities import ForceVariation
from ..stepping.loop import Run, Runner
from ..stepping.resolution import force_checks
from ..stepping.schedule import Schedule
from ..stepping.scheme import ControlledScheme
from ..stepping.step_control import (
    DIVERGED,
    FIRST_STEPS,
    AdaptiveStep,
    ControlledRun,
    FixedStep,
    Integration,
    StepControl,
    TimeError,
)
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check, Report
from ..support.precision import compiled
from .initial import Start
from .scope import Scope
from .stepping import SteppingMethod


class ControlledMethod(SteppingMethod):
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
    def decides_as_it_goes(self) -> bool:
        return self.dt is None

    def inertia(self, equation: Equation) -> Scalar:
        """The time in which a kick in v becomes a displacement."""
        return equation.collision_time

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Self, Schedule]:
        # The schedule holds the steps. Forgetting dt here lets every dt share one compilation.
        method = self if self.dt is None else self.with_unit_step()
        return method, self.control.schedule(start, times, traced)

    def run_with(
        self,
        runner: Runner,
        equation: Equation,
        grid: Grid,
        start: Start,
        plan: Schedule,
        with_f: bool,
    ) -> Outcome:
        return self.attempt(runner, equation, grid, start, plan, with_f).outcome([])

    def attempt(
        self,
        runner: Runner,
        equation: Equation,
        grid: Grid,
        start: Start,
        plan: Schedule,
        with_f: bool,
    ) -> "FinishedRun":
        """Take the steps of a run."""
        task, finite, inputs = _prepare(self, equation, grid, start, plan, with_f)
        runner.expect(inputs)
        return FinishedRun(
            self, equation, grid, start, task, finite, self.control.run(task, runner)
        )


class FinishedRun(NamedTuple):
    """A run whose steps have been taken. Its properties need known numbers."""

    method: ControlledMethod
    equation: Equation
    grid: Grid
    start: Start
    task: Integration
    finite: Check
    controlled: ControlledRun

    @property
    def error(self) -> float:
        """The largest error from the time step. That of a run that has overflowed is infinite."""
        _, *errors = jax.device_get(self.controlled.estimate)
        return float(np.nan_to_num(np.max(errors), nan=np.inf))

    @property
    def is_meaningful(self) -> bool:
        """Whether the input was sound and the steps were stable."""
        return bool(self.task.sound) and self.error < DIVERGED

    @property
    def is_accurate(self) -> bool:
        """Whether the steps were as short as the method asks."""
        return self.error <= self.method.control.limit

    def outcome(self, more: list[Check]) -> Outcome:
        """The fields, and the checks on them, with these added."""
        outcome = _conclude(*self[:-1], self.controlled.run, self.controlled.estimate)
        return dataclasses.replace(outcome, checks=[*outcome.checks, *jax.device_put(more)])


@compiled
def _prepare(
    method: ControlledMethod,
    equation: Equation,
    grid: Grid,
    start: Start,
    plan: Schedule,
    with_f: bool,
) -> tuple[Integration, Check, Report]:
    """The task, whether its force is finite, and all that can be checked before any step."""
    scheme = method.scheme(equation, grid, start, plan.times[-1], with_f)
    frozen = jax.lax.stop_gradient(equation)
    field, variation = frozen.field, None
    is_finite = jnp.asarray(True)
    if field is not None:
        is_finite = jnp.isfinite(field.applied(start.time, grid)).all()
    if field is not None and field.changes:
        span = jax.lax.stop_gradient((start.time, plan.times[-1]))
        named, seeks = jnp.array(method.jumps, float), method.control.seeks_jumps
        variation = ForceVariation(field, grid, span, frozen, method.inertia(frozen), named, seeks)
        is_finite &= variation.finite
    message = "The force is NaN or infinite at some time. It must be finite for every t and x."
    finite = Check(is_finite, 0, message, fatal=True)
    inputs = Report([*method.input_checks(equation, start), *scheme.checks(plan), finite])
    return Integration(scheme, plan, variation, ~inputs.failed, start.time, with_f), finite, inputs


@compiled
def _conclude(
    method: ControlledMethod,
    equation: Equation,
    grid: Grid,
    start: Start,
    task: Integration,
    finite: Check,
    run: Run,
    estimate: TimeError,
) -> Outcome:
    """The fields of a finished run, and the checks on it."""
    scheme = task.scheme
    fields, resolution = scheme.conclude(run.records)
    checks = [
        *scheme.checks(task.plan),
        finite,
        *method.control.checks(estimate),
        *resolution,
    ]
    if equation.field is not None:
        first = scheme.observe(scheme.initial, False)["density"]
        times, density = (
            jnp.append(start.time, task.plan.saved_times),
            jnp.vstack([first, fields["density"]]),
        )
        field, times, density = jax.lax.stop_gradient((equation.field, times, density))
        checks += force_checks(field, grid, times, density)
    fields |= {"error": jax.lax.stop_gradient(estimate.error)}
    fields |= {"time_error": estimate.error, "steps": estimate.steps}
    return Outcome(fields, scheme.final(run.state), checks)
