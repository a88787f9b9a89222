"""Inference at a least-squares minimum: standard errors, identifiability and convergence.

The covariance is that of the linearised model. `floor` is the size of residual that the solver's
own error could make. Without it, clean data would seem to determine a parameter that moves the
density by less than that.

Source: Seber and Wild, Nonlinear Regression (1989), chapter 2.
"""

import dataclasses
from typing import Any

import numpy as np

from ..model.observations import Observations
from ..support.checks import warn
from .coordinates import Coordinates, Vector
from .misfit import Amplitude, Misfit
from .model import Model
from .result import Fit

AMPLITUDE = "amplitude"
_SOLVER_ERROR = 1e-7  # Relative to the largest density. No smaller effect counts as measured.


@dataclasses.dataclass(frozen=True)
class Minimum:
    """The best point of one search, the range that it had, and its loss at each step.

    Attributes:
        is_cut_short: it took all of `max_steps`.
        was_gaining: it was cut short, though it would have ended by itself with nothing to gain.
    """

    point: Vector
    coordinates: Coordinates
    losses: np.ndarray
    is_cut_short: bool
    was_gaining: bool

    @property
    def loss(self) -> float:
        return float(np.nan_to_num(np.fmin.reduce(self.losses), nan=np.inf))


def solver_floor(misfit: Misfit) -> float:
    """The size of residual that the solver's own error could make."""
    return _SOLVER_ERROR * np.abs(misfit.data / misfit.noise).max()


def infer(
    best: Minimum, model: Model, misfit: Misfit, observations: Observations, amplitude: Amplitude
) -> Fit:
    """The fit at this minimum. It warns of whatever is in doubt."""
    coordinates, point, floor = best.coordinates, best.point, solver_floor(misfit)
    solution = model(coordinates.named(point), throw=True)
    residuals, jacobian, amplitudes = misfit.with_amplitudes(point)
    if amplitude is not None:
        coordinates = coordinates.including(
            AMPLITUDE, amplitudes if amplitude == "each" else amplitudes[0]
        )
        point = np.append(point, amplitudes)

    # The judgement is made on the steps of a search, which do not depend on the units.
    tangents = coordinates.tangents(point)
    slopes = jacobian @ tangents
    deviation = _residual_deviation(residuals, len(point), observations.sigma is not None, floor)
    covariance = _covariance(slopes, deviation)
    norms = np.linalg.norm(slopes, axis=0)
    inverse_norms = 1 / np.where(norms > 0, norms, np.inf)
    influence = np.linalg.norm(misfit.data / misfit.noise) * inverse_norms
    large = coordinates.sizes(point, influence, model.grid) / 2
    vague, at_bound = np.sqrt(np.diag(covariance)) > large, coordinates.at_bound(point)
    # Each of these would be known if only the others were.
    entangled = vague & (deviation < large * norms / 2)
    groups = map(coordinates.names, _confounded(covariance, entangled))
    if np.isfinite(covariance).all():
        covariance = tangents @ covariance @ tangents.T
    # A vague parameter has no minimum to reach, unless the search was still gaining along it.
    must_settle = ~at_bound & (~vague | best.was_gaining)
    result = Fit(
        values=_plain(coordinates.named(point)),
        errors=_plain(coordinates.named(np.sqrt(np.diag(covariance)))),
        covariance=covariance,
        losses=best.losses,
        converged=_is_at_minimum(residuals, jacobian[:, must_settle], floor),
        undetermined=coordinates.names(vague),
        solution=solution,
        observations=observations,
        confounded=tuple(dict.fromkeys(group for group in groups if len(group) > 1)),
        at_bound=coordinates.names(at_bound),
        amplitudes=None if amplitude is None else np.resize(amplitudes, len(model.times)),
    )
    _announce(result, residuals, best.is_cut_short)
    return result


def _announce(result: Fit, residuals: np.ndarray, is_cut_short: bool) -> None:
    if result.undetermined:
        message = (
            f"The data do not determine {', '.join(result.undetermined)}: the standard error is as "
            "large as the value. Fix it, or add data that depend on it."
        )
        for *others, last in result.confounded:
            message += (
                f" They cannot tell {', '.join(others)} and {last} apart: a change in one makes up "
                "for a change in another, so fix one of them."
            )
        if "eps" in result.undetermined and not any("eps" in group for group in result.confounded):
            message += (
                " Once eps^(2s) is far below the observed times, the density no longer depends on "
                "eps."
            )
        warn(message)
    if not result.converged:
        remedy = "Raise max_steps, or start" if is_cut_short else "Start"
        warn(
            f"The fit did not converge, so its standard errors do not hold. {remedy} from other "
            "values."
        )
    elif result.observations.sigma is not None:
        # With the right model and sigma this is 1 ± √(2/n). Twice that and 5 deviations is not.
        misfit = np.mean(residuals**2)
        if misfit > 2 + 5 * np.sqrt(2 / residuals.size):
            warn(
                f"The residuals are {np.sqrt(misfit):.3g} times sigma, so the standard errors do "
                "not hold. The model or sigma is wrong, or this is a local minimum."
            )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(v) if np.ndim(v) else float(v) for name, v in values.items()}


# An undetermined parameter is confounded with one whose error is this closely correlated with its
# own. Between two such parameters it takes less: three or more may share several degeneracies.
_WITH_ANY, _WITH_ANOTHER = 0.95, 0.3


def _residual_deviation(
    residuals: np.ndarray, parameters: int, noise_is_known: bool, floor: float
) -> float:
    """σ, the standard deviation of one residual."""
    variance = (
        1.0 if noise_is_known else residuals @ residuals / max(len(residuals) - parameters, 1)
    )
    return max(variance**0.5, floor)


def _covariance(jacobian: np.ndarray, sigma: float) -> np.ndarray:
    """σ²(JᵀJ)^{−1}, huge but finite along a direction that has no effect."""
    if not np.isfinite(jacobian).all():
        return np.full(2 * jacobian.shape[1:], np.inf)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    root = directions / np.maximum(singular, 1e-14)[:, None] / norms
    return sigma**2 * root.T @ root


def _confounded(matrix: np.ndarray, entangled: np.ndarray) -> list[np.ndarray]:
    """For each of the `entangled` parameters, the mask of all that it trades against."""
    if not np.isfinite(matrix).all() or not entangled.any():
        return []
    errors = np.sqrt(np.diag(matrix))
    correlation = np.abs(matrix / errors / errors[:, None])
    needed = np.select(
        [entangled & entangled[:, None], entangled | entangled[:, None]],
        [_WITH_ANOTHER, _WITH_ANY],
        np.inf,
    )
    linked = (correlation > needed) | np.eye(len(errors), dtype=bool)
    return list(np.linalg.matrix_power(linked, len(errors))[entangled])


def _is_at_minimum(residuals: np.ndarray, jacobian: np.ndarray, floor: float) -> bool:
    """Whether a Gauss-Newton step would move the estimate by under a tenth of its error."""
    if not np.isfinite(jacobian).all():
        return False
    gain = np.linalg.qr(jacobian)[0].T @ residuals
    return bool(gain @ gain <= max(0.01 * np.mean(residuals**2), floor**2))
