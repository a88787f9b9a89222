"""A long sweep in slabs along its first parameter, each saved before the next begins."""

import dataclasses
import math
import warnings
from typing import Any

import xarray

from ..files import results
from ..model import memory
from ..solver import Save
from ..studies.sweep import sweep
from ..support.errors import AccuracyWarning
from ..support.progress import progress_bar
from .journal import Journal
from .setup import Setup

_MEMBERS_IN_A_SLAB = 256
_MEMBERS_IN_AN_UNBATCHED_SLAB = 16  # For a method that solves them one at a time.


def sweep_in_slabs(
    setup: Setup, over: dict[str, list[float]], save: Save, journal: Journal
) -> xarray.Dataset:
    """`sweep`, taking from the journal the slabs that it has. Warnings are left in `message`."""
    times, total = setup.times(), math.prod(map(len, over.values()))
    output = setup.config.output
    frames = 1 if output.steady else len(times)
    memory.require(total * memory.saved(setup.grid, frames, save == "f"), "sweep", on_the_host=True)
    name, values = next(iter(over.items()))
    size = _MEMBERS_IN_A_SLAB if setup.method.scope.batches else _MEMBERS_IN_AN_UNBATCHED_SLAB
    rows = math.ceil(size * len(values) / total)
    slabs = [over | {name: values[begin : begin + rows]} for begin in range(0, len(values), rows)]
    parts, grid = [], setup.grid
    options: dict[str, Any] = {"exit_time": output.exit_time}
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        progress_bar(len(slabs), "parts", None if len(slabs) > 1 else False) as bar,
    ):
        for index, slab in enumerate(slabs):
            if journal.part(index).exists():
                part = results.read(journal.part(index))["/"]
            else:
                part = sweep(setup.problem, grid, times, slab, setup.given_method, save, **options)
                results.write(part, journal.part(index), overwrite=True)
            if "f" in part:  # The first slab's velocities serve for all.
                grid = dataclasses.replace(grid, nv=part.sizes["v"], lv=float(part.lv))
            parts.append(part)
            bar.update()
    return xarray.concat(parts, name, data_vars="all").drop_encoding()
