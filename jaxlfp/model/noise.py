"""The Lévy process that kicks the velocity: stable jumps, their tempering, and Brownian motion.

Source: Rosiński, Stoch. Process. Appl. 117, 677 (2007). Derivations: "Tempered and mixed noise".
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support import series
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.host import detach
from ..support.special import abs_power, gamma, quotient

LEAST_TEMPERING = 1e-80
"""A smaller tempering counts as this, so that no square of ξ/λ overflows."""

_SMALL, _TERMS = 0.05, 11  # Below this size an argument goes into so many terms of a series.

Pair = tuple[Array, Array]
"""A real and an imaginary part. XLA vectorises real arithmetic, but not complex."""


class Noise(eqx.Module):
    """Jumps by z at the rate strength·c·(1 ± skew)·|z|^{−1−2s}·exp(−tempering·|z|), and diffusion.

    In a time τ they add up to L, with ⟨exp(−iξL)⟩ = exp(−τψ(ξ)). For s > ½ the mean of L is 0. A
    term that is known to be absent is None. `strength` and `brownian` may be arrays.
    """

    s: Any
    strength: Any
    skew: Any = None
    tempering: Any = None
    brownian: Any = None

    @property
    def index(self) -> Scalar:
        """The stability index of the jumps."""
        return 2 * self.s

    @property
    def is_stable(self) -> bool:
        """Whether ψ is one power of ξ."""
        return self.tempering is None and self.brownian is None

    @property
    def parts(self) -> list["Noise"]:
        """The jumps, and any Brownian motion as jumps with s = 1."""
        jumps = dataclasses.replace(self, brownian=None)
        return [jumps] if self.brownian is None else [jumps, Noise(1.0, self.brownian)]

    @property
    def acts(self) -> Any:
        """Whether there is any noise."""
        return sum(part.strength for part in self.parts) != 0

    @property
    def reach(self) -> Any:
        """The largest p for which exp(p|L|) has a finite mean."""
        is_gaussian = (self.s == 1) | (self.strength == 0)
        return xp.where(is_gaussian, np.inf, 0.0 if self.tempering is None else self.tempering)

    def scaled(self, size: Any = 1.0, rate: Any = 1.0) -> Self:
        """The noise size·L(rate·τ)."""
        return dataclasses.replace(
            self,
            strength=self.strength * rate * size**self.index,
            tempering=None if self.tempering is None else self.tempering / size,
            brownian=None if self.brownian is None else self.brownian * rate * size**2,
        )

    def exponent(self, xi: Any) -> Array:
        """ψ(ξ). The imaginary part of ξ must be within the `reach`."""
        size = abs_power(xi.real, self.index)
        jumps = self.with_skew(size, size * jnp.sign(xi.real))
        if self.tempering is not None:
            jumps = jnp.where(self.tempering == 0, jumps, self._tempered(xi))
        if jnp.iscomplexobj(xi):  # Only a Gaussian reaches further than its tempering.
            limit = 0.0 if self.tempering is None else self.tempering
            jumps = jnp.where(abs(xi.imag) > limit, xi**2, jumps)
        return self.strength * jumps + (0.0 if self.brownian is None else self.brownian * xi**2)

    def with_skew(self, even: Any, odd: Any) -> Any:
        """even + i·odd·β tan πs. For stable jumps those are |ξ|^{2s} and |ξ|^{2s} sign ξ."""
        return even if self.skew is None else even + 1j * (self.lean * odd)

    @property
    def lean(self) -> Any:
        """β tan πs: by how many of its scales the skew puts a stable law off centre."""
        return 0.0 if self.skew is None else self.skew * xp.tan(math.pi * self.s)

    def rate(self, k: Any) -> Any:
        """Re ψ, at which a wave k decays. It is right to 1%, and runs in NumPy too."""
        jumps = abs_power(k, self.index)
        if self.tempering is not None:
            index = self.index + 2e-3 * (abs(self.index - 1) < 1e-3)
            cut = xp.maximum(self.tempering, LEAST_TEMPERING)
            growth, angle = index * xp.log1p((k / cut) ** 2) / 2, index * xp.arctan(k / cut)
            change = xp.expm1(growth) * xp.cos(angle) - 2 * xp.sin(angle / 2) ** 2
            jumps = cut**self.index * change / xp.cos(math.pi * index / 2)
            jumps *= xp.hypot(1.0, k / cut) ** (self.index - index)
        return self.strength * jumps + (0.0 if self.brownian is None else self.brownian * k**2)

    def width(self, duration: Callable[[Any], Any]) -> Any:
        """The width of a weighted sum of its kicks, where duration(p) is ∫|weight|^p dτ.

        For stable noise that is the scale of the sum. Otherwise it is a guide, without derivatives.
        """
        width = abs_power(self.strength * duration(self.index), 1 / self.index)
        if self.tempering is not None:
            width = xp.minimum(width, xp.sqrt(self.parts[0].cumulant(2) / 2 * duration(2.0)))
        if self.brownian is not None:
            width = xp.hypot(width, xp.sqrt(self.brownian * duration(2.0)))
        return width if self.is_stable else detach(width)

    @property
    def jump_rate(self) -> Any:
        """The c with which −(−Δ)^s makes jumps by z at the rate c·|z|^{−1−2s}."""
        return (2 - self.index) * self.small_jump_rate

    @property
    def small_jump_rate(self) -> Any:
        """c/(2 − 2s), which is 1 at s = 1."""
        return gamma(1 + self.index) * xp.sinc(1 - self.s) / 2

    def cumulant(self, order: int) -> Any:
        """A cumulant of L in a unit of time. Without tempering, those above the first are huge."""
        cut = xp.maximum(0.0 if self.tempering is None else self.tempering, 1e-60)
        skew = 0.0 if self.skew is None else self.skew
        if order == 1:
            factor = quotient(1.0, 1 - self.index, 0.0) * (self.s < 0.5)
        else:
            factor = math.prod(n - self.index for n in range(2, order))
        moment = self.small_jump_rate * gamma(3 - self.index) * factor * cut ** (self.index - order)
        jumps = 2 * self.strength * moment * (skew if order % 2 else 1.0)
        return jumps + (2 * self.brownian if order == 2 and self.brownian is not None else 0.0)

    def _tempered(self, xi: Array) -> Array:
        """ψ of tempered jumps of unit strength."""
        cut = jnp.where(self.tempering == 0, 1.0, jnp.maximum(self.tempering, LEAST_TEMPERING))
        skew, sides = 0.0 if self.skew is None else self.skew, np.array([1.0, -1.0])
        if jnp.iscomplexobj(xi):
            across = jnp.where(abs(xi.imag) < cut, -xi.imag / cut, 0.0)
            z = across, xi.real / cut
            both = _one_sided(tuple(jnp.multiply.outer(sides, part) for part in z), self.index)
            real, imaginary = ((1 + skew) / 2 * each[0] + (1 - skew) / 2 * each[1] for each in both)
        else:
            z = jnp.zeros(()), xi / cut
            real, imaginary = _one_sided(z, self.index)
            if self.skew is None:
                return cut**self.index * real
            imaginary *= skew
        if self.skew is not None:  # Below s = ½ the jumps keep their mean.
            has_lost_it = _is_compensated(z, self.index) & (self.s < 0.5)
            mean = (
                has_lost_it * skew * self.index / series.cos_pi(jnp.where(self.s < 0.5, self.s, 0))
            )
            real, imaginary = real + mean * z[0], imaginary + mean * z[1]
        return cut**self.index * jax.lax.complex(real, imaginary)


def _is_compensated(z: Pair, index: Scalar) -> Array:
    """Where `_one_sided` takes out the term linear in z. Elsewhere that term would swamp it."""
    return (z[0] ** 2 + z[1] ** 2 < _SMALL**2) | (index > 0.95)


@jax.jit  # It is then traced once for each shape.
def _one_sided(z: Any, index: Scalar) -> Pair:
    """((1 + z)^α − 1)/cos(πα/2) for Re z > −1, less αz/cos(πα/2) where it `_is_compensated`.

    It is formed as a multiple of (α − 1)/cos(πα/2), so it and its derivatives hold at α = 1.
    """
    excess, is_small = index - 1, z[0] ** 2 + z[1] ** 2 < _SMALL**2
    binomials = [index / 2]
    for n in range(2, _TERMS + 1):
        binomials.append(binomials[-1] * (index - n) / (n + 1))
    near = _power_series([0.0, 0.0, *binomials], z, is_small)

    base, is_compensated = (1 + z[0], z[1]), index > 0.95
    logarithm = series.log(base[0] ** 2 + base[1] ** 2) / 2, series.arctan2(base[1], base[0])
    power = jnp.where(is_compensated, excess, index)
    exponent = power * logarithm[0], power * logarithm[1]
    is_slow = is_compensated & (exponent[0] ** 2 + exponent[1] ** 2 < _SMALL**2)
    factorials = [1 / math.factorial(n + 1) for n in range(8)]
    slowly = _times(logarithm, _power_series(factorials, exponent, is_slow))
    size, (cos, sin) = jnp.exp(exponent[0]), series.cos_and_sin(exponent[1])
    divisor = jnp.where(abs(excess) < 1e-6, 1.0, excess)
    grown = _select(is_slow, slowly, ((size * cos - 1) / divisor, size * sin / divisor))
    product = _times(base, grown)
    far = _select(is_compensated, (product[0] - z[0], product[1] - z[1]), grown)

    factor = -2 / math.pi / series.sinc(math.pi * excess / 2)
    real, imaginary = _select(is_small, near, far)
    return factor * real, factor * imaginary


def _power_series(coefficients: list[Any], z: Pair, is_wanted: Array) -> Pair:
    z = _select(is_wanted, z, (0.0, 0.0))
    total: Any = coefficients[-1], 0.0
    for coefficient in coefficients[-2::-1]:
        real, imaginary = _times(total, z)
        total = real + coefficient, imaginary
    return total


def _times(a: Any, b: Any) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _select(condition: Array, one: Any, other: Any) -> Pair:
    return jnp.where(condition, one[0], other[0]), jnp.where(condition, one[1], other[1])
