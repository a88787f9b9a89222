"""One comparison, and a table of them in Markdown."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

HEADER = ("", "Quantity", "Reference", "Its value", "Ours", "Difference")
FEWEST_DIGITS, MOST_DIGITS = 4, 10
ROUND_OFF = 1e-15


@dataclass(frozen=True)
class Row:
    """One number, or a few that belong together, from a reference and from jaxlfp.

    Attributes:
        quantity: What is compared, and under which conditions.
        source: Where the reference comes from.
        reference: Its value.
        ours: The value from jaxlfp.
        test: The test that holds it, as `test_file.py::test_name`.
        is_quoted: The reference is stored, not computed, and is shown with the digits that it has.
        standard_error: Of whichever side is sampled. The difference is then in these units.
    """

    quantity: str
    source: str
    reference: ArrayLike
    ours: ArrayLike
    test: str
    is_quoted: bool = False
    standard_error: float | None = None

    def cells(self) -> list[str]:
        """The row's text, for each column but the first."""
        pairs = zip(np.ravel(self.reference).tolist(), np.ravel(self.ours).tolist(), strict=True)
        columns = zip(*(self._compare(*pair) for pair in pairs), strict=True)
        return [self.quantity, self.source, *map(", ".join, columns)]

    def _compare(self, reference: float, ours: float) -> tuple[str, str, str]:
        """Both values, with the digits that tell them apart, and their difference."""
        relative = abs(ours / reference - 1)
        digits = math.ceil(-math.log10(max(relative, ROUND_OFF))) + 2
        digits = min(max(digits, FEWEST_DIGITS), MOST_DIGITS)
        if self.standard_error is not None:
            difference = f"{abs(ours - reference) / self.standard_error:.1f} σ"
        else:
            difference = "< 1e-15" if relative < ROUND_OFF else _tidy(f"{relative:.0e}")
        shown = repr(reference) if self.is_quoted else f"{reference:#.{digits}g}"
        return _tidy(shown), _tidy(f"{ours:#.{digits}g}"), difference


def _tidy(number: str) -> str:
    """With a real minus sign, and without the padding of an exponent."""
    return re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", re.sub("^-", "−", number))


def markdown(rows: Sequence[Row]) -> str:
    """The table, and under it the tests in a list with the same numbers."""
    numbered = list(enumerate(rows, 1))
    lines = [HEADER, ["---"] * len(HEADER), *([str(n), *row.cells()] for n, row in numbered)]
    table = ["| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines]
    return "\n".join([*table, "", *(f"{n}. `tests/{row.test}`" for n, row in numbered)])
