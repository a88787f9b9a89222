"""Translation of a problem in x, so that its domain is centred on 0.

Methods and their states count x from the middle of the grid. The driver translates a problem to
those coordinates, and a `Solution` translates positions back.
"""

import copy
import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..support.host import on_host
from ..support.tracing import is_traced
from .boundaries import End, Inflow
from .forces import Harmonic, Poisson
from .grid import Grid
from .problem import Problem
from .profiles import MappedProfile, Point, Profile
from .signatures import is_of_v_alone
from .solution import Solution


def centred(problem: Problem, grid: Grid) -> tuple[Problem, Grid]:
    """The problem and the grid, with x counted from the middle of the grid.

    An earlier solution in the problem is taken on the grid of its own method.
    """
    problem = problem.without_zero_terms()
    for name in ("initial", "source"):
        earlier = getattr(problem, name)
        if isinstance(earlier, Solution) and not np.array_equal(earlier.grid.middle, grid.middle):
            raise ValueError(
                f"{name} is a solution on the bounds {earlier.grid.bounds}, but the grid has "
                f"{grid.bounds}. To continue from it, use bounds that have the same middle."
            )
        if isinstance(earlier, Solution):
            problem = copy.copy(problem)
            object.__setattr__(problem, name, earlier.resolved)
    if grid.is_centred:
        return problem, grid
    middle, moved = np.asarray(grid.middle), copy.copy(problem)
    terms = {name: _moved_term(getattr(problem, name), middle) for name in _TERMS_OF_X}
    ends = {side: _moved_end(getattr(problem, side), middle) for side in ("left", "right")}
    # Bypass the constructor, which would refuse values set by a study.
    for name, value in (terms | ends | {"force": _moved_force(problem.force, middle)}).items():
        object.__setattr__(moved, name, value)
    return moved, grid.centred()


def in_users_terms(message: str, grid: Grid) -> str:
    """A method's message, with a note on the origin of x if it names x or lx on a shifted grid."""
    if grid.is_centred or not re.search(r"\blx\b|\bx = ", message):
        return message
    return (
        f"{message} Here x counts from {grid.middle}, the middle of the bounds, and lx is half "
        "the length of the domain."
    )


_TERMS_OF_X = ("initial", "source", "friction", "noise", "brownian", "loss")


class _Moved(eqx.Module):
    """A user's function, called with x counted from `middle`. x is its argument number `place`."""

    function: Callable[..., Any]
    middle: np.ndarray
    place: int = eqx.field(static=True, default=0)

    def __call__(self, *arguments: Any) -> Any:
        before, (x, *after) = arguments[: self.place], arguments[self.place :]
        # In more dimensions than one, the first axis of x holds the components.
        middle = self.middle.reshape(self.middle.shape + (1,) * (x.ndim - self.middle.ndim))
        return self.function(*before, x + middle, *after)


def _moved_term(given: Any, middle: np.ndarray) -> Any:
    if isinstance(given, Solution):
        return dataclasses.replace(given, grid=given.grid.centred())
    if isinstance(given, Profile):
        return MappedProfile(given, functools.partial(_moved_term, middle=middle))
    if isinstance(given, Point):
        return eqx.tree_at(lambda point: point.at, given, _moved_position(given.at, middle))
    return _Moved(given, middle) if callable(given) else given


def _moved_force(force: Any, middle: np.ndarray) -> Any:
    if isinstance(force, Harmonic):
        return eqx.tree_at(lambda trap: trap.centre, force, _moved_position(force.centre, middle))
    if isinstance(force, Poisson) and force.external is not None:
        return eqx.tree_at(
            lambda field: field.external, force, _moved_force(force.external, middle)
        )
    return _Moved(force, middle, place=1) if callable(force) else force


def _moved_end(end: End, middle: np.ndarray) -> End:
    if not isinstance(end, Inflow) or is_of_v_alone(end.f):
        return end
    return eqx.tree_at(lambda wall: wall.f, end, _moved_term(end.f, middle))


def _moved_position(given: Any, middle: np.ndarray) -> Any:
    given = on_host(given)
    if not middle.ndim:
        return given - middle
    if not isinstance(given, tuple):  # The number 0 stands for the origin, and no other is valid.
        given = (jnp.where(given == 0, 0.0, jnp.nan) if is_traced(given) else given,) * len(middle)
    return tuple(component - at for component, at in zip(given, middle, strict=True))
