"""The cost and the order of `VelocityFourier`, on the forced case."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from . import particles
from .cases import trap, wave
from .measure import Ratio, compare, numpy_seconds, peak_bytes, repeat, seconds
from .sparse import SparseSolver

S, EPS, STEPS = 0.75, 1.0, 40
PROBLEM = lfp.Problem(S, EPS, wave, trap)


def stepper(nx: int):
    return lfp.VelocityFourier(1 / STEPS).stepper(PROBLEM, lfp.Grid(nx))


def against_particles(grid: lfp.Grid) -> Ratio:
    """Both reach a density error of 1e-3, the particles in the root mean square over seeds."""
    expected = lfp.solve(PROBLEM, grid, [1.0], save="density").density[0]

    def error(density):
        return float(jnp.abs(density - expected).max() / expected.max())

    def simulated(count, seed=0):
        first, second = jax.random.split(jax.random.key(seed))
        x, v = particles.draw(first, count, lambda x: wave(x, 0.0), np.pi)
        return particles.density(
            particles.simulate(second, x, v, S, EPS, 1.0, 16, trap)[0], grid, 5
        )

    def solved():
        method = lfp.VelocityFourier(1 / 8, panels=12)
        return lfp.solve(PROBLEM, grid, [1.0], method, "density", throw=False)

    noise = np.sqrt(np.mean([error(simulated(10**5, seed)) ** 2 for seed in range(16)]))
    count = int(10**5 * (noise / 1e-3) ** 2)
    (slow,), (fast,) = seconds(partial(simulated, count), rounds=1), seconds(solved)
    errors = f"errors {error(simulated(count)):.1e}, {error(solved().density[0]):.1e}"
    detail = f"{slow:.3g} s ({count:.1e} particles) / {fast * 1e3:.3g} ms; {errors}"
    return Ratio(
        "Particles / VelocityFourier, error 1e-3", slow / fast, at_least=100, detail=detail
    )


def order(s: float, eps: float) -> float:
    """In time, from the changes in the density between 40, 80 and 160 steps."""
    problem, grid = lfp.Problem(s, eps, wave, trap), lfp.Grid(32)
    densities = [
        lfp.solve(problem, grid, [1.0], lfp.VelocityFourier(1 / n), "density", throw=False).density
        for n in (STEPS, 2 * STEPS, 4 * STEPS)
    ]
    first, second = np.abs(np.diff(densities, axis=0)).max((1, 2))
    return float(np.log2(first / second))


def orders() -> Iterator[Ratio]:
    for s in (0.5, 0.75, 1.0):
        found = [order(s, eps) for eps in np.geomspace(1, 1e-8, 17)]
        detail = f"{found[0]:.3g} at eps = 1, {found[-1]:.3g} at eps = 1e-8"
        yield Ratio(f"VelocityFourier, lowest order over eps at s = {s}", min(found), detail=detail)


def run() -> Iterator[Ratio]:
    usual = stepper(32)
    (ours,) = seconds(partial(repeat, usual, usual.initial, STEPS))
    panels = usual.scheme.panels
    sparse = SparseSolver(S, EPS, 1 / STEPS, 32, np.asarray(panels.edges), panels.order)
    plain = numpy_seconds(partial(sparse.density, STEPS))
    yield compare(
        "SciPy sparse LU step / VelocityFourier step", plain / STEPS, ours / STEPS, at_least=5
    )

    # At nx = 32 the factors fit in the processor's cache, which would pass for worse than linear.
    narrow, wide = stepper(128), stepper(1280)
    small, large = seconds(*(partial(repeat, s, s.initial, 5) for s in (narrow, wide)), rounds=5)
    yield compare("VelocityFourier step, time at 10× nx", large / 5, small / 5, at_most=15)

    def memory(stepper):
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(stepper))
        return held + peak_bytes(lambda stepper: stepper(stepper.initial), stepper)

    yield Ratio(
        "VelocityFourier step, memory at 10× nx", memory(wide) / memory(narrow), at_most=10.5
    )
    yield against_particles(lfp.Grid(16))
    yield from orders()
