"""How the jumps damp f̂(k, ξ) along a characteristic, without a trap.

With b = εk, a characteristic that is at ξ now was at q(u) = ξe^{−νu} + b(1 − e^{−νu})/ν a time u
earlier, in units of δ. Since then f̂ has fallen by exp(−Φ), where Φ is D times the integral of
|q|^{2s}, with that of |q|^{2s} sign q for the skew.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact
from numpy.polynomial import legendre

from ..integrals.panels import horner, look_up, rule
from ..model.medium import Medium
from ..support.arguments import Scalar
from ..support.precision import matmul
from ..support.special import abs_power, mean_decay, quotient
from .spectrum import SIGNS

_REACH = 40  # The table of G covers ln|z| from −40 to 40, in panels of width 1.
_ORDER = 13
# Below this ντ the primitive for long times cancels, by up to its square.
_SHORT = 0.01
# In a short time, either q changes by less than this share, and four Gauss nodes integrate it, or
# |νq/b| is below 0.1, and so many terms of a series in that do.
_BARELY, _NODES, _TERMS = 0.12, 4, 14

Integrals = tuple[Array, Array | None]
"""Of |q|^{2s} and, if there is skew, of |q|^{2s} sign q."""


def follow(
    xi: Float[Array, "#nk m"], wavenumbers: Array, medium: Medium, elapsed: Scalar
) -> tuple[Float[Array, "nk m"], Inexact[Array, "nk m"]]:
    """Where each characteristic started, and Φ. The wavenumbers are at least 0."""
    k, tau = wavenumbers[:, None], medium.tau(elapsed)
    start = _earlier(xi, medium.eps * k, medium.friction, tau)
    is_short = medium.friction * tau < _SHORT
    # Under vmap both branches run, so each gets numbers for which it is finite.
    short_tau, friction = jnp.where(is_short, tau, 0.0), jnp.where(is_short, 1.0, medium.friction)
    ends = jnp.stack(jnp.broadcast_arrays(xi, start))
    even, odd = jax.lax.cond(
        is_short,
        lambda: _over_a_short_time(ends, k, medium, short_tau),
        lambda: _over_a_long_time(ends, k, medium, friction, elapsed),
    )
    even = medium.noise * jnp.where(even < 0, 0.0, even)
    return start, medium.with_skew(even, None if odd is None else medium.noise * odd)


def _earlier(xi: Array, b: Array, friction: Scalar, u: Scalar) -> Array:
    return xi * jnp.exp(-friction * u) + b * (u * mean_decay(friction * u))


def _over_a_short_time(ends: Array, k: Array, medium: Medium, tau: Scalar) -> Integrals:
    index, b, (xi, start) = 2 * medium.s, medium.eps * k, ends
    gauss = rule(_NODES, False)
    u = tau * (1 + gauss.nodes[:, None, None]) / 2
    weights = tau * gauss.weights[:, None, None] / 2
    direct = (weights * abs_power(_earlier(xi, b, medium.friction, u), index)).sum(0)

    # As du = dq/(b − νq), the primitive is |q|^{2s} (q/b) Σ (νq/b)ⁿ/(2s + 1 + n).
    barely_moves = jnp.abs(start - xi) <= _BARELY * jnp.abs(xi)
    lapse = quotient(jnp.where(barely_moves, 0.0, ends), b, otherwise=0.0)
    series = horner(1 / (index + 1 + np.arange(_TERMS)), medium.friction * lapse)
    primitive = abs_power(ends, index) * lapse * series
    even = jnp.where(barely_moves, direct, primitive[1] - primitive[0])
    if medium.skew is None:
        return even, None
    signed = jnp.sign(ends) * primitive
    return even, jnp.where(barely_moves, jnp.sign(xi) * direct, signed[1] - signed[0])


def _over_a_long_time(
    ends: Array, k: Array, medium: Medium, friction: Scalar, elapsed: Scalar
) -> Integrals:
    # q tends to c = b/ν. τ can be 1e23, so c^{2s}τ = |k/ν|^{2s} t is split off, and the rest is
    # bounded.
    s, c = medium.s, medium.eps * k / friction
    diffusion = abs_power(k / friction, 2 * s) * elapsed
    primitive = _primitive(ends, c, s)
    even = diffusion + (primitive[0] - primitive[1]) / friction
    if medium.skew is None:
        return even, None
    # For y < 0 the integrand (−|y|^{2s} − c^{2s})/(y − c) differs from minus the other by a pole.
    pole = abs_power(c, 2 * s) * jnp.log1p(quotient(-jnp.minimum(ends, 0.0), c, otherwise=0.0))
    signed = jnp.where(ends < 0, -primitive - 2 * pole, primitive)
    return even, diffusion + (signed[0] - signed[1]) / friction


def _primitive(xi: Array, b: Array, s: Scalar) -> Array:
    """∫_0^ξ (|y|^{2s} − b^{2s})/(y − b) dy, which is b^{2s} G(ξ/b) for one function G."""
    log_xi, log_b = (jnp.log(jnp.abs(jnp.where(z == 0, 1.0, z))) for z in (xi, b))
    u = log_xi - log_b
    place = jnp.clip(u + _REACH, 0, 2 * _REACH)
    index = jnp.minimum(place.astype(int), 2 * _REACH - 1)
    tabled = look_up(_table(s), 2 * _REACH * (xi < 0) + index, 2 * (place - index) - 1)
    # Past the table, and at b = 0, the integrand is (|y|^{2s} − b^{2s})/y to round-off.
    scale = abs_power(b, 2 * s)
    rest = (jnp.exp(2 * s * log_xi) - scale * jnp.exp(2 * s * _REACH)) / (2 * s)
    rest = jnp.where((b == 0) | (u > _REACH), rest - scale * (u - _REACH), 0.0)
    return jnp.where(xi == 0, 0.0, scale * tabled + rest)


def _table(s: Scalar) -> Float[Array, "2 panels powers"]:
    """G(±e^u) as polynomials in u. In that variable it is analytic in a strip of width π."""
    gauss = rule(_ORDER, False)
    u = np.arange(-_REACH, _REACH)[:, None] + (1 + gauss.nodes) / 2
    slope = jnp.expm1(2 * s * u) / (1 - SIGNS[:, None, None] * np.exp(-u))
    integrate = legendre.legint(np.eye(_ORDER), lbnd=-1, scl=0.5, axis=1)
    series = matmul(slope, gauss.to_legendre @ integrate)
    earlier = np.triu(np.ones((2 * _REACH, 2 * _REACH)), 1)
    offsets = matmul(series.sum(-1), earlier)[..., None] * (np.arange(_ORDER + 1) == 0)
    return matmul(series, rule(_ORDER + 1, False).legendre_to_powers) + offsets
