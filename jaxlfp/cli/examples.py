"""The run files of the gallery and their data, for a user who has no clone."""

from pathlib import Path

from ..files import atomic

_PACKAGE = Path(__file__).parents[1]
_RESULTS = (".nc", ".png", ".gif")  # Someone may have run the examples where they lie.


def originals() -> dict[Path, bytes]:
    """Each file by its path in the folder, which a wheel has in the package and a clone beside."""
    inside = _PACKAGE / "examples"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "examples"
    return {
        path.relative_to(folder): path.read_bytes()
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path.suffix not in _RESULTS
    }


def copy_to(folder: Path, overwrite: bool) -> None:
    """Write them into a folder. Without `overwrite`, a changed one there stops all writing."""
    wanted = {folder / name: contents for name, contents in originals().items()}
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
