"""∫(ψ(y) − offset)/(b − νy) dy for any noise, from a table in ln|y| for each b.

In that variable ψ is analytic in a strip of width π. Derivations: "Tempered and mixed noise".
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from ..model.noise import Noise
from ..support.precision import real_product
from ..support.special import max_abs, safe_divide
from .panels import look_up, rule

_PANELS, _ORDER = 64, 13  # Each panel is one unit wide.
_AT_THE_POLE = 1e-5  # This near to νy = b, the quotient would cancel, and is taken as a slope.


def primitive(
    noise: Noise, y: Float[Array, "... #nk m"], b: Float[Array, "nk 1"], friction: Any, offset: Any
) -> Inexact[Array, "... nk m"]:
    """The integral from 0 to y. It may pass the pole at b/ν only if the offset is ψ there."""
    gauss, sides = rule(_ORDER, closed=False), np.array([1.0, -1.0])[:, None, None]
    lowest = jnp.log(jnp.maximum(max_abs(y), 1e-100)) - _PANELS
    steps = np.arange(_PANELS)[:, None] + np.append(0.0, (1 + gauss.nodes) / 2)
    nodes, b = sides * jnp.exp(lowest + steps), b[..., None, None]
    pole = safe_divide(b, friction) * (1 + 1e-4 * sides)
    values = noise.exponent(jnp.append(nodes, pole))
    values, beside = values[: nodes.size].reshape(nodes.shape), values[nodes.size :]
    at_the_pole = jnp.diff(beside.reshape(pole.shape), axis=1) * safe_divide(5e3, b)
    speed = b - friction * nodes
    is_near = abs(speed) <= _AT_THE_POLE * b
    change = (values - jnp.reshape(offset, (-1, 1, 1, 1))) / jnp.where(is_near, 1.0, speed)
    slopes = nodes * jnp.where(is_near, at_the_pole, change)

    integrate = legendre.legint(np.eye(_ORDER), lbnd=-1, scl=0.5, axis=1)
    to_powers = gauss.to_legendre @ integrate @ rule(_ORDER + 1, False).legendre_to_powers
    powers = real_product(slopes[..., 1:], to_powers)
    # Below the table, ψ either is negligible or is a power.
    first, parts = slopes[..., :1, 0] / noise.index, powers.sum(-1)
    powers = powers.at[..., 0].add(first + jnp.cumsum(parts, -1) - parts)

    place = jnp.log(jnp.where(y == 0, 1.0, abs(y))) - lowest
    inside = jnp.clip(place, 0, _PANELS + 0.01)
    panel = jnp.minimum(inside.astype(int), _PANELS - 1)
    row, at = (
        (2 * jnp.arange(len(b))[:, None] + (y < 0)) * _PANELS + panel,
        2 * (inside - panel) - 1,
    )
    found = look_up(powers.real, row, at)
    if jnp.iscomplexobj(powers):
        found = jax.lax.complex(found, look_up(powers.imag, row, at))
    return jnp.where(y == 0, 0.0, found * jnp.exp(noise.index * jnp.minimum(place, 0.0)))
