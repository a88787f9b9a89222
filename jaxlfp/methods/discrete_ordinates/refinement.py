"""A posteriori error estimation and adaptive refinement.

Each run is compared with one on coarser grids and with a shorter series in time. The grids are
refined where the estimate points, until it meets the tolerance. Derivations: "DiscreteOrdinates".
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...integrals.cells import Cells
from ...model import memory
from ...model.grid import Grid, centres, velocities
from ...support.checks import Check
from ...support.host import Numbers, detach, numpy_for
from ...support.special import max_abs, relative
from ...support.tracing import is_traced
from ..cell_state import COMPARED_POINTS, NEARLY_EMPTY
from ..refinement import Attempt, Refinement
from .analyses import DiscreteAnalysis, DiscreteSolution
from .barriers import Barrier
from .distribution import MeshState
from .grid_selection import RefinementLevel, choose_layout, halved, in_units_of_lx
from .grids import Layout
from .scales import ProblemScales, estimate_scales
from .solves import MOST_TERMS

F_ALLOWANCE = 2
"""f may have this many times the error of the density."""


class ErrorEstimate(NamedTuple):
    """The estimated errors of a run. All but `flux` are relative.

    Attributes:
        density, f: from the grids in x and v, for each time.
        in_time: from the series, for each time.
        barrier: from the flux over a high barrier, for each time.
        flux: for each time, the largest absolute error in the flux on the grid.
        cells: the refinement indicator of each cell, from its highest Legendre coefficient.
        spill: the share of the mass in the last cells at the open ends.
    """

    density: Numbers
    f: Numbers
    in_time: Numbers
    cells: Any
    spill: Numbers
    barrier: Any = 0.0
    flux: Any = None

    @property
    def on_the_grids(self) -> Numbers:
        """For each time, the error from the grids that is held to the tolerance."""
        xp = numpy_for(self)
        return xp.maximum(xp.maximum(self.density, self.f / F_ALLOWANCE), self.barrier)

    @property
    def total(self) -> Numbers:
        """For each time, the largest of the errors that are held to the tolerance."""
        return numpy_for(self).maximum(self.on_the_grids, self.in_time)


def _errors_in_the_mass(fine: MeshState, coarse: MeshState) -> ErrorEstimate:
    """The errors where only the total mass matters."""
    error = relative(abs(fine.mass() - coarse.mass()), abs(fine.mass()))
    highest = fine.nodal_density @ fine.cells.element.to_legendre[-1]
    indicators = relative(highest * fine.cells.widths, abs(fine.mass())[:, None])
    return ErrorEstimate(
        error, 0 * error, 0 * error, max_abs(indicators, axis=0), _share_in_last_cells(fine)
    )


def _errors_in_the_exits(fine: DiscreteSolution, coarse: DiscreteSolution) -> ErrorEstimate:
    """The errors where only what has left matters, as shares of the initial mass."""
    state, mass = fine.state, abs(fine.state.mass()[0])
    error, in_time = (
        relative(max_abs(state.content.gone - other.gone, axis=-1), mass)
        for other in (coarse.state.content, fine.frames.shortened)
    )
    # Only the later times count: the solution is rough just after a release, but the exits are not.
    later = state.nodal_density[len(error) // 2 :] @ state.cells.element.to_legendre[-1]
    indicators = max_abs(relative(later * state.cells.widths, mass), axis=0)
    return ErrorEstimate(error, 0 * error, in_time, indicators, _share_in_last_cells(state))


def _errors_in_the_profile(
    fine: DiscreteSolution, coarse: DiscreteSolution, grid: Grid, with_f: bool, singular: np.ndarray
) -> ErrorEstimate:
    """The errors where the density matters at every point of the window, and perhaps f.

    `singular` has the positions at which the density is not smooth, however fine the cells.
    """
    state, frames = fine.state, fine.frames
    comparison, xp = _Comparison(state, grid, with_f, singular), numpy_for(state, coarse.state)
    density, f = comparison.differences(coarse.state)
    density = xp.maximum(density, _mass_defect(state))
    density_in_time, f_in_time = comparison.differences(state.at_frame(frames.shortened))
    in_time = xp.maximum(density_in_time, f_in_time / F_ALLOWANCE)
    x = centres(grid.nx, grid.lx)
    flux = flux_at(x, state.cells, frames.flux)
    others = (coarse.state.cells, coarse.frames.flux), (state.cells, frames.shortened_flux)
    in_flux = sum(max_abs(flux - flux_at(x, *other), axis=-1) for other in others)
    return ErrorEstimate(
        density, f, in_time, comparison.roughness(), _share_in_last_cells(state), flux=in_flux
    )


def flux_at(x: np.ndarray, cells: Cells, flux: Numbers) -> Numbers:
    """The flux of each frame at these positions."""
    weights = cells.richer.at(x)
    return numpy_for(flux, weights).tensordot(flux, weights, ((1, 2), (1, 2)))


class _Comparison:
    """Compares a solution with others, relative to its own peak density and f at each time."""

    def __init__(self, state: MeshState, grid: Grid, with_f: bool, singular: np.ndarray) -> None:
        self.state, self.grid, xp = state, grid, numpy_for(state)
        self.x = np.append(centres(grid.nx, grid.lx), centres(COMPARED_POINTS, grid.lx))
        self.v = velocities(grid.nv, grid.lv)
        self.density = state.density_at(self.x)[0]
        # A narrow peak may fall between the points, and then shows only in the mean.
        seen = xp.maximum(max_abs(self.density, axis=-1), self._mean(state.nodal_density))
        self.gone = abs(state.escaped).sum(-1) + abs(state.content.gone[:, 2])
        floor = NEARLY_EMPTY * self.gone / (2 * grid.lx) * (state.first_mass is not None)
        self.size, self.f, self.f_size = xp.maximum(seen, floor), None, None
        # The solution's own nodes do see such a peak. Those next to a singularity are left out.
        nodes = state.cells.x
        is_clear = (abs(nodes[..., None] - singular) > grid.lx / COMPARED_POINTS).all(-1)
        self.is_judged = is_clear & (abs(nodes) < grid.lx)
        self.nodal_size = xp.maximum(self.size, max_abs(state.nodal_density, axis=(-2, -1)))
        if with_f:
            self.f = state.f_on(self.x, self.v)
            # The grid's own velocities may miss the bulk of f.
            v = state.ordinates.velocities()
            highest = max_abs(state.f_on(self.x[grid.nx :], v), axis=(-2, -1))
            self.f_size = highest * relative(
                self.size, max_abs(self.density[:, grid.nx :], axis=-1)
            )

    def differences(self, other: MeshState) -> tuple[Numbers, Numbers]:
        """The relative differences from `other` in the density and in f, for each time.

        For the density it is the largest of four: at the comparison points, at the nodes, in the
        mean over the window, and in the escaped mass.
        """
        state, xp = self.state, numpy_for(self.state, other)
        at_points = max_abs(self.density - other.density_at(self.x)[0], axis=-1)
        change = state.nodal_density - other.density_at(state.cells.x)[0]
        at_nodes = relative(max_abs(change * self.is_judged, axis=(-2, -1)), self.nodal_size)
        escaped = relative(
            max_abs(state.escaped - other.escaped, axis=-1), abs(state.mass()) + self.gone
        )
        density = relative(xp.maximum(at_points, self._mean(change)), self.size)
        density = xp.maximum(xp.maximum(density, at_nodes), escaped)
        if self.f is None or self.f_size is None:
            return density, 0 * density
        return density, relative(
            max_abs(self.f - other.f_on(self.x, self.v), (-2, -1)), self.f_size
        )

    def roughness(self) -> Numbers:
        """For each cell, its highest Legendre coefficient relative to the solution's size."""
        state, xp, sizes = self.state, numpy_for(self.state), self.size[:, None]
        highest = state.cells.element.to_legendre[-1] @ state.content.values
        indicators = relative(abs(highest.sum(-1)), sizes)
        if self.f_size is not None:
            in_f = max_abs(highest @ state.ordinates.to_density(self.v).T, axis=-1)
            indicators = xp.maximum(indicators, relative(in_f, F_ALLOWANCE * self.f_size[:, None]))
        # A singularity, as at a wall, is never smooth. It counts for less as its cell shrinks.
        between_points = 2 * self.grid.lx / max(COMPARED_POINTS, self.grid.nx)
        indicators = indicators * xp.minimum(state.cells.widths / between_points, 1.0)
        at_nodes = relative(abs(highest.sum(-1)), self.nodal_size[:, None]) * self.is_judged.any(-1)
        return max_abs(xp.maximum(indicators, at_nodes), axis=0)

    def _mean(self, values: Numbers) -> Numbers:
        """The mean of |values| over the window."""
        cells, lx = self.state.cells, self.grid.lx
        return (abs(values) * cells.weights * (abs(cells.x) < lx)).sum((-2, -1)) / (2 * lx)


def _mass_defect(state: MeshState) -> Any:
    """The share of the mass that is not accounted for. Very long times lose some to round-off."""
    if state.first_mass is None:
        return 0.0
    masses, gone = state.cells.weights * state.nodal_density, state.content.gone
    defect = masses.sum((-2, -1)) + gone.sum(-1) - state.first_mass
    return relative(abs(defect), abs(masses).sum((-2, -1)) + abs(gone).sum(-1))


def _share_in_last_cells(state: MeshState) -> Any:
    """The largest share of the mass that is in the last cells at the open ends."""
    masses = abs(state.cells.weights * state.nodal_density).sum(-1)
    is_last = np.zeros(masses.shape[-1])
    is_last[[0, -1]] = np.array(state.kinds_of_ends()) == "open"
    return max_abs(relative(masses @ is_last, masses.sum(-1)))


DEFAULT_TOLERANCE = 1e-3

_CHEAP_BYTES = 2**27  # An attempt of this size takes about a second.
_MOST_BYTES = 2**31  # No refinement goes past this. Such an attempt takes up to a minute.
_HIGHEST_FIRST_LEVEL = 2.0
_GAIN_OF_A_HALVING = 8  # The highest polynomial of a cell is a cubic.
_SMALL_PART = 0.1  # An error that is cheap to lower is held to this share of the tolerance.
_FAR_OFF = 0.05  # A series with this error needs many more terms.
_FURTHER = 256.0  # The factor by which one refinement extends the mesh at an open end.
# Errors carry up to about this share of a well over a barrier in its settling time: on the usual
# grids, and on those made for it.
_USUAL_LEAK, _LEAST_LEAK = 1e-5, 1e-10
_LARGEST_SPILL = (
    0.02  # With this share of the mass in the last cells, the particles are not confined.
)


class Comparison(NamedTuple):
    """The fine and the coarse solution for one layout, with the estimated errors.

    Attributes:
        barriers: the indices of the barriers whose crossing affects the result.
    """

    solution: DiscreteSolution
    coarse: DiscreteSolution
    layout: Layout
    estimate: ErrorEstimate
    barriers: tuple[int, ...]


class Level(eqx.Module):
    """The grids of a run, and the settings from which they were chosen."""

    layout: Layout
    settings: RefinementLevel = eqx.field(static=True)


class GridRefinement(Refinement[Level, Comparison]):
    """Refines the grids of an analysis where the comparison with coarser ones points."""

    def __init__(self, analysis: DiscreteAnalysis, tolerance: float, is_adapted: bool) -> None:
        self.analysis, self.tolerance, self.is_adapted = analysis, tolerance, is_adapted
        self.scales, self.defers_derivatives = estimate_scales(analysis), False

    def first_level(self) -> Level:
        digits = min(math.log10(DEFAULT_TOLERANCE / self.tolerance), _HIGHEST_FIRST_LEVEL)
        level = self._level(RefinementLevel(digits))
        memory.require(level.layout.working_bytes, "run")
        # Derivatives compile anew for each mesh, so they are taken only on the final one.
        self.defers_derivatives = self.analysis.is_only_differentiated(level.layout)
        return level

    def attempt(self, level: Level) -> Attempt[Level, Comparison]:
        settings = level.settings
        if self.is_adapted:  # It has been refined for any barrier that matters.
            settings = settings._replace(barriers=tuple(range(len(self.scales.barriers))))
        differentiable = not self.defers_derivatives
        found = _attempt(self.analysis, self.scales, settings, level.layout, differentiable)
        return Attempt(level, found, _worst_error(found, self.analysis) / self.tolerance)

    def next_level(self, attempts: list[Attempt[Level, Comparison]]) -> Level | None:
        results, settings = [each.result for each in attempts], attempts[-1].level.settings
        checks = detach(self.scales.checks + results[-1].solution.checks)
        if any(check.fatal and not check.holds for check in checks):
            return None
        more = _next_level(settings, results, self.analysis, self.scales, self.tolerance)
        if more == settings:
            return None
        level = self._level(more)
        return level if level.layout.working_bytes <= _MOST_BYTES else None

    def comparable(
        self, attempts: list[Attempt[Level, Comparison]]
    ) -> list[Attempt[Level, Comparison]]:
        resolved = attempts[-1].level.settings.barriers
        return [each for each in attempts if each.level.settings.barriers == resolved]

    def checked(self, attempt: Attempt[Level, Comparison]) -> tuple[Comparison, list[Check]]:
        """The result of an attempt with its derivatives, and the checks on it."""
        best, scales, analysis = attempt.result, self.scales, self.analysis
        if self.defers_derivatives:
            best = best._replace(solution=analysis.solution(best.layout))
        crossed = [scales.barriers[index] for index in best.barriers]
        accuracy = _accuracy_checks(best.estimate, analysis, self.tolerance, crossed)
        if self.is_adapted or is_traced(attempt.excess):
            cells, lx = best.layout.cells, analysis.sampled.grid.lx
            accuracy += [each.is_resolved(cells, lx, self.tolerance) for each in scales.profiles]
        return best, [*scales.checks, *best.solution.checks, *accuracy]

    def _level(self, settings: RefinementLevel) -> Level:
        return Level(choose_layout(self.analysis.sampled, self.scales, settings), settings)


def _worst_error(attempt: Comparison, analysis: DiscreteAnalysis) -> Any:
    """The error by which attempts are ranked.

    The last need not be the best, for cells that go very far out can fill with round-off.
    """
    spill = attempt.estimate.spill if analysis.spreading_error else 0.0
    return numpy_for(attempt.estimate).maximum(max_abs(attempt.estimate.total), spill)


def _attempt(
    analysis: DiscreteAnalysis,
    scales: ProblemScales,
    refinement: RefinementLevel,
    grids: Layout,
    differentiable: bool,
) -> Comparison:
    solution = analysis.solution(grids, differentiable)
    fine, coarse = detach((solution, analysis.solution(grids.coarser(), differentiable=False)))
    grid = analysis.sampled.grid
    with np.errstate(all="ignore"):
        if analysis.counts_exits:
            estimate = _errors_in_the_exits(fine, coarse)
        elif analysis.is_integral:
            estimate = _errors_in_the_mass(fine.state, coarse.state)
        else:
            estimate = _errors_in_the_profile(
                fine, coarse, grid, analysis.with_f, grid.lx * scales.singular
            )
        crossed = []
        for index, barrier in enumerate([] if is_traced(fine) else scales.barriers):
            leak = _LEAST_LEAK if index in refinement.barriers else _USUAL_LEAK
            importance = barrier.importance(np.maximum(fine.durations, coarse.durations), leak)
            error = importance * barrier.error(fine.state, coarse.state, grid.lx)
            estimate = estimate._replace(barrier=np.maximum(estimate.barrier, error))
            if importance.max() > _SMALL_PART * DEFAULT_TOLERANCE:
                crossed.append(index)
    return Comparison(solution, coarse, grids, estimate, tuple(crossed))


def _next_level(
    refinement: RefinementLevel,
    attempts: list[Comparison],
    analysis: DiscreteAnalysis,
    scales: ProblemScales,
    tolerance: float,
) -> RefinementLevel:
    """The next refinement. It is unchanged if the tolerance is met, or if nothing would help."""
    last = attempts[-1].estimate
    if analysis.spreading_error and last.spill > _SMALL_PART * tolerance:
        if len(attempts) == 1 or last.spill < attempts[-2].estimate.spill / 2:
            return refinement._replace(further=refinement.further * _FURTHER)
        if last.spill > _LARGEST_SPILL:
            return refinement
    if max_abs(last.total) > tolerance and (crossed := attempts[-1].barriers):
        if new := set(crossed) - set(refinement.barriers):
            return refinement._replace(barriers=tuple(sorted(new.union(refinement.barriers))))
        round_off = max(scales.barriers[index].round_off for index in crossed)
        if max_abs(last.barrier) > tolerance and max_abs(last.barrier) < 3 * round_off:
            return refinement
    is_cheap, in_time = attempts[-1].layout.working_bytes < _CHEAP_BYTES, max_abs(last.in_time)
    if in_time > (2 * _SMALL_PART if is_cheap else 1) * tolerance and refinement.terms < MOST_TERMS:
        growth = 4 if in_time > _FAR_OFF else 2 if in_time > 5 * tolerance else 1.5
        refinement = refinement._replace(terms=min(round(refinement.terms * growth), MOST_TERMS))
        if in_time > _FAR_OFF:  # The other errors mean nothing yet.
            return refinement
    errors = [max_abs(attempt.estimate.on_the_grids) for attempt in attempts]
    is_stuck = len(errors) > 2 and errors[-1] > max(errors[-3:-1]) / 1.5
    if is_stuck or not errors[-1] > tolerance:
        return refinement
    # Halving cells does not help if they are smooth, or if it has just failed to.
    has_stalled = len(errors) > 1 and errors[-1] > errors[-2] / 2
    if has_stalled or last.cells.max() < errors[-1] / 4:
        refinement = refinement._replace(level=refinement.level + 1)
    return refinement._replace(edges=_refined_edges(attempts[-1], tolerance))


def _refined_edges(attempt: Comparison, tolerance: float) -> tuple[float, ...]:
    """The edges, after each rough cell has been halved up to three times."""
    edges = in_units_of_lx(np.asarray(attempt.layout.cells.edges), attempt.layout.lx)
    indicators = attempt.estimate.cells
    for _ in range(3):
        marked = indicators > tolerance / 2
        edges = halved(edges, marked)
        indicators = np.repeat(
            np.where(marked, indicators / _GAIN_OF_A_HALVING, indicators), 1 + marked
        )
    return tuple(edges)


def _accuracy_checks(
    estimate: ErrorEstimate,
    analysis: DiscreteAnalysis,
    tolerance: float,
    barriers: list[Barrier],
) -> list[Check]:
    what = "the mean exit time" if analysis.is_integral else "the density"
    what = "the escaped mass" if analysis.counts_exits else what
    causes = {
        what: (
            "The solution has structure that the method's grids cannot resolve, such as a very "
            "narrow beam or peak, filaments from weak collisions, or round-off at a tiny eps. "
            "Accept a larger tolerance, or widen the initial state."
        ),
        "f": (
            "f is narrow for its distance from v = 0, as when the drift eps^(2s-1)·E/friction is "
            'far above the thermal speed, or it has filaments. Use save="density".'
        ),
        "the evolution in time": (
            "The solution oscillates too often for one run. Stop earlier, and pass that solution "
            "as initial to a second run."
        ),
    }
    if analysis.last == np.inf and "open" in analysis.sampled.problem.ends:
        causes[what] += " With an open end, a steady state or a mean exit time may also not exist."
    if barriers:
        highest = max(barriers, key=lambda barrier: barrier.height)
        over_a_barrier = (
            f"The result depends on the flux over a barrier of {highest.height:.0f} kT at x = "
            f"{round(highest.top, 3) * analysis.sampled.grid.lx + 0:.3g}, which is so small that "
            f"round-off alone changes it by about {highest.round_off:.0e} of itself. With an "
            "error near 1, the result may be wrong by any factor. Solve for lower barriers and "
            "extrapolate by Arrhenius' law, or raise a small eps."
        )
        causes = dict.fromkeys(causes, over_a_barrier)
    in_density = numpy_for(estimate).maximum(estimate.density, estimate.barrier)
    errors = map(max_abs, (in_density, estimate.f, estimate.in_time))
    checks = [
        Check(
            error <= allowed * tolerance,
            error,
            f"DiscreteOrdinates resolves {name} only to {{value:.1e}}, and misses its tolerance of "
            f"{allowed * tolerance:g}. {cause}",
            in_v=True,
        )
        for (name, cause), error, allowed in zip(
            causes.items(), errors, (1, F_ALLOWANCE, 1), strict=True
        )
    ]
    if analysis.spreading_error:
        checks.append(
            Check(~(estimate.spill > _LARGEST_SPILL), 0, analysis.spreading_error, fatal=True)
        )
    return checks
