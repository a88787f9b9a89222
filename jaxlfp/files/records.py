"""Records of single particles from a CSV or TSV table, or from NetCDF."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..data import particle_columns
from ..data.exit_columns import SPELLINGS, warn_of_unread_columns
from ..data.exits import Exits
from ..data.samples import Samples
from ..data.tracks import LAGS, Tracks
from ..support.quantities import Measured
from .cells import MISSING
from .columns import Table, from_a_file, lines_of
from .results import PathLike

P = TypeVar("P", Samples, Tracks)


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


def _exits_in_a_table(text: str) -> Exits:
    if (table := Table.found_in(lines_of(text), SPELLINGS, ("t",))) is None:
        raise ValueError("No line names the column t. Add a header, such as t,side,censored.")
    warn_of_unread_columns(table.header)
    words: Any = {name: _words(table, name) for name in table.units.keys() - {"t"}}
    with table.naming_lines():
        return Exits(_numbers(table, ["t"])["t"], **words)


def _particles_in_a_table(kind: type[P], text: str, **options: Any) -> P:
    lines, known = lines_of(text), particle_columns.SPELLINGS
    pairs = itertools.product(("t", "frame"), particle_columns.COMPONENTS)
    if (
        table := next(filter(None, (Table.found_in(lines, known, p) for p in pairs)), None)
    ) is None:
        raise ValueError("No line names the columns t and x, or t and v. Add such a header.")
    unused = {"track", "frame"} if "t" in table.units else {"track"}
    columns: dict[str, Any] = _numbers(table, [name for name in table.units if name not in unused])
    if "track" in table.units:
        columns["track"] = _words(table, "track")
    with table.naming_lines():
        return kind(columns, **options)


def _numbers(table: Table, names: list[str]) -> dict[str, Measured]:
    """These columns, masked in each row where one of them is missing."""
    is_whole = [not any(MISSING.fullmatch(row[name]) for name in names) for _, row in table.rows]
    values = np.ma.masked_all((len(table.rows), len(names)))
    values[is_whole] = table.numbers(list(itertools.compress(table.rows, is_whole)), names)
    return {name: Measured(z, table.units[name]) for name, z in zip(names, values.T, strict=True)}


def _words(table: Table, name: str) -> list[str | None]:
    return [None if MISSING.fullmatch(row[name]) else row[name] for _, row in table.rows]
