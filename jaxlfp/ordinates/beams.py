"""Where a release lies in v, and how it varies in x."""

from typing import Any, NamedTuple

import numpy as np

from ..model.grid import centres
from ..model.profiles import Point, ThermalTerm
from ..model.resolution import decayed
from ..model.sampling import FINE_POINTS
from ..support.checks import Check
from ..support.host import frozen, numpy_for, peak
from .releases import Release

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
    """The beams of a release, its profiles at `FINE_POINTS` across the window, and its points."""

    beams: list[Beam]
    profiles: list[Any]
    points: list[Any]


def look(release: Release, thermal_speed: Any) -> Look:
    """What the grids need to know of a release, without derivatives."""
    if release.earlier is not None:
        state = frozen(release.earlier)
        v = state.ordinates.velocities()
        masses = (state.cells.weights[..., None] * state.content.values).sum((0, 1))
        spacing = state.ordinates.spacing(v)
        return Look([_beam(abs(masses) / spacing, v, spacing)], [], [])
    if release.function is not None:
        return _scanned(release, release.function)
    beams = [
        Beam(thermal_speed if isinstance(term, ThermalTerm) else term.width, abs(term.drift))
        for term in release.terms
    ]
    densities: list[Any] = [term.density for term in release.terms if release.wall is None]
    x = centres(FINE_POINTS, release.grid.lx)
    profiles = [density(x) for density in densities if not isinstance(density, Point)]
    points = [release.position(density) for density in densities if isinstance(density, Point)]
    return frozen(Look(beams, profiles, points))


def seen(release: Release, found: Look) -> list[Check]:
    """Whether a release was found at all, and has faded at each open edge of the window."""
    if not found.profiles:
        return []
    samples = numpy_for(found.profiles).stack(found.profiles, axis=-1)
    name = "initial state" if release.name == "initial" else release.name
    edges = [at for at, end in zip((0, -1), release.problem.ends, strict=True) if end == "open"]
    checks = (
        decayed(name, peak(samples[np.array(edges)]), peak(samples), release.grid) if edges else []
    )
    # An empty domain is where a source or an inflow starts from.
    if release.function is None or (release.name == "initial" and release.problem.is_fed):
        return checks
    unseen = (
        f"{release.name} is 0 at every point where it was sampled. If it is not meant to be, it is "
        "too narrow or lies outside the window: change lx or lv, or use a built-in profile."
    )
    return [*checks, Check(peak(samples) != 0, 0, unseen)]


def _scanned(release: Release, function: Any) -> Look:
    grid = release.grid
    v = grid.lv * np.concatenate([-_SCAN[::-1], _SCAN])
    x = centres(_SCANNED, grid.lx) if release.wall is None else np.array([release.wall])
    marginal = abs(frozen(function(x[:, None], v[None]))).sum(0)
    beam, xp = _beam(marginal, v, np.gradient(v)), numpy_for(marginal)
    if release.wall is not None:
        return Look([beam], [], [])
    across = xp.asarray(v)[xp.argmax(marginal)] + beam.width * _ACROSS_A_BEAM
    profile = frozen(function(centres(FINE_POINTS, grid.lx)[:, None], across[None])).sum(-1)
    return Look([beam], [profile], [])


def _beam(marginal: Any, v: Any, spacing: Any) -> Beam:
    """The width of a Gaussian with this mass and height, and the speed of the outermost peak."""
    xp = numpy_for(marginal, v)
    marginal = xp.nan_to_num(marginal, posinf=0.0)
    height, inner = marginal.max(), marginal[1:-1]
    width = (marginal * spacing).sum() / xp.where(height > 0, height, 1.0) / np.sqrt(2 * np.pi)
    is_peak = (inner > marginal[:-2]) & (inner >= marginal[2:]) & (inner > _VISIBLE * height)
    return Beam(width, xp.where(is_peak, abs(v[1:-1]), 0.0).max())
