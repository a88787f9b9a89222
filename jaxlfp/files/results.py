"""Results as NetCDF."""

import dataclasses
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray

from .. import diagnostics
from ..integrals.bandlimited import BandLimited
from ..integrals.panels import Panels
from ..line.sources import Sheet, Spike, Window
from ..line.stages import Diffusion, Flight, Scatter
from ..line.state import Line, Releases
from ..model.forces import Harmonic
from ..model.grid import Grid
from ..model.solution import DEFAULTS, FIELDS, OPTIONAL, VARIES, Moments, Solution
from ..model.state import Census, Paths
from ..model.units import Units
from ..model.vectors import gathered
from ..ordinates.cells import Cells
from ..ordinates.runs import Content
from ..ordinates.speeds import Ordinates
from ..ordinates.state import Meshed
from ..space.motion import Motion
from ..space.state import Puff, Spread
from ..support.arguments import as_float, instance
from ..support.checks import Check, Report
from ..transforms.characteristics import Evolved
from ..transforms.mixture import Mixture
from ..transforms.sampled import Sampled
from ..transforms.spectrum import Table
from ..velocity.nodal import Nodal
from . import netcdf

if TYPE_CHECKING:
    from ..studies.result import Fit

FORMAT_VERSION = 1

# The only classes that a file can name.
_PERIODIC = (Evolved, Mixture, Moments, Nodal, Panels, Sampled, Table)
_OPEN = (BandLimited, Diffusion, Flight, Line, Releases, Scatter, Sheet, Spike, Window)
_MESHED = (Cells, Content, Meshed, Ordinates)
_IN_SPACE = (Grid, Motion, Puff, Spread)
_FORMS = {form.__name__: form for form in (*_PERIODIC, *_OPEN, *_MESHED, *_IN_SPACE, Census, Paths)}

_QUANTITIES = [field.name for field in dataclasses.fields(Units)]

PathLike = str | os.PathLike[str]


Savable = Union[Solution, "Fit", xarray.Dataset]


def save(solution: Savable, path: PathLike, *, overwrite: bool = False, title: str = "") -> None:
    """Write a solution with its diagnostics, a fit or a sweep, as NetCDF that xarray reads.

    The file appears whole or not at all, and replaces another only with `overwrite=True`.
    """
    write(solution, Path(path), overwrite, title=title)


def load(path: PathLike) -> Solution:
    """Read a solution, or a fit's, from `save` or the command line. A run can go on from it."""
    return _solution(_read(Path(path)), Path(path))


def load_fit(path: PathLike) -> "Fit":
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
    from .fits import as_fit

    solution = _solution(groups, path)
    with netcdf.decoding(path):
        return as_fit(dataset, solution), title


def _solution(groups: netcdf.Groups, path: Path) -> Solution:
    dataset = groups["/"]
    if dataset.attrs["kind"] == "sweep":
        raise ValueError(f"{path} holds a sweep, not one solution. Use xarray.open_dataset.")
    with netcdf.decoding(path):
        group = groups["state"]
        state, frames, *moments = _unpack(json.loads(group.attrs["structure"]), group)
        fields = {name: jnp.asarray(dataset[name].values) for name in FIELDS if name in dataset}
        attrs = dataset.attrs
        stored = DEFAULTS | {key: attrs[key] for key in (*DEFAULTS, *OPTIONAL) if key in attrs}
        numbers: dict[str, Any] = {
            k: None if v == VARIES else as_float(v) for k, v in stored.items()
        }
        return Solution(
            state.grid
            if isinstance(state, Spread | Census)
            else Grid(dataset.sizes["x"], dataset.sizes["v"], attrs["lx"], attrs["lv"]),
            tuple(dataset.t.values.tolist()),
            attrs["method"],
            jnp.asarray(attrs["s"]),
            jnp.asarray(attrs["eps"]),
            report=Report([Check(*row) for row in json.loads(group.attrs["checks"])]),
            state=state,
            frames=fields.get("f") if isinstance(state, Nodal) else frames,
            moments=moments[0] if moments else None,
            **fields,
            **numbers,
            force=_linear_force(attrs),
            is_steady="steady" in attrs,
            units=Units(
                **{
                    name: dataset[name].attrs.get("units", "")
                    for name in _QUANTITIES
                    if name in dataset
                }
            ),
        )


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
            {"state": _state_group(solution)},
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


def _state_group(solution: Solution) -> xarray.Dataset:
    group = xarray.Dataset()

    def pack(value: Any, name: str) -> Any:
        if isinstance(value, eqx.Module):
            names = [field.name for field in dataclasses.fields(value)]
            fields = {key: pack(getattr(value, key), f"{name}_{key}") for key in names}
            return {"form": type(value).__name__, "fields": fields}
        if isinstance(value, list):
            return [pack(item, f"{name}{index}") for index, item in enumerate(value)]
        if not eqx.is_array(value):
            return value
        return {"array": name, "complex": netcdf.put(group, name, value)}

    frames = None if isinstance(solution.state, Nodal) else solution.frames  # Those are f.
    structure = [pack(solution.state, "state"), pack(frames, "frames")]
    if solution.moments is not None:
        structure.append(pack(solution.moments, "moments"))
    checks = [[c.holds, c.value, c.message, c.fatal] for c in solution.report.failures]
    return group.assign_attrs(structure=json.dumps(structure), checks=json.dumps(checks))


def _unpack(node: Any, group: xarray.Dataset) -> Any:
    if isinstance(node, list):
        return [_unpack(item, group) for item in node]
    if not isinstance(node, dict):
        return node
    if "form" in node:
        fields = {name: _unpack(field, group) for name, field in node["fields"].items()}
        return _FORMS[node["form"]](**fields)
    return jnp.asarray(netcdf.get(group, node["array"], node["complex"]))
