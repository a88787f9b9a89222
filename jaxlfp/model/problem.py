"""The equation and its initial state."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..support import arguments
from ..support.arguments import Scalar, in_range
from ..support.checks import Check, is_traced
from .features import BY_VALUE, Feature
from .forces import External, Field, Harmonic, Poisson, push_and_stiffness
from .grid import Grid
from .medium import Medium
from .profiles import Point, Profile
from .solution import Solution
from .units import Units

Boundary = Literal["periodic", "open"]


class Problem(eqx.Module):
    """ε^{2s} ∂t f + ε v ∂x f + ε^{2s−1} E ∂v f = ν ∂v(v f) − D (−Δv)^s f.

    With ν = D = 1 this is the scaling of Xu and Wang. With ε = 1 it is in your own units, whatever
    they are: dx = v dt and dv = (E − νv) dt + dL.

    Args:
        s: in (0, 1]. The jumps are stable with index 2s, and s = 1 is Brownian motion.
        eps: the scaling parameter ε > 0. As ε → 0 the density follows fractional diffusion.
        initial: a broadcasting function of (x, v), an (nx, nv) array, a built-in profile such
            as `Gaussian`, or an earlier `Solution`, which goes on from its last time.
        force: the acceleration E: a number, a `Harmonic`, a `Poisson`, or a function E(t, x),
            which may be a module with parameters.
        friction: the rate ν ≥ 0 at which a velocity decays.
        noise: D ≥ 0, where the jumps have ⟨exp(iξL_t)⟩ = exp(−tD|ξ|^{2s}).
        skew: β in [−1, 1], as in SciPy's `levy_stable`. Positive favours jumps to larger v.
        boundary: "periodic", or "open" for the whole line. The grid is then a window, in which
            the initial state lies and the solution is reported.
        units: names for the axes of plots and files, as in {"x": "m", "t": "s", "density": "1/m"}.
    """

    s: Scalar
    eps: Scalar
    initial: Callable[[Array, Array], ArrayLike] | Array | Profile | Solution
    force: External | Poisson | Scalar | None
    friction: Scalar | float
    noise: Scalar | float
    skew: Scalar | float
    boundary: Boundary = eqx.field(static=True)
    units: Units = eqx.field(static=True)

    def __init__(
        self,
        s: ArrayLike,
        eps: ArrayLike = 1.0,
        initial: Any = None,
        force: External | Poisson | ArrayLike | None = None,
        *,
        friction: ArrayLike = 1.0,
        noise: ArrayLike = 1.0,
        skew: ArrayLike = 0.0,
        boundary: Boundary | tuple[Boundary, Boundary] = "periodic",
        units: Mapping[str, str] | Units | None = None,
    ) -> None:
        if initial is None:
            raise TypeError("initial is missing. Name it, as in Problem(0.7, initial=Gaussian()).")
        medium = Medium.checked(s, eps, friction, noise, skew)
        self.s, self.eps = medium.s, medium.eps
        # A default stays a Python float, so that a filtered gradient of a problem leaves it alone.
        self.friction = 1.0 if _is_default(friction, 1) else medium.friction
        self.noise = 1.0 if _is_default(noise, 1) else medium.noise
        self.skew = 0.0 if _is_default(skew, 0) else arguments.as_float(skew)
        self.initial, self.force = _initial(initial), _force(force)
        self.boundary, self.units = _boundary(boundary), Units.named(units)

    @property
    def start(self) -> float:
        """The time of the initial state."""
        return self.initial.times[-1] if isinstance(self.initial, Solution) else 0.0

    @property
    def medium(self) -> Medium:
        """The numbers in the equation, as compiled code takes them."""
        is_even = not is_traced(self.skew) and float(self.skew) == 0
        return Medium(
            self.s,
            self.eps,
            friction=arguments.as_float(self.friction),
            noise=arguments.as_float(self.noise),
            skew=None if is_even else arguments.as_float(self.skew),
        )

    @property
    def linear_force(self) -> Scalar | Harmonic | None:
        """The force, if it is one that keeps the motion linear."""
        is_linear = isinstance(self.force, Harmonic) or arguments.is_real_scalar(self.force)
        return self.force if is_linear else None  # type: ignore[return-value]

    @property
    def features(self) -> frozenset[Feature]:
        """What this problem is known to ask of a method."""
        # A traced number counts as its default here. `Method.input_checks` looks at it later.
        known = {
            name: float(value)
            for name in ("friction", "noise", "skew")
            if not is_traced(value := getattr(self, name))
        }
        numbers = Medium(self.s, self.eps, **known)  # type: ignore[arg-type]
        found = {feature for feature, is_used in BY_VALUE.items() if is_used(numbers)}
        is_open = self.boundary == "open"
        if isinstance(self.force, Harmonic):
            found.add(Feature.TRAP if is_open else Feature.PERIODIC_TRAP)
        elif self.force is not None:
            found.add(Feature.FORCE if self.linear_force is None else Feature.UNIFORM)
        if isinstance(self.initial, Profile) and any(
            isinstance(term.density, Point) for term in self.initial.terms(self.s)
        ):
            found.add(Feature.POINT)
        return frozenset(found | ({Feature.OPEN} if is_open else set()))

    def saved_times(self, times: Any) -> tuple[float, ...]:
        """These times as plain numbers, if the solution exists at each of them."""
        times = arguments.saved_times(times, self.start)
        if times[0] == 0 and Feature.POINT in self.features:
            raise ValueError(
                "A Point has no density at t = 0, where all its mass is in one place. Save only "
                "later times."
            )
        return times


def _is_default(value: Any, default: float) -> bool:
    return type(value) in (int, float) and value == default


def _initial(initial: Any) -> Any:
    if isinstance(initial, jax.Array | np.ndarray | list | tuple):
        return arguments.real_array("initial", initial)
    if isinstance(initial, Point):
        raise TypeError(
            "initial is a Point, which says nothing of v. For a release at rest, write "
            "Gaussian(Point(...), width=0)."
        )
    if not (callable(initial) or isinstance(initial, Profile | Solution)):
        raise TypeError(
            f"initial = {arguments.brief(initial)}, but it must be a function of (x, v), "
            "an (nx, nv) array, a built-in profile or an earlier solution."
        )
    return initial


def _force(force: Any) -> Any:
    if arguments.is_real_scalar(force):
        return arguments.physical("force", force)
    if not (force is None or callable(force) or isinstance(force, Poisson)):
        raise TypeError(
            f"force = {arguments.brief(force)}, but it must be a function of (t, x), a number, a "
            "Harmonic or a Poisson."
        )
    return force


def _boundary(boundary: Any) -> Boundary:
    ends = tuple(boundary) if isinstance(boundary, tuple | list) else (boundary, boundary)
    for kind in ("periodic", "open"):
        if ends == (kind, kind):
            return kind
    raise ValueError(
        f'boundary = {arguments.brief(boundary)}, but it must be "periodic" or "open".'
    )


def validate(problem: Problem, grid: Grid) -> None:
    """Check the two arguments that every entry point takes."""
    arguments.instance("problem", problem, Problem, "Problem(s=0.6, eps=0.1, initial=...)")
    arguments.instance("grid", grid, Grid, "Grid(nx=64, nv=128, lx=5.0)")


class Equation(Medium):
    """A problem without its initial state: what the compiled part of a method sees.

    Attributes:
        field: the force on the grid, if there is one.
        linear: the same force in closed form, if it is uniform, or a `Harmonic` on the open line.
    """

    field: Field | None
    linear: Scalar | Harmonic | None = None

    @staticmethod
    def of(problem: Problem, grid: Grid) -> "Equation":
        """The equation of a problem."""
        force, linear = problem.force, problem.linear_force
        if arguments.is_real_scalar(linear):
            linear = arguments.as_float(linear)
        elif problem.boundary == "periodic":
            linear = None  # A trap that is wrapped around the domain is not linear.
        field = None if force is None else Field(force, grid)
        return Equation(**problem.medium.numbers, field=field, linear=linear)

    def force(self, t: Scalar, density: Complex[Array, " nk"], grid: Grid) -> Float[Array, " nx"]:
        """E on the grid, given the modes of the density."""
        return jnp.zeros(grid.nx) if self.field is None else self.field(t, density, grid)

    def checks(self) -> list[Check]:
        if self.linear is None:
            return super().checks()
        push, stiffness = push_and_stiffness(self.linear)
        return [*super().checks(), in_range("stiffness", stiffness), in_range("force", push)]
