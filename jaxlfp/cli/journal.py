"""The checkpoints of a long job, which are kept in the folder NAME.nc.parts."""

import shutil
from pathlib import Path
from typing import TypeVar

import jax
import xarray
from jaxtyping import PyTree

from ..files import atomic, netcdf, results

T = TypeVar("T")

# Parts are a method's working arrays. Raise this when they change, and an older job starts again.
_PARTS_VERSION = "4"


class Journal:
    """A `CheckpointStore` on disk, which keeps a job's finished parts until `output` is written.

    `record` is the job's configuration as JSON. Only a job with the same one uses the parts.
    `others` are the further files that the job will write.

    Attributes:
        finished: an interrupted job had already written `output`, and only tidying up remains.
    """

    def __init__(self, output: Path, others: list[Path], record: str, overwrite: bool) -> None:
        self.folder = output.with_name(f"{output.name}.parts")
        self._outputs, self._reserved = [output, *others], 0
        label = self.folder / "configuration.json"
        resuming = label.is_file() and label.read_text(encoding="utf-8") == record
        self.finished = resuming and not overwrite and _holds(output, record)
        for path in [] if self.finished else self._outputs:
            atomic.require_free(path, overwrite)
        if not resuming and any(self.folder.glob("*.nc")):
            if not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds an unfinished job with other settings. Finish it with "
                    "those settings, choose another name, or pass --overwrite."
                )
            shutil.rmtree(self.folder)
        version = self.folder / f"version-{_PARTS_VERSION}"
        for part in [] if version.exists() else self.folder.glob("*.nc"):
            part.unlink()
        try:
            self.folder.mkdir(exist_ok=True)
            version.touch()
        except OSError as error:
            raise atomic.WriteError(f"Cannot write {self.folder}: {error.strerror}.") from error
        with atomic.writing(label, overwrite=True) as scratch:
            scratch.write_text(record, encoding="utf-8")

    def part(self, index: int) -> Path:
        """Where a part is kept. It exists only if it is whole."""
        return self.folder / f"{index:06}.nc"

    def reserve(self, count: int) -> range:
        """The indices of the next `count` parts. A resumed job asks in the same order."""
        self._reserved += count
        return range(self._reserved - count, self._reserved)

    def saved(self, indices: range) -> set[int]:
        """The indices among these whose parts exist."""
        return {n for part in self.folder.glob("[0-9]*.nc") if (n := int(part.stem)) in indices}

    def save(self, index: int, arrays: PyTree) -> None:
        """Keep a PyTree of arrays as a part."""
        dataset = xarray.Dataset()
        for number, leaf in enumerate(jax.tree.leaves(arrays)):
            netcdf.put(dataset, f"leaf{number}", leaf)
        netcdf.write({"/": dataset}, self.part(index), overwrite=True)

    def discard(self, index: int) -> None:
        """Remove a part that is needed no longer."""
        self.part(index).unlink(missing_ok=True)

    def load(self, index: int, outline: T) -> T:
        """A part that `save` kept, as a PyTree with the structure and the types of `outline`."""
        leaves, structure = jax.tree.flatten(outline)
        try:
            dataset = netcdf.read(self.part(index))["/"]
            arrays = [
                netcdf.get(dataset, f"leaf{n}", a.dtype.kind == "c") for n, a in enumerate(leaves)
            ]
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"{self.part(index)} is damaged. Remove the folder {self.folder} to start again."
            ) from error
        return jax.tree.unflatten(structure, arrays)

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure is not None and any(self.folder.glob("*.nc")):
            return
        for path in self._outputs:
            atomic.remove_scratch(path)
        # The label goes last, so that a kill here leaves a journal that is still recognised.
        for part in self.folder.glob("*.nc"):
            part.unlink()
        shutil.rmtree(self.folder)


def _holds(output: Path, record: str) -> bool:
    """Whether `output` is a whole result of the job with this configuration."""
    try:
        return results.read(output).attrs.get("configuration") == record
    except (OSError, ValueError):
        return False
