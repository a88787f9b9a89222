"""The one interface between a method and the rest of jaxlfp."""

import abc
import copy
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import numpy as np

from ..model.centring import centred
from ..model.features import BY_VALUE, Feature
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.problem import Problem, validate
from ..model.state import Outcome
from ..stepping.chunked import Checkpoints
from ..support import arguments
from ..support.arrays import xp
from ..support.checks import Check, refuse_early
from ..support.compilation import standard_rules
from ..support.motion import Motion
from ..support.tracing import is_traced
from .open_line.propagators import KineticPropagator, Propagator
from .refinement import Refinement
from .scope import Analysis, Scope, refusal

_NOT_CONCRETE = (
    "adapted cannot run on traced numbers. Call it outside jit and vmap, with typical values of "
    "the parameters, and use the method that it returns inside."
)


class Request(NamedTuple):
    """What a method is asked for.

    Attributes:
        times: the saved times, concrete and increasing. A steady state has the one time 0.
        with_f: f is wanted on the grid, beside the density.
        progress: as for `solve`.
        checkpoints: where a long run may save its work, and find it again after an interruption.
        with_errors: False if the problem has been solved and checked before, and only the state or
            the law of exits is wanted. A method may then skip the fields on the grid and its
            estimate of the error.
        until: for `Analysis.EXITS`, the longest time since the start at which the law of exits is
            needed. It may be traced. The outcome then has the field "law" and, if the method
            estimates its error, a less accurate "coarse_law".
        octaves: for `Analysis.EXITS`, about log₂ of `until` over the time of the earliest exit.
        varied_times: the saved times with their derivatives, if they have any. One number stands
            for the last time, and moves the others with it.
        varied_bounds: the same for the two ends of the grid.
    """

    analysis: Analysis = Analysis.TRANSIENT
    times: tuple[float, ...] = (0.0,)
    with_f: bool = False
    progress: bool | None = None
    checkpoints: Checkpoints | None = None
    with_errors: bool = True
    until: Any = None
    octaves: int = 0
    varied_times: Any = None
    varied_bounds: Any = None

    @property
    def delays(self) -> Any:
        """For each saved time, 0 with its derivatives; or None."""
        return (
            None if self.varied_times is None else Motion.of(self.times, self.varied_times).shifts
        )

    @property
    def instants(self) -> Any:
        """The saved times as an array, with their derivatives."""
        return np.array(self.times) + (0.0 if self.varied_times is None else self.delays)

    def motion_in_time(self, start: float) -> Motion | None:
        """How the steps of a run from this time follow the saved times."""
        if self.varied_times is None:
            return None
        return Motion.of([start, *self.times], xp.append(0.0, self.delays))

    @staticmethod
    def of(problem: Problem, times: Any, save: str) -> "Request":
        """The request for a user's `times` and `save`.

        `times` is a list of times, "steady", "exit_time", or records such as `Exits`.
        """
        with_f = arguments.saves_f(save)
        if isinstance(times, HasRequest):
            return times.request(problem)
        if not isinstance(times, str):
            return Request(times=problem.saved_times(times), with_f=with_f)
        if times not in (Analysis.STEADY.value, Analysis.EXIT_TIME.value):
            raise ValueError(
                f'times = {times!r}, but it must be a list of times, "steady" or "exit_time".'
            )
        return Request(Analysis(times), with_f=with_f)


@runtime_checkable
class HasRequest(Protocol):
    """Records, which say what a method must compute for their likelihood."""

    def request(self, problem: Problem) -> Request:
        """The request whose outcome gives the likelihood of these records."""
        ...


class Method(eqx.Module):
    """A way to solve the equation. A subclass declares its `scope`, and implements `solve`.

    Its fields are its options, which a run file sets by the names of the constructor's arguments.

    Attributes:
        propagator: the exact propagator, under a linear force, of the equation that the method
            solves: the kinetic equation or its diffusion limit.
        takes_dual_numbers: all that it does with a problem's numbers is `compiled` or uses `xp`.
    """

    scope: ClassVar[Scope] = Scope()
    propagator: ClassVar[type[Propagator]] = KineticPropagator
    takes_dual_numbers: ClassVar[bool] = False

    @abc.abstractmethod
    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        """Answer a request. It gets float64, a grid centred on 0, and only what the scope takes."""

    @property
    def shown_as(self) -> str:
        """Its name in messages."""
        return type(self).__name__

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        """About how much memory a run takes, apart from its result."""
        return 0

    @property
    def fixes_resolution(self) -> bool:
        """Whether the user has fixed its resolution. A large error then warns, and is returned."""
        return False

    @property
    def fixes_grids(self) -> bool:
        """Whether that includes its grids, so that even a plain call would not refine them."""
        return self.fixes_resolution

    @property
    def is_adapted(self) -> bool:
        """Whether `adapted` has fixed its grids."""
        return False

    def adapted(self, problem: Problem, grid: Grid, times: Any, save: str = "f") -> Self:
        """This method with the resolution that it would choose for a problem, fixed.

        Under `jit` and `vmap` the resolution cannot follow the numbers. Adapt the method outside,
        for typical values, and use it inside. It still estimates its error, and raises if that is
        too large.

        Args:
            problem, grid, save: as for `solve`.
            times: as for `solve`, or "steady" or "exit_time" for those functions, or the `Exits`
                for `log_likelihood`.
        """
        return self

    def tolerance_for(self, problem: Problem) -> float | None:
        """Its option `tolerance` as it applies to a problem, or None if it has no such option."""
        return getattr(self, "tolerance", None)

    def follows_jumps(self, problem: Problem, term: str, variable: str) -> bool:
        """Whether in dual numbers its points move with the jumps of a term along a variable."""
        return False

    def moves_its_walls(self, problem: Problem) -> bool:
        """Whether it has derivatives in the bounds of the grid."""
        return False

    def centred_on(self, grid: Grid) -> Self:
        """A copy in which any option that is a position is counted from the middle of the grid."""
        return self

    def needs_concrete_values(self, problem: Problem, grid: Grid, request: Request) -> bool:
        """For a scope that `adapts`, whether this problem is solved much better outside `vmap`."""
        return False

    def require(
        self, features: frozenset[Feature], analysis: Analysis = Analysis.TRANSIENT
    ) -> None:
        """Raise a ValueError that names what the scope lacks for these features and analysis."""
        if message := refusal(self.shown_as, self.scope, features, analysis):
            raise ValueError(message)

    def refusals_by_value(self, medium: Medium) -> list[Check]:
        """The checks that do the job of `require` for features that depend on traced numbers."""
        return [
            Check(xp.logical_not(is_used(medium)), 0, message, fatal=True)
            for feature, is_used in BY_VALUE.items()
            if (message := refusal(self.shown_as, self.scope, frozenset({feature})))
        ]

    def require_derivatives(self) -> None:
        """Raise a ValueError unless the method can be used in JAX transformations and fits."""
        if not self.scope.has_derivatives:
            raise ValueError(
                f"{self.shown_as} cannot take jit, vmap, grad or fit, nor sensitivity: its result "
                "has no derivative. Call solve outside them, or use sweep."
            )

    def replacing(self, name: str, value: object) -> Self:
        """A copy with one field changed, without the validation of the constructor."""
        getattr(self, name)  # A misspelt name must fail, and not add a field.
        method = copy.copy(self)
        object.__setattr__(method, name, value)
        return method


class RefiningMethod(Method):
    """A method that chooses its own resolution. A subclass implements `refinement`.

    Attributes:
        level: the resolution that `adapted` has fixed, or None.
    """

    level: Any = eqx.field(default=None, init=False, repr=False)
    max_refinements: eqx.AbstractVar[int]

    takes_dual_numbers = True

    @abc.abstractmethod
    def refinement(self, problem: Problem, grid: Grid, request: Request) -> Refinement:
        """Its levels of resolution for a request. The arguments are as for `solve`."""

    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        refinement = self.refinement(problem, grid, request)
        return refinement.outcome(refinement.best(self.level, self.max_refinements))

    @property
    def fixes_resolution(self) -> bool:
        return self.fixes_grids or super().fixes_resolution

    @property
    def fixes_grids(self) -> bool:
        return self.max_refinements == 0

    @property
    def is_adapted(self) -> bool:
        return self.level is not None

    def adapted(self, problem: Problem, grid: Grid, times: Any, save: str = "f") -> Self:
        validate(problem, grid, takes_space=True)
        request = Request.of(problem, times, save if grid.ndim == 1 else "density")
        self.require(problem.features_on(grid), request.analysis)
        free = self.replacing("level", None).centred_on(grid)
        with jax.enable_x64(True), standard_rules():
            refinement = free.refinement(*centred(problem, grid), request)
            best = refinement.best(None, self.max_refinements)
            if is_traced(best.excess):
                raise TypeError(_NOT_CONCRETE)
            refuse_early(refinement.outcome(best).final_report.checks)
        return self.replacing("level", None if refinement.is_default(best.level) else best.level)
