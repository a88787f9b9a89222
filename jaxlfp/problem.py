"""The equation and its initial state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from . import arguments
from .arguments import Scalar
from .profiles import Profile
from .solution import Solution


class Problem(eqx.Module):
    """ε^{2s} ∂t f + ε v ∂x f = ∂v(v f) − (−Δv)^s f, periodic in x.

    Args:
        s: in (0, 1]. The jumps are stable with index 2s, and s = 1 is Brownian motion.
        eps: the scaling parameter ε > 0. As ε → 0 the density follows fractional diffusion.
        initial: a broadcasting function of (x, v), an (nx, nv) array, a built-in profile such
            as `Gaussian`, or an earlier `Solution`, which goes on from its last time.
    """

    s: Scalar
    eps: Scalar
    initial: Callable[[Array, Array], ArrayLike] | Array | Profile | Solution

    def __init__(self, s: ArrayLike, eps: ArrayLike, initial: Any) -> None:
        self.s = arguments.physical("s", s)
        self.eps = arguments.physical("eps", eps)
        if isinstance(initial, jax.Array | np.ndarray | list | tuple):
            initial = arguments.real_array("initial", initial)
        elif not (callable(initial) or isinstance(initial, Profile | Solution)):
            raise TypeError(
                f"initial = {arguments.brief(initial)}, but it must be a function of (x, v), "
                "an (nx, nv) array, a built-in profile or an earlier solution."
            )
        self.initial = initial

    @property
    def start(self) -> float:
        """The time of the initial state."""
        return self.initial.times[-1] if isinstance(self.initial, Solution) else 0.0


class Equation(eqx.Module):
    """A problem without its initial state: what the compiled part of a method sees."""

    s: Scalar
    eps: Scalar

    @property
    def delta(self) -> Scalar:
        """δ = ε^{2s}, the collision time."""
        return self.eps ** (2 * self.s)
