"""Where a release lies in v, and how it varies in x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.grid import centres
from ..model.profiles import Point, ThermalTerm
from ..model.resolution import decayed
from ..support.checks import Check
from ..support.host import frozen, numpy_for, peak
from ..support.tracing import is_traced
from .releases import Release
from .variation import Variation

# A function of (x, v) is scanned at so many positions, and at these multiples of ±lv.
_SCANNED = 512
_SCAN = 2 ** np.linspace(-20, 20, 321)
_VISIBLE = 0.02  # A beam below this share of the peak does not shape the grid.
_ACROSS_A_BEAM = np.array([-0.7, 0.1, 1.1])  # In widths, and uneven, so that nothing cancels.


class Beam(NamedTuple):
    """A part of f that is this wide in v, and this far from v = 0."""

    width: Any
    drift: Any


class Look(NamedTuple):
    """The beams of a release, its profiles in x, and its points."""

    beams: list[Beam]
    profiles: list[Variation]
    points: list[Any]


def look(release: Release, thermal_speed: Any, breakpoints: Sequence[float]) -> Look:
    """What the grids need to know of a release, without derivatives."""
    if release.earlier is not None:
        state = frozen(release.earlier)
        v = state.ordinates.velocities()
        masses = (state.cells.weights[..., None] * state.content.values).sum((0, 1))
        spacing = state.ordinates.spacing(v)
        return Look([_beam(abs(masses) / spacing, v, spacing)], [], [])
    if release.function is not None:
        return _scanned(release, release.function, breakpoints)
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
    return Look(frozen(beams), profiles, frozen(points))


def seen(release: Release, found: Look) -> list[Check]:
    """Whether a release was found at all, and has faded at each open edge of the window."""
    if not found.profiles:
        return []
    xp = numpy_for([profile.values for profile in found.profiles])
    samples = xp.stack([profile.samples for profile in found.profiles], axis=-1)
    highest = xp.stack([peak(profile.values) for profile in found.profiles]).max()
    name = "initial state" if release.name == "initial" else release.name
    edges = [at for at, end in zip((0, -1), release.problem.ends, strict=True) if end == "open"]
    checks = decayed(name, peak(samples[np.array(edges)]), highest, release.grid) if edges else []
    # An empty domain is where a source or an inflow starts from.
    if release.function is None or (release.name == "initial" and release.problem.is_fed):
        return checks
    unseen = (
        f"{release.name} is 0 at every point where it was sampled. If it is not meant to be, it is "
        "too narrow or lies outside the window: change lx or lv, or use a built-in profile."
    )
    return [*checks, Check(highest != 0, 0, unseen)]


def _scanned(release: Release, function: Any, breakpoints: Sequence[float]) -> Look:
    grid = release.grid
    v = grid.lv * np.concatenate([-_SCAN[::-1], _SCAN])

    def marginal_over(x: np.ndarray) -> Any:
        return abs(frozen(function(x[:, None], v[None]))).sum(0)

    def profile_at(speeds: Any) -> Variation:
        def summed(x: np.ndarray) -> Any:
            return sum(function(x[:, None], speed[None, None])[:, 0] for speed in speeds)

        return Variation.of(release.name, summed, grid.lx, breakpoints, function in release.tables)

    if release.wall is not None:
        return Look([_beam(marginal_over(np.array([release.wall])), v, np.gradient(v))], [], [])
    marginal = marginal_over(centres(_SCANNED, grid.lx))
    if not is_traced(marginal) and not marginal.any():  # It may lie between those positions.
        thin: Any = profile_at(grid.lv * _ACROSS_A_BEAM / 10).scan
        marginal = marginal_over(np.full(_SCANNED, grid.lx * thin.x[abs(thin.values).argmax()]))
    beam, xp = _beam(marginal, v, np.gradient(v)), numpy_for(marginal)
    across = xp.asarray(v)[xp.argmax(marginal)] + beam.width * _ACROSS_A_BEAM
    return Look([beam], [profile_at(across)], [])


def _beam(marginal: Any, v: Any, spacing: Any) -> Beam:
    """The width of a Gaussian with this mass and height, and the speed of the outermost peak."""
    xp = numpy_for(marginal, v)
    marginal = xp.nan_to_num(marginal, posinf=0.0)
    height, inner = marginal.max(), marginal[1:-1]
    width = (marginal * spacing).sum() / xp.where(height > 0, height, 1.0) / np.sqrt(2 * np.pi)
    is_peak = (inner > marginal[:-2]) & (inner >= marginal[2:]) & (inner > _VISIBLE * height)
    return Beam(width, xp.where(is_peak, abs(v[1:-1]), 0.0).max())
