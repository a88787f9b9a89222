"""The non-uniform FFT: the transform of even samples at any wavenumber, from a short stencil.

The FFT is oversampled by a factor of 2, and interpolated with a sinh kernel.

Source: Greengard and Lee, SIAM Review 46, 443 (2004). Derivations: "The open line".
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..support import fourier
from ..support.arguments import Scalar

_RADIUS = 7  # Of the kernel, in rows of the table. The error is then 1e-13.
_SHARPNESS = 1.5 * math.pi * _RADIUS  # The kernel's transform ends where the first alias begins.
# The stencil shifts by one row at this fraction of a row. No simple wavenumber lies there, so
# round-off never decides between two stencils.
_STENCIL_SHIFT = 0.618034
_RADICAND_FLOOR = 1e-6  # It avoids 0/0 at the edge of the kernel, where that is round-off anyway.


class BandLimited(eqx.Module):
    """F(k) = dx Σ_i g_i exp(−ikx_i), for samples dx apart that are centred on x = 0.

    Each sample g_i is an array of shape (columns, values). An evaluation chooses one column for
    each k, and returns all its values.
    """

    rows: Float[Array, "rows columns part=2 values"]
    spacing: Scalar

    @staticmethod
    def of(samples: Inexact[Array, "n columns values"], dx: float) -> "BandLimited":
        """The transform along the first axis, for |k| up to π/dx."""
        n = len(samples)
        angles = (np.arange(n) - (n - 1) / 2) * math.pi / n
        gain = math.pi * _RADIUS * np.i0(np.sqrt(_SHARPNESS**2 - (_RADIUS * angles) ** 2))
        table = fourier.fft(samples * (dx / gain)[:, None, None], 2 * n, axis=0)
        index = np.arange(-n - _RADIUS, n + _RADIUS + 1)
        # The FFT counts x from the first sample. The angle is reduced in integers.
        centred = np.exp(0.5j * math.pi / n * (index * (n - 1) % (4 * n)))
        rows = table[index % (2 * n)] * centred[:, None, None]
        return BandLimited(
            jnp.stack([rows.real, rows.imag], axis=2), jnp.asarray(math.pi / (n * dx))
        )

    def __call__(self, k: Array, column: Any = 0) -> Float[Array, "... part=2 values"]:
        """The real and the imaginary part of F(k) in a column for each k. Past π/dx it is 0."""
        count, columns, *shape = self.rows.shape
        place = k / self.spacing
        inside = jnp.abs(place) <= count // 2 - _RADIUS
        place = jnp.where(inside, place, 0.0)
        neighbours = np.arange(-_RADIUS, _RADIUS + 1).reshape(-1, *[1] * k.ndim)
        index = jnp.ceil(place - _STENCIL_SHIFT).astype(int) + neighbours
        root = jnp.sqrt(jnp.maximum(1 - ((place - index) / _RADIUS) ** 2, _RADICAND_FLOOR))
        weights = jnp.where(inside, jnp.sinh(_SHARPNESS * root), 0.0) / root
        # One neighbour at a time fuses into a single pass. All at once is 30 times slower.
        flat = self.rows.reshape(count * columns, -1)
        places = (count // 2 + index) * columns + column
        terms = (
            flat.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)
            * weight[..., None]
            for at, weight in zip(places, weights, strict=True)
        )
        return functools.reduce(jnp.add, terms).reshape(*k.shape, *shape)
