"""NetCDF files that are written whole, and in which any damage is noticed."""

import contextlib
import io
import json
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray

from .atomic import writing
from .text import require_file

# HDF5's own checksums cover only arrays. This group holds one for every value, and is lost,
# as it should be, when someone changes the dataset and saves it again.
_CHECKSUM_GROUP = "checksums"
_FREE_TEXT = ("title", "history", "comment")

Groups = dict[str, xarray.Dataset]
"""The datasets of one file by name, where the root is "/"."""


def write(groups: Groups, path: Path, overwrite: bool) -> None:
    """Write the groups as one file. Those below the root are compressed."""
    # HDF5 crashes the interpreter after a failed write, so it only ever writes to memory.
    image = io.BytesIO()
    checksums = xarray.Dataset(attrs={"crc32": json.dumps(_checksums(groups))})
    with writing(path, overwrite) as scratch:
        for name, dataset in (groups | {_CHECKSUM_GROUP: checksums}).items():
            is_root = name == "/"
            encoding = _encoding(dataset, {} if is_root else {"zlib": True, "complevel": 1})
            mode, group = ("w", None) if is_root else ("a", name)
            stored: Any = _relabelled(dataset, _as_stored)
            stored.to_netcdf(image, mode, group=group, engine="h5netcdf", encoding=encoding)
        scratch.write_bytes(image.getvalue())  # A view could crash Python 3.12 at its exit.


def read(path: Path) -> Groups:
    """Every group of a file, checked against its checksums if it has them."""
    require_file(path)
    # Through a Python file HDF5 takes no lock, so another program may have the file open.
    with path.open("rb") as file, decoding(path):
        with h5netcdf.File(file, "r") as contents:
            names = ["/", *contents.groups]
        # A unit such as "days since release" is only a label, but xarray would read it as dates.
        options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        stored = (xarray.load_dataset(file, engine="h5netcdf", group=n, **options) for n in names)
        groups = {n: _relabelled(each, _as_given) for n, each in zip(names, stored, strict=True)}
        if _CHECKSUM_GROUP in groups:
            expected = json.loads(groups.pop(_CHECKSUM_GROUP).attrs["crc32"])
            if not expected.items() <= _checksums(groups).items():
                raise ValueError("A value does not match its checksum.")
    return groups


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report whatever goes wrong in making sense of a file as damage to it."""
    try:
        yield
    except PermissionError:
        raise
    except (AttributeError, LookupError, OSError, RuntimeError, TypeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise MemoryError(f"There is too little memory to read {path}.") from error
        raise ValueError(f"{path} is truncated, damaged or not a jaxlfp result.") from error


def put(dataset: xarray.Dataset, name: str, value: Any) -> bool:
    """Store any array on axes of its own, and return whether it was complex."""
    array = np.asarray(value)
    is_complex = np.iscomplexobj(array)  # NetCDF has no complex type.
    array = np.stack([array.real, array.imag]) if is_complex else array
    dataset[name] = [f"{name}_{axis}" for axis in range(array.ndim)], array
    return is_complex


def get(dataset: xarray.Dataset, name: str, is_complex: bool) -> np.ndarray:
    """The array that `put` stored under this name."""
    array = dataset[name].values
    return array[0] + 1j * array[1] if is_complex else array


def _relabelled(dataset: xarray.Dataset, change: Callable[[dict], dict]) -> xarray.Dataset:
    copy = dataset.copy()
    for variable in copy.variables.values():
        variable.attrs = change(variable.attrs)
    return copy


def _as_stored(attrs: dict) -> dict:
    """xarray takes any unit with "since" for dates, and refuses a file if it is none."""
    if "since" not in (unit := str(attrs.get("units", ""))) or _gives_dates(unit):
        return attrs
    return attrs | {"units": unit.replace("since", "after"), "units_as_given": unit}


def _as_given(attrs: dict) -> dict:
    unit = attrs.pop("units_as_given", None)
    return attrs if unit is None else attrs | {"units": unit}


def _gives_dates(unit: str) -> bool:
    try:
        xarray.decode_cf(xarray.Dataset({"t": ((), 0.0, {"units": unit})}))
    except ValueError:
        return False
    return True


def _encoding(dataset: xarray.Dataset, options: Mapping[str, Any]) -> dict[Any, dict[str, Any]]:
    return {
        name: {"fletcher32": True, **options}
        for name, variable in dataset.variables.items()
        if variable.ndim and variable.size and variable.dtype.kind == "f"
    }


def _checksums(groups: Groups) -> dict[str, int]:
    found: dict[str, int] = {}
    for group, dataset in groups.items():
        attrs = {key: value for key, value in dataset.attrs.items() if key not in _FREE_TEXT}
        found |= {f"{group}:{key}": _checksum(value) for key, value in attrs.items()}
        found |= {f"{group}/{key}": _checksum(v.values) for key, v in dataset.variables.items()}
    return found


def _checksum(value: Any) -> int:
    array = np.asarray(value)
    if array.dtype.kind in "OSTU":
        return zlib.crc32("\0".join(map(str, array.ravel())).encode())
    # NaN has many bit patterns, and xarray reads them all back as one.
    numbers = np.where(np.isnan(array), np.nan, array).astype("<f8", order="C", copy=False)
    return zlib.crc32(numbers.ravel().data)
