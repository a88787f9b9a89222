"""A run of `DiscreteOrdinates`, and the adaptive refinement of its grids.

Each run is compared with one on coarser grids and with a shorter series in time. The grids are
refined where the estimate points, until it meets the tolerance. Derivations: "DiscreteOrdinates".
"""

import dataclasses
import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ...integrals.cells import Cells
from ...integrals.octaves import OctaveGrid
from ...model import memory
from ...model.grid import velocities
from ...model.profiles import ThermalTerm
from ...model.state import COLD, Fields
from ...support.arrays import xp
from ...support.checks import Check, refuse_early
from ...support.host import detach, finite_or, on_host
from ...support.motion import moved
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_traced
from ..cell_state import NodalMass
from ..comparison import (
    COMPARED_POINTS,
    DENSITY,
    FLUX,
    MASSES,
    NEARLY_EMPTY,
    Comparison,
    Errors,
    F,
    Snapshots,
)
from ..exit_law import ExitLaw
from ..interface import Request
from ..refinement import Attempt
from ..scope import Analysis
from ..wall_analyses import Trial, WallRefinement
from . import steady_states
from .barriers import Barrier, has_one_well
from .distribution import MeshState
from .grid_selection import MANY_RAYS, RefinementLevel, choose_layout, halved, in_units_of_lx
from .grids import Layout
from .projection import KineticProblem
from .scales import estimate_scales
from .solves import FEWEST_TERMS, MOST_TERMS, solve_transient, weeks_series

DEFAULT_TOLERANCE = 1e-3

_IN_TIME, _OVER_A_BARRIER = "the evolution in time", "the density on a barrier"
_CHEAP_BYTES = 2**27  # An attempt of this size takes about a second.
_MOST_BYTES = 2**31  # No refinement goes past this. Such an attempt takes up to a minute.
_SMALL_PART = 0.1  # An error that is cheap to lower is held to this share of the tolerance.
_FAR_OFF = 0.05  # A series with this error needs many more terms.
# With this share of the mass in the last cells, the particles are not confined.
_LARGEST_SPILL = 0.02
_TOO_FINE = (
    "The solution has structure that the method's grids cannot resolve, such as a very narrow beam "
    "or peak, filaments from weak collisions, a point of the grid at a point source, or round-off "
    "at a tiny eps. Accept a larger tolerance, or widen the initial state."
)
_CAUSES = {
    F: (
        "f is narrow for its distance from v = 0, as when the drift eps^(2s-1)·E/friction is far "
        'above the thermal speed, or it has filaments. Use save="density".'
    ),
    _IN_TIME: (
        "The solution oscillates too often for one run. Stop earlier, and pass that solution as "
        "initial to a second run."
    ),
}


class Level(eqx.Module):
    """The grids of a run, and the settings from which they were chosen."""

    layout: Layout
    settings: RefinementLevel = eqx.field(static=True)


Attempts = list[Attempt[Level, Trial]]


class GridRefinement(WallRefinement[Level]):
    """Refines the grids where the comparison with coarser ones points."""

    name = "DiscreteOrdinates"
    allowances: ClassVar[dict[str, float]] = {
        MASSES: 1,
        DENSITY: 1,
        F: 2,
        FLUX: 10,
        _IN_TIME: 1,
        _OVER_A_BARRIER: 1,
    }

    def __init__(
        self, sampled: KineticProblem, request: Request, tolerance: float, is_adapted: bool
    ) -> None:
        super().__init__(sampled, request, tolerance, is_adapted, [])
        if self.analysis is Analysis.EXITS:
            if is_traced(request.until):
                raise TypeError(
                    "DiscreteOrdinates cannot take exits whose times are traced. Let the function "
                    "use the Exits from outside, and do not pass them as arguments of jit or vmap."
                )
            self.exit_times = OctaveGrid(8, min(max(request.octaves - 1, 4), 16))
            self.elapsed = request.until * self.exit_times.times
        self.sampled, self.is_adapted = sampled, is_adapted
        self.with_f = request.with_f and self.has_density
        self.scales = estimate_scales(sampled, self.analysis, self.elapsed, self.with_f)

    def run(self, level: Level, is_coarse: bool, differentiable: bool) -> Snapshots:
        sampled, layout = self.sampled, level.layout.coarser() if is_coarse else level.layout
        if differentiable and sampled.motion is not None:
            cells = Cells(moved(layout.cells.edges, sampled.motion), layout.cells.order)
            layout = dataclasses.replace(layout, cells=cells)
        terms, checks = sampled.terms(layout)
        initial, more = sampled.masses(sampled.initial, layout)
        mass, checks = (layout.cells.weights[..., None] * initial).sum(), checks + more
        gone, first_mass = sampled.initial.accounts(mass)
        inputs = terms, initial, mass, gone, first_mass
        terms, initial, mass, gone, first_mass = inputs if differentiable else detach(inputs)
        checks += self._solvability(terms, mass)
        refuse_early(checks)
        if self.analysis is Analysis.STEADY:
            saved, last, durations = steady_states.steady(sampled, terms, mass, layout, self.with_f)
            first_mass = None if self.problem.is_fed else mass
        elif self.analysis is Analysis.EXIT_TIME:
            start = safe_divide(initial, mass)
            saved, durations, is_finite = steady_states.residence(sampled, terms, start, layout)
            checks, first_mass, last = [*checks, is_finite], None, None
        else:
            series = weeks_series(self.elapsed_in(differentiable), layout.terms)
            options = self.with_f, layout.imbalance, layout.is_late
            (saved, last), durations = (
                solve_transient(terms, initial, gone, series, *options),
                self.elapsed,
            )

        def snapshots(index: int) -> Snapshots:
            values, gone, flux, rates = (on_host(each)[index] for each in saved)
            state = MeshState(
                layout.cells,
                NodalMass(values, gone),
                first_mass,
                *self.problem.ends,
                layout.ordinates,
            )
            value: Any = state.mass()[0] if self.analysis is Analysis.EXIT_TIME else None
            if self.analysis is Analysis.EXITS:
                value = self._law(state, rates, stencil=6 if is_coarse else 8)
            return Snapshots(state, rates, on_host(last), flux, value, None, checks, durations)

        has_series = np.isfinite(self.elapsed[0]) and not is_coarse
        return snapshots(0)._replace(shortened=snapshots(1) if has_series else None)

    def _solvability(self, terms: Any, mass: Any) -> list[Check]:
        """The checks, made before the solve, that a solution exists."""
        if self.analysis is Analysis.STEADY:
            return steady_states.has_a_steady_state(self.problem, terms)
        if self.analysis is Analysis.EXIT_TIME:
            return steady_states.has_an_exit_time(self.problem, terms, mass)
        is_spread = (self.elapsed[0] > 0) & terms.law.acts.any()
        return [
            Check(is_spread | (term.width != 0), 0, COLD, fatal=True)
            for term in self.sampled.initial.terms
            if self.with_f and not isinstance(term, ThermalTerm)
        ]

    def _law(self, state: MeshState, rates: Any, stencil: int) -> ExitLaw:
        """The `ExitLaw` of a run, interpolated in time from `stencil` points."""
        mass, gone = state.mass(), state.content.gone
        rates = xp.pad(rates, ((0, 0), (0, 1))) / mass[0]
        is_wall = np.append(np.array(self.problem.ends) == "absorbing", False)
        # The mass still inside at the end is split evenly between the walls: only its sum is used.
        remaining = (
            (gone[-1] - gone) * np.append(state.is_wall, True) + mass[-1] * is_wall / is_wall.sum()
        ) / mass[0]
        grid = dataclasses.replace(self.exit_times, stencil=stencil)
        return ExitLaw.of(grid, np.asarray(self.elapsed[-1]), remaining, rates, is_wall)

    def compared(self, fine: Snapshots) -> Comparison:
        clearance, rate = self.scales.clearance * self.grid.lx, self.scales.crossing_rate
        if set(self.problem.ends) <= {"specular", "periodic"}:
            # The fastest particles cross again and again. Their fluxes cancel only slowly, and the
            # error in that is judged by the mass that it would have moved.
            in_the_time = 10 * (detach(self.sampled.medium.s) < 1) / (self.elapsed + 1e-300)
            rate = xp.maximum(rate, in_the_time)
        return Comparison(fine, self.sampled, self.elapsed, clearance, self.with_f, rate)

    def differences(self, fine: Snapshots, other: Snapshots, comparison: Any) -> Errors:
        if self.analysis is not Analysis.EXITS:
            return super().differences(fine, other, comparison)
        change = max_abs(fine.state.content.gone - other.state.content.gone, axis=-1)
        return {MASSES: safe_divide(change, abs(fine.state.mass()[0]))}

    def estimate(self, level: Level, fine: Snapshots, coarse: Snapshots, comparison: Any) -> Errors:
        errors = self.differences(fine, coarse, comparison)
        if fine.shortened is not None:
            errors[_IN_TIME] = self.worst(self.differences(fine, fine.shortened, comparison))
        for barrier, importance in self._crossed(level, fine, coarse).items():
            error = importance * self.scales.barriers[barrier].error(
                fine.state, coarse.state, self.grid.lx
            )
            errors[_OVER_A_BARRIER] = np.maximum(errors.get(_OVER_A_BARRIER, 0.0), error)
        return errors

    def _crossed(self, level: Level, fine: Snapshots, coarse: Snapshots) -> dict[int, Any]:
        """For each barrier that matters, the share of a well that has crossed by each time."""
        if not self.scales.barriers or is_traced(fine := detach(fine)):
            return {}
        durations = np.maximum(fine.durations, coarse.durations)
        shares = {
            index: barrier.importance(
                durations, self.is_adapted or index in level.settings.barriers
            )
            for index, barrier in enumerate(self.scales.barriers)
        }
        return {k: v for k, v in shares.items() if v.max() > _SMALL_PART * DEFAULT_TOLERANCE}

    def own_fields(self, attempt: Attempt[Level, Trial], fine: Snapshots, fields: Fields) -> Fields:
        x, (plain, coarse, *_) = self.sampled.reported, attempt.result
        fields["flux"], others = fine.flux_at(x), filter(None, (coarse, detach(plain.shortened)))
        changes = (detach(fields["flux"]) - other.flux_at(detach(x)) for other in others)
        fields["flux_error"] = sum(max_abs(change, axis=-1) for change in changes)
        if self.with_f:
            fields["f"] = fine.state.f_on(x, velocities(self.grid.nv, self.grid.lv))
        return fields

    def own_checks(self, attempt: Attempt[Level, Trial]) -> list[Check]:
        cells, variations = attempt.level.layout.cells, self.sampled.variations
        checks = [
            each.is_resolved(cells, self.grid.lx, self.tolerance)
            for each in ([] if self.can_refine else variations)
        ]
        if callable(self.problem.force) and not (self.sampled.is_known or self.is_adapted):
            duration = detach(attempt.result.fine.durations).max()
            checks.append(has_one_well(self.sampled, duration * self.scales.crossing_rate))
        if self._must_be_confined(attempt.level):
            message = steady_states.SPREADS[self.analysis]
            checks.append(Check(~(_spill(attempt) > _LARGEST_SPILL), 0, message, fatal=True))
        return checks

    def cause(self, name: str, attempt: Attempt[Level, Trial]) -> str:
        if crossed := self._barriers(attempt):
            return max(crossed, key=lambda barrier: barrier.height).cause(self.grid.lx)
        if attempt.level.settings.is_late:
            return (
                f"{_CAUSES.get(name, _TOO_FINE)} Almost no mass is left at the last times, and the "
                "tolerance is relative to that. Earlier times may need no more."
            )
        if np.isfinite(self.elapsed[0]) or "open" not in self.problem.ends or name in _CAUSES:
            return _CAUSES.get(name, _TOO_FINE)
        return (
            f"{_TOO_FINE} With an open end, a steady state or a mean exit time may also not exist, "
            "or near s = 1/2 depend on particles that come back from too far away."
        )

    def _barriers(self, attempt: Attempt[Level, Trial]) -> list[Barrier]:
        crossed = self._crossed(attempt.level, *attempt.result[:2])
        return [self.scales.barriers[index] for index in crossed]

    def _must_be_confined(self, level: Level) -> bool:
        """Whether the result exists only if little mass reaches the last cell at an open end."""
        is_endless = not np.isfinite(self.elapsed[0]) and "open" in self.problem.ends
        return is_endless and not self.problem.is_fed and level.layout.cut_offs is None

    def first_level(self) -> Level:
        digits = min(math.log10(DEFAULT_TOLERANCE / self.tolerance), 2.0)
        # The waves that make up a Point oscillate until friction has stopped the particles. The
        # short ones cancel in the density, but not in f.
        terms, peak = FEWEST_TERMS, self.scales.peak
        if self.has_density and peak is not None and finite_or(peak.in_flight, 0.0) > 0.5:
            terms += 32 * (1 + 2 * self.with_f + bool(finite_or(peak.rays, 0.0) > MANY_RAYS))
        level = self._level(RefinementLevel(digits, terms=terms, is_late=self.scales.empties))
        memory.require(level.layout.working_bytes, "run")
        return level

    def comparable(self, attempts: Attempts) -> Attempts:
        # Errors from before a barrier or a late decay was resolved mean nothing.
        last = attempts[-1].level.settings
        return [
            each
            for each in attempts
            if (each.level.settings.barriers, each.level.settings.is_late)
            == (last.barriers, last.is_late)
        ]

    def finer(self, attempts: Attempts) -> Level | None:
        if (settings := self._next_settings(attempts)) == attempts[-1].level.settings:
            return None
        level = self._level(settings)
        return level if level.layout.working_bytes <= _MOST_BYTES else None

    def _level(self, settings: RefinementLevel) -> Level:
        return Level(choose_layout(self.sampled, self.scales, settings), settings)

    def _next_settings(self, attempts: Attempts) -> RefinementLevel:
        """The next settings. They are unchanged if the tolerance is met, or nothing would help."""
        (level, trial, excess), tolerance = attempts[-1], self.tolerance
        settings, errors = level.settings, {k: max_abs(v) for k, v in trial.errors.items()}
        spill = _spill(attempts[-1]) if self._must_be_confined(level) else 0.0
        if excess > 1 and spill > _SMALL_PART * tolerance:
            if len(attempts) == 1 or spill < _spill(attempts[-2]) / 2:
                return settings._replace(further=256 * settings.further)
            if spill > _LARGEST_SPILL:
                return settings
        if excess > 1 and (crossed := self._crossed(level, trial.fine, trial.coarse)):
            if new := set(crossed) - set(settings.barriers):
                return settings._replace(barriers=tuple(sorted(new.union(settings.barriers))))
            round_off = max(self.scales.barriers[index].round_off for index in crossed)
            if tolerance < errors[_OVER_A_BARRIER] < 3 * round_off:
                return settings
        is_late = self.has_density and trial.comparison.survival.min() < NEARLY_EMPTY
        if excess > 1 and is_late and not settings.is_late:
            return settings._replace(is_late=True)

        is_cheap, in_time = level.layout.working_bytes < _CHEAP_BYTES, errors.get(_IN_TIME, 0.0)
        if in_time > (0.5 if is_cheap else 1) * tolerance and settings.terms < MOST_TERMS:
            growth = 4 if in_time > _FAR_OFF else 2 if in_time > 5 * tolerance else 1.5
            settings = settings._replace(terms=min(round(settings.terms * growth), MOST_TERMS))
            if in_time > _FAR_OFF:  # The other errors mean nothing yet.
                return settings
        past = [
            max_abs(self.worst({k: v for k, v in each.result.errors.items() if k != _IN_TIME}))
            for each in attempts
        ]
        # Only two whole levels without progress show that nothing helps.
        levels = np.array([each.level.settings.level for each in attempts])
        earlier = np.array(past)[levels < settings.level - 1.5]
        is_stuck = earlier.size and past[-1] > earlier[-1] / 1.5
        if is_stuck or not past[-1] > tolerance:
            return settings
        # Halving cells does not help if they are smooth, or if it has just failed to.
        indicators = self._roughness(trial)
        has_stalled = len(past) > 1 and past[-1] > past[-2] / 2
        if has_stalled or indicators.max() < max(past[-1] / 4, tolerance / 2):
            settings = settings._replace(level=settings.level + 1)
        edges = in_units_of_lx(np.asarray(level.layout.cells.edges), self.grid.lx)
        for _ in range(3):  # A halving lowers the cubic term of a cell by 8.
            marked = indicators > tolerance / 2
            edges = halved(edges, marked)
            indicators = np.repeat(np.where(marked, indicators / 8, indicators), 1 + marked)
        return settings._replace(edges=tuple(edges.tolist()))

    def _roughness(self, trial: Trial) -> Any:
        """For each cell, its highest Legendre coefficient relative to the solution's size."""
        state, compared = detach(trial.fine.state), trial.comparison
        cells, highest = state.cells, state.cells.element.to_legendre[-1] @ state.content.values
        if compared is None:
            # The solution is rough just after a release, but the exits are not.
            masses = highest[len(highest) // 2 :].sum(-1) * cells.widths
            return max_abs(safe_divide(masses, abs(state.mass()[0])), axis=0)
        indicators: Any = safe_divide(
            abs(highest.sum(-1)), compared.by_cell(compared.scale).max(-1)
        )
        if self.with_f:
            in_f = max_abs(highest @ state.ordinates.to_density(compared.v).T, axis=-1)
            in_f = safe_divide(in_f, self.allowances[F] * compared.f_size[:, None])
            indicators = np.maximum(indicators, in_f * self._in_proportion(cells.widths))
        # A singularity, as at a wall, is never smooth. It counts for less as its cell shrinks.
        is_judged = compared.by_cell(compared.is_judged).any(-1)
        weights = np.where(is_judged, 1.0, self._in_proportion(cells.widths))
        weights *= abs(cells.x[:, 0]) < 16 * self.scales.extent * self.grid.lx
        return max_abs(indicators * weights / compared.leeway[:, None], axis=0)

    def _in_proportion(self, widths: np.ndarray) -> np.ndarray:
        """These widths over the distance between the compared points, and at most 1."""
        return np.minimum(widths * max(COMPARED_POINTS, self.grid.nx) / (2 * self.grid.lx), 1.0)


def _spill(attempt: Attempt[Level, Trial]) -> Any:
    """The share of the mass that is in the last cells at the open ends, unless it is noise."""
    state = detach(attempt.result.fine.state)
    masses = state.cells.weights * state.nodal_density[0]
    last = masses[np.array([0, -1])[np.array(state.kinds_of_ends()) == "open"]]
    return safe_divide(last.sum(), abs(masses).sum()) * (2 * last.sum() > abs(last).sum())
