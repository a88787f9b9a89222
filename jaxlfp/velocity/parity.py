"""Complex modes held as real, even and odd parts in v, which halves the cost of a step.

The collision matrix is real and commutes with v → −v, so it acts on the two parities separately,
in one real batched product of half the size. Every other factor in a step has F(−v) = conj F(v):
an even real part and an odd imaginary part.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support.precision import matmul

Folded = Float[Array, "parity=2 part=2 nk half"]
"""Even and odd, real and imaginary, at the velocities v ≥ 0."""
Factor = Float[Array, "parity=2 nk half"]
Blocks = Float[Array, "parity=2 half half"]


def fold(modes: Complex[Array, "nk nv"]) -> Folded:
    """Split modes into even and odd parts in v, and each of those into real and imaginary."""
    middle = modes.shape[-1] // 2
    right, left = modes[:, middle:], modes[:, ::-1][:, middle:]
    parities = jnp.stack([right + left, right - left]) / 2
    return jnp.stack([parities.real, parities.imag], axis=1)


def unfold(folded: Folded, nv: int) -> Complex[Array, "nk nv"]:
    """The complex modes at all nv velocities, from the parts that `fold` made."""
    even, odd = jax.lax.complex(folded[:, 0], folded[:, 1])
    return jnp.concatenate([(even - odd)[:, ::-1][:, : nv // 2], even + odd], axis=1)


def scaled(factor: Factor, modes: Complex[Array, " nk"]) -> Folded:
    """The product of a factor and modes that do not depend on v."""
    real, imaginary = modes.real.astype(factor.dtype), modes.imag.astype(factor.dtype)
    # The odd part of F is imaginary, so it meets i times the modes.
    return factor[:, None] * jnp.array([[real, imaginary], [-imaginary, real]])[..., None]


def factor(values: Complex[Array, "nk nv"]) -> Factor:
    """Fold a function with F(−v) = conj F(v)."""
    right = values[:, values.shape[-1] // 2 :]
    return jnp.stack([right.real, right.imag])


def multiply(factor: Factor, folded: Folded) -> Folded:
    """The product at each velocity. The imaginary, odd part of F swaps both parity and part."""
    # Written plane by plane, the reverse derivative is elementwise too, and not a slow reduction.
    a, b = jnp.unstack(factor)
    even_re, even_im, odd_re, odd_im = jnp.unstack(folded.reshape(4, *folded.shape[2:]))
    planes = [
        a * even_re - b * odd_im,
        a * even_im + b * odd_re,
        a * odd_re - b * even_im,
        a * odd_im + b * even_re,
    ]
    return jnp.stack(planes).reshape(2, 2, *a.shape)


def blocks(matrix: Float[Array, "nv nv"]) -> Blocks:
    """Fold a matrix that commutes with v → −v. The blocks act on rows, from the right."""
    nv = len(matrix)
    rows = (matrix + matrix[::-1, ::-1])[nv // 2 :] / 2
    right, left = rows[:, nv // 2 :], rows[:, ::-1][:, nv // 2 :]
    once = np.where(np.arange(len(rows)) < nv % 2, 0.5, 1.0)  # v = 0 is its own mirror image.
    return jnp.stack([((right + left) * once).T, (right - left).T])


def apply(blocks: Blocks, folded: Folded) -> Folded:
    """Apply a matrix to every mode. The `vmap` lowers to one matrix product."""
    rows = folded.reshape(2, -1, folded.shape[-1])
    return jax.vmap(jax.vmap(matmul, in_axes=(0, None)))(rows, blocks).reshape(folded.shape)
