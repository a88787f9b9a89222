"""From the statistics of the steps to the terms that tracks call for, and to what does not fit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .detector import Detector
from .records import MISFIT, Columns, Suspect
from .steps import Steps

_CERTAIN, _SUSPECT = 3.2, 2.5  # In standard errors. The first gains 5 in the log-likelihood.
_MOST_FROM_EXPOSURE = 0.35  # A full exposure gives Brownian steps a correlation of 0.25.
_FROM_REST = 1.5  # The last steps of tracks over their first.


class Evidence(NamedTuple):
    """The steps of a data set at the best values, and what their model has.

    Attributes:
        is_markov: without blur and exposure the model's steps are independent.
        is_exact: the likelihood is not a composite one.
        may_blur, may_expose, may_differ: such a term can be added to this model.
        scale, time: the typical width of a step, and the shortest time between two points.
        rounding: the step to which the values are rounded, or 0.
    """

    steps: Steps
    detector: Detector
    has_spread: bool
    is_markov: bool
    is_exact: bool
    may_blur: bool
    may_expose: bool
    may_differ: bool
    scale: float
    time: float
    rounding: float
    s: float

    def suspects(self) -> Iterator[Suspect]:
        """The terms that are worth a search, with the surest first.

        A blur or an exposure turns an exact likelihood into a composite one, so there the test on
        the steps decides alone.
        """
        steps, detector = self.steps, self.detector
        is_perfect = not (detector.has("blur") or detector.has("exposure"))
        decides, ndim = self.is_exact, steps.values.shape[1]
        correlations, error = steps.correlation(1)
        later = steps.correlation(2)[0]
        # Inertia leaves a correlation that falls with the lag, and a blur lowers the first alone.
        excess = correlations - (0.0 if self.is_markov else np.maximum(later, 0.0))
        dip = max(-excess.mean(), -0.9 * excess.min() / math.sqrt(ndim)) / error
        is_uneven = steps.anisotropy() > _CERTAIN
        blurs = self.scale * np.sqrt(2 * np.clip(-excess, 0.03, 0.4))
        each = {
            "detector.blur": blurs * np.median(abs(steps.values), 0) / np.median(abs(steps.values))
        }
        blur = each if is_uneven else {"detector.blur": blurs.mean()}
        exposure = {"detector.exposure": self.time * np.clip(4 * correlations.mean(), 0.4, 0.9)}
        is_smoothed = max(steps.persistence(1), steps.split_jumps()) > _CERTAIN
        is_smoothed &= correlations.mean() < _MOST_FROM_EXPOSURE
        is_smoothed &= not self.is_markov or steps.persistence(2) < _CERTAIN
        may_blur = self.may_blur and not detector.has("blur")
        may_expose = self.may_expose and not detector.has("exposure")
        if may_blur and dip > _CERTAIN:
            yield Suspect(blur, is_certain=decides)
        if may_expose and is_smoothed and self.is_markov:
            is_cancelled = may_blur and decides and steps.persistence(1) < _CERTAIN
            yield Suspect(exposure | (blur if is_cancelled else {}), is_certain=decides)
        if self.may_differ and not self.has_spread and steps.inequality() > _SUSPECT:
            yield Suspect({"spread.noise": np.clip(2 * self.s * steps.spread, 0.1, 1.5)})
        if detector.has("blur") and not detector.blur.ndim and steps.anisotropy() > _SUSPECT:
            yield Suspect(each)
        # At s = 1 an exposure is a negative blur². Only jumps tell the two apart.
        if self.is_markov and not is_perfect:
            if may_blur and (self.s < 0.99 or is_uneven):
                yield Suspect(blur)
            if may_expose and (self.s < 0.99 or correlations.max() > _SUSPECT * error):
                yield Suspect(exposure)

    def is_hidden_from_blur(self, prediction: Columns) -> bool:
        """Whether the spread at short lags is amiss, as a blur beneath inertia makes it."""
        return not self.is_markov and self._lag_misfit(prediction, _SUSPECT) is not None

    def misfits(self, prediction: Columns, longest: int) -> Iterator[str]:
        """What the model leaves unexplained. `longest` is the longest lag of the likelihood."""
        steps, detector = self.steps, self.detector
        is_perfect = not (detector.has("blur") or detector.has("exposure"))
        if self.is_markov:
            for lag in [
                lag for lag in (1, 2)[not is_perfect :] if abs(steps.persistence(lag)) > MISFIT
            ][:1]:
                value = steps.correlation(lag)[0].mean()
                causes = (
                    "inertia, an exposure, or drifts that differ"
                    if value > 0
                    else "a blur, or confinement"
                )
                yield (
                    f"Steps that are {lag} apart have a correlation of {value:.2f}, which the "
                    f"model lacks. That comes from {causes}."
                )
            if steps.bursts() > MISFIT:
                yield (
                    "Large steps come in bursts, which pass for jumps. The particles may switch "
                    "between kinds of motion, or move through an uneven medium."
                )
        if steps.anisotropy(longest if detector.blur.ndim else 1) > MISFIT:
            yield "The steps differ in size between the axes, which passes for jumps. Fit one axis."
        if not self.has_spread and steps.inequality() > MISFIT + 4 * (not self.is_markov):
            yield (
                "The tracks differ in the sizes of their steps, which passes for jumps. Fit with "
                'varying=["noise"].'
            )
        if message := self._lag_misfit(prediction, MISFIT):
            yield message
        by_chance = 2.2 / math.sqrt(len(steps.track) / (1 if self.is_markov else longest))
        by_rounding = 0.2 * self.rounding / prediction["spread"][0]  # Half the largest atom.
        distance = _tail_distance(prediction)
        if distance > by_chance + by_rounding + 0.015 * self.has_spread:
            yield f"The law of the steps is off by {distance:.1%} in probability. Look at the plot."
        if abs((growth := steps.growth())[1]) > MISFIT:
            yield (
                f"The last steps of the tracks are {growth[0]:.2g} times their first, so the "
                "motion is not stationary."
            )

    def require_equilibrium(self) -> None:
        """Refuse tracks that are still speeding up, if their likelihood assumes otherwise."""
        ratio, significance = self.steps.growth()
        if not self.is_markov and ratio > _FROM_REST and significance > MISFIT:
            raise ValueError(
                f"The last steps of the tracks are {ratio:.2g} times their first, as for particles "
                "that start from rest. The likelihood of tracks with inertia needs stationary "
                "motion. Leave out their start, use tracks of v, or take one point from each for "
                "Samples."
            )

    def _lag_misfit(self, prediction: Columns, limit: float) -> str | None:
        ratios = prediction["measured_spread"] / prediction["spread"]
        lags, counts = prediction["lags"], prediction["independent_increments"]
        with np.errstate(divide="ignore", invalid="ignore"):
            # A quartile's error is 1.2 to 1.6 over √n. Unequal tracks add to it.
            errors = np.hypot(1.3 / self.s**0.5 / np.sqrt(counts), 0.01 + 0.02 * self.has_spread)
            by_rounding = np.log1p(self.rounding / 2 / prediction["spread"])
            excess = abs(np.log(ratios / ratios[0])) - by_rounding - by_rounding[0]
            distances = np.nan_to_num(excess / errors, posinf=0.0)
        if distances[worst := distances.argmax()] <= limit:
            return None
        return (
            f"From a lag of {lags[0]:.3g} to one of {lags[worst]:.3g}, the displacements grow "
            f"{ratios[worst] / ratios[0]:.2f} times as much as the model's."
        )


def _tail_distance(prediction: Columns) -> float:
    """Kolmogorov's distance between the steps and their law."""
    ordered, sizes = np.sort(prediction["residuals"]), prediction["sizes"]
    upper = 1 - np.searchsorted(ordered, sizes) / len(ordered)
    lower = np.searchsorted(ordered, -sizes) / len(ordered)
    return float(
        max(abs(upper - prediction["upper"]).max(), abs(lower - prediction["lower"]).max())
    )
