"""The traced numbers in a problem: its own, and those that its functions close over."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from ..support.program import Program
from ..support.tracing import has_tracers
from .boundaries import Inflow, of_x_and_v
from .forces import Harmonic, Poisson
from .grid import Grid
from .problem import Problem
from .profiles import Profile
from .scan import intervals_for


class UsersFunction(NamedTuple):
    """A function in a problem, with the term that it gives and the names of its variables."""

    term: str
    function: Callable[..., Any]
    variables: tuple[str, ...]

    def program(self, grid: Grid) -> Program | None:
        """It traced for the points of a grid, or None if it is written with NumPy."""
        with contextlib.suppress(Exception):  # The method that takes it reports any fault.
            return Program(self.function, *self.points(grid))
        return None

    def scan_intervals(self, grid: Grid) -> int:
        """Into how many intervals a scan first cuts the window."""
        points = np.broadcast(*self.points(grid)).size
        return intervals_for(self.program(grid), points)

    def points(self, grid: Grid) -> list[np.ndarray]:
        """Its arguments for the points of a grid."""
        x, v = np.zeros((grid.ndim, *grid.shape)), np.zeros((1, grid.nv))
        x = x if grid.ndim > 1 else x.T if "v" in self.variables else x[0]
        return [{"t": np.zeros(()), "x": x, "v": v}[name] for name in self.variables]


def is_a_users_function(value: Any) -> bool:
    """Whether this part of a problem is a function or a module of the user's."""
    return callable(value) and not isinstance(value, Harmonic)


def functions_in(problem: Problem, ndim: int) -> Iterator[UsersFunction]:
    """Each of the user's functions in a problem."""
    force = problem.force.external if isinstance(problem.force, Poisson) else problem.force
    found: list[tuple[str, Any, tuple[str, ...]]] = [
        ("force", force, ("t", "x")),
        ("friction", problem.friction, ("x", "v")),
        ("noise", problem.noise, ("x",)),
        ("brownian", problem.brownian, ("x",)),
        ("loss", problem.loss, ("x",)),
    ]
    inflows = [
        ("Inflow", end.f) for end in (problem.left, problem.right) if isinstance(end, Inflow)
    ]
    for term, given in [("initial", problem.initial), ("source", problem.source), *inflows]:
        if isinstance(given, Profile):
            found += [(term, each.density, ("x",)) for each in given.terms_in(problem.s, ndim)]
        elif callable(given):
            found.append((term, of_x_and_v(given) if term == "Inflow" else given, ("x", "v")))
    return (UsersFunction(*each) for each in found if is_a_users_function(each[1]))


def closed_over(problem: Problem, grid: Grid) -> list[Tracer] | None:
    """The tracers in a problem's functions, or None if one hides any from a `Program`."""
    found: dict[int, Tracer] = {}
    for each in functions_in(problem, grid.ndim):
        if (program := each.program(grid)) is not None:
            found |= {id(z): z for z in program.constants if isinstance(z, Tracer)}
            continue
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            if has_tracers(each.function(*map(jax.device_put, each.points(grid)))):
                return None
    return list(found.values())
