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
from .propagator import Displacement, Kernel, LinearMotion, StableExponent, times

_TOO_COLD = "A Point or a cold beam has no density until it has spread. Give it noise or a width."
_ROUGHNESS = 1e-5  # The last coefficients of a panel overstate the error by about 100.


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
        return jnp.stack([self._mass(puff) for puff in self.puffs]).sum()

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
            raise ValueError("The distribution in v needs Exact(), and cannot take Harmonic.")
        memory = jnp.exp(-motion.friction * motion.tau(self.elapsed))
        jumps = StableExponent.of_width(jnp.full(2, motion.spread(self.elapsed) ** 2), motion.s)
        values, checks = [], []
        for puff in self.puffs:
            kernel = Kernel(
                jumps, StableExponent.of_width(jnp.full(2, (memory * puff.width) ** 2), puff.s)
            )
            convolution = Convolution(
                kernel, self._mass(puff), self.grid, jnp.ones(()), self.refine
            )
            values.append(
                convolution.at(points - motion.velocity(puff.drift, self.elapsed)[:, None])
            )
            checks += _checks(convolution)
        return _total(values).reshape(v.shape[1:]), checks

    def _in_the_box(self) -> tuple[Array, list[Check]]:
        grid, motion = self.grid, self.motion.map(self.elapsed)
        corner = jnp.array([axis.dx / 2 - axis.lx for axis in grid.axes])
        modes, sharpest = [], jnp.zeros(())
        for puff, kernel in zip(self.puffs, self._kernels(motion), strict=True):
            source, centre = puff.source, _centre(puff, motion)
            damping = kernel_at_modes(grid, kernel)
            if puff.is_point:
                source, centre = source / grid.volume, centre - corner
                sharpest = jnp.maximum(sharpest, size_of_last_modes(damping, grid))
            modes.append(source * damping * shift_factors(grid, centre))
        return box_from_modes(_total(modes), grid), [point_is_resolved(sharpest, grid)]

    def _in_open_space(self, x: Float[Array, "d n"] | None) -> tuple[Array, list[Check]]:
        """At any points, or else on the grid."""
        grid, motion = self.grid, self.motion.map(self.elapsed)
        values, checks = [], []
        for puff, kernel in zip(self.puffs, self._kernels(motion), strict=True):
            centre, memory = _centre(puff, motion), motion.memory[0]
            turns = self.motion.turns and not puff.is_point
            # The kernel is round, so the points may turn in place of the source.
            size = jnp.abs(jnp.where(memory == 0, 1.0, memory))
            scale, back = (
                (size * (memory != 0), memory.conj() / size) if turns else (memory.real, 1)
            )
            back = jnp.where(memory == 0, 1.0, back) * np.array([1, 0]) + np.array([0, 1])
            convolution = Convolution(kernel, puff.source, grid, scale, self.refine)
            if x is None and not turns:
                axes = [centres(axis.nx, axis.lx) - centre[n] for n, axis in enumerate(grid.axes)]
                values.append(convolution.on_a_grid(axes))
            else:
                points = grid.x.reshape(grid.ndim, -1) if x is None else x
                found = convolution.at(times(back, points - centre[:, None]))
                values.append(found.reshape(grid.shape) if x is None else found)
            checks += _checks(convolution)
        return _total(values), checks

    def _kernels(self, motion: Displacement) -> list[Kernel]:
        own = self.motion
        jumps = StableExponent.of_kicks(own.kicks(self.elapsed), own.s, own.is_isotropic)
        reach = motion.reach.real**2 + motion.reach.imag**2
        return [
            Kernel(jumps, StableExponent.of_width(reach * puff.width**2, puff.s))
            for puff in self.puffs
        ]

    def _mass(self, puff: InitialTerm) -> Scalar:
        if puff.is_point or self.is_open:
            return puff.source.sum()
        return puff.source.ravel()[0].real * self.grid.volume

    def _flat(self, name: str, points: Array) -> Float[Array, "d n"]:
        if points.shape[:1] != (ndim := self.grid.ndim,):
            raise ValueError(
                f"{name} has shape {points.shape}, but in {ndim} dimensions its first axis must "
                f"hold the {ndim} components. For a list of points, pass its transpose."
            )
        return points.reshape(ndim, -1)


def _centre(puff: InitialTerm, motion: Displacement) -> Float[Array, " d"]:
    """Where the origin of a term goes, with its drift."""
    return times(motion.memory, puff.at) + times(motion.reach, puff.drift) + motion.shift


def _total(parts: list[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _checks(convolution: Convolution) -> list[Check]:
    reach = max_abs(jnp.stack([panels.edges[-1] for panels in convolution.panels]))
    error = jax.lax.stop_gradient(convolution).error()
    message = (
        "The inverse Fourier transform is resolved only to {value:.1e}. Raise the method's refine."
    )
    return [
        Check(jnp.isfinite(reach), 0, _TOO_COLD, True),
        Check(error < _ROUGHNESS, error, message),
    ]
