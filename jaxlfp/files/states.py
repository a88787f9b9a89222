"""The group `state` of a result: a method's own form of the solution, field by field."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import xarray

from ..integrals.bandlimited import BandLimited
from ..integrals.cells import Cells
from ..integrals.panels import Panels
from ..methods.cell_state import NodalMass
from ..methods.diffusion_limit.local_equilibrium import LimitState
from ..methods.discrete_ordinates.distribution import MeshState
from ..methods.discrete_ordinates.grids import Ordinates
from ..methods.higher_dimensions.density import InitialTerm, SpaceState
from ..methods.higher_dimensions.propagator import LinearMotion
from ..methods.open_line.propagators import (
    DiffusionPropagator,
    InitialVelocities,
    KineticPropagator,
)
from ..methods.open_line.sources import DensitySource, PhaseSpaceSource, PointSource
from ..methods.open_line.superposition import OpenLineState, SourceGroup
from ..model.grid import Grid
from ..model.noise import Noise
from ..model.solution import Solution
from ..model.state import Moments, OwnGrid, ParticleState, Paths
from ..support.checks import Check, Report
from ..transforms.characteristics import EvolvedSpectrum
from ..transforms.drifting import DriftingEquilibrium
from ..transforms.sampled import SampledSpectrum
from ..transforms.spectrum import Mixture, SpectrumTable
from ..velocity.nodal import Nodal
from . import netcdf

TAGS: dict[type[eqx.Module], str] = {
    BandLimited: "BandLimited",
    Cells: "Cells",
    ParticleState: "Census",
    NodalMass: "Content",
    DiffusionPropagator: "Diffusion",
    DriftingEquilibrium: "Drifting",
    EvolvedSpectrum: "Evolved",
    KineticPropagator: "Flight",
    Grid: "Grid",
    LimitState: "Limit",
    OpenLineState: "Line",
    MeshState: "Meshed",
    Mixture: "Mixture",
    Moments: "Moments",
    LinearMotion: "Motion",
    Nodal: "Nodal",
    Noise: "Noise",
    Ordinates: "Ordinates",
    OwnGrid: "OwnGrid",
    Panels: "Panels",
    Paths: "Paths",
    InitialTerm: "Puff",
    SourceGroup: "Releases",
    SampledSpectrum: "Sampled",
    InitialVelocities: "Scatter",
    PhaseSpaceSource: "Sheet",
    PointSource: "Spike",
    SpaceState: "Spread",
    SpectrumTable: "Table",
    DensitySource: "Window",
}
"""The classes that a file can hold. A class may be renamed, but its tag and its fields may not."""

_CLASSES = {tag: kind for kind, tag in TAGS.items()}


def packed(solution: Solution) -> xarray.Dataset:
    """What `load` needs of a solution beside its fields."""
    group = xarray.Dataset()

    def pack(value: Any, name: str) -> Any:
        if isinstance(value, eqx.Module):
            if type(value) not in TAGS:
                raise ValueError(
                    f"A {solution.method} solution cannot be saved: its state holds a "
                    f"{type(value).__name__}, which the file format lacks. Save its to_xarray()."
                )
            names = [field.name for field in dataclasses.fields(value) if field.repr]
            fields = {key: pack(getattr(value, key), f"{name}_{key}") for key in names}
            return {"form": TAGS[type(value)], "fields": fields}
        if isinstance(value, list):
            return [pack(item, f"{name}{index}") for index, item in enumerate(value)]
        if not eqx.is_array(value):
            return value
        return {"array": name, "complex": netcdf.put(group, name, value)}

    frames = None if solution.state.is_f_on_the_grid else solution.frames
    parts = {
        "state": solution.state,
        "frames": frames,
        "moments": solution.moments,
        "own": solution.own,
    }
    structure = [pack(part, name) for name, part in parts.items()]
    while len(structure) > 2 and structure[-1] is None:
        structure.pop()
    checks = [[c.holds, c.value, c.message, c.fatal, c.warns] for c in solution.report.failures]
    return group.assign_attrs(structure=json.dumps(structure), checks=json.dumps(checks))


def unpacked(group: xarray.Dataset) -> dict[str, Any]:
    """The state and all else in this group, as arguments of `Solution`."""
    # The last two parts may be absent.
    structure = _unpack(json.loads(group.attrs["structure"]), group)
    parts = dict(zip(("state", "frames", "moments", "own"), structure, strict=False))
    # A row without its last entry, `warns`, is from a release in which every miss only warned.
    rows: list[Any] = [[*row, True][:5] for row in json.loads(group.attrs["checks"])]
    return parts | {"report": Report([Check(*row) for row in rows])}


def _unpack(node: Any, group: xarray.Dataset) -> Any:
    if isinstance(node, list):
        return [_unpack(item, group) for item in node]
    if not isinstance(node, dict):
        return node
    if "form" in node:
        fields = {name: _unpack(field, group) for name, field in node["fields"].items()}
        return _CLASSES[node["form"]](**fields)
    return jnp.asarray(netcdf.get(group, node["array"], node["complex"]))
