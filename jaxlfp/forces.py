"""Forces: an external field, and the self-consistent one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from . import arguments
from .arguments import Scalar
from .grid import Grid
from .sampling import broadcast

External = Callable[[Array, Array], ArrayLike]


class Poisson(eqx.Module):
    """The force E = E_self + external(t, x), where ∂x E_self = strength·(ρ − mean ρ).

    E_self has mean 0. A positive strength repels, as in a plasma, and a negative one attracts.
    """

    strength: Scalar
    external: External | None

    def __init__(self, strength: ArrayLike = 1.0, external: External | None = None) -> None:
        self.strength = arguments.physical("strength", strength)
        if external is not None and (not callable(external) or isinstance(external, Poisson)):
            raise TypeError(
                f"external = {arguments.brief(external)}, but it must be a function of (t, x)."
            )
        self.external = external


class Field(eqx.Module):
    """Any force, in the one form that compiled code takes."""

    strength: Scalar | None
    external: "_Program | None"

    def __init__(self, force: External | Poisson, grid: Grid) -> None:
        self.strength = force.strength if isinstance(force, Poisson) else None
        external = force.external if isinstance(force, Poisson) else force
        self.external = None if external is None else _Program(external, grid)

    def __call__(
        self, t: Scalar, density: Complex[Array, " nk"], grid: Grid
    ) -> Float[Array, " nx"]:
        """E on the grid, given the modes of the density."""
        field = jnp.zeros(grid.nx) if self.external is None else self.external(t, grid.x)
        if self.strength is None:
            return field
        k = grid.wavenumbers
        return field + self.strength * grid.from_modes(density * -1j / np.where(k == 0, np.inf, k))


class _Program(eqx.Module):
    """A function of (t, x), traced now, so that it is known by what it computes.

    A new lambda with the same formula then compiles nothing, a changed global variable is never
    missed, and the arrays and tracers that it closes over become ordinary arguments.
    """

    arrays: Any
    code: "_Code" = eqx.field(static=True)

    def __init__(self, function: External, grid: Grid) -> None:
        own, rest = eqx.partition(function, eqx.is_array)

        def call(own: Any, t: Array, x: Array) -> Array:
            return broadcast("force(t, x)", eqx.combine(own, rest)(t, x), x.shape)

        t, x = jax.ShapeDtypeStruct((), jnp.float64), jax.ShapeDtypeStruct((grid.nx,), jnp.float64)
        try:
            converted = eqx.filter_closure_convert(call, own, t, x)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "force(t, x) cannot be compiled. Write it with jax.numpy in place of numpy or "
                "math, and with jnp.where in place of if."
            ) from error
        closed, traced = eqx.partition(converted, eqx.is_array)

        # The closure is flattened, because its structure holds the trace, which is new each time.
        self.arrays, structure = jax.tree.flatten((closed, own))

        @jax.jit
        def force(arrays: list[Array], t: Array, x: Array) -> Array:
            closed, own = jax.tree.unflatten(structure, arrays)
            return eqx.combine(closed, traced)(own, t, x)

        shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.arrays]
        self.code = _Code(force, force.lower(shapes, t, x).as_text())

    def __call__(self, t: Scalar, x: Array) -> Array:
        return self.code.function(self.arrays, t, x)


@dataclasses.dataclass(frozen=True)
class _Code:
    function: Callable[..., Array] = dataclasses.field(compare=False)
    text: str
