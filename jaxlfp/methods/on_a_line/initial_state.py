"""An initial state as functions of x: where it lies, how fine it is, and how it is sampled."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model.grid import Grid, centres
from ...model.moving_jumps import motion_of_jumps
from ...model.problem import Problem
from ...model.profiles import MappedProfile, Point, Profile
from ...model.sampling import FINE_POINTS, FINE_VELOCITIES, evaluate, parts_of_a_cell, positions
from ...model.scan import FURTHEST, OfX, breaks_of, scan_function, support_on_the_line
from ...model.solution import Solution
from ...support.arrays import xp
from ...support.checks import Check
from ...support.host import detach
from ...support.motion import Motion
from ...support.program import values_only
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_traced
from ...transforms.sampled import sample_edges
from .projection import Projected, Projection

_SAME = 1e-9  # Two evaluations at one point differ by no more than this share of the peak.
_MARGIN = 1.25  # An open window leaves room for the ringing of a tapered projection.
_OUTSIDE = 1e-7  # A smaller share of the peak may lie outside an open window.


class Sampling(NamedTuple):
    """How the functions of an initial state are put on a method's grid.

    Attributes:
        lx: half of the window that holds them, or None for the user's.
        projection: the rule by which they are projected, or None if samples at the centres will do.
        tables: the indices of those that give their values only on the user's grid.
        is_rough: one of them has a jump or a kink, so no number of modes resolves it.
        jumps: those of each function that is projected, in units of lx.
    """

    lx: float | None = None
    projection: Projection | None = None
    tables: tuple[int, ...] = ()
    is_rough: bool = False
    jumps: tuple[tuple[float, ...], ...] = ()


class InitialFunctions:
    """The functions in a problem's initial state.

    Attributes:
        given: as the user wrote them.
        of_x: the same as functions of x without derivatives. One of (x, v) is summed over a few v.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, initial = problem, grid, problem.initial
        self.is_open = "open" in problem.ends
        if isinstance(initial, Profile):
            densities: list[Any] = [term.density for term in initial.terms(problem.s)]
        else:
            densities = [initial]
        self.given = list({_identity(each): each for each in densities if callable(each)}.values())
        self.has_arrays = not all(callable(each) or isinstance(each, Point) for each in densities)
        self.of_x = [functools.partial(self._at, each) for each in self.given]

    @values_only()
    def _at(self, function: Callable[..., Any], x: np.ndarray) -> Any:
        if isinstance(self.problem.initial, Profile):
            return detach(evaluate("density", function, x))
        v = self.grid.lv * np.concatenate([-FINE_VELOCITIES, FINE_VELOCITIES])

        def summed(x: Array) -> Array:
            values = function(x[:, None], jnp.asarray(v[None])) * np.linspace(1, 2, len(v))
            return jnp.where(jnp.isfinite(values), values, 0.0).sum(-1)

        return detach(evaluate("initial(x, v)", summed, x))

    def sampling(self, tolerance: float) -> Sampling:
        """Samples on the user's grid if they resolve the functions, and otherwise a projection.

        What is traced cannot be planned for, and is left to the checks.
        """
        grid = self.grid
        samples = [self._on_fine_points(each) for each in self.of_x]
        tables = tuple(index for index, each in enumerate(samples) if each is None)
        fine = [each for each in samples if each is not None]
        if not fine or is_traced(fine) or (self.is_open and (tables or self.has_arrays)):
            return Sampling(tables=tables)
        functions = [each for index, each in enumerate(self.of_x) if index not in tables]
        reach = max(support_on_the_line(each, grid.lx) if self.is_open else 0 for each in functions)
        error = max(_beyond(each, grid.nx // 2) for each in fine)
        # The scan may yet find a density that is 0 at all these points, but not a beam in v.
        is_unseen = isinstance(self.problem.initial, Profile) and not all(map(np.any, fine))
        if reach == np.inf or (error < tolerance / 2 and not is_unseen and reach < grid.lx):
            return Sampling(tables=tables)
        lx = _MARGIN * 2 ** (np.ceil(2 * np.log2(reach)) / 2) if reach else grid.lx
        scans = [scan_function(each, lx) for each in functions]
        even = (np.nan_to_num(each(centres(4 * FINE_POINTS, lx))) for each in functions)
        breaks = breaks_of(scans)
        is_rough = len(breaks) > 0 or max(_beyond(each, FINE_POINTS) for each in even) > tolerance
        # A function of (x, v) is sampled at thousands of velocities for each x.
        cells = FINE_POINTS // (2 if isinstance(self.problem.initial, Profile) else 8)
        projection = Projection(cells, tuple(breaks.tolist()), self.is_open)
        jumps = tuple(tuple(each.jumps.tolist()) for each in scans)
        return Sampling(
            float(lx) if self.is_open else None, projection, tables, bool(is_rough), jumps
        )

    def _on_fine_points(self, function: OfX) -> Any:
        """Its values on the fine points, or None if it gives them only on the grid.

        That is so for a table, and for a function that normalises itself over its points.
        """
        where, parts = positions(self.grid), parts_of_a_cell(self.grid)
        try:
            coarse, fine = function(where.centres), function(where.fine)
        except (LookupError, TypeError, ValueError):
            return None
        if is_traced(fine):
            return fine
        differs = max_abs(coarse - fine[parts // 2 :: parts]) > _SAME * max_abs(coarse)
        # A formula such as sin(x)/x may be undefined at single points.
        is_finite, index = np.isfinite(fine), np.arange(len(fine))
        if differs or not is_finite.any():
            return None
        return np.interp(index, index[is_finite], fine[is_finite])

    def lv_at_its_jumps(self, lv: float) -> float:
        """An lv near this one for which each jump in v, as of a waterbag, is an edge of a panel."""
        function: Any = self.problem.initial
        if not callable(function):
            return lv
        x, edges = centres(7, self.grid.lx)[:, None], sample_edges(1)

        def summed(v: Any) -> Any:
            return detach(evaluate("initial(x, v)", lambda v: function(x, v[None]).sum(0), v))

        try:
            if is_traced(summed(edges)):
                return lv
        except (LookupError, TypeError, ValueError):  # It is a table.
            return lv
        jumps = abs(4 * lv * scan_function(summed, 4 * lv).jumps)
        if not (jumps := jumps[jumps > 0]).size:
            return lv
        trials = jumps.max() / edges[(edges > 0.1) & (edges <= 4)]
        misses = abs(jumps[:, None, None] / trials[:, None] - edges).min(-1).max(0)
        return float(min(trials[misses < _SAME], key=lambda z: abs(np.log(z / lv)), default=lv))

    def window_checks(self, sampling: Sampling) -> list[Check]:
        """On the open line, whether any function has mass outside the window that is sampled."""
        lx, checks = sampling.lx or self.grid.lx, []
        outside = lx * np.geomspace(1, FURTHEST, FINE_POINTS // 2)
        x = np.concatenate([-outside, outside, centres(FINE_POINTS, lx)])
        message = (
            f"The initial state reaches {{value:.1e}} of its peak outside the window ±{lx:g}, so "
            "it cannot be resolved there. On the open line it must decay far out: multiply it by "
            'an envelope, or use boundary="periodic".'
        )
        for index, function in enumerate(self.of_x if self.is_open else ()):
            try:
                values = function(x) if index not in sampling.tables else np.zeros(len(x))
            except (LookupError, TypeError, ValueError):  # It is a table.
                continue
            values = xp.where(xp.isfinite(values), values, 0.0)
            share = safe_divide(max_abs(values[:FINE_POINTS]), max_abs(values))
            checks.append(Check(share <= _OUTSIDE, share, message))
        return checks

    def moved_to(self, own: Grid, sampling: Sampling) -> Problem:
        """The problem, with an initial state that a method can sample on this grid."""
        initial, grid, moved = self.problem.initial, self.grid, copy.copy(self.problem)
        tables = {_identity(self.given[index]) for index in sampling.tables}

        def changed(given: Any) -> Any:
            if callable(given) and _identity(given) not in tables:
                return self._projected(given, own, sampling) if sampling.projection else given
            if own.nx == grid.nx or isinstance(given, Point):
                return given
            if callable(given):
                return functools.partial(_from_a_table, given, grid, own)
            if np.shape(given)[:1] != (grid.nx,):  # A number, or a shape that will be refused.
                return given
            return grid.resampled(given, own)

        if isinstance(initial, Profile):
            initial = MappedProfile(initial, changed)
        elif not isinstance(initial, Solution):
            initial = changed(initial)
        object.__setattr__(moved, "initial", initial)  # The constructor would repeat its checks.
        return moved

    def _projected(self, given: Any, own: Grid, sampling: Sampling) -> Projected:
        """A function, with its projection and the motion of its jumps within the window."""
        indices = [index for index in range(len(self.given)) if index not in sampling.tables]
        found = [
            (self.of_x[index], np.array(jumps))
            for index, jumps in zip(indices, sampling.jumps, strict=False)
            if _identity(self.given[index]) == _identity(given)
        ]
        if (motion := motion_of_jumps(found, own.lx)) is not None:
            motion = motion.joined(Motion.of([-own.lx, own.lx], 0.0))
        return Projected(given, sampling.projection, motion)  # type: ignore[arg-type]


def _identity(function: Any) -> int:
    """The same number for the same function of the user's, however it has been wrapped."""
    return id(getattr(function, "function", function))


def _from_a_table(function: Callable[..., Any], grid: Grid, own: Grid, x: Array, *v: Array) -> Any:
    values = function(grid.x.reshape(-1, *x.shape[1:]), *v)
    shape = np.broadcast_shapes((grid.nx, *x.shape[1:]), *(each.shape for each in v))
    return grid.resampled(jnp.broadcast_to(values, shape), own)


def _beyond(samples: np.ndarray, mode: int) -> float:
    """The largest part of these even samples in the modes from this one on, over their peak."""
    modes = np.fft.rfft(samples)
    modes[: max(mode, 1)] = 0
    return float(safe_divide(max_abs(np.fft.irfft(modes, len(samples))), max_abs(samples)))
