"""Postprocessing that all methods share: the equilibrium, the weights in v, and final checks."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.problem import Equation
from ..model.resolution import point_is_resolved
from ..model.state import Fields, Outcome
from ..support.arguments import Scalar
from ..support.checks import Check, Report, all_hold
from ..support.host import numpy_for, on_host
from ..support.precision import compiled
from ..support.special import max_abs, relative
from ..velocity.collision import Measure
from ..velocity.equilibrium import has_equilibrium
from ..velocity.quadrature import POOR, integrable, weights
from ..velocity.scale import lv_check
from .initial import Start

_FATTEST_TAIL_HELD = 0.3  # The least s whose equilibrium the default grid integrates well.
_GROSS_MISS = 0.02


def with_report(outcome: Outcome, medium: Medium, grid: Grid) -> Outcome:
    """Postprocess any outcome on the host. The driver does so unless the method has a report."""
    fields, checks = outcome.fields, [*outcome.checks, finite_check(on_host(outcome.fields))]
    if "f" in fields:
        is_sound = all_hold(check for check in checks if check.in_v or check.fatal)
        more, check = _weighed(fields["f"], fields["density"], medium, grid, is_sound)
        fields, checks = fields | more, [*checks, check]
    return Outcome(fields, outcome.state, report=Report(checks))


def on_a_line(
    outcome: Outcome,
    equation: Equation,
    grid: Grid,
    start: Start,
    end: Scalar,
    with_f: bool,
) -> Outcome:
    """Postprocess inside a compiled run on the user's grid, where that grid is judged too."""
    fields, checks = outcome.fields, [*outcome.checks, finite_check(outcome.fields)]
    if "error" in fields:
        others = jnp.array([check.value for check in checks if check.is_estimate], float)
        fields = fields | {"error": jnp.maximum(fields["error"], max_abs(others))}
    if start.has_point:
        checks.append(_point_check(fields, grid))
    if with_f:
        fields = fields | _measure(equation, grid)
        checks.append(_weights_check(fields, equation.s, checks))
    checks.append(_lv_advice(equation, grid, start, end, checks))
    return Outcome(fields, outcome.state, report=Report(checks))


def in_space(outcome: Outcome) -> Outcome:
    """Postprocess a density in two or three dimensions, which may be too large to copy."""
    return Outcome(
        outcome.fields, outcome.state, report=_report_in_space(outcome.fields, outcome.checks)
    )


@compiled
def _weighed(
    f: Array, density: Array, medium: Medium, grid: Grid, is_sound: Array
) -> tuple[Fields, Check]:
    is_uniform = medium.friction is not None and medium.noise is not None
    more = (
        _measure(medium, grid) if is_uniform else {"weights": weights(medium.s, grid.nv, grid.lv)}
    )
    others = [Check(is_sound, 0, "", in_v=True)]
    return more, _weights_check(more | {"f": f, "density": density}, medium.s, others)


def _measure(medium: Medium, grid: Grid) -> Fields:
    measure = Measure(medium, grid)
    # Where a traced friction or noise turns out to be 0, the array cannot be left out.
    equilibrium = jnp.where(has_equilibrium(medium).holds, measure.equilibrium, jnp.nan)
    return {"equilibrium": equilibrium, "weights": measure.weights}


def finite_check(fields: Fields) -> Check:
    """Whether every value of a result is a number."""
    bad = sum((~numpy_for(field).isfinite(field)).sum() for field in jax.tree.leaves(fields))
    message = (
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it."
    )
    return Check(bad == 0, bad, message, fatal=True)


def _point_check(fields: Fields, grid: Grid) -> Check:
    """Whether a release at a point has spread over enough cells of the periodic grid."""
    values = jax.lax.stop_gradient(fields.get("f", fields["density"][..., None]))
    sizes = max_abs(grid.to_modes(values.swapaxes(0, 1)), axis=-1)
    error = max_abs(relative(max_abs(sizes[-2:], axis=0), sizes[0])) * (grid.nx > 1)
    return point_is_resolved(error, grid)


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


@compiled
def _report_in_space(fields: Fields, checks: list[Check]) -> Report:
    # A sum is one pass, and needs no array of its own. Only a failure is looked at more closely.
    total = fields["density"].sum()
    finite = jax.lax.cond(
        jnp.isfinite(total), lambda: finite_check({"density": total}), lambda: finite_check(fields)
    )
    return Report([*checks, finite])
