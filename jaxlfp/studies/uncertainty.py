"""What the residuals and their Jacobian say about a least-squares estimate.

`floor` is the size of residual that the solver's own error could make. Without it, clean data would
seem to determine a parameter that moves the density by less than that.
"""

import numpy as np

# An undetermined parameter is confounded with one whose error is this closely correlated with its
# own. Between two such parameters it takes less: three or more may share several degeneracies.
_WITH_ANY, _WITH_ANOTHER = 0.95, 0.3


def deviation(residuals: np.ndarray, parameters: int, noise_is_known: bool, floor: float) -> float:
    """σ, the standard deviation of one residual."""
    variance = (
        1.0 if noise_is_known else residuals @ residuals / max(len(residuals) - parameters, 1)
    )
    return max(variance**0.5, floor)


def covariance(jacobian: np.ndarray, deviation: float) -> np.ndarray:
    """σ²(JᵀJ)^{−1}, huge but finite along a direction that has no effect."""
    if not np.isfinite(jacobian).all():
        return np.full(2 * jacobian.shape[1:], np.inf)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    root = directions / np.maximum(singular, 1e-14)[:, None] / norms
    return deviation**2 * root.T @ root


def confounded(covariance: np.ndarray, entangled: np.ndarray) -> list[np.ndarray]:
    """For each of the `entangled` parameters, the mask of all that it trades against."""
    if not np.isfinite(covariance).all() or not entangled.any():
        return []
    errors = np.sqrt(np.diag(covariance))
    correlation = np.abs(covariance / errors / errors[:, None])
    needed = np.select(
        [entangled & entangled[:, None], entangled | entangled[:, None]],
        [_WITH_ANOTHER, _WITH_ANY],
        np.inf,
    )
    linked = (correlation > needed) | np.eye(len(errors), dtype=bool)
    return list(np.linalg.matrix_power(linked, len(errors))[entangled])


def at_minimum(residuals: np.ndarray, jacobian: np.ndarray, floor: float) -> bool:
    """Whether a Gauss-Newton step would move the estimate by under a tenth of its error."""
    if not np.isfinite(jacobian).all():
        return False
    gain = np.linalg.qr(jacobian)[0].T @ residuals
    return bool(gain @ gain <= max(0.01 * np.mean(residuals**2), floor**2))
