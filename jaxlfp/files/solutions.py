"""A solution as NetCDF groups, and back."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from .. import diagnostics
from ..model.forces import Harmonic
from ..model.grid import Grid
from ..model.parameters import STORED
from ..model.solution import DEFAULTS, FIELDS, VARIES, Solution
from ..model.state import State
from ..model.units import Units
from ..model.vectors import gathered
from ..support.arguments import as_float
from ..support.precision import in_float64
from . import netcdf, states

_QUANTITIES = [field.name for field in dataclasses.fields(Units)]


def packed(solution: Solution, dataset: xarray.Dataset) -> netcdf.Groups:
    """A solution as groups: `dataset` with the diagnostics added, and the group `state`."""
    for name, values in diagnostics.summary(solution).items():
        dataset[name] = "t", np.asarray(values)
    dataset = dataset.assign_attrs(warnings="\n".join(solution.report.warnings))
    return {"/": dataset, "state": states.packed(solution)}


@in_float64
def unpacked(dataset: xarray.Dataset, state: xarray.Dataset) -> Solution:
    """The solution in the two groups that `packed` made."""
    attrs, parts = dataset.attrs, states.unpacked(state)
    parts |= {name: jnp.asarray(dataset[name].values) for name in FIELDS if name in dataset}
    if parts["state"].is_f_on_the_grid:
        parts["frames"] = parts.get("f")
    stored = DEFAULTS | {each.key: attrs[each.key] for each in STORED if each.key in attrs}
    parts |= {name: None if v == VARIES else as_float(v) for name, v in stored.items()}
    units = {q: dataset[q].attrs.get("units", "") for q in _QUANTITIES if q in dataset}
    return Solution(
        _grid(dataset, parts["state"]),
        tuple(dataset.t.values.tolist()),
        attrs["method"],
        jnp.asarray(attrs["s"]),
        jnp.asarray(attrs["eps"]),
        **parts,
        force=_linear_force(attrs),
        is_steady="steady" in attrs,
        is_periodic_by_default="periodic_by_default" in attrs,
        units=Units(**units),
    )


def _grid(dataset: xarray.Dataset, state: State) -> Grid:
    attrs, sizes = dataset.attrs, dataset.sizes
    grid = state.stored_grid() or Grid(sizes["x"], sizes["v"], attrs["lx"], attrs["lv"])
    if "bounds" not in attrs:
        return grid
    return Grid(grid.nx, grid.nv, lv=grid.lv, bounds=np.reshape(attrs["bounds"], (-1, 2)))


def _linear_force(attrs: dict[str, Any]) -> Any:
    if "stiffness" in attrs:
        return Harmonic(attrs["stiffness"], gathered("centre", attrs))
    return jax.tree.map(jnp.asarray, gathered("force", attrs))
