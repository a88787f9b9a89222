"""A run of a `Method` on a line: as one compiled program, or driven from Python."""

from typing import NamedTuple, cast

from .initial import Start
from .methods.base import Method
from .methods.stepping import SteppingMethod
from .model.grid import Grid
from .model.problem import Equation, Problem
from .model.state import Fields, Outcome, State
from .review import review
from .stepping.legs import Legs, steps_in_a_leg
from .stepping.schedule import MOST_STEPS, Clock
from .support.arguments import Scalar, as_float
from .support.checks import Report
from .support.host import frozen
from .support.precision import compiled
from .support.progress import is_shown
from .support.tracing import is_staging, is_traced

_UPDATES_IN_A_LEG = 4  # A bar moves more often than the command line saves its work.


class Result(NamedTuple):
    """What the compiled part of a solve returns."""

    fields: Fields
    state: State
    report: Report


class Job(NamedTuple):
    """A problem that a method has accepted, from the time `begin` to each of `times`."""

    method: Method
    equation: Equation
    grid: Grid
    start: Start
    begin: float
    times: tuple[float, ...]
    with_f: bool

    @staticmethod
    def of(
        method: Method, problem: Problem, grid: Grid, times: tuple[float, ...], with_f: bool
    ) -> "Job":
        """The job for a problem."""
        equation, start = method.accept(problem, grid, with_f)
        return Job(method, equation, grid, start, problem.start, times, with_f)

    @property
    def takes_steps(self) -> bool:
        """Whether it has a time loop, which can be cut into legs."""
        return isinstance(self.method, SteppingMethod) and self.method.takes_steps(self.equation)

    def run(self, progress: bool | None) -> Result:
        """Run it in the way that suits it. `progress` is as for `solve`."""
        if not self.takes_steps or is_staging():
            return self.at_once()
        method = cast(SteppingMethod, self.method)
        if is_traced((method, self.equation, self.start)):
            return self._for_derivatives().at_once()
        budget = steps_in_a_leg(_UPDATES_IN_A_LEG * method.working_bytes(self.grid, self.with_f))
        if method.decides_as_it_goes:
            return self.in_legs(Legs(budget if is_shown(progress) else MOST_STEPS, progress))
        if is_shown(progress) and method.steps_for(self.times[-1] - self.begin) > budget:
            return self.in_legs(Legs(budget, progress))
        return self.at_once()

    def at_once(self) -> Result:
        """Plan the run, and make it in one compiled program."""
        method, equation, grid, start, begin, times, with_f = self
        method, clock = method.plan(begin, times, is_traced((method, equation, start)))
        return _run(method, equation, grid, start, clock, as_float(times[-1]), with_f)

    def in_legs(self, legs: Legs) -> Result:
        """The same, driven from Python, if it `takes_steps`."""
        _, equation, grid, start, begin, times, with_f = self
        method, plan = cast(SteppingMethod, self.method).plan(begin, times, traced=False)
        outcome = method.run_with(legs, equation, grid, start, plan, with_f)
        return _complete(outcome, method, equation, grid, start, as_float(times[-1]), with_f)

    def _for_derivatives(self) -> "Job":
        """Under `grad` alone the numbers are still known, and the method may choose by them."""
        equation, start = frozen((self.equation, self.start))
        if is_traced((equation, start)):
            return self
        chosen = self.method.for_derivatives(equation, self.grid, start, self.times, self.with_f)
        return self._replace(method=chosen)


@compiled
def _run(
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    clock: Clock,
    end: Scalar,
    with_f: bool,
) -> Result:
    outcome = method.run(equation, grid, start, clock, with_f)
    return _complete(outcome, method, equation, grid, start, end, with_f)


@compiled
def _complete(
    outcome: Outcome,
    method: Method,
    equation: Equation,
    grid: Grid,
    start: Start,
    end: Scalar,
    with_f: bool,
) -> Result:
    """Add to a method's outcome the fields and the checks that every method shares."""
    checks = [*method.input_checks(equation, start), *outcome.checks]
    fields, checks = review(outcome.fields, checks, equation, grid, start, end, with_f)
    return Result(fields, outcome.state, Report(checks))
