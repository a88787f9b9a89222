"""A problem between walls, in the coordinate z in which its particles make a plain Lévy flight.

As ε → 0, ν(x) dx = E dt + dL. So z is ∫ν dx, scaled to put the bounds of the grid at ±1, and the
noise counts where a jump starts. A function of x is sampled on one fine quadrature rule, and each
node gets a weighted mean of it. So a jump or a thin feature is seen wherever the nodes lie.

Derivations: "The limit between walls".
"""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from ...integrals.cells import Cells, element
from ...integrals.lattice_laplacian import NEIGHBOURS
from ...integrals.panels import Panels, rule
from ...model.grid import Grid
from ...model.parameters import POSITIVE, in_range
from ...model.problem import Problem
from ...model.profiles import Point, Profile
from ...model.resolution import decayed
from ...model.sampling import evaluate, without_overflow
from ...model.scan import OfX
from ...model.solution import Solution
from ...support.checks import Check
from ...support.host import Numbers, detach, known, numpy_for, on_host
from ...support.precision import compiled_quickly, in_numpy_if_known
from ...support.special import max_abs, relative
from ...transforms.sampled import NODES_IN_A_PANEL, sample_edges, sample_velocities
from ...velocity.quadrature import weights
from ..cell_state import CellState
from ..coefficients import (
    Variation,
    coefficients_of_x,
    density_function,
    finite,
    friction_at,
    interpolated_in_x,
)
from .chain import Chain
from .lattice import Lattice, position

_EVEN_CELLS, _ORDER = 1024, 4  # The fine rule's cells across the window, and its nodes in each.
_AVERAGED = 2.0  # At an open end, the nodes out to this z get means, and the others point values.
_TOLERANCE_IN_V = 1e-5  # A larger relative error in the integral over v draws a warning.


class IntegratedSource(NamedTuple):
    """The initial state or the source, integrated over v.

    Attributes:
        densities: functions of x, which add up.
        earlier: a state on cells, which has mass outside the window too.
    """

    name: str
    points: list[Point]
    densities: list[OfX]
    checks: list[Check]
    earlier: CellState | None = None

    @staticmethod
    def of(name: str, given: Any, problem: Problem, grid: Grid) -> "IntegratedSource":
        """Integrate over v a built-in profile, a solution, a function of (x, v) or an array."""
        if isinstance(given, Profile):
            terms = on_host(given.terms(problem.s))
            points = [
                _scaled(term.density, term.share)
                for term in terms
                if isinstance(term.density, Point)
            ]
            densities: list[OfX] = [
                functools.partial(_times, term.share, density_function(term.density, grid))
                for term in terms
                if not isinstance(term.density, Point)
            ]
            return IntegratedSource(name, points, densities, [])
        if isinstance(given, Solution):
            return _of_a_solution(name, given, problem, grid)
        if callable(given):
            return _of_a_function(name, given, grid)
        grid.require_table(name, given.shape)
        table = on_host(given) @ on_host(_weights(problem.s, grid.nv, known(grid.lv)))
        return IntegratedSource(name, [], [functools.partial(interpolated_in_x, table, grid)], [])


_weights = compiled_quickly(weights)


def _scaled(point: Point, share: float) -> Point:
    """The point with this share of its mass. It bypasses the constructor's checks."""
    return jax.tree.unflatten(jax.tree.structure(point), [point.at, share * point.mass])


def _times(share: float, density: OfX, x: Numbers) -> Numbers:
    return share * density(x)


def _of_a_solution(name: str, solution: Solution, problem: Problem, grid: Grid) -> IntegratedSource:
    solution.require_domain(name, grid, problem.ends)
    if isinstance(state := on_host(solution.state), CellState):
        return IntegratedSource(name, [], [], [], state)
    table = on_host(solution.density)[-1]
    return IntegratedSource(
        name, [], [functools.partial(interpolated_in_x, table, solution.grid)], []
    )


def _of_a_function(name: str, function: Callable[..., Any], grid: Grid) -> IntegratedSource:
    """The integral over v, by Gauss's rule on panels that reach far into the tail."""
    gauss, v = rule(NODES_IN_A_PANEL, closed=False), sample_velocities(1) * grid.lv
    halves = Panels(sample_edges(1) * grid.lv).halves[:, None]

    def in_panels(x: Any) -> Numbers:
        values = evaluate(f"{name}(x, v)", function, x[:, None], v[None])
        return on_host(without_overflow(values, v, grid)).reshape(len(x), 2, -1, len(gauss.nodes))

    def density(x: Numbers) -> Numbers:
        return ((in_panels(x) * halves) @ gauss.weights).sum((-2, -1))

    series = abs(detach(in_panels(grid.lx * np.linspace(-1, 1, 65))) @ gauss.to_legendre) * halves
    size = series[..., 0].sum()
    error = relative(series[..., -1].sum() / 100 + series[:, :, -1, 0].sum(), size)
    message = (
        f"The quadrature in v resolves {name} only to {{value:.1e}}. Set lv near a quarter of the "
        "largest |v| with structure, or give the density to a built-in profile, such as Gaussian."
    )
    return IntegratedSource(
        name, [], [density], [Check(~(error > _TOLERANCE_IN_V), error, message)]
    )


class FineSamples(NamedTuple):
    """The problem on the fine rule. Each coefficient is a number, or has one for each x.

    Attributes:
        x, dx: the nodes and weights of the rule, or None if nothing needs sampling.
        table: x and z at some points between which z(x) is linear, or None if z is x/lx.
        half: ∫ν dx over half of the window.
        densities: the density of each release, or None for one that has only points.
    """

    x: Any
    dx: Any
    table: tuple[Any, Any] | None
    half: Any
    friction: Any
    noise: Any
    force: Any
    loss: Any
    densities: list[Any]
    checks: list[Check]


class LimitProblem:
    """A problem between walls, ready to be turned into a `Chain` on any lattice.

    Attributes:
        variations: its functions of x, each with a scan unless it is traced.
        jumps: where those functions jump, in units of lx.
        breaks: the fine rule's extra edges, at jumps and thin features, in units of lx.
    """

    def __init__(self, problem: Problem, grid: Grid, breaks: tuple[float, ...] = ()) -> None:
        self.problem, self.grid = problem, grid
        self._prepare: Callable[[Any], Any] = on_host
        given = {"initial": problem.initial, "source": problem.source}
        self.releases = [
            IntegratedSource.of(k, v, problem, grid) for k, v in given.items() if v is not None
        ]
        self._terms = coefficients_of_x(problem, np.zeros(()))
        functions = [(k, term) for k, term in self._terms.items() if callable(getattr(problem, k))]
        for release in self.releases:
            functions += _functions_of_x(release, getattr(problem, release.name))
        with jax.ensure_compile_time_eval():
            self.variations = [Variation.of(*each, grid.lx, ()) for each in functions]
        scans = [each.scan for each in self.variations if each.scan is not None]
        thin = [each.x[each.is_thin][::8] for each in scans]
        self.jumps = np.unique(np.concatenate([[], *(each.jumps for each in scans)]))
        self.breaks = np.unique(np.concatenate([breaks, self.jumps, *thin]))
        self._needs_no_samples = not functions and all(
            not each.densities and each.earlier is None for each in self.releases
        )

    def detached(self) -> Self:
        """This problem without derivatives. Under `grad` alone, its numbers are then known."""
        other = copy.copy(self)
        other._prepare = detach
        vars(other).pop("samples", None)
        return other

    @functools.cached_property
    def cells(self) -> Cells:
        """The cells of the fine rule, which shrink toward a wall and grow beyond an open end."""
        outer = 1 - 0.01 * 0.8 ** np.arange(90), 1.1 ** np.arange(400)
        left, right = (outer[end == "open"] for end in self.problem.ends)
        even = np.linspace(-1, 1, _EVEN_CELLS + 1)
        edges = np.unique(np.concatenate([-left, even, self.breaks, right]))
        return Cells(self.grid.lx * edges, _ORDER)

    @functools.cached_property
    def samples(self) -> FineSamples:
        """The problem on the fine rule."""
        problem, lx = self.problem, self.grid.lx
        x: Any
        dx: Any
        x, dx = (
            (None, None)
            if self._needs_no_samples
            else (self.cells.x.ravel(), self.cells.weights.ravel())
        )
        near = None if x is None else np.clip(x, -2 * _AVERAGED * lx, 2 * _AVERAGED * lx)
        found = {name: self.term(name, near) for name in self._terms}
        friction, table, checks = found["friction"], None, self._checks(found)
        half = friction * lx
        if callable(problem.friction):
            xp = numpy_for(friction)
            integral = xp.append(0.0, xp.cumsum(friction * dx))
            half = integral[-1] / 2
            table = np.append(0.0, np.cumsum(dx)) - lx, integral / half - 1
        densities = [self._density(release, x) for release in self.releases]
        for release, each in zip(self.releases, densities, strict=True):
            checks += self._release_checks(release, each)
        return FineSamples(x, dx, table, half, **found, densities=densities, checks=checks)

    @property
    def medium(self) -> Any:
        """The problem's numbers."""
        return self._prepare(self.problem.medium)

    def points(self, release: IntegratedSource) -> list[Point]:
        """The `Point`s of a release, without derivatives if this problem is detached."""
        return self._prepare(release.points)

    def term(self, name: str, x: Any) -> Any:
        """A coefficient at these positions, or its one value."""
        if callable(given := getattr(self.problem, name)):
            return self._prepare(self._terms[name](x))
        return np.zeros(()) if given is None else self._prepare(given) * np.ones(())

    def z(self, x: Numbers) -> Any:
        """z(x)."""
        table = self.samples.table
        return x / self.grid.lx if table is None else numpy_for(x, table).interp(x, *table)

    def x(self, z: Numbers) -> Any:
        """x(z)."""
        table = self.samples.table
        return z * self.grid.lx if table is None else numpy_for(z, table).interp(z, *table[::-1])

    def chain(self, lattice: Lattice) -> Chain:
        """The equation on a lattice."""
        samples, medium = self.samples, self.medium
        fine = None if samples.x is None else self._between_the_nodes(lattice)
        at_nodes = [self.term(name, self.x(lattice.z)) for name in ("noise", "force", "loss")]
        noise, force, loss = _means(lattice, fine, at_nodes)
        start, *source = (
            _deposited(lattice, fine, index, [(self.z(p.at), p.mass) for p in self.points(release)])
            for index, release in enumerate(self.releases)
        )
        rates = noise / samples.half ** (2 * medium.s), force / samples.half, loss
        fed = source[0] if source else np.zeros(len(lattice.g))
        return Chain(lattice.stencils(), medium.s, medium.skew, *rates, start, fed)

    def density(self, lattice: Lattice, chain: Chain, masses: Numbers, x: Numbers) -> Any:
        """ρ at these positions, from the masses at the nodes. D·ρ/ν is smooth where D is not."""
        half, s = self.samples.half, self.medium.s
        smooth = _interpolated(lattice, masses * chain.noise, self.z(x)) * half ** (2 * s - 1)
        return smooth * self.term("friction", x) / self.term("noise", x)

    def _between_the_nodes(self, lattice: Lattice) -> "_Resampled":
        """The samples on a rule with an edge at each node, where the nodes' weights have kinks."""
        samples, gauss = self.samples, element(_ORDER)
        own = lattice.coordinate(self.z(self.cells.edges))
        xp = numpy_for(own)
        edges = xp.sort(xp.concatenate([lattice.g, own]))
        widths = xp.diff(edges)[:, None]
        g, dg = (edges[:-1, None] + widths * gauss.nodes).ravel(), (widths * gauss.weights).ravel()
        x = self.x(position(g, lattice.ends))
        return _resampled(lattice, self.cells, g, dg, x, samples._replace(table=None, checks=[]))

    def _density(self, release: IntegratedSource, x: Any) -> Any:
        if release.earlier is not None:
            return self._prepare(release.earlier).density_at(x)[0]
        if not release.densities:
            return None
        inside = np.flatnonzero(abs(x) < self.grid.lx)
        values = sum(self._prepare(density(x[inside])) for density in release.densities)
        return numpy_for(values).pad(values, (inside[0], len(x) - 1 - inside[-1]))

    def _checks(self, found: dict[str, Any]) -> list[Check]:
        checks = [finite(name, values) for name, values in found.items()]
        checks.append(in_range("loss", found["loss"].min()))
        for name in ("friction", "noise"):
            check = POSITIVE.check(name, found[name].min())
            message = f"{check.message} Otherwise there is no limit: use DiscreteOrdinates()."
            checks.append(dataclasses.replace(check, message=message))
        if callable(self.problem.friction):
            x, v = self.grid.lx * np.linspace(-1, 1, 17), np.array([0.0, -0.3, 2.0, 1e3])
            friction = detach(friction_at(self.problem, x, self.grid.lv * v))
            message = (
                "DiffusionLimit cannot take a friction that depends on v. Use DiscreteOrdinates()."
            )
            checks.append(Check(max_abs(friction - friction[:, :1]) == 0, 0, message, fatal=True))
        return checks

    def _release_checks(self, release: IntegratedSource, samples: Any) -> list[Check]:
        lx, ends, checks = self.grid.lx, self.problem.ends, list(release.checks)
        message = (
            f"{release.name} has a Point at {{value:g}}, but it must lie strictly inside the "
            f"walls, which stand at ±lx = ±{lx:g}."
        )
        for point in detach(release.points):
            is_inside = ((ends[0] == "open") | (point.at > -lx)) & (
                (ends[1] == "open") | (point.at < lx)
            )
            checks += [
                Check(is_inside, point.at, message, fatal=True),
                in_range("mass", point.mass),
            ]
        if samples is None:
            return checks
        checks.append(finite(release.name, samples))
        if release.densities and "open" in ends:
            edge = np.array([lx if ends[1] == "open" else -lx])
            at_the_edge = max_abs(sum(detach(density(edge)) for density in release.densities))
            name = "initial state" if release.name == "initial" else release.name
            checks += decayed(name, at_the_edge, max_abs(detach(samples)), self.grid)
        return checks


def _functions_of_x(release: IntegratedSource, given: Any) -> list[tuple[str, OfX]]:
    """The functions of x in a release. One of (x, v) is summed over three velocities near 0."""
    if isinstance(given, Profile):
        densities = (term.density for term in given.terms(known(1.0)))
        is_function = [callable(each) for each in densities if not isinstance(each, Point)]
        return [(release.name, each) for each in itertools.compress(release.densities, is_function)]
    if not callable(given):
        return []

    def across(x: Any) -> Any:
        label = f"{release.name}(x, v)"
        rows = (evaluate(label, given, x[:, None], np.array([[v]])) for v in (-0.7, 0.1, 1.1))
        return sum(on_host(row)[:, 0] for row in rows)

    return [(release.name, across)]


class _Resampled(NamedTuple):
    """The samples at the points g of a rule with the weights du, and each release's masses."""

    g: Any
    du: Any
    coefficients: list[Any]
    masses: list[Any]


@in_numpy_if_known
def _resampled(
    lattice: Lattice, cells: Cells, g: Any, dg: Any, x: Any, samples: FineSamples
) -> _Resampled:
    def at_x(values: Any) -> Any:
        return cells.evaluate(values.reshape(-1, cells.order), x) if np.ndim(values) else values

    du, xp = dg * lattice.du_dg(g), numpy_for(cells, x)
    x = xp.clip(x, cells.edges[0], cells.edges[-1])
    dx = du * lattice.spacing(g) * samples.half / at_x(samples.friction)
    coefficients = [at_x(values) for values in (samples.noise, samples.force, samples.loss)]
    masses = [None if each is None else at_x(each) * dx for each in samples.densities]
    return _Resampled(g, du, coefficients, masses)


@in_numpy_if_known
def _deposited(
    lattice: Lattice, fine: _Resampled | None, release: int, points: list[tuple[Any, Any]]
) -> Any:
    """The masses of a release at all the nodes, the absorbing ones included."""
    total: Any = 0.0
    if points:
        z, sizes = (numpy_for(points).stack(column) for column in zip(*points, strict=True))
        total = lattice.deposit(lattice.coordinate(z), sizes)
    if fine is not None and fine.masses[release] is not None:
        total = total + lattice.deposit(fine.g, fine.masses[release])
    return total


@in_numpy_if_known
def _means(lattice: Lattice, fine: _Resampled | None, at_nodes: list[Any]) -> list[Any]:
    """The noise, the force and the loss at the nodes.

    The averages are of 1/noise, force/noise and loss/noise. These are the coefficients once the
    equation is divided by that of its highest derivative, as in a harmonic mean.
    """
    xp = numpy_for(lattice, fine, at_nodes)
    noise, force, loss = (values * np.ones(lattice.count) for values in at_nodes)
    if fine is None or not any(np.ndim(values) for values in fine.coefficients):
        return [noise, force, loss]
    fine_noise, *others = fine.coefficients

    def mean(values: Any, own: Any) -> Any:
        sums, weights = (lattice.deposit(fine.g, fine.du * z) for z in (values / fine_noise, 1))
        return xp.where(
            xp.abs(lattice.z) < _AVERAGED, (sums / weights)[NEIGHBOURS:-NEIGHBOURS], own / noise
        )

    # The weights have both signs, and may overshoot at a jump.
    inverse_noise = xp.maximum(mean(1, 1), 0.5 / xp.maximum(fine_noise.max(), noise))
    return [
        1 / inverse_noise,
        mean(others[0], force) / inverse_noise,
        mean(others[1], loss) / inverse_noise,
    ]


@in_numpy_if_known
def _interpolated(lattice: Lattice, masses: Numbers, z: Numbers) -> Any:
    return lattice.density(masses, z)
