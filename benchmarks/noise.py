"""What a tempering or a Brownian part costs, against the stable problem, in new processes."""

import subprocess
import sys
import time
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .measure import Ratio, compare

TERMS = {"stable": {}, "tempering": {"tempering": 1.0}, "brownian": {"brownian": 0.2}}
POINT, WAVE = lfp.Gaussian(lfp.Point(0.2), width=0.5), lfp.Gaussian(lambda x: 1 + jnp.cos(x) / 2)
LIMIT, TRAP = lfp.DiffusionLimit(), {"force": lfp.Harmonic(400.0)}

# The arguments of the problem, the method, and what is saved.
CASES = {
    "Exact, periodic f": ({"initial": WAVE}, None, "f"),
    "Exact, open density": ({"initial": POINT, "boundary": "open"}, None, "density"),
    "Exact, open f": ({"initial": POINT, "boundary": "open"}, None, "f"),
    "Exact, a ringing trap": ({"initial": POINT, "boundary": "open", **TRAP}, None, "density"),
    "VelocityFourier": ({"initial": WAVE, "force": lambda t, x: -jnp.sin(x)}, None, "density"),
    "DiscreteOrdinates": ({"initial": POINT, "boundary": "absorbing"}, None, "density"),
    "The limit, open": ({"initial": POINT, "boundary": "open"}, LIMIT, "density"),
    "The limit, walls": ({"initial": POINT, "boundary": "absorbing"}, LIMIT, "density"),
    "Particles": ({"initial": POINT}, lfp.Particles(100_000, 0.02), "density"),
}


def timed(name: str, term: str) -> None:
    arguments, method, save = CASES[name]
    for s in (0.7, 0.71, 0.72, 0.73):
        problem, begin = lfp.Problem(s, 0.5, **arguments, **TERMS[term]), time.perf_counter()
        np.asarray(lfp.solve(problem, lfp.Grid(64, 64), [1.0, 2.0], method, save).density)
        print(time.perf_counter() - begin)


def in_a_new_process(name: str, term: str) -> list[float]:
    command = [sys.executable, "-m", __name__, name, term]
    return [*map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())]


def run() -> Iterator[Ratio]:
    for name in CASES:
        stable, *others = (in_a_new_process(name, term) for term in TERMS)
        for term, own in zip(list(TERMS)[1:], others, strict=True):
            yield compare(f"{name}, with {term} / stable: first", own[0], stable[0], at_most=3)
            yield compare("  later", min(own[1:]), min(stable[1:]), at_most=3)


if __name__ == "__main__":
    lfp.configure(cache=False)
    timed(*sys.argv[1:])
