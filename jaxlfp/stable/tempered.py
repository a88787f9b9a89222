"""Random increments of tempered jumps on a line.

The largest few jumps of the stable process are drawn one by one, and each is kept with the
probability exp(−λ|z|). The sum of all smaller ones is a cubic in a Gaussian, which has its first
four cumulants. So the cost does not depend on how many jumps a step holds.

Sources: Rosiński, Stoch. Process. Appl. 117, 677 (2007); Winterstein, J. Eng. Mech. 114, 1772
(1988). Derivations: "Particles".
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..integrals.panels import rule
from ..model.noise import LEAST_TEMPERING, Noise
from ..support.series import log
from ..support.special import abs_power, gamma, quotient, safe_divide
from .variates import normal, open_uniform

_LARGEST = 6  # The number of jumps that are drawn.
_CUT = 30.0  # No jump is this many times 1/λ.
_NODES = 16
_SPLIT = 2.0**27


def tempered(key: Array, law: Noise, count: int) -> Float[Array, " count"]:
    """Increments in a unit of time. The strength may have a value for each."""
    first, second = jax.random.split(key)
    waits = open_uniform(first, (_LARGEST, count))
    chances = waits * _SPLIT - jnp.floor(waits * _SPLIT)  # Their last bits are independent.
    skew = 0.0 if law.skew is None else law.skew
    arrival = total = jnp.zeros(count)
    rate = 2 * law.strength * jnp.maximum(law.jump_rate, 1e-30) / law.index
    for wait, chance in zip(waits, chances, strict=True):
        arrival -= log(wait)
        size = jnp.exp(jnp.clip(log(rate / arrival) / law.index, -300.0, 150.0))
        kept = jnp.exp(-law.tempering * size) / 2
        total += size * (1.0 * (chance < (1 + skew) * kept) - (1 - chance < (1 - skew) * kept))

    mean, variance, skewness, kurtosis = _of_the_smaller(law, size)
    root = jnp.sqrt(1 + 1.5 * jnp.maximum(kurtosis - 4 / 3 * skewness**2, 0.0))
    square, cube = skewness / (4 + 2 * root), (root - 1) / 18
    z = normal(second, (1, count))[0]
    shaped = z + square * (z**2 - 1) + cube * z * (z**2 - 3)
    return total + mean + shaped * jnp.sqrt(variance / (1 + 2 * square**2 + 6 * cube**2))


def _of_the_smaller(law: Noise, size: Array) -> tuple[Array, Array, Array, Array]:
    """The mean, variance, skewness and excess kurtosis of the sum of the jumps below a size."""
    index, skew, gauss = law.index, 0.0 if law.skew is None else law.skew, rule(_NODES, False)
    top = jnp.minimum(size, _CUT / jnp.maximum(law.tempering, LEAST_TEMPERING))
    x, t = law.tempering * top, (1 + np.array(gauss.nodes)) / 2
    edge, weights = jnp.exp(-x), gauss.weights / 2 * t ** (4 - index)
    # Each is ∫t^{n−1−α}·exp(−xt) dt over [0, 1], by parts from the next. The last is times 2 − α.
    fifth = sum(weights[n] * jnp.exp(-x * t[n]) for n in range(_NODES))
    fourth = (edge + x * fifth) / (4 - index)
    third = (edge + x * fourth) / (3 - index)
    second = edge + x * third
    scale = 2 * law.strength * law.small_jump_rate * jnp.exp((2 - index) * log(top))
    variance, ratio = scale * second, (2 - index) / second

    of_all = 2 * law.strength * law.small_jump_rate * gamma(3 - index)
    of_all *= (index > 1) * abs_power(law.tempering, abs(index - 1))
    mean = quotient(skew * (scale / top * ((2 - index) * edge + x * second) - of_all), 1 - index, 0)
    mean = jnp.where((top < size) & (index > 1), 0.0, mean)
    reach = jnp.minimum(safe_divide(top, jnp.sqrt(variance)), 1e3)
    return mean, variance, skew * ratio * third * reach, ratio * fourth * reach**2
