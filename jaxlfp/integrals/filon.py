"""Filon quadrature: oscillatory integrals of piecewise polynomials, exact at any frequency.

Source: Iserles and Nørsett, Proc. R. Soc. A 461, 1383 (2005).
Derivations: "Back to the density and f".
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support.precision import matmul
from .panels import Panels, horner

# A panel that spans less than twice this phase uses the power series, and others the closed form.
_SWITCH = 6.0
_SERIES_TERMS = 21
_MANY_TURNS = 30.0  # The phase over half a panel, above which a smooth edge's term is left out.

FilonWeights = tuple[Float[Array, "... panels order"], Float[Array, "... panels order"]]
"""The real and the imaginary part. XLA vectorises real arithmetic, but not complex."""


def moments(
    panels: Panels, frequency: Float[Array, "..."], smooth_beyond: Array | None = None
) -> FilonWeights:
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
    cos, sin = (z[..., None] for z in _wave(frequency * (edges[..., :-1] + halves), slow))
    size = horner(series, small**2)
    near = size * jnp.where(odd, -small * sin, cos), size * jnp.where(odd, small * cos, sin)

    kept = jnp.ones_like(edges, bool)
    if smooth_beyond is not None:
        kept = (edges < smooth_beyond) | (jnp.abs(frequency) * _beside(halves)[0] < _MANY_TURNS)
    cos, sin = (z[..., None] for z in _wave(frequency * edges, kept))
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


def real_integral(
    panels: Panels, coefficients: Complex[Array, "*#batch panels order"], frequency: Array
) -> Float[Array, "*batch"]:
    """Re ∫ p(x) exp(i·frequency·x) dx, where p is smooth and decays, but for the first edge.

    It equals the sum of the coefficients with their `moments`. Here that sum is taken first, in the
    tables, which leaves a sixth of the work for each frequency. The batch has the rank of
    `frequency`, and broadcasts with it.
    """
    series, real_part, imaginary_part = _tables(panels.order)
    odd = np.arange(panels.order)[:, None] % 2 == 1
    sign = np.where(odd, -1.0, 1.0)
    # The panels go first, so that the frequencies are the inner loop.
    parts = jnp.moveaxis(jnp.stack([coefficients.real, coefficients.imag]), -2, 1)
    edges, halves, narrower, wider = (
        z.reshape(-1, *[1] * frequency.ndim)
        for z in (panels.edges, panels.halves, *_beside(panels.halves))
    )
    omega = frequency * halves
    slow = jnp.abs(omega) < _SWITCH

    def summed(wave: tuple[Array, Array], a: Array, b: Array) -> Array:
        """Re[wave·(a + ib)], where each of the three is a real and an imaginary part."""
        return wave[0] * (a[0] - b[1]) - wave[1] * (a[1] + b[0])

    tables = [series * ~odd, series * odd]
    tables += [real_part, imaginary_part, sign * real_part, -sign * imaginary_part]
    places = np.cumsum([table.shape[1] for table in tables[:-1]])
    of_even, of_odd, *of_edges = jnp.split(matmul(parts, np.hstack(tables)), places, axis=-1)

    small = jnp.where(slow, omega, 0.0)
    near = summed(
        _wave(frequency * (edges[:-1] + halves), slow),
        horner(of_even, small**2),
        horner(of_odd, small**2) * small,
    )

    r = 1 / jnp.where(slow, 1.0, omega)
    needed = jnp.abs(frequency) * wider > _SWITCH / 2
    kept = (edges == edges[0]) | (jnp.abs(frequency) * narrower < _MANY_TURNS)
    cos, sin = _wave(frequency * edges, needed & kept)
    far = sum(
        summed((cos[edge], sin[edge]), horner(p, r**2) * r**2, horner(q, r**2) * r)
        for edge, (p, q) in ((np.s_[1:], of_edges[:2]), (np.s_[:-1], of_edges[2:]))
    )
    return (jnp.where(slow, near, far) * halves).sum(0)


def _beside(halves: Float[Array, " panels"]) -> tuple[Array, Array]:
    """At each edge, the half widths of the narrower and of the wider of its panels."""
    edge = np.arange(len(halves) + 1)
    below, above = halves[np.maximum(edge - 1, 0)], halves[np.minimum(edge, len(halves) - 1)]
    return jnp.minimum(below, above), jnp.maximum(below, above)


def _wave(phase: Array, wanted: Array) -> tuple[Array, Array]:
    """The cosine and sine where `wanted`, and 0 elsewhere, since huge phases are slow to reduce."""
    # The mask is a division because XLA stores a quotient, but would redo a sine for every n.
    phase, divisor = jnp.where(wanted, phase, 0.0), jnp.where(wanted, 1.0, jnp.inf)
    return jnp.cos(phase) / divisor, jnp.sin(phase) / divisor


@functools.cache
def _tables(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients of two expansions of the moment 2 iⁿ j_n(ω), with a row for each n.

    The first array is its power series in ω². The others are the real and the imaginary part of
    the upper edge's term in its closed form, as polynomials in 1/ω².
    """
    series, edge = np.zeros((order, _SERIES_TERMS)), np.zeros((order, order), complex)
    for n in range(order):
        for m in range(series.shape[1] - n // 2):
            divisor = 2**m * math.factorial(m) * math.prod(range(1, 2 * (n + m) + 2, 2))
            series[n, n // 2 + m] = 2 * (-1) ** (n // 2 + m) / divisor
        for m in range(n + 1):
            derivative_at_one = math.comb(n + m, 2 * m) * math.prod(range(1, 2 * m, 2))
            edge[n, m] = -(1j ** (m + 1)) * derivative_at_one
    return series, edge[:, 1::2].real, edge[:, ::2].imag
