"""How far the particles have spread: the width, variance and kurtosis in x, and the temperature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.interpolation import at_pairs, density_in_a_frame
from ..model.solution import Solution
from ..model.state import State
from ..support.checks import Check, Report
from ..support.compilation import compiled, standard_rules
from ..support.host import detach
from ..support.precision import in_float64
from ..support.special import max_abs
from ..velocity.quadrature import integrable
from .masses import mass

_TOLERANCE = 1e-3
_NOISE = 1e-10  # Below this share of its peak, f may be the error of its method.
_ZOOMS, _ACROSS = 6, np.linspace(-1, 1, 33)
_INFINITE = (
    "The {} is infinite, since jumps with s < 1 and no tempering have a fat tail. Give the problem "
    "a tempering, or use diagnostics.width."
)


@in_float64
def variance(solution: Solution) -> Float[Array, " nt"]:
    """The variance of the positions, over all the particles that are left."""
    return _moments_in_x(solution, "variance")[0]


@in_float64
def kurtosis(solution: Solution) -> Float[Array, " nt"]:
    """The fourth central moment of the positions over the variance squared: 3 for a Gaussian."""
    second, fourth = _moments_in_x(solution, "kurtosis")
    return fourth / second**2


@in_float64
@standard_rules()
def temperature(solution: Solution) -> Float[Array, " nt"]:
    """The variance of the velocities, over all the particles.

    On the open line a closed form is exact. Any other solution needs f, and sums it over its grid.
    """
    _require_a_line(solution, "temperature")
    if solution.state.has_exact_tails:
        return _exact(solution, "temperature", in_v=True)[0]
    solution.refuse_particle_counts("the temperature")
    own: Any = solution.resolved
    if own.f is None:
        raise ValueError('The temperature needs f. Solve with save="f".')
    marginal, v = own.f.sum(-2), own.v
    # Each tail is followed until it first sinks into the noise.
    heights = marginal / marginal.max(-1, keepdims=True)
    gaps, is_bulk = jnp.cumsum(heights < _NOISE, -1), heights > _TOLERANCE
    first, last = (
        f(jnp.where(is_bulk, gaps, fill), -1, keepdims=True)
        for f, fill in ((jnp.min, len(v)), (jnp.max, 0))
    )
    is_kept = (first <= gaps) & (gaps <= last) & (heights >= _NOISE)
    terms = _central_terms(marginal * own.weights * is_kept, v)[0]
    is_last = ~(jnp.roll(is_kept, 1, -1) & jnp.roll(is_kept, -1, -1)) | (abs(v) == v[-1])
    second = terms.sum(-1)
    error = max_abs((terms * is_last).sum(-1) / second)
    message = (
        "The grid in v resolves the temperature only to {value:.1e}. Without tempering and with "
        "s < 1 it is infinite. Otherwise raise nv, or bring lv nearer to the speeds in the tail."
    )
    is_whole = integrable(own.f, own.density, own.weights, _TOLERANCE).holds
    return Report([Check((error < _TOLERANCE) & is_whole, error, message)]).enforce(second)


@in_float64
def width(solution: Solution) -> Float[Array, " nt"]:
    """mass/(√(2π)·max ρ), which for a Gaussian is the standard deviation.

    Unlike the variance it follows the bulk, and is finite for any noise. It is for a single peak.
    """
    _require_a_line(solution, "width")
    density, grid = solution.density, solution.grid
    top = np.asarray(detach(density)).argmax(-1)
    is_open = np.array(solution.ends) == "open"
    if (np.stack([top == 0, top == grid.nx - 1]).any(-1) & is_open).any():
        raise ValueError("The peak of the density has left the window. Widen the grid.")
    peak, at = density.max(-1), np.asarray(grid.from_the_middle(grid.x))[top]
    rows = np.repeat(np.arange(len(top)), len(_ACROSS))
    for zoom in range(0 if solution.state.is_counted else _ZOOMS):
        x = at[:, None] + grid.dx / 16**zoom * _ACROSS
        values, report = at_pairs(density_in_a_frame, solution.densities, rows, x.ravel(), None)
        values = report.enforce(values).reshape(x.shape)
        peak, at = values.max(-1), x[np.arange(len(x)), np.asarray(detach(values)).argmax(-1)]
    return mass(solution) / (np.sqrt(2 * np.pi) * peak)


@standard_rules()
def _moments_in_x(solution: Solution, name: str) -> Array:
    _require_a_line(solution, name)
    if solution.state.has_exact_tails:
        return _exact(solution, name, in_v=False)
    own: Any = solution.resolved
    x, masses = own.grid.centred().x, own.density
    if own.state.has_own_grids:
        state = own.state.at_frame(own.frames)
        x, weights = state.cells.x.ravel(), state.cells.weights.ravel()
        is_inside = np.asarray(abs(detach(x)) < own.grid.lx)
        masses = (state.nodal_density.reshape(len(masses), -1) * weights)[:, is_inside]
        x = x[is_inside]
    moments = _central_terms(masses, x).sum(-1)
    power, mean = 2 if name == "variance" else 4, masses @ x / masses.sum(-1)
    # Where the line goes on, the density at the edge stands for a further half of the window.
    goes_on = np.isin(own.ends, ["open", "periodic"])
    outside = own.density[:, np.array([0, -1])] * goes_on * own.grid.lx / mass(own)[:, None]
    outside *= (own.grid.lx * np.array([-1, 1]) - mean[:, None]) ** power
    error = max_abs(outside.sum(-1) / moments[power // 2 - 1])
    message = (
        f"The density has not decayed at the edge of the grid, which leaves the {name} uncertain "
        "by {value:.1e} of itself. Widen the grid. Without tempering and with s < 1 it is infinite."
    )
    if own.state.is_counted:  # Sheppard's correction, for counts in cells.
        shift = own.grid.dx**2 / 12
        moments = jnp.stack(
            [moments[0] - shift, moments[1] - 6 * shift * moments[0] + 4.2 * shift**2]
        )
    return Report([Check(error < _TOLERANCE, error, message)]).enforce(moments)


def _central_terms(masses: Any, x: Any) -> Array:
    """What each node adds to the second and to the fourth central moment."""
    masses = masses / masses.sum(-1, keepdims=True)
    offsets = x - (masses * x).sum(-1, keepdims=True)
    return jnp.stack([masses * offsets**2, masses * offsets**4])


def _exact(solution: Solution, name: str, in_v: bool) -> Array:
    moments = _central_moments(solution.state, solution.frames, in_v)
    is_finite = Check(jnp.isfinite(moments).all(), 0, _INFINITE.format(name), fatal=True)
    return Report([is_finite]).enforce(moments)


@compiled
def _central_moments(state: State, frames: Array, in_v: bool) -> Float[Array, "2 nt"]:
    return jax.lax.map(lambda frame: state.at_frame(frame).central_moments(in_v), frames).T


def _require_a_line(solution: Solution, name: str) -> None:
    if solution.grid.ndim > 1:
        raise ValueError(f"The {name} is for one dimension only.")
