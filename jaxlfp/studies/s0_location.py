"""The part of a force that makes up for skew.

Skewed jumps move the bulk of the particles by skew·tan πs widths, as a force would. Near s = ½ that
is large, and only the sum of the two is known from data. So a search takes its steps in that sum,
which is Nolan's S0 location, and is smooth through s = ½.

Source: Nolan, Stat. Probab. Lett. 38, 187 (1998).
"""

import math
from typing import NamedTuple

import numpy as np

SHIFTING = ("s", "skew", "noise")


class Bulk(NamedTuple):
    """A free force, and what shifts the bulk with it.

    Attributes:
        force: its index in a point of the fit.
        time: that at which the data show the bulk.
        indices, fixed: of `SHIFTING`, the index of each that is free and the value of each other.
    """

    force: int
    time: float
    indices: dict[str, int]
    fixed: dict[str, float]

    def shift(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The force that would move the bulk as the skew does, and its gradient."""
        numbers = self.fixed | {name: point[index] for name, index in self.indices.items()}
        (s, skew, noise), gradient = map(numbers.__getitem__, SHIFTING), np.zeros(len(point))
        if s == 0.5 or not noise > 0:
            return 0.0, gradient
        tan, logarithm = math.tan(math.pi * s), np.log(noise * self.time)
        speed = np.exp(logarithm / (2 * s)) / self.time
        slopes = {
            "s": skew * speed * (math.pi * (1 + tan**2) - tan * logarithm / (2 * s**2)),
            "skew": tan * speed,
            "noise": skew * tan * speed / (2 * s * noise),
        }
        for name, index in self.indices.items():
            gradient[index] += slopes[name]
        return skew * tan * speed, gradient
