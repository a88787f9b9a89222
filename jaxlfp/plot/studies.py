"""Figures of a sweep and of a fit."""

from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from ..model.observations import Observations
from ..model.solution import Solution
from .canvas import caption, few_curves, head

if TYPE_CHECKING:
    import xarray

_POINTS_IN_A_CURVE = 300


def members(sweep: "xarray.Dataset", index: int = -1, title: str = "") -> Figure:
    """A sweep's densities at the saved time `index`, varying one parameter in each panel."""
    names = [str(name) for name in sweep.failed.dims]
    figure, axes = plt.subplots(
        1, len(names), figsize=(5 * len(names), 4), layout="constrained", squeeze=False
    )
    for name, ax in zip(names, axes.flat, strict=True):
        middle = {other: sweep.sizes[other] // 2 for other in names if other != name}
        line = sweep.density.isel(middle | {"t": index})
        for row, colour in few_curves(sweep.sizes[name]):
            ax.plot(line.x, line[row], color=colour, label=f"{name} = {line[name].values[row]:.3g}")
        ax.set(xlabel="x", ylabel="ρ")
        ax.set_title(", ".join(f"{other} = {line[other].item():.3g}" for other in ["t", *middle]))
        ax.legend(frameon=False, fontsize="small")
    return head(figure, title)


def comparison(solution: Solution, observations: Observations, title: str = "") -> Figure:
    """The solution's density against observations at its times, above the residuals."""
    figure, (ax, below) = plt.subplots(
        2, 1, sharex=True, figsize=(7, 5.5), height_ratios=[3, 1], layout="constrained"
    )
    fine = np.linspace(observations.x.min(), observations.x.max(), _POINTS_IN_A_CURVE)
    curves = np.asarray(solution.density_at(fine))
    at_points = np.asarray(solution.density_at(observations.x))
    for index, colour in few_curves(len(solution.times)):
        here = observations.t == solution.times[index]
        x, measured = observations.x[here], observations.density[here]
        sigma = None if observations.sigma is None else observations.sigma[here]
        ax.plot(fine, curves[index], color=colour, label=f"t = {solution.times[index]:.4g}")
        ax.errorbar(x, measured, sigma, fmt=".", color=colour, elinewidth=0.7)
        residuals = measured - at_points[index, here]
        below.plot(x, residuals if sigma is None else residuals / sigma, ".", color=colour)
    below.axhline(0, color="k", linewidth=0.7)
    below.set(xlabel="x", ylabel="residual" + " / σ" * (observations.sigma is not None))
    ax.set(ylabel="ρ")
    ax.legend(frameon=False, fontsize="small")
    return caption(figure, solution, title)
