"""Observations from a CSV or TSV table, or from NetCDF."""

import csv
import difflib
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ..model.labelled import REQUIRED, SPELLINGS, by_names, plain, recognise, required
from ..model.observations import OPTIONAL, Observations
from ..support.arguments import brief
from ..support.quantities import Measured, unit_in_brackets
from . import numerals
from .cells import DELIMITERS, MISSING, fault, is_comment, require_width, split, unit_in_a_cell
from .results import PathLike
from .text import read_text, require_file
from .wide import from_wide

_MOST_BYTES, _MOST_LINES, _MOST_COLUMNS = 200_000_000, 5_000_000, 20_000
_NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
# What NetCDF leaves where no integer was written, by the size of the type in bytes.
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}

_Row = tuple[int, dict[str, str]]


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
    path = Path(path)
    require_file(path)
    with path.open("rb") as file:
        is_netcdf = file.read(4) in _NETCDF_MARKS
    text = None if is_netcdf else read_text(path, _MOST_BYTES)
    try:
        given: dict[str, Any] = (
            _from_netcdf(path, ndim) if text is None else _from_table(text, ndim)
        )
        given |= {} if bin_width is None else {"bin_width": bin_width}
        return Observations(**given, ndim=ndim)
    except (csv.Error, TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def _from_netcdf(path: Path, ndim: int) -> dict[str, Measured]:
    try:
        # Through a Python file HDF5 takes no lock, so another program may have the file open.
        with path.open("rb") as file:
            stored = xarray.load_dataset(file, decode_cf=False)
    except (IndexError, KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError("The file is truncated or damaged.") from error
    dataset = xarray.decode_cf(stored.copy(), decode_times=False, decode_timedelta=False)
    for name in dataset.data_vars:
        if plain(name) in SPELLINGS["density"] + SPELLINGS["sigma"]:
            variable = dataset[name].variable
            dataset[name] = variable.copy(data=variable.where(_is_valid(stored[name])).values)
    columns = by_names({"t": dataset, "x": None, "density": None}, ndim)
    # xarray chooses the unit in which it stores time spans, so it is no label of the user's.
    if any(str(v.attrs.get("dtype")).startswith("timedelta") for v in stored.variables.values()):
        columns["t"] = columns["t"]._replace(is_quantity=True)
    return columns


def _is_valid(stored: xarray.DataArray) -> xarray.Variable:
    """Apply the two conventions for a missing value that xarray leaves alone."""
    attrs, values = stored.attrs, stored.variable
    limits = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    low, high = attrs.get("valid_range", limits)
    fill = np.nan if "_FillValue" in attrs else _INTEGER_FILLS.get(values.dtype.str[1:], np.nan)
    return (values >= low) & (values <= high) & (values != fill)


def _from_table(text: str, ndim: int) -> dict[str, Measured]:
    lines = _lines(text)
    if (heading := _header(lines)) is None:
        if (wide := from_wide(lines)) is None:
            raise ValueError(
                "No line names the columns t, x and density. Add that header or, for a wide table "
                "with x down and t across, put x in its corner."
            )
        return wide
    start, delimiter, header = heading
    if absent := [name for name in required(ndim) if name not in recognise(header, ndim)]:
        raise ValueError(f"There is no column {absent[0]}, which {ndim} dimensions need.")
    rows, units = _rows(lines, start, delimiter, header, ndim)
    if not rows:
        raise ValueError("There are no rows below the header.")
    measured = [row for row in rows if not MISSING.fullmatch(row[1]["density"])]
    names = list(required(ndim))
    for name in OPTIONAL:
        if any(not MISSING.fullmatch(cells.get(name, "")) for _, cells in measured):
            names.append(name)
    for number, cells in measured or rows:
        for name in names:
            if not numerals.is_number(cell := cells[name]):
                raise ValueError(
                    f"Line {number}: {name} {fault(cell)}. Correct it, or remove the row."
                )
    numbers = [(number, cells[name]) for number, cells in measured for name in names]
    mark = numerals.decimal_mark(numbers, delimiter)
    # The rows without a density go last, as masked points for `Observations` to count.
    values = np.ma.masked_all((len(rows), len(names)))
    values[: len(measured)] = [[numerals.value(row[n], mark) for n in names] for _, row in measured]
    return {
        name: Measured(column, units[name]) for name, column in zip(names, values.T, strict=True)
    }


def _lines(text: str) -> list[str]:
    """The lines of a table that is within the limits, which are checked before any is parsed."""
    if (count := text.count("\n")) > _MOST_LINES:
        raise ValueError(
            f"It has {count:,} lines, and the limit for a table is {_MOST_LINES:,}. Use NetCDF."
        )
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if (
            len(line) >= _MOST_COLUMNS
            and max(
                len(line.split(maxsplit=_MOST_COLUMNS)) - 1, *map(line.count, DELIMITERS.strip(" "))
            )
            >= _MOST_COLUMNS
        ):
            raise ValueError(
                f"Line {number} has more columns than the limit for a table, which is "
                f"{_MOST_COLUMNS:,}. Use NetCDF."
            )
    return lines


def _rows(
    lines: list[str], start: int, delimiter: str, header: list[str], ndim: int
) -> tuple[list[_Row], dict[str, str]]:
    """The line number and the named cells of each row of data, and the unit of each column."""
    columns = recognise(header, ndim)
    for name in header:
        misspelt = difflib.get_close_matches(plain(name), SPELLINGS["sigma"], n=1, cutoff=0.7)
        if misspelt and "sigma" not in columns:
            raise ValueError(f"Is the column {brief(name)} meant as sigma? Rename it either way.")
    below = [(n, split(line, delimiter)) for n, line in enumerate(lines[start + 1 :], start + 2)]
    below = [(n, cells) for n, cells in below if any(cells) and not is_comment(cells)]
    units = []
    while below and _is_units(below[0][1], columns):
        units.append(below.pop(0)[1])
    below = [(number, cells) for number, cells in below if cells not in (header, *units)]
    # An empty last column leaves no trace between spaces, nor where an editor trims the lines.
    width = len(header) - 1
    if columns.get("sigma") == width and all(len(cells) == width for _, cells in below):
        below = [(number, [*cells, ""]) for number, cells in below]
    for number, cells in below:
        require_width(number, cells, len(header), delimiter)
    rows = [(n, {name: cells[index] for name, index in columns.items()}) for n, cells in below]
    return rows, {name: _unit(index, header, units) for name, index in columns.items()}


def _unit(column: int, header: list[str], rows_of_units: list[list[str]]) -> str:
    below = [unit_in_a_cell(row[column]) for row in rows_of_units if column < len(row)]
    return unit_in_brackets(header[column]) or next(filter(None, below), "")


def _is_units(cells: list[str], columns: dict[str, int]) -> bool:
    """Whether a row under the header is one of units: it has neither a time nor a position."""
    t, x, density = (cells[columns[k]] if columns[k] < len(cells) else "" for k in REQUIRED)
    has_place = any(re.match(r"[-+−#]?[.,]?[0-9]|#", cell) for cell in (t, x))
    return not has_place and (density == "1" or not numerals.is_number(density))


def _header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """The last line above the data that names every column, since a title may name them too."""
    found = None
    for index, line in enumerate(lines):
        if found and sum(any(map(str.isdigit, cell)) for cell in split(line, found[1])) >= 3:
            break
        if not any(name in line.lower() for name in SPELLINGS["density"]):
            continue
        for delimiter in DELIMITERS:
            cells = split(line.lstrip("# "), delimiter)
            named = {plain(cell) for cell in cells}
            if all(named.intersection(SPELLINGS[key]) for key in REQUIRED):
                found = index, delimiter, cells
                break
    return found
