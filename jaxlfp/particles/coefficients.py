"""The force, the friction, the noise and the loss, wherever particles are."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model.forces import Harmonic
from ..model.problem import Problem
from ..model.sampling import broadcast
from ..support.arguments import as_float
from ..support.program import Program, users_program


class Coefficient(eqx.Module):
    """A constant, or a user's function of vectors whose first axis holds their components."""

    given: Array | Program

    def __call__(self, *arguments: Array) -> Array:
        return self.given(*arguments) if isinstance(self.given, Program) else self.given

    @property
    def varies(self) -> bool:
        """Whether it is a function."""
        return isinstance(self.given, Program)


def column(vector: Any, ndim: int) -> Array:
    """A vector, or a number on a line, or the number 0, in the shape (ndim, 1)."""
    return as_float(np.broadcast_to(np.reshape(vector, (-1, 1)), (ndim, 1)))


def force_of(problem: Problem, shape: tuple[int, int]) -> Coefficient | None:
    """E(t, x), for positions of this shape."""
    force: Any = problem.force
    if force is None:
        return None
    if not callable(force):
        return Coefficient(column(force, shape[0]))

    def at(t: Array, x: Array) -> Array:
        found = force(t, _as_users_have_it(x))
        if len(x) == 1 or isinstance(force, Harmonic):
            return broadcast("force(t, x)", found, shape)
        parts = list(found) if isinstance(found, tuple | list) or jnp.ndim(found) else []
        if len(parts) != len(x):
            raise ValueError(
                f"In {len(x)} dimensions force(t, x) must return {len(x)} components, along its "
                "first axis or as a tuple."
            )
        return jnp.stack([broadcast("force(t, x)", part, shape[1:]) for part in parts])

    return Coefficient(users_program("force(t, x)", at, (), shape))


def rate_of(problem: Problem, name: str, shape: tuple[int, int]) -> Coefficient | None:
    """ν(x, v), D(x) or λ(x). A negative value becomes NaN, and so is noticed."""
    rate = getattr(problem, name)
    if not callable(rate):
        return None if rate is None else Coefficient(as_float(rate))
    label, count = (f"{name}(x, v)", 2) if name == "friction" else (f"{name}(x)", 1)

    def at(*vectors: Array) -> Array:
        values = broadcast(label, rate(*map(_as_users_have_it, vectors)), shape[1:])
        return jnp.where(values >= 0, values, jnp.nan)

    return Coefficient(users_program(label, at, *[shape] * count))


def _as_users_have_it(vectors: Array) -> Array:
    return vectors[0] if len(vectors) == 1 else vectors
