"""Fits of s and the tempering to simulated samples and tracks, with default settings.

    python -m benchmarks.validation.tempered [--count 100] [--seed 0] [KIND ...]

It counts the 95% intervals that hold the truth. The kind "stable" has samples without tempering,
and counts how often `stable_test` rejects that at 5%.
"""

import argparse
import time
import warnings

import numpy as np

import jaxlfp as lfp

from .effects import LIMIT, jumps, problem
from .survey.references import exponent

S, TEMPERING, FREE = 0.4, 0.2, ["s", "noise", "tempering"]
_CELLS, _STEP = 2**17, 4e-3


def increments(shape, rng, s=S, tempering=TEMPERING):
    """Tempered increments of a unit time, by inverting their distribution from an FFT."""
    k = 2 * np.pi * np.fft.rfftfreq(_CELLS, _STEP)
    masses = np.fft.fftshift(np.fft.irfft(np.exp(-exponent(k, s, 0.0, tempering))))
    return np.interp(
        rng.random(shape), masses.cumsum(), (np.arange(_CELLS) - _CELLS / 2 + 0.5) * _STEP
    )


def samples(rng):
    return lfp.Samples(1.0, increments(1000, rng))


def tracks(rng):
    return lfp.Tracks(
        np.arange(50), increments((40, 50), rng).cumsum(1), track=np.arange(40)[:, None]
    )


def fitted(data, **options):
    return lfp.fit(problem(0.7), None, data, FREE, LIMIT, progress=False, **options)


def covers(data):
    """For s and the tempering, whether the interval holds the truth."""
    result, truth = fitted(data), {"s": S, "tempering": TEMPERING}
    intervals = {name: result.interval(name) for name in truth}
    return [low < truth[name] < high for name, (low, high) in intervals.items()]


def is_rejected(rng):
    data = lfp.Samples(1.0, jumps(0.6, (1000, 1), rng)[:, 0])
    options = {"detector": lfp.Detector(stray=0), "varying": []}
    return fitted(data, **options).likelihood.stable_test("tempering").p_value < 0.05


KINDS = {
    "samples": lambda rng: covers(samples(rng)),
    "tracks": lambda rng: covers(tracks(rng)),
    "stable": is_rejected,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS))
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options, missed = parser.parse_args(), 0
    lfp.configure()
    warnings.simplefilter("ignore")
    for kind in options.kinds:
        begin, count = time.perf_counter(), options.count
        found = np.sum(
            [KINDS[kind](np.random.default_rng([options.seed, n])) for n in range(count)], 0
        )
        missed += found > 0.1 * count if kind == "stable" else found.min() < 0.88 * count
        print(f"{kind}: {found} of {count}; {time.perf_counter() - begin:.0f} s", flush=True)
    raise SystemExit(f"Targets missed: {missed}" if missed else 0)


if __name__ == "__main__":
    main()
