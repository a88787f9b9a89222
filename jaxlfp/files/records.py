"""Records of single particles from a CSV or TSV table, or from NetCDF."""

from typing import Any

import numpy as np

from ..data.exit_columns import SPELLINGS, warn_of_unread_columns
from ..data.exits import Exits
from ..support.quantities import Measured
from .cells import MISSING
from .columns import Table, from_a_file, lines_of
from .results import PathLike


def read_exits(path: PathLike) -> Exits:
    """Read t and, if present, side and censored from a CSV, TSV or NetCDF file.

    A table may have all the forms of a long one for `read_observations`. A side is left or −1,
    right or 1, or empty. Rows without a time are skipped, with a warning that counts them.
    """
    return from_a_file(path, _exits_in_a_table, lambda stored, dataset: Exits(dataset))


def _exits_in_a_table(text: str) -> Exits:
    if (table := Table.found_in(lines_of(text), SPELLINGS, ("t",))) is None:
        raise ValueError("No line names the column t. Add a header, such as t,side,censored.")
    warn_of_unread_columns(table.header)
    timed = [row for row in table.rows if not MISSING.fullmatch(row[1]["t"])]
    t = np.ma.masked_all(len(table.rows))
    t[[not MISSING.fullmatch(cells["t"]) for _, cells in table.rows]] = table.numbers(timed, ["t"])[
        :, 0
    ]
    words: dict[str, Any] = {
        name: [None if MISSING.fullmatch(cells[name]) else cells[name] for _, cells in table.rows]
        for name in table.units.keys() - {"t"}
    }
    with table.naming_lines():
        return Exits(Measured(t, table.units["t"]), **words)
