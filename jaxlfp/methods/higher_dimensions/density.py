"""The solution for linear motion in a plane or in space, at any time and at any point."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...integrals.inversion import without_negative_noise
from ...model.boundaries import Names
from ...model.grid import Grid, centres
from ...model.state import State
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.special import max_abs, phi1
from .far_field import FarField
from .inversion import (
    Convolution,
    PeriodicKernel,
    box_from_modes,
    fourier_interpolated,
    kernel_at_modes,
    shift_factors,
    size_of_last_modes,
)
from .propagator import Displacement, Kernel, LinearMotion, StableExponent, abs_squared, multiply

_NOT_SPREAD = "A Point or a cold beam has no density until it has spread. Give it noise or a width."
_TOLERANCE = 1e-5  # The last coefficients of a panel overstate the error by about 100.
_MODES_TOLERANCE = 1e-7


class Shortfalls(NamedTuple):
    """What decides whether a density is resolved.

    Attributes:
        roughness: the error of a kernel's polynomials on the panels.
        oscillations: how often a source's transform may oscillate in a panel.
        last_modes: the size of a point's highest modes on the grid of a box.
        cutoff: the largest k, which is infinite if nothing has spread a point.
    """

    roughness: Any = 0.0
    oscillations: Any = 0.0
    last_modes: Any = 0.0
    cutoff: Any = 0.0

    @staticmethod
    def of(convolution: Convolution) -> "Shortfalls":
        """Those of a quadrature."""
        fixed = jax.lax.stop_gradient(convolution)
        cutoff = functools.reduce(jnp.maximum, [panels.edges[-1] for panels in fixed.panels])
        return Shortfalls(fixed.error(), fixed.oscillations, 0.0, cutoff)

    def checks(self) -> list[Check]:
        """A check for each of the four, in their order."""
        rough = (
            "The inverse Fourier transform is resolved only to {value:.1e}, because s is very "
            "small. Raise the method's refine, as in Exact(refine=2)."
        )
        fast = (
            "The inverse Fourier transform needs {value:.1f} times as many panels to resolve the "
            "initial density. Save only later times, or give each part as a profile of its own."
        )
        narrow = (
            "The grid resolves the release from a Point only to {value:.1e}: it is still too "
            'narrow. Raise nx, save later times, or use boundary="open".'
        )
        return [
            Check(self.roughness < _TOLERANCE, self.roughness, rough),
            Check(self.oscillations < 1.15, self.oscillations, fast),
            Check(self.last_modes < _MODES_TOLERANCE, self.last_modes, narrow),
            Check(self.cutoff < np.inf, 0, _NOT_SPREAD, fatal=True),
        ]


class InitialTerm(eqx.Module):
    """One term of the initial state: a density, with velocities from a stable law of index 2s.

    Attributes:
        source: the mass of a point at `at`. For any other density, the masses of the cells in open
            space, and the modes in a periodic box.
        reach: the half-widths of its own window around `at`, or None if it lies on the user's grid.
            In a box, its own cells are even in number.
        lowest: its least sample over the largest size of one, or None if that was not recorded.
        variance: of a further Gaussian term in each component of the velocity.
    """

    source: Inexact[Array, "..."]
    at: Float[Array, " d"]
    drift: Float[Array, " d"]
    width: Scalar
    s: Scalar
    reach: Float[Array, " d"] | None = None
    lowest: Scalar | None = None
    variance: Scalar | None = None

    def kernel(self, jumps: StableExponent, variances: Array | None, squares: Array) -> Kernel:
        """The kernel with that noise, if its velocities count by these squared factors."""
        start = StableExponent.of_width(squares * self.width**2, self.s)
        if variances is None:
            return Kernel(jumps, start)
        variances += 0.0 if self.variance is None else squares * self.variance
        return Kernel(jumps, start, StableExponent.of_width(variances, jnp.ones(())))

    @property
    def is_point(self) -> bool:
        return self.source.ndim == 0

    def without_negative_noise(self, values: Array, noise: Scalar | float) -> Array:
        """Its density, with 0 for negative values of up to this size, unless it was negative."""
        lowest = (
            self.source if self.is_point else 0.0 if self.lowest is None else self.lowest + 1e-7
        )
        return without_negative_noise(values, jnp.where(lowest >= 0, noise, 0.0))


class SpaceState(State):
    """The terms of the initial state, in `puffs`, after a time.

    Attributes:
        most_even: a limit on the even panels of an axis, or None if they follow the source's cells.
        is_narrow: in a box, a point is too narrow for the modes of the grid.
    """

    puffs: list[InitialTerm]
    motion: LinearMotion
    elapsed: Scalar
    grid: Grid
    is_open: bool = eqx.field(static=True)
    refine: int = eqx.field(static=True)
    most_even: int | None = eqx.field(static=True, default=None)
    is_narrow: bool = eqx.field(static=True, default=False)

    changing: ClassVar[str] = "elapsed"
    is_series, is_pointwise = False, True

    def stored_grid(self) -> Grid:
        return self.grid

    def kinds_of_ends(self) -> Names:
        return ("open", "open") if self.is_open else super().kinds_of_ends()

    def mass(self) -> Scalar:
        return jnp.stack([self._mass(term) for term in self.puffs]).sum()

    def on_the_grid(self) -> tuple[Float[Array, "*cells"], list[Check]]:
        """The density at the cell centres, and whether it is resolved."""
        return self._density(None)

    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        if bin_width is not None:
            raise ValueError("bin_width is for one dimension only.")
        values, checks = self._density(self._flat("x", x))
        return values.reshape(x.shape[1:]), checks

    def velocity_density_at(self, grid: Grid, v: Array) -> tuple[Array, list[Check]]:
        motion, points = self.motion, self._flat("v", v)
        if motion.is_limit or motion.stiffness is not None:
            raise ValueError(
                f"In {self.grid.ndim} dimensions, the distribution in v is known only for a "
                "solution by Exact() without a Harmonic force."
            )
        kept = jnp.full(2, jnp.exp(-2 * motion.friction * motion.tau(self.elapsed)))
        width = dataclasses.replace(motion, brownian=None).spread(self.elapsed)
        jumps, variances = StableExponent.of_width(jnp.full(2, width**2), motion.s), None
        if motion.brownian is not None:
            tau = jnp.full(2, motion.tau(self.elapsed))
            variances = 2 * motion.brownian * tau * phi1(-2 * motion.friction * tau)
        parts, at_rest = [], jnp.zeros(self.grid.ndim)
        for term in self.puffs:
            spread = term.kernel(jumps, variances, kept), self._mass(term), at_rest
            convolution = Convolution(*spread, self.refine)
            offsets = points - motion.velocity(term.drift, self.elapsed)[:, None]
            values = FarField(*spread).at(offsets, convolution.at)
            parts.append((term.without_negative_noise(values, jnp.inf), Shortfalls.of(convolution)))
        values, checks = _total(parts)
        return values.reshape(v.shape[1:]), checks

    def _density(self, x: Float[Array, "d n"] | None) -> tuple[Array, list[Check]]:
        """The density at the points x, or on the grid if x is None, and whether it is resolved."""
        motion = self.motion.displacement(self.elapsed)
        of_a_term = self._in_open_space if self.is_open else self._in_the_box
        pairs = zip(self.puffs, self._kernels(motion), strict=True)
        return _total([of_a_term(term, kernel, motion, x) for term, kernel in pairs])

    def _in_the_box(
        self, term: InitialTerm, kernel: Kernel, motion: Displacement, x: Array | None
    ) -> tuple[Array, Shortfalls]:
        grid, source, centre = self.grid, term.source, _centre(term, motion)
        if term.is_point and self.is_narrow:
            periodic = PeriodicKernel(kernel, source, jnp.array(grid.lx), self.refine)
            values = (
                periodic.on_a_grid(self._axes(centre))
                if x is None
                else periodic.at(x - centre[:, None])
            )
            return term.without_negative_noise(values, jnp.inf), Shortfalls.of(periodic)
        if term.reach is not None:
            cells = *source.shape[:-1], 2 * source.shape[-1] - 2
            grid = type(grid)(cells, grid.nv, grid.lx, grid.lv)
        damping, shortfalls = kernel_at_modes(grid, kernel), Shortfalls()
        if term.is_point:
            corner = jnp.array([axis.dx / 2 - axis.lx for axis in grid.axes])
            source, centre = source / grid.volume, centre - corner
            shortfalls = Shortfalls(last_modes=size_of_last_modes(damping, grid))
        values = box_from_modes(source * damping * shift_factors(grid, centre), grid)
        noise = 10 * _MODES_TOLERANCE * max_abs(values)
        if x is not None or term.reach is not None:
            places = self._axes(0 * centre) if x is None else list(x)
            values = fourier_interpolated(values, grid, places, on_a_grid=x is None)
        return term.without_negative_noise(values, noise), shortfalls

    def _in_open_space(
        self, term: InitialTerm, kernel: Kernel, motion: Displacement, x: Array | None
    ) -> tuple[Array, Shortfalls]:
        centre, from_x = _centre(term, motion), motion.from_x[0]
        rotates = self.motion.rotates and not term.is_point
        # The flow scales the source by |from_x| and rotates it by the phase of from_x. The
        # kernel is isotropic in the plane, so the points can be rotated back instead.
        size = jnp.abs(jnp.where(from_x == 0, 1.0, from_x))
        scale = size * (from_x != 0) if rotates else from_x.real
        reach = scale * (jnp.array(self.grid.lx) if term.reach is None else term.reach)
        spread = kernel, term.source, 0 * centre if term.is_point else reach
        convolution, axes = Convolution(*spread, self.refine, self.most_even), self._axes(centre)
        if x is None:
            offsets = jnp.stack(jnp.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
        else:
            offsets = x - centre[:, None]
        if rotates:
            back = jnp.where(from_x == 0, 1.0, from_x.conj() / size)
            offsets = multiply(back * np.array([1, 0]) + np.array([0, 1]), offsets)
        if x is None and not rotates:
            values = FarField(*spread).replaced(convolution.on_a_grid(axes).ravel(), offsets)
        else:
            values = FarField(*spread).at(offsets, convolution.at)
        values = term.without_negative_noise(values, jnp.inf)
        return values.reshape(self.grid.shape) if x is None else values, Shortfalls.of(convolution)

    def _axes(self, centre: Array) -> list[Array]:
        """The cell centres along each axis, counted from a point."""
        return [centres(axis.nx, axis.lx) - centre[n] for n, axis in enumerate(self.grid.axes)]

    def _kernels(self, motion: Displacement) -> list[Kernel]:
        noise = self.motion.exponents(self.elapsed)
        return [term.kernel(*noise, abs_squared(motion.from_v)) for term in self.puffs]

    def _mass(self, term: InitialTerm) -> Scalar:
        if term.is_point or self.is_open:
            return term.source.sum()
        return term.source.ravel()[0].real * self.grid.volume

    def _flat(self, name: str, points: Array) -> Float[Array, "d n"]:
        if points.shape[:1] != (ndim := self.grid.ndim,):
            raise ValueError(
                f"{name} has shape {points.shape}, but in {ndim} dimensions its first axis must "
                f"hold the {ndim} components. For a list of points, pass its transpose."
            )
        return points.reshape(ndim, -1)


def _centre(term: InitialTerm, motion: Displacement) -> Float[Array, " d"]:
    """Where the origin of a term goes, with its drift."""
    return multiply(motion.from_x, term.at) + multiply(motion.from_v, term.drift) + motion.shift


def _total(parts: list[tuple[Array, Shortfalls]]) -> tuple[Array, list[Check]]:
    """The sum of the terms' densities, and the checks on the worst of them."""
    values, shortfalls = zip(*parts, strict=True)
    worst = (
        functools.reduce(jnp.maximum, each, jnp.zeros(())) for each in zip(*shortfalls, strict=True)
    )
    return functools.reduce(operator.add, values), Shortfalls(*worst).checks()
