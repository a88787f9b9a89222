"""A problem's coefficients, initial state, source and inflows, projected onto the grids."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from ...integrals.cells import Cells, element
from ...integrals.lattice_laplacian import NEIGHBOURS
from ...model.boundaries import EXITS, End, Inflow, Thermal
from ...model.grid import Grid, centres
from ...model.noise import Noise
from ...model.parameters import in_range
from ...model.problem import Problem
from ...model.profiles import Point, Term, ThermalTerm, has_local_equilibrium
from ...support.arrays import Numbers, xp
from ...support.checks import Check
from ...support.compilation import compiled
from ...support.host import detach, on_host
from ...support.motion import moved
from ...support.special import max_abs
from ...velocity.equilibrium import local_equilibrium
from ...velocity.nodal import NODAL_TOLERANCE, Nodal
from ..coefficients import finite, force_at, friction_at, interpolated_in_x, law_at, loss_at
from ..releases import Release, SampledProblem
from .distribution import MeshState
from .grids import Batches, Layout, Ordinates
from .system import NodalTerms, Walls, with_the_tails

_PARTS = 4  # A function is sampled this many times more finely than the nodes, in x and in v.
_TAIL = 64  # It is also sampled this many nodes past the last in v, which gets that mass.
_HERMITE = hermite_e.hermegauss(12)

KERNEL_REACH = 6.5
"""The kernel that stands for a `Point` ends at this many times its width."""
FAR_OUT = 8
"""A force traps if it points inward everywhere beyond this many lx."""


def _kernel_masses(cells: Cells, at: Any, widths: Any) -> Any:
    """The shares of a unit mass at the nodes, for a kernel of each of these widths.

    A delta function would fly on as one spike for each ordinate. The kernel is a Gaussian times the
    polynomial that makes its moments up to the seventh vanish.
    """
    gauss, widths = element(24), widths[:, None, None]
    ends = xp.clip((cells.edges[:, None] - at) / widths, -KERNEL_REACH, KERNEL_REACH)
    z = ends[:, :-1] + xp.diff(ends, axis=1) * gauss.nodes
    kernel = xp.exp(-z * z / 2) * xp.polyval(np.array([-1.0, 21.0, -105.0, 105.0]), z * z)
    masses = xp.diff(ends, axis=1) * gauss.weights * kernel
    y = xp.clip((at + widths * z - cells.edges[:-1, None]) / cells.widths[:, None], 0, 1)
    moments = xp.stack([(masses * y**power).sum(-1) for power in range(cells.order)], axis=-1)
    shares = moments @ np.linalg.inv(np.vander(cells.element.nodes, increasing=True))
    return xp.moveaxis(shares / masses.sum((1, 2), keepdims=True), 0, -1)


def _at_the_ordinates(release: Release, x: Numbers, ordinates: Ordinates) -> Any:
    """The masses at these positions of a release that is a function or a table."""
    v, shares = _fine_quadrature(ordinates)
    if release.table is None:
        function: Any = release.function
        return function(x[:, None], v[None]) @ shares
    f, s, grid = release.table
    return interpolated_in_x(on_host(_interpolate(Nodal(f, s), grid, v)), grid, x) @ shares


_interpolate = compiled(Nodal.interpolate)


def _fine_quadrature(ordinates: Ordinates) -> tuple[Any, Any]:
    """Velocities, and the matrix from a function there to its masses at the nodes."""
    v = ordinates.velocities(_PARTS, _TAIL)
    return v, (ordinates.spacing(v) / _PARTS)[:, None] * ordinates.shares(v)


def _gaussian_masses(drift: Any, width: Any, ordinates: Ordinates) -> Any:
    """The masses of a unit Gaussian beam. One narrower than the grid keeps its moments."""
    (v, shares), (z, weights) = _fine_quadrature(ordinates), _HERMITE
    is_wide = width > ordinates.spacing(xp.asarray(drift)) / 2
    safe = xp.where(is_wide, width, 1.0)
    wide = xp.exp(-(((v - drift) / safe) ** 2) / 2) / safe @ shares
    narrow = weights @ ordinates.shares(drift + width * z)
    return xp.where(is_wide, wide, narrow) / np.sqrt(2 * np.pi)


def _thermal_masses(drift: Any, settled: Noise, ordinates: Ordinates) -> Any:
    """The masses of the equilibrium for the noise in one collision time. They sum to 1."""
    v, cold = ordinates.velocities(), ordinates.shares(xp.asarray(drift))
    safe = dataclasses.replace(settled, strength=xp.where(settled.acts, settled.strength, 1.0))
    density = settled.acts * local_equilibrium(v - drift, safe)
    masses = density * ordinates.spacing(v) * with_the_tails(v, settled.s)
    # Any mass that the quadrature misses belongs to the narrow peak, and is put there.
    return masses + (1 - masses.sum(-1, keepdims=True)) * cold


def _remapped(earlier: MeshState, x: Numbers, ordinates: Ordinates) -> Numbers:
    """The masses of a state at other positions and on other ordinates. None is lost."""
    v = earlier.ordinates.velocities(_PARTS)
    spread = earlier.ordinates.shares(v).T
    transfer = spread / spread.sum(-1, keepdims=True) @ ordinates.shares(v)
    values = earlier.content.values @ transfer
    return xp.tensordot(earlier.cells.at(x), values, 2)


class KineticProblem(SampledProblem):
    """A problem, ready to be projected onto any layout."""

    continues = MeshState

    def __init__(
        self, problem: Problem, grid: Grid, breakpoints: tuple[float, ...], varied_bounds: Any
    ) -> None:
        super().__init__(problem, grid, breakpoints, varied_bounds)
        self.medium = on_host(problem.medium)
        self.ends: tuple[End, End] = on_host((problem.left, problem.right))
        for name, (f, s, _) in ((r.name, r.table) for r in self.releases if r.table is not None):
            if f is None:
                raise ValueError(
                    f"{name} is another method's solution without f, from which DiscreteOrdinates "
                    'cannot continue. Solve it with save="f".'
                )
            self.checks.append(compiled(Nodal.resolved)(Nodal(f, s), NODAL_TOLERANCE))

    @property
    def is_uniform(self) -> bool:
        """Whether the coefficients are plain numbers, so that cells of one width are alike."""
        problem = self.problem
        return problem.is_uniform and not (callable(problem.force) or callable(problem.loss))

    @functools.cached_property
    def far_s(self) -> Any:
        """The s of the flight over many windows, which is 1 where only short jumps are left."""
        law = detach(law_at(self.problem, x := centres(32, self.grid.lx)))
        friction = detach(friction_at(self.problem, x, np.zeros(1))).min()
        reach = law.reach.min() * friction * self.grid.lx / detach(self.medium.eps)
        return self.medium.s if law.is_stable else xp.where(reach > 0.1, 1.0, self.medium.s)

    def masses(self, release: Release, layout: Layout) -> tuple[Any, list[Check]]:
        """The initial state or the source at the nodes, and whether it is valid."""
        cells, ordinates = layout.cells, layout.ordinates
        finer = Cells(cells.edges, _PARTS * cells.order)

        def projected(function: Any) -> Any:
            samples = release.sampled(function, finer.x.ravel())
            return cells.projection(finer) @ samples.reshape(*finer.x.shape, -1)

        if release.earlier is not None:
            return cells.projection(finer) @ _remapped(release.earlier, finer.x, ordinates), []
        if not release.terms:
            total = projected(lambda x: _at_the_ordinates(release, x, ordinates))
            return total, [finite(release.name, total)]
        total, points = 0.0, iter(release.points)
        checks: list[Check] = []
        for term in release.terms:
            if isinstance(term.density, Point):
                at, mass = next(points)
                shares = cells.at(at)[..., None]
                if release is self.initial and layout.blur is not None:
                    # A power-law tail in v flies into one in x, which is smooth on its own scale.
                    in_the_tail = (
                        abs(ordinates.velocities() - detach(term.drift)) - ordinates.typical
                    )
                    apart = (detach(term.s) != 1) * layout.flight * in_the_tail
                    blurs = self.blur_at(at, xp.maximum(layout.blur, apart))
                    shares = _kernel_masses(cells, at, blurs)
                in_x = mass * shares / cells.weights[..., None]
            else:
                in_x = term.share * projected(term.density)
            in_v, more = self._shape(term, cells.x, ordinates)
            total, checks = total + in_x * in_v, checks + more
        return total, [*checks, finite(release.name, total)]

    def blur_at(self, at: Any, blur: Any) -> Any:
        """This width of a kernel, or a smaller one that keeps it clear of ends and jumps."""
        lx = self.grid.lx
        ends = np.array([-1.0, 1.0])[np.array(self.problem.ends) != "open"]
        clear = abs(detach(at) - lx * np.concatenate([ends, self.jumps, [np.inf]])).min()
        return xp.clip(clear / KERNEL_REACH, 1e-6 * blur, blur)

    def _inflow(self, release: Release, ordinates: Ordinates) -> tuple[Any, list[Check]]:
        """The masses of an inflow, of shape (nv,), and whether they are valid."""
        where = moved(np.array([release.wall]), self.motion)
        if not release.terms:
            return _at_the_ordinates(release, where, ordinates)[0], []
        total = 0.0
        checks: list[Check] = []
        for term, density in zip(release.terms, release.densities, strict=True):
            in_v, more = self._shape(term, where, ordinates)
            total, checks = total + density(where) * in_v.ravel(), checks + more
        return total, checks

    def _shape(self, term: Term, x: Numbers, ordinates: Ordinates) -> tuple[Numbers, list[Check]]:
        """How a term's unit mass is shared among the ordinates, at each x if that matters."""
        checks = [in_range("drift", term.drift), in_range("width", term.width)]
        if not isinstance(term, ThermalTerm):
            return _gaussian_masses(term.drift, term.width, ordinates), checks
        problem = self.problem
        x = x.ravel()[:1] if problem.is_uniform else x
        friction = friction_at(problem, x, ordinates.typical * np.array([0.0, -0.5, 2.0]))
        at_rest = friction[..., :1]
        exists = (at_rest > 0).all() & (max_abs(friction - at_rest) == 0)
        settled = law_at(problem, x[..., None]).scaled(rate=1 / xp.where(at_rest > 0, at_rest, 1.0))
        shares = _thermal_masses(term.drift, settled, ordinates)
        return shares, [*checks, has_local_equilibrium(exists)]

    def terms(self, layout: Layout) -> tuple[NodalTerms, list[Check]]:
        """The terms at the nodes, and whether they are valid."""
        cells, ordinates = layout.cells, layout.ordinates
        problem, medium, x = self.problem, self.medium, cells.x
        padded = ordinates.velocities(beyond=NEIGHBOURS)
        v = padded[NEIGHBOURS:-NEIGHBOURS]
        friction, force = friction_at(problem, x, v), force_at(problem, x)
        law, loss = law_at(problem, x), loss_at(problem, x)
        source: Any = np.zeros(friction.shape)
        checks: list[Check] = []
        if self.source is not None:
            source, checks = self.masses(self.source, layout)
        walls, more = self.walls(self.ends, cells, ordinates, force, loss)
        checks += [finite("friction", friction), finite("force", force), *more]
        for name, values in (("noise", law.strength), ("brownian", law.brownian), ("loss", loss)):
            checks += [] if values is None else [finite(name, values), in_range(name, values.min())]
        terms: tuple[Any, Any, Any, Any, Any, Any] = medium.eps, friction, law, force, loss, source
        in_v = padded, ordinates.spacing(padded), ordinates.typical
        batches = layout.batches if self.is_uniform else Batches.apart(len(x))
        return NodalTerms(cells, batches, *in_v, *terms, walls), checks

    def walls(
        self, ends: tuple[End, End], cells: Cells, ordinates: Ordinates, force: Any, loss: Any
    ) -> tuple[Walls, list[Check]]:
        """What these ends return and inject, given the force and the loss at the nodes."""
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
                masses, more = self._inflow(self.inflows[side], ordinates)
                injected = injected + enters * masses
                checks += [*more, finite("Inflow", masses)]
            elif end.name == "open":
                # The cells end far out. Beyond them a trap would bring a particle back, and a loss
                # would remove it, so with those it is stopped. Otherwise it is gone for good.
                sends_back = is_held[side] | (loss[-side, -side] > 0)
                stopped = _diffuse_reflection(ordinates.typical, enters, v, ordinates)
                returned = returned + sends_back * stopped
            reflects.append(sends_back)
        if all(end.name in EXITS for end in ends):
            returned = None
        return Walls(returned, injected, xp.array(reflects)), checks


def _points_inward(force: Any, x: Any) -> list[Any]:
    """For each side, whether the force points inward at every x beyond `FAR_OUT`."""
    return [((sign * force < 0) | (sign * x < FAR_OUT)).all() for sign in (-1, 1)]


def _diffuse_reflection(
    width: Numbers, enters: np.ndarray, v: Numbers, ordinates: Ordinates
) -> Numbers:
    """The matrix of a wall that returns all the flux that reaches it, as a half Gaussian."""
    emitted = enters * xp.exp(-((v / width) ** 2) / 2) * ordinates.spacing(v)
    return (emitted / (abs(v) * emitted).sum())[:, None] * (abs(v) * ~enters)
