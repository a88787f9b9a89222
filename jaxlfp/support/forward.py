"""Forward mode for derivatives in a few numbers, whatever mode the user has asked for.

Reverse mode stores or recomputes every intermediate state. If few numbers vary, their derivatives
can be carried along with the value instead. Reverse mode then has only one product to transpose.

Source: Griewank and Walther, Evaluating Derivatives, chapter 3.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from . import dual
from .compilation import compiled
from .tracing import has_tracers, is_traced

T = TypeVar("T")

_VARIES = object()  # It marks the place of a leaf that has derivatives.


def in_dual_numbers(function: Callable[[list[Any]], T], numbers: Sequence[Array]) -> T:
    """function(numbers), for numbers that are traced only for their derivatives.

    The function is called once, outside any transformation, with NumPy arrays or dual numbers.
    Their slopes are the changes for the `steps_for` those numbers.
    """
    if not has_tracers(numbers):
        with jax.core.eval_context():
            return function([dual.as_array(each) for each in numbers])
    results: list[T] = []

    @jax.custom_jvp
    def call(*numbers: Array) -> list[Array]:
        results.append(in_dual_numbers(function, numbers))
        return []

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(numbers: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        varied = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_slopes(numbers: list[Any]) -> tuple[T, list[Any]]:
            seeded, steps = _seeded(numbers, varied)
            level, result = dual.level_of(seeded), function(seeded)
            if dual.level_of(result) < level:
                return result, [None] * len(jax.tree.leaves(result))
            result, slopes, _ = dual.split(result)
            return result, [each and _stacked(each, steps) for each in slopes]

        result, slopes = in_dual_numbers(with_slopes, numbers)
        leaves, structure = jax.tree.flatten(result)
        places = [n for n, slope in enumerate(slopes) if slope is not None]
        results.append(
            jax.tree.unflatten(structure, _replaced(leaves, places, [_VARIES] * len(places)))
        )
        values = [
            leaves[n] if has_tracers(leaves[n]) else jax.device_put(leaves[n]) for n in places
        ]
        changes = _contracted([slopes[n] for n in places], [tangents[n] for n in varied])
        return values, changes

    varying = iter(call(*numbers))
    return jax.tree.map(lambda leaf: next(varying) if leaf is _VARIES else leaf, results[-1])


def steps_for(numbers: np.ndarray) -> np.ndarray:
    """For each number, the power of 2 nearest to an eighth of it, or 1/8 if it is 0."""
    is_sized = (abs(numbers) > 1e-100) & np.isfinite(numbers)
    return 2.0 ** np.round(np.log2(np.where(is_sized, abs(numbers), 1.0))) / 8


def _seeded(numbers: list[Any], varied: list[int]) -> tuple[list[Any], np.ndarray]:
    """The numbers, with a direction for each element of the `varied` ones; and its step."""
    steps = steps_for(np.concatenate([np.ravel(dual.value_of(numbers[n])) for n in varied]))
    ends, level = np.cumsum([numbers[n].size for n in varied]), dual.level_of(numbers) + 1
    duals = [
        dual.Dual(numbers[n], part.reshape(len(steps), *numbers[n].shape), level)
        for n, part in zip(varied, np.split(np.diag(steps), ends[:-1], axis=1), strict=True)
    ]
    return _replaced(numbers, varied, duals), steps


def _stacked(slopes: list[Any], steps: np.ndarray) -> Any:
    """The derivatives along a last axis, from the slopes for these steps."""
    return (np.stack(slopes, -1) / steps).astype(slopes[0].dtype)


@jax.jit
def _contracted(slopes: list[Array], changes: list[Array]) -> list[Array]:
    """The change of each result, from its derivatives along a last axis."""
    change = jnp.concatenate([each.ravel() for each in changes])
    return [(slope * change.astype(slope.dtype)).sum(-1) for slope in slopes]


def forward_if_one_varies(function: Callable[..., T], *args: Any) -> T:
    """function(*args), differentiated in forward mode if exactly one scalar in `args` varies.

    The function must return only arrays. It must not be a closure, since compiled programs are
    looked up by it.
    """
    leaves, structure = jax.tree.flatten(args)
    traced = [index for index, leaf in enumerate(leaves) if is_traced(leaf)]
    others = [None if is_traced(leaf) else leaf for leaf in leaves]

    def arguments(values: Sequence[Array]) -> tuple:
        return jax.tree.unflatten(structure, _replaced(others, traced, values))

    @jax.custom_jvp
    def call(*values: Array) -> T:
        return function(*arguments(values))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[T, T]:
        varied = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        places, changes = [traced[n] for n in varied], [tangents[n] for n in varied]
        if len(varied) != 1 or jnp.ndim(changes[0]):
            return _jvp(function, arguments(values), places, changes)
        result, slopes = _value_and_derivative(function, arguments(values), places[0])
        return result, jax.tree.map(functools.partial(_tangent, changes[0]), result, slopes)

    return call(*(leaves[index] for index in traced))


def _jvp(function: Callable[..., T], args: tuple, places: list[int], changes: list) -> tuple[T, T]:
    """`jax.jvp` with respect to the leaves of `args` at `places`, whose tangents are `changes`."""
    leaves, structure = jax.tree.flatten(args)

    def of_varied_leaves(*values: Array) -> T:
        return function(*jax.tree.unflatten(structure, _replaced(leaves, places, values)))

    return jax.jvp(of_varied_leaves, [leaves[place] for place in places], changes)


@compiled
def _value_and_derivative(function: Callable[..., T], args: tuple, place: int) -> tuple[T, T]:
    """The result, and its derivative with respect to the leaf of `args` at `place`.

    An integer result has no derivative, and is repeated in place of one.
    """
    result, slopes = _jvp(function, args, [place], [jnp.ones(())])
    return result, jax.tree.map(lambda z, dz: dz if eqx.is_inexact_array(z) else z, result, slopes)


def _tangent(change: Array, value: Array, slope: Array) -> Any:
    if not eqx.is_inexact_array(value):
        return np.zeros(value.shape, jax.dtypes.float0)
    return slope * change.astype(slope.dtype)


def _replaced(leaves: list, places: Sequence[int], values: Sequence[Any]) -> list:
    new = dict(zip(places, values, strict=True))
    return [new.get(place, leaf) for place, leaf in enumerate(leaves)]
