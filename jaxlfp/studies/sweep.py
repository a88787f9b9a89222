"""A grid of parameter values, solved in chunks across all devices."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .. import arguments, footprint
from ..checks import Report, warn
from ..grid import Grid
from ..methods.base import Method
from ..precision import compiled
from ..problem import Problem
from ..progress import progress_bar
from ..solution import FIELDS
from ..solver import Save, default_method
from .model import Model, same, up_to_date

if TYPE_CHECKING:
    import xarray

_CHUNK_BYTES = 2**28
_LARGEST_CHUNK = 8  # Larger ones fall out of the cache.
_CHUNKS_IN_A_ROUND = 32


def sweep(
    problem: Problem | Callable[..., Problem],
    grid: Grid,
    times: Any,
    over: Mapping[str, Any],
    method: Method | None = None,
    save: Save = "density",
    *,
    chunk: int | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Solve for every combination of the values in `over`.

    The members are spread over all of `jax.devices()`. After `jax.distributed.initialize`, every
    process makes the same call and gets the whole result.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, times, method, save: as for `solve`.
        over: the values of each parameter. With a `Problem` a name is a path in it, such as "s" or
            "initial.drift". With a function it is a keyword. "gamma" is the method's.
        chunk: how many members a device solves at once. The default is 8, or what fits in 256 MB.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.

    Returns:
        A dataset with one dimension for each parameter. A member that fails is NaN, is marked in
        `failed`, and has its reason in `message`, where the others have their warnings.
    """
    axes = _axes(over)
    model = Model(problem, grid, method, arguments.saved_times(times, -math.inf), save)
    shape = tuple(len(values) for values in axes.values())
    footprint.require(
        math.prod(shape) * footprint.saved(grid, len(model.times), save == "f"), "sweep"
    )
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    members = {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}
    first = {name: jnp.asarray(values[0]) for name, values in members.items()}
    outline = jax.eval_shape(model, first)  # This raises for bad arguments, but not for bad values.
    if chunk is None:
        used = method or default_method(forced=outline.E is not None)
        each = used.working_bytes(grid, save == "f") + footprint.saved(
            grid, len(model.times), save == "f"
        )
        chunk = min(max(_CHUNK_BYTES // each, 1), _LARGEST_CHUNK)
    fields, report = _run(model, members, arguments.count("chunk", chunk, least=1), progress)

    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), outline)
    dataset = blank.to_xarray().assign_coords(axes)
    for name in ("s", "eps"):
        values, _ = fields.pop(name), dataset.attrs.pop(name)
        if name not in axes and (values == values[0]).all():
            dataset.attrs[name] = float(values[0])
        elif name not in axes:
            dataset[name] = tuple(axes), values.reshape(shape)
    for name, values in fields.items():
        dims = (*axes, *FIELDS[name][0])
        dataset[name] = dims, values.reshape(*shape, *values.shape[1:]), dataset[name].attrs
    failed, messages = np.asarray(report.failed), np.array(report.summaries())
    dataset["failed"] = tuple(axes), failed.reshape(shape)
    dataset["message"] = tuple(axes), messages.reshape(shape)
    for which, what in ((failed, "failed and are NaN"), (~failed & (messages != ""), "warn")):
        if which.any():
            warn(f"{which.sum()} of {which.size} members {what}. The first: {messages[which][0]}")
    return dataset


def _axes(over: Any) -> dict[str, np.ndarray]:
    if not isinstance(over, Mapping) or not over:
        raise TypeError(f'over = {arguments.brief(over)}, but it must be like {{"s": [0.5, 0.6]}}.')
    axes = {name: np.asarray(arguments.real_array(name, values)) for name, values in over.items()}
    for name, values in axes.items():
        if values.ndim != 1 or not values.size:
            raise ValueError(f"{name} = {arguments.brief(over[name])}, but it must be a flat list.")
        if name in {"t", "x", "v", "failed", "message", *FIELDS}:
            raise ValueError(f"The parameter {name} has the name of a result. Rename it.")
    return axes


def _run(
    model: Model, members: dict[str, np.ndarray], chunk: int, progress: bool | None
) -> tuple[dict[str, np.ndarray], Report]:
    mesh = Mesh(np.array(jax.devices()), ("members",))
    sharding = NamedSharding(mesh, PartitionSpec("members"))
    total = len(next(iter(members.values())))
    # Equal rounds share one compilation. The last is filled up with copies of its last member.
    chunk = min(chunk, -(-total // mesh.size))
    chunks = -(-total // (chunk * mesh.size))
    rounds = -(-chunks // _CHUNKS_IN_A_ROUND)
    size = -(-chunks // rounds) * chunk * mesh.size

    def solved(begin: int) -> Any:
        index = np.minimum(np.arange(begin, begin + size), total - 1)
        values: dict[str, Array] = {
            name: jax.make_array_from_callback((size,), sharding, column[index].__getitem__)
            for name, column in members.items()
        }
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[: total - begin], _round(model, values, mesh, chunk)
        )

    def agrees(result: Any) -> bool:
        for index in np.flatnonzero(~np.asarray(result[1].failed))[:1]:
            plain = model({name: jnp.asarray(column[index]) for name, column in members.items()})
            return same(plain.density, result[0]["density"][index])
        return True

    parts: list[Any] = []
    with progress_bar(total, "members", progress) as bar:
        for begin in range(0, total, size):
            parts.append(solved(begin) if parts else up_to_date(lambda: solved(0), agrees))
            bar.update(min(size, total - begin))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


@compiled
def _round(
    model: Model, values: dict[str, Array], mesh: Mesh, chunk: int
) -> tuple[dict[str, Array], Report]:
    def member(values: dict[str, Array]) -> tuple[dict[str, Array], Report]:
        solution = model(values)
        fields = {name: getattr(solution, name) for name in ("s", "eps", *FIELDS)}
        return {name: f for name, f in fields.items() if f is not None}, solution.report

    split = PartitionSpec("members")
    on_each = jax.shard_map(
        functools.partial(jax.lax.map, member, batch_size=chunk),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )
    return jax.lax.with_sharding_constraint(on_each(values), NamedSharding(mesh, PartitionSpec()))
