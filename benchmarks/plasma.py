"""Forced runs that choose their own settings: against a plain Vlasov code, and against themselves.

The case is strong Landau damping, ρ = 1 + ½ cos(x/2) with a unit Gaussian in v, at nx = 32.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from . import vlasov
from .cases import trap, wave
from .measure import Ratio, compare, numpy_seconds, seconds

GRID = lfp.Grid(32, lx=2 * np.pi)
RIPPLE = lfp.Gaussian(lambda x: 1 + jnp.cos(x / 2) / 2)
TIMES = [5.0, 10.0, 15.0, 20.0]


def strong_ripple(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    return (1 + np.cos(x / 2) / 2) * np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)


def plain(v_max: float, nv: int, steps: int) -> np.ndarray:
    return vlasov.densities(strong_ripple, GRID.lx, GRID.nx, v_max, nv, TIMES[0], len(TIMES), steps)


def ours(tolerance: float) -> np.ndarray:
    problem = lfp.Problem(1.0, 1.0, RIPPLE, lfp.Poisson(), friction=0, noise=0)
    return lfp.solve(
        problem, GRID, TIMES, lfp.VelocityFourier(tolerance=tolerance), "density"
    ).density


def in_density(change: np.ndarray) -> float:
    return np.abs(change).max()


def in_first_mode(change: np.ndarray) -> float:
    return 2 * np.abs(np.fft.rfft(change, norm="forward")[:, 1]).max()


def first_mode(density: np.ndarray) -> np.ndarray:
    """The amplitude of cos(x/2), from any number of cells."""
    cells = density.shape[-1]
    return 2 * np.mean(
        density * np.cos((np.arange(cells) - (cells - 1) / 2) * 2 * np.pi / cells), -1
    )


def against_numpy(reference: np.ndarray, name: str, norm: Callable, error: float) -> Ratio:
    """Each code has its cheapest settings that reach the error. Only ours pays for control."""
    settings = itertools.product(
        (6, 7), (96, 128, 192, 256, 320, 384, 512), (8, 12, 16, 24, 32, 48)
    )
    cheapest = next(
        each
        for each in sorted(settings, key=lambda each: each[1] * each[2])
        if norm(plain(*each) - reference) <= error
    )
    loosest = next(t for t in 10.0 ** -np.arange(3, 9) if norm(ours(t) - reference) <= error)
    (fast,) = seconds(functools.partial(ours, loosest), rounds=7)
    slow = numpy_seconds(functools.partial(plain, *cheapest), rounds=5)
    return compare(f"VelocityFourier / NumPy, error {error:g} in {name}", fast, slow, at_most=1.5)


def split_against_implicit() -> Ratio:
    """With Lévy collisions, to 50 plasma times. Given steps are always implicit."""
    problem, times = lfp.Problem(0.75, 100.0, RIPPLE, lfp.Poisson(10.0)), np.linspace(0, 500, 11)
    split, implicit = seconds(
        lambda: lfp.solve(problem, GRID, times, save="density"),
        lambda: lfp.solve(problem, GRID, times, lfp.VelocityFourier(500 / 2560), "density"),
        rounds=2,
    )
    return compare(
        "Implicit / split steps at equal error, Lévy collisions", implicit, split, at_least=6
    )


def long_against_short() -> Ratio:
    problem, grid = lfp.Problem(1.0, 1.0, wave, trap), lfp.Grid(32)
    runs = (functools.partial(lfp.solve, problem, grid, [t], save="density") for t in (1e5, 200.0))
    return compare("A trap until t = 1e5 / until t = 200", *seconds(*runs, rounds=3), at_most=5)


def to_the_limit_of_nx() -> Iterator[Ratio]:
    """To t = 50 at nx = 64, where the short waves cannot be resolved, with default settings."""
    problem = lfp.Problem(1.0, 1.0, RIPPLE, lfp.Poisson(), friction=0, noise=0)
    grid, times = lfp.Grid(64, lx=GRID.lx), np.arange(1, 101) / 2
    solve = functools.partial(lfp.solve, problem, grid, times, save="density", throw=False)
    loop = functools.partial(vlasov.densities, strong_ripple, grid.lx, 64, 7)
    reference = first_mode(vlasov.densities(strong_ripple, grid.lx, 192, 7, 1536, 0.5, 100, 2))

    def error(density: np.ndarray) -> float:
        return np.abs(first_mode(density) - reference).max()

    settings = sorted(itertools.product((384, 512, 640, 768, 1024), (1, 2, 3)), key=math.prod)
    nv, steps = next((nv, n) for nv, n in settings if error(loop(nv, 0.5, 100, n)) <= 1e-4)
    slow = numpy_seconds(functools.partial(loop, nv, 0.5, 100, steps))
    name = "Landau to t = 50 / NumPy at an error of 1e-4 in the first mode"
    yield compare(name, *seconds(solve, rounds=3), slow, at_most=1.5)
    yield Ratio("  Its own error there", error(np.asarray(solve().density)), at_most=1e-3)


def run() -> Iterator[Ratio]:
    reference = plain(8, 1024, 150)
    for name, norm in (("the density", in_density), ("its first mode", in_first_mode)):
        for error in (1e-5, 1e-7):
            yield against_numpy(reference, name, norm, error)
    yield from to_the_limit_of_nx()
    yield split_against_implicit()
    yield long_against_short()
