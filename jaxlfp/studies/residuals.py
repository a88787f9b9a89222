"""The residuals of a least-squares fit: their outliers, their covariance, and what does not fit.

Sources: MacKinnon and White, J. Econom. 29, 305 (1985); Koenker, J. Econom. 17, 107 (1981).
"""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_banded
from scipy.optimize import nnls

from ..data.records import MISFIT
from ..model.observations import Observations
from .search import GAIN

_FEWEST = 15  # Fewer points than this show nothing of their noise.
_WIDENING = 2.3  # In standard errors. So much unevenness or correlation changes the errors.
_MOST_OUTLIERS = 0.1


def in_lines(data_sets: Sequence[Observations]) -> tuple[np.ndarray, np.ndarray]:
    """The order of the points along each profile or series, and the line that each is then on."""
    orders, lines, first = [], [], 0
    for data in data_sets:
        keys = np.array(
            [data.t, *data.positions] if data.are_time_series else [*data.positions, data.t]
        )
        orders.append(first + (order := np.lexsort(keys)))
        is_new = np.append(True, (np.diff(keys[1:, order]) != 0).any(0))
        # Scattered points are still neighbours in the order of their times or their positions.
        lines.append(first + np.cumsum(is_new) * (3 * is_new.sum() < len(order)))
        first += len(order)
    return np.concatenate(orders), np.concatenate(lines)


class Residuals:
    """Weighted residuals at a minimum, in the order of `in_lines`.

    Attributes:
        jacobian: their derivatives in all the parameters.
        sizes: the model's values, with the same weights.
        negligible: for each, the residual that could be the solver's own error.
        has_sigma: the weights are such that the residuals should have the variance 1.
        is_clipped: their noise was cut off at 0, so it is smaller in the tails.
    """

    def __init__(
        self,
        values: np.ndarray,
        jacobian: np.ndarray,
        sizes: np.ndarray,
        negligible: np.ndarray,
        lines: np.ndarray,
        has_sigma: bool,
        is_clipped: bool,
    ) -> None:
        self.is_clipped = is_clipped
        self.values, self.jacobian, self.sizes = values, np.nan_to_num(jacobian), abs(sizes)
        self.negligible, self.lines, self.has_sigma = negligible, lines, has_sigma
        self.basis, self.triangle = np.linalg.qr(self.jacobian)
        self.leverages = np.minimum((self.basis**2).sum(1), 0.95)
        self.freedom = max(len(values) - jacobian.shape[1], 1)
        is_small = not values @ values > negligible @ negligible
        self.shows_nothing = is_small or self.freedom < _FEWEST

    @functools.cached_property
    def deviation(self) -> float:
        """The standard deviation of one residual."""
        own = math.sqrt(self.values @ self.values / self.freedom)
        return 1.0 if self.has_sigma and not self._is_too_large else own

    @functools.cached_property
    def root(self) -> np.ndarray:
        """R, such that deviation²·(RᵀR)⁻¹ is the covariance of the estimates.

        That is the sandwich, if the residuals are uneven or correlated.
        """
        if self.shows_nothing or not (self._is_uneven or self._correlation[2] > _WIDENING):
            return self.triangle
        scaled = self.basis * (self._local_scales / self.deviation)[:, None]
        meat = self._correlated(scaled)
        # The fit has absorbed more of correlated noise than its leverages say.
        absorbed = np.trace(self._correlated(self.basis))
        meat *= self.freedom / max(len(self.values) - absorbed, self.freedom / 4)
        values, directions = np.linalg.eigh(meat)
        return (directions / np.sqrt(np.maximum(values, 1e-12))).T @ self.triangle

    def gain_of(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """The best multiples of further columns, and their gain in the linearised likelihood."""
        rest = columns - self.basis @ (self.basis.T @ columns)
        if not (np.linalg.norm(rest, axis=0) > 1e-6 * np.linalg.norm(columns, axis=0)).all():
            return np.zeros(columns.shape[1]), 0.0
        multiples = np.linalg.lstsq(rest, -self.values, rcond=None)[0]
        change = rest @ multiples
        freedom, left = self.freedom - len(multiples), self.values + change
        if (
            freedom < 4
            or not (columns @ multiples / self.negligible).std()
            + abs((columns @ multiples / self.negligible).mean())
            > 1
        ):
            return multiples, 0.0
        return multiples, _gain(change @ change, left @ left / freedom, freedom, self.has_sigma)

    def evidence(self, indices: np.ndarray, departures: np.ndarray) -> float:
        """Wald's form of the gain from these parameters, which are so far from their defaults."""
        inverse = np.linalg.pinv(self.root / (norms := np.linalg.norm(self.root, axis=0) + 1e-300))
        own = (inverse / norms[:, None])[indices]
        square = departures @ np.linalg.lstsq(own @ own.T, departures, rcond=None)[0]
        return _gain(square, self.deviation**2, self.freedom, self.has_sigma)

    def outliers(self, values: np.ndarray, jacobian: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """The mask of the outliers among all the points, of which these residuals are the kept.

        An outlier is far larger than most residuals, than its neighbours, and than those where the
        model is as large.
        """
        if (count := len(values)) < _FEWEST:
            return np.zeros(count, bool)
        leverages = ((np.nan_to_num(jacobian) @ np.linalg.pinv(self.triangle, 1e-10)) ** 2).sum(1)
        errors = abs(values) / np.sqrt(
            np.where(is_kept, 1 - leverages.clip(0, 0.95), 1 + leverages)
        )
        windows = sliding_window_view(np.pad(errors, 4, "reflect"), 9)
        local = np.sort(np.delete(windows, 4, axis=1))[:, -3]
        most = np.sort(errors)[: round(count * (1 - _MOST_OUTLIERS))]
        by_size = np.interp(np.arange(count), np.flatnonzero(is_kept), self._scales_by_size)
        floor = max(1.27 * np.sqrt(np.mean(most**2)), 0.25 * by_size.max(), 1.0 * self.has_sigma)
        limit = math.sqrt(2 * (GAIN + math.log(count))) * (1 + 6 / count)
        negligible = np.interp(np.arange(count), np.flatnonzero(is_kept), self.negligible)
        scales = np.maximum.reduce([local, by_size, np.maximum(floor, negligible)])
        is_far = errors > limit * scales
        return is_far & (is_far.mean() <= _MOST_OUTLIERS)

    def misfits(self) -> Iterator[str]:
        """A sentence on each way in which the residuals are not noise."""
        if self._is_too_large:
            yield (
                f"The residuals are {self.deviation:.3g} times sigma, so the model or sigma is "
                "wrong. The errors are widened to match."
            )
        first, _, significance = self._correlation
        if not self.shows_nothing and significance > MISFIT - 0.7 and first > 0.2:
            yield (
                f"Neighbouring residuals have a correlation of {first:.2f}. Look at the plot for a "
                "drifting baseline, or for a shape that the model lacks. The errors are widened as "
                "for correlated noise."
            )

    @functools.cached_property
    def _is_too_large(self) -> bool:
        """With the right model and sigma, the mean square is 1 ± √(2/n)."""
        square = self.values @ self.values / self.freedom
        return self.has_sigma and square > 1.3 + 5 * math.sqrt(2 / self.freedom)

    @functools.cached_property
    def _squares(self) -> np.ndarray:
        return self.values**2 / (1 - self.leverages)

    @functools.cached_property
    def _is_uneven(self) -> bool:
        """Whether the squares follow the leverages or the model's size."""
        own = self._squares - self._squares.mean()
        others = (z - z.mean() for z in (self.leverages, self.sizes))
        scores = (abs(own @ z) / math.sqrt(own @ own * (z @ z) + 1e-300) for z in others)
        return self.is_clipped or max(scores) * math.sqrt(len(own)) > _WIDENING

    @functools.cached_property
    def _local_scales(self) -> np.ndarray:
        if not self._is_uneven:
            return np.full(len(self.values), self.deviation)
        squares = np.pad(self._squares / (1 - self.leverages), 2, "reflect")
        return np.sqrt(sliding_window_view(squares, 5).mean(1))

    @functools.cached_property
    def _scales_by_size(self) -> np.ndarray:
        """The standard deviations as a + b·√size + c·size, by a robust fit."""
        errors, sizes = np.sqrt(self._squares), self.sizes / (self.sizes.max() or 1.0)
        design = np.column_stack([np.ones(len(sizes)), np.sqrt(sizes), sizes])
        scales = np.median(sliding_window_view(np.pad(errors, 3, "reflect"), 7), axis=1) * 1.5
        for _ in range(4):
            scales = scales + 1e-3 * scales.mean() + 1e-300
            clipped = 1.26 * np.minimum(errors, 3 * scales)
            weights = 1 / np.maximum(scales, scales.mean())
            scales = (
                design
                @ nnls(
                    design * (weights / weights.max())[:, None], clipped * weights / weights.max()
                )[0]
            )
        return scales

    @functools.cached_property
    def _correlation(self) -> tuple[float, float, float]:
        """That of neighbours, the factor for each further step, and the first in its errors."""
        if self.shows_nothing:
            return 0.0, 0.0, 0.0
        # The error that the noisy points give to the fit is smooth among the quiet ones.
        scales = self._scales_by_size + 0.05 * self._scales_by_size.max() + 1e-300
        basis, values = np.linalg.qr(self.basis / scales[:, None])[0], self.values / scales
        values = np.clip(values - basis @ (basis.T @ values), -3, 3)
        found = []
        for lag in (1, 2, 3):
            is_a_pair = self.lines[lag:] == self.lines[:-lag]
            products = (values[lag:] * values[:-lag])[is_a_pair]
            squares = ((values[lag:] ** 2 + values[:-lag] ** 2) / 2)[is_a_pair]
            found.append((products.sum() / (squares.sum() or 1.0), products))
        (first, products), (second, _), (third, _) = found
        error = max(math.sqrt(products @ products / (2 * first**2 + 1)), 1e-300)
        # A fit takes some of the correlation with it.
        bias = (1 + first) * (1 - first) * (1 + self.jacobian.shape[1]) / len(values)
        decay = (second + third) / (first + second) if first > 0 and second > 0 else 0.0
        decay = float(np.clip(max(decay, first) + bias, 0.0, 0.99))
        return float(np.clip(first + bias, 0.0, decay)), decay, products.sum() / error

    def _correlated(self, columns: np.ndarray) -> np.ndarray:
        """columnsᵀ·C·columns, for a correlation C that falls geometrically along each line."""
        first, decay, significance = self._correlation
        if significance <= _WIDENING or not first:
            return columns.T @ columns
        is_joined = self.lines[1:] == self.lines[:-1]
        diagonal = np.append(1.0, np.where(is_joined, 1 / math.sqrt(1 - decay**2), 1.0))
        bands = [np.append(0.0, -decay * diagonal[1:] * is_joined), diagonal]
        smooth = solve_banded((0, 1), bands, columns)
        return (1 - first / decay) * columns.T @ columns + first / decay * smooth.T @ smooth


def spikes(data: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The mask of the readings that stand far from both their neighbours, without any model."""
    if len(data) < _FEWEST:
        return np.zeros(len(data), bool)
    windows = sliding_window_view(np.pad(data, 3, "reflect"), 7)
    others = np.delete(windows, 3, axis=1)
    is_far = abs(data - np.median(others, axis=1)) > 3 * np.ptp(others, axis=1) + 0.1 * np.ptp(data)
    return is_far & (np.bincount(lines)[lines] >= 7)


def _gain(explained: float, variance: float, freedom: int, has_sigma: bool) -> float:
    """The gain in the log-likelihood, where the variance is that which is left."""
    if has_sigma:
        return float(explained / max(variance, 1.0) / 2)
    return float(freedom / 2 * np.log1p(explained / (freedom * variance + 1e-300)))
