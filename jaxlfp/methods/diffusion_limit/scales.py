"""The first lattice for a problem: where its nodes must cluster, and how far they must go.

Positions and widths are rounded. A small change in a parameter then leaves the lattice as it is,
and differences of solutions agree with their gradients.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ...model.boundaries import EXITS
from ...support.host import finite_or
from .lattice import Resolution
from .stretching import LimitProblem

_BROAD = 0.25  # A feature this wide, in z, needs no nodes of its own.
_AT_A_JUMP, AT_A_SOURCE = 2.0**-12, 2.0**-22  # The widths in z of the clusters of nodes there.
_MOST_JUMPS = 4  # With more jumps than this, none gets a cluster.
_UNKNOWN_WIDTH = 2.0**-5  # The width assumed for a peak whose own is traced.
_NARROWEST = 2.0**-24
_PASSING = 1e-6  # The share of the mass that may jump past the last node at an open end.
_LONGEST_EXTENT = 56.0  # The largest `Resolution.extent`.
_STEPS_OF_A_PATH = 200


def first_resolution(sampled: LimitProblem, elapsed: Any, for_density: bool) -> Resolution:
    """The resolution at level 0, for a problem without derivatives.

    `elapsed` holds the times since the start, and may be traced. With `for_density`, nodes also
    cluster at the peaks of the density.
    """
    ends, peaks, clearance = sampled.problem.ends, [], 1.0
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        elapsed, s = finite_or(elapsed, np.ones(1)), float(finite_or(sampled.medium.s, 0.5))
        later = elapsed[elapsed > 0] if elapsed.any() else np.zeros(1)
        jumps = finite_or(sampled.z(sampled.grid.lx * sampled.jumps), sampled.jumps)
        if len(jumps) <= _MOST_JUMPS:
            peaks += [(at, _AT_A_JUMP) for at in jumps]
        furthest = sampled.averaged
        for index, release in enumerate(sampled.releases):
            for at, width in _concentrations(sampled, index):
                walls = (at + 1, ends[0]), (1 - at, ends[1])
                distances = [distance for distance, end in walls if end in EXITS]
                clearance = min([clearance, *distances]) if not width else clearance
                path, spread = _path(sampled, at, later), _spread(sampled, at, later)
                furthest = max(furthest, *(abs(path) + np.nan_to_num(spread)))
                if for_density and release.name == "source":
                    peaks.append((at, width or AT_A_SOURCE))
                elif for_density:
                    # Below s = ½ the tip of a stable law is much narrower than its scale.
                    tips = np.nan_to_num(spread * min(2 * s, 1) ** 2, nan=_UNKNOWN_WIDTH)
                    chosen = np.unique(np.searchsorted(later, later[0] * 4.0 ** np.arange(3)))
                    seen = [(path[k], tips[k]) for k in chosen if k < len(later)]
                    peaks += [(z, math.hypot(width, tip)) for z, tip in [(at, tips[0]), *seen]]
        if "open" in ends:
            furthest = max(furthest, *np.nan_to_num(_spread(sampled, 0.0, later[-1:])))
    extent = min(math.ceil(math.log(furthest) - math.log(_PASSING) / (2 * s)), _LONGEST_EXTENT)
    outward = [] if "open" not in ends or furthest < 4 else [_far_out(furthest, ends)]
    return Resolution(
        ends,
        clearance=_rounded(max(clearance, 1e-12), parts=0.25) if clearance < 0.1 else 1.0,
        extent=extent * ("open" in ends),
        peaks=(*_distinct(peaks, ends), *outward),
        breaks=tuple(sampled.breaks.tolist()),
    )


def _concentrations(sampled: LimitProblem, index: int) -> list[tuple[float, float]]:
    """The position and the width in z of each `Point` of a release, and of its density."""
    places = (finite_or(sampled.z(at), None) for at, _ in sampled.points(sampled.releases[index]))
    found = [(float(at), 0.0) for at in places if at is not None]
    samples = sampled.samples
    if samples.densities[index] is None:
        return found
    heights, z = (
        finite_or(abs(samples.densities[index]), None),
        finite_or(sampled.z(samples.x), None),
    )
    if heights is None or z is None or not heights.any():
        return found
    width = heights @ samples.dx / heights.max() / math.sqrt(2 * math.pi) / sampled.grid.lx
    return [*found, (float(z[heights.argmax()]), float(width))]


def _spread(sampled: LimitProblem, at: float, times: np.ndarray) -> np.ndarray:
    """The scale in z of the jumps from a point in these times, or NaN if that is not known."""
    spread = sampled.law_in_z(sampled.x(np.array([at]))).width(lambda _: times)
    return finite_or(spread, np.full(len(times), np.nan))


def _path(sampled: LimitProblem, at: float, times: np.ndarray) -> np.ndarray:
    """Roughly where the force and the skew take the peak of a release in these times."""
    samples, law = sampled.samples, sampled.law_in_z(sampled.x(np.array([at])))
    speed = finite_or(samples.force / samples.half, np.zeros(()))
    stable = dataclasses.replace(law, tempering=None, brownian=None)
    shift = finite_or(law.lean * stable.width(lambda _: times), 0.0)
    if law.tempering is not None:  # In the end the peak stays within 1/λ of the mean.
        mean = finite_or(law.cumulant(1) * times, 0.0)
        most = abs(mean) + finite_or((law.s > 0.5) * abs(law.lean) / law.tempering, np.inf)
        shift = np.clip(shift, -most, most)
    z = finite_or(sampled.z(samples.x), None) if np.ndim(speed) else None
    if z is None:
        return at + np.mean(speed) * times + shift
    steps = np.append(
        0.0, np.geomspace(1e-3 * times[0], times[-1], _STEPS_OF_A_PATH) if times[0] else []
    )
    places = [at]
    for dt in np.diff(steps):
        # A step stops where the force changes its sign.
        move = np.interp(places[-1], z, speed) * dt
        has_turned = np.interp(places[-1] + move, z, speed) * move < 0
        places.append(places[-1] + move * (not has_turned))
    return np.interp(times, steps, places) + shift


def _distinct(peaks: list[tuple[float, float]], ends: tuple[str, str]) -> list[tuple[float, float]]:
    """The narrow peaks inside the walls, rounded, without those that a narrower one covers."""
    kept: list[tuple[float, float]] = []
    for at, width in sorted(peaks, key=lambda peak: peak[1]):
        width = _rounded(max(width, _NARROWEST))
        at = round(2 * at / width) * width / 2
        is_inside = (at > -1 or ends[0] == "open") and (at < 1 or ends[1] == "open")
        is_covered = any(abs(at - other) <= width for other, _ in kept)
        if is_inside and width < _BROAD * max(abs(at), 1) and not is_covered:
            kept.append((at, width))
    return kept


def _far_out(distance: float, ends: tuple[str, str]) -> tuple[float, float]:
    """A broad peak where the mass is by the last time."""
    return _rounded(distance) * (1 if ends[1] == "open" else -1), _rounded(distance)


def _rounded(size: float, parts: float = 1.0) -> float:
    """The nearest power of 2^(1/parts)."""
    return 2.0 ** (round(parts * math.log2(size)) / parts)
