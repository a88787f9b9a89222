"""What a user waits for: the first call, with its compilation, and the next."""

from collections.abc import Iterator

from .measure import Ratio, compare
from .processes import ROOT, printed, release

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
for n in range(50, 56):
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
        before, now = (printed(SCRIPT.format(call=call), tree) for tree in (release(), ROOT))
        firsts[name] = now[0]
        yield compare(f"First call / the release's, {name}", now[0], before[0], at_most=1)
        later = (min(times[1:]) for times in (now, before))
        yield compare("  The next, with new settings / the release's", *later, at_most=1.1)
    yield compare(
        "First fit of s / first density", firsts["fit of s"], firsts["Exact, density"], at_most=3
    )
