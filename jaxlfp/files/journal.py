"""The folder NAME.nc.parts, where a long job keeps what it has finished."""

import shutil
from pathlib import Path

from . import atomic, results


class Journal:
    """The finished parts of the job that `record` describes, until `output` is written.

    Attributes:
        finished: an interrupted job had already written `output`, and only tidying up remains.
    """

    def __init__(self, output: Path, others: list[Path], record: str, overwrite: bool) -> None:
        self.folder = output.with_name(f"{output.name}.parts")
        self._outputs = [output, *others]
        label = self.folder / "configuration.json"
        resuming = label.is_file() and label.read_text(encoding="utf-8") == record
        self.finished = resuming and not overwrite and _holds(output, record)
        for path in [] if self.finished else self._outputs:
            atomic.require_free(path, overwrite)
        if not resuming and any(self.folder.glob("*.nc")):
            if not overwrite:
                raise FileExistsError(
                    f"{self.folder} holds an unfinished job with other settings. Finish it with "
                    "those settings, choose another name, or ask to overwrite it."
                )
            shutil.rmtree(self.folder)
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise atomic.WriteError(f"Cannot write {self.folder}: {error.strerror}.") from error
        with atomic.writing(label, overwrite=True) as scratch:
            scratch.write_text(record, encoding="utf-8")

    def part(self, index: int) -> Path:
        """Where a part is kept. It exists only if it is whole."""
        return self.folder / f"{index:06}.nc"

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
    try:
        return results.read(output).attrs.get("configuration") == record
    except (OSError, ValueError):
        return False
