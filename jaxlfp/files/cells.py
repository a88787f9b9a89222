"""The cells of a line in a text table."""

import csv
import re

DELIMITERS = "\t;,| "
# It protects the spaces in a unit while a line is split. `read_text` leaves none in the text.
_PROTECTED_SPACE = "\N{NO-BREAK SPACE}"
MISSING = re.compile(r"|[-–—?.*]+|[-+]?nan|#?n/?a|n\.[ad]\.|null|none|missing", re.IGNORECASE)


def split(line: str, delimiter: str) -> list[str]:
    """The cells, without their quotes and the spaces around them."""
    if delimiter == " ":
        # A unit in brackets belongs to the name before it, whatever spaces it has.
        unit = r"(?:(?<=[^\s\])])\s*)?(\[[^\]]{0,80}\]|\([^)]{0,80}\))"
        line = re.sub(
            unit, lambda match: _PROTECTED_SPACE.join(match[1].split()), line.strip().expandtabs()
        )
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.replace(_PROTECTED_SPACE, " ").strip() for cell in cells]


def is_comment(cells: list[str]) -> bool:
    """Whether a row starts with #, other than in a spreadsheet's error such as #N/A or #DIV/0!."""
    error = len(cells) > 1 and re.fullmatch(r"#(#+|[A-Z][A-Z/0]+[!?]?)", cells[0])
    return cells[0].startswith("#") and not error


def require_width(number: int, cells: list[str], width: int, delimiter: str) -> None:
    """Refuse the line with this number, unless it has as many cells as the header."""
    if any(cells[width:]) or len(cells) < width:
        hint = " With decimal commas, separate the columns with ;" * (delimiter == ",")
        raise ValueError(
            f"Line {number} has {len(cells)} columns, but the header has {width}.{hint}"
        )


def unit_in_a_cell(cell: str) -> str:
    """The unit that a cell gives, with or without brackets."""
    unit = cell[1:-1].strip() if cell[:1] + cell[-1:] in ("[]", "()") else cell
    return "" if MISSING.fullmatch(unit) else unit
