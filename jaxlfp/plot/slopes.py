"""The power-law tails of f and of the density, beside their predicted slope."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..model import interpolation
from ..model.solution import Solution
from ..model.state import State
from ..support.compilation import compiled
from ..support.precision import in_float64
from .canvas import (
    add_legend,
    distribution_of,
    given_or_new,
    label_axes,
    labelled,
    require_a_line,
    thin_ticks,
    time_label,
)

_ROUND_OFF = 1e-14  # Below this share of its peak, f is noise.
_ABOVE_THE_TAIL = 3  # The predicted slope is drawn this many times higher, so as not to hide it.
_TAIL_IN_WIDTHS, _POINTS_IN_A_TAIL = (0.03, 1e4), 120
_PEAK_WITHIN = 4  # Skew moves the peak off the centre, so it is sought within this many widths.


def tails(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """The mean of f over x on log axes, beside the predicted slope −1 − 2s."""
    f, v = distribution_of(solution)[index].mean(0), np.asarray(solution.v)
    ax = given_or_new(ax)
    visible = f > _ROUND_OFF * f.max()
    for side, style, label in ((v > 0, "-", "v > 0"), (v < 0, "--", "v < 0")):
        ax.loglog(np.abs(v[side & visible]), f[side & visible], style, label=label)
    far = np.flatnonzero(visible & (v > solution.grid.lv))
    _draw_slope(ax, v[far], f[far], solution)
    across, title = labelled("|v|", solution.units.v), f"Tails at {time_label(solution, index)}"
    return label_axes(ax, solution, across, "mean of f over x", title)


def density_tails(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """ρ against the distance from its peak on log axes, beside the predicted slope −1 − 2s.

    On the open line it goes out to 1e4 widths, and on a periodic domain half way round. From
    `DiscreteOrdinates` it goes as far as lx.
    """
    require_a_line(solution)
    solution.refuse_particle_counts("the plot density_tails")
    if solution.escape_rate is not None:
        raise ValueError("Beside a wall the density has no tail to draw. Use the plot density.")
    ax, grid = given_or_new(ax), solution.grid
    if solution.state.has_exact_tails:
        centre, width = map(float, _centre_and_width(solution.state, solution.frames, index))
        offsets = np.linspace(-_PEAK_WITHIN, _PEAK_WITHIN, 2 * _POINTS_IN_A_TAIL, endpoint=False)
        nearby = grid.middle + centre + width * offsets
        centre = nearby[np.asarray(solution.density_at(nearby.reshape(2, -1)))[index].argmax()]
        distance = width * np.geomspace(*_TAIL_IN_WIDTHS, _POINTS_IN_A_TAIL)
    else:
        centre = float(np.asarray(grid.x)[np.asarray(solution.density)[index].argmax()])
        distance = np.geomspace(grid.dx / 2, grid.lx, _POINTS_IN_A_TAIL)
    either_side = centre + np.array([distance, -distance])
    sides = np.asarray(interpolation.density_at(solution.densities, either_side, None))[index]
    visible = sides > _ROUND_OFF * sides.max()
    for side, style, label in ((0, "-", "right"), (1, "--", "left")):
        ax.loglog(distance[visible[side]], sides[side, visible[side]], style, label=label)
    far = np.flatnonzero(visible.any(0))[_POINTS_IN_A_TAIL // 2 :]
    _draw_slope(ax, distance[far], sides[:, far].max(0), solution)
    across = labelled(f"distance from x = {centre:.4g}", solution.units.x)
    title = f"Tails of the density at {time_label(solution, index)}"
    return label_axes(ax, solution, across, "ρ", title)


def _draw_slope(ax: Axes, distance: np.ndarray, tail: np.ndarray, solution: Solution) -> None:
    """Finish a plot of tails, with the predicted slope above the end of this one."""
    if (s := float(solution.s)) < 1 and tail.size and not solution.tempering:
        line = _ABOVE_THE_TAIL * tail[-1] * (distance / distance[-1]) ** (-1 - 2 * s)
        ax.loglog(distance, line, "k:", label=f"slope {-1 - 2 * s:.3g}")
    thin_ticks(ax.xaxis)
    thin_ticks(ax.yaxis)
    add_legend(ax)


@in_float64
@compiled
def _centre_and_width(state: State, frames: Any, index: int) -> tuple[Any, Any]:
    return state.at_frame(frames[index]).centre_and_width()
