"""What a user of the command line waits for, from the start of the process to its end."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .measure import compare

EXAMPLES = Path(__file__).parents[1] / "examples"
BARE = """
import jax, equinox, xarray, h5netcdf, matplotlib.pyplot
jax.jit(lambda x: 2 * x)(1.0).block_until_ready()
"""
TARGETS = {"gaussian": ({"at_most": 3}, {"at_most": 2})}


def process_seconds(folder: str, *arguments: str) -> float:
    """The time of a new Python process in this folder, which also holds its cache."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k or "XDG" in k}
    environment["JAXLFP_CACHE_DIR"] = str(Path(folder) / "cache")
    begin = time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - begin


def bare_empty_and_filled(example: Path) -> list[float]:
    command = "-m", "jaxlfp", "run", str(example), "--overwrite"
    with tempfile.TemporaryDirectory() as folder:
        return [process_seconds(folder, *job) for job in (("-c", BARE), command, command)]


def run() -> Iterator:
    for example in sorted(EXAMPLES.glob("*.toml")):
        rounds = [
            bare_empty_and_filled(example) for _ in range(3 if example.stem in TARGETS else 1)
        ]
        bare, *times = map(min, zip(*rounds, strict=True))
        targets = TARGETS.get(example.stem, ({}, {}))
        for cache, seconds, target in zip(("empty", "filled"), times, targets, strict=True):
            yield compare(f"{example.name}, {cache} cache / bare imports", seconds, bare, **target)
