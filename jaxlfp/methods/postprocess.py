"""Postprocessing that all methods share: the equilibrium, the weights in v, and final checks."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.state import Fields, Outcome
from ..stepping.step_control import DIVERGES
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check, Report, all_hold
from ..support.compilation import compiled_quickly, in_numpy_if_known
from ..support.host import detach, on_device, on_host
from ..support.special import at_least_zero, max_abs
from ..support.tracing import is_traced
from ..velocity.collision import VelocityQuadrature
from ..velocity.equilibrium import has_equilibrium
from ..velocity.quadrature import POOR, integrable, weights

_LEAST_RESOLVED_S = 0.3  # The least s whose equilibrium the default grid integrates well.
_NOISE = 1e-6  # A method without an estimate errs by less than this share of the peak.
_LOOSE_TOLERANCE = 0.02  # For the relative difference of `f @ weights` from the density.


def postprocess(outcome: Outcome, medium: Medium, grid: Grid) -> Outcome:
    """Add the equilibrium, the weights in v and the report to the outcome of any method.

    The driver calls this unless the outcome already has a report.
    """
    fields = outcome.fields
    if "f" in fields and "weights" not in fields:
        fields = fields | equilibrium_and_weights(medium, grid)
    judged = _without_duplicate_frames(fields), outcome.checks, medium.s
    error, report = _error_and_report(*detach(judged))
    return Outcome(on_device(fields | error), on_device(outcome.state), report=report)


@in_numpy_if_known
def _error_and_report(fields: Fields, checks: list[Check], s: Scalar) -> tuple[Fields, Report]:
    """The field "error" if there is one, raised to the checks' own estimates; and the report."""
    error = {}
    checks = [*checks, _finite_check(_must_be_finite(fields), checks)]
    if "error" in fields:
        others = xp.array([check.value for check in checks if check.is_estimate], float)
        error["error"] = xp.maximum(fields["error"], max_abs(others))
    return error, Report([*checks, _weights_check(fields, s, checks)] if "f" in fields else checks)


def postprocess_in_space(outcome: Outcome) -> Outcome:
    """Postprocess a density in two or three dimensions, which may be too large to copy."""
    # A sum is one pass, needs no second array of this size, and leaves little to fetch.
    report = _report_in_space(*detach((outcome.fields["density"].sum(-1), outcome.checks)))
    return Outcome(*on_device((outcome.fields, outcome.state)), report=report)


_weights = compiled_quickly(weights)


def equilibrium_and_weights(medium: Medium, grid: Grid) -> Fields:
    """The fields "equilibrium" and "weights", on the velocities of this grid."""
    if medium.friction is None or medium.noise is None:
        return {"weights": _weights(medium.s, grid.nv, xp.asarray(grid.lv))}
    measure, detached = on_host(VelocityQuadrature.of(medium, grid)), detach(medium)
    # Where a traced friction or noise turns out to be 0, the array cannot be left out.
    exists, equilibrium = has_equilibrium(detached).holds, measure.equilibrium
    if is_traced(exists) or not exists:
        equilibrium = xp.where(exists, equilibrium, np.nan)
    return {"equilibrium": equilibrium, "weights": measure.weights}


def without_negative_noise(fields: Fields) -> Fields:
    """The fields, with 0 for a density that only the error of its series has made negative.

    The equation is linear, so a user may solve for a difference that has both signs.
    """
    density = fields.get("density")
    if density is None or (not is_traced(density) and np.min(xp.asarray(density)) >= 0):
        return fields
    density = _clipped(density, detach(fields.get("error", np.zeros(()))))
    return fields | {"density": on_device(density)}


@in_numpy_if_known
def _clipped(density: Array, error: Array) -> Array:
    is_noise = -density.min(-1) < (_NOISE + 3 * error) * max_abs(density, axis=-1)
    return xp.where(is_noise[:, None], at_least_zero(density), density)


def _without_duplicate_frames(fields: Fields) -> Fields:
    """The fields, without "frames" if that is the same array as "f"."""
    return {k: v for k, v in fields.items() if k != "frames" or v is not fields.get("f")}


def _must_be_finite(fields: Fields) -> Fields:
    """The fields that must be finite."""
    return {k: v for k, v in fields.items() if k not in ("equilibrium", "weights")}


def _finite_check(fields: Fields, others: list[Check]) -> Check:
    """Whether every value of a result is a number, unless another check tells why it is not."""
    bad = sum(xp.count_nonzero(~xp.isfinite(field)) for field in jax.tree.leaves(fields))
    message = (
        "The solution is NaN or infinite at {value:.0f} points. Look for a parameter or an "
        "initial state of extreme size, and rescale it."
    )
    return Check(
        (bad == 0) | ~all_hold(c for c in others if c.message == DIVERGES), bad, message, fatal=True
    )


def _weights_check(fields: Fields, s: Scalar, others: list[Check]) -> Check:
    """Whether `f @ weights` gives the density. It passes if another check on f has already failed.

    A coarse grid in v is often meant only for drawing f, so the tolerance is loose. At a small s
    the error comes from the fat tail and not from the user's grid, and the tolerance is the
    stricter one of the diagnostics.
    """
    tolerance = xp.where(s < _LEAST_RESOLVED_S, POOR, _LOOSE_TOLERANCE)
    check = integrable(fields["f"], fields["density"], fields["weights"], tolerance)
    in_doubt = ~all_hold(other for other in others if other.in_v or other.fatal)
    return dataclasses.replace(check, holds=check.holds | in_doubt)


@in_numpy_if_known
def _report_in_space(sums: Array, checks: list[Check]) -> Report:
    return Report([*checks, _finite_check({"density": sums}, [])])
