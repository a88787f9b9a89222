"""Estimates of the speeds and lengths that a problem's grids must cover.

Each is rounded to a power of √2. A small change in a parameter then leaves the grids as they are,
and differences of solutions agree with their gradients.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ...model.boundaries import EXITS, STOPS, Thermal
from ...model.grid import centres
from ...model.profiles import Point, ThermalTerm
from ...support.arrays import Numbers, gather, xp
from ...support.host import detach, finite_or
from ...support.special import max_abs
from ..coefficients import force_at, friction_at, law_at, loss_at
from ..releases import Beam, Release
from ..scope import Analysis
from .barriers import Barrier, barriers
from .projection import FAR_OUT, KineticProblem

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

    def __init__(self, sampled: KineticProblem) -> None:
        problem, self.lx, self.medium = sampled.problem, sampled.grid.lx, detach(sampled.medium)
        x = centres(_POSITIONS, self.lx)
        self.friction = detach(friction_at(problem, x, _SPEEDS))
        force, self.loss = (detach(term(problem, x)) for term in (force_at, loss_at))
        self.law = detach(law_at(problem, x[:, None]))
        strengths = {"strength": self.law.strength, "brownian": self.law.brownian}
        self.mean = dataclasses.replace(self.law, **jax.tree.map(xp.mean, strengths))
        # A particle may be lost or meet a wall before its speed has settled.
        is_stopped = any(end in STOPS for end in problem.ends)
        crossing = is_stopped * self.medium.eps * _SPEEDS / (2 * self.lx)
        self.removal = crossing + self.medium.delta * self.loss.mean()
        self.thermal, self.force = self.spread(np.inf), xp.median(abs(force))
        self.rate = abs(gather(self.friction, ..., xp.argmax(self.thermal <= _SPEEDS))).mean()

    def spread(self, elapsed: float) -> Numbers:
        """The width in v that the noise gives a cold beam in this time, at its least over x."""
        index = 2 * self.medium.s
        if elapsed == 0:
            return xp.zeros(())
        rate = self.friction + self.removal + self.medium.delta / (index * elapsed)
        is_reached = ~(rate < self.law.rate(1 / _SPEEDS))
        speeds = gather(_SPEEDS, xp.argmax(is_reached, axis=-1)) / 2**0.25
        is_noisy = self.law.acts[:, 0] & is_reached.any(-1)
        highest = xp.where(is_noisy, speeds, 0.0).max()
        return xp.where(is_noisy, xp.maximum(speeds, highest / _FADING), highest).min()

    def width(self, first_width: Numbers, elapsed: float) -> Numbers:
        """The width of a beam after this time: friction narrows it, and noise widens it."""
        narrowed = first_width * xp.exp(-self.rate * self._tau(elapsed))
        return xp.maximum(narrowed, self.spread(elapsed))

    def drift(self, width: Numbers, elapsed: float, with_f: bool) -> Numbers:
        """How far from v = 0 the force and the skew put a beam of this width."""
        medium = self.medium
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
        law = self.mean
        if law.tempering is None:
            return abs(law.lean)
        # Many short jumps leave the law at its mean, which is 0 for s > ½.
        power = xp.where(law.s < 0.5, 1.0, -1.0)
        return abs(law.lean) * xp.maximum(law.tempering * self.thermal, 1.0) ** power

    def tail(self, elapsed: float) -> Numbers:
        """A speed beyond which little mass lies, if friction has had time to bring any back.

        The last node stands for all the faster particles, and returns them too soon.
        """
        slowed = xp.exp(xp.minimum(2 * self.rate * self._tau(elapsed), _LONGEST_TAIL))
        return self.thermal * xp.minimum(_IN_THE_TAIL ** (-0.5 / self.medium.s), slowed)

    def flight_distance(self, speed: Numbers | float, elapsed: float) -> Numbers:
        """How far a particle with this speed flies in a time, in units of lx."""
        return self.medium.eps * speed * self._correlation_time(elapsed) / self.lx

    def diffusion_distance(self, elapsed: float) -> Numbers:
        """How far the jumps take a particle in a time, in units of lx."""
        gathered = self.mean.width(lambda _: self._tau(elapsed))
        return self.flight_distance(gathered, elapsed)

    def drift_distance(self, elapsed: float) -> Numbers:
        """How far the force takes a particle in a time, in units of lx."""
        return self.force * elapsed * self._correlation_time(elapsed) / self.lx

    @property
    def crossing_rate(self) -> Numbers:
        """About the rate at which the noise alone would empty the window."""
        medium = self.medium
        diffusing = medium.delta / self.mean.rate(np.pi * medium.eps / (2 * self.lx * self.rate))
        flying = 1.8 * self.lx * medium.delta / (medium.eps * self.thermal)
        return xp.nan_to_num(1 / (diffusing + flying))

    @property
    def crossover(self) -> Numbers:
        """The distance, in units of lx, over which the force and the jumps are equally fast."""
        medium, law = self.medium, self.mean
        distance = (law.strength / self.force) ** (1 / (law.index - 1)) / (self.rate * self.lx)
        if not law.is_stable:
            k = 2.0 ** -np.arange(21) / (self.rate * self.lx)
            jumps_lead = law.rate(medium.eps * k) / medium.delta > self.force * k
            distance = 2.0 ** xp.argmax(jumps_lead != jumps_lead[0])
        return xp.clip(xp.nan_to_num(distance, posinf=0.0), 1.0, 2.0**20)

    def in_flight(self, elapsed: float) -> Numbers:
        """The share of this time for which a particle keeps a velocity."""
        return 1 / (1 + self.rate * self._tau(elapsed))

    def _tau(self, elapsed: float) -> Numbers:
        return xp.minimum(elapsed / self.medium.delta, _LONGEST)

    def _correlation_time(self, elapsed: float) -> Numbers:
        """For how long, in units of ε^{2s}, a particle keeps a velocity within this time."""
        return self._tau(elapsed) * self.in_flight(elapsed)


_WIDEST_RANGE = 2.0**10  # Of the widths in v that are resolved together.
_BULK = 8  # In widths. Most of a beam lies within this.
_FAR_POSITIONS = FAR_OUT * 4.0 ** np.arange(9)
_STEEPEST = 9.0  # As a power of x.


class Peak(NamedTuple):
    """How to release the `Point`s of the initial state. Lengths are in units of lx.

    Attributes:
        blur: the width of a kernel that cannot be told from a point at the first saved time.
        rays: the width of the beam, over the spread in v that flies as far as the blur by then.
        in_flight: the share of the time until then for which a particle keeps its velocity.
        flight: how far each unit of velocity has taken it, or 0 if f is wanted.
        has_fat_tail: whether its velocities have a power-law tail.
    """

    blur: Any
    rays: Any
    in_flight: Any
    flight: Any
    has_fat_tail: Any


class ProblemScales(NamedTuple):
    """The scales of a problem. Lengths are in units of lx. What needs a traced number is traced.

    Attributes:
        narrowest, broadest: the least and the largest width in v of a beam.
        off_centre: the beam whose drift is largest for its width.
        flight: a speed at which a particle crosses the domain before friction stops it.
        tail: a speed that the grid must reach for the sake of f, or 0.
        free_path: how far a particle flies at a typical speed.
        extent: how far from 0 most of the mass may get through an open end.
        crossover: the distance beyond which a force decides whether particles come back.
        is_trapped: whether the force points inward far beyond an open end.
        powers: at each end, the power of x at which such a force grows, and at least 1.
        power: the least power of x as which the force goes at an open end.
        comes_back: whether particles may return from any distance: in an endless time, if no loss
            acts there.
        peak: None without a `Point` that is released at a finite time before the results.
        clearance: the density is resolved to within this distance of a point source.
        crossing_rate: about the rate at which the noise would empty the window.
        empties: whether it is plain that nearly all the mass will have left.
        barriers: any high ones in the potential.
    """

    narrowest: Numbers
    broadest: Numbers
    off_centre: Beam
    flight: Numbers
    tail: Numbers
    free_path: Numbers
    extent: Numbers
    crossover: Numbers
    is_trapped: Numbers
    powers: list[Numbers]
    power: Any
    comes_back: bool
    peak: Peak | None
    clearance: float
    crossing_rate: Numbers
    empties: bool
    barriers: list[Barrier]


def estimate_scales(
    sampled: KineticProblem, analysis: Analysis, elapsed: np.ndarray, with_f: bool
) -> ProblemScales:
    """The scales that an analysis must resolve, at these times since the start."""
    problem, lx = sampled.problem, sampled.grid.lx
    first, last = elapsed[elapsed > 0][[0, -1]] if elapsed.any() else (1.0, 1.0)
    if analysis is Analysis.EXITS:  # The earlier exits need no fine cells at the release.
        first = last / 16
    # Even under jit, evaluate now whatever does not depend on a traced number.
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        medium = MediumScales(sampled)
        beams = {release: _released_beams(release, medium.thermal) for release in sampled.releases}
        if analysis is Analysis.STEADY:  # It depends on the initial state only through its mass.
            beams[sampled.initial] = [Beam(0.0, 0.0)]
        seen_at_once = with_f and not elapsed[0]
        widths, drifts = _beams(
            sampled, medium, beams, 0.0 if seen_at_once else first, last, with_f
        )
        narrowest, fastest = widths.min(), xp.maximum(widths.max(), drifts.max())
        furthest, (is_trapped, powers, power) = xp.argmax(drifts / widths), _far_force(sampled)
        # A skewed law has one flank that is up to twice as steep as its width suggests.
        flank = gather(widths, furthest) / (1 + with_f * xp.minimum(medium.skewed, 1.0))
        free_path = _rounded(xp.minimum(medium.flight_distance(narrowest, last), 1.0))
        has_walls = set(problem.ends) <= set(EXITS) and not callable(problem.force)
        decay = medium.loss.min() + has_walls * medium.crossing_rate
        may_empty = analysis is Analysis.TRANSIENT and not problem.is_fed
        return ProblemScales(
            _rounded(narrowest),
            _rounded(widths.max()),
            Beam(*map(_rounded, (flank, xp.maximum(drifts, widths)[furthest]))),
            _rounded(xp.maximum(lx * medium.rate / medium.medium.eps, _BULK * fastest)),
            _rounded(medium.tail(last)) * with_f * (medium.thermal > 0),
            free_path,
            _rounded(_extent(sampled, medium, fastest, last, is_trapped & (power >= 1))),
            _rounded(medium.crossover),
            is_trapped,
            powers,
            power,
            bool(last == np.inf) and _is_lossless_far_out(sampled),
            _peak(sampled, medium, first, with_f, analysis is Analysis.EXITS),
            float(np.clip(finite_or(free_path, 1.0) / 8, 2.0**-16, 2.0**-8)),
            medium.crossing_rate,
            may_empty and bool(finite_or(decay, 0.0) * last > 5),
            barriers(sampled),
        )


def _released_beams(release: Release, thermal_speed: Numbers) -> list[Beam]:
    """The beams of an initial state, a source or an inflow, without derivatives."""
    if release.earlier is not None:
        state = detach(release.earlier)
        v = state.ordinates.velocities()
        masses = (state.cells.weights[..., None] * state.content.values).sum((0, 1))
        return [Beam.fitted(abs(masses) / state.ordinates.spacing(v), v)]
    beams = [
        Beam(thermal_speed if isinstance(term, ThermalTerm) else term.width, abs(term.drift))
        for term in release.terms
    ]
    return detach(beams) if release.beam is None else [release.beam]


def _beams(
    sampled: KineticProblem,
    medium: MediumScales,
    released: dict[Release, list[Beam]],
    first: float,
    last: float,
    with_f: bool,
) -> tuple[Numbers, Numbers]:
    """The widths and the drifts of all the beams that will be seen."""
    settled, beams = medium.spread(last), []
    for release, found in released.items():
        for width, drift in found:
            if release is sampled.initial and last < np.inf:
                beams.append(Beam(medium.width(width, first), drift))
                beams.append(Beam(medium.width(width, last), 0.0))
            else:  # Particles enter at all times, so their initial width is seen too.
                beams += [Beam(xp.maximum(width, settled), drift), Beam(settled, 0.0)]
    beams += [Beam(detach(end.width), 0.0) for end in sampled.ends if isinstance(end, Thermal)]
    widths, drifts = (xp.array(column, float) for column in zip(*beams, strict=True))
    bulk = xp.where(settled > 0, settled, widths.max())
    widths = xp.append(widths, xp.maximum(bulk, xp.where(widths > 0, widths, widths.max()).min()))
    drifts = xp.append(drifts, medium.drift(bulk, last, with_f))
    fastest = xp.maximum(widths.max(), drifts.max())
    fastest = xp.where(fastest > 0, fastest, sampled.grid.lv)
    # A drift alone does not call for a finer core than the widths do.
    least = xp.where(widths.max() > 0, widths.max(), fastest) / _WIDEST_RANGE
    return xp.where(widths > 0, xp.maximum(widths, least), fastest), drifts


def _peak(
    sampled: KineticProblem, medium: MediumScales, first: float, with_f: bool, is_integral: bool
) -> Peak | None:
    """The blur that changes the solution by about 1e-4 at the first time.

    By then the transform in x has fallen to that size at some wavenumber, from the width of the
    beam or from the noise. The kernel leaves those below 1.3 over its width as they are.
    """
    terms = detach([term for term in sampled.initial.terms if isinstance(term.density, Point)])
    if not terms or first == np.inf:
        return None
    index = 2 * medium.medium.s
    flight, tip = medium.flight_distance(1.0, first), 9 ** (-1 / index)
    # For a stable law the tip is much narrower than the scale.
    widths = [medium.thermal * tip if isinstance(t, ThermalTerm) else t.width / 4.3 for t in terms]
    in_flight = medium.in_flight(first)
    by_noise = medium.diffusion_distance(first) * tip * (1 + index * in_flight) ** (-1 / index)
    by_flight = flight * xp.array(widths).min()
    # At each velocity f is narrower than the density, for which all those spread apart.
    blur = 1.3 * (by_noise / (1 + in_flight) if with_f else xp.maximum(by_noise, by_flight))
    blur = _rounded(xp.maximum(blur * (1 + is_integral), 2.0**-30))
    is_fat = any(isinstance(term, ThermalTerm) for term in terms) & (index < 2)
    # The noise draws even a cold beam out into a ridge in x and v.
    rays = in_flight * xp.maximum(4.3 * by_flight / blur, 2.5 * with_f)
    return Peak(blur, rays, in_flight, _rounded(in_flight * flight) * (not with_f), is_fat)


def _far_force(sampled: KineticProblem) -> tuple[Any, list[Any], Any]:
    """`is_trapped`, `powers` and `power` of the `ProblemScales`."""
    problem, powers = sampled.problem, [1.0, 1.0]
    is_trapped: Any = False
    least: Any = _STEEPEST
    for side, sign in enumerate((-1, 1)):
        if problem.ends[side] == "open":
            force = sign * detach(force_at(problem, sign * sampled.grid.lx * _FAR_POSITIONS))
            holds = (force[:6] < 0).all()
            slopes = xp.nan_to_num(xp.log(force[1:] / force[:-1]) / np.log(4), nan=_STEEPEST)
            powers[side] = xp.where(holds, xp.clip(xp.round(slopes[1]), 1, _STEEPEST), 1.0)
            # A force that is no power of x counts as a constant.
            power = xp.where(abs(slopes[-1] - slopes[-2]) < 0.05, xp.round(slopes[-1], 3), 0.0)
            power = xp.where(holds & (slopes[1] > 1.5), powers[side], power)
            # What an outward force carries off cannot come back from behind an absorbing wall.
            counts = holds | ((force[4:] > 0).all() & (not set(problem.ends) & set(EXITS)))
            least = xp.minimum(least, xp.where(counts, power, -_STEEPEST))
            is_trapped = is_trapped | holds
    return is_trapped, powers, least


def _is_lossless_far_out(sampled: KineticProblem) -> bool:
    """Whether there is an open end at which no loss is known to act."""
    ends = np.array([-1.0, 1.0])[np.array(sampled.problem.ends) == "open"]
    far = ends * sampled.grid.lx * _FAR_POSITIONS[-1]
    return bool(ends.size) and not finite_or(loss_at(sampled.problem, far), np.zeros(1)).all()


def _extent(
    sampled: KineticProblem, medium: MediumScales, fastest: Numbers, last: float, is_held: Numbers
) -> Any:
    """How far from 0, in units of lx, most of the mass may get through an open end."""
    if "open" not in sampled.problem.ends:
        return 1.0
    spreads = [abs(detach(at)) / medium.lx for each in sampled.releases for at, _ in each.points]
    for x, _, values, *_ in (p.scan for each in sampled.releases for p in each.profiles):
        spreads.append(max_abs(x * (abs(values) > 1e-3 * max_abs(values))))
    if last < np.inf:
        moved = (
            medium.flight_distance(fastest, last),
            medium.diffusion_distance(last),
            medium.drift_distance(last),
        )
        # A trap on one side says nothing of the other.
        is_held = is_held & (sampled.problem.ends.count("open") == 1)
        spreads += [xp.where(is_held, 1.0, distance) for distance in moved]
    return functools.reduce(xp.maximum, spreads, 1.0)


def _rounded(size: Numbers) -> Numbers:
    """The nearest power of √2, or 1 for a size that is 0 or not finite.

    Bad input can give such a size, and the checks on a run report it.
    """
    return 2 ** (xp.round(2 * xp.nan_to_num(xp.log2(size), posinf=0.0, neginf=0.0)) / 2)
