"""Tables with a header that names their columns, as people and instruments write them."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas

from ..model.headings import Headings
from ..support.dates import is_date_or_clock
from ..support.quantities import unit_in_brackets
from . import numerals

DELIMITERS = "\t;,| "
MISSING = re.compile(r"|[-–—?.*ø]+|[-+]?nan|#?n/?a|n\.[ad]\.|null|none|missing", re.IGNORECASE)
_USUALLY_MISSING = ["", "nan", "NaN", "NA", "ø"]
_MAY_BE_TRIMMED = ("sigma", "side", "censored")
_FIRST_ROWS = 300  # They show the decimal mark, and what a row of data looks like.

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows in these lines, of which the first has this number, without quotes or margins."""
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, so its spaces become no-break ones.
        unit = re.compile(r"(?:(?<=[^\s\])])\s*)?(\[[^\]]{0,80}\]|\([^)]{0,80}\))")
        lines = (unit.sub(lambda z: "\xa0".join(z[1].split()), line.strip()) for line in lines)
        lines = map(str.expandtabs, lines)
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    for cells in reader:
        yield first + done, [cell.replace("\xa0", " ").strip() for cell in cells]
        done = reader.line_num


def cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of one line that may be a header."""
    return next(split([line.lstrip("# ")], delimiter))[1]


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #, other than in a spreadsheet's error such as #N/A or #DIV/0!."""
    is_marked = cells[0].startswith("#")
    return is_marked and not (cells[1:] and re.fullmatch(r"#(#+|[A-Z][A-Z/0]+[!?]?)", cells[0]))


def as_array(rows: list[Row], width: int, delimiter: str) -> np.ndarray:
    """The cells of rows that must have the header's width, with "" for each missing value."""
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            hint = " With decimal commas, separate the columns with ;" * (delimiter == ",")
            raise ValueError(
                f"Line {number} has {len(cells)} columns, but the header has {width}.{hint}"
            )
    kept = ["" if MISSING.fullmatch(z) else z for _, cells in rows for z in cells[:width]]
    return np.array(kept, object).reshape(-1, width)


def unit_in_a_cell(cell: str) -> str:
    """The unit that a cell gives, with or without brackets."""
    unit = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()") else cell
    return "" if MISSING.fullmatch(unit) else unit


class Table(NamedTuple):
    """The `body` of a text, from its line `first` on, and the header and any units above it."""

    headings: Headings
    delimiter: str
    above: list[list[str]]
    body: str
    first: int

    @staticmethod
    def found_in(text: str, lines: list[str], headings: Headings) -> "Table | None":
        """The table below a header that is among these first `lines`, or None if there is none."""
        if (found := _header(lines, headings)) is None:
            return None
        start, delimiter, header = found
        below = split(lines[start + 1 :], delimiter, start + 2)
        filled = (
            (number, cells) for number, cells in below if any(cells) and not is_comment(cells)
        )
        rows = list(itertools.islice(filled, _FIRST_ROWS))
        columns, above = headings.matches(header), [header]
        while rows and _is_units(rows[0][1], rows[1:], columns, headings):
            above.append(rows.pop(0)[1])
        if not rows:
            raise ValueError("There are no rows below the header.")
        offset = sum(len(line) + 1 for line in lines[: rows[0][0] - 1])
        return Table(headings, delimiter, above, text[offset:], rows[0][0])

    def rows(self, most: int | None = None) -> list[Row]:
        """The rows of data. Comments, empty rows and repeats of the header are left out."""
        below = split(itertools.chain(io.StringIO(self.body), ["#"]), self.delimiter, self.first)
        *rows, last = itertools.islice(below, most)
        if most is None and last[1] != ["#"]:
            raise ValueError(f"Line {last[0]} opens a quotation mark that is never closed.")
        return [(n, z) for n, z in rows if any(z) and not is_comment(z) and z not in self.above]

    def frame(self, path: Path | None) -> pandas.DataFrame:
        """All the columns, with their units in their names. Those that must hold numbers do."""
        header, *units = self.above
        start = self._replace(body=self.body[: 3000 * _FIRST_ROWS])
        sample = self._cells(start.rows(_FIRST_ROWS))
        numeric = {
            index: key
            for key, indices in self.headings.matches(header).items()
            for index in indices * (key not in self.headings.words)
            if not (key == "t" and is_date_or_clock(next(filter(None, sample[:, index]), "")))
        }
        frame = self._regular(sample, list(numeric), path)
        frame = self._cell_by_cell(numeric) if frame is None else frame
        for index, name in enumerate(names := list(header)):
            below = (unit_in_a_cell(row[index]) for row in units if index < len(row))
            if not unit_in_brackets(name) and (unit := next(filter(None, below), "")):
                names[index] = f"{name} [{unit}]"
        return frame.set_axis(names, axis=1)

    def _cells(self, rows: list[Row]) -> np.ndarray:
        last, found = len(self.above[0]) - 1, self.headings.matches(self.above[0])
        # An empty last column leaves no trace between spaces, nor where an editor trims the lines.
        is_optional = any(found.get(name) == [last] for name in _MAY_BE_TRIMMED)
        if is_optional and all(len(cells) == last for _, cells in rows):
            rows = [(number, [*cells, ""]) for number, cells in rows]
        return as_array(rows, last + 1, self.delimiter)

    def _regular(self, sample: np.ndarray, numeric: list[int], path: Path | None) -> Any:
        """The table as pandas reads it, which is ten times faster, or None if that is in doubt."""
        marks, width = numerals.possible_marks(sample[:, numeric].ravel().tolist()), sample.shape[1]
        if not marks or "#" in self.body or len(sample) < _FIRST_ROWS // 2:
            return None
        filled = [list(filter(None, cells)) for cells in sample.T]
        words = [n for n, cells in enumerate(filled) if cells and not numerals.is_number(cells[0])]
        labels = self.headings.matches(self.above[0]).get("track", [])
        texts = [n for n in labels if not all(map(str.isdigit, filled[n]))]  # 1.1 is not 1.10.
        try:
            frame = pandas.read_csv(
                path or io.BytesIO(self.body.encode()),  # Only a file is read in several threads.
                skiprows=self.first - 1 if path else 0,
                compression=None,
                sep=r"\s+" if self.delimiter == " " else self.delimiter,
                header=None,
                decimal=marks[0],
                skipinitialspace=True,
                na_values=_USUALLY_MISSING,
                keep_default_na=False,
                dtype=dict.fromkeys(texts, object) | dict.fromkeys(words, "category"),
            )
        except ValueError:
            return None
        kinds = "i" if len(marks) > 1 and self.delimiter == ";" else "if"
        if frame.shape[1] != width or any(frame[n].dtype.kind not in kinds for n in numeric):
            return None
        # pandas fills a short row with missing values, and keeps a row of empty cells.
        is_short = frame[width - 1].hasnans and (
            self.delimiter == " " or self.body.count(self.delimiter) != len(frame) * (width - 1)
        )
        return None if is_short else frame.dropna(how="all") if frame[0].hasnans else frame

    def _cell_by_cell(self, numeric: dict[int, str]) -> pandas.DataFrame:
        cells = self._cells(rows := self.rows())
        indices, keys = list(numeric), list(numeric.values())
        own = cells[:, indices]
        if "density" in keys:  # A row without one is skipped, whatever else it has.
            own[own[:, keys.index("density")] == ""] = ""

        def place(cell: int) -> tuple[int, str]:
            return rows[cell // len(keys)][0], keys[cell % len(keys)]

        frame = pandas.DataFrame(np.where(cells == "", np.array(None), cells), dtype=object)
        if keys:
            found = numerals.values(own.ravel().tolist(), place, self.delimiter)
            frame[indices] = found.reshape(own.shape)
        return frame


def _is_units(
    cells: list[str], later: list[Row], columns: dict[str, list[int]], headings: Headings
) -> bool:
    """Whether a row under the header is one of units: none of its cells could be data."""
    for key, (index, *_) in columns.items():
        cell = "".join(cells[index : index + 1])
        if key in ("density", "sigma"):
            is_data = cell != "1" and numerals.is_number(cell)
        elif key in headings.words:
            is_data = not MISSING.fullmatch(cell) and any(
                z[index : index + 1] == [cell] and any(map(numerals.is_number, z)) for _, z in later
            )
        else:
            is_data = bool(
                re.match(r"[<>≤≥~= ]*[-+−]?[.,]?[0-9]|#", cell) or is_date_or_clock(cell)
            )
        if is_data or (key not in headings.words and cell.lower() == "inf"):
            return False
    return True


def _header(lines: list[str], headings: Headings) -> tuple[int, str, list[str]] | None:
    """The index, the delimiter and the cells of the header, or None if there is none.

    It is the last line above the data that names the columns, since a title may name them too.
    """
    found = None
    for index, line in enumerate(lines):
        if found and _is_data(next(split([line], found[1]))[1], found[2], headings):
            break
        best = (0, 0)
        for delimiter in DELIMITERS * bool(headings.given or re.search(r"[^\W\deE]", line)):
            named = headings.matches(cells := cells_of(line, delimiter))
            rank = len(named), len(cells) * (delimiter != " ")
            if not headings.lacking(named) and rank > best:
                found, best = (index, delimiter, cells), rank
    return found


def _is_data(cells: list[str], header: list[str], headings: Headings) -> bool:
    """Whether this row is data: enough cells have digits, or the required ones are numbers."""
    enough = 3 if len(headings.required) >= 3 else max(3, len(header))
    if sum(any(map(str.isdigit, cell)) for cell in cells) >= enough:
        return True
    own = (z[0] for key, z in headings.matches(header).items() if key in headings.required)
    return len(cells) == len(header) and all(
        numerals.is_number(cells[n]) or is_date_or_clock(cells[n]) for n in own
    )
