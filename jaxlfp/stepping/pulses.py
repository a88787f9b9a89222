"""What a force does between the time steps, where no comparison of two runs can see it.

The force is sampled densely in t. Its sixth difference over a step h, divided by 64, then measures
the impulse that such steps can get wrong: the whole area of a pulse that is shorter than h, J·h/2
at a jump of height J, and only O(h⁶) where the force is smooth.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.forces import Field
from ..model.grid import Grid
from ..model.medium import Medium
from ..support.arguments import Scalar
from ..support.precision import matmul, opaque
from ..support.special import abs_power, largest, relative
from .schedule import Schedule
from .scheme import wave_height

SAMPLES = 2**15
_ORDER = 6
_LEVELS = 13  # Steps of 1, 2, 4, ... samples, up to an eighth of the run.
_BINS = 256  # The run is cut into this many, within which the age of an error counts as equal.
# A few fixed random sums over x stand for the whole force, so memory does not grow with nx.
_SUMS = 4
# A deep well can keep what free diffusion would forget, so this share of an error never decays.
_LINGERS = 1e-4
_FREE_FLIGHT = 1e-6  # A run of this many collision times feels no friction.


class Pulses(eqx.Module):
    """The impulse that steps of each size could miss, in each part of a run.

    Attributes:
        inertia: the time in which a kick in v becomes a displacement.
        mobility: the displacement that an impulse of 1 then makes.
        wavenumber, decay_rate: those of the longest wave, which remembers an error longest.
    """

    impulses: Float[Array, "levels bins"]
    edges: Float[Array, " bins+1"]
    finite: Bool[Array, ""]
    inertia: Scalar
    mobility: Scalar
    decay_rate: Scalar
    wavenumber: float = eqx.field(static=True)

    def __init__(
        self, field: Field, grid: Grid, start: Scalar, end: Scalar, medium: Medium, inertia: Scalar
    ) -> None:
        spacing = (end - start) / SAMPLES
        weights = np.random.default_rng(0).normal(size=(grid.nx, _SUMS)) / math.sqrt(grid.nx)
        times = start + spacing * (opaque(jnp.arange(float(SAMPLES))) + 0.5)
        signal = field.for_each(lambda t: matmul(field.applied(t, grid), weights), times)
        impulses = jax.lax.map(lambda lag: _roughness(signal, lag), 2 ** jnp.arange(_LEVELS))
        # A step that is a whole number of periods sees no change, though a shorter one would.
        self.impulses = spacing * jax.lax.cummax(impulses)
        self.edges = start + (end - start) * np.linspace(0, 1, _BINS + 1)
        self.finite = jnp.isfinite(signal).all()
        # No friction is taken as too little to matter, which keeps the formulas below finite.
        friction = jnp.maximum(medium.friction, _FREE_FLIGHT / medium.tau(end - start))
        friction = jnp.where(end > start, friction, 1.0)
        self.inertia, self.mobility = jnp.minimum(inertia, medium.delta / friction), 1 / friction
        self.wavenumber = math.pi / grid.lx
        self.decay_rate = medium.noise * abs_power(self.wavenumber / friction, 2 * medium.s)

    def missed(self, plan: Schedule, density: Float[Array, "nt nx"]) -> Float[Array, " nt"]:
        """The error that this plan may make at each saved time, relative to the density's waves."""
        since_start = jnp.maximum(plan.times[:, None] - self.edges[:-1], 0.0)
        since_end = plan.times[:, None] - self.edges[1:]
        moved = -jnp.expm1(-relative(since_start, self.inertia))
        moved = jnp.where(self.inertia == 0, since_start > 0, moved)
        strain = self.wavenumber * self._missed_impulses(plan) * self.mobility * moved
        # Diffusion sets in only after about two collision times.
        remembered = jnp.exp(-self.decay_rate * jnp.maximum(since_end - 2 * self.inertia, 0.0))
        contrast = relative(largest(density), wave_height(density))
        return (strain * jnp.maximum(contrast * remembered, _LINGERS)).sum(-1)

    def _missed_impulses(self, plan: Schedule) -> Float[Array, " bins"]:
        """In each bin, for the longest step that the plan takes there."""
        overlaps = (plan.times[:, None] > self.edges[:-1]) & (
            (plan.times - plan.spans)[:, None] < self.edges[1:]
        )
        steps = largest(jnp.where(overlaps, plan.sizes[:, None], 0.0), axis=0)
        lags = relative(steps * SAMPLES, self.edges[-1] - self.edges[0])
        level = jnp.clip(jnp.log2(lags), 0, _LEVELS - 1)
        below = jnp.minimum(level.astype(int), _LEVELS - 2)
        lower, upper = (self.impulses[row, np.arange(_BINS)] for row in (below, below + 1))
        between = lower ** (below + 1 - level) * upper ** (level - below)
        # What is left at the spacing of the samples is a jump, whose error is of first order.
        return between * jnp.minimum(lags, 1.0)


def _roughness(signal: Float[Array, "samples sums"], lag: Array) -> Float[Array, " bins"]:
    """The size of the central difference over `lag` samples, summed within each bin."""
    reach = _ORDER // 2
    difference = sum(
        (-1) ** n * math.comb(_ORDER, n) / 2**_ORDER * jnp.roll(signal, (n - reach) * lag, axis=0)
        for n in range(_ORDER + 1)
    )
    index = jnp.arange(SAMPLES)
    fits = (index >= reach * lag) & (index < SAMPLES - reach * lag)
    sizes = jnp.where(fits, jnp.sqrt(jnp.mean(jnp.square(difference), axis=-1)), 0.0)
    return sizes.reshape(_BINS, -1).sum(-1)
