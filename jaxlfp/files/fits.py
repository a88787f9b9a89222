"""A fit as NetCDF groups, and back.

The root has the estimates. With one set of densities it has those and the solution too. Otherwise
its attribute `data_sets` lists the labels, and each data set has a group `data0`, `data1`, ...
"""

import json
import re
from typing import Any

import numpy as np
import xarray

from ..data.exits import Exits
from ..data.records import Records
from ..data.samples import Samples
from ..data.tracks import Tracks
from ..model.observations import COLUMNS, Observations
from ..studies.likelihood import Likelihood
from ..studies.result import Fit, Part
from . import netcdf, solutions

KINDS: dict[str, type[Records]] = {"exits": Exits, "samples": Samples, "tracks": Tracks}
"""The kinds of record, by their names in files."""

_ELEMENT = re.compile(r"(.*?)(\[[0-9]+(?:, [0-9]+)*\])?", re.DOTALL)
_PREDICTED = "predicted_"


def packed(fit: Fit) -> netcdf.Groups:
    """A fit as the groups of a file."""
    root = fit.to_xarray()
    if isinstance(fit.observations, Observations):
        return solutions.packed(fit.solution, root)
    groups: netcdf.Groups = {}
    for index, part in enumerate(fit.parts):
        if part.solution is None:
            groups[f"data{index}"] = _of_records(part)
        else:
            own = solutions.packed(part.solution, part.to_xarray())
            groups |= {f"data{index}": own["/"], f"state{index}": own["state"]}
    listed: dict[str, Any] = {
        "data_sets": [part.label for part in fit.parts],
        "shapes": {name: np.shape(value) for name, value in fit.values.items()},
    }
    return {"/": root.assign_attrs({key: json.dumps(z) for key, z in listed.items()}), **groups}


def _of_records(part: Part) -> xarray.Dataset:
    records = part.data
    kind = next(name for name, each in KINDS.items() if isinstance(records, each))
    dataset = xarray.Dataset(attrs={"records": kind, "units": json.dumps(vars(records.units))})
    dataset.attrs["options"] = json.dumps({key: getattr(records, key) for key in records.options})
    for name, column in records.as_columns().items():
        dataset[name] = (
            ("record", "component")[: column.ndim],
            column,
            records.units.attributes(name),
        )
    if part.outliers is not None:
        dataset["outlier"] = "record", part.outliers
    for name, values in (part.prediction or {}).items():
        netcdf.put(dataset, _PREDICTED + name, values)
    return dataset


def unpacked(groups: netcdf.Groups) -> Fit:
    """The fit in the groups of a file. What an earlier release did not store is left empty."""
    root = groups["/"]
    listed = {k: json.loads(root.attrs[k]) for k in ("data_sets", "shapes") if k in root.attrs}
    if listed:
        parts = [
            _part(label, groups[f"data{index}"], groups.get(f"state{index}"))
            for index, label in enumerate(listed["data_sets"])
        ]
        shapes = listed["shapes"]
    else:
        parts = [_part(None, root, groups["state"])]
        # An array is stored element by element, so its last index gives its shape.
        labels: list[Any] = [_ELEMENT.fullmatch(str(label)) for label in root.parameter.values]
        shapes = {label[1]: [n + 1 for n in json.loads(label[2] or "[]")] for label in labels}
    names = np.repeat(list(shapes), [np.prod(shape, dtype=int) for shape in shapes.values()])

    def by_name(variable: str) -> dict[str, Any]:
        arrays = {n: root[variable].values[names == n].reshape(s) for n, s in shapes.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def marked(variable: str, value: Any) -> tuple[str, ...]:
        chosen = names[root[variable].values == value] if variable in root else names[:0]
        return tuple(dict.fromkeys(chosen.tolist()))

    units = root["unit"].values.tolist() if "unit" in root else []
    return Fit(
        values=by_name("estimate"),
        errors=by_name("standard_error"),
        covariance=np.asarray(root.covariance),
        losses=np.asarray(root.loss),
        converged=bool(root.attrs["converged"]),
        undetermined=marked("determined", False),
        parts=parts,
        confounded=tuple(filter(None, (marked("confounded", n + 1) for n in range(len(names))))),
        at_bound=marked("at_bound", True),
        likelihood=Likelihood.stored_in(root.attrs),
        added=tuple(json.loads(root.attrs.get("added", "[]"))),
        misfits=tuple(json.loads(root.attrs.get("misfits", "[]"))),
        units={k: z for k, z in zip(names.tolist(), units, strict=False) if z},
        has_sandwich_errors=bool(root.attrs.get("has_sandwich_errors", 0)),
        squares=root.attrs.get("sum_of_squares"),
    )


def _part(label: str | None, dataset: xarray.Dataset, state: xarray.Dataset | None) -> Part:
    outliers = dataset["outlier"].values.astype(bool) if "outlier" in dataset else None
    if state is None:
        kind: Any = KINDS[dataset.attrs["records"]]
        columns = {name: dataset[name].values for name in kind.columns if name in dataset}
        names = [str(name) for name in dataset if str(name).startswith(_PREDICTED)]
        prediction = {name.removeprefix(_PREDICTED): dataset[name].values for name in names}
        options = json.loads(dataset.attrs.get("options", "{}"))
        records = kind(**columns, **options, units=json.loads(dataset.attrs["units"]))
        return Part(label, records, prediction=prediction, outliers=outliers)
    stored = {name: f"observed_{name}" for name in COLUMNS}
    observed: dict[str, Any] = {k: dataset[v] for k, v in stored.items() if v in dataset}
    amplitudes = dataset["amplitude"].values if "amplitude" in dataset else None
    background = float(dataset["background"]) if "background" in dataset else None
    solution = solutions.unpacked(dataset, state)
    return Part(label, Observations(**observed), solution, amplitudes, background, None, outliers)
