"""The transform of any function of v, by Filon quadrature of samples that reach far into its tail.

Source: Iserles and Nørsett, Proc. R. Soc. A 461, 1383 (2005).
Derivations: "Back to the density and f".
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..integrals.filon import FilonWeights, moments
from ..integrals.panels import Panels, graded, subdivide
from ..model.grid import Grid
from ..model.memory import FLOAT_BYTES
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.precision import opaque, real_product
from ..support.special import max_abs, safe_divide
from .spectrum import SIGNS, Spectrum, SpectrumTable, frequency_nodes, frequency_panels

NODES_IN_A_PANEL = 16
_CORE = 4.0  # In units of lv: the panels are even up to here, and grow beyond.
_SMOOTH_BEYOND = 1.1 * _CORE  # Between the first two edges past the core, whatever round-off does.
_NEGLIGIBLE = 1e-17  # A last panel with less of the mass than this has no tail beyond it.
_DIVERGES = 0.99  # A tail whose mass falls by no more than this from panel to panel has no sum.
# The last coefficients measure the error of interpolation, which is about this many times that of
# the integral.
_OVERSTATED = 100
LEVELS_AT_THE_CUSP = 30  # They reach ξ ≈ 1e-19, so that the cusp is resolved for any ε.


@functools.cache
def sample_velocities(refine: int) -> np.ndarray:
    """The velocities at which `from_samples` needs f, in units of lv. None of them is 0."""
    nodes = Panels(sample_edges(refine), NODES_IN_A_PANEL, closed=False).nodes  # type: ignore[arg-type]
    return (SIGNS[:, None, None] * nodes).ravel()


class SampledSpectrum(Spectrum):
    """The transform of polynomials on panels in |v|, for v > 0 and for v < 0.

    `beyond` is the mass past the last panel, and past `core` the function is taken as smooth.
    """

    panels: Panels
    coefficients: Complex[Array, "nk 2 panels order"]
    beyond: Complex[Array, " nk"]
    core: Scalar

    modal = ("coefficients", "beyond")

    def __call__(self, xi: Float[Array, "#nk m"]) -> Complex[Array, "nk m"]:
        cos, sin = _moments(self.panels, xi, self.core)
        right, left = self.coefficients[:, None, 0], self.coefficients[:, None, 1]
        return ((right + left) * cos - 1j * (right - left) * sin).sum((-2, -1)) + self._tail(xi)

    def tabulated(self, panels: Panels) -> SpectrumTable:
        xi = panels.nodes.ravel()
        cos, sin = (part.reshape(len(xi), -1).T for part in _moments(self.panels, xi, self.core))
        right, left = self.coefficients.reshape(len(self.beyond), 2, -1).swapaxes(0, 1)
        even = real_product(right + left, cos) + self._tail(xi)
        odd = real_product(right - left, sin)
        values = even[:, None] - 1j * SIGNS[:, None] * odd[:, None]
        return SpectrumTable(panels, values.reshape(-1, 2, *panels.nodes.shape))

    def for_many_points(self, grid: Grid, refine: int) -> SpectrumTable:
        return self.tabulated(frequency_panels(grid, refine, LEVELS_AT_THE_CUSP))

    def _tail(self, xi: Array) -> Array:
        """The transform of the mass past the last panel: all of it where |ξv| < 1, and else 0."""
        return self.beyond[:, None] * (jnp.abs(xi) * self.panels.edges[-1] < 1)


@jax.custom_jvp
def _moments(panels: Panels, xi: Array, core: Scalar) -> FilonWeights:
    return moments(panels, xi, core)


@_moments.defjvp
def _moments_jvp(primals: Any, tangents: Any) -> tuple[FilonWeights, FilonWeights]:
    # Each value depends on one ξ, so one forward pass gives every slope, and reverse mode need not
    # store the series term by term. The panels are constants.
    (panels, xi, core), change = primals, tangents[1][..., None, None]
    values, (cos, sin) = jax.jvp(lambda xi: moments(panels, xi, core), (xi,), (jnp.ones_like(xi),))
    return values, (cos * change, sin * change)


def from_samples(
    values: Float[Array, "nx n"], grid: Grid, refine: int, tolerance: float
) -> tuple[SampledSpectrum, list[Check]]:
    """Build the transform from f at `sample_velocities`."""
    panels = Panels(opaque(sample_edges(refine) * grid.lv), NODES_IN_A_PANEL, closed=False)
    coefficients = grid.to_modes(
        panels.coefficients(values.reshape(grid.nx, 2, -1, NODES_IN_A_PANEL))
    )
    # The last panels grow by a fixed ratio, so the masses of a power-law tail in them form a
    # geometric series, and its sum gives what lies beyond.
    masses = 2 * panels.halves * coefficients[..., 0].sum(1)
    last = masses[:, -2 * refine :].reshape(-1, 2, refine).sum(-1)
    before, after = jnp.abs(last.real).sum(0) + jnp.abs(last.imag).sum(0)
    total = max_abs(jnp.abs(jax.lax.stop_gradient(masses)).sum(-1))
    matters = after > _NEGLIGIBLE * total
    ratio = jnp.where(matters, after / jnp.where(matters, before, 1.0), 0.0)
    beyond = last[:, 1] * ratio / (1 - ratio)
    share = safe_divide(max_abs(jax.lax.stop_gradient(beyond)), total)
    error = panels.roughness(coefficients) / _OVERSTATED
    checks = [
        Check(
            ratio < _DIVERGES,
            ratio,
            "initial does not decay faster than 1/|v|, so its mass is infinite. Multiply it by "
            "a profile in v, such as exp(-v**2).",
            fatal=True,
        ),
        Check(
            error <= tolerance,
            error,
            "The quadrature in v resolves the initial state only to {value:.1e}. Raise the "
            "method's refine, or set lv near a quarter of the largest |v| with structure.",
            in_v=True,
        ),
        Check(
            share**2 <= tolerance,  # The extrapolation is good to about the share itself.
            share,
            "{value:.1e} of the initial mass lies past the quadrature in v, and is extrapolated. "
            "Use a built-in profile, such as LocalEquilibrium, for so fat a tail.",
            in_v=True,
        ),
    ]
    core = jnp.asarray(_SMOOTH_BEYOND * grid.lv)
    return SampledSpectrum(panels, coefficients, beyond, core), checks


def tabulation_bytes(refine: int, points: int | None = None) -> int:
    """The memory of the Filon weights that tabulate a sampled function at so many `points` in ξ.

    By default the points are those of `for_many_points`.
    """
    points = points or frequency_nodes(refine, LEVELS_AT_THE_CUSP)
    # The real and the imaginary part serve both signs of v, and XLA holds them twice.
    return FLOAT_BYTES * 2 * points * sample_velocities(refine).size


def sample_edges(refine: int) -> np.ndarray:
    """The edges, in lv, of panels that shrink toward 0, are even in the core and grow to 1e28."""
    even = np.linspace(0, _CORE, 25)[1:]
    outer = graded(_CORE, (1.25, 8), (2, 6), (4, 18), (6, 19))
    edges = np.concatenate([[0], graded(even[0], (1 / 3, 7))[::-1], even, outer])
    return subdivide(edges, refine)
