"""Methods that run compiled on the user's grid, on a line."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.memory import FLOAT_BYTES
from ..model.problem import Equation, Problem
from ..model.solution import FIELDS
from ..model.state import Outcome
from ..stepping.chunked import Checkpoints
from ..stepping.schedule import SavedTimes
from ..support.arrays import xp
from ..support.checks import Check, Report, refuse_early
from ..support.compilation import compiled, in_numpy_if_known
from ..support.host import detach
from ..support.progress import progress_bar
from ..support.tracing import has_tracers, is_staging
from ..transforms.sampled import sample_velocities
from ..velocity.quadrature import weights_bytes
from .initial import Start
from .interface import Method, Request
from .postprocess import postprocess


class PreparedRun(NamedTuple):
    """A request, with its problem split into the parts that compiled code takes.

    Attributes:
        begin: the time of the initial state, as a concrete number.
    """

    equation: Equation
    grid: Grid
    start: Start
    begin: float
    request: Request


class CompiledMethod(Method):
    """A method whose `run` is compiled, and so has derivatives and can be batched.

    A subclass implements `start` and `run`. In a plain call Python calls `run`, which compiles its
    own parts. Under `jit` it is one program.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.scope = dataclasses.replace(cls.scope, has_derivatives=True, batches=True)

    @abc.abstractmethod
    def start(self, problem: Problem, grid: Grid) -> Start:
        """The initial state in this method's form: `nodal_start` or `spectral_start`."""

    @abc.abstractmethod
    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Any, with_f: bool
    ) -> Outcome:
        """Solve up to the times of the clock that `plan` made."""

    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        equation, start = Equation.of(problem, grid), self.start(problem, grid)
        return self.execute(PreparedRun(equation, grid, start, problem.start, request))

    def execute(self, prepared: PreparedRun) -> Outcome:
        """Carry out a prepared run. With checkpoints, the work is saved as it goes."""
        if prepared.request.checkpoints is None:
            return self._at_all_times(prepared)
        return self._in_groups_of_times(prepared, prepared.request.checkpoints)

    def accept(self, problem: Problem, grid: Grid, with_f: bool) -> tuple[Equation, Start]:
        """Refuse a problem that the scope lacks, and return its equation and initial state.

        This is for callers that do not go through `solve`. The result does not depend on `with_f`.
        """
        self.require(problem.features)
        return Equation.of(problem, grid), self.start(problem, grid)

    def input_checks(self, equation: Equation, start: Start) -> list[Check]:
        """Whether the parameters are in range and the initial state is resolved."""
        return [*equation.checks(), *self.refusals_by_value(equation), *start.checks]

    def plan(
        self, start: float, times: tuple[float, ...], traced: bool
    ) -> tuple["CompiledMethod", SavedTimes]:
        """Do, before compilation, whatever needs the times as concrete numbers.

        Returns the method to compile and its clock. `traced` is true under a transformation.
        """
        return self, SavedTimes(xp.asarray(times))

    def plan_for(self, prepared: PreparedRun, traced: bool) -> tuple[Any, Any]:
        """The `plan` of a prepared run, whose clock follows any times that vary."""
        method, clock = self.plan(prepared.begin, prepared.request.times, traced)
        motion = prepared.request.motion_in_time(prepared.begin)
        return method, clock if motion is None else dataclasses.replace(clock, motion=motion)

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        # The samples of the initial state, their series in v, and the modes of those.
        sampling = 3 * grid.nx * sample_velocities(refine=1).size
        return FLOAT_BYTES * sampling + with_f * weights_bytes(grid.nv)

    def _at_all_times(self, prepared: PreparedRun) -> Outcome:
        equation, grid, start, _, request = prepared
        method, clock = self.plan_for(prepared, has_tracers((self, equation, start, request)))
        run = _solved_in_one_program if is_staging() else _solved
        return run(method, equation, grid, start, clock, request.with_f)

    def _in_groups_of_times(self, prepared: PreparedRun, checkpoints: Checkpoints) -> Outcome:
        """Solve for a few times at once, each group from the initial state, and save each."""

        def solved(group: tuple[float, ...]) -> Outcome:
            return self._at_all_times(
                prepared._replace(request=prepared.request._replace(times=group))
            )

        times, store = prepared.request.times, checkpoints.store
        steps = checkpoints.steps_between(
            self.working_bytes(prepared.grid, prepared.request.with_f)
        )
        # A saved time costs about as much as three steps.
        if (count := math.ceil(len(times) / math.ceil(steps / 3))) == 1:
            return solved(times)
        # Groups of one size share a compilation, so the last is filled up with the last time.
        size = math.ceil(len(times) / count)
        padded = times + times[-1:] * (count * size - len(times))
        shapes, outcomes = jax.eval_shape(lambda: solved(padded[:size])), []
        saved = store.saved(indices := store.reserve(count))
        with progress_bar(count, "parts") as bar:
            for number, index in enumerate(indices):
                if index in saved:
                    outcomes.append(store.load(index, shapes))
                else:
                    outcomes.append(solved(padded[number * size : (number + 1) * size]))
                    refuse_early(outcomes[-1].final_report.failures)
                    store.save(index, outcomes[-1])
                bar.update()
        return _concatenated(outcomes, len(times))


def _solved(
    method: CompiledMethod,
    equation: Equation,
    grid: Grid,
    start: Start,
    clock: SavedTimes,
    with_f: bool,
) -> Outcome:
    outcome = method.run(equation, grid, start, clock, with_f)
    return postprocessed(outcome, method, equation, grid, start)


_solved_in_one_program = compiled(_solved)


def postprocessed(
    outcome: Outcome, method: CompiledMethod, equation: Equation, grid: Grid, start: Start
) -> Outcome:
    """Add the checks on the input to the outcome of a run, and postprocess it."""
    checks = [*_input_checks(*detach((method, equation, start))), *outcome.checks]
    checked = Outcome(outcome.fields, outcome.state, checks)
    return postprocess(checked, Medium(**equation.numbers), grid)


@in_numpy_if_known
def _input_checks(method: CompiledMethod, equation: Equation, start: Start) -> list[Check]:
    """`method.input_checks`, evaluated in NumPy unless the arguments are traced."""
    return method.input_checks(equation, start)


def _concatenated(outcomes: list[Outcome], times: int) -> Outcome:
    """One outcome from those of successive groups of times, with the worst of each check."""
    fields = dict(outcomes[-1].fields)
    for name in fields:
        if name == "frames" or "t" in FIELDS[name][0]:
            rows = np.concatenate([outcome.fields[name] for outcome in outcomes])[:times]
            fields[name] = jax.device_put(rows)

    def worst(*checks: Check) -> Check:
        return max(checks, key=lambda check: (not check.holds, check.value))

    checks = map(worst, *(outcome.final_report.checks for outcome in outcomes))
    return Outcome(fields, outcomes[-1].state, report=Report(list(checks)))
