"""Least squares within bounds, by SciPy's trust-region reflective method.

Each parameter is scaled by its column of the Jacobian, so the path does not depend on any unit.

Source: Branch, Coleman and Li, SIAM J. Sci. Comput. 21, 1 (1999).
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from .coordinates import Coordinates, Vector
from .misfit import Misfit, loss
from .search import Record

# An amplitude hides that the density has left the data, and would end by scaling up round-off. So a
# step must leave this share of the density there.
_MOST_FADING = 0.1
_MARGIN = 1e-9
# Where the model has stopped depending on its parameters, no further step could be found.
_LEAST_SLOPE = 1e-6
_MOST_REJECTIONS = 60  # In a row. Each quarters the step.


class _Stuck(Exception):
    """No step is accepted."""


class _Linearisation(NamedTuple):
    """The misfit after a `step` from the start. The last three are `Misfit.linearised`."""

    step: Vector
    point: Vector
    residuals: np.ndarray
    jacobian: np.ndarray
    sizes: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.jacobian).all())


def trust_region(misfit: Misfit, coordinates: Coordinates, start: Vector, record: Record) -> None:
    """Search from `start` until a step gains next to nothing. The unknown is the step from it."""
    bounds, moves = (coordinates.lower, coordinates.upper), coordinates.lower < coordinates.upper

    def linearised(step: Vector) -> _Linearisation:
        with np.errstate(over="ignore", invalid="ignore"):  # Too long a step is rejected.
            point = np.clip(coordinates.moved(start, step), *bounds)
            residuals, jacobian, sizes = misfit.linearised(point)
            jacobian = jacobian @ coordinates.tangents(point)
        return _Linearisation(step.copy(), point, residuals, jacobian, sizes)

    accepted = trial = linearised(np.zeros(len(start)))
    # With residuals of norm 1, the first trust region is a step that could explain them all.
    size = float(np.linalg.norm(accepted.residuals))
    if not (accepted.is_finite and size > 0 and accepted.jacobian[:, moves].any()):
        record(start, loss(accepted.residuals))
        return
    units, rejections = _units(coordinates, size, accepted.jacobian)[moves], 0

    def residuals(scaled: Vector) -> np.ndarray:
        nonlocal trial, rejections
        if (rejections := rejections + 1) > _MOST_REJECTIONS:
            raise _Stuck
        (step := np.zeros(len(start)))[moves] = scaled * units
        trial = trial if np.array_equal(step, trial.step) else linearised(step)
        slopes = [abs(each.jacobian[:, moves] * units).max() for each in (trial, accepted)]
        is_sound = trial.is_finite and (trial.sizes >= _MOST_FADING * accepted.sizes).all()
        is_sound &= slopes[0] > _LEAST_SLOPE * slopes[1]
        return trial.residuals / size if is_sound else np.full_like(trial.residuals, np.nan)

    def jacobian(_: Vector) -> np.ndarray:
        nonlocal accepted, rejections
        # SciPy asks for the Jacobian only where it has just accepted a step.
        accepted, rejections = trial, 0
        record(accepted.point, loss(accepted.residuals))
        return accepted.jacobian[:, moves] * units / size

    with np.errstate(divide="ignore", invalid="ignore"), contextlib.suppress(_Stuck):
        down, up = (each[moves] for each in coordinates.box(start))
        # SciPy would move a start off its bound, and take that tiny move as the first trust region.
        box = np.minimum(down / units, -_MARGIN), np.maximum(up / units, _MARGIN)
        options = {"x_scale": "jac", "ftol": 1e-11, "xtol": 1e-13, "gtol": None, "max_nfev": 10**9}
        least_squares(residuals, accepted.step[moves], jacobian, box, **options)


def _units(coordinates: Coordinates, misfit: float, jacobian: np.ndarray) -> Vector:
    """1 for a pure number, and otherwise the change that could explain the whole misfit."""
    norms = np.linalg.norm(jacobian, axis=0)
    units = np.minimum(
        misfit / np.where(norms, norms, misfit), coordinates.upper - coordinates.lower
    )
    return np.where(coordinates.is_scale | coordinates.among("s", "skew"), 1.0, units)
