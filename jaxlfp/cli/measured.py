"""Other people's data for the examples, which are fetched from their sources and never shipped."""

import hashlib
import os
import tempfile
from pathlib import Path, PurePosixPath
from typing import NamedTuple

_HOST = "https://raw.githubusercontent.com"
_SECONDS_TO_WAIT = 20


class RemoteFile(NamedTuple):
    """A file at one commit of a repository on GitHub, and its `path` among the examples.

    Attributes:
        sha256: None if only the commit fixes its contents.
        original_name: its name at the source, if that differs.
    """

    path: str
    repository: str
    commit: str
    folder: str
    sha256: str | None
    original_name: str = ""

    @property
    def name(self) -> str:
        """The file's name at its source."""
        return self.original_name or PurePosixPath(self.path).name

    @property
    def url(self) -> str:
        """Where it is fetched from."""
        return "/".join([_HOST, self.repository, self.commit, self.folder, self.name])

    def is_at(self, path: Path) -> bool:
        """Whether this very file is there."""
        if not path.is_file() or self.sha256 is None:
            return path.is_file()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() == self.sha256


_DECISIONS = "jvliss/time_to_jump", "cb73fbc34d0b1a05e144b601b4fbe80159ba3c58"
# The number of each person, their condition, and the checksum of their file.
_PEOPLE = """
100_explicitDeadline 20fb3f63039469daeb11ee35fcdde0749fb256d0e4351612891b35817bb24a6f
101_explicitDeadline a60c08537e2e31bf226b269a6bcb8be5ff4819dc1d53c0e911d7c997d746a070
102_acc a155dce641ed7c875d2819e987e6de4e0b22344761cb5703511c3dcf4999dffa
103_explicitDeadline 0b555e229144414d9d786df67b674ee622bf2ee1ee0a1ad189b977848c4efe02
104_acc f9c0bafe820e3e5588566f36672683514b69ef3db5eaa805e6977285c43c5120
105_explicitDeadline 4c54a39dad1f8155d6b5402cb18ef0d2626ff2ace94f16976be58866c6fb835a
106_explicitDeadline 501e99beafdb43bb05dadc2a8f8496a689d7af97ab45357c086a350082c2a5ac
107_implicitDeadline d4cec1cfefdb20b8a9a09e90ab3608aa6531aa9f6a704a55cb8f5f0beff31375
108_explicitDeadline 97565f81fb234b0198bf1d1c4e790a162cbc669cc047ffa7754c71036cecc12f
109_implicitDeadline d8a0680f9bee4adcb42b23308ab627573fc1fb7e75df34c8fcd8cdc6a2bcd6fd
110_implicitDeadline abd1782b1cec9f9b0a45ce07b3d757088a73b0875470c775163f461882fbef55
111_implicitDeadline 06e54a716fcd4fc3b8f4021d6c9ad60a6675640edb5e5c4af6033b3acba4c5bb
112_explicitDeadline 2793602f1db42a2d2554d2faf5c5d875edb7e0eb43ac41c907e8bc5735bc565e
113_implicitDeadline 40bd025e836719605880d9c3bc1bcfba2b1cc414576c4aaf3b4f4c058774856c
114_acc 5b58266e245d7b421485e68c544efc09e1cf692932d718b1b0a1c7744ae1da92
115_acc 2aa6fdb957e468d12bb826530394bb66f95dc3501957347bbb9b2d3677657001
116_implicitDeadline 8966c2ab58e42487d738e1fb61135abf20ce48cdba4845a7a33a4e33ba4f3096
117_explicitDeadline 474cca337e99435ba7882befd5e2229bc630cf88c281fdd5f13a6b2e5704d12b
118_implicitDeadline 8b39f96e4ad46f21b87bb86f68eb0ab88dc4ad9c9620016826d4e87e0498b432
119_implicitDeadline 7e3113a50249886dc494be0f5eead25df21ba80661fd7299d1904f5f593ad8fb
121_acc 133b8256803acbbc287ecc2f2fab4ad6e3a4264d24b507eda6d63bf64b79d893
122_acc 02a524a548bd50aa0fb196d1e01f20b0d250a6d4bd97301a4e9c003bdd30bc74
127_acc f74044fcae4b084e5085f3a4c250afd30856a35e81acfaff10116d6be798eaa2
129_acc 759cad4b3c7f655124f2b70cbda91f703f1ba3ebd2fad5a7925d0f9b104f93f2
"""

SOURCES = [
    RemoteFile(
        "made1/MADE1_pdf_agg10.csv",
        "AlrauneZ/MADE-model-comparison",
        "d82f50914596010e4598ff4b286b82cf591d8274",
        "data",
        "bf081b38749a51dc870e3af2859dc97447678ee6985d5b0988299891af167997",
    ),
    *(
        RemoteFile(
            f"decisions/file{name}.csv", *_DECISIONS, "3_simulators/data/individual_data", sha256
        )
        for name, sha256 in map(str.split, _PEOPLE.strip().splitlines())
    ),
    RemoteFile(
        "decisions/published-estimates.csv",
        *_DECISIONS,
        "3_simulators/estimates_param_estim/estimates_ttj_presimulation_250ep_10000it",
        sha256=None,
        original_name="estimates_net1_levy_no_deadline.csv",
    ),
    RemoteFile(
        "t-cells/t-cells.txt",
        "ingewortel/celltrackR",
        "6824f5aaf8d341fb700a17aaa43583ffeb6adc67",
        "inst/extdata",
        "36d812c197ddac8971d2a8552a005664a629403def223905c6d6094e6c0e02ef",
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
    """If `path` is one of the `SOURCES` and is missing, raise an error that says how to get it."""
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
        checksum = source.sha256 and f"sha256:{source.sha256}"
        fetched = pooch.retrieve(source.url, checksum, path=folder, downloader=downloader)
        return Path(fetched).read_bytes()
