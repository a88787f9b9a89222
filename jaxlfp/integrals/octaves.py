"""Times that are evenly spaced within each octave, and Lagrange interpolation between them."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ..support.arrays import Numbers, gather, xp
from ..support.host import detach
from .rules import lagrange


@dataclasses.dataclass(frozen=True)
class OctaveGrid:
    """Times on [0, 1], with `per_octave` equal steps in each interval [2^(−n−1), 2^(−n)].

    Attributes:
        octaves: the number of such intervals. The rest, from 0, has `per_octave` equal steps too.
        stencil: the number of times from which a value between them is interpolated.
    """

    per_octave: int
    octaves: int
    stencil: int = 8

    @property
    def times(self) -> np.ndarray:
        """All the times."""
        later = np.outer(2.0 ** np.arange(self.octaves), self._steps + self.per_octave)
        return np.concatenate([[0], self._steps, later.ravel()]) / self._last

    def locate(self, t: Any) -> tuple[Any, Any]:
        """For each t in [0, 1], the index of its interval and its coordinate y in [0, 1] there."""
        steps = t * self._last
        octave = (steps[..., None] >= self.per_octave * 2.0 ** np.arange(1, self.octaves)).sum(-1)
        place = steps * gather(0.5 ** np.arange(self.octaves), octave)
        whole = xp.clip(xp.floor(xp.nan_to_num(place)), 0, 2 * self.per_octave - 1)
        return whole.astype(int) + octave * self.per_octave, place - whole

    def weights(self, t: Numbers) -> Numbers:
        """The matrix that interpolates to these times."""
        times, intervals = self.times, self.locate(detach(t))[0]
        y = (t - times[intervals]) / np.diff(times)[intervals]
        nearest, places, _ = self.polynomials
        weights = xp.stack([lagrange(places[at], y[row]) for row, at in enumerate(intervals)])
        return xp.einsum(
            "ts,tsn->tn", weights, 1.0 * (nearest[intervals, :, None] == np.arange(len(times)))
        )

    @property
    def polynomials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Three arrays that describe the interpolant in each interval.

        They are the indices of the times in its stencil, their coordinates y, and the matrix from
        values at those times to the coefficients of the powers of y.
        """
        return _polynomials(self)

    @property
    def _steps(self) -> np.ndarray:
        return np.arange(1.0, self.per_octave + 1)

    @property
    def _last(self) -> float:
        return self.per_octave * 2.0**self.octaves


@functools.cache
def _polynomials(grid: OctaveGrid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    times, size = grid.times, grid.stencil
    first = np.clip(np.arange(len(times) - 1) - (size // 2 - 1), 0, len(times) - size)
    nearest = first[:, None] + np.arange(size)
    places = (times[nearest] - times[:-1, None]) / np.diff(times)[:, None]
    return nearest, places, np.linalg.inv(places[..., None] ** np.arange(size))
