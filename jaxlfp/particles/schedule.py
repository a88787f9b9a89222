"""The steps of a run. They come in equal pairs, so that a second run can take each pair at once."""

import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

MOST_STEPS = 10**7
_COARSEST = 0.5  # The last steps are never longer than this, in units of 1/|γ|.
_GROWTH = 1 / 3  # Their error grows as the cube of their length, and fades as exp(−νt).
_UNSEEN = 0.1  # An error of this size, in units of 1/√n, is left alone.


class Rates(NamedTuple):
    """How fast a velocity decays, and how fast it decays and turns, in the user's time."""

    decay: float
    change: float


class Schedule(NamedTuple):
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
        """How many it has."""
        return int(np.asarray(self.stops)[-1])

    def stopping_often(self, most: int) -> tuple["Schedule", np.ndarray]:
        """The same steps with up to `most` more stops, and the times of all its stops."""
        even = np.linspace(0, self.pairs, most).round().astype(int)
        stops, ends = np.union1d(even, self.stops), np.append(0.0, self.ends)
        return self._replace(stops=jax.device_put(stops)), ends[stops]


class Planner(NamedTuple):
    """Plans steps of at most dt for n particles.

    One jump moves both x and v, and ties them together more than the many jumps of a long step
    would. Friction undoes that, so it shows only in the last collision times before a saved time.
    There the steps are shortened, until the error is well below that of the sampling.

    Attributes:
        rates: None if the friction varies, and all steps must be short.
    """

    dt: float
    n: int
    s: float
    rates: Rates | None
    with_f: bool

    def through(self, times: tuple[float, ...]) -> Schedule:
        """The schedule from t = 0."""
        ends, steps, total = [], [], 0
        for begin, end in itertools.pairwise((0.0, *times)):
            backward = self._backward(end - begin, end, MOST_STEPS // 2 - total)
            ends.append((end - 2 * (backward.cumsum() - backward))[::-1])
            steps.append(backward[::-1])
            total += len(backward)
        padding = np.zeros(max(2**10, 2 ** total.bit_length()) - total)
        stops = np.cumsum([len(each) for each in steps])
        columns = (np.concatenate([*each, padding]) for each in (ends, steps))
        return Schedule(*jax.device_put((*columns, stops)))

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
                f"Particles would need over {MOST_STEPS:,} steps. Raise dt, or save fewer or "
                "earlier times: before each, the steps follow the gyration and the friction."
            )
        return np.append(graded, np.full(pairs, (span - covered) / (2 * max(pairs, 1))))

    def _last_step(self, step: float, elapsed: float) -> float:
        """The longest step before a saved time, where the others are `step` long."""
        if self.rates is None or not self.rates.change or not step:
            return self.dt
        decay, change = self.rates
        collisions = max(decay * elapsed, 1.0)
        # This is the relative error in the exponent of the density's transform, without them.
        error = max(decay * step, 1.0) ** max(1 - 0.5 / self.s, 0) / collisions
        if not self.with_f and error < _UNSEEN / math.sqrt(self.n):
            return self.dt
        return min(self.dt, min(2 * self.n**-0.25 * math.sqrt(collisions), _COARSEST) / change)
