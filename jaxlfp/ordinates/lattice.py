"""Local polynomial interpolation between evenly spaced points."""

from typing import Any

import numpy as np

from ..support.host import numpy_for

_STENCIL = 8


def cardinal(positions: Any, count: int) -> Any:
    """The weights, of shape (..., count), that interpolate from the points 0, 1, ..., count − 1.

    Read the other way, they share out a mass among the points and keep its first eight moments.
    """
    xp, size = numpy_for(positions), min(_STENCIL, count)
    first = xp.clip(xp.floor(positions) - (size // 2 - 1), 0, count - size)[..., None]
    offset, places = positions[..., None] - first, np.arange(count) - first
    weights = 0.0
    for own in range(size):
        others = np.delete(np.arange(size), own)
        lagrange = ((offset - others) / (own - others)).prod(-1, keepdims=True)
        weights = weights + xp.where(places == own, lagrange, 0.0)
    return weights
