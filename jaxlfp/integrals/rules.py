"""Tanh-sinh quadrature for singular ends, long sums, and the weights of Lagrange interpolation.

Source: Takahasi and Mori, Publ. RIMS 9, 721 (1974).
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from ..support.arguments import Scalar
from ..support.arrays import xp
from .panels import rule

_SUMMED = 12  # The terms that are added one by one.
_STENCIL = np.arange(-4, 4)  # The terms around each end of the sum, that give its correction.
_GAUSS_NODES = 40  # For the integral over the later terms, in ln n.


def tanh_sinh(step: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """2·count + 1 nodes on (0, 1) and their weights. A power singularity at an end does no harm."""
    t = step * np.arange(-count, count + 1)
    nodes = 1 / (1 + np.exp(-math.pi * np.sinh(t)))
    return nodes, step * math.pi * np.cosh(t) * nodes * nodes[::-1]


def euler_maclaurin(count: Scalar) -> tuple[Array, Array]:
    """Real n and weights that give the sum of a smooth c(n) over n = 0, 1, ..., count − 1."""
    first, last = np.arange(_SUMMED), jnp.maximum(count, _SUMMED)
    gauss = rule(_GAUSS_NODES, closed=False)
    width = jnp.log((last - 0.5) / (_SUMMED - 0.5))
    between = (_SUMMED - 0.5) * jnp.exp(width * (1 + gauss.nodes) / 2)
    correction = _midpoint_correction() * (count > _SUMMED)
    return (
        jnp.hstack([first, _SUMMED + _STENCIL, last + _STENCIL, between]),
        jnp.hstack([first < count, -correction, correction, width / 2 * gauss.weights * between]),
    )


def _midpoint_correction() -> np.ndarray:
    """The weights on `_STENCIL` for Σ B_m(½)/m!·c^(m−1).

    This is the Euler-Maclaurin correction at the upper end of a midpoint sum.
    """
    m = np.arange(1, len(_STENCIL) + 1)
    of_powers = (2.0 ** (1 - m) - 1) * special.bernoulli(len(m))[1:] / m
    return np.linalg.solve((_STENCIL + 0.5) ** (m[:, None] - 1), of_powers)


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
