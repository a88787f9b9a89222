"""The paths of particles."""

import numpy as np
from matplotlib.axes import Axes

from ..model.solution import Solution
from .canvas import axes_of, given_or_new, keep_shapes, label_axes


def paths(solution: Solution, ax: Axes | None = None, plane: str = "xy") -> Axes:
    """The paths that `Particles` has kept: x against t or, in more dimensions, in a `plane`."""
    if solution.paths is None:
        raise ValueError("This solution has no paths. Solve with Particles(n, dt, paths=10).")
    grid = solution.grid
    shown = [0] if grid.ndim == 1 else axes_of(plane, solution)
    x = np.array(solution.paths.x, ndmin=3)[shown]
    lx = [grid.axes[n].lx for n in shown]
    if solution.boundary == "periodic":
        # A path that wraps round is not drawn back across the domain.
        wraps = (np.abs(np.diff(x, axis=1)) > np.reshape(lx, (-1, 1, 1))).any(0)
        x[:, 1:][:, wraps] = np.nan

    ax = given_or_new(ax)
    if grid.ndim == 1:
        ax.plot(np.asarray(solution.paths.t), x[0], linewidth=0.8)
    else:
        ax.plot(*x, linewidth=0.8)
        ax.set(xlim=grid.axes[shown[0]].bounds)
        keep_shapes(ax, grid.axes[shown[0]], grid.axes[shown[1]])
    ax.set(ylim=grid.axes[shown[-1]].bounds)
    across, up = ("t", "x") if grid.ndim == 1 else tuple(plane)
    return label_axes(ax, solution, across, up, "Paths")
