"""The stable law of scale 1 at any number of points, without checks on the arguments.

x counts from the S1 location or, with `is_s0`, from the S0 location. The skew may differ from point
to point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.arrays import xp
from ..support.compilation import compiled
from ..support.tracing import is_staging, is_traced
from . import contour
from .table import FEW_POINTS, Function, evaluated

_FURTHEST = 1e140  # Beyond this a power-law tail would underflow within the quadrature.
_FEWEST_IN_A_TABLE = 2**13


def log_density(x: Any, s: Any, skew: Any, is_s0: bool = False) -> Array:
    """The logarithm of the density."""
    return _padded(_log_density, x, s, skew, is_s0)


def log_odds(x: Any, s: Any, skew: Any, is_s0: bool = False) -> Array:
    """ln(cdf/sf)."""
    return _padded(_log_odds, x, s, skew, is_s0)


def density(x: Any, s: Any, skew: Any, is_s0: bool = False) -> Array:
    """The density. Where it underflows or is 0, it still has its derivatives in s and the skew."""
    return _padded(_density, x, s, skew, is_s0)


def _log_density(x: Array, s: Array, skew: Array) -> Array:
    values = evaluated(contour.log_density, 1.0, x, s, skew)
    return jnp.where(jnp.abs(x) < _FURTHEST, values, -jnp.inf)


def _log_odds(x: Array, s: Array, skew: Array) -> Array:
    values = evaluated(contour.log_odds, 1.0, x, s, skew)
    return jnp.where(jnp.abs(x) < _FURTHEST, values, jnp.copysign(jnp.inf, x))


def _density(x: Array, s: Array, skew: Array) -> Array:
    return evaluated(_flattened_density, 0.0, x, s, skew) * _power_law(x, s) * (abs(x) < _FURTHEST)


def _flattened_density(x: Array, s: Array, skew: Array) -> Array:
    """The density over a power law, which a polynomial follows far better."""
    return contour.density(x, s, skew) / _power_law(x, s)


def _power_law(x: Array, s: Array) -> Array:
    return jnp.hypot(1.0, jnp.clip(x, -1e90, 1e90)) ** (-1 - 2 * s)


def _padded(function: Function, x: Any, s: Any, skew: Any, is_s0: bool) -> Array:
    """Evaluate a function. Concrete points are padded to a few sizes, and so seldom compile."""
    form = np.asarray(float(is_s0))  # As an array, it needs no program of its own.
    if xp.ndim(skew) or is_traced((x, s, skew)) or is_staging():
        x, s, skew = (xp.asarray(each, float) for each in (x, s, skew))
        return _compiled(function, x, s, skew, form)
    flat = np.ravel(x)
    size = max(_FEWEST_IN_A_TABLE, 2 ** (flat.size - 1).bit_length())
    padded = np.resize(flat, FEW_POINTS if flat.size <= FEW_POINTS else size)
    values = _compiled(function, padded, np.asarray(s, float), np.asarray(skew, float), form)
    return jax.device_put(np.asarray(values)[: flat.size].reshape(np.shape(x)))


@compiled
def _compiled(function: Function, x: Any, s: Any, skew: Any, is_s0: Any) -> Array:
    skew = jnp.broadcast_to(skew, x.shape).ravel() if skew.ndim else skew
    moved = x.ravel() + (is_s0 - 1.0 * contour.counts_from_s0(s)) * contour.shift(s, skew)
    values = function(jnp.clip(moved, -_FURTHEST, _FURTHEST), s, skew)
    return jnp.where(jnp.isnan(moved), jnp.nan, values).reshape(x.shape)
