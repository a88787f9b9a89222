"""Other programs' NetCDF files, read by the CF conventions."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..support.quantities import Measured

MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_USUAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


def read(path: Path) -> dict[str, Any]:
    """The variables, with NaN where a value is missing, and with ragged arrays made flat."""
    import netCDF4

    try:
        # From memory HDF5 takes no lock, so another program may have the file open.
        with netCDF4.Dataset(path.name, memory=path.read_bytes()) as file:
            dataset = xarray.Dataset({name: _variable(z) for name, z in file.variables.items()})
    except (IndexError, KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError("The file is truncated or damaged.") from error
    for name, counts in list(dataset.variables.items()):
        if inner := counts.attrs.get("sample_dimension"):
            owners = np.arange(counts.size).repeat(np.nan_to_num(counts.values).astype(int))
            dataset = dataset.drop_vars([name]).isel({inner: slice(len(owners))})
            dataset = _with_owners(dataset, counts.dims[0], xarray.Variable(inner, owners))
        elif outer := counts.attrs.get("instance_dimension"):
            dataset = _with_owners(dataset.drop_vars([name]), outer, counts.astype(int))
    found: dict[str, Any] = {}
    if dataset.filter_by_attrs(cf_role="trajectory_id").keys() - {"trajectory"}:
        dataset = dataset.drop_vars("trajectory", errors="ignore")
    for name, variable in dataset.variables.items():
        is_label = variable.attrs.get("cf_role") == "trajectory_id"
        # xarray chooses the unit in which it stores time spans, so that is no label of the user's.
        is_span = str(variable.attrs.get("dtype")).startswith("timedelta")
        array = xarray.DataArray(variable.to_base_variable(), name=name)
        found["track" if is_label else str(name)] = (
            Measured(array, variable.attrs["units"], True) if is_span else array
        )
    return found


def _variable(stored: Any) -> xarray.Variable:
    values, attrs = np.ma.asarray(stored[...]), stored.__dict__
    if values.dtype == "S1" and values.ndim:  # A text is stored as an array of its letters.
        words = values.filled(b"").view(f"S{values.shape[-1]}")[..., 0]
        values = np.ma.asarray(np.char.decode(words))
    if (calendar := attrs.get("calendar", "standard").lower()) not in _USUAL_CALENDARS:
        attrs["units"] = attrs.get("units", "").replace(" since ", f" since the {calendar} date ")
    return xarray.Variable(stored.dimensions[: values.ndim], values, attrs)


def _with_owners(dataset: xarray.Dataset, outer: Any, owners: xarray.Variable) -> xarray.Dataset:
    """What each instance has, such as a trajectory or a station, repeated for its points."""
    return dataset.assign_coords({outer: dataset[outer]}).isel({outer: owners})
