"""An equinox network as a term of a problem. A network takes one point at a time."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .signatures import check_arguments

_POINTS = np.zeros((5, 1)), np.zeros((1, 7))


class Pointwise(eqx.Module):
    """A `network`, applied to each point of arrays that broadcast.

    Attributes:
        reads: the indices of the term's variables that it takes.
        takes_a_vector: it takes them in one vector, and not as separate numbers.
    """

    network: Callable[..., Array]
    reads: tuple[int, ...] = eqx.field(static=True)
    takes_a_vector: bool = eqx.field(static=True)

    def __call__(self, *variables: Array) -> Array:
        def at_one_point(point: Array) -> Array:
            return (self.network(point) if self.takes_a_vector else self.network(*point)).reshape(
                ()
            )

        points = jnp.stack(jnp.broadcast_arrays(*(variables[each] for each in self.reads)), axis=-1)
        return jax.vmap(at_one_point)(points.reshape(-1, len(self.reads))).reshape(
            points.shape[:-1]
        )


def checked_function(name: str, given: Any, *variables: str) -> Any:
    """A term as it is given, but made `Pointwise` if it is a network that does not broadcast.

    A network may take all the `variables`, or x alone. Other functions must take them all.
    """
    if not _has_layers(given) or _gives(given, _POINTS[: len(variables)]):
        check_arguments(name, given, *variables)
        return given
    for reads in (tuple(range(len(variables))), (variables.index("x"),)):
        for takes_a_vector in (True, False):
            if _gives(function := Pointwise(given, reads, takes_a_vector), _POINTS):
                if not takes_a_vector:
                    check_arguments(name, given, *(variables[each] for each in reads))
                return function
    raise TypeError(
        f"{name} is a network that does not give one number for ({', '.join(variables)}) or for x. "
        'Make it with out_size="scalar", and with an in_size that is their number.'
    )


def _has_layers(given: Any) -> bool:
    def is_a_layer(part: Any) -> bool:
        return type(part).__module__.startswith("equinox.nn")

    is_a_module = isinstance(given, eqx.Module) and not isinstance(given, Pointwise)
    parts = jax.tree.leaves(given, is_leaf=is_a_layer) if is_a_module and callable(given) else []
    return any(map(is_a_layer, parts))


def _gives(function: Callable[..., Any], points: tuple[np.ndarray, ...]) -> bool:
    """Whether a function gives a value for each of these points."""
    with contextlib.suppress(Exception):  # A network raises anything for an input of another shape.
        shape = jax.eval_shape(lambda *points: function(*points), *points).shape
        return shape in [
            np.broadcast_shapes(*(z.shape for z in points)),
            *(z.shape for z in points),
        ]
    return False
