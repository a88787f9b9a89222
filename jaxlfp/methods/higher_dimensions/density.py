"""The solution for linear motion in a plane or in space, at any time and at any point."""

import functools
import operator
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ...model.boundaries import Names
from ...model.grid import Grid, centres
from ...model.resolution import point_is_resolved
from ...model.state import State
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.special import max_abs
from .inversion import (
    Convolution,
    box_from_modes,
    fourier_interpolated,
    kernel_at_modes,
    shift_factors,
    size_of_last_modes,
)
from .propagator import Displacement, Kernel, LinearMotion, StableExponent, abs_squared, multiply

_NOT_SPREAD = "A Point or a cold beam has no density until it has spread. Give it noise or a width."
_TOLERANCE = 1e-5  # The last coefficients of a panel overstate the error by about 100.


class InitialTerm(eqx.Module):
    """One term of the initial state: a density, with velocities from a stable law of index 2s.

    Attributes:
        source: the mass of a point at `at`. For any other density, the masses of the cells in open
            space, and the modes in a periodic box.
    """

    source: Inexact[Array, "..."]
    at: Float[Array, " d"]
    drift: Float[Array, " d"]
    width: Scalar
    s: Scalar

    @property
    def is_point(self) -> bool:
        return self.source.ndim == 0


class SpaceState(State):
    """The terms of the initial state, in `puffs`, after a time."""

    puffs: list[InitialTerm]
    motion: LinearMotion
    elapsed: Scalar
    grid: Grid
    is_open: bool = eqx.field(static=True)
    refine: int = eqx.field(static=True)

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
        return self._in_open_space(None) if self.is_open else self._in_the_box()

    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        if bin_width is not None:
            raise ValueError("bin_width is for one dimension only.")
        points = self._flat("x", x)
        if self.is_open:
            values, checks = self._in_open_space(points)
        else:
            density, checks = self._in_the_box()
            values = fourier_interpolated(density, self.grid, points)
        return values.reshape(x.shape[1:]), checks

    def velocity_density_at(self, grid: Grid, v: Array) -> tuple[Array, list[Check]]:
        motion, points = self.motion, self._flat("v", v)
        if motion.is_limit or motion.stiffness is not None:
            raise ValueError(
                f"In {self.grid.ndim} dimensions, the distribution in v is known only for a "
                "solution by Exact() without a Harmonic force."
            )
        decay = jnp.exp(-motion.friction * motion.tau(self.elapsed))
        jumps = StableExponent.of_width(jnp.full(2, motion.spread(self.elapsed) ** 2), motion.s)
        values, checks = [], []
        for term in self.puffs:
            kernel = Kernel(
                jumps, StableExponent.of_width(jnp.full(2, (decay * term.width) ** 2), term.s)
            )
            convolution = Convolution(
                kernel, self._mass(term), self.grid, jnp.ones(()), self.refine
            )
            values.append(
                convolution.at(points - motion.velocity(term.drift, self.elapsed)[:, None])
            )
            checks += _checks(convolution)
        return _total(values).reshape(v.shape[1:]), checks

    def _in_the_box(self) -> tuple[Array, list[Check]]:
        grid, motion = self.grid, self.motion.displacement(self.elapsed)
        corner = jnp.array([axis.dx / 2 - axis.lx for axis in grid.axes])
        modes, sharpest = [], jnp.zeros(())
        for term, kernel in zip(self.puffs, self._kernels(motion), strict=True):
            source, centre = term.source, _centre(term, motion)
            damping = kernel_at_modes(grid, kernel)
            if term.is_point:
                source, centre = source / grid.volume, centre - corner
                sharpest = jnp.maximum(sharpest, size_of_last_modes(damping, grid))
            modes.append(source * damping * shift_factors(grid, centre))
        return box_from_modes(_total(modes), grid), [point_is_resolved(sharpest, grid)]

    def _in_open_space(self, x: Float[Array, "d n"] | None) -> tuple[Array, list[Check]]:
        """The density at the points x, or on the grid if x is None, and whether it is resolved."""
        grid, motion = self.grid, self.motion.displacement(self.elapsed)
        values, checks = [], []
        for term, kernel in zip(self.puffs, self._kernels(motion), strict=True):
            centre, from_x = _centre(term, motion), motion.from_x[0]
            rotates = self.motion.rotates and not term.is_point
            # The flow scales the source by |from_x| and rotates it by the phase of from_x. The
            # kernel is isotropic in the plane, so the points can be rotated back instead.
            size = jnp.abs(jnp.where(from_x == 0, 1.0, from_x))
            scale, back = (
                (size * (from_x != 0), from_x.conj() / size) if rotates else (from_x.real, 1)
            )
            back = jnp.where(from_x == 0, 1.0, back) * np.array([1, 0]) + np.array([0, 1])
            convolution = Convolution(kernel, term.source, grid, scale, self.refine)
            if x is None and not rotates:
                axes = [centres(axis.nx, axis.lx) - centre[n] for n, axis in enumerate(grid.axes)]
                values.append(convolution.on_a_grid(axes))
            else:
                points = grid.x.reshape(grid.ndim, -1) if x is None else x
                found = convolution.at(multiply(back, points - centre[:, None]))
                values.append(found.reshape(grid.shape) if x is None else found)
            checks += _checks(convolution)
        return _total(values), checks

    def _kernels(self, motion: Displacement) -> list[Kernel]:
        own = self.motion
        jumps = StableExponent.of_jumps(own.jump_quadrature(self.elapsed), own.s, own.is_isotropic)
        spread = abs_squared(motion.from_v)
        return [
            Kernel(jumps, StableExponent.of_width(spread * term.width**2, term.s))
            for term in self.puffs
        ]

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


def _total(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _checks(convolution: Convolution) -> list[Check]:
    cutoff = max_abs(jnp.stack([panels.edges[-1] for panels in convolution.panels]))
    error = jax.lax.stop_gradient(convolution).error()
    message = (
        "The inverse Fourier transform is resolved only to {value:.1e}. Raise the "
        "method's refine, as in Exact(refine=2)."
    )
    return [
        Check(jnp.isfinite(cutoff), 0, _NOT_SPREAD, fatal=True),
        Check(error < _TOLERANCE, error, message),
    ]
