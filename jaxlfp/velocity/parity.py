"""Complex modes held as real, even and odd parts in v, which halves the cost of a step.

The collision matrix is real and commutes with v → −v, so it acts on the two parities separately,
in one real batched product of half the size. Every other factor in a step has F(−v) = conj F(v):
an even real part and an odd imaginary part.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, DTypeLike, Float

from ..support.precision import matmul

Folded = Float[Array, "parity=2 part=2 nk half"]
"""Even and odd, real and imaginary, at the velocities v ≥ 0."""
Planes = tuple[Array, Array, Array, Array]
"""The same four parts apart. A product and its reverse derivative are then both elementwise."""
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


class Factor(NamedTuple):
    """A function with F(−v) = conj F(v), at the velocities v ≥ 0."""

    real: Float[Array, "nk half"]
    imaginary: Float[Array, "nk half"]


def factor(values: Complex[Array, "nk nv"], dtype: DTypeLike) -> Factor:
    """Fold a function with F(−v) = conj F(v)."""
    right = values[:, values.shape[-1] // 2 :]
    return Factor(right.real.astype(dtype), right.imag.astype(dtype))


def scaled(factor: Factor, modes: Complex[Array, " nk"]) -> Planes:
    """The product of a factor and modes that do not depend on v."""
    a, b = factor
    real, imaginary = (part.astype(a.dtype)[:, None] for part in (modes.real, modes.imag))
    return a * real, a * imaginary, -b * imaginary, b * real


def multiply(factor: Factor, folded: Folded) -> Planes:
    """The product at each velocity. The imaginary, odd part of F swaps both parity and part."""
    a, b = factor
    even_re, even_im, odd_re, odd_im = jnp.unstack(folded.reshape(4, *a.shape))
    return (
        a * even_re - b * odd_im,
        a * even_im + b * odd_re,
        a * odd_re - b * even_im,
        a * odd_im + b * even_re,
    )


def total(*terms: Planes) -> Folded:
    """The sum of these products, which XLA computes in one pass together with them."""
    # Under `vmap`, `jnp.stack` would put its axis before the members, and then transpose.
    planes = [functools.reduce(jnp.add, each) for each in zip(*terms, strict=True)]
    return jnp.concatenate([plane[None] for plane in planes]).reshape(2, 2, *planes[0].shape)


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
