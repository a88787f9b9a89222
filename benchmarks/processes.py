"""Scripts in new processes, on this code or on the last release."""

import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "19f12b2"  # Version 0.2.0


@functools.cache
def _unpacked() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder.name, filter="data")  # noqa: SIM115
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder.name], check=True)
    return folder


def release() -> Path:
    """The tree of the last release, from the history of this clone."""
    return Path(_unpacked().name)


def environment(tree: Path, cache: str) -> dict[str, str]:
    """That of a process which imports jaxlfp from this tree, and has no cache but this folder."""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    return kept | {"PYTHONPATH": str(tree), "JAXLFP_CACHE_DIR": str(Path(cache) / "cache")}


def printed(script: str, tree: Path, cache: str | None = None) -> list[float]:
    """The numbers that a script prints. Without a `cache`, it gets an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        command, variables = [sys.executable, "-c", script], environment(tree, cache or empty)
        return list(map(float, subprocess.check_output(command, cwd=tree, env=variables).split()))
