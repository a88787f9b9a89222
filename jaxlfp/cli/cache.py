"""Compiled programs, kept between runs in the user's own cache folder.

JAX writes and finds the entries. It does not check them, and never replaces a damaged one, so each
gets a checksum here. Whatever goes wrong with the folder costs only time.
"""

import contextlib
import os
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax

MOST_BYTES = 128 * 2**20
_ENTRIES = f"*-{'[0-9a-f]' * 64}-cache"  # JAX's names. No other file in the folder is touched.


def folder() -> Path:
    """$JAXLFP_CACHE_DIR, or else this system's place for a user's caches."""
    if named := os.environ.get("JAXLFP_CACHE_DIR"):
        return Path(named).expanduser()
    usual = {"win32": "~/AppData/Local", "darwin": "~/Library/Caches"}.get(sys.platform, "~/.cache")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    return Path(os.environ.get(variable) or usual).expanduser() / "jaxlfp"


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """Keep what is compiled inside this block, unless the user has given JAX a folder already."""
    place = _opened() if wanted and not jax.config.jax_compilation_cache_dir else None  # type: ignore[attr-defined]
    if place is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            tidy(place, MOST_BYTES)


def tidy(place: Path, most_bytes: int) -> None:
    """Give the new entries their checksums, and remove the oldest until the rest fit."""
    used = 0
    for entry in sorted(place.glob(_ENTRIES), key=lambda entry: -entry.stat().st_mtime):
        used += entry.stat().st_size
        if used > most_bytes:
            _remove(entry)
        elif not _seal(entry).exists():
            _seal(entry).write_bytes(_checksum(entry))


def _opened() -> Path | None:
    """The folder, rid of every entry that is damaged or unsealed, if it can be used."""
    try:
        place = folder()
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        # An entry is machine code, so a folder that others can write to is not to be trusted.
        status = place.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o002):
            return None
        for entry in place.glob(_ENTRIES):
            if not _seal(entry).exists() or _seal(entry).read_bytes() != _checksum(entry):
                _remove(entry)
    except (OSError, RuntimeError):  # The second is for a user without a home folder.
        return None
    return place


def _seal(entry: Path) -> Path:
    return entry.with_name(f"{entry.name}.crc32")


def _checksum(entry: Path) -> bytes:
    return b"%08x" % zlib.crc32(entry.read_bytes())


def _remove(entry: Path) -> None:
    for file in (entry, _seal(entry)):
        file.unlink(missing_ok=True)
