"""Solutions, fits and sweeps as NetCDF."""

import dataclasses
import json
import os
import re
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray

from .. import diagnostics
from ..model.forces import Harmonic
from ..model.grid import Grid
from ..model.observations import COLUMNS, Observations
from ..model.parameters import STORED
from ..model.solution import DEFAULTS, FIELDS, VARIES, Solution
from ..model.state import State
from ..model.units import Units
from ..model.vectors import gathered
from ..studies.result import Fit
from ..support.arguments import as_float, instance
from ..support.precision import in_float64
from . import netcdf, states

FORMAT_VERSION = 1


_QUANTITIES = [field.name for field in dataclasses.fields(Units)]

PathLike = str | os.PathLike[str]


Savable = Solution | Fit | xarray.Dataset


def save(solution: Savable, path: PathLike, *, overwrite: bool = False, title: str = "") -> None:
    """Write a solution with its diagnostics, a fit or a sweep, as NetCDF that xarray reads.

    The file appears whole or not at all, and replaces another only with `overwrite=True`.
    """
    write(solution, Path(path), overwrite, title=title)


def load(path: PathLike) -> Solution:
    """Read a solution, or a fit's, from `save` or the command line. A run can go on from it."""
    return _solution(_read(Path(path)), Path(path))


def load_fit(path: PathLike) -> Fit:
    """Read a fit that `save` or the command line wrote."""
    result, _ = load_any(Path(path))
    if isinstance(result, Solution | xarray.Dataset):
        raise ValueError(f"{path} holds no fit. Use load for a solution, and xarray for a sweep.")
    return result


def load_any(path: Path) -> tuple[Savable, str]:
    """Whatever a file holds, and its title."""
    groups = _read(path)
    dataset = groups["/"]
    kind, title = dataset.attrs["kind"], str(dataset.attrs.get("title", ""))
    if kind != "fit":
        return dataset if kind == "sweep" else _solution(groups, path), title
    solution = _solution(groups, path)
    with netcdf.decoding(path):
        return _as_fit(dataset, solution), title


@in_float64
def _solution(groups: netcdf.Groups, path: Path) -> Solution:
    dataset = groups["/"]
    if dataset.attrs["kind"] == "sweep":
        raise ValueError(f"{path} holds a sweep, not one solution. Use xarray.open_dataset.")
    with netcdf.decoding(path):
        attrs, parts = dataset.attrs, states.unpacked(groups["state"])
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


def write(result: Savable, path: Path, overwrite: bool, **attrs: str) -> None:
    """Write a result with these attributes. The group `state` has what else `load` needs."""
    if isinstance(result, xarray.Dataset):
        if "failed" not in result:
            raise ValueError("This dataset is not from sweep. Write it with its own to_netcdf.")
        dataset, groups = result.assign_attrs(kind="sweep"), {}
    else:
        solution: Any = getattr(result, "solution", result)
        instance("solution", solution, Solution, "the result of solve, fit or sweep")
        dataset, groups = (
            _with_diagnostics(result.to_xarray(), solution),
            {"state": states.packed(solution)},
        )
        attrs["kind"] = "solution" if solution is result else "fit"
    dataset = dataset.assign_attrs(attrs, format_version=FORMAT_VERSION)
    netcdf.write({"/": dataset, **groups}, path, overwrite)


def _with_diagnostics(dataset: xarray.Dataset, solution: Solution) -> xarray.Dataset:
    for name, values in diagnostics.summary(solution).items():
        dataset[name] = "t", np.asarray(values)
    return dataset.assign_attrs(warnings="\n".join(solution.report.warnings))


def read(path: Path) -> xarray.Dataset:
    """The dataset of any result, whose attribute `kind` is solution, sweep or fit."""
    return _read(path)["/"]


def _read(path: Path) -> netcdf.Groups:
    groups = netcdf.read(path)
    dataset = groups["/"]
    if "format_version" not in dataset.attrs or "kind" not in dataset.attrs:
        raise ValueError(f"{path} is not a jaxlfp result. Write one with jaxlfp.save.")
    if (version := dataset.attrs["format_version"]) != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxlfp reads {FORMAT_VERSION}. "
            "Upgrade jaxlfp."
        )
    return groups


_ELEMENT = re.compile(r"(.*?)(\[[0-9]+(?:, [0-9]+)*\])?", re.DOTALL)


def _as_fit(dataset: xarray.Dataset, solution: Solution) -> Fit:
    """The fit that a dataset describes. What an earlier release did not store is left empty."""
    labels: list[Any] = [_ELEMENT.fullmatch(str(label)) for label in dataset.parameter.values]
    names = np.array([label[1] for label in labels])
    # An array is stored element by element, so its last index gives its shape.
    shapes = {label[1]: [n + 1 for n in json.loads(label[2] or "[]")] for label in labels}

    def by_name(variable: str) -> dict[str, Any]:
        arrays = {n: dataset[variable].values[names == n].reshape(s) for n, s in shapes.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def marked(variable: str, value: Any) -> tuple[str, ...]:
        chosen = names[dataset[variable].values == value] if variable in dataset else names[:0]
        return tuple(dict.fromkeys(chosen.tolist()))

    stored = {name: f"observed_{name}" for name in COLUMNS}
    observed: dict[str, Any] = {k: dataset[v] for k, v in stored.items() if v in dataset}
    return Fit(
        values=by_name("estimate"),
        errors=by_name("standard_error"),
        covariance=np.asarray(dataset.covariance),
        losses=np.asarray(dataset.loss),
        converged=bool(dataset.attrs["converged"]),
        undetermined=marked("determined", False),
        solution=solution,
        observations=Observations(**observed),
        confounded=tuple(filter(None, (marked("confounded", n + 1) for n in range(len(names))))),
        at_bound=marked("at_bound", True),
        amplitudes=dataset["amplitude"].values if "amplitude" in dataset else None,
    )
