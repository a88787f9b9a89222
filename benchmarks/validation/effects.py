"""Fits with default settings to simulated data that have the faults of real experiments.

    python -m benchmarks.validation.effects [--count 100] [--seed 0] [PATTERN]

For each fault, alone and in pairs, it counts how often s = 1 is rejected at 5% for Brownian
particles, and how often the 95% interval holds the truth for s = 0.8. A refusal counts as a miss.
"""

import argparse
import itertools
import re
import time
import warnings

import numpy as np
from scipy import stats

import jaxlfp as lfp

LIMIT, SLAB = lfp.DiffusionLimit(), lfp.Grid(16, lx=1.0)
PARTS = 8  # Of a frame.


def problem(s, boundary="open"):
    return lfp.Problem(s, initial=lfp.Gaussian(lfp.Point(0.0), width=0.0), boundary=boundary)


def jumps(s, shape, rng):
    """Isotropic stable vectors of scale 1, along the last axis, by Kanter's subordinator."""
    angle, wait = np.pi * rng.random((*shape[:-1], 1)), rng.exponential(size=(*shape[:-1], 1))
    mixing = np.sin(s * angle) / np.sin(angle) ** (1 / s)
    mixing *= (np.sin((1 - s) * angle) / wait) ** ((1 - s) / s)
    return np.sqrt(2 * mixing) * rng.standard_normal(shape)


def tracks(s, effects, rng, count=40, length=50):
    steps = jumps(s, (count, length * PARTS, 2), rng) * PARTS ** (-0.5 / s)
    if "unequal" in effects:
        steps *= np.exp(0.4 * rng.standard_normal((count, 1, 1)))
    x = steps.cumsum(1).reshape(count, length, PARTS, 2)
    x = x.mean(2) if "exposure" in effects else x[:, :, 0]
    blur = np.hypot(0.8 * ("blur" in effects), np.array([0, 2.0]) * ("blur along y" in effects))
    x += blur * rng.standard_normal(x.shape)
    if "glitches" in effects:
        x += (rng.random((count, length, 1)) < 0.005) * rng.uniform(-60, 60, x.shape)
    return lfp.Tracks(np.arange(length), x, track=np.arange(count)[:, None])


def profile(s, effects, rng):
    x = np.linspace(-15.0, 15.0, 121)
    density = np.asarray(lfp.Stable(s).pdf(x)) * (1.3 if "amplitude" in effects else 1.0)
    density = density + 0.01 * ("background" in effects)
    sigma = 0.0005 + 0.04 * density if "uneven noise" in effects else 0.003
    density += sigma * rng.standard_normal(len(x))
    if "outliers" in effects:
        density[rng.choice(len(x), 2)] += rng.uniform(0.05, 0.4, 2)
    return lfp.Observations(1.0, x, density.clip(0) if "clipped" in effects else density)


def samples(s, effects, rng):
    x = jumps(s, (500, 1), rng)[:, 0]
    if "unequal" in effects:
        x *= np.exp(0.4 * rng.standard_normal(len(x)))
    if "one glitch" in effects:
        x[0] = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 3)
    if "strays" in effects:
        x[1:11] = stats.uniform(-200, 400).rvs(10, rng)
    return lfp.Samples(1.0, x)


def exits(s, effects, rng):
    seed = int(rng.integers(2**31))
    drawn = lfp.draw_exits(problem(s, "absorbing"), SLAB, 400, LIMIT, seed=seed)
    t = drawn.t * np.exp(0.6 * ("unequal" in effects) * rng.standard_normal(len(drawn)))
    t[0] = 0.01 if "one early" in effects else t[0]
    t[1] = 999.0 if "one late" in effects else t[1]
    return lfp.Exits(t, drawn.side)


EFFECTS = {
    profile: ("background", "amplitude", "outliers", "uneven noise", "clipped"),
    samples: ("one glitch", "strays", "unequal"),
    exits: ("one early", "one late", "unequal"),
    tracks: ("unequal", "glitches", "exposure", "blur", "blur along y"),
}


def fitted(data, **options):
    is_exits = isinstance(data, lfp.Exits)
    start, grid = (problem(0.9, "absorbing"), SLAB) if is_exits else (problem(0.9), None)
    return lfp.fit(start, grid, data, ["s", "noise"], LIMIT, progress=False, **options)


def counted(simulate, effects, count, seed):
    """The rejections, the refusals, the intervals that cover, and the fits that added a term."""
    rejected = refused = covered = 0
    added = [0, 0]
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        result = fitted(simulate(1.0, effects, rng))
        try:
            rejected += result.brownian_test().p_value < 0.05
        except ValueError:
            refused += 1
        flights = fitted(simulate(0.8, effects, rng))
        # The interval holds the truth just if the deviance there is small, which takes one search.
        covered += flights.likelihood.profiler.deviance("s", 0.8)[0] < 3.84
        added = np.add(added, [bool(result.added), bool(flights.added)])
    return rejected, refused, covered, added


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options, missed = parser.parse_args(), 0
    lfp.configure()
    warnings.simplefilter("ignore")
    for simulate, known in EFFECTS.items():
        for effects in (z for size in range(3) for z in itertools.combinations(known, size)):
            name = f"{simulate.__name__}: {' + '.join(effects) or 'clean'}"
            if re.search(options.pattern, name):
                begin, count = time.perf_counter(), options.count
                rejected, refused, covered, added = counted(simulate, effects, count, options.seed)
                missed += rejected + refused > 0.1 * count or covered < 0.88 * count
                missed += not effects and max(added) > 0.05 * count
                print(
                    f"{name}: of {count}, {rejected} rejected, {refused} refused, {covered} "
                    f"covered; terms added in {added[0]} and {added[1]}; "
                    f"{time.perf_counter() - begin:.0f} s",
                    flush=True,
                )
    raise SystemExit(f"Targets missed: {missed}" if missed else 0)


if __name__ == "__main__":
    main()
