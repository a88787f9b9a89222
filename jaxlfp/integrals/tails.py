"""The far tails of a density whose transform is S(k)·exp(−Σ c_j k^{α_j}), by contour integration.

Along real k the tail is what remains when terms of size 1/x cancel. Along k = ip nothing does. A
power-law tail is then a Laplace integral, whose expansion is Bergström's series in x^{−1−nα}. A
light tail has no such terms, and comes from a saddle point.

Source: Zolotarev, One-Dimensional Stable Distributions (1986), section 2.5.
Derivations: "The open line".
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact
from scipy import special

from ..support.series import cos_pi, sin_pi
from ..support.special import abs_power, phi1
from .panels import horner

# The trapezoid rule in t, where ln u = t − exp(−t), for integrals of u^{α−1}·exp(−u).
_T = np.linspace(-5.25, 3.5, 36)
_LOG_U = _T - np.exp(-_T)
_WEIGHTS = 0.25 * (1 + np.exp(-_T)) * np.exp(_LOG_U - np.exp(_LOG_U))
_U = np.exp(_LOG_U)
# An isotropic law in a plane has u·K₀(u)/π in place of exp(−u), and in space u·exp(−u)/2π.
_RULES = {1: _WEIGHTS, 2: _WEIGHTS * _U * special.k0e(_U) / math.pi, 3: _WEIGHTS * _U / 2 / math.pi}

SMALL = 8.0
"""An exponent of this size at the last node leaves out exp(−24) of the integral."""

Points = Float[Array, " n"]


class Tails(eqx.Module):
    """The tails for these c_j, which hold for k > 0, and these α_j.

    A point is a `side`, which is ±1, and a `distance` from 0 toward that side. With a `width`, a
    result is the mean over a bin that reaches so much further. With `ndim`, `heavy` is that of
    the isotropic law in so many dimensions.
    """

    coefficients: list[Inexact[Array, ""]]
    indices: list[Float[Array, ""]]
    ndim: int = eqx.field(static=True, default=1)

    def begin(self) -> Float[Array, ""]:
        """A distance from which `heavy` holds for each term alone."""
        pairs = zip(*jax.lax.stop_gradient((self.coefficients, self.indices)), strict=True)
        scales = (abs_power(abs(c) / SMALL, 1 / alpha) for c, alpha in pairs)
        return _U[-1] * functools.reduce(jnp.maximum, scales)

    def heavy(
        self, side: Points, distance: Points, width: Points | None, series: Array, unit: Array
    ) -> tuple[Points, Points]:
        """(1/π) ∫ S(ip)·Im[−exp(−Σ c_j (ip)^{α_j})]·exp(−px) dp, for S(ip) = Σ series·(unit·p)ⁿ.

        The second result bounds that exponent on the nodes. The first holds where it is `SMALL`.
        """
        rotated = self._on_the_imaginary_axis(side)

        def terms(distance: Array) -> tuple[Array, Array, Array]:
            log_p = _LOG_U[:, None] - jnp.log(distance)
            powers = [jnp.exp(jnp.minimum(alpha * log_p, 200.0)) for alpha in self.indices]
            decay, phase = (_dot(parts, powers) for parts in rotated)
            sizes = [abs(c.real) + abs(c.imag) for c in self.coefficients]
            p = (1 / distance) * _U[:, None]
            weights = _RULES[self.ndim][:, None] / math.pi * (1 / distance) ** self.ndim
            weights *= horner(series, side * unit * p)
            values = weights * jnp.exp(-jnp.maximum(decay, -50.0)) * jnp.sin(phase)
            return p, values, _dot(sizes, [power[-1] for power in powers])

        p, near, size = terms(distance)
        if width is None:
            return near.sum(0), size
        # A wide bin is the difference of the masses beyond its ends, each with its own nodes.
        is_wide = width > distance
        wide = jnp.where(is_wide, width, distance)
        further, far, _ = terms(distance + wide)
        difference = (near / p - far / further) / wide
        return jnp.where(is_wide, difference, near * phi1(-p * width)).sum(0), size

    def light(self, x: Points, width: Points | None) -> tuple[Points, Bool[Array, " n"]]:
        """The density for S = 1 at x, or in bins around x, and where that is in a light tail."""
        if not any(map(jnp.iscomplexobj, self.coefficients)):
            return self._gaussian(x, width)
        parts = self._on_the_imaginary_axis(np.array([-1.0, 1.0]))[1]
        is_light = sum(map(jnp.abs, parts), jnp.zeros(2)) == 0
        return jax.lax.cond(
            (is_light[0] | is_light[1]) & (sum(self.coefficients).real > 0),
            lambda: self._through_the_saddle(x, width, is_light),
            lambda: (jnp.zeros(x.shape), jnp.zeros(x.shape, bool)),
        )

    def _on_the_imaginary_axis(self, side: Array | np.ndarray) -> tuple[list[Array], list[Array]]:
        """The real and the imaginary parts of c_j·i^{α_j}, for the law as seen from each side."""
        real, imaginary = [], []
        for c, alpha in zip(self.coefficients, self.indices, strict=True):
            cos, sin = cos_pi(alpha / 2), sin_pi(alpha / 2)
            even, odd = (c.real, side * c.imag) if jnp.iscomplexobj(c) else (c, 0.0)
            part = even * sin + odd * cos
            # On a light side this cancels. Round-off would make a tail, and its derivative is one.
            is_noise = jnp.abs(part) < 4e-15 * (even + abs(odd))
            real.append(even * cos - odd * sin)
            imaginary.append(part - jax.lax.stop_gradient(part * is_noise))
        return real, imaginary

    def _gaussian(self, x: Points, width: Points | None) -> tuple[Points, Array]:
        total = sum(self.coefficients)
        is_gaussian = (_dot(self.coefficients, [2 - z for z in self.indices]) == 0) & (total > 0)
        factor = jax.lax.rsqrt(4 * jnp.where(is_gaussian, total, 1.0))
        z = factor * (jnp.abs(x) - (0.0 if width is None else width / 2))
        if width is None:
            values = factor / math.sqrt(math.pi) * jnp.exp(-(z**2))
        else:
            values = (jax.lax.erfc(z) - jax.lax.erfc(z + factor * width)) / (2 * width)
        return values, is_gaussian & (z > 4)

    def _through_the_saddle(
        self, x: Points, width: Points | None, is_light: Bool[Array, " 2"]
    ) -> tuple[Points, Array]:
        """The midpoint rule along Re p = p*, where the exponent K(p) − px is stationary."""
        side = jnp.where(is_light[1] & ((x > 0) | ~is_light[0]), 1.0, -1.0)
        distance = side * x - (0.0 if width is None else width / 2)
        rates = [-part for part in self._on_the_imaginary_axis(side)[0]]
        a, alphas, goal = jax.lax.stop_gradient((rates, self.indices, distance))

        def slopes(log_p: Array) -> list[Array]:
            """The terms of K'(p)."""
            return [c * n * jnp.exp((n - 1) * log_p) for c, n in zip(a, alphas, strict=True)]

        def halved(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            log_p, half = bracket
            return log_p + jnp.where(sum(slopes(log_p)) > goal, -half, half), half / 2

        log_p = jax.lax.fori_loop(0, 22, halved, (jnp.zeros(x.shape), jnp.asarray(100.0)))[0]
        saddle, terms = jnp.exp(log_p), slopes(log_p)
        height = saddle * _dot(terms, [1 - 1 / n for n in alphas])
        curvature = saddle * _dot(terms, [n - 1 for n in alphas])
        # The integrand is close to a Gaussian, and the step is 0.4 of its width.
        step = 0.4 * jax.lax.rsqrt(jnp.maximum(curvature, 1.0))
        y = step * np.arange(0.5, 48)[:, None]
        p, logarithm = saddle * (1 + 1j * y), log_p + jnp.log(1 + y**2) / 2 + 1j * jnp.arctan(y)
        exponent = _dot(rates, [jnp.exp(n * logarithm) for n in self.indices]) - p * distance
        values = jnp.exp(exponent) * (1.0 if width is None else phi1(-p * width))
        return values.real.sum(0) * step * saddle / math.pi, height > 16


def _dot(factors: list[Array], others: list[Array]) -> Array:
    return sum((a * b for a, b in zip(factors, others, strict=True)), jnp.zeros(()))
