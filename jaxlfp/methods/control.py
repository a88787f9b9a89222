"""The interface of the methods that take a force, and estimate their error in time."""

import abc
import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp

from ..initial import Start
from ..model.features import FORCES
from ..model.grid import Grid
from ..model.problem import Equation
from ..stepping.control import FIRST_STEPS, ChosenStep, Estimate, GivenStep, StepControl, Task
from ..stepping.loop import Run, Runner
from ..stepping.pulses import Pulses
from ..stepping.resolution import force_checks
from ..stepping.schedule import Schedule
from ..stepping.scheme import ControlledScheme
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check, Report
from ..support.precision import compiled
from .base import Outcome, Scope
from .stepping import SteppingMethod


class ControlledMethod(SteppingMethod):
    """A method with steps of at most `dt` or, with `dt=None`, steps that meet `tolerance`."""

    dt: float | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    scope = Scope(FORCES)

    def __init__(self, dt: float | None, tolerance: float, max_steps: int) -> None:
        self.dt = None if dt is None else arguments.positive("dt", dt)
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.max_steps = arguments.count("max_steps", max_steps, least=2 * FIRST_STEPS)

    @abc.abstractmethod
    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> ControlledScheme:
        """Discretise the problem in x and v, for a run until the time `end`."""

    @property
    def control(self) -> StepControl:
        """What sets the steps."""
        return ChosenStep(self.tolerance, self.max_steps) if self.dt is None else GivenStep(self.dt)

    def inertia(self, equation: Equation) -> Scalar:
        """The time in which a kick in v becomes a displacement."""
        return equation.collision_time

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Self, Schedule]:
        # The schedule holds the steps. Forgetting dt here lets every dt share one compilation.
        method = self if self.dt is None else dataclasses.replace(self, dt=1.0)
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
        task, finite, inputs = _prepare(self, equation, grid, start, plan, with_f)
        runner.expect(inputs)
        run, estimate = self.control.run(task, runner)
        return _conclude(self, equation, grid, start, task, run, estimate, finite)


@compiled
def _prepare(
    method: ControlledMethod,
    equation: Equation,
    grid: Grid,
    start: Start,
    plan: Schedule,
    with_f: bool,
) -> tuple[Task, Check, Report]:
    scheme = method.scheme(equation, grid, start, plan.times[-1], with_f)
    frozen = jax.lax.stop_gradient(equation)
    field, pulses = frozen.field, None
    is_finite = jnp.asarray(True)
    if field is not None:
        is_finite = jnp.isfinite(field.applied(start.time, grid)).all()
    if field is not None and field.changes:
        span = jax.lax.stop_gradient((start.time, plan.times[-1]))
        pulses = Pulses(field, grid, *span, frozen, method.inertia(frozen))
        is_finite &= pulses.finite
    message = "The force is NaN or infinite at some time. It must be finite for every t and x."
    finite = Check(is_finite, 0, message, fatal=True)
    inputs = Report([*method.input_checks(equation, start), *scheme.checks(plan), finite])
    return Task(scheme, plan, pulses, ~inputs.failed, with_f), finite, inputs


@compiled
def _conclude(
    method: ControlledMethod,
    equation: Equation,
    grid: Grid,
    start: Start,
    task: Task,
    run: Run,
    estimate: Estimate,
    finite: Check,
) -> Outcome:
    scheme = task.scheme
    fields, resolution = scheme.conclude(run.records)
    checks = [*scheme.checks(task.plan), finite, *method.control.checks(estimate), *resolution]
    if equation.field is not None:
        first = scheme.observe(scheme.initial, False)["density"]
        times, density = (
            jnp.append(start.time, task.plan.times),
            jnp.vstack([first, fields["density"]]),
        )
        field, times, density = jax.lax.stop_gradient((equation.field, times, density))
        checks += force_checks(field, grid, times, density)
    fields |= {"time_error": estimate.error, "steps": estimate.steps}
    return Outcome(fields, scheme.final(run.state), checks)
