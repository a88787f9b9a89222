"""How the edges of cells and the ends of steps follow a wall, a jump or a saved time that varies.

A derivative on fixed points cannot see a jump move between two of them. On points that move with
the jump, the discrete problem is smooth in its position.

Source: Hiskens and Pai, IEEE Trans. Circuits Syst. I 47, 204 (2000).
Derivations: "Derivatives".
"""

from typing import Any, NamedTuple

import numpy as np

from .arrays import xp
from .host import detach


class Motion(NamedTuple):
    """A displacement that is linear between some `places`, and constant beyond the outermost.

    Its `shifts` there have the value 0. Only their derivatives count.
    """

    places: np.ndarray
    shifts: Any

    @staticmethod
    def of(places: Any, varied: Any) -> "Motion":
        """The motion that takes each of these places along with a number that `varied` has."""
        order, varied = np.argsort(places), xp.asarray(varied)
        shifts = (varied - detach(varied)) * np.ones(len(order))
        return Motion(np.asarray(places, float)[order], shifts[order])

    def shift(self, points: Any) -> Any:
        """The displacement of these points."""
        return xp.interp(points, self.places, self.shifts)

    def joined(self, other: "Motion | None") -> "Motion":
        """A motion with the places of both, which must differ."""
        if other is None:
            return self
        return Motion.of(np.append(self.places, other.places), xp.append(self.shifts, other.shifts))


def moved(points: Any, motion: Motion | None) -> Any:
    """The same points, with the derivatives that a motion gives them."""
    return points if motion is None else points + motion.shift(points)
