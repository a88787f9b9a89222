"""The density and the tails of the standard stable law, by the method of steepest descent.

With p = ik, the density at x is (1/π) Im ∫ exp(−E(p)) dp, where E is px plus the exponent of the
characteristic function. On Zolotarev's path E is real, so nothing cancels, even in a light tail.
The contour here follows that path with two straight pieces in ln p: a ray from the origin to a
corner, and a segment from there until the integrand has vanished. Near a light tail the ray is the
real axis and gives the power law, and the segment starts at the saddle point and gives the rest.

The integral does not depend on the contour, so derivatives pass through E alone. That is smooth in
x, s and the skew, also where Zolotarev's own formula is singular: at x = 0 and at s = ½.

Sources: Zolotarev, One-Dimensional Stable Distributions (1986); Nolan, Commun. Stat. Stoch. Models
13, 759 (1997). Derivations: "The stable law".
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrals.panels import horner, rule
from ..support.series import cos_and_sin, log, sin_pi, sinc

_NEAR_A_HALF = 0.01  # Within this distance of s = ½, positions count from the S0 location.
_ON_THE_RAY, _ON_THE_SEGMENT = 48, 32  # Gauss's nodes.
_BISECTIONS = 14
_DEPTH = 36.0  # The ray starts where its integrand has fallen by exp(−36).
_CROWDED = 3.0  # Its nodes thin out beyond this distance from its top.
_LEAST_SINE = 1e-30  # A light tail's path is sought as that of a power law with this weight.
_FLAT = 1e-4  # A vertex at a smaller angle is put on the real axis.
_ASYMPTOTIC = 1e6  # From this E at the saddle on, Laplace's approximation is right to 1e-12 of it.
_LARGEST = 700.0  # Its exponential is still a float64.


def shift(s: Array, skew: Array) -> Array:
    """skew·tan πs: how far the S0 location lies from the S1 location, or 0 at s = ½."""
    cos = sin_pi(0.5 - s)
    return jnp.where(cos == 0, 0.0, skew * sin_pi(s) / jnp.where(cos == 0, 1.0, cos))


def counts_from_s0(s: Array) -> Array:
    """Whether the functions here count x from the S0 location, and not from the S1 location.

    Near s = ½ the law is far from the second. Elsewhere it may have a sharp feature just there.
    """
    return jnp.abs(s - 0.5) < _NEAR_A_HALF


def density(x: Array, s: Array, skew: Array) -> Array:
    """The density. The arguments broadcast, and `counts_from_s0` says from where x counts."""
    law, _ = _Law.mirrored_for(x, s, skew)
    return _integral(law, of_density=True).value()


def log_density(x: Array, s: Array, skew: Array) -> Array:
    """The logarithm of `density`, which holds where that underflows too."""
    law, _ = _Law.mirrored_for(x, s, skew)
    return _integral(law, of_density=True).logarithm()


def log_odds(x: Array, s: Array, skew: Array) -> Array:
    """ln(cdf/sf), from which both follow with their relative accuracy."""
    law, sign = _Law.mirrored_for(x, s, skew)
    log_tail = _integral(law, of_density=False).logarithm()
    return sign * (jnp.log1p(-jnp.exp(log_tail)) - log_tail)


class _Law(NamedTuple):
    """E(p) = p·(x + h), with h = (1 + β)·exp(−iπs)·p^ε + β·p^ε/sin(πε/2) and ε = 2s − 1.

    Where x counts from the S0 location, h has β·tan πs more, which cancels its pole at ε = 0.
    """

    x: Array
    s: Array
    skew: Array

    @staticmethod
    def mirrored_for(x: Array, s: Array, skew: Array) -> tuple["_Law", Array]:
        """The law, mirrored if need be so that x lies to the right of its bulk, and −1 if so."""
        sign = jnp.where(x < jnp.where(counts_from_s0(s), 0.0, shift(s, skew)), -1.0, 1.0)
        return _Law(sign * x, s, sign * skew), sign

    @property
    def excess(self) -> Array:
        """ε = 2s − 1, the excess of the stability index over 1."""
        return 2 * self.s - 1

    @property
    def skew_factor(self) -> Array:
        """β·ε/sin(πε/2), which is smooth."""
        return self.skew * (2 / math.pi) / sinc(math.pi / 2 * self.excess)

    def exponent(self, radius: Array, angle: Array) -> tuple[Array, Array]:
        """The real and the imaginary part of E/|p| at ln p = radius + i·angle."""
        excess, is_near = self.excess, counts_from_s0(self.s)
        power = jnp.clip(excess * radius, -_LARGEST / 2, _LARGEST / 2)
        size, (real, imaginary, versine) = jnp.exp(power), self._phase(angle)
        # These are the real parts of p^ε/ε and of (p^ε − 1)/ε.
        whole = (1 - excess * versine) * size / jnp.where(is_near, 1.0, excess)
        less_one = radius * _relative_rise(power) - size * versine
        skew_term = self.skew * jnp.tan(math.pi / 4 * excess)
        real = self.x + size * real + self.skew_factor * jnp.where(is_near, less_one, whole)
        real, imaginary = real + jnp.where(is_near, skew_term, 0.0), size * imaginary
        cos, sin = cos_and_sin(angle)
        return real * cos - imaginary * sin, real * sin + imaginary * cos

    def on_the_path(self, levels: Array) -> tuple[Array, Array]:
        """The radii and the angles at which E is real and has these values, by bisection."""

        def point(place: Array) -> tuple[Array, Array]:
            # The angle is π/(1 + exp(−2·sinh place)), which resolves any distance from 0.
            angle = math.pi / (1 + jnp.exp(jnp.exp(-place) - jnp.exp(place)))
            sine = jnp.maximum(-self._phase(angle)[1], 0.0) + _LEAST_SINE
            return log(levels * sin_pi(angle / math.pi) / sine) / (2 * self.s), angle

        def halved(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, width = bracket
            radius, angle = point(middle)
            power = jnp.clip(self.excess * radius, -_LARGEST / 2, _LARGEST / 2)
            is_above = self.exponent(radius, angle)[1] > _LEAST_SINE * jnp.exp(power)
            return middle + jnp.where(is_above, -width, width), width / 2

        first = jnp.full(levels.shape, -1.5), jnp.asarray(2.5)
        return point(jax.lax.fori_loop(0, _BISECTIONS, halved, first)[0])

    def saddle(self) -> tuple[Array, Array]:
        """ln|p| and ln|E| at the saddle point. The second is −∞ where the path meets none."""
        excess, is_near = self.excess, counts_from_s0(self.s)
        skew_term = self.skew_factor * sin_pi(self.s)  # This is −ε·β·tan πs.
        slope = excess * self.x - jnp.where(
            is_near, skew_term, 0.0
        )  # ε times x from the S1 location.
        exists = slope > 0
        slope = jnp.where(exists, slope, 1.0)
        norm = jnp.where(exists, excess**2 + skew_term**2, 1.0)
        # |p|^ε = slope/(2s·√norm). Near s = ½ its square exceeds 1/(2s)² by a multiple of ε.
        rise = jnp.where(exists & is_near, (slope - skew_term) * self.x - excess, 0.0) / norm
        near = rise * _relative_log(excess * rise) / 2 - _relative_log(excess)
        far = jnp.log(slope / (2 * self.s * jnp.sqrt(norm))) / jnp.where(is_near, 1.0, excess)
        radius = jnp.where(is_near, near, far)
        return radius, jnp.where(exists, radius + jnp.log(slope / (2 * self.s)), -jnp.inf)

    def _phase(self, angle: Array) -> tuple[Array, Array, Array]:
        """Over |p|^ε, the real part of h's first term and Im h; and (1 − cos(ε·angle))/ε."""
        half = self.excess * angle / 2
        chord = angle * sinc(half)
        cos, sin = 1 - 2 * (half * sinc(half)) ** 2, chord * cos_and_sin(half)[0]
        along, across = ((1 + self.skew) * sin_pi(z) for z in (0.5 - self.s, self.s))
        return (
            along * cos + across * self.excess * sin,
            (along * self.excess + self.skew_factor) * sin - across * cos,
            self.excess * chord**2 / 2,
        )


def _relative_rise(z: Array) -> Array:
    """(exp(z) − 1)/z."""
    is_small = jnp.abs(z) < 0.25
    series = horner(np.array([1 / math.factorial(n + 1) for n in range(13)]), z * is_small)
    return jnp.where(is_small, series, (jnp.exp(z) - 1) / jnp.where(is_small, 1.0, z))


def _relative_log(z: Array) -> Array:
    """ln(1 + z)/z."""
    is_small = jnp.abs(z) < 1e-3
    series = horner(1 / np.arange(1, 7), -z * is_small)
    large = jnp.where(is_small, 1.0, jnp.maximum(z, 1e-16 - 1))
    return jnp.where(is_small, series, jnp.log1p(large) / large)


class _Parts(NamedTuple):
    """ray·exp(ray_scale) + segment·exp(segment_scale)."""

    ray: Array
    ray_scale: Array
    segment: Array
    segment_scale: Array

    def value(self) -> Array:
        return self.ray * jnp.exp(self.ray_scale) + self.segment * jnp.exp(self.segment_scale)

    def logarithm(self) -> Array:
        of_ray = jax.lax.stop_gradient(self.ray_scale + jnp.log(jnp.abs(self.ray)))
        scale = jnp.where(of_ray > self.segment_scale, of_ray, self.segment_scale)
        # In a light tail the ray is 0, and its derivative in s or the skew may pass any bound.
        total = self.ray * jnp.exp(jnp.minimum(self.ray_scale - scale, _LARGEST / 2))
        total += self.segment * jnp.exp(self.segment_scale - scale)
        vanishes = (total <= 0) | (scale < -math.exp(_LARGEST - 1))
        return jnp.where(vanishes, -jnp.inf, scale + jnp.log(jnp.where(vanishes, 1.0, total)))


class _Contour(NamedTuple):
    """The ray reaches `top`, and the segment runs from `corner` to `end`, all in ln|p|.

    Where the ray stops short of the corner, the integrand is negligible between them.

    Attributes:
        angle, end_angle: those of the ray, and of the segment's end.
        peak: about where the ray's integrand is largest.
        height: Re E at the corner.
        is_far: the saddle is so high that Laplace's approximation stands in for the segment.
    """

    angle: Array
    peak: Array
    top: Array
    corner: Array
    height: Array
    end: Array
    end_angle: Array
    is_far: Array

    @staticmethod
    def of(law: _Law) -> "_Contour":
        # The density's integrand peaks at E = 1/2s, and has vanished when E has risen by `fall`.
        low, fall = jnp.maximum(0.5 / law.s, 1.0), 42 + 1 / law.s
        saddle, log_height = law.saddle()
        is_light = (law.skew == -1) | (law.s == 1)
        is_far = log_height > jnp.log(jnp.where(is_light, _ASYMPTOTIC, 100 + fall))
        saddle = jnp.where(is_far | (log_height < 0), 0.0, saddle)
        height = jnp.exp(saddle) * law.exponent(saddle, jnp.zeros(()))[0]
        # The path turns sharply at a saddle that is close to the real axis.
        turns = ~is_far & (log_height > jnp.log(low)) & (height < 2 * jnp.exp(log_height))
        height = jnp.where(turns, height, low)
        radii, angles = law.on_the_path(jnp.stack(jnp.broadcast_arrays(low, fall, height + fall)))
        angles = jnp.where(angles < _FLAT, 0.0, angles)
        corner = jnp.where(turns, saddle, jnp.where(is_far, radii[1], radii[0]))
        top, end = jnp.minimum(corner, radii[1]), radii[2]
        return _Contour(angles[0], radii[0], top, corner, height, end, angles[2], is_far)


def _integral(law: _Law, of_density: bool) -> _Parts:
    """The density, or else the probability to the right of x."""
    fixed = jax.lax.stop_gradient(law)
    contour = _Contour.of(fixed)
    power = 1.0 * of_density  # The measure is p^power·d(ln p).

    # The ray's nodes crowd toward its top, where the integrand is cut off.
    places, weights, is_ray = _nodes(contour.top.ndim)
    rate = 1.0 if of_density else jnp.minimum(2 * fixed.s, 1.0)
    span = jnp.log1p((contour.top - contour.peak + _DEPTH / rate) / _CROWDED)
    below = _CROWDED * jnp.exp(span * places)
    length, turn = contour.end - contour.corner, (contour.end_angle - contour.angle) * ~is_ray
    radius = jnp.where(is_ray, contour.top + _CROWDED - below, contour.corner + length * places)
    angle, along = contour.angle + turn * places, jnp.where(is_ray, below * span, length)
    ray_scale, scale = power * contour.peak, power * contour.corner - contour.height

    real, imaginary = (jnp.exp(radius) * part for part in law.exponent(radius, angle))
    cos, sin = cos_and_sin(power * angle - imaginary)
    size = jnp.exp(power * radius - real - jnp.where(is_ray, ray_scale, scale))
    terms = size * (sin * along + cos * turn)
    ray, segment = jnp.tensordot(weights, terms, 1, precision="highest") / math.pi

    saddle, log_height = law.saddle()
    log_height = jnp.clip(log_height, 0.0, _LARGEST)
    laplace = power * jnp.minimum(saddle, 2 * _LARGEST) - jnp.exp(log_height) - log_height / 2
    return _Parts(
        ray + (1 - power) * contour.angle / math.pi,
        ray_scale,
        jnp.where(contour.is_far, 1 / jnp.sqrt(4 * math.pi * law.s), segment),
        jnp.where(contour.is_far, laplace, scale),
    )


def _nodes(ndim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gauss's nodes on (0, 1) for both pieces, the weights of each, and which are the ray's."""
    ray, segment = (rule(order, False) for order in (_ON_THE_RAY, _ON_THE_SEGMENT))
    nodes = np.append(ray.nodes, segment.nodes).reshape(-1, *[1] * ndim)
    is_ray = np.arange(len(nodes)) < _ON_THE_RAY
    weights = np.append(ray.weights, segment.weights) * np.array([is_ray, ~is_ray])
    return (1 + nodes) / 2, weights / 2, is_ray.reshape(nodes.shape)
