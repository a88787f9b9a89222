"""The equation and its initial state."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.host import on_host
from ..support.printing import with_values
from ..support.quantities import plain
from ..support.tracing import is_traced, known_equal
from . import boundaries
from .boundaries import End
from .features import BY_VALUE, Feature
from .forces import (
    External,
    ForceField,
    Harmonic,
    Poisson,
    applied_force,
    changes_in_time,
    push_and_stiffness,
)
from .grid import Grid, Unset, UnsetNumber
from .medium import MAY_BE_ABSENT, MAY_VARY, Medium, refuse_skew_at_a_half
from .networks import checked_function
from .parameters import in_range, physical
from .profiles import Point, Profile
from .solution import Solution
from .state import Fields
from .units import Units
from .vectors import is_vector, number_or_vector, require_dimension

Boundary = str | End
Distribution = Callable[[Array, Array], ArrayLike] | Array | Profile | Solution

# What each term is called with, if it is a function.
_VARIABLES = {
    "initial": ("x", "v"),
    "source": ("x", "v"),
    "force": ("t", "x"),
    "friction": ("x", "v"),
    "noise": ("x",),
    "brownian": ("x",),
    "loss": ("x",),
}
_NO_SKEW = UnsetNumber(0.0)
OPTIONAL = "tempering", "brownian", "loss", "magnetic"
"""The terms that are None unless they are given, so that a gradient of a problem adds none."""


class Problem(eqx.Module):
    """The kinetic Lévy-Fokker-Planck equation for f(t, x, v), with its initial state and boundary.

    ε^{2s} ∂t f + ε v ∂x f + ε^{2s−1} E ∂v f = ∂v(ν v f) − D (−Δv)^s f + B ∂v² f + ε^{2s} (S − λf).

    With ν = D = 1 this is the scaling of Xu and Wang. With ε = 1 it holds in any consistent units,
    and describes particles with dx = v dt and dv = (E − νv) dt + dL, where L is a Lévy process.

    Args:
        s: in (0, 1]. The jumps are stable with index 2s, and s = 1 is Brownian motion.
        eps: the scaling parameter ε > 0. As ε → 0 the density follows fractional diffusion.
        initial: a broadcasting function of (x, v), an (nx, nv) array, a built-in profile such
            as `Gaussian`, or an earlier `Solution`, which is continued from its last time.
        force: the acceleration E: a number, a `Harmonic`, a `Poisson`, or a function E(t, x),
            which may be a module with parameters.
        friction: the rate ν ≥ 0 at which a velocity decays, or a function ν(x, v).
        noise: D ≥ 0, where the jumps have ⟨exp(iξL_t)⟩ = exp(−tD|ξ|^{2s}), or a function D(x).
        skew: β in [−1, 1], as in SciPy's `levy_stable`. Positive favours jumps to larger v.
        tempering: a rate ≥ 0 in 1/v. Jumps by z are rarer by exp(−tempering·|z|), so that the
            temperature is finite. For s > ½ they keep their mean of 0.
        brownian: the coefficient B ≥ 0 of Gaussian collisions, or a function B(x).
        magnetic: the gyrofrequency Ω of a field along z, which adds Ω (v × ẑ)·∇v f on the left.
            It needs two or three dimensions, where a uniform force is a vector.
        source: S, which is added to f in each unit of time. It takes any form that `initial` does.
        loss: the rate λ ≥ 0 at which particles are removed, or a function λ(x).
        boundary: "periodic", or one end or a (left, right) pair of ends: "open", "absorbing",
            "specular", `Thermal` or `Inflow`. A wall stands at an end of the grid. At an open end
            the line goes on, and the grid is only a window. It must hold the initial state, and
            results are given in it. The default is periodic, but refuses positions outside.
        units: the units of the problem's numbers, as in {"x": "m", "t": "s", "density": "1/m"}.
            They label plots and files, and times and data in other units are converted to them.
        left, right: the two ends, for the use of `dataclasses.replace`. Give `boundary` instead,
            which overrides both.
    """

    s: Scalar
    eps: Scalar
    initial: Distribution
    force: External | Poisson | Scalar | None
    friction: Scalar | float | Callable[[Array, Array], ArrayLike]
    noise: Scalar | Callable[[Array], ArrayLike]
    skew: Scalar | float
    tempering: Scalar | None
    brownian: Scalar | Callable[[Array], ArrayLike] | None
    magnetic: Scalar | None
    source: Distribution | None
    loss: Scalar | Callable[[Array], ArrayLike] | None
    left: End
    right: End
    units: Units = eqx.field(static=True)

    def __init__(
        self,
        s: ArrayLike,
        eps: ArrayLike = 1.0,
        initial: Any = None,
        force: External | Poisson | ArrayLike | Sequence[ArrayLike] | None = None,
        *,
        friction: ArrayLike | Callable[[Array, Array], ArrayLike] = 1.0,
        noise: ArrayLike | Callable[[Array], ArrayLike] = 1.0,
        skew: ArrayLike = _NO_SKEW,
        tempering: ArrayLike | None = None,
        brownian: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        magnetic: ArrayLike | None = None,
        source: Any = None,
        loss: ArrayLike | Callable[[Array], ArrayLike] | None = None,
        boundary: Boundary | tuple[Boundary, Boundary] | None = None,
        units: Mapping[str, str] | Units | None = None,
        left: Boundary | None = None,
        right: Boundary | None = None,
    ) -> None:
        if initial is None:
            raise TypeError("initial is missing. Name it, as in Problem(0.7, initial=Gaussian()).")
        self.s, self.eps = physical("s", s), physical("eps", eps)
        self.friction, self.noise = _rate("friction", friction), _rate("noise", noise)
        # A term that is not given is no leaf, so a gradient of the whole problem does not add it.
        self.skew = skew if isinstance(skew, Unset) else _rate("skew", skew)
        refuse_skew_at_a_half(self.s, self.skew)
        for name, term in zip(OPTIONAL, (tempering, brownian, loss, magnetic), strict=True):
            setattr(self, name, None if term is None else _rate(name, term))
        self.initial, self.force = _distribution("initial", initial), _force(force)
        self.source = None if source is None else _distribution("source", source)
        self.left, self.right = boundaries.ends(_boundary(boundary, left, right))
        self.units = Units.named(units)
        for name, variables in _VARIABLES.items():
            setattr(self, name, checked_function(name, getattr(self, name), *variables))

    def __repr__(self) -> str:
        return with_values(self)

    @property
    def boundary(self) -> Boundary | tuple[Boundary, Boundary]:
        """One word if both ends are of that kind, and otherwise the (left, right) pair."""
        left, right = map(boundaries.as_given, (self.left, self.right))
        return left if isinstance(left, str) and left == right else (left, right)

    @property
    def ends(self) -> boundaries.Names:
        """The kinds of the left and the right end."""
        return self.left.name, self.right.name

    @property
    def is_periodic_by_default(self) -> bool:
        """Whether no boundary was given. A position outside the domain is then an error."""
        return isinstance(self.left, boundaries.Periodic) and self.left.is_default

    def has(self, name: str) -> bool:
        """Whether it has a term such as "loss", and that is not known to be 0."""
        return (term := getattr(self, name)) is not None and not known_equal(term, 0)

    def without_zero_terms(self) -> "Problem":
        """This problem, with None for each of the `OPTIONAL` terms that is known to be 0."""
        problem = self
        for name in OPTIONAL:
            if getattr(self, name) is not None and not self.has(name):
                object.__setattr__(problem := copy.copy(problem), name, None)
        return problem

    def release_checks(self, grid: Grid) -> list[Check]:
        """Whether each `Point` lies inside a domain that is periodic only by default."""
        given = {"initial": self.initial, "source": self.source}
        return [
            boundaries.not_wrapped(
                f"The Point of {name}", grid.from_the_middle(_position(term.density, grid)), grid
            )
            for name, profile in given.items()
            if self.is_periodic_by_default and isinstance(profile, Profile)
            for term in profile.terms_in(self.s, grid.ndim)
            if isinstance(term.density, Point)
        ]

    @property
    def is_fed(self) -> bool:
        """Whether mass is added, by a source or through a wall."""
        return self.source is not None or "inflow" in self.ends

    @property
    def is_uniform(self) -> bool:
        """Whether the friction and the noise are the same everywhere."""
        return not any(callable(getattr(self, name)) for name in MAY_VARY)

    @property
    def has_point(self) -> bool:
        """Whether some of the initial mass is released at a `Point`."""
        terms = self.initial.terms(self.s) if isinstance(self.initial, Profile) else []
        return any(isinstance(term.density, Point) for term in terms)

    @property
    def start(self) -> float:
        """The time of the initial state."""
        return self.initial.times[-1] if isinstance(self.initial, Solution) else 0.0

    @property
    def medium(self) -> Medium:
        """The numbers in the equation, as compiled code takes them."""

        def number(given: Any) -> Any:
            if callable(given):
                return None
            return given if isinstance(given, np.ndarray) else arguments.as_float(given)

        numbers = {name: number(getattr(self, name)) for name in ("friction", "noise")}
        numbers |= {name: number(getattr(self, name)) for name in MAY_BE_ABSENT if self.has(name)}
        if is_traced(cut := numbers.get("tempering", 0)):  # At 0 its derivative must be NaN.
            numbers["tempering"] = xp.where(cut < 0, cut, xp.sqrt(abs(cut)) ** 2)
        return Medium(self.s, self.eps, **numbers)

    @property
    def linear_force(self) -> Scalar | Harmonic | None:
        """The force if it keeps the motion linear (uniform or `Harmonic`), or else None."""
        is_linear = isinstance(self.force, Harmonic | tuple) or arguments.is_real_scalar(self.force)
        return self.force if is_linear else None  # type: ignore[return-value]

    @property
    def features(self) -> frozenset[Feature]:
        """The features that a method must take to solve this problem, as far as they are known."""
        # A traced number counts as its default here. The method checks it at run time.
        concrete = {
            name: float(value)
            for name in ("friction", "noise", "skew")
            if not (is_traced(value := getattr(self, name)) or callable(value))
        }
        concrete |= {"brownian": 1.0} if self.has("brownian") else {}
        numbers = Medium(self.s, self.eps, **concrete)  # type: ignore[arg-type]
        initial, force = self.initial, self.force
        is_trap, is_linear = isinstance(force, Harmonic), self.linear_force is not None
        is_general = force is not None and not is_linear
        uses = {feature: is_used(numbers) for feature, is_used in BY_VALUE.items()} | {
            Feature.UNIFORM: is_linear and not is_trap,
            Feature.TEMPERING: self.has("tempering"),
            Feature.BROWNIAN: self.has("brownian"),
            Feature.MAGNETIC: self.has("magnetic"),
            Feature.TRAP: is_trap and "open" in self.ends,
            Feature.PERIODIC_TRAP: is_trap and "periodic" in self.ends,
            Feature.FORCE: is_general,
            Feature.CHANGING: is_general and changes_in_time(force),
            Feature.POISSON: isinstance(force, Poisson),
            Feature.POINT: self.has_point,
            Feature.OPEN: "open" in self.ends,
            Feature.WALL: bool(set(self.ends) - {"open", "periodic"}),
            Feature.NOT_ABSORBING: bool(set(self.ends) - {"open", "periodic", "absorbing"}),
            Feature.CLOSING: "thermal" in self.ends or self.boundary == "specular",
            Feature.VARYING: not self.is_uniform,
            Feature.SOURCE: self.source is not None,
            Feature.LOSS: self.has("loss"),
            Feature.RESUMED: isinstance(initial, Solution) and initial.state.has_own_grids,
        }
        return frozenset(feature for feature, is_used in uses.items() if is_used)

    def features_on(self, grid: Grid) -> frozenset[Feature]:
        """The `features`, with `Feature.SPACE` if the grid has two or three dimensions."""
        return self.features | ({Feature.SPACE} if grid.ndim > 1 else set())

    def saved_times(self, times: Any) -> tuple[float, ...]:
        """Validate the times to be saved, and return them as floats in the problem's unit."""
        times = arguments.saved_times(times, self.start, self.units.t)
        if times[0] == 0 and self.has_point:
            raise ValueError(
                "A Point has no density at t = 0, where all its mass is in one place. Save only "
                "later times."
            )
        return times


def _position(point: Point, grid: Grid) -> Any:
    at = on_host(point.at)
    return xp.array(at) + np.zeros(np.shape(grid.middle))


def _boundary(boundary: Any, left: Boundary | None, right: Boundary | None) -> Any:
    if (left is None) != (right is None):
        raise TypeError("Only one of left and right is given. Write boundary=(left, right).")
    if boundary is not None:
        return boundary
    return boundaries.Periodic(is_default=True) if left is None else (left, right)


def _rate(name: str, rate: Any) -> Any:
    """A function as it is, and a number as an array.

    A usual value is kept in NumPy. Under `jit` it is then still known, and so is what it spares.
    """
    if callable(rate) and name in _VARIABLES:
        return rate
    usual = int(name in ("friction", "noise"))
    is_usual = type(rate) in (int, float, np.ndarray) and known_equal(rate, usual)
    return np.asarray(rate, float) if is_usual else physical(name, rate)


def _distribution(name: str, given: Any) -> Any:
    if isinstance(given := plain(name, given), jax.Array | np.ndarray | list | tuple):
        return arguments.real_array(name, given)
    if isinstance(given, Point):
        raise TypeError(
            f"{name} is a Point, which gives a position but no velocities. For a release at rest, "
            "write Gaussian(Point(...), width=0)."
        )
    if isinstance(given, Solution):
        given.refuse_particle_counts(f"a state to continue from, as {name}")
    if not (callable(given) or isinstance(given, Profile | Solution)):
        raise TypeError(
            f"{name} = {arguments.brief(given)}, but it must be a function of (x, v), "
            "an (nx, nv) array, a built-in profile or an earlier solution."
        )
    return given


def _force(force: Any) -> Any:
    force = plain("force", force)
    if arguments.is_real_scalar(force) or is_vector(force):
        return number_or_vector("force", force)
    if not (force is None or callable(force) or isinstance(force, Poisson)):
        raise TypeError(
            f"force = {arguments.brief(force)}, but it must be a function of (t, x), a number, a "
            "vector, a Harmonic or a Poisson."
        )
    return force


def validate(problem: Problem, grid: Grid, takes_space: bool = False) -> None:
    """Check the two arguments that every entry point takes, and that their dimensions agree."""
    arguments.instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
    arguments.instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")
    if grid.ndim > 1 and not takes_space:
        raise ValueError(
            f"The grid has {grid.ndim} dimensions, but this needs one. Only solve, fit and sweep "
            "take two or three dimensions."
        )
    if grid.ndim == 1 and problem.has("magnetic"):
        raise ValueError(
            "magnetic turns a velocity in the xy plane, but the grid has one dimension. Use a "
            "grid such as Grid((64, 64)), or leave magnetic out."
        )
    if grid.ndim > 1 and Feature.SKEW in problem.features:
        raise ValueError(
            f"skew is for one dimension only. In {grid.ndim} dimensions the jumps are isotropic, "
            "so leave skew out."
        )
    for name, value in _vector_quantities(problem, grid.ndim):
        require_dimension(name, value, grid.ndim)


def _vector_quantities(problem: Problem, ndim: int) -> Iterator[tuple[str, Any]]:
    """The name and value of each quantity that must be a vector in two or three dimensions."""
    force = getattr(problem.force, "external", problem.linear_force)
    if isinstance(force, Harmonic):
        yield "centre", force.centre
    elif force is not None and not callable(force):
        yield "force", force
    ends = (getattr(end, "f", None) for end in (problem.left, problem.right))
    for profile in (problem.initial, problem.source, *ends):
        for term in profile.terms_in(problem.s, ndim) if isinstance(profile, Profile) else ():
            yield "drift", term.drift
            if isinstance(term.density, Point):
                yield "at", term.density.at


class Equation(Medium):
    """A problem without its initial state: what the compiled part of a method sees.

    Attributes:
        field: the force on the grid, if there is one.
        linear: the same force in closed form, if it is uniform, or a `Harmonic` on the open line.
    """

    field: ForceField | None
    linear: Scalar | Harmonic | None = None

    @staticmethod
    def of(problem: Problem, grid: Grid) -> "Equation":
        """The equation of a problem."""
        force, linear = problem.force, problem.linear_force
        if arguments.is_real_scalar(linear):
            linear = arguments.as_float(linear)
        elif problem.boundary == "periodic":
            linear = None  # A trap that is wrapped around the domain is not linear.
        field = None if force is None else ForceField(force, grid)
        return Equation(**problem.medium.numbers, field=field, linear=linear)

    def force(self, t: Scalar, density: Complex[Array, " nk"], grid: Grid) -> Float[Array, " nx"]:
        """E on the grid, given the modes of the density."""
        return jnp.zeros(grid.nx) if self.field is None else self.field(t, density, grid)

    def exact_force_fields(self, grid: Grid, times: int) -> Fields:
        """The fields E, time_error and steps of a solution, for a method that takes no time steps.

        It is empty if there is no force. `times` is the number of saved times.
        """
        if self.field is None:
            return {}
        force = on_host(applied_force(self.field, xp.asarray(0.0), grid.as_data()))
        rows = xp.broadcast_to(force, (times, grid.nx))
        return {"E": rows, "time_error": np.zeros(times), "steps": np.zeros((), int)}

    def checks(self) -> list[Check]:
        if self.linear is None:
            return super().checks()
        push, stiffness = push_and_stiffness(self.linear)
        return [*super().checks(), in_range("stiffness", stiffness), in_range("force", push)]
