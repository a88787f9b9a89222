"""The growth of a cloud, which tells superdiffusion from diffusion."""

import numpy as np
from matplotlib.axes import Axes

from .. import diagnostics
from ..model.solution import Solution
from .canvas import add_legend, given_or_new, label_axes, labelled, thin_ticks


def width(solution: Solution, ax: Axes | None = None) -> Axes:
    """`diagnostics.width` against time on log axes, with its local exponent on a second axis.

    Dotted lines mark the exponents 1/2s of stable jumps and ½ of diffusion.
    """
    times, widths = np.asarray(solution.times), np.asarray(diagnostics.width(solution))
    times, widths = times[times > 0], widths[times > 0]
    if len(times) < 3:
        raise ValueError("The plot of the width needs at least three saved times above 0.")
    ax = given_or_new(ax)
    lines = ax.loglog(times, widths, label="width")
    slopes, right = np.diff(np.log(widths)) / np.diff(np.log(times)), ax.twinx()
    lines += right.plot(np.sqrt(times[1:] * times[:-1]), slopes, "C1--", label="local exponent")
    for exponent in {0.5 / float(solution.s), 0.5}:
        right.axhline(exponent, color="C1", linestyle=":", linewidth=0.8)
    right.set_ylim(bottom=min(0.0, slopes.min()))
    right.set_ylabel("d ln(width) / d ln(t)", color="C1")
    thin_ticks(ax.xaxis)
    thin_ticks(ax.yaxis)
    add_legend(ax, handles=lines, loc="lower right")
    return label_axes(ax, solution, "t", labelled("width", solution.units.x), "Growth of the width")
