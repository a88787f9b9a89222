"""Integrals of a solution, one value for each saved time.

The entropy, the energies and the distance need f, and integrate it with the grid's quadrature. They
are refused at an open end, where f is never within the grid.
"""

import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from .model.medium import Medium
from .model.solution import Moments, Solution
from .model.state import Census, MeshState, OpenState, PointwiseState, SpaceState
from .support.checks import Check, Report
from .support.precision import compiled, in_float64
from .support.special import largest, quotient, relative
from .support.tracing import is_traced
from .transforms.characteristics import Evolved
from .transforms.moments import moments_in_closed_form
from .velocity.quadrature import integrable

T = TypeVar("T")

# Near s = 1 the equilibrium falls below the round-off in f, and f/M means nothing there. This is
# in inverse thermal speeds.
_FLOOR = 1e-12
_POOR, _UNKNOWN = 1e-3, 0.1  # A moment with these relative errors draws a warning, and is refused.
_SMALLEST_FLUX = 1e-3


class Energies(NamedTuple):
    """∫∫f²/M and, from `MicroMacro`, ∫∫g²/M and ∫∫η²M."""

    f: Float[Array, " nt"]
    g: Float[Array, " nt"] | None
    eta: Float[Array, " nt"] | None


def _over_v(diagnostic: Callable[[Solution], T]) -> Callable[[Solution], T]:
    """Compile an integral over v, and warn when the grid's quadrature misses part of f."""

    @compiled
    def checked(solution: Solution) -> tuple[T, Report]:
        return diagnostic(solution), Report([_quadrature_check(solution)])

    @functools.wraps(diagnostic)
    def wrapper(solution: Solution) -> T:
        result, report = checked(solution)
        return report.enforce(result)

    return wrapper


def mass(solution: Solution) -> Float[Array, " nt"]:
    """∫ρ dx, over the whole domain, which at an open end goes beyond the window."""
    if isinstance(solution.state, Census):
        return solution.state.masses
    if isinstance(solution.state, MeshState):
        return _mass_on_a_mesh(solution.state.rewound(solution.frames))
    return _mass(solution)


@in_float64
@compiled
def _mass_on_a_mesh(state: MeshState) -> Float[Array, " nt"]:
    return state.mass()


@compiled
def _mass(solution: Solution) -> Float[Array, " nt"]:
    if isinstance(solution.state, OpenState | SpaceState):
        return jnp.full(len(solution.times), solution.state.mass())
    return solution.density.sum(-1) * solution.grid.dx


def mass_in_window(solution: Solution) -> Float[Array, " nt"]:
    """∫ρ dx from −lx to lx. On the open line it is exact, however few the cells."""
    if solution.grid.ndim > 1:
        raise ValueError("mass_in_window is for one dimension only.")
    length = 2 * solution.grid.lx
    if isinstance(solution.state, Census):
        return length * solution.density.mean(-1)
    return length * solution.density_at(0.0, bin_width=length)


def survival(solution: Solution) -> Float[Array, " nt"]:
    """The share of the initial mass that has neither reached an absorbing wall nor been lost."""
    return mass(solution) / _released(solution, "survival")


def exit_time_distribution(solution: Solution) -> Float[Array, " nt"]:
    """The probability density of the time at which a particle leaves through either wall.

    Without a loss it is the rate at which the survival falls. `escape_rate` has each wall's part.
    """
    solution.require_more_than_counts("exit_time_distribution")
    if solution.escape_rate is None:
        raise ValueError("This solution has no wall through which a particle could leave.")
    return solution.escape_rate.sum(-1) / _released(solution, "exit_time_distribution")


def flux(solution: Solution) -> Float[Array, "nt nx"]:
    """The flux J = ε^{1−2s}∫vf dv, with ∂t ρ + ∂x J = ∫S dv − λρ.

    For s ≤ ½ the integral is a principal value.
    """
    if solution.flux is not None:
        return solution.flux
    result, report = _flux(solution, _moments(solution, "flux"))
    return report.enforce(result)


def current(solution: Solution) -> Float[Array, "nt nx"]:
    """The current of a plasma of unit charge, which is its `flux`."""
    return flux(solution)


def total_energy(solution: Solution) -> Float[Array, " nt"]:
    """½ε^{2−2s}∫∫v²f, plus the potential energy of the force, on a periodic domain.

    It is finite at s = 1 or without noise. Only collisions change it, and a force that changes in
    time or has a mean. With `Poisson` the potential energy is ∫E²dx/(2·strength).
    """
    result, report = _total_energy(solution, _moments(solution, "total energy"))
    return report.enforce(result)


@in_float64
def _moments(solution: Solution, name: str) -> Moments:
    if solution.moments is not None:
        return solution.moments
    if not isinstance(solution.state, Evolved):
        others = "Exact() or VelocityFourier() on a periodic line"
        others += ", or DiscreteOrdinates()" * (name == "flux")
        raise ValueError(f"This {solution.method} solution does not give the {name}. Use {others}.")
    return moments_in_closed_form(solution.state, solution.frames, solution.grid)


@compiled
def _flux(solution: Solution, moments: Moments) -> tuple[Array, Report]:
    # A flux that would take the whole run to move the density by a thousandth counts as none.
    duration = solution.times[-1]
    least = quotient(_SMALLEST_FLUX * largest(solution.density) * solution.grid.lx, duration)
    error = relative(largest(moments.flux_error), jnp.maximum(largest(moments.flux), least))
    cause = "s or eps is too small, or skew gives the velocity too fat a tail"
    return moments.flux, _known_to(error, "flux", cause)


@compiled
def _total_energy(solution: Solution, moments: Moments) -> tuple[Array, Report]:
    s, eps = solution.s[..., None], solution.eps[..., None]
    energy = eps ** (2 - 2 * s) * moments.mean_square / 2 + moments.potential_energy
    is_finite = Check(
        jnp.all((solution.s == 1) | (jnp.asarray(solution.noise) == 0)),
        0,
        "Lévy jumps give an infinite kinetic energy. total_energy needs s = 1 or noise = 0.",
        fatal=True,
    )
    error = relative(largest(moments.mean_square_error), largest(moments.mean_square))
    cause = 'f has a fat tail, or eps is so small that this needs save="f"'
    return energy, Report([is_finite]).joined(_known_to(error, "kinetic energy", cause))


def _known_to(error: Array, name: str, cause: str) -> Report:
    message = f"The {name} is known only to {{value:.1e}}: {cause}."
    return Report(
        [Check(error < _UNKNOWN, error, message, fatal=True), Check(error < _POOR, error, message)]
    )


@compiled
def field_energy(solution: Solution) -> Float[Array, " nt"]:
    """½∫E² dx, for the whole force E."""
    _require_bounded(solution)
    if solution.E is None:
        raise ValueError("This solution has no field. Give the Problem a force.")
    return (solution.E**2).sum(-1) * solution.grid.dx / 2


@_over_v
def relative_entropy(solution: Solution) -> Float[Array, " nt"]:
    """∫∫ f ln(f/f∞), where f∞ = mean(ρ)·M is where f tends without a force.

    Negative values of f, which are errors of the method, count as 0.
    """
    (f, equilibrium), floor = _distribution(solution), _floor(solution)
    limit = _summed_density(solution).mean(-1)[..., None, None] * jnp.maximum(equilibrium, floor)
    ratio = jnp.where(f > 0, f / limit, 1.0)
    # The added f∞ − f integrates to 0 and makes every term positive, so nothing cancels.
    terms = jnp.where(f > 0, f * jnp.log(ratio) - f + limit, limit)
    return _integrate(solution, jnp.where((equilibrium > floor) | (f > limit), terms, 0.0))


@_over_v
def energies(solution: Solution) -> Energies:
    """The energy of f, which only a force can raise, and those of its two parts."""
    (f, equilibrium), floor = _distribution(solution), _floor(solution)
    inverse = jnp.where(equilibrium > floor, 1 / jnp.maximum(equilibrium, floor), 0.0)
    g, eta = solution.g, solution.eta
    return Energies(
        _integrate(solution, f**2 * inverse),
        None if g is None else _integrate(solution, g**2 * inverse),
        None if eta is None else _integrate(solution, eta**2 * equilibrium),
    )


@_over_v
def distance_to_equilibrium(solution: Solution) -> Float[Array, " nt"]:
    """∫∫|f − ρM|: the distance to the local equilibrium, which vanishes with ε."""
    f, equilibrium = _distribution(solution)
    return _integrate(solution, jnp.abs(f - _summed_density(solution)[..., None] * equilibrium))


def summary(solution: Solution) -> dict[str, Float[Array, " nt"]]:
    """The diagnostics that suit this solution and have one value for each time, by name."""
    if isinstance(solution.state, PointwiseState | Census):
        return _masses(solution)
    pairs, report = _summary(solution)
    found = report.enforce(dict(pairs))
    if solution.moments is not None and not is_traced(solution):
        energy, verdicts = _total_energy(solution, solution.moments)
        found |= {} if verdicts.failures else {"total_energy": energy}
    return found


def _masses(solution: Solution) -> dict[str, Array]:
    found = {"mass": mass(solution)}
    if "open" in solution.ends and solution.grid.ndim == 1:
        found["mass_in_window"] = mass_in_window(solution)
    state, walls = solution.state, solution.escaped is not None
    if isinstance(state, MeshState | Census) and state.released() is not None:
        if walls or solution.lost is not None:
            found["survival"] = survival(solution)
        if walls and solution.escape_rate is not None:
            found["exit_time_distribution"] = exit_time_distribution(solution)
    return found


def _released(solution: Solution, name: str) -> Array:
    """The mass at t = 0, if the solution holds no other."""
    if not isinstance(solution.state, MeshState | Census):
        return mass(solution)  # Nothing leaves.
    if solution.is_steady or (first := solution.state.released()) is None:
        raise ValueError(
            f"{name} follows the initial particles in time, and cannot take a steady state, a "
            "source or an Inflow. Use mass and escape_rate."
        )
    return first


@compiled
def _summary(solution: Solution) -> tuple[list[tuple[str, Array]], Report]:
    """All in one compilation. The pairs keep their order, which a dictionary would lose."""
    found = {"mass": mass(solution)}
    if solution.E is not None:
        found["field_energy"] = field_energy(solution)
    if solution.f is None or solution.equilibrium is None:
        return list(found.items()), Report([])
    for diagnostic in (relative_entropy, distance_to_equilibrium):
        found[diagnostic.__name__] = inspect.unwrap(diagnostic)(solution)
    parts = inspect.unwrap(energies)(solution)._asdict()
    found |= {f"energy_{part}": value for part, value in parts.items() if value is not None}
    return list(found.items()), Report([_quadrature_check(solution)])


def _quadrature_check(solution: Solution) -> Check:
    return integrable(_distribution(solution)[0], solution.density, _weights(solution))


def _summed_density(solution: Solution) -> Float[Array, "nt nx"]:
    """ρ under the weights. Times `equilibrium` it is the true ρM, whatever mass the grid misses."""
    return (_distribution(solution)[0] * _weights(solution)[..., None, None, :]).sum(-1)


def _floor(solution: Solution) -> Array:
    medium = Medium(solution.s, solution.eps, friction=solution.friction, noise=solution.noise)
    return _FLOOR / medium.thermal_speed[..., None, None, None]


def _weights(solution: Solution) -> Float[Array, " nv"]:
    return cast(Array, solution.weights)  # A solution that has f has them.


def _require_bounded(solution: Solution) -> None:
    solution.require_more_than_counts("this diagnostic")
    if solution.grid.ndim > 1:
        raise ValueError("This diagnostic is for one dimension only. More have only the mass.")
    if "open" in solution.ends:
        raise ValueError(
            "This diagnostic sums over a bounded domain, and the solution is on the open line. "
            "That has mass and mass_in_window."
        )


def _distribution(solution: Solution) -> tuple[Array, Array]:
    _require_bounded(solution)
    if solution.f is None:
        raise ValueError('This solution holds only the density. Solve with save="f".')
    if solution.equilibrium is None:
        raise ValueError(
            "This diagnostic needs an equilibrium, so constant friction and noise above 0."
        )
    return solution.f, solution.equilibrium[..., None, None, :]


def _integrate(solution: Solution, values: Float[Array, "nt nx nv"]) -> Float[Array, " nt"]:
    return (values.sum(-2) * _weights(solution)[..., None, :]).sum(-1) * solution.grid.dx
