"""A run on the open line: from the user's `initial` to the fields in the window."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...model.forces import Harmonic, push_and_stiffness
from ...model.grid import Grid, centres
from ...model.interpolation import MANY_TIMES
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
from ...support.compilation import compiled, compiled_quickly
from ...support.host import on_host
from ...support.special import max_abs, safe_divide
from ...support.tracing import known_equal
from ...transforms.sampled import LEVELS_AT_THE_CUSP
from ...transforms.spectrum import Spectrum, frequency_panels
from ..initial import Start, sampled_terms, shapes_in_v, spectral_start
from .propagators import InitialVelocities, Propagator
from .sources import DensitySource, PhaseSpaceSource, PointSource, Source
from .superposition import OpenLineState, SourceGroup

_TABLE_TOLERANCE = 1e-6  # An initial transform in v that is resolved worse draws a warning.

_Edge = tuple[Array, Array]
"""The size of an initial state at the edges of the window, and at its peak."""


def line_start(
    problem: Problem, grid: Grid, kind: type[Propagator], tolerance: float, refine: int
) -> Start[OpenLineState]:
    """The initial state, for a run that adds a propagator of this kind."""
    initial = problem.initial
    if isinstance(initial, Solution) and isinstance(initial.state, OpenLineState):
        return _continued_start(initial.state, problem, kind)
    earlier: list[Check] = []
    if isinstance(initial, Profile):
        terms = sampled_terms(initial, problem.s, grid)
        groups, checks, edge = _from_terms(terms, problem.medium, grid.as_data(), tolerance)
    else:
        start = spectral_start(problem, grid, tolerance, refine)
        groups, checks, edge = _from_spectrum(start.state, grid.as_data(), refine)
        earlier = start.checks
    if edge is not None:
        checks = decayed("initial state", *on_host(edge), grid) + checks
    return Start(OpenLineState(groups, []), as_float(problem.start), earlier + checks)


def _propagator(kind: type[Propagator], medium: Medium, force: Any, elapsed: Any) -> Propagator:
    """A propagator of this kind in a medium, under a uniform force, a `Harmonic` or none."""
    push, stiffness = push_and_stiffness(force)
    # Only tempered noise gains from a program of its own for problems without a trap.
    is_free = medium.tempering is not None and not isinstance(force, Harmonic)
    return kind(
        **medium.numbers, push=push, stiffness=stiffness, elapsed=elapsed, is_untrapped=is_free
    )


def _continued_start(
    earlier: OpenLineState, problem: Problem, kind: type[Propagator]
) -> Start[OpenLineState]:
    *before, last = earlier.flows
    if known_equal(last, _propagator(kind, problem.medium, problem.linear_force, last.elapsed)):
        # One longer propagator is cheaper than two in a row, and has one cusp less.
        return Start(dataclasses.replace(earlier, flows=before), problem.start - last.elapsed, [])
    return Start(earlier, as_float(problem.start), [])


@compiled_quickly
def _from_terms(
    terms: list[Term], medium: Medium, grid: Grid, tolerance: float
) -> tuple[list[SourceGroup], list[Check], _Edge | None]:
    shapes, checks = shapes_in_v(terms, medium)
    densities: list[Any] = [term.density for term in terms]
    groups: dict[type, list[SourceGroup]] = {}
    for index, (term, density) in enumerate(zip(terms, densities, strict=True)):
        source: Source
        if isinstance(density, Point):
            source = PointSource(density.at, term.share * density.mass)
        else:
            source = DensitySource.of(term.share * density.at_centres[:, 0], grid)
        own = jax.tree.map(operator.itemgetter(index), shapes._replace(mixed=None))
        velocities = InitialVelocities(*own._replace(mixed=shapes.mixed))
        groups.setdefault(type(source), []).append(SourceGroup(source, velocities))
    edge = None
    if samples := [density for density in densities if not isinstance(density, Point)]:
        values = jnp.hstack([density.at_centres for density in samples])
        checks += [finite(values), *resolved_in_x(samples, Columns(), grid, tolerance)]
        edge = _edge(values)
    return [_stack(group) for group in groups.values()], checks, edge


@compiled
def _from_spectrum(
    spectrum: Spectrum, grid: Grid, refine: int
) -> tuple[list[SourceGroup], list[Check], _Edge | None]:
    table = spectrum.tabulated(frequency_panels(grid, refine, LEVELS_AT_THE_CUSP))
    # The integrals of f with cos ξv and with sin ξv are real functions of x.
    plus, minus = table.values[:, 0], table.values[:, 1]
    values = grid.from_modes((plus + minus) / 2) - 1j * grid.from_modes(0.5j * (plus - minus))
    zero = jnp.zeros(())
    group = SourceGroup(
        PhaseSpaceSource.on(table.panels, values, grid),
        InitialVelocities(zero, zero, zero + 1, None),
    )
    error = safe_divide(max_abs(table.panels.coefficients(values)[..., -2:]), max_abs(values))
    resolved = Check(
        error < _TABLE_TOLERANCE,
        error,
        "The transform in v of the initial state is resolved only to {value:.1e}: it has narrow or "
        "distant structure in v. Raise the method's refine, as in Exact(refine=2), set lv near the "
        "size of that structure, or use a built-in profile.",
        in_v=True,
    )
    return [_stack([group])], [resolved], _edge(values[..., 0])


def _stack(groups: list[SourceGroup]) -> SourceGroup:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *groups)


def _edge(columns: Array) -> _Edge:
    return max_abs(jnp.stack([columns[0], columns[-1]])), max_abs(columns)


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
    data = grid.as_data()
    fields: Fields
    checks: list[Check]
    if last.is_stable and len(elapsed) > MANY_TIMES:
        x = centres(grid.nx, grid.lx)[None]
        fields, checks = {"density": last.stable_density(on_host(elapsed)[:, None], x)}, []
    else:
        fields, checks = over_times(_density, elapsed, last, data)
    if with_f:
        with_velocities, more = over_times(_distribution, elapsed, last, data)
        fields, checks = fields | with_velocities, checks + more
    fields |= {"frames": elapsed} | equation.exact_force_fields(grid, len(elapsed))
    return Outcome(fields, last, checks)


def _density(elapsed: Scalar, last: OpenLineState, grid: Grid) -> tuple[Fields, list[Check]]:
    density, checks = last.at_frame(elapsed).density_at(grid.x)
    return {"density": density}, checks


def _distribution(elapsed: Scalar, last: OpenLineState, grid: Grid) -> tuple[Fields, list[Check]]:
    f, checks = last.at_frame(elapsed).f_at(grid, grid.x[:, None], grid.v)
    return {"f": f}, checks
