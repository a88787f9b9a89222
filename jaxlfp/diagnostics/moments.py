"""The flux and the energy: the first two moments in v, and the energy of the field."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.grid import Grid
from ..model.solution import Solution
from ..model.state import Moments
from ..support.checks import Check, Report
from ..support.compilation import compiled
from ..support.precision import in_float64
from ..support.special import max_abs, quotient, safe_divide
from .over_v import require_bounded

_TOLERANCE = 1e-3  # For the relative error of a moment.
_SMALLEST_FLUX = 1e-3


@in_float64
def flux(solution: Solution) -> Float[Array, "nt nx"]:
    """The flux J = ε^{1−2s}∫vf dv, with ∂t ρ + ∂x J = ∫S dv − λρ.

    For s ≤ ½ the integral is a principal value.
    """
    if solution.flux is not None:
        return solution.flux
    own = solution.resolved
    result, report = _flux(own, _moments(own, "flux"), solution.grid)
    return report.enforce(result)


def current(solution: Solution) -> Float[Array, "nt nx"]:
    """The current of a plasma of unit charge, which is its `flux`."""
    return flux(solution)


@in_float64
def total_energy(solution: Solution) -> Float[Array, " nt"]:
    """½ε^{2−2s}∫∫v²f, plus the potential energy of the force, on a periodic domain.

    It is finite unless jumps have a fat tail. Only collisions change it, and a force that changes
    in time or has a mean. With `Poisson` the potential energy is ∫E²dx/(2·strength).
    """
    result, report = energy_and_checks(solution, _moments(solution.resolved, "total energy"))
    return report.enforce(result)


def _moments(solution: Solution, name: str) -> Moments:
    if solution.moments is not None:
        return solution.moments
    if (found := solution.state.moments(solution.frames, solution.grid.centred())) is None:
        others = "Exact() or VelocityFourier() on a periodic line"
        others += ", DiscreteOrdinates(), or DiffusionLimit() with a wall" * (name == "flux")
        raise ValueError(f"This {solution.method} solution does not give the {name}. Use {others}.")
    return found


@compiled
def _flux(solution: Solution, moments: Moments, grid: Grid) -> tuple[Array, Report]:
    # A flux that would take the whole run to move the density by a thousandth counts as none.
    duration = solution.times[-1]
    least = quotient(_SMALLEST_FLUX * max_abs(solution.density) * solution.grid.lx, duration)
    error = safe_divide(max_abs(moments.flux_error), jnp.maximum(max_abs(moments.flux), least))
    cause = "s or eps is too small, or skew gives the velocity too fat a tail"
    values = (
        moments.flux if grid == solution.grid else solution.grid.resampled(moments.flux.T, grid).T
    )
    return values, Report([_known_to(error, "flux", cause)])


@compiled
def energy_and_checks(solution: Solution, moments: Moments) -> tuple[Array, Report]:
    """The total energy, and the checks that it is finite and accurate."""
    s, eps = solution.s[..., None], solution.eps[..., None]
    energy = eps ** (2 - 2 * s) * moments.mean_square / 2 + moments.potential_energy
    is_tempered = solution.tempering is not None and solution.tempering > 0
    is_finite = Check(
        jnp.all((solution.s == 1) | (jnp.asarray(solution.noise) == 0) | is_tempered),
        0,
        "Lévy jumps give an infinite kinetic energy. It needs tempering, s = 1 or noise = 0.",
        fatal=True,
    )
    error = safe_divide(max_abs(moments.mean_square_error), max_abs(moments.mean_square))
    cause = 'f has a fat tail, or eps is so small that this needs save="f"'
    return energy, Report([is_finite, _known_to(error, "kinetic energy", cause)])


def _known_to(error: Array, name: str, cause: str) -> Check:
    return Check(
        error < _TOLERANCE, error, f"The {name} is resolved only to {{value:.1e}}: {cause}."
    )


@in_float64
@compiled
def field_energy(solution: Solution) -> Float[Array, " nt"]:
    """½∫E² dx, for the whole force E."""
    require_bounded(solution)
    if solution.E is None:
        raise ValueError("This solution has no field. Give the Problem a force.")
    own = solution.resolved
    return jnp.square(jnp.asarray(own.E)).sum(-1) * own.grid.dx / 2
