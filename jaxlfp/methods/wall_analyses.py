"""The analyses between walls: the evolution, the steady state, the mean and the law of exits.

A method supplies a run at a level of resolution, and a coarser one that differs in every numerical
choice. This module compares the two, and puts the result on the user's grid.
"""

import abc
import dataclasses
import functools
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np

from ..model.state import Fields, Outcome, State
from ..support.arrays import xp
from ..support.checks import Check, Report, all_hold, refuse_early
from ..support.dual import level_of, nearby
from ..support.host import detach, on_device
from ..support.special import max_abs, safe_divide
from ..support.tracing import is_traced, is_transformed
from .cell_state import NodalMass
from .coefficients import force_at
from .comparison import DENSITY, MASSES, Comparison, Errors, F, Snapshots
from .interface import Request
from .refinement import Attempt, Level, Refinement
from .releases import SampledProblem
from .scope import Analysis

# Two runs differ by several times the error of the finer one, which is all that this must catch.
_CLEARLY_UNRESOLVED = 10
_MASSES_IN = {Analysis.EXIT_TIME: "the mean exit time", Analysis.STEADY: "the mass"}


class Trial(NamedTuple):
    """A run and a coarser one, with their differences. Only the first has derivatives.

    Attributes:
        comparison: of the two, or None if the analysis has no density.
    """

    fine: Snapshots
    coarse: Any = None
    errors: Errors = {}  # noqa: RUF012
    comparison: Any = None


class WallRefinement(Refinement[Level, Trial], Generic[Level]):
    """One request to a method for walls.

    Attributes:
        name: of the method.
        allowances: each error may be so many times the tolerance.
        elapsed: the saved times since the start, or one infinite time if there are none.
        can_refine: whether the level is free, and the numbers are known and valid.
        is_net: for each end, whether what leaves there is less what enters, and may be negative.
    """

    name: ClassVar[str]
    allowances: ClassVar[dict[str, float]]

    def __init__(
        self,
        sampled: SampledProblem,
        request: Request,
        tolerance: float,
        is_adapted: bool,
        checks: list[Check],
    ) -> None:
        self.problem, self.grid, self.scanned = sampled.problem, sampled.grid, sampled
        self.request, self.analysis, self.tolerance = request, request.analysis, tolerance
        if self.analysis is Analysis.EXIT_TIME and self.problem.is_fed:
            raise ValueError(
                "exit_time follows the initial particles, and cannot take a source or an Inflow. "
                'Leave the source out, and write "absorbing" for the Inflow.'
            )
        self.is_net = np.zeros(2, bool)
        self.has_density = self.analysis in (Analysis.TRANSIENT, Analysis.STEADY)
        self.elapsed = np.array([np.inf])
        if self.analysis is Analysis.TRANSIENT:
            self.elapsed = np.array(request.times) - self.problem.start
        self.checks = detach([*self.problem.medium.checks(), *checks, *sampled.checks])
        refuse_early(self.checks)
        is_known = sampled.is_known and not is_traced(request.until)
        self.can_refine = is_known and not is_adapted and _are_valid(self.checks)
        # Derivatives compile anew for each level, so they are taken only on the final one.
        self._defers_derivatives = self.can_refine and is_transformed()

    def elapsed_in(self, differentiable: bool) -> Any:
        """`elapsed`, with any derivatives of the times if the run is to have derivatives."""
        delays = self.request.delays if differentiable else None
        return self.elapsed if delays is None else self.elapsed + delays

    @abc.abstractmethod
    def run(self, level: Level, is_coarse: bool, differentiable: bool) -> Snapshots:
        """Solve at this level, or on the coarser grids that go with it."""

    @abc.abstractmethod
    def finer(self, attempts: list[Attempt[Level, Trial]]) -> Level | None:
        """As `next_level`, for a valid problem that may be refined."""

    @abc.abstractmethod
    def compared(self, fine: Snapshots) -> Comparison:
        """The comparison for a run that has a density."""

    @abc.abstractmethod
    def own_fields(self, attempt: Attempt[Level, Trial], fine: Snapshots, fields: Fields) -> Fields:
        """The fields on the user's grid, with f and any others of this method."""

    @abc.abstractmethod
    def own_checks(self, attempt: Attempt[Level, Trial]) -> list[Check]:
        """The checks for what both runs would miss."""

    @abc.abstractmethod
    def cause(self, name: str, attempt: Attempt[Level, Trial]) -> str:
        """Why one of the errors may be too large, and the remedy."""

    def differences(self, fine: Snapshots, other: Snapshots, comparison: Any) -> Errors:
        """The relative differences of two runs."""
        if self.has_density:
            return comparison.differences(other)
        if self.analysis is Analysis.EXITS:
            return {DENSITY: fine.value.distance(other.value)[None]}
        # The shares that leave by each wall are compared too, since two means may agree by chance.
        is_wall = np.array(self.problem.ends) != "open"
        shares = max_abs((fine.escape_rate - other.escape_rate) * is_wall, axis=-1)
        in_the_mean = safe_divide(abs(fine.value - other.value), abs(fine.value))
        return {MASSES: xp.maximum(shares, in_the_mean)}

    def estimate(self, level: Level, fine: Snapshots, coarse: Snapshots, comparison: Any) -> Errors:
        """The errors of the finer run."""
        return self.differences(fine, coarse, comparison)

    def worst(self, errors: Errors) -> Any:
        """For each time, the largest of these errors over its allowance."""
        scaled = (error / self.allowances[name] for name, error in errors.items())
        return functools.reduce(xp.maximum, scaled)

    def attempt(self, level: Level) -> Attempt[Level, Trial]:
        with np.errstate(all="ignore"):
            fine = self.run(level, False, not self._defers_derivatives)
            if not (self.can_refine or self.request.with_errors):
                return Attempt(level, Trial(fine), 0.0)
            # Dual numbers cost little more than values, so their derivatives are compared too.
            coarse = self.run(level, True, level_of(fine) > 0)
            found = []
            for one, other in detach(nearby((_on_fixed_cells(fine), _on_fixed_cells(coarse)))):
                comparison = self.compared(one) if self.has_density else None
                found.append((self.estimate(level, one, other, comparison), comparison))
            errors, comparison = found[0]
            for more, _ in found[1:]:
                errors = {k: xp.maximum(z, more.get(k, 0.0)) for k, z in errors.items()}
        excess = max_abs(self.worst(errors)) / self.tolerance
        return Attempt(level, Trial(fine, detach(coarse), errors, comparison), excess)

    def next_level(self, attempts: list[Attempt[Level, Trial]]) -> Level | None:
        may_help = self.can_refine and _are_valid(attempts[-1].result.fine.checks)
        return self.finer(attempts) if may_help else None

    def outcome(self, attempt: Attempt[Level, Trial]) -> Outcome:
        fine, coarse, errors, _ = attempt.result
        with np.errstate(all="ignore"):
            if self._defers_derivatives:
                fine = self.run(attempt.level, False, True)
            checks = [*self.checks, *fine.checks]
            checks += [*self.own_checks(attempt), *self._tolerances(attempt)] if errors else []
            if self.analysis is Analysis.EXITS:
                laws = {"law": fine.value} | ({"coarse_law": coarse.value} if errors else {})
                return Outcome(on_device(laws), State(), report=Report(checks))
            if self.analysis is Analysis.EXIT_TIME:
                mean = xp.maximum(fine.value, 0.0)
                return Outcome(on_device({"exit_time": mean}), State(), checks)
            state, last = self._states(fine, attempt.result)
            fields: Fields = {"frames": state.content}
            if not errors:
                return Outcome(on_device(fields), on_device(last), report=Report(checks))
            fine = fine._replace(state=state)
            fields = self.own_fields(attempt, fine, fields | self._fields(fine, attempt.result))
        return Outcome(on_device(fields), on_device(last), checks)

    def _states(self, fine: Snapshots, trial: Trial) -> tuple[Any, Any]:
        """The state at all times and at the last, of which no mass that has gone is negative."""
        allowed = _CLEARLY_UNRESOLVED * self.allowances[DENSITY] * self.tolerance
        unresolved = trial.comparison.unresolved(trial.coarse, allowed) if trial.errors else None
        state = dataclasses.replace(
            fine.state, is_positive=self.scanned.is_positive, unresolved=unresolved
        )
        values, gone, last = state.content.values, state.content.gone, fine.last
        # Mass crosses other ends in both directions.
        is_reported = np.append(state.is_wall & ~self.is_net, True)
        kept = xp.where(is_reported, state.clipped(gone), gone)
        # What that adds is taken from all the rest, so the total stays the same.
        total = (state.cells.weights * state.nodal_density).sum((-2, -1)) + kept.sum(-1)
        factor = 1 - safe_divide((kept - gone).sum(-1), total)
        content = NodalMass(values * factor[:, None, None, None], kept * factor[:, None])
        final = NodalMass((values[-1] if last is None else last) * factor[-1], content.gone[-1])
        return state.at_frame(content), state.at_frame(final)

    def _fields(self, fine: Snapshots, trial: Trial) -> Fields:
        """The fields of a `Solution` that both methods have."""
        x, state = self.scanned.reported, fine.state
        # The error is stated on the scale of the density's, but no smaller one is magnified.
        stated = {
            name: error
            * min(self.allowances[name], self.allowances[DENSITY])
            * (1 if name == MASSES else trial.comparison.leeway)
            for name, error in trial.errors.items()
        }
        density = state.density_at(x)[0]
        fields = {"density": density, "error": self.worst(stated)}
        if state.is_wall.any():
            rates = xp.where(self.is_net, fine.escape_rate, state.clipped(fine.escape_rate))
            fields["escape_rate"] = rates * state.is_wall
        if self.analysis is Analysis.TRANSIENT:
            fields |= {"escaped": state.escaped} if state.is_wall.any() else {}
            fields |= {} if self.problem.loss is None else {"lost": state.content.gone[:, 2]}
        if self.problem.force is not None:
            fields["E"] = force_at(self.problem, x) * np.ones(density.shape)
        return fields

    def _tolerances(self, attempt: Attempt[Level, Trial]) -> list[Check]:
        """Whether each error is within its allowance. A likelihood judges its own terms."""
        checks = []
        for name, errors in attempt.result.errors.items():
            what = _MASSES_IN.get(self.analysis, name) if name == MASSES else name
            goal, error = self.allowances[name] * self.tolerance, max_abs(errors)
            message = (
                f"{self.name} resolves {what} only to {{value:.1e}}, and misses its tolerance of "
                f"{goal:g}. {self.cause(name, attempt)}"
            )
            checks.append(Check(error <= goal, error, message, in_v=name in (DENSITY, F)))
        return [] if self.analysis is Analysis.EXITS else checks


def has_mass_for_an_exit_time(mass: Any) -> Check:
    """The check that the initial mass is above 0."""
    message = "The initial state has a mass of {value:g}, but an exit time needs one above 0."
    return Check(mass > 0, mass, message, fatal=True)


def _on_fixed_cells(run: Snapshots) -> Snapshots:
    """A run in the coordinate in which its cells are fixed, where derivatives can be compared."""
    if run.state is None or not level_of(cells := run.state.cells):
        return run
    content, stretch = run.state.content, cells.widths / detach(cells.widths)
    content = NodalMass(content.values * stretch[:, None, None], content.gone)
    state = dataclasses.replace(run.state, cells=detach(cells), content=content)
    return run._replace(state=state, shortened=run.shortened and _on_fixed_cells(run.shortened))


def _are_valid(checks: Any) -> bool:
    return bool(all_hold(check for check in detach(list(checks)) if check.fatal))
