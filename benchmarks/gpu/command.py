"""Check JAX's default device against the host, and time both.

Each part has a process of its own, so that no failure stops another. Several compile at once, and
then they are timed one at a time.
"""

import argparse
import json
import multiprocessing
import os
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Lock
from typing import Any

from ..measure import Ratio, hardware
from . import agreement, timings
from .floors import Ceilings, measured_ceilings

PARTS = (*agreement.CASES, *timings.CASES)
_PATIENCE = 240  # In seconds, for a part to compile, and again for it to be timed.
_TIME_TO_EXIT = 3


def _work(name: str, small: bool, parent: Connection) -> None:
    """Send a part's figures. A timed part first says that it is ready, and waits for its turn."""
    try:
        if name in agreement.CASES:
            parent.send(agreement.differences(name))
            return
        timings.use_every_processor()
        measure = timings.CASES[name](small)
        parent.send([])
        parent.send(list(measure(parent.recv())))
    except Exception:
        parent.send(traceback.format_exc(-8))


class Part:
    """The process of one part.

    Attributes:
        error: why it failed, or "".
    """

    def __init__(self, name: str, small: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self.name, self.error, (self.pipe, its_end) = name, "", context.Pipe()
        self.process = context.Process(target=_work, args=(name, small, its_end), daemon=True)
        self.process.start()
        its_end.close()
        self.figures = self._answer()

    def timed(self, ceilings: Ceilings) -> "Part":
        if not self.error:
            self.pipe.send(ceilings)
            self.figures = self._answer()
        return self

    def end(self) -> None:
        """Free the device's memory, even if the process hangs."""
        self.process.join(_TIME_TO_EXIT)
        self.process.kill()

    def _answer(self) -> list[Ratio]:
        try:
            in_time = self.pipe.poll(_PATIENCE)
            answer = self.pipe.recv() if in_time else f"It took over {_PATIENCE} s."
        except EOFError:
            answer = "Its process ended without an answer."
        if isinstance(answer, str):
            self.error, answer = answer, []
        return answer


class Record:
    """The results so far. Each is printed, and the file is written anew, as it arrives."""

    def __init__(self, file: Path, has_targets_of_speed: bool) -> None:
        self.file, self.has_targets_of_speed, self.lock = file, has_targets_of_speed, Lock()
        self.content: dict[str, Any] = {"hardware": hardware(), "parts": {}}
        self.faults, self.begin = 0, time.monotonic()
        print(self.content["hardware"], flush=True)

    def add(self, part: Part) -> None:
        part.end()
        figures = part.figures
        if part.name in timings.CASES and not self.has_targets_of_speed:
            figures = [Ratio(each.name, each.value, detail=each.detail) for each in figures]
        with self.lock:
            self.faults += bool(part.error) + sum(not each.met for each in figures)
            rows = [each.as_json() for each in figures]
            self.content["parts"][part.name] = {"figures": rows, "error": part.error or None}
            self.content["seconds"] = round(time.monotonic() - self.begin)
            self.file.write_text(json.dumps(self.content, indent=2), encoding="utf-8")
            lines = [f"{part.name} FAILED\n{part.error}"] if part.error else figures
            print(*lines, sep="\n", flush=True)


def main(arguments: list[str]) -> int | str:
    """Run the parts. The result is for `sys.exit`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, which suit a CPU")
    parser.add_argument("--json", type=Path, default=Path("gpu.json"), help="the file of results")
    parser.add_argument(
        "--jobs",
        type=int,
        default=max((os.cpu_count() or 1) * 2 // 3, 2),
        help="how many parts compile at once; lower it if the device runs out of memory",
    )
    options = parser.parse_args(arguments)
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {', '.join(unknown)}; choose from {', '.join(PARTS)}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    checked, timed = (
        [name for name in options.parts or PARTS if name in each.CASES]
        for each in (agreement, timings)
    )
    # Each process would otherwise reserve three quarters of the device's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    record = Record(options.json, has_targets_of_speed=not options.small)
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(lambda name: record.add(Part(name, options.small)), checked))
        if timed:
            ceilings = measured_ceilings(options.small)
            record.content["ceilings"] = ceilings._asdict()
            print(ceilings, flush=True)
        for begin in range(0, len(timed), options.jobs):
            names = timed[begin : begin + options.jobs]
            for part in list(pool.map(lambda name: Part(name, options.small), names)):
                record.add(part.timed(ceilings))
    return f"\nParts failed and targets missed: {record.faults}" if record.faults else 0
