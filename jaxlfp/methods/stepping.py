"""What the methods that take time steps share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..arguments import Scalar
from ..checks import Check, Report
from ..grid import Grid
from ..initial import Start
from ..precision import HOW_TO_ENABLE, compiled, float64_is_on
from ..problem import Equation, Problem
from ..state import State
from .base import Clock, Fields, Method, Outcome
from .loop import Schedule, march, schedule


class Scheme(eqx.Module):
    """A problem discretised in x and v: everything that does not depend on the step size."""

    initial: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def step(self, dt: Scalar) -> Callable[[Any], Any]:
        """The step of size `dt`, as a callable PyTree of precomputed coefficients."""

    @abc.abstractmethod
    def observe(self, state: Any, with_f: bool) -> Fields:
        """The density of a state and, if asked, f."""

    @abc.abstractmethod
    def final(self, state: Any) -> State:
        """A state in the form from which a later run goes on."""

    def distribution(self, state: Any) -> Float[Array, "nx nv"]:
        """f on the grid."""
        return self.observe(state, True)["f"]

    def checks(self, plan: Schedule) -> list[Check]:
        """Whether this scheme can take these steps."""
        return []


class Stepper(eqx.Module):
    """A method's single step, for your own loops: `state = stepper(state)` from `.initial`."""

    scheme: Scheme
    step: Callable[[Any], Any]

    @property
    def initial(self) -> Any:
        """The initial state, as a PyTree of arrays."""
        return self.scheme.initial

    def __call__(self, state: Any) -> Any:
        """The state one step later."""
        return _advance(self.step, state)

    def density(self, state: Any) -> Float[Array, " nx"]:
        """ρ on the grid."""
        return _density(self.scheme, state)

    def f(self, state: Any) -> Float[Array, "nx nv"]:
        """f on the grid."""
        return _distribution(self.scheme, state)


class SteppingMethod(Method):
    """A method with steps of at most `dt`. Subclasses implement `scheme`."""

    dt: eqx.AbstractVar[float | None]

    @abc.abstractmethod
    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> Scheme:
        """Discretise the problem in x and v, for a run until the time `end`."""

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple[Method, Clock]:
        assert self.dt is not None
        # The schedule holds the steps. Forgetting dt here lets every dt share one compilation.
        return dataclasses.replace(self, dt=1.0), schedule(start, times, self.dt, traced)

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Clock, with_f: bool
    ) -> Outcome:
        assert isinstance(clock, Schedule)
        scheme = self.scheme(equation, grid, start, clock.times[-1], with_f)
        state, fields = march(
            scheme.step, scheme.initial, clock, lambda state: scheme.observe(state, with_f)
        )
        return Outcome(fields, scheme.final(state), scheme.checks(clock))

    def stepper(self, problem: Problem, grid: Grid) -> Stepper:
        """The single step of size `dt`, factored once. It needs JAX in float64."""
        if not float64_is_on():
            raise ValueError(
                f"JAX is in float32, but a stepper's state needs float64. {HOW_TO_ENABLE}"
            )
        if self.dt is None:
            raise ValueError(
                f"dt = None, but a single step needs a size: {type(self).__name__}(dt)."
            )
        equation, start = self.accept(problem, grid, with_f=True)
        # A loop of unknown length is judged as a hundred steps.
        plan = schedule(0.0, (100 * self.dt,), self.dt, traced=False)
        stepper, report = _build(self, equation, grid, start, plan)
        return report.enforce(stepper)


@compiled
def _build(
    method: SteppingMethod, equation: Equation, grid: Grid, start: Start, plan: Schedule
) -> tuple[Stepper, Report]:
    scheme = method.scheme(equation, grid, start, start.time + plan.times[-1], True)
    checks = method.input_checks(equation, start) + scheme.checks(plan)
    return Stepper(scheme, scheme.step(plan.sizes[0])), Report(checks)


@compiled
def _advance(step: Callable[[Any], Any], state: Any) -> Any:
    return step(state)


@compiled
def _density(scheme: Scheme, state: Any) -> Array:
    return scheme.observe(state, False)["density"]


@compiled
def _distribution(scheme: Scheme, state: Any) -> Array:
    return scheme.distribution(state)
