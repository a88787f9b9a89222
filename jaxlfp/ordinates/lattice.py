"""Local polynomial interpolation between evenly spaced points."""

from typing import Any

import numpy as np

from ..integrals.rules import lagrange
from ..support.host import numpy_for

_STENCIL = 8


def cardinal(positions: Any, count: int) -> Any:
    """The weights, of shape (..., count), that interpolate from the points 0, 1, ..., count − 1.

    Read the other way, they share out a mass among the points and keep its first eight moments.
    """
    xp, size = numpy_for(positions), min(_STENCIL, count)
    first = xp.clip(xp.floor(positions) - (size // 2 - 1), 0, count - size)[..., None]
    places, weights = np.arange(count) - first, lagrange(np.arange(size), positions - first[..., 0])
    return sum(xp.where(places == own, weights[..., own, None], 0.0) for own in range(size))
