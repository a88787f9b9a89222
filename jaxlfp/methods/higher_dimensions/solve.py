"""A run in two or three dimensions: from a problem to its densities on the grid."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model.forces import Harmonic
from ...model.grid import Grid, centres
from ...model.memory import FLOAT_BYTES
from ...model.parameters import in_range
from ...model.problem import Problem
from ...model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ...model.resolution import decayed, finite, start_is_resolved
from ...model.sampling import OFFSET, broadcast, evaluate
from ...model.state import Outcome
from ...model.vectors import as_vector
from ...support.arguments import as_float
from ...support.checks import Check, refuse_early
from ...support.chunks import over_times
from ...support.host import on_host
from ...support.precision import compiled
from ...support.special import max_abs, relative
from ..interface import Request
from ..postprocess import postprocess_in_space
from ..refinement import Attempt, Refinement
from .density import InitialTerm, SpaceState
from .inversion import (
    ORDER,
    box_from_modes,
    box_to_modes,
    panel_count,
    shift_factors,
    size_of_last_modes,
)
from .propagator import LinearMotion

# The positions, two sets of samples, the modes, and the copies of those in a transform.
_ARRAYS = 10


def bytes_in_space(grid: Grid, refine: int) -> int:
    """About how much memory a run takes, apart from its result."""
    nodes = [2 * ORDER * panel_count(cells, refine) for cells in grid.shape[1:]]
    return FLOAT_BYTES * (_ARRAYS * math.prod(grid.shape) + 3 * 2 * ORDER * math.prod(nodes))


class SpaceLevel(eqx.Module):
    """The resolution of a run: every panel of its quadratures is cut into `refine`."""

    refine: int = eqx.field(static=True)


class SpaceRefinement(Refinement[SpaceLevel, Outcome]):
    """The density on the grid at each time, with every check."""

    def __init__(
        self, problem: Problem, grid: Grid, request: Request, is_limit: bool, refine: int
    ) -> None:
        self.problem, self.grid, self.elapsed = problem, grid, np.array(request.times)
        self.is_limit, self.refine = is_limit, refine

    def first_level(self) -> SpaceLevel:
        return SpaceLevel(self.refine)

    def attempt(self, level: SpaceLevel) -> Attempt[SpaceLevel, Outcome]:
        grid, elapsed = self.grid, self.elapsed
        first, checks = _initial_state(self.problem, grid, self.is_limit, level.refine)
        refuse_early(checks)
        as_data = dataclasses.replace(first, grid=grid.as_data())
        density, more = over_times(_density, elapsed, as_data)
        fields = {"density": density, "frames": elapsed}
        outcome = postprocess_in_space(Outcome(fields, first.at_frame(elapsed[-1]), checks + more))
        return Attempt(level, outcome, 2.0 * outcome.final_report.missed)

    def next_level(self, attempts: list[Attempt[SpaceLevel, Outcome]]) -> SpaceLevel | None:
        return None

    def outcome(self, attempt: Attempt[SpaceLevel, Outcome]) -> Outcome:
        return attempt.result


def _density(elapsed: Array, first: SpaceState) -> tuple[Array, list[Check]]:
    return first.at_frame(elapsed).on_the_grid()


_TOLERANCE = 1e-7  # An initial density that is resolved worse than this draws a warning.


def _initial_state(
    problem: Problem, grid: Grid, is_limit: bool, refine: int
) -> tuple[SpaceState, list[Check]]:
    """The state at t = 0, and whether its numbers are valid and its densities resolved."""
    if not isinstance(problem.initial, Profile):
        raise ValueError(
            f"In {grid.ndim} dimensions f is not kept, so initial must be a built-in profile, such "
            "as Gaussian(density, drift, width). It cannot be a function, an array or a solution."
        )
    motion, checks = _motion(problem, grid.ndim, is_limit)
    is_open, terms = "open" in problem.ends, []
    for term in problem.initial.terms_in(problem.s, grid.ndim):
        sampled, more = _initial_term(term, motion, grid, is_open)
        terms.append(sampled)
        checks += more
    return SpaceState(terms, motion, as_float(0.0), grid, is_open, refine), checks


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


def _initial_term(
    term: Term, motion: LinearMotion, grid: Grid, is_open: bool
) -> tuple[InitialTerm, list[Check]]:
    drift, checks = as_vector("drift", term.drift, grid.ndim)
    width = as_float(term.width)
    checks.append(in_range("width", width))
    if isinstance(term, ThermalTerm):
        checks.append(has_local_equilibrium(motion.friction != 0))
        width = motion.thermal_speed
    if isinstance(term.density, Point):
        at, more = as_vector("at", term.density.at, grid.ndim)
        source = term.share * term.density.mass
        more.append(in_range("mass", source))
    else:
        at, samples = as_float(np.zeros(grid.ndim)), _samples(term.density, grid)
        source, more, (size, *faces) = _source(*samples, term.share, grid.as_data(), is_open)
        for at_the_face, axis in zip(faces, grid.axes, strict=False):
            more += decayed("initial density", *on_host((at_the_face, size)), axis)
    return InitialTerm(source, at, drift, width, as_float(term.s)), checks + more


def _samples(density: Any, grid: Grid) -> tuple[Array, Array | None]:
    """The density at the cell centres and, if it is a function, at points `OFFSET` cells away."""
    if not callable(density):
        return broadcast("density", density, grid.shape), None

    def at(offset: float) -> Array:
        axes = np.ix_(*(centres(axis.nx, axis.lx) + offset * axis.dx for axis in grid.axes))
        return evaluate("density", lambda *x: density(jnp.stack(jnp.broadcast_arrays(*x))), *axes)

    return at(0.0), at(OFFSET)


@compiled
def _source(
    values: Array, beside: Array | None, share: float, grid: Grid, is_open: bool
) -> tuple[Array, list[Check], list[Array]]:
    """The `source` of an `InitialTerm`, the checks on it, and a list of sizes.

    The sizes are the peak of the density and, in open space, its largest value on each pair of
    opposite faces of the window.
    """
    modes, size = box_to_modes(values), max_abs(values)
    if beside is None:
        error = relative(size_of_last_modes(modes, grid), size)
    else:
        back = shift_factors(grid, jnp.array([-OFFSET * axis.dx for axis in grid.axes]))
        miss = box_from_modes(jax.lax.stop_gradient(modes) * back, grid) - beside
        error = max_abs(jnp.where(jnp.isfinite(beside), miss, 0.0))
        error = relative(error, jnp.maximum(size, error))
    unseen = "The initial density is 0 wherever it was sampled. It may be too narrow for the grid."
    checks = [
        finite(values),
        start_is_resolved(error, _TOLERANCE, grid),
        Check((size != 0) | (beside is None), 0, unseen),
    ]
    if not is_open:
        return share * modes, checks, [size]
    faces = (jnp.take(values, np.array([0, n - 1]), axis) for axis, n in enumerate(grid.shape))
    return share * values * (grid.volume / values.size), checks, [size, *map(max_abs, faces)]
