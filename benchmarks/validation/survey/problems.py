"""The families of random problems. Each is drawn in plain units, and then stated in random ones."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxlfp as lfp

from . import references
from .references import Flight

Random = np.random.Generator
CELLS = 4, 16  # Both are too coarse for most of the problems.


class Case(NamedTuple):
    """A problem, the quantity that is compared, and its right value.

    Attributes:
        times: as for `adapted`.
        x: where the density is compared, for each time. The error is relative to the largest there.
    """

    problem: lfp.Problem
    grid: lfp.Grid
    times: Any
    method: Any
    x: np.ndarray | None
    right: np.ndarray
    tolerance: float


class Units(NamedTuple):
    """The plain units of length and of time, in those in which a problem is stated."""

    length: float
    time: float

    @staticmethod
    def draw(random: Random) -> "Units":
        is_plain = random.random() < 0.4
        return Units(*(1.0 if is_plain else spread(random, 1e-3, 1e3) for _ in range(2)))

    @property
    def speed(self) -> float:
        return self.length / self.time

    def problem(
        self, s: float, eps: float, initial: Any, force: Any = None, **more: Any
    ) -> lfp.Problem:
        """The problem whose friction and noise are 1 in the plain units."""
        noise, unit = self.speed ** (2 * s) / self.time, self.speed / self.time
        if callable(plain := force):

            def force(t: Any, x: Any) -> Any:
                return unit * plain(x / self.length)

        elif force is not None:
            force = unit * force
        return lfp.Problem(
            s, eps or 1.0, initial, force, friction=1 / self.time, noise=noise, **more
        )

    def noise(self, flight: Flight) -> dict[str, float]:
        """The further terms of a flight's noise."""
        brownian = flight.brownian * self.speed**2 / self.time
        return {
            "skew": flight.skew,
            "tempering": flight.tempering / self.speed,
            "brownian": brownian,
        }

    def cloud(self, flight: Flight, period: float = 0.0) -> lfp.Gaussian:
        """The initial state of a flight, with its images on a periodic line."""
        at, size = flight.at * self.length, flight.size * self.length
        images = period * self.length * np.arange(-1, 2) if period else np.zeros(1)
        densities = {
            "point": lfp.Point(at),
            "bell": lambda x: sum(bell(x - at - image, size) for image in images),
            "box": lambda x: sum((abs(x - at - image) < size) / (2 * size) for image in images),
        }
        speeds = flight.drift * self.speed, flight.width * self.speed
        return lfp.Gaussian(densities[flight.shape], *speeds)


def bell(x: Any, width: float) -> Any:
    return jnp.exp(-((x / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))


def spread(random: Random, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(math.exp(random.uniform(math.log(low), math.log(high))))


def draw_s(random: Random, least: float = 0.3) -> float:
    return float(random.choice([0.5, 1.0, *random.uniform(least, 1, 6)]))


def draw_flight(
    random: Random, is_limit: bool, shapes: tuple[str, ...], least_s: float = 0.3
) -> Flight:
    s, shape = draw_s(random, least_s), str(random.choice(shapes))
    skew = random.uniform(-1, 1) * (abs(s - 0.5) > 0.1 and s < 1 and random.random() < 0.3)
    force, drift = random.uniform(-2, 2, 2) * (random.random(2) < 0.5)
    size = 0.0 if shape == "point" else spread(random, 0.003, 0.3)
    eps = (
        0.0
        if is_limit
        else spread(random, 1e-6, 3.0)
        if random.random() < 0.4
        else spread(random, 0.03, 3)
    )
    return Flight(
        s, eps, skew, force, random.uniform(-0.6, 0.6), drift, spread(random, 0.3, 3), shape, size
    )


def mixed(random: Random, flight: Flight) -> Flight:
    """A flight with a tempering, a Brownian part or both, which show in x at its ε."""
    eps, kind = flight.eps or 1.0, random.integers(4)
    tempering = (kind > 0) * spread(random, 1e-3, 20.0) * eps
    brownian = (kind < 2) * spread(random, 0.01, 1.0) * eps ** (2 * flight.s - 2)
    return flight._replace(tempering=tempering, brownian=brownian)


def draw_times(random: Random, low: float, high: float) -> np.ndarray:
    return spread(random, low, high) * np.array([1.0, random.uniform(1.5, 5)])


def around(flight: Flight, times: np.ndarray) -> np.ndarray:
    """Points in and beside the cloud, at each of these times."""
    offsets = np.array([-3.1, -0.9, 0.0, 0.4, 1.7])
    return np.concatenate([flight.law(t)[0] + flight.scale(t) * offsets for t in times])


def linear(
    random: Random,
    method: Any,
    boundary: str,
    tolerance: float,
    shapes: tuple[str, ...],
    is_mixed: bool = False,
) -> Case:
    """A flight on a periodic or an open line, with a window that may miss the cloud."""
    is_ordinates, units = isinstance(method, lfp.DiscreteOrdinates), Units.draw(random)
    flight = draw_flight(
        random, isinstance(method, lfp.DiffusionLimit), shapes, 0.4 + 0.1 * is_ordinates
    )
    flight = mixed(random, flight) if is_mixed else flight
    times = draw_times(random, 0.1 if is_ordinates else 0.02, 1.0)
    if isinstance(method, lfp.VelocityFourier):
        flight = flight._replace(size=spread(random, 0.05, 0.3))
    lx = 1.0 if boundary == "periodic" or is_ordinates else spread(random, 0.3, 30)
    lx *= 3 if is_ordinates and boundary == "open" else 1
    initial = units.cloud(flight, 2.0 * (boundary == "periodic"))
    problem = units.problem(
        flight.s,
        flight.eps,
        initial,
        flight.force or None,
        **units.noise(flight),
        boundary=boundary,
    )
    x = around(flight, times)
    x = np.clip(x, -lx, lx) if is_ordinates and boundary == "open" else x
    right = [
        flight.on_a_ring(t, x, 2.0) if boundary == "periodic" else flight.on_the_line(t, x)
        for t in times
    ]
    grid = lfp.Grid(int(random.choice(CELLS)), lx=lx * units.length)
    return Case(
        problem,
        grid,
        times * units.time,
        method,
        x * units.length,
        np.array(right) / units.length,
        tolerance,
    )


def between_mirrors(random: Random) -> Case:
    """Specular walls, against the cloud and its mirror image on a ring."""
    units, times = Units.draw(random), draw_times(random, 0.1, 1.0)
    flight = draw_flight(random, False, ("point", "bell", "box"), 0.5)._replace(skew=0.0, force=0.0)
    flight = flight._replace(size=min(flight.size, 0.07))
    image, x = (
        flight._replace(at=2 - flight.at, drift=-flight.drift),
        np.clip(around(flight, times), -0.97, 0.97),
    )
    right = np.array([flight.on_a_ring(t, x, 4.0) + image.on_a_ring(t, x, 4.0) for t in times])
    problem = units.problem(flight.s, flight.eps, units.cloud(flight), boundary="specular")
    grid = lfp.Grid(int(random.choice(CELLS)), lx=units.length)
    return Case(
        problem, grid, times * units.time, None, x * units.length, right / units.length, 1e-3
    )


def under_waves(random: Random, method: Any, tolerance: float) -> Case:
    """A periodic force with two harmonics, in the limit or at a tiny ε."""
    s, units, times = draw_s(random, 0.5), Units.draw(random), draw_times(random, 0.05, 0.6)
    strongest = 1.0 if s < 0.65 else 8.0
    waves = {
        n: spread(random, 0.1, strongest) * np.exp(2j * math.pi * random.random()) / n
        for n in (1, int(random.integers(2, 6)))
    }
    ripple, x = random.uniform(0, 1), np.linspace(-3.1, 3.1, 41)
    initial = lfp.LocalEquilibrium(lambda x: 1 + ripple * jnp.cos(x / units.length))
    eps = 1e-10 ** (0.5 / s) if isinstance(method, lfp.VelocityFourier) else 1e-7 ** (0.5 / s)
    problem = units.problem(
        s,
        eps,
        initial,
        lambda x: sum(abs(z) * jnp.cos(n * x + np.angle(z)) for n, z in waves.items()),
    )
    right = np.array([references.limit_under_waves(s, waves, ripple, t, x) for t in times])
    grid = lfp.Grid(int(random.choice(CELLS)), lx=math.pi * units.length)
    return Case(problem, grid, times * units.time, method, x * units.length, right, tolerance)


def axis_and_edge(random: Random) -> Case:
    """A steady state between a mirror and a held density, in the limit against a tiny ε."""
    units, flight = Units.draw(random), draw_flight(random, True, ("bell",), 0.6)
    flight = flight._replace(eps=1e-6, size=spread(random, 0.1, 0.3), drift=0.0, width=1.0)
    flight = mixed(random, flight._replace(s=max(flight.s, 0.6)))
    edge = lfp.Inflow(lfp.LocalEquilibrium(random.uniform(0, 1) * units.time / units.length))
    more = {"source": units.cloud(flight), "boundary": ("specular", edge), **units.noise(flight)}
    problem = units.problem(flight.s, flight.eps, lfp.Gaussian(0.0), flight.force or None, **more)
    grid, x = lfp.Grid(8, lx=units.length), np.linspace(-0.9, 0.9, 7) * units.length
    right = np.asarray(lfp.steady(problem, grid, save="density").density_at(x))
    return Case(problem, grid, "steady", lfp.DiffusionLimit(), x, right, 1e-3)


def boltzmann(random: Random, method: Any, tolerance: float) -> Case:
    """A Brownian well, once it has settled."""
    units, depth, eps = Units.draw(random), spread(random, 2.0, 25.0), spread(random, 1e-3, 0.3)
    centre = random.uniform(-1, 1)
    initial = lfp.LocalEquilibrium(lambda x: 1 + jnp.cos(x / units.length - centre))
    problem = units.problem(1.0, eps, initial, lambda x: -depth * jnp.sin(x - centre))
    x = centre + np.linspace(-2, 2, 41)
    right = np.exp(depth * (np.cos(x - centre) - 1))[None] / special.i0e(depth)
    times = (
        "steady" if isinstance(method, lfp.DiscreteOrdinates) else [(2 + 30 / depth) * units.time]
    )
    grid = lfp.Grid(int(random.choice(CELLS)), lx=math.pi * units.length)
    return Case(problem, grid, times, method, x * units.length, right, tolerance)


def against_velocity_fourier(random: Random) -> Case:
    """A periodic force at any ε, by the two methods that take it."""
    case = under_waves(random, lfp.DiscreteOrdinates(), 1e-3)
    problem = dataclasses.replace(case.problem, eps=spread(random, 0.02, 1.5))
    grid = dataclasses.replace(case.grid, nx=64)
    other = lfp.solve(problem, grid, case.times, lfp.VelocityFourier(tolerance=1e-5), "density")
    return case._replace(problem=problem, right=np.asarray(other.density_at(case.x)))


def exit_time(random: Random, is_limit: bool) -> Case:
    """The mean exit time of a Lévy flight. With inertia, ε is so small that it does not show."""
    units, flight = (
        Units.draw(random),
        draw_flight(random, True, ("point",), 0.25 if is_limit else 0.6),
    )
    eps, method = (1.0, lfp.DiffusionLimit()) if is_limit else (1e-10 ** (0.5 / flight.s), None)
    problem = units.problem(
        flight.s, eps, units.cloud(flight), skew=flight.skew, boundary="absorbing"
    )
    right = references.mean_exit_time(flight.s, flight.skew, flight.at) * units.time
    grid = lfp.Grid(4, lx=units.length)
    return Case(
        problem, grid, "exit_time", method, None, np.array([[right]]), 1e-5 if is_limit else 1e-3
    )


def absorbed(random: Random) -> Case:
    """A diffusion with a drift between absorbing walls, from soon after its release to late."""
    units, at, force = Units.draw(random), random.uniform(-0.8, 0.8), random.uniform(-6, 6)
    times, x = draw_times(random, 0.002, 1.0), np.linspace(-0.98, 0.98, 99)
    start = lfp.Gaussian(lfp.Point(at * units.length), width=0.0)
    problem = units.problem(1.0, 1.0, start, force, boundary="absorbing")
    right = np.array([references.brownian_between_walls(at, force, t, x) for t in times])
    grid = lfp.Grid(int(random.choice(CELLS)), lx=units.length)
    return Case(
        problem,
        grid,
        times * units.time,
        lfp.DiffusionLimit(),
        x * units.length,
        right / units.length,
        1e-3,
    )


def plume(random: Random) -> Case:
    """A source, a drift and a loss on the open line, against the integral over all ages."""
    units, loss = Units.draw(random), spread(random, 0.2, 3.0)
    flight = draw_flight(random, False, ("bell",), 0.5)._replace(size=spread(random, 0.05, 0.3))
    x, ages = (
        np.append(flight.at, np.linspace(-2.5, 2.5, 6)),
        np.exp(np.arange(-14, 5.3, 0.3)) / loss,
    )
    right = 0.3 * sum(
        t * math.exp(-loss * t) * flight.on_the_line(t, x) for t in ages if loss * t < 25
    )
    more = {"source": units.cloud(flight), "loss": loss / units.time, "skew": flight.skew}
    nothing = lfp.Gaussian(0.0, width=units.speed)
    problem = units.problem(
        flight.s, flight.eps, nothing, flight.force or None, boundary="open", **more
    )
    grid = lfp.Grid(int(random.choice(CELLS)), lx=3 * units.length)
    return Case(
        problem,
        grid,
        "steady",
        None,
        x * units.length,
        right[None] * units.time / units.length,
        1e-3,
    )


def in_space(random: Random) -> Case:
    """A point or a cloud in an open plane or in space, in the limit."""
    s, ndim, times = (
        draw_s(random, 0.4),
        int(random.choice([2, 2, 2, 3])),
        draw_times(random, 0.1, 1.0),
    )
    size, at = spread(random, 0.1, 0.6) * (random.random() < 0.6), random.uniform(-1, 1, ndim)

    def cloud(x: Any) -> Any:
        return math.prod(bell(x[axis] - at[axis], size) for axis in range(ndim))

    initial = lfp.Gaussian(cloud if size else lfp.Point(tuple(at)))
    radii = (times[0] ** (0.5 / s) + size) * np.array([0.0, 0.5, 1.3, 4.0])
    x = at[:, None] + np.outer(np.ones(ndim) / math.sqrt(ndim), radii)
    right = np.array([references.isotropic(s, t, size, ndim, radii) for t in times])
    problem = lfp.Problem(s, initial=initial, boundary="open")
    return Case(problem, lfp.Grid((8,) * ndim, lx=3.0), times, lfp.DiffusionLimit(), x, right, 1e-5)


def with_a_fixed_step(random: Random, kind: Any) -> Case:
    """The paper's schemes on a ripple. They may be 10% off without a warning."""
    s, eps, ripple = (
        draw_s(random, 0.4),
        spread(random, 1e-4 if kind is lfp.MicroMacro else 0.5, 2),
        0.8,
    )
    flight, x = Flight(s, eps, 0.0, 0.0, 0.0, 0.0, 1.0, "point", 0.0), np.linspace(-3, 3, 7)
    problem = lfp.Problem(s, eps, lfp.Gaussian(lambda x: 1 + ripple * jnp.cos(x)))
    right = np.array(
        [1 + ripple * flight.transform(t)[2](np.ones(1)).real * np.cos(x) for t in (0.5, 1)]
    )
    return Case(problem, lfp.Grid(8), [0.5, 1.0], kind(0.005), x, right, 0.1 / 3)


def particles(random: Random, is_mixed: bool = False) -> Case:
    """Particles on a ring, against means over cells. The tolerance is 1.5 standard errors."""
    units, times, count = Units.draw(random), draw_times(random, 0.2, 1.0), 200_000
    flight = draw_flight(random, False, ("point", "bell", "box"), 0.5)
    flight = mixed(random, flight) if is_mixed else flight
    problem = units.problem(
        flight.s, flight.eps, units.cloud(flight, 2.0), flight.force or None, **units.noise(flight)
    )
    x = (np.arange(800) + 0.5) / 400 - 1
    right = np.array([flight.on_a_ring(t, x, 2.0).reshape(4, -1).mean(-1) for t in times])
    method, grid = (
        lfp.Particles(count, 0.02 * units.time, int(random.integers(1000))),
        lfp.Grid(4, lx=units.length),
    )
    return Case(
        problem,
        grid,
        times * units.time,
        method,
        None,
        right / units.length,
        1.5 * math.sqrt(3 / count),
    )


EVERY_SHAPE = "point", "bell", "box"
FAMILIES: dict[str, Callable[[Random], Case]] = {
    "exact-periodic": lambda r: linear(r, lfp.Exact(), "periodic", 1e-7, EVERY_SHAPE),
    "exact-open": lambda r: linear(r, lfp.Exact(), "open", 1e-7, EVERY_SHAPE),
    "limit-periodic": lambda r: linear(r, lfp.DiffusionLimit(), "periodic", 1e-7, EVERY_SHAPE),
    "limit-open": lambda r: linear(r, lfp.DiffusionLimit(), "open", 1e-7, EVERY_SHAPE),
    "limit-waves": lambda r: under_waves(r, lfp.DiffusionLimit(), 1e-7),
    "limit-well": lambda r: boltzmann(r, lfp.DiffusionLimit(), 1e-7),
    "limit-exit": lambda r: exit_time(r, is_limit=True),
    "limit-absorbed": absorbed,
    "limit-space": in_space,
    "fourier-periodic": lambda r: linear(r, lfp.VelocityFourier(), "periodic", 1e-6, ("bell",)),
    "fourier-waves": lambda r: under_waves(r, lfp.VelocityFourier(), 1e-6),
    "ordinates-open": lambda r: linear(r, lfp.DiscreteOrdinates(), "open", 1e-3, EVERY_SHAPE),
    "ordinates-mirrors": between_mirrors,
    "ordinates-waves": against_velocity_fourier,
    "ordinates-well": lambda r: boltzmann(r, lfp.DiscreteOrdinates(), 1e-3),
    "ordinates-exit": lambda r: exit_time(r, is_limit=False),
    "ordinates-plume": plume,
    "micro-macro": lambda r: with_a_fixed_step(r, lfp.MicroMacro),
    "imex": lambda r: with_a_fixed_step(r, lfp.IMEX),
    "particles": particles,
    "mixed-exact-periodic": lambda r: linear(r, lfp.Exact(), "periodic", 1e-7, EVERY_SHAPE, True),
    "mixed-exact-open": lambda r: linear(r, lfp.Exact(), "open", 1e-7, EVERY_SHAPE, True),
    "mixed-limit-open": lambda r: linear(r, lfp.DiffusionLimit(), "open", 1e-7, EVERY_SHAPE, True),
    "mixed-limit-walls": axis_and_edge,
    "mixed-fourier": lambda r: linear(r, lfp.VelocityFourier(), "periodic", 1e-6, ("bell",), True),
    "mixed-ordinates": lambda r: linear(
        r, lfp.DiscreteOrdinates(), "open", 1e-3, EVERY_SHAPE, True
    ),
    "mixed-particles": lambda r: particles(r, is_mixed=True),
}
