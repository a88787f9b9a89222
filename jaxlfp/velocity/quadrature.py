"""Interpolatory quadrature on the mapped Chebyshev grid v = lv·cot q, by cosine series in q.

A function that decays as |v|^(−1−2s) is sin^{1+2s}(q)·u(q) with u bounded. Interpolating u, not
f, puts the tail beyond the last node into every integral and derivative.

Derivations: "The mapped Chebyshev grid".
"""

import math

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from ..model.grid import sines
from ..model.memory import FLOAT_BYTES
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.host import detach
from ..support.precision import matmul
from ..support.special import max_abs, safe_divide

POOR = 1e-3  # Weights that miss more of the mass than this draw a warning.
_MATRICES = 8  # The weights come from a matrix of cosines, with its angles and their copies.


def harmonics(nv: int) -> tuple[Float[np.ndarray, "m nv"], Float[np.ndarray, "m nv"]]:
    """cos(m q_j) and sin(m q_j), with the angle reduced in integers to keep every digit."""
    multiples = np.outer(np.arange(nv), 2 * np.arange(nv)[::-1] + 1) % (4 * nv)
    phase = multiples * (math.pi / (2 * nv))
    return np.cos(phase), np.sin(phase)


def cosine_transform(nv: int) -> Float[np.ndarray, "m nv"]:
    """The matrix from values at the nodes to the coefficients of cos(mq)."""
    return harmonics(nv)[0] * np.where(np.arange(nv) == 0, 1 / nv, 2 / nv)[:, None]


def envelope(s: Scalar, nv: int) -> Float[Array, " nv"]:
    """sin^{1+2s}(q) at the nodes."""
    return sines(nv) ** (1 + 2 * s)


def weights(s: Scalar, nv: int, lv: float) -> Float[Array, " nv"]:
    """Weights for ∫f dv that are exact for f = sin^{1+2s}(q) cos(mq), m < nv."""
    m = np.arange(0, nv - 2, 2)
    first = math.sqrt(math.pi) * jnp.exp(gammaln(s) - gammaln(s + 0.5))
    # ∫ sin^{2s−1}(q) cos(mq) dq for even m; the odd ones vanish.
    moments = jnp.cumprod(jnp.append(first, (m + 1 - 2 * s) / (m + 1 + 2 * s)))
    weights = lv * matmul(moments, cosine_transform(nv)[::2]) / envelope(s, nv)
    return (weights + weights[::-1]) / 2  # Even to the last bit, or mass would leak to odd parts.


def weights_bytes(nv: int) -> int:
    """About how much memory `weights` takes."""
    return FLOAT_BYTES * _MATRICES * nv**2


def integrable(
    f: Float[Array, "nt nx nv"],
    density: Float[Array, "nt nx"],
    weights: Float[Array, " nv"],
    tolerance: ArrayLike = POOR,
) -> Check:
    """The check that `f @ weights` equals the density, which most methods find independently."""
    f, density, weights = detach((f, density, weights))
    miss = xp.einsum("...txv,...v->...tx", f, weights) - density
    error = max_abs(safe_divide(abs(miss).sum(-1), abs(density).sum(-1).max(-1, keepdims=True)))
    return Check(
        ~(error > tolerance),
        error,
        "The velocity grid misses {value:.1e} of the mass of f. f and the density are resolved, "
        "but sums with `weights` are only that good, and so are the entropy, the energies and the "
        "distance to equilibrium. Raise nv, and lv too when s is small.",
        warns=True,
        in_v=True,
    )
