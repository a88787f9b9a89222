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
from ...support.special import largest, relative
from ...support.tracing import known_equal
from ...transforms.sampled import LEVELS_AT_THE_CUSP
from ...transforms.spectrum import Spectrum, frequency_panels
from ..initial import Start, sampled_terms, shapes_in_v, spectral_start
from .propagators import Flow, Scatter
from .sources import Sheet, Source, Spike, Window
from .state import Line, Releases

_POOR_TABLE = 1e-6


def line_start(
    problem: Problem, grid: Grid, kind: type[Flow], tolerance: float, refine: int
) -> Start[Line]:
    """The initial state, for a run that adds a flow of this kind."""
    initial = problem.initial
    if isinstance(initial, Solution) and isinstance(initial.state, Line):
        return _going_on(initial.state, problem, kind)
    if isinstance(initial, Profile):
        terms = sampled_terms(initial, problem.s, grid)
        releases, checks = _from_terms(terms, problem.medium, grid, tolerance)
    else:
        start = spectral_start(problem, grid, tolerance, refine)
        releases, checks = _from_spectrum(start.state, grid, refine)
        checks = start.checks + checks
    return Start(Line(releases, []), as_float(problem.start), checks)


def flow(kind: type[Flow], medium: Medium, force: Any, elapsed: Any) -> Flow:
    """A flow of this kind in a medium, under a uniform force, a `Harmonic` or none."""
    push, stiffness = push_and_stiffness(force)
    return kind(**medium.numbers, push=push, stiffness=stiffness, elapsed=elapsed)


def _going_on(earlier: Line, problem: Problem, kind: type[Flow]) -> Start[Line]:
    *before, last = earlier.flows
    if known_equal(last, flow(kind, problem.medium, problem.linear_force, last.elapsed)):
        # One longer flow is cheaper than two in a row, and has one cusp less.
        return Start(dataclasses.replace(earlier, flows=before), problem.start - last.elapsed, [])
    return Start(earlier, as_float(problem.start), [])


@compiled
def _from_terms(
    terms: list[Term], medium: Medium, grid: Grid, tolerance: float
) -> tuple[list[Releases], list[Check]]:
    shapes, checks = shapes_in_v(terms, medium)
    densities: list[Any] = [term.density for term in terms]
    groups: dict[type, list[Releases]] = {}
    for index, (term, density) in enumerate(zip(terms, densities, strict=True)):
        source: Source
        if isinstance(density, Point):
            source = Spike(density.at, term.share * density.mass)
        else:
            source = Window.of(term.share * density.at_centres[:, 0], grid)
        scatter = Scatter(*jax.tree.map(lambda column, index=index: column[index], shapes))
        groups.setdefault(type(source), []).append(Releases(source, scatter))
    if samples := [density for density in densities if not isinstance(density, Point)]:
        values = jnp.hstack([density.at_centres for density in samples])
        checks += [finite(values), *_within_the_window(values, grid)]
        checks += resolved_in_x(samples, Columns(), grid, tolerance)
    return [_stack(group) for group in groups.values()], checks


@compiled
def _from_spectrum(
    spectrum: Spectrum, grid: Grid, refine: int
) -> tuple[list[Releases], list[Check]]:
    table = spectrum.tabulated(frequency_panels(grid, refine, LEVELS_AT_THE_CUSP))
    # The integrals of f with cos ξv and with sin ξv are real functions of x.
    plus, minus = table.values[:, 0], table.values[:, 1]
    values = grid.from_modes((plus + minus) / 2) - 1j * grid.from_modes(0.5j * (plus - minus))
    zero = jnp.zeros(())
    release = Releases(Sheet.on(table.panels, values, grid), Scatter(zero, zero, zero + 1, None))
    error = relative(largest(table.panels.coefficients(values)[..., -2:]), largest(values))
    resolved = Check(
        error < _POOR_TABLE,
        error,
        "The transform in v of the initial state is resolved only to {value:.1e}: it has narrow or "
        "distant structure in v. Raise the method's refine, set lv near the size of that "
        "structure, or use a built-in profile.",
        in_v=True,
    )
    return [_stack([release])], [*_within_the_window(values[..., 0], grid), resolved]


def _stack(releases: list[Releases]) -> Releases:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *releases)


def _within_the_window(columns: Array, grid: Grid) -> list[Check]:
    at_the_edge = largest(jnp.stack([columns[0], columns[-1]]))
    return decayed("initial state", at_the_edge, largest(columns), grid)


def after(
    kind: type[Flow], equation: Equation, start: Start[Line], elapsed: Scalar, refine: int
) -> Line:
    """An initial state on the open line, with a flow of this kind added."""
    flows = [*start.state.flows, flow(kind, equation, equation.linear, elapsed)]
    return Line(start.state.releases, flows, refine)


def in_the_window(
    last: Line, equation: Equation, grid: Grid, elapsed: Array, with_f: bool
) -> Outcome:
    """The fields on the grid, at each of these times since the start of the last flow."""

    def at(elapsed: Scalar) -> tuple[Fields, list[Check]]:
        state = last.rewound(elapsed)
        density, checks = state.density_at(grid.x)
        if not with_f:
            return {"density": density}, checks
        f, more = state.f_at(grid, grid.x[:, None], grid.v)
        return {"density": density, "f": f}, checks + more

    fields, checks = over_times(at, elapsed)
    fields |= {"frames": elapsed} | equation.exact_force_fields(grid, len(elapsed))
    return Outcome(fields, last, checks)
