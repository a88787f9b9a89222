"""A density in a periodic box, from its Fourier modes."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..model.grid import Grid
from ..model.resolution import last_modes
from ..support.arguments import Scalar
from ..support.chunks import in_chunks
from ..support.precision import matmul
from ..support.special import largest
from . import tensors
from .kernel import Kernel
from .unbounded import POINTS_AT_ONCE


def to_modes(values: Float[Array, "*cells"]) -> Complex[Array, "*modes"]:
    """The Fourier coefficients, with k ≥ 0 along the last axis."""
    return jnp.fft.rfftn(values, norm="forward")


def from_modes(modes: Complex[Array, "*modes"], grid: Grid) -> Float[Array, "*cells"]:
    """The inverse of `to_modes`."""
    return jnp.fft.irfftn(modes, grid.shape, range(grid.ndim), norm="forward")


def moved(grid: Grid, distance: Float[ArrayLike, " d"]) -> Complex[Array, "*modes"]:
    """The factors that move a density by this distance."""
    rows = zip(_numbers(grid), grid.axes, jnp.asarray(distance), strict=True)
    phases = [jnp.exp(-1j * math.pi / axis.lx * n * by) for n, axis, by in rows]
    return functools.reduce(operator.mul, jnp.ix_(*phases))


def damping(grid: Grid, kernel: Kernel) -> Float[Array, "*modes"]:
    """The kernel at every mode. It is even, and is computed for k ≥ 0."""
    first, *others = (jnp.asarray(axis.wavenumbers) for axis in grid.axes)
    # Without a loop, XLA would compute it anew for each of its mirror images.
    halves = jnp.pad(first, (0, len(first) % 2)).reshape(2, -1)
    values = jax.lax.map(lambda k: kernel([k, *others]), halves)
    values = values.reshape(-1, *values.shape[2:])[: len(first)]
    for axis, count in enumerate(grid.shape[:-1]):
        negative = jnp.flip(jax.lax.slice_in_dim(values, 1, (count + 1) // 2, axis=axis), axis)
        values = jnp.concatenate([values, negative], axis)
    return values


def size_of_last_modes(modes: Complex[Array, "*modes"], grid: Grid) -> Scalar:
    """The largest of the shortest waves along any axis that has more than one cell."""
    sizes = [jnp.zeros(())]
    for index, (numbers, count) in enumerate(zip(_numbers(grid), grid.shape, strict=True)):
        (last,) = np.nonzero(np.abs(numbers) >= max(count // 2 + 1 - last_modes(count), 1))
        sizes.append(largest(jnp.take(modes, last, axis=index)))
    return largest(jnp.stack(sizes))


def interpolated(values: Float[Array, "*cells"], grid: Grid, x: Float[Array, "d n"]) -> Array:
    """The Fourier series of these values at any points."""

    def at(*x: Array) -> Array:
        pairs = zip(grid.axes, x, strict=True)
        weights = [
            matmul(axis.waves(at), axis.to_modes(jnp.eye(axis.nx))).real for axis, at in pairs
        ]
        return tensors.at_points(values, weights)

    return in_chunks(at, *x, size=POINTS_AT_ONCE)


def _numbers(grid: Grid) -> list[np.ndarray]:
    """The number of waves in the box, for each mode along each axis."""
    *whole, last = grid.shape
    return [
        *(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in whole),
        np.arange(last // 2 + 1),
    ]
