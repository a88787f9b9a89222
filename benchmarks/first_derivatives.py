"""Derivatives outside `jit`, against solves: each first call in a new process without a cache."""

import subprocess
import sys
import time
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .measure import Ratio, compare, seconds

RING, SLAB, LIMIT = lfp.Grid(32, 64), lfp.Grid(32, lx=1.0), lfp.DiffusionLimit()


def released(boundary):
    return {"initial": lfp.Gaussian(lfp.Point(0.1), width=0.5), "boundary": boundary}


def cases():
    """For each, the terms of the problem, the grid, the times or None, and the method."""
    wave = {"initial": lfp.Gaussian(lambda x: 1 + 0.3 * jnp.cos(x))}
    return {
        "Exact": (wave, RING, [1.0], lfp.Exact()),
        "Exact, open": (released("open"), RING, [1.0], lfp.Exact()),
        "MicroMacro": (wave, RING, [1.0], lfp.MicroMacro(1e-3)),
        "IMEX": (wave, RING, [1.0], lfp.IMEX(1e-2)),
        "VelocityFourier": (wave | {"force": lfp.Poisson()}, lfp.Grid(24), [1.0], None),
        "The limit": (wave, RING, [1.0], LIMIT),
        "The limit, force": (wave | {"force": lambda t, x: -jnp.sin(x)}, RING, [1.0], LIMIT),
        "The limit, walls": (released("absorbing"), SLAB, [0.5], LIMIT),
        "The limit, exit time": (released("absorbing"), SLAB, None, LIMIT),
        "DiscreteOrdinates": (released("absorbing"), SLAB, [1.0], None),
        "DiscreteOrdinates, exit time": (released("absorbing"), SLAB, None, None),
    }


def timed(name, order):
    """Print the seconds of a first and of a later call, for derivatives of this order."""
    terms, grid, times, method = cases()[name]

    def result(s, eps=0.8, noise=1.0):
        problem = lfp.Problem(s, eps, noise=noise, **terms)
        if times is None:
            return lfp.exit_time(problem, grid, method)
        return lfp.solve(problem, grid, times, method, "density").density[0, 5]

    hessian = jax.hessian(lambda point: result(*point))
    function = [result, jax.grad(result), lambda s: hessian(np.array([s, 0.8, 1.0]))][order]
    for s in (0.7, 0.71)[: 1 + (order < 2)]:
        begin = time.perf_counter()
        np.asarray(function(s))
        print(time.perf_counter() - begin)


def in_a_new_process(name, order):
    command = [sys.executable, "-m", __name__, name, str(order)]
    return [*map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())]


def steady_state(noise):
    terms = {"initial": lfp.Gaussian(0.0), "source": lfp.Gaussian(1.0), "boundary": "absorbing"}
    return lfp.steady(lfp.Problem(0.8, noise=noise, **terms), SLAB, LIMIT, "density").density


def run() -> Iterator[Ratio]:
    for name in cases():
        value, slope, second = (in_a_new_process(name, order) for order in range(3))
        yield compare(f"First gradient / first solve, {name}", slope[0], value[0], at_most=2.2)
        yield compare(f"Next gradient / next solve, {name}", slope[1], value[1], at_most=5)
        yield compare(f"First 3×3 Hessian / first solve, {name}", second[0], value[0], at_most=4)
    key = jax.random.key(0)
    network = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, jax.nn.softplus, key=key)
    times = seconds(lambda: steady_state(network), lambda: steady_state(lambda x: 1 + x**2))
    yield compare("A steady state with a network / with a formula", *times, at_most=5.5)


if __name__ == "__main__":
    lfp.configure(cache=False)
    timed(sys.argv[1], int(sys.argv[2]))
