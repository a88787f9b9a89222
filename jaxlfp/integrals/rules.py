"""Tanh-sinh quadrature for singular ends, and the weights of Lagrange interpolation.

Source: Takahasi and Mori, Publ. RIMS 9, 721 (1974).
"""

import math
from typing import Any

import numpy as np

from ..support.arrays import xp


def tanh_sinh(step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """2·count + 1 nodes on (0, 1) and their weights. A power singularity at an end does no harm."""
    t = step * np.arange(-count, count + 1)
    nodes = 1 / (1 + np.exp(-math.pi * np.sinh(t)))
    return nodes, step * math.pi * np.cosh(t) * nodes * nodes[::-1]


def lagrange(nodes: np.ndarray, points: Any) -> Any:
    """The Lagrange polynomial of each node at these points, along a new last axis."""
    is_own = np.eye(len(nodes), dtype=bool)
    factors = (points[..., None, None] - nodes) / (nodes[:, None] - nodes + is_own)
    return xp.where(is_own, 1.0, factors).prod(-1)


def nearest_weights(positions: Any, count: int) -> tuple[Any, Any]:
    """For each position, the nearest eight of the points 0, ..., count − 1, and Lagrange weights.

    The weights interpolate from those points. Their transpose deposits a mass on the points, and
    keeps its first eight moments.
    """
    size = min(8, count)
    first = xp.clip(xp.floor(xp.nan_to_num(positions)) - (size // 2 - 1), 0, count - size)
    nearest = first.astype(int)[..., None] + np.arange(size)
    return nearest, lagrange(np.arange(size), positions - first)


def cardinal(positions: Any, count: int) -> Any:
    """The weights of `nearest_weights` as dense rows of shape (..., count), with 0 elsewhere."""
    nearest, weights = nearest_weights(positions, count)
    return sum(
        xp.where(nearest[..., own, None] == np.arange(count), weights[..., own, None], 0.0)
        for own in range(nearest.shape[-1])
    )
