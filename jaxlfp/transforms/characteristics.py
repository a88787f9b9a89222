"""The solution without a force, along the characteristics in ξ.

With b = εk and τ = t/ε^{2s}, the characteristic through ξ started at ξ0 = b + (ξ − b)e^{−τ}, and

    f̂(t, k, ξ) = f̂(0, k, ξ0)·exp(−Φ),    Φ = ∫_0^τ |b + (ξ − b)e^{−σ}|^{2s} dσ.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from ..integrals.panels import look_up, rule
from ..model.grid import Grid
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import matmul
from ..support.special import abs_power
from .spectrum import SIGNS, Spectrum, invert

_REACH = 40  # The table of G covers ln|z| from −40 to 40, in panels of width 1.
_ORDER = 13
_CUSP_HAS_LEFT = 100.0  # After this τ the cusp is far outside the range where f̂ is not 0.
_FORGOTTEN = 1e3  # After this τ, exp(−τ) is 0 in float64.


class Evolved(Spectrum):
    """The spectrum `origin` after a time `elapsed` without a force."""

    origin: Spectrum
    wavenumbers: Float[Array, " nk"]
    s: Scalar
    eps: Scalar
    elapsed: Scalar
    refine: int = eqx.field(static=True, default=1)

    changing: ClassVar[str] = "elapsed"

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        start, damping = follow(xi, self.wavenumbers, self.s, self.eps, self.elapsed)
        return self.origin(start) * damping

    def cusp(self) -> Array:
        tau = jnp.minimum(self.elapsed / self.eps ** (2 * self.s), _CUSP_HAS_LEFT)
        return self.origin.cusp() * jnp.exp(tau) - self.eps * self.wavenumbers * jnp.expm1(tau)

    def for_many_points(self, grid: Grid, refine: int) -> "Evolved":
        return dataclasses.replace(self, origin=self.origin.for_many_points(grid, refine))

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        return invert(self.for_many_points(grid, self.refine), grid, v, self.refine)


def follow(
    xi: Float[Array, "#nk m"], wavenumbers: Array, s: Scalar, eps: Scalar, elapsed: Array
) -> tuple[Float[Array, "nk m"], Float[Array, "nk m"]]:
    """ξ0 and exp(−Φ)."""
    k = wavenumbers[:, None]
    b, tau = eps * k, jnp.minimum(elapsed / eps ** (2 * s), _FORGOTTEN)
    start = xi * jnp.exp(-tau) - b * jnp.expm1(-tau)
    # τ can be 1e23, so |b|^{2s} τ = |k|^{2s} t is split off, and the rest is bounded.
    ends = _primitive(jnp.stack(jnp.broadcast_arrays(xi, start)), b, s)
    exponent = abs_power(k, 2 * s) * elapsed + (ends[0] - ends[1])
    return start, jnp.exp(-jnp.where(exponent < 0, 0.0, exponent))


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
