"""Columns of data from xarray and pandas objects, matched by name and never by position."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas
import xarray

from ..support.arguments import brief
from ..support.dates import since_the_first, with_dates_read
from ..support.quantities import Measured, holds_dates, separate, unit_in_brackets
from . import unread
from .headings import Headings, bare_name, of_densities
from .vectors import AXES


def by_names(given: dict[str, Any], headings: Headings) -> dict[str, Measured]:
    """The arguments of `Observations` as arrays that broadcast, masked where the density is NaN."""
    if given["density"] is None and (is_table(given["t"]) or given["x"] is None):
        others = {name: z for name, z in given.items() if name != "t" and z is not None}
        return from_a_table(given["t"], headings, others)
    given = given | {"t": with_dates_as_seconds(given["t"])}
    measured = {name: separate(name, value) for name, value in given.items()}
    given = aligned({name: column.values for name, column in measured.items()})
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


def from_a_table(table: Any, headings: Headings, given: dict[str, Any]) -> dict[str, Measured]:
    """As `by_names`, for one table or array that names its columns, and values `given` with it."""
    return by_names(_unpacked(table, headings, given), headings)


def is_table(value: Any) -> bool:
    """Whether this is a DataFrame, a Dataset or another mapping."""
    return isinstance(value, pandas.DataFrame | Mapping)


def with_dates_as_seconds(t: Any) -> Any:
    """Dates as the seconds since the first, with their labels. Other times stay as they are."""
    if not holds_dates(t):
        return t
    found = since_the_first(t)
    if isinstance(t, pandas.Series):
        return found._replace(values=pandas.Series(found.values, t.index))
    is_labelled = isinstance(t, xarray.DataArray)
    return found._replace(values=t.copy(data=found.values)) if is_labelled else found


def named_columns(table: Any) -> list[tuple[Any, Any]]:
    """The columns of a table with their headings, and its named indexes or its coordinates.

    An exact copy of an earlier column is left out, as pandas writes one for an index.
    """
    if isinstance(table, xarray.Dataset):
        return [(name, table[name]) for name in table.variables]
    if not isinstance(table, pandas.DataFrame):
        return list(table.items())
    named = [name for name in table.index.names if name not in [None, *table.columns]]
    pairs = list((table.reset_index(named) if named else table).items())
    first = dict(reversed(pairs))
    return [(name, z) for name, z in pairs if z is first[name] or not z.equals(first[name])]


def read_columns(
    table: Any, headings: Headings, given: Mapping[str, Any], refuse: Callable[..., None]
) -> tuple[dict[str, Any], dict[str, str]]:
    """The columns of a table by their standard names, and the heading that each has there.

    Args:
        given: values that the user has passed beside the table, which are included.
        refuse: the function from `unread` that looks at the other columns.
    """
    pairs = named_columns(table)
    names = [name for name, _ in pairs]
    indices = headings.recognise(names)
    for key in headings.fixed & indices.keys():
        raise ValueError(
            f"{key} is given, and the table has the column {brief(names[indices[key]])} too. Leave "
            f"out {key}, or pass columns={{{key!r}: None}}."
        )
    chosen = [key for key, name in headings.given.items() if name and key not in indices]
    if lacking := chosen or headings.lacking([*indices, *given]):
        raise ValueError(
            f"There is no column {headings.described(lacking[:1])}; the table has {brief(names)}."
        )
    found = {key: pairs[index][1] for key, index in indices.items()}
    others = {name: z for index, (name, z) in enumerate(pairs) if index not in indices.values()}
    if "t" in found:
        days = next((z for name, z in others.items() if bare_name(name) == "date"), None)
        found["t"] = with_dates_read(found["t"], days)
    read = {key: _values(z) for key, z in found.items()}
    if len(shapes := set(map(np.shape, read.values()))) == 1 and len(shape := shapes.pop()) == 1:
        flat = {name: z for name, z in others.items() if np.shape(_values(z)) == shape}
        absent = {key for key, name in headings.given.items() if name is None} | set(given)
        refuse(read, {name: _values(z) for name, z in flat.items()}, absent)
    return found | dict(given), {key: str(names[index]) for key, index in indices.items()}


def without_rows_of_text(table: Any, times: tuple[str, ...]) -> Any:
    """A DataFrame without its extra header rows, whose units are moved into the column names.

    `times` has the accepted names of the time column, in which those rows are recognised.

    TrackMate writes three such rows, which pandas reads as data.
    """
    if not isinstance(table, pandas.DataFrame):
        return table
    for name in (name for name in table.columns if bare_name(name) in times):
        if table[name].ndim == 1 and table[name].dtype.kind == "O":
            is_number = pandas.to_numeric(table[name][:5], errors="coerce").notna().to_numpy()
            if first := is_number.argmax():
                units = {key: unit_in_brackets(cell) for key, cell in table.iloc[first - 1].items()}
                names = {key: f"{key} [{unit}]" for key, unit in units.items() if unit}
                return table.iloc[first:].rename(columns=names)
    return table


def broadcast_by_dimension(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns, broadcast against each other if all that are arrays are DataArrays."""
    values = {name: _values(z) for name, z in columns.items()}
    arrays = {name: z for name, z in values.items() if isinstance(z, xarray.DataArray)}
    if any(np.ndim(z) for name, z in values.items() if name not in arrays):
        return columns
    return _with_values(columns, dict(zip(arrays, xarray.broadcast(*arrays.values()), strict=True)))


def _values(column: Any) -> Any:
    return column.values if isinstance(column, Measured) else column


def _with_values(columns: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """The columns with other values, in the same units."""
    return columns | {
        name: columns[name]._replace(values=z) if isinstance(columns[name], Measured) else z
        for name, z in values.items()
    }


def aligned(columns: dict[str, Any]) -> dict[str, Any]:
    """The columns, with each Series reordered so that rows with the same label are paired.

    The order is that of the density's matching axis if it is a DataFrame, or else of the first
    Series.
    """
    given = {name: _values(z) for name, z in columns.items()}
    series = {name: value for name, value in given.items() if isinstance(value, pandas.Series)}
    if isinstance(density := given.get("density"), pandas.DataFrame):
        for name, value in series.items():
            axes = [axis for axis in density.axes if _has_the_labels(value, axis)]
            if axes and not any(value.index.equals(axis) for axis in axes):
                series[name] = value.reindex(axes[0])
        return _with_values(columns, series)
    if len(series) < 2 or np.ndim(given.get("density", 0)) > 1:
        return columns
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
    return _with_values(columns, series)


def _has_the_labels(series: pandas.Series, index: pandas.Index) -> bool:
    own = series.index
    return own.is_unique and index.is_unique and len(own) == len(index) and own.isin(index).all()


def _unpacked(table: Any, headings: Headings, given: dict[str, Any]) -> dict[str, Any]:
    """The columns t, x, density and any others, from one table or array that names them."""
    if isinstance(table, pandas.Series):
        table = table.to_frame(_as_density(table.name))
    is_a_frame = isinstance(table, pandas.DataFrame)
    if is_a_frame and set(headings.matches([table.index.name, table.columns.name])) == {"t", "x"}:
        table = _as_xarray(table)
    if isinstance(table, xarray.DataArray):
        table = table.to_dataset(name=_as_density(table.name))
    names = [name for name, _ in named_columns(table)]
    if not headings.given and (missing := headings.lacking([*headings.matches(names), *given])):
        hint = " For exit times, pass Exits(table)." * ("side" in map(bare_name, names))
        if missing == ["density"]:
            hint = " For single particles, pass Samples(table) or Tracks(table)."
        raise ValueError(f"There is no variable {missing[0]}; it has {brief(names)}.{hint}")
    found = read_columns(table, headings, given, unread.in_densities)[0]
    if isinstance(table, pandas.DataFrame):
        _refuse_gaps({name: z for name, z in found.items() if name not in given})
    return {name: z for name, z in found.items() if not _is_an_empty_option(name, z)}


def _is_an_empty_option(name: str, column: Any) -> bool:
    return name == "bin_width" and isinstance(column, pandas.Series) and column.isna().all()


def _refuse_gaps(columns: dict[str, pandas.Series]) -> None:
    """Refuse a row that has a density, but lacks a value that other rows have."""
    has_density = columns["density"].notna().to_numpy()
    for name, column in columns.items():
        is_empty = column.isna().to_numpy() & has_density
        if is_empty.any() and (name in ("t", *AXES) or (has_density & ~is_empty).any()):
            raise ValueError(
                f"{name} is missing in row {is_empty.argmax()} (from 0), which has a density. "
                "Fill it in, or remove the row."
            )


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
    named = [dim for dim in fitting if bare_name(dim) in of_densities(3).spellings[name]]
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
