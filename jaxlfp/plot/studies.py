"""Figures of a sweep and of a fit."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data.points import refuse_wrapping
from ..model.interpolation import density_at_pairs
from ..model.observations import Observations
from ..model.solution import Solution
from . import fitted_laws
from .canvas import (
    STEADY_LABEL,
    add_legend,
    caption,
    few_curves,
    head,
    labelled,
    spread,
    thin_ticks,
    valued,
)

if TYPE_CHECKING:
    import xarray

_MOST_DATA_SETS = 9
_POINTS_IN_A_CURVE = 300
_MANY_POINTS = 100
_GAP = 3  # A gap in a time series is this many times as long as the steps on both sides.
_BELOW_THE_DATA = 3  # A logarithmic axis ends this many times below the smallest datum.


def members(sweep: "xarray.Dataset", index: int = -1, title: str = "") -> Figure:
    """A sweep's densities at the saved time `index`, varying one parameter in each panel.

    In more dimensions it draws each along x, through the middle of the grid.
    """
    across = sweep.density.dims[sweep.density.dims.index("x") + 1 :]
    sweep = sweep.isel({axis: sweep.sizes[axis] // 2 for axis in across})
    names = [str(name) for name in sweep.failed.dims]
    figure, axes = plt.subplots(
        1, len(names), figsize=(5 * len(names), 4), layout="constrained", squeeze=False
    )
    for name, ax in zip(names, axes.flat, strict=True):
        middle = {other: sweep.sizes[other] // 2 for other in names if other != name}
        line = sweep.density.isel(middle | {"t": index})
        for row, colour in few_curves(sweep.sizes[name]):
            ax.plot(line.x, line[row], color=colour, label=f"{name} = {line[name].values[row]:.3g}")
        ax.set_xlabel(labelled("x", sweep.x.attrs.get("units", "")))
        ax.set_ylabel(labelled("ρ", sweep.density.attrs.get("units", "")))
        fixed = middle if sweep.attrs.get("steady") else ["t", *middle]
        ax.set_title(", ".join(f"{other} = {line[other].item():.3g}" for other in fixed))
        add_legend(ax)
    return head(figure, title)


def comparison(
    solution: Solution,
    observations: Observations,
    title: str = "",
    amplitudes: np.ndarray | None = None,
    background: float | None = None,
) -> Figure:
    """The solution's density against observations at its times, above the residuals.

    Data at more times than positions are drawn against time. On the open line a logarithmic panel
    shows the tails. `amplitudes` has a factor on the solution for each of its times, and
    `background` is then added. In more dimensions, the data and the residuals are drawn against
    the model's values.
    """
    figure = plt.figure(figsize=(7, _height(solution, observations)), layout="constrained")
    try:
        return _draw_comparison(figure, solution, observations, title, amplitudes, background)
    except ValueError:
        plt.close(figure)
        raise


def fitted(parts: Sequence[Any], title: str = "") -> Figure:
    """Each data set of a fit against its model, side by side."""
    first = parts[0]
    if first.label is None and first.solution is not None:
        return comparison(first.solution, first.data, title, first.amplitudes, first.background)
    parts = [parts[index] for index in spread(len(parts), _MOST_DATA_SETS)]
    columns = min(len(parts), 3)
    rows = math.ceil(len(parts) / columns)
    height = 6.0 if first.solution is None else _height(first.solution, first.data)
    figure = plt.figure(figsize=(max(7, 5 * columns), height * rows), layout="constrained")
    for part, own in zip(parts, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        if part.solution is None:
            fitted_laws.BY_KIND[type(part.data)](own, part.data, part.prediction)
            head(own, part.label or "")
        else:
            _draw_comparison(
                own, part.solution, part.data, part.label, part.amplitudes, part.background
            )
    return head(figure, title)


def _has_tails(solution: Solution, observations: Observations) -> bool:
    is_a_line = solution.boundary == "open" and solution.grid.ndim == 1
    return is_a_line and bool((observations.density > 0).any())


def _height(solution: Solution, observations: Observations) -> float:
    return 5.5 + 2 * _has_tails(solution, observations)


def _draw_comparison(
    figure: Any,
    solution: Solution,
    observations: Observations,
    title: str,
    amplitudes: Any,
    background: float | None,
) -> Figure:
    observations = observations.in_units(solution.units, up_to_a_factor=amplitudes is not None)
    if not (is_saved := np.isin(observations.t, solution.times)).any():
        raise ValueError("No observation is at a saved time of the solution. Solve at their times.")
    data = observations.select(is_saved)
    refuse_wrapping("An observation", data.positions, solution.grid, solution)
    predicted = functools.partial(_predicted, solution, amplitudes, background)
    if solution.grid.ndim > 1:
        return caption(_draw_parity_plot(figure, solution, data, predicted(data)), solution, title)
    units, with_tails = solution.units, _has_tails(solution, data)
    ratios = [3] * (1 + with_tails) + [1]
    *panels, below = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
    is_time_series = data.are_time_series
    fixed, along = ("x", "t") if is_time_series else ("t", "x")
    places = np.unique(getattr(data, fixed))
    shown = [(places[index], colour) for index, colour in few_curves(len(places))]
    curves = data if is_time_series else _curve_points(data, [place for place, _ in shown])
    model, at_points = predicted(curves), predicted(data)
    residuals = _residuals(data, at_points, below)
    levels = 0.0, background or 0.0  # The logarithmic panel shows the tails above the background.
    for place, colour in shown:
        here, on_curve = (np.flatnonzero(getattr(z, fixed) == place) for z in (data, curves))
        on_curve = on_curve[np.argsort(getattr(curves, along)[on_curve])]
        curve = getattr(curves, along)[on_curve], model[on_curve]
        curve = _broken_at_gaps(*curve) if is_time_series else curve
        where, sigma = getattr(data, along)[here], None if data.sigma is None else data.sigma[here]
        label = STEADY_LABEL if solution.is_steady else valued(fixed, place, getattr(units, fixed))
        # Many points would hide the model's line.
        dots = {"color": colour, "alpha": min(1.0, max(_MANY_POINTS / len(here), 0.15))}
        for ax, level in zip(panels, levels, strict=False):
            ax.plot(curve[0], curve[1] - level, color=colour, label=label)
            ax.errorbar(where, data.density[here] - level, sigma, fmt=".", elinewidth=0.7, **dots)
        below.plot(where, residuals[here], ".", color=colour)
    name = "ρ" if data.bin_width is None else "mean of ρ in a bin"
    unit = data.units.density or units.density
    for ax, level in zip(panels, levels, strict=False):
        ax.set_ylabel(labelled(name + " − background" * bool(level), unit))
    if with_tails:
        panels[1].set_yscale("log", nonpositive="mask")
        heights = data.density[data.density > levels[1]] - levels[1]
        panels[1].set_ylim(bottom=heights.min() / _BELOW_THE_DATA if heights.size else None)
        thin_ticks(panels[1].yaxis)
    below.set_xlabel(labelled(along, getattr(units, along)))
    add_legend(panels[0])
    return caption(figure, solution, title)


def _draw_parity_plot(
    figure: Any, solution: Solution, data: Observations, model: np.ndarray
) -> Any:
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    times, units = np.unique(data.t), solution.units
    residuals = _residuals(data, model, below)
    for index, colour in few_curves(len(times)):
        here, label = data.t == times[index], valued("t", times[index], units.t)
        sigma = None if data.sigma is None else data.sigma[here]
        dots = {"fmt": ".", "color": colour, "elinewidth": 0.7}
        above.errorbar(model[here], data.density[here], sigma, label=label, **dots)
        below.plot(model[here], residuals[here], ".", color=colour)
    above.plot(*[[model.min(), model.max()]] * 2, color="k", linewidth=0.7)
    above.set_ylabel(labelled("measured ρ", units.density))
    add_legend(above)
    below.set_xlabel(labelled("ρ of the model", units.density))
    return figure


def _residuals(data: Observations, model: np.ndarray, ax: Axes) -> np.ndarray:
    """The residuals, divided by sigma if there is one. `ax` gets their label and a line at 0."""
    ax.axhline(0, color="k", linewidth=0.7)
    ax.set_ylabel("residual" + " / σ" * (data.sigma is not None))
    return (data.density - model) / (1.0 if data.sigma is None else data.sigma)


def _curve_points(data: Observations, times: list[float]) -> Observations:
    """Where to evaluate the model's curves: finely spaced, or at the data if their bins differ."""
    if data.bin_width is not None and np.ptp(data.bin_width) > 0:
        return data
    x = np.linspace(data.x.min(), data.x.max(), _POINTS_IN_A_CURVE)
    width = None if data.bin_width is None else data.bin_width[0]
    return Observations(np.array(times)[:, None], x, np.zeros((len(times), len(x))), None, width)


def _broken_at_gaps(t: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The model is known only at the observed times, so no line is drawn across a gap in them."""
    t, first = np.unique(t, return_index=True)
    steps, values = np.diff(t), values[first]
    padded = np.pad(steps, 1, constant_values=np.inf)
    is_gap = steps > _GAP * np.maximum(padded[:-2], padded[2:])
    # A line that hardly rises or falls cannot mislead.
    after = 1 + np.flatnonzero(is_gap & (abs(np.diff(values)) > 0.05 * np.ptp(values)))
    return np.insert(t, after, np.nan), np.insert(values, after, np.nan)


def _predicted(
    solution: Solution, amplitudes: Any, background: float | None, points: Observations
) -> np.ndarray:
    density = density_at_pairs(solution.densities, solution.times, points)
    rows = np.searchsorted(solution.times, points.t)
    factors = 1.0 if amplitudes is None else np.asarray(amplitudes)[rows]
    return factors * np.asarray(density) + (background or 0.0)
