"""A user's function as a law to draw from: constant in each of many small cells."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..support.arguments import as_float

CELLS = {1: (2**16,), 2: (2**10, 2**11), 3: (2**7,) * 3}
"""The cells along each axis, for each number of axes."""

_NEGLIGIBLE = 1e-12  # Below this share of the peak, a function is left out.
_MOST_ZOOMS = 3


class Table(eqx.Module):
    """Equal cells from the corner `low`, with the running sum of their shares and their signs."""

    cumulative: Float[Array, " cells"]
    signs: Int[Array, " cells"]
    low: Float[Array, "axes 1"]
    spacing: Float[Array, "axes 1"]
    shape: tuple[int, ...] = eqx.field(static=True)

    def draw(self, key: Array, count: int) -> tuple[Float[Array, "axes count"], Array]:
        """Points, and the sign of the function at each."""
        chances = jax.random.uniform(key, (1 + len(self.shape), count))
        cell = jnp.searchsorted(self.cumulative, chances[0], side="right")
        corner = jnp.stack(jnp.unravel_index(cell, self.shape))
        return self.low + self.spacing * (corner + chances[1:]), self.signs[cell]


class Tabulated(NamedTuple):
    """A table, and what its samples say of the function.

    Attributes:
        mass: the integral of its size.
        roughness: the share of that mass which constant cells put in the wrong place.
        at_the_edges: its largest size at the low and the high end of each axis, over its peak.
    """

    table: Table
    mass: float
    roughness: float
    at_the_edges: Float[np.ndarray, "axes 2"]


def tabulate(function: Callable[..., np.ndarray], bounds: Sequence[Sequence[float]]) -> Tabulated:
    """A function of coordinates that broadcast, on the part of a box where it is not negligible."""
    shape, box = CELLS[len(bounds)], np.array(bounds, float)
    values = _sampled(function, box, shape)
    peak = np.abs(values).max() or 1.0
    edges = [[np.abs(values.take(end, n)).max() for end in (0, -1)] for n in range(len(shape))]
    for _ in range(_MOST_ZOOMS):
        support = _support(values, box)
        if np.prod(np.diff(support) / np.diff(box)) > 0.5:
            break
        box, values = support, _sampled(function, support, shape)
    spacing, sums = np.diff(box) / np.array(shape)[:, None], np.abs(values).cumsum()
    total = sums[-1] or 1.0
    signs = jax.device_put(np.sign(np.nan_to_num(values)).ravel().astype(np.int8))
    # The mean over a cell differs from the value at its centre by 1/24 of the second difference.
    bends = sum(np.abs(np.diff(values, 2, axis)).sum() for axis in range(len(shape)))
    return Tabulated(
        Table(as_float(sums / total), signs, as_float(box[:, :1]), as_float(spacing), shape),
        sums[-1] * math.prod(spacing.ravel()),
        bends / (24 * total),
        np.array(edges) / peak,
    )


def _sampled(function: Callable[..., np.ndarray], box: np.ndarray, shape: tuple) -> np.ndarray:
    rows = zip(box, shape, strict=True)
    axes = (np.linspace(low, high, 2 * count + 1)[1::2] for (low, high), count in rows)
    return np.broadcast_to(function(*np.ix_(*axes)), shape)


def _support(values: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The smallest box that holds the samples that matter, with a cell to spare."""
    matters = np.abs(values) > _NEGLIGIBLE * np.abs(values).max()
    if not matters.any():
        return box
    shares = []
    for axis, count in enumerate(values.shape):
        found = np.flatnonzero(np.moveaxis(matters, axis, 0).reshape(count, -1).any(1))
        shares.append([max(found[0] - 1, 0) / count, min(found[-1] + 2, count) / count])
    return box[:, :1] + np.diff(box) * shares
