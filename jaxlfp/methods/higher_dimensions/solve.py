"""A run in two or three dimensions: from a problem to its densities on the grid."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ...model import memory
from ...model.forces import Harmonic
from ...model.grid import Grid
from ...model.parameters import in_range
from ...model.problem import Problem
from ...model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ...model.resolution import finite
from ...model.sampling import broadcast
from ...model.state import Outcome
from ...model.vectors import as_vector
from ...support.arguments import as_float
from ...support.checks import Check, refuse_early
from ...support.chunks import over_times
from ...support.compilation import compiled
from ...support.host import detach
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_concrete
from ..interface import Request
from ..postprocess import postprocess_in_space
from ..refinement import Attempt, Refinement
from .density import InitialTerm, SpaceState
from .inversion import (
    CELLS_FOR_A_PANEL,
    FEWEST_EVEN,
    ORDER,
    box_to_modes,
    node_count,
    size_of_last_modes,
)
from .propagator import LinearMotion
from .windows import ARRAYS, TOLERANCE, DensitySampler, Window, cell_volume, on_the_faces, window_of

_FIRST_MOST_EVEN = 16  # A spread-out source needs few panels, however many cells it has.
_MOST_NODES = 2**32  # In all dimensions together. They take minutes for each saved time.


def bytes_in_space(grid: Grid, refine: int) -> int:
    """About how much memory a run takes at its first level, apart from its result."""
    return memory.FLOAT_BYTES * ARRAYS * math.prod(grid.shape) + _bytes_for_nodes(
        2 * node_count(_FIRST_MOST_EVEN, refine), grid.ndim
    )


def _bytes_for_nodes(nodes: int, ndim: int) -> int:
    return memory.FLOAT_BYTES * 3 * 2 * ORDER * nodes ** (ndim - 1)


class SpaceLevel(eqx.Module):
    """The resolution of a run. See `SpaceState`.

    Attributes:
        windows: where each term of the initial state is sampled, or None for a point or an array.
    """

    windows: tuple[Window | None, ...] = eqx.field(static=True)
    refine: int = eqx.field(static=True)
    most_even: int | None = eqx.field(static=True)
    is_narrow: bool = eqx.field(static=True, default=False)


class SpaceRefinement(Refinement[SpaceLevel, Outcome]):
    """The density on the grid at each time, with every check."""

    def __init__(
        self, problem: Problem, grid: Grid, request: Request, is_limit: bool, refine: int
    ) -> None:
        if not isinstance(problem.initial, Profile):
            raise ValueError(
                f"In {grid.ndim} dimensions f is not kept, so initial must be a built-in profile, "
                "such as Gaussian(density, drift, width). It cannot be a function, an array or a "
                "solution."
            )
        self.problem, self.grid, self.elapsed = problem, grid, request.instants
        self.is_limit, self.refine, self.is_open = is_limit, refine, "open" in problem.ends
        self.terms = problem.initial.terms_in(problem.s, grid.ndim)
        self.samplers = [
            DensitySampler(term.density, grid, self.is_open) if callable(term.density) else None
            for term in self.terms
        ]

    def first_level(self) -> SpaceLevel:
        windows = tuple(each.planned() if each else None for each in self.samplers)
        can_refine = is_concrete(detach(self.problem))
        return SpaceLevel(windows, self.refine, _FIRST_MOST_EVEN if can_refine else None)

    def attempt(self, level: SpaceLevel) -> Attempt[SpaceLevel, Outcome]:
        first, checks = self._initial_state(level)
        refuse_early(checks)
        as_data = dataclasses.replace(first, grid=self.grid.as_data())
        density, more = over_times(_density, self.elapsed, as_data)
        fields, last = (
            {"density": density, "frames": self.elapsed},
            first.at_frame(self.elapsed[-1]),
        )
        outcome = postprocess_in_space(Outcome(fields, last, more + checks))
        return Attempt(level, outcome, 2.0 * outcome.final_report.missed)

    def next_level(self, attempts: list[Attempt[SpaceLevel, Outcome]]) -> SpaceLevel | None:
        level, report = attempts[-1].level, attempts[-1].result.final_report
        roughness, oscillations, last_modes = report.checks[:3]  # They are from `Shortfalls`.
        if report.failed or (roughness.holds and oscillations.holds and last_modes.holds):
            return None
        if not last_modes.holds:
            return dataclasses.replace(level, is_narrow=True)
        even, refine = level.most_even or _FIRST_MOST_EVEN, level.refine
        if oscillations.holds:
            refine *= 2
        else:
            even *= 2 ** math.ceil(math.log2(np.asarray(oscillations.value)))
        cells = max(axis.cells for each in level.windows for axis in each or window_of(self.grid))
        nodes = node_count(min(even, max(FEWEST_EVEN, cells // CELLS_FOR_A_PANEL)), refine)
        size = _bytes_for_nodes(2 * nodes, self.grid.ndim) + memory.FLOAT_BYTES * 4 * nodes * cells
        if refine > 8 * self.refine or nodes**self.grid.ndim > _MOST_NODES or not memory.fits(size):
            return None
        return dataclasses.replace(level, refine=refine, most_even=even)

    def outcome(self, attempt: Attempt[SpaceLevel, Outcome]) -> Outcome:
        return attempt.result

    def _initial_state(self, level: SpaceLevel) -> tuple[SpaceState, list[Check]]:
        """The state at t = 0, and whether its numbers are valid and its densities resolved."""
        motion, checks = _motion(self.problem, self.grid.ndim, self.is_limit)
        terms = []
        for term, sampler, window in zip(self.terms, self.samplers, level.windows, strict=True):
            sampled, more = self._initial_term(term, motion, sampler, window)
            terms.append(sampled)
            checks += more
        options = self.is_open, level.refine, level.most_even, level.is_narrow
        return SpaceState(terms, motion, as_float(0.0), self.grid, *options), checks

    def _initial_term(
        self,
        term: Term,
        motion: LinearMotion,
        sampler: DensitySampler | None,
        window: Window | None,
    ) -> tuple[InitialTerm, list[Check]]:
        grid, given = self.grid, window_of(self.grid)
        drift, checks = as_vector("drift", term.drift, grid.ndim)
        width, variance = as_float(term.width), None
        checks.append(in_range("width", width))
        if isinstance(term, ThermalTerm):
            checks.append(has_local_equilibrium(motion.friction != 0))
            width = dataclasses.replace(motion, brownian=None).thermal_speed
            variance = None if motion.brownian is None else motion.brownian / motion.friction
        in_v = drift, width, as_float(term.s)
        if isinstance(term.density, Point):
            at, more = as_vector("at", term.density.at, grid.ndim)
            mass = term.share * term.density.mass
            checks += [*more, in_range("mass", mass)]
            return InitialTerm(mass, at, *in_v, variance=variance), checks
        is_array, window = window is None, window or given
        values = (
            sampler.samples(window) if sampler else broadcast("density", term.density, grid.shape)
        )
        cell = cell_volume(window) if self.is_open else 1.0
        options = grid.as_data() if is_array else None, self.is_open
        source, lowest, more = _source(values, np.asarray(term.share * cell), *options)
        more += sampler.checks(window) if sampler and not is_array else []
        middle, reach = (
            as_float([each.middle for each in window]),
            as_float([each.reach for each in window]),
        )
        return InitialTerm(
            source, middle, *in_v, None if window == given else reach, lowest, variance
        ), checks + more


def _density(elapsed: Array, first: SpaceState) -> tuple[Array, list[Check]]:
    return first.at_frame(elapsed).on_the_grid()


def _motion(problem: Problem, ndim: int, is_limit: bool) -> tuple[LinearMotion, list[Check]]:
    force, medium = problem.linear_force, problem.medium
    trap = force if isinstance(force, Harmonic) else None
    if trap is not None and problem.magnetic is not None and ndim == 3:
        raise ValueError(
            "Only Particles(n, dt) takes Harmonic together with magnetic in three dimensions."
        )
    push, checks = as_vector("force", 0.0 if trap or force is None else force, ndim)
    centre, more = as_vector("centre", 0.0 if trap is None else trap.centre, ndim)
    checks += more + medium.checks()
    numbers = {"magnetic": problem.magnetic, "stiffness": trap and trap.stiffness}
    checks += [in_range(name, value) for name, value in numbers.items() if value is not None]
    if medium.skew is not None:  # It is traced.
        checks.append(Check(medium.skew == 0, 0, "skew is for one dimension only.", fatal=True))
    if is_limit:
        message = "DiffusionLimit cannot take friction = 0. Use Exact()."
        checks.append(Check(medium.friction != 0, 0, message, fatal=True))
    own: dict[str, Any] = medium.numbers | numbers | {"skew": None}
    return LinearMotion(**own, push=push, centre=centre, is_limit=is_limit), checks


@compiled
def _source(
    values: Array, factor: Any, grid: Grid | None, is_open: bool
) -> tuple[Array, Array, list[Check]]:
    """The `source` and the `lowest` of an `InitialTerm`, and the checks on it.

    For an array, `grid` is the user's, who has then fixed the resolution.
    """
    modes, size, checks = box_to_modes(values), max_abs(values), [finite(values)]
    if grid is not None:
        error = safe_divide(size_of_last_modes(modes, grid), size)
        message = (
            f"nx = {grid.nx} resolves the initial density only to {{value:.1e}}: the array has "
            "structure finer than a cell. Raise nx, or give the density as a function."
        )
        checks.append(Check(~(error > TOLERANCE), error, message, warns=True))
    if grid is not None and is_open:
        share = safe_divide(on_the_faces(values), size)
        cause = "The initial array is still {value:.1e} of its peak at the edge of the window"
        checks += [
            Check(~(share > 1e-4), share, f"{cause}, where it must have decayed.", fatal=True),
            Check(~(share > TOLERANCE), share, f"{cause}, and is taken as 0 beyond.", warns=True),
        ]
    lowest = jax.lax.stop_gradient(safe_divide(values.min(), size))
    return factor * (values if is_open else modes), lowest, checks
