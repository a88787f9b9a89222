"""A single step, for users' own loops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..support.precision import compiled
from .scheme import Scheme


class Stepper(eqx.Module):
    """A method's single step, for your own loops: `state = stepper(state)` from `.initial`."""

    scheme: Scheme
    step: Callable[[Any], Any]

    @property
    def initial(self) -> Any:
        """The initial state, as a PyTree of arrays."""
        return self.scheme.initial

    def __call__(self, state: Any) -> Any:
        """The state one step later."""
        return _advance(self.step, state)

    def density(self, state: Any) -> Float[Array, " nx"]:
        """ρ on the grid."""
        return _density(self.scheme, state)

    def f(self, state: Any) -> Float[Array, "nx nv"]:
        """f on the grid."""
        return _distribution(self.scheme, state)


@compiled
def _advance(step: Callable[[Any], Any], state: Any) -> Any:
    return step(state)


@compiled
def _density(scheme: Scheme, state: Any) -> Array:
    return scheme.observe(state, False)["density"]


@compiled
def _distribution(scheme: Scheme, state: Any) -> Array:
    return scheme.distribution(state)
