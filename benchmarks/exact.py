"""The cost of `Exact`, on the paper's Gaussian case."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

import jaxlfp as lfp

from .cases import gaussian
from .measure import Ratio, compare, peak_bytes, seconds

BARE = "import jax; jax.jit(lambda x: 2 * x)(1.0).block_until_ready()"
FIRST_DENSITY = """
import jax, jax.numpy as jnp, jaxlfp as lfp
jax.config.update("jax_enable_x64", True)
problem = lfp.Problem(0.6, 1.0, lambda x, v: jnp.exp(-15 * x**2 - v**2))
lfp.solve(problem, lfp.Grid(200, 128, 5.0), [0.5], save="density").density.block_until_ready()
"""


def solve(s=0.6, *, eps=1.0, t=0.5, nx=200, method=None, save="f"):
    solution = lfp.solve(lfp.Problem(s, eps, gaussian), lfp.Grid(nx, 128, 5.0), [t], method, save)
    return solution.density, solution.f


def in_new_process(code: str):
    return lambda: subprocess.run([sys.executable, "-c", code], check=True).returncode


def run() -> Iterator[Ratio]:
    stepped, density, f = seconds(
        partial(solve, method=lfp.MicroMacro(0.01)), partial(solve, save="density"), solve
    )
    yield compare("Exact density / 50-step MicroMacro solve", density, stepped, at_most=1)
    yield compare("Exact f / 50-step MicroMacro solve", f, stepped, at_most=30)

    for save in ("density", "f"):
        job = partial(solve, save=save)
        cases = [(1e-10, 1e3), (1e-5, 1e-8), (1.0, 0.5), (100.0, 0.5)]
        times = seconds(*(partial(job, eps=eps, t=t) for eps, t in cases), rounds=7)
        yield compare(
            f"Exact {save}, slowest / fastest ε and t", max(times), min(times), at_most=1.3
        )
        wide, narrow = seconds(partial(job, nx=2000), job, rounds=5)
        yield compare(f"Exact {save}, time at 10× nx", wide, narrow, at_most=15)
        growth = peak_bytes(partial(job, nx=2000), 0.6) / peak_bytes(job, 0.6)
        yield Ratio(f"Exact {save}, memory at 10× nx", growth, at_most=15)

    first, bare = seconds(in_new_process(FIRST_DENSITY), in_new_process(BARE), rounds=3)
    yield compare("First density in a new process / bare JAX", first, bare, at_most=4)
