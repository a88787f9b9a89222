"""Progress bars."""

import sys

from tqdm import tqdm

_DELAY = 0.5  # In seconds. Unless a bar is asked for, work that is shorter shows none.


def is_shown(show: bool | None) -> bool:
    """Whether to show progress. By default that is on a terminal or in a notebook."""
    return sys.stderr.isatty() or "ipykernel" in sys.modules if show is None else show


def progress_bar(total: float | None, unit: str, show: bool | None = None) -> tqdm:
    """A bar that vanishes when done."""
    delay = 0 if show else _DELAY
    return tqdm(total=total, unit=f" {unit}", disable=not is_shown(show), leave=False, delay=delay)
