"""Figures of the flux, and of the escape through walls."""

import numpy as np
from matplotlib.axes import Axes

from .. import diagnostics
from ..model.boundaries import EXITS, SIDES
from ..model.solution import Solution
from .canvas import (
    add_legend,
    draw_over_time,
    few_curves,
    given_or_new,
    include_heights,
    label_axes,
    labelled,
    time_label,
    valued,
)

_NO_FLUX = 1e-4  # The least range of the axis, in units of max ρ · lx / (the last time).


def flux(solution: Solution, ax: Axes | None = None) -> Axes:
    """The flux of mass against x, at up to six of the saved times."""
    values, units = np.asarray(diagnostics.flux(solution)), solution.units
    ax = given_or_new(ax)
    for index, colour in few_curves(len(solution.times)):
        ax.plot(solution.x, values[index], color=colour, label=time_label(solution, index))
    # A flux that is 0 but for round-off would otherwise fill the axes with that.
    speed = solution.grid.lx / (solution.times[-1] or 1.0)
    least = _NO_FLUX * speed * np.abs(np.asarray(solution.density)).max()
    include_heights(ax, -least, least)
    ax.autoscale_view()
    unit = f"{units.density} · {units.v}" if units.density and units.v else ""
    return add_legend(label_axes(ax, solution, "x", labelled("flux", unit), "Flux"))


def escape(solution: Solution, ax: Axes | None = None) -> Axes:
    """The mass that is left, and that has gone by each way out, against time."""
    if solution.escaped is None and solution.lost is None:
        raise ValueError("This plot needs a run in time, with a wall or a loss.")
    curves = {"still inside": diagnostics.mass(solution)}
    for index, (side, end) in enumerate(zip(SIDES, solution.ends, strict=True)):
        if solution.escaped is not None and end in EXITS:
            curves[f"out on the {side}"] = solution.escaped[:, index]
    if solution.lost is not None:
        curves["lost"] = solution.lost
    draw_over_time(ax := given_or_new(ax), solution, curves)
    ax.set_ylim(bottom=0)
    title = "Escape"
    if solution.exit_time is not None:
        title += f", with {valued('mean t', float(solution.exit_time), solution.units.t)}"
    return add_legend(label_axes(ax, solution, "t", "mass", title))
