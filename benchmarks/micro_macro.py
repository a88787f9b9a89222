"""The cost of a `MicroMacro` step and of assembling the Laplacian."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .cases import gaussian
from .measure import Ratio, compare, numpy_seconds, peak_bytes, repeat, seconds
from .published import ThreeSteps, series_laplacian

S, DT = 0.6, 0.01


def numpy_run(grid: lfp.Grid, eps: float = 1.0, dt: float = DT):
    """A function that takes a number of the paper's steps in NumPy and returns the density."""
    v, collision = np.asarray(grid.v), lfp.CollisionOperator(S, grid.nv)
    m, weights = np.asarray(collision.equilibrium), np.asarray(collision.weights)
    matrices = np.asarray(lfp.FractionalLaplacian(S, grid.nv).matrix), np.asarray(collision.matrix)
    step = ThreeSteps(S, eps, dt, 1.0, grid.wavenumbers, v, *matrices, m)
    f = np.asarray(gaussian(grid.x[:, None], v))
    shift = np.exp(1j * eps * grid.wavenumbers[:, None] * v)
    eta = np.fft.irfft(np.fft.rfft(f @ weights)[:, None] * shift, grid.nx, axis=0)

    def run(steps: int) -> np.ndarray:
        state = eta, f - eta * m
        for _ in range(steps):
            state = step(*state)
        return (state[0] * m + state[1]) @ weights

    return run


def step_cost(nx: int, nv: int, steps: int) -> Iterator[Ratio]:
    grid = lfp.Grid(nx, nv, lx=5.0)
    stepper = lfp.MicroMacro(DT).stepper(lfp.Problem(S, 1.0, gaussian), grid)
    rotation = jnp.linalg.qr(jax.random.normal(jax.random.key(0), (nv, nv)))[0]
    product, rows = jax.tree_util.Partial(lambda b, a: a @ b, rotation), jnp.ones((nx, nv))
    ours, bare = seconds(
        lambda: repeat(stepper, stepper.initial, steps), lambda: repeat(product, rows, steps)
    )
    plain = numpy_seconds(partial(numpy_run(grid), steps))
    ours, bare, plain = ours / steps, bare / steps, plain / steps
    yield compare(f"MicroMacro step / bare matrix product, {nx}×{nv}", ours, bare, at_most=1.3)
    yield compare(f"NumPy step / MicroMacro step, {nx}×{nv}", plain, ours, at_least=10)


def run() -> Iterator[Ratio]:
    yield from step_cost(200, 128, steps=300)
    yield from step_cost(800, 256, steps=40)

    (ours,) = seconds(lambda: lfp.FractionalLaplacian(S, 512).matrix)
    series = numpy_seconds(lambda: series_laplacian(S, 512))
    yield compare("NumPy series / Laplacian assembly, nv = 512", series, ours, at_least=30)

    def density(s, steps):
        problem, grid = lfp.Problem(s, 1.0, gaussian), lfp.Grid(200, 128, lx=5.0)
        return lfp.solve(problem, grid, [1.0], lfp.MicroMacro(1 / steps), "density").density

    long, short = (peak_bytes(partial(density, steps=steps), S) for steps in (100_000, 100))
    yield Ratio("MicroMacro memory, 100,000 steps / 100 steps", long / short, at_most=1.05)

    def thousand_steps(dtype):
        problem, grid = lfp.Problem(S, 1.0, gaussian), lfp.Grid(800, 256, lx=5.0)
        return lfp.solve(problem, grid, [0.5], lfp.MicroMacro(5e-4, dtype=dtype)).f

    runs = [partial(thousand_steps, dtype) for dtype in ("float64", "float32")]
    yield compare(
        "float64 / float32, 1,000 steps at 800×256", *seconds(*runs, rounds=3), at_least=1.5
    )
    double, single = (each() for each in runs)
    yield Ratio(
        "  Their difference", float(abs(single - double).max() / double.max()), at_most=1e-4
    )
