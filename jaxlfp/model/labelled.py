"""Columns of data from xarray and pandas objects, matched by name and never by position."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas
import xarray

from ..support.arguments import brief
from ..support.quantities import Measured, separate, unit_in_brackets
from .vectors import AXES

Spellings = dict[str, tuple[str, ...]]
"""The names that each column may have."""

SPELLINGS: Spellings = {
    "t": ("t", "time"),
    "x": ("x", "position"),
    "density": ("density", "rho", "ρ"),
    "sigma": ("sigma", "σ", "error", "uncertainty", "std"),
    "bin_width": ("bin_width", "bin width", "binwidth"),
}
REQUIRED = ("t", "x", "density")


def bare_name(name: Any) -> str:
    """A column's name in lower case, without any unit in brackets."""
    return re.sub(r"[(\[].*", "", str(name)).strip().lower()


def required(ndim: int) -> tuple[str, ...]:
    """The columns that observations in `ndim` dimensions must have."""
    return (*REQUIRED, *AXES[1:ndim])


def spellings_in(ndim: int) -> Spellings:
    """The accepted names of the columns of `Observations`. On a line, y and z are ignored."""
    return SPELLINGS | {axis: (axis,) for axis in AXES[1:ndim]}


def recognise(names: Iterable[Any], known: Spellings = SPELLINGS) -> dict[str, int]:
    """For each known column that is among `names`, its index there."""
    names, found = list(names), {}
    for key, spellings in known.items():
        indices = [index for index, name in enumerate(names) if bare_name(name) in spellings]
        if len(indices) > 1:
            first, second = (brief(names[index]) for index in indices[:2])
            raise ValueError(f"Both {first} and {second} could be {key}. Rename one.")
        if indices:
            found[key] = indices[0]
    return found


def by_names(given: dict[str, Any], ndim: int) -> dict[str, Measured]:
    """The arguments of `Observations` as arrays that broadcast, masked where the density is NaN."""
    if given["x"] is None and given["density"] is None:
        given = _unpacked(given["t"], ndim) | {k: v for k, v in given.items() if k not in REQUIRED}
    measured = {name: separate(name, value) for name, value in given.items()}
    given = _aligned({name: column.values for name, column in measured.items()})
    given = {name: _as_xarray(value) for name, value in given.items()}
    density = given["density"]
    if isinstance(density, xarray.DataArray):
        given = {name: _along(density, name, value) for name, value in given.items()}
    labelled = {k: v for k, v in given.items() if isinstance(v, xarray.DataArray)}
    if isinstance(density, xarray.DataArray):
        given |= _broadcast(labelled)
    arrays = {name: np.asanyarray(value) for name, value in given.items()}
    gaps = pandas.isna(arrays["density"])
    if "sigma" in labelled and pandas.isna(arrays["sigma"]).all():
        del arrays["sigma"]
    arrays["density"] = np.ma.masked_where(gaps, arrays["density"])
    return {name: measured[name]._replace(values=array) for name, array in arrays.items()}


def is_table(value: Any) -> bool:
    """Whether this is a DataFrame, a Dataset or another mapping."""
    return isinstance(value, pandas.DataFrame | Mapping)


def column_names(table: Any) -> list[Any]:
    """The names of a table's columns, and of its named indexes or its coordinates."""
    table = _with_its_index(table)
    return list(table.variables if isinstance(table, xarray.Dataset) else table)


def _known_columns(table: Any, known: Spellings) -> dict[str, Any]:
    """The columns of a table that have a known name, each under its standard name."""
    table, names = _with_its_index(table), column_names(table)
    return {key: table[names[index]] for key, index in recognise(names, known).items()}


def _with_its_index(table: Any) -> Any:
    if not isinstance(table, pandas.DataFrame):
        return table
    named = [name for name in table.index.names if name not in [None, *table.columns]]
    return table.reset_index(named) if named else table


def without_rows_of_text(table: Any, times: tuple[str, ...]) -> Any:
    """A DataFrame without its extra header rows, whose units are moved into the column names.

    `times` has the accepted names of the time column, in which those rows are recognised.

    TrackMate writes three such rows, which pandas reads as data.
    """
    if not isinstance(table, pandas.DataFrame):
        return table
    for name in (name for name in table.columns if bare_name(name) in times):
        if table[name].dtype.kind == "O":
            is_number = pandas.to_numeric(table[name][:5], errors="coerce").notna().to_numpy()
            if first := is_number.argmax():
                units = {key: unit_in_brackets(cell) for key, cell in table.iloc[first - 1].items()}
                names = {key: f"{key} [{unit}]" for key, unit in units.items() if unit}
                return table.iloc[first:].rename(columns=names)
    return table


def broadcast_by_dimension(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns broadcast against each other if all are DataArrays, and otherwise unchanged."""
    arrays = {name: z for name, z in columns.items() if isinstance(z, xarray.DataArray)}
    if len(arrays) < len(columns):
        return columns
    return dict(zip(arrays, xarray.broadcast(*arrays.values()), strict=True))


def matched_columns(given: dict[str, Any], known: Spellings) -> dict[str, Any]:
    """The given columns with their rows paired by index. A whole table may stand in place of t."""
    if is_table(given["t"]):
        table = given["t"]
        if "t" not in (found := _known_columns(table, known)):
            raise ValueError(f"There is no column t; the table has {brief(column_names(table))}.")
        given = given | found | {k: v for k, v in given.items() if k != "t" and v is not None}
    return given | _aligned({name: value for name, value in given.items() if value is not None})


def _aligned(given: dict[str, Any]) -> dict[str, Any]:
    """The columns, with each Series reordered so that rows with the same label are paired.

    The order is that of the density's matching axis if it is a DataFrame, or else of the first
    Series.
    """
    series = {name: value for name, value in given.items() if isinstance(value, pandas.Series)}
    if isinstance(density := given.get("density"), pandas.DataFrame):
        for name, value in series.items():
            axes = [axis for axis in density.axes if _has_the_labels(value, axis)]
            if axes and not any(value.index.equals(axis) for axis in axes):
                series[name] = value.reindex(axes[0])
        return given | series
    if len(series) < 2 or np.ndim(given.get("density", 0)) > 1:
        return given
    (first, index), *others = ((name, value.index) for name, value in series.items())
    unlabelled = [name for name in given if name not in series and np.size(given[name]) > 1]
    for name in (name for name, own in others if not own.equals(index)):
        if not _has_the_labels(series[name], index):
            raise ValueError(
                f"The Series {first} and {name} have different indexes, so their rows cannot be "
                "paired. Take them from one table, or pair them by position with .to_numpy()."
            )
        if unlabelled:
            raise ValueError(
                f"The Series {first} and {name} are in different orders, and {unlabelled[0]} has "
                "no index to say which it follows. Make it a Series too."
            )
        series[name] = series[name].reindex(index)
    return given | series


def _has_the_labels(series: pandas.Series, index: pandas.Index) -> bool:
    own = series.index
    return own.is_unique and index.is_unique and len(own) == len(index) and own.isin(index).all()


def _unpacked(table: Any, ndim: int) -> dict[str, Any]:
    """The columns t, x, density and any others, from one table or array that names them."""
    if isinstance(table, pandas.Series):
        table = table.to_frame(_as_density(table.name))
    if isinstance(table, pandas.DataFrame):
        is_wide = set(recognise([table.index.name, table.columns.name])) == {"t", "x"}
        if is_wide:
            return _unpacked(_as_xarray(table), ndim)
    if isinstance(table, xarray.DataArray):
        table = table.to_dataset(name=_as_density(table.name))
    names, found = column_names(table), _known_columns(table, spellings_in(ndim))
    if missing := [key for key in required(ndim) if key not in found]:
        hint = " For exit times, pass Exits(table)." * ("side" in map(bare_name, names))
        if missing == ["density"]:
            hint = " For single particles, pass Samples(table) or Tracks(table)."
        raise ValueError(f"There is no variable {missing[0]}; it has {brief(names)}.{hint}")
    return found


def _as_density(name: Any) -> str:
    """The column name for a lone array, which is the density whatever it was called."""
    return f"density [{unit}]" if (unit := unit_in_brackets(name)) else "density"


def _as_xarray(value: Any) -> Any:
    """A Series or a DataFrame of numbers as a DataArray. Other kinds of value are not labelled."""
    if not isinstance(value, pandas.Series | pandas.DataFrame):
        return value
    try:
        numbers = value.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return np.asarray(value)
    if any(dtype.kind in "mM" for dtype in np.ravel(value.dtypes)):
        return np.asarray(value)
    if isinstance(value, pandas.Series):
        return xarray.DataArray(numbers, dims="row")
    axes = zip(value.axes, ("row", "column"), strict=True)
    return xarray.DataArray(numbers, [(axis.name or name, np.asarray(axis)) for axis, name in axes])


def _along(density: xarray.DataArray, name: str, value: Any) -> Any:
    """A flat t or x as a DataArray along the dimension of the density that it belongs to.

    That dimension is found by its name, else by its coordinates, else by its length. If none is
    singled out, the values are returned without labels.
    """
    if name not in ("t", *AXES) or np.ndim(value) != 1:
        return value
    if isinstance(value, xarray.DataArray) and set(value.dims) <= set(density.dims):
        return value
    values = np.asanyarray(value)
    fitting = [dim for dim in density.dims if density.sizes[dim] == len(values)]
    named = [dim for dim in fitting if bare_name(dim) in SPELLINGS.get(name, (name,))]
    equal = [dim for dim in fitting if np.array_equal(density[dim], values)]
    for found in (named, equal, fitting):
        if len(found) == 1:
            return xarray.DataArray(values, dims=found)
    return values


def _broadcast(labelled: dict[str, xarray.DataArray]) -> dict[str, np.ndarray]:
    """Each array with the density's axes, in its order."""
    density = labelled["density"]
    if {"t", "x"} <= labelled.keys():
        placed = {dim for name in ("t", *AXES) if name in labelled for dim in labelled[name].dims}
        if extra := [dim for dim in density.dims if dim not in placed and density.sizes[dim] > 1]:
            hint = ", or give ndim" * (extra[0] in AXES)
            raise ValueError(
                f"density has the extra dimension {extra[0]}. Select one value of it{hint}."
            )
    try:
        arrays = xarray.align(*labelled.values(), join="exact")
        spread = [array.variable.set_dims(density.sizes).values for array in arrays]
    except ValueError as error:
        raise ValueError(
            f"The dimensions or coordinates of {', '.join(labelled)} do not match those of the "
            "density. Take them all from one array or table."
        ) from error
    return dict(zip(labelled, spread, strict=True))
