"""Densities and records of single particles, from a CSV or TSV table or from NetCDF."""

import csv
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..data import particle_columns
from ..data.exit_columns import exits_in
from ..data.exits import Exits
from ..data.samples import Samples
from ..data.tracks import LAGS, Tracks
from ..model import labelled
from ..model.headings import EXITS, PARTICLES, Columns, Headings, of_densities
from ..model.observations import Observations
from ..support.arguments import count
from . import cf
from .columns import DELIMITERS, Table
from .results import PathLike
from .text import read_text, require_file
from .wide import from_wide

T = TypeVar("T")

_MOST_BYTES, _MOST_LINES, _MOST_COLUMNS = 200_000_000, 5_000_000, 20_000
_FIRST_LINES = 2000  # The header is among them.


def read_observations(
    path: PathLike,
    bin_width: Any = None,
    *,
    ndim: int = 1,
    columns: Columns | None = None,
    **fixed: Any,
) -> Observations:
    """Read t, x, density and, if present, sigma and bin_width from a CSV, TSV or NetCDF file.

    A table names its columns in a header, in any order and letter case. Whatever stands above the
    header is ignored, and so are empty rows and rows that start with #. Another column is ignored
    unless it could change the meaning of the data, which is an error. Units are kept, from
    brackets in the header, a row below it, or NetCDF's attributes. t may hold dates. Points without
    a density are skipped, with a warning that counts them.

    A wide table has x down its first column, t along its first row, and the densities between.

    Args:
        bin_width: the width of all bins, in the unit of x.
        ndim: with 2 or 3, the columns y and z are read too.
        columns: the file's own headings, as in {"density": "Br"}. None says that it has no such
            column.
        fixed: the one value of a column that the file lacks, such as `x=1400.0` for a station.
    """
    named = {key for key, z in (*dict(columns or {}).items(), *fixed.items()) if z is not None}
    ndim = max(count("ndim", ndim, least=1), 2 * ("y" in named), 3 * ("z" in named))
    if bin_width is not None:
        columns, fixed = {**(columns or {}), "bin_width": None}, fixed | {"bin_width": bin_width}

    def observations(table: Any, headings: Headings) -> Observations:
        given: Any = labelled.from_a_table(table, headings, fixed)
        return Observations(**given, ndim=ndim)

    return _read(path, of_densities(ndim), columns, fixed, observations)


def read_exits(path: PathLike, *, columns: Columns | None = None, **fixed: Any) -> Exits:
    """Read t and, if present, side and censored from a file, as `read_observations` does.

    A side is left or −1, right or 1, or empty. The tables of PyDDM and HSSM are read as they are.
    """
    found = functools.partial(exits_in, given=fixed)
    return _read(path, EXITS, columns, fixed, lambda *z: Exits(**found(*z)))


def read_samples(path: PathLike, *, columns: Columns | None = None, **fixed: Any) -> Samples:
    """Read t and any of x, y, z and v, vy, vz from a file, as `read_observations` does."""
    found = functools.partial(particle_columns.in_a_table, "Samples", given=fixed)
    return _read(path, PARTICLES, columns, fixed, lambda *z: Samples(found(*z)))


def read_tracks(
    path: PathLike, *, lags: Sequence[int] = LAGS, columns: Columns | None = None, **fixed: Any
) -> Tracks:
    """Read t, track, and x, y, z or else v, vy, vz from a file, as `read_observations` does.

    The tables of trackpy and TrackMate's tables of spots are read as they are.
    """
    found = functools.partial(particle_columns.in_a_table, "Tracks", given=fixed)
    return _read(path, PARTICLES, columns, fixed, lambda *z: Tracks(found(*z), lags=lags))


def _read(
    path: PathLike,
    headings: Headings,
    columns: Columns | None,
    fixed: dict[str, Any],
    build: Callable[[Any, Headings], T],
) -> T:
    """What `build` makes of the table in a file. An error names the file, and any line."""
    headings, table = headings.choosing(columns, fixed), None
    require_file(path := Path(path))
    with path.open("rb") as file:
        text = None if file.read(4) in cf.MARKS else read_text(path, _MOST_BYTES)
    try:
        if text is None:
            source: Any = cf.read(path)
        elif table := Table.found_in(text, lines := _first_lines(text), headings):
            is_plain = len(text) == path.stat().st_size and '"' not in "".join(lines[: table.first])
            source = table.frame(path.resolve() if is_plain else None)
        elif "density" not in headings.required or not (source := from_wide(text, lines)):
            raise headings.not_found(lines)
        return build(source, headings)
    except (csv.Error, TypeError, ValueError) as error:
        message = str(error)
        if table and (row := re.search(r"in row (\d+) \(from 0\)", message)):
            message = message.replace(row[0], f"in line {table.rows()[int(row[1])][0]}")
        raise ValueError(f"{path}: {message}") from error


def _first_lines(text: str) -> list[str]:
    """The first lines of a table that is within the limits, which are checked before it is read."""
    if len(text) > _MOST_LINES and (number := text.count("\n")) > _MOST_LINES:
        raise ValueError(
            f"It has {number:,} lines, and the limit for a table is {_MOST_LINES:,}. Use NetCDF."
        )
    lines = [z[1] for z in itertools.islice(re.finditer(r"(.*)\n?", text), _FIRST_LINES)]
    for number, line in enumerate(lines, 1):
        gaps = len(line.split(maxsplit=_MOST_COLUMNS)) - 1
        if max(gaps, *map(line.count, DELIMITERS.strip(" "))) >= _MOST_COLUMNS:
            raise ValueError(
                f"Line {number} has more columns than the limit for a table, which is "
                f"{_MOST_COLUMNS:,}. Use NetCDF."
            )
    return lines
