"""A run on the open line: from the user's `initial` to the fields in the window."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...model.forces import push_and_stiffness
from ...model.grid import Grid
from ...model.medium import Medium
from ...model.problem import Equation, Problem
from ...model.profiles import Point, Profile, Term
from ...model.resolution import decayed, finite, resolved_in_x
from ...model.sampling import Columns
from ...model.solution import Solution
from ...model.state import Fields, Outcome
from ...support.arguments import Scalar, as_float
from ...support.checks import Check
from ...support.chunks import over_times
from ...support.precision import compiled
from ...support.special import max_abs, relative
from ...support.tracing import known_equal
from ...transforms.sampled import LEVELS_AT_THE_CUSP
from ...transforms.spectrum import Spectrum, frequency_panels
from ..initial import Start, sampled_terms, shapes_in_v, spectral_start
from .propagators import InitialVelocities, Propagator
from .sources import DensitySource, PhaseSpaceSource, PointSource, Source
from .state import OpenLineState, SourceGroup

_POOR_TABLE = 1e-6


def line_start(
    problem: Problem, grid: Grid, kind: type[Propagator], tolerance: float, refine: int
) -> Start[OpenLineState]:
    """The initial state, for a run that adds a propagator of this kind."""
    initial = problem.initial
    if isinstance(initial, Solution) and isinstance(initial.state, OpenLineState):
        return _going_on(initial.state, problem, kind)
    if isinstance(initial, Profile):
        terms = sampled_terms(initial, problem.s, grid)
        releases, checks = _from_terms(terms, problem.medium, grid, tolerance)
    else:
        start = spectral_start(problem, grid, tolerance, refine)
        releases, checks = _from_spectrum(start.state, grid, refine)
        checks = start.checks + checks
    return Start(OpenLineState(releases, []), as_float(problem.start), checks)


def _propagator(kind: type[Propagator], medium: Medium, force: Any, elapsed: Any) -> Propagator:
    """A propagator of this kind in a medium, under a uniform force, a `Harmonic` or none."""
    push, stiffness = push_and_stiffness(force)
    return kind(**medium.numbers, push=push, stiffness=stiffness, elapsed=elapsed)


def _going_on(
    earlier: OpenLineState, problem: Problem, kind: type[Propagator]
) -> Start[OpenLineState]:
    *before, last = earlier.flows
    if known_equal(last, _propagator(kind, problem.medium, problem.linear_force, last.elapsed)):
        # One longer propagator is cheaper than two in a row, and has one cusp less.
        return Start(dataclasses.replace(earlier, flows=before), problem.start - last.elapsed, [])
    return Start(earlier, as_float(problem.start), [])


@compiled
def _from_terms(
    terms: list[Term], medium: Medium, grid: Grid, tolerance: float
) -> tuple[list[SourceGroup], list[Check]]:
    shapes, checks = shapes_in_v(terms, medium)
    densities: list[Any] = [term.density for term in terms]
    groups: dict[type, list[SourceGroup]] = {}
    for index, (term, density) in enumerate(zip(terms, densities, strict=True)):
        source: Source
        if isinstance(density, Point):
            source = PointSource(density.at, term.share * density.mass)
        else:
            source = DensitySource.of(term.share * density.at_centres[:, 0], grid)
        scatter = InitialVelocities(
            *jax.tree.map(lambda column, index=index: column[index], shapes)
        )
        groups.setdefault(type(source), []).append(SourceGroup(source, scatter))
    if samples := [density for density in densities if not isinstance(density, Point)]:
        values = jnp.hstack([density.at_centres for density in samples])
        checks += [finite(values), *_within_the_window(values, grid)]
        checks += resolved_in_x(samples, Columns(), grid, tolerance)
    return [_stack(group) for group in groups.values()], checks


@compiled
def _from_spectrum(
    spectrum: Spectrum, grid: Grid, refine: int
) -> tuple[list[SourceGroup], list[Check]]:
    table = spectrum.tabulated(frequency_panels(grid, refine, LEVELS_AT_THE_CUSP))
    # The integrals of f with cos ξv and with sin ξv are real functions of x.
    plus, minus = table.values[:, 0], table.values[:, 1]
    values = grid.from_modes((plus + minus) / 2) - 1j * grid.from_modes(0.5j * (plus - minus))
    zero = jnp.zeros(())
    release = SourceGroup(
        PhaseSpaceSource.on(table.panels, values, grid),
        InitialVelocities(zero, zero, zero + 1, None),
    )
    error = relative(max_abs(table.panels.coefficients(values)[..., -2:]), max_abs(values))
    resolved = Check(
        error < _POOR_TABLE,
        error,
        "The transform in v of the initial state is resolved only to {value:.1e}: it has narrow or "
        "distant structure in v. Raise the method's refine, set lv near the size of that "
        "structure, or use a built-in profile.",
        in_v=True,
    )
    return [_stack([release])], [*_within_the_window(values[..., 0], grid), resolved]


def _stack(releases: list[SourceGroup]) -> SourceGroup:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *releases)


def _within_the_window(columns: Array, grid: Grid) -> list[Check]:
    at_the_edge = max_abs(jnp.stack([columns[0], columns[-1]]))
    return decayed("initial state", at_the_edge, max_abs(columns), grid)


def propagated(
    kind: type[Propagator],
    equation: Equation,
    start: Start[OpenLineState],
    elapsed: Scalar,
    refine: int,
) -> OpenLineState:
    """An initial state on the open line, with a propagator of this kind added."""
    flows = [*start.state.flows, _propagator(kind, equation, equation.linear, elapsed)]
    return OpenLineState(start.state.releases, flows, refine)


def in_the_window(
    last: OpenLineState, equation: Equation, grid: Grid, elapsed: Array, with_f: bool
) -> Outcome:
    """The fields on the grid, at each of these times since the start of the last propagator."""

    def at(elapsed: Scalar) -> tuple[Fields, list[Check]]:
        state = last.at_frame(elapsed)
        density, checks = state.density_at(grid.x)
        if not with_f:
            return {"density": density}, checks
        f, more = state.f_at(grid, grid.x[:, None], grid.v)
        return {"density": density, "f": f}, checks + more

    fields, checks = over_times(at, elapsed)
    fields |= {"frames": elapsed} | equation.exact_force_fields(grid, len(elapsed))
    return Outcome(fields, last, checks)
