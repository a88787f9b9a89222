"""Oscillatory integrals of piecewise polynomials, exact at any frequency."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .panels import Panels, horner

# A panel that spans less than twice this phase uses the power series, and others the closed form.
_SWITCH = 6.0
_SERIES_TERMS = 21
_MANY_TURNS = 30.0

Moments = tuple[Float[Array, "... panels order"], Float[Array, "... panels order"]]
"""The real and the imaginary part. XLA vectorises real arithmetic, but not complex."""


def moments(
    panels: Panels, frequency: Float[Array, "..."], smooth_beyond: Array | None = None
) -> Moments:
    """∫ P_n exp(i·frequency·x) dx over each panel, for its Legendre polynomials P_n.

    The closed form is a sum of terms from the two edges, and for a smooth function those of
    neighbouring panels cancel. At edges past `smooth_beyond` they are left out once the panels span
    many turns: what remains of them is interpolation error, which a derivative in the frequency
    would multiply by x.
    """
    series, real_part, imaginary_part = _tables(panels.order)
    odd = np.arange(panels.order) % 2 == 1
    frequency, edges, halves = frequency[..., None], panels.edges, panels.halves
    omega = frequency * halves
    slow = jnp.abs(omega) < _SWITCH

    small = jnp.where(slow, omega, 0.0)[..., None]
    cos, sin = _wave(frequency * (edges[..., :-1] + halves), slow)
    size = horner(series, small**2)
    near = size * jnp.where(odd, -small * sin, cos), size * jnp.where(odd, small * cos, sin)

    kept = jnp.ones_like(edges, bool)
    if smooth_beyond is not None:
        narrower = jnp.minimum(jnp.append(halves, halves[-1]), jnp.append(halves[0], halves))
        kept = (edges < smooth_beyond) | (jnp.abs(frequency) * narrower < _MANY_TURNS)
    cos, sin = _wave(frequency * edges, kept)
    r = 1 / jnp.where(slow, 1.0, omega)[..., None]
    p, q = horner(real_part, r**2) * r**2, horner(imaginary_part, r**2) * r
    # The upper edge gives exp(iφ)·(p + iq), and the lower one exp(iφ)·(−1)ⁿ·(p − iq).
    upper_cos, lower_cos = cos[..., 1:, :], np.where(odd, -1.0, 1.0) * cos[..., :-1, :]
    upper_sin, lower_sin = sin[..., 1:, :], np.where(odd, -1.0, 1.0) * sin[..., :-1, :]
    far = (
        p * (upper_cos + lower_cos) - q * (upper_sin - lower_sin),
        p * (upper_sin + lower_sin) + q * (upper_cos - lower_cos),
    )
    real, imaginary = (
        jnp.where(slow[..., None], *forms) * halves[..., None]
        for forms in zip(near, far, strict=True)
    )
    return real, imaginary


def _wave(phase: Array, wanted: Array) -> tuple[Array, Array]:
    """The cosine and sine where they are wanted and 0 elsewhere. Huge phases would be slow."""
    # The mask is a division because XLA stores a quotient, but would redo a sine for every n.
    phase, divisor = jnp.where(wanted, phase, 0.0), jnp.where(wanted, 1.0, jnp.inf)
    return (jnp.cos(phase) / divisor)[..., None], (jnp.sin(phase) / divisor)[..., None]


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients in ω² of 2 iⁿ j_n(ω), and in 1/ω² of the upper edge's term."""
    series, edge = np.zeros((order, _SERIES_TERMS)), np.zeros((order, order), complex)
    for n in range(order):
        for m in range(series.shape[1] - n // 2):
            divisor = 2**m * math.factorial(m) * math.prod(range(1, 2 * (n + m) + 2, 2))
            series[n, n // 2 + m] = 2 * (-1) ** (n // 2 + m) / divisor
        for m in range(n + 1):
            derivative_at_one = math.comb(n + m, 2 * m) * math.prod(range(1, 2 * m, 2))
            edge[n, m] = -(1j ** (m + 1)) * derivative_at_one
    return series, edge[:, 1::2].real, edge[:, ::2].imag
