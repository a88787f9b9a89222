"""Elementary functions, guarded against NaN and cancellation in their values and derivatives.

The functions that checks rely on run in NumPy if their arguments are concrete.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike

from .arrays import xp
from .dual import value_of
from .host import detach
from .series import cos_and_sin
from .tracing import has_tracers

# For |z| below _SMALL the closed forms of φ₁ and φ₂ cancel, and _TERMS of their series are used.
_SMALL, _TERMS = 0.05, 8
HYPERBOLIC_SERIES_LIMIT = 0.1
"""The largest |z²| for which `hyperbolic_series` is accurate to round-off."""


def abs_power(base: ArrayLike, exponent: ArrayLike) -> Array:
    """|base|^exponent for a positive exponent. At base = 0 it and its derivatives are 0."""
    zero = base == 0
    return xp.where(zero, 0.0, xp.exp(exponent * xp.log(xp.abs(xp.where(zero, 1.0, base)))))


def gamma(x: ArrayLike) -> Array:
    """Γ(x), for x > 0."""
    return jnp.exp(jax.scipy.special.gammaln(x)) if has_tracers(x) else scipy.special.gamma(x)


def safe_divide(difference: ArrayLike, size: ArrayLike) -> Array:
    """difference/size, or just the difference where size is 0."""
    return difference / xp.where(size == 0, 1.0, size)


def at_least_zero(values: Any) -> Array:
    """The values, with 0 for the negative ones. The derivatives are those of the values."""
    return values - xp.minimum(detach(values), 0.0)


def quotient(top: ArrayLike, bottom: ArrayLike, otherwise: float = math.inf) -> Array:
    """top/bottom, or else `otherwise` where bottom is 0, with derivatives of 0 there."""
    return xp.where(bottom == 0, otherwise, safe_divide(top, bottom))


def phi1(z: Array) -> Array:
    """φ₁(z) = (exp(z) − 1)/z, the mean of exp(u) for u from 0 to z. It needs Re z ≤ 0."""
    large = xp.where(_is_small(z), -1.0, z)
    return xp.where(_is_small(z), _exponential_series(z, 1), xp.expm1(large) / large)


def phi2(z: Array) -> Array:
    """φ₂(z) = (exp(z) − 1 − z)/z². It needs Re z ≤ 0."""
    large = jnp.where(_is_small(z), -1.0, z)
    closed = (jnp.expm1(large) / large - 1) / large
    return jnp.where(_is_small(z), _exponential_series(z, 2), closed)


def _is_small(z: Array) -> Array:
    return (abs(z) if xp.iscomplexobj(z) else -z) < _SMALL


def _exponential_series(z: Array, first: int) -> Array:
    """Σ zⁿ/(first + n)!, where z is small."""
    small = xp.where(_is_small(z), z, 0.0)
    total: Any = 1 / math.factorial(first + _TERMS - 1)
    for n in reversed(range(_TERMS - 1)):
        total = 1 / math.factorial(first + n) + small * total
    return total


def hyperbolic_series(square: Array) -> tuple[Array, Array]:
    """sinh(z)/z and cosh z by their Taylor series in z², for |z²| ≤ `HYPERBOLIC_SERIES_LIMIT`.

    Both are smooth in z² at 0, where z itself is not.
    """
    sinh = cosh = jnp.zeros(())
    for n in reversed(range(7)):
        sinh = 1 / math.factorial(2 * n + 1) + square * sinh
        cosh = 1 / math.factorial(2 * n) + square * cosh
    return sinh, cosh


def unit_phase(angle: Array) -> Array:
    """exp(i·angle), five times faster on a CPU than XLA's complex exponential."""
    return jax.lax.complex(*cos_and_sin(angle))


def max_abs(values: ArrayLike, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest absolute value: NaN if any value is NaN, and 0 if there are none.

    Every check reduces with this. On a large array XLA's own maximum skips NaN on a CPU, and a run
    that has overflowed would pass for one without error. It has no derivative.
    """
    if not has_tracers(values):
        return np.abs(np.asarray(value_of(values))).max(axis, initial=0.0)
    # Read as integers, positive floats keep their order, and NaN comes after infinity.
    sizes = jnp.abs(jax.lax.stop_gradient(jnp.asarray(values))).astype(float)
    highest = jax.lax.bitcast_convert_type(sizes, f"int{8 * sizes.dtype.itemsize}").max(
        axis, initial=0
    )
    return jax.lax.bitcast_convert_type(highest, sizes.dtype)
