"""Moments in v, from the derivatives at ξ = 0 of a least-squares polynomial fit to f̂."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev, legendre

from ..integrals.panels import Panels, rule
from ..model.grid import Grid
from ..model.medium import Medium
from ..model.state import Moments
from ..support.arguments import Scalar
from ..support.precision import matmul, real_product
from ..support.special import max_abs

# The degree of the polynomial that is fitted across ξ = 0. A panel's own polynomial is not used,
# since it is least accurate at the panel's edge.
_DEGREE = 13
# At a cusp the derivative converges only as a low power of the degree. A fit of this lower degree
# then differs by about a quarter of the error.
_LOWER_DEGREE, _ERRORS_PER_CHANGE = 11, 4
_POINTS = np.cos(np.pi * (np.arange(16) + 0.5) / 32)  # The positive ones of 32 Chebyshev nodes.
_SHARE_OF_A_PANEL = 1 / 3  # The slope is fitted over so much of the first panel.
_FALL = 0.3  # The curvature is fitted up to where f̂ has fallen by this share.
_PLACES = np.geomspace(1e-4, 1, 61)  # Where that fall is looked for, as shares of the range.
_ROUND_OFF = 1e-14


def slopes(first_panel: Complex[Array, "nk 2 order"], width: Scalar) -> Complex[Array, "nk 2"]:
    """∂ξ f̂(0) from the values on the two panels beside 0, and its error, along a last axis."""
    places = 2 * _SHARE_OF_A_PANEL * _POINTS - 1
    to_points = (
        rule(Panels.order, True).to_legendre @ legendre.legvander(places, Panels.order - 1).T
    )
    odd = (first_panel[:, 0] - first_panel[:, 1]) / 2
    return real_product(odd, to_points @ _derivative_weights(1)) / (_SHARE_OF_A_PANEL * width)


def moments_at_one_time(
    slope: Complex[Array, "nk 2"],
    mean_mode: Callable[[Array], Array],
    extent: Scalar,
    potential_energy: Scalar,
    medium: Medium,
    grid: Grid,
) -> Moments:
    """The moments, from the `slopes` of every mode, and Re f̂(0, ξ) for ξ up to `extent`."""
    flux, flux_error = (grid.from_modes(1j * slope) * (medium.eps / medium.delta)).T
    curvature, error = (2 * grid.lx * part for part in _curvature(mean_mode, extent))
    return Moments(flux, max_abs(flux_error), curvature, error, potential_energy)


def _curvature(mean_mode: Callable[[Array], Array], extent: Scalar) -> tuple[Scalar, Scalar]:
    """−∂ξ² f̂(0) and its error. A fat tail shows as a large error."""
    places = jax.lax.stop_gradient(extent) * np.append(0, _PLACES)
    values = jax.lax.stop_gradient(mean_mode(places))
    has_fallen = jnp.abs(values - values[0]) > _FALL * jnp.abs(values[0])
    reach = jnp.where(has_fallen, places, places[-1]).min()
    second, fit_error = matmul(mean_mode(reach * _POINTS), _derivative_weights(2)) / reach**2
    return -second, max_abs(fit_error) + _ROUND_OFF * _DEGREE**2 * max_abs(values[0] / reach**2)


def _derivative_weights(order: int) -> Float[np.ndarray, "points 2"]:
    """The weights on values at `_POINTS` that give a derivative at 0, and its error estimate."""

    def fitted(degree: int) -> np.ndarray:
        terms = np.arange(order % 2, degree + 1, 2)
        derivatives = chebyshev.chebder(np.eye(degree + 1), order)
        at_zero = chebyshev.chebval(np.zeros(1), derivatives)[terms, 0]
        return at_zero @ np.linalg.pinv(chebyshev.chebvander(_POINTS, degree)[:, terms])

    best = fitted(_DEGREE)
    return np.stack([best, _ERRORS_PER_CHANGE * (best - fitted(_LOWER_DEGREE))], axis=1)
