"""Readings whose noise was cut off at 0, as is usual for concentrations.

That lifts the tails by 0.4 of the noise, which passes for jumps. So such readings are compared with
the mean of max(model + noise, 0).

Source: Tobin, Econometrica 26 (1958).
"""

import math

import numpy as np
from scipy.special import ndtr

_NEAR_ZERO = 2.0  # In standard deviations. The noise of larger readings may be larger too.


def first_deviation(data: np.ndarray) -> float:
    """A rough standard deviation of the noise if these readings are clipped, and else 0.

    Many of them are then 0, and as many small ones are spread out above it. Counts and rounded
    readings repeat their smallest values instead.
    """
    smallest = np.sort(data[data > 0])[: (zeros := int((data == 0).sum()))]
    has_zeros = data.min() == 0 and zeros >= max(0.1 * len(data), 5)
    is_clipped = has_zeros and len(np.unique(smallest)) > zeros / 2
    return float(np.median(smallest)) / 0.6745 if is_clipped else 0.0


def deviation(data: np.ndarray, model: np.ndarray, guess: float) -> float:
    """A better standard deviation, from the scatter of the readings where the model is small."""
    if not (is_small := model < _NEAR_ZERO * guess).any():
        return guess
    scaled = model[is_small] / guess
    mean, share = expected(scaled, np.ones(len(scaled)))
    variance = scaled * mean + share - mean**2
    return math.sqrt(((data[is_small] - guess * mean) ** 2).sum() / variance.sum())


def expected(model: np.ndarray, deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each reading, and its derivative in the model. A deviation of 0 clips nothing."""
    scaled = np.where(deviations > 0, model / np.where(deviations > 0, deviations, 1.0), np.inf)
    share = ndtr(scaled)
    return model * share + deviations * np.exp(-(scaled**2) / 2) / math.sqrt(2 * math.pi), share
