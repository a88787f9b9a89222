"""The panels in ξ and the kind of step, and the scheme that they make for a problem."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..initial import Start, reaches_far_enough
from ..model.grid import Grid
from ..model.problem import Equation
from ..support.arguments import Scalar
from ..support.special import largest, quotient, relative
from ..transforms import layout
from ..transforms.extent import covering_panels, even_panels, reach
from ..transforms.spectrum import Spectrum, Table
from .implicit import Implicit
from .scheme import Kinetic, Losses, Progress
from .split import Split

USUAL_PANELS = 20
_MARGIN = 1.01  # It keeps the largest εk inside the last panel, and off its edge.
_FADING = 0.03  # As a share of the range, the width over which an earlier run fades out.


class Cover(eqx.Module):
    """How a run is discretised in ξ and in t. A new value of a static field compiles anew.

    Attributes:
        splits: it takes the `Split` step on even panels, and otherwise the `Implicit` step.
        stretch: the range in ξ, over that which is given or estimated.
        graded: with the split step, how many of the panels shrink toward ξ = 0.
        mutes: the split step keeps false echoes from passing through the Nyquist mode.
        harmless: the roughness, and the size at the end of the range, that were tried and found
            not to affect the result.
    """

    panels: int = eqx.field(static=True, default=USUAL_PANELS)
    splits: bool = eqx.field(static=True, default=False)
    stretch: ArrayLike = eqx.field(default=1.0, converter=np.asarray)
    graded: ArrayLike = eqx.field(default=0, converter=np.asarray)
    mutes: ArrayLike = eqx.field(default=True, converter=np.asarray)
    harmless: ArrayLike = eqx.field(default=(0.0, 0.0), converter=np.asarray)


class Change(NamedTuple):
    """A change to the grids, by which a run is tested.

    Attributes:
        scale: the factor by which the range, and each panel with it, is stretched.
        fewer_modes: so many of the shortest waves take no part.
        start_share: of the range of an earlier run, only this share is kept.
    """

    scale: ArrayLike = np.asarray(1.0)
    fewer_modes: ArrayLike = np.asarray(0)
    start_share: ArrayLike = np.asarray(1.0)


def closed_range(equation: Equation, grid: Grid) -> Scalar:
    """Every flow leaves |ξ| ≤ ε·max k/ν, so nothing outside that range can reach the density."""
    most = _MARGIN * max(grid.wavenumbers[-1], math.pi / grid.lx)
    return quotient(equation.eps * most, equation.friction)


def _fading(share: Array) -> Array:
    """From 1 to 0 at `share` = 1. A jump in f̂ would stand for particles of every speed."""
    return jax.scipy.special.erfc((share - 1) / _FADING + 4) / 2


class Posed(eqx.Module):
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
            stretch, self.xi_max or reach(start.state, grid, equation, self.end - start.time)
        )
        return extent if self.with_f else jnp.minimum(extent, closed_range(equation, grid))

    def scheme(self, cover: Cover, change: Change = Change()) -> Kinetic:  # noqa: B008
        """The problem on these grids."""
        equation, grid, spectrum = self.equation, self.grid, self.start.state
        extent = self.extent(cover.stretch) * change.scale
        if cover.splits:
            panels = even_panels(extent, cover.panels, cover.graded)
        else:
            smallest = quotient(equation.eps * math.pi / grid.lx, equation.friction)
            panels = covering_panels(extent, smallest, cover.panels)
        table = spectrum.tabulated(panels).values
        active = layout.active(grid.nx, change.fewer_modes)
        closed = jax.lax.stop_gradient(closed_range(equation, grid))
        if isinstance(spectrum, Table):
            end = jax.lax.stop_gradient(spectrum.panels.edges[-1])
            goes_further = cover.splits & (extent > _MARGIN * end) & (_MARGIN * end < closed)
            fades = goes_further | (jnp.asarray(change.start_share) < 1)
            table *= jnp.where(fades, _fading(panels.nodes / (change.start_share * end)), 1.0)
        values = layout.from_modes(table, grid.nx) * active
        zero, owes = jnp.zeros(()), jnp.zeros(grid.nx) if cover.splits else None
        checks = [reaches_far_enough(spectrum, not self.with_f), spectrum.has_density_in_v()]
        split = functools.partial(Split, mutes=jnp.asarray(cover.mutes))
        kind: Callable[..., Kinetic] = split if cover.splits else Implicit
        return kind(
            Progress(self.start.time, values, Losses(zero, zero, zero), owes),
            equation,
            grid,
            panels,
            active,
            closed,
            dropped=relative(largest(table[(grid.nx + 1) // 2 :]), largest(table)),
            start_checks=jax.tree.map(jnp.asarray, checks),
            with_f=self.with_f,
        )
