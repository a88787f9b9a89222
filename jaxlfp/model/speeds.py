"""The scale of the velocities in a problem, and the grid in v that suits it."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..support.arguments import is_real_scalar
from ..support.arrays import xp
from ..support.host import detach, finite_or
from ..support.tracing import planning
from .boundaries import Thermal
from .grid import Grid, Unset, centres
from .problem import Problem
from .profiles import Profile, ThermalTerm
from .sampling import evaluate
from .solution import Solution

_WIDTHS_IN_LV = 3.0
_SPEEDS = 2 ** (np.arange(-120, 121) / 4)
_NODES_FOR_A_WIDTH = 12  # A beam at the speed lv needs this many nodes for each width in its speed.
_MOST_NODES = 1024
_UNKNOWN = np.nan, np.nan


def with_suitable_velocities(problem: Problem, grid: Grid, end: float) -> Grid:
    """The grid, with an lv and an nv that follow the problem if the user has left them out.

    The defaults stay while they are within a factor of 10, and wherever an array has been sampled
    on them. A run that continues from a solution keeps the velocities of that.
    """
    given = problem.initial, problem.source
    if not isinstance(grid.lv, Unset) or any(hasattr(each, "shape") for each in given):
        return grid
    if isinstance(problem.initial, Solution):
        earlier = problem.initial.grid
        nv = earlier.nv if isinstance(grid.nv, Unset) else grid.nv
        return dataclasses.replace(grid, nv=nv, lv=earlier.lv)
    width, drift = _width_and_drift(problem, grid, end)
    nv, lv = grid.nv, _lv(grid, width, drift, slack=10)
    if isinstance(nv, Unset) and (needed := _NODES_FOR_A_WIDTH * drift / (width or np.inf)) > nv:
        nv = min(2 ** math.ceil(math.log2(needed)), _MOST_NODES)
    return grid if (nv, lv) == (grid.nv, grid.lv) else dataclasses.replace(grid, nv=nv, lv=lv)


def suitable_lv(problem: Problem, grid: Grid, end: float, slack: float) -> float:
    """The grid's lv if it is within a factor `slack` of the best for a run until `end`, or that."""
    return _lv(grid, *_width_and_drift(problem, grid, end), slack)


def _lv(grid: Grid, width: float, drift: float, slack: float) -> float:
    best = max(_WIDTHS_IN_LV * width, drift)
    if not best or 1 / slack <= best / grid.lv <= slack:
        return grid.lv
    return _WIDTHS_IN_LV * 2.0 ** round(math.log2(best / _WIDTHS_IN_LV))


def _width_and_drift(problem: Problem, grid: Grid, end: float) -> tuple[float, float]:
    """The largest width in v and the largest mean speed, or 0 for both if any is not known."""
    with np.errstate(all="ignore"), planning():
        medium, beams = detach(problem.medium), []
        if problem.is_uniform:
            elapsed = end - problem.start
            push: Any = problem.force if is_real_scalar(problem.force) else 0.0
            gained = xp.minimum(elapsed / medium.eps, medium.mobility)
            width = medium.thermal_speed if end == np.inf else medium.spread(elapsed)
            beams.append((width, abs(detach(push)) * gained))
        beams += [
            (each.width, 0.0) for each in (problem.left, problem.right) if isinstance(each, Thermal)
        ]
        for given in (problem.initial, problem.source):
            beams += [] if given is None else _beams(given, problem, grid)
        width, drift = np.max(finite_or(beams, [(0.0, 0.0)]), axis=0)
    return float(width), float(drift)


def _beams(given: Any, problem: Problem, grid: Grid) -> list[tuple[Any, Any]]:
    """The width and the speed of each beam in an initial state or a source, or NaN if unknown."""
    if isinstance(given, Profile):
        # A local equilibrium is as wide as the medium's, which may not be reached yet.
        thermal = detach(problem.medium).thermal_speed if problem.is_uniform else np.nan
        return [
            (thermal if isinstance(term, ThermalTerm) else term.width, abs(term.drift))
            for term in given.terms(problem.s)
        ]
    if not callable(given):
        return [_UNKNOWN]
    v = np.concatenate([-_SPEEDS[::-1], _SPEEDS]) * grid.lv
    try:
        values = evaluate("initial(x, v)", given, centres(64, grid.lx)[:, None], v[None])
    except (LookupError, TypeError, ValueError):  # It holds a table, or a method will refuse it.
        return [_UNKNOWN]
    heights = finite_or(xp.nan_to_num(detach(values), posinf=0.0), 0 * v[None])
    masses = np.cumsum(abs(heights).sum(0) * np.gradient(v))
    if not 0 < masses[-1] < np.inf:
        return [_UNKNOWN]
    quantiles = np.interp([0.16, 0.35, 0.5, 0.65, 0.84], masses / masses[-1], v)
    # Both are the standard deviation of a Gaussian. A fat tail has every width between them and
    # some below, and then the one nearest to the grid's counts.
    wide, narrow = np.ptp(quantiles) / 2, np.ptp(quantiles[1:4]) / 0.77
    least = wide * min(narrow / wide, 1) ** 3
    return [(np.clip(grid.lv / _WIDTHS_IN_LV, least, wide), abs(quantiles[2]))]
