"""The figure of a sensitivity."""

import math
from typing import TYPE_CHECKING

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support.arguments import brief
from .canvas import STEADY_LABEL, add_legend, few_curves, head, labelled, valued

if TYPE_CHECKING:
    import xarray

_MOST_PANELS = 8  # For the derivatives.
_SYMBOLS = {"density": "ρ", "eps": "ε", "gamma": "γ"}


def sensitivity(found: "xarray.Dataset", title: str = "") -> Figure:
    """The result of `sensitivity`: its value, and its derivative in each parameter.

    They are drawn against x for a few times, or else against their first dimension. Any others are
    cut in the middle. For one number, or for many parameters, the derivatives share one panel.
    """
    if "gradient" not in getattr(found, "data_vars", ()):
        raise TypeError(f"found = {brief(found)}, but it must be the result of sensitivity.")
    dims = list(found.value.dims)
    shown = ["t", "x"] if {"t", "x"} <= set(dims) else ["x"] if "x" in dims else dims[:1]
    found = found.isel({dim: found.sizes[dim] // 2 for dim in dims if dim not in shown})
    name = found.value.attrs.get("symbol", "result")
    symbol, count = _SYMBOLS.get(name, name), found.sizes["parameter"]
    if not shown or count > _MOST_PANELS:
        figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
        _draw_together(ax, found, symbol)
        return head(figure, title)
    columns = 2 if count in (1, 3) else 3
    rows = math.ceil((count + 1) / columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    first, *others = (figure.add_subplot(rows, columns, 1 + index) for index in range(count + 1))
    is_steady = bool(found.attrs.get("steady"))
    _draw(first, found.value, labelled(symbol, found.value.attrs.get("units", "")), is_steady)
    for ax, slope in zip(others, found.gradient, strict=True):
        parameter = _SYMBOLS.get(label := slope.parameter.item(), label)
        _draw(
            ax, slope, labelled(f"∂{symbol}/∂{parameter}", slope.gradient_units.item()), is_steady
        )
        ax.axhline(0, color="k", linewidth=0.7)
        ax.set_title(valued(parameter, slope.parameter_value.item(), slope.parameter_units.item()))
    if len(shown) > 1:
        add_legend(first)
    return head(figure, title)


def _draw(ax: Axes, array: "xarray.DataArray", label: str, is_steady: bool) -> None:
    """A curve along the last dimension, for a few values of any other."""
    along = array[array.dims[-1]]
    if array.ndim == 1:
        ax.plot(along, array, marker="o" if array.size <= 20 else "", markersize=3)
    for row, colour in few_curves(len(array)) if array.ndim > 1 else ():
        time = valued("t", array.t.values[row], array.t.attrs.get("units", ""))
        ax.plot(along, array[row], color=colour, label=STEADY_LABEL if is_steady else time)
    ax.set_xlabel(labelled(str(along.name), along.attrs.get("units", "")))
    ax.set_ylabel(label, parse_math=False)


def _draw_together(ax: Axes, found: "xarray.Dataset", symbol: str) -> None:
    """A bar for each parameter. Of an array, it shows the derivative that is largest in size."""
    slopes = found.gradient.values.reshape(found.sizes["parameter"], -1)
    largest = np.take_along_axis(slopes, abs(slopes).argmax(1)[:, None], 1)[:, 0]
    ax.bar(np.arange(len(largest)), largest)
    ax.axhline(0, color="k", linewidth=0.7)
    shown = np.arange(0, len(largest), math.ceil(len(largest) / _MOST_PANELS))
    names = [_SYMBOLS.get(name, name) for name in found.parameter.values[shown]]
    units = found.gradient_units.values[shown]
    texts = [f"{name}\n[{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
    ax.set_xticks(shown, texts, parse_math=False, fontsize="small")
    ax.set_ylabel(("largest " if found.value.ndim else "") + f"derivative of {symbol}")
    if not found.value.ndim:
        ax.set_title(valued(symbol, found.value.item(), found.value.attrs.get("units", "")))
