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

from ..support.device import all_devices
from ..support.meshes import on_each_device
from ..support.program import Program
from ..support.progress import progress_bar
from ..support.store import stored_jit

_CHUNKS_IN_A_ROUND = 32

Members = dict[str, np.ndarray]


def map_over_devices(
    function: Callable[[dict[str, Array]], Any], members: Members, chunk: int, progress: bool | None
) -> Any:
    """The function of each member, stacked in NumPy arrays. A device takes `chunk` at a time."""
    users_mesh = jax.sharding.get_mesh()
    mesh = Mesh(np.array(all_devices()), ("members",)) if users_mesh.empty else users_mesh
    total = len(next(iter(members.values())))
    # Equal rounds share one compilation. The last is filled up with copies of its last member.
    chunk = min(chunk, math.ceil(total / mesh.size))
    chunks = math.ceil(total / (chunk * mesh.size))
    rounds = math.ceil(chunks / _CHUNKS_IN_A_ROUND)
    size = math.ceil(chunks / rounds) * chunk * mesh.size

    on_all = None if users_mesh.empty else NamedSharding(mesh, PartitionSpec())
    number = jax.ShapeDtypeStruct((), float, sharding=on_all)
    program = Program(function, dict.fromkeys(members, number))
    parts = []
    with progress_bar(total, "members", progress) as bar:
        for begin in range(0, total, size):
            index = np.minimum(np.arange(begin, begin + size), total - 1)
            values = {name: _sharded(column[index], mesh) for name, column in members.items()}
            results = _round(program, values, mesh, chunk)
            parts.append(jax.tree.map(functools.partial(_on_host, mesh), results))
            bar.update(min(size, total - begin))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:total], *parts)


def _sharded(column: np.ndarray, mesh: Mesh) -> Array:
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    return jax.make_array_from_callback(column.shape, sharding, column.__getitem__)


@stored_jit
def _round(program: Program, values: dict[str, Array], mesh: Mesh, chunk: int) -> Any:
    def on_one_device(values: dict[str, Array]) -> Any:
        return jax.lax.map(lambda member: program(member), values, batch_size=chunk)

    if jax.sharding.get_abstract_mesh().empty:
        return on_each_device(on_one_device, values, mesh, PartitionSpec(mesh.axis_names))
    # What was traced under the user's mesh cannot be replayed in a shard_map.
    rows = jax.tree.map(lambda flat: flat.reshape(mesh.size, -1), values)
    results = jax.vmap(on_one_device)(rows)
    return jax.tree.map(lambda parts: parts.reshape(-1, *parts.shape[2:]), results)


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
