"""A trap, and the classical problems of plasma physics, by `VelocityFourier`."""

from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from .. import particles, plasma
from ..cases import trap, wave
from .table import Row
from .theory import Beam, plasma_root

TITLE = "Forces and plasmas"
VLAPY = {5.0: 0.095367, 20.0: 0.014826}  # The first mode in strong Landau damping, at two times.


def first_mode(solution: lfp.Solution) -> np.ndarray:
    """The complex amplitude of the density's longest wave, at each time."""
    phase = np.exp(-1j * np.pi * np.asarray(solution.x) / solution.grid.lx)
    return 2 * np.mean(np.asarray(solution.density) * phase, -1)


def rate_and_frequency(solution: lfp.Solution) -> tuple[float, float]:
    """Of a damped standing wave at equally spaced times, by Prony's method."""
    wave, dt = first_mode(solution).real, float(solution.times[1] - solution.times[0])
    a, b = np.linalg.lstsq(np.column_stack([wave[1:-1], wave[:-2]]), wave[2:])[0]
    p = np.log((a + np.sqrt(complex(a**2 + 4 * b))) / 2) / dt
    return -p.real, p.imag


def without_collisions(
    initial: Callable | lfp.Gaussian, grid: lfp.Grid, times: Sequence[float]
) -> lfp.Solution:
    """The density of a plasma, in its own units."""
    problem = lfp.Problem(1.0, 1.0, initial, lfp.Poisson(), friction=0, noise=0)
    return lfp.solve(problem, grid, times, save="density")


def trapped() -> Iterator[Row]:
    """The force −sin x, at rest and on the way."""
    grid = lfp.Grid(32)
    cosine = np.cos(np.asarray(grid.x))
    settled = lfp.solve(lfp.Problem(1.0, 1.0, wave, trap), grid, [5e4, 1e5], save="density")
    yield Row(
        "ρ(1e5, 0) under E = −sin x, at s = 1",
        "Boltzmann's exp(cos x)/I₀(1)",
        np.e / np.i0(1),
        settled.density_at(0.0)[-1],
        "stepping/test_step_control.py::test_a_trap_comes_to_rest",
    )

    x, v = particles.draw(jax.random.key(3), 400_000, lambda x: wave(x, 0.0), np.pi)
    sample = np.cos(particles.simulate(jax.random.key(4), x, v, 0.3, 0.7, 1.0, 25, trap)[0])
    early = lfp.solve(lfp.Problem(0.3, 0.7, wave, trap), grid, [1.0], save="density")
    yield Row(
        "The mean of ρ cos x under that force at t = 1, s = 0.3, ε = 0.7",
        "400,000 particles, in `particles.py`",
        sample.mean(),
        np.mean(early.density[0] * cosine),
        "methods/velocity_fourier/test_implicit.py::test_agrees_with_particles",
        standard_error=sample.std() / np.sqrt(sample.size),
    )


def damped_waves() -> Iterator[Row]:
    """Small waves, with Cauchy collisions and with none."""
    eps, strength = 2.0, 3.0
    ripple = lfp.LocalEquilibrium(lambda x: 1 + 1e-4 * jnp.cos(x))
    problem = lfp.Problem(0.5, eps, ripple, lfp.Poisson(strength))
    p = np.roots([1, 1 / eps, strength / eps])[0] - 1
    yield Row(
        "Damping rate and frequency at s = ½, k = 1, ε = 2, `Poisson` strength c = 3",
        "The roots of (p + k)(p + k + 1/ε) + c/ε",
        (-p.real, abs(p.imag)),
        rate_and_frequency(lfp.solve(problem, lfp.Grid(8), np.arange(9) / 4, save="density")),
        "methods/velocity_fourier/test_implicit.py::test_dispersion_relation_at_s_one_half",
    )

    k = 0.5
    ripple = lfp.Gaussian(lambda x: 1 + 1e-5 * jnp.cos(k * x))
    solution = without_collisions(ripple, lfp.Grid(8, lx=np.pi / k), np.linspace(14.4, 20.8, 17))
    p = plasma_root(k, [(1.0, 0.0, 1.0)], 1.4j - 0.1)
    yield Row(
        "Landau's damping rate and frequency at k = ½",
        "The root of the dielectric function, with SciPy's `wofz`",
        (-p.real, p.imag),
        rate_and_frequency(solution),
        "methods/velocity_fourier/test_split.py::test_linear_landau_damping",
    )


def growth_rate(k: float, beams: Sequence[Beam], end: float) -> float:
    """Of a small wave on Gaussian beams, over the last 10 plasma times."""

    def initial(x: jax.Array, v: jax.Array) -> jax.Array:
        bells = (
            share / width * jnp.exp(-(((v - u) / width) ** 2) / 2) for share, u, width in beams
        )
        return (1 + 1e-7 * jnp.cos(k * x)) * sum(bells) / np.sqrt(2 * np.pi)

    times = np.linspace(end - 10, end, 21)
    solution = without_collisions(initial, lfp.Grid(8, lx=np.pi / k), times)
    return np.polyfit(times, np.log(np.abs(first_mode(solution))), 1)[0]


def instabilities() -> Iterator[Row]:
    """Two streams, and a bump on the tail."""
    streams, bump = [(0.5, -2.4, 1.0), (0.5, 2.4, 1.0)], [(0.9, 0.0, 1.0), (0.1, 4.5, 0.5)]
    yield Row(
        "Growth rates: two streams at ±2.4, k = 0.2; a 10% bump of width ½ at 4.5, k = 0.3",
        "The same",
        (plasma_root(0.2, streams, 0.2 + 0j).real, plasma_root(0.3, bump, 0.2 - 1j).real),
        (growth_rate(0.2, streams, 45.0), growth_rate(0.3, bump, 50.0)),
        "methods/velocity_fourier/test_split.py::test_growth_rates",
    )


def strong_damping() -> Iterator[Row]:
    """A large wave, against two other codes."""
    solution = without_collisions(plasma.RIPPLE, plasma.GRID, plasma.TIMES)
    yield Row(
        "Strong Landau damping of 1 + ½ cos(x/2), nx = 32: the first mode at t = 5 and 20",
        "VlaPy, stored to six decimals",
        list(VLAPY.values()),
        np.abs(first_mode(solution))[[plasma.TIMES.index(t) for t in VLAPY]],
        "methods/velocity_fourier/test_split.py::test_strong_landau_damping",
        is_quoted=True,
    )
    yield Row(
        "The largest density of that run at t = 20",
        "A fourth-order splitting on 32 × 512 points, in `vlasov.py`",
        plasma.plain(v_max=7, nv=512, steps=48)[-1].max(),
        solution.density[-1].max(),
        "methods/velocity_fourier/test_split.py::test_strong_landau_damping",
    )


def rows() -> Iterator[Row]:
    """The section's table."""
    yield from trapped()
    yield from damped_waves()
    yield from instabilities()
    yield from strong_damping()
