"""Other people's data for the examples, which are fetched from their sources and never shipped."""

import hashlib
import os
import tempfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_HOST = "https://raw.githubusercontent.com"
_SECONDS_TO_WAIT = 20


class RemoteFile(NamedTuple):
    """A file at one commit of a repository on GitHub, and its `path` among the examples."""

    path: str
    repository: str
    commit: str
    folder: str
    sha256: str

    @property
    def name(self) -> str:
        """The file's name, here and at its source."""
        return PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        """Where it is fetched from."""
        return "/".join([_HOST, self.repository, self.commit, self.folder, self.name])

    def is_at(self, path: Path) -> bool:
        """Whether this very file is there."""
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256


SOURCES = [
    RemoteFile(
        "made1/MADE1_pdf_agg10.csv",
        "AlrauneZ/MADE-model-comparison",
        "d82f50914596010e4598ff4b286b82cf591d8274",
        "data",
        "bf081b38749a51dc870e3af2859dc97447678ee6985d5b0988299891af167997",
    ),
]


class UnavailableError(Exception):
    """A file cannot be had. The message is the reason, as a clause."""


def obtain(source: RemoteFile) -> bytes:
    """The file's contents, from the folder JAXLFP_DATA_DIR or else from its source."""
    reasons = []
    if folder := os.environ.get("JAXLFP_DATA_DIR"):
        places = [Path(folder).expanduser() / name for name in (source.path, source.name)]
        if (found := next(filter(source.is_at, places), None)) is not None:
            return found.read_bytes()
        is_changed = any(place.is_file() for place in places)
        reasons.append(f"JAXLFP_DATA_DIR has {'a changed' if is_changed else 'no'} copy")
    if os.environ.get("JAXLFP_OFFLINE", "").lower() not in ("", "0", "false", "no"):
        raise UnavailableError(", and ".join([*reasons, "JAXLFP_OFFLINE is set"]))
    try:
        return _download(source)
    except OSError as error:
        reasons.append(f"the download failed ({type(error).__name__})")
    except ValueError:
        reasons.append("the download does not match its checksum")
    raise UnavailableError(", and ".join(reasons))


def require_fetched(path: Path) -> None:
    """If this is one of these files and is missing, say how to get it."""
    for source in SOURCES:
        if path.match(source.path) and not path.exists():
            raise FileNotFoundError(
                f"{path} does not exist. `jaxlfp examples` fetches it from {source.url}"
            )


def _download(source: RemoteFile) -> bytes:
    import pooch  # Other commands need not wait for it.

    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(timeout=_SECONDS_TO_WAIT)
    with tempfile.TemporaryDirectory() as folder:
        checksum = f"sha256:{source.sha256}"
        fetched = pooch.retrieve(source.url, checksum, path=folder, downloader=downloader)
        return Path(fetched).read_bytes()
