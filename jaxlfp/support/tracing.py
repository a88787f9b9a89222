"""Whether values are traced, and whether code runs under a JAX transformation."""

import contextlib

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from .dual import Dual

_TRACED = jax.core.Tracer, Dual

with jax.core.eval_context():
    _PLAIN = get_opaque_trace_state()  # Outside any transformation. Comparing with it is quick.


def is_traced(value: PyTree) -> bool:
    """Whether this value, or any leaf of this PyTree, is a JAX tracer or a dual number."""
    return any(isinstance(leaf, _TRACED) for leaf in jax.tree.leaves(value))


def has_tracers(value: PyTree) -> bool:
    """Whether this value, or any leaf of this PyTree, is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_transformed() -> bool:
    """Whether this code runs under any JAX transformation."""
    return get_opaque_trace_state() != _PLAIN


def is_staging() -> bool:
    """Whether this code is being traced for compilation, so that even constants become tracers."""
    return is_transformed() and is_traced(jax.device_put(0.0))


def planning() -> contextlib.AbstractContextManager[None]:
    """A context in which work on concrete numbers is done at once, even under `jit`.

    A plain call needs none, and in JAX's own it would compile each operation on a constant.
    """
    return jax.ensure_compile_time_eval() if is_staging() else contextlib.nullcontext()


def is_concrete(value: PyTree) -> bool:
    """Whether work on this PyTree runs eagerly, in plain or in dual numbers."""
    return not (has_tracers(value) or is_staging())


def known_equal(one: PyTree, other: PyTree) -> bool:
    """Whether two PyTrees have the same structure and numbers, none of them traced."""
    if is_traced((one, other)) or jax.tree.structure(one) != jax.tree.structure(other):  # type: ignore[operator]
        return False
    return all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
