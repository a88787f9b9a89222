"""The one interface between a method and the rest of jaxlfp."""

import abc
import copy
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import equinox as eqx

from ..model.features import BY_VALUE, Feature
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.problem import Problem
from ..model.state import Outcome
from ..stepping.chunked import Checkpoints
from ..support import arguments
from ..support.checks import Check
from ..support.host import numpy_for
from .open_line.propagators import KineticPropagator, Propagator
from .scope import Analysis, Scope, refusal

NOT_CONCRETE = "adapted cannot run on traced numbers. Call it outside jit and vmap."


class Request(NamedTuple):
    """What a method is asked for.

    Attributes:
        times: those to save, which are concrete and increase. A steady state has the one time 0.
        with_f: f is wanted on the grid, beside the density.
        progress: as for `solve`.
        checkpoints: where a long run may save its work, and find it again after an interruption.
        in_full: False if the problem has been solved and checked before, and only the state or
            the law of exits is wanted. A method may then skip the fields on the grid and its
            estimate of the error.
        until, octaves: for the law of exits, the last time since the start, which may be traced,
            and about how many octaves below that the first exits lie. The outcome then has the
            fields "law" and, with an estimate of the error, "coarse_law".
    """

    analysis: Analysis = Analysis.TRANSIENT
    times: tuple[float, ...] = (0.0,)
    with_f: bool = False
    progress: bool | None = None
    checkpoints: Checkpoints | None = None
    in_full: bool = True
    until: Any = None
    octaves: int = 0

    @staticmethod
    def of(problem: Problem, times: Any, save: str) -> "Request":
        """From a user's `save`, and a list of times or the word "steady" or "exit_time".

        In place of the times there may be records, such as `Exits`.
        """
        with_f = arguments.saves_f(save)
        if isinstance(times, HasRequest):
            return times.request(problem)
        if not isinstance(times, str):
            return Request(times=problem.saved_times(times), with_f=with_f)
        if times not in (Analysis.STEADY.value, Analysis.EXIT_TIME.value):
            raise ValueError(f'times = {times!r}, but a word must be "steady" or "exit_time".')
        return Request(Analysis(times), with_f=with_f)


@runtime_checkable
class HasRequest(Protocol):
    """Data whose likelihood needs something of a method."""

    def request(self, problem: Problem) -> Request:
        """What it needs."""
        ...


class Method(eqx.Module):
    """A way to solve the equation. A subclass declares its `scope`, and implements `solve`.

    Its fields are its options, which a run file sets by the names of the constructor's arguments.

    Attributes:
        propagator: the closed form for linear motion of the equation that it solves.
    """

    scope: ClassVar[Scope] = Scope()
    propagator: ClassVar[type[Propagator]] = KineticPropagator

    @abc.abstractmethod
    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        """Answer a request. It gets float64, a grid centred on 0, and only what the scope takes."""

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        """About how much memory a run takes, apart from its result."""
        return 0

    def adapted(self, problem: Problem, grid: Grid, times: Any, save: str = "f") -> Self:
        """This method with any grids that it would choose for a problem, fixed."""
        return self

    def centred_on(self, grid: Grid) -> Self:
        """This method with any positions among its options counted from the middle of a grid."""
        return self

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        """For a scope that `adapts`, whether this problem is solved much better outside `vmap`."""
        return False

    def require(
        self, features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT
    ) -> None:
        """Refuse these by name, unless the scope takes them."""
        if message := refusal(type(self).__name__, self.scope, features, analysis):
            raise ValueError(message)

    def refusals_by_value(self, medium: Medium) -> list[Check]:
        """`require`, for traced numbers, which show only at run time what they ask for."""
        return [
            Check(numpy_for(medium).logical_not(is_used(medium)), 0, message, fatal=True)
            for feature, is_used in BY_VALUE.items()
            if (message := refusal(type(self).__name__, self.scope, frozenset({feature})))
        ]

    def require_derivatives(self) -> None:
        """Refuse a JAX transformation or a fit by name, unless the scope takes them."""
        if not self.scope.has_derivatives:
            raise ValueError(
                f"{type(self).__name__} cannot take jit, vmap, grad or fit: its result has no "
                "derivative. Call solve outside them, or use sweep."
            )

    def replacing(self, name: str, value: object) -> Self:
        """A copy with one field changed, past the checks of its constructor."""
        getattr(self, name)  # A misspelt name must fail, and not add a field.
        method = copy.copy(self)
        object.__setattr__(method, name, value)
        return method
