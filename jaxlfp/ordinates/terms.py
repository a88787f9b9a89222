"""A problem's terms, sampled on cells and ordinates."""

from typing import Any

import numpy as np

from ..model.boundaries import End, Inflow, Thermal
from ..model.grid import Grid
from ..model.parameters import in_range
from ..model.problem import Problem
from ..support.checks import Check
from ..support.host import numpy_for, on_host, peak
from . import media
from .cells import Cells
from .collisions import NEIGHBOURS
from .releases import Release
from .speeds import Ordinates
from .system import Terms, Walls

FAR_OUT = 8
"""A force traps if it points inward everywhere beyond this many lx."""


class Posed:
    """A problem on a user's grid, with everything that releases mass in it.

    Attributes:
        breakpoints: the positions at which the user has said that a term is not smooth.
    """

    def __init__(self, problem: Problem, grid: Grid, breakpoints: tuple[float, ...]) -> None:
        self.breakpoints = breakpoints
        self.problem, self.grid, self.medium = problem, grid, on_host(problem.medium)
        self.ends: tuple[End, End] = on_host((problem.left, problem.right))
        self.initial = Release("initial", problem.initial, problem, grid)
        self.source = None
        if problem.source is not None:
            self.source = Release("source", problem.source, problem, grid)
        self.inflows = {
            side: Release("Inflow", end.f, problem, grid, wall=(2 * side - 1) * grid.lx)
            for side, end in enumerate(self.ends)
            if isinstance(end, Inflow)
        }

    @property
    def releases(self) -> list[Release]:
        """The initial state, and any source and inflows."""
        return [self.initial, *filter(None, [self.source]), *self.inflows.values()]

    def terms(self, cells: Cells, ordinates: Ordinates) -> tuple[Terms, list[Check]]:
        """The terms at the nodes, and whether they are valid."""
        problem, medium, x = self.problem, self.medium, cells.x
        padded = ordinates.velocities(beyond=NEIGHBOURS)
        v = padded[NEIGHBOURS:-NEIGHBOURS]
        friction, force = media.friction(problem, x, v), media.force(problem, x)
        noise, loss = media.noise(problem, x), media.loss(problem, x)
        source: Any = np.zeros(friction.shape)
        checks = medium.checks()
        if self.source is not None:
            source, more = self.source.on(cells, ordinates)
            checks += [*more, finite("source", source)]
        walls, more = self.walls(self.ends, cells, ordinates, force)
        checks += [finite("friction", friction), finite("force", force), *more]
        for name, values in (("noise", noise), ("loss", loss)):
            checks += [finite(name, values), in_range(name, values.min())]
        numbers = medium.s, medium.eps, medium.skew
        sampled = friction, noise, force, loss, source
        return Terms(
            cells, padded, ordinates.spacing(padded), ordinates.typical, *numbers, *sampled, walls
        ), checks

    def walls(
        self, ends: tuple[End, End], cells: Cells, ordinates: Ordinates, force: Any
    ) -> tuple[Walls, list[Check]]:
        """What these ends return and inject, given the force at the nodes."""
        count, v = ordinates.count, ordinates.velocities()
        is_held = _points_inward(force, cells.x / self.grid.lx)
        returned: Any = np.zeros((count, count))
        injected: Any = np.zeros(count)
        reflects, checks = [], []
        for side, end in enumerate(ends):
            enters = (np.arange(count) >= count // 2) == (side == 0)
            sends_back: Any = end.name in ("specular", "thermal")
            if end.name in ("periodic", "specular"):
                same = np.eye(count)
                returned = returned + enters[:, None] * (same[::-1] if sends_back else same)
            elif isinstance(end, Thermal):
                returned = returned + _diffuse(end.width, enters, v, ordinates)
                checks.append(in_range("Thermal's width", end.width))
            elif isinstance(end, Inflow):
                masses, more = self.inflows[side].at_the_wall(ordinates)
                injected = injected + enters * masses
                checks += [*more, finite("Inflow", masses)]
            elif end.name == "open":
                # The cells end far out. A trap would bring a particle back from beyond, so there it
                # is stopped. Otherwise it is gone for good.
                sends_back = is_held[side]
                stopped = _diffuse(ordinates.typical, enters, v, ordinates)
                returned = returned + sends_back * stopped
            reflects.append(sends_back)
        return Walls(returned, injected, numpy_for(reflects).array(reflects)), checks


def finite(name: str, values: Any) -> Check:
    """Whether all these samples of a term are numbers."""
    message = (
        f"{name} is NaN or infinite somewhere. It must be finite at every velocity and in the "
        "whole domain, which at an open end goes far beyond the window."
    )
    return Check(peak(values) < np.inf, 0, message, fatal=True)


def _points_inward(force: Any, x: Any) -> list[Any]:
    return [((sign * force < 0) | (sign * x < FAR_OUT)).all() for sign in (-1, 1)]


def _diffuse(width: Any, enters: np.ndarray, v: Any, ordinates: Ordinates) -> Any:
    """What a wall returns if it emits a half Gaussian, with the flux that reaches it."""
    emitted = enters * numpy_for(width, v).exp(-((v / width) ** 2) / 2) * ordinates.spacing(v)
    return (emitted / (abs(v) * emitted).sum())[:, None] * (abs(v) * ~enters)
