"""The fractional Laplacian and a drift on a stretched lattice, as rates between its nodes.

Entry (j, i) of a matrix is the rate at which mass moves from node j to node i. The nodes i go on
for `NEIGHBOURS` more at each end, and the caller says what becomes of the mass that lands there.
Stable jumps use the trapezoid rule with a correction at the singularity.

Source: Navot, J. Math. and Phys. 40, 271 (1961). Derivations: "The velocities and the jumps".
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.special import bernoulli

from ..model.noise import Noise
from ..support.arguments import Scalar
from ..support.arrays import Numbers, xp
from ..support.special import gamma, quotient
from .tempered_rates import integral_beyond, tempered_rates

Table = Float[Any, "n n+2*NEIGHBOURS"]
"""A number for each node j, and each node i of the longer lattice."""

NEIGHBOURS = 4
"""The nodes on each side of a node that enter its derivative and its singular correction."""

# The odd and the even part of the sixth-order difference with four nodes upwind and two downwind.
# Any stencil leaks a sawtooth upwind, toward the fast particles, which carry it far. With this one
# it falls by 0.4 at each node. With the usual one of seventh order it falls by only 0.7.
_CENTRAL = np.array([1, -8, 32, -104, 0, 104, -32, 8, -1]) / 120
_DISSIPATION = -np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 120
# Euler and Maclaurin's formula for ζ starts after so many terms, and has so many corrections.
_ZETA_START, _ZETA_CORRECTIONS = 5, 10


def noise_rates(law: Noise, separations: Table, spacing: Numbers) -> Table:
    """The rates of the jumps of a law, for a unit strength. `spacing` is that at each node i."""
    if law.tempering is not None:
        return tempered_rates(law, separations)
    s, skew, strength, steps = law.s, law.skew, law.jump_rate, _steps(separations)
    logarithms = xp.log(xp.where(steps == 0, 1.0, abs(separations)))
    n = np.arange(1.0, NEIGHBOURS + 1)
    even, odd = (each * n ** (1 + 2 * s) for each in _corrections(s, gamma(1 + 2 * s) / math.pi))

    def by_step(corrections: Array) -> Table:
        near = sum(xp.where(abs(steps) == at, corrections[int(at) - 1], 0.0) for at in n)
        return strength * (steps != 0) + near

    weights = (
        by_step(even) if skew is None else by_step(even) + skew * np.sign(steps) * by_step(odd)
    )
    return weights * xp.exp(-(1 + 2 * s) * logarithms) * spacing


def rate_beyond(law: Noise, distance: Numbers, direction: Any) -> Any:
    """For a unit strength, the rate of the jumps past a distance, in the direction ±1."""
    strength = law.jump_rate * (1 + direction * (0.0 if law.skew is None else law.skew))
    if law.tempering is None:
        return strength / law.index * distance**-law.index
    return strength * integral_beyond(law, -law.index, distance)


def drift_rates(separations: Table) -> tuple[Table, Table]:
    """The rates for a drift of 1, and those of the upwind dissipation for each unit of |drift|.

    They move the mean by exactly 1 and 0. In v, as ε → 0, any error in that would be a spurious
    flow of ε^{1−2s} times its size.
    """
    steps = _steps(separations)
    central, dissipation = (
        np.where(np.abs(steps) <= NEIGHBOURS, stencil.take(steps + NEIGHBOURS, mode="clip"), 0.0)
        for stencil in (_CENTRAL, _DISSIPATION)
    )
    spacing, bias = ((z * separations).sum(-1, keepdims=True) for z in (central, dissipation))
    unit = central / spacing
    return unit, (dissipation - bias * unit) / spacing


def _steps(table: Table) -> np.ndarray:
    """The offset i − j of each entry."""
    return np.arange(table.shape[1]) - NEIGHBOURS - np.arange(table.shape[0])[:, None]


def _corrections(s: Scalar, strength: Scalar) -> tuple[Array, Array]:
    """The even and the odd rates z_n to the neighbours, with Σ z_n n^m = −c ζ(1 + 2s − m)."""
    powers = np.arange(1, 2 * NEIGHBOURS + 1)
    x, sine = 1 + 2 * s - powers, xp.sin(math.pi * s)
    # At s = 1 the zero of the sine cancels the pole of ζ for m = 2, which leaves a second
    # derivative. The pole for m = 1 is at s = ½, where skew is refused.
    over_pole = xp.where(
        powers == 2, -math.pi / 2 * xp.sinc(1 - s), quotient(sine, x - 1, otherwise=0.0)
    )
    moments = -strength * (sine * _regular_zeta(x) + over_pole * float(_ZETA_START) ** (1 - x))
    table = np.arange(1.0, NEIGHBOURS + 1) ** powers[:, None]
    return np.linalg.inv(table[1::2]) @ moments[1::2], np.linalg.inv(table[::2]) @ moments[::2]


def _regular_zeta(x: Array) -> Any:
    """ζ(x) − N^{1−x}/(x − 1), with N = `_ZETA_START`."""
    x, start = x[:, None], float(_ZETA_START)
    orders = 2 * np.arange(1, _ZETA_CORRECTIONS + 1)
    factors = bernoulli(orders[-1])[orders] / np.array([float(math.factorial(k)) for k in orders])
    rising = xp.cumprod(x + np.arange(orders[-1] - 1), axis=-1)[:, ::2]
    head = (np.arange(1.0, start) ** -x).sum(-1) + start ** -x[:, 0] / 2
    return head + (factors * rising * start ** (1 - x - orders)).sum(-1)
