"""An initial state, a source or an inflow, as masses on the cells and the ordinates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from ..model.boundaries import of_x_and_v, point_is_inside
from ..model.grid import Grid
from ..model.parameters import in_range
from ..model.problem import Problem
from ..model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ..model.sampling import broadcast, evaluate, without_overflow
from ..model.solution import Solution
from ..support.checks import Check
from ..support.host import numpy_for, on_host, peak
from ..support.precision import compiled
from ..velocity.equilibrium import stable_density
from ..velocity.nodal import NODAL_TOLERANCE, Nodal
from . import media
from .cells import Cells
from .collisions import with_the_tails
from .lattice import cardinal
from .speeds import Ordinates
from .state import Meshed

_PARTS = 4  # A function is sampled this many times more finely than the nodes, in x and in v.
_TAIL = 64  # It is sampled for so many nodes past the last, which gets that mass.
_HERMITE = hermite_e.hermegauss(12)


class Release:
    """Whatever `initial` may be, in one of three forms.

    Attributes:
        terms: those of a built-in profile, with each density a `Point` or a function.
        function: of a column x and a row v, for x in the window.
        tables: those of its functions that only interpolate an array or a number.
        earlier: a state that is already on cells.
        wall: the position of the wall, if this is an inflow.
    """

    def __init__(
        self, name: str, given: Any, problem: Problem, grid: Grid, wall: float | None = None
    ) -> None:
        self.name, self.problem, self.grid, self.wall = name, problem, grid, wall
        self.terms: list[Term] = []
        self.function: Callable[[Any, Any], Any] | None = None
        self.tables: list[Callable[..., Any]] = []
        self.earlier: Meshed | None = None
        self.checks: list[Check] = []
        if isinstance(given, Profile):
            self.terms = [self._with_a_function(term) for term in given.terms(problem.s)]
        elif isinstance(given, Solution):
            self._take_solution(given)
        elif callable(given):
            self.function = self._sampler(given if wall is None else of_x_and_v(given))
        else:
            self._take_table(given, problem.s, grid)

    def on(self, cells: Cells, ordinates: Ordinates) -> tuple[Any, list[Check]]:
        """The masses, of shape (cells, order, nv), and whether they are valid."""
        finer = Cells(cells.edges, _PARTS * cells.order)
        x, lx = finer.x, self.grid.lx
        in_window, x_in_window = abs(x) < lx, numpy_for(x).clip(x, -lx, lx)

        def projected(samples: Any) -> Any:
            return cells.projection(finer) @ (samples.reshape(*x.shape, -1) * in_window[..., None])

        if self.earlier is not None:
            return cells.projection(finer) @ _moved(self.earlier, x, ordinates), self.checks
        if self.function is not None:
            return projected(self._deposited(x_in_window.ravel(), ordinates)), self.checks
        total, checks = 0.0, list(self.checks)
        for term in self.terms:
            density: Any = term.density
            if isinstance(density, Point):
                in_x = (density.mass * cells.at(self.position(density)) / cells.weights)[..., None]
                checks.append(point_is_inside(self.name, density.at, lx, self.problem.ends))
            else:
                in_x = projected(density(x_in_window.ravel()))
            in_v, more = self._shape(term, cells.x, ordinates)
            total, checks = total + term.share * in_x * in_v, checks + more
        return total, checks

    def at_the_wall(self, ordinates: Ordinates) -> tuple[Any, list[Check]]:
        """The masses of an inflow, of shape (nv,), and whether they are valid."""
        where = np.array([self.wall])
        if self.function is not None:
            return self._deposited(where, ordinates)[0], self.checks
        total, checks = 0.0, list(self.checks)
        for term in self.terms:
            density: Any = term.density
            in_v, more = self._shape(term, where, ordinates)
            total, checks = total + term.share * density(where) * in_v.ravel(), checks + more
        return total, checks

    def _with_a_function(self, term: Term) -> Term:
        term, given, grid = on_host(term), on_host(term.density), self.grid
        if isinstance(given, Point):
            return term
        if callable(given) or not np.ndim(given):
            density: Callable[[Any], Any] = functools.partial(media.sample, "density", given)
        else:
            table = on_host(broadcast("density", given, (grid.nx,)))
            density = functools.partial(_interpolated_in_x, table, grid)
        self.tables += [] if callable(given) else [density]
        return term._replace(density=density)

    def _sampler(self, function: Callable[..., Any]) -> Callable[[Any, Any], Any]:
        def sampled(x: Any, v: Any) -> Any:
            values = evaluate(f"{self.name}(x, v)", function, x, v)
            return on_host(without_overflow(values, v[0], self.grid))

        return sampled

    def _take_solution(self, solution: Solution) -> None:
        if solution.grid.lx != self.grid.lx:
            raise ValueError(
                f"{self.name} is a solution with lx = {solution.grid.lx:g}, but the grid has "
                f"lx = {self.grid.lx:g}. Go on with the same."
            )
        if not isinstance(solution.state, Meshed):
            if solution.f is None:
                raise ValueError(
                    f"{self.name} is a {solution.method} solution without f, from which "
                    'DiscreteOrdinates cannot go on. Solve it with save="f".'
                )
            return self._take_table(solution.f[-1], solution.s, solution.grid)
        for before, now in zip(solution.state.kinds_of_ends(), self.problem.ends, strict=True):
            if before == "open" and now != "open":
                raise ValueError(
                    f"{self.name} is a solution with an open end, where it has mass outside the "
                    "window. That end must stay open."
                )
        self.earlier = on_host(solution.state)

    def _take_table(self, values: Any, s: Any, grid: Grid) -> None:
        grid.require_table(self.name, values.shape)
        table = Nodal(values, s)
        self.checks = [compiled(Nodal.resolved)(table, NODAL_TOLERANCE)]
        self.function = lambda x, v: _interpolated_in_x(
            on_host(_interpolate(table, grid, v[0])), grid, x[:, 0]
        )
        self.tables.append(self.function)

    def _deposited(self, x: Any, ordinates: Ordinates) -> Any:
        v, shares = _fine_rule(ordinates)
        function: Any = self.function
        return function(x[:, None], v[None]) @ shares

    def position(self, point: Point) -> Any:
        """Where a point lies, once it is wrapped into a periodic domain."""
        if "periodic" not in self.problem.ends:
            return point.at
        return (point.at + self.grid.lx) % (2 * self.grid.lx) - self.grid.lx

    def _shape(self, term: Term, x: Any, ordinates: Ordinates) -> tuple[Any, list[Check]]:
        """The shares of a term's unit mass, at each x if they depend on it."""
        checks = [in_range("drift", term.drift), in_range("width", term.width)]
        if not isinstance(term, ThermalTerm):
            return _gaussian(term.drift, term.width, ordinates), checks
        problem = self.problem
        x = x if callable(problem.friction) or callable(problem.noise) else x.ravel()[:1]
        friction = media.friction(problem, x, ordinates.typical * np.array([0.0, -0.5, 2.0]))
        noise, at_rest = media.noise(problem, x), friction[..., 0]
        exists = (at_rest > 0).all() & (peak(friction - at_rest[..., None]) == 0)
        xp = numpy_for(friction, noise, term)
        width = (noise / xp.where(at_rest > 0, at_rest, 1.0)) ** (0.5 / term.s)
        shares = _stable(term, width[..., None], problem.medium.skew, ordinates)
        return shares, [*checks, has_local_equilibrium(exists)]


_interpolate = compiled(Nodal.interpolate)


def _interpolated_in_x(table: Any, grid: Grid, x: Any) -> Any:
    return cardinal((x + grid.lx) / grid.dx - 0.5, grid.nx) @ table


def _fine_rule(ordinates: Ordinates) -> tuple[Any, Any]:
    """Velocities, and the matrix from a function there to its masses at the nodes."""
    v = ordinates.velocities(_PARTS, _TAIL)
    return v, (ordinates.spacing(v) / _PARTS)[:, None] * ordinates.shares(v)


def _gaussian(drift: Any, width: Any, ordinates: Ordinates) -> Any:
    """A beam that is narrower than the grid, or cold, still gets the right moments."""
    xp = numpy_for(drift, width, ordinates)
    (v, shares), (z, weights) = _fine_rule(ordinates), _HERMITE
    is_wide = width > ordinates.spacing(xp.asarray(drift)) / 2
    safe = xp.where(is_wide, width, 1.0)
    wide = xp.exp(-(((v - drift) / safe) ** 2) / 2) / safe @ shares
    narrow = weights @ ordinates.shares(drift + width * z)
    return xp.where(is_wide, wide, narrow) / np.sqrt(2 * np.pi)


def _stable(term: Any, width: Any, skew: Any, ordinates: Ordinates) -> Any:
    xp = numpy_for(term, width, skew, ordinates)
    v, cold = ordinates.velocities(), ordinates.shares(xp.asarray(term.drift))
    safe = xp.where(width > 0, width, 1.0)
    density = on_host(stable_density((v - term.drift) / safe, term.s, skew)) / safe
    masses = (width > 0) * density * ordinates.spacing(v) * with_the_tails(v, term.s)
    # What the rule misses is at the peak.
    return masses + (1 - masses.sum(-1, keepdims=True)) * cold


def _moved(earlier: Meshed, x: Any, ordinates: Ordinates) -> Any:
    """The masses of a state at other positions and on other ordinates. None is lost."""
    v = earlier.ordinates.velocities(_PARTS)
    spread = earlier.ordinates.shares(v).T
    transfer = spread / spread.sum(-1, keepdims=True) @ ordinates.shares(v)
    values = earlier.content.values @ transfer
    return numpy_for(values, x).tensordot(earlier.cells.at(x), values, 2)
