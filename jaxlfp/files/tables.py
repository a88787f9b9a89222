"""Observations from a CSV or TSV table, or from NetCDF."""

import csv
import difflib
import re
from pathlib import Path

import numpy as np
import xarray

from ..arguments import brief
from ..observations import Observations
from .results import PathLike
from .text import read_text, require_file

_MOST_BYTES = 200_000_000
_NAMES = {
    "t": ("t", "time"),
    "x": ("x", "position"),
    "density": ("density", "rho", "ρ"),
    "sigma": ("sigma", "σ", "error", "uncertainty", "std"),
}
_REQUIRED = ("t", "x", "density")
_DELIMITERS = "\t;,| "
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e"})  # Fortran writes 1.5D-3.

_Row = tuple[int, list[str]]


def read_observations(path: PathLike) -> Observations:
    """Read t, x, density and, if present, sigma from a CSV, TSV or NetCDF file.

    A table names its columns in a header, in any order and letter case. Whatever stands above the
    header is ignored, and so are other columns, empty rows and rows that start with #.
    """
    path = Path(path)
    require_file(path)
    with path.open("rb") as file:
        is_netcdf = file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")
    text = None if is_netcdf else read_text(path, _MOST_BYTES)
    try:
        return Observations(**(_from_netcdf(path) if text is None else _from_table(text)))
    except (csv.Error, TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def _from_netcdf(path: Path) -> dict[str, np.ndarray]:
    try:
        dataset = xarray.load_dataset(path, decode_times=False, decode_timedelta=False)
    except (IndexError, KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError("The file is truncated or damaged.") from error
    names = [str(name) for name in dataset.variables]
    found = {key: dataset[names[index]] for key, index in _columns(names).items()}
    if missing := [key for key in _REQUIRED if key not in found]:
        raise ValueError(f"There is no variable {missing[0]}; it has {brief(names)}.")
    if extra := set(found["density"].dims) - {*found["t"].dims, *found["x"].dims}:
        raise ValueError(f"density has the extra dimension {extra.pop()}. Select one value of it.")
    columns = [array.values.ravel() for array in xarray.broadcast(*found.values())]
    measured = ~np.isnan(columns[list(found).index("density")])  # NetCDF's mark for a gap.
    return {key: column[measured] for key, column in zip(found, columns, strict=True)}


def _from_table(text: str) -> dict[str, np.ndarray]:
    lines = text.split("\n")
    start, delimiter, header = _header(lines)
    columns = _columns(header)
    for name in header:
        misspelt = difflib.get_close_matches(_plain(name), _NAMES["sigma"], n=1, cutoff=0.7)
        if misspelt and "sigma" not in columns:
            raise ValueError(f"Is the column {brief(name)} meant as sigma? Rename it either way.")
    rows: list[_Row] = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        cells = _split(line, delimiter)
        if not any(cells) or cells == header or _is_comment(cells):
            continue
        if any(cells[len(header) :]) or len(cells) < len(header):
            hint = " With decimal commas, separate the columns with ;" * (delimiter == ",")
            raise ValueError(
                f"Line {number} has {len(cells)} columns, but the header has {len(header)}.{hint}"
            )
        rows.append((number, [cells[i].lower().translate(_SPELLINGS) for i in columns.values()]))
        for (key, index), cell in zip(columns.items(), rows[-1][1], strict=True):
            if not _NUMBER.fullmatch(cell):
                found = f"is {brief(cells[index])}, not a number" if cell else "is empty"
                raise ValueError(f"Line {number}: {key} {found}. Correct it, or remove the row.")
    if not rows:
        raise ValueError("There are no rows below the header.")
    _require_one_decimal_mark(rows, delimiter)
    values = np.array([[float(cell.replace(",", ".")) for cell in cells] for _, cells in rows])
    return dict(zip(columns, values.T, strict=True))


def _is_comment(cells: list[str]) -> bool:
    """A row that starts with a spreadsheet's error, such as #N/A or #DIV/0!, is bad data."""
    error = len(cells) > 1 and re.fullmatch(r"#(#+|[A-Z][A-Z/0]+[!?]?)", cells[0])
    return cells[0].startswith("#") and not error


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The last line above the data that names every column, since a title may name them too."""
    found = None
    for index, line in enumerate(lines):
        if found and sum(any(map(str.isdigit, cell)) for cell in _split(line, found[1])) >= 3:
            break
        for delimiter in _DELIMITERS:
            cells = _split(line.lstrip("# "), delimiter)
            named = {_plain(cell) for cell in cells}
            if all(named.intersection(_NAMES[key]) for key in _REQUIRED):
                found = index, delimiter, cells
                break
    if found is None:
        raise ValueError("No line names the columns t, x and density. Add that header.")
    return found


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _plain(name: str) -> str:
    """A column's name without its letter case and its unit in brackets."""
    return re.sub(r"[(\[].*", "", name).strip().lower()


def _columns(names: list[str]) -> dict[str, int]:
    found = {}
    for key, spellings in _NAMES.items():
        indices = [index for index, name in enumerate(names) if _plain(name) in spellings]
        if len(indices) > 1:
            first, second = (brief(names[index]) for index in indices[:2])
            raise ValueError(f"Both {first} and {second} could be {key}. Rename one.")
        if indices:
            found[key] = indices[0]
    return found


def _require_one_decimal_mark(rows: list[_Row], delimiter: str) -> None:
    points, commas = (
        [(number, cell) for number, cells in rows for cell in cells if mark in cell]
        for mark in ".,"
    )
    if points and commas:
        raise ValueError(
            f"Line {points[0][0]} has {points[0][1]} and line {commas[0][0]} has {commas[0][1]}. "
            "Use one decimal mark throughout, and no thousands separator."
        )
    doubtful = points if delimiter == ";" and points else commas
    if doubtful and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        number, cell = doubtful[0]
        raise ValueError(
            f"Line {number}: {cell} could be a decimal or have a thousands separator. Save the "
            "table with commas between the columns, decimal points and no thousands separator."
        )
