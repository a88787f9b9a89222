"""A density from its transform: by the FFT in a periodic box, by Filon quadrature in open space.

The kernel is even along each axis, and is not smooth where a wavenumber is 0. So in open space each
axis gets panels that shrink toward 0 and a Filon rule, which holds however far away a point is.

Source: Iserles and Nørsett, Proc. R. Soc. A 461, 1383 (2005).
Derivations: "Two and three dimensions".
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...integrals.filon import moments
from ...integrals.panels import Panels
from ...model.grid import Grid, centres
from ...model.resolution import last_modes
from ...support.arguments import Scalar
from ...support.chunks import in_chunks
from ...support.precision import matmul
from ...support.special import max_abs, quotient
from .propagator import Kernel


def _apply_on_a_grid(values: Array, matrices: Sequence[Float[Array, "new old"]]) -> Array:
    """Apply each matrix along its own axis."""
    for axis, matrix in enumerate(matrices):
        values = jnp.moveaxis(jnp.tensordot(values, matrix, (axis, 1)), -1, axis)
    return values


def _apply_at_points(values: Array, matrices: Sequence[Float[Array, "points old"]]) -> Array:
    """Apply each matrix along its own axis, where row n of every matrix belongs to point n."""
    values = jnp.tensordot(values, matrices[-1], (-1, 1))
    for matrix in matrices[-2::-1]:
        values = (values * matrix.T).sum(-2)
    return values


ORDER = 12
_FEWEST_EVEN, _GRADED = 8, 12  # The panels of equal width, and those that shrink toward k = 0.
_CELLS_FOR_A_PANEL = 4  # A source's transform then oscillates once in each even panel.
_FIRST_PANEL = 1e-4  # In inverse widths. The tail is right out to about the inverse of this.
# The kernel is cut off where its exponent is 25 + 3·d/2s. The second term allows for the volume in
# k, which grows as the power d/2s of the exponent.
_DECAY, _FOR_EACH_POWER = 25.0, 3.0
_POINTS_AT_ONCE = 1024


def panel_count(cells: int, refine: int) -> int:
    """The panels along an axis, for a source with so many cells."""
    return refine * (_GRADED + max(_FEWEST_EVEN, cells // _CELLS_FOR_A_PANEL))


class Convolution(eqx.Module):
    """A source, spread by a kernel.

    Attributes:
        source: the mass in each cell, or that of a point at 0.
        waves: for each axis, the cosines and the sines at its nodes of the source's positions. A
            point has only cosines.
    """

    kernel: Kernel
    source: Array
    panels: list[Panels]
    waves: list[Float[Array, "parts nodes cells"]]

    def __init__(
        self, kernel: Kernel, source: Array, grid: Grid, scale: Scalar, refine: int
    ) -> None:
        """The source is one number, or lies on the grid with its positions times `scale`."""
        ndim, is_point = grid.ndim, source.ndim == 0
        decay = _DECAY + _FOR_EACH_POWER * ndim / (2 * kernel.jumps.s)
        cutoffs, inverse_widths = (kernel.cutoffs(by, ndim) for by in (decay, 1.0))
        self.kernel, self.panels, self.waves = kernel, [], []
        self.source = source.reshape((1,) * ndim) if is_point else source
        for index, axis in enumerate(grid.axes):
            finest = jnp.inf if is_point else quotient(math.pi / axis.dx, jnp.abs(scale))
            cutoff = jax.lax.stop_gradient(jnp.minimum(cutoffs[index], finest))
            count = panel_count(0 if is_point else axis.nx, refine)
            panels = _graded(cutoff, jnp.minimum(inverse_widths[index], cutoff), count, refine)
            phases = panels.nodes.reshape(-1, 1) * (
                0.0 if is_point else scale * centres(axis.nx, axis.lx)
            )
            self.panels.append(panels)
            self.waves.append(jnp.stack([jnp.cos(phases), jnp.sin(phases)][: 2 - is_point]))

    def on_a_grid(self, positions: Sequence[Float[Array, " n"]]) -> Array:
        """The density for every combination of these positions along the axes."""
        return self._inverted(positions, _apply_on_a_grid)

    def at(self, x: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The density at any points."""
        return in_chunks(lambda *x: self._inverted(x, _apply_at_points), *x, size=_POINTS_AT_ONCE)

    def error(self) -> Scalar:
        """An estimate of the error relative to the peak, from the kernel along each axis."""
        errors = []
        for index, panels in enumerate(self.panels):
            k = panels.nodes
            line = [k.ravel() if n == index else jnp.zeros(1) for n in range(len(self.panels))]
            values = self.kernel(line).reshape(k.shape) * (k / k[-1, -1]) ** (len(line) - 1)
            errors.append(panels.roughness(panels.coefficients(values)[None]))
        return jnp.stack(errors).max()

    def _inverted(self, positions: Sequence[Array], summed: Callable[..., Array]) -> Array:
        parts = len(self.waves[0])
        weights = [_filon(*pair)[:, :parts] for pair in zip(self.panels, positions, strict=True)]
        others = [
            (panels.nodes.ravel(), waves.reshape(-1, waves.shape[-1]), w.reshape(len(w), -1))
            for panels, waves, w in zip(self.panels[1:], self.waves[1:], weights[1:], strict=True)
        ]
        nodes, waves, rules = zip(*others, strict=True)

        # One panel of the first axis at a time keeps the memory to that of a plane.
        @jax.checkpoint
        def from_a_panel(panel: tuple[Array, Array, Array]) -> Array:
            k, own_waves, own_rule = panel
            transform = _apply_on_a_grid(self.source, [own_waves, *waves])
            kernel = jnp.tile(self.kernel([k, *nodes]), (parts,) * len(self.panels))
            return summed(transform * kernel, [own_rule, *rules])

        count = len(self.panels[0].halves)
        first_waves = self.waves[0].reshape(parts, count, ORDER, -1).swapaxes(0, 1)
        panels = (
            self.panels[0].nodes,
            first_waves.reshape(count, parts * ORDER, -1),
            jnp.moveaxis(weights[0], 2, 0).reshape(count, len(weights[0]), -1),
        )
        result = jax.eval_shape(from_a_panel, jax.tree.map(lambda rows: rows[0], panels))
        total = jnp.zeros(result.shape)
        return jax.lax.scan(
            lambda total, panel: (total + from_a_panel(panel), None), total, panels
        )[0]


def _graded(cutoff: Scalar, inverse_width: Scalar, count: int, refine: int) -> Panels:
    graded = refine * _GRADED
    even = cutoff * np.arange(1, count - graded + 1) / (count - graded)
    shrinking = (_FIRST_PANEL * inverse_width / even[0]) ** np.linspace(
        1, 0, graded, endpoint=False
    )
    return Panels(jnp.hstack([0.0, even[0] * shrinking, even]), ORDER, closed=False)


def _filon(panels: Panels, x: Float[Array, " n"]) -> Float[Array, "n 2 panels order"]:
    """Filon weights for (1/π)∫F(k) cos kx dk and (1/π)∫F(k) sin kx dk, from F at the nodes."""
    return matmul(jnp.stack(moments(panels, x), axis=1), panels.rule.to_legendre.T) / math.pi


def box_to_modes(values: Float[Array, "*cells"]) -> Complex[Array, "*modes"]:
    """The Fourier coefficients, with k ≥ 0 along the last axis."""
    return jnp.fft.rfftn(values, norm="forward")


def box_from_modes(modes: Complex[Array, "*modes"], grid: Grid) -> Float[Array, "*cells"]:
    """The inverse of `box_to_modes`."""
    return jnp.fft.irfftn(modes, grid.shape, range(grid.ndim), norm="forward")


def shift_factors(grid: Grid, distance: Float[ArrayLike, " d"]) -> Complex[Array, "*modes"]:
    """The factors that move a density by this distance."""
    rows = zip(_mode_numbers(grid), grid.axes, jnp.asarray(distance), strict=True)
    phases = [jnp.exp(-1j * math.pi / axis.lx * n * by) for n, axis, by in rows]
    return functools.reduce(operator.mul, jnp.ix_(*phases))


def kernel_at_modes(grid: Grid, kernel: Kernel) -> Float[Array, "*modes"]:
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
    """The largest amplitude among the highest modes of the axes with more than one cell."""
    sizes = [jnp.zeros(())]
    for index, (numbers, count) in enumerate(zip(_mode_numbers(grid), grid.shape, strict=True)):
        (last,) = np.nonzero(np.abs(numbers) >= max(count // 2 + 1 - last_modes(count), 1))
        sizes.append(max_abs(jnp.take(modes, last, axis=index)))
    return max_abs(jnp.stack(sizes))


def fourier_interpolated(
    values: Float[Array, "*cells"], grid: Grid, x: Float[Array, "d n"]
) -> Array:
    """The Fourier series of these values at any points."""

    def at(*x: Array) -> Array:
        pairs = zip(grid.axes, x, strict=True)
        weights = [
            matmul(axis.waves(at), axis.to_modes(jnp.eye(axis.nx))).real for axis, at in pairs
        ]
        return _apply_at_points(values, weights)

    return in_chunks(at, *x, size=_POINTS_AT_ONCE)


def _mode_numbers(grid: Grid) -> list[np.ndarray]:
    """The number of waves in the box, for each mode along each axis."""
    *whole, last = grid.shape
    return [
        *(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in whole),
        np.arange(last // 2 + 1),
    ]
