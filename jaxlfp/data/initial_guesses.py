"""The noise and the force that put a problem's bulk at a given place, with a given width.

This is the method of moments, with quantiles for moments, for motion under a uniform force without
walls. It is rough for any other problem, and gives a fit its starting values.
"""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from ..integrals.rules import tanh_sinh
from ..methods.interface import Method
from ..model.features import MEDIA, Feature
from ..model.grid import Grid, velocities
from ..model.problem import Problem
from ..model.profiles import Point, Profile
from ..model.sampling import evaluate
from ..support.special import phi1

Guess = dict[str, Any]
"""Rough values by their names in the table of a problem's numbers. A vector is an array."""


class Scales(NamedTuple):
    """Scales from the data, which make the steps of a search the same in any units.

    Attributes:
        speed: a speed w at which noise/w^{2s} is well known, whatever s is.
        time: the time at which the data show the position of the bulk, or None if they do not.
    """

    speed: float = 1.0
    time: float | None = None

    @staticmethod
    def of_a_cloud(problem: Problem, time: float, width: float) -> "Scales":
        """The scales of particles that have spread to this width in this time."""
        friction = 0.0 if callable(problem.friction) else float(problem.friction)
        return Scales(width * max(friction, 1 / time) or 1.0, time)


class Response(NamedTuple):
    """How far a unit of force moves a particle, and the scale^{2s} that a unit of noise gives."""

    to_force: Any
    to_noise: Any

    @staticmethod
    @np.errstate(all="ignore")
    def of_position(
        problem: Problem, method: Method | None, time: float, in_equilibrium: bool = False
    ) -> "Response":
        """The response of x after a time, from rest or else from a thermal velocity."""
        index, friction = 2 * float(problem.s), rate(problem.friction)
        if method is not None and not method.propagator.has_inertia:
            return Response(time / friction, time / friction**index)
        eps = float(problem.eps)
        tau, (nodes, weights) = time / eps**index, tanh_sinh(1 / 8, 24)
        ages = tau * np.append(nodes, 1.0)
        reach = ages * phi1(-friction * ages)
        to_noise = time * reach[:-1] ** index @ weights
        if in_equilibrium and friction:
            thermal = (eps * reach[-1]) ** index / (index * friction)
            return Response(time / friction, to_noise + thermal)
        return Response(time * reach[:-1] @ weights, to_noise)

    @staticmethod
    def of_velocity(problem: Problem, time: float) -> "Response":
        """The response of v after a time."""
        index, eps = 2 * float(problem.s), float(problem.eps)
        decay: Any = np.asarray(rate(problem.friction) * time / eps**index)
        return Response(time / eps * phi1(-decay), time / eps**index * phi1(-index * decay))

    @np.errstate(all="ignore")  # A fit drops a guess that is no number.
    def matching(self, problem: Problem, shift: Any, scale: float, free: Collection[str]) -> Guess:
        """The values that move the bulk by a shift and, with a free noise, give it this scale."""
        s, noise = float(problem.s), rate(problem.noise)
        if "noise" in free:
            noise = np.float64(scale) ** (2 * s) / self.to_noise
        by_skew = float(problem.skew) * math.tan(math.pi * s) * (noise * self.to_noise) ** (0.5 / s)
        return {"noise": noise, "force": (shift - by_skew) / self.to_force}


def rate(value: Any) -> float:
    """A friction or a noise as a number. One that varies counts as 1."""
    return np.float64(1.0 if callable(value) else value)


def is_a_point_in_open_space(problem: Problem, ndim: int) -> bool:
    """Whether the problem has a closed form that does not depend on the grid."""
    initial = problem.initial
    if not isinstance(initial, Profile) or problem.features & (MEDIA | {Feature.FORCE}):
        return False
    densities = (term.density for term in initial.terms_in(problem.s, ndim))
    return problem.ends == ("open", "open") and all(isinstance(each, Point) for each in densities)


def release(problem: Problem, grid: Grid) -> tuple[np.ndarray, float] | None:
    """The centre and the width of the initial density, or None if it is not one small cloud."""
    function: Any = problem.initial
    is_open, is_profile = "open" in problem.ends, isinstance(function, Profile)
    if is_profile:
        function = function.terms_in(problem.s, grid.ndim)[0].density
    if isinstance(function, Point):
        return np.broadcast_to(np.asarray(function.at, float), grid.ndim), 0.0
    if grid.ndim > 1 or not callable(function):
        return (np.broadcast_to(grid.middle, grid.ndim), 0.0) if is_open else None
    x = grid.cell_centres
    points = [x] if is_profile else [x[:, None], velocities(grid.nv, grid.lv)[None]]
    weights = abs(np.asarray(evaluate("initial", function, *points))).reshape(len(x), -1).max(1)
    if not 0 < weights.sum() < np.inf:
        return None
    centre = np.average(x, weights=weights)
    width = float(np.average(abs(x - centre), weights=weights))
    return (np.array([centre]), width) if width < grid.lx / 5 or is_open else None


def for_a_cloud(
    problem: Problem,
    grid: Grid,
    method: Method | None,
    cloud: tuple[float, np.ndarray, float],
    free: Collection[str],
) -> list[Guess]:
    """Values with which the initial cloud has about this position and scale at this time."""
    (time, position, scale), first = cloud, release(problem, grid)
    if first is None or not (time > problem.start and 0 < scale < np.inf):
        return []
    response = Response.of_position(problem, method, time - problem.start)
    shift = position - first[0]
    gained = max(scale - first[1], scale / 4)
    found = [response.matching(problem, shift, factor * gained, free) for factor in (1, 3, 1 / 3)]
    if "force" not in free and "at" in free:
        force = problem.linear_force
        own = 0.0 if force is None or callable(force) else np.asarray(force)
        return [
            each | {"at": first[0] + (each["force"] - own) * response.to_force} for each in found
        ]
    # The noise alone may have carried the particles there.
    if (distance := float(np.linalg.norm(shift))) > gained:
        found.append(response.matching(problem, 0 * shift, distance, free))
    return found
