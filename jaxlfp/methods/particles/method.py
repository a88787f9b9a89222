"""`Particles`: a Monte Carlo method, which shares no numerics with the other methods.

Source: Janicki and Weron, Simulation and Chaotic Behavior of α-Stable Stochastic Processes (1994).
Derivations: "Particles".
"""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...model import memory
from ...model.features import FORCES, IN_SPACE, LINEAR, MEDIA, MIXED, NUMBERS, Feature
from ...model.grid import Grid
from ...model.parameters import PARAMETERS, in_range
from ...model.problem import Problem
from ...model.state import Outcome, ParticleState, Paths
from ...stable.philox import WORDS_IN_A_KEY
from ...support import arguments, blas
from ...support.checks import Check, Report, refuse_early
from ...support.compilation import compiled
from ...support.meshes import off_any_mesh
from ..interface import Method, Request
from ..scope import Scope
from .dynamics import BATCH_SIZE, Dynamics
from .pulses import Pulses
from .simulation import Rates, Simulation, StepPlanner
from .sources import SamplerBuilder, concrete
from .statistics import MOST_FEATURES, Estimates, Monitor, Tally
from .tables import FIRST_CELLS
from .thin_features import ThinFeature, thin_features

_MOST_WORK = 1e14
_POINTS_OF_A_PATH = 2048
_SCAN_TIME = 0.618  # A force is scanned for thin features at this arbitrary share of the run.
_COPIES_OF_A_TABLE = 8  # The points, the samples, and the sums and differences of those.
_BYTES_FOR_A_COUNT = 24  # On a device, in transit, and in the total.


class Particles(Method):
    """Follow n random particles, and count them in the cells of the grid.

    The density and f are means over the cells. Each result has a standard error, such as
    `density_error`. A constant friction and field are followed exactly, so dt need not shrink with
    ε. A run warns if it finds the error from its step above the standard errors.

    Args:
        n: the number of particles. Memory does not grow with it.
        dt: the longest step. Shorter ones are taken before each saved time.
        seed: the same seed gives the same result, on any kind and number of devices.
        paths: how many of the particles to keep the paths of, in `Solution.paths`.
    """

    scope = Scope(
        takes=NUMBERS | MIXED | LINEAR | MEDIA | IN_SPACE | (FORCES - {Feature.POISSON}),
        call="Particles(n, dt)",
        error_in_time="checked; sampling error",
        use="Checks, paths, and any force or wall in 2D and 3D",
        not_together=((Feature.SKEW, Feature.SPACE), (Feature.TEMPERING, Feature.SPACE)),
        is_random=True,
    )

    n: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    paths: int = eqx.field(static=True)

    def __init__(self, n: int | float, dt: float, seed: int = 0, *, paths: int = 0) -> None:
        is_whole = isinstance(n, float) and n.is_integer()  # As in 1e6.
        self.n = arguments.count("n", int(n) if is_whole else n, least=2)
        self.dt = arguments.positive("dt", dt)
        self.seed = arguments.count("seed", seed, least=0)
        self.paths = arguments.count("paths", paths, least=0)
        if self.paths > (most := min(self.n, BATCH_SIZE)):
            raise ValueError(f"paths = {paths}, but it must be at most {most}.")

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        tables = _COPIES_OF_A_TABLE * FIRST_CELLS
        return memory.FLOAT_BYTES * tables + _bytes_for_a_time(Tally(grid, with_f))

    def solve(self, problem: Problem, grid: Grid, request: Request) -> Outcome:
        times, with_f = request.times, request.with_f
        tally = Tally(grid.as_data(), with_f)
        memory.require(len(times) * _bytes_for_a_time(tally), "run")
        with off_any_mesh():
            prepared = self.prepared(jax.device_get(problem), grid, times, with_f)
            simulation, mass, thin, checks = prepared
            counts = simulation.run(tally, self.n, request.progress)
            paths = self._paths(simulation)
        estimates, step = Estimates(counts, self.n, mass), np.asarray(simulation.schedule.steps)
        fields = estimates.fields(grid, Feature.WALL in problem.features, problem.loss is not None)
        order = _order(problem, step.max(), simulation.dynamics.loss_integral is not None)
        checks += estimates.checks(step.max(), simulation.schedule.pairs, order)
        checks += estimates.thin_feature_checks(thin, step.max())
        first = None if problem.is_fed else estimates.in_bins("fates")[0][0].sum()
        masses, first = jax.device_put((fields.pop("mass"), first))
        state = ParticleState(grid, *problem.ends, self.n, masses, first, paths)
        fields["steps"] = np.asarray(2 * simulation.schedule.pairs)
        return Outcome(jax.device_put(fields), state, report=Report(checks))

    @blas.one_thread()
    def prepared(
        self, problem: Problem, grid: Grid, times: tuple[float, ...], with_f: bool
    ) -> tuple[Simulation, float, list[ThinFeature], list[Check]]:
        """The simulation, the total mass of its particles, any thin features, and checks."""
        _require_in_range(problem)
        dynamics = concrete(Dynamics.of(problem, grid))
        sampler, mass, checks = SamplerBuilder(problem, grid, dynamics, self.n).until(times[-1])
        refuse_early(checks)
        planner = StepPlanner(
            self.dt, self.n, _roughest_s(problem), _rates(problem), with_f, problem.has("tempering")
        )
        schedule = planner.schedule(times, Pulses.of(problem, grid, times[-1]))
        if (work := self.n * max(2 * schedule.pairs, 1)) > _MOST_WORK:
            raise ValueError(
                f"{self.n:.3g} particles would take {work:.3g} steps in all, and the limit is "
                f"{_MOST_WORK:g}, which takes weeks on a CPU. Lower n, or raise dt."
            )
        key: Any = np.random.SeedSequence(self.seed).generate_state(WORDS_IN_A_KEY)
        thin, loss_integral = thin_features(problem, grid, _SCAN_TIME * times[-1])
        thin = thin[:MOST_FEATURES]
        dynamics = dataclasses.replace(dynamics, loss_integral=loss_integral)
        varies = callable(problem.force) or callable(problem.loss) or not problem.is_uniform
        monitor = Monitor.of(dynamics.box.lx, thin) if varies else None
        simulation = Simulation(dynamics, sampler, schedule, key, monitor)
        return simulation, mass, thin, checks

    def _paths(self, simulation: Simulation) -> Paths | None:
        if not self.paths:
            return None
        schedule, times = simulation.schedule.with_more_stops(_POINTS_OF_A_PATH)
        often = eqx.tree_at(lambda each: each.schedule, simulation, schedule)
        vectors = (np.asarray(each) for each in _first_paths(often, self.paths))
        x, v = (each[:, 0] if each.shape[1] == 1 else each.swapaxes(0, 1) for each in vectors)
        return Paths(*jax.device_put((times, x, v)))


@compiled
def _first_paths(simulation: Simulation, count: int) -> Any:
    return simulation.paths(count)


def _require_in_range(problem: Problem) -> None:
    """Refuse parameters out of range. A sweep sets them without the constructors' checks."""
    numbers = [(each.name, each.value_in(problem)) for each in PARAMETERS]
    ranges = [in_range(name, value) for name, value in numbers if arguments.is_real_scalar(value)]
    for check in [*problem.medium.checks(), *ranges]:
        check.require()


def _bytes_for_a_time(tally: Tally) -> int:
    return _BYTES_FOR_A_COUNT * sum(map(math.prod, tally.sizes().values()))


def _rates(problem: Problem) -> Rates | None:
    if callable(problem.friction):
        return None
    unit, friction = float(problem.eps) ** (2 * float(problem.s)), float(problem.friction)
    magnetic = 0.0 if problem.magnetic is None else float(problem.magnetic)
    return Rates(friction / unit, math.hypot(friction, magnetic) / unit)


def _roughest_s(problem: Problem) -> float:
    """The largest s that the noise has on any scale."""
    return 1.0 if problem.features & MIXED else float(problem.s)


def _order(problem: Problem, step: float, has_thin_loss: bool) -> float:
    """The lowest order in dt that the error may have.

    Once a step is longer than a collision time, a path is as rough as a Lévy flight, and may
    cross a wall or a thin loss and come back within the step.
    """
    rates = _rates(problem)
    has_edges = has_thin_loss or Feature.WALL in problem.features
    is_rough = has_edges and rates is not None and rates.decay * step > 1
    return min(1.0, 0.5 / _roughest_s(problem)) if is_rough else 1.0
