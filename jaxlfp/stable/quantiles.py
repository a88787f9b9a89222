"""Quantiles of the stable law of scale 1.

The log-odds rise with asinh x, and are nearly linear in it in a heavy tail. So bisection in that
variable brackets a quantile of any size, and two steps of Newton's method finish it. The last one
also gives the derivatives, by the implicit function theorem.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..support.arrays import xp
from ..support.host import detach, on_host
from ..support.tracing import is_traced
from . import contour, standard

_FURTHEST = 322.0  # asinh of the largest x at which the law is computed.
_BISECTIONS = 36


def quantile(q: Any, sign: float, s: Any, skew: Any, is_s0: bool) -> Array:
    """The x with the probability q below it or, if the sign is negative, above it."""
    is_inside = (q > 0) & (q < 1)
    safe = xp.where(is_inside, q, 0.5)
    target = sign * (xp.log(safe) - xp.log1p(-safe))
    # A law with s < ½ and all its jumps one way ends at its S1 location, and is best seen from it.
    is_one_sided = (s < 0.5) & (abs(skew) == 1)
    shift = on_host(contour.shift(s, skew))
    origin = xp.where(is_one_sided, -shift, 0.0)

    def log_odds(x: Any, s: Any, skew: Any) -> Any:
        return on_host(standard.log_odds(x, s, skew, is_s0=True))

    fixed = detach((s, skew))

    def halved(step: Any, middle: Any) -> Any:
        is_below = log_odds(detach(origin) + xp.sinh(middle), *fixed) < detach(target)
        return middle + xp.where(is_below, 1, -1) * _FURTHEST * 0.5 ** (step + 1)

    middle = np.zeros(np.shape(q))
    if is_traced((fixed, detach(target))):
        middle = jax.lax.fori_loop(0, _BISECTIONS, halved, jnp.asarray(middle))
    else:
        for step in range(_BISECTIONS):
            middle = halved(step, middle)
    x = detach(origin) + xp.sinh(middle)
    reach = 1e-7 * xp.cosh(middle)
    for _ in range(2):
        odds = log_odds(x, s, skew)
        log_density = on_host(standard.log_density(x, s, skew, is_s0=True))
        slope = xp.exp(log_density + abs(odds) + 2 * xp.log1p(xp.exp(-abs(odds))))
        with np.errstate(all="ignore"):
            step = (target - odds) / slope
        x = x + xp.where(abs(step) < reach, step, 0.0)
    side = xp.where(q == 0, -sign, sign)
    is_far = abs(middle) > _FURTHEST * (1 - 1e-9)
    end = xp.where(is_one_sided & (side * skew < 0), origin, side * np.inf)
    x = xp.where(is_inside, xp.where(is_far, xp.copysign(np.inf, middle), x), end)
    return xp.where((q >= 0) & (q <= 1), x if is_s0 else x + shift, np.nan)
