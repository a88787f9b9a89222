"""Fourier inversion on the whole line, by Filon quadrature on a graded mesh.

The transform has a cusp at k = 0, which is what makes the tail. Panels that shrink toward it
resolve it, so a point in the tail costs no more than one at the peak. Its error is round-off of
about 1e-15/|x|, and `tails` takes over long before that matters.

Derivations: "The open line".
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..support.arguments import Scalar
from ..support.precision import matmul
from ..support.special import max_abs, safe_divide
from .filon import real_integral
from .panels import Panels

DECAY = 40.0
"""A transform that has fallen by exp(−DECAY) counts as 0."""

EVEN_PANELS = 12  # They resolve a Gaussian, the steepest transform of a stable law.
# Between k = 0 and the even panels: so many that each shrink by 2, and below those so many "deep"
# ones, which shrink as fast as they must to reach `_FIRST_PANEL`.
_HALVED, _DEEP = 8, 28
_STEEPENING = 1.3  # The deep panels shrink ever faster, as they hold ever less of the integral.
_FIRST_PANEL = 1e-11  # In inverse widths. The tail is a power law out to the inverse of this.
# An error in one small panel shows only in the far tail, and gets this weight.
_TAIL_WEIGHT = 1e-2


def wavenumber_panels(reach: Scalar, s: Scalar, even: int, refine: int) -> Panels:
    """Panels on [0, reach], for a transform that falls as exp(−k^{2s}) or faster.

    The top of the range has `even` panels of equal width, each of which resolves about one period
    of an oscillation. `refine` multiplies the number of all panels.
    """
    upper = np.arange(1, even * refine + 1) / (even * refine)
    halved = upper[0] * 2.0 ** (np.arange(-_HALVED * refine, 0) / refine)
    descent = math.log(_FIRST_PANEL / halved[0]) - math.log(DECAY) / 2 / s
    deep = np.linspace(1, 0, _DEEP * refine, endpoint=False) ** _STEEPENING
    # One formula for all the edges compiles faster than their concatenation.
    tops = np.concatenate([[0], np.full(len(deep), halved[0]), halved, upper])
    depths = np.pad(deep, (1, len(halved) + len(upper)))
    return Panels(reach * tops * jnp.exp(descent * depths))


class Inverse(eqx.Module):
    """(1/π) Re ∫_0^∞ F(k) exp(ik(x − centre)) dk, given F at the nodes of `panels`."""

    panels: Panels
    values: Complex[Array, "panels order"]
    centre: Scalar

    def __call__(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        coefficients = self.panels.coefficients(self.values)[(None,) * x.ndim]
        return real_integral(self.panels, coefficients, x - self.centre) / math.pi

    def mean_over(self, x: Float[Array, "..."], width: Float[Array, "..."]) -> Float[Array, "..."]:
        """The means over bins around x, from the antiderivative, so a bin may have any width."""
        # F/(ik) has a pole. Taking a Cauchy law of the same mass out of F removes it.
        k, mass, scale = self.panels.nodes, self.values[0, 0].real, DECAY / self.panels.edges[-1]
        rest = (self.values - mass * jnp.exp(-scale * k)) * (-1j / jnp.where(k == 0, jnp.inf, k))
        ends = jnp.stack([x - width / 2, x + width / 2])
        cauchy = mass * jnp.arctan((ends - self.centre) / scale) / math.pi
        lower, upper = Inverse(self.panels, rest, self.centre)(ends) + cauchy
        return (upper - lower) / width

    def bound_and_error(self) -> tuple[Scalar, Scalar]:
        """About (1/π) ∫|F| dk, which no value exceeds, and an estimate of the error relative to it.

        The estimate is from the last two Legendre coefficients in each panel.
        """
        fixed = jax.lax.stop_gradient(self)
        coefficients = fixed.panels.coefficients(fixed.values)
        sizes = jnp.abs(coefficients.real) + jnp.abs(coefficients.imag)
        pairs = jnp.stack([sizes[:, 0] + sizes[:, 1], sizes[:, -1] + sizes[:, -2]])
        whole, rough = matmul(pairs, fixed.panels.halves)
        largest, roughest = max_abs(pairs[:, 1:], axis=1)
        error = jnp.maximum(
            safe_divide(rough, whole), _TAIL_WEIGHT * safe_divide(roughest, largest)
        )
        return 2 * whole / math.pi, error


def without_negative_noise(values: Array, noise: Array | float) -> Array:
    """The values, with 0 for those that are negative by less than `noise`. Derivatives are kept."""
    is_noise = (values < 0) & (values > -noise)
    return jnp.where(is_noise, values - jax.lax.stop_gradient(values), values)
