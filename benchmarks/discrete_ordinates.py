"""`DiscreteOrdinates`: beside particles, against ε and the number of cells, and its gradients."""

import dataclasses
import itertools
import time
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp
from jaxlfp.integrals.cells import Cells
from jaxlfp.methods.discrete_ordinates.grids import Batches

from .escaping import exit_times
from .measure import Ratio, compare, peak_bytes, seconds

S, ERROR = 0.75, 1e-3
GRID = lfp.Grid(20, lx=1.0)
FINE = lfp.DiscreteOrdinates(3e-5)
LANES, EACH = 4096, 64
POINT = jnp.array([S, 0.3, 0.2])


def release(s, eps, force=None):
    start = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    return lfp.Problem(s, eps, start, force, boundary="absorbing")


def cloud(s, eps, force=None):
    start = lfp.Gaussian(lambda x: jnp.exp(-8 * x**2))
    return lfp.Problem(s, eps, start, force, boundary="absorbing")


def particle_seconds(eps: float) -> float:
    """The time in which particles would bring their standard error down to `ERROR`.

    This favours them. The step is the first whose bias is not clearly above `ERROR` in a sample a
    third that large, and only the steps of particles that are still inside are charged.
    """
    exact = float(our_exit_time(eps, FINE)())
    run = partial(exit_times, jax.random.key(0), S, eps, lanes=LANES)
    jax.block_until_ready(run(1.0, each=1))
    for dt in (0.25 / 2**n for n in itertools.count()):
        begin = time.perf_counter()
        sums, steps = jax.block_until_ready(run(dt, each=EACH))
        for_a_step = (time.perf_counter() - begin) / int(steps) / LANES
        mean, square = np.asarray(sums) / (LANES * EACH)
        spread = np.sqrt(square - mean**2) / exact
        if abs(mean / exact - 1) < ERROR + 2 * spread / np.sqrt(LANES * EACH):
            return (spread / ERROR) ** 2 * exact / dt * for_a_step


def our_exit_time(eps: float, method=None):
    """The whole call, with its choice of grids and its estimate of the error."""
    return partial(lfp.exit_time, release(S, eps), GRID, method)


def beside_particles() -> Iterator[Ratio]:
    """`comparisons` has the times at ε = 0.01."""
    for eps in (0.01, 1.0):
        error = abs(float(our_exit_time(eps)() / our_exit_time(eps, FINE)()) - 1)
        yield Ratio(f"Error of the default mean exit time, ε = {eps:g}", error, at_most=ERROR)
    name = "Particles / mean exit time, at an error of 1e-3, ε = 1"
    yield compare(name, particle_seconds(1.0), *seconds(our_exit_time(1.0)))


def mean_exit_time(point, method):
    return lfp.exit_time(cloud(*point), GRID, method, throw=False)


def evolved(point, method):
    solution = lfp.solve(cloud(*point), GRID, [0.8], method, "density", throw=False)
    return (solution.density**2).sum()


def with_more_cells(method, factor: int):
    """No cells share their factors, as in a medium that varies."""
    layout, edges = method.level.layout, method.level.layout.cells.edges
    cut = np.interp(np.arange((len(edges) - 1) * factor + 1) / factor, np.arange(len(edges)), edges)
    cells, batches = Cells(cut, layout.cells.order), Batches.apart(len(cut) - 1)
    finer = dataclasses.replace(layout, cells=cells, batches=batches)
    return method.replacing("level", dataclasses.replace(method.level, layout=finer))


def on_fixed_grids(name: str, function, times) -> Iterator[Ratio]:
    method = lfp.DiscreteOrdinates().adapted(cloud(*POINT), GRID, times, "density")
    small, large = (
        partial(function, method=m) for m in map(partial(with_more_cells, method), (1, 10))
    )
    value, both = jax.jit(small), jax.jit(jax.value_and_grad(small))
    slow, fast, with_gradient = seconds(
        *(partial(job, POINT) for job in (jax.jit(large), value, both)), rounds=3
    )
    yield compare(f"{name}: time at 10× the cells", slow, fast, at_most=15)
    memory = peak_bytes(large, POINT) / peak_bytes(small, POINT)
    yield Ratio(f"{name}: memory at 10× the cells", memory, at_most=10.5)
    yield compare(f"{name}: value and gradient / value", with_gradient, fast, at_most=3)
    differences = [(value(POINT + h) - value(POINT - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    error = np.abs(both(POINT)[1] / np.array(differences) - 1).max()
    yield Ratio(f"{name}: gradient against differences", error, at_most=1e-5)


def from_a_point() -> Ratio:
    """A warm beam from a `Point`, at 30 times from t = 0.1, against a broad cloud."""
    point = lfp.Problem(S, initial=lfp.Gaussian(lfp.Point(0.0)), boundary="absorbing")
    grid, times = lfp.Grid(100, lx=1.0), np.linspace(0.1, 3, 30)
    jobs = (
        partial(lfp.solve, each, grid, times, save="density") for each in (point, cloud(S, 1.0))
    )
    return compare("30 times from t = 0.1: a Point / a cloud", *seconds(*jobs, rounds=2), at_most=6)


def run() -> Iterator[Ratio]:
    yield from beside_particles()
    yield from_a_point()
    calls = {
        "Exit time": lambda eps: lfp.exit_time(cloud(S, eps), GRID),
        "Density": lambda eps: lfp.solve(cloud(S, eps), GRID, [0.8], save="density"),
    }
    for name, call in calls.items():
        times = seconds(partial(call, 1e-6), partial(call, 1.0), rounds=3)
        yield compare(f"{name}: ε = 1e-6 / ε = 1", *times, at_most=15)
    yield from on_fixed_grids("Exit time", mean_exit_time, "exit_time")
    yield from on_fixed_grids("Density", evolved, [0.8])
