"""Jumps and drift in v, as matrices of rates on the ordinates.

Entry (j, i) is the rate at which mass moves from node j to node i, so each row sums to 0. The rows
are built on a lattice that goes on past both ends, and what lands there is put on the last node.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from scipy.special import bernoulli

from ..support.arguments import Scalar
from ..support.special import quotient

Matrix = Float[Array, "nv nv"]

NEIGHBOURS = 4
"""On each side of a node, so many take part in its derivative and in its singular integral."""

# The odd and the even part of the sixth-order difference with four nodes upwind and two downwind.
# Any stencil leaks a sawtooth upwind, toward the fast particles, which carry it far. With this one
# it falls by 0.4 at each node. With the usual one of seventh order it falls by only 0.7.
_CENTRAL = np.array([1, -8, 32, -104, 0, 104, -32, 8, -1]) / 120
_DISSIPATION = -np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 120
# Euler and Maclaurin's formula for ζ starts after so many terms, and has so many corrections.
_ZETA_START, _ZETA_CORRECTIONS = 5, 10


def jumps(s: Scalar, skew: Scalar | None, v: Array, spacing: Array) -> Matrix:
    """−(−Δ)^s with its skew. `v` and `spacing` have `NEIGHBOURS` more nodes at each end.

    This is the trapezoid rule for c (1 ± β)/|Δv|^{1+2s}, mended at the singularity.
    """
    steps = _steps(len(v))
    n, is_jump = np.maximum(np.abs(steps), 1), steps != 0
    strength = jnp.exp(gammaln(1 + 2 * s)) / math.pi
    plain = strength * jnp.sin(math.pi * s) * n ** (-1 - 2 * s)
    even, odd = _corrections(s, strength)
    near = np.minimum(n, NEIGHBOURS + 1) - 1
    rates = plain + jnp.append(even, 0.0)[near]
    if skew is not None:
        rates += skew * np.sign(steps) * (plain + jnp.append(odd, 0.0)[near])
    origins = v[NEIGHBOURS:-NEIGHBOURS]
    distance = jnp.where(is_jump, jnp.abs(v - origins[:, None]), 1.0)
    rates = jnp.where(is_jump, rates * (n / distance) ** (1 + 2 * s) * spacing, 0.0)
    return _folded(rates * with_the_tails(v, s))


def with_the_tails(v: Any, s: Any) -> Any:
    """Factors that add to each end node all those beyond it, for masses that fall as |v|^{−2s}."""
    is_end = np.isin(np.arange(len(v)), [0, len(v) - 1])
    return 1 + is_end / ((v[-1] / v[-2]) ** (2 * s) - 1)


def drift(v: Array) -> tuple[Matrix, Matrix]:
    """The rates for an acceleration of 1, and the dissipation that goes with each unit of its size.

    They change the mean velocity by exactly 1 and 0. As ε → 0 any error in that would be a
    spurious flow of ε^{1−2s} times its size.
    """
    steps, origins = _steps(len(v)), v[NEIGHBOURS:-NEIGHBOURS, None]
    central, dissipation = (
        np.where(np.abs(steps) <= NEIGHBOURS, stencil.take(steps + NEIGHBOURS, mode="clip"), 0.0)
        for stencil in (_CENTRAL, _DISSIPATION)
    )
    spacing, bias = ((z * (v - origins)).sum(-1, keepdims=True) for z in (central, dissipation))
    unit = central / spacing
    return _folded(unit), _folded((dissipation - bias * unit) / spacing)


def _steps(padded: int) -> np.ndarray:
    """i − j, for the nodes j and for the nodes i of the longer lattice."""
    return np.arange(padded) - np.arange(NEIGHBOURS, padded - NEIGHBOURS)[:, None]


def _folded(rates: Array) -> Matrix:
    count = len(rates)
    lands_on = np.clip(np.arange(count + 2 * NEIGHBOURS) - NEIGHBOURS, 0, count - 1)
    between = jnp.where(np.eye(count, dtype=bool), 0.0, rates @ np.eye(count)[lands_on])
    return between - jnp.diag(between.sum(-1))


def _corrections(s: Scalar, strength: Scalar) -> tuple[Array, Array]:
    """The even and the odd rates z_n to the neighbours, with Σ z_n n^m = −c ζ(1 + 2s − m)."""
    powers = np.arange(1, 2 * NEIGHBOURS + 1)
    x, sine = 1 + 2 * s - powers, jnp.sin(math.pi * s)
    # At s = 1 the zero of the sine cancels the pole of ζ for m = 2, which leaves a second
    # derivative. The pole for m = 1 is at s = ½, where skew is refused.
    over_pole = jnp.where(
        powers == 2, -math.pi / 2 * jnp.sinc(1 - s), quotient(sine, x - 1, otherwise=0.0)
    )
    moments = -strength * (sine * _regular_zeta(x) + over_pole * _ZETA_START ** (1 - x))
    table = np.arange(1.0, NEIGHBOURS + 1) ** powers[:, None]
    return np.linalg.inv(table[1::2]) @ moments[1::2], np.linalg.inv(table[::2]) @ moments[::2]


def _regular_zeta(x: Array) -> Any:
    """ζ(x) − N^{1−x}/(x − 1), with N = `_ZETA_START`."""
    x, start = x[:, None], float(_ZETA_START)
    orders = 2 * np.arange(1, _ZETA_CORRECTIONS + 1)
    factors = bernoulli(orders[-1])[orders] / np.array([float(math.factorial(k)) for k in orders])
    rising = jnp.cumprod(x + np.arange(orders[-1] - 1), axis=-1)[:, ::2]
    head = (np.arange(1.0, start) ** -x).sum(-1) + start ** -x[:, 0] / 2
    return head + (factors * rising * start ** (1 - x - orders)).sum(-1)
