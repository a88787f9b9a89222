"""Estimates of the speeds and lengths that a problem's grids must cover.

Each is rounded to a power of √2. A small change in a parameter then leaves the grids as they are,
and differences of solutions agree with their gradients.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...model.boundaries import STOPS, Thermal
from ...model.grid import centres
from ...model.profiles import Point, ThermalTerm
from ...model.resolution import decayed
from ...model.scan import distinct
from ...support.checks import Check
from ...support.host import Numbers, detach, numpy_for
from ...support.special import max_abs
from ...support.tracing import is_traced
from ..coefficients import Variation, coefficients_of_x, force_at, friction_at, loss_at, noise_at
from .analyses import DiscreteAnalysis
from .barriers import Barrier, barriers
from .projection import FAR_OUT, SampledProblem, SampledSource

_POSITIONS = 32  # The medium is sampled at this many positions, and at each of `_SPEEDS`.
_SPEEDS = 2 ** (np.arange(-200, 200) / 2 + 0.25)
_FADING = 16  # Where the noise fades to nothing, speeds this far below the highest do not count.
_LONGEST = 1e40  # An endless time counts as this many ε^{2s}.
_IN_THE_TAIL = 1e-4  # The share of the mass that may lie beyond the last node in v.
_LONGEST_TAIL = 45.0  # That node is at most exp(this) thermal speeds out, for the sake of the tail.
_THIN_LAYER = 0.01  # A stopping distance below this share of lx leaves no mark on the density.


class MediumScales:
    """The medium of a problem at a few positions, without derivatives.

    Attributes:
        thermal: the speed at which friction and removal balance the noise, or 0 if they never do.
        rate: the friction at that speed.
        force: a typical size of the force.
    """

    def __init__(self, sampled: SampledProblem) -> None:
        problem, self.lx, self.medium = sampled.problem, sampled.grid.lx, detach(sampled.medium)
        x = centres(_POSITIONS, self.lx)
        self.friction = detach(friction_at(problem, x, _SPEEDS))
        self.noise, force, loss = (
            detach(term(problem, x)) for term in (noise_at, force_at, loss_at)
        )
        self.xp = xp = numpy_for(self.friction, self.noise, force, loss, self.medium)
        # A particle may be lost or meet a wall before its speed has settled.
        is_stopped = any(end in STOPS for end in problem.ends)
        crossing = is_stopped * self.medium.eps * _SPEEDS / (2 * self.lx)
        self.removal = crossing + self.medium.delta * loss.mean()
        self.thermal, self.force = self.spread(np.inf), xp.median(abs(force))
        self.rate = abs(xp.asarray(self.friction)[:, xp.argmax(self.thermal <= _SPEEDS)]).mean()

    def spread(self, elapsed: float) -> Numbers:
        """The width in v that the noise gives a cold beam in this time, at its least over x."""
        xp, index = self.xp, 2 * self.medium.s
        if elapsed == 0:
            return xp.zeros(())
        rate = self.friction + self.removal + self.medium.delta / (index * elapsed)
        is_reached = ~(rate * _SPEEDS**index < self.noise[:, None])
        speeds = xp.asarray(_SPEEDS)[xp.argmax(is_reached, axis=-1)] / 2**0.25
        is_noisy = (self.noise > 0) & is_reached.any(-1)
        highest = xp.where(is_noisy, speeds, 0.0).max()
        return xp.where(is_noisy, xp.maximum(speeds, highest / _FADING), highest).min()

    def width(self, first_width: Numbers, elapsed: float) -> Numbers:
        """The width of a beam after this time: friction narrows it, and noise widens it."""
        narrowed = first_width * self.xp.exp(-self.rate * self._tau(elapsed))
        return self.xp.maximum(narrowed, self.spread(elapsed))

    def drift(self, width: Numbers, elapsed: float, with_f: bool) -> Numbers:
        """How far from v = 0 the force and the skew put a beam of this width."""
        xp, medium = self.xp, self.medium
        acceleration = medium.delta / medium.eps * self.force
        falling = xp.sqrt(2 * acceleration * self.lx / medium.eps)
        speed = xp.minimum(acceleration * self._correlation_time(elapsed), falling)
        matters = with_f | (
            medium.eps * speed * self._correlation_time(elapsed) > _THIN_LAYER * self.lx
        )
        return speed * matters + self.skewed * width

    @property
    def skewed(self) -> Any:
        """By how many widths the skew puts the jumps off centre."""
        s, skew = self.medium.s, self.medium.skew
        return 0.0 if skew is None else abs(skew * self.xp.tan(np.pi * s))

    def tail(self, elapsed: float) -> Numbers:
        """A speed beyond which little mass lies, if friction has had time to bring any back.

        The last node stands for all the faster particles, and returns them too soon.
        """
        slowed = self.xp.exp(self.xp.minimum(2 * self.rate * self._tau(elapsed), _LONGEST_TAIL))
        return self.thermal * self.xp.minimum(_IN_THE_TAIL ** (-0.5 / self.medium.s), slowed)

    def flight_distance(self, speed: Numbers, elapsed: float) -> Numbers:
        """How far a particle with this speed flies in a time, in units of lx."""
        return self.medium.eps * speed * self._correlation_time(elapsed) / self.lx

    def diffusion_distance(self, elapsed: float) -> Numbers:
        """How far the jumps take a particle in a time, in units of lx."""
        gathered = (self._tau(elapsed) * self.noise.mean()) ** (0.5 / self.medium.s)
        return self.flight_distance(gathered, elapsed)

    def drift_distance(self, elapsed: float) -> Numbers:
        """How far the force takes a particle in a time, in units of lx."""
        return self.force * elapsed * self._correlation_time(elapsed) / self.lx

    def _tau(self, elapsed: float) -> Numbers:
        return self.xp.minimum(elapsed / self.medium.delta, _LONGEST)

    def _correlation_time(self, elapsed: float) -> Numbers:
        """For how long, in units of ε^{2s}, a particle keeps a velocity within this time."""
        tau = self._tau(elapsed)
        return tau / (1 + self.rate * tau)


# A function of (x, v) is scanned at so many positions, and at these multiples of ±lv.
_SCAN_POSITIONS = 512
_SCAN_SPEEDS = 2 ** np.linspace(-20, 20, 321)
_VISIBLE = 0.02  # A beam below this share of the peak does not shape the grid.
_ACROSS_A_BEAM = np.array([-0.7, 0.1, 1.1])  # In widths, and uneven, so that nothing cancels.


class Beam(NamedTuple):
    """A part of f that is this wide in v, and this far from v = 0."""

    width: Any
    drift: Any


class SourceScales(NamedTuple):
    """The beams in v, the profiles in x and the Points of an initial state, source or inflow."""

    beams: list[Beam]
    profiles: list[Variation]
    points: list[Any]


def _source_scales(
    release: SampledSource, thermal_speed: Numbers, breakpoints: Sequence[float]
) -> SourceScales:
    """What the grids need to know of a release, without derivatives."""
    if release.earlier is not None:
        state = detach(release.earlier)
        v = state.ordinates.velocities()
        masses = (state.cells.weights[..., None] * state.content.values).sum((0, 1))
        spacing = state.ordinates.spacing(v)
        return SourceScales([_fitted_beam(abs(masses) / spacing, v, spacing)], [], [])
    if release.function is not None:
        return _function_scales(release, release.function, breakpoints)
    beams = [
        Beam(thermal_speed if isinstance(term, ThermalTerm) else term.width, abs(term.drift))
        for term in release.terms
    ]
    densities: list[Any] = [term.density for term in release.terms if release.wall is None]
    profiles = [
        Variation.of(release.name, density, release.grid.lx, breakpoints, density in release.tables)
        for density in densities
        if not isinstance(density, Point)
    ]
    points = [release.position(density) for density in densities if isinstance(density, Point)]
    return SourceScales(detach(beams), profiles, detach(points))


def _visibility_checks(release: SampledSource, found: SourceScales) -> list[Check]:
    """Whether a release was found at all, and has faded at each open edge of the window."""
    if not found.profiles:
        return []
    xp = numpy_for([profile.values for profile in found.profiles])
    samples = xp.stack([profile.samples for profile in found.profiles], axis=-1)
    highest = xp.stack([max_abs(profile.values) for profile in found.profiles]).max()
    name = "initial state" if release.name == "initial" else release.name
    edges = [at for at, end in zip((0, -1), release.problem.ends, strict=True) if end == "open"]
    checks = (
        decayed(name, max_abs(samples[np.array(edges)]), highest, release.grid) if edges else []
    )
    # An empty domain is where a source or an inflow starts from.
    if release.function is None or (release.name == "initial" and release.problem.is_fed):
        return checks
    unseen = (
        f"{release.name} is 0 at every point where it was sampled. If it is not meant to be, it is "
        "too narrow or lies outside the window: change lx or lv, or use a built-in profile."
    )
    return [*checks, Check(highest != 0, 0, unseen)]


def _function_scales(
    release: SampledSource, function: Callable[..., Any], breakpoints: Sequence[float]
) -> SourceScales:
    """The scales of a function of (x, v), from samples over a wide range of speeds."""
    grid = release.grid
    v = grid.lv * np.concatenate([-_SCAN_SPEEDS[::-1], _SCAN_SPEEDS])

    def marginal_over(x: np.ndarray) -> Numbers:
        return abs(detach(function(x[:, None], v[None]))).sum(0)

    def profile_at(speeds: Numbers) -> Variation:
        def summed(x: np.ndarray) -> Any:
            return sum(function(x[:, None], speed[None, None])[:, 0] for speed in speeds)

        return Variation.of(release.name, summed, grid.lx, breakpoints, function in release.tables)

    if release.wall is not None:
        return SourceScales(
            [_fitted_beam(marginal_over(np.array([release.wall])), v, np.gradient(v))], [], []
        )
    marginal = marginal_over(centres(_SCAN_POSITIONS, grid.lx))
    if not is_traced(marginal) and not marginal.any():  # It may lie between those positions.
        thin: Any = profile_at(grid.lv * _ACROSS_A_BEAM / 10).scan
        marginal = marginal_over(
            np.full(_SCAN_POSITIONS, grid.lx * thin.x[abs(thin.values).argmax()])
        )
    beam, xp = _fitted_beam(marginal, v, np.gradient(v)), numpy_for(marginal)
    across = xp.asarray(v)[xp.argmax(marginal)] + beam.width * _ACROSS_A_BEAM
    return SourceScales([beam], [profile_at(across)], [])


def _fitted_beam(marginal: Numbers, v: Numbers, spacing: Numbers) -> Beam:
    """The width of a Gaussian with this mass and height, and the speed of the outermost peak."""
    xp = numpy_for(marginal, v)
    marginal = xp.nan_to_num(marginal, posinf=0.0)
    height, inner = marginal.max(), marginal[1:-1]
    width = (marginal * spacing).sum() / xp.where(height > 0, height, 1.0) / np.sqrt(2 * np.pi)
    is_peak = (inner > marginal[:-2]) & (inner >= marginal[2:]) & (inner > _VISIBLE * height)
    return Beam(width, xp.where(is_peak, abs(v[1:-1]), 0.0).max())


_WIDEST_RANGE = 2.0**10  # Of the widths in v that are resolved together.
_BULK = 8  # In widths. Most of a beam lies within this.
_FAR_POSITIONS = FAR_OUT * 4.0 ** np.arange(6)
_STEEPEST = 9.0  # As a power of x.


class ProblemScales(NamedTuple):
    """The scales of a problem. Lengths are in units of lx. What needs a traced number is traced.

    Attributes:
        narrowest, broadest: the least and the largest width in v of a beam.
        off_centre: the beam whose drift is largest for its width.
        flight: a speed at which a particle crosses the domain before friction stops it.
        tail: a speed that the grid must reach for the sake of f, or 0.
        free_path: how far a particle flies at a typical speed.
        extent: how far from 0 most of the mass may get through an open end.
        is_trapped: whether the force points inward far beyond an open end.
        powers: at each end, the power of x at which such a force grows, and at least 1.
        points: the position of each `Point`, and its width when first seen, or 0 for a source.
        profiles: every function of x in the problem.
        breakpoints: where the profiles jump, and the places that the user has named.
        singular: the breakpoints, the walls, and the places of point sources.
        barriers: any high ones in the potential.
    """

    narrowest: Numbers
    broadest: Numbers
    off_centre: Beam
    flight: Numbers
    tail: Numbers
    free_path: Numbers
    extent: Numbers
    is_trapped: Numbers
    powers: list[Numbers]
    points: list[tuple[Any, Any]]
    profiles: list[Variation]
    breakpoints: np.ndarray
    singular: np.ndarray
    barriers: list[Barrier]
    checks: list[Check]


def estimate_scales(analysis: DiscreteAnalysis) -> ProblemScales:
    """The scales that this analysis must resolve."""
    sampled, first, last = analysis.sampled, analysis.first, analysis.last
    # Even under jit, evaluate now whatever does not depend on a traced number.
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        medium_scales, lx = MediumScales(sampled), sampled.grid.lx
        source_scales = {
            each: _source_scales(each, medium_scales.thermal, sampled.breakpoints)
            for each in sampled.releases
        }
        if analysis.ignores_initial_shape:
            source_scales[sampled.initial] = source_scales[sampled.initial]._replace(
                beams=[Beam(0.0, 0.0)], points=[]
            )
        widths, drifts = _beams(analysis, medium_scales, source_scales)
        xp = numpy_for(widths, drifts, medium_scales.rate)
        narrowest, fastest = widths.min(), xp.maximum(widths.max(), drifts.max())
        furthest, (is_trapped, powers) = xp.argmax(drifts / widths), _traps(sampled)
        # A skewed law has one flank that is up to twice as steep as its width suggests.
        flank = widths[furthest] / (1 + analysis.with_f * xp.minimum(medium_scales.skewed, 1.0))
        peak_width = 0.0
        if 0 < first < np.inf:
            peak_width = xp.maximum(
                medium_scales.flight_distance(narrowest, first),
                medium_scales.diffusion_distance(first),
            )
            # A drift carries the error made at the release away with the peak, so refinement would
            # not find its origin. Start with finer cells there.
            peak_width /= xp.where(medium_scales.drift_distance(first) > peak_width / 4, 4, 1)
        points = [
            (at / lx, peak_width * (release is sampled.initial))
            for release, found in source_scales.items()
            for at in found.points
        ]
        medium = _varying_coefficients(sampled, narrowest)
        profiles = medium + [
            profile for each in source_scales.values() for profile in each.profiles
        ]
        jumps = [profile.scan.jumps for profile in profiles if profile.scan is not None]
        breakpoints = distinct(np.concatenate([np.array(sampled.breakpoints) / lx, *jumps]))
        walls = np.array([-1.0, 1.0])[~np.isin(sampled.problem.ends, ["open", "periodic"])]
        fed = [] if sampled.source is None else source_scales[sampled.source].points
        sources = [at / lx for at in fed if not is_traced(at)]
        return ProblemScales(
            _rounded(narrowest),
            _rounded(widths.max()),
            Beam(*map(_rounded, (flank, xp.maximum(drifts, widths)[furthest]))),
            _rounded(
                xp.maximum(lx * medium_scales.rate / medium_scales.medium.eps, _BULK * fastest)
            ),
            _rounded(medium_scales.tail(last)) * analysis.with_f * (medium_scales.thermal > 0),
            _rounded(xp.minimum(medium_scales.flight_distance(narrowest, last), 1.0)),
            _rounded(_extent(sampled, medium_scales, fastest, last, is_trapped, points)),
            is_trapped,
            powers,
            points,
            profiles,
            breakpoints,
            np.concatenate([breakpoints, walls, sources]),
            barriers(sampled, {term.name: term for term in medium}),
            [
                check
                for release, found in source_scales.items()
                for check in _visibility_checks(release, found)
            ],
        )


def _beams(
    analysis: DiscreteAnalysis,
    medium_scales: MediumScales,
    source_scales: dict[SampledSource, SourceScales],
) -> tuple[Numbers, Numbers]:
    """The widths and the drifts of all the beams that will be seen."""
    sampled, first, last = analysis.sampled, analysis.first, analysis.last
    xp = numpy_for(
        [found.beams for found in source_scales.values()], medium_scales.rate, sampled.ends
    )
    settled, beams = medium_scales.spread(last), []
    for release, found in source_scales.items():
        for width, drift in found.beams:
            if release is sampled.initial and last < np.inf:
                beams.append(Beam(medium_scales.width(width, first), drift))
                beams.append(Beam(medium_scales.width(width, last), 0.0))
            else:  # Particles enter at all times, so their initial width is seen too.
                beams += [Beam(xp.maximum(width, settled), drift), Beam(settled, 0.0)]
    beams += [Beam(detach(end.width), 0.0) for end in sampled.ends if isinstance(end, Thermal)]
    widths, drifts = (xp.array(column, float) for column in zip(*beams, strict=True))
    bulk = xp.where(settled > 0, settled, widths.max())
    widths = xp.append(widths, xp.maximum(bulk, xp.where(widths > 0, widths, widths.max()).min()))
    drifts = xp.append(drifts, medium_scales.drift(bulk, last, analysis.with_f))
    fastest = xp.maximum(widths.max(), drifts.max())
    fastest = xp.where(fastest > 0, fastest, sampled.grid.lv)
    # A drift alone does not call for a finer core than the widths do.
    least = xp.where(widths.max() > 0, widths.max(), fastest) / _WIDEST_RANGE
    return xp.where(widths > 0, xp.maximum(widths, least), fastest), drifts


def _traps(sampled: SampledProblem) -> tuple[Any, list[Any]]:
    """Whether the force traps at either open end, and the power of x at which it grows at each."""
    is_trapped: Any = False
    powers = [1.0, 1.0]
    for side, sign in enumerate((-1, 1)):
        if sampled.problem.ends[side] == "open":
            force = detach(force_at(sampled.problem, sign * sampled.grid.lx * _FAR_POSITIONS))
            xp, holds = numpy_for(force), (sign * force < 0).all()
            power = xp.nan_to_num(xp.log(force[2] / force[1]) / np.log(4), nan=_STEEPEST)
            powers[side] = xp.where(holds, xp.clip(xp.round(power), 1, _STEEPEST), 1.0)
            is_trapped = is_trapped | holds
    return is_trapped, powers


def _extent(
    sampled: SampledProblem,
    medium_scales: MediumScales,
    fastest: Numbers,
    last: float,
    is_trapped: Numbers,
    points: list,
) -> Any:
    """How far from 0, in units of lx, most of the mass may get through an open end."""
    if "open" not in sampled.problem.ends:
        return 1.0
    xp, spreads = numpy_for(medium_scales.rate, fastest, is_trapped, points), [1.0]
    if last < np.inf:
        moved = (
            medium_scales.flight_distance(fastest, last),
            medium_scales.diffusion_distance(last),
            medium_scales.drift_distance(last),
        )
        # A trap on one side says nothing of the other.
        is_held = is_trapped & (sampled.problem.ends.count("open") == 1)
        spreads += [xp.where(is_held, 1.0, distance) for distance in moved]
    return functools.reduce(xp.maximum, [*spreads, *(abs(at) for at, _ in points)])


def _varying_coefficients(sampled: SampledProblem, speed: Numbers) -> list[Variation]:
    """The coefficients that are functions, with the friction taken at this speed."""
    problem = sampled.problem
    return [
        Variation.of(name, term, sampled.grid.lx, sampled.breakpoints)
        for name, term in coefficients_of_x(problem, speed).items()
        if callable(getattr(problem, name))
    ]


def _rounded(size: Numbers) -> Numbers:
    """The nearest power of √2, or 1 for a size that is 0 or not finite.

    Bad input can give such a size, and the checks on a run report it.
    """
    xp = numpy_for(size)
    return 2 ** (xp.round(2 * xp.nan_to_num(xp.log2(size), posinf=0.0, neginf=0.0)) / 2)
