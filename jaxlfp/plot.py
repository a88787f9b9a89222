"""Figures of a solution. Each function draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import diagnostics as _diagnostics
from .observations import Observations
from .solution import Solution

_MOST_CURVES = 6


def density(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ(x) at up to six of the saved times."""
    ax = _axes(ax)
    marker = "o" if solution.grid.nx == 1 else ""
    for index, colour in _some_times(solution):
        label = f"t = {solution.times[index]:.4g}"
        ax.plot(solution.x, solution.density[index], color=colour, marker=marker, label=label)
    ax.set(xlabel="x", ylabel="ρ", title="Density")
    ax.legend(frameon=False, fontsize="small")
    return ax


def phase_space(solution: Solution, index: int = -1, ax: Axes | None = None) -> Axes:
    """f(x, v) at the saved time `index`, over the velocities where it can be seen."""
    f = _distribution(solution)[index]
    ax = _axes(ax)
    _draw_phase_space(solution, f, np.abs(f).max(0), ax)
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
    ax.legend(fontsize="small", edgecolor="none")
    return ax


def overview(solution: Solution, title: str = "") -> Figure:
    """Every plot that the solution allows, in one new figure."""
    plots: list[Any] = [density, diagnostics]
    if solution.f is not None:
        plots[1:1] = [phase_space, tails]
    rows = len(plots) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(10, 3.5 * rows + 0.4), layout="constrained")
    for plot, ax in zip(plots, axes.flat, strict=True):
        plot(solution, ax=ax)
    _caption(figure, solution, title)
    return figure


def comparison(solution: Solution, observations: Observations) -> Figure:
    """The solution's density against observations at its times, above the residuals."""
    figure, (ax, below) = plt.subplots(
        2, 1, sharex=True, figsize=(7, 5.5), height_ratios=[3, 1], layout="constrained"
    )
    fine = np.linspace(observations.x.min(), observations.x.max(), 300)
    curves = np.asarray(solution.density_at(fine))
    for index, colour in _some_times(solution):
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
    _caption(figure, solution, "")
    return figure


def _some_times(solution: Solution) -> list[tuple[int, Any]]:
    """The indices of a few evenly spread saved times, each with its colour."""
    shown = np.unique(np.linspace(0, len(solution.times) - 1, _MOST_CURVES).round().astype(int))
    return list(zip(shown, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(shown))), strict=True))


def _caption(figure: Figure, solution: Solution, title: str) -> None:
    run = f"s = {float(solution.s):g}, ε = {float(solution.eps):g}, {solution.method}"
    figure.suptitle(f"{title}\n{run}" if title else run, parse_math=False, usetex=False)


def _draw_phase_space(solution: Solution, f: np.ndarray, height: np.ndarray, ax: Axes) -> Any:
    """Draw f where `height`, a function of v, is above 1% of its peak."""
    grid, v = solution.grid, np.asarray(solution.v)
    x_edges = np.linspace(-grid.lx, grid.lx, grid.nx + 1)
    v_edges = np.concatenate([v[:1], (v[1:] + v[:-1]) / 2, v[-1:]])
    mesh = ax.pcolormesh(x_edges, v_edges, f.T, cmap="magma", vmin=0, vmax=height.max())
    reach = max(np.abs(v[height >= 0.01 * height.max()]).max(), np.abs(v).min() + 0.1)
    ax.set(xlabel="x", ylabel="v", ylim=(-reach, reach))
    ax.figure.colorbar(mesh, ax=ax, label="f")
    return mesh


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax


def _distribution(solution: Solution) -> np.ndarray:
    if solution.f is None:
        raise ValueError('This plot needs f, but the solution was saved with save="density".')
    return np.asarray(solution.f)
