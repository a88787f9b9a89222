"""The interface between `solve` and a method."""

import abc
import copy
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from ..initial import Start
from ..model.features import BY_VALUE, FORCES, UNSTEADY, Feature
from ..model.footprint import FLOAT_BYTES
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.state import OpenState, Outcome
from ..stepping.schedule import Clock
from ..support.arguments import Scalar, as_float
from ..support.checks import Check
from ..transforms.sampled import sample_velocities
from ..velocity.quadrature import weights_bytes

NOT_CONCRETE = "adapted needs concrete numbers. Call it outside jit and vmap."


@dataclasses.dataclass(frozen=True)
class Scope:
    """What a method takes. The default method, the refusals and the manual's table come from it.

    Attributes:
        takes: the features that it solves. A problem with any other is refused.
        not_together: pairs of those features that it solves only apart.
        call: how to ask for it.
        only_for: the range of ε in which it is right, in words, or None for every ε. Only a
            method for every ε is ever chosen unasked.
        error_in_time, use: how right it is, and what it is for, in words.
        is_random: its result has a sampling error, so it too is never chosen unasked.
    """

    takes: frozenset[Feature] = frozenset()
    call: str = ""
    only_for: str | None = None
    error_in_time: str = ""
    use: str = ""
    not_together: tuple[tuple[Feature, Feature], ...] = ()
    is_random: bool = False

    def refuses(self, features: frozenset[Feature]) -> str:
        """What among these features it cannot take, in words, or "" if it takes them."""
        if unknown := features - self.takes:
            # If it takes no force at all, the kind does not matter.
            unknown -= UNSTEADY if Feature.FORCE in unknown else set()
            return " or ".join(feature.value for feature in Feature if feature in unknown)
        pairs = (pair for pair in self.not_together if features.issuperset(pair))
        return " together with ".join(feature.in_full for feature in next(pairs, ()))


class AnyMethod(eqx.Module):
    """A way to solve the equation, which declares in `scope` what it takes."""

    scope: ClassVar[Scope] = Scope()

    def require(self, features: frozenset[Feature]) -> None:
        """Refuse these features, unless this method takes them."""
        if refused := self.scope.refuses(features):
            raise ValueError(self._refusal(refused, features))

    def replacing(self, name: str, value: Any) -> Self:
        """A copy with one field changed, past the checks of its constructor."""
        method = copy.copy(self)
        object.__setattr__(method, name, value)
        return method

    def _refusal(self, refused: str, features: frozenset[Feature]) -> str:
        from .catalogue import refusal  # It lists the subclasses of this class.

        return refusal(self, refused, features)

    @abc.abstractmethod
    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        """About how much memory a run takes, apart from its result."""


class Method(AnyMethod):
    """A method that is one compiled program on the user's grid: its `start`, and its `run`."""

    takes_force: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        # A method written for release 0.1 declares `takes_force` in place of a scope.
        super().__init_subclass__(**options)
        if "scope" not in vars(cls) and vars(cls).get("takes_force"):
            cls.scope = Scope(cls.scope.takes | FORCES)
        cls.takes_force = Feature.FORCE in cls.scope.takes

    def accept(self, problem: Problem, grid: Grid, with_f: bool) -> tuple[Equation, Start]:
        """Split a problem into the two parts that the compiled code takes."""
        self.require(problem.features)
        return Equation.of(problem, grid), self.start(problem, grid)

    def input_checks(self, equation: Equation, start: Start) -> list[Check]:
        """Whether the parameters are in range and the initial state is resolved."""
        # A traced number shows only now whether it asks for something that is not taken.
        refusals = [
            Check(
                jnp.logical_not(is_used(equation)),
                0,
                self._refusal(feature.value, frozenset({feature})),
                fatal=True,
            )
            for feature, is_used in BY_VALUE.items()
            if feature not in self.scope.takes
        ]
        return [*equation.checks(), *refusals, *start.checks]

    def plan(self, start: float, times: tuple[float, ...], traced: bool) -> tuple["Method", Clock]:
        """Do, before compilation, whatever needs the times as concrete numbers.

        Returns the method to compile and its clock. `traced` is true under a transformation.
        """
        return self, Clock(as_float(times))

    def in_space(self, problem: Problem, grid: Grid, times: tuple[float, ...]) -> Outcome:
        """The solution in two or three dimensions, from a method whose scope has them."""
        raise NotImplementedError

    def for_derivatives(
        self, equation: Equation, grid: Grid, start: Start, times: tuple[float, ...], with_f: bool
    ) -> "Method":
        """The method to compile under `grad` alone, where the numbers of a run are still known."""
        return self

    def closed_form(self, equation: Equation, start: Start, elapsed: Scalar) -> OpenState | None:
        """The state after a time, if it can be written down without a run, and rewound to any."""
        return None

    def takes_steps(self, equation: Equation) -> bool:
        """Whether each saved time is reached from the one before, and not from the start."""
        return False

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        # The samples of the initial state, their series in v, and the modes of those.
        sampling = 3 * grid.nx * sample_velocities(grid, refine=1).size
        return FLOAT_BYTES * sampling + with_f * weights_bytes(grid.nv)

    @abc.abstractmethod
    def start(self, problem: Problem, grid: Grid) -> Start:
        """The initial state in this method's form: `nodal_start` or `spectral_start`."""

    @abc.abstractmethod
    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Any, with_f: bool
    ) -> Outcome:
        """Solve up to the times of the clock that `plan` made. This runs compiled."""
