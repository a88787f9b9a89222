"""The choice of the grids in x and v, from a problem's scales and a level of refinement.

The edges of the cells are in units of lx, and a mesh is refined by halving its cells.
Derivations: "The velocities and the jumps" and "Cells and walls".
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...integrals.cells import Cells
from ...model.boundaries import STOPS, Names
from ...model.scan import Scan
from ...support.arrays import xp
from ...support.host import finite_or
from ...support.tracing import is_traced, known_equal
from .barriers import HIGHEST_BARRIER, Barrier
from .grids import Batches, Layout, Ordinates
from .projection import KineticProblem
from .scales import ProblemScales
from .solves import FEWEST_TERMS
from .steady_states import return_exponent

ORDER = 4
"""The number of nodes in a cell. The coarser run has one less."""
MANY_RAYS = 10
"""With more `Peak.rays` than this, f is a thin ridge that needs more cells and terms."""

# All that follows is for level 0. Each level aims at a tenth of the error.
_STEP, _FINER_STEP = 0.24, 0.75  # The spacing of the `Ordinates` in u, and its factor per level.
# The width of the narrowest beam over `Ordinates.core`. The first resolves the particles that graze
# a wall. Without such a wall, the second resolves the sharp peak of the equilibrium at small s.
_GRAZING, _AT_A_PEAK = 32, 8
_LONG_FREE_PATH = 0.2  # In units of lx. With a longer free path, f forms filaments.
_FILAMENT_SPAN = 3  # The range in v of those filaments, in widths of the broadest beam.
_REACH = 2**10  # The largest velocity, in units of `ProblemScales.flight`.
_MOST_CROWDING = 8.0
_WALL_CELL = 2.0**-10  # The widest that the cell at a wall may be, in units of lx.
_IN_A_FREE_PATH = 2.0**-6  # The smallest cell of a boundary layer, as a share of its width.
_THINNEST_LAYER = 2.0**-11  # In units of lx. A thinner layer has too little effect to resolve.
_AT_A_POINT = 2.0**-6  # In units of lx, the cell at a Point whose width is not known.
_AT_A_JUMP, _MOST_GRADED = 2.0**-7, 8  # Cells shrink to this at each of up to so many jumps.
_MISFIT = 2e-5  # The share of a function's integral that the polynomial of one cell may miss.
_IN_A_CELL = 0.8  # On a barrier, the potential changes by at most so many kT across a cell.
_CROSSING_CROWDING = 0.4  # Times the square of the speed of crossing, in thermal speeds.
_NEGLECTED = 1e-4  # The share of the mass that cutting off the mesh at an open end may affect.
_NEAREST, _FURTHEST = 2.0**8, 2.0**44  # Bounds on that cut-off, in units of the extent and of lx.
_PAST_A_RELEASE = 4.0  # The mesh goes at least this many times as far as any release.
_LARGEST_EXTRAPOLATED = 0.7  # An error that falls faster than L to minus this is cut off far out.
_NODES_MULTIPLE = 32  # Few sizes, so that runs share their compilations.
# Where the numbers are traced, these stand in for what depends on them.
_TRACED_NODES, _TRACED_FREE_PATH, _TRACED_FURTHEST = 128, 2.0**-6, 2.0**16
_TRACED_EXPONENT = 0.3


class RefinementLevel(NamedTuple):
    """How far the grids are refined beyond the first choice.

    Attributes:
        level: how many digits beyond the default the grid in v and the grading aim at.
        further: a factor on the distance at which the cells end.
        terms: the number of terms of Weeks' series in time.
        edges: edges that the mesh must have, in units of lx.
        barriers: the indices of the barriers whose crossing the grids must resolve.
        is_late: as for a `Layout`.
    """

    level: float
    further: float = 1.0
    terms: int = FEWEST_TERMS
    edges: tuple[float, ...] = ()
    barriers: tuple[int, ...] = ()
    is_late: bool = False


def choose_layout(
    sampled: KineticProblem, scales: ProblemScales, refinement: RefinementLevel
) -> Layout:
    """The grids for this level of refinement."""
    ends, lx = sampled.problem.ends, sampled.grid.lx
    cut_offs = _cut_offs(sampled, scales, refinement) if "open" in ends else np.ones(1)
    blur = flight = None
    if scales.peak is not None:  # The error of the kernel goes as the eighth power of its width.
        unit = lx / 10 ** (refinement.level / 8)
        blur, flight = unit * scales.peak.blur, 0.2 * unit * scales.peak.flight
    edges = _edges(sampled, scales, refinement, furthest := cut_offs[0], blur)
    ordinates = _ordinates(scales, refinement.level, ends, max(furthest, abs(edges).max()))
    if refinement.barriers:
        crossed = [scales.barriers[index] for index in refinement.barriers]
        is_brownian = known_equal(sampled.medium.s, 1) or known_equal(sampled.problem.noise, 0)
        ordinates = _over_barriers(ordinates, crossed, scales, refinement.level, is_brownian)
    return Layout(
        Cells(lx * edges, ORDER),
        _batches_by_width(edges, ends) if sampled.is_uniform else Batches.apart(len(edges) - 1),
        ordinates,
        refinement.terms,
        ends,
        lx,
        blur,
        flight,
        lx * cut_offs if len(cut_offs) > 1 else None,
        scales.power,
        refinement.is_late,
    )


def _batches_by_width(edges: np.ndarray, ends: Names) -> Batches:
    """Batches of cells of equal width.

    The last cell at an open end gets its own batch, since a coarser layout shortens it.
    """
    labels = np.diff(edges)
    for index, end in zip((0, -1), ends, strict=True):
        labels[index] = index if end == "open" else labels[index]
    return Batches.of(labels)


def _edges(
    sampled: KineticProblem,
    scales: ProblemScales,
    refinement: RefinementLevel,
    furthest: float,
    blur: Any,
) -> np.ndarray:
    """The mesh: graded at walls, jumps and Points, and fine enough for every function of x."""
    level, grid = refinement.level, sampled.grid
    free_path = finite_or(scales.free_path, _TRACED_FREE_PATH)
    thinnest = _THINNEST_LAYER / 10**level
    smallest = min(_WALL_CELL, _IN_A_FREE_PATH * max(free_path, thinnest)) / 4**level
    edges = first_mesh(
        sampled.problem.ends, smallest, _outer_edges(sampled, scales, furthest), sampled.is_uniform
    )
    breakpoints = sampled.jumps[(edges[0] < sampled.jumps) & (sampled.jumps < edges[-1])]
    for wall, end in zip((-1, 1), sampled.problem.ends, strict=True):
        if end in STOPS and free_path > thinnest:
            edges = _across_a_layer(edges, wall, free_path)
    edges = np.union1d(edges, breakpoints)
    if len(breakpoints) <= _MOST_GRADED:
        for at in breakpoints:
            edges = graded_around(edges, at, _AT_A_JUMP / 4**level)
    edges = np.union1d(edges, refinement.edges)
    for release in sampled.releases:
        if release.earlier is not None:
            earlier = finite_or(release.earlier.cells.edges, np.zeros(1))
            edges = np.union1d(edges, in_units_of_lx(earlier, grid.lx))
    per_octave = 2 if sampled.is_uniform else 1
    for at in finite_or([at for at, _ in sampled.initial.points], []):
        least, more = _AT_A_POINT, 0
        if (peak := scales.peak) is not None and not is_traced(peak):
            width = max(sampled.blur_at(at, blur), blur / 8)
            least = width / grid.lx / (1 + 1.5 * peak.in_flight)
            more = 2 * (peak.in_flight > 0.5) + 8 * (peak.rays > MANY_RAYS)
        edges = graded_around(edges, at / grid.lx, least, per_octave + more)
    for at in finite_or(sampled.point_sources, []):
        edges = graded_around(edges, at / grid.lx, scales.clearance / 4, per_octave)
    for scan in (each.scan for each in sampled.variations if each.is_scanned):
        edges = _resolving(edges, scan, ORDER, _MISFIT / 10**level)
    for barrier in (scales.barriers[index] for index in refinement.barriers):
        step = _IN_A_CELL * max(np.ptp(barrier.potential) / HIGHEST_BARRIER, 1) / 2 ** (level / 2)
        edges = _resolving_a_potential(edges, barrier.x, barrier.potential, step)
    return filled_up(edges)


def _cut_offs(
    sampled: KineticProblem, scales: ProblemScales, refinement: RefinementLevel
) -> np.ndarray:
    """The distance, in units of lx, at which the mesh ends; then any nearer ones to extrapolate.

    A share L^{−2s} of the particles passes L. Without a trap only some of them would return, so
    the error is taken as L^{−3s}. In an endless time it may fall far more slowly.
    """
    numbers = sampled.far_s, scales.extent, scales.is_trapped, scales.crossover
    s, extent, is_trapped, crossover = finite_or(numbers, (None, 1.0, True, 1.0))
    power, bits = finite_or(scales.power, 0.0), math.log2(10**refinement.level / _NEGLECTED)
    comes_back = scales.comes_back and power < 1
    if s is None and not comes_back:
        return np.array([_TRACED_FURTHEST])
    exponent = _TRACED_EXPONENT if s is None else 2 * s if is_trapped else 3 * s
    slowest = exponent
    if comes_back and s is not None:
        slowest = max(float(return_exponent(sampled.problem, s, power)), 0.01)
        extent = max(extent, crossover if power == 0 else 1.0)
    extent *= refinement.further
    if not comes_back or slowest > _LARGEST_EXTRAPOLATED:
        # Near s = 1 few particles jump far, and only diffusion brings any back against a drift.
        bits += math.log2(max(math.sin(math.pi * s), 0.01)) if comes_back and power == 0 else 0
        distance = max(2 ** (bits / min(exponent, slowest)), _NEAREST)
        return np.array([min(distance * extent, _FURTHEST)])
    # The error of the coarser extrapolation is about the product of its four values of L^{−γ}.
    apart = min(max(round(0.3 / slowest), 1), 3)
    nearest = max((bits / slowest - 12 * apart) / 8, 5) + math.log(extent, _RATIO)
    furthest = min(math.ceil(nearest) + 4 * apart, round(math.log(_FURTHEST, _RATIO)))
    return float(_RATIO) ** (furthest - apart * np.arange(5))


def _outer_edges(
    sampled: KineticProblem, scales: ProblemScales, furthest: float
) -> list[np.ndarray]:
    """The edges beyond the window on each side. A steep trap needs them less far out."""
    places = (
        at for each in sampled.releases for at in (*each.bounds, *(p[0] for p in each.points))
    )
    released = max(abs(finite_or(at, 0.0)) for at in places) / sampled.grid.lx
    edges = [
        beyond_the_window(max(furthest ** (2 / (power + 1)), _PAST_A_RELEASE * released), power)
        for power in map(float, finite_or(scales.powers, (1, 1)))
    ]
    if not finite_or(scales.is_trapped & (scales.power < 1), scales.comes_back):
        return edges
    # Against a weak force, any error in a cell goes on outward as a wave that hardly decays.
    reach = np.inf if scales.comes_back else 64 * finite_or(scales.crossover, 1.0)
    finer = np.outer(2.0 ** np.arange(math.log2(_FURTHEST)), [1.5, 2]).ravel()
    return [np.union1d(each, finer[finer < min(reach, each[-1])]) for each in edges]


def _ordinates(scales: ProblemScales, level: float, ends: Names, furthest: float) -> Ordinates:
    """The grid in v, for a mesh that reaches `furthest` times lx."""
    width, drift = scales.off_centre
    core = scales.narrowest / (_GRAZING * 2**level if set(ends) & set(STOPS) else _AT_A_PEAK)
    crossing = xp.maximum(_REACH * 4**level * scales.extent, 4 * furthest)
    reach = xp.maximum(scales.flight * crossing, scales.tail * 4**level)
    # Where particles fly far, f forms filaments across the whole of a beam.
    has_filaments = scales.free_path > _LONG_FREE_PATH
    span = xp.maximum(2 * drift, has_filaments * _FILAMENT_SPAN * scales.broadest)
    crowding = xp.maximum(drift / width - 1, has_filaments * (0.5 + 1.5 * max(level, 0)))
    crowding = xp.clip(crowding, 0.0, _MOST_CROWDING * 2**level)
    if (peak := scales.peak) is not None:  # The rays from a Point must overlap.
        has_rays = (peak.rays > 1) * (1 + peak.has_fat_tail)
        span = xp.maximum(span, has_rays * _FILAMENT_SPAN * scales.broadest)
        crowding = xp.maximum(crowding, xp.minimum(has_rays * 1.6 * peak.rays, 13.0))
    numbers = core, scales.flight * scales.extent, span, crowding, reach, scales.narrowest
    return _with_node_count(Ordinates(*numbers, count=2), level)


def _over_barriers(
    usual: Ordinates,
    barriers: list[Barrier],
    scales: ProblemScales,
    level: float,
    is_brownian: bool,
) -> Ordinates:
    """The grid in v made even up to the crossing speed, to resolve a Maxwellian's far tail.

    The differences in v leak a small sawtooth toward high speeds, at which it flies over any
    barrier. Brownian particles never get that fast, so their grid ends early.
    """
    crossing = max(barrier.crossing_speed for barrier in barriers)
    steepness = max(barrier.crossing_speed / barrier.thermal_speed for barrier in barriers) ** 2
    changes = {
        "drift": np.maximum(usual.drift, crossing),
        "crowding": np.maximum(usual.crowding, _CROSSING_CROWDING * steepness),
    }
    if is_brownian:
        fastest = max(crossing, scales.broadest, *(each.falling_speed / 2 for each in barriers))
        changes["reach"] = np.minimum(usual.reach, 4 * (fastest + scales.off_centre.drift))
    return _with_node_count(dataclasses.replace(usual, **changes, count=2), level)


def _with_node_count(two: Ordinates, level: float) -> Ordinates:
    """Give a two-node grid as many nodes as this level needs. Its `step` is the range of u."""
    nodes = finite_or(two.step / _STEP, _TRACED_NODES) / _FINER_STEP**level
    count = _NODES_MULTIPLE * max(math.ceil(nodes / _NODES_MULTIPLE), 1)
    return dataclasses.replace(two, count=count)


_FIRST_CELLS = 8
_RATIO = 4  # The ratio of the widths of neighbouring cells, toward a wall or an open end.
_FEWEST_CELLS = 24
_FEWEST_SAMPLES = 8  # A cell with fewer samples of a function says nothing of it.
_LAYER = 16  # The depth of a boundary layer, in free paths.
_MOST_HALVINGS = 40
_KEPT_BITS = 48  # Of the 53 in a float64.


def first_mesh(
    ends: Names, smallest: float, outward: list[np.ndarray], is_uniform: bool
) -> np.ndarray:
    """Even cells, which shrink to `smallest` at a wall and go `outward` at each open end.

    In a uniform medium cells of one width share most of their cost. So there the first graded
    cells are cut in three, which gives them widths that halving gives elsewhere.
    """
    width = 2 / _FIRST_CELLS
    distances = width / float(_RATIO) ** np.arange(1, _grading_steps(width / smallest) + 1)
    inward = 1 - np.union1d(distances, np.outer(distances[: 3 * is_uniform], [2, 3]))[::-1]
    left, right = (
        {"periodic": inward[:0], "open": beyond, "specular": 1 - distances[:2]}.get(end, inward)
        for end, beyond in zip(ends, outward, strict=True)
    )
    return np.unique(np.concatenate([-left, np.linspace(-1, 1, _FIRST_CELLS + 1), right]))


def beyond_the_window(furthest: float, power: float) -> np.ndarray:
    """Edges from 1 to `furthest`, for a force that grows as this power of x.

    Far out in a steep trap the particles oscillate. The force must then change little within a
    cell, or their orbits leave a false mass there.
    """
    parts = 2 ** round(math.log2(power))
    edges = float(_RATIO) ** (np.arange(1, _grading_steps(furthest**parts) + 1) / parts)
    return in_units_of_lx(np.union1d(edges, [1.5, 2.0] if parts <= 2 else []), 1.0)


def in_units_of_lx(edges: np.ndarray, lx: float) -> np.ndarray:
    """edges/lx without the round-off of that division, so that equal edges stay equal."""
    mantissas, exponents = np.frexp(edges / lx)
    return np.ldexp(np.round(mantissas * 2**_KEPT_BITS), exponents - _KEPT_BITS)


def halved(edges: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """The mesh with these cells cut in two."""
    return np.union1d(edges, (edges[:-1] + edges[1:])[marked] / 2)


def graded_around(edges: np.ndarray, at: float, width: float, per_octave: int = 1) -> np.ndarray:
    """The mesh graded toward a peak of this width. Nearby, cells halve every `per_octave`."""

    def too_wide(edges: np.ndarray) -> np.ndarray:
        distance = np.maximum(edges[:-1] - at, at - edges[1:])
        return (np.diff(edges) > np.maximum(width, distance / per_octave)) & (
            distance < 8 * max(abs(at), 1)
        )

    return _halve_marked(too_wide, edges)


def _across_a_layer(edges: np.ndarray, wall: float, width: float) -> np.ndarray:
    """The mesh with the cells halved in which a boundary layer of this width dies away."""
    distance = abs((edges[:-1] + edges[1:]) / 2 - wall)
    is_in_the_layer = (width / 2 < distance) & (distance < _LAYER * width)
    return halved(edges, is_in_the_layer & (np.diff(edges) > distance))


def _resolving(edges: np.ndarray, function: Scan, order: int, share: float) -> np.ndarray:
    """The mesh on which no cell misses more than this share of ∫|function| over the window.

    The nodes may not see a thin feature at all, so no later estimate would show that it matters.
    Even a much weaker one is therefore resolved, to a hundredth of its own size.
    """
    x, weights, values, is_thin, _ = function
    allowed = share * (abs(values) @ weights)

    @functools.cache
    def misses(left: float, right: float) -> bool:
        inside = slice(*np.searchsorted(x, [left, right]))
        if len(x[inside]) < _FEWEST_SAMPLES:
            return False
        basis = legendre.legvander((2 * x[inside] - left - right) / (right - left), order - 1)
        roots = np.sqrt(weights[inside])
        best = np.linalg.lstsq(basis * roots[:, None], values[inside] * roots)[0]
        misfit, thin = abs(basis @ best - values[inside]) * weights[inside], is_thin[inside]
        thin_size = abs(values[inside][thin]) @ weights[inside][thin]
        return bool(misfit.sum() > allowed or misfit[thin].sum() > max(allowed, thin_size) / 100)

    if not np.ptp(values) > 0:
        return edges
    return _halve_marked(lambda edges: np.array(list(map(misses, edges[:-1], edges[1:]))), edges)


def _resolving_a_potential(
    edges: np.ndarray, x: np.ndarray, potential: np.ndarray, step: float
) -> np.ndarray:
    """The mesh on which this potential rises or falls by at most `step` in a cell."""
    climbed = np.append(0.0, np.cumsum(abs(np.diff(potential))))
    return _halve_marked(lambda edges: np.diff(np.interp(edges, x, climbed)) > step, edges)


def filled_up(edges: np.ndarray) -> np.ndarray:
    """The mesh with its widest cells in the window halved, up to a round number of cells.

    Those numbers are few, 24, 32, 48, 64, 96, ..., so that runs share their compilations.
    """
    count = max(len(edges) - 1, _FEWEST_CELLS)
    unit = 2 ** (count.bit_length() - 2)
    for _ in range(unit * math.ceil(count / unit) - (len(edges) - 1)):
        middles = abs(edges[:-1] + edges[1:]) / 2
        widths = np.where(middles < 1, np.diff(edges), 0.0)
        # Of equal cells, the one nearest the middle comes first, which keeps a mesh symmetric.
        edges = halved(edges, np.arange(len(widths)) == np.lexsort((middles, -widths))[0])
    return edges


def _grading_steps(ratio: float) -> int:
    """How many factors of `_RATIO` cover this ratio, and at least 1."""
    return max(math.ceil(math.log(ratio, _RATIO) - 1e-9), 1)


def _halve_marked(marks: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> np.ndarray:
    """Halve the cells that `marks` selects, until it selects none."""
    for _ in range(_MOST_HALVINGS):
        if not (marked := marks(edges)).any():
            break
        edges = halved(edges, marked)
    return edges
