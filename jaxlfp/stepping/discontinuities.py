"""Detection of discontinuities and short pulses of a force in time.

Two runs with different steps can both miss such a feature, so comparing them does not reveal it.

The force is sampled densely in t, and its jumps are located by bisection. Its sixth difference over
a step h, divided by 64, then measures the impulse that such steps can get wrong: the whole area of
a pulse that is shorter than h, J·h/2 at a jump of height J, and only O(h⁶) where the force is
smooth. A jump at which the steps stop is no error, and is left out.

Source for stopping at jumps: Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I,
II.6. Derivations: "Error control".
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.forces import ForceField
from ..model.grid import Grid
from ..model.medium import Medium, in_the_limit
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.precision import matmul, opaque
from ..support.special import max_abs, safe_divide
from .schedule import Schedule
from .scheme import perturbation_amplitude

MOST_JUMPS = 32
_BISECTIONS = 52  # They take the spacing of the samples down to the last bit of the time.
_SMALLEST_JUMP = 1e-9  # A jump below this share of the force is round-off.


def find_jumps(
    sample: Callable[[Array], Array],
    span: tuple[Scalar, Scalar],
    times: Float[Array, " n"],
    signal: Float[Array, "n parts"],
) -> Float[Array, " jumps"]:
    """The `MOST_JUMPS` largest jumps of `sample` in the span, given its values at `times`.

    It returns their times. The candidates are the intervals between samples whose change differs
    most from that on either side. Each is bisected, under which a steep but smooth rise shrinks to
    nothing. A candidate that proves to be no jump is returned as the end of the span.
    """
    start, end = span
    first, last = sample(jnp.stack(span))
    times, signal = jnp.hstack([start, times, end]), jnp.vstack([first, signal, last])
    changes = jnp.diff(signal, axis=0)
    padded = jnp.pad(changes, ((1, 1), (0, 0)))
    earlier, later = padded[:-2], padded[2:]
    anomaly = jnp.minimum(max_abs(changes - earlier, axis=1), max_abs(changes - later, axis=1))
    index = jax.lax.top_k(anomaly.astype(jnp.float32), MOST_JUMPS)[1]
    # The smooth part of the force could outweigh a small jump in the first halvings.
    trend = (earlier + later)[index] / 2

    def halved(level: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, values = bracket
        middle = ends.mean(0)
        value, smooth = sample(middle), trend / 2.0 ** (level + 1)
        before, after = value - values[0] - smooth, values[1] - value - smooth
        is_early = max_abs(before, axis=1) > max_abs(after, axis=1)
        replaced = jnp.stack([~is_early, is_early])
        return jnp.where(replaced, middle, ends), jnp.where(replaced[..., None], value, values)

    pairs = jnp.stack([index, index + 1])
    ends, values = jax.lax.fori_loop(0, _BISECTIONS, halved, (times[pairs], signal[pairs]))
    is_jump = max_abs(values[1] - values[0], axis=1) > _SMALLEST_JUMP * max_abs(signal)
    return jnp.where(is_jump & (ends[0] > start), ends[1], end)


SAMPLES = 2**15
_ORDER = 6  # Of the finite difference in t.
_LEVELS = 13  # Steps of 1, 2, 4, ... samples, up to an eighth of the run.
_BINS = 256  # The run is cut into this many, within which the age of an error counts as equal.
# A few fixed random projections in x stand for the whole force, so memory does not grow with nx.
_SUMS = 4
# In a deep well errors decay more slowly than in free diffusion, so this share of one is kept.
_UNDAMPED_SHARE = 1e-4
_FREE_FLIGHT = 1e-6  # A run of this many collision times feels no friction.


class ForceVariation(eqx.Module):
    """The impulse that steps of each size could miss, in each part of a run.

    Attributes:
        impulses: the missed impulse in each bin of time, for steps of 1, 2, 4, ... samples.
        edges: the times between the bins.
        jumps: the times at which the steps stop, padded with the end of the run.
        next_change: for each sample, the time until which the force stays as it is, but for jumps.
        finite: the force is finite at every sample.
        inertia: the time in which a kick in v becomes a displacement.
        mobility: the displacement that an impulse of 1 then makes.
        wavenumber, decay_rate: k and the decay rate of the lowest mode, where errors last longest.
    """

    impulses: Float[Array, "levels bins"]
    edges: Float[Array, " bins+1"]
    jumps: Float[Array, " jumps"]
    next_change: Float[Array, " samples"]
    finite: Bool[Array, ""]
    inertia: Scalar
    mobility: Scalar
    decay_rate: Scalar
    wavenumber: Scalar

    def __init__(
        self,
        field: ForceField,
        grid: Grid,
        span: tuple[Scalar, Scalar],
        medium: Medium,
        inertia: Scalar,
        named: Float[Array, " named"],
        seek_jumps: bool,
    ) -> None:
        start, end = span
        spacing = (end - start) / SAMPLES
        weights = np.random.default_rng(0).normal(size=(grid.nx, _SUMS)) / math.sqrt(grid.nx)
        times = start + spacing * (opaque(jnp.arange(float(SAMPLES))) + 0.5)

        def sums_at(times: Array) -> Float[Array, "times sums"]:
            return field.for_each(lambda t: matmul(field.applied(t, grid), weights), times)

        signal = sums_at(times)
        found = find_jumps(sums_at, span, times, signal) if seek_jumps else jnp.zeros(0)
        jumps = jnp.append(named, found)
        self.jumps = jnp.sort(jnp.where((start < jumps) & (jumps < end), jumps, end))
        pieces = (self.jumps < times[:, None]).sum(-1)
        impulses = jax.lax.map(
            lambda lag: _binned_differences(signal, pieces, lag), 2 ** jnp.arange(_LEVELS)
        )
        changes = (jnp.diff(signal, axis=0) != 0).any(-1) & (jnp.diff(pieces) == 0)
        first_change = jnp.append(jnp.where(changes, times[:-1], end), end)
        self.next_change = jax.lax.cummin(first_change, reverse=True)
        # A step that is a whole number of periods sees no change, though a shorter one would.
        self.impulses = spacing * jax.lax.cummax(impulses)
        self.edges = start + (end - start) * np.linspace(0, 1, _BINS + 1)
        self.finite = jnp.isfinite(signal).all()
        # No friction is taken as too little to matter, which keeps the formulas below finite.
        friction = jnp.maximum(medium.friction, _FREE_FLIGHT / medium.tau(end - start))
        friction = jnp.where(end > start, friction, 1.0)
        self.inertia, self.mobility = jnp.minimum(inertia, medium.delta / friction), 1 / friction
        self.wavenumber = jnp.asarray(math.pi / grid.lx)
        self.decay_rate = in_the_limit(medium.law, medium.eps, friction).rate(self.wavenumber)

    def missed(self, plan: Schedule, density: Float[Array, "nt nx"]) -> Float[Array, " nt"]:
        """The error from missed impulses at each time, relative to `perturbation_amplitude`."""
        sizes = xp.where(plan.counts > 0, plan.sizes, 0.0)
        impulses = self._missed_impulses(plan.times - plan.spans, plan.times, sizes)
        phase_error = self._phase_error(impulses, plan.saved_times[:, None])
        since_end = plan.saved_times[:, None] - self.edges[1:]
        # Diffusion sets in only after about two collision times.
        decay = xp.exp(-self.decay_rate * xp.maximum(since_end - 2 * self.inertia, 0.0))
        contrast = safe_divide(max_abs(density), perturbation_amplitude(density))
        return (phase_error * xp.maximum(contrast * decay, _UNDAMPED_SHARE)).sum(-1)

    def missed_near(self, t: Scalar, dt: Scalar) -> Scalar:
        """The error from impulses that steps of `dt` may miss near `t`, relative to the density.

        It is 0 for steps shorter than the spacing of the samples, which cannot judge those.
        """
        impulses = self._missed_impulses(t[None], (t + dt)[None], dt[None])
        is_seen = dt * SAMPLES > self.edges[-1] - self.edges[0]
        return is_seen * self._phase_error(impulses, self.edges[-1]).sum()

    def constant_until(self, t: Scalar) -> Scalar:
        """The time up to which the force stays as it is at `t`, but for its jumps."""
        place = safe_divide(t - self.edges[0], self.edges[-1] - self.edges[0]) * SAMPLES - 0.5
        return self.next_change[jnp.clip(place.astype(int), 0, SAMPLES - 1)]

    def _phase_error(self, impulses: Float[Array, " bins"], t: Array) -> Array:
        """k times the displacement that each impulse has caused by t: the lowest mode's error."""
        since_start = xp.maximum(t - self.edges[:-1], 0.0)
        moved = -xp.expm1(-safe_divide(since_start, self.inertia))
        moved = xp.where(self.inertia == 0, since_start > 0, moved)
        return self.wavenumber * impulses * self.mobility * moved

    def _missed_impulses(self, starts: Array, ends: Array, sizes: Array) -> Float[Array, " bins"]:
        """The impulse that is missed in each bin by the longest step of these intervals there."""
        overlaps = (ends[:, None] > self.edges[:-1]) & (starts[:, None] < self.edges[1:])
        steps = max_abs(xp.where(overlaps, sizes[:, None], 0.0), axis=0)
        lags = safe_divide(steps * SAMPLES, self.edges[-1] - self.edges[0])
        level = xp.clip(xp.log2(lags), 0, _LEVELS - 1)
        below = xp.clip(level.astype(int), 0, _LEVELS - 2)
        lower, upper = (self.impulses[row, np.arange(_BINS)] for row in (below, below + 1))
        between = lower ** (below + 1 - level) * upper ** (level - below)
        # What is left at the spacing of the samples is a jump, whose error is of first order.
        return between * xp.minimum(lags, 1.0)


def _binned_differences(
    signal: Float[Array, "samples sums"], pieces: Int[Array, " samples"], lag: Array
) -> Float[Array, " bins"]:
    """The size of the sixth difference at a spacing of `lag` samples, summed in each bin.

    `pieces` numbers the stretches between jumps. A stencil that spans two of them is left out.
    """
    reach = _ORDER // 2
    difference = sum(
        (-1) ** n * math.comb(_ORDER, n) / 2**_ORDER * jnp.roll(signal, (n - reach) * lag, axis=0)
        for n in range(_ORDER + 1)
    )
    index = jnp.arange(SAMPLES)
    fits = (index >= reach * lag) & (index < SAMPLES - reach * lag)
    fits &= jnp.roll(pieces, reach * lag) == jnp.roll(pieces, -reach * lag)
    sizes = jnp.where(fits, jnp.sqrt(jnp.mean(jnp.square(difference), axis=-1)), 0.0)
    return sizes.reshape(_BINS, -1).sum(-1)
