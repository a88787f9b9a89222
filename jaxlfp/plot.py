"""Figures. A function that takes `ax` draws there or on a new figure, and returns the axes."""

import textwrap
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import diagnostics as _diagnostics
from .observations import Observations
from .solution import Solution

if TYPE_CHECKING:
    import xarray

_MOST_CURVES = 6
_MOST_FRAMES = 120


def density(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ(x) at up to six of the saved times."""
    ax = _axes(ax)
    marker = "o" if solution.grid.nx == 1 else ""
    for index, colour in _some(len(solution.times)):
        label = f"t = {solution.times[index]:.4g}"
        ax.plot(solution.x, solution.density[index], color=colour, marker=marker, label=label)
    ax.set(xlabel="x", ylabel="ρ", title="Density")
    ax.legend(frameon=False, fontsize="small")
    return ax


def phase_space(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """f(x, v) at the saved time `index`, over the velocities where it can be seen."""
    f = _distribution(solution)[index]
    ax = _axes(ax)
    _draw_phase_space(solution, f[None], ax)
    ax.set_title(f"Phase space at t = {solution.times[index]:.4g}")
    return ax


def tails(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """The mean of f over x on log axes, beside the predicted slope −1 − 2s."""
    f, v, s = _distribution(solution)[index].mean(0), np.asarray(solution.v), float(solution.s)
    ax = _axes(ax)
    visible = f > 1e-14 * f.max()
    for side, style, label in ((v > 0, "-", "v > 0"), (v < 0, "--", "v < 0")):
        ax.loglog(np.abs(v[side & visible]), f[side & visible], style, label=label)
    far = np.flatnonzero(visible & (v > solution.grid.lv))
    if s < 1 and far.size:
        line = 3 * f[far[-1]] * (v[far] / v[far[-1]]) ** (-1 - 2 * s)
        ax.loglog(v[far], line, "k:", label=f"slope {-1 - 2 * s:.3g}")
    ax.set(xlabel="|v|", ylabel="mean of f over x")
    ax.set_title(f"Tails at t = {solution.times[index]:.4g}")
    ax.legend(frameon=False, fontsize="small")
    return ax


def diagnostics(solution: Solution, ax: Axes | None = None) -> Axes:
    """The mass, the entropy and the energies against time."""
    ax = _axes(ax)
    marker = "o" if len(solution.times) <= 20 else ""
    for name, values in _diagnostics.summary(solution).items():
        label = name.replace("_", " ")
        ax.plot(solution.times, values, marker=marker, markersize=3, label=label)
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="t", title="Diagnostics")
    ax.legend(
        frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2
    )
    return ax


def density_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ over x and all the saved times, in colour."""
    ax = _axes(ax)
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
        figure, axes = plt.subplots(2, 2, figsize=(10, 7.4), layout="constrained")
        phase_space(solution, index, axes[0, 1])
        tails(solution, index, axes[1, 0])
    density(solution, axes.flat[0])
    diagnostics(solution, axes.flat[-1])
    return caption(figure, solution, title)


def animation(solution: Solution, title: str = "") -> FuncAnimation:
    """The density and any f through the saved times. Use its `.save` or `.to_jshtml`."""
    f, rho = solution.f, np.asarray(solution.density)
    columns = 1 if f is None else 2
    figure, axes = plt.subplots(
        1, columns, figsize=(5 * columns, 3.8), layout="constrained", squeeze=False
    )
    ax = axes[0, 0]
    ax.plot(solution.x, rho[0], color="0.8")
    (line,) = ax.plot(solution.x, rho[0], marker="o" * (solution.grid.nx == 1))
    ax.update_datalim([(0, rho.min()), (0, rho.max())])
    ax.set(xlabel="x", ylabel="ρ")
    mesh = None if f is None else _draw_phase_space(solution, np.asarray(f), axes[0, 1])
    caption(figure, solution, title)

    def show(index: int) -> list[Artist]:
        line.set_ydata(rho[index])
        ax.set_title(f"t = {solution.times[index]:.4g}")
        if mesh is not None and f is not None:
            mesh.set_array(np.asarray(f[index]).T)
        return []

    plt.close(figure)  # Or a notebook would show a still copy too.
    return FuncAnimation(figure, show, frames=_spread(len(rho), _MOST_FRAMES), interval=120)


def members(sweep: "xarray.Dataset", index: int = -1, title: str = "") -> Figure:
    """A sweep's densities at the saved time `index`, varying one parameter in each panel."""
    names = [str(name) for name in sweep.failed.dims]
    figure, axes = plt.subplots(
        1, len(names), figsize=(5 * len(names), 4), layout="constrained", squeeze=False
    )
    for name, ax in zip(names, axes.flat, strict=True):
        middle = {other: sweep.sizes[other] // 2 for other in names if other != name}
        line = sweep.density.isel(middle | {"t": index})
        for row, colour in _some(sweep.sizes[name]):
            ax.plot(line.x, line[row], color=colour, label=f"{name} = {line[name].values[row]:.3g}")
        ax.set(xlabel="x", ylabel="ρ")
        ax.set_title(", ".join(f"{other} = {line[other].item():.3g}" for other in ["t", *middle]))
        ax.legend(frameon=False, fontsize="small")
    figure.suptitle(textwrap.fill(title, 60, max_lines=2), parse_math=False, usetex=False)
    return figure


def comparison(solution: Solution, observations: Observations, title: str = "") -> Figure:
    """The solution's density against observations at its times, above the residuals."""
    figure, (ax, below) = plt.subplots(
        2, 1, sharex=True, figsize=(7, 5.5), height_ratios=[3, 1], layout="constrained"
    )
    fine = np.linspace(observations.x.min(), observations.x.max(), 300)
    curves = np.asarray(solution.density_at(fine))
    for index, colour in _some(len(solution.times)):
        here = observations.t == solution.times[index]
        x, measured = observations.x[here], observations.density[here]
        sigma = None if observations.sigma is None else observations.sigma[here]
        ax.plot(fine, curves[index], color=colour, label=f"t = {solution.times[index]:.4g}")
        ax.errorbar(x, measured, sigma, fmt=".", color=colour, elinewidth=0.7)
        residuals = measured - np.asarray(solution.density_at(x)[index])
        below.plot(x, residuals if sigma is None else residuals / sigma, ".", color=colour)
    below.axhline(0, color="k", linewidth=0.7)
    below.set(xlabel="x", ylabel="residual" + " / σ" * (observations.sigma is not None))
    ax.set(ylabel="ρ")
    ax.legend(frameon=False, fontsize="small")
    return caption(figure, solution, title)


def caption(figure: Any, solution: Solution, title: str = "") -> Figure:
    """Head a figure with the solution's parameters, and a title that is never read as TeX."""
    run = f"s = {float(solution.s):g}, ε = {float(solution.eps):g}, {solution.method}"
    figure.suptitle(
        "\n".join([*textwrap.wrap(title, 60, max_lines=2), run]), parse_math=False, usetex=False
    )
    return figure


def _spread(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def _some(count: int) -> list[tuple[int, Any]]:
    """A few evenly spread indices, each with its colour."""
    shown = _spread(count, _MOST_CURVES)
    return list(zip(shown, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(shown))), strict=True))


def _draw_phase_space(solution: Solution, frames: np.ndarray, ax: Axes) -> Any:
    """Draw the first frame, on scales that show every frame down to 1% of the peak."""
    v, height = np.asarray(solution.v), np.abs(frames).max((0, 1))
    mesh = ax.pcolormesh(
        _x_edges(solution), _edges(v), frames[0].T, cmap="magma", vmin=0, vmax=height.max()
    )
    reach = max(np.abs(v[height >= 0.01 * height.max()]).max(), np.abs(v).min() + 0.1)
    ax.set(xlabel="x", ylabel="v", ylim=(-reach, reach))
    ax.figure.colorbar(mesh, ax=ax, label="f")
    return mesh


def _x_edges(solution: Solution) -> np.ndarray:
    return np.linspace(-solution.grid.lx, solution.grid.lx, solution.grid.nx + 1)


def _edges(points: np.ndarray) -> np.ndarray:
    if len(points) == 1:
        return points + np.array([-0.01, 0.01]) * (abs(points[0]) or 1.0)
    return np.concatenate([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def _distribution(solution: Solution) -> np.ndarray:
    if solution.f is None:
        raise ValueError('This plot needs f, but the solution was saved with save="density".')
    return np.asarray(solution.f)
