"""The one refinement loop: plan on the host until the tolerance holds, or run a fixed plan.

A method supplies its levels of resolution, and a run at a given level with its estimated error.
"""

import abc
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from ..model.state import Outcome
from ..support.tracing import is_traced

Level = TypeVar("Level")
Result = TypeVar("Result")


class Attempt(NamedTuple, Generic[Level, Result]):
    """A run at one level of resolution.

    Attributes:
        excess: its estimated error over its tolerance, without derivatives. It is traced if the
            run is under `jit` or `vmap`.
    """

    level: Level
    result: Result
    excess: Any


class Refinement(abc.ABC, Generic[Level, Result]):
    """One request to one method, ready to be run at any level of resolution.

    A level fixes every size of a run. It is a PyTree in which those are static.
    """

    @abc.abstractmethod
    def first_level(self) -> Level:
        """The level to begin with, planned from whatever in the problem is not traced."""

    @abc.abstractmethod
    def attempt(self, level: Level) -> Attempt[Level, Result]:
        """Run at this level, and estimate the error."""

    @abc.abstractmethod
    def next_level(self, attempts: list[Attempt[Level, Result]]) -> Level | None:
        """A finer level, or None if the last attempt will do or nothing would help."""

    @abc.abstractmethod
    def outcome(self, attempt: Attempt[Level, Result]) -> Outcome:
        """The chosen attempt on the user's grid, with its checks."""

    def is_default(self, level: Level) -> bool:
        """Whether a run under `jit` would take this level anyway, so that it need not be kept."""
        return False

    def comparable(self, attempts: list[Attempt[Level, Result]]) -> list[Attempt[Level, Result]]:
        """The last attempts whose errors can be compared. Only they count as refinements."""
        return attempts

    def best(self, fixed: Level | None, most_refinements: int) -> Attempt[Level, Result]:
        """The first attempt that meets the tolerance, or else the most accurate.

        At a `fixed` level, or with traced numbers, there is only one.
        """
        attempts = [self.attempt(self.first_level() if fixed is None else fixed)]
        if fixed is not None or is_traced(attempts[0].excess):
            return attempts[0]
        while len(attempts) <= most_refinements and (level := self.next_level(attempts)):
            attempts = self.comparable([*attempts, self.attempt(level)])
        if attempts[-1].excess <= 1:
            return attempts[-1]
        return min(reversed(attempts), key=lambda each: np.nan_to_num(each.excess, nan=np.inf))
