"""The limit equation between walls: a run on one lattice, and the refinement of that lattice.

Each result is compared with that on the next coarser lattice, and the lattices are refined until
the two agree. Derivations: "The limit between walls".
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ...integrals.cells import Cells
from ...integrals.octaves import OctaveGrid
from ...model.boundaries import EXITS
from ...model.grid import Grid, velocities
from ...model.problem import Problem
from ...model.state import Fields
from ...support.arrays import Numbers, xp
from ...support.checks import Check
from ...support.dual import level_of
from ...support.host import detach, on_host
from ...support.motion import moved
from ...support.program import stand_ins
from ...support.special import max_abs, safe_divide
from ...support.tracing import is_traced, is_transformed
from ...velocity.equilibrium import local_equilibrium
from ..cell_state import NodalMass
from ..comparison import DENSITY, FLUX, MASSES, Comparison, Errors, Snapshots
from ..exit_law import ExitLaw
from ..interface import Request
from ..refinement import Attempt
from ..scope import Analysis
from ..wall_analyses import Trial, WallRefinement, has_mass_for_an_exit_time
from .chain import GONE, NODES, Chain, evolve, exit_table, residence
from .lattice import Lattice, Resolution, lattice, position
from .local_equilibrium import LimitState
from .scales import AT_A_SOURCE, first_resolution
from .stretching import LimitProblem

DEFAULT_TOLERANCE = 1e-5

_ORDER = 6  # Of the polynomial between two nodes, in which a solution keeps the density.
_OCTAVES_IN_A_GROUP = 6
# Refinement stops at so many nodes. A fit asks for hundreds of laws of exits, so those get fewer.
_MOST_NODES, _MOST_FOR_EXITS = 1200, 300
# The level where traced numbers prevent refinement.
_TRACED_LEVEL = {
    Analysis.TRANSIENT: 3,
    Analysis.STEADY: 3,
    Analysis.EXIT_TIME: 2,
    Analysis.EXITS: 1,
}


class Level(eqx.Module):
    """The lattice of a run."""

    resolution: Resolution = eqx.field(static=True)


class LimitRefinement(WallRefinement[Level]):
    """Refines the lattice until it agrees with the next coarser one."""

    name = "DiffusionLimit"
    allowances: ClassVar[dict[str, float]] = {MASSES: 1, DENSITY: 100, FLUX: 100}

    def __init__(
        self, problem: Problem, grid: Grid, request: Request, tolerance: float, level: Level | None
    ) -> None:
        if level is not None and level.resolution.ends != problem.ends:
            raise ValueError(
                f"The method was adapted to the ends {level.resolution.ends}, but this problem has "
                f"{problem.ends}. Adapt it again."
            )
        breaks = () if level is None else level.resolution.breaks
        self.sampled = LimitProblem(problem, grid, breaks, request.varied_bounds)
        varies = is_transformed() or level_of((problem, request, stand_ins()))
        self.known = known = self.sampled.detached() if varies else self.sampled
        checks = list(known.samples.checks)
        if request.analysis is Analysis.STEADY:
            message = (
                "There is no steady state but an empty domain: the mass leaves through an "
                "absorbing wall, and none is added. Add a source or an Inflow."
            )
            checks.append(Check(problem.is_fed, 0, message, fatal=True))
        elif request.analysis is not Analysis.TRANSIENT:
            checks.append(has_mass_for_an_exit_time(known.initial_mass))
        super().__init__(self.sampled, request, tolerance, level is not None, checks)
        self.is_net = np.array(problem.ends) == "inflow"

    def first_level(self) -> Level:
        times = np.nan_to_num(self.elapsed, posinf=0.0)
        if self.analysis is Analysis.EXITS:
            times = xp.reshape(self.request.until, 1)
        first = first_resolution(self.known, times, self.has_density)
        return Level(first.finer(1 if self.can_refine else _TRACED_LEVEL[self.analysis]))

    def finer(self, attempts: list[Attempt[Level, Trial]]) -> Level | None:
        (level, _, excess), most = attempts[-1], _MOST_NODES
        if self.analysis is Analysis.EXITS:
            most = min(_MOST_FOR_EXITS * max(DEFAULT_TOLERANCE / self.tolerance, 1) ** 0.3, most)
        # A level lowers the error by 30 times at most, so one that must fail is passed over.
        candidates = [level.resolution.finer(by) for by in range(1, 2 + (excess > 100))]
        candidates = [each for each in candidates if lattice(each).count <= most]
        return Level(candidates[-1]) if excess > 1 and candidates else None

    def run(self, level: Level, is_coarse: bool, differentiable: bool) -> Snapshots:
        sampled = self.sampled if differentiable else self.known
        resolution = level.resolution.finer(-is_coarse)
        chain = sampled.chain(nodes := lattice(resolution))
        # A finer lattice needs more steps in an octave, or a drift would skip its nodes.
        steps, stencil = 16 * 2 ** min(max(resolution.level // 2, 0), 3), 6 if is_coarse else 8
        if self.analysis is Analysis.TRANSIENT:
            # The earliest time of a group is still many steps from the start.
            times = OctaveGrid(steps, _OCTAVES_IN_A_GROUP + 2 - is_coarse, stencil)
            groups = _groups(self.elapsed_in(differentiable), times)
            rows, changes = on_host(evolve(chain, times, *groups))
            state, rates = (
                _state(sampled, nodes, chain, rows[NODES], rows[GONE]),
                changes[GONE][:, :2],
            )
            flux = _flux(sampled, nodes, chain, rows[NODES], changes[NODES], rates)
            return Snapshots(state, rates, value=flux)
        if self.analysis is Analysis.STEADY:
            masses, rates = on_host(residence(chain, chain.source))
            state = _state(sampled, nodes, chain, masses[None], None)
            flux = _flux(sampled, nodes, chain, masses[None], 0.0, rates[None])
            return Snapshots(state, rates[None], value=flux)
        chain = chain._replace(start=safe_divide(chain.start, chain.start.sum()))
        if self.analysis is Analysis.EXIT_TIME:  # It is the time spent at all the nodes.
            durations, shares = on_host(residence(chain, chain.start))
            return Snapshots(None, shares[None], value=durations.sum())
        # Few sizes of grid serve all data. The earliest exit is many steps from the start.
        times = OctaveGrid(steps, max(4 * math.ceil(self.request.octaves / 4), 8), stencil)
        end, is_wall = self.request.until, np.append(~chain.operator.is_open, False)
        return Snapshots(
            None, None, value=ExitLaw.of(times, end, *exit_table(chain, times, end), is_wall)
        )

    def compared(self, fine: Snapshots) -> Comparison:
        return Comparison(fine, self.known, self.elapsed, 4 * AT_A_SOURCE * self.grid.lx)

    def differences(self, fine: Snapshots, other: Snapshots, comparison: Any) -> Errors:
        errors = super().differences(fine, other, comparison)
        if not self.has_density:
            return errors
        # A flux is negligible if it moves little of the mass, in the time so far or in its life.
        rate = self.known.law_in_z(np.zeros(1)).rate(1.0).max() / 10 + self.known.samples.loss.max()
        rate = rate + safe_divide(1.0, self.elapsed)
        least = 0.1 * (comparison.inside * rate + max_abs(fine.escape_rate, axis=-1))
        size = (
            xp.maximum(max_abs(fine.value, axis=-1), least + comparison.least) * comparison.leeway
        )
        is_judged = ~comparison.is_exempt[: self.grid.nx]
        change = max_abs((fine.value - other.value) * is_judged, axis=-1) * (self.elapsed > 0)
        return errors | {FLUX: xp.maximum(errors[FLUX], safe_divide(change, size))}

    def own_fields(self, attempt: Attempt[Level, Trial], fine: Snapshots, fields: Fields) -> Fields:
        # Two lattices may agree by chance to less than the error that they share near a wall.
        shared = max(attempt.level.resolution.gap / 4, 1e-7)
        fields["error"] = xp.maximum(fields["error"], shared)
        fields["flux"] = fine.value
        fields["flux_error"] = max_abs(detach(fine.value) - attempt.result.coarse.value, axis=-1)
        if self.request.with_f:
            settled, drift = self.sampled.equilibrium(self.sampled.reported[:, None])
            v = velocities(self.grid.nv, self.grid.lv)
            fields["f"] = fields["density"][..., None] * local_equilibrium(v - drift, settled)
        return fields

    def own_checks(self, attempt: Attempt[Level, Trial]) -> list[Check]:
        if self.can_refine:
            return []
        known, resolution = self.known, attempt.level.resolution
        last = lattice(resolution.finer(-1)).z[[4, -5]]
        left, right = np.where(np.isin(resolution.ends, EXITS), last, [-np.inf, np.inf])
        places = [known.z(at) for each in known.releases for at, _ in known.points(each)]
        message = "A Point is nearer to a wall than DiffusionLimit resolves."
        unscanned = (each for each in known.variations if not each.is_scanned)
        return [
            *(Check((left <= z) & (z <= right), 0, message) for z in places),
            *(each.is_resolved(known.cells, self.grid.lx, 1e-3) for each in unscanned),
        ]

    def cause(self, name: str, attempt: Attempt[Level, Trial]) -> str:
        return (
            "The solution is too sharp for the method's grid. The usual causes are a time very "
            "soon after the release from a Point, a strong force where s is near 1/2 or below, "
            "skew near s = 1/2, a thin feature, or a point of the grid at a point source. Accept a "
            "larger tolerance, or save other times."
        )


def _groups(times: Numbers, grid: OctaveGrid) -> tuple[np.ndarray, Numbers]:
    """The last time of each group of times, and the weights that give each of its times."""
    elapsed, ends, weights, is_left = detach(times), [], [], np.ones(len(times), bool)
    while is_left.any():
        ends.append(end := elapsed[is_left][-1] or 1.0)
        belongs = is_left & ((elapsed >= end / 2**_OCTAVES_IN_A_GROUP) | (elapsed == 0))
        weights.append(grid.weights(xp.where(belongs, times / end, 0.0)) * belongs[:, None])
        is_left &= ~belongs
    return np.array(ends), xp.stack(weights)


def _flux(
    sampled: LimitProblem, nodes: Lattice, chain: Chain, masses: Any, changes: Any, rates: Any
) -> Any:
    """The flux at the user's points, from that at the left end and the balance of mass since."""
    released = chain.row(chain.source - chain.inflow, 0.0)[NODES]
    taken = changes + chain.operator.loss * masses - released
    return -rates[:, :1] - nodes.below(taken, sampled.z(sampled.prepare(sampled.reported)))


def _state(sampled: LimitProblem, nodes: Lattice, chain: Chain, masses: Any, gone: Any) -> Any:
    """The state at each time, with exactly the mass of the nodes. A steady one has no `gone`."""
    lx, medium = sampled.grid.lx, sampled.medium
    inner = detach(sampled.x(position(nodes.g, nodes.ends)))
    walls = np.array([-lx, lx])[~chain.operator.is_open]
    if is_traced(inner):
        edges = xp.concatenate([walls[:1], inner, walls[1:]])
    else:
        edges = np.unique(np.concatenate([walls, inner, lx * sampled.jumps]))
    cells = Cells(moved(edges, sampled.motion), _ORDER)
    values = sampled.density(nodes, chain, masses, cells.x)
    defect = masses.sum(-1) - (values * cells.weights).sum((-2, -1))
    sizes = abs(detach(values))
    values += sizes * safe_divide(defect, (sizes * cells.weights).sum((-2, -1)))[:, None, None]
    before, first = sampled.prepare(sampled.initial.accounts(chain.start.sum()))
    content = NodalMass(values[..., None], np.zeros((1, 3)) if gone is None else gone + before)
    (settled, drift), ones = sampled.equilibrium(cells.x), np.ones(cells.x.shape)
    in_v = settled.width(lambda _: ones), medium.s, medium.skew, drift * ones
    return LimitState(
        cells, content, first, *nodes.ends, *in_v, None if settled.is_stable else settled
    )
