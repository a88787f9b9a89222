"""`Stable.logpdf` beside SciPy and the packages levy-stable and levy-stable-jax."""

import importlib.util
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from scipy.stats import levy_stable

import jaxlfp as lfp

from .measure import Ratio, compare, numpy_seconds, seconds
from .references import stable_logarithms

COUNT, SAMPLE, SKEW = 100_000, 200, 0.3


def ours(x, s):
    return lfp.Stable(s, SKEW, parameterization="S0").logpdf(x)


def scipys(x, s):
    return levy_stable.logpdf(x + SKEW * np.tan(np.pi * s), 2 * s, SKEW)


def others():
    """Those that are installed, each with the least ratio of times that is aimed at."""
    if importlib.util.find_spec("levy"):
        import levy

        yield "levy-stable", lambda x, s: levy.logpdf(x, alpha=2 * s, beta=SKEW), 5
    if importlib.util.find_spec("levy_stable_jax"):
        import levy_stable_jax

        yield (
            "levy-stable-jax",
            jax.jit(lambda x, s: levy_stable_jax.logpdf(x, 2 * s, SKEW)),
            -np.inf,
        )


def run() -> Iterator[Ratio]:
    x = np.asarray(lfp.Stable(0.7, SKEW, parameterization="S0").sample(jax.random.key(0), COUNT))
    indices = (0.7 + 1e-4 * step for step in itertools.count())
    rows = np.argsort(x)[[0, 30, 1000, 20_000, 50_000, 80_000, -1000, -30, -1]]
    exact = [stable_logarithms(each, 0.7123, SKEW, "S0")[0] for each in x[rows]]

    def error(values):
        return abs(np.asarray(values) - exact).max()

    (time,) = seconds(lambda: ours(x, next(indices)), rounds=30)
    least = error(ours(x, 0.7123)[rows])
    yield Ratio("The largest error in a log-density, against mpmath", least, at_most=1e-8)
    theirs = numpy_seconds(lambda: scipys(x[:SAMPLE], next(indices))) * COUNT / SAMPLE
    yield compare("SciPy / ours, for 100,000 points and a new s", theirs, time, at_least=3000)
    yield Ratio("  Its error", error(scipys(x[rows], 0.7123)))
    for name, other, target in others():
        theirs = numpy_seconds(lambda other=other: other(x, next(indices)))
        yield compare(f"{name} / ours", theirs, time, at_least=target)
        yield Ratio("  Its error", error(other(x[rows], 0.7123)), at_least=least)
