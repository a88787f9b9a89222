"""Densities and records of single particles, from a CSV or TSV table or from NetCDF."""

import difflib
import functools
import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray

from ..data import exit_columns, particle_columns
from ..data.exits import Exits
from ..data.samples import Samples
from ..data.tracks import LAGS, Tracks
from ..model.labelled import REQUIRED, SPELLINGS, bare_name, by_names, required, spellings_in
from ..model.observations import OPTIONAL, Observations
from ..support.arguments import brief
from ..support.quantities import Measured
from .columns import Table, from_a_file, lines_of
from .results import PathLike
from .wide import from_wide

P = TypeVar("P", Samples, Tracks)

# What NetCDF leaves where no integer was written, by the size of the type in bytes.
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


def read_observations(path: PathLike, bin_width: Any = None, *, ndim: int = 1) -> Observations:
    """Read t, x, density and, if present, sigma and bin_width from a CSV, TSV or NetCDF file.

    A table names its columns in a header, in any order and letter case. Whatever stands above the
    header is ignored, and so are other columns, empty rows and rows that start with #. Units are
    kept, from brackets in the header, a row below it, or NetCDF's attributes. Points without a
    density are skipped, with a warning that counts them.

    A wide table has x down its first column, t along its first row, and the densities between.
    `bin_width` gives the width of all bins, in the unit of x. With `ndim` of 2 or 3, the
    columns y and z are read too.
    """

    def observations(given: dict[str, Any]) -> Observations:
        more = {} if bin_width is None else {"bin_width": bin_width}
        return Observations(**(given | more), ndim=ndim)

    return from_a_file(
        path,
        lambda text: observations(_from_table(text, ndim)),
        lambda stored, decoded: observations(_from_netcdf(stored, decoded, ndim)),
    )


def read_exits(path: PathLike) -> Exits:
    """Read t and, if present, side and censored from a CSV, TSV or NetCDF file.

    A table may have all the forms of a long one for `read_observations`. A side is left or −1,
    right or 1, or empty. Rows without a time are skipped, with a warning that counts them.
    """
    return from_a_file(path, _exits_in_a_table, lambda stored, dataset: Exits(dataset))


def read_samples(path: PathLike) -> Samples:
    """Read t and any of x, y, z and v, vy, vz from a file, as `read_exits` does."""
    of_text = functools.partial(_particles_in_a_table, Samples)
    return from_a_file(path, of_text, lambda stored, dataset: Samples(dataset))


def read_tracks(path: PathLike, *, lags: Sequence[int] = LAGS) -> Tracks:
    """Read t, track, and x, y, z or else v, vy, vz from a file, as `read_exits` does.

    The tables of trackpy and TrackMate's tables of spots are read as they are.
    """
    of_text = functools.partial(_particles_in_a_table, Tracks, lags=lags)
    return from_a_file(path, of_text, lambda stored, dataset: Tracks(dataset, lags=lags))


def _from_netcdf(stored: xarray.Dataset, dataset: xarray.Dataset, ndim: int) -> dict[str, Measured]:
    for name in dataset.data_vars:
        if bare_name(name) in SPELLINGS["density"] + SPELLINGS["sigma"]:
            variable = dataset[name].variable
            dataset[name] = variable.copy(data=variable.where(_is_valid(stored[name])).values)
    columns = by_names({"t": dataset, "x": None, "density": None}, ndim)
    # xarray chooses the unit in which it stores time spans, so it is no label of the user's.
    if any(str(v.attrs.get("dtype")).startswith("timedelta") for v in stored.variables.values()):
        columns["t"] = columns["t"]._replace(is_quantity=True)
    return columns


def _is_valid(stored: xarray.DataArray) -> xarray.Variable:
    """Where a variable is within its valid range, and is not NetCDF's default fill value.

    xarray applies neither of these conventions for missing values.
    """
    attrs, values = stored.attrs, stored.variable
    limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", limits)
    fill = np.nan if "_FillValue" in attrs else _INTEGER_FILLS.get(values.dtype.str[1:], np.nan)
    return (values >= low) & (values <= high) & (values != fill)


def _from_table(text: str, ndim: int) -> dict[str, Measured]:
    lines = lines_of(text)
    if (table := Table.found_in(lines, spellings_in(ndim), REQUIRED)) is None:
        if (wide := from_wide(lines)) is None:
            raise ValueError(
                "No line names the columns t, x and density. Add that header, or rename a column "
                "such as concentration to density. For a wide table with x down and t across, "
                "put x in its corner. For single particles use read_exits, read_samples or "
                "read_tracks or, in a run file, set fit.kind."
            )
        return wide
    if absent := [name for name in required(ndim) if name not in table.units]:
        raise ValueError(f"There is no column {absent[0]}, which {ndim} dimensions need.")
    for name in table.header:
        misspelt = difflib.get_close_matches(bare_name(name), SPELLINGS["sigma"], n=1, cutoff=0.7)
        if misspelt and "sigma" not in table.units:
            raise ValueError(
                f"Is the column {brief(name)} meant as sigma, the standard error? If so, name it "
                "sigma. If not, give it a name that is less like that."
            )
    optional = [
        name for name in OPTIONAL if name in table.units and any(table.has(name, "density"))
    ]
    if not any(kept := table.has("density")):
        kept[0] = True  # The error then names that row.
    return table.numbers([*required(ndim), *optional], kept)


def _exits_in_a_table(text: str) -> Exits:
    if (table := Table.found_in(lines_of(text), exit_columns.SPELLINGS, ("t",))) is None:
        raise ValueError("No line names the column t. Add a header, such as t,side,censored.")
    exit_columns.warn_of_unread_columns(table.header)
    words: Any = {name: table.words(name) for name in table.units.keys() - {"t"}}
    with table.naming_lines():
        return Exits(table.numbers(["t"], table.has("t"))["t"], **words)


def _particles_in_a_table(kind: type[P], text: str, **options: Any) -> P:
    lines, pairs = lines_of(text), itertools.product(("t", "frame"), particle_columns.COMPONENTS)
    tables = (Table.found_in(lines, particle_columns.SPELLINGS, pair) for pair in pairs)
    if (table := next(filter(None, tables), None)) is None:
        raise ValueError("No line names the columns t and x, or t and v. Add such a header.")
    unused = {"track", "frame"} if "t" in table.units else {"track"}
    names = [name for name in table.units if name not in unused]
    columns: dict[str, Any] = table.numbers(names, table.has(*names))
    if "track" in table.units:
        columns["track"] = table.words("track")
    with table.naming_lines():
        return kind(columns, **options)
