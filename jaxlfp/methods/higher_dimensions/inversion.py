"""A density from its transform: by the FFT in a periodic box, by Filon quadrature in open space.

The kernel is even along each axis, and is not smooth where a wavenumber is 0. So in open space each
axis gets panels that shrink toward 0 and a Filon rule, which holds however far away a point is.
A narrow kernel in a box takes that rule too, with Ewald's split between a sum and an integral.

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
from scipy import special

from ...integrals.filon import moments
from ...integrals.panels import Panels
from ...model.grid import Grid, centres
from ...support import fourier
from ...support.arguments import Scalar
from ...support.chunks import in_chunks
from ...support.precision import matmul
from ...support.special import max_abs, quotient
from .propagator import Kernel


def apply_on_a_grid(values: Array, matrices: Sequence[Float[Array, "new old"]]) -> Array:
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
FEWEST_EVEN, _GRADED = 8, 12  # The panels of equal width, and those that shrink toward k = 0.
CELLS_FOR_A_PANEL = 4  # A source's transform then oscillates once in each even panel.
_FIRST_PANEL = (
    1e-4  # In inverse widths. The rule is right out to about 1/30 of the inverse of this.
)
# The kernel is cut off where its exponent is 25 + 3·d/2s. The second term allows for the volume in
# k, which grows as the power d/2s of the exponent.
_DECAY, _FOR_EACH_POWER = 25.0, 3.0
_POINTS_AT_ONCE = 1024
# In a box so many modes are summed. Across them the integral takes over, by a step of this width.
_SUMMED, _STEP_WIDTH, _PANELS_IN_THE_STEP = 3 * ORDER, 2.5, 6


def node_count(even: int, refine: int) -> int:
    """The nodes along an axis that has so many even panels."""
    return ORDER * refine * (_GRADED + even)


class Convolution(eqx.Module):
    """A source in open space, spread by a kernel.

    Attributes:
        source: the mass in each cell, or that of a point at 0.
        waves: for each axis, the cosines and the sines at its nodes of the source's positions. A
            point has only cosines.
        oscillations: how often the source's transform may oscillate in an even panel.
    """

    kernel: Kernel
    source: Array
    panels: list[Panels]
    waves: list[Float[Array, "parts nodes cells"]]
    oscillations: Scalar

    def __init__(
        self, kernel: Kernel, source: Array, reach: Array, refine: int, most_even: int | None = None
    ) -> None:
        """The source is one number, or lies in equal cells from −reach to reach along each axis."""
        ndim, is_point = len(reach), source.ndim == 0
        decay = _DECAY + _FOR_EACH_POWER * ndim / (2 * kernel.jumps.s)
        cutoffs, inverse_widths = (kernel.cutoffs(by, ndim) for by in (decay, 1.0))
        self.kernel, self.panels, self.waves, turns = kernel, [], [], [jnp.zeros(())]
        self.source = source.reshape((1,) * ndim) if is_point else source
        for axis, cells in enumerate(self.source.shape):
            extent = jax.lax.stop_gradient(jnp.abs(reach[axis]))
            even = max(FEWEST_EVEN, min(cells // CELLS_FOR_A_PANEL, most_even or cells))
            cutoff = cutoffs[axis]
            if not is_point:
                cutoff = jnp.minimum(cutoff, quotient(math.pi * cells / 2, extent))
                turns.append(cutoff * extent / (2 * math.pi * even * refine))
            panels = self._panels(axis, cutoff, inverse_widths[axis], even * refine, refine)
            k = self._nodes(axis, panels).reshape(-1, 1)
            phases = k * (centres(cells, 1.0) * reach[axis])
            self.panels.append(panels)
            self.waves.append(
                jnp.ones((1, *k.shape))
                if is_point
                else jnp.stack([jnp.cos(phases), jnp.sin(phases)])
            )
        self.oscillations = functools.reduce(jnp.maximum, turns)

    def on_a_grid(self, positions: Sequence[Float[Array, " n"]]) -> Array:
        """The density for every combination of these positions along the axes."""
        return self._inverted(positions, apply_on_a_grid)

    def at(self, x: Float[Array, "d n"]) -> Float[Array, " n"]:
        """The density at any points."""
        return in_chunks(lambda *x: self._inverted(x, _apply_at_points), *x, size=_POINTS_AT_ONCE)

    def error(self) -> Scalar:
        """An estimate of the error relative to the peak, from the kernel along each axis."""
        errors = []
        for index, panels in enumerate(self.panels):
            if index == 1 and type(self) is Convolution and self.source.size == 1:
                continue  # For a point, the two axes across the field are alike.
            k = panels.nodes
            line = [k.ravel() if n == index else jnp.zeros(1) for n in range(len(self.panels))]
            values = self.kernel(line).reshape(k.shape)
            coefficients = panels.coefficients(values * (k / k[-1, -1]) ** (len(line) - 1))
            errors.append(values[0, 0] * panels.roughness(coefficients[None]))
        return jnp.stack(errors).max()

    def _inverted(self, positions: Sequence[Array], summed: Callable[..., Array]) -> Array:
        parts = len(self.waves[0])
        weights = [self._weights(axis, x)[:, :parts] for axis, x in enumerate(positions)]
        first_nodes, *later = (self._nodes(*pair) for pair in enumerate(self.panels))
        others = [
            (k.ravel(), waves.reshape(-1, waves.shape[-1]), w.reshape(len(w), -1))
            for k, waves, w in zip(later, self.waves[1:], weights[1:], strict=True)
        ]
        nodes, waves, rules = zip(*others, strict=True)

        # One panel of the first axis at a time keeps the memory to that of a plane.
        @jax.checkpoint
        def from_a_panel(panel: tuple[Array, Array, Array]) -> Array:
            k, own_waves, own_rule = panel
            transform = apply_on_a_grid(self.source, [own_waves, *waves])
            kernel = jnp.tile(self.kernel([k, *nodes]), (parts,) * len(self.panels))
            return summed(transform * kernel, [own_rule, *rules])

        count = len(first_nodes)
        first_waves = self.waves[0].reshape(parts, count, ORDER, -1).swapaxes(0, 1)
        panels = (
            first_nodes,
            first_waves.reshape(count, parts * ORDER, -1),
            jnp.moveaxis(weights[0], 2, 0).reshape(count, len(weights[0]), -1),
        )
        result = jax.eval_shape(from_a_panel, jax.tree.map(lambda rows: rows[0], panels))
        total = jnp.zeros(result.shape)
        return jax.lax.scan(
            lambda total, panel: (total + from_a_panel(panel), None), total, panels
        )[0]

    def _panels(
        self, axis: int, cutoff: Scalar, inverse_width: Scalar, even: int, refine: int
    ) -> Panels:
        first = _FIRST_PANEL * jnp.minimum(inverse_width, cutoff)
        return Panels(jnp.hstack([0.0, _graded(first, 0.0, cutoff, even, refine)]), ORDER, False)

    def _nodes(self, axis: int, panels: Panels) -> Float[Array, "panels order"]:
        return panels.nodes

    def _weights(self, axis: int, x: Float[Array, " n"]) -> Float[Array, "n 2 panels order"]:
        """Filon weights for (1/π)∫F(k) cos kx dk and (1/π)∫F(k) sin kx dk, from F at the nodes."""
        panels = self.panels[axis]
        parts = jnp.stack(moments(panels, x, panels.edges[1] / 2), axis=1)
        return matmul(parts, panels.rule.to_legendre.T) / math.pi


class PeriodicKernel(Convolution):
    """A point in a periodic box, spread by a kernel of any width.

    Along each axis the lowest modes are summed. Past them the kernel is smooth, so that by
    Poisson's formula the sum is an integral, which sees only the nearest image.
    """

    lx: Float[Array, " d"]

    def __init__(self, kernel: Kernel, mass: Scalar, lx: Array, refine: int) -> None:
        self.lx = lx
        super().__init__(kernel, mass, 0 * lx, refine)

    def _panels(
        self, axis: int, cutoff: Scalar, inverse_width: Scalar, even: int, refine: int
    ) -> Panels:
        last = _SUMMED * math.pi / self.lx[axis]
        step = last * np.arange(_PANELS_IN_THE_STEP) / _PANELS_IN_THE_STEP
        later = _graded(last, last, jnp.maximum(cutoff, 2 * last), even, refine)
        return Panels(jnp.hstack([step, later]), ORDER, False)

    def _nodes(self, axis: int, panels: Panels) -> Float[Array, "panels order"]:
        modes = np.arange(_SUMMED).reshape(-1, ORDER) * math.pi / self.lx[axis]
        return jnp.vstack([modes, panels.nodes])

    def _weights(self, axis: int, x: Float[Array, " n"]) -> Float[Array, "n 1 panels order"]:
        lx, panels = self.lx[axis], self.panels[axis]
        x = x - 2 * lx * jnp.round(x / (2 * lx))
        n = np.arange(_SUMMED).reshape(-1, ORDER)
        in_the_sum = special.ndtr((_SUMMED / 2 - n) / _STEP_WIDTH) * np.where(n == 0, 0.5, 1.0)
        summed = jnp.cos(x[:, None, None, None] * (n * math.pi / lx)) * in_the_sum / lx
        share = jax.scipy.special.ndtr((panels.nodes * lx / math.pi - _SUMMED / 2) / _STEP_WIDTH)
        return jnp.concatenate([summed, super()._weights(axis, x)[:, :1] * share], axis=2)

    def error(self) -> Scalar:
        # The first panels hold the cusp at k = 0, but the integral has no weight there.
        later = [Panels(each.edges[2:], ORDER, False) for each in self.panels]
        return Convolution.error(eqx.tree_at(lambda rule: rule.panels, self, later))


def _graded(first: Scalar, base: Scalar | float, cutoff: Scalar, even: int, refine: int) -> Array:
    """Edges that grow geometrically from `first`, and then cut [base, cutoff] into even parts."""
    upper = base + (cutoff - base) * np.arange(1, even + 1) / even
    shrinking = (first / upper[0]) ** np.linspace(1, 0, refine * _GRADED, endpoint=False)
    return jnp.hstack([upper[0] * shrinking, upper])


def box_to_modes(values: Float[Array, "*cells"]) -> Complex[Array, "*modes"]:
    """The Fourier coefficients, with k ≥ 0 along the last axis."""
    modes = fourier.rfft(values, norm="forward")
    for axis in range(values.ndim - 1):
        modes = fourier.fft(modes, axis=axis, norm="forward")
    return modes


def box_from_modes(modes: Complex[Array, "*modes"], grid: Grid) -> Float[Array, "*cells"]:
    """The inverse of `box_to_modes`."""
    for axis in range(grid.ndim - 1):
        modes = fourier.ifft(modes, axis=axis, norm="forward")
    return fourier.irfft(modes, grid.shape[-1], grid.ndim - 1, norm="forward")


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
        # Symmetry can make every second mode vanish, so all but the coarsest grids look at two.
        (last,) = np.nonzero(np.abs(numbers) >= max(count // 2 - (count >= 8), 1))
        sizes.append(max_abs(jnp.take(modes, last, axis=index)))
    return max_abs(jnp.stack(sizes))


def fourier_interpolated(
    values: Float[Array, "*cells"], grid: Grid, x: Sequence[Array], on_a_grid: bool
) -> Array:
    """The Fourier series of these values at points, or at every combination along the axes."""

    def weights(*x: Array) -> list[Array]:
        pairs = zip(grid.axes, x, strict=True)
        return [matmul(axis.waves(at), axis.to_modes(jnp.eye(axis.nx))).real for axis, at in pairs]

    if on_a_grid:
        return apply_on_a_grid(values, weights(*x))
    return in_chunks(lambda *x: _apply_at_points(values, weights(*x)), *x, size=_POINTS_AT_ONCE)


def _mode_numbers(grid: Grid) -> list[np.ndarray]:
    """The number of waves in the box, for each mode along each axis."""
    *whole, last = grid.shape
    return [
        *(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in whole),
        np.arange(last // 2 + 1),
    ]
