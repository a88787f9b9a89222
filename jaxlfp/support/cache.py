"""Compiled programs, kept between runs in the user's own cache folder.

JAX writes and finds the entries. It does not check them, and never replaces a damaged one, so each
gets a checksum here. Whatever goes wrong with the folder costs only time.
"""

import contextlib
import fnmatch
import functools
import os
import warnings
import zlib
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 128 * 2**20
_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # JAX's names. No other file in the folder is touched.
_CHECKSUM_SUFFIX = ".crc32"


def folder() -> Path:
    """The cache folder: $JAXLFP_CACHE_DIR, or else jaxlfp in this system's folder for caches."""
    if named := os.environ.get("JAXLFP_CACHE_DIR"):
        return Path(named).expanduser()
    return platformdirs.user_cache_path("jaxlfp", appauthor=False, opinion=False)


_in_use: list[Path] = []  # The folder that this module has given JAX, if any.


def keep_programs(wanted: bool) -> None:
    """Turn the cache on disk on or off. If the user has given JAX a folder, do nothing."""
    if jax.config.jax_compilation_cache_dir not in (None, "", *map(str, _in_use)):  # type: ignore[attr-defined]
        return
    place = _opened() if wanted else None
    if place is None and not _in_use:
        return
    _in_use[:] = [] if place is None else [place]
    jax.config.update("jax_compilation_cache_dir", place and str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation.
    _watch_compilations()


@functools.cache
def _watch_compilations() -> None:
    """Call `tidy` after each new entry, and not at exit, since notebooks are often killed."""
    is_new = False

    def note_miss(event: str, **details: object) -> None:
        nonlocal is_new
        is_new |= event.endswith("/cache_misses")

    def tidy_if_new(event: str, seconds: float, **details: object) -> None:
        nonlocal is_new
        if is_new and _in_use and event.endswith("/backend_compile_duration"):
            is_new = False
            with contextlib.suppress(OSError):
                tidy(_in_use[0], MOST_BYTES)

    jax.monitoring.register_event_listener(note_miss)
    jax.monitoring.register_event_duration_secs_listener(tidy_if_new)  # type: ignore[arg-type]
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def tidy(place: Path, most_bytes: int) -> None:
    """Give the new entries their checksums, and remove the oldest until the rest fit."""
    files, used = {file.name: file for file in os.scandir(place)}, 0
    for name in sorted(fnmatch.filter(files, _ENTRIES), key=lambda n: -files[n].stat().st_mtime):
        used += files[name].stat().st_size
        if used > most_bytes:
            _remove(place / name)
        elif name + _CHECKSUM_SUFFIX not in files:
            _checksum_file(place / name).write_bytes(_checksum(place / name))


def _opened() -> Path | None:
    """The folder, created and rid of entries without a valid checksum, or None if unusable."""
    try:
        place = folder()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        # An entry is machine code, so a folder that others can write to is not to be trusted.
        status = place.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        for entry in place.glob(_ENTRIES):
            stored = _checksum_file(entry)
            if not stored.exists() or stored.read_bytes() != _checksum(entry):
                _remove(entry)
    except (OSError, RuntimeError):  # The second is for a user without a home folder.
        return None
    return place


def _checksum_file(entry: Path) -> Path:
    return entry.with_name(entry.name + _CHECKSUM_SUFFIX)


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _remove(entry: Path) -> None:
    for file in (entry, _checksum_file(entry)):
        file.unlink(missing_ok=True)
