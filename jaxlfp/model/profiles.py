"""Built-in initial states, whose transforms in v are known in closed form."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check
from .networks import checked_function
from .parameters import physical
from .vectors import number_or_vector


class Point(eqx.Module):
    """A release at a single position, as the density of a profile.

    `Gaussian(Point(0.0), width=0.0)` is a release from rest at the origin.

    Args:
        at: the position, which is a vector in two or three dimensions.
        mass: the mass that is released.
    """

    at: Any
    mass: Scalar

    def __init__(self, at: Any = 0.0, mass: ArrayLike = 1.0) -> None:
        self.at = number_or_vector("at", at)
        self.mass = physical("mass", mass)


Density = Callable[[Array], ArrayLike] | Array | np.ndarray | Point


class Term(NamedTuple):
    """One term of a profile: share·density(x)·M((v − drift)/width)/width.

    M is the equilibrium for this term's `s` with thermal speed 1, which is a Gaussian at s = 1.
    """

    density: Density
    share: float
    drift: ArrayLike
    width: ArrayLike
    s: ArrayLike


class ThermalTerm(Term):
    """A term whose width is in thermal speeds, and whose M has the problem's skew."""


class Profile(eqx.Module):
    """A density in x times a shape in v of mass 1, or a sum of such. Add them with `+`.

    A `density` is a number, a function of x, an array of shape (nx,) or a `Point`. In two or
    three dimensions x and a `drift` have the components as their first axis, and the shape in v is
    isotropic.
    """

    @abc.abstractmethod
    def terms(self, s: Scalar) -> list[Term]:
        """The terms of this profile in a problem with this `s`."""

    def terms_in(self, s: Scalar, ndim: int) -> list[Term]:
        """The terms of this profile on a grid with `ndim` dimensions."""
        return self.terms(s)

    def __add__(self, other: "Profile") -> "Profile":
        return Sum(self, other) if isinstance(other, Profile) else NotImplemented


class Sum(Profile):
    """The sum of two profiles."""

    first: Profile
    second: Profile

    def terms(self, s: Scalar) -> list[Term]:
        return self.first.terms(s) + self.second.terms(s)

    def terms_in(self, s: Scalar, ndim: int) -> list[Term]:
        return self.first.terms_in(s, ndim) + self.second.terms_in(s, ndim)


class MappedProfile(Profile):
    """A profile with `change` applied to each of its densities."""

    profile: Profile
    change: Callable[[Any], Any]

    def terms(self, s: Scalar) -> list[Term]:
        return self._changed(self.profile.terms(s))

    def terms_in(self, s: Scalar, ndim: int) -> list[Term]:
        return self._changed(self.profile.terms_in(s, ndim))

    def _changed(self, terms: list[Term]) -> list[Term]:
        return [term._replace(density=self.change(term.density)) for term in terms]


class Gaussian(Profile):
    """A Maxwellian: density(x)·exp(−(v − drift)²/(2 width²))/(√(2π) width).

    Args:
        density: a number, a function of x, an array on the grid, or a `Point`.
        drift: the mean velocity, which is a vector in two or three dimensions.
        width: the standard deviation in v, and not in x. 0 is a cold beam.
    """

    density: Density
    drift: Any
    width: Scalar

    def __init__(self, density: Any = 1.0, drift: Any = 0.0, width: ArrayLike = 1.0) -> None:
        self.density = _density(density)
        self.drift = number_or_vector("drift", drift)
        self.width = physical("width", width)

    def terms(self, s: Scalar) -> list[Term]:
        return [Term(self.density, 1.0, self.drift, self.width, 1.0)]


class LocalEquilibrium(Profile):
    """A local equilibrium: density(x)·M(v − drift), where M is the problem's own `equilibrium`.

    For s < 1, M has power-law tails. In a fit or a sweep it changes with s, the friction, the noise
    and the skew.

    Args:
        density: a number, a function of x, an array on the grid, or a `Point`.
        drift: the velocity by which M is shifted, which is a vector in two or three dimensions.
    """

    density: Density
    drift: Any

    def __init__(self, density: Any = 1.0, drift: Any = 0.0) -> None:
        self.density = _density(density)
        self.drift = number_or_vector("drift", drift)

    def terms(self, s: Scalar) -> list[Term]:
        return [ThermalTerm(self.density, 1.0, self.drift, 1.0, s)]


class Beams(Profile):
    """Several Gaussian beams in v, which share density(x) equally.

    Args:
        density: a number, a function of x, an array on the grid, or a `Point`.
        drifts: the mean velocity of each beam. In more dimensions, its shape is (ndim, beams).
        width: the standard deviation in v of each beam. 0 gives cold beams.
    """

    density: Density
    drifts: Float[Array, " beams"]
    width: Scalar
    rows: int = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        density: Any = 1.0,
        drifts: Sequence[ArrayLike] | ArrayLike = (-2.0, 2.0),
        width: ArrayLike = 0.5,
    ) -> None:
        self.density = _density(density)
        given = arguments.real_array("drifts", drifts)
        self.drifts, self.rows = jnp.ravel(given), len(given) if given.ndim == 2 else 1
        self.width = physical("width", width)
        if not self.drifts.size:
            raise ValueError(f"drifts = {drifts!r}, but it must hold at least one velocity.")

    def terms(self, s: Scalar) -> list[Term]:
        share = 1 / len(self.drifts)
        return [Term(self.density, share, drift, self.width, 1.0) for drift in self.drifts]

    def terms_in(self, s: Scalar, ndim: int) -> list[Term]:
        if ndim == 1:
            return self.terms(s)
        if self.rows != ndim:
            raise ValueError(f"In {ndim} dimensions drifts must have the shape ({ndim}, beams).")
        drifts: list[Any] = [tuple(drift) for drift in self.drifts.reshape(ndim, -1).T]
        return [Term(self.density, 1 / len(drifts), drift, self.width, 1.0) for drift in drifts]


def has_local_equilibrium(holds: Any) -> Check:
    """The check that the friction is one for which `LocalEquilibrium` has a meaning."""
    message = (
        "LocalEquilibrium needs friction above 0 that does not depend on v, or there is no "
        "equilibrium. Use Gaussian instead."
    )
    return Check(holds, 0, message, fatal=True)


def _density(density: Any) -> Density:
    density = checked_function("density", density, "x")
    is_ready = callable(density) or isinstance(density, Point)
    return density if is_ready else arguments.real_array("density", density)
