"""Forward mode for a gradient in one number.

Reverse mode stores or recomputes every intermediate state. If only one number varies, the
derivative can be carried along with the value instead. Reverse mode then has only one product to
transpose.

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

from .compilation import compiled
from .tracing import is_traced

T = TypeVar("T")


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


def _replaced(leaves: list, places: Sequence[int], values: Sequence[Array]) -> list:
    new = dict(zip(places, values, strict=True))
    return [new.get(place, leaf) for place, leaf in enumerate(leaves)]
