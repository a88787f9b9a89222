"""Figures of one solution."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..diagnostics import summary
from ..model.boundaries import EXITS
from ..model.solution import Solution
from .canvas import (
    caption,
    distribution_of,
    few_curves,
    given_or_new,
    labelled,
    require_a_line,
    spread,
    thin_ticks,
    time_label,
    time_marker,
)
from .particles import paths
from .slopes import density_tails, tails
from .space import overview_in_space
from .walls import escape, flux

_MOST_FRAMES = 120
_VISIBLE = 0.01  # Below this share of its peak, f cannot be told from 0 in colour.
# Matplotlib's own layout would measure every label twice, and double the time to draw.
_MARGINS_OF_FOUR = {
    "left": 0.09, "right": 0.95, "bottom": 0.15, "top": 0.85, "wspace": 0.24, "hspace": 0.32
}  # fmt: skip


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
    ax.set(
        xlabel=labelled("x", solution.units.x),
        ylabel=labelled("ρ", solution.units.density),
        title="Density",
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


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
    marker = time_marker(solution)
    for name, values in summary(solution).items():
        label = name.replace("_", " ")
        ax.plot(solution.times, values, marker=marker, markersize=3, label=label)
    if solution.state.is_series:  # Any other has only masses.
        ax.set_yscale("log", nonpositive="mask")
        thin_ticks(ax.yaxis)
    ax.set(xlabel=labelled("t", solution.units.t), title="Diagnostics")
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2
    )
    return ax


def density_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ over x and all the saved times, in colour."""
    require_a_line(solution)
    ax = given_or_new(ax)
    edges = _x_edges(solution), _edges(np.array(solution.times))
    mesh = ax.pcolormesh(*edges, np.asarray(solution.density), cmap="magma")
    ax.set(
        xlabel=labelled("x", solution.units.x),
        ylabel=labelled("t", solution.units.t),
        title="Density over time",
    )
    ax.figure.colorbar(mesh, ax=ax, label=labelled("ρ", solution.units.density))
    return ax


def overview(solution: Solution, index: int = -1, title: str = "") -> Figure:
    """The main plots in one new figure, with f at the saved time `index`."""
    if solution.grid.ndim > 1:
        return caption(overview_in_space(solution, index), solution, title)
    if solution.state.keeps_accounts:
        return caption(_overview_with_any_ends(solution, index), solution, title)
    is_open = solution.boundary == "open"
    if solution.f is None and not is_open:
        figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    else:
        figure, axes = plt.subplots(2, 2, figsize=(10, 8), gridspec_kw=_MARGINS_OF_FOUR)
        (density_tails if is_open else tails)(solution, index, axes[1, 0])
    if solution.f is None:
        density_map(solution, axes.flat[1])
    else:
        phase_space(solution, index, axes.flat[1])
    density(solution, axes.flat[0])
    diagnostics(solution, axes.flat[-1])
    return caption(figure, solution, title)


def _overview_with_any_ends(solution: Solution, index: int) -> Figure:
    panels: list[Any] = [density]
    if solution.f is not None:
        panels.append(lambda solution, ax: phase_space(solution, index, ax))
    elif not solution.is_steady:
        panels.append(density_map)
    if solution.flux is not None:
        panels.append(flux)
    elif solution.paths is not None:
        panels.append(paths)
    if not solution.is_steady:
        can_leave = solution.lost is not None or set(solution.ends) & set(EXITS)
        panels.append(escape if can_leave else diagnostics)
    if len(panels) == 4:
        figure, axes = plt.subplots(2, 2, figsize=(10, 8), gridspec_kw=_MARGINS_OF_FOUR)
    else:
        figure, axes = plt.subplots(
            1, len(panels), figsize=(4.4 * len(panels), 4), layout="constrained"
        )
    for panel, ax in zip(panels, axes.flat, strict=True):
        panel(solution, ax)
    return figure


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
    ax.update_datalim([(0, rho.min()), (0, rho.max())])
    ax.set(xlabel=labelled("x", solution.units.x), ylabel=labelled("ρ", solution.units.density))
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
    mesh = ax.pcolormesh(
        _x_edges(solution), _edges(v), frames[0].T, cmap="magma", vmin=0, vmax=height.max()
    )
    reach = max(
        np.abs(v[height >= _VISIBLE * height.max()]).max(), np.abs(v).min() + solution.grid.lv / 30
    )
    ax.set(
        xlabel=labelled("x", solution.units.x),
        ylabel=labelled("v", solution.units.v),
        ylim=(-reach, reach),
    )
    ax.figure.colorbar(mesh, ax=ax, label="f")
    return mesh


def _x_edges(solution: Solution) -> np.ndarray:
    return np.linspace(-solution.grid.lx, solution.grid.lx, solution.grid.nx + 1)


def _edges(points: np.ndarray) -> np.ndarray:
    if len(points) == 1:
        return points + np.array([-0.01, 0.01]) * (abs(points[0]) or 1.0)
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
