"""Numbers as tables spell them: with either decimal mark, and with thousands separators."""

import re

import numpy as np

from ..support.arguments import brief

Cell = tuple[int, str, str]
"""A line's number, the name of a column, and the text of the cell there."""

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "d": "e"})  # Fortran writes 1.5D-3.
_SPACERS = " '’_\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other}{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    digits = rf"(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[-+]?(?:{digits})(?:e[-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_number(text: str) -> bool:
    """Whether this is a number with one decimal mark or the other."""
    return any(_reads(text, mark) for mark in _PATTERNS)


def values(cells: list[Cell], delimiter: str) -> np.ndarray:
    """The numbers in these cells, which must all have the same decimal mark."""
    for number, name, text in cells:
        if not is_number(text):
            fault = f"is {brief(text)}, not a number" if text else "is empty"
            raise ValueError(f"Line {number}: {name} {fault}. Correct it, or remove the row.")
    mark = _decimal_mark(cells, delimiter)
    as_in_python = str.maketrans(mark, ".", _SPACERS + ".,".replace(mark, ""))
    return np.array([float(_plain(text).translate(as_in_python)) for *_, text in cells])


def _decimal_mark(cells: list[Cell], delimiter: str) -> str:
    """The one mark with which every cell is a number."""
    with_point, with_comma = (
        next((cell for cell in cells if not _reads(cell[2], mark)), None) for mark in ",."
    )
    if with_point and with_comma:
        raise ValueError(
            f"Line {with_point[0]} has {with_point[2]} and line {with_comma[0]} has "
            f"{with_comma[2]}. Use one decimal mark throughout."
        )
    if with_point or with_comma:
        return "." if with_point else ","
    # Every mark is followed by just three digits. Semicolons come from where commas are decimal.
    for number, _, text in cells:
        if "," in text or (delimiter == ";" and "." in text):
            raise ValueError(
                f"Line {number}: {text} could be a decimal or have a thousands separator. Save the "
                "table with commas between the columns, decimal points and no thousands separator."
            )
    return "."


def _reads(text: str, mark: str) -> bool:
    return _PATTERNS[mark].fullmatch(_plain(text)) is not None


def _plain(text: str) -> str:
    return text.lower().translate(_SPELLINGS)
