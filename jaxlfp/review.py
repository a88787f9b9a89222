"""What is added to the outcome of every method: the equilibrium, the weights and shared checks."""

import dataclasses

import jax
import jax.numpy as jnp

from .initial import Start
from .model.grid import Grid
from .model.problem import Equation
from .stepping.scheme import Fields
from .support.arguments import Scalar
from .support.checks import Check, all_hold
from .support.special import largest, relative
from .velocity.collision import Measure
from .velocity.equilibrium import has_equilibrium
from .velocity.quadrature import POOR, integrable
from .velocity.scale import lv_check

_FATTEST_TAIL_HELD = 0.3  # The least s whose equilibrium the default grid integrates well.
_GROSS_MISS = 0.02
_POINT_TOLERANCE = 1e-7


def review(
    fields: Fields,
    checks: list[Check],
    equation: Equation,
    grid: Grid,
    start: Start,
    end: Scalar,
    with_f: bool,
) -> tuple[Fields, list[Check]]:
    """A method's fields and checks, with those that every method shares."""
    bad = sum((~jnp.isfinite(field)).sum() for field in jax.tree.leaves(fields))
    finite = Check(
        bad == 0,
        bad,
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it.",
        fatal=True,
    )
    checks = [*checks, finite]
    if start.has_point:
        checks.append(_point_check(fields, grid))
    if with_f:
        measure = Measure(equation, grid)
        # Where a traced friction or noise turns out to be 0, the array cannot be left out.
        equilibrium = jnp.where(has_equilibrium(equation).holds, measure.equilibrium, jnp.nan)
        fields = fields | {"equilibrium": equilibrium, "weights": measure.weights}
        checks.append(_weights_check(fields, equation.s, checks))
    checks.append(_lv_advice(equation, grid, start, end, checks))
    return fields, checks


def _point_check(fields: Fields, grid: Grid) -> Check:
    """Whether a release at a point has spread over enough cells of the periodic grid."""
    values = jax.lax.stop_gradient(fields.get("f", fields["density"][..., None]))
    sizes = largest(grid.to_modes(values.swapaxes(0, 1)), axis=-1)
    error = largest(relative(largest(sizes[-2:], axis=0), sizes[0])) * (grid.nx > 1)
    message = (
        f"nx = {grid.nx} resolves the release from a Point only to {{value:.1e}}: it is still too "
        'narrow. Raise nx, save later times, or use boundary="open", where nx does not matter.'
    )
    return Check(error < _POINT_TOLERANCE, error, message)


def _lv_advice(
    equation: Equation, grid: Grid, start: Start, end: Scalar, others: list[Check]
) -> Check:
    """The lv to use, if a check in v has failed and lv is far from the speeds of this run."""
    first, gained = start.state.width(), equation.spread(end - start.time)
    if first is None:
        least, most = gained, equation.thermal_speed
    else:
        least = most = jnp.maximum(first, gained)
    return lv_check(grid, least, most, ~all_hold(other for other in others if other.in_v))


def _weights_check(fields: Fields, s: Scalar, others: list[Check]) -> Check:
    """Whether `f @ weights` is the density. Where f itself is in doubt, that is said instead.

    A coarse grid in v is often meant only for drawing f, and draws a warning only if it misses
    much. Too fat a tail is no choice of the user's, and is held to what the diagnostics ask.
    """
    tolerance = jnp.where(s < _FATTEST_TAIL_HELD, POOR, _GROSS_MISS)
    check = integrable(fields["f"], fields["density"], fields["weights"], tolerance)
    in_doubt = ~all_hold(other for other in others if other.in_v or other.fatal)
    return dataclasses.replace(check, holds=check.holds | in_doubt)
