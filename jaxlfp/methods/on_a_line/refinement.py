"""The levels of resolution of a Fourier method on a line: its cells, its velocities and `refine`.

The first level is the user's grid, unless the initial state or the force is known to need more.
Derivations: "A method's own grid".
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...model import memory
from ...model.forces import Poisson
from ...model.grid import Grid
from ...model.problem import Equation, Problem
from ...model.profiles import Profile
from ...model.solution import Solution
from ...model.speeds import suitable_lv
from ...model.state import Outcome, OwnGrid
from ...stepping.resolution import cells_for_a_force
from ...support.arrays import xp
from ...support.checks import Check, Report, Severity, all_hold
from ...support.host import detach, finite_or, on_device
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_staging, is_traced, planning
from ..compiled import CompiledMethod, PreparedRun
from ..initial import Start
from ..interface import RefiningMethod, Request
from ..postprocess import without_negative_noise
from ..refinement import Attempt, Refinement
from .initial_state import InitialFunctions, Sampling
from .projection import ORDER
from .reporting import on_the_users_grid, with_the_exact_start
from .truncation import Damping

_FEWEST_WHEN_TAPERED = 512
_MOST_BYTES = 2**31  # No refinement goes past this.
_MOST_REFINE = 8
_STATIC = {"static": True}
_MOST_CELLS, _MOST_WITH_STEPS = 2**18, 2**12  # Explicit steps must shorten with the cells.
_ALGEBRAIC = 0.02  # Below this error, the rate of convergence can be told from two runs.
_FAR_OFF = 100  # Above this error/tolerance the cells are doubled, and below it raised by less.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LineLevel:
    """The resolution of a run on a line. Two levels are equal if they differ only in `in_xi`.

    Attributes:
        nx, lv: those of the method's own grid.
        refine: every panel of the quadratures is cut into this many.
        in_xi: the grid in ξ, for a method that has one.
    """

    nx: int = dataclasses.field(metadata=_STATIC)
    lv: float = dataclasses.field(metadata=_STATIC)
    refine: int = dataclasses.field(metadata=_STATIC)
    sampling: Sampling = dataclasses.field(default=Sampling(), metadata=_STATIC)
    in_xi: Any = dataclasses.field(default=None, compare=False)


class FourierMethod(RefiningMethod, CompiledMethod):
    """A compiled method with Fourier modes in x, of which it chooses the number."""

    refine: eqx.AbstractVar[int]

    @property
    def tolerance_in_x(self) -> float:
        """The largest relative error that its grid in x may cause."""
        return 1e-7

    def follows_jumps(self, problem: Problem, term: str, variable: str) -> bool:
        return (term, variable) == ("initial", "x") and self.max_refinements > 0

    def refinement(self, problem: Problem, grid: Grid, request: Request) -> Refinement:
        return LineRefinement(self, problem, grid, request)


class LineRefinement(Refinement[LineLevel, Any]):
    """Runs a method on its own grid, and raises the cells or `refine` when a check asks for it."""

    def __init__(
        self, method: FourierMethod, problem: Problem, grid: Grid, request: Request
    ) -> None:
        self.method, self.problem, self.grid, self.request = method, problem, grid, request
        self.functions = InitialFunctions(problem, grid)
        self.is_open, self.tolerance = "open" in problem.ends, method.tolerance_in_x
        self._prepared: dict[LineLevel, PreparedRun] = {}
        self._truncations: dict[LineLevel, tuple[Any, list[Check]]] = {}

    def first_level(self) -> LineLevel:
        grid, earlier = self.grid, self.problem.initial
        level = LineLevel(grid.nx, grid.lv, self.method.refine)
        if isinstance(earlier, Solution) and earlier.state.is_series:
            more = finite_or(detach(earlier.state).further_cells(), 0.0)
            cells = earlier.grid.nx + more * self.method.propagator.has_inertia
            level = dataclasses.replace(level, nx=max(grid.nx, earlier.grid.nx))
            level = _first(level, self._with_more_cells(level), lambda each: each.nx < cells)
        if not self.method.max_refinements:
            return level
        is_staged = is_staging()
        with planning():
            if grid.nx > 1 or self.is_open:
                level = self._planned_in_x(level, is_staged)
        if is_staged:
            return level
        return _first(level, self._with_finer_velocities(level), self._is_coarse_in_v)

    def _planned_in_x(self, level: LineLevel, is_staged: bool) -> LineLevel:
        """The fewest cells that hold the initial state and, under `jit`, the force."""
        if is_staged or _fails(c for c in self.prepared(level).start.checks if not c.in_v):
            sampling = self.functions.sampling(self.tolerance)
            nx = _FEWEST_WHEN_TAPERED if sampling.lx else level.nx
            level = dataclasses.replace(level, nx=nx, sampling=sampling)
        level = _first(level, self._with_more_cells(level), self._is_truncated)
        if is_staged and level.nx < (cells := self._cells_for_the_force()) < np.inf:
            return next((each for each in self._with_more_cells(level) if each.nx >= cells), level)
        return level

    def _is_truncated(self, level: LineLevel) -> bool:
        errors, checks = self._truncation(level)
        return errors is not None and _fails(checks[:1]) and self._cells_for_the_force() > 0

    def _is_coarse_in_v(self, level: LineLevel) -> bool:
        checks = self.prepared(level).start.checks
        return _fails(check for check in checks if check.in_v and check.severity is Severity.MISS)

    def attempt(self, level: LineLevel) -> Attempt[LineLevel, Any]:
        return self.judged(level, self.method_at(level).execute(self.prepared(level)))

    def judged(self, level: LineLevel, outcome: Outcome) -> Attempt[LineLevel, Outcome]:
        """The attempt with this outcome. Only an estimate in `error` can rank those that miss."""
        error = max_abs(outcome.fields.get("error", 0.0))
        return Attempt(level, outcome, outcome.final_report.raises * (2 + error / self.tolerance))

    def next_level(self, attempts: list[Attempt[LineLevel, Any]]) -> LineLevel | None:
        level, outcome, excess = attempts[-1]
        if excess == 0:
            return None
        if "error_in_x" in outcome.fields:
            errors = [float(each.result.fields["error_in_x"]) for each in attempts]
            return self.finer_in_x(level, errors, float(max_abs(outcome.fields["time_error"])))
        if outcome.final_report.failed or _fails(self.prepared(level).start.checks):
            return None
        return next(self._with_finer_velocities(level), None)

    def finer_in_x(self, level: LineLevel, errors: list[float], in_time: float) -> LineLevel | None:
        """More cells, if the last of these errors in x is too large and they may mend it."""
        error, tolerance = errors[-1], self.tolerance
        if error <= tolerance or in_time > max(error, tolerance) or np.isnan(errors[-2:]).sum() > 1:
            return None
        finer = list(self._with_more_cells(level))
        if not finer or not (needed := self._cells_for_the_force()):
            return None
        if needed > finer[-1].nx:
            # The force is not smooth, so in the end the error falls only as a power of nx.
            gain = errors[-2] / error if len(errors) > 1 and error < _ALGEBRAIC else np.inf
            if gain < 8 and error > tolerance * gain ** np.log2(finer[-1].nx / level.nx):
                return None
            needed = 2 * level.nx
        wanted = max(needed, level.nx * (1.3 if error < _FAR_OFF * tolerance else 2))
        return next((each for each in finer if each.nx >= wanted), finer[-1])

    def outcome(self, attempt: Attempt[LineLevel, Any]) -> Outcome:
        level, outcome, _ = attempt
        prepared, report = self.prepared(level), outcome.final_report
        fields = {name: z for name, z in outcome.fields.items() if name != "error_in_x"}
        truncation, checks = self._truncation(level)
        if checks:
            report = Report(checks).joined(report)
        own = None if truncation is None else OwnGrid(truncation=truncation)
        if prepared.grid is not self.grid:
            own = OwnGrid.of(prepared.grid, fields, truncation)
            fields = on_the_users_grid(outcome.state, fields, self.problem, prepared, self.grid)
        if self._starts_rough(level) and "density" in fields:
            fields = with_the_exact_start(fields, self.method, self.problem, self.grid)
        if own is not None:
            fields["own"] = on_device(own)
        return Outcome(without_negative_noise(fields), outcome.state, report=report)

    def is_default(self, level: LineLevel) -> bool:
        plain = LineLevel(self.grid.nx, self.grid.lv, self.method.refine)
        return level.in_xi is None and level == plain

    def method_at(self, level: LineLevel) -> Any:
        """The method with this level's settings. The level itself would cause new compilations."""
        if not self.method.is_adapted and level.refine == self.method.refine:
            return self.method
        return self.method.replacing("level", None).replacing("refine", level.refine)

    def own_grid(self, level: LineLevel) -> Grid:
        """The grid on which the initial state is sampled and, if it is periodic, solved."""
        # An adapted level may have been chosen for another grid, or for other ends.
        grid, lv = self.grid, self.grid.lv if self._has_its_velocities else level.lv
        if self.is_open and level.sampling.lx and not self.functions.has_arrays:
            own = level.nx, grid.nv, level.sampling.lx, lv
        else:
            own = max(level.nx, grid.nx), grid.nv, grid.lx, lv
        return grid if own == (grid.nx, grid.nv, grid.lx, grid.lv) else Grid(*own)

    def prepared(self, level: LineLevel) -> PreparedRun:
        """The equation and the initial state at this level."""
        if level not in self._prepared:
            problem, own = self.problem, self.own_grid(level)
            start = self.method_at(level).start(self.functions.moved_to(own, level.sampling), own)
            if checks := self.functions.window_checks(level.sampling):
                start = Start(start.state, start.time, checks + start.checks)
            grid = self.grid if self.is_open else own
            parts = Equation.of(problem, grid), grid, start, problem.start, self.request
            self._prepared = {level: PreparedRun(*parts)}
        return self._prepared[level]

    def fits(self, level: LineLevel) -> bool:
        """Whether a run at this level is within the limits of refinement."""
        own, request, method = self.own_grid(level), self.request, self.method_at(level)
        size = 0 if self.is_open else memory.saved(own, len(request.times), request.with_f)
        if not isinstance(self.problem.initial, Profile) or (request.with_f and not self.is_open):
            size += method.working_bytes(own, request.with_f)
        most = _MOST_CELLS if self.is_open or not _takes_steps(self.problem) else _MOST_WITH_STEPS
        return level.nx <= most and size <= _MOST_BYTES and memory.fits(size)

    def _with_more_cells(self, level: LineLevel) -> Iterator[LineLevel]:
        """The finer levels that fit. Their sizes are few, so that runs share their compilations."""
        sizes = (factor << power for power in itertools.count(2) for factor in (2, 3))
        finer = (dataclasses.replace(level, nx=nx) for nx in sizes if nx > level.nx)
        return itertools.takewhile(self.fits, finer)

    def _with_finer_velocities(self, level: LineLevel) -> Iterator[LineLevel]:
        """The levels with an lv that suits the problem, and then with ever more panels."""
        is_free = not self._has_its_velocities
        if level.refine == self.method.refine and level.lv == self.grid.lv and is_free:
            lv = suitable_lv(self.problem, self.grid, self.request.times[-1], slack=2)
            if (lv := self.functions.lv_at_its_jumps(lv)) != level.lv:
                yield (level := dataclasses.replace(level, lv=lv))
        while level.refine < _MOST_REFINE and self.fits(
            level := dataclasses.replace(level, refine=2 * level.refine)
        ):
            yield level

    def _cells_for_the_force(self) -> float:
        """As from `cells_for_a_force`."""
        if self.problem.force is None or self.is_open:
            return 1
        span = self.problem.start, self.request.times[-1]
        return cells_for_a_force(self.problem.force, self.grid, span, self.tolerance)

    @property
    def _has_its_velocities(self) -> bool:
        """Whether the initial state is an array or a solution, which keeps the user's lv."""
        return self.functions.has_arrays and not isinstance(self.problem.initial, Profile)

    @functools.cached_property
    def _damping(self) -> Damping:
        return Damping.of(self.problem, self.request.times, self.method.propagator.has_inertia)

    def _starts_rough(self, level: LineLevel) -> bool:
        """Whether the initial state is saved, though no series can give it."""
        return level.sampling.is_rough and self.request.times[0] == self.problem.start

    def _truncation(self, level: LineLevel) -> tuple[Any, list[Check]]:
        """`OwnGrid.truncation`, and the checks on it and on the quadrature of a projection."""
        if level not in self._truncations:
            self._truncations[level] = self._estimated_truncation(level)
        return self._truncations[level]

    def _estimated_truncation(self, level: LineLevel) -> tuple[Any, list[Check]]:
        own, projection = self.own_grid(level), level.sampling.projection
        errors: list[Any] = []
        checks: list[Check] = []
        if self.problem.has_point and not self.is_open and own.nx > 1:
            errors.append(self._damping.error(np.ones(1), (own.nx + 1) // 2, own.lx))
        for index, function in enumerate(self.functions.of_x if projection else ()):
            if projection is None or index in level.sampling.tables:
                continue
            modes, rougher = (
                detach(projection.modes(lambda x, f=function: f(x)[:, None], own, order))[:, 0]  # type: ignore[misc]
                for order in (ORDER, ORDER - 1)
            )
            kept = projection.exact_modes(own.nx)
            errors.append(self._damping.error(abs(modes), kept, own.lx))
            in_mass = safe_divide(max_abs((modes - rougher)[: min(kept, 64)]), max_abs(modes))
            message = (
                "The quadrature in x resolves the initial state only to {value:.1e}: it has too "
                "many jumps or thin features, or they have moved. Smooth it, or give an array."
            )
            checks.append(Check(in_mass <= 10 * self.tolerance, in_mass, message))
        if not errors:
            return None, self._checks_on_an_earlier_run()
        each = functools.reduce(xp.maximum, errors)
        error = max_abs(each[int(self._starts_rough(level)) :, : 1 + self.request.with_f])
        message = (
            f"{own.nx} cells resolve the solution only to {{value:.1e}}: a Point, a jump or a thin "
            "feature of the initial state has not yet spread. Save later times"
            + ', or use save="density"' * self.request.with_f
            + ', or use boundary="open"' * (self.problem.has_point and not self.is_open)
            + "."
        )
        return each / self.tolerance, [Check(error <= self.tolerance, error, message), *checks]

    def _checks_on_an_earlier_run(self) -> list[Check]:
        """Whether the waves that an earlier run has left out, and now would show, have decayed."""
        earlier = self.problem.initial
        if not isinstance(earlier, Solution) or earlier.own is None or self.is_open:
            return []
        if (before := detach(earlier.own.truncation)) is None:
            return []
        left = self._damping.error(np.ones(1), (earlier.grid.nx + 1) // 2, self.grid.lx)
        error = self.tolerance * before[-1, 1] * max_abs(left[:, : 1 + self.request.with_f])
        message = (
            "The run from which this one continues has resolved f only to {value:.1e}. Solve that "
            'one with save="f", or solve from the first time.'
        )
        return [Check(error <= self.tolerance, error, message)]


def _first(
    level: LineLevel, finer: Iterator[LineLevel], falls_short: Callable[[LineLevel], bool]
) -> LineLevel:
    """The first of these levels that does not fall short, or else the last."""
    while falls_short(level) and (following := next(finer, None)):
        level = following
    return level


def _takes_steps(problem: Problem) -> bool:
    return callable(problem.force) or isinstance(problem.force, Poisson)


def _fails(checks: Any) -> bool:
    """Whether any of these checks is known to fail."""
    holds = detach(all_hold(checks))
    return not is_traced(holds) and not holds
