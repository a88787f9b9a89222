"""What a user waits for: the first call, with its compilation, and the next."""

import subprocess
import sys
from collections.abc import Iterator

from .measure import Ratio, compare

SCRIPT = """
import time, warnings, benchmarks, jax, jaxlfp as lfp
from benchmarks.cases import gaussian, trap, wave
from benchmarks.escaping import bump
warnings.simplefilter("ignore")
grid, small = lfp.Grid(200, 128, 5.0), lfp.Grid(32)
free, forced = lfp.Problem(0.6, 1.0, gaussian), lfp.Problem(0.75, 1.0, wave, trap)
data = lfp.Observations(0.5, [0.0, 0.3, 1.0], [0.44, 0.3, 0.02])
puff = lfp.Gaussian(lfp.Point(0.0), width=0.0)
release = lfp.Problem(0.7, initial=puff, boundary="open")
cloud = lfp.Gaussian(lfp.Point((0.0, 0.0)), (1.0, 0.0), 0.0)
magnetised = lfp.Problem(0.7, initial=cloud, magnetic=3.0, boundary="open")
plane, interval = lfp.Grid((96, 96), lx=3.0), lfp.Grid(100, lx=1.0)
def walled(n): return lfp.Problem(0.75, n / 500, bump, boundary="absorbing")
lfp.solve, lfp.fit, lfp.exit_time
for n in (50, 51):
    begin = time.perf_counter()
    jax.block_until_ready({call})
    print(time.perf_counter() - begin)
"""
CALLS = {
    "Exact, density": "lfp.solve(free, grid, [n / 100], save='density')",
    "Exact, f": "lfp.solve(free, grid, [n / 100])",
    "Exact, open density": "lfp.solve(release, grid, [n / 25], save='density')",
    "Exact, open f": "lfp.solve(release, grid, [n / 25])",
    "Exact, magnetised plane": "lfp.solve(magnetised, plane, [n / 25])",
    "Particles, that plane": "lfp.solve(magnetised, plane, [2.0], lfp.Particles(10**5, 0.02, n))",
    "MicroMacro": "lfp.solve(free, grid, [0.5], lfp.MicroMacro(0.5 / n))",
    "VelocityFourier, given step": "lfp.solve(forced, small, [1.0], lfp.VelocityFourier(1 / n))",
    "VelocityFourier, chosen step": "lfp.solve(forced, small, [n / 50])",
    "exit_time": "lfp.exit_time(walled(n), interval)",
    "DiscreteOrdinates, density": "lfp.solve(walled(n), interval, [0.8], save='density')",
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
