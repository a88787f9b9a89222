"""Forward mode for a gradient in one number.

Reverse mode stores or recomputes every intermediate state. If only one number varies, its slope can
be carried along with the value instead, and reverse mode is left one product to transpose.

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

from .precision import compiled
from .tracing import is_traced

T = TypeVar("T")


def forward_if_one_varies(function: Callable[..., T], *args: Any) -> T:
    """function(*args), differentiated in forward mode if exactly one scalar in `args` varies.

    The function must return only arrays, and must not be a closure: it is the key of a program.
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
        result, slopes = _with_slopes(function, arguments(values), places[0])
        return result, jax.tree.map(functools.partial(_tangent, changes[0]), result, slopes)

    return call(*(leaves[index] for index in traced))


def _jvp(function: Callable[..., T], args: tuple, places: list[int], changes: list) -> tuple[T, T]:
    """`jax.jvp` in these leaves of the arguments."""
    leaves, structure = jax.tree.flatten(args)

    def of_those(*values: Array) -> T:
        return function(*jax.tree.unflatten(structure, _replaced(leaves, places, values)))

    return jax.jvp(of_those, [leaves[place] for place in places], changes)


@compiled
def _with_slopes(function: Callable[..., T], args: tuple, place: int) -> tuple[T, T]:
    """The result and its derivatives in one leaf. An integer stands in for its own."""
    result, slopes = _jvp(function, args, [place], [jnp.ones(())])
    return result, jax.tree.map(lambda z, dz: dz if eqx.is_inexact_array(z) else z, result, slopes)


def _tangent(change: Array, value: Array, slope: Array) -> Any:
    if not eqx.is_inexact_array(value):
        return np.zeros(value.shape, jax.dtypes.float0)
    return slope * change.astype(slope.dtype)


def _replaced(leaves: list, places: Sequence[int], values: Sequence[Array]) -> list:
    new = dict(zip(places, values, strict=True))
    return [new.get(place, leaf) for place, leaf in enumerate(leaves)]
