"""Observations from a wide table: x down its first column, and t along its first row."""

import io
import re
from collections.abc import Callable

import numpy as np
import xarray

from ..model.headings import bare_name
from ..support.arguments import brief
from ..support.quantities import unit_in_brackets
from . import numerals
from .columns import DELIMITERS, MISSING, as_array, cells_of, is_comment, split, unit_in_a_cell

# A heading is a number, which may have a name before it and a unit after it: "t = 49 d".
_HEADING = re.compile(
    r"(?:([^\W\d_]+)\s*[=:_]?\s*)?([-+−]?[.,]?[0-9].*?)\s*(\[.*\]|\(.*\)|[^\W\d_]+)?"
)
_POSITIONS, _TIMES = ("x", "position", "distance"), ("t", "time", "day")
_REMARKS = re.compile(r"(remark|note|comment)s?")
# Fewer columns than this, with a number in the corner, could be t, x and density without a header.
_FEWEST_WITHOUT_A_NAME = 4
_LONGEST_HEADING = 200


def from_wide(text: str, lines: list[str]) -> dict[str, xarray.DataArray] | None:
    """t, x and density, or None if the text, which has these first lines, is not a wide table."""
    if (found := _header(lines)) is None:
        return None
    first, delimiter, corner, headings = found
    arranged = _arranging(cells_of(lines[first - 1], delimiter))
    below = split(io.StringIO(text.split("\n", first)[-1]), delimiter, first + 1)
    rows = [(n, arranged(cells)) for n, cells in below if any(cells) and not is_comment(cells)]
    units = next((cells for _, cells in rows[:1] if not any(map(numerals.is_number, cells))), [])
    if not (rows := [row for row in rows if any(map(numerals.is_number, row[1]))]):
        return None
    rows, width = [(first, ["0", *(heading[2] for heading in headings)]), *rows], 1 + len(headings)
    cells = as_array(rows, width, delimiter).ravel().tolist()
    table = numerals.values(
        cells, lambda n: (rows[n // width][0], f"column {n % width + 1}"), delimiter
    ).reshape(-1, width)
    across, down, density = table[0, 1:], table[1:, 0], table[1:, 1:]
    is_ordered = (np.diff(across) > 0).all() and abs(np.sign(np.diff(down)).sum()) == len(down) - 1
    if numerals.is_number(corner) and not is_ordered:
        return None
    if any(len({heading[part] for heading in headings} - {None}) > 1 for part in (1, 3)):
        raise ValueError(
            f"Line {first}: the headings differ in their names or units. Use one unit."
        )
    keys = ("t", "x") if _has_t_down(corner, headings[0][1]) else ("x", "t")
    parts = (down, across, density), (keys[:1], keys[1:], keys), _units(corner, headings, units)
    return {
        name: xarray.DataArray(values, dims=dims, attrs={"units": unit})
        for name, values, dims, unit in zip((*keys, "density"), *parts, strict=True)
    }


def _units(corner: str, headings: list[re.Match[str]], row: list[str]) -> tuple[str, str, str]:
    """The units of the first column, the first row and the densities.

    `row` is the row of units below the header, and is empty if there is none.
    """
    down, across, *_ = *re.split(r"[\\/](?![^\[(]*[\])])", corner, maxsplit=1), ""
    first, *others = *map(unit_in_a_cell, row), ""
    if len(of_density := set(others) - {""}) > 1:
        raise ValueError("The columns of this wide table differ in their units. Use one unit.")
    suffix = next((unit_in_a_cell(heading[3]) for heading in headings if heading[3]), "")
    return (
        _unit_in_a_name(down) or first,
        suffix or _unit_in_a_name(across) or _unit_in_a_name(headings[0][1] or ""),
        next(iter(of_density), ""),
    )


def _unit_in_a_name(name: str) -> str:
    return "day" if bare_name(name) == "day" else unit_in_brackets(name)


def _header(lines: list[str]) -> tuple[int, str, str, list[re.Match[str]]] | None:
    """The line number, delimiter, corner cell and headings of the header, or None if there is none.

    The header is the first line whose cells, but for the corner, all match `_HEADING`.
    """
    for number, line in enumerate(lines, 1):
        for delimiter in DELIMITERS:
            names = cells_of(line.rstrip().rstrip(delimiter), delimiter)
            corner, *cells = _arranging(names)(names) or [""]
            if max(map(len, [corner, *cells])) > _LONGEST_HEADING:
                continue
            headings = [z for z in map(_HEADING.fullmatch, cells) if z and numerals.is_number(z[2])]
            if not cells or len(headings) < len(cells):
                continue
            if numerals.is_number(corner):
                is_zero = not re.search("[1-9]", corner.lower().partition("e")[0])
                is_wide = is_zero and len(cells) + 1 >= _FEWEST_WITHOUT_A_NAME
                # Under a line of names, it is the first row of another kind of table.
                above = cells_of(lines[number - 2], delimiter) if number > 1 else []
                is_named = 2 * sum(map(bool, above)) > len(cells) + 1 and delimiter != " "
                return (number, delimiter, corner, headings) if is_wide and not is_named else None
            if MISSING.fullmatch(corner) or _names(corner)[0] in (*_POSITIONS, *_TIMES):
                return number, delimiter, corner, headings
    return None


def _arranging(names: list[str]) -> Callable[[list[str]], list[str]]:
    """A function that moves a row's position to its front, and drops any column of remarks."""
    kept = [n for n, name in enumerate(names) if not _REMARKS.fullmatch(bare_name(name))]
    kept.sort(key=lambda n: bare_name(names[n]) not in _POSITIONS)
    return lambda cells: [cells[n] for n in kept if n < len(cells)] + cells[len(names) :]


def _names(corner: str) -> list[str]:
    r"""The one name in the corner, or the two in "x\t", without their units."""
    return [bare_name(name) for name in re.split(r"[\\/]", re.sub(r"\[.*?\]|\(.*?\)", "", corner))]


def _has_t_down(corner: str, heading: str | None) -> bool:
    down, *others = _names(corner)
    across = bare_name(heading or (others or [""])[0])
    if across in _POSITIONS and down not in _POSITIONS:
        return True
    if (down in _TIMES and across not in _TIMES) or across in _POSITIONS:
        raise ValueError(
            f"{brief(corner)} in the corner of this wide table could name its first row or its "
            r"first column. Write x\t there if x runs down, and t\x if t does."
        )
    return False
