"""What all figures share: new axes, headings, and the choice of a few curves."""

import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullLocator

from ..model.grid import Grid
from ..model.solution import Solution
from ..model.vectors import AXES

STEADY_LABEL = "t → ∞"

_MOST_CURVES = 6
_MOST_MARKERS = 20
_MOST_TICKS = 7  # More labels with a sign and two decimals would touch.
_TITLE_WIDTH = 60
_CAPTION_WIDTH = 64
_MOST_WITH_MINOR_TICKS = 100  # A logarithmic axis that spans a larger ratio has no minor ticks.
_WIDE_RANGE = 100  # A density that spans a larger ratio gets a logarithmic scale of colour.
_DECADES = 4  # That scale reaches so far below the peak.
_MOST_OBLONG = 3  # A map with a larger aspect ratio is not drawn to scale.
# Matplotlib's own layout would measure every label twice, and double the time to draw.
_MARGINS_OF_FOUR = {
    "left": 0.09, "right": 0.95, "bottom": 0.15, "top": 0.85, "wspace": 0.24, "hspace": 0.32
}  # fmt: skip


def given_or_new(ax: Axes | None) -> Axes:
    """These axes, or those of a new figure."""
    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=_MOST_TICKS)
    # Ticks that changed with the height could gain a digit after the layout has measured them.
    if ax.get_yscale() == "linear":
        ax.locator_params(axis="y", nbins=_MOST_TICKS)
    return ax


def new_panels(count: int) -> tuple[Figure, list[Axes]]:
    """A new figure with up to three panels in a row, or four in a square."""
    if count == 4:
        figure, axes = plt.subplots(2, 2, figsize=(10, 8), gridspec_kw=_MARGINS_OF_FOUR)
    else:
        layout = ConstrainedLayoutEngine(w_pad=0.1)
        figure, axes = plt.subplots(1, count, figsize=(4.4 * count, 4), layout=layout)
    return figure, list(np.ravel(axes))


def add_legend(ax: Axes, **options: Any) -> Axes:
    """Add a legend, in the style that all figures share."""
    ax.legend(frameon=False, fontsize="small", **options)
    return ax


def include_heights(ax: Axes, low: float, high: float) -> None:
    """Let the vertical axis reach these two values, and leave the horizontal one as it is."""
    ax.update_datalim([(0, low), (0, high)], updatex=False)


def cell_edges(axis: Grid) -> np.ndarray:
    """The edges of the cells along one axis."""
    left, right = axis.bounds
    return np.linspace(left, right, axis.nx + 1)


def log_colours(values: np.ndarray) -> tuple[np.ndarray, LogNorm | None]:
    """A density to draw, and a logarithmic scale of colour if it spans a wide range."""
    highest, lowest = values.max(), max(values.min(), values.max() / 10**_DECADES)
    if not highest > _WIDE_RANGE * lowest > 0:
        return values, None
    return np.maximum(values, lowest), LogNorm(lowest, highest, clip=True)


def keep_shapes(ax: Axes, across: Grid, up: Grid) -> None:
    """Draw a circle as a circle, unless the map would be a thin strip."""
    if 1 / _MOST_OBLONG <= across.lx / up.lx <= _MOST_OBLONG:
        ax.set_aspect("equal")


def caption(figure: Any, solution: Solution, title: str = "") -> Figure:
    """Head a figure with the solution's parameters, and a title that is never read as TeX."""
    run = f"{solution.describe(digits=4).replace('eps', 'ε')}, {solution.method}"
    lines = textwrap.wrap(run.replace(" = ", "\0=\0"), _CAPTION_WIDTH)
    return head(figure, title, *(line.replace("\0", " ") for line in lines))


def labelled(symbol: str, unit: str) -> str:
    """An axis's label, with any unit, in which a dollar sign does not start TeX."""
    return f"{symbol} [{unit}]".replace("$", r"\$") if unit else symbol


def label_axes(ax: Axes, solution: Solution, across: str, up: str, title: str = "") -> Axes:
    """Label both axes. A symbol such as "x" or "ρ" gets its unit, and other text stays as it is."""
    units = solution.units
    known = dict.fromkeys(AXES, units.x) | {"t": units.t, "v": units.v, "ρ": units.density}
    xlabel, ylabel = (labelled(text, known.get(text, "")) for text in (across, up))
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    return ax


def draw_over_time(ax: Axes, solution: Solution, curves: Mapping[str, Any]) -> None:
    """Draw labelled curves against the saved times, with markers if those are few."""
    marker = "o" if len(solution.times) <= _MOST_MARKERS else ""
    for label, values in curves.items():
        ax.plot(solution.times, values, marker=marker, markersize=3, label=label)


def draw_map(ax: Axes, edges: Any, values: np.ndarray, label: str, **scale: Any) -> Any:
    """Draw values in cells with these two lists of edges, beside a labelled colour bar."""
    mesh = ax.pcolormesh(*edges, values, cmap="magma", **scale)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    return mesh


def valued(symbol: str, value: float, unit: str) -> str:
    """A legend's entry, such as "t = 49 day"."""
    return f"{symbol} = {value:.4g} {unit}".rstrip().replace("$", r"\$")


def head(figure: Any, title: str, *more_lines: str) -> Figure:
    """Put a title of at most two lines above a figure, as plain text."""
    lines = [*textwrap.wrap(title, _TITLE_WIDTH, max_lines=2), *more_lines]
    figure.suptitle("\n".join(lines), parse_math=False, usetex=False)
    return figure


def spread(count: int, most: int) -> list[int]:
    """Up to `most` evenly spread indices below `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int)).tolist()


def few_curves(count: int) -> list[tuple[int, Any]]:
    """A few evenly spread indices, each with its colour."""
    shown = spread(count, _MOST_CURVES)
    return list(zip(shown, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(shown))), strict=True))


def thin_ticks(axis: Axis) -> None:
    """Drop a logarithmic axis's minor ticks where they only crowd it. They are slow to draw."""
    low, high = axis.get_view_interval()
    if high > _MOST_WITH_MINOR_TICKS * low:
        axis.set_minor_locator(NullLocator())


def time_label(solution: Solution, index: int) -> str:
    """A saved time, with its unit."""
    return (
        STEADY_LABEL if solution.is_steady else valued("t", solution.times[index], solution.units.t)
    )


def axes_of(plane: str, solution: Solution) -> list[int]:
    """The indices of the two axes in a name such as "xz"."""
    names = AXES[: solution.grid.ndim]
    if len(plane) != 2 or plane[0] == plane[1] or not set(plane) <= set(names):
        raise ValueError(
            f'plane = {plane!r}, but it must be two of {", ".join(names)}, as in "xy".'
        )
    return [names.index(name) for name in plane]


def require_a_line(solution: Solution) -> None:
    """Refuse a solution in more dimensions than one."""
    if solution.grid.ndim > 1:
        raise ValueError(
            "This plot is for one dimension. Use overview, section, slices or radial_profile."
        )


def distribution_of(solution: Solution) -> np.ndarray:
    """The solution's f in NumPy. A solution without one is refused."""
    require_a_line(solution)
    if solution.f is None:
        raise ValueError(
            'This plot needs f, but the solution was saved with save="density". Solve with '
            'save="f".'
        )
    return np.asarray(solution.f)
