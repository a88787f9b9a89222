"""Foils, membranes and other features of the medium that a step can pass without seeing them."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from ...model.grid import Grid
from ...model.problem import Problem
from ...model.sampling import FINE_POINTS, evaluate
from ...model.scan import OfX, Scan, scan_function
from ...support.arguments import Scalar, as_float
from .free_flight import Box, Vectors

_WINDOW = FINE_POINTS // 16 + 1  # A feature is thin if it covers less than 1/16 of the domain.
_OFF_CENTRE = 0.0618  # In more dimensions, each axis is scanned along a line this far from it.


class ThinFeature(NamedTuple):
    """A slab between two positions along an axis, in which the term with this name stands out."""

    name: str
    axis: int
    low: float
    high: float


class LossIntegral(eqx.Module):
    """The integral of a loss on a line, as mean·x plus a `remainder` that is 0 at ±lx."""

    mean: Scalar
    x: Float[Array, " n"]
    remainder: Float[Array, " n"]

    @staticmethod
    def of(loss: Scan, lx: float) -> "LossIntegral":
        """Tabulate the integral from a scan that resolves the loss."""
        x, integral = (np.append(0, lx * np.cumsum(loss.weights * z)) for z in (1, loss.values))
        mean = integral[-1] / x[-1]
        padding = 0, -len(x) % FINE_POINTS  # So that few lengths need compiling.
        columns = (np.pad(z, padding, mode="edge") for z in (x - lx, integral - mean * x))
        return LossIntegral(as_float(mean), *map(as_float, columns))

    def mean_between(self, start: Vectors, end: Vectors, box: Box, at_ends: Array) -> Array:
        """The mean loss along straight moves, whose `end` is not yet folded into the domain.

        Outside an open window, and for a move that is too short to divide by, it is `at_ends`.
        """

        def integral(x: Vectors) -> tuple[Array, Array]:
            folded, sign = box.folded(x)
            inside = jnp.clip(folded, -box.lx, box.lx)
            x = x - sign * (folded - inside)
            return x[0], (self.mean * x + sign * jnp.interp(inside, self.x, self.remainder))[0]

        (first, before), (last, after) = integral(start), integral(end)
        length = (end - start)[0]
        is_short = jnp.abs(length) < 1e-9 * box.lx[0]
        length = jnp.where(is_short, 1.0, length)
        mean = (after - before) / length + (1 - (last - first) / length) * at_ends
        return jnp.where(is_short, at_ends, mean)


def thin_features(
    problem: Problem, grid: Grid, time: float
) -> tuple[list[ThinFeature], LossIntegral | None]:
    """The thin features, thinnest first, and the `LossIntegral` if one is needed.

    On a line, a loss with a thin feature or a jump is integrated, and its features are not listed.
    """
    features, integral = [], None
    for name in ("force", "friction", "noise", "brownian", "loss"):
        for axis in range(grid.ndim) if callable(getattr(problem, name)) else ():
            lx = grid.axes[axis].lx
            found = scan_function(_along_an_axis(problem, grid, name, axis, time), lx)
            slabs = [ThinFeature(name, axis, *(lx * ends)) for ends in _narrow_intervals(found)]
            if name == "loss" and grid.ndim == 1 and (slabs or found.jumps.size):
                integral = LossIntegral.of(found, lx)
            else:
                features += slabs
    return sorted(features, key=lambda each: each.high - each.low), integral


def _along_an_axis(problem: Problem, grid: Grid, name: str, axis: int, time: float) -> OfX:
    """A term on a line across the domain. Of a force it is the component along that line."""
    term = getattr(problem, name)

    def of_x(x: Array) -> ArrayLike:
        if name == "force":
            return term(as_float(time), x) if grid.ndim == 1 else term(as_float(time), x)[axis]
        return term(x, jnp.full_like(x, grid.lv / 3)) if name == "friction" else term(x)

    def at(along: np.ndarray) -> Array:
        rows = [np.full_like(along, _OFF_CENTRE * each.lx) for each in grid.axes]
        rows[axis] = along
        return evaluate(name, of_x, along if grid.ndim == 1 else np.stack(rows), shape=along.shape)

    return at


def _narrow_intervals(function: Scan) -> Float[np.ndarray, "n 2"]:
    """Where a function has a narrow peak or dip, by the top-hat transform."""
    x, weights, values = function[:3]
    block = np.minimum(((x + 1) / 2 * FINE_POINTS).astype(int), FINE_POINTS - 1)
    starts = np.searchsorted(block, np.arange(FINE_POINTS))

    def background(extreme: np.ufunc, flatten: OfX) -> np.ndarray:
        padded = np.pad(extreme.reduceat(values, starts), _WINDOW, mode="edge")
        return np.asarray(flatten(padded))[_WINDOW:-_WINDOW][block]

    below = background(np.maximum, lambda z: scipy.ndimage.grey_opening(z, _WINDOW))
    above = background(np.minimum, lambda z: scipy.ndimage.grey_closing(z, _WINDOW))
    least = 0.25 * min(np.ptp(below), np.ptp(above)) + 0.02 * (abs(values) @ weights)
    stands_out = np.maximum(values - below, above - values) > least
    changes = np.diff(stands_out, prepend=False, append=False)
    edges = np.append(x - weights / 2, 1.0)
    return edges[changes].reshape(-1, 2)
