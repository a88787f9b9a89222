"""Working under a user's mesh of devices.

On a mesh from `jax.make_mesh`, every operation must say how its result is sharded. jaxlfp leaves
that to the compiler instead: one solve is never split, and only a user's `vmap` axis is.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

T = TypeVar("T")


def on_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Enter the mesh that these values are sharded over, if the user has not."""
    mesh = explicit_mesh(tree)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def off_any_mesh() -> contextlib.AbstractContextManager:
    """Leave the user's mesh, for work that spreads itself over the devices."""
    return (
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    )


def on_each_device(function: Callable[[Any], T], own: Any, mesh: Mesh, spec: PartitionSpec) -> T:
    """function(own) by `jax.shard_map`, with `spec` for its argument and for its result."""

    def on_one_device(own: Any) -> T:
        # XLA 0.11.2 crashes on an empty input, and every constant is an input. So each device makes
        # its own empty arrays.
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(own)
        constants = [z if z.size else jax.numpy.zeros(z.shape, z.dtype) for z in traced.consts]
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(own))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return jax.shard_map(on_one_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(
        own
    )


def sharded_automatically(function: Callable[..., T], *args: Any) -> T:
    """Call a function of PyTrees, with the compiler choosing how its work is sharded."""
    if (mesh := explicit_mesh(args)) is None:
        return function(*args)
    arrays, rest = eqx.partition(args, eqx.is_array)
    others = []

    def on_arrays(arrays: Any) -> Any:
        results, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        others.append(other)
        return results

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec())(arrays)
    return eqx.combine(results, *others)


def as_traced(function: Callable[..., T], mesh: AbstractMesh | None, *arrays: Any) -> T:
    """function(*arrays), for operations that were traced under `mesh`.

    If the caller has since made the mesh's axes automatic, they are explicit again for this call.
    """
    if mesh is None or jax.sharding.get_abstract_mesh() == mesh:
        return function(*arrays)
    if jax.sharding.get_abstract_mesh().empty:  # A plan is made outside any mesh.
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*arrays)
    whole = PartitionSpec()
    return jax.sharding.explicit_axes(function, axes=mesh.explicit_axes, in_sharding=whole)(*arrays)


def explicit_mesh(tree: Any) -> AbstractMesh | None:
    """The mesh that the user has set or has sharded these values over, if its axes are explicit.

    Otherwise it is None.
    """
    if not (current := jax.sharding.get_abstract_mesh()).empty:
        return current if current.explicit_axes else None
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    meshes = (jax.typeof(tracer).sharding.mesh for tracer in tracers)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
