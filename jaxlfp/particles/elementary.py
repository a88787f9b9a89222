"""Sines and logarithms as series, right to round-off.

On a CPU, XLA's own take one float64 at a time, and so does every loop that they are fused into.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

_TERMS = 11  # In both series, the next is below round-off.
_MANTISSA_BITS, _EXPONENT_OF_ONE = 52, 1023


def sin_pi(z: Array) -> Array:
    """sin πz for |z| ≤ 1."""
    angle = math.pi * jnp.where(jnp.abs(z) > 0.5, jnp.sign(z) - z, z)
    series = jnp.zeros_like(z)
    for order in range(2 * _TERMS - 1, 0, -2):
        series = 1 / math.factorial(order) - angle**2 * series
    return angle * series


def cos_pi(z: Array) -> Array:
    """cos πz for |z| ≤ 1."""
    return sin_pi(0.5 - jnp.abs(z))


def log(x: Array) -> Array:
    """ln x for a finite x > 0. At 0 it is finite too, and below −700."""
    bits = jax.lax.bitcast_convert_type(math.sqrt(2) * x, jnp.int64)
    power = (bits >> _MANTISSA_BITS) - _EXPONENT_OF_ONE
    inverse = (_EXPONENT_OF_ONE - power) << _MANTISSA_BITS
    near_one = x * jax.lax.bitcast_convert_type(inverse, jnp.float64)
    # ln m = 2 artanh((m − 1)/(m + 1)), and m is within a factor of √2 of 1.
    ratio, series = (near_one - 1) / (near_one + 1), jnp.zeros_like(x)
    for order in range(2 * _TERMS - 1, 0, -2):
        series = 1 / order + ratio**2 * series
    return math.log(2) * power.astype(jnp.int32).astype(x.dtype) + 2 * ratio * series
