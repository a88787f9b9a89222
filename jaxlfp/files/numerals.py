"""Numbers as tables spell them: with either decimal mark, and with thousands separators."""

import re

Cell = tuple[int, str]
"""A line's number, and the text of one cell."""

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


def decimal_mark(cells: list[Cell], delimiter: str) -> str:
    """The one mark with which every cell is a number."""
    unreadable = {
        mark: next((cell for cell in cells if not _reads(cell[1], mark)), None) for mark in ",."
    }
    with_point, with_comma = unreadable[","], unreadable["."]
    if with_point and with_comma:
        raise ValueError(
            f"Line {with_point[0]} has {with_point[1]} and line {with_comma[0]} has "
            f"{with_comma[1]}. Use one decimal mark throughout."
        )
    if with_point or with_comma:
        return "." if with_point else ","
    # Every mark is followed by just three digits. Semicolons come from where commas are decimal.
    for number, text in cells:
        if "," in text or (delimiter == ";" and "." in text):
            raise ValueError(
                f"Line {number}: {text} could be a decimal or have a thousands separator. Save the "
                "table with commas between the columns, decimal points and no thousands separator."
            )
    return "."


def value(text: str, mark: str) -> float:
    """The number that a cell spells with this decimal mark."""
    separators = _SPACERS + ".,".replace(mark, "")
    return float(_plain(text).translate(str.maketrans(mark, ".", separators)))


def _reads(text: str, mark: str) -> bool:
    return _PATTERNS[mark].fullmatch(_plain(text)) is not None


def _plain(text: str) -> str:
    return text.lower().translate(_SPELLINGS)
