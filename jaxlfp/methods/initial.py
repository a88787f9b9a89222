"""From the user's `initial` to a state that a method can start from.

A function is called here, outside the compiled solver. So a new function compiles nothing, and one
that reads a global variable sees its present value.
"""

import dataclasses
import functools
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.grid import Grid, velocities
from ..model.medium import Medium
from ..model.noise import Noise
from ..model.parameters import in_range
from ..model.problem import Problem
from ..model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ..model.resolution import finite, resolved_in_x
from ..model.sampling import (
    Columns,
    GridSamples,
    columns,
    evaluate,
    sample_density,
    sample_state,
    state_at,
)
from ..model.solution import Solution
from ..model.state import State
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.compilation import compiled, compiled_quickly
from ..support.special import max_abs
from ..transforms.sampled import NODES_IN_A_PANEL, from_samples, sample_velocities
from ..transforms.spectrum import Mixture, Spectrum, SpectrumTable
from ..velocity.nodal import NODAL_TOLERANCE, Nodal
from .on_a_line.projection import Projected

S = TypeVar("S", bound=State)

# The check of the resolution in x samples between the cell centres, at one velocity in each panel.
_STRIDE = NODES_IN_A_PANEL


class Start(eqx.Module, Generic[S]):
    """An initial state, its time, and the checks that it is finite and resolved."""

    state: S
    time: Scalar
    checks: list[Check]


class Shapes(NamedTuple):
    """Laws in v, as a `Mixture` takes them."""

    drifts: Float[Array, " terms"]
    widths: Float[Array, " terms"]
    s: Float[Array, " terms"]
    skews: Float[Array, " terms"] | None
    mixed: Noise | None = None
    thermal: Float[Array, " terms"] | None = None


def nodal_start(problem: Problem, grid: Grid, tolerance: float) -> Start[Nodal]:
    """The initial state at the nodes of the grid."""
    initial, v, data = problem.initial, velocities(grid.nv, grid.lv), grid.as_data()
    checks: list[Check]
    if isinstance(initial, Solution) and isinstance(last := _last_state(initial, grid), Nodal):
        state, checks = last, []
    elif isinstance(initial, Solution) and initial.f is not None and initial.grid == grid:
        state, checks = _from_nodes(GridSamples(initial.f[-1]), problem.s, data, tolerance)
    elif isinstance(initial, Solution | Profile):
        start = spectral_start(problem, grid, tolerance, refine=1)
        state, checks = _from_spectrum(start.state, problem.s, data, tolerance)
        checks = start.checks + checks
    elif callable(initial):
        samples = sample_state(initial, v, _nodal_columns(grid), grid)
        state, checks = _from_nodes(samples, problem.s, data, tolerance)
    else:
        grid.require_table("initial", initial.shape)
        state, checks = _from_nodes(GridSamples(initial), problem.s, data, tolerance)
    return Start(state, xp.asarray(problem.start, float), checks)


def spectral_start(
    problem: Problem, grid: Grid, tolerance: float, refine: int, takes_partial: bool = False
) -> Start[Spectrum]:
    """The initial state as its transform in v.

    With `takes_partial`, it may be a `SpectrumTable` that reaches only as far as the density needs.
    """
    initial, data = problem.initial, grid.as_data()
    state: Spectrum
    if isinstance(initial, Solution) and isinstance(last := _last_state(initial, grid), Spectrum):
        state = last
        # The range that the density needs is in proportion to ε/ν.
        friction: Any = initial.friction
        needs_no_more = problem.eps * friction <= initial.eps * problem.medium.friction
        checks = [reaches_far_enough(last, takes_partial and needs_no_more)]
    elif isinstance(initial, Profile):
        terms = sampled_terms(initial, problem.s, grid)
        state, checks = _from_terms(terms, problem.medium, data, tolerance)
    elif callable(initial):
        v = sample_velocities(refine)
        if isinstance(initial, Projected):
            sample = functools.partial(state_at, initial.function, v=v * grid.lv, grid=grid)
            samples = GridSamples(initial.on(sample, grid), is_projected=True)
        else:
            samples = sample_state(initial, v * grid.lv, columns(v, _STRIDE), grid)
        state, checks = _from_function(samples, data, refine, tolerance)
    else:
        start = nodal_start(problem, grid, tolerance)
        state, checks = _interpolated(start.state, data, refine)
        # The user has fixed the resolution of a table.
        checks = [dataclasses.replace(check, warns=True) for check in start.checks + checks]
    return Start(state, xp.asarray(problem.start, float), checks)


def sampled_terms(profile: Profile, s: Scalar, grid: Grid) -> list[Term]:
    """The terms of a profile, each with `GridSamples` in place of any density but a `Point`."""

    def sampled(density: Any) -> Any:
        if isinstance(density, Projected):
            values = density.on(lambda x: evaluate("density", density, x)[:, None], grid)
            return GridSamples(values, is_projected=True)
        return density if isinstance(density, Point) else sample_density(density, grid)

    return [term._replace(density=sampled(term.density)) for term in profile.terms(s)]


def shapes_in_v(terms: list[Term], medium: Medium) -> tuple[Shapes, list[Check]]:
    """The velocities of each term in this medium, and whether they are valid."""
    _, _, drifts, widths, s = zip(*terms, strict=True)
    is_thermal = np.array([isinstance(term, ThermalTerm) for term in terms])
    shapes = Shapes(jnp.array(drifts, float), jnp.array(widths, float), jnp.array(s, float), None)
    checks = [in_range("drift", max_abs(shapes.drifts))]
    checks += [in_range("width", width) for width in widths]
    if not is_thermal.any():
        return shapes, checks
    checks.append(has_local_equilibrium(medium.friction != 0))
    if (mixed := medium.mixed_law) is not None:
        stable = shapes._replace(widths=shapes.widths * ~is_thermal, s=jnp.ones(len(terms)))
        return stable._replace(mixed=mixed, thermal=jnp.asarray(is_thermal, float)), checks
    return shapes._replace(
        widths=shapes.widths * jnp.where(is_thermal, medium.thermal_speed, 1.0),
        skews=None if medium.skew is None else medium.skew * is_thermal,
    ), checks


def reaches_far_enough(spectrum: Spectrum, partial_will_do: ArrayLike) -> Check:
    """Whether a run can continue from this spectrum, which may cover too short a range in ξ."""
    message = (
        "initial is a VelocityFourier solution that holds only what its density needed, because it "
        'was solved with save="density". Solve it again with save="f". Or else continue with '
        'VelocityFourier, save="density", and no larger eps or smaller friction.'
    )
    is_partial = isinstance(spectrum, SpectrumTable) and spectrum.partial
    return Check(partial_will_do if is_partial else True, 0, message, fatal=True)


@compiled_quickly
def _from_nodes(
    samples: GridSamples, s: Scalar, grid: Grid, tolerance: float
) -> tuple[Nodal, list[Check]]:
    state, chosen = Nodal(samples.at_centres, s), _nodal_columns(grid)
    in_x = resolved_in_x([samples], chosen, grid, tolerance)
    return state, [finite(samples.at_centres), *in_x, state.resolved(tolerance)]


@compiled
def _from_spectrum(
    spectrum: State, s: Scalar, grid: Grid, tolerance: float
) -> tuple[Nodal, list[Check]]:
    modes, checks = spectrum.modes_at(grid, grid.v)
    state = Nodal(grid.from_modes(modes), s)
    return state, [*checks, state.resolved(tolerance)]


@compiled_quickly
def _from_terms(
    terms: list[Term], medium: Medium, grid: Grid, tolerance: float
) -> tuple[Mixture, list[Check]]:
    def modes(density: Any) -> Array:
        if isinstance(density, Point):
            phase = grid.wavenumbers * (density.at - grid.x[0])
            return density.mass / (2 * grid.lx) * jnp.exp(-1j * phase)
        return grid.to_modes(density.at_centres[:, 0])

    densities = jnp.stack([term.share * modes(term.density) for term in terms], axis=1)
    shapes, checks = shapes_in_v(terms, medium)
    given: list[Any] = [term.density for term in terms]
    if samples := [density for density in given if isinstance(density, GridSamples)]:
        checks += resolved_in_x(samples, Columns(), grid, tolerance)
    return Mixture(densities, *shapes), [finite(densities), *checks]


@compiled_quickly
def _from_function(
    samples: GridSamples, grid: Grid, refine: int, tolerance: float
) -> tuple[Spectrum, list[Check]]:
    spectrum, checks = from_samples(samples.at_centres, grid, refine, tolerance)
    chosen = columns(sample_velocities(refine), _STRIDE)
    in_x = resolved_in_x([samples], chosen, grid, tolerance)
    return spectrum, [finite(samples.at_centres), *checks, *in_x]


@compiled_quickly
def _interpolated(state: Nodal, grid: Grid, refine: int) -> tuple[Spectrum, list[Check]]:
    values = state.interpolate(grid, jnp.asarray(sample_velocities(refine) * grid.lv))
    return from_samples(values, grid, refine, NODAL_TOLERANCE)


def _nodal_columns(grid: Grid) -> Columns:
    return columns(velocities(grid.nv, 1.0), stride=1)


def _last_state(solution: Solution, grid: Grid) -> State:
    if solution.boundary == "open":
        raise ValueError(
            "initial is a solution on the open line, and can be continued only with "
            'boundary="open".'
        )
    earlier, is_nodal = solution.grid, solution.state.is_f_on_the_grid
    if earlier.lx != grid.lx or (is_nodal and (earlier.nv, earlier.lv) != (grid.nv, grid.lv)):
        raise ValueError(
            f"initial is a solution on {earlier}, but grid = {grid}. To continue from it, use its "
            ".grid."
        )
    return solution.state if earlier.nx == grid.nx else solution.state.regridded(earlier, grid)
