"""Postprocessing that all methods share: the equilibrium, the weights in v, and final checks."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.problem import Equation
from ..model.resolution import point_is_resolved
from ..model.state import Fields, Outcome
from ..support.arguments import Scalar
from ..support.checks import Check, Report, all_hold
from ..support.host import detach, known, numpy_for, on_device, on_host
from ..support.precision import compiled_quickly, in_numpy_if_known
from ..support.special import max_abs, relative
from ..support.tracing import is_traced
from ..velocity.collision import VelocityQuadrature
from ..velocity.equilibrium import has_equilibrium
from ..velocity.quadrature import POOR, integrable, weights
from ..velocity.scale import lv_check
from .initial import Start

_LEAST_RESOLVED_S = 0.3  # The least s whose equilibrium the default grid integrates well.
_LOOSE_TOLERANCE = 0.02  # For the relative difference of `f @ weights` from the density.


def postprocess(outcome: Outcome, medium: Medium, grid: Grid) -> Outcome:
    """Add the equilibrium, the weights in v and the report to the outcome of any method.

    The driver calls this unless the outcome already has a report.
    """
    fields = outcome.fields
    if "f" in fields and medium.friction is not None and medium.noise is not None:
        fields = fields | _equilibrium_and_weights(medium, grid)
    elif "f" in fields:
        fields = fields | {"weights": _weights(medium.s, grid.nv, known(grid.lv))}
    report = _report(*detach((_without_duplicate_frames(fields), outcome.checks, medium.s)))
    return Outcome(on_device(fields), outcome.state, report=report)


@in_numpy_if_known
def _report(fields: Fields, checks: list[Check], s: Scalar) -> Report:
    checks = [*checks, _finite_check(_must_be_finite(fields))]
    return Report([*checks, _weights_check(fields, s, checks)] if "f" in fields else checks)


def postprocess_on_a_line(
    outcome: Outcome, equation: Equation, grid: Grid, start: Start, end: Scalar
) -> Outcome:
    """Postprocess a run on the user's grid in x and v, and check that grid's resolution too."""
    fields, medium = outcome.fields, Medium(**equation.numbers)
    if "f" in fields and "weights" not in fields:
        fields = fields | _equilibrium_and_weights(medium, grid)
    error, report = _error_and_report(
        grid, *detach((_without_duplicate_frames(fields), outcome.checks, medium, start, end))
    )
    return Outcome(on_device(fields | error), on_device(outcome.state), report=report)


@in_numpy_if_known
def _error_and_report(
    grid: Grid, fields: Fields, checks: list[Check], medium: Medium, start: Start, end: Scalar
) -> tuple[Fields, Report]:
    """The field "error" if there is one, raised to the checks' own estimates; and the report."""
    xp, error, checks = numpy_for(fields), {}, [*checks, _finite_check(_must_be_finite(fields))]
    if "error" in fields:
        others = xp.array([check.value for check in checks if check.is_estimate], float)
        error["error"] = xp.maximum(fields["error"], max_abs(others))
    if start.has_point:
        checks.append(_point_check(fields, grid))
    if "f" in fields:
        checks.append(_weights_check(fields, medium.s, checks))
    return error, Report([*checks, _lv_advice(medium, grid, start, end, checks)])


def postprocess_in_space(outcome: Outcome) -> Outcome:
    """Postprocess a density in two or three dimensions, which may be too large to copy."""
    # A sum is one pass, needs no second array of this size, and leaves little to fetch.
    report = _report_in_space(*detach((outcome.fields["density"].sum(-1), outcome.checks)))
    return Outcome(*on_device((outcome.fields, outcome.state)), report=report)


_weights = compiled_quickly(weights)


def _equilibrium_and_weights(medium: Medium, grid: Grid) -> Fields:
    measure, detached = on_host(VelocityQuadrature.of(medium, grid)), detach(medium)
    # Where a traced friction or noise turns out to be 0, the array cannot be left out.
    exists, equilibrium = has_equilibrium(detached).holds, measure.equilibrium
    if is_traced(exists) or not exists:
        equilibrium = numpy_for(exists, equilibrium).where(exists, equilibrium, np.nan)
    return {"equilibrium": equilibrium, "weights": measure.weights}


def _without_duplicate_frames(fields: Fields) -> Fields:
    """The fields, without "frames" if that is the same array as "f"."""
    return {k: v for k, v in fields.items() if k != "frames" or v is not fields.get("f")}


def _must_be_finite(fields: Fields) -> Fields:
    """The fields that must be finite."""
    return {k: v for k, v in fields.items() if k not in ("equilibrium", "weights")}


def _finite_check(fields: Fields) -> Check:
    """Whether every value of a result is a number."""
    xp = numpy_for(fields)
    bad = sum(xp.count_nonzero(~xp.isfinite(field)) for field in jax.tree.leaves(fields))
    message = (
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it."
    )
    return Check(bad == 0, bad, message, fatal=True)


def _point_check(fields: Fields, grid: Grid) -> Check:
    """Whether a release at a point has spread over enough cells of the periodic grid."""
    values = fields.get("f", fields["density"][..., None])
    sizes = max_abs(numpy_for(values).fft.rfft(values, axis=1), axis=-1).T
    error = max_abs(relative(max_abs(sizes[-2:], axis=0), sizes[0])) * (grid.nx > 1)
    return point_is_resolved(error, grid)


def _lv_advice(medium: Medium, grid: Grid, start: Start, end: Scalar, others: list[Check]) -> Check:
    """A check that suggests an lv, if a check in v has failed and lv is far from the speeds."""
    first, gained = start.state.width(), medium.spread(end - start.time)
    if first is None:
        least, most = gained, medium.thermal_speed
    else:
        least = most = numpy_for(first, gained).maximum(first, gained)
    return lv_check(grid, least, most, ~all_hold(other for other in others if other.in_v))


def _weights_check(fields: Fields, s: Scalar, others: list[Check]) -> Check:
    """Whether `f @ weights` gives the density. It passes if another check on f has already failed.

    A coarse grid in v is often meant only for drawing f, so the tolerance is loose. At a small s
    the error comes from the fat tail and not from the user's grid, and the tolerance is the
    stricter one of the diagnostics.
    """
    tolerance = numpy_for(s).where(s < _LEAST_RESOLVED_S, POOR, _LOOSE_TOLERANCE)
    check = integrable(fields["f"], fields["density"], fields["weights"], tolerance)
    in_doubt = ~all_hold(other for other in others if other.in_v or other.fatal)
    return dataclasses.replace(check, holds=check.holds | in_doubt)


@in_numpy_if_known
def _report_in_space(sums: Array, checks: list[Check]) -> Report:
    return Report([*checks, _finite_check({"density": sums})])
