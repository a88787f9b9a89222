"""What the steps of tracks show of their experiment, by statistics that true jumps do not move.

All but the search for glitches use normal scores, which are ranks on the scale of a Gaussian. Each
statistic is then a standard normal variable if the steps are independent and alike.

Source: Hájek, Šidák and Sen, Theory of Rank Tests (1999).
"""

import functools
import itertools
import math

import numpy as np
from scipy.special import ndtri

_MOST_STEPS = 200_000
_FEWEST_STEPS, _FEWEST_TRACKS = 30, 4
_MEDIAN_LENGTH = {1: 0.674, 2: 1.177, 3: 1.538}  # Of a standard normal vector.
_EXCURSIONS = 3.5 * 1.5 ** np.arange(12)  # In standard deviations.
_GAIN = 5.0


class Steps:
    """The steps between neighbouring points, less their drift and in units of their scale.

    Attributes:
        track: for each step, the number of its track, from 0. Each track's steps are in order.
    """

    def __init__(self, residuals: np.ndarray, track: np.ndarray) -> None:
        self.values = (residuals - np.median(residuals, axis=0))[:_MOST_STEPS]
        self.track = np.cumsum(np.append(False, track[1:] != track[:-1]))[:_MOST_STEPS]
        self.counts = np.bincount(self.track)

    def correlation(self, lag: int) -> tuple[np.ndarray, float]:
        """That of each axis's steps with those so many later, and its standard error."""
        first, second = self._pairs(self._scores, lag)
        if len(first) < _FEWEST_STEPS:
            return np.zeros(self.values.shape[1]), np.inf
        # Steps that are large together make this noisier, without being correlated.
        products = first * second
        return products.mean(0), float(products.mean(1).std() / math.sqrt(len(first)))

    def persistence(self, lag: int) -> float:
        """The mean `correlation`, in standard errors."""
        values, error = self.correlation(lag)
        return float(values.mean() / error)

    def split_jumps(self) -> float:
        """How much better large neighbours agree in direction than small ones do.

        An exposure shares a jump between two steps. That shows even where a blur, which sets small
        steps against each other, cancels the correlation.
        """
        directions = self.values / np.where(self._lengths > 0, self._lengths, np.inf)[:, None]
        cosines = np.multiply(*self._pairs(directions, 1)).sum(1)
        sizes = np.array(self._pairs(self._sizes, 1))
        if (is_small := sizes.max(0, initial=-9) < 1).sum() < _FEWEST_STEPS:
            return 0.0
        usual = np.average(cosines[is_small], weights=np.exp(sizes.min(0)[is_small]))
        weights = np.maximum(sizes.sum(0) - 2.5, 0.0)
        return float(
            weights @ (cosines - usual) / math.sqrt(weights @ weights / len(directions.T) + 1e-9)
        )

    def anisotropy(self, lag: int = 1) -> float:
        """How much the axis that stands out most does so, in sums of `lag` steps."""
        if (ndim := self.values.shape[1]) == 1:
            return 0.0
        sums = np.vstack([np.zeros(ndim), np.cumsum(self.values, axis=0)])
        starts = np.arange(0, len(self.values) - lag + 1, lag)
        starts = starts[self.track[starts] == self.track[starts + lag - 1]]
        if len(starts) < _FEWEST_STEPS:
            return 0.0
        sizes = _normal_scores(abs(sums[starts + lag] - sums[starts]).ravel()).reshape(-1, ndim)
        contrasts = sizes - sizes.mean(1, keepdims=True)
        # Inertia or blur ties neighbours together, so they are taken in blocks.
        blocks = np.add.reduceat(contrasts, np.arange(0, len(starts), 4))
        return float((abs(blocks.sum(0)) / np.sqrt((blocks**2).sum(0) + 1e-9)).max())

    def inequality(self) -> float:
        """How much more the tracks differ in the sizes of their steps than chance allows."""
        if (tracks := len(self.counts)) < _FEWEST_TRACKS or len(
            self.track
        ) < tracks + _FEWEST_STEPS:
            return 0.0
        means = np.bincount(self.track, self._sizes) / self.counts
        within = self._sizes - means[self.track]
        variance = within @ within / (len(within) - tracks)
        # Inertia keeps steps large for a while. The means have taken some of that correlation.
        later = [np.dot(*self._pairs(within, k)) / (within @ within + 1e-9) for k in range(1, 9)]
        ties = 1 + 2 * sum(
            z + tracks / len(within) for z in itertools.takewhile(lambda z: z > 0.02, later)
        )
        ratio = self.counts @ means**2 / (tracks - 1) / (variance * ties + 1e-9)
        spread = 2 / 9 / (tracks - 1), 2 / 9 / (len(within) - tracks)  # Paulson's form of F.
        root = ratio ** (1 / 3)
        return float(
            ((1 - spread[1]) * root - 1 + spread[0]) / math.sqrt(spread[0] + spread[1] * root**2)
        )

    def bursts(self) -> float:
        """How far large steps come together within a track. Neighbours share a point's error."""
        within = self._sizes - (np.bincount(self.track, self._sizes) / self.counts)[self.track]
        products = np.multiply(*self._pairs(within, 2))
        return float(products.sum() / math.sqrt(products @ products + 1))

    def growth(self) -> tuple[float, float]:
        """The typical last step of a track over the first, and its distance from 1 in errors."""
        ends = np.cumsum(self.counts)[self.counts > 1]
        first, last = self._lengths[ends - self.counts[self.counts > 1]], self._lengths[ends - 1]
        if len(first) < _FEWEST_STEPS or not np.median(first):
            return 1.0, 0.0
        signs = np.sign(last - first)
        return float(np.median(last) / np.median(first)), float(signs.sum() / len(signs) ** 0.5)

    @functools.cached_property
    def spread(self) -> float:
        """Roughly the standard deviation of the logarithm of the tracks' scales."""
        return float(np.log(_track_scales(self._lengths, self.track)).std())

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        return np.linalg.norm(self.values, axis=1)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return _normal_scores(self._lengths)

    @functools.cached_property
    def _scores(self) -> np.ndarray:
        return np.column_stack([_normal_scores(axis) for axis in self.values.T])

    def _pairs(self, values: np.ndarray, lag: int) -> tuple[np.ndarray, np.ndarray]:
        starts = np.flatnonzero(self.track[lag:] == self.track[:-lag])
        return values[starts], values[starts + lag]


def glitches(residuals: np.ndarray, track: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the steps that begin, and of those that end, at a point that is wrongly placed.

    One or two such points show as a long step out and a like one back. Independent jumps seldom do
    that, so they count only if there are too many for chance, by a log-likelihood of `_GAIN`. The
    end of a track has no way back. Once there are glitches, one that lies far out is one too.
    """
    steps, count = residuals - np.median(residuals, axis=0), len(track)
    track = np.cumsum(np.append(False, track[1:] != track[:-1]))
    lengths = np.linalg.norm(steps, axis=1)
    deviations = _track_scales(lengths, track)[track] / _MEDIAN_LENGTH[steps.shape[1]]
    sizes, sums = lengths / deviations, np.cumsum(steps, axis=0) - steps

    def excursions(points: int) -> np.ndarray:
        """For each step, how far out it takes this many points, if they then come back."""
        out = np.flatnonzero(track[points:] == track[:-points])
        back, found = out + points, np.zeros(count)
        net = np.linalg.norm(sums[back] + steps[back] - sums[out], axis=1) / deviations[out]
        size = np.minimum(sizes[out], sizes[back])
        found[out] = np.where(net < np.minimum(0.6 * size, 6 + 0.15 * size), size, 0.0)
        return found

    single, double, later = excursions(1), excursions(2), excursions(4)
    gains = [0.0]
    for least in _EXCURSIONS + 0.5 * (steps.shape[1] - 1):
        found = (single > least).sum()
        others = max((sizes > least).sum() - 2 * found, 0)
        chance = max(0.3 * (others + 1) ** 2 / count, (later > least).sum() - found**2 / count)
        gains += [found * math.log(found / chance) - found + chance] if found > chance else []
    begins, ends = np.zeros((2, count), bool)
    if max(gains) > _GAIN + 1:  # The best of several sizes has been chosen.
        least = _EXCURSIONS[0] + 0.5 * (steps.shape[1] - 1)
        ends = (single > least) | (double > least) | np.roll(double > least, 1)
        is_first, is_last = np.diff(track, prepend=-1) > 0, np.diff(track, append=count) > 0
        begins = is_first & (sizes > least) & ~ends
        ends |= is_last & (sizes > least) & ~np.roll(ends, 1)
    return begins, ends


def _track_scales(lengths: np.ndarray, track: np.ndarray) -> np.ndarray:
    """The median step of each track, drawn toward that of them all as far as chance explains it."""
    counts = np.bincount(track)
    ordered = lengths[np.lexsort((lengths, track))]
    typical = np.median(lengths) or lengths.mean() or 1.0
    logarithms = np.log(np.maximum(ordered[np.cumsum(counts) - (counts + 1) // 2] / typical, 0.02))
    noise = 1.4 / counts
    between = max(logarithms.var() - noise.mean(), 0.0)
    return typical * np.exp(logarithms * between / (between + noise))


def _normal_scores(values: np.ndarray) -> np.ndarray:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((np.cumsum(counts) - counts / 2) / len(values))[places]
