"""The density far from a source in open space, where Fourier inversion has lost its accuracy.

In units of its widths the kernel is isotropic, and has the tail of `integrals.tails`. A cloud is
replaced by masses at Chebyshev's nodes, which have its first moments.

Source for those masses: Fong and Darve, J. Comput. Phys. 228, 8712 (2009).
Derivations: "Two and three dimensions".
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...integrals.rules import lagrange
from ...integrals.tails import Tails
from ...model.grid import centres
from ...support.chunks import in_chunks
from ...support.loops import largest_in_batch
from ...support.special import abs_power, quotient
from .inversion import apply_on_a_grid
from .propagator import Kernel

_NODES = np.cos(math.pi * np.arange(0.5, 6) / 6)
_MARGIN = 4.0  # The masses stand for a cloud beyond so many times its half-diagonal.
_FAINTEST = 1e-6  # The tail takes over about where it has fallen to this share of the peak.
_FURTHEST = 300.0  # In widths. Fourier inversion holds to about 1e-5 there.
_TERMS_AT_ONCE = 2**12  # Points times masses.

Points = Float[Array, "d n"]


class FarField:
    """A source as for a `Convolution`, seen from far away."""

    def __init__(self, kernel: Kernel, source: Array, reach: Float[Array, " d"]) -> None:
        ndim, parts = len(reach), kernel.parts
        total = jnp.stack([part.squares for part in parts]).sum(0)
        self.widths = jnp.sqrt(jnp.where(total > 0, total, 1.0))[np.array([0, 0, 1])[:ndim], None]
        shares = [quotient(part.squares[0], total[0], 0.0) for part in parts]
        sizes = [abs_power(share, part.s) for share, part in zip(shares, parts, strict=True)]
        self.tails = Tails(sizes, [2 * part.s for part in parts], ndim)
        self.is_isotropic = kernel.jumps.table is None
        self.source, self.reach = source, reach[:, None] / self.widths

    def at(self, x: Points, inverted: Callable[[Points], Array]) -> Float[Array, " n"]:
        """The density at any points, given the one by Fourier inversion."""
        if self.is_isotropic:
            return self.replaced(inverted(x), x)
        # Along a field the tail depends on the direction. It is taken from nearer on the same ray.
        z, begin = x / self.widths, self._begin()
        is_far = (z**2).sum(0) > begin**2
        outside = jnp.where(is_far, z, begin)
        nearer = outside * (begin / jnp.linalg.norm(outside, axis=0))
        here, there = jnp.split(self._where(jnp.tile(is_far, 2), jnp.hstack([outside, nearer])), 2)
        values = inverted(jnp.where(is_far, nearer * self.widths, x))
        return values * jnp.where(is_far, quotient(here, there, 0.0), 1.0)

    def replaced(self, values: Float[Array, " n"], x: Points) -> Float[Array, " n"]:
        """These values by Fourier inversion, but for those where an isotropic tail is better."""
        if not self.is_isotropic:
            return values
        z, begin = x / self.widths, self._begin()
        is_far = sum(each**2 for each in z) > begin**2
        return jnp.where(is_far, self._where(is_far, jnp.where(is_far, z, 2 * begin)), values)

    def _begin(self) -> Array:
        """The distance, in widths, from which it is used."""
        tails, reach = jax.lax.stop_gradient((self.tails, self.reach))
        extent: Any = jnp.linalg.norm(reach) if self.source.ndim else 0.0
        if not self.is_isotropic:
            return _FURTHEST * jnp.maximum(1.0, extent / 30)
        faint = [
            (size * jnp.minimum(2 - alpha, 1.0) / (10 * _FAINTEST)) ** (1 / (tails.ndim + alpha))
            for size, alpha in zip(tails.coefficients, tails.indices, strict=True)
        ]
        return functools.reduce(jnp.maximum, [*faint, tails.begin() + extent, _MARGIN * extent])

    def _where(self, is_far: Bool[Array, " n"], z: Points) -> Array:
        """The isotropic tail at z, or 0 in any chunk that has no far point."""
        masses, places = self.source[None], jnp.zeros((len(z), 1))
        if self.source.ndim:
            shares = [lagrange(_NODES, centres(cells, 1.0)).T for cells in self.source.shape]
            masses = apply_on_a_grid(self.source, shares).ravel()
            mesh = np.meshgrid(*[_NODES] * len(z), indexing="ij")
            places = self.reach * np.reshape(mesh, (len(z), -1))

        def tail(z: Float[Array, "n d"]) -> Array:
            squares = sum((z[:, axis, None] - at) ** 2 for axis, at in enumerate(places))
            distance, one = jnp.sqrt(squares).ravel(), jnp.ones(1)
            values = self.tails.heavy(one, distance, None, one, one)[0]
            if not self.source.ndim:
                values += self._gaussian(distance)
            return (values.reshape(len(z), -1) * masses).sum(1) / self.widths.prod()

        def of_a_chunk(is_far: Array, z: Array) -> Array:
            return jax.lax.cond(largest_in_batch(is_far.any()), tail, lambda z: 0 * z[:, 0], z)

        return in_chunks(of_a_chunk, is_far, z.T, size=_TERMS_AT_ONCE // len(masses))

    def _gaussian(self, distance: Array) -> Array:
        """The kernel if it is a Gaussian, which has no power law, and otherwise 0."""
        peak, is_gaussian = self.tails.light(distance, None)
        return jnp.where(is_gaussian, peak, 0.0) * (4 * math.pi) ** ((1 - self.tails.ndim) / 2)
