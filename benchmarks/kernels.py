"""Count what each method's program would do on an H100, which need not be at hand.

XLA's GPU compiler runs without a card or a driver, given JAX's CUDA plugin. Nothing is executed, so
these are counts and not times. A kernel takes some microseconds however little it does.
"""

import argparse
import importlib.metadata
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxlfp as lfp
from jaxlfp.methods.particles.simulation import BATCHES_ON_AN_ACCELERATOR
from jaxlfp.methods.particles.statistics import Tally

from .cases import gaussian
from .measure import Ratio

# The H100 SXM, in the fields of XLA's GpuTargetConfigProto.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_BOOKKEEPING = "after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter"
_INSTRUCTION = re.compile(r" +(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z-]+)\((.*)")


class Count(NamedTuple):
    """Kernels in sequence, and the places at which the host must read a value before it goes on."""

    kernels: int
    waits: int


def count(program: str) -> Count:
    """The count for a compiled program, from its text.

    A loop of known length counts every turn, any other loop one turn, and a branch its longest
    side.
    """
    computations = {}
    for block in program.split("\n\n"):
        if named := re.match(r"(ENTRY )?%(\S+) ", block.strip()):
            lines = map(_INSTRUCTION.match, block.splitlines())
            computations["" if named[1] else named[2]] = [each.groups() for each in lines if each]

    def of_computation(name: str) -> Count:
        counts = [of_instruction(*each) for each in computations[name]]
        return Count(sum(each.kernels for each in counts), sum(each.waits for each in counts))

    def of_instruction(kind: str, rest: str) -> Count:
        if kind == "while":
            kernels, waits = of_computation(re.findall(r"body=%([\w.-]+)", rest)[0])
            if known := re.search(r"known_trip_count\W+n\W+(\d+)", rest):
                return Count(kernels * int(known[1]), waits * int(known[1]))
            return Count(kernels, waits + 1)
        if kind in ("call", "conditional"):
            called = set(re.findall(r"%([\w.-]+)", rest)) & set(computations)
            kernels, waits = max(map(of_computation, called))
            return Count(kernels, waits + (kind == "conditional"))
        return Count(int(kind not in (*_BOOKKEEPING, "tuple")), 0)

    return of_computation("")


def compiled_text(function: Callable[[Any], Any], argument: Any) -> str:
    """The program that XLA makes of a function for an H100."""
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = (
        'platform_name: "CUDA" device_description_str: "NVIDIA H100" runtime_version { major: 13 } '
        "dnn_version_info { major: 9 } "
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {fields} }}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    on_the_card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shape = jax.ShapeDtypeStruct(np.shape(argument), np.result_type(argument), sharding=on_the_card)
    return jax.jit(function).lower(shape).compile().as_text() or ""


LINE, SLAB = lfp.Grid(256, 128, lx=5.0), lfp.Grid(100, lx=1.0)


def density(method: Callable[..., Any], *options: Any, **terms: Any) -> Callable[[Any], Any]:
    """The method is made late, since its arrays would start JAX before the platform is chosen."""

    def of_s(s: Any) -> Any:
        problem = lfp.Problem(s, 0.3, gaussian, **terms)
        return lfp.solve(problem, LINE, [0.5], method(*options), "density", throw=False).density

    return of_s


def force(t: Any, x: Any) -> Any:
    return -jnp.sin(np.pi / 5 * x)


def exit_time(s: Any) -> Any:
    return lfp.exit_time(lfp.Problem(s, 0.3, gaussian, boundary="absorbing"), SLAB, throw=False)


def exit_likelihood(s: Any) -> Any:
    problem = lfp.Problem(s, initial=lfp.Gaussian(lfp.Point(0.1)), force=1.0, boundary="absorbing")
    records = lfp.Exits(np.linspace(0.1, 2, 400), np.resize([-1, 1], 400))
    return lfp.log_likelihood(problem, SLAB, records, lfp.DiffusionLimit(), throw=False).sum()


def particles() -> str:
    """The program for a million particles, whose steps and saved times are data."""
    problem, method = lfp.Problem(0.6, 0.3, gaussian, force), lfp.Particles(10**6, 0.01)
    simulation, tally = method.prepared(problem, LINE, (0.5,), False)[0], Tally(LINE, False)

    def counts(times: Any) -> Any:
        batches = jnp.arange(BATCHES_ON_AN_ACCELERATOR)
        return simulation.with_batches(simulation.zeros(tally), tally, batches, method.n, times)

    return compiled_text(counts, 1)


class Case(NamedTuple):
    """A function of s, the most kernels that it may take, and the members of its ensemble."""

    title: str
    function: Callable[[Any], Any]
    most: float = np.inf
    members: int = 256


_scheme = density(lfp.MicroMacro, 5e-4)
CASES = {
    "MicroMacro": Case("MicroMacro, 1,000 steps", _scheme, 2800),
    "gradient": Case("Its derivative in s", jax.grad(lambda s: _scheme(s).max()), 4500),
    "IMEX": Case("IMEX, 1,000 steps", density(lfp.IMEX, 5e-4)),
    "Exact": Case("Exact", density(lfp.Exact)),
    "VelocityFourier": Case(
        "VelocityFourier, 50 steps", density(lfp.VelocityFourier, 0.01, force=force), 4000
    ),
    "DiffusionLimit": Case("DiffusionLimit, a likelihood of 400 exits", exit_likelihood),
    "DiscreteOrdinates": Case("DiscreteOrdinates, an exit time", exit_time, 1500, 32),
    "Stable": Case(
        "Stable, a million densities",
        lambda s: lfp.Stable(s, 0.3).logpdf(jnp.linspace(-9, 9, 10**6)),
        members=8,
    ),
}
NAMES = (*CASES, "Particles")


def figures(name: str) -> Iterator[Ratio]:
    if name == "Particles":
        kernels, waits = count(particles())
        yield Ratio("Particles, 17 pairs of steps: kernels", kernels, detail=f"{waits} waits")
        return
    title, function, most, members = CASES[name]
    kernels, waits = count(compiled_text(function, 0.6))
    yield Ratio(f"{title}: kernels", kernels, at_most=most, detail=f"{kernels:,}; {waits} waits")
    many = count(compiled_text(jax.vmap(function), np.linspace(0.55, 0.95, members)))
    detail = f"{many.kernels:,}; {many.waits} waits"
    yield Ratio(f"  {members} members / one", many.kernels / kernels, at_most=1.3, detail=detail)


def main(arguments: list[str]) -> int | str:
    """Count the cases. The result is for `sys.exit`."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks kernels", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args(arguments).names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"no case is named {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    plugins = importlib.metadata.entry_points(group="jax_plugins").names
    if not any("cuda" in name for name in plugins):
        return 'This needs JAX\'s CUDA plugin, but no card: pip install ".[cuda13]".'
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # This loads the plugin.
    print(f"Compiled for an H100 by JAX {jax.__version__}")
    missed = 0
    for name in names:
        for figure in figures(name):
            print(figure, flush=True)
            missed += not figure.met
    return f"\nTargets missed: {missed}" if missed else 0
