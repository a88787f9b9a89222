"""Figures of one solution."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..diagnostics import summary
from ..model.solution import Solution
from .canvas import (
    add_legend,
    caption,
    cell_edges,
    distribution_of,
    draw_map,
    draw_over_time,
    few_curves,
    given_or_new,
    include_heights,
    label_axes,
    labelled,
    log_colours,
    require_a_line,
    spread,
    thin_ticks,
    time_label,
)

_MOST_FRAMES = 120
_FADED = 10  # A peak that falls by this factor is lost on a linear scale of colour.
_VISIBLE = 0.01  # Below this share of its peak, f cannot be told from 0 in colour.


def density(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ(x) at up to six of the saved times. From `Particles`, a band shows two standard errors."""
    require_a_line(solution)
    ax = given_or_new(ax)
    x, rho = np.asarray(solution.x), np.asarray(solution.density)
    marker = "o" if solution.grid.nx == 1 else ""
    for index, colour in few_curves(len(solution.times)):
        label = time_label(solution, index)
        ax.plot(x, rho[index], color=colour, marker=marker, label=label)
        if solution.density_error is not None:
            error = 2 * np.asarray(solution.density_error[index])
            ax.fill_between(x, rho[index] - error, rho[index] + error, color=colour, alpha=0.25)
    return add_legend(label_axes(ax, solution, "x", "ρ", "Density"))


def phase_space(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """f(x, v) at the saved time `index`, over the velocities where it can be seen."""
    f = distribution_of(solution)[index]
    ax = given_or_new(ax)
    _draw_phase_space(solution, f[None], ax)
    ax.set_title(f"Phase space at {time_label(solution, index)}")
    return ax


def diagnostics(solution: Solution, ax: Axes | None = None) -> Axes:
    """The mass, the entropy and the energies against time."""
    ax = given_or_new(ax)
    draw_over_time(ax, solution, {k.replace("_", " "): z for k, z in summary(solution).items()})
    if solution.state.is_series:  # Any other has only masses.
        ax.set_yscale("log", nonpositive="mask")
        thin_ticks(ax.yaxis)
    label_axes(ax, solution, "t", "", "Diagnostics")
    return add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)


def density_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ over x and all the saved times, in colours that are logarithmic if the peak fades."""
    require_a_line(solution)
    ax, values, norm = given_or_new(ax), np.asarray(solution.density), None
    if values.max() > _FADED * values.max(1).min():
        values, norm = log_colours(values)
    edges = cell_edges(solution.grid), _edges(np.array(solution.times))
    draw_map(ax, edges, values, labelled("ρ", solution.units.density), norm=norm)
    return label_axes(ax, solution, "x", "t", "Density over time")


def animation(solution: Solution, title: str = "") -> FuncAnimation:
    """The density and any f through the saved times. Use its `.save` or `.to_jshtml`."""
    require_a_line(solution)
    f = None if solution.f is None else np.asarray(solution.f)
    rho = np.asarray(solution.density)
    columns = 1 if f is None else 2
    figure, axes = plt.subplots(
        1, columns, figsize=(5 * columns, 3.8), layout="constrained", squeeze=False
    )
    ax = axes[0, 0]
    ax.plot(solution.x, rho[0], color="0.8")
    (line,) = ax.plot(solution.x, rho[0], marker="o" * (solution.grid.nx == 1))
    include_heights(ax, rho.min(), rho.max())
    label_axes(ax, solution, "x", "ρ")
    mesh = None if f is None else _draw_phase_space(solution, f, axes[0, 1])
    caption(figure, solution, title)

    def show(index: int) -> list[Artist]:
        line.set_ydata(rho[index])
        ax.set_title(time_label(solution, index))
        if mesh is not None and f is not None:
            mesh.set_array(f[index].T)
        return []

    plt.close(figure)  # Or a notebook would show a still copy too.
    return FuncAnimation(figure, show, frames=spread(len(rho), _MOST_FRAMES), interval=120)


def _draw_phase_space(solution: Solution, frames: np.ndarray, ax: Axes) -> Any:
    """Draw the first frame, on scales that show every frame down to 1% of the peak."""
    v, height = np.asarray(solution.v), np.abs(frames).max((0, 1))
    edges, seen = (cell_edges(solution.grid), _edges(v)), v[height >= _VISIBLE * height.max()]
    mesh = draw_map(ax, edges, frames[0].T, "f", vmin=0, vmax=height.max())
    reach = max(np.abs(seen).max(), np.abs(v).min() + solution.grid.lv / 30)
    label_axes(ax, solution, "x", "v").set_ylim(-reach, reach)
    return mesh


def _edges(points: np.ndarray) -> np.ndarray:
    """The edges of cells around unevenly spaced points."""
    if len(points) == 1:
        return points + np.array([-0.01, 0.01]) * (abs(points[0]) or 1.0)
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
