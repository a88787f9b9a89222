"""The run files of the gallery and their data, for a user who has no clone."""

import itertools
from pathlib import Path

from ..files import atomic
from . import measured

_PACKAGE = Path(__file__).parents[1]
_LEFT_OUT = (".nc", ".png", ".gif", ".pyc")  # From pip, or from running the examples in place.


def originals() -> dict[Path, bytes]:
    """The contents of each example file, by its path within the folder `examples`.

    A wheel has that folder inside the package, and a clone has it beside the package.
    """
    inside = _PACKAGE / "examples"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "examples"
    fetched = {folder / source.path for source in measured.SOURCES}
    return {
        path.relative_to(folder): path.read_bytes()
        for path in sorted(set(folder.rglob("*")) - fetched)
        if path.is_file() and path.suffix not in _LEFT_OUT
    }


def copy_to(folder: Path, overwrite: bool) -> list[str]:
    """Write the examples and their measured data into a folder.

    It returns a note for each source whose data could not be fetched. Without `overwrite`, nothing
    is written if the folder has a changed copy of any file.
    """
    wanted, notes = {folder / name: contents for name, contents in originals().items()}, []
    for _, sources in itertools.groupby(measured.SOURCES, lambda source: source.repository):
        absent = [source for source in sources if not source.is_at(folder / source.path)]
        for index, source in enumerate(absent):
            try:
                wanted[folder / source.path] = measured.obtain(source)
            except measured.UnavailableError as reason:
                rest = len(absent) - index - 1
                others = f", nor are {rest} more of that source" * (rest > 0)
                path = folder / source.path
                notes.append(f"{path} is not written{others}: {reason}. Get it from {source.url}")
                break
    missing = [
        path
        for path, contents in wanted.items()
        if not path.is_file() or path.read_bytes() != contents
    ]
    for path in missing:
        if path.exists():
            atomic.require_free(path, overwrite)
    for path in missing:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise atomic.WriteError(f"Cannot write {path.parent}: {error.strerror}.") from error
        with atomic.writing(path, overwrite) as scratch:
            scratch.write_bytes(wanted[path])
    return notes
