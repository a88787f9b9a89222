"""Times on the device, beside those of the host's processors and the device's floor.

Each function compiles its work, and returns another that measures it.
"""

import functools
import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp
from jaxlfp.methods.velocity_fourier.xi_grid import XiGrid
from jaxlfp.support import loops

from ..cases import gaussian
from ..measure import Ratio, compare, seconds
from . import with_cupy
from .floors import Ceilings, operations_in_products

Measurement = Callable[[Ceilings], Iterator[Ratio]]
DT, FLOAT = 5e-4, 8
_repeat = jax.jit(loops.repeat, static_argnums=(2, 3))  # The time loop of `solve`.


class Job(NamedTuple):
    """A call that is compiled, and the units of work in it, such as steps or members."""

    call: Callable[[], Any]
    units: int
    device: Any

    @staticmethod
    def of(build: Callable[[int], Callable[[], Any]], units: int, device: Any = None) -> "Job":
        with jax.default_device(device):
            call = build(units)
            jax.block_until_ready(call())
        return Job(call, units, device)

    def seconds_for_a_unit(self) -> float:
        with jax.default_device(self.device):
            return seconds(self.call, rounds=3)[0] / self.units


class Race(NamedTuple):
    """The same work on the device and on the host, which may do fewer units of it."""

    name: str
    device: Job
    host: Job

    @staticmethod
    def of(name: str, build: Callable[[int], Any], units: int, on_the_host: int) -> "Race":
        return Race(name, Job.of(build, units), Job.of(build, on_the_host, "cpu"))

    def figures(
        self,
        time: float,
        floor: float,
        units: int,
        host: float = -np.inf,
        of_floor: float = -np.inf,
    ) -> Iterator[Ratio]:
        """From the device's time and floor for one unit. Times are shown for so many `units`."""
        slow = self.host.seconds_for_a_unit()
        yield compare(f"{self.name}: host / device", slow * units, time * units, at_least=host)
        yield compare("  Floor / device", floor * units, time * units, at_least=of_floor)

    def whole(self, operations: float, moved_bytes: float, **targets: float) -> Measurement:
        """The measurement of all the device's units, each of which takes at least this work."""

        def measure(ceilings: Ceilings) -> Iterator[Ratio]:
            time, floor = self.device.seconds_for_a_unit(), ceilings.floor(operations, moved_bytes)
            return self.figures(time, floor, self.device.units, **targets)

        return measure


def blob(s: Any) -> lfp.Problem:
    return lfp.Problem(s, 0.3, gaussian)


def work_of_a_step(grid: lfp.Grid, itemsize: int = FLOAT) -> tuple[int, int]:
    """The operations and bytes of the paper's step, with its even and odd parts apart.

    It reads and writes the state, and reads two factors of half that size.
    """
    numbers = 2 * (grid.nx // 2 + 1) * grid.nv
    return numbers * grid.nv, 3 * numbers * itemsize


def stepping(stepper: Any) -> Callable[[int], Callable[[], Any]]:
    """Builds a loop over a copy of this stepper on the default device."""

    def build(steps: int) -> Callable[[], Any]:
        arrays, rest = eqx.partition(stepper, eqx.is_array)
        own = eqx.combine(jax.tree.map(jnp.array, jax.device_get(arrays)), rest)
        return functools.partial(_repeat, own, own.initial, steps, own.scheme.unroll)

    return build


def papers_step(nx: int, nv: int, small: bool) -> Measurement:
    is_largest = nx == 8192
    grid, steps = lfp.Grid(*((100, 64) if small else (nx, nv)), lx=5.0), 320
    cupy = importlib.import_module("cupy") if importlib.util.find_spec("cupy") else None
    races, others = {}, {}
    for dtype in ("float64", "float32"):
        with jax.default_device("cpu"):
            stepper = lfp.MicroMacro(DT, dtype=dtype).stepper(blob(0.6), grid)
            others[dtype] = cupy and with_cupy.three_steps(stepper, cupy)
        name = f"The paper's step, {grid.nx} × {grid.nv}, {dtype}"
        races[dtype] = Race.of(name, stepping(stepper), steps, steps // 10)

    def measure(ceilings: Ceilings) -> Iterator[Ratio]:
        for dtype, race in races.items():
            is_aim, time = is_largest and dtype == "float64", race.device.seconds_for_a_unit()
            floor = ceilings.floor(*work_of_a_step(grid, np.dtype(dtype).itemsize), dtype)
            yield from race.figures(time, floor, 1, of_floor=0.5 if is_aim else -np.inf)
            if other := others[dtype]:
                theirs = seconds(functools.partial(other, steps), rounds=3)[0] / steps
                yield compare("  CuPy / ours", theirs, time, at_least=2 if is_aim else -np.inf)
                ours = with_cupy.micro_part(race.device.call(), grid)
                yield Ratio(
                    "  Their difference", abs(other(steps).get() - ours).max() / abs(ours).max()
                )

    return measure


def value_and_slope(grid: lfp.Grid, steps: int) -> Callable[[Any], Any]:
    def peak(s: Any) -> Any:
        solution = lfp.solve(
            blob(s), grid, [steps * DT], lfp.MicroMacro(DT), "density", throw=False
        )
        return solution.density.max()

    return jax.value_and_grad(peak)


def work_of_a_slope(grid: lfp.Grid, steps: int) -> tuple[int, int]:
    """A slope that is carried along takes two more products, and doubles the bytes."""
    operations, moved_bytes = work_of_a_step(grid)
    return 3 * operations * steps, 2 * moved_bytes * steps


def gradient(small: bool) -> Measurement:
    grid, steps = (lfp.Grid(100, 64, lx=5.0), 130) if small else (lfp.Grid(2048, 256, lx=5.0), 1000)
    call = functools.partial(jax.jit(value_and_slope(grid, steps)), 0.6)
    name = f"A solve of {steps:,} steps at {grid.nx} × {grid.nv}, with d/ds"
    return Race.of(name, lambda _: call, 1, 1).whole(*work_of_a_slope(grid, steps))


def ensemble_of(name: str, function: Callable[[Any], Any], members: int) -> Race:
    """One `vmap`. On the host it is sharded, with two members for each processor."""
    mesh = jax.sharding.Mesh(jax.devices("cpu"), "members")
    spread = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("members"))

    def build(count: int, place: Any = None) -> Callable[[], Any]:
        values = jax.device_put(np.linspace(0.55, 0.95, count), place)
        return functools.partial(jax.jit(jax.vmap(function)), values)

    host = Job.of(functools.partial(build, place=spread), 2 * mesh.size, "cpu")
    return Race(f"{members:,} {name}", Job.of(build, members), host)


def ensemble(small: bool) -> Measurement:
    grid, steps = (lfp.Grid(100, 64, lx=5.0), 130) if small else (lfp.Grid(200, 128, lx=5.0), 1000)
    name = f"solves of {steps:,} steps at {grid.nx} × {grid.nv}, with d/ds"
    race = ensemble_of(name, value_and_slope(grid, steps), 4 if small else 1024)
    return race.whole(*work_of_a_slope(grid, steps), host=20)


def poisson(small: bool) -> Measurement:
    """A cell is one real unknown, as on a grid in x and v."""
    nx, panels, steps = (8, 4, 4) if small else (4096, 32, 32)
    grid, start = lfp.Grid(nx, lx=2 * np.pi), lfp.Gaussian(lambda x: 1 + jnp.cos(x / 2) / 2)
    problem = lfp.Problem(0.75, 1.0, start, lfp.Poisson(), friction=0.01, noise=0.01)
    implicit = lfp.VelocityFourier(1e-3, panels=panels, xi_max=20.0)
    split = implicit.replacing("xi_grid", XiGrid(panels, splits=True))
    races, sizes = [], []
    for name, method in (("split", split), ("implicit", implicit)):
        with jax.default_device("cpu"):
            stepper = method.stepper(problem, grid)
        cells = stepper.initial.values.size
        name = f"A Poisson run's {name} step, {nx} × {cells // nx} cells"
        races.append(Race.of(name, stepping(stepper), steps, steps // 4))
        # Each stage reads and writes the state, and reads a matrix of 16 × 16 for each panel.
        sizes.append((1 if method is split else 4) * (2 + 8) * FLOAT * cells)

    def measure(ceilings: Ceilings) -> Iterator[Ratio]:
        for race, size in zip(races, sizes, strict=True):
            time = race.device.seconds_for_a_unit()
            yield from race.figures(time, ceilings.floor(0, size), 1)
            yield Ratio("  Cell-steps a second", cells / time, at_least=8e8)

    return measure


def space(small: bool) -> Measurement:
    """A plain call. Its floor is two transforms that each read and write the array once."""
    grid = lfp.Grid((16 if small else 256,) * 3)

    def build(_: int) -> Callable[[], Any]:
        start = lfp.Gaussian(jnp.exp(jnp.cos(grid.x).sum(0) / 8), (1.0, 0.0, 0.5), 0.5)
        problem = lfp.Problem(0.6, 1.0, start, friction=0.5, noise=0.3, magnetic=3.0)
        return lambda: lfp.solve(problem, grid, [0.5]).density

    race = Race.of(f"A density on {grid.shape[0]}³ cells", build, 1, 1)
    return race.whole(0, 4 * FLOAT * np.prod(grid.shape))


def particles(small: bool) -> Measurement:
    """A plain call. Its floor is to read and write x and v in each step."""
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(lfp.Point(), width=0), boundary="open")
    count, steps, grid = 10**4 if small else 10**7, 100, lfp.Grid(64, lx=4.0)

    def build(n: int) -> Callable[[], Any]:
        method = lfp.Particles(n, 2 / steps)
        return lambda: lfp.solve(problem, grid, [2.0], method, "density", throw=False).density

    race = Race.of(f"{count:,} particles, {steps} steps", build, count, count // 4)
    return race.whole(0, 4 * FLOAT * steps)


def stable(small: bool) -> Measurement:
    count = 10**4 if small else 10**7
    logpdf = jax.jit(lambda s, x: lfp.Stable(s, 0.3).logpdf(x))

    def build(points: int) -> Callable[[], Any]:
        return functools.partial(logpdf, 0.7, jax.random.cauchy(jax.random.key(0), (points,)))

    return Race.of(f"{count:,} stable densities", build, count, count).whole(0, 2 * FLOAT)


def exits(small: bool) -> Measurement:
    records = lfp.Exits(np.linspace(0.1, 2, 400), np.resize([-1, 1], 400))
    start, grid = lfp.Gaussian(lfp.Point(0.1)), lfp.Grid(100, lx=1.0)

    def total(s: Any) -> Any:
        problem = lfp.Problem(s, initial=start, force=1.0, boundary="absorbing")
        return lfp.log_likelihood(problem, grid, records, lfp.DiffusionLimit(), throw=False).sum()

    race = ensemble_of("likelihoods of 400 exits", total, 4 if small else 256)
    return race.whole(operations_in_products(jax.make_jaxpr(total)(0.7).jaxpr), 0)


CASES: dict[str, Callable[[bool], Measurement]] = {
    **{
        f"step-{nx}": functools.partial(papers_step, nx, nv)
        for nx, nv in ((200, 128), (2048, 256), (8192, 512))
    },
    "gradient-time": gradient,
    "ensemble-time": ensemble,
    "poisson-time": poisson,
    "space-time": space,
    "particles-time": particles,
    "stable-time": stable,
    "exits-time": exits,
}


def use_every_processor() -> None:
    """Make each of the host's processors a device. Call it before any array is made."""
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)
