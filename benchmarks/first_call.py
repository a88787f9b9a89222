"""What a user waits for: the first call, with its compilation, and the next."""

import subprocess
import sys
from collections.abc import Iterator

from .measure import Ratio, compare

SCRIPT = """
import time, warnings, benchmarks, jaxlfp as lfp
from benchmarks.cases import gaussian, trap, wave
warnings.simplefilter("ignore")
grid, small = lfp.Grid(200, 128, 5.0), lfp.Grid(32)
free, forced = lfp.Problem(0.6, 1.0, gaussian), lfp.Problem(0.75, 1.0, wave, trap)
data = lfp.Observations(0.5, [0.0, 0.3, 1.0], [0.44, 0.3, 0.02])
lfp.solve, lfp.fit
for n in (50, 51):
    begin = time.perf_counter()
    {call}
    print(time.perf_counter() - begin)
"""
CALLS = {
    "Exact, density": "lfp.solve(free, grid, [n / 100], save='density')",
    "Exact, f": "lfp.solve(free, grid, [n / 100])",
    "MicroMacro": "lfp.solve(free, grid, [0.5], lfp.MicroMacro(0.5 / n))",
    "VelocityFourier, given step": "lfp.solve(forced, small, [1.0], lfp.VelocityFourier(1 / n))",
    "VelocityFourier, chosen step": "lfp.solve(forced, small, [n / 50])",
    "fit of s": "lfp.fit(free, grid, data, {'s': n / 100})",
}


def run() -> Iterator[Ratio]:
    firsts = {}
    for name, call in CALLS.items():
        command = [sys.executable, "-c", SCRIPT.format(call=call)]
        first, second = map(float, subprocess.check_output(command, text=True).split())
        firsts[name] = first
        detail = f"{first:.3g} s / {second:.3g} s"
        yield Ratio(f"First call / next with new settings, {name}", first / second, detail=detail)
    yield compare(
        "First fit of s / first density", firsts["fit of s"], firsts["Exact, density"], at_most=3
    )
