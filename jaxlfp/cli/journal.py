"""The checkpoints of a long job, which are kept in the folder NAME.nc.parts."""

import contextlib
import hashlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TypeVar

import filelock
import jax
import xarray
from jaxtyping import PyTree

from ..files import atomic, netcdf, results
from ..support.errors import AccuracyError

T = TypeVar("T")

# Parts are a method's working arrays. Raise this when they change, and an older job starts again.
_PARTS_VERSION = "6"
_LABEL, _LOCK = "configuration.json", "lock"


class Journal:
    """A `CheckpointStore` on disk, which keeps a job's finished parts until `output` is written.

    `record` is the job's configuration as JSON. Only a job with the same one uses the parts.
    `others` are the further files that the job will write. Until the journal is left, any other job
    for this output is refused.

    Attributes:
        finished: an interrupted job had already written `output`, and only tidying up remains.
    """

    def __init__(self, output: Path, others: list[Path], record: str, overwrite: bool) -> None:
        self.folder = output.with_name(f"{output.name}.parts")
        self._outputs, self._reserved = [output, *others], 0
        self._job = hashlib.sha256(f"{_PARTS_VERSION}{record}".encode()).hexdigest()[:16]
        self._lock = filelock.FileLock(self.folder / _LOCK, blocking=False)
        atomic.require_free(output, overwrite=True)
        try:
            self.folder.mkdir(exist_ok=True)
            self._lock.acquire()
        except filelock.Timeout:
            raise FileExistsError(
                f"Another job is writing {output}. Wait for it, or choose another name."
            ) from None
        except OSError as error:
            raise atomic.WriteError(f"Cannot write {self.folder}: {error.strerror}.") from error
        try:
            self.finished = self._claim(record, overwrite)
        except BaseException:
            self._release()
            raise

    def _claim(self, record: str, overwrite: bool) -> bool:
        """Make the folder this job's, and return whether the job has already written its output."""
        label = self.folder / _LABEL
        resuming = label.is_file() and label.read_text(encoding="utf-8") == record
        finished = resuming and not overwrite and _holds(self._outputs[0], record)
        for path in [] if finished else self._outputs:
            atomic.require_free(path, overwrite)
        foreign = set(self.folder.glob("*.nc")) - set(self._parts())
        if foreign and not (resuming or overwrite):
            raise FileExistsError(
                f"{self.folder} holds an unfinished job with other settings. Finish it with "
                "those settings, choose another name, or pass --overwrite."
            )
        for part in foreign:
            part.unlink()
        with atomic.writing(label, overwrite=True) as scratch:
            scratch.write_text(record, encoding="utf-8")
        return finished

    def part(self, index: int) -> Path:
        """Where a part is kept. It exists only if it is whole, and its name says whose it is."""
        return self.folder / f"{index:06}.{self._job}.nc"

    def _parts(self) -> Iterator[Path]:
        return self.folder.glob(f"[0-9]*.{self._job}.nc")

    def reserve(self, count: int) -> range:
        """The indices of the next `count` parts. A resumed job asks in the same order."""
        self._reserved += count
        return range(self._reserved - count, self._reserved)

    def saved(self, indices: range) -> set[int]:
        """The indices among these whose parts exist."""
        return {n for part in self._parts() if (n := int(part.name.partition(".")[0])) in indices}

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
        try:
            # To resume a job that has missed its tolerance would only miss it again.
            if failure in (None, AccuracyError) or not any(self._parts()):
                for path in self._outputs:
                    atomic.remove_scratch(path)
                # The label goes last, so that a kill here leaves a journal that is recognised.
                for path in self.folder.iterdir():
                    if path.name not in (_LABEL, _LOCK):
                        path.unlink()
                (self.folder / _LABEL).unlink()
        finally:
            self._release()

    def _release(self) -> None:
        """Unlock the folder, and remove it if it holds nothing else."""
        self._lock.release()
        with contextlib.suppress(OSError):  # Another job may have taken it already.
            if {path.name for path in self.folder.iterdir()} <= {_LOCK}:
                shutil.rmtree(self.folder)


def _holds(output: Path, record: str) -> bool:
    """Whether `output` is a whole result of the job with this configuration."""
    try:
        return results.read(output)["/"].attrs.get("configuration") == record
    except (OSError, ValueError):
        return False
