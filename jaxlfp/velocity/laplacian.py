"""The fractional Laplacian on the whole line, as a dense pseudospectral matrix.

Source: Cayama, Cuesta and de la Hoz, Appl. Math. Comput. 389, 125577 (2021).
Derivations: "The fractional Laplacian" and "The operators in v".
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..model.grid import Grid, velocities
from ..model.parameters import enforce_range, physical
from ..support import loops
from ..support.arguments import Scalar
from ..support.compilation import compiled
from ..support.precision import in_float64, matmul
from ..support.special import gamma
from .quadrature import cosine_transform


class VelocityOperator(eqx.Module):
    """A dense matrix that acts on values at the velocities `v`."""

    v: Float[Array, " nv"]
    matrix: Float[Array, "nv nv"]

    def __call__(self, values: ArrayLike) -> Array:
        """Apply the operator along the last axis of `values`, of shape (..., nv)."""
        values = jnp.asarray(values)
        if values.shape[-1:] != self.v.shape:
            raise ValueError(
                f"values has shape {values.shape}, but its last axis must have length "
                f"nv = {self.v.size}: evaluate the function at the operator's .v."
            )
        return _apply(self.matrix, values)


class FractionalLaplacian(VelocityOperator):
    """(−Δ)^s, the multiplier |ξ|^{2s}, on the velocities of `Grid(nv=nv, lv=lv)`.

    It is exact for cos(mq), m < nv, where v = lv·cot q, and smooth in s on all of (0, 1].
    """

    def __init__(self, s: ArrayLike, nv: int = 128, lv: float = 3.0) -> None:
        grid = Grid(1, nv, lv=lv)
        self.v = grid.v
        self.matrix = _checked_matrix(physical("s", s), grid)


@compiled
def laplacian_matrix(s: Scalar, grid: Grid) -> Float[Array, "nv nv"]:
    """The matrix Re g_m(q_j) times the cosine transform, where g_m = (−Δ)^s exp(imq).

    Commuting (−Δ)^s with ∂v and v∂v gives, with u = cot q and lv = 1,

        (1 + iu) g_{m+2} = (2iu − 8s/m) g_m + (1 − iu) g_{m−2},

    which costs O(nv²) and, unlike the series in gamma functions, has no pole at s = ½.
    """
    nv = grid.nv
    # The operator commutes with v → −v, so the rows of v ≤ 0 give the others.
    u = velocities(nv, 1.0)[: (nv + 1) // 2]
    scale = gamma(1 + 2 * s)
    first = scale * _first_harmonic(s, u)
    second = -2 * scale * jnp.exp(-(1 + 2 * s) * np.log(1 + 1j * u))

    def advance(pair: tuple[Array, Array], m: Array) -> tuple[tuple[Array, Array], Array]:
        before, now = pair
        after = ((2j * u - 8 * s / m[:, None]) * now + (1 - 1j * u) * before) * (1 / (1 + 1j * u))
        return (now, after), now.real

    # The odd and the even m form two chains, which advance side by side.
    start = jnp.stack([first.conj(), jnp.zeros_like(first)]), jnp.stack([first, second])
    orders = jnp.arange(1.0, nv // 2 * 2 + 1).reshape(-1, 2)
    _, images = loops.scan(advance, start, orders, nv // 2, unroll=8)
    rows = matmul(images.reshape(-1, u.size)[: nv - 1].T, cosine_transform(nv)[1:])
    return jnp.concatenate([rows, rows[: nv // 2][::-1, ::-1]]) / grid.lv ** (2 * s)


def _first_harmonic(s: Scalar, u: np.ndarray) -> Complex[Array, " n"]:
    """g_1/Γ(1+2s) = (2/π) ∫_0^∞ (cosh t·Im z + i Re z) dt, z = (cosh t − iu)^{−1−2s}."""
    step = 0.25  # The integrand is even and analytic: the midpoint rule is exact to round-off.
    cosh = np.cosh(step * (np.arange(200) + 0.5))[:, None]
    size = jnp.exp(-(1 + 2 * s) * np.log(np.hypot(cosh, u)))
    phase = (1 + 2 * s) * np.arctan2(u, cosh)
    parts = (cosh * size * jnp.sin(phase)).sum(0), (size * jnp.cos(phase)).sum(0)
    return 2 / math.pi * step * jax.lax.complex(*parts)


@in_float64
def _checked_matrix(s: Scalar, grid: Grid) -> Float[Array, "nv nv"]:
    return enforce_range("s", s, laplacian_matrix(s, grid))


@compiled
def _apply(matrix: Array, values: Array) -> Array:
    return matmul(values, matrix.T)
