"""A problem between walls, in the coordinate z in which its particles make a plain Lévy flight.

As ε → 0, ν(x) dx = E dt + dL. So z is ∫ν dx, scaled to put the bounds of the grid at ±1, and the
noise counts where a jump starts. A function of x is sampled on one fine quadrature rule, and each
node gets a weighted mean of it. So a jump or a thin feature is seen wherever the nodes lie.

Derivations: "The limit between walls".
"""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ...integrals.cells import Cells, element
from ...integrals.lattice_laplacian import NEIGHBOURS
from ...integrals.panels import Panels, rule
from ...model.grid import Grid
from ...model.medium import in_the_limit
from ...model.noise import Noise
from ...model.parameters import POSITIVE, in_range
from ...model.problem import Problem
from ...model.profiles import ThermalTerm
from ...support.arrays import Numbers, xp
from ...support.checks import Check
from ...support.compilation import in_numpy_if_known
from ...support.host import detach, on_host
from ...support.motion import moved
from ...support.special import max_abs, safe_divide
from ...transforms.sampled import NODES_IN_A_PANEL, sample_edges, sample_velocities
from ..coefficients import coefficients_of_x, finite, friction_at
from ..releases import Release, SampledProblem
from .chain import Chain
from .generator import Operator, inflow, with_strengths
from .lattice import Lattice, Stencils, position

_EVEN_CELLS, _ORDER = 1024, 4  # The fine rule's cells across the window, and its nodes in each.
_COEFFICIENTS = "noise", "brownian", "force", "loss"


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
    brownian: Any
    force: Any
    loss: Any
    densities: list[Any]
    checks: list[Check]


class LimitProblem(SampledProblem):
    """A problem between walls, ready to be turned into a `Chain` on any lattice.

    Attributes:
        breaks: the fine rule's extra edges, in units of lx: at jumps, at thin features, and in any
            release outside the window.
        averaged: at an open end, the nodes out to this z get means, and the others point values.
        prepare: fetches numbers to the host, and in a `detached` problem drops their derivatives.
    """

    def __init__(
        self, problem: Problem, grid: Grid, breaks: tuple[float, ...], varied_bounds: Any
    ) -> None:
        super().__init__(problem, grid, (), varied_bounds)
        self.prepare: Callable[[Any], Any] = on_host
        self._terms, found = (
            coefficients_of_x(problem, np.zeros(())),
            [np.append(breaks, self.jumps)],
        )
        for x, _, values, is_thin, _ in (each.scan for each in self.variations if each.is_scanned):
            is_outside = (abs(x) > 1) & (abs(values) > 1e-7 * max_abs(values))
            found.append(x[is_thin | is_outside][::8])
        self.breaks = np.unique(np.concatenate(found))
        self.averaged = 2 * float(abs(self.breaks).max(initial=1.0))
        self._needs_no_samples = not self.variations and not any(r.earlier for r in self.releases)

    def detached(self) -> Self:
        """This problem without derivatives. Under `grad` alone, its numbers are then known."""
        other = copy.copy(self)
        other.prepare, other.motion = detach, None
        for name in ("cells", "samples", "medium", "_ends"):
            vars(other).pop(name, None)
        return other

    @functools.cached_property
    def cells(self) -> Cells:
        """The cells of the fine rule, which shrink toward a wall and grow beyond an open end."""
        outer = 1 - 0.01 * 0.8 ** np.arange(90), 1.1 ** np.arange(400)
        left, right = (outer[end == "open"] for end in self.problem.ends)
        even = np.linspace(-1, 1, _EVEN_CELLS + 1)
        edges = np.unique(np.concatenate([-left, even, self.breaks, right]))
        return Cells(moved(self.grid.lx * edges, self.motion), _ORDER)

    @functools.cached_property
    def _ends(self) -> tuple[Any, Any]:
        """The middle of the window and its half-length, with their derivatives."""
        left, right = moved(self.grid.lx * np.array([-1.0, 1.0]), self.motion)
        return (left + right) / 2, (right - left) / 2

    @functools.cached_property
    def samples(self) -> FineSamples:
        """The problem on the fine rule."""
        problem, lx, (middle, reach) = self.problem, self.grid.lx, self._ends
        x: Any
        dx: Any
        x, dx = (
            (None, None)
            if self._needs_no_samples
            else (self.cells.x.ravel(), self.cells.weights.ravel())
        )
        near = None if x is None else xp.clip(x, -2 * self.averaged * lx, 2 * self.averaged * lx)
        found = {name: self.term(name, near) for name in self._terms}
        friction, table, checks = found["friction"], None, self._checks(found)
        half = friction * reach
        if callable(problem.friction):
            integral = xp.append(0.0, xp.cumsum(friction * dx))
            half = integral[-1] / 2
            table = xp.append(0.0, xp.cumsum(dx)) + middle - reach, integral / half - 1
        densities = [self._density(release, x, checks) for release in self.releases]
        return FineSamples(x, dx, table, half, **found, densities=densities, checks=checks)

    @functools.cached_property
    def medium(self) -> Any:
        """The problem's numbers."""
        return self.prepare(self.problem.medium)

    @property
    def initial_mass(self) -> Any:
        """The mass of the initial state."""
        density, mass = self.samples.densities[0], sum(m for _, m in self.points(self.initial))
        return mass if density is None else mass + density @ self.samples.dx

    def law_at(self, x: Any) -> Noise:
        """The noise in v at these positions."""
        law = dataclasses.replace(self.medium.law, brownian=self.problem.has("brownian") or None)
        return with_strengths(law, self.term("noise", x), self.term("brownian", x))

    def law_in_z(self, x: Any) -> Noise:
        """The noise in z at these positions."""
        return in_the_limit(self.law_at(x), self.medium.eps, self.samples.half)

    def equilibrium(self, x: Numbers) -> tuple[Noise, Any]:
        """The noise in one collision time, and the drift of the local equilibrium."""
        medium, friction = self.medium, self.term("friction", x)
        drift = medium.delta / medium.eps * self.term("force", x) / friction
        return self.law_at(x).scaled(rate=1 / friction), drift

    def points(self, release: Release) -> list[tuple[Any, Any]]:
        """The position and the mass of each `Point` of a release."""
        return self.prepare(release.points)

    def term(self, name: str, x: Any) -> Any:
        """A coefficient at these positions, or its one value."""
        if callable(given := getattr(self.problem, name)):
            return self.prepare(self._terms[name](x))
        return np.zeros(()) if given is None else self.prepare(given) * np.ones(())

    def z(self, x: Numbers) -> Any:
        """z(x)."""
        table, (middle, reach) = self.samples.table, self._ends
        return (x - middle) / reach if table is None else xp.interp(x, *table)

    def x(self, z: Numbers) -> Any:
        """x(z)."""
        table, (middle, reach) = self.samples.table, self._ends
        return middle + z * reach if table is None else xp.interp(z, *table[::-1])

    def chain(self, lattice: Lattice) -> Chain:
        """The equation on a lattice."""
        fine = None if self.samples.x is None else self._between_the_nodes(lattice)
        at_nodes = [self.term(name, self.x(lattice.z)) for name in _COEFFICIENTS]
        worth = [self._worth_of_brownian(lattice, z.g) for z in (lattice, fine or lattice)]
        means = _means(lattice, fine, at_nodes, worth, np.asarray(self.averaged))
        start, *source = (
            _deposited(lattice, fine, index, [(self.z(x), m) for x, m in self.points(release)])
            for index, release in enumerate(self.releases)
            if release.wall is None
        )
        stencils, entering = lattice.stencils(), np.zeros(len(lattice.g))
        for side, release in self.inflows.items():
            x = moved(np.array([release.wall]), self.motion)
            at_the_wall = (self.term(name, x) * np.ones(lattice.count) for name in _COEFFICIENTS)
            density = sum(each(x) for each in release.densities) / self.term("friction", x)
            unit = inflow(self._operator(stencils, *at_the_wall), side)
            entering = entering + self.prepare(density) * self.samples.half * unit
        return Chain(self._operator(stencils, *means), start, sum(source) + entering, entering)

    def density(self, lattice: Lattice, chain: Chain, masses: Numbers, x: Numbers) -> Any:
        """ρ at these positions, from the masses at the nodes.

        ρ/ν times the strength of the noise is smooth where that strength is not.
        """
        z, own = self.z(x), lattice.g[NEIGHBOURS:-NEIGHBOURS]
        at_nodes, there = chain.operator.law, self.law_in_z(x)
        if there.brownian is None:
            strengths = [at_nodes.strength, there.strength]
        else:
            pairs = (at_nodes, own), (there, lattice.coordinate(z))
            strengths = [_leading(law, lattice.spacing(g)) for law, g in pairs]
        smooth = _interpolated(lattice, masses * strengths[0], z) / self.samples.half
        return smooth * self.term("friction", x) / strengths[1]

    def _operator(
        self, stencils: Stencils, noise: Any, brownian: Any, force: Any, loss: Any
    ) -> Operator:
        law, half = with_strengths(self.law_at(np.zeros(1)), noise, brownian), self.samples.half
        in_z = in_the_limit(law, self.medium.eps, half)
        return Operator(stencils, in_z, force / half, loss, self.problem.ends)

    def _worth_of_brownian(self, lattice: Lattice, g: Numbers) -> Any:
        """The `noise` that damps the shortest wave on the lattice as fast as a unit `brownian`."""
        if not self.problem.has("brownian"):
            return np.zeros(len(g))
        unit = with_strengths(self.law_at(np.zeros(1)), 1.0, 1.0)
        jumps, gaussian = detach(in_the_limit(unit, self.medium.eps, self.samples.half)).parts
        k = 1 / lattice.spacing(detach(g))
        return gaussian.rate(k) / jumps.rate(k)

    def _between_the_nodes(self, lattice: Lattice) -> "_Resampled":
        """The samples on a rule with an edge at each node, where the nodes' weights have kinks."""
        samples, gauss = self.samples, element(_ORDER)
        own = lattice.coordinate(self.z(self.cells.edges))
        edges = xp.sort(xp.concatenate([lattice.g, own]))
        widths = xp.diff(edges)[:, None]
        g, dg = (edges[:-1, None] + widths * gauss.nodes).ravel(), (widths * gauss.weights).ravel()
        x = self.x(position(g, lattice.ends))
        return _resampled(lattice, self.cells, g, dg, x, samples._replace(table=None, checks=[]))

    def _density(self, release: Release, x: Any, checks: list[Check]) -> Any:
        """A release on the fine rule, or None if it has only points. It adds to `checks`."""
        lx = self.grid.lx
        if release.wall is not None:
            checks.append(_is_in_equilibrium(release))
            return None
        for at, _ in detach(release.points):
            left, right = (end in ("open", "specular") for end in self.problem.ends)
            message = (
                f"{release.name} has a Point at {{value:g}}, but it must lie strictly inside the "
                f"walls, which stand at ±lx = ±{lx:g}."
            )
            checks.append(Check((left | (at > -lx)) & (right | (at < lx)), at, message, fatal=True))
        if release.earlier is not None:
            earlier = self.prepare(release.earlier)
            return earlier.cells.evaluate(earlier.nodal_density, x)
        densities = release.densities
        if release.function is not None:
            densities = [_integrated_over_v(release, checks)]
        if not densities:
            return None
        values: Any = sum(self.prepare(release.sampled(density, x)) for density in densities)
        checks.append(finite(release.name, values))
        return values

    def _checks(self, found: dict[str, Any]) -> list[Check]:
        checks = [finite(name, values) for name, values in found.items()]
        checks.append(in_range("loss", found["loss"].min()))
        sums = {"friction": found["friction"], "noise": found["noise"] + found["brownian"]}
        for name, values in sums.items():
            check = POSITIVE.check(name, values.min())
            message = f"{check.message} Otherwise there is no limit: use DiscreteOrdinates()."
            checks.append(dataclasses.replace(check, message=message))
        checks += [in_range(name, found[name].min()) for name in ("noise", "brownian")]
        if callable(self.problem.friction):
            x, v = self.grid.lx * np.linspace(-1, 1, 17), np.array([0.0, -0.3, 2.0, 1e3])
            friction = detach(friction_at(self.problem, x, self.grid.lv * v))
            message = (
                "DiffusionLimit cannot take a friction that depends on v. Use DiscreteOrdinates()."
            )
            checks.append(Check(max_abs(friction - friction[:, :1]) == 0, 0, message, fatal=True))
        return checks


def _is_in_equilibrium(inflow: Release) -> Check:
    """The check that an inflow is one for which the limit holds the density at its wall."""
    holds = bool(inflow.terms) and all(isinstance(term, ThermalTerm) for term in inflow.terms)
    message = (
        "DiffusionLimit takes an Inflow only as Inflow(LocalEquilibrium(density)), without a "
        "drift, which holds the density at that wall. Use DiscreteOrdinates() for any other."
    )
    Check(holds, 0, message, fatal=True).require()
    return Check(max_abs(xp.array([z.drift for z in inflow.terms])) == 0, 0, message, fatal=True)


def _leading(law: Noise, spacing: Numbers) -> Any:
    """The diffusivity that damps the shortest wave on the lattice as fast as this noise does."""
    jumps = detach(dataclasses.replace(law.parts[0], strength=1.0))
    return law.brownian + law.strength * jumps.rate(1 / detach(spacing)) * detach(spacing) ** 2


def _integrated_over_v(release: Release, checks: list[Check]) -> Callable[[Numbers], Numbers]:
    """The density of a function of (x, v), by Gauss's rule on panels that reach far into the tail.

    The check on that rule is added to `checks`.
    """
    function: Any = release.function
    beam: Any = release.beam
    lv = xp.where(beam.width > 0, 3 * beam.width + beam.drift, release.grid.lv)
    gauss, v = rule(NODES_IN_A_PANEL, closed=False), sample_velocities(1) * lv
    halves = Panels(sample_edges(1) * lv).halves[:, None]

    def in_panels(x: Any) -> Numbers:
        return function(x[:, None], v[None]).reshape(len(x), 2, -1, len(gauss.nodes)) * halves

    lower, upper = release.bounds
    series = abs(
        detach(in_panels(lower + (upper - lower) * np.linspace(0, 1, 65))) @ gauss.to_legendre
    )
    error = safe_divide(
        series[..., -1].sum() / 100 + series[:, :, -1, 0].sum(), series[..., 0].sum()
    )
    message = (
        f"The quadrature in v resolves {release.name} only to {{value:.1e}}. Give the density to a "
        "built-in profile, such as Gaussian."
    )
    checks.append(Check(~(error > 1e-5), error, message))
    return lambda x: (in_panels(x) @ gauss.weights).sum((-2, -1))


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

    du = dg * lattice.du_dg(g)
    x = xp.clip(x, cells.edges[0], cells.edges[-1])
    dx = du * lattice.spacing(g) * samples.half / at_x(samples.friction)
    coefficients = [at_x(getattr(samples, name)) for name in _COEFFICIENTS]
    masses = [None if each is None else at_x(each) * dx for each in samples.densities]
    return _Resampled(g, du, coefficients, masses)


@in_numpy_if_known
def _deposited(
    lattice: Lattice, fine: _Resampled | None, release: int, points: list[tuple[Any, Any]]
) -> Any:
    """The masses of a release at all the nodes, the absorbing ones included."""
    total: Any = 0.0
    if points:
        z, sizes = (xp.stack(column) for column in zip(*points, strict=True))
        total = lattice.deposit(lattice.coordinate(z), sizes)
    if fine is not None and fine.masses[release] is not None:
        total = total + lattice.deposit(fine.g, fine.masses[release])
    return total


@in_numpy_if_known
def _means(
    lattice: Lattice, fine: _Resampled | None, at_nodes: list[Any], worth: list[Any], reach: Any
) -> list[Any]:
    """The `_COEFFICIENTS` at the nodes. `worth` is that of `brownian`, there and on the fine rule.

    Each is averaged once the equation is divided by the coefficient of its highest derivative, as
    in a harmonic mean. For jumps alone that is the noise.
    """
    own = [values * np.ones(lattice.count) for values in at_nodes]
    if fine is None or not any(np.ndim(values) for values in fine.coefficients):
        return own
    leading = own[0] + own[1] * worth[0][NEIGHBOURS:-NEIGHBOURS]
    fine_leading = fine.coefficients[0] + fine.coefficients[1] * worth[1]
    # That is in a unit which varies smoothly with the spacing, and must not be averaged.
    unit = 1 + worth[0][NEIGHBOURS:-NEIGHBOURS], 1 + worth[1]
    leading, fine_leading = leading / unit[0], fine_leading / unit[1]

    def mean(values: Any, own: Any) -> Any:
        sums, weights = (lattice.deposit(fine.g, fine.du * z) for z in (values / fine_leading, 1))
        inside = (sums / weights)[NEIGHBOURS:-NEIGHBOURS]
        return xp.where(xp.abs(lattice.z) < reach, inside, own / leading)

    # The weights have both signs, and may overshoot at a jump.
    inverse = xp.maximum(mean(1, 1), 0.5 / xp.maximum(fine_leading.max(), leading))
    return [mean(*pair) / inverse for pair in zip(fine.coefficients, own, strict=True)]


@in_numpy_if_known
def _interpolated(lattice: Lattice, masses: Numbers, z: Numbers) -> Any:
    return lattice.density(masses, z)
