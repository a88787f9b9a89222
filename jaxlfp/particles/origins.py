"""From a problem's initial state, source and inflows to the families that particles come from."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..model.boundaries import Inflow, of_x_and_v, point_is_inside
from ..model.grid import Grid
from ..model.parameters import in_range
from ..model.problem import Problem
from ..model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ..model.resolution import decayed
from ..model.sampling import broadcast, evaluate, without_overflow
from ..model.scan import OfX, scan
from ..support.arguments import as_float
from ..support.checks import Check
from ..support.tracing import is_traced
from ..velocity.equilibrium import equilibrium
from .births import Births, Family, Sampled, Shaped
from .coefficients import column
from .motion import Motion
from .tables import Tabulated, tabulate

_SLOWEST, _FASTEST = 0.1, 1e30  # In lv. A table is even in v up to the first, and then in log v.
_REACH = np.arcsinh(_FASTEST / _SLOWEST)
_FAT_TAIL = 1e-4  # A function with this share of its peak at the fastest speed is refused.
_ROUGHEST = 10  # In units of 1/√n. The misplaced mass is shared between many cells.


NO_DERIVATIVES = (
    "Particles cannot take jit, vmap, grad or fit: it counts particles, and a count has no "
    "derivative. It compiles its own work, and sweep takes it."
)


def concrete(values: Any) -> Any:
    """The same, unless a JAX transformation hides them."""
    if is_traced(values):
        raise ValueError(NO_DERIVATIVES)
    return values


class Origin(NamedTuple):
    """A family, the integral of its size, and whether it is valid."""

    family: Family
    mass: float
    checks: list[Check]


class Origins:
    """Builds the `Births` of a problem, for a run of n particles."""

    def __init__(self, problem: Problem, grid: Grid, motion: Motion, n: int) -> None:
        self.problem, self.grid, self.motion, self.n = problem, grid, motion, n
        self.scale = _SLOWEST * grid.lv

    def until(self, end: float) -> tuple[Births, float, list[Check]]:
        """The births up to a time, the mass that they stand for, and whether they are valid."""
        problem = self.problem
        initial = list(self._of("initial", problem.initial))
        fed = [] if problem.source is None else list(self._of("source", problem.source))
        for sign, wall in ((1, problem.left), (-1, problem.right)):
            fed += self._entering(wall.f, sign) if isinstance(wall, Inflow) else []
        masses = np.cumsum([each.mass for each in initial] + [end * each.mass for each in fed])
        total = masses[-1]
        spans = as_float([0.0] * len(initial) + [end] * len(fed)) if fed else None
        families = [each.family for each in initial + fed]
        empty = (
            "There are no particles to draw: initial is 0 wherever it was sampled. If it is not "
            "meant to be, it is too narrow or lies outside the grid."
        )
        checks = [check for each in initial + fed for check in each.checks]
        checks.append(Check(total != 0, 0, empty, fatal=True))
        return Births(families, as_float(masses / (total or 1)), spans), total, checks

    def _of(self, name: str, given: Any) -> Iterator[Origin]:
        if isinstance(given, Profile):
            terms = given.terms_in(self.problem.s, self.grid.ndim)
            yield from (self._shaped(name, term) for term in terms)
        elif callable(given) and self.grid.ndim == 1:
            lx = self.grid.lx
            found = tabulate(self._in_u(name, given), [(-lx, lx), (-_REACH, _REACH)])
            checks = [*self._judged(name, found), *self._faded(name, found), _thin(name, found)]
            yield Origin(Sampled(found.table, as_float(self.scale), None), found.mass, checks)
        else:
            raise ValueError(
                f"Particles cannot take this {name}. It must be a built-in profile, such as "
                "Gaussian(density, drift, width) or, in one dimension, a function of (x, v)."
            )

    def _shaped(self, name: str, term: Term) -> Origin:
        place = term.density
        if isinstance(place, Point):
            where: Any = column(place.at, self.grid.ndim)
            mass, pairs = float(place.mass), zip(np.ravel(where), self.grid.axes, strict=True)
            checks = [point_is_inside(name, at, axis.lx, self.problem.ends) for at, axis in pairs]
        else:
            found = tabulate(self._density(place), [(-axis.lx, axis.lx) for axis in self.grid.axes])
            where, mass = found.table, found.mass
            checks = [*self._judged(name, found), *self._faded(name, found)]
            if callable(place) and self.grid.ndim == 1:
                checks.append(self._has_all_the_mass(name, self._density(place), mass))
        width = None if isinstance(term, ThermalTerm) else as_float(term.width)
        if width is None:
            self._require_an_equilibrium()
        else:
            checks.append(in_range("width", float(width)))
        drift = column(term.drift, self.grid.ndim)
        family = Shaped(where, as_float(np.sign(mass)), drift, width, as_float(term.s))
        return Origin(family, term.share * abs(mass), checks)

    def _entering(self, given: Any, inward: int) -> list[Origin]:
        """What flows in at a wall in a unit of time: ε^{1−2s}|v|f, where v points inward."""
        if self.grid.ndim > 1:
            raise ValueError("No method takes an Inflow in two or three dimensions.")
        wall, problem = -inward * self.grid.lx, self.problem
        f = self._in_u("Inflow", self._at_a_wall(given, wall))
        rate = float(problem.eps) ** (1 - 2 * float(problem.s)) * self.scale

        def flux(u: np.ndarray) -> np.ndarray:
            return rate * np.abs(np.sinh(u)) * f(np.array([[wall]]), u[None])[0]

        found = tabulate(flux, [sorted((0.0, inward * _REACH))])
        family = Sampled(found.table, as_float(self.scale), as_float(wall))
        checks = [*self._judged("Inflow", found), _thin("The flux of an Inflow", found, inward)]
        return [Origin(family, found.mass, checks)]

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
            noise = _value("noise", problem.noise, x)
            shape = equilibrium(v, problem.s, friction=friction, noise=noise, skew=problem.skew)
            return density * np.asarray(shape)
        if not (width := float(term.width)):  # type: ignore[arg-type]
            raise ValueError("Particles cannot take an Inflow of width 0. Give it a small width.")
        return density * np.exp(-((v / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)

    def _require_an_equilibrium(self) -> None:
        friction = self.motion.friction
        exists = not friction.given.uses(1) if friction.varies else friction() != 0
        has_local_equilibrium(exists).require()

    def _in_u(self, name: str, function: Callable[..., Any]) -> Callable[..., np.ndarray]:
        """f(x, v) as a density in x and u, where v = scale·sinh u."""

        def at(x: np.ndarray, u: np.ndarray) -> np.ndarray:
            v = self.scale * np.sinh(u)
            with np.errstate(all="ignore"):
                values: Any = concrete(evaluate(f"{name}(x, v)", function, x, v))
            values = without_overflow(values, v[0], self.grid)
            return np.asarray(values) * (self.scale * np.cosh(u))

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
            return ndimage.map_coordinates(values, np.broadcast_arrays(*cells), order=5, mode=mode)

        return between_centres

    def _judged(self, name: str, found: Tabulated) -> list[Check]:
        rough = (
            f"Particles draws from a table of {name}, which resolves it only to {{value:.1e}}. "
            "Use a Point for a narrow peak, and a built-in profile for a narrow beam."
        )
        return [
            Check(np.isfinite(found.mass), 0, f"{name} is NaN or infinite somewhere.", fatal=True),
            Check(not found.roughness > _ROUGHEST / np.sqrt(self.n), found.roughness, rough),
        ]

    def _has_all_the_mass(self, name: str, density: OfX, mass: float) -> Check:
        """Whether a table on a line has missed a peak between its cells."""
        found = scan(density, self.grid.lx)
        total = self.grid.lx * abs(found.values) @ found.weights
        error = abs(mass - total) / (total or 1.0)
        message = (
            f"Particles draws from a table of {name}, which misses {{value:.1e}} of its mass. "
            "Use a Point for a narrow peak."
        )
        return Check(not error > 1 / np.sqrt(self.n), error, message)

    def _faded(self, name: str, found: Tabulated) -> list[Check]:
        """Whether it has decayed at each open end. A source simply stops there."""
        is_open = np.array([end == "open" for end in self.problem.ends])
        if name != "initial" or not is_open.any():
            return []
        pairs = zip(found.at_the_edges, self.grid.axes, strict=False)
        return [
            check
            for sizes, axis in pairs
            for check in decayed("initial density", sizes[is_open].max(), 1.0, axis)
        ]


def _value(name: str, given: Any, *points: np.ndarray) -> float:
    return float(evaluate(name, given, *points)[0] if callable(given) else given)


def _thin(name: str, found: Tabulated, side: int = 0) -> Check:
    """Whether a table has all the mass in v: on both sides, or on that of one sign."""
    size = found.at_the_edges[-1].max() if not side else found.at_the_edges[-1, int(side > 0)]
    message = f"{name} has too fat a tail in v for Particles: its integral may not be finite."
    return Check(not size > _FAT_TAIL, size, message, fatal=True)
