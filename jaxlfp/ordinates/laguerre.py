"""The evolution in time, as a series of solves with one matrix.

With W = (σ + A)/(σ − A), the step of Crank and Nicolson,

    exp(tA) = 2 Σ (−1)^k exp(−σt) L_k(2σt) · σ(σ − A)^{−1} W^k,

which is Weeks' inversion of the Laplace transform. Tapered, the series converges faster than any
power for the slow modes, and gives 0 for the stiff ones. Its solves serve a whole range of times.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import erfc

FEWEST_TERMS, MOST_TERMS = 64, 1024
# A series is accurate for σt between about these shares of its number of terms.
_EARLIEST, _LATEST = 0.07, 0.45
_TAPER_AT, _TAPER_SLOPE = 0.6, 1.1
_FEWER = 0.8  # A series cut to this share of the terms estimates the error.


class Series(NamedTuple):
    """One shift σ for each group of times, and the weights of its solves in each time.

    The first weight is that of the initial state. A time has weights of 0 in the other groups.
    """

    shifts: Float[np.ndarray, " groups"]
    weights: Float[np.ndarray, "groups nt 1+terms"]
    shorter: Float[np.ndarray, "groups nt 1+terms"]


def series(elapsed: np.ndarray, terms: int) -> Series:
    """The series of this many terms, for increasing times since the start."""
    ends = [elapsed[-1] or 1.0]
    groups = np.zeros(len(elapsed), int)
    for index in reversed(np.flatnonzero(elapsed)):
        if elapsed[index] < ends[-1] * _EARLIEST / _LATEST:
            ends.append(elapsed[index])
        groups[index] = len(ends) - 1
    shifts = _LATEST * terms / np.array(ends)
    scaled = np.where(elapsed > 0, shifts[groups] * elapsed, 1.0)
    belongs, is_later = (groups == np.arange(len(ends))[:, None])[..., None], elapsed[:, None] > 0
    full, shorter = (
        belongs * np.hstack([~is_later, is_later * _weights(scaled, terms, share * terms)])
        for share in (1, _FEWER)
    )
    return Series(shifts, full, shorter)


def _weights(scaled: np.ndarray, terms: int, used: float) -> np.ndarray:
    """For each σt, the weights of a series that is tapered to nothing by `used` terms."""
    functions = [np.zeros_like(scaled), np.exp(-scaled)]
    for n in range(terms - 1):  # The recurrence of (−1)^n exp(−σt) L_n(2σt).
        functions.append(((2 * scaled - 2 * n - 1) * functions[-1] - n * functions[-2]) / (n + 1))
    k = np.arange(terms)
    taper = erfc((k / used - _TAPER_AT) * _TAPER_SLOPE * math.sqrt(used)) / 2
    weights = 2 * np.stack(functions[1:], axis=-1) * taper
    # Solve k is at the time (2k + 1)/σ. A small, smooth correction makes the series exact for a
    # constant and for a steady growth, and so for the total mass.
    moments = np.stack([np.ones(terms), 2.0 * k + 1])
    bumps = moments * np.exp(-((k - used / 3) ** 2) / used)
    misses = np.stack([np.ones_like(scaled), scaled], axis=-1) - weights @ moments.T
    return weights + misses @ np.linalg.solve(bumps @ moments.T, bumps)
