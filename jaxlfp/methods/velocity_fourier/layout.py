"""How `VelocityFourier` holds f̂(k, ξ): every k in the order of the FFT, and ξ ≥ 0.

The rest follows from f̂(k, −ξ) = conj f̂(−k, ξ). The Nyquist mode has no partner at −k. It starts
at 0, and never reaches the density.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ...support import fourier
from ...support.special import max_abs

SplitModes = Float[Array, "nx panels part=2 order"]
"""Real and imaginary parts, so that the solves in all panels are one batched real product."""


def from_modes(table: Complex[Array, "nk 2 panels order"], nx: int) -> SplitModes:
    """Rearrange the values of a `SpectrumTable`, which has k ≥ 0 and both signs of ξ."""
    return in_parts(by_mode(table, nx))


def by_mode(table: Inexact[Array, "nk 2 panels order"], nx: int) -> Array:
    """Rearrange any table that has the symmetry of f̂, and keep its numbers complex."""
    return jnp.concatenate([table[:, 0], table[(nx - 1) // 2 : 0 : -1, 1].conj()])


def in_parts(modes: Complex[Array, "nx panels order"]) -> SplitModes:
    """Complex modes as `SplitModes`, with their real and imaginary parts on a third axis."""
    return jnp.stack([modes.real, modes.imag], axis=2)


def to_modes(values: SplitModes) -> Complex[Array, "nk 2 panels order"]:
    """The inverse of `from_modes`."""
    index, modes = np.arange(len(values) // 2 + 1), _modes(values)
    return jnp.stack([modes[index], modes[-index].conj()], axis=1)


def density(values: SplitModes) -> Complex[Array, " nk"]:
    """The Fourier modes of the density, which are f̂(k ≥ 0, ξ = 0)."""
    return _modes(values[: len(values) // 2 + 1, :1, :, :1]).ravel()


def size_at_zero(values: SplitModes) -> Array:
    """The largest real or imaginary part of any mode at ξ = 0."""
    return max_abs(values[:, 0, :, 0])


def size_at_the_end(values: SplitModes) -> Array:
    """The largest real or imaginary part of any mode at the last ξ."""
    return max_abs(values[:, -1, :, -1])


def size_of_last_modes(values: SplitModes) -> Array:
    """The largest real or imaginary part of the highest few modes in x, at any ξ.

    It takes several, because a symmetry can make every second mode 0.
    """
    return max_abs(values[max(len(values) // 2 - 2, 1) : len(values) // 2 + 3])


def multiply(factor: Inexact[Array, "*nodes nx"], values: SplitModes) -> SplitModes:
    """The modes of factor(ξ, x)·f̂."""
    return in_parts(_product(factor, values))


def multiply_by_minus_i(field: Float[Array, " nx"], values: SplitModes) -> SplitModes:
    """The modes of −i·field(x)·f."""
    product = _product(field, values)
    return jnp.stack([product.imag, -product.real], axis=2)


def active(nx: int, fewer: ArrayLike) -> Float[Array, "nx 1 1 1"]:
    """A mask that is 0 for the Nyquist mode and for the `fewer` highest other |k|, and else 1."""
    index = np.minimum(np.arange(nx), nx - np.arange(nx))[:, None, None, None]
    return jnp.asarray(index <= (nx - 1) // 2 - fewer, float)


def _product(factor: Array, values: SplitModes) -> Complex[Array, "nx panels order"]:
    in_x = fourier.ifft(_modes(values).transpose(1, 2, 0))
    return fourier.fft(factor * in_x).transpose(2, 0, 1)


def _modes(values: SplitModes) -> Complex[Array, "nx panels order"]:
    return jax.lax.complex(values[:, :, 0], values[:, :, 1])
