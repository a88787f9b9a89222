"""The symmetric stable density whose transform is exp(−|ξ|^{2s}/2s), by inversion along one ray.

Without skew a fixed ray serves in place of the path of steepest descent. That compiles several
times faster, which counts because nearly every solve needs this density.

Derivations: "The equilibrium and the diffusion limit".
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arguments import Scalar

_NODES = 192
_FASTEST = 1e150  # Its square is still a float64.
# The range of t in the rule below: it starts where r is 1e-18, and ends where either factor has
# fallen to round-off, which for exp(iξv) is at t = 4.9.
_FIRST_T, _LEAST_LAST_T = -5.6, 4.9


def density(v: Float[Array, "..."], s: Scalar) -> Array:
    """The density, with its relative accuracy in the far tail too."""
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
