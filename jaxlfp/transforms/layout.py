"""How `VelocityFourier` holds f̂(k, ξ): every k in the order of the FFT, and ξ ≥ 0.

The rest follows from f̂(k, −ξ) = conj f̂(−k, ξ). The Nyquist mode has no partner at −k, and is
kept at 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support.special import largest

Values = Float[Array, "nx panels part=2 order"]
"""Real and imaginary parts, so that the solves in all panels are one batched real product."""


def from_modes(table: Complex[Array, "nk 2 panels order"], nx: int) -> Values:
    """Rearrange the values of a `Table`, which has k ≥ 0 and both signs of ξ."""
    half = (nx + 1) // 2
    nyquist = jnp.zeros_like(table[half:, 0])
    negative = table[half - 1 : 0 : -1, 1].conj()
    modes = jnp.concatenate([table[:half, 0], nyquist, negative])
    return jnp.stack([modes.real, modes.imag], axis=2)


def to_modes(values: Values) -> Complex[Array, "nk 2 panels order"]:
    """The inverse of `from_modes`."""
    index, modes = np.arange(len(values) // 2 + 1), _modes(values)
    return jnp.stack([modes[index], modes[-index].conj()], axis=1)


def density(values: Values) -> Complex[Array, " nk"]:
    """f̂(k ≥ 0, 0)."""
    return _modes(values[: len(values) // 2 + 1, :1, :, :1]).ravel()


def size_at_zero(values: Values) -> Array:
    """The largest part of any mode at ξ = 0."""
    return largest(values[:, 0, :, 0])


def size_at_the_end(values: Values) -> Array:
    """The largest part of any mode at the last ξ."""
    return largest(values[:, -1, :, -1])


def times_minus_i(field: Float[Array, " nx"], values: Values) -> Values:
    """The modes of −i·field(x)·f."""
    product = jnp.fft.fft(field * jnp.fft.ifft(_modes(values).transpose(1, 2, 0)))
    product = product.transpose(2, 0, 1)
    return jnp.stack([product.imag, -product.real], axis=2)


def paired(nx: int) -> np.ndarray:
    """1 for each mode, but 0 for the Nyquist mode."""
    return (2 * np.arange(nx) != nx)[:, None, None, None].astype(float)


def _modes(values: Values) -> Complex[Array, "nx panels order"]:
    return jax.lax.complex(values[:, :, 0], values[:, :, 1])
