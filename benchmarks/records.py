"""Samples, tracks and breakthrough curves: the cover of intervals, and the cost of a likelihood."""

import dataclasses
import warnings
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxlfp as lfp

from . import simulated
from .measure import Ratio, compare, peak_bytes, seconds

DEFAULTS = lfp.Problem(
    0.6, initial=lfp.Gaussian(lfp.Point(), width=0.0), force=0.0, boundary="open"
)
LIMIT, GRID = lfp.DiffusionLimit(), lfp.Grid(100, lx=100.0)


def samples(rng, count=1000):
    t = rng.choice([1.0, 3.0], count)
    return lfp.Samples(
        t, 50 * t + (2 * t) ** (1 / 1.4) * simulated.jumps(rng, 0.7, 0.5, t.shape)[:, 0]
    )


def series(rng, count=2000):
    _, v = simulated.paths(rng, 0.7, 2.0, 0.5, 0.1, count, 1, force=1.0, skew=0.4, parts=1)
    return lfp.Tracks(0.1 * np.arange(count), v=v.ravel())


def tracks(rng, count=5000):
    x, _ = simulated.paths(rng, 0.7, 1.0, 0.5, 0.25, 50, count // 50)
    blurred = x[..., 0] + 0.05 * rng.normal(size=x.shape[:2])
    return lfp.Tracks(0.25 * np.arange(50)[:, None], blurred, track=np.arange(count // 50))


KINDS = {
    "samples": (samples, {"s": 0.7, "skew": 0.5, "force": 50.0, "noise": 2.0}, LIMIT),
    "a series of v": (
        series,
        {"s": 0.7, "skew": 0.4, "force": 1.0, "friction": 2.0, "noise": 0.5},
        None,
    ),
    "tracks of x": (tracks, {"s": 0.7, "friction": 1.0, "noise": 0.5, "detector.blur": 0.05}, None),
}


def cover(kind: str) -> Iterator[Ratio]:
    """Each fit starts from the defaults, and an interval is 1.96 standard errors to each side."""
    (draw, truth, method), counts = KINDS[kind], 0
    for seed in range(100):
        result = lfp.fit(
            DEFAULTS, None, draw(np.random.default_rng(seed)), list(truth), method, progress=False
        )
        counts += np.array(
            [abs(result.values[k] - z) < 1.96 * result.errors[k] for k, z in truth.items()]
        )
    for name, count in zip(truth, counts, strict=True):
        yield Ratio(f"95% intervals that cover, of 100: {kind}, {name}", count, 99, 88)


def growth(kind: str) -> Iterator[Ratio]:
    draw, truth, method = KINDS[kind]

    def total(records, point):
        numbers = dict(zip(truth, point, strict=True))
        detector = lfp.Detector(blur=numbers.pop("detector.blur", 0.0))
        problem = dataclasses.replace(DEFAULTS, **numbers)
        return lfp.log_likelihood(problem, None, records, method, detector=detector).sum()

    point, rng = np.array(list(truth.values())), np.random.default_rng(0)
    jobs = [jax.value_and_grad(partial(total, draw(rng, count))) for count in (10**6, 10**5)]
    times = seconds(*(partial(jax.jit(job), point) for job in jobs), rounds=3)
    yield compare(f"Value and gradient, 1e6 points / 1e5: {kind}", *times, at_most=15)
    more, fewer = (peak_bytes(job, point) for job in jobs)
    yield Ratio("  Its memory", more / fewer, 15, detail=f"{more / 1e6:.0f} MB")


def is_found(result, truth) -> bool:
    near = (abs(result.values[name] - z) < 4 * result.errors[name] for name, z in truth.items())
    return result.converged and all(near)


def breakthrough_curves() -> Iterator[Ratio]:
    found = unannounced = 0
    for seed in range(50):
        curve, truth = simulated.breakthrough(seed)
        result = lfp.fit(
            DEFAULTS, GRID, lfp.Observations(*curve), list(truth), LIMIT, progress=False
        )
        found += is_found(result, truth)
        unannounced += result.converged and not is_found(result, truth)
    yield Ratio("Breakthrough curves that are fitted from the defaults, of 50", found, at_least=48)
    yield Ratio("  Those that are not, and do not say so", unannounced, at_most=0)


def many_times(method) -> Ratio:
    truth = dataclasses.replace(DEFAULTS, s=0.7, force=2.0, noise=0.3, skew=0.5)
    errors = 1e-3 * np.random.default_rng(0).normal(size=10_000)

    def job(t, x):
        density = lfp.solve(truth, lfp.Grid(4), t, method, "density").density_at(x).ravel()
        data = lfp.Observations(t, x, density + errors)
        free = ["s", "skew", "force", "noise"]
        return lambda: lfp.fit(DEFAULTS, GRID, data, free, method, progress=False).covariance

    jobs = job(np.linspace(5, 60, 10_000), 40.0), job([20.0], np.linspace(0, 100, 10_000))
    name = f"A fit to 10,000 times / to 10,000 positions: {type(method).__name__}"
    return compare(name, *seconds(*jobs, rounds=3), at_most=3)


def run() -> Iterator[Ratio]:
    yield from map(many_times, (LIMIT, lfp.Exact()))
    for kind in KINDS:
        yield from growth(kind)
    with warnings.catch_warnings(action="ignore", category=lfp.AccuracyWarning):
        yield from breakthrough_curves()
        for kind in KINDS:
            yield from cover(kind)
