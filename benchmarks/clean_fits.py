"""What the tests for the faults of an experiment cost on clean data, and what an interval costs."""

import functools
import time
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import jaxlfp as lfp

from .measure import Ratio, compare, seconds
from .validation import effects

_RULED_OUT = {
    effects.profile: {"background": False, "amplitude": False, "outliers": False},
    effects.samples: {"detector": lfp.Detector(stray=0), "varying": []},
    effects.exits: {"detector": lfp.Detector(stray=0), "varying": []},
    effects.tracks: {"detector": lfp.Detector(stray=0, blur=0, exposure=0), "varying": []},
}


def compile_seconds(kind: str, count: int) -> float:
    """The time to trace and compile a log-likelihood with its gradient."""
    rng, grid = np.random.default_rng(0), effects.SLAB if kind == "exits" else None
    if kind == "exits":
        records = lfp.Exits(0.1 + 0.4 * rng.exponential(size=count), rng.choice([-1, 1], count))
    elif kind == "samples":
        records = lfp.Samples(1.0, rng.normal(size=count))
    else:
        x = rng.normal(size=(count // 50, 50)).cumsum(1)
        records = lfp.Tracks(np.arange(50), x, track=np.arange(len(x))[:, None])

    def total(s: float) -> jax.Array:
        problem = effects.problem(s, "open" if grid is None else "absorbing")
        return lfp.log_likelihood(problem, grid, records, effects.LIMIT, throw=False).sum()

    jax.clear_caches()
    begin = time.perf_counter()
    jax.jit(jax.value_and_grad(total)).lower(0.8).compile()
    return time.perf_counter() - begin


def run() -> Iterator[Ratio]:
    warnings.simplefilter("ignore")
    for simulate, options in _RULED_OUT.items():
        data, name = simulate(0.8, (), np.random.default_rng(1)), simulate.__name__
        fit = functools.partial(effects.fitted, data)
        usual, bare = seconds(fit, functools.partial(fit, **options), rounds=3)
        yield compare(f"A fit to {name} / one with every term ruled out", usual, bare, at_most=1.5)
        (both,) = seconds(lambda fit=fit: fit().interval("s"), rounds=3)
        yield compare("  Its interval for s / the fit", both - usual, usual, at_most=5)
    for kind in ("exits", "samples", "tracks"):
        few, many = (compile_seconds(kind, count) for count in (1000, 10**6))
        yield compare(f"Compiling for 1,000,000 {kind} / for 1,000", many, few, at_most=1.5)
