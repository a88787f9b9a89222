"""What the residuals and their Jacobian say about a least-squares estimate.

`floor` is the size of residual that the solver's own error could make. Without it, clean data would
seem to determine a parameter that moves the density by less than that.
"""

import numpy as np


def covariance(
    residuals: np.ndarray, jacobian: np.ndarray, noise_is_known: bool, floor: float
) -> np.ndarray:
    """σ²(JᵀJ)^{−1}, huge but finite along a direction that has no effect."""
    count, size = jacobian.shape
    if not np.isfinite(jacobian).all():
        return np.full((size, size), np.inf)
    variance = 1.0 if noise_is_known else residuals @ residuals / max(count - size, 1)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    root = directions / np.maximum(singular, 1e-14)[:, None] / norms
    return max(variance, floor**2) * root.T @ root


def at_minimum(residuals: np.ndarray, jacobian: np.ndarray, floor: float) -> bool:
    """Whether a Gauss-Newton step would move the estimate by under a tenth of its error."""
    if not np.isfinite(jacobian).all():
        return False
    gain = np.linalg.qr(jacobian)[0].T @ residuals
    return bool(gain @ gain <= max(0.01 * np.mean(residuals**2), floor**2))
