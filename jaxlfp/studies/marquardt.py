"""Least squares by the method of Levenberg and Marquardt, within bounds.

Each parameter is scaled by its column of the Jacobian, so the path does not depend on any unit.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import lsq_linear

from .coordinates import Coordinates, Vector
from .misfit import Misfit, loss

# The density stops depending on ε at both extremes, and one long step can strand a fit there. So a
# step changes the logarithm of a scale, s and the skew by no more than these.
_LONGEST_LOG_STEP = 1.0
_LONGEST_STEP_IN_S = 0.1
_LONGEST_STEP_IN_SKEW = 0.5
# An amplitude hides that the density has left the data, and would end by scaling up round-off. So a
# step must leave this share of the density there.
_MOST_FADING = 0.1
_FIRST_DAMPING = 1e-3
_DAMPING_FACTOR = 8.0
_MOST_DAMPING = 1e6
# The search ends when a step can gain only this share of the loss, or when only round-off is left.
_NO_GAIN = 1e-11
_ROUND_OFF = 1e-15


def marquardt(
    misfit: Misfit, coordinates: Coordinates, start: Vector
) -> Iterator[tuple[Vector, float]]:
    """The start and each better point after it, with their losses."""
    longest = np.select(
        [coordinates.is_scale, coordinates.among("s"), coordinates.among("skew")],
        [_LONGEST_LOG_STEP, _LONGEST_STEP_IN_S, _LONGEST_STEP_IN_SKEW],
        np.inf,
    )
    round_off = loss(_ROUND_OFF * misfit.data / misfit.noise)
    point, damping = start, _FIRST_DAMPING
    residuals, jacobian, sizes = misfit.linearised(point)
    yield point, loss(residuals)

    while damping < _MOST_DAMPING and np.isfinite(jacobian).all():
        trial, step, promised = _proposal(coordinates, point, residuals, jacobian, damping, longest)
        if 0 <= promised <= _NO_GAIN * loss(residuals) + round_off:
            return
        after, slopes_after, sizes_after = misfit.linearised(trial)
        is_sound = np.isfinite(slopes_after).all() and (sizes_after >= _MOST_FADING * sizes).all()
        # A solve that fails is NaN, and counts as no better.
        if loss(after) < loss(residuals) and is_sound:
            kept_promise = loss(residuals) - loss(after) > promised / 2
            damping = damping / _DAMPING_FACTOR if kept_promise else damping * 2
            point, residuals, jacobian, sizes = trial, after, slopes_after, sizes_after
            yield point, loss(residuals)
        else:
            damping = max(damping, _FIRST_DAMPING) * _DAMPING_FACTOR
            longest = longest / 2 if (np.abs(step) >= longest).any() else longest


def _proposal(
    coordinates: Coordinates,
    point: Vector,
    residuals: np.ndarray,
    jacobian: np.ndarray,
    damping: float,
    longest: Vector,
) -> tuple[Vector, Vector, float]:
    """The point to try, the step to it, and the gain that the linear model promises there."""
    bounds = coordinates.lower, coordinates.upper
    down, up = (_distance(point, bound, coordinates.is_scale) for bound in bounds)
    down, up = np.maximum(down, -longest), np.minimum(up, longest)
    # The noise follows s, unless one of its own bounds is in the way.
    is_noise = coordinates.among("noise")
    for with_noise in (True, False):
        slopes = jacobian @ coordinates.tangents(point, with_noise)
        loose = is_noise & with_noise
        step = _step(
            residuals,
            slopes,
            damping,
            np.where(loose, -longest, down),
            np.where(loose, longest, up),
        )
        trial = coordinates.moved(point, step, with_noise)
        if np.array_equal(trial[is_noise], np.clip(trial, *bounds)[is_noise]):
            break
    return np.clip(trial, *bounds), step, loss(residuals) - loss(residuals + slopes @ step)


def _distance(point: Vector, bound: Vector, is_scale: np.ndarray) -> Vector:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(is_scale, np.log(bound / point), bound - point)


def _step(
    residuals: np.ndarray, slopes: np.ndarray, damping: float, down: Vector, up: Vector
) -> Vector:
    """The damped Gauss-Newton step between `down` and `up`."""
    norms = np.linalg.norm(slopes, axis=0)
    movable, step = (norms > 0) & (down < up), np.zeros(len(norms))
    size = np.linalg.norm(residuals)
    if movable.any() and size > 0:
        unit = size / norms[movable]
        matrix = np.vstack([slopes[:, movable] / norms[movable], damping**0.5 * np.eye(len(unit))])
        target = np.append(-residuals / size, np.zeros(len(unit)))
        bounds = down[movable] / unit, up[movable] / unit
        step[movable] = unit * lsq_linear(matrix, target, bounds, method="bvls").x
    return step
