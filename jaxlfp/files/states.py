"""The group `state` of a result: a method's own form of the solution, field by field."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import xarray

from ..integrals.bandlimited import BandLimited
from ..integrals.panels import Panels
from ..line.sources import Sheet, Spike, Window
from ..line.stages import Diffusion, Flight, Scatter
from ..line.state import Line, Releases
from ..model.grid import Grid
from ..model.solution import Moments, Solution
from ..model.state import Census, Paths
from ..ordinates.cells import Cells
from ..ordinates.runs import Content
from ..ordinates.speeds import Ordinates
from ..ordinates.state import Meshed
from ..space.motion import Motion
from ..space.state import Puff, Spread
from ..support.checks import Check, Report
from ..transforms.characteristics import Evolved
from ..transforms.mixture import Mixture
from ..transforms.sampled import Sampled
from ..transforms.spectrum import Table
from ..velocity.nodal import Nodal
from . import netcdf

# The only classes that a file can name.
_PERIODIC = (Evolved, Mixture, Moments, Nodal, Panels, Sampled, Table)
_OPEN = (BandLimited, Diffusion, Flight, Line, Releases, Scatter, Sheet, Spike, Window)
_MESHED = (Cells, Content, Meshed, Ordinates)
_IN_SPACE = (Grid, Motion, Puff, Spread)
_FORMS = {form.__name__: form for form in (*_PERIODIC, *_OPEN, *_MESHED, *_IN_SPACE, Census, Paths)}


def packed(solution: Solution) -> xarray.Dataset:
    """What `load` needs of a solution beside its fields."""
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


def unpacked(group: xarray.Dataset) -> dict[str, Any]:
    """The inverse of `packed`, as arguments of `Solution`."""
    state, frames, *moments = _unpack(json.loads(group.attrs["structure"]), group)
    report = Report([Check(*row) for row in json.loads(group.attrs["checks"])])
    return {
        "state": state,
        "frames": frames,
        "moments": next(iter(moments), None),
        "report": report,
    }


def _unpack(node: Any, group: xarray.Dataset) -> Any:
    if isinstance(node, list):
        return [_unpack(item, group) for item in node]
    if not isinstance(node, dict):
        return node
    if "form" in node:
        fields = {name: _unpack(field, group) for name, field in node["fields"].items()}
        return _FORMS[node["form"]](**fields)
    return jnp.asarray(netcdf.get(group, node["array"], node["complex"]))
