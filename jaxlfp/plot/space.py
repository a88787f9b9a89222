"""Figures of a density in two or three dimensions."""

import numpy as np
from matplotlib.axes import Axes

from ..model.solution import Solution
from ..model.vectors import AXES
from .canvas import (
    add_legend,
    axes_of,
    cell_edges,
    draw_map,
    few_curves,
    given_or_new,
    keep_shapes,
    label_axes,
    labelled,
    log_colours,
    thin_ticks,
    time_label,
    valued,
)


def section(solution: Solution, index: int = -1, ax: Axes | None = None, plane: str = "xy") -> Axes:
    """A map of ρ at the saved time `index`. In 3D it is the `plane` through the peak."""
    density, axes = _densities(solution)[index], solution.grid.axes
    shown, peak = axes_of(plane, solution), _peak(density)
    values = density[tuple(slice(None) if n in shown else at for n, at in enumerate(peak))]
    edges = [cell_edges(axes[n]) for n in shown]
    values, norm = log_colours(values)

    ax, units = given_or_new(ax), solution.units
    values = values.T if shown[0] < shown[1] else values
    draw_map(ax, edges, values, labelled("ρ", units.density), norm=norm)
    where = [
        valued(AXES[n], axes[n].cell_centres[at], units.x)
        for n, at in enumerate(peak)
        if n not in shown
    ]
    keep_shapes(ax, axes[shown[0]], axes[shown[1]])
    title = ", ".join([f"Density at {time_label(solution, index)}", *where])
    return label_axes(ax, solution, plane[0], plane[1], title)


def slices(solution: Solution, ax: Axes | None = None) -> Axes:
    """ρ along x through its peak, at up to six of the saved times."""
    densities, axis, ax = _densities(solution), solution.grid.axes[0], given_or_new(ax)
    for index, colour in few_curves(len(densities)):
        line = densities[index][:, *_peak(densities[index])[1:]]
        ax.plot(axis.cell_centres, line, color=colour, label=time_label(solution, index))
    return add_legend(label_axes(ax, solution, "x", "ρ", "Along x, through the peak"))


def radial_profile(solution: Solution, ax: Axes | None = None) -> Axes:
    """The mean of ρ in rings around its peak in the xy plane, at up to six of the saved times."""
    densities, axes, ax = _densities(solution), solution.grid.axes[:2], given_or_new(ax)
    for index, colour in few_curves(len(densities)):
        peak = _peak(densities[index])
        steps = [np.arange(axis.nx) - at for axis, at in zip(axes, peak, strict=False)]
        if solution.boundary == "periodic":
            steps = [(step + len(step) // 2) % len(step) - len(step) // 2 for step in steps]
        radii = np.hypot(steps[0][:, None] * axes[0].dx, steps[1] * axes[1].dx).ravel()
        rings = np.round(radii / max(axis.dx for axis in axes)).astype(int)
        counts, plane = np.bincount(rings), densities[index][:, :, *peak[2:]].ravel()
        r, mean = (np.bincount(rings, z)[counts > 0] / counts[counts > 0] for z in (radii, plane))
        ax.semilogy(r, mean, color=colour, label=time_label(solution, index))
    thin_ticks(ax.yaxis)
    across = labelled("distance from the peak", solution.units.x)
    return add_legend(label_axes(ax, solution, across, "ρ", "Mean over rings in x and y"))


def _densities(solution: Solution) -> np.ndarray:
    if solution.grid.ndim == 1:
        raise ValueError("This plot needs two or three dimensions. In one, use density.")
    return np.asarray(solution.density)


def _peak(density: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(density.argmax(), density.shape)))
