"""From the user's `initial` to a state that a method can start from.

A function is called here, outside the compiled solver. So a new function compiles nothing, and one
that reads a global variable sees its present value.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import Scalar, in_range
from .checks import Check
from .grid import Grid, velocities
from .precision import compiled
from .problem import Problem
from .profiles import Profile, Term
from .sampling import broadcast, finite, positions, resolved_in_x, sample, without_overflow
from .solution import Solution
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
        state, checks = _from_nodes(initial.f[-1], None, problem.s, grid, tolerance)
    elif isinstance(initial, Solution | Profile):
        start = spectral_start(problem, grid, tolerance, refine=1)
        state, checks = _from_spectrum(start.state, problem.s, grid, tolerance)
        checks = start.checks + checks
    elif callable(initial):
        on, off = (sample(initial, x, v, grid) for x in positions(grid))
        state, checks = _from_nodes(on, off, problem.s, grid, tolerance)
    elif initial.shape == (grid.nx, grid.nv):
        state, checks = _from_nodes(initial, None, problem.s, grid, tolerance)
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
        on, off = ([_density(term, x) for term in terms] for x in positions(grid))
        shapes = [term._replace(density=jnp.zeros(())) for term in terms]
        known = all(callable(term.density) or term.density.ndim == 0 for term in terms)
        state, checks = _from_terms(shapes, on, off if known else None, grid, tolerance)
    elif callable(initial):
        v, (centre, aside) = sample_velocities(grid, refine), positions(grid)
        samples = sample(initial, centre, v, grid), sample(initial, aside, v[::_STRIDE], grid)
        state, checks = _from_function(*samples, grid, refine, tolerance)
    else:
        start = nodal_start(problem, grid, tolerance)
        assert isinstance(start.state, Nodal)
        state, checks = _interpolated(start.state, grid, refine)
        checks = start.checks + checks
    return Start(state, jnp.asarray(np.float64(problem.start)), checks)


@compiled
def _from_nodes(
    on: Array, off: Array | None, s: Scalar, grid: Grid, tolerance: float
) -> tuple[Nodal, list[Check]]:
    v = velocities(grid.nv, grid.lv)
    if off is not None:
        on, off = without_overflow(on, v, grid), without_overflow(off, v, grid)
    state = Nodal(on, s)
    return state, [finite(on), resolved_in_x(on, off, grid, tolerance), state.resolved(tolerance)]


@compiled
def _from_spectrum(
    spectrum: State, s: Scalar, grid: Grid, tolerance: float
) -> tuple[Nodal, list[Check]]:
    modes, checks = spectrum.modes_at(grid, grid.v)
    state = Nodal(grid.from_modes(modes), s)
    return state, [*checks, state.resolved(tolerance)]


@compiled
def _from_terms(
    terms: list[Term], on: list[Array], off: list[Array] | None, grid: Grid, tolerance: float
) -> tuple[Mixture, list[Check]]:
    _, shares, drifts, widths, s = (jnp.array(column, float) for column in zip(*terms, strict=True))
    densities = jnp.stack(on, axis=1) * shares
    aside = None if off is None else jnp.stack(off, axis=1) * shares
    checks = [finite(densities), resolved_in_x(densities, aside, grid, tolerance)]
    checks += [in_range("drift", jnp.abs(drifts).max()), in_range("width", widths.min())]
    return Mixture(grid.to_modes(densities), drifts, widths, s), checks


@compiled
def _from_function(
    on: Array, off: Array, grid: Grid, refine: int, tolerance: float
) -> tuple[Spectrum, list[Check]]:
    v = sample_velocities(grid, refine)
    on, off = without_overflow(on, v, grid), without_overflow(off, v[::_STRIDE], grid)
    spectrum, checks = from_samples(on, grid, refine, tolerance)
    return spectrum, [finite(on), *checks, resolved_in_x(on[:, ::_STRIDE], off, grid, tolerance)]


@compiled
def _interpolated(state: Nodal, grid: Grid, refine: int) -> tuple[Spectrum, list[Check]]:
    values = state.interpolate(grid, jnp.asarray(sample_velocities(grid, refine)))
    return from_samples(values, grid, refine, tolerance=1e-3)


def _density(term: Term, x: np.ndarray) -> Float[Array, " nx"]:
    values = term.density(jnp.asarray(x)) if callable(term.density) else term.density
    return broadcast("density", values, x.shape)


def _last_state(solution: Solution, grid: Grid) -> State:
    if solution.grid != grid:
        raise ValueError(
            f"initial is a solution on {solution.grid}, but grid = {grid}. Go on with its .grid."
        )
    return solution.state
