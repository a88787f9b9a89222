"""Writing a file completely or not at all."""

import contextlib
import glob
import os
from collections.abc import Iterator
from pathlib import Path


class WriteError(OSError):
    """A file could not be written. Whatever was there before is untouched."""


def require_free(path: Path, overwrite: bool) -> None:
    """Refuse a path that cannot be written, or is taken when `overwrite` is false."""
    if path.is_dir():
        raise WriteError(f"{path} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise WriteError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")


@contextlib.contextmanager
def writing(path: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path, which takes the name `path` once it is whole and on the disk."""
    require_free(path, overwrite)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.tmp{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite or not _link(scratch, path):
            require_free(path, overwrite)
            scratch.replace(path)
    except (FileExistsError, WriteError):
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error).partition("\n")[0]
        raise WriteError(f"Cannot write {path}: {reason}.") from error
    finally:
        scratch.unlink(missing_ok=True)


def remove_scratch(path: Path) -> None:
    """Remove what killed writers of `path` left behind."""
    for scratch in path.parent.glob(f".{glob.escape(path.name)}.*.tmp*"):
        scratch.unlink(missing_ok=True)


def _link(source: Path, target: Path) -> bool:
    """Make a hard link, and return whether that worked. Some file systems have none.

    Unlike a rename, a link cannot replace a file that has appeared meanwhile.
    """
    try:
        os.link(source, target)
    except OSError:
        return False
    return True
