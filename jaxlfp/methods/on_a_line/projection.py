"""The L² projection of a function of x onto the Fourier modes of a grid.

Samples at the cell centres alias whatever is finer than a cell. The projection keeps the long waves
exactly, whatever jumps or thin features the function has. So it is as good as the function once
the short waves have decayed. Its integrals are by Gauss's rule on even cells, cut at those
features, and by one FFT for each Gauss node.

Derivations: "A method's own grid".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.special import erfc

from ...integrals.cells import Cells, element
from ...model.grid import Grid
from ...support import fourier
from ...support.compilation import compiled_quickly
from ...support.motion import Motion

ORDER = 4
_CELLS_MULTIPLE = 256  # Few sizes, so that runs share their compilations.

Sample = Callable[[np.ndarray], Float[Array, "points columns"]]


class Projection(NamedTuple):
    """A quadrature rule for the Fourier integrals of functions that are not smooth.

    Attributes:
        cells: the fewest even cells that it takes.
        breaks: further edges of its cells, at jumps and thin features, in units of lx.
        is_tapered: the upper half of the modes is faded out. That confines the ringing to some 50
            cells, so that on the open line none of it reaches the ends of the window.
    """

    cells: int
    breaks: tuple[float, ...]
    is_tapered: bool

    def exact_modes(self, nx: int) -> int:
        """How many of the modes k ≥ 0 of this many cells it keeps whole."""
        return nx // 4 if self.is_tapered else (nx + 1) // 2

    def modes(
        self, sample: Sample, grid: Grid, order: int = ORDER, motion: Motion | None = None
    ) -> Complex[Array, "nk columns"]:
        """The coefficients of exp(ik(x + lx)), for at least twice as many modes as the grid has."""
        count = max(self.cells, 2 * grid.nx)
        edges = np.union1d(np.linspace(0, count, count + 1), (np.add(self.breaks, 1)) * (count / 2))
        cells = Cells(np.pad(edges, (0, (1 - len(edges)) % _CELLS_MULTIPLE), "edge"), order)
        whole = np.minimum(cells.edges[:-1].astype(int), count - 1)
        if motion is not None:
            shifts = motion.shift(grid.lx * (cells.edges * (2 / count) - 1))
            cells = Cells(cells.edges + shifts * (count / (2 * grid.lx)), order)
        # Within an even cell a wave is a polynomial, so each part's mass moves to its nodes.
        shares = cells.weights[..., None] * cells.element.at(cells.x - whole[:, None]) / count
        values = sample(grid.lx * (cells.x.ravel() * (2 / count) - 1))
        return _transformed(values, shares, whole, count)

    def on(self, sample: Sample, grid: Grid, motion: Motion | None) -> Float[Array, "nx columns"]:
        """The projection at the cell centres."""
        index = np.arange((grid.nx + 1) // 2)
        gain = np.exp(1j * math.pi * index / grid.nx)
        if self.is_tapered:
            gain *= erfc(18 * (2 * index / grid.nx - 0.75)) / 2
        return _at_the_centres(self.modes(sample, grid, motion=motion), gain, grid.nx)


class Projected(eqx.Module):
    """A user's function, marked to be projected where it would be sampled. Its jumps may move."""

    function: Callable[..., Any]
    projection: Projection = eqx.field(static=True)
    motion: Motion | None

    def on(self, sample: Sample, grid: Grid) -> Float[Array, "nx columns"]:
        """The projection of these samples of it, at the cell centres."""
        return self.projection.on(sample, grid, self.motion)

    def __call__(self, *points: Any) -> Any:
        return self.function(*points)


@compiled_quickly
def _transformed(values: Array, shares: Array, whole: Any, count: int) -> Array:
    order = shares.shape[-1]
    masses = jnp.einsum("cpq,cpn->cqn", shares, values.reshape(len(whole), order, -1))
    spectra = fourier.rfft(jax.ops.segment_sum(masses, whole, count), axis=0)
    phases = np.outer(np.arange(len(spectra)), element(order).nodes) * (2 * math.pi / count)
    return (spectra * np.exp(-1j * phases)[..., None]).sum(1)


@compiled_quickly
def _at_the_centres(modes: Array, gain: Array, nx: int) -> Array:
    return fourier.irfft(modes[: len(gain)] * gain[:, None], nx, axis=0, norm="forward")
