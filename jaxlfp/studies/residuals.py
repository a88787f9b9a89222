"""Checks on the residuals of a least-squares fit, for faults that its standard errors hide."""

from collections.abc import Sequence

import numpy as np

from ..model.observations import Observations
from ..support.checks import warn
from .misfit import Misfit

_SIGNIFICANT = 4.0  # In standard deviations.
_NEGLIGIBLE = 1e-3  # Of the range of the data. A smaller effect may be the solver's error.


def check_residuals(
    misfit: Misfit, data_sets: Sequence[Observations], residuals: np.ndarray, slopes: np.ndarray
) -> None:
    """Warn of the likeliest fault, if there is one. `slopes` is the Jacobian at the minimum."""
    message = (
        _missing_background(misfit, residuals, slopes)
        or _too_large(misfit, residuals)
        or _serially_correlated(misfit, data_sets, residuals)
    )
    if message:
        warn(message)


def _missing_background(misfit: Misfit, residuals: np.ndarray, slopes: np.ndarray) -> str | None:
    """A constant in the data passes for a heavy tail. This is the score test for one."""
    basis, constant = np.linalg.qr(slopes)[0], 1 / misfit.noise
    explained = basis.T @ constant
    rest = constant - basis @ explained
    norm = np.linalg.norm(rest)
    if misfit.constants.size or not norm > 1e-7 * np.linalg.norm(constant):
        return None
    level = -(residuals @ rest) / norm**2
    deviation = max(np.std(residuals + level * rest), 1.0 if misfit.has_sigma else 0.0)
    is_significant = level * norm > _SIGNIFICANT * deviation
    moves_an_estimate = level * np.linalg.norm(explained) > 2 * deviation
    if not (is_significant and moves_an_estimate and level > _NEGLIGIBLE * np.ptp(misfit.data)):
        return None
    return (
        f"The data seem to have a constant background of about {level:.2g}, which the fit takes "
        "for a heavy tail, so its standard errors do not hold. Fit with background=True, or "
        "subtract it first."
    )


def _too_large(misfit: Misfit, residuals: np.ndarray) -> str | None:
    """With the right model and sigma, the mean square is 1 ± √(2/n)."""
    square = np.mean(residuals**2)
    if not (misfit.has_sigma and square > 2 + 5 * np.sqrt(2 / residuals.size)):
        return None
    return (
        f"The residuals are {np.sqrt(square):.3g} times sigma, so the standard errors do not hold. "
        "The model or sigma is wrong, or this is a local minimum."
    )


def _serially_correlated(
    misfit: Misfit, data_sets: Sequence[Observations], residuals: np.ndarray
) -> str | None:
    """In a time series, a wrong model or a drifting baseline leaves runs of one sign."""
    if not all(data.are_time_series for data in data_sets):
        return None
    starts = np.cumsum([0, *(data.t.size for data in data_sets[:-1])])
    orders = [np.lexsort((data.t, *data.positions)) for data in data_sets]
    order = np.concatenate(list(map(np.add, starts, orders)))
    # Signs, unlike the residuals themselves, are not dominated by the few points at a peak.
    signs = np.sign(residuals[order])
    # Readings that are rounded or clipped to one value share their sign without any fault.
    agreements = (signs[1:] * signs[:-1])[np.diff(misfit.data[order]) != 0]
    by_chance = max(_SIGNIFICANT * agreements.size**0.5, agreements.size / 3)
    is_negligible = np.std(residuals * misfit.noise) < _NEGLIGIBLE * np.ptp(misfit.data)
    if agreements.sum() <= by_chance or is_negligible:
        return None
    return (
        f"Successive residuals have the same sign {(1 + agreements.mean()) / 2:.0%} of the time, "
        "so they are not independent, and the standard errors are too small. Look at the plot for "
        "a drifting baseline, or for a shape that the model lacks."
    )
