"""The isotropic stable law, for groups of points that share an unknown log-normal scale.

As in `isotropic`, a point is Gaussian with the variance 2A·c²·scale², plus that of any error. Only
the product A·c² matters. So each point's Gaussian is evaluated once, on an even lattice in
ln(A·c²), and the mean over A for every c on that lattice is one matrix product. The sum over a
group is smooth in ln c². It is interpolated, and integrated by the trapezoid rule.

Derivations: "Particles that differ".
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import in_chunks
from ..support.precision import matmul
from . import isotropic

_LATTICE, _REACH = 160, 26  # In all; and those on each side of c = 1.
_SHORTEST_STEP, _LONGEST_STEP = 0.3, 0.7
_STENCIL = np.arange(-3, 5)
_DEVIATIONS, _LEAST_JUMPS = 6.0, 1e-5
_POINTS_AT_ONCE = 1024


def nodes_for(longest: int, ndim: int) -> int:
    """How many values of the scale resolve its posterior, for a group of so many points."""
    return min(max(2 ** math.ceil(math.log2(16 * math.sqrt(longest * ndim))), 64), 4096)


def log_density(
    squares: Float[Array, "k n"],
    ndim: int,
    s: Scalar,
    scale: Float[Array, " n"],
    variances: Float[Array, " k"],
    spread: Scalar,
    groups: tuple[Array, Array],
    nodes: int,
    with_strays: Callable[[Array], Array],
) -> tuple[Array, list[Check]]:
    """The log-density of each group, and whether it is resolved.

    Args:
        squares, variances: as for `isotropic.gaussians`.
        spread: the standard deviation of ln c².
        groups: the group of each point, and the number of points in each group.
        with_strays: it changes log-densities, whose last axis is that of the points.
    """
    unit = jax.lax.stop_gradient(2 * scale**2)
    reach = jnp.log1p(jax.lax.stop_gradient(squares).sum(0) / unit).max()
    lattice, step, means = _lattice(s, ndim, reach)

    def at_each_scale(squares: Array, spread: Array, variances: Array) -> Array:
        values = isotropic.gaussians(squares.T, ndim, spread * lattice[:, None], variances.T)
        return matmul(values.T, means)

    points = (squares / unit).T, 2 * scale**2 / unit, variances / unit[:, None]
    densities = jnp.maximum(in_chunks(at_each_scale, *points, size=_POINTS_AT_ONCE), 1e-130)
    values = with_strays(jnp.log(densities).T - ndim / 2 * jnp.log(2 * math.pi * unit))
    sums = jax.ops.segment_sum(values.T, groups[0], len(groups[1]))

    normals = np.linspace(-_DEVIATIONS, _DEVIATIONS, nodes)
    places = _REACH + spread * normals / step
    is_inside = (places >= 0) & (places <= 2 * _REACH)
    fine = matmul(sums, _interpolation(places, 2 * _REACH + 1))
    # Where a density underflows, a polynomial could overshoot.
    below = jnp.clip(jnp.floor(places).astype(int), 0, 2 * _REACH - 1)
    most = jnp.maximum(sums[:, below], sums[:, below + 1]) + ndim * step**2 * groups[1][:, None]
    prior = jnp.where(is_inside, jax.nn.log_softmax(-(normals**2) / 2), -jnp.inf)
    checks = [
        Check(~(step > _LONGEST_STEP), step, isotropic.UNRESOLVED),
        Check(
            ~(3 * spread > _REACH * step),
            spread * s,
            "The spread of the noise is {value:.2g}, which is too wide to be resolved. Split the "
            "tracks into data sets, and name the noise in separate.",
        ),
    ]
    return jax.nn.logsumexp(jnp.minimum(fine, most) + prior, axis=1), checks


def _lattice(s: Scalar, ndim: int, reach: Scalar) -> tuple[Array, Scalar, Array]:
    """The values of A·c², their step in the logarithm, and their weights for each c."""
    # A trace of jumps keeps the densities from underflowing, at scales that are far too small.
    index = s - _LEAST_JUMPS * s**100
    fixed = jax.lax.stop_gradient(index)
    mixing, weights, _ = isotropic.mixture(index, ndim, reach + _REACH * _SHORTEST_STEP)
    lowest = jnp.log(jax.lax.stop_gradient(mixing[0]))
    span = reach + 14 / (fixed + ndim / 2) - lowest
    step = jnp.maximum(span / (_LATTICE - 2 * _REACH - 2 * len(_STENCIL)), _SHORTEST_STEP)
    origin = jnp.ceil(-lowest / step).astype(int) + len(_STENCIL)  # That of A = 1 at the least c.
    places = origin + jnp.log(mixing) / step
    weights = jnp.where(places < _LATTICE - 1, weights, 0.0)
    own = matmul(_interpolation(jnp.minimum(places, _LATTICE - 1), _LATTICE), weights)
    rows = np.arange(_LATTICE)[:, None] - np.arange(2 * _REACH + 1)
    means = jnp.where(rows >= 0, own[np.maximum(rows, 0)], 0.0)
    return jnp.exp((np.arange(_LATTICE) - origin - _REACH) * step), step, means


def _interpolation(places: Array, count: int) -> Any:
    """Lagrange's weights, with a row for each of `count` even nodes and a column for each place."""
    base = jnp.clip(jnp.floor(places).astype(int), -_STENCIL[0], count - 1 - _STENCIL[-1])
    offsets = jnp.clip(places - base, _STENCIL[0], _STENCIL[-1])
    powers = jnp.stack([offsets**power for power in range(len(_STENCIL))])
    weights = matmul(np.linalg.inv(np.vander(_STENCIL, increasing=True)).T, powers)
    rows = base + _STENCIL[:, None]
    return jnp.zeros((count, len(places))).at[rows, np.arange(len(places))].set(weights)
