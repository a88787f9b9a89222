"""Drawing particles from the initial state, a source and inflows."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

from ...model.boundaries import Inflow, of_x_and_v, point_is_inside
from ...model.grid import Grid
from ...model.noise import Noise
from ...model.parameters import in_range
from ...model.problem import Problem
from ...model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ...model.sampling import broadcast, evaluate
from ...stable.variates import open_uniform
from ...support.arguments import Scalar, as_float
from ...support.checks import Check
from ...support.tracing import is_traced
from ...velocity.equilibrium import local_equilibrium
from ..coefficients import law_at
from .dynamics import BATCH_SIZE, Dynamics, Ensemble, column
from .free_flight import Vectors
from .increments import in_equilibrium
from .tables import BEYOND, CellTable, Tabulated, tabulate


class Drawn(NamedTuple):
    """Particles, with the sign of the distribution at each."""

    x: Vectors
    v: Vectors
    sign: Int[Array, " lanes"]


class Component(eqx.Module):
    """A distribution in x and v to draw from."""

    @abc.abstractmethod
    def draw(self, key: Array, dynamics: Dynamics) -> Drawn:
        """Draw one batch of particles."""


class ProfileComponent(Component):
    """A term of a built-in profile: a `place` in x, and a stable law of index 2s in v.

    Attributes:
        place: a table, or one position.
        width: the width in v, or None for the equilibrium's width at each x.
    """

    place: CellTable | Float[Array, "d 1"]
    sign: Scalar
    drift: Float[Array, "d 1"]
    width: Scalar | None
    s: Scalar

    def draw(self, key: Array, dynamics: Dynamics) -> Drawn:
        first, second = jax.random.split(key)
        if isinstance(self.place, CellTable):
            x, sign = self.place.draw(first, BATCH_SIZE)
        else:
            x, sign = jnp.broadcast_to(self.place, dynamics.shape), jnp.ones(BATCH_SIZE)
        x = dynamics.box.folded(x)[0]
        if self.width is None:
            settled = dynamics.law_at(x).scaled(rate=1 / dynamics.friction(x, 0 * x))
            v = in_equilibrium(second, settled, dynamics.shape)
        else:
            v = self.width * in_equilibrium(second, Noise(self.s, 1.0), dynamics.shape)
        return Drawn(x, self.drift + v, (self.sign * sign).astype(jnp.int32))


class TabulatedComponent(Component):
    """A function on a line, tabulated in x and u, or at a `wall` in u alone. v is scale·sinh u."""

    table: CellTable
    scale: Scalar
    wall: Scalar | None

    def draw(self, key: Array, dynamics: Dynamics) -> Drawn:
        points, sign = self.table.draw(key, BATCH_SIZE)
        x = points[:1] if self.wall is None else jnp.full(dynamics.shape, self.wall)
        return Drawn(x, self.scale * jnp.sinh(points[-1:]), sign.astype(jnp.int32))


class NewParticles(NamedTuple):
    """A batch as it enters. `time` is None if every particle is there from the start."""

    ensemble: Ensemble
    sign: Int[Array, " lanes"]
    time: Float[Array, " lanes"] | None


class SourceSampler(eqx.Module):
    """Every component, with the running sum of their shares of the particles.

    All particles are independent and carry the same mass, so a count has a binomial law.

    Attributes:
        spans: for each component, the time over which its particles enter, or None if all are 0.
    """

    components: list[Component]
    cumulative: Float[Array, " components"]
    spans: Float[Array, " components"] | None

    def draw(self, key: Array, dynamics: Dynamics) -> NewParticles:
        """Draw one batch, with each particle from a component chosen at random."""
        first, *keys = jax.random.split(key, 1 + len(self.components))
        choice, moment, lifetime = open_uniform(first, (3, BATCH_SIZE))
        index = (choice >= self.cumulative[:-1, None]).sum(0, dtype=jnp.int32)
        each = [
            component.draw(key, dynamics)
            for component, key in zip(self.components, keys, strict=True)
        ]
        x, v, sign = (
            jax.lax.select_n(jnp.broadcast_to(index, options[0].shape), *options)
            for options in zip(*each, strict=True)
        )
        ensemble = Ensemble(x, v, -jnp.log(lifetime), jnp.zeros(BATCH_SIZE, jnp.int32))
        return NewParticles(
            ensemble, sign, None if self.spans is None else moment * self.spans[index]
        )


_SLOWEST, _FASTEST = 0.1, 1e30  # In lv. A table is even in v up to the first, and then in log v.
_REACH = np.arcsinh(_FASTEST / _SLOWEST)
_FAT_TAIL = 1e-4  # A function with this share of its peak at the fastest speed is refused.
_ROUGHEST = 10  # The largest `roughness`, in units of 1/√n. That error is spread over many cells.


_NO_DERIVATIVES = (
    "Particles cannot take jit, vmap, grad or fit: it counts particles, and a count has no "
    "derivative. Call solve outside them, as it compiles its own work, or use sweep to vary a "
    "parameter."
)


def concrete(values: Any) -> Any:
    """Return these values, or refuse them if a JAX transformation hides them."""
    if is_traced(values):
        raise ValueError(_NO_DERIVATIVES)
    return values


class WeightedComponent(NamedTuple):
    """A component, the integral of its absolute value, and the checks on it."""

    component: Component
    mass: float
    checks: list[Check]


class SamplerBuilder:
    """Builds the `SourceSampler` of a problem, for a run of n particles."""

    def __init__(self, problem: Problem, grid: Grid, dynamics: Dynamics, n: int) -> None:
        self.problem, self.grid, self.dynamics = problem, grid, dynamics
        self.scale, self.tolerance = _SLOWEST * grid.lv, 1 / np.sqrt(n)

    def until(self, end: float) -> tuple[SourceSampler, float, list[Check]]:
        """The sampler up to a time, the mass that its particles stand for, and checks on it."""
        problem = self.problem
        initial = list(self._components("initial", problem.initial))
        fed = [] if problem.source is None else list(self._components("source", problem.source))
        for sign, wall in ((1, problem.left), (-1, problem.right)):
            fed += self._inflow_components(wall.f, sign) if isinstance(wall, Inflow) else []
        masses = np.cumsum([each.mass for each in initial] + [end * each.mass for each in fed])
        total = masses[-1]
        spans = as_float([0.0] * len(initial) + [end] * len(fed)) if fed else None
        components = [each.component for each in initial + fed]
        empty = (
            "There are no particles to draw: initial is 0 wherever it was sampled. If it is not "
            "meant to be, it is too narrow or lies outside the grid."
        )
        checks = [check for each in initial + fed for check in each.checks]
        checks.append(Check(total != 0, 0, empty, fatal=True))
        return SourceSampler(components, as_float(masses / (total or 1)), spans), total, checks

    def _components(self, name: str, given: Any) -> Iterator[WeightedComponent]:
        if isinstance(given, Profile):
            terms = given.terms_in(self.problem.s, self.grid.ndim)
            yield from (self._profile_component(name, term) for term in terms)
        elif callable(given) and self.grid.ndim == 1:
            found, checks = self._tabulated(name, self._in_u(name, given), (-_REACH, _REACH))
            component = TabulatedComponent(found.table, as_float(self.scale), None)
            yield WeightedComponent(component, found.mass, [*checks, _tail_check(name, found)])
        else:
            raise ValueError(
                f"Particles cannot take this {name}. It must be a built-in profile, such as "
                "Gaussian(density, drift, width) or, in one dimension, a function of (x, v)."
            )

    def _profile_component(self, name: str, term: Term) -> WeightedComponent:
        place = term.density
        if isinstance(place, Point):
            where: Any = column(place.at, self.grid.ndim)
            mass, pairs = float(place.mass), zip(np.ravel(where), self.grid.axes, strict=True)
            checks = [point_is_inside(name, at, axis.lx, self.problem.ends) for at, axis in pairs]
        else:
            found, checks = self._tabulated(
                name, self._density(place), is_array=not callable(place)
            )
            where, mass = found.table, found.mass
        width = None if isinstance(term, ThermalTerm) else as_float(term.width)
        if width is None:
            self._require_an_equilibrium()
        else:
            checks.append(in_range("width", float(width)))
        drift = column(term.drift, self.grid.ndim)
        component = ProfileComponent(where, as_float(np.sign(mass)), drift, width, as_float(term.s))
        return WeightedComponent(component, term.share * abs(mass), checks)

    def _inflow_components(self, given: Any, inward: int) -> list[WeightedComponent]:
        """What flows in at a wall in a unit of time: ε^{1−2s}|v|f, where v points inward."""
        if self.grid.ndim > 1:
            raise ValueError(
                'No method takes an Inflow in two or three dimensions. Use an "absorbing" wall '
                "with a source near it."
            )
        wall, problem = -inward * self.grid.lx, self.problem
        f = self._in_u("Inflow", self._at_a_wall(given, wall))
        rate = float(problem.eps) ** (1 - 2 * float(problem.s)) * self.scale

        def flux(u: np.ndarray) -> np.ndarray:
            return rate * np.abs(np.sinh(u)) * f(np.array([[wall]]), u[None])[0]

        found = tabulate(flux, [sorted((0.0, inward * _REACH))], [_REACH], self.tolerance, True)
        component = TabulatedComponent(found.table, as_float(self.scale), as_float(wall))
        checks = [
            *self._table_checks("Inflow", found),
            _tail_check("The flux of an Inflow", found, inward),
        ]
        return [WeightedComponent(component, found.mass, checks)]

    def _at_a_wall(self, given: Any, wall: float) -> Callable[[Any, Any], Any]:
        """An inflow's f as a function of (x, v)."""
        if isinstance(given, Profile):
            terms = given.terms(self.problem.s)
            return lambda x, v: sum(self._term_at(term, wall, np.asarray(v)) for term in terms)
        return of_x_and_v(given)

    def _term_at(self, term: Term, wall: float, v: np.ndarray) -> np.ndarray:
        x, problem = np.array([wall]), self.problem
        density, v = term.share * _value("density", term.density, x), v - float(term.drift)  # type: ignore[arg-type]
        if isinstance(term, ThermalTerm):
            self._require_an_equilibrium()
            friction = _value("friction", problem.friction, x, 0 * x)
            shape = local_equilibrium(v, law_at(problem, x).scaled(rate=1 / friction))
            return density * np.asarray(shape)
        if not (width := float(term.width)):  # type: ignore[arg-type]
            raise ValueError("Particles cannot take an Inflow of width 0. Give it a small width.")
        return density * np.exp(-((v / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)

    def _require_an_equilibrium(self) -> None:
        friction = self.dynamics.friction
        exists = not friction.given.uses(1) if friction.varies else friction() != 0
        has_local_equilibrium(exists).require()

    def _in_u(self, name: str, function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        """f(x, v) as a density in x and u, where v = scale·sinh u."""

        def at(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            v = self.scale * np.sinh(u)
            with np.errstate(all="ignore"):
                values = np.asarray(concrete(evaluate(f"{name}(x, v)", function, x, v)))
            # A formula such as cosh(v)·exp(−v²) overflows where its value is 0.
            is_kept = np.isfinite(values) | (abs(v) < 8 * self.grid.lv)
            return np.where(is_kept, values, 0.0) * (self.scale * np.cosh(u))

        return at

    def _density(self, given: Any) -> Callable[..., np.ndarray]:
        """A profile's density as a function of coordinates that broadcast."""
        grid = self.grid
        if callable(given):

            def at(*axes: np.ndarray) -> np.ndarray:
                x = axes[0] if len(axes) == 1 else np.stack(np.broadcast_arrays(*axes))
                shape = np.broadcast_shapes(*(axis.shape for axis in axes))
                return np.asarray(concrete(evaluate("density", given, x, shape=shape)))

            return at
        values = np.asarray(broadcast("density", given, grid.shape))
        mode = "grid-wrap" if "periodic" in self.problem.ends else "nearest"

        def between_centres(*axes: np.ndarray) -> np.ndarray:
            if not np.ptp(values):
                return values.flat[0]
            cells = [(x + a.lx) / a.dx - 0.5 for x, a in zip(axes, grid.axes, strict=True)]
            return scipy.ndimage.map_coordinates(
                values, np.broadcast_arrays(*cells), order=5, mode=mode
            )

        return between_centres

    def _table_checks(self, name: str, found: Tabulated) -> list[Check]:
        """Whether a table is finite, and fine enough for the function."""
        rough = (
            f"Particles draws from a table of {name}, which resolves it only to {{value:.1e}}. "
            "Use a Point for a narrow peak, and a built-in profile for a narrow beam."
        )
        return [
            Check(np.isfinite(found.mass), 0, f"{name} is NaN or infinite somewhere.", fatal=True),
            Check(not found.roughness > _ROUGHEST * self.tolerance, found.roughness, rough),
        ]

    def _tabulated(
        self, name: str, function: Callable[..., np.ndarray], *in_u: Any, is_array: bool = False
    ) -> tuple[Tabulated, list[Check]]:
        """A table of a function of x, and of u between any such bounds, and the checks on it.

        Past an open end an initial function goes on, and a source stops.
        """
        is_open = np.array([end == "open" and name == "initial" for end in self.problem.ends])
        widths = [axis.lx for axis in self.grid.axes]
        sides = np.array([-1, 1]) * (1 + BEYOND * is_open * (not is_array))

        def defined(*axes: np.ndarray) -> np.ndarray:
            """A formula may be undefined outside the window."""
            if np.isfinite(values := function(*axes)).all():
                return np.broadcast_to(values, np.broadcast_shapes(*(x.shape for x in axes)))
            is_outside = sum(abs(x) > lx for x, lx in zip(axes, widths, strict=False))
            return np.where(np.isfinite(values) | (is_outside == 0), values, 0.0)

        bounds, knees = [*(lx * sides for lx in widths), *in_u], widths + [_REACH] * len(in_u)
        found = tabulate(defined, bounds, knees, self.tolerance, is_array)
        edge = found.at_the_edges[: len(widths), is_open].max(initial=0.0)
        where = "at the edge of the window" if is_array else "far outside the window"
        message = f"initial is still {{value:.1e}} of its peak {where}. It must have decayed there."
        return found, [
            *self._table_checks(name, found),
            Check(not edge > 1e-4, edge, message, fatal=True),
        ]


def _value(name: str, given: Any, *points: np.ndarray) -> float:
    return float(evaluate(name, given, *points)[0] if callable(given) else given)


def _tail_check(name: str, found: Tabulated, side: int = 0) -> Check:
    """Whether a table has decayed at the largest speeds: of both signs, or of that of `side`."""
    size = found.at_the_edges[-1].max() if not side else found.at_the_edges[-1, int(side > 0)]
    message = (
        f"{name} has too fat a tail in v for Particles: its integral may not be finite. Make it "
        "fall faster at large |v|, or cut it off."
    )
    return Check(not size > _FAT_TAIL, size, message, fatal=True)
