"""Sines, cosines, angles and logarithms by Taylor series, accurate to round-off.

On a CPU, XLA does not vectorise its own float64 versions, nor any loop that they are fused into.
These polynomials do vectorise. On an H100 too the sines are faster than XLA's, and the logarithm is
as fast. So every device computes them alike.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

_TERMS = 11  # In each series, the first term that is left out is below round-off.
_MANTISSA_BITS, _EXPONENT_OF_ONE = 52, 1023


@jax.jit  # It is then traced once for each shape.
def sinc(angle: Array) -> Array:
    """sin(angle)/angle for |angle| ≤ π/2."""
    series = jnp.zeros_like(angle)
    for order in range(2 * _TERMS - 1, 0, -2):
        series = 1 / math.factorial(order) - angle**2 * series
    return series


def sin_pi(z: Array) -> Array:
    """sin πz for |z| ≤ 1."""
    angle = math.pi * jnp.where(jnp.abs(z) > 0.5, jnp.sign(z) - z, z)
    return angle * sinc(angle)


def cos_pi(z: Array) -> Array:
    """cos πz for |z| ≤ 1."""
    return sin_pi(0.5 - jnp.abs(z))


@jax.custom_jvp
@jax.jit
def cos_and_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine of any angle, by range reduction and the double-angle formulas."""
    turns = angle / (2 * math.pi)
    half = math.pi * (turns - jnp.round(turns))
    cos = jnp.zeros(())
    for n in reversed(range(_TERMS)):
        cos = 1 / math.factorial(2 * n) - half**2 * cos
    sin = half * sinc(half)
    return 1 - 2 * sin**2, 2 * sin * cos


@cos_and_sin.defjvp
def _(angles: tuple[Array], changes: tuple[Array]) -> Any:
    cos, sin = cos_and_sin(*angles)
    return (cos, sin), (-sin * changes[0], cos * changes[0])


def log(x: Array) -> Array:
    """ln x for a finite x > 0. For x = 0 it returns a finite number below −700."""
    bits = jax.lax.bitcast_convert_type(math.sqrt(2) * x, jnp.int64)
    power = (bits >> _MANTISSA_BITS) - _EXPONENT_OF_ONE
    inverse = (_EXPONENT_OF_ONE - power) << _MANTISSA_BITS
    near_one = x * jax.lax.bitcast_convert_type(inverse, jnp.float64)
    # ln m = 2 artanh((m − 1)/(m + 1)), and m is within a factor of √2 of 1.
    ratio, series = (near_one - 1) / (near_one + 1), jnp.zeros_like(x)
    for order in range(2 * _TERMS - 1, 0, -2):
        series = 1 / order + ratio**2 * series
    return math.log(2) * power.astype(jnp.int32).astype(x.dtype) + 2 * ratio * series


def arctan2(y: Array, x: Array) -> Array:
    """The angle of x + iy for x > 0, by halving it three times."""
    tangent = y / (x + jnp.sqrt(x**2 + y**2))
    for _ in range(2):
        tangent /= 1 + jnp.sqrt(1 + tangent**2)
    series = jnp.zeros_like(tangent)
    for order in range(2 * _TERMS - 1, 0, -2):
        series = 1 / order - tangent**2 * series
    return 8 * tangent * series
