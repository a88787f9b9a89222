"""Progress bars."""

import sys

from tqdm import tqdm


def progress_bar(total: float | None, unit: str, show: bool | None = None) -> tqdm:
    """A bar that vanishes when done. By default it shows on a terminal or in a notebook."""
    if show is None:
        show = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=f" {unit}", disable=not show, leave=False)
