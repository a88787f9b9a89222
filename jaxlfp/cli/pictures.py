"""Which figure a command draws of a result, and its file."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray
from matplotlib.mathtext import MathTextParser

from .. import plot
from ..files import atomic
from ..files.results import Savable
from ..model.solution import Solution

_AT_A_TIME = ("phase-space", "tails", "section", "density-tails")


def draw(
    result: Savable, kind: str, time: float | None, title: str, output: Path, overwrite: bool
) -> None:
    """Draw a result at the saved time nearest to `time`, or else the last."""
    if (kind == "animation") != (output.suffix == ".gif"):
        raise ValueError(
            f"{output}: an animation must end in .gif, and any other plot in .png, .pdf or .svg."
        )
    with atomic.writing(output, overwrite) as scratch:
        picture = _picture(result, kind, time, title)
        if kind == "animation":
            picture.save(scratch, writer="pillow")
        else:
            picture.savefig(scratch)


def warm_up() -> None:
    """Build the parser for the labels of logarithmic axes, which a first drawing waits for."""
    MathTextParser("path").parse(r"$\mathdefault{10^{-1}}$")


def _picture(result: Savable, kind: str, time: float | None, title: str) -> Any:
    if isinstance(result, xarray.Dataset):
        if kind != "overview":
            raise ValueError("A sweep or a sensitivity has only the overview plot.")
        if "gradient" in result:
            return plot.sensitivity(result, title)
        return plot.members(result, _nearest(result.t.values, time), title)
    if not isinstance(result, Solution):
        if kind == "overview":
            return result.plot(title)
        if not isinstance(result := result.solution, Solution):
            raise ValueError("A fit to records or to several data sets has only the overview plot.")
    index = _nearest(result.times, time)
    if kind == "overview":
        return plot.overview(result, index, title)
    if kind == "animation":
        return plot.animation(result, title)
    drawn = getattr(plot, kind.replace("-", "_"))
    ax = drawn(result, index) if kind in _AT_A_TIME else drawn(result)
    return plot.caption(ax.figure, result, title)


def _nearest(times: Any, time: float | None) -> int:
    return -1 if time is None else int(np.abs(np.asarray(times) - time).argmin())
