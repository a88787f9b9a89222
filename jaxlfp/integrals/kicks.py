"""Weighted sums of the kicks of any noise, and their densities.

Under linear motion a kick of the age u moves a particle by some multiple q(u) of its size. The sum
has the exponent Φ(k) = ∫ψ(kq) du, which a quadrature over the ages gives for any ψ. The density
follows by Filon's rule. In an exponential tail that is applied to the tilted law, exp(px)·ρ(x).

Source for the tilt: Daniels, Ann. Math. Stat. 25, 631 (1954).
Derivations: "Tempered and mixed noise".
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.noise import Noise
from ..support.chunks import in_chunks
from ..support.loops import largest_in_batch
from ..support.special import max_abs, phi1, quotient
from .inversion import DECAY, EVEN_PANELS, Inverse, wavenumber_panels
from .panels import Panels, look_up

_LOG_RANGE, _BISECTIONS = 100.0, 13  # A wavenumber is found to 2%, from exp(−100) to exp(100).
_RUNGS = np.arange(1.0, 6.0)
# A tilt is used once it gains exp(this) in accuracy. The last is preferred, so that few are needed.
_LEAST_GAINS = np.array([14.0, 14.0, 14.0, 14.0, 11.0])
_POINTS_AT_ONCE = 1024
_TABLE = Panels(np.linspace(0, 1, 25), order=12)  # type: ignore[arg-type]

Points = Float[Array, " n"]


class Kicks(NamedTuple):
    """A quadrature over the kicks of a noise, whose nodes lie along the last axis.

    Attributes:
        sizes, durations: each node stands for a time in which kicks count so many times.
        repeats: if they recur, a factor on the sizes and a weight for each recurrence.
    """

    noise: Noise
    sizes: Array
    durations: Array
    repeats: tuple[Array, Array] | None = None

    def exponent(self, k: Array) -> Array:
        """Their share of Φ(k)."""
        return self.integral(lambda sizes: self.noise.exponent(k[..., None] * sizes))

    def integral(self, function: Callable[[Array], Array]) -> Array:
        """∫function(size) over all the durations."""

        def once(factor: Any) -> Array:
            return (self.durations * function(factor * self.sizes)).sum(-1)

        if self.repeats is None:
            return once(1.0)

        def added(total: Array, repeat: tuple[Array, Array]) -> tuple[Array, None]:
            factor, weight = repeat
            more = jax.checkpoint(lambda: total + weight * once(factor))
            return jax.lax.cond(largest_in_batch(weight != 0), more, lambda: total), None

        return jax.lax.scan(added, jnp.zeros_like(jax.eval_shape(once, 1.0)), self.repeats)[0]


class Law(NamedTuple):
    """The sum of all these kicks. Only one without further axes has a density."""

    kicks: list[Kicks]

    def exponent(self, k: Array) -> Array:
        """Φ(k), where the transform is exp(−Φ)."""
        return functools.reduce(operator.add, (each.exponent(k) for each in self.kicks))

    def cumulant(self, order: int) -> Array:
        """A cumulant, which is infinite for jumps that are not tempered."""
        total = jnp.zeros(())
        for each in self.kicks:
            is_infinite = (each.noise.reach == 0) & (each.integral(abs) != 0)
            finite = each.noise.cumulant(order) * each.integral(lambda q: q**order)
            total += jnp.where(is_infinite, jnp.inf, finite)
        return total

    def wavenumber(self, decay: float = DECAY, tilt: Any = None) -> Array:
        """Where the transform has fallen by exp(−decay), or infinity. It has no derivative."""
        law = jax.lax.stop_gradient(self)
        offset: Any = 0.0 if tilt is None else 1j * tilt
        first = 0.0 if tilt is None else law.exponent(offset).real

        def halved(step: Array, logarithm: Array) -> Array:
            is_short = law.exponent(jnp.exp(logarithm) + offset).real - first < decay
            return logarithm + jnp.where(is_short, _LOG_RANGE, -_LOG_RANGE) / 2 ** (step + 1)

        shape = jnp.broadcast_shapes(*(each.sizes.shape[:-1] for each in self.kicks))
        found = jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.zeros(shape))
        return jnp.where(found > _LOG_RANGE - 0.1, jnp.inf, jnp.exp(found))

    def inverse(self, refine: int = 1, tilt: Any = None) -> Inverse:
        """The density. With a tilt p, it is exp(px)·ρ scaled to a unit mass."""
        cutoff, s = self.wavenumber(tilt=tilt), jnp.array([z.noise.s for z in self.kicks]).min()
        cutoff = jnp.where(jnp.isinf(cutoff), 1.0, cutoff)
        panels = wavenumber_panels(cutoff, jax.lax.stop_gradient(s), EVEN_PANELS, refine)
        exponent = self.exponent(panels.nodes + (0.0 if tilt is None else 1j * tilt))
        exponent -= exponent[0, 0]
        shift = jax.lax.stop_gradient(exponent[-1, -1].imag / cutoff)
        return Inverse(panels, jnp.exp(1j * panels.nodes * shift - exponent), shift)

    def tails(
        self, x: Points, width: Points | None, cutoff: Array, refine: int = 1
    ) -> tuple[Points, Bool[Array, " n"]]:
        """ln ρ at x or its mean over bins there, and which x lie so far out as to have it."""
        law = jax.lax.stop_gradient(self)
        reaches = (quotient(z.noise.reach, max_abs(z.sizes)) for z in law.kicks)
        reach = functools.reduce(jnp.minimum, reaches)
        # A Gaussian's tilts are 11 standard deviations apart. Others close in on the reach.
        step = jnp.minimum(1.2 * cutoff, 0.8 * reach)
        tilts = step * _RUNGS * phi1(-_RUNGS * quotient(step, reach, 0.0))
        tilts = jnp.append(tilts, -tilts)
        heights = -self.exponent(1j * tilts).real
        nearest = x - jnp.sign(tilts)[:, None] * (0.0 if width is None else width / 2)
        bounds = heights[:, None] - tilts[:, None] * nearest  # Chernoff's, on the logarithm.
        scores = jax.lax.stop_gradient(bounds) + np.tile(_LEAST_GAINS, 2)[:, None]
        chosen, is_far = scores.argmin(0), scores.min(0) < 0

        @jax.checkpoint
        def tilted(tilt: Array) -> Points:
            inverse = self.inverse(refine, tilt)
            if width is None:
                return _positive(inverse, x)
            # This transform is that of exp(px) times the mass beyond x.
            values = jnp.sign(tilt) * inverse.values / (tilt - 1j * inverse.panels.nodes)
            ends = x + jnp.sign(tilt) * np.array([[-0.5], [0.5]]) * width
            near, far = _positive(Inverse(inverse.panels, values, inverse.centre), ends)
            return jnp.maximum(near - far * jnp.exp(-abs(tilt) * width), 1e-16 * near) / width

        def if_chosen(rung: tuple[Array, Array]) -> Points:
            is_chosen = largest_in_batch((is_far & (chosen == rung[0])).any())
            return jax.lax.cond(is_chosen, tilted, lambda _: jnp.ones_like(x), rung[1])

        logarithms = bounds + jnp.log(jax.lax.map(if_chosen, (jnp.arange(len(tilts)), tilts)))
        return jnp.take_along_axis(logarithms, chosen[None], 0)[0], is_far

    def exact_log_density(self, x: Points, inverse: Inverse | None = None) -> Points:
        """ln ρ, given the `inverse` if that is at hand."""
        inverse = inverse or self.inverse()
        far, is_far = self.tails(x, None, inverse.panels.edges[-1])
        return jnp.where(is_far, far, jnp.log(_positive(inverse, x)))

    def log_density(self, x: Points) -> Points:
        """ln ρ. For many points it is interpolated, in the arcsinh of x about the bulk."""
        if len(x) <= _TABLE.nodes.size:
            return self.exact_log_density(x)
        cutoff = (inverse := self.inverse()).panels.edges[-1]
        y = jnp.arcsinh((x - inverse.centre) * cutoff / 4)
        low, high = jax.lax.stop_gradient((y.min() - 0.01, y.max() + 0.01))
        nodes = inverse.centre + 4 / cutoff * jnp.sinh(low + (high - low) * _TABLE.nodes)
        values = self.exact_log_density(nodes.ravel(), inverse)
        series = _TABLE.coefficients(values.reshape(nodes.shape))
        place = (y - low) / (high - low) * len(nodes)
        row = jnp.clip(place.astype(int), 0, len(nodes) - 1)
        return look_up(series @ _TABLE.rule.legendre_to_powers, row, 2 * (place - row) - 1)

    def on_rays(self, index: Any) -> "Law":
        """The law on some of its rays, which are the first axis of the sizes."""

        def chosen(each: Kicks) -> Kicks:
            durations = each.durations[index] if each.durations.ndim > 1 else each.durations
            return each._replace(sizes=each.sizes[index], durations=durations)

        return Law(list(map(chosen, self.kicks)))


def _positive(inverse: Inverse, x: Array) -> Array:
    """Its values, but no less than their round-off."""
    values = in_chunks(inverse, x.ravel(), size=_POINTS_AT_ONCE).reshape(x.shape)
    reach = abs(x - inverse.centre) + 1 / inverse.panels.edges[-1]
    return jnp.maximum(values, jax.lax.stop_gradient(1e-17 * abs(inverse.values[0, 0]) / reach))
