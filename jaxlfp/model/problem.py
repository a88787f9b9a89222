"""The equation and its initial state."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..support import arguments
from ..support.arguments import Scalar
from .features import Feature
from .forces import External, Field, Poisson
from .grid import Grid
from .profiles import Profile
from .solution import Solution


class Problem(eqx.Module):
    """ε^{2s} ∂t f + ε v ∂x f + ε^{2s−1} E ∂v f = ∂v(v f) − (−Δv)^s f, periodic in x.

    Args:
        s: in (0, 1]. The jumps are stable with index 2s, and s = 1 is Brownian motion.
        eps: the scaling parameter ε > 0. As ε → 0 the density follows fractional diffusion.
        initial: a broadcasting function of (x, v), an (nx, nv) array, a built-in profile such
            as `Gaussian`, or an earlier `Solution`, which goes on from its last time.
        force: a function E(t, x), which may be a module with parameters, or a `Poisson`.
    """

    s: Scalar
    eps: Scalar
    initial: Callable[[Array, Array], ArrayLike] | Array | Profile | Solution
    force: External | Poisson | None

    def __init__(
        self, s: ArrayLike, eps: ArrayLike, initial: Any, force: External | Poisson | None = None
    ) -> None:
        self.s = arguments.physical("s", s)
        self.eps = arguments.physical("eps", eps)
        if isinstance(initial, jax.Array | np.ndarray | list | tuple):
            initial = arguments.real_array("initial", initial)
        elif not (callable(initial) or isinstance(initial, Profile | Solution)):
            raise TypeError(
                f"initial = {arguments.brief(initial)}, but it must be a function of (x, v), "
                "an (nx, nv) array, a built-in profile or an earlier solution."
            )
        if not (force is None or callable(force) or isinstance(force, Poisson)):
            raise TypeError(
                f"force = {arguments.brief(force)}, but it must be a function of (t, x) or a "
                "Poisson. For a constant, write lambda t, x: 1.0."
            )
        self.initial, self.force = initial, force

    @property
    def start(self) -> float:
        """The time of the initial state."""
        return self.initial.times[-1] if isinstance(self.initial, Solution) else 0.0

    @property
    def features(self) -> frozenset[Feature]:
        """What this problem asks of a method."""
        return frozenset() if self.force is None else frozenset({Feature.FORCE})


def validate(problem: Problem, grid: Grid) -> None:
    """Check the two arguments that every entry point takes."""
    arguments.instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
    arguments.instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")


class Equation(eqx.Module):
    """A problem without its initial state: what the compiled part of a method sees."""

    s: Scalar
    eps: Scalar
    field: Field | None

    def force(self, t: Scalar, density: Complex[Array, " nk"], grid: Grid) -> Float[Array, " nx"]:
        """E on the grid, given the modes of the density."""
        return jnp.zeros(grid.nx) if self.field is None else self.field(t, density, grid)

    @property
    def delta(self) -> Scalar:
        """δ = ε^{2s}, the collision time."""
        return self.eps ** (2 * self.s)
