"""A function of many members, spread over every device of every process."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..support.program import Program
from ..support.progress import progress_bar

_CHUNKS_IN_A_ROUND = 32

Members = dict[str, np.ndarray]


def map_over_devices(
    function: Callable[[dict[str, Array]], Any], members: Members, chunk: int, progress: bool | None
) -> Any:
    """The function of each member, stacked in NumPy arrays. A device takes `chunk` at a time."""
    mesh = jax.sharding.get_mesh()
    mesh = Mesh(np.array(jax.devices()), ("members",)) if mesh.empty else mesh
    total = len(next(iter(members.values())))
    # Equal rounds share one compilation. The last is filled up with copies of its last member.
    chunk = min(chunk, math.ceil(total / mesh.size))
    chunks = math.ceil(total / (chunk * mesh.size))
    rounds = math.ceil(chunks / _CHUNKS_IN_A_ROUND)
    size = math.ceil(chunks / rounds) * chunk * mesh.size

    def sharded(begin: int) -> dict[str, Array]:
        index = np.minimum(np.arange(begin, begin + size), total - 1)
        sharding = NamedSharding(mesh, split)
        return {
            name: jax.make_array_from_callback((size,), sharding, column[index].__getitem__)
            for name, column in members.items()
        }

    split, parts = PartitionSpec(mesh.axis_names), []
    on_one_device = functools.partial(jax.lax.map, function, batch_size=chunk)
    program = Program(_on_each_device(on_one_device, mesh, split), sharded(0))
    with progress_bar(total, "members", progress) as bar:
        for begin in range(0, total, size):
            results = _round(program, sharded(begin))
            parts.append(jax.tree.map(functools.partial(_on_host, mesh), results))
            bar.update(min(size, total - begin))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def _on_each_device(function: Callable[[Any], Any], mesh: Mesh, split: PartitionSpec) -> Any:
    if jax.sharding.get_mesh().empty:
        return jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    # Arrays that the user made under a mesh cannot enter a shard_map from a closure.
    def with_vmap(values: Any) -> Any:
        results = jax.vmap(function)(jax.tree.map(lambda flat: flat.reshape(mesh.size, -1), values))
        return jax.tree.map(lambda parts: parts.reshape(-1, *parts.shape[2:]), results)

    return with_vmap


@jax.jit
def _round(program: Program, values: dict[str, Array]) -> Any:
    return program(values)


def _on_host(mesh: Mesh, results: Array) -> np.ndarray:
    """Collect sharded results, each device's part in turn, so that none holds more than a part."""
    if results.is_fully_addressable:
        return np.asarray(results)
    return np.concatenate([_shared(results, n, mesh) for n in range(mesh.size)])


@functools.partial(jax.jit, static_argnames="mesh")
def _shared(results: Array, device: int, mesh: Mesh) -> Array:
    """One device's part of the results, on all of them, where every process can read it."""
    axes, whole = mesh.axis_names, PartitionSpec()

    def send(part: Array, device: Any) -> Array:
        return jax.lax.psum(jnp.where(jax.lax.axis_index(axes) == device, part, 0), axes)

    specs = PartitionSpec(axes), whole
    return jax.shard_map(send, mesh=mesh, in_specs=specs, out_specs=whole)(results, device)
