"""Checks that the samples of an initial state are finite, resolved, and within the window.

Resolution in x is judged by comparing the Fourier interpolant of the samples at the cell centres
with further samples between them.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support import fourier
from ..support.checks import Check
from ..support.precision import matmul
from ..support.special import max_abs, safe_divide
from .grid import Grid
from .sampling import OFFSET, Columns, GridSamples, parts_of_a_cell

# Above these fractions of its peak at an open edge, a state misses the tolerance, or is invalid.
_EDGE_MISS, _EDGE_ERROR = 1e-7, 1e-4
_SUMS = 8
_SAME = 1e-9  # Two evaluations at one point differ by no more than this share of the peak.
# With fewer cells than this, even a well-resolved solution has the last mode but one.
_CELLS_FOR_TWO_MODES = 8


def finite(values: Array) -> Check:
    """The check that every sample of the initial state is finite."""
    message = "initial is NaN or infinite somewhere. It must be finite for every x and v."
    return Check(jnp.isfinite(values.sum()), 0, message, fatal=True)


def decayed(name: str, at_the_edge: Any, highest: Any, grid: Grid) -> list[Check]:
    """The checks that a function has decayed at an open end, beyond which it is not sampled.

    `at_the_edge` is its size there, and `highest` its peak. A small ratio misses the tolerance,
    and a larger one is invalid.
    """
    share = safe_divide(at_the_edge, highest)
    cause = f"The {name} is still {{value:.1e}} of its peak at the edge of the window, ±{grid.lx:g}"
    return [
        Check(
            ~(share > _EDGE_ERROR),
            share,
            f"{cause}. On the open line it must have decayed there. Raise lx, and nx with it.",
            fatal=True,
        ),
        Check(
            ~(share > _EDGE_MISS),
            share,
            f"{cause}, so the window does not resolve its tail. Raise lx.",
        ),
    ]


def resolved_in_x(
    terms: list[GridSamples], chosen: Columns, grid: Grid, tolerance: float
) -> list[Check]:
    """The checks that nx resolves each term of the initial state, and that not all samples are 0.

    The error is relative to the largest term.
    """
    terms = [GridSamples(*jax.lax.stop_gradient(term[:3]), term.is_projected) for term in terms]
    largest_error = functools.reduce(
        jnp.maximum, (_interpolation_error(t, chosen, grid) for t in terms)
    )
    size = functools.reduce(
        jnp.maximum, (max_abs(t.at_centres[:, chosen.between]) for t in terms), largest_error
    )
    error = safe_divide(largest_error, size)
    all_zero = (
        "initial is 0 at every point where it was sampled. If it is not meant to be, it is too "
        "narrow to be resolved, or lies outside the domain. Use a Point, or change lx or lv."
    )
    is_tabulated = all(term.fine is None and not term.is_projected for term in terms)
    too_fine = (
        f"nx = {grid.nx} resolves the initial state only to {{value:.1e}}: it has structure finer "
        "than a cell. Raise nx, or raise lx if the state has not decayed at the ends of the grid."
    )
    return [
        # The user has fixed the resolution of a table.
        Check(~(error > tolerance), error, too_fine, warns=is_tabulated, is_estimate=True),
        Check(is_tabulated | (size != 0), 0, all_zero),
    ]


def last_modes(cells: int) -> int:
    """The number of highest modes by which to judge resolution.

    It is 2 unless the grid is very coarse, since symmetry can make every second mode vanish.
    """
    return 2 if cells >= _CELLS_FOR_TWO_MODES else 1


def _interpolation_error(samples: GridSamples, chosen: Columns, grid: Grid) -> Array:
    """The largest error of Fourier interpolation in x.

    It is measured at the samples between the centres or, without those, estimated from the last
    modes.
    """
    at_centres, between, fine, is_projected = samples
    if grid.nx == 1 or is_projected:
        return jnp.zeros(())
    if between is None or fine is None:
        return max_abs(grid.to_modes(at_centres)[-last_modes(grid.nx) :])
    # A few sums stand for the columns.
    groups = np.arange(count := between.shape[1])[:, None] % _SUMS == np.arange(_SUMS)
    weights = groups * np.linspace(1, 2, count)[:, None] / math.sqrt(-(-count // _SUMS))
    coarse = at_centres[:, chosen.between]
    # A column that is undefined at any point between the centres is left out.
    is_defined = jnp.isfinite(between).all(0)
    coarse, between = (matmul(jnp.where(is_defined, z, 0.0), weights) for z in (coarse, between))
    modes = grid.to_modes(coarse) * grid.shift(OFFSET)[:, None]
    beside = _max_difference(grid.from_modes(modes), between)
    return jnp.maximum(beside, _error_on_fine_points(at_centres[:, chosen.fine], fine, grid))


def _error_on_fine_points(coarse: Array, fine: Array, grid: Grid) -> Array:
    """The largest error of Fourier interpolation from the centres to the fine points."""
    # Test one average of the columns. Its weights are unequal, so that odd parts in v don't cancel.
    weights = np.linspace(1, 2, fine.shape[1])
    weights /= weights.sum()
    # A column in the far tail may have overflowed, and then counts as 0.
    is_far = np.isin(np.arange(len(weights)), [0, len(weights) - 1]) & (len(weights) > 1)
    coarse, fine = (
        (jnp.where(is_far & ~jnp.isfinite(z), 0.0, z) * weights).sum(-1) for z in (coarse, fine)
    )
    # On the fine points the Nyquist cosine is two waves, of half the size each.
    halves = np.where(2 * np.arange(len(grid.wavenumbers)) == grid.nx, 0.5, 1.0)
    modes = grid.to_modes(coarse) * (grid.shift(-0.5) * halves)
    error = _max_difference(fourier.irfft(modes, len(fine), norm="forward"), fine)
    # A function that normalises itself over the points that it is given takes other values on the
    # fine points, even at the centres. The comparison then means nothing.
    parts = parts_of_a_cell(grid)
    is_same = _max_difference(coarse, fine[parts // 2 :: parts]) <= _SAME * max_abs(coarse)
    return jnp.where(is_same, error, 0.0)


def _max_difference(interpolated: Array, sampled: Array) -> Array:
    # A formula such as sin(x)/x may be undefined at a point that the solver never uses.
    return max_abs(jnp.where(jnp.isfinite(sampled), interpolated - sampled, 0.0))
