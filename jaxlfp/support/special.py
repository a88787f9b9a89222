"""Elementary functions that are safe where the plain ones make a NaN, or lose one.

Those that checks use work in NumPy where their numbers are known.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike

from .host import numpy_for
from .series import cos_and_sin
from .tracing import is_traced

# Below this the exponential integrals cancel, and their series of so many terms is used.
_SMALL, _TERMS = 0.05, 8
NEARLY_CRITICAL = 0.1
"""The largest |z²| for which `hyperbolic_series` is right to round-off."""


def abs_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """|base|^exponent for a positive exponent. At base = 0 it and its derivatives are 0."""
    xp, zero = numpy_for(base, exponent), base == 0
    return xp.where(zero, 0.0, xp.exp(exponent * xp.log(xp.abs(xp.where(zero, 1.0, base)))))


def gamma(x: ArrayLike) -> Array:
    """Γ(x), for x > 0."""
    return jnp.exp(jax.scipy.special.gammaln(x)) if is_traced(x) else scipy.special.gamma(x)


def relative(difference: ArrayLike, size: ArrayLike) -> Array:
    """difference/size, where something of size 0 has no error."""
    return difference / numpy_for(size).where(size == 0, 1.0, size)


def quotient(top: ArrayLike, bottom: ArrayLike, otherwise: float = math.inf) -> Array:
    """top/bottom, or else `otherwise` where bottom is 0, with derivatives of 0 there."""
    return numpy_for(top, bottom).where(bottom == 0, otherwise, relative(top, bottom))


def mean_decay(z: Array) -> Array:
    """(1 − exp(−z))/z, the mean of exp(−u) from 0 to z, whose real part is at least 0."""
    xp = numpy_for(z)
    large = xp.where(_is_small(z), 1.0, z)
    return xp.where(_is_small(z), _exponential_series(z, 1), -xp.expm1(-large) / large)


def second_mean_decay(z: Array) -> Array:
    """(z − 1 + exp(−z))/z², the integral of u·mean_decay(u) from 0 to z, over z²."""
    large = jnp.where(_is_small(z), 1.0, z)
    closed = (1 + jnp.expm1(-large) / large) / large
    return jnp.where(_is_small(z), _exponential_series(z, 2), closed)


def _is_small(z: Array) -> Array:
    return (abs(z) if jnp.iscomplexobj(z) else z) < _SMALL


def _exponential_series(z: Array, first: int) -> Array:
    """Σ (−z)ⁿ/(first + n)!, where z is small."""
    small = numpy_for(z).where(_is_small(z), z, 0.0)
    total: Any = 1 / math.factorial(first + _TERMS - 1)
    for n in reversed(range(_TERMS - 1)):
        total = 1 / math.factorial(first + n) - small * total
    return total


def hyperbolic_series(square: Array) -> tuple[Array, Array]:
    """sinh(z)/z and cosh z from z², in which they are smooth although z is not."""
    sinh = cosh = jnp.zeros(())
    for n in reversed(range(7)):
        sinh = 1 / math.factorial(2 * n + 1) + square * sinh
        cosh = 1 / math.factorial(2 * n) + square * cosh
    return sinh, cosh


def unit_phase(angle: Array) -> Array:
    """exp(i·angle). XLA's own is five times slower on a CPU."""
    return jax.lax.complex(*cos_and_sin(angle))


def max_abs(values: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest absolute value: NaN if any value is NaN, and 0 if there are none.

    Every check reduces with this. On a large array XLA's own maximum skips NaN on a CPU, and a run
    that has overflowed would pass for one without error. It has no derivative.
    """
    if not is_traced(values):
        return np.abs(np.asarray(values)).max(axis, initial=0.0)
    # Read as integers, positive floats keep their order, and NaN comes after infinity.
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.asarray(values))).astype(float)
    highest = jax.lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}").max(
        axis, initial=0
    )
    return jax.lax.bitcast_convert_type(highest, sizes.dtype)
