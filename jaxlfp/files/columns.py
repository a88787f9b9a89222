"""Tables with a header that names their columns, as people and instruments write them."""

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import xarray

from ..model.labelled import Spellings, bare_name, recognise
from ..support.quantities import Measured, unit_in_brackets
from . import numerals
from .cells import DELIMITERS, MISSING, is_comment, require_width, split, unit_in_a_cell
from .results import PathLike
from .text import read_text, require_file

T = TypeVar("T")
Row = tuple[int, dict[str, str]]
"""The number of a line, and its cells by the names of their columns."""

_MOST_BYTES, _MOST_LINES, _MOST_COLUMNS = 200_000_000, 5_000_000, 20_000
_NETCDF_MARKS = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_MAY_BE_TRIMMED = ("sigma", "side", "censored")


def from_a_file(
    path: PathLike,
    of_text: Callable[[str], T],
    of_netcdf: Callable[[xarray.Dataset, xarray.Dataset], T],
) -> T:
    """Read a file with `of_text` or, if it is NetCDF, with `of_netcdf`. An error names the file.

    `of_netcdf` gets the dataset twice: as it is stored, and decoded by the CF conventions.
    """
    require_file(path := Path(path))
    with path.open("rb") as file:
        is_netcdf = file.read(4) in _NETCDF_MARKS
    text = None if is_netcdf else read_text(path, _MOST_BYTES)
    try:
        return of_netcdf(*_datasets(path)) if text is None else of_text(text)
    except (csv.Error, TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from error


def _datasets(path: Path) -> tuple[xarray.Dataset, xarray.Dataset]:
    try:
        # Through a Python file HDF5 takes no lock, so another program may have the file open.
        with path.open("rb") as file:
            stored = xarray.load_dataset(file, decode_cf=False)
    except (IndexError, KeyError, OSError, RuntimeError, ValueError) as error:
        raise ValueError("The file is truncated or damaged.") from error
    return stored, xarray.decode_cf(stored.copy(), decode_times=False, decode_timedelta=False)


class Table(NamedTuple):
    """The rows of data in a text. `units` has a key for each recognised column, with its unit."""

    header: list[str]
    delimiter: str
    rows: list[Row]
    units: dict[str, str]

    @staticmethod
    def found_in(lines: list[str], known: Spellings, required: Sequence[str]) -> "Table | None":
        """The table below a header that names the `required` columns, or None if no line does."""
        if (heading := _header(lines, known, required)) is None:
            return None
        start, delimiter, header = heading
        below = [
            (n, split(line, delimiter)) for n, line in enumerate(lines[start + 1 :], start + 2)
        ]
        below = [(n, cells) for n, cells in below if any(cells) and not is_comment(cells)]
        columns = recognise(_without_copies(header, [cells for _, cells in below]), known)
        units = []
        while below and _is_units(below[0][1], columns, required):
            units.append(below.pop(0)[1])
        below = [(number, cells) for number, cells in below if cells not in (header, *units)]
        # An empty last column leaves no trace between spaces, nor where an editor trims the lines.
        width = len(header) - 1
        is_optional = any(columns.get(name) == width for name in _MAY_BE_TRIMMED)
        if is_optional and all(len(cells) == width for _, cells in below):
            below = [(number, [*cells, ""]) for number, cells in below]
        for number, cells in below:
            require_width(number, cells, len(header), delimiter)
        if not below:
            raise ValueError("There are no rows below the header.")
        rows = [(n, {name: cells[index] for name, index in columns.items()}) for n, cells in below]
        return Table(
            header, delimiter, rows, {k: _unit(at, header, units) for k, at in columns.items()}
        )

    def has(self, *names: str) -> list[bool]:
        """For each row, whether it has a value in all of these columns."""
        return [not any(MISSING.fullmatch(row[name]) for name in names) for _, row in self.rows]

    def numbers(self, names: Sequence[str], kept: list[bool]) -> dict[str, Measured]:
        """These columns, which must hold numbers in the `kept` rows, and are masked in the rest."""
        rows = itertools.compress(self.rows, kept)
        cells = [(number, name, row[name]) for number, row in rows for name in names]
        values = np.ma.masked_all((len(self.rows), len(names)))
        values[kept] = numerals.values(cells, self.delimiter).reshape(-1, len(names))
        return {name: Measured(values[:, n], self.units[name]) for n, name in enumerate(names)}

    def words(self, name: str) -> list[str | None]:
        """The cells of a column, with None for a missing value."""
        return [None if MISSING.fullmatch(row[name]) else row[name] for _, row in self.rows]

    @contextlib.contextmanager
    def naming_lines(self) -> Iterator[None]:
        """Let an error about a row name its line in the file."""
        try:
            yield
        except ValueError as error:
            in_a_row = r"in row (\d+) \(from 0\)"
            message = re.sub(in_a_row, lambda at: f"in line {self.rows[int(at[1])][0]}", str(error))
            raise ValueError(message) from None


def lines_of(text: str) -> list[str]:
    """The lines of a table that is within the limits, which are checked before any is parsed."""
    if (count := text.count("\n")) > _MOST_LINES:
        raise ValueError(
            f"It has {count:,} lines, and the limit for a table is {_MOST_LINES:,}. Use NetCDF."
        )
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) >= _MOST_COLUMNS and _count_delimiters(line) >= _MOST_COLUMNS:
            raise ValueError(
                f"Line {number} has more columns than the limit for a table, which is "
                f"{_MOST_COLUMNS:,}. Use NetCDF."
            )
    return lines


def _count_delimiters(line: str) -> int:
    """How often the commonest delimiter occurs. A run of spaces counts once, up to the limit."""
    gaps = len(line.split(maxsplit=_MOST_COLUMNS)) - 1
    return max(gaps, *map(line.count, DELIMITERS.strip(" ")))


def _without_copies(header: list[str], rows: list[list[str]]) -> list[str]:
    """The names, but "" for a column that repeats an earlier one, as an index of pandas may."""

    def is_a_copy(index: int) -> bool:
        first = header.index(header[index])
        return first < index and all(z[first : first + 1] == z[index : index + 1] for z in rows)

    return ["" if is_a_copy(index) else name for index, name in enumerate(header)]


def _unit(column: int, header: list[str], rows_of_units: list[list[str]]) -> str:
    below = [unit_in_a_cell(row[column]) for row in rows_of_units if column < len(row)]
    return unit_in_brackets(header[column]) or next(filter(None, below), "")


def _is_units(cells: list[str], columns: dict[str, int], required: Sequence[str]) -> bool:
    """Whether a row under the header is one of units: it has neither a time nor a position."""
    own = {k: cells[columns[k]] if columns[k] < len(cells) else "" for k in required}
    density = own.pop("density", "")
    has_place = any(re.match(r"[-+−#]?[.,]?[0-9]|#", cell) for cell in own.values())
    return not has_place and (density == "1" or not numerals.is_number(density))


def _header(
    lines: list[str], known: Spellings, required: Sequence[str]
) -> tuple[int, str, list[str]] | None:
    """The index, the delimiter and the cells of the header, or None if there is none.

    It is the last line above the data that names the columns, since a title may name them too.
    """
    found = None
    for index, line in enumerate(lines):
        if found and _is_data(split(line, found[1]), found[2], known, required):
            break
        if not any(name in line.lower() for name in known[required[-1]]):
            continue
        best = (0, 0)
        for delimiter in DELIMITERS:
            cells = split(line.lstrip("# "), delimiter)
            named = {
                key for cell in cells for key, names in known.items() if bare_name(cell) in names
            }
            rank = len(named), len(cells) * (delimiter != " ")
            if named.issuperset(required) and rank > best:
                found, best = (index, delimiter, cells), rank
    return found


def _is_data(
    cells: list[str], header: list[str], known: Spellings, required: Sequence[str]
) -> bool:
    """Whether this row is data: enough cells have digits, or the required ones are numbers."""
    enough = 3 if len(required) >= 3 else max(3, len(header))
    if sum(any(map(str.isdigit, cell)) for cell in cells) >= enough:
        return True
    needed = {name for key in required for name in known[key]}
    own = [cell for cell, name in zip(cells, header, strict=False) if bare_name(name) in needed]
    return len(cells) == len(header) and all(map(numerals.is_number, own))
