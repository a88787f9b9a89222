"""A least-recently-used cache of compiled programs in memory.

Each compiled kernel holds a few memory maps, and XLA aborts the process at the system's limit on
those. `jax.jit` keeps every program of a function for as long as the function lives. So here each
program has a `jax.jit` of its own, which is released with it.
"""

import collections
import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from . import device
from .tracing import is_concrete

P = ParamSpec("P")
T = TypeVar("T")

Options = tuple[tuple[str, bool | int], ...]

OPTIMISED: Options = (("xla_cpu_use_fusion_emitters", False),)
"""XLA's older code generator for the CPU. It compiles in half the time, and its code is as fast."""

UNOPTIMISED: Options = (
    *OPTIMISED,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)
"""Code that compiles three times faster than `OPTIMISED`, and runs 2 to 15 times slower."""

MOST_PROGRAMS = 512
_FEWEST_PROGRAMS = 64  # One solve may need nearly this many, so this many are always kept.
_SHARE_OF_THE_MAPS = 0.4  # Programs are dropped once the process holds this share of its limit.

_ARRAYS = np.ndarray, np.generic, jax.Array
_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Static(eqx.Module):
    value: PyTree = eqx.field(static=True)


def stored_jit(function: Callable[P, T], options: Options = ()) -> Callable[P, T]:
    """Compile a function of PyTrees. Its arrays are traced, and all other leaves are static.

    The compiler `options` are for a CPU, and only for a call that no transformation sees.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, rest = _split((args, kwargs))
        is_plain_on_a_cpu = is_concrete(arrays) and device.is_a_cpu()
        used = _supported(options) if options and is_plain_on_a_cpu else ()
        key = function, rest, tuple((array.shape, array.dtype) for array in arrays), used
        with _lock:
            if (program := _programs.get(key)) is None:
                _make_room()
                program = _programs[key] = _jitted(function, rest, used)
            _programs.move_to_end(key)
        results, other = program(arrays)
        if is_plain_on_a_cpu and results:
            # Raise any failure, such as a lack of memory, now. If it first showed in a conversion
            # to NumPy, it would abort the process. An accelerator is left to work ahead.
            jax.block_until_ready(results[0])
        return _joined(results, other.value)

    return call


def _jitted(function: Callable[..., Any], rest: Hashable, options: Options) -> Any:
    def of_arrays(arrays: list[Any]) -> tuple[list[Any], _Static]:
        args, kwargs = _joined(arrays, rest)
        results, other = _split(function(*args, **kwargs))
        return results, _Static(other)

    of_arrays.__name__ = of_arrays.__qualname__ = function.__name__
    return jax.jit(of_arrays, compiler_options=dict(options))


@functools.cache
def _supported(options: Options) -> Options:
    """The options that this version of XLA accepts. Leaving one out costs only time."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except Exception:  # Options come and go between versions, and so does the type of this error.
        return tuple(each for each in options if len(options) > 1 and _supported((each,)))
    return options


def _split(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
    """The array leaves of a PyTree, and a hashable record of the rest of it.

    The record has each leaf's type, since 1, 1.0 and True compare equal.
    """
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if isinstance(z, _ARRAYS) else (type(z), z) for z in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, (structure, others)


def _joined(arrays: list[Any], rest: Any) -> Any:
    """The PyTree that `_split` has taken apart."""
    (structure, others), remaining = rest, iter(arrays)
    return structure.unflatten(next(remaining) if other is None else other[1] for other in others)


def _make_room() -> None:
    while len(_programs) >= MOST_PROGRAMS or (len(_programs) > _FEWEST_PROGRAMS and _is_crowded()):
        _programs.popitem(last=False)[1].clear_cache()


def _is_crowded() -> bool:
    """Whether this process holds so many memory maps that programs should be dropped."""
    with contextlib.suppress(OSError, ValueError):  # Only Linux has these files, and the limit.
        limit = min(int(Path("/proc/sys/vm/max_map_count").read_text()), 2**16)
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_THE_MAPS * limit
    return False
