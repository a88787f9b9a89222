"""How far in ξ a run with a force reaches, and panels that cover that range."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..integrals.panels import Panels
from ..model.grid import Grid
from ..model.medium import Medium
from ..support.arguments import Scalar
from ..support.special import abs_power, largest, mean_decay, quotient
from .spectrum import Spectrum, Table

_DECAY = 18.0  # exp(−18) = 1.5e-8 counts as nothing.
_ORDER = 16
# The edges are softplus(u) for even steps in u up to this, so that most of the range is even.
_EVEN = 14.0
_BELOW_THE_CUSP = 1e-4  # The first panel is this much smaller than the finest scale.
_GRADING = 4  # The ratio of two graded panels.
_MOST_GROWTH = 4  # The range may be this many times what the start or the equilibrium needs.
_LONGEST_STRETCH = 30.0  # In collision times. Transport has by then passed every other limit.


def reach(spectrum: Spectrum, grid: Grid, medium: Medium, duration: Scalar) -> Scalar:
    """An estimate of the largest |ξ| at which f̂ matters during a run."""
    # From the width of the broadest Gaussian that the grid holds, to that of the narrowest beam.
    known = jax.lax.stop_gradient(spectrum.width())
    width = grid.lv / 3 if known is None else known
    probes = Panels(jnp.asarray(np.geomspace(0.5, 2e3, 49)) / width, order=2)
    sizes = largest(jax.lax.stop_gradient(spectrum).tabulated(probes).values, axis=(0, 1, 3))
    needed = sizes > math.exp(-_DECAY) * largest(sizes)
    initial = jnp.where(needed, probes.edges[1:], probes.edges[0]).max()

    def undamped(rate: Scalar, power: Scalar) -> Scalar:
        """The ξ that the noise damps away, if D·ξ^power/(power·rate) is the exponent."""
        finite = abs_power(quotient(power * _DECAY * rate, medium.noise, otherwise=0.0), 1 / power)
        return jnp.where((medium.noise == 0) & (rate > 0), jnp.inf, finite)

    equilibrium = undamped(medium.friction, 2 * medium.s)
    # Transport carries the second harmonic outward in ξ until collisions have damped it.
    b = 2 * medium.eps * math.pi / grid.lx * (grid.nx > 1)
    damped = jnp.maximum(equilibrium, undamped(b, 2 * medium.s + 1))
    tau = jnp.minimum(medium.tau(duration), quotient(_LONGEST_STRETCH, medium.friction))
    carried = (initial + b * tau * mean_decay(medium.friction * tau)) * jnp.exp(
        medium.friction * tau
    )
    # Weak collisions let filaments grow without limit, and following them would thin the panels.
    most = _MOST_GROWTH * jnp.maximum(initial, equilibrium)
    if isinstance(spectrum, Table):
        # A run that goes on keeps its range, and repeated restarts must not inflate it.
        initial, most = spectrum.panels.edges[-1], _MOST_GROWTH * equilibrium
    return jnp.maximum(initial, jnp.minimum(jnp.minimum(damped, carried), most))


def even_panels(extent: Scalar, count: int, graded: ArrayLike) -> Panels:
    """Panels on [0, extent] of one width, of which the first is cut `graded` times toward ξ = 0."""
    index = jnp.arange(count) - graded
    edges = jnp.where(index < 0, float(_GRADING) ** jnp.minimum(index, 0), index + 1)
    return Panels(jnp.append(0.0, edges * (extent / (count - graded))), _ORDER)


def covering_panels(extent: Scalar, smallest_b: Scalar, count: int) -> Panels:
    """Panels on [0, extent] that shrink geometrically toward the cusp and are even further out.

    The density feels the cusp on the scale of the smallest εk/ν, so they shrink to well below that.
    """
    unit = extent / _EVEN
    lowest = jnp.log(_BELOW_THE_CUSP * jnp.minimum(smallest_b, unit) / unit)
    edges = unit * jax.nn.softplus(lowest + (_EVEN - lowest) * np.linspace(0, 1, count))
    return Panels(jnp.append(0.0, edges), _ORDER)
