"""Random variates: uniform, Gaussian, and stable with the transform exp(−|ξ|^{2s}) or skewed.

Sources: Chambers, Mallows and Stuck, J. Am. Stat. Assoc. 71, 340 (1976); Kanter, Ann. Probab. 3,
697 (1975). Derivations: "Particles".
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arguments import Scalar
from ..support.series import cos_pi, log, sin_pi, sinc
from ..support.special import phi1

# For s near 0 a jump can pass the largest float. One of e^400 is as far away for every purpose.
_LARGEST_LOGARITHM = 400.0
_TINY = 2.0**-53


def stable(
    key: Array, s: Scalar, skew: Scalar | None, shape: tuple[int, int]
) -> Float[Array, "d lanes"]:
    """Independent jumps in the columns. With more rows than one, they are isotropic."""
    first, second = jax.random.split(key)
    angle, chance = open_uniform(first, (2, shape[1]))
    wait = -log(chance)
    if shape[0] == 1:
        return _on_a_line(angle - 0.5, wait, s, skew)[None]
    return _radius(angle, wait, s) * normal(second, shape)


def stable_in_s0(key: Array, s: Scalar, skew: Scalar, count: int) -> Float[Array, " count"]:
    """The variates of `stable` less skew·tan πs, in a form that is smooth through s = ½."""
    angle, chance = open_uniform(jax.random.split(key)[0], (2, count))
    angle, index, rest = angle - 0.5, 2 * s, 1 - 2 * s
    radians, cos = math.pi * angle, cos_pi(angle)
    lean = 2 / math.pi * skew * cos_pi(rest / 2) / sinc(math.pi * rest / 2)  # skew·tan πs·rest.
    base = cos_pi(rest * angle) + lean * radians * sinc(rest * radians)
    logarithm = jnp.log(base / (-log(chance) * cos)) / index
    turned = lean * radians * sinc(rest * radians / 2) * sin_pi((1 + index) * angle / 2)
    power = jnp.exp(rest * logarithm)
    return power * (
        (sin_pi(index * angle) + turned) / cos
        + lean * logarithm * _relative_growth(-rest * logarithm)
    )


def open_uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform numbers that are never 0 or 1."""
    # A loop keeps XLA from running the generator anew for each use of a number.
    keys = jax.random.split(key, shape[0])
    return jax.lax.map(lambda key: jax.random.uniform(key, shape[1:]) + _TINY, keys)


def normal(key: Array, shape: tuple[int, ...]) -> Float[Array, "d lanes"]:
    """Standard Gaussians, two at a time, by the method of Box and Muller."""
    angle, chance = open_uniform(key, (2, math.ceil(shape[0] / 2), shape[1]))
    radius = jnp.sqrt(-2 * log(chance))
    return jnp.concatenate([radius * cos_pi(2 * angle - 1), radius * sin_pi(2 * angle - 1)])[
        : shape[0]
    ]


def _on_a_line(angle: Array, wait: Array, s: Scalar, skew: Scalar | None) -> Array:
    """The formula of Chambers, Mallows and Stuck. All angles here are in units of π."""
    index = 2 * s
    lean = 0.0 if skew is None else skew * jnp.tan(math.pi * s)
    turned = index * angle + jnp.arctan(lean) / math.pi
    logarithm = (
        (1 - index) * log(jnp.abs(cos_pi(angle - turned)) / wait)
        - log(cos_pi(angle))
        + jnp.log1p(lean**2) / 2
    )
    return sin_pi(turned) * jnp.exp(jnp.minimum(logarithm / index, _LARGEST_LOGARITHM))


def _relative_growth(z: Array) -> Array:
    """(exp(z) − 1)/z, for z of either sign."""
    return jnp.where(z > 0, jnp.exp(z), 1.0) * phi1(jnp.where(z > 0, -z, z))


def _radius(angle: Array, wait: Array, s: Scalar) -> Array:
    """√(2A), where ⟨exp(−λA)⟩ = exp(−λ^s), by Kanter's formula. It scales a Gaussian vector."""
    logarithm = (1 - s) * log(sin_pi((1 - s) * angle) / wait)
    logarithm = (logarithm - log(sin_pi(angle))) / (2 * s)
    return jnp.sqrt(2 * sin_pi(s * angle)) * jnp.exp(jnp.minimum(logarithm, _LARGEST_LOGARITHM))
