"""The isotropic stable law in one to three dimensions, with any Gaussian error added.

It is a Gaussian whose variance is 2A·scale², where A is the positive stable variable with
⟨exp(−λA)⟩ = exp(−λ^s). The error adds its own variance. The mean over A is taken by the trapezoid
rule, with positive weights, so the tail keeps its relative accuracy.

Source: Samorodnitsky and Taqqu, Stable Non-Gaussian Random Processes (1994), section 2.5.
Derivations: "The stable law".
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import in_chunks
from ..support.compilation import compiled
from ..support.precision import matmul
from . import standard

_NODES = 160
_LONGEST_STEP = 0.8  # The error is then about 1e-4, and at half this step 1e-9.
_NEARLY_GAUSSIAN = 1e-5  # Closer to s = 1 than this, the density is taken as linear in s.
_POINTS_AT_ONCE = 1024
UNRESOLVED = (
    "The increments span too many orders of magnitude for the stable law to be resolved. Look "
    "for a wrong position, or keep s above 0.1."
)


@compiled
def log_density(
    square: Float[Array, "*k n"], ndim: int, s: Scalar, scale: Any, variance: Any
) -> tuple[Float[Array, " n"], Check]:
    """The log-density at these squared distances from the centre, and whether it is resolved.

    Its transform is exp(−|scale·k|^{2s} − variance·k²/2). Those two may differ from point to point.
    If the variance differs between the axes, it and `square` have a row for each.
    """
    index = jnp.where(s < 1 - _NEARLY_GAUSSIAN, s, 1 - _NEARLY_GAUSSIAN)
    squares, variances = jnp.atleast_2d(square), jnp.atleast_2d(variance)
    # Each point has its own unit of area, in which none of the three passes 1.
    unit = jax.lax.stop_gradient(squares.sum(0) + 2 * scale**2 + variances.max(0))
    squares, spread, variances = squares / unit, 2 * scale**2 / unit, variances / unit
    mixing, weights, step = mixture(index, ndim, -jnp.log(jax.lax.stop_gradient(spread).min()))

    def mixed(squares: Array, spread: Array, variances: Array) -> Array:
        return matmul(weights, gaussians(squares.T, ndim, spread * mixing[:, None], variances.T))

    heavy = jnp.log(in_chunks(mixed, squares.T, spread, variances.T, size=_POINTS_AT_ONCE))
    totals = spread + variances
    gaussian = -(squares / totals + ndim // len(squares) * jnp.log(totals)).sum(0) / 2
    larger, share = jnp.where(s == 1, gaussian, heavy), (1 - s) / (1 - index)
    ratios = (jnp.exp(jnp.minimum(each - larger, 300.0)) for each in (heavy, gaussian))
    blend = share * next(ratios) + (1 - share) * next(ratios)
    values = larger + jnp.log(blend) - ndim / 2 * jnp.log(2 * math.pi * unit)
    return values, Check(~(step > _LONGEST_STEP), step, UNRESOLVED)


def gaussians(squares: Array, ndim: int, spreads: Array, variances: Array) -> Array:
    """Gaussian densities times (2π)^{ndim/2}, for each of the `spreads` added to the `variances`.

    `squares` and `variances` have one row for all the axes, or one for each.
    """
    precisions = [1 / (spreads + each) for each in variances]
    exponent = sum(square * each for square, each in zip(squares, precisions, strict=True))
    if len(precisions) > 1:
        return jnp.sqrt(math.prod(precisions)) * jnp.exp(-exponent / 2)
    height = precisions[0] ** (ndim // 2) * (jnp.sqrt(precisions[0]) if ndim % 2 else 1.0)
    return height * jnp.exp(-exponent / 2)


def mixture(s: Scalar, ndim: int, reach: Scalar) -> tuple[Array, Array, Scalar]:
    """Values of A out to well beyond exp(reach), their weights, and the step of the rule.

    The steps in ln A shrink to a multiple of 1 − s near A = 1, where the law of A is that narrow.
    """
    fixed, power = jax.lax.stop_gradient(s), (1 - s) / s
    first = -jnp.log(40 + 1.5 * ndim * (1 - fixed) / fixed) / fixed
    last = reach + 22 / (fixed + ndim / 2) - jnp.log(fixed * (1 - fixed)) + 1
    step = (last - first) / (_NODES - 1)
    t = first + step * np.arange(_NODES)
    bend = t + jnp.log1p(-s)
    logarithm = jnp.log(s) + power * jnp.log1p(-s) + (1 - s) * t + s * jax.nn.softplus(bend)
    # A is a totally skewed stable variable of index s, whose scale is cos(πs/2)^{1/s}.
    scaled = jnp.exp(logarithm - jnp.log(jnp.sin(math.pi / 2 * (1 - s))) / s)
    density = standard.density(scaled, s / 2, 1.0) * scaled
    return jnp.exp(logarithm), step * density * (1 - s + s * jax.nn.sigmoid(bend)), step
