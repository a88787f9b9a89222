"""Estimates of memory, so that a run that cannot fit is refused before it allocates."""

import contextlib
import ctypes
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..support import device
from .grid import Grid

FLOAT_BYTES = 8
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_IF_UNKNOWN = 2**40  # Few machines have more, so this still stops an absurd request.


def saved(grid: Grid, times: int, with_f: bool) -> int:
    """An estimate of the bytes in a result with this many saved times."""
    # Beside the density or f, a method may keep E or η, and a complex frame for each time.
    arrays = 4 if grid.ndim == 1 else 1
    return FLOAT_BYTES * arrays * times * math.prod(grid.shape) * (grid.nv if with_f else 1)


def fits(size: float) -> bool:
    """Whether `size` bytes leave half of the memory free, in the machine and on its device."""
    return 2 * size <= _for_a_run()


def for_reverse_mode() -> float:
    """The bytes that reverse mode may spend on storing states, beyond which it recomputes them.

    On an accelerator that is a quarter of its memory. On a CPU it is 32 MB: a larger array gets
    fresh pages from the system at each call, which takes longer than recomputing the steps.
    """
    return 2**25 if (limit := on_the_device()) is None else limit / 4


def require(size: float, what: str, on_the_host: bool = False) -> None:
    """Raise an error if `size` bytes exceed the memory of the machine or of its accelerator.

    `what` names the work in the message. With `on_the_host`, the accelerator is not considered.
    """
    if size > (limit := _installed() if on_the_host else _for_a_run()):
        raise ValueError(
            f"This {what} needs about {size / 1e9:.3g} GB of memory, and the machine has "
            f"{limit / 1e9:.3g} GB. Use a smaller grid, fewer saved times, fewer values in a "
            'sweep, or save="density".'
        )


def _for_a_run() -> float:
    return min(_installed(), on_the_device() or math.inf)


def on_the_device() -> float | None:
    """The memory of the accelerator that JAX computes on, or None for a CPU."""
    return _limit_of(device.default_device())


@functools.cache
def _limit_of(one: Any) -> float | None:
    return (one.memory_stats() or {}).get("bytes_limit")


@functools.cache
def _installed() -> float:
    """The physical memory, or any smaller limit of a container, a job or this process."""
    limits = [_physical()]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # It may be absent, or say "max".
            limits.append(int(file.read_text()))
    with contextlib.suppress(ImportError):  # Windows has no such limits.
        import resource

        soft = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [limit for limit in soft if limit > 0]
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """The files with the memory limits of this process's cgroup and its parents, in v2 and v1.

    Slurm puts the limit on a job's group, and runs the process in a group below that.
    """
    own = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(own[controller].lstrip("/"))
        yield from (_GROUPS / controller / each / name for each in (group, *group.parents))


def _physical() -> float:
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    kibibytes, windows = ctypes.c_ulonglong(), getattr(ctypes, "windll", None)
    if windows and windows.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
        return 1024 * kibibytes.value
    return _IF_UNKNOWN
