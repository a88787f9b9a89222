"""Estimates of memory, so that a run that cannot fit is refused before it allocates."""

import functools
import math
import os
from pathlib import Path

from .grid import Grid


def saved(grid: Grid, times: int, with_f: bool) -> int:
    """The bytes of a result. Besides f, a method may keep η or its own form of each time."""
    return 8 * times * grid.nx * (4 * grid.nv if with_f else 4)


def require(size: float, what: str) -> None:
    """Refuse `size` bytes if this machine does not have them."""
    if size > (limit := _installed()):
        raise ValueError(
            f"This {what} needs about {size / 1e9:.3g} GB of memory, and the machine has "
            f'{limit / 1e9:.3g} GB. Use a smaller grid, fewer times or members, or save="density".'
        )


@functools.cache
def _installed() -> float:
    """The physical memory, or a container's smaller limit. Infinite where neither can be read."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)
