"""The open line: its error beside SciPy's stable law, a first fit, and the fit's intervals."""

import subprocess
import sys
from collections.abc import Iterator

import numpy as np
from scipy.stats import levy_stable

import jaxlfp as lfp

from .linear import Case
from .measure import Ratio, compare

TRUTH = {"s": 0.7, "friction": 0.02, "noise": 0.05, "skew": 0.6, "mass": 3.0}
FREE = ["s", "friction", "noise", "skew", "initial.density.mass"]
GRID = lfp.Grid(8, lx=900.0)
TIMES, X = np.array([20.0, 80.0, 500.0]), 60 * np.sinh(np.linspace(-3, 3, 25))
FINE, MANY_TIMES = lfp.Grid(1000, lx=900.0), np.linspace(50, 500, 10)
FIRST_CALL = """
import time, numpy as np, jaxlfp as lfp, benchmarks
from benchmarks.open_line import GRID, TIMES, TRUTH, X, release
data = lfp.Observations(TIMES[:, None], X, np.array({data}))
problem = release(**TRUTH | dict(s=0.6))
lfp.solve, lfp.fit
begin = time.perf_counter()
{call}
print(time.perf_counter() - begin)
"""


def release(s, friction, noise, skew, mass):
    """A cold release at a point, in metres and seconds."""
    start = lfp.Gaussian(lfp.Point(0.0, mass), width=0.0)
    return lfp.Problem(s, initial=start, friction=friction, noise=noise, skew=skew, boundary="open")


def observed() -> np.ndarray:
    return np.asarray(lfp.solve(release(**TRUTH), GRID, TIMES, save="density").density_at(X))


def scores(trials: int) -> np.ndarray:
    """(estimate − truth)/standard error for each number, with seeded noise of 2% at each point."""
    clean, found = observed(), []
    for seed in range(trials):
        noisy = clean * (1 + 0.02 * np.random.default_rng(seed).normal(size=clean.shape))
        data = lfp.Observations(TIMES[:, None], X, noisy, sigma=0.02 * clean)
        start = release(0.6, 0.04, 0.1, 0.3, 2.0)
        result = lfp.fit(start, GRID, data, FREE, bounds={"s": (0.51, 1)}, progress=False)
        pairs = zip(FREE, TRUTH.values(), strict=True)
        found.append([(result.values[name] - true) / result.errors[name] for name, true in pairs])
    return np.array(found)


def our_densities():
    return lfp.solve(release(**TRUTH | {"mass": 1.0}), FINE, MANY_TIMES, save="density").density


def references() -> list[Case]:
    return [Case(t, 0.7, 0.02, 0.05, 0.6) for t in MANY_TIMES]


def scipys_densities():
    """A cold release is a stable law, whose scale is a cheap integral."""
    scales = np.array([[case.scale()] for case in references()])
    return levy_stable.pdf(np.asarray(FINE.x), 1.4, 0.6, scale=scales)


def errors_beside_scipy() -> Iterator[Ratio]:
    some = np.r_[0:1000:37, 497:503]
    exact = np.array([case.projection(np.asarray(FINE.x)[some]) for case in references()])
    found = (np.asarray(each())[:, some] for each in (our_densities, scipys_densities))
    errors = [abs(each - exact).max(1) / exact.max(1) for each in found]
    for name, pick in (("worst", np.max), ("best", np.min)):
        mine, scipys = errors[0].max(), pick(errors[1])
        target = {"at_most": 1} if name == "worst" else {}
        detail = f"{mine:.1e} / {scipys:.1e}"
        yield Ratio(
            f"Its error / SciPy's at SciPy's {name} time", mine / scipys, detail=detail, **target
        )


def first_call(call: str) -> float:
    script = FIRST_CALL.format(call=call, data=observed().tolist())
    return min(float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(2))


def run() -> Iterator[Ratio]:
    yield from errors_beside_scipy()
    density = first_call(
        "lfp.solve(problem, GRID, TIMES, save='density').density.block_until_ready()"
    )
    fit = first_call("lfp.fit(problem, GRID, data, ['s'])")
    yield compare("First fit of s / first density, on the open line", fit, density, at_most=3)
    for name, covered in zip(TRUTH, (np.abs(scores(100)) < 1.96).sum(0), strict=True):
        yield Ratio(f"95% intervals of 100 that cover {name}", covered, at_least=90, at_most=99)
