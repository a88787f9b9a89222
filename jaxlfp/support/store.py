"""A bounded store of compiled programs, which drops those that were used longest ago.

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
from jaxtyping import PyTree

P = ParamSpec("P")
T = TypeVar("T")

MOST_PROGRAMS = 512
_FEWEST_PROGRAMS = 32  # One solve may need nearly this many, so they stay whatever the maps.
_SHARE_OF_THE_MAPS = 0.4  # Programs are dropped once the process holds this share of its limit.

_programs: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()


class _Static(eqx.Module):
    value: PyTree = eqx.field(static=True)


def stored_jit(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function of PyTrees. Its arrays are traced, and all other leaves are static."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arrays, rest = _split((args, kwargs))
        key = function, rest, tuple((array.shape, array.dtype) for array in arrays)
        with _lock:
            if (program := _programs.get(key)) is None:
                _make_room()
                program = _programs[key] = _jitted(function, rest)
            _programs.move_to_end(key)
        results, other = program(arrays)
        return _joined(results, other.value)

    return call


def _jitted(function: Callable[..., Any], rest: Hashable) -> Any:
    def of_arrays(arrays: list[Any]) -> tuple[list[Any], _Static]:
        args, kwargs = _joined(arrays, rest)
        results, other = _split(function(*args, **kwargs))
        return results, _Static(other)

    of_arrays.__name__ = of_arrays.__qualname__ = function.__name__
    return jax.jit(of_arrays)


def _split(tree: PyTree) -> tuple[list[Any], tuple[Any, ...]]:
    """The arrays of a PyTree, and all else. Types are kept, since 1, 1.0 and True are equal."""
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
    return arrays, (structure, others)


def _joined(arrays: list[Any], rest: Any) -> Any:
    (structure, others), remaining = rest, iter(arrays)
    return structure.unflatten(next(remaining) if other is None else other[1] for other in others)


def _make_room() -> None:
    while len(_programs) >= MOST_PROGRAMS or (len(_programs) > _FEWEST_PROGRAMS and _is_crowded()):
        _programs.popitem(last=False)[1].clear_cache()


def _is_crowded() -> bool:
    with contextlib.suppress(OSError, ValueError):  # Only Linux has these files, and the limit.
        limit = min(int(Path("/proc/sys/vm/max_map_count").read_text()), 2**16)
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_THE_MAPS * limit
    return False
