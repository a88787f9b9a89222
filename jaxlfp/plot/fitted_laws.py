"""Figures of records against their fitted law."""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

from ..data.exits import Exits
from ..data.samples import Samples
from ..data.tracks import Tracks
from .canvas import STEADY_LABEL, add_legend, few_curves, labelled, thin_ticks, valued

_SHOWN = 0.995  # The share of the records that a histogram spans.
_MOST_MARKERS = 300  # In a tail. The furthest increments are all among them.
_COLOURS = {"left": "C0", "right": "C1", "either side": "C2"}


def exits(figure: Any, records: Exits, prediction: dict[str, np.ndarray]) -> None:
    """Draw each wall's histogram with the fitted density and, below, a quantile-quantile plot."""
    above, below = figure.subplots(2)
    weights, times = records.weights(), prediction["t"]
    is_known = np.isfinite(records.side)
    groups = {"either side": (~records.censored, [1, 1], 1)}
    if is_known.any():  # The records without a side are taken to be like the others.
        weights = weights * weights.sum() / weights[is_known].sum()
        groups = {"left": (records.side < 0, [1, 0], -1), "right": (records.side > 0, [0, 1], 1)}
    seen = records.t[~records.censored] if not records.censored.all() else records.t
    span = 0.8 * seen.min(), 1.05 * np.quantile(seen, _SHOWN)
    edges = np.linspace(*span, int(np.clip(2 * np.sqrt(len(seen)), 8, 60)))
    for name, (own, walls, sign) in groups.items():
        density, probability = (prediction[key] @ walls for key in ("density", "probability"))
        if not (own.any() or density.any()):
            continue
        colour, order = _COLOURS[name], np.argsort(records.t[own])
        t, shares = records.t[own][order], weights[own][order]
        heights = np.histogram(t, edges, weights=shares)[0] / np.diff(edges)
        above.stairs(sign * heights, edges, fill=True, color=colour, alpha=0.35)
        above.plot(times, sign * density, color=colour, label=f"{name}: {own.sum()}")
        if own.any():
            levels = (np.cumsum(shares) - shares / 2) / shares.sum() * probability[-1]
            below.plot(np.interp(levels, probability, times), t, ".", color=colour, markersize=4)
    unit = records.units.t
    above.axhline(0, color="k", linewidth=0.7)
    above.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    above.set(
        xlim=span, xlabel=labelled("t", unit), ylabel=labelled("density", unit and f"1/{unit}")
    )
    censored = f"{records.censored.sum()} censored" if records.censored.any() else None
    add_legend(above, title=censored, title_fontsize="small")
    below.axline((seen.min(),) * 2, slope=1, color="k", linewidth=0.7)
    below.set(xlabel=labelled("quantile of the model", unit), ylabel=labelled("recorded t", unit))


def samples(figure: Any, records: Samples, prediction: dict[str, np.ndarray]) -> None:
    """Histograms under the fitted density for a few times, on a linear and a logarithmic axis."""
    panels, name = figure.subplots(2, sharex=True), records.variable
    unit = getattr(records.units, name)
    for index, colour in few_curves(len(prediction["times"])):
        (first, last), edges = prediction["times"][index], prediction["edges"][index]
        label = valued("t", last, records.units.t) if np.isfinite(last) else STEADY_LABEL
        label = label if first == last else label.replace("=", f"= {first:.4g} to", 1)
        joined = 4 if len(edges) > 100 else 1  # The curve has finer bins than the histogram.
        shares = prediction["measured"][index].reshape(-1, joined).sum(1)
        heights = shares / np.diff(edges[::joined])
        middles = (edges[1:] + edges[:-1]) / 2
        curve = prediction["expected"][index] / np.diff(edges)
        for ax in panels:
            ax.stairs(heights, edges[::joined], fill=True, color=colour, alpha=0.35)
            ax.plot(middles, curve, color=colour, label=label)
            ax.set_ylabel(labelled("density", unit and f"1/({unit})"))
    densities = prediction["measured"] / np.diff(prediction["edges"])
    add_legend(panels[0])
    panels[1].set(yscale="log", xlabel=labelled(name, unit))
    panels[1].set_ylim(bottom=densities[densities > 0].min(initial=np.inf) / 10)
    thin_ticks(panels[1].yaxis)


def tracks(figure: Any, records: Tracks, prediction: dict[str, np.ndarray]) -> None:
    """Draw both tails of the increments with the fitted law and, below, their spread by lag."""
    above, below = figure.subplots(2)
    residuals, sizes, name = prediction["residuals"], prediction["sizes"], records.variable
    for key, sign, colour, line in (("upper", 1, "C0", "-"), ("lower", -1, "C1", "--")):
        beyond = -np.sort(-sign * residuals[sign * residuals > sizes[0]])
        ranks = np.unique(np.geomspace(1, max(len(beyond), 1), _MOST_MARKERS).astype(int))
        ranks = ranks[ranks <= len(beyond)]
        points = beyond[ranks - 1], (ranks - 0.5) / len(residuals)
        above.plot(*points, ".", color=colour, markersize=4, label=f"{key} tail, data")
        above.plot(sizes, prediction[key], line, color=colour, label=f"{key} tail, model")
    unit = getattr(records.units, name)
    above.set(xscale="log", yscale="log", ylim=(0.2 / len(residuals), 1))
    what = f"size of a step in {name} between successive points"
    what += ", along any axis" if records.ndim > 1 else ""
    above.set(xlabel=labelled(what, unit), ylabel="share of steps that are larger")
    below.loglog(prediction["lags"], prediction["measured_spread"], "o", color="C0", label="data")
    below.loglog(prediction["lags"], prediction["spread"], color="k", label="model")
    below.set_xlabel(labelled("lag", records.units.t))
    below.set_ylabel(labelled("half the interquartile range", unit))
    for axis in (below.xaxis, below.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    for ax in (above, below):
        add_legend(ax)


BY_KIND: dict[type, Any] = {Exits: exits, Samples: samples, Tracks: tracks}
"""The figure for each kind of record."""
