"""The range and the panels in ξ, and the discretisation of a problem on them.

Derivations: "VelocityFourier".
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...integrals.panels import Panels
from ...model.grid import Grid
from ...model.medium import Medium
from ...model.problem import Equation
from ...support.arguments import Scalar
from ...support.compilation import compiled
from ...support.special import abs_power, max_abs, phi1, quotient, safe_divide
from ...transforms.spectrum import Spectrum, SpectrumTable
from ..initial import Start, reaches_far_enough
from . import layout
from .implicit import ImplicitScheme
from .scheme import FourierScheme, FourierState, Truncation
from .split import SplitScheme

USUAL_PANELS = 20
_MARGIN = 1.01  # It keeps the largest εk inside the last panel, and off its edge.
_TAPER_WIDTH = 0.03  # For the f̂ of an earlier run, as a fraction of that run's range.


class XiGrid(eqx.Module):
    """How a run is discretised in ξ and in t. A new value of a static field compiles anew.

    Attributes:
        splits: True for the split step on even panels, and False for the implicit step.
        stretch: the factor by which the given or estimated range in ξ is lengthened.
        graded: with the split step, how many of the panels shrink toward ξ = 0.
        filter_nyquist: the split step filters the Nyquist mode, against numerical recurrence.
        harmless: values of the error indicators `roughness`, `cut_off` and `in_last_mode` that a
            sensitivity test has shown not to affect the result, or 0.
    """

    panels: int = eqx.field(static=True, default=USUAL_PANELS)
    splits: bool = eqx.field(static=True, default=False)
    stretch: ArrayLike = eqx.field(default=1.0, converter=np.asarray)
    graded: ArrayLike = eqx.field(default=0, converter=np.asarray)
    filter_nyquist: ArrayLike = eqx.field(default=True, converter=np.asarray)
    harmless: ArrayLike = eqx.field(default=(0.0, 0.0, 0.0), converter=np.asarray)


class GridPerturbation(NamedTuple):
    """A change to the grids, by which a run is tested.

    Attributes:
        scale: the factor by which the range, and each panel with it, is stretched.
        fewer_modes: the number of the highest |k| that are left out.
        start_share: the fraction that is kept of the range of an earlier run, which this continues.
    """

    scale: ArrayLike = np.asarray(1.0)
    fewer_modes: ArrayLike = np.asarray(0)
    start_share: ArrayLike = np.asarray(1.0)


def _density_range(equation: Equation, grid: Grid) -> Scalar:
    """The range |ξ| ≤ ε·max k/ν on which the density depends. No characteristic enters it."""
    most = _MARGIN * (max(grid.nx // 2, 1) * (math.pi / grid.lx))
    return quotient(equation.eps * most, equation.friction)


def _taper(share: Array) -> Array:
    """A smooth taper from 1 down to 0, which it reaches at `share` = 1.

    A sharp cut in f̂ would stand for particles of every speed.
    """
    return jax.scipy.special.erfc((share - 1) / _TAPER_WIDTH + 4) / 2


class ForcedProblem(eqx.Module):
    """A run until the time `end`, before it is discretised."""

    equation: Equation
    grid: Grid
    start: Start[Spectrum]
    end: Scalar
    xi_max: float | None = eqx.field(static=True)
    with_f: bool = eqx.field(static=True)

    def extent(self, stretch: ArrayLike) -> Scalar:
        """The range in ξ."""
        start, equation, grid = self.start, self.equation, self.grid
        extent = jnp.multiply(
            stretch,
            self.xi_max or _estimated_range(start.state, grid, equation, self.end - start.time),
        )
        return extent if self.with_f else jnp.minimum(extent, _density_range(equation, grid))

    def scheme(self, xi_grid: XiGrid, change: GridPerturbation | None = None) -> FourierScheme:
        """The problem on this grid, with any perturbation of it."""
        return _scheme(self, xi_grid, change or GridPerturbation())

    def _discretised(self, xi_grid: XiGrid, change: GridPerturbation) -> FourierScheme:
        equation, grid, spectrum = self.equation, self.grid, self.start.state
        extent = self.extent(xi_grid.stretch) * change.scale
        if xi_grid.splits:
            panels = _even_panels(extent, xi_grid.panels, xi_grid.graded)
        else:
            smallest = quotient(equation.eps * math.pi / grid.lx, equation.friction)
            panels = _softplus_panels(extent, smallest, xi_grid.panels)
        table = spectrum.tabulated(panels).values
        active = layout.active(grid.nx, change.fewer_modes)
        density_range = jax.lax.stop_gradient(_density_range(equation, grid))
        if isinstance(spectrum, SpectrumTable):
            end = jax.lax.stop_gradient(spectrum.panels.edges[-1])
            goes_further = (
                xi_grid.splits & (extent > _MARGIN * end) & (_MARGIN * end < density_range)
            )
            is_tapered = goes_further | (jnp.asarray(change.start_share) < 1)
            table *= jnp.where(is_tapered, _taper(panels.nodes / (change.start_share * end)), 1.0)
        values = layout.from_modes(table, grid.nx) * active
        zero, pending_kick = jnp.zeros(()), jnp.zeros(grid.nx) if xi_grid.splits else None
        checks = [reaches_far_enough(spectrum, not self.with_f), spectrum.has_density_in_v()]
        split = functools.partial(SplitScheme, filter_nyquist=jnp.asarray(xi_grid.filter_nyquist))
        kind: Callable[..., FourierScheme] = split if xi_grid.splits else ImplicitScheme
        return kind(
            FourierState(self.start.time, values, Truncation(zero, zero, zero), pending_kick),
            equation,
            grid,
            panels,
            active,
            density_range,
            dropped=safe_divide(max_abs(table[(grid.nx + 1) // 2 :]), max_abs(table)),
            start_checks=jax.tree.map(jnp.asarray, checks),
            with_f=self.with_f,
        )


_scheme = compiled(ForcedProblem._discretised)


_DECAY = 18.0  # exp(−18) = 1.5e-8 counts as nothing.
# The edges are softplus(u) for even steps in u up to this, so that most of the range is even.
_EVEN = 14.0
_BELOW_THE_CUSP = 1e-4  # The first panel is this much smaller than the finest scale.
_GRADING = 4  # The ratio of two graded panels.
_MOST_GROWTH = 4  # The range may be this many times what the start or the equilibrium needs.
_LONGEST_TIME = 30.0  # In collision times. By then `carried` is above the other bounds.


def _estimated_range(spectrum: Spectrum, grid: Grid, medium: Medium, duration: Scalar) -> Scalar:
    """An estimate of the largest |ξ| at which f̂ matters during a run."""
    # From the width of the broadest Gaussian that the grid holds, to that of the narrowest beam.
    known = jax.lax.stop_gradient(spectrum.width())
    width = grid.lv / 3 if known is None else known
    trial_panels = Panels(jnp.asarray(np.geomspace(0.5, 2e3, 49)) / width, order=2)
    sizes = max_abs(jax.lax.stop_gradient(spectrum).tabulated(trial_panels).values, axis=(0, 1, 3))
    needed = sizes > math.exp(-_DECAY) * max_abs(sizes)
    initial = jnp.where(needed, trial_panels.edges[1:], trial_panels.edges[0]).max()

    def damped_beyond(rate: Scalar, more: int) -> Scalar:
        """The ξ at which the damping exponent, ∫ψ(ξ)·ξ^{more−1} dξ/rate, reaches `_DECAY`."""
        law = medium.law
        if law.is_stable:
            size = quotient((law.index + more) * _DECAY * rate, law.strength, otherwise=0.0)
            finite = abs_power(size, 1 / (law.index + more))
        else:
            xi = np.exp(np.arange(-15.0, 30.0, 0.1)) / jnp.where(width > 0, width, grid.lv)
            damping = 0.1 * jnp.cumsum(law.rate(xi) * xi**more)
            finite = jax.lax.stop_gradient(jnp.where(damping < _DECAY * rate, xi, 0.0).max())
        return jnp.where(law.acts | (rate <= 0), finite, jnp.inf)

    equilibrium = damped_beyond(medium.friction, 0)
    # Transport carries the second harmonic outward in ξ until collisions have damped it.
    b = 2 * medium.eps * math.pi / grid.lx * (grid.nx > 1)
    damped = jnp.maximum(equilibrium, damped_beyond(b, 1))
    tau = jnp.minimum(medium.tau(duration), quotient(_LONGEST_TIME, medium.friction))
    carried = (initial + b * tau * phi1(-medium.friction * tau)) * jnp.exp(medium.friction * tau)
    # Weak collisions let filaments grow without limit, and following them would thin the panels.
    most = _MOST_GROWTH * jnp.maximum(initial, equilibrium)
    if isinstance(spectrum, SpectrumTable):
        # A continued run keeps its range, and repeated restarts must not inflate it.
        initial, most = spectrum.panels.edges[-1], _MOST_GROWTH * equilibrium
    return jnp.maximum(initial, jnp.minimum(jnp.minimum(damped, carried), most))


def _even_panels(extent: Scalar, count: int, graded: ArrayLike) -> Panels:
    """Panels on [0, extent] of one width, of which the first is cut `graded` times toward ξ = 0."""
    index = jnp.arange(count) - graded
    edges = jnp.where(index < 0, float(_GRADING) ** jnp.minimum(index, 0), index + 1)
    return Panels(jnp.append(0.0, edges * (extent / (count - graded))))


def _softplus_panels(extent: Scalar, smallest_b: Scalar, count: int) -> Panels:
    """Panels on [0, extent] that shrink geometrically toward the cusp and are even further out.

    The density feels the cusp on the scale of the smallest εk/ν, so they shrink to well below that.
    """
    unit = extent / _EVEN
    lowest = jnp.log(_BELOW_THE_CUSP * jnp.minimum(smallest_b, unit) / unit)
    edges = unit * jax.nn.softplus(lowest + (_EVEN - lowest) * np.linspace(0, 1, count))
    return Panels(jnp.append(0.0, edges))
