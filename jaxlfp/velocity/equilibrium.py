"""The equilibrium: a symmetric stable law."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..support import arguments
from ..support.arguments import Scalar, enforce_range
from ..support.precision import compiled, in_float64

_NODES = 192
_FASTEST = 1e150  # Its square is still a float64.
# The range of t in the rule below: it starts where r is 1e-18, and ends where either factor has
# fallen to round-off, which for exp(iξv) is at t = 4.9.
_FIRST_T, _LEAST_LAST_T = -5.6, 4.9


@in_float64
def equilibrium(v: ArrayLike, s: ArrayLike) -> Float[Array, "..."]:
    """M(v) = (1/2π) ∫ exp(iξv − |ξ|^{2s}/(2s)) dξ, with the shape of `v`.

    M has mass 1 and decays as |v|^(−1−2s). It is the Cauchy density at s = ½ and the standard
    Gaussian at s = 1. The relative accuracy holds in the far tail too.
    """
    s = arguments.physical("s", s)
    return enforce_range("s", s, stable_density(arguments.real_array("v", v), s))


@compiled
def stable_density(v: Float[Array, "..."], s: Scalar) -> Float[Array, "..."]:
    """`equilibrium` without the checks on its arguments."""
    speed = jnp.minimum(jnp.abs(v), _FASTEST)
    general = _along_a_ray(speed, 2 * s)
    # At s = 1 the power-law tail cancels, and round-off would stand in for the Gaussian's. The
    # derivative in s, which does have that tail, still comes from the integral.
    fixed = jax.lax.stop_gradient
    gaussian = jnp.exp(-(fixed(speed) ** 2) / 2) / math.sqrt(2 * math.pi)
    return jnp.where(s == 1, gaussian + (general - fixed(general)), general)


def _along_a_ray(speed: Array, alpha: Scalar) -> Array:
    """The inverse transform along ξ = r·exp(iθ), where both factors decay and neither rings."""
    # The integral does not depend on the contour, so no derivative passes through it.
    index, unit = jax.lax.stop_gradient((alpha, 1 / jnp.maximum(speed, 1.0)[..., None]))
    theta = math.pi / jnp.maximum(4 * index, 2.0)
    reach = jnp.maximum(jnp.log(3 + 80 * index) / index, _LEAST_LAST_T)
    # The trapezoid rule in t, where log r = t − exp(−t − 2) hurries through the smallest r.
    step = (reach - _FIRST_T) / _NODES
    t = _FIRST_T + step * np.arange(_NODES)
    log_ray = t - jnp.exp(-t - 2) + 1j * theta
    ray = jnp.exp(log_ray)
    exponent = -(unit**alpha) * jnp.exp(alpha * log_ray) / alpha
    # In the tail, drop the term exp(iξv): its integral is large and purely imaginary.
    in_tail = (speed[..., None] > 1) & (unit**index < index)
    damping = jnp.where(in_tail, jnp.expm1(exponent), jnp.exp(exponent))
    terms = jnp.exp(1j * ray * (speed[..., None] * unit)) * damping * (ray * (1 + jnp.exp(-t - 2)))
    return step / math.pi * (unit * terms.real).sum(-1)
