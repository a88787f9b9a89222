"""What a user of the command line waits for, from the start of the process to its end."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .measure import compare
from .processes import ROOT, environment, release

BARE = """
import jax, equinox, xarray, h5netcdf, matplotlib.pyplot
jax.jit(lambda x: 2 * x)(1.0).block_until_ready()
"""
TARGETS = {"gaussian": ({"at_most": 2.5}, {"at_most": 1.6})}


def bare_empty_and_filled(example: Path, tree: Path) -> list[float]:
    """The times of new processes: the bare imports, and the example twice with one cache."""
    command, times = ("-m", "jaxlfp", "run", str(example), "--overwrite"), []
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": environment(tree, folder), "capture_output": True}
        for job in (("-c", BARE), command, command):
            begin = time.perf_counter()
            subprocess.run([sys.executable, *job], check=True, **options)
            times.append(time.perf_counter() - begin)
    return times


def run() -> Iterator:
    for example in sorted((ROOT / "examples").glob("*.toml")):
        if "[fit]" in example.read_text(encoding="utf-8"):
            continue
        rounds = range(3 if example.stem in TARGETS else 1)
        bare, *times = map(
            min, zip(*(bare_empty_and_filled(example, ROOT) for _ in rounds), strict=True)
        )
        _, *before = bare_empty_and_filled(example, release())
        for index, cache in enumerate(("empty", "filled")):
            name = f"{example.name}, {cache} cache"
            yield compare(f"{name} / the release's", times[index], before[index], at_most=1.1)
            if example.stem in TARGETS:
                yield compare(
                    f"{name} / bare imports", times[index], bare, **TARGETS[example.stem][index]
                )
