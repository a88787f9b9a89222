"""The steps of a run, the time loop of a batch, and the loop over batches and devices.

The steps come in equal pairs, so that a coarse copy of each particle can take a pair at once.
Derivations: "Particles".
"""

import collections
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int

from ...stable.philox import PHILOX
from ...support import device, loops
from ...support.meshes import on_each_device
from ...support.progress import progress_bar
from ...support.store import stored_jit
from .dynamics import BATCH_SIZE, Dynamics, Ensemble, Fate
from .increments import Increments
from .pulses import Pulses
from .sources import NewParticles, SourceSampler
from .statistics import BinCounts, Monitor, MonitorCounts, Tally

T = TypeVar("T")

_MOST_STEPS = 10**7
_COARSEST = 0.5  # The last steps are never longer than this, in units of 1/|γ|.
_GROWTH = 1 / 3  # Their error grows as the cube of their length, and fades as exp(−νt).
_NEGLIGIBLE_ERROR = 0.1  # An error of this size, in units of 1/√n, is left alone.


class Rates(NamedTuple):
    """How fast a velocity decays, and how fast it decays and turns, in the user's time."""

    decay: float
    change: float


class PairSchedule(NamedTuple):
    """Pairs of steps, padded so that few lengths need compiling.

    Attributes:
        ends, steps: the time at the end of each pair, and the length of each of its steps.
        stops: for each time that is recorded, the number of pairs before it.
    """

    ends: Float[Array, " pairs"]
    steps: Float[Array, " pairs"]
    stops: Int[Array, " times"]

    @property
    def pairs(self) -> int:
        """The number of pairs, without the padding."""
        return int(np.asarray(self.stops)[-1])

    def with_more_stops(self, most: int) -> tuple["PairSchedule", np.ndarray]:
        """These steps with up to `most` more stops, and the times of all its stops."""
        even = np.linspace(0, self.pairs, most).round().astype(int)
        stops, ends = np.union1d(even, self.stops), np.append(0.0, self.ends)
        return self._replace(stops=jax.device_put(stops)), ends[stops]


class StepPlanner(NamedTuple):
    """Plans steps of at most dt for n particles.

    One jump moves both x and v, and ties them together more than the many jumps of a long step
    would. Friction undoes that, so it shows only in the last collision times before a saved time.
    There the steps are shortened, until the error is well below that of the sampling.

    Attributes:
        s: that of the jumps, or 1 if the noise is not stable.
        rates: None if the friction varies, and all steps must be short.
        is_tempered: a step's law is then only close, so each saved time takes at least 32.
    """

    dt: float
    n: int
    s: float
    rates: Rates | None
    with_f: bool
    is_tempered: bool = False

    def schedule(self, times: tuple[float, ...], pulses: Pulses | None = None) -> PairSchedule:
        """The steps from t = 0 through these saved times."""
        parts: list[tuple[np.ndarray, np.ndarray]] = []
        stops = [0]
        for begin, end in itertools.pairwise((0.0, *times)):
            own = self._replace(dt=min(self.dt, end / 32)) if self.is_tempered and end else self
            backward = own._backward(end - begin, end, _MOST_STEPS // 2 - stops[-1])
            parts.append(((end - 2 * (backward.cumsum() - backward))[::-1], backward[::-1]))
            stops.append(stops[-1] + len(backward))
        ends, steps = map(np.concatenate, zip(*parts, strict=True))
        pairs = ends, steps, np.array(stops[1:])
        if pulses is not None:
            pairs = _cut(*pairs, np.setdiff1d(pulses.beside_jumps, ends))
        if pulses is not None and pulses.are_missed(*pairs[:2]):
            tolerance = min(_NEGLIGIBLE_ERROR / math.sqrt(self.n), 1e-3)
            while (coarse := pulses.to_halve(*pairs[:2], tolerance)).any():
                pairs = _cut(*pairs, (pairs[0] - pairs[1])[coarse])
        total = len(pairs[0])
        padding = 0, max(2**10, 2 ** total.bit_length()) - total
        return PairSchedule(*jax.device_put((*(np.pad(z, padding) for z in pairs[:2]), pairs[2])))

    def _backward(self, span: float, elapsed: float, most: int) -> np.ndarray:
        """The step of each pair in an interval, from its end to its start."""
        last, covered = self._last_step(min(self.dt, span / 2), elapsed), 0.0
        graded: list[float] = []
        decay = self.rates.decay if self.rates else 0.0
        while decay and len(graded) <= most:
            step = last * math.exp(min(_GROWTH * decay * covered, math.log(self.dt / last) + 1))
            if step >= self.dt or covered + 2 * step >= span:
                break
            graded.append(step)
            covered += 2 * step
        # Round-off in a span that is a whole number of pairs must not add another.
        pairs = math.ceil((span - covered) / (2 * (self.dt if decay else last)) * (1 - 1e-12))
        if len(graded) + pairs > most:
            raise ValueError(
                f"Particles would need over {_MOST_STEPS:,} steps. Raise dt, or save fewer or "
                "earlier times: before each, the steps follow the gyration and the friction."
            )
        return np.append(graded, np.full(pairs, (span - covered) / (2 * max(pairs, 1))))

    def _last_step(self, step: float, elapsed: float) -> float:
        """The longest step before a saved time, where the others are `step` long."""
        if self.rates is None or not self.rates.change or not step:
            return self.dt
        decay, change = self.rates
        collisions = max(decay * elapsed, 1.0)
        # Without shorter steps, this is the relative error in the log of the density's transform.
        error = max(decay * step, 1.0) ** max(1 - 0.5 / self.s, 0) / collisions
        if not self.with_f and error < _NEGLIGIBLE_ERROR / math.sqrt(self.n):
            return self.dt
        return min(self.dt, min(2 * self.n**-0.25 * math.sqrt(collisions), _COARSEST) / change)


def _cut(ends: np.ndarray, steps: np.ndarray, stops: np.ndarray, times: np.ndarray) -> Any:
    """The arrays of a `PairSchedule`, once its pairs are cut at these ascending times."""
    owners = np.searchsorted(ends, times)
    ends, steps = np.insert(ends, owners, times), np.insert(steps, owners, 0.0)
    new = owners + np.arange(len(times))
    changed = np.union1d(new, new + 1)
    steps[changed] = np.diff(ends, prepend=0.0)[changed] / 2
    return ends, steps, stops + np.searchsorted(owners, stops)


_PAIRS_IN_A_ROUND = 2000  # Per device, between updates of the progress bar: a few seconds.
_PAIRS_FOR_A_STOP = 2  # Counting a batch costs about as much as this.
_MOST_BATCHES_IN_A_ROUND = 2**30 // BATCH_SIZE  # The counts of a round have 32 bits.
BATCHES_ON_AN_ACCELERATOR = 128
"""It follows this many side by side, so that its kernels have a million particles each."""


class CoupledEnsembles(NamedTuple):
    """Particles, their coarse copies, and what any monitor has recorded of them."""

    ensemble: Ensemble
    coarse: Ensemble
    record: MonitorCounts | None


class Simulation(eqx.Module):
    """Particles, each with a coarse copy that feels the same noise in steps twice as long.

    The random numbers of a batch follow from the key and from the batch's number alone.

    Attributes:
        monitor: None if the medium is uniform.
    """

    dynamics: Dynamics
    sampler: SourceSampler
    schedule: PairSchedule
    key: Array
    monitor: Monitor | None

    def run(self, tally: Tally, n: int, progress: bool | None) -> BinCounts:
        """The counts of n particles, from all devices, in NumPy arrays."""
        mesh = Mesh(np.array(device.all_devices()), ("batches",))
        batches, stops = math.ceil(n / BATCH_SIZE), np.asarray(self.schedule.stops)
        work, times = self.schedule.pairs + _PAIRS_FOR_A_STOP * len(stops), len(stops)
        padding = 0, tally.rows_for(times) - times
        padded = eqx.tree_at(lambda each: each.schedule.stops, self, np.pad(stops, padding, "edge"))
        abreast = 1 if device.is_a_cpu() or self.dynamics.calls_back else BATCHES_ON_AN_ACCELERATOR
        size = mesh.size * abreast * max(_PAIRS_IN_A_ROUND // work, 1)
        size = min(size, _MOST_BATCHES_IN_A_ROUND)
        totals: dict[str, Any] = collections.defaultdict(int)
        with progress_bar(n, "particles", progress) as bar:
            for begin in range(0, batches, size):
                end = min(begin + size, batches)
                extent = np.array([begin, end, min(end * BATCH_SIZE, n), times])
                for name, counts in _run_batches(padded, tally, extent, mesh, abreast).items():
                    rows = slice(times if name in tally.sizes() else None)
                    totals[name] += np.asarray(counts)[rows].astype(np.int64)
                bar.update(min(end * BATCH_SIZE, n) - bar.n)
        return dict(totals)

    def zeros(self, tally: Tally) -> BinCounts:
        """Counts that are all 0."""
        counts = tally.zeros(len(self.schedule.stops))
        if self.monitor is None:
            return counts
        return counts | self.monitor.sums(self.monitor.zeros(0), jnp.zeros(0, int))

    def with_batches(
        self, counts: BinCounts, tally: Tally, batches: Int[Array, " abreast"], n: Any, times: Any
    ) -> BinCounts:
        """These counts, with the batches' particles below n added at the first `times` stops."""
        new, keys = _for_each(self._drawn, batches)
        numbers = batches[:, None] * BATCH_SIZE + jnp.arange(BATCH_SIZE)
        sign = jnp.where(numbers < n, new.sign, 0)
        is_stiff = functools.partial(
            self.dynamics.is_stiff, tau=self.dynamics.tau(self.schedule.steps.max())
        )

        def to_stop(stop: Array, carried: Any) -> Any:
            before, counts = carried
            ensemble, coarse, _ = after = _for_each(
                functools.partial(self._to_stop, stop), before, new, keys
            )
            present = jnp.where(self._have_entered(new, stop), sign, 0)
            counted = _in_one_batch((ensemble, coarse, present, _for_each(is_stiff, ensemble)))
            return after, tally.added(counts, stop, *counted)

        record = _for_each(lambda _: self.monitor.zeros() if self.monitor else None, batches)
        start = CoupledEnsembles(new.ensemble, new.ensemble, record), counts
        last, counts = jax.lax.fori_loop(0, times, to_stop, start)
        sums = {} if last.record is None else Monitor.sums(*_in_one_batch((last.record, sign)))
        return counts | {name: counts[name] + more for name, more in sums.items()}

    def paths(self, count: int) -> tuple[Array, Array]:
        """x and v of the first `count` particles at each stop, or NaN while one is absent."""
        new, key = self._drawn(jnp.zeros((), int))

        def to_stop(before: Ensemble, stop: Array) -> tuple[Ensemble, Any]:
            ensemble = self._to_stop(stop, CoupledEnsembles(before, before, None), new, key)[0]
            # A particle that has just left is still shown, where it did.
            is_there = self._have_entered(new, stop) & (before.fate == Fate.ALIVE)
            return ensemble, tuple(jnp.where(is_there, z, jnp.nan)[:, :count] for z in ensemble[:2])

        return jax.lax.scan(to_stop, new.ensemble, jnp.arange(len(self.schedule.stops)))[1]

    def _drawn(self, batch: Array) -> tuple[NewParticles, Array]:
        """The particles of this batch as they enter, and the key for their steps."""
        key = jax.random.wrap_key_data(self.key, impl=PHILOX)
        first, second = jax.random.split(jax.random.fold_in(key, batch))
        return self.sampler.draw(first, self.dynamics), second

    def _have_entered(self, new: NewParticles, stop: Array) -> Any:
        pairs = self.schedule.stops[stop]
        now = jnp.where(pairs > 0, self.schedule.ends[pairs - 1], 0.0)
        return True if new.time is None else new.time <= now

    def _to_stop(
        self, stop: Array, batch: CoupledEnsembles, new: NewParticles, key: Array
    ) -> CoupledEnsembles:
        stops, pair = self.schedule.stops, functools.partial(self._pair, new=new, key=key)
        return loops.fori_loop(jnp.where(stop > 0, stops[stop - 1], 0), stops[stop], pair, batch)

    def _pair(
        self, index: Array, batch: CoupledEnsembles, new: NewParticles, key: Array
    ) -> CoupledEnsembles:
        """Two steps of the particles, and one of their coarse copies."""
        dynamics, (before, coarse, record) = self.dynamics, batch
        end, step = self.schedule.ends[index], self.schedule.steps[index]
        keys = jax.random.split(jax.random.fold_in(key, index), 3)
        ends = jnp.stack([end - step, end])
        if new.time is None:
            lived = jnp.full((2, 1), step)
        else:
            lived = jnp.clip(ends[:, None] - new.time, 0, step)
        increments = dynamics.increments(keys[:2], lived)
        apart = jax.tree.map(lambda rows: rows[:, None], increments)

        def take(ensemble: Ensemble, row: tuple[Array, Array, Increments]) -> tuple[Ensemble, None]:
            return dynamics.step(ensemble, *row, keys[2]), None

        ensemble = jax.lax.scan(take, before, (ends, lived, apart))[0]
        coarse = dynamics.step(coarse, end, lived.sum(0), increments, keys[2])
        if self.monitor is not None and record is not None:
            record = self.monitor.after_a_pair(record, before, ensemble, coarse)
        return CoupledEnsembles(ensemble, coarse, record)


def _for_each(function: Callable[..., T], *batches: Any) -> T:
    """The function of each batch. A lone one needs no `vmap`."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    found = function(*jax.tree.map(operator.itemgetter(0), batches))
    return jax.tree.map(operator.itemgetter(None), found)


def _in_one_batch(batches: T) -> T:
    """Join the first axis of each array, which has the batches, to the last."""

    def joined(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], len(leaf) * BATCH_SIZE)

    return jax.tree.map(joined, batches)


@stored_jit  # XLA's default code is a third faster here than that of `compiled`.
def _run_batches(
    simulation: Simulation, tally: Tally, extent: Any, mesh: Mesh, abreast: int
) -> BinCounts:
    """The counts of some batches, which the devices take in turn, `abreast` at a time.

    `extent` holds the first batch, the one after the last, the particles up to there, and the
    number of stops without their padding.
    """

    def on_one_device(extent: Array) -> BinCounts:
        begin, end, n, times = extent
        first, stride = begin + abreast * jax.lax.axis_index("batches"), abreast * mesh.size

        def add(turn: Array, counts: BinCounts) -> BinCounts:
            batches = first + turn * stride + jnp.arange(abreast)
            return simulation.with_batches(counts, tally, batches, n, times)

        turns, zeros = -((first - end) // stride), simulation.zeros(tally)
        return jax.lax.psum(jax.lax.fori_loop(0, turns, add, zeros), "batches")

    return on_each_device(on_one_device, extent, mesh, PartitionSpec())
