"""From the user's `initial` to a state that a method can start from.

A function is called here, outside the compiled solver. So a new function compiles nothing, and one
that reads a global variable sees its present value.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .arguments import Scalar, in_range
from .checks import Check
from .grid import Grid, velocities
from .precision import compiled
from .problem import Problem
from .profiles import Profile, Term
from .sampling import (
    Columns,
    Samples,
    columns,
    finite,
    resolved_in_x,
    sample_density,
    sample_state,
    seen,
    without_overflow,
)
from .solution import Solution
from .special import largest
from .state import State
from .transforms.mixture import Mixture
from .transforms.sampled import from_samples, sample_velocities
from .transforms.spectrum import Spectrum
from .velocity.nodal import Nodal

_STRIDE = 16  # The samples off the centres need only one velocity in each panel.


class Start(eqx.Module):
    """An initial state, its time, and the checks that it is finite and resolved."""

    state: State
    time: Scalar
    checks: list[Check]


def nodal_start(problem: Problem, grid: Grid, tolerance: float) -> Start:
    """The initial state at the nodes of the grid, as a `Nodal`."""
    initial, v = problem.initial, velocities(grid.nv, grid.lv)
    state: State
    checks: list[Check]
    if isinstance(initial, Solution) and isinstance(_last_state(initial, grid), Nodal):
        state, checks = initial.state, []
    elif isinstance(initial, Solution) and initial.f is not None:
        state, checks = _from_nodes(Samples(initial.f[-1]), problem.s, grid, tolerance)
    elif isinstance(initial, Solution | Profile):
        start = spectral_start(problem, grid, tolerance, refine=1)
        state, checks = _from_spectrum(start.state, problem.s, grid, tolerance)
        checks = start.checks + checks
    elif callable(initial):
        samples = sample_state(initial, v, columns(v, grid, stride=1), grid)
        state, checks = _from_nodes(samples, problem.s, grid, tolerance, is_function=True)
    elif initial.shape == (grid.nx, grid.nv):
        state, checks = _from_nodes(Samples(initial), problem.s, grid, tolerance)
    else:
        raise ValueError(
            f"initial has shape {initial.shape}, but the grid needs (nx, nv) = "
            f"{(grid.nx, grid.nv)}. Sample it at grid.x[:, None] and grid.v."
        )
    return Start(state, jnp.asarray(np.float64(problem.start)), checks)


def spectral_start(problem: Problem, grid: Grid, tolerance: float, refine: int) -> Start:
    """The initial state as a `Spectrum`."""
    initial = problem.initial
    state: State
    checks: list[Check]
    if isinstance(initial, Solution) and isinstance(_last_state(initial, grid), Spectrum):
        state, checks = initial.state, []
    elif isinstance(initial, Profile):
        terms = initial.terms(problem.s)
        densities = [sample_density(term.density, grid) for term in terms]
        shapes = [term._replace(density=jnp.zeros(())) for term in terms]
        state, checks = _from_terms(shapes, densities, grid, tolerance)
    elif callable(initial):
        v = sample_velocities(grid, refine)
        samples = sample_state(initial, v, columns(v, grid, _STRIDE), grid)
        state, checks = _from_function(samples, grid, refine, tolerance)
    else:
        start = nodal_start(problem, grid, tolerance)
        assert isinstance(start.state, Nodal)
        state, checks = _interpolated(start.state, grid, refine)
        checks = start.checks + checks
    return Start(state, jnp.asarray(np.float64(problem.start)), checks)


@compiled
def _from_nodes(
    samples: Samples, s: Scalar, grid: Grid, tolerance: float, is_function: bool = False
) -> tuple[Nodal, list[Check]]:
    v = velocities(grid.nv, grid.lv)
    values = without_overflow(samples.at_centres, v, grid) if is_function else samples.at_centres
    state = Nodal(values, s)
    in_x = resolved_in_x(
        [samples._replace(at_centres=values)], columns(v, grid, 1), grid, tolerance
    )
    checks = [finite(values), in_x, state.resolved(tolerance)]
    return state, [*checks, seen(samples)] if is_function else checks


@compiled
def _from_spectrum(
    spectrum: State, s: Scalar, grid: Grid, tolerance: float
) -> tuple[Nodal, list[Check]]:
    modes, checks = spectrum.modes_at(grid, grid.v)
    state = Nodal(grid.from_modes(modes), s)
    return state, [*checks, state.resolved(tolerance)]


@compiled
def _from_terms(
    terms: list[Term], densities: list[Samples], grid: Grid, tolerance: float
) -> tuple[Mixture, list[Check]]:
    _, shares, drifts, widths, s = (jnp.array(column, float) for column in zip(*terms, strict=True))
    values = jnp.hstack([density.at_centres for density in densities]) * shares
    checks = [finite(values), resolved_in_x(densities, Columns(), grid, tolerance)]
    checks += [in_range("drift", largest(drifts)), *(in_range("width", width) for width in widths)]
    return Mixture(grid.to_modes(values), drifts, widths, s), checks


@compiled
def _from_function(
    samples: Samples, grid: Grid, refine: int, tolerance: float
) -> tuple[Spectrum, list[Check]]:
    v = sample_velocities(grid, refine)
    values = without_overflow(samples.at_centres, v, grid)
    spectrum, checks = from_samples(values, grid, refine, tolerance)
    chosen = columns(v, grid, _STRIDE)
    in_x = resolved_in_x([samples._replace(at_centres=values)], chosen, grid, tolerance)
    return spectrum, [finite(values), *checks, in_x, seen(samples)]


@compiled
def _interpolated(state: Nodal, grid: Grid, refine: int) -> tuple[Spectrum, list[Check]]:
    values = state.interpolate(grid, jnp.asarray(sample_velocities(grid, refine)))
    return from_samples(values, grid, refine, tolerance=1e-3)


def _last_state(solution: Solution, grid: Grid) -> State:
    if solution.grid != grid:
        raise ValueError(
            f"initial is a solution on {solution.grid}, but grid = {grid}. Go on with its .grid."
        )
    return solution.state
