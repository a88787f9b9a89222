"""Integrals of f against the equilibrium, with the grid's quadrature in v."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.medium import Medium
from ..model.solution import Solution
from ..support.checks import Check, Report
from ..support.compilation import compiled
from ..support.precision import in_float64
from ..support.special import max_abs, safe_divide
from ..velocity.quadrature import integrable

T = TypeVar("T")

# Near s = 1 the equilibrium falls below the round-off in f, and f/M means nothing there. So M is
# cut off at this floor, in units of the inverse thermal speed.
_FLOOR = 1e-12
_POOR_IN_X = 3e-3  # The density is singular at a wall, so a sum over cells converges slowly.


class Energies(NamedTuple):
    """`f` is ∫∫f²/M. From `MicroMacro`, `g` is ∫∫g²/M and `eta` is ∫∫η²M."""

    f: Float[Array, " nt"]
    g: Float[Array, " nt"] | None
    eta: Float[Array, " nt"] | None


def _over_v(diagnostic: Callable[[Solution], T]) -> Callable[[Solution], T]:
    """Compile an integral over v, and raise when the grid's quadrature misses part of f."""

    @compiled
    def checked(solution: Solution) -> tuple[T, Report]:
        return diagnostic(solution), Report(quadrature_checks(solution))

    @in_float64
    @functools.wraps(diagnostic)
    def wrapper(solution: Solution) -> T:
        result, report = checked(solution.resolved)
        return report.enforce(result)

    return wrapper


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
    """∫∫f²/M, which only a force can raise, and from `MicroMacro` the energies of g and η."""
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


def quadrature_checks(solution: Solution) -> list[Check]:
    """The checks that sums over the grid recover the density from f, and the mass from that."""
    in_v = integrable(_distribution(solution)[0], solution.density, _weights(solution))
    if solution.state.is_series:
        return [dataclasses.replace(in_v, warns=False)]
    masses = solution.state.mass_at_each_time(solution.frames, solution.density, solution.grid)
    error = max_abs(safe_divide(solution.density.sum(-1) * solution.grid.dx - masses, masses))
    message = (
        "The cells of the grid resolve the mass only to {value:.1e}, and this diagnostic is a sum "
        "over them. Raise nx."
    )
    return [dataclasses.replace(in_v, warns=False), Check(error < _POOR_IN_X, error, message)]


def _summed_density(solution: Solution) -> Float[Array, "nt nx"]:
    """The density as the quadrature of f.

    The stored `equilibrium` is normalised under the same weights, so the product of the two is the
    true ρM, whatever mass the grid misses.
    """
    return (_distribution(solution)[0] * _weights(solution)[..., None, None, :]).sum(-1)


def _floor(solution: Solution) -> Array:
    names = "s", "eps", "friction", "noise", "tempering", "brownian"
    medium = Medium(**{name: getattr(solution, name) for name in names})
    return _FLOOR / medium.thermal_speed[..., None, None, None]


def _weights(solution: Solution) -> Float[Array, " nv"]:
    return cast(Array, solution.weights)  # A solution that has f has them.


def require_bounded(solution: Solution) -> None:
    """Refuse a solution that only counts particles, has an open end, or is not in one dimension."""
    solution.refuse_particle_counts("this diagnostic")
    if solution.grid.ndim > 1:
        raise ValueError(
            "This diagnostic is for one dimension only. In two or three, use diagnostics.mass."
        )
    if "open" in solution.ends:
        raise ValueError(
            "This diagnostic sums over a bounded domain, and the solution is on the open line. "
            "Use diagnostics.mass or mass_in_window there."
        )


def _distribution(solution: Solution) -> tuple[Array, Array]:
    require_bounded(solution)
    if solution.f is None:
        raise ValueError('This solution holds only the density. Solve with save="f".')
    if solution.equilibrium is None:
        raise ValueError(
            "This diagnostic needs an equilibrium, and so a friction and a noise that are "
            "constant and above 0."
        )
    return solution.f, solution.equilibrium[..., None, None, :]


def _integrate(solution: Solution, values: Float[Array, "nt nx nv"]) -> Float[Array, " nt"]:
    return (values.sum(-2) * _weights(solution)[..., None, :]).sum(-1) * solution.grid.dx
