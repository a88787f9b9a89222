"""Numbers as tables spell them: with either decimal mark, and with thousands separators."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..support.arguments import brief

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e"})  # Fortran writes 1.5D-3.
_SPACERS = " '’_\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}"


def _number(mark: str, other: str) -> str:
    grouped = "|".join(rf"(?:[{spacer}][0-9]{{3}})+" for spacer in other + _SPACERS)
    digits = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{grouped}))(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return rf"[-+]?(?:(?:{digits})(?:e[-+]?[0-9]+)?|inf)"


_NUMBERS = {".": _number(".", ","), ",": _number(",", ".")}
_NUMBERS["either"] = "|".join(_NUMBERS.values())


def is_number(text: str) -> bool:
    """Whether this is a number with one decimal mark or the other."""
    return re.fullmatch(_NUMBERS["either"], text.lower().translate(_SPELLINGS)) is not None


def possible_marks(cells: Sequence[str]) -> list[str]:
    """The decimal marks with which every cell is a number, or is empty."""
    return [mark for mark in ".," if _first_misfit(_joined(cells), mark) is None]


def values(cells: Sequence[str], place: Callable[[int], tuple[int, str]], sep: str) -> np.ndarray:
    """The numbers in these cells, which must share a decimal mark. An empty cell gives NaN.

    `place` gives the line and the column of a cell, and `sep` separates the table's columns.
    """
    text = _joined(cells)
    with_point, with_comma = (_first_misfit(text, mark) for mark in ",.")
    if with_point is not None and with_comma is not None:
        if (bad := _first_misfit(text, "either")) is not None:
            line, name = place(bad)
            raise ValueError(
                f"Line {line}: {name} is {brief(cells[bad])}, not a number. Correct it, or remove "
                "the row."
            )
        raise ValueError(
            f"Line {place(with_point)[0]} has {cells[with_point]} and line {place(with_comma)[0]} "
            f"has {cells[with_comma]}. Use one decimal mark throughout."
        )
    # Every mark is followed by just three digits. Semicolons come from where commas are decimal.
    if with_point is with_comma and (doubt := re.search("[,.]" if sep == ";" else ",", text)):
        at = text.count("\n", 0, doubt.start())
        raise ValueError(
            f"Line {place(at)[0]}: {cells[at]} could be a decimal or have a thousands separator. "
            "Save the table with commas between the columns, decimal points and no thousands "
            "separator."
        )
    mark, other = ".," if with_comma is None else ",."
    plain = text.translate(str.maketrans(mark, ".", _SPACERS + other))
    return np.array([float(cell or "nan") for cell in plain.split("\n")])


def _joined(cells: Sequence[str]) -> str:
    return "\n".join(cell.replace("\n", "\t") for cell in cells).lower().translate(_SPELLINGS)


def _first_misfit(text: str, mark: str) -> int | None:
    found = re.search(rf"^(?!(?:{_NUMBERS[mark]})?$)", text, re.MULTILINE)
    return found and text.count("\n", 0, found.start())
