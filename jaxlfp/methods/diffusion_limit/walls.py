"""The analyses of the limit equation between walls, and the refinement of their lattice.

Each result is compared with that on the next coarser lattice, and the lattices are refined until
the two agree. Derivations: "The limit between walls".
"""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...integrals.cells import Cells
from ...integrals.octaves import OctaveGrid
from ...model.grid import Grid, centres, velocities
from ...model.problem import Problem
from ...model.state import Fields, Outcome, State
from ...support.checks import Check, Report, all_hold, refuse_early
from ...support.host import Numbers, detach, numpy_for, on_device, on_host
from ...support.special import max_abs, relative
from ...support.tracing import is_concrete, is_traced, is_transformed
from ...velocity.equilibrium import stable_density
from ..cell_state import COMPARED_POINTS, NEARLY_EMPTY, NodalMass, has_mass_for_an_exit_time
from ..exit_law import ExitLaw
from ..interface import Request
from ..refinement import Attempt, Refinement
from ..scope import Analysis
from .chain import GONE, NODES, Chain, evolve, exit_table, residence
from .lattice import Lattice, Resolution, lattice, position
from .local_equilibrium import LimitState
from .scales import first_resolution
from .stretching import LimitProblem

DEFAULT_TOLERANCE = 1e-5
DENSITY_ALLOWANCE = 100
"""A density, in x or in the time of an exit, may have this many times the tolerance."""

_ORDER = 6  # Of the polynomial between two nodes, in which a solution keeps the density.
_SMALLEST_ESTIMATE = 1e-7  # Below this, the error does not fall steadily from level to level.
_OCTAVES_IN_A_GROUP = 6
_TOO_SHARP = (
    "The solution is too sharp for the method's grid. The usual causes are a time very soon "
    "after the release from a Point, a strong force where s is near 1/2 or below, skew near s = "
    "1/2, or a thin feature. Accept a larger tolerance, or save later times."
)


class Result(NamedTuple):
    """What an analysis gives on one lattice."""

    fields: Fields
    state: Any


class Errors(NamedTuple):
    """The relative errors of a result: in probabilities or a mean time, and in a density."""

    integrals: Any
    density: Any

    @property
    def worst(self) -> Any:
        """The largest error, with the density's divided by its allowance."""
        return numpy_for(self).maximum(
            max_abs(self.integrals), max_abs(self.density) / DENSITY_ALLOWANCE
        )


class LimitAnalysis(abc.ABC):
    """One kind of request.

    Attributes:
        traced_level: the level of the lattice where traced numbers prevent refinement.
        most_nodes: the size at which refinement stops, at the default tolerance.
        names: what a warning calls each of the two `Errors`, or () for no warnings.
    """

    traced_level, most_nodes, has_density = 3, 1200, True
    names: tuple[str, ...] = "the escaped mass", "the density"

    def __init__(self, problem: Problem, grid: Grid, request: Request) -> None:
        self.problem, self.grid, self.request = problem, grid, request

    @property
    def elapsed(self) -> Any:
        """The times that the lattice must suit."""
        return np.zeros(1)

    @abc.abstractmethod
    def result(self, sampled: LimitProblem, resolution: Resolution, is_coarse: bool) -> Result:
        """Solve on one lattice. The coarse run of a pair also takes cruder steps in time."""

    @abc.abstractmethod
    def errors(self, sampled: LimitProblem, fine: Result, coarse: Result) -> Errors:
        """Compare two results without derivatives."""

    def checks(self, sampled: LimitProblem) -> list[Check]:
        """The checks that the problem has an answer to this request."""
        return []

    def output_fields(self, sampled: LimitProblem, fine: Result, coarse: Result | None) -> Fields:
        """The fields of the outcome."""
        return fine.fields


class DensityAnalysis(LimitAnalysis):
    """The density at some times, or in the steady state."""

    def state(
        self, sampled: LimitProblem, nodes: Lattice, chain: Chain, masses: Any, gone: Any
    ) -> LimitState:
        """The state at each time, with exactly the mass of the nodes."""
        problem, lx, xp = self.problem, self.grid.lx, numpy_for(chain, masses)
        inner = detach(sampled.x(position(nodes.g, nodes.ends)))
        walls = [side * lx for side, end in zip((-1, 1), nodes.ends, strict=True) if end != "open"]
        if is_traced(inner):
            edges = xp.concatenate([np.array(walls[:1]), inner, np.array(walls[1:])])
        else:
            edges = np.unique(np.concatenate([walls, inner, lx * sampled.jumps]))
        cells = Cells(edges, _ORDER)
        values = sampled.density(nodes, chain, masses, cells.x)
        defect = masses.sum(-1) - (values * cells.weights).sum((-2, -1))
        sizes = abs(detach(values))
        values += sizes * relative(defect, (sizes * cells.weights).sum((-2, -1)))[:, None, None]
        earlier, medium = sampled.releases[0].earlier, sampled.medium
        first = chain.start.sum() if earlier is None else earlier.first_mass
        speed = _thermal_speed(sampled, cells.x) * np.ones(cells.x.shape)
        content, first = NodalMass(values[..., None], gone), None if problem.is_fed else first
        return LimitState(cells, content, first, *problem.ends, speed, medium.s, medium.skew)

    def errors(self, sampled: LimitProblem, fine: Result, coarse: Result) -> Errors:
        state, lx, xp = fine.state, self.grid.lx, numpy_for(fine, coarse)
        sources = [point.at for each in sampled.releases[1:] for point in sampled.points(each)]
        walls = np.array([-lx, lx])[state.is_wall]
        singular = xp.concatenate([walls, lx * sampled.jumps, xp.array(sources, float)])
        # A narrow peak may fall between the points of the grid, so the nodes are compared too.
        own = (state.cells.edges[1:] + state.cells.edges[:-1]) / 2
        x = xp.concatenate([centres(self.grid.nx, lx), centres(COMPARED_POINTS, lx), own])
        is_clear = (abs(x[:, None] - singular) >= 0.99 * lx / COMPARED_POINTS).all(-1) & (
            abs(x) < lx
        )
        is_judged = is_clear | (np.arange(len(x)) < self.grid.nx)
        density, other = (each.state.density_at(x)[0] * is_judged for each in (fine, coarse))
        gone, inside = abs(state.content.gone).sum(-1), abs(state.mass())
        floor = NEARLY_EMPTY * (gone + inside) / (2 * lx) * (state.first_mass is not None)
        size = xp.maximum(max_abs(density, axis=-1), floor)
        changes = state.escaped - coarse.state.escaped, state.mass() - coarse.state.mass()
        in_masses = xp.maximum(max_abs(changes[0], axis=-1), abs(changes[1]))
        in_density = relative(max_abs(density - other, axis=-1), size)
        return Errors(relative(in_masses, gone + inside), in_density)

    def output_fields(self, sampled: LimitProblem, fine: Result, coarse: Result | None) -> Fields:
        fields, state = fine.fields | {"frames": fine.state.content}, fine.state
        if not self.request.with_errors:
            return fields
        x, medium = centres(self.grid.nx, self.grid.lx), sampled.medium
        density, force = state.density_at(x)[0], sampled.term("force", x)
        fields["density"] = density
        if self.problem.force is not None:
            fields["E"] = force * np.ones(density.shape)
        if self.request.with_f:
            speed = _thermal_speed(sampled, x)[..., None]
            drift = (medium.delta / medium.eps * force / sampled.term("friction", x))[..., None]
            scaled = (velocities(self.grid.nv, self.grid.lv) - drift) / speed
            shape = on_host(stable_density(scaled, medium.s, medium.skew)) / speed
            fields["f"] = density[..., None] * shape
        return fields


def _thermal_speed(sampled: LimitProblem, x: Numbers) -> Any:
    temperature = sampled.term("noise", x) / sampled.term("friction", x)
    return temperature ** (0.5 / sampled.medium.s)


def _steps_in_an_octave(resolution: Resolution) -> int:
    """The time steps per octave. A finer lattice needs more, or a drift would skip its nodes."""
    return 16 * 2 ** min(max(resolution.level // 2, 0), 3)


class LimitTransient(DensityAnalysis):
    """The solution at the saved times."""

    @property
    def elapsed(self) -> np.ndarray:
        return np.array(self.request.times) - self.problem.start

    def result(self, sampled: LimitProblem, resolution: Resolution, is_coarse: bool) -> Result:
        chain = sampled.chain(nodes := lattice(resolution))
        # The earliest time of a group is still many steps from the start.
        octaves = _OCTAVES_IN_A_GROUP + 2 - is_coarse
        grid = OctaveGrid(_steps_in_an_octave(resolution), octaves, 6 if is_coarse else 8)
        rows, rates = on_host(evolve(chain, grid, *self._groups(grid)))
        gone = rows[GONE]
        if (earlier := sampled.releases[0].earlier) is not None:
            gone = gone + earlier.content.gone
        state = self.state(sampled, nodes, chain, rows[NODES], gone)
        fields = {"escaped": state.escaped, "escape_rate": rates * state.is_wall}
        return Result(fields | ({} if self.problem.loss is None else {"lost": gone[:, 2]}), state)

    def _groups(self, grid: OctaveGrid) -> tuple[np.ndarray, np.ndarray]:
        """The last time of each group, and the weights that give each of its times."""
        elapsed, ends, weights = self.elapsed, [], []
        is_left = np.ones(len(elapsed), bool)
        while is_left.any():
            ends.append(end := elapsed[is_left][-1] or 1.0)
            belongs = is_left & ((elapsed >= end / 2**_OCTAVES_IN_A_GROUP) | (elapsed == 0))
            weights.append(grid.weights(np.where(belongs, elapsed / end, 0.0)) * belongs[:, None])
            is_left &= ~belongs
        return np.array(ends), np.array(weights)


class LimitSteady(DensityAnalysis):
    """The state in which what the source adds leaves again."""

    names = "the mass", "the density"

    def checks(self, sampled: LimitProblem) -> list[Check]:
        message = (
            "There is no steady state but an empty domain: the mass leaves through an absorbing "
            "wall, and none is added. Add a source."
        )
        return [Check(self.problem.is_fed, 0, message, fatal=True)]

    def result(self, sampled: LimitProblem, resolution: Resolution, is_coarse: bool) -> Result:
        chain = sampled.chain(nodes := lattice(resolution))
        masses, rates = on_host(residence(chain, chain.source))
        state = self.state(sampled, nodes, chain, masses[None], np.zeros((1, 3)))
        return Result({"escape_rate": rates[None]}, state)


class LimitExitTime(LimitAnalysis):
    """The mean exit time, which is the time spent at all the nodes."""

    traced_level, has_density = 2, False
    names = "the mean exit time", "the shares that leave by each wall"

    def checks(self, sampled: LimitProblem) -> list[Check]:
        if self.problem.is_fed:
            raise ValueError(
                "exit_time follows the initial particles, and cannot take a source. Leave it out."
            )
        return _has_mass(sampled)

    def result(self, sampled: LimitProblem, resolution: Resolution, is_coarse: bool) -> Result:
        chain = sampled.chain(lattice(resolution))
        times, shares = on_host(residence(chain, relative(chain.start, chain.start.sum())))
        return Result({"exit_time": times.sum()}, shares)

    def errors(self, sampled: LimitProblem, fine: Result, coarse: Result) -> Errors:
        one, other = (each.fields["exit_time"] for each in (fine, coarse))
        # The exit probabilities are compared too, since two means may agree by chance.
        shares = max_abs(fine.state - coarse.state)
        return Errors(relative(abs(one - other), abs(one)), DENSITY_ALLOWANCE * shares)


class LimitExits(LimitAnalysis):
    """The law of the time and the side of an exit."""

    traced_level, most_nodes, has_density = 1, 300, False  # A fit asks for hundreds of laws.
    names = ()  # A likelihood judges its own terms, which jitter makes smoother than the law.

    @property
    def elapsed(self) -> Any:
        return numpy_for(self.request.until).reshape(self.request.until, 1)

    def checks(self, sampled: LimitProblem) -> list[Check]:
        return _has_mass(sampled)

    def result(self, sampled: LimitProblem, resolution: Resolution, is_coarse: bool) -> Result:
        chain, end = sampled.chain(lattice(resolution)), self.request.until
        # Few sizes of grid serve all data. The earliest exit is many steps from the start.
        octaves = max(4 * math.ceil(self.request.octaves / 4), 8)
        grid = OctaveGrid(_steps_in_an_octave(resolution), octaves, 6 if is_coarse else 8)
        chain = chain._replace(start=relative(chain.start, chain.start.sum()))
        remaining, rates = exit_table(chain, grid, end)
        is_wall = np.array([*(end != "open" for end in self.problem.ends), False])
        return Result({"law": ExitLaw.of(grid, end, remaining, rates, is_wall)}, None)

    def errors(self, sampled: LimitProblem, fine: Result, coarse: Result) -> Errors:
        return Errors(np.zeros(()), fine.fields["law"].distance(coarse.fields["law"]))

    def output_fields(self, sampled: LimitProblem, fine: Result, coarse: Result | None) -> Fields:
        return fine.fields | ({} if coarse is None else {"coarse_law": coarse.fields["law"]})


def _has_mass(sampled: LimitProblem) -> list[Check]:
    density, points = sampled.samples.densities[0], sampled.points(sampled.releases[0])
    mass = sum(point.mass for point in points) + (
        0.0 if density is None else density @ sampled.samples.dx
    )
    return [has_mass_for_an_exit_time(mass)]


_ANALYSES: dict[Analysis, type[LimitAnalysis]] = {
    Analysis.TRANSIENT: LimitTransient,
    Analysis.STEADY: LimitSteady,
    Analysis.EXIT_TIME: LimitExitTime,
    Analysis.EXITS: LimitExits,
}


class Level(eqx.Module):
    """The lattice of a run."""

    resolution: Resolution = eqx.field(static=True)


class Comparison(NamedTuple):
    """The results on a lattice and on the next coarser one, and their difference."""

    fine: Result
    coarse: Result | None
    errors: Errors | None


class LimitRefinement(Refinement[Level, Comparison]):
    """Refines the lattice until it agrees with the next coarser one."""

    def __init__(
        self, problem: Problem, grid: Grid, request: Request, tolerance: float, level: Level | None
    ) -> None:
        if level is not None and level.resolution.ends != problem.ends:
            raise ValueError(
                f"The method was adapted to the ends {level.resolution.ends}, but this problem has "
                f"{problem.ends}. Adapt it again."
            )
        self.analysis = analysis = _ANALYSES[request.analysis](problem, grid, request)
        self.tolerance = tolerance
        self.sampled = LimitProblem(problem, grid, () if level is None else level.resolution.breaks)
        self.known = known = self.sampled.detached() if is_transformed() else self.sampled
        self.checks = [*known.medium.checks(), *known.samples.checks, *analysis.checks(known)]
        refuse_early(self.checks)
        self.can_refine = (
            level is None
            and is_concrete((known.medium, known.samples, analysis.elapsed))
            and not any(is_traced(known.points(release)) for release in known.releases)
            and bool(all_hold(check for check in self.checks if check.fatal))
        )

    def first_level(self) -> Level:
        analysis = self.analysis
        first = first_resolution(self.known, analysis.elapsed, analysis.has_density)
        return Level(first.finer(1 if self.can_refine else analysis.traced_level))

    def attempt(self, level: Level) -> Attempt[Level, Comparison]:
        analysis, resolution, known = self.analysis, level.resolution, self.known
        with np.errstate(all="ignore"):
            sampled = known if self.can_refine else self.sampled
            fine = analysis.result(sampled, resolution, is_coarse=False)
            if not (self.can_refine or analysis.request.with_errors):
                return Attempt(level, Comparison(fine, None, None), 0.0)
            coarse = detach(analysis.result(known, resolution.finer(-1), is_coarse=True))
            errors = analysis.errors(known, detach(fine), coarse)
        return Attempt(level, Comparison(fine, coarse, errors), errors.worst / self.tolerance)

    def next_level(self, attempts: list[Attempt[Level, Comparison]]) -> Level | None:
        (level, _, excess), tighter = attempts[-1], max(DEFAULT_TOLERANCE / self.tolerance, 1.0)
        most_nodes = min(self.analysis.most_nodes * tighter**0.3, LimitAnalysis.most_nodes)
        # A level lowers the error by 30 times at most, so one that must fail is passed over.
        candidates = [level.resolution.finer(by) for by in range(1, 2 + (excess > 100))]
        candidates = [each for each in candidates if lattice(each).count <= most_nodes]
        return Level(candidates[-1]) if self.can_refine and excess > 1 and candidates else None

    def outcome(self, attempt: Attempt[Level, Comparison]) -> Outcome:
        (fine, coarse, errors), resolution = attempt.result, attempt.level.resolution
        analysis, checks = self.analysis, list(self.checks)
        with np.errstate(all="ignore"):
            if self.can_refine and self.known is not self.sampled:
                fine = analysis.result(self.sampled, resolution, is_coarse=False)
            if not self.can_refine and errors is not None:
                checks += _checks_of_fixed_nodes(self.known, resolution)
            fields = analysis.output_fields(self.sampled, fine, coarse)
        if errors is not None:
            checks += _accuracy_checks(analysis, errors, self.tolerance)
        if not analysis.has_density:
            return Outcome(on_device(fields), State(), report=Report(checks))
        if errors is not None:
            # Two lattices may agree by chance to less than the error that they share near a wall.
            xp, shared = numpy_for(errors), max(resolution.gap / 4, _SMALLEST_ESTIMATE)
            fields["error"] = xp.maximum(xp.maximum(*errors), shared)
        last = NodalMass(fine.state.content.values[-1], fine.state.content.gone[-1])
        return Outcome(fields, on_device(fine.state.at_frame(last)), checks)


def _checks_of_fixed_nodes(sampled: LimitProblem, resolution: Resolution) -> list[Check]:
    """Checks for what both lattices would miss: a `Point` too near a wall, or a thin feature."""
    lx, nodes = sampled.grid.lx, lattice(resolution.finer(-1)).z
    left, right = np.where(np.array(resolution.ends) == "open", [-np.inf, np.inf], nodes[[4, -5]])
    places = [sampled.z(point.at) for each in sampled.releases for point in sampled.points(each)]
    message = "A Point is nearer to a wall than DiffusionLimit resolves."
    checks = [Check((left <= z) & (z <= right), 0, message) for z in places]
    unscanned = (each for each in sampled.variations if each.scan is None)
    return checks + [each.is_resolved(sampled.cells, lx, 1e-3) for each in unscanned]


def _accuracy_checks(analysis: LimitAnalysis, errors: Errors, tolerance: float) -> list[Check]:
    goals = tolerance, DENSITY_ALLOWANCE * tolerance
    return [
        Check(
            max_abs(error) <= goal,
            max_abs(error),
            f"DiffusionLimit resolves {name} only to {{value:.1e}}, and misses its tolerance of "
            f"{goal:g}. {_TOO_SHARP}",
        )
        for name, error, goal in zip(analysis.names, errors, goals, strict=False)
    ]
