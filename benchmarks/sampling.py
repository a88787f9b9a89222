"""The cost of `Particles`: against NumPy with SciPy's sampler, and against `Exact`."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import levy_stable

import jaxlfp as lfp

from .measure import Ratio, compare, numpy_seconds, seconds

S, END, STEPS = 0.7, 2.0, 100
LINE, PLANE = lfp.Grid(64, lx=4.0), lfp.Grid((64, 64), lx=4.0)
BATCH, BATCHES = 2**13, 16


def with_scipy() -> np.ndarray:
    """The same steps from a cold point, in batches that fit in the cache, and without a check."""
    chance, dt, counts = np.random.default_rng(0), END / STEPS, np.zeros(LINE.nx)
    spread = (-np.expm1(-2 * S * dt) / (2 * S)) ** (0.5 / S)
    for _ in range(BATCHES):
        x, v = np.zeros((2, BATCH))
        for _ in range(STEPS):
            jump = levy_stable.rvs(2 * S, 0, size=BATCH, random_state=chance)
            after = v * np.exp(-dt) + spread * jump
            x, v = x + dt ** (0.5 / S) * jump - (after - v), after
        counts += np.histogram(x, LINE.nx, (-LINE.lx, LINE.lx))[0]
    return counts / (BATCH * BATCHES * LINE.dx)


def against_scipy() -> Ratio:
    problem = lfp.Problem(S, initial=lfp.Gaussian(lfp.Point(), width=0), boundary="open")

    def ours():
        method = lfp.Particles(BATCH * BATCHES, END / STEPS)
        return lfp.solve(problem, LINE, [END], method, "density")

    solution = ours()
    assert solution.steps == STEPS
    assert np.abs((solution.density - with_scipy()) / solution.density_error).max() < 7
    slow, (fast,) = numpy_seconds(with_scipy, rounds=1), seconds(ours, rounds=3)
    return compare("The same scheme on SciPy's sampler / Particles", slow, fast, at_least=2)


def against_exact() -> Ratio:
    """The time of a smaller run is scaled to a standard error of 1e-3 of the peak."""
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), drift=(1.0, 0.0), width=0.2)
    problem, n = lfp.Problem(S, initial=start, magnetic=3.0, boundary="open"), 2**19

    def counted():
        return lfp.solve(problem, PLANE, [END], lfp.Particles(n, 0.1))

    solution = counted()
    factor = float(solution.density_error.max() / solution.density.max() / 1e-3) ** 2
    (slow,), (fast,) = seconds(counted, rounds=1), seconds(lambda: lfp.solve(problem, PLANE, [END]))
    detail = f"{factor:.0f} × {slow:.3g} s ({factor * n:.1e} particles) / {fast * 1e3:.3g} ms"
    name = "Particles / Exact on an open 64 × 64 plane, error 1e-3"
    return Ratio(name, factor * slow / fast, at_least=1000, detail=detail)


def run() -> Iterator[Ratio]:
    yield against_scipy()
    yield against_exact()
