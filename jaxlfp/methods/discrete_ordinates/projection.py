"""A problem's coefficients, initial state, source and inflows, sampled on the grids."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array
from numpy.polynomial import hermite_e

from ...integrals.cells import Cells
from ...integrals.lattice_laplacian import NEIGHBOURS
from ...model.boundaries import EXITS, End, Inflow, Thermal, of_x_and_v, point_is_inside
from ...model.grid import Grid
from ...model.parameters import in_range
from ...model.problem import Problem
from ...model.profiles import Point, Profile, Term, ThermalTerm, has_local_equilibrium
from ...model.sampling import evaluate, without_overflow
from ...model.solution import Solution
from ...support.checks import Check
from ...support.host import Numbers, numpy_for, on_host
from ...support.precision import compiled
from ...support.special import max_abs
from ...velocity.equilibrium import stable_density
from ...velocity.nodal import NODAL_TOLERANCE, Nodal
from ..coefficients import (
    density_function,
    finite,
    force_at,
    friction_at,
    interpolated_in_x,
    loss_at,
    noise_at,
)
from .distribution import MeshState
from .grids import Batches, Layout, Ordinates
from .system import NodalTerms, Walls, with_the_tails

_PARTS = 4  # A function is sampled this many times more finely than the nodes, in x and in v.
_TAIL = 64  # It is also sampled this many nodes past the last in v, which gets that mass.
_HERMITE = hermite_e.hermegauss(12)


class SampledSource:
    """An initial state, a source or an inflow. One of `terms`, `function` and `earlier` is set.

    Attributes:
        terms: the terms of a built-in profile, with each density a `Point` or a function.
        function: f of a column x and a row v, for x in the window.
        earlier: the state of an earlier solution, which is already on cells.
        tables: the functions above that only interpolate an array or a number.
        wall: the position of the wall, if this is an inflow.
    """

    def __init__(
        self, name: str, given: Any, problem: Problem, grid: Grid, wall: float | None = None
    ) -> None:
        self.name, self.problem, self.grid, self.wall = name, problem, grid, wall
        self.terms: list[Term] = []
        self.function: Callable[[Numbers, Numbers], Numbers] | None = None
        self.tables: list[Callable[..., Any]] = []
        self.earlier: MeshState | None = None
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

        def projected(samples: Numbers) -> Numbers:
            return cells.projection(finer) @ (samples.reshape(*x.shape, -1) * in_window[..., None])

        if self.earlier is not None:
            return cells.projection(finer) @ _remapped(self.earlier, x, ordinates), self.checks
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
        term, given = on_host(term), on_host(term.density)
        if isinstance(given, Point):
            return term
        density = density_function(given, self.grid)
        self.tables += [] if callable(given) else [density]
        return term._replace(density=density)

    def _sampler(self, function: Callable[..., Any]) -> Callable[[Numbers, Numbers], Numbers]:
        def at(x: Any, v: Any) -> Any:
            values = evaluate(f"{self.name}(x, v)", function, x, v)
            return on_host(without_overflow(values, v[0], self.grid))

        return at

    def _take_solution(self, solution: Solution) -> None:
        solution.require_domain(self.name, self.grid, self.problem.ends)
        if not isinstance(solution.state, MeshState):
            if solution.f is None:
                raise ValueError(
                    f"{self.name} is a {solution.method} solution without f, from which "
                    'DiscreteOrdinates cannot continue. Solve it with save="f".'
                )
            return self._take_table(solution.f[-1], solution.s, solution.grid)
        self.earlier = on_host(solution.state)

    def _take_table(self, values: Array, s: Array, grid: Grid) -> None:
        grid.require_table(self.name, values.shape)
        table = Nodal(values, s)
        self.checks = [compiled(Nodal.resolved)(table, NODAL_TOLERANCE)]
        self.function = lambda x, v: interpolated_in_x(
            on_host(_interpolate(table, grid, v[0])), grid, x[:, 0]
        )
        self.tables.append(self.function)

    def _deposited(self, x: Numbers, ordinates: Ordinates) -> Numbers:
        v, shares = _fine_quadrature(ordinates)
        function: Any = self.function
        return function(x[:, None], v[None]) @ shares

    def position(self, point: Point) -> Numbers:
        """Where a point lies, once it is wrapped into a periodic domain."""
        if "periodic" not in self.problem.ends:
            return point.at
        return (point.at + self.grid.lx) % (2 * self.grid.lx) - self.grid.lx

    def _shape(self, term: Term, x: Numbers, ordinates: Ordinates) -> tuple[Numbers, list[Check]]:
        """How a term's unit mass is shared among the ordinates, at each x if that matters."""
        checks = [in_range("drift", term.drift), in_range("width", term.width)]
        if not isinstance(term, ThermalTerm):
            return _gaussian_masses(term.drift, term.width, ordinates), checks
        problem = self.problem
        x = x if callable(problem.friction) or callable(problem.noise) else x.ravel()[:1]
        friction = friction_at(problem, x, ordinates.typical * np.array([0.0, -0.5, 2.0]))
        noise, at_rest = noise_at(problem, x), friction[..., 0]
        exists = (at_rest > 0).all() & (max_abs(friction - at_rest[..., None]) == 0)
        xp = numpy_for(friction, noise, term)
        width = (noise / xp.where(at_rest > 0, at_rest, 1.0)) ** (0.5 / term.s)
        shares = _stable_masses(term, width[..., None], problem.medium.skew, ordinates)
        return shares, [*checks, has_local_equilibrium(exists)]


_interpolate = compiled(Nodal.interpolate)


def _fine_quadrature(ordinates: Ordinates) -> tuple[Numbers, Numbers]:
    """Velocities, and the matrix from a function there to its masses at the nodes."""
    v = ordinates.velocities(_PARTS, _TAIL)
    return v, (ordinates.spacing(v) / _PARTS)[:, None] * ordinates.shares(v)


def _gaussian_masses(drift: Any, width: Any, ordinates: Ordinates) -> Any:
    """The masses of a unit Gaussian beam. One narrower than the grid keeps its moments."""
    xp = numpy_for(drift, width, ordinates)
    (v, shares), (z, weights) = _fine_quadrature(ordinates), _HERMITE
    is_wide = width > ordinates.spacing(xp.asarray(drift)) / 2
    safe = xp.where(is_wide, width, 1.0)
    wide = xp.exp(-(((v - drift) / safe) ** 2) / 2) / safe @ shares
    narrow = weights @ ordinates.shares(drift + width * z)
    return xp.where(is_wide, wide, narrow) / np.sqrt(2 * np.pi)


def _stable_masses(term: Any, width: Any, skew: Any, ordinates: Ordinates) -> Any:
    """The masses of a stable law in v, which sum to 1."""
    xp = numpy_for(term, width, skew, ordinates)
    v, cold = ordinates.velocities(), ordinates.shares(xp.asarray(term.drift))
    safe = xp.where(width > 0, width, 1.0)
    density = on_host(stable_density((v - term.drift) / safe, term.s, skew)) / safe
    masses = (width > 0) * density * ordinates.spacing(v) * with_the_tails(v, term.s)
    # Any mass that the quadrature misses belongs to the narrow peak, and is put there.
    return masses + (1 - masses.sum(-1, keepdims=True)) * cold


def _remapped(earlier: MeshState, x: Numbers, ordinates: Ordinates) -> Numbers:
    """The masses of a state at other positions and on other ordinates. None is lost."""
    v = earlier.ordinates.velocities(_PARTS)
    spread = earlier.ordinates.shares(v).T
    transfer = spread / spread.sum(-1, keepdims=True) @ ordinates.shares(v)
    values = earlier.content.values @ transfer
    return numpy_for(values, x).tensordot(earlier.cells.at(x), values, 2)


FAR_OUT = 8
"""A force traps if it points inward everywhere beyond this many lx."""


class SampledProblem:
    """A problem, with its initial state, source and inflows ready to be sampled on any layout.

    Attributes:
        breakpoints: the positions at which the user has said that a term is not smooth.
    """

    def __init__(self, problem: Problem, grid: Grid, breakpoints: tuple[float, ...]) -> None:
        self.breakpoints = breakpoints
        self.problem, self.grid, self.medium = problem, grid, on_host(problem.medium)
        self.ends: tuple[End, End] = on_host((problem.left, problem.right))
        self.initial = SampledSource("initial", problem.initial, problem, grid)
        self.source = None
        if problem.source is not None:
            self.source = SampledSource("source", problem.source, problem, grid)
        self.inflows = {
            side: SampledSource("Inflow", end.f, problem, grid, wall=(2 * side - 1) * grid.lx)
            for side, end in enumerate(self.ends)
            if isinstance(end, Inflow)
        }

    @property
    def releases(self) -> list[SampledSource]:
        """The initial state, and any source and inflows."""
        return [self.initial, *filter(None, [self.source]), *self.inflows.values()]

    @property
    def is_uniform(self) -> bool:
        """Whether the coefficients are plain numbers, so that cells of one width are alike."""
        problem = self.problem
        return not any(
            map(callable, (problem.friction, problem.noise, problem.force, problem.loss))
        )

    def terms(self, layout: Layout) -> tuple[NodalTerms, list[Check]]:
        """The terms at the nodes, and whether they are valid."""
        cells, ordinates = layout.cells, layout.ordinates
        problem, medium, x = self.problem, self.medium, cells.x
        padded = ordinates.velocities(beyond=NEIGHBOURS)
        v = padded[NEIGHBOURS:-NEIGHBOURS]
        friction, force = friction_at(problem, x, v), force_at(problem, x)
        noise, loss = noise_at(problem, x), loss_at(problem, x)
        source: Any = np.zeros(friction.shape)
        checks = medium.checks()
        if self.source is not None:
            source, more = self.source.on(cells, ordinates)
            checks += [*more, finite("source", source)]
        walls, more = self.walls(self.ends, cells, ordinates, force)
        checks += [finite("friction", friction), finite("force", force), *more]
        for name, values in (("noise", noise), ("loss", loss)):
            checks += [finite(name, values), in_range(name, values.min())]
        numbers = medium.s, medium.eps, medium.skew
        at_nodes = friction, noise, force, loss, source
        in_v = padded, ordinates.spacing(padded), ordinates.typical
        batches = layout.batches if self.is_uniform else Batches.apart(len(x))
        return NodalTerms(cells, batches, *in_v, *numbers, *at_nodes, walls), checks

    def walls(
        self, ends: tuple[End, End], cells: Cells, ordinates: Ordinates, force: Numbers
    ) -> tuple[Walls, list[Check]]:
        """What these ends return and inject, given the force at the nodes."""
        count, v = ordinates.count, ordinates.velocities()
        is_held = _points_inward(force, cells.x / self.grid.lx)
        returned: Any = np.zeros((count, count))
        injected: Any = np.zeros(count)
        reflects, checks = [], []
        for side, end in enumerate(ends):
            enters = (np.arange(count) >= count // 2) == (side == 0)
            sends_back: Any = end.name in ("specular", "thermal")
            if end.name in ("periodic", "specular"):
                same = np.eye(count)
                returned = returned + enters[:, None] * (same[::-1] if sends_back else same)
            elif isinstance(end, Thermal):
                returned = returned + _diffuse_reflection(end.width, enters, v, ordinates)
                checks.append(in_range("Thermal's width", end.width))
            elif isinstance(end, Inflow):
                masses, more = self.inflows[side].at_the_wall(ordinates)
                injected = injected + enters * masses
                checks += [*more, finite("Inflow", masses)]
            elif end.name == "open":
                # The cells end far out. A trap would bring a particle back from beyond, so there it
                # is stopped. Otherwise it is gone for good.
                sends_back = is_held[side]
                stopped = _diffuse_reflection(ordinates.typical, enters, v, ordinates)
                returned = returned + sends_back * stopped
            reflects.append(sends_back)
        if all(end.name in EXITS for end in ends):
            returned = None
        return Walls(returned, injected, numpy_for(reflects).array(reflects)), checks


def _points_inward(force: Any, x: Any) -> list[Any]:
    """For each side, whether the force points inward at every x beyond `FAR_OUT`."""
    return [((sign * force < 0) | (sign * x < FAR_OUT)).all() for sign in (-1, 1)]


def _diffuse_reflection(
    width: Numbers, enters: np.ndarray, v: Numbers, ordinates: Ordinates
) -> Numbers:
    """The matrix of a wall that returns all the flux that reaches it, as a half Gaussian."""
    emitted = enters * numpy_for(width, v).exp(-((v / width) ** 2) / 2) * ordinates.spacing(v)
    return (emitted / (abs(v) * emitted).sum())[:, None] * (abs(v) * ~enters)
