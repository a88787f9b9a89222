"""The interface of the methods that take time steps."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..model.centring import centred
from ..model.grid import Grid
from ..model.problem import Equation, Problem, validate
from ..model.state import Outcome, State
from ..stepping.chunked import ChunkedRunner, step_of_size, steps_per_chunk
from ..stepping.loop import Run, Runner
from ..stepping.schedule import MOST_STEPS, Schedule, schedule
from ..stepping.scheme import Scheme, Stepper
from ..support.arguments import Scalar
from ..support.checks import Check, Report
from ..support.compilation import compiled_quickly, in_numpy_if_known, standard_rules
from ..support.host import detach, on_device, on_host
from ..support.precision import HOW_TO_ENABLE, float64_is_on
from ..support.progress import is_shown
from ..support.tracing import is_concrete
from .compiled import CompiledMethod, PreparedRun, postprocessed
from .initial import Start

# A user's own loop has no known length, and is judged as if it took this many steps.
_STEPS_OF_A_LOOP = 100


class PlannedRun(NamedTuple):
    """The arguments of `CompiledMethod.run`, for a method that takes steps."""

    equation: Equation
    grid: Grid
    start: Start
    plan: Schedule
    with_f: bool


class SteppingMethod(CompiledMethod):
    """A method with steps of at most `dt`. Subclasses implement `start` and `scheme`."""

    dt: eqx.AbstractVar[float | None]

    @abc.abstractmethod
    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> Scheme:
        """Discretise the problem in x and v, for a run until the time `end`."""

    @property
    def fixes_resolution(self) -> bool:
        return self.dt is not None or super().fixes_resolution

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Self, Schedule]:
        return self.with_unit_step(), schedule(start, times, self._required_dt(), traced)

    def with_unit_step(self) -> Self:
        """A copy with dt = 1, so that every dt shares one compilation.

        The steps of a run are taken from its schedule, and not from dt.
        """
        return self.replacing("dt", 1.0)

    def execute(self, prepared: PreparedRun) -> Outcome:
        equation, grid, start, _, request = prepared
        if not is_concrete((self, equation, start, request)):
            return super().execute(prepared)
        runner = self.host_runner(prepared)
        method, plan = self.plan_for(prepared, traced=False)
        outcome = method.run_with(runner, PlannedRun(equation, grid, start, plan, request.with_f))
        return postprocessed(outcome, method, equation, grid, start)

    def host_runner(self, prepared: PreparedRun) -> ChunkedRunner:
        """A runner that drives the steps from Python."""
        request = prepared.request
        memory = self.working_bytes(prepared.grid, request.with_f)
        if (checkpoints := request.checkpoints) is not None:
            return ChunkedRunner(
                checkpoints.steps_between(memory), request.progress, checkpoints.store
            )
        budget = steps_per_chunk(4 * memory)  # A bar moves four times as often as work is saved.
        is_long = self.dt is None or request.times[-1] - prepared.begin > budget * self.dt
        shows_a_bar = is_shown(request.progress) and is_long
        return ChunkedRunner(budget if shows_a_bar else MOST_STEPS, request.progress)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Schedule, with_f: bool
    ) -> Outcome:
        return self.run_with(Runner(), PlannedRun(equation, grid, start, clock, with_f))

    def run_with(self, runner: Runner, planned: PlannedRun) -> Outcome:
        """Solve up to the saved times, with the time loop driven by `runner`."""
        equation, grid, start, plan, with_f = planned
        scheme = self.scheme(equation, grid, start, plan.times[-1], with_f)
        checks, inputs = checks_before_a_run(*detach((self, scheme, equation, grid, start, plan)))
        runner.check_inputs(inputs)
        run = self.march(runner, scheme, planned._replace(plan=plan.moved(plan.motion)))
        detached = detach((equation, grid, start, plan, run))
        if (error := self.density_error(*detached)) is not None:
            run = run._replace(records=run.records | {"error": error})
        fields, more = scheme.conclude(on_device(run.records))
        checks += [*more, *self.run_checks(equation, grid, start, plan, run)]
        return Outcome(fields, final_state(scheme, run.state), checks)

    def march(self, runner: Runner, scheme: Scheme, planned: PlannedRun) -> Run:
        """Take all the steps of the planned run with this scheme."""
        return runner.march(scheme, planned.plan, planned.with_f)

    def scheme_checks(self, scheme: Scheme, grid: Grid, plan: Schedule) -> list[Check]:
        """Whether a scheme on the user's grid can take these steps."""
        return scheme.checks(plan)

    def density_error(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> Float[Array, " nt"] | None:
        """The error of the density at each saved time, if known.

        It becomes `Solution.error`, and `run_checks` finds it in `run.records["error"]`.
        """
        return None

    def run_checks(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> list[Check]:
        """Checks on a finished run that need the whole problem."""
        return []

    def stepper(self, problem: Problem, grid: Grid) -> Stepper:
        """The single step of size `dt`, factored once. It needs JAX in float64."""
        if not float64_is_on():
            raise ValueError(
                f"JAX is in float32, but a stepper's state needs float64. {HOW_TO_ENABLE}"
            )
        validate(problem, grid)
        dt, (problem, grid) = self._required_dt(), centred(problem, grid)
        equation, start = self.accept(problem, grid, with_f=True)
        plan = schedule(0.0, (_STEPS_OF_A_LOOP * dt,), dt, traced=False)
        with standard_rules():
            times = on_host(start.time) + np.append(0.0, plan.times)
            scheme = self.scheme(equation, grid, start, times[-1], True)
            _, report = checks_before_a_run(*detach((self, scheme, equation, grid, start, plan)))
            stepper = Stepper(scheme, step_of_size(scheme, plan.sizes[0]))
            report = report.joined(Report(self.stepper_checks(stepper, equation, grid, times)))
        return report.lenient().enforce(on_device(stepper))

    def stepper_checks(
        self, stepper: Stepper, equation: Equation, grid: Grid, times: Array
    ) -> list[Check]:
        """Further checks on a stepper that is to run between these two times."""
        return []

    def _required_dt(self) -> float:
        if self.dt is None:
            raise ValueError(
                f"dt = None, but a stepper needs a fixed step. Use {self.shown_as}(dt=...)."
            )
        return self.dt


@in_numpy_if_known
def checks_before_a_run(
    method: SteppingMethod,
    scheme: Scheme,
    equation: Equation,
    grid: Grid,
    start: Start,
    plan: Schedule,
) -> tuple[list[Check], Report]:
    """The checks on a scheme, and a report of those with the checks on the input."""
    checks = method.scheme_checks(scheme, grid, plan)
    return checks, Report(method.input_checks(equation, start) + checks)


@compiled_quickly
def final_state(scheme: Scheme, state: PyTree) -> State:
    """The `State` for the last state of a time loop: `scheme.final`, compiled."""
    return scheme.final(state)
