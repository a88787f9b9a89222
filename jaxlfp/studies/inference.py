"""Inference at a best point: standard errors, identifiability, and the warnings on both."""

from typing import Any

import numpy as np

from ..support.checks import warn
from .coordinates import Coordinates, Vector
from .result import Fit

USELESS = "It explains no more of the data than a constant does."


def estimates(
    coordinates: Coordinates,
    point: Vector,
    slopes: np.ndarray,
    deviation: float,
    sizes: Vector,
) -> dict[str, Any]:
    """The attributes of a `Fit` that describe its parameters.

    Identifiability is judged in the coordinates of the search, which do not depend on the units. In
    those the information is slopesᵀ·slopes/deviation². `sizes` comes from `Coordinates.sizes`.
    """
    covariance, large = _covariance(slopes, deviation), sizes / 2
    is_undetermined = np.sqrt(np.diag(covariance)) > large
    # Each of these would be known if only the others were.
    is_collinear = is_undetermined & (deviation < large * np.linalg.norm(slopes, axis=0) / 2)
    groups = map(coordinates.names, _confounded(covariance, is_collinear))
    if np.isfinite(covariance).all():
        tangents = coordinates.tangents(point)
        covariance = tangents @ covariance @ tangents.T
    return {
        "values": _plain(coordinates.named(point)),
        "errors": _plain(coordinates.named(np.sqrt(np.diag(covariance)))),
        "covariance": covariance,
        "undetermined": coordinates.names(is_undetermined),
        "confounded": tuple(dict.fromkeys(group for group in groups if len(group) > 1)),
        "at_bound": coordinates.names(coordinates.at_bound(point)),
    }


def warn_of_doubts(result: Fit, is_cut_short: bool) -> None:
    """Warn of misfits, of undetermined parameters, and of a search that did not converge."""
    if result.undetermined:
        message = (
            f"The data do not determine {', '.join(result.undetermined)}: the standard error is "
            "as large as the value. Hold it fixed, or add data that depend on it."
        )
        for *others, last in result.confounded:
            message += (
                f" They cannot tell {', '.join(others)} and {last} apart: a change in one makes "
                "up for a change in another, so hold one of them fixed."
            )
        if "eps" in result.undetermined and not any("eps" in group for group in result.confounded):
            message += (
                " Once eps^(2s) is far below the observed times, the density no longer depends on "
                "eps."
            )
        warn(message)
    if result.converged and result.misfits:
        warn(f"The model does not fit. {' '.join(result.misfits)}")
    if not result.converged:
        cause = f". {result.misfits[0]}"[:-1] if USELESS in result.misfits else ""
        remedy = "Raise max_steps, or start" if is_cut_short else "Start"
        warn(
            f"The fit did not converge, so its standard errors do not hold{cause}. {remedy} from "
            "other values."
        )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(v) if np.ndim(v) else float(v) for name, v in values.items()}


# An undetermined parameter is confounded with one whose error is this closely correlated with its
# own. Between two such parameters it takes less: three or more may share several degeneracies.
_WITH_ANY, _WITH_ANOTHER = 0.95, 0.3


def _covariance(jacobian: np.ndarray, sigma: float) -> np.ndarray:
    """σ²(JᵀJ)^{−1}, huge but finite along a direction that has no effect."""
    if not np.isfinite(jacobian).all():
        return np.full(2 * jacobian.shape[1:], np.inf)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    root = directions / np.maximum(singular, 1e-14)[:, None] / norms
    return sigma**2 * root.T @ root


def _confounded(matrix: np.ndarray, is_collinear: np.ndarray) -> list[np.ndarray]:
    """For each collinear parameter, the mask of all those with which it is confounded."""
    if not np.isfinite(matrix).all() or not is_collinear.any():
        return []
    errors = np.sqrt(np.diag(matrix))
    correlation = np.abs(matrix / errors / errors[:, None])
    needed = np.select(
        [is_collinear & is_collinear[:, None], is_collinear | is_collinear[:, None]],
        [_WITH_ANOTHER, _WITH_ANY],
        np.inf,
    )
    linked = (correlation > needed) | np.eye(len(errors), dtype=bool)
    return list(np.linalg.matrix_power(linked, len(errors))[is_collinear])
