"""The method of characteristics for f̂(k, ξ) on a periodic line, under a uniform force or none.

With b = εk, a characteristic that is at ξ now was at q(u) = ξe^{−νu} + b(1 − e^{−νu})/ν a time u
earlier, in units of δ. So f̂(t, k, ξ) = f̂(0, k, q(τ))·exp(−Φ), where Φ is the integral of the
noise's exponent ψ(q). A uniform force only moves the result.

Source: Chechkin and Gonchar, JETP 91, 635 (2000). Derivations: "Characteristics".
"""

import dataclasses
import functools
import math
import operator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact
from numpy.polynomial import legendre

from ..integrals.kicks import Law
from ..integrals.oscillator import Oscillator
from ..integrals.panels import Panels, horner, look_up, rule
from ..integrals.primitives import primitive
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.noise import Noise
from ..model.state import Moments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.compilation import compiled
from ..support.loops import largest_in_batch
from ..support.precision import matmul
from ..support.special import abs_power, phi1, phi2, quotient
from ..velocity.equilibrium import mixed_drift, skew_drift
from .moments import moments_at_one_time, slopes
from .spectrum import SIGNS, Spectrum, invert

_REACH = 40  # The table of G covers ln|z| from −40 to 40, in panels of width 1.
_ORDER = 13
# Below this ντ the formula for long times loses digits by cancellation, as 1/(ντ)² at worst.
_SHORT = 0.01
# In a short time, q may change by less than this share. Gauss quadrature then integrates |q|^{2s}.
_SMALL_CHANGE, _GAUSS_NODES = 0.12, 4
# Otherwise |νq/b| is below 0.1, and the integral is a power series in it with this many terms.
_TERMS = 14

Integrals = tuple[Array, Array | None]
"""The integrals along a characteristic of |q|^{2s} and, if there is skew, of |q|^{2s} sign q."""


def trace_characteristic(
    xi: Float[Array, "#nk m"], wavenumbers: Array, medium: Medium, elapsed: Scalar
) -> tuple[Float[Array, "nk m"], Inexact[Array, "nk m"]]:
    """The foot q(τ) of the characteristic through each ξ, and its exponent Φ, for k ≥ 0."""
    k, tau = wavenumbers[:, None], medium.tau(elapsed)
    start = _earlier(xi, medium.eps * k, medium.friction, tau)
    law, ends = medium.law, jnp.stack(jnp.broadcast_arrays(xi, start))
    if law.tempering is not None and xi.shape[-1] == 1:  # A table for each k would not pay.
        oscillator = Oscillator(medium.friction, 0.0 * medium.friction)
        return start, Law(oscillator.kicks(law, medium.eps * k, xi, tau, 8)).exponent(jnp.ones(()))
    if law.tempering is not None:
        return start, _tempered(ends, medium.eps * k, medium, tau)
    is_short = medium.friction * tau < _SHORT
    # Under vmap both branches run, so each gets numbers for which it is finite.
    short_tau, friction = jnp.where(is_short, tau, 0.0), jnp.where(is_short, 1.0, medium.friction)

    def of_a_part(part: Noise) -> Array:
        even, odd = jax.lax.cond(
            is_short,
            lambda: _over_a_short_time(ends, k, medium, part, short_tau),
            lambda: _over_a_long_time(ends, k, medium, part, friction, elapsed),
        )
        return part.strength * part.with_skew(jnp.where(even < 0, 0.0, even), odd)

    return start, functools.reduce(operator.add, map(of_a_part, law.parts))


def _tempered(ends: Array, b: Array, medium: Medium, tau: Scalar) -> Array:
    """Φ for any noise. As for a stable one, a long time has the term ψ(b/ν)·τ split off."""
    law, friction, (xi, start) = medium.law, medium.friction, ends
    is_short = friction * tau < _SHORT
    settled = law.exponent(jnp.where(is_short, 0.0, quotient(b, friction, 0.0)))
    at_the_ends = primitive(law, ends, b, friction, settled)
    exponent = settled * tau + at_the_ends[1] - at_the_ends[0]

    def by_gauss() -> Array:
        u, weights = _gauss_rule(jnp.where(is_short, tau, 0.0))
        direct = (weights * law.exponent(_earlier(xi, b, friction, u))).sum(0)
        return jnp.where(is_short & (abs(start - xi) <= _SMALL_CHANGE * abs(xi)), direct, exponent)

    return jax.lax.cond(largest_in_batch(is_short), by_gauss, lambda: exponent)


def _gauss_rule(tau: Scalar) -> tuple[Array, Array]:
    gauss = rule(_GAUSS_NODES, False)
    return tau * (1 + gauss.nodes[:, None, None]) / 2, tau * gauss.weights[:, None, None] / 2


def _earlier(xi: Array, b: Array, friction: Scalar, u: Scalar) -> Array:
    """q(u): where the characteristic through ξ was a time u earlier."""
    return xi * jnp.exp(-friction * u) + b * (u * phi1(-friction * u))


def _over_a_short_time(
    ends: Array, k: Array, medium: Medium, part: Noise, tau: Scalar
) -> Integrals:
    index, b, (xi, start), (u, weights) = part.index, medium.eps * k, ends, _gauss_rule(tau)
    direct = (weights * abs_power(_earlier(xi, b, medium.friction, u), index)).sum(0)

    # As du = dq/(b − νq), the primitive is |q|^{2s} (q/b) Σ (νq/b)ⁿ/(2s + 1 + n).
    barely_moves = jnp.abs(start - xi) <= _SMALL_CHANGE * jnp.abs(xi)
    lapse = quotient(jnp.where(barely_moves, 0.0, ends), b, otherwise=0.0)
    series = horner(1 / (index + 1 + np.arange(_TERMS)), medium.friction * lapse)
    values = abs_power(ends, index) * lapse * series
    even = jnp.where(barely_moves, direct, values[1] - values[0])
    if part.skew is None:
        return even, None
    signed = jnp.sign(ends) * values
    return even, jnp.where(barely_moves, jnp.sign(xi) * direct, signed[1] - signed[0])


def _over_a_long_time(
    ends: Array, k: Array, medium: Medium, part: Noise, friction: Scalar, elapsed: Scalar
) -> Integrals:
    # q tends to c = b/ν. τ can be 1e23, so c^{2s}τ = |k/ν|^{2s} t is split off, and the rest is
    # bounded.
    s, c = part.s, medium.eps * k / friction
    diffusion = abs_power(k / friction, 2 * s) * elapsed * medium.eps ** (2 * (s - medium.s))
    values = _primitive(ends, c, s)
    even = diffusion + (values[0] - values[1]) / friction
    if part.skew is None:
        return even, None
    # For y < 0 the integrand (−|y|^{2s} − c^{2s})/(y − c) differs from minus the other by a pole.
    pole = abs_power(c, 2 * s) * jnp.log1p(quotient(-jnp.minimum(ends, 0.0), c, otherwise=0.0))
    signed = jnp.where(ends < 0, -values - 2 * pole, values)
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


_CUSP_HAS_LEFT = 100.0  # After this ντ the cusp is far outside the range where f̂ is not 0.


class EvolvedSpectrum(Medium, Spectrum):
    """The spectrum `origin` after a time `elapsed` under the uniform force `push`, or none."""

    origin: Spectrum
    wavenumbers: Float[Array, " nk"]
    elapsed: Scalar
    refine: int = eqx.field(static=True, default=1)
    push: Scalar | None = None

    changing: ClassVar[str] = "elapsed"

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        values = self._unforced(xi)
        if self.push is None:
            return values
        distance, velocity = self._displacement(self.push)
        return values * jnp.exp(-1j * (self.wavenumbers[:, None] * distance + xi * velocity))

    def regridded(self, own: Grid, grid: Grid) -> "EvolvedSpectrum":
        origin = self.origin.regridded(own, grid)
        return dataclasses.replace(self, origin=origin, wavenumbers=jnp.asarray(grid.wavenumbers))

    def cusp(self) -> Array:
        tau = jnp.minimum(self.tau(self.elapsed), quotient(_CUSP_HAS_LEFT, self.friction))
        travel = self.eps * self.wavenumbers * tau * phi1(-self.friction * tau)
        return (self.origin.cusp() - travel) * jnp.exp(self.friction * tau)

    def width(self) -> Scalar | None:
        if (first := self.origin.width()) is None:
            return None
        return xp.maximum(first * self._velocity_decay(), self.spread(self.elapsed))

    def is_cold(self) -> Array:
        return self.origin.is_cold() & (self.law.acts * self.elapsed == 0)

    def drift(self) -> Scalar | None:
        parts = [
            self._unforced_drift(),
            None if self.push is None else self._displacement(self.push)[1],
        ]
        return _sum_of_any(parts)

    def for_many_points(self, grid: Grid, refine: int) -> "EvolvedSpectrum":
        return dataclasses.replace(self, origin=self.origin.for_many_points(grid, refine))

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        # A drift makes f̂ oscillate, so the inversion works in the frame that moves with it.
        dense = self.for_many_points(grid, self.refine)
        frame = jax.lax.stop_gradient(self._unforced_drift())
        distance, velocity = (None, None) if self.push is None else self._displacement(self.push)
        if (moving := _sum_of_any([frame, velocity])) is not None:
            v = v - moving
        modes, checks = invert(
            lambda xi: dense._unforced(xi, frame), self.cusp(), grid, v, self.refine
        )
        if distance is not None:
            modes *= jnp.exp(-1j * self.wavenumbers[:, None] * distance)
        return modes, [self.has_density_in_v(), *checks]

    def moments(self, frames: Float[Array, " nt"], grid: Grid) -> Moments:
        return _moments(self, frames, grid)

    def _unforced(self, xi: Array, frame: Scalar | None = None) -> Complex[Array, "nk m"]:
        """f̂ without the force, as seen at the velocity `frame`."""
        start, exponent = trace_characteristic(xi, self.wavenumbers, self, self.elapsed)
        return self.origin(start) * jnp.exp(
            -exponent if frame is None else 1j * frame * xi - exponent
        )

    def _unforced_drift(self) -> Scalar | None:
        first, skew = self.origin.drift(), self.skew
        kept = None if first is None else first * self._velocity_decay()
        gained, tau, spread = None, self.tau(self.elapsed), self.spread(self.elapsed)
        if skew is not None and self.law.is_stable:
            gained = skew_drift(self.s, skew) * spread
        elif skew is not None:
            gained = mixed_drift(self.law, spread) * tau * phi1(-self.friction * tau)
        return _sum_of_any([kept, gained])

    def _displacement(self, push: Scalar) -> tuple[Scalar, Scalar]:
        """What the force adds to every particle's position and velocity."""
        tau = self.tau(self.elapsed)
        impulse = push * self.delta * tau
        decay = self.friction * tau
        return impulse * tau * phi2(-decay), impulse / self.eps * phi1(-decay)

    def _velocity_decay(self) -> Scalar:
        """exp(−ντ): the share of its initial velocity that a particle still has."""
        return xp.exp(-self.friction * self.tau(self.elapsed))


@compiled
def _moments(state: EvolvedSpectrum, elapsed: Float[Array, " nt"], grid: Grid) -> Moments:
    """The moments of an exact solution after each of these times."""
    width = state.width()
    widths = 30.0  # The range in ξ, in inverse widths.
    extent = widths / jnp.asarray(grid.lv if width is None else width)
    # The cusp of the longest wave has moved away from 0 by up to εk/ν. Stay well short of that.
    first = 1e-4 * jnp.minimum(
        quotient(state.eps * math.pi / grid.lx, state.friction), extent / widths
    )
    first = jax.lax.stop_gradient(first)

    def at_one_time(elapsed: Scalar) -> Moments:
        now = state.at_frame(elapsed)
        slope = slopes(now.tabulated(Panels(jnp.append(0.0, first))).values[:, :, 0], first)
        return moments_at_one_time(
            slope, lambda xi: now(xi[None])[0].real, extent, jnp.zeros(()), state, grid
        )

    return jax.lax.map(at_one_time, elapsed)


def _sum_of_any(parts: list[Scalar | None]) -> Scalar | None:
    """The sum of the parts that are not None, or None if there are none."""
    given = [part for part in parts if part is not None]
    return sum(given[1:], given[0]) if given else None
