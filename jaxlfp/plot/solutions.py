"""Figures of one solution."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..diagnostics import summary
from ..model.solution import Solution
from .canvas import caption, few_curves, given_or_new, spread, thin_ticks

_MOST_FRAMES = 120
_MOST_MARKERS = 20
_ROUND_OFF = 1e-14  # Below this share of its peak, f is noise.
_VISIBLE = 0.01  # Below this share of its peak, f cannot be told from 0 in colour.
_ABOVE_THE_TAIL = 3  # The predicted slope is drawn this many times higher, so as not to hide it.
# Matplotlib's own layout would measure every label twice, and double the time to draw.
_MARGINS_OF_FOUR = {
    "left": 0.09, "right": 0.95, "bottom": 0.15, "top": 0.86, "wspace": 0.24, "hspace": 0.32
}  # fmt: skip


def density(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ(x) at up to six of the saved times."""
    ax = given_or_new(ax)
    x, rho = np.asarray(solution.x), np.asarray(solution.density)
    marker = "o" if solution.grid.nx == 1 else ""
    for index, colour in few_curves(len(solution.times)):
        label = f"t = {solution.times[index]:.4g}"
        ax.plot(x, rho[index], color=colour, marker=marker, label=label)
    ax.set(xlabel="x", ylabel="ρ", title="Density")
    ax.legend(frameon=False, fontsize="small")
    return ax


def phase_space(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """f(x, v) at the saved time `index`, over the velocities where it can be seen."""
    f = _distribution(solution)[index]
    ax = given_or_new(ax)
    _draw_phase_space(solution, f[None], ax)
    ax.set_title(f"Phase space at t = {solution.times[index]:.4g}")
    return ax


def tails(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """The mean of f over x on log axes, beside the predicted slope −1 − 2s."""
    f, v, s = _distribution(solution)[index].mean(0), np.asarray(solution.v), float(solution.s)
    ax = given_or_new(ax)
    visible = f > _ROUND_OFF * f.max()
    for side, style, label in ((v > 0, "-", "v > 0"), (v < 0, "--", "v < 0")):
        ax.loglog(np.abs(v[side & visible]), f[side & visible], style, label=label)
    far = np.flatnonzero(visible & (v > solution.grid.lv))
    if s < 1 and far.size:
        line = _ABOVE_THE_TAIL * f[far[-1]] * (v[far] / v[far[-1]]) ** (-1 - 2 * s)
        ax.loglog(v[far], line, "k:", label=f"slope {-1 - 2 * s:.3g}")
    thin_ticks(ax.xaxis)
    thin_ticks(ax.yaxis)
    ax.set(xlabel="|v|", ylabel="mean of f over x")
    ax.set_title(f"Tails at t = {solution.times[index]:.4g}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def diagnostics(solution: Solution, ax: Axes | None = None) -> Axes:
    """The mass, the entropy and the energies against time."""
    ax = given_or_new(ax)
    marker = "o" if len(solution.times) <= _MOST_MARKERS else ""
    for name, values in summary(solution).items():
        label = name.replace("_", " ")
        ax.plot(solution.times, values, marker=marker, markersize=3, label=label)
    ax.set_yscale("log", nonpositive="mask")
    thin_ticks(ax.yaxis)
    ax.set(xlabel="t", title="Diagnostics")
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2
    )
    return ax


def density_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ over x and all the saved times, in colour."""
    ax = given_or_new(ax)
    edges = _x_edges(solution), _edges(np.array(solution.times))
    mesh = ax.pcolormesh(*edges, np.asarray(solution.density), cmap="magma")
    ax.set(xlabel="x", ylabel="t", title="Density over time")
    ax.figure.colorbar(mesh, ax=ax, label="ρ")
    return ax


def overview(solution: Solution, index: int = -1, title: str = "") -> Figure:
    """The main plots in one new figure, with f at the saved time `index`."""
    if solution.f is None:
        figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
        density_map(solution, axes[1])
    else:
        figure, axes = plt.subplots(2, 2, figsize=(10, 8), gridspec_kw=_MARGINS_OF_FOUR)
        phase_space(solution, index, axes[0, 1])
        tails(solution, index, axes[1, 0])
    density(solution, axes.flat[0])
    diagnostics(solution, axes.flat[-1])
    return caption(figure, solution, title)


def animation(solution: Solution, title: str = "") -> FuncAnimation:
    """The density and any f through the saved times. Use its `.save` or `.to_jshtml`."""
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
    ax.set(xlabel="x", ylabel="ρ")
    mesh = None if f is None else _draw_phase_space(solution, f, axes[0, 1])
    caption(figure, solution, title)

    def show(index: int) -> list[Artist]:
        line.set_ydata(rho[index])
        ax.set_title(f"t = {solution.times[index]:.4g}")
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
    reach = max(np.abs(v[height >= _VISIBLE * height.max()]).max(), np.abs(v).min() + 0.1)
    ax.set(xlabel="x", ylabel="v", ylim=(-reach, reach))
    ax.figure.colorbar(mesh, ax=ax, label="f")
    return mesh


def _x_edges(solution: Solution) -> np.ndarray:
    return np.linspace(-solution.grid.lx, solution.grid.lx, solution.grid.nx + 1)


def _edges(points: np.ndarray) -> np.ndarray:
    if len(points) == 1:
        return points + np.array([-0.01, 0.01]) * (abs(points[0]) or 1.0)
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])


def _distribution(solution: Solution) -> np.ndarray:
    if solution.f is None:
        raise ValueError('This plot needs f, but the solution was saved with save="density".')
    return np.asarray(solution.f)
