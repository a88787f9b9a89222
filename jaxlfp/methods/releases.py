"""The one sampler of the methods for walls: what a problem releases, and where it varies.

It reads every form of an initial state, a source and an inflow, and scans each function of x. A
method then only projects these onto its own nodes.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..model.boundaries import Inflow, of_x_and_v, point_is_inside
from ..model.closures import functions_in
from ..model.grid import Grid, centres, velocities
from ..model.moving_jumps import motion_of_jumps
from ..model.parameters import in_range
from ..model.problem import Problem
from ..model.profiles import Point, Profile, Term
from ..model.resolution import decayed
from ..model.sampling import evaluate, without_overflow
from ..model.scan import SCAN_INTERVALS, OfX, distinct
from ..model.solution import Solution
from ..support.arrays import Numbers, gather, xp
from ..support.checks import Check
from ..support.compilation import compiled_quickly
from ..support.host import detach, on_host
from ..support.motion import Motion, moved
from ..support.program import values_only
from ..support.special import max_abs
from ..support.tracing import is_concrete, is_traced
from ..velocity.quadrature import weights
from .cell_state import CellState
from .coefficients import (
    FARTHEST,
    Variation,
    coefficients_of_x,
    density_function,
    interpolated_in_x,
    past_the_ends,
)

# A function of (x, v) is scanned at so many positions, and at these multiples of ±lv.
_SCAN_POSITIONS = 512
_SCAN_SPEEDS = 2 ** np.linspace(-20, 20, 321)
_VISIBLE = 0.02  # A beam below this share of the peak does not shape the grid.
_ACROSS_A_BEAM = np.array([-0.7, 0.1, 1.1])  # In widths, and uneven, so that nothing cancels.
_NEGLIGIBLE = 1e-10  # As a share of the peak of a release.


class Beam(NamedTuple):
    """A part of f that is this wide in v, and this far from v = 0."""

    width: Any
    drift: Any

    @staticmethod
    def fitted(marginal: Numbers, v: Numbers) -> "Beam":
        """The width of a Gaussian with this mass and height, and the speed of the last peak."""
        marginal = xp.nan_to_num(marginal, posinf=0.0)
        height, inner = marginal.max(), marginal[1:-1]
        width = marginal @ xp.gradient(v) / xp.where(height > 0, height, 1.0) / np.sqrt(2 * np.pi)
        is_peak = (inner > marginal[:-2]) & (inner >= marginal[2:]) & (inner > _VISIBLE * height)
        return Beam(width, xp.where(is_peak, abs(v[1:-1]), 0.0).max())


class Table(NamedTuple):
    """f on a grid, or None where a solution has kept only its density."""

    f: Any
    s: Array
    grid: Grid


class Release:
    """An initial state, a source or an inflow. It has `terms`, or one of the next three.

    Attributes:
        terms: the terms of a built-in profile, with each density a `Point` or a function.
        function: f of a column x and a row v.
        table: an array, or a solution on the user's grid.
        earlier: the state of an earlier solution, which is already on cells.
        wall: the position of the wall, if this is an inflow.
        points: the position and the mass of each `Point`, wrapped into a periodic domain.
        densities: the functions of x that add up to the rest of the density of `terms` or `table`.
        profiles: the scans of how it varies in x.
        beam: the shape in v of a `function` or a `table`.
        bounds: the interval that holds it. At an open end that may go beyond the window.
        is_positive: whether it is nowhere negative.
        is_on_a_grid: whether any of it is an array or a solution.
    """

    def __init__(
        self, name: str, given: Any, sampled: "SampledProblem", wall: float | None = None
    ) -> None:
        self.name, self.wall, self.problem, self.grid = name, wall, sampled.problem, sampled.grid
        self._scan = functools.partial(sampled.scan, name, is_release=True)
        self.terms: list[Term] = []
        self.function: Callable[[Numbers, Numbers], Numbers] | None = None
        self.table: Table | None = None
        self.earlier: Any = None
        self.points: list[tuple[Any, Any]] = []
        self.densities: list[OfX] = []
        self.profiles: list[Variation] = []
        self.beam: Beam | None = None
        self.bounds: tuple[Any, Any] = -self.grid.lx, self.grid.lx
        self.is_positive: Any = True
        self.is_on_a_grid = not (callable(given) or isinstance(given, Profile))
        self.checks: list[Check] = []
        if isinstance(given, Profile):
            self.terms = [self._take_term(term) for term in on_host(given.terms(self.problem.s))]
        elif isinstance(given, Solution):
            given.require_domain(name, self.grid, self.problem.ends)
            if isinstance(given.state, sampled.continues):
                self.earlier = on_host(given.state)
                self.is_positive = self.earlier.is_positive
            else:
                f = None if given.f is None else given.f[-1]
                self._take_table(Table(f, given.s, given.grid), on_host(given.density)[-1])
        elif callable(given):
            self._take_function(given if wall is None else of_x_and_v(given))
        else:
            self.grid.require_table(name, given.shape)
            in_v = on_host(_weights(self.problem.s, self.grid.nv, xp.asarray(self.grid.lv)))
            self._take_table(Table(given, self.problem.s, self.grid), on_host(given) @ in_v)
        for profile in self.profiles if "open" in self.problem.ends else ():
            self._extend_to(profile.scan.x, profile.scan.values)
            self.checks += self._has_decayed(profile)

    def sampled(self, function: OfX, x: Numbers) -> Any:
        """A function at these positions, with a row for each. It is 0 outside the `bounds`."""
        lower, upper = self.bounds
        return (function(xp.clip(x, lower, upper)).T * ((lower < x) & (x < upper))).T

    def accounts(self, mass: Any) -> tuple[Any, Any]:
        """For an initial state of this mass: what had gone before, and the mass at t = 0.

        The second is None if the problem adds more.
        """
        gone: Any = np.zeros(3)
        if self.earlier is not None:
            gone, mass = self.earlier.content.gone, self.earlier.first_mass
        return gone, None if self.problem.is_fed else mass

    def _take_term(self, term: Term) -> Term:
        given, lx, ends = term.density, self.grid.lx, self.problem.ends
        if isinstance(given, Point):
            at = (given.at + lx) % (2 * lx) - lx if "periodic" in ends else given.at
            self.points.append((at, term.share * given.mass))
            self.checks += [point_is_inside(self.name, at, lx, ends), in_range("mass", given.mass)]
            return term
        density = density_function(given, self.grid)
        self.is_on_a_grid |= getattr(given, "ndim", 0) > 0
        self.densities.append(lambda x: term.share * density(x))
        if self.wall is not None:
            self._note_signs(density(np.array([self.wall])))
        else:
            self.profiles.append(self._scan(density, is_table=not callable(given)))
            self._note_signs(self.profiles[-1].scan.values if callable(given) else given)
        return term._replace(density=density)

    def _take_table(self, table: Table, density: Numbers) -> None:
        self.table = table
        self.densities.append(functools.partial(interpolated_in_x, density, table.grid))
        sizes = density if table.f is None else abs(on_host(table.f)).sum(-1)
        in_x = functools.partial(interpolated_in_x, sizes, table.grid)
        self.profiles.append(self._scan(in_x, is_table=True))
        self._note_signs(density if table.f is None else table.f)
        if table.f is not None:
            v = velocities(table.grid.nv, table.grid.lv)
            self.beam = Beam.fitted(abs(detach(table.f)).sum(0), v)

    def _take_function(self, given: Callable[..., Any]) -> None:
        """Find the beam from samples over a wide range of speeds, and then scan across it."""
        grid, label = self.grid, f"{self.name}(x, v)"

        def function(x: Any, v: Any) -> Any:
            return on_host(without_overflow(evaluate(label, given, x, v), v[0], grid))

        def profile_at(speeds: Numbers) -> Variation:
            return self._scan(
                lambda x: sum(function(x[:, None], speed[None, None])[:, 0] for speed in speeds)
            )

        self.function, v = function, grid.lv * np.concatenate([-_SCAN_SPEEDS[::-1], _SCAN_SPEEDS])
        x = centres(_SCAN_POSITIONS, 1.0)
        x = np.append(x, past_the_ends(x, self.problem.ends))
        x = x if self.wall is None else np.array([self.wall / grid.lx])
        sample = values_only()(lambda x: detach(function(grid.lx * x[:, None], v[None])))
        samples = sample(x)
        if self.wall is None and not is_traced(samples) and not samples.any():
            thin = profile_at(grid.lv * _ACROSS_A_BEAM / 10).scan  # It may lie between those x.
            x = np.full(x.shape, thin.x[abs(thin.values).argmax()])
            samples = sample(x)
        samples = xp.nan_to_num(samples, posinf=0.0, neginf=0.0)
        marginal = abs(samples).sum(0)
        self.beam = Beam.fitted(marginal, v)
        self._note_signs(samples)
        if self.wall is not None:
            return
        centre = gather(v, xp.argmax(marginal))
        self.profiles.append(profile_at(centre + self.beam.width * _ACROSS_A_BEAM))
        if "open" in self.problem.ends:
            self._extend_to(x, max_abs(samples, axis=1))
        # An empty domain is where a source or an inflow starts from.
        if self.name != "initial" or not self.problem.is_fed:
            unseen = (
                f"{self.name} is 0 at every point where it was sampled. If it is not meant to be, "
                "it is too narrow to resolve: change lx or lv. Otherwise write Gaussian(0.0)."
            )
            self.checks.append(Check(max_abs(self.profiles[0].scan.values) != 0, 0, unseen))

    def _note_signs(self, samples: Any) -> None:
        samples = detach(samples)
        self.is_positive = self.is_positive & (samples.min() >= -1e-6 * max_abs(samples))

    def _extend_to(self, x: np.ndarray, values: Any) -> None:
        """Widen the `bounds` past every x, in units of lx, at which these values count."""
        lx = self.grid.lx
        counts = (abs(values) > _NEGLIGIBLE * max_abs(values)) & (abs(x) > 1)
        places = xp.where(counts, 1.1 * lx * x, 0.0)
        lower, upper = self.bounds
        self.bounds = xp.minimum(lower, places.min()), xp.maximum(upper, places.max())

    def _has_decayed(self, profile: Variation) -> list[Check]:
        """Whether a profile has faded where its samples end, at each open end."""
        x, widths, values = profile.scan[:3]
        name = "initial state" if self.name == "initial" else self.name
        if profile.is_table:
            edges = np.array([0, -1])[np.array(self.problem.ends) == "open"]
            return decayed(name, max_abs(values[edges]), max_abs(values), self.grid)
        masses = abs(values) * widths
        message = (
            f"The {name} has not decayed {FARTHEST / 4:g} times as far out as the edge of the "
            "window. Toward an open end it must, for its mass must be finite."
        )
        is_far = abs(x) > FARTHEST / 4
        return [Check(~(masses @ is_far > 1e-5 * masses.sum()), 0, message, fatal=True)]


_weights = compiled_quickly(weights)


class SampledProblem:
    """A problem, with its releases read and its functions of x scanned.

    Attributes:
        continues: the kind of state that a run takes over as it is, and not from the user's grid.
        breakpoints: the positions at which the user has said that a term is not smooth.
        coefficients: the scans of those that are functions.
        variations: those, and the profiles of all releases.
        jumps: the breakpoints, and where any of the variations jumps, in units of lx.
        is_known: whether every number is known, as it is in a plain call and under `grad` alone.
        motion: how a method's cells follow any jumps and ends that vary.
        reported: the points of the user's grid, which follow its ends.
    """

    continues: ClassVar[type[CellState]] = CellState

    def __init__(
        self, problem: Problem, grid: Grid, breakpoints: tuple[float, ...], varied_bounds: Any
    ) -> None:
        self.problem, self.grid, self.breakpoints = problem, grid, breakpoints
        self._intervals: dict[str, int] = {}
        for each in functions_in(problem, 1):
            fewest = self._intervals.get(each.term, SCAN_INTERVALS)
            self._intervals[each.term] = min(fewest, each.scan_intervals(grid))
        # Even under jit, evaluate now whatever does not depend on a traced number.
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            self.initial = Release("initial", problem.initial, self)
            fed = [] if problem.source is None else [Release("source", problem.source, self)]
            self.inflows = {
                side: Release("Inflow", end.f, self, wall=(2 * side - 1) * grid.lx)
                for side, end in enumerate((problem.left, problem.right))
                if isinstance(end, Inflow)
            }
            self.coefficients = {
                name: self.scan(name, term)
                for name, term in coefficients_of_x(problem, np.asarray(grid.lv / 3)).items()
                if callable(getattr(problem, name))
            }
        self.source = next(iter(fed), None)
        self.releases = [self.initial, *fed, *self.inflows.values()]
        self.variations = [*self.coefficients.values()]
        self.variations += [profile for each in self.releases for profile in each.profiles]
        jumps = [each.scan.jumps for each in self.variations]
        self.jumps = distinct(np.concatenate([np.array(breakpoints) / grid.lx, *jumps]))
        self.checks = [check for each in self.releases for check in each.checks]
        samples = [each.scan.values for each in self.variations]
        beams = [each.beam for each in self.releases]
        self.is_known = is_concrete(detach((problem, samples, beams)))
        self.motion = self._motion(varied_bounds)
        ends = None if varied_bounds is None else Motion.of([-grid.lx, grid.lx], varied_bounds)
        self.reported = moved(centres(grid.nx, grid.lx), ends)

    def scan(self, name: str, term: OfX, **kind: bool) -> Variation:
        """Scan a function of x over this problem's domain."""
        ends, intervals = self.problem.ends, self._intervals.get(name, SCAN_INTERVALS)
        return Variation.of(name, term, self.grid.lx, ends, self.breakpoints, intervals, **kind)

    def _motion(self, varied_bounds: Any) -> Motion | None:
        """How the points must move, to follow the jumps and the ends that vary."""
        scanned = (each for each in self.variations if each.is_scanned)
        lx = self.grid.lx
        jumps = motion_of_jumps([(z.function, np.sort(z.scan.jumps)) for z in scanned], lx)
        if varied_bounds is None:
            return jumps and jumps.joined(Motion.of([-lx, lx], 0.0))
        if any(each.is_on_a_grid for each in self.releases):
            raise TypeError(
                "The bounds of the grid are being differentiated, so the initial state and the "
                "source must be functions or built-in profiles, and not arrays or solutions."
            )
        fixed = Motion.of(lx * self.jumps[abs(self.jumps) != 1], 0.0)
        return Motion.of([-lx, lx], varied_bounds).joined(jumps or fixed)

    @property
    def point_sources(self) -> list[Any]:
        """The positions of the `Point`s of the source, without derivatives."""
        return [] if self.source is None else [detach(at) for at, _ in self.source.points]

    @property
    def is_positive(self) -> Any:
        """Whether no release is negative anywhere, and so neither is the solution."""
        return functools.reduce(operator.and_, (each.is_positive for each in self.releases))
