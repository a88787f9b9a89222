"""A first look at a problem: the speeds and lengths that its grids must cover.

Each is rounded to a power of √2. A small change in a parameter then leaves the grids as they are,
and differences of solutions agree with their gradients.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..model.boundaries import Thermal
from ..model.scan import OfX, distinct
from ..support.checks import Check
from ..support.host import frozen, numpy_for
from ..support.tracing import is_traced
from . import media
from .barriers import Barrier, barriers
from .beams import Beam, Look, look, seen
from .kinetics import Kinetics
from .questions import Question
from .releases import Release
from .terms import FAR_OUT, Posed
from .variation import Variation

_WIDEST_RANGE = 2.0**10  # Of the widths in v that are resolved together.
_BULK = 8  # In widths. Most of a beam lies within this.
_TRAP_PROBES = FAR_OUT * 4.0 ** np.arange(6)
_STEEPEST = 9.0  # As a power of x.


class Survey(NamedTuple):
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
        breakpoints: where those jump, and the places that the user has named.
        singular: those, the walls, and the places of point sources.
        barriers: any high ones in the potential.
    """

    narrowest: Any
    broadest: Any
    off_centre: Beam
    flight: Any
    tail: Any
    free_path: Any
    extent: Any
    is_trapped: Any
    powers: list[Any]
    points: list[tuple[Any, Any]]
    profiles: list[Variation]
    breakpoints: np.ndarray
    singular: np.ndarray
    barriers: list[Barrier]
    checks: list[Check]


def survey(question: Question) -> Survey:
    """The scales for the answer to a question."""
    posed, first, last = question.posed, question.first, question.last
    # Even under jit, whatever does not depend on a traced number is wanted now.
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        kinetics, lx = Kinetics(posed), posed.grid.lx
        looks = {each: look(each, kinetics.thermal, posed.breakpoints) for each in posed.releases}
        if question.forgets_the_start:
            looks[posed.initial] = looks[posed.initial]._replace(beams=[Beam(0.0, 0.0)], points=[])
        widths, drifts = _beams(question, kinetics, looks)
        xp = numpy_for(widths, drifts, kinetics.rate)
        narrowest, fastest = widths.min(), xp.maximum(widths.max(), drifts.max())
        furthest, (is_trapped, powers) = xp.argmax(drifts / widths), _traps(posed)
        # A skewed law has one flank that is up to twice as steep as its width suggests.
        flank = widths[furthest] / (1 + question.with_f * xp.minimum(kinetics.skewed, 1.0))
        peak_width = 0.0
        if 0 < first < np.inf:
            peak_width = xp.maximum(kinetics.flown(narrowest, first), kinetics.wandered(first))
        points = [
            (at / lx, peak_width * (release is posed.initial))
            for release, found in looks.items()
            for at in found.points
        ]
        medium = _medium(posed, narrowest)
        profiles = medium + [profile for each in looks.values() for profile in each.profiles]
        jumps = [profile.scan.jumps for profile in profiles if profile.scan is not None]
        breakpoints = distinct(np.concatenate([np.array(posed.breakpoints) / lx, *jumps]))
        walls = np.array([-1.0, 1.0])[~np.isin(posed.problem.ends, ["open", "periodic"])]
        fed = [] if posed.source is None else looks[posed.source].points
        sources = [at / lx for at in fed if not is_traced(at)]
        return Survey(
            _rounded(narrowest),
            _rounded(widths.max()),
            Beam(*map(_rounded, (flank, xp.maximum(drifts, widths)[furthest]))),
            _rounded(xp.maximum(lx * kinetics.rate / kinetics.medium.eps, _BULK * fastest)),
            _rounded(kinetics.tail(last)) * question.with_f * (kinetics.thermal > 0),
            _rounded(xp.minimum(kinetics.flown(narrowest, last), 1.0)),
            _rounded(_extent(posed, kinetics, fastest, last, is_trapped, points)),
            is_trapped,
            powers,
            points,
            profiles,
            breakpoints,
            np.concatenate([breakpoints, walls, sources]),
            barriers(posed, {term.name: term for term in medium}),
            [check for release, found in looks.items() for check in seen(release, found)],
        )


def _beams(question: Question, kinetics: Kinetics, looks: dict[Release, Look]) -> tuple[Any, Any]:
    """The widths and the drifts of all the beams that will be seen."""
    posed, first, last = question.posed, question.first, question.last
    xp = numpy_for([found.beams for found in looks.values()], kinetics.rate, posed.ends)
    settled, beams = kinetics.spread(last), []
    for release, found in looks.items():
        for width, drift in found.beams:
            if release is posed.initial and last < np.inf:
                beams.append(Beam(kinetics.width(width, first), drift))
                beams.append(Beam(kinetics.width(width, last), 0.0))
            else:  # It is fed all the time, so it is seen fresh too.
                beams += [Beam(xp.maximum(width, settled), drift), Beam(settled, 0.0)]
    beams += [Beam(frozen(end.width), 0.0) for end in posed.ends if isinstance(end, Thermal)]
    widths, drifts = (xp.array(column, float) for column in zip(*beams, strict=True))
    bulk = xp.where(settled > 0, settled, widths.max())
    widths = xp.append(widths, xp.maximum(bulk, xp.where(widths > 0, widths, widths.max()).min()))
    drifts = xp.append(drifts, kinetics.drift(bulk, last, question.with_f))
    fastest = xp.maximum(widths.max(), drifts.max())
    fastest = xp.where(fastest > 0, fastest, posed.grid.lv)
    # A drift alone does not call for a finer core than the widths do.
    least = xp.where(widths.max() > 0, widths.max(), fastest) / _WIDEST_RANGE
    return xp.where(widths > 0, xp.maximum(widths, least), fastest), drifts


def _traps(posed: Posed) -> tuple[Any, list[Any]]:
    is_trapped: Any = False
    powers = [1.0, 1.0]
    for side, sign in enumerate((-1, 1)):
        if posed.problem.ends[side] == "open":
            force = frozen(media.force(posed.problem, sign * posed.grid.lx * _TRAP_PROBES))
            xp, holds = numpy_for(force), (sign * force < 0).all()
            power = xp.nan_to_num(xp.log(force[2] / force[1]) / np.log(4), nan=_STEEPEST)
            powers[side] = xp.where(holds, xp.clip(xp.round(power), 1, _STEEPEST), 1.0)
            is_trapped = is_trapped | holds
    return is_trapped, powers


def _extent(
    posed: Posed, kinetics: Kinetics, fastest: Any, last: float, is_trapped: Any, points: list
) -> Any:
    if "open" not in posed.problem.ends:
        return 1.0
    xp, spreads = numpy_for(kinetics.rate, fastest, is_trapped, points), [1.0]
    if last < np.inf:
        moved = kinetics.flown(fastest, last), kinetics.wandered(last), kinetics.pushed(last)
        # A trap on one side says nothing of the other.
        is_held = is_trapped & (posed.problem.ends.count("open") == 1)
        spreads += [xp.where(is_held, 1.0, distance) for distance in moved]
    return functools.reduce(xp.maximum, [*spreads, *(abs(at) for at, _ in points)])


def _medium(posed: Posed, speed: Any) -> list[Variation]:
    problem = posed.problem
    terms: dict[str, OfX] = {
        "friction": lambda x: media.friction(problem, x, speed[None])[:, 0],
        **{
            name: functools.partial(getattr(media, name), problem)
            for name in ("force", "noise", "loss")
        },
    }
    return [
        Variation.of(name, term, posed.grid.lx, posed.breakpoints)
        for name, term in terms.items()
        if callable(getattr(problem, name))
    ]


def _rounded(size: Any) -> Any:
    """A size that is no number comes from bad input, which the checks on a run report."""
    xp = numpy_for(size)
    return 2 ** (xp.round(2 * xp.nan_to_num(xp.log2(size), posinf=0.0, neginf=0.0)) / 2)
