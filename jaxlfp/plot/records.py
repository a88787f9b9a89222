"""Figures of records against their fitted law."""

from typing import Any

import numpy as np

from ..data.exits import Exits
from .canvas import labelled

_SHOWN = 0.995  # The share of the records that a histogram spans.
_COLOURS = {"left": "C0", "right": "C1", "either side": "C2"}


def exits(figure: Any, records: Exits, prediction: dict[str, np.ndarray]) -> None:
    """A histogram for each wall under the fitted density, above the quantiles of both."""
    above, below = figure.subplots(2)
    weights, times = _weights(records), prediction["t"]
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
    above.legend(frameon=False, fontsize="small", title=censored, title_fontsize="small")
    below.axline((seen.min(),) * 2, slope=1, color="k", linewidth=0.7)
    below.set(xlabel=labelled("quantile of the model", unit), ylabel=labelled("recorded t", unit))


def _weights(records: Exits) -> np.ndarray:
    """The probability that each exit stands for, by the estimator of Kaplan and Meier."""
    order = np.lexsort((records.censored, records.t))
    hazards = ~records.censored[order] / np.arange(len(order), 0, -1)
    weights = np.empty(len(order))
    weights[order] = hazards * np.append(1.0, np.cumprod(1 - hazards)[:-1])
    return weights
