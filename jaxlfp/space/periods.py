"""A quadrature over any number of periods, for an integrand with a cusp at the end of each.

The integral over the period that starts at n·P is smooth in n, if the phase is counted from that
start. So the first few are summed, and the rest follow from Euler and Maclaurin's formula.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ..integrals.panels import rule
from ..integrals.rules import tanh_sinh
from ..support.arguments import Scalar
from ..support.special import quotient

_SUMMED = 12
_STENCIL = np.arange(-4, 4)  # The periods around each end of the sum, that give its correction.
_IN_THE_LOGARITHM = 40  # Gauss's nodes for the integral over n.
_STEP, _STEPS = 1 / 12, 37  # Of the tanh-sinh rule, which comes within 1e-15 of each end.
NODES_IN_A_SPAN = 2 * _STEPS + 1


class Times(NamedTuple):
    """The ages at the nodes, how far each is into its period, and their weights."""

    ages: Float[Array, " n"]
    into_the_period: Float[Array, " n"]
    weights: Float[Array, " n"]


def up_to(end: Array) -> tuple[Array, Array]:
    """Nodes and weights from 0 to each `end`, for a function that may be singular at both."""
    places, weights = tanh_sinh(_STEP, _STEPS)
    return end[..., None] * places, end[..., None] * weights


def over_periods(frequency: Scalar, rings_until: Scalar, end: Scalar) -> Times:
    """From 0 to `end`, for a function that has this angular frequency up to `rings_until`."""
    count = jnp.floor(rings_until * jnp.abs(frequency) / (2 * math.pi))
    period = quotient(2 * math.pi, jnp.where(count > 0, jnp.abs(frequency), 0.0), otherwise=0.0)
    numbers, shares = _sum_up_to(count)
    # After the whole periods come part of one, and the time in which nothing rings.
    starts = jnp.hstack([numbers * period, count * period, rings_until])
    spans = jnp.hstack(
        [jnp.full_like(numbers, period), rings_until - count * period, end - rings_until]
    )
    into, weights = up_to(spans)
    weights *= jnp.append(shares, np.ones(2))[:, None]
    ages = starts[:, None] + into
    return Times(ages.ravel(), into.at[-1].set(ages[-1]).ravel(), weights.ravel())


def _sum_up_to(count: Scalar) -> tuple[Array, Array]:
    """Real n and weights that give the sum of a smooth c(n) over n = 0, 1, ..., count − 1."""
    first, last, gauss = (
        np.arange(_SUMMED),
        jnp.maximum(count, _SUMMED),
        rule(_IN_THE_LOGARITHM, False),
    )
    width = jnp.log((last - 0.5) / (_SUMMED - 0.5))
    between = (_SUMMED - 0.5) * jnp.exp(width * (1 + gauss.nodes) / 2)
    correction = _midpoint_correction() * (count > _SUMMED)
    return (
        jnp.hstack([first, _SUMMED + _STENCIL, last + _STENCIL, between]),
        jnp.hstack([first < count, -correction, correction, width / 2 * gauss.weights * between]),
    )


def _midpoint_correction() -> np.ndarray:
    """The weights for Σ B_m(½)/m!·c^(m−1), which a sum has beyond the integral at its upper end."""
    m = np.arange(1, len(_STENCIL) + 1)
    of_powers = (2.0 ** (1 - m) - 1) * special.bernoulli(len(m))[1:] / m
    return np.linalg.solve((_STENCIL + 0.5) ** (m[:, None] - 1), of_powers)
