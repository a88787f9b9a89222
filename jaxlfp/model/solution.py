"""What `solve` returns, and its forms as text and as a labelled dataset."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import __version__
from ..support.arguments import Scalar
from ..support.checks import Check, Report
from ..support.precision import to_float32
from ..support.quantities import in_unit
from ..support.special import max_abs
from ..support.tracing import is_traced
from . import interpolation
from .boundaries import SIDES, Names, one_or_pair
from .forces import Harmonic
from .grid import Grid, velocities
from .parameters import STORED
from .state import Moments, OwnGrid, Paths, State
from .units import Units
from .vectors import AXES, components

if TYPE_CHECKING:
    import xarray


NO_F_IN_SPACE = (
    "In two or three dimensions f would be an array with four or six axes, and is not kept. The "
    "solution has the density, and velocity_density_at gives the distribution in v."
)


# The arrays that a solution may hold, with their axes and descriptions.
FIELDS = {
    "density": (("t", "x"), "density, the integral of f over v"),
    "f": (("t", "x", "v"), "distribution function"),
    "eta": (("t", "x", "v"), "macro part in f = eta * equilibrium + g"),
    "E": (("t", "x"), "force, external and self-consistent"),
    "time_error": (("t",), "estimate of the relative error from the time step"),
    "steps": ((), "number of time steps"),
    "flux": (("t", "x"), "flux of mass toward larger x"),
    "flux_error": (("t",), "estimate of the largest absolute error in the flux"),
    "escaped": (("t", "end"), "mass that has left through each wall"),
    "escape_rate": (("t", "end"), "mass that leaves through each wall in a unit of time"),
    "lost": (("t",), "mass that the loss has removed"),
    "error": (("t",), "estimate of the relative error in the density"),
    "exit_time": ((), "mean exit time"),
    "density_error": (("t", "x"), "standard error of the density"),
    "f_error": (("t", "x", "v"), "standard error of f"),
    "mass_error": (("t",), "standard error of the mass"),
    "escaped_error": (("t", "end"), "standard error of the mass that has left"),
    "lost_error": (("t",), "standard error of the mass that is lost"),
    "equilibrium": (("v",), "equilibrium, with mass 1 under the weights"),
    "weights": (("v",), "quadrature weights in v"),
}
DEFAULTS = {each.key: each.default for each in STORED if each.default is not None}
VARIES = "a function"
"""What a file has in place of a number that the problem gave as a function."""


class Solution(eqx.Module):
    """The solution at the saved times.

    Attributes:
        grid, times, method: the grid, the saved times and the name of the method.
        density: ρ = ∫f dv, of shape (nt, nx), or (nt, *grid.shape) in more dimensions.
        f: the distribution, (nt, nx, nv), or None with `save="density"`.
        eta: from `MicroMacro`, η in f = ηM + g, (nt, nx, nv).
        equilibrium: M at `v`, with mass 1 under `weights`. It is present if f is saved and the
            problem has friction and noise.
        weights: the quadrature weights in v, which account for the power-law tails. They are
            present if f is saved.
        E: the total force, external and self-consistent, (nt, nx), from methods that take one.
        time_error, steps: from methods that take a force, an estimate of the relative error that
            the time step causes at each time, and the number of steps.
        error: for each time, an estimate of the error in the density, relative to its largest
            value. It is None where the method is exact, and from `Particles`.
        flux, flux_error: from the methods for walls, ε^{1−2s}∫vf dv, (nt, nx), and an estimate of
            its largest absolute error at each time.
        escaped, escape_rate: with a wall, the mass that has left through the left and the right
            end, and its rate of change, (nt, 2).
        lost: with a loss, the mass that it has removed, (nt,).
        exit_time: the mean exit time, where a run file has asked for it.
        density_error, f_error, mass_error, escaped_error, lost_error: from `Particles`, the
            standard errors. Its density and f are means over the cells.
        report: its `.errors` and `.warnings` list what the checks on this run found.
        state: f at the last time in the method's own form, from which a later run can continue.
        frames: the part of `state` that changes, at each saved time. `f_at` and the like use it.
        s, eps, skew, tempering, magnetic, units: as in the problem.
        friction, noise, brownian, loss: as in the problem, or None where they are functions.
        force: the problem's force, if that is a number, a vector or a `Harmonic`.
        left_width, right_width: the widths of any `Thermal` walls.
        moments: from `VelocityFourier`, the moments in v that give the flux and the total energy.
        is_steady: whether it is from `steady`. Its one saved time is then given as 0.
        is_periodic_by_default: the problem named no boundary, so positions outside are refused.
        own: what it keeps of the grid that a Fourier method has chosen: see `resolved`.
        delays: if the times are differentiated, zeros that have their derivatives.
    """

    grid: Grid
    times: tuple[float, ...] = eqx.field(static=True)
    method: str = eqx.field(static=True)
    s: Scalar
    eps: Scalar
    density: Float[Array, "nt nx"]
    report: Report
    state: State
    f: Float[Array, "nt nx nv"] | None = None
    eta: Float[Array, "nt nx nv"] | None = None
    equilibrium: Float[Array, " nv"] | None = None
    weights: Float[Array, " nv"] | None = None
    E: Float[Array, "nt nx"] | None = None
    time_error: Float[Array, " nt"] | None = None
    steps: Int[Array, ""] | None = None
    frames: Any = None
    friction: Scalar | float | None = 1.0
    noise: Scalar | float | None = 1.0
    skew: Scalar | float = 0.0
    force: Any = None
    units: Units = eqx.field(static=True, default=Units())
    flux: Float[Array, "nt nx"] | None = None
    escaped: Float[Array, "nt 2"] | None = None
    escape_rate: Float[Array, "nt 2"] | None = None
    lost: Float[Array, " nt"] | None = None
    error: Float[Array, " nt"] | None = None
    exit_time: Scalar | None = None
    loss: Scalar | None = None
    left_width: Scalar | None = None
    right_width: Scalar | None = None
    is_steady: bool = eqx.field(static=True, default=False)
    moments: Moments | None = None
    magnetic: Scalar | None = None
    density_error: Float[Array, "nt nx"] | None = None
    f_error: Float[Array, "nt nx nv"] | None = None
    mass_error: Float[Array, " nt"] | None = None
    escaped_error: Float[Array, "nt 2"] | None = None
    lost_error: Float[Array, " nt"] | None = None
    flux_error: Float[Array, " nt"] | None = None
    is_periodic_by_default: bool = eqx.field(static=True, default=False)
    own: OwnGrid | None = None
    delays: Any = None
    tempering: Scalar | None = None
    brownian: Scalar | None = None

    @property
    def resolved(self) -> Self:
        """This solution on the grid of its method, if a Fourier method has chosen another."""
        if self.own is None or self.own.grid is None:
            return self
        grid, fields = self.own.resolved(self.grid)
        rest = OwnGrid(truncation=self.own.truncation)
        return dataclasses.replace(self, grid=grid, own=rest, **fields)

    @property
    def ok(self) -> Array:
        """Whether every check on the run holds. It is an array, so it works under `jit`."""
        return jnp.asarray(self.report.ok)

    @property
    def paths(self) -> Paths | None:
        """The `t`, `x` and `v` of the paths kept by `Particles(..., paths=count)`, or None."""
        if (paths := self.state.sample_paths()) is None or self.grid.is_centred:
            return paths
        return dataclasses.replace(paths, x=(paths.x.T + np.asarray(self.grid.middle)).T)

    @property
    def parameters(self) -> dict[str, Any]:
        """The numbers in the equation, as a dict with the names that they have in files."""
        names = ("s", "eps", *(each.key for each in STORED))
        found = {name: value for name in names if (value := getattr(self, name)) is not None}
        if isinstance(self.force, Harmonic):
            return (
                found
                | {"stiffness": self.force.stiffness}
                | components("centre", self.force.centre)
            )
        return found if self.force is None else found | components("force", self.force)

    @property
    def boundary(self) -> str | Names:
        """The kind of the boundary, such as "periodic", or a (left, right) pair if they differ."""
        return one_or_pair(self.ends)

    @property
    def ends(self) -> Names:
        """The kinds of the left and the right end."""
        return self.state.kinds_of_ends()

    @property
    def densities(self) -> interpolation.Densities:
        """The parts of this solution from which the density follows at any x and saved time."""
        own = self.resolved
        return interpolation.Densities.of(own.grid, own.state, own.frames, own.density)

    def describe(self, digits: int = 6) -> str:
        """The parameters as text, without those that have their default."""
        values = {name: float(value) for name, value in self.parameters.items()}
        return ", ".join(
            f"{name} = {v:.{digits}g}" for name, v in values.items() if v != DEFAULTS.get(name)
        )

    @property
    def t(self) -> Float[Array, " nt"]:
        """The saved times."""
        return jnp.asarray(
            self.times if self.delays is None else np.array(self.times) + self.delays
        )

    @property
    def x(self) -> Float[Array, " nx"]:
        """The cell centres."""
        return self.grid.x

    @property
    def v(self) -> Float[Array, " nv"]:
        """The velocities."""
        return self.grid.v

    @property
    def g(self) -> Float[Array, "nt nx nv"] | None:
        """The micro part g = f − ηM of a `MicroMacro` solution that has f, and otherwise None."""
        if self.f is None or self.eta is None or self.equilibrium is None:
            return None
        return self.f - self.eta * self.equilibrium[..., None, None, :]

    def __repr__(self) -> str:
        return _as_text(self)

    def density_at(
        self, x: ArrayLike, bin_width: ArrayLike | None = None
    ) -> Float[Array, "nt ..."]:
        """The density ρ at any positions, for each saved time.

        On a periodic domain it is the Fourier interpolant. On the open line it is exact, inside the
        window and far outside it. From `DiscreteOrdinates` it has that method's error, and is 0
        behind a wall.

        Args:
            x: the positions. In two or three dimensions, the first axis holds their components.
            bin_width: if it is given, the result is the mean over a bin of this width, centred on
                each x.

        Returns:
            An array whose first axis is the saved time, and whose others are those of the points.
        """
        self.refuse_particle_counts("density_at")
        x, bin_width = self._in_units("x", x), self._in_units("x", bin_width, "bin_width")
        values = interpolation.density_at(self.densities, x, bin_width, self.is_periodic_by_default)
        return self._if_not_truncated(values, 0) if bin_width is None else values

    def velocity_density_at(self, v: ArrayLike) -> Float[Array, "nt ..."]:
        """The density of the velocity, ∫f dx, at any velocities, for each saved time.

        In more dimensions, the first axis of `v` holds the components.
        """
        self.refuse_particle_counts("velocity_density_at")
        if self.grid.ndim == 1:
            self._require_frames_of_f()
        v = self._in_units("v", v)
        return interpolation.velocity_density_at(self.resolved.grid, self.state, self.frames, v)

    def f_at(self, x: ArrayLike, v: ArrayLike) -> Float[Array, "nt ..."]:
        """f at any positions and velocities, which broadcast, for each saved time.

        It has the accuracy of the method, and from `Exact` it holds far out in the tail. The cost
        grows with the size of `v`, so pass a column and a row rather than a full mesh.
        """
        self.refuse_particle_counts("f_at")
        if self.grid.ndim > 1:
            raise ValueError(NO_F_IN_SPACE)
        self._require_frames_of_f()
        x, v = self._in_units("x", x), self._in_units("v", v)
        own, only_inside = self.resolved.grid, self.is_periodic_by_default
        values = interpolation.f_at(own, self.state, self.frames, x, v, only_inside)
        return self._if_not_truncated(values, 1)

    def _if_not_truncated(self, values: Array, column: int) -> Array:
        """These values of the density (column 0) or of f (1), if the modes resolve them."""
        if self.own is None or self.own.truncation is None:
            return values
        # f is held to 100 times the tolerance. A miss of the run itself has been reported.
        excess = max_abs(self.own.truncation[..., column]) / 100**column
        message = (
            "Between the points of the grid this solution misses its tolerance by a factor of "
            "{value:.0e}: a Point or a jump of the initial state has not spread at every saved "
            'time. Leave the initial time out of the saved ones, and for f solve with save="f".'
        )
        return Report([Check((excess <= 1) | ~self.report.ok.all(), excess, message)]).enforce(
            values
        )

    def _require_frames_of_f(self) -> None:
        if self.frames is None or (self.state.has_own_grids and self.f is None):
            raise ValueError(f'This {self.method} solution holds no f. Solve with save="f".')

    def _in_units(self, key: str, value: Any, name: str = "") -> Any:
        return in_unit(name or key, value, getattr(self.units, key), key)

    def rounded(self) -> Self:
        """A copy in float32, except for the parts from which other values are computed."""
        kept = {name: getattr(self, name) for name in ("state", "frames", "moments", "own")}
        return dataclasses.replace(to_float32(self), **kept)

    def refuse_particle_counts(self, name: str) -> None:
        """Refuse the operation `name` for a `Particles` solution, which has only cell means."""
        if self.state.is_counted:
            raise ValueError(
                f"A Particles solution does not give {name}. It has the means of the density and "
                "of f over the cells of the grid, the masses, and any paths."
            )

    def require_domain(self, name: str, grid: Grid, ends: Names) -> None:
        """Refuse to continue from this solution on a domain that would lose some of its mass.

        `name` is the term of the new problem that it is given as: initial or source.
        """
        if self.grid.lx != grid.lx:
            raise ValueError(
                f"{name} is a solution with lx = {self.grid.lx:g}, but the grid has lx = "
                f"{grid.lx:g}. To continue from it, use the same lx."
            )
        pairs = zip(self.ends, ends, strict=True)
        closes_an_end = any(before == "open" and now != "open" for before, now in pairs)
        if closes_an_end and self.state.has_own_grids:
            raise ValueError(
                f"{name} is a solution with an open end, where it has mass outside the window. "
                "That end must stay open."
            )

    def to_xarray(self) -> "xarray.Dataset":
        """The fields as a labelled dataset, with the parameters as its attributes."""
        return _as_dataset(self)


def _as_dataset(solution: Solution) -> "xarray.Dataset":
    """The solution as an xarray Dataset."""
    import xarray  # It is slow to import, and a solve does not need it.

    def labels(name: str, description: str) -> dict[str, str]:
        unit = solution.units.attributes(name.removesuffix("_error"))
        return {"long_name": description, **unit}

    def dims(axes: tuple[str, ...]) -> list[str]:
        return [name for axis in axes for name in (positions if axis == "x" else [axis])]

    grid = solution.grid
    has_walls = solution.escape_rate is not None or solution.escaped is not None
    positions = {
        name: (name, axis.cell_centres, labels("x", "position"))
        for name, axis in zip(AXES, grid.axes, strict=False)
    }
    speeds = {"v": ("v", velocities(grid.nv, grid.lv), labels("v", "velocity"))}
    return xarray.Dataset(
        {
            name: (dims(axes), np.asarray(getattr(solution, name)), labels(name, description))
            for name, (axes, description) in FIELDS.items()
            if getattr(solution, name) is not None
        },
        coords={
            "t": ("t", np.array(solution.times), labels("t", "time")),
            **positions,
            **(speeds if grid.ndim == 1 else {}),
            **({"end": list(SIDES)} if has_walls else {}),
        },
        attrs={
            **{name: float(value) for name, value in solution.parameters.items()},
            **{name: VARIES for name in DEFAULTS if getattr(solution, name) is None},
            **({"steady": 1} if solution.is_steady else {}),
            **({"periodic_by_default": 1} if solution.is_periodic_by_default else {}),
            "boundary": ", ".join(dict.fromkeys(solution.ends)),
            "lx": grid.lx,
            **({} if grid.is_centred else {"bounds": np.ravel(grid.bounds)}),
            "lv": float(grid.lv),
            "method": solution.method,
            "jaxlfp_version": __version__,
        },
    )


def _as_text(solution: Solution) -> str:
    """The repr: the method, times and grid, and the main numbers unless it is traced or batched."""
    s = solution.s
    has_numbers = eqx.is_array(s) and not is_traced(solution) and s.ndim == 0
    heading = f"Solution by {solution.method}"
    if not has_numbers:
        return "\n  ".join([heading, *_lines_on_the_grid(solution)])
    lines = [
        f"{heading} for {solution.describe()}",
        *_lines_on_the_grid(solution),
        *_lines_on_the_results(solution),
    ]
    return "\n  ".join(lines)


def _lines_on_the_grid(solution: Solution) -> Iterator[str]:
    grid, times, units = solution.grid, solution.times, solution.units
    span = f"{len(times)} times from {times[0]:g} to " if len(times) > 1 else ""
    last = _with_unit(f"{times[-1]:g}", units.t)
    yield "t: the steady state" if solution.is_steady else f"t: {span}{last}"

    unbounded = "the open line" if grid.ndim == 1 else "open space"
    window = {"periodic": "", "open": f", a window on {unbounded}"}.get(
        str(solution.boundary), ", with the ends {} and {}".format(*solution.ends)
    )
    domain = " × ".join("[{:g}, {:g})".format(*axis.bounds) for axis in grid.axes)
    yield f"x: {' × '.join(map(str, grid.shape))} cells on {_with_unit(domain, units.x)}{window}"
    if solution.f is not None:
        middle = _with_unit(f"[{-grid.lv:g}, {grid.lv:g}]", units.v)
        yield f"v: {grid.nv} nodes, half of them in {middle}"

    arrays = {name: getattr(solution, name) for name in ("density", "f", "eta", "E", "flux")}
    yield "holds: " + ", ".join(f"{name} {a.shape}" for name, a in arrays.items() if a is not None)


def _lines_on_the_results(solution: Solution) -> Iterator[str]:
    if solution.time_error is not None and solution.steps:
        error = np.asarray(solution.time_error).max()
        yield f"steps: {solution.steps}, with an error below {error:.1e}"
    if solution.error is not None:
        yield f"error: below {np.asarray(solution.error).max():.1e}"
    if (count := solution.state.particle_count()) is not None:
        yield (
            f"particles: {count:,} in {solution.steps} steps, with a standard "
            f"error of up to {np.asarray(solution.density_error).max():.1e} in the density"
        )
    if solution.escaped is not None:
        left, right = np.asarray(solution.escaped)[-1]
        yield f"escaped: {left:.5g} on the left, {right:.5g} on the right"
    if solution.exit_time is not None:
        yield _with_unit(f"mean exit time: {solution.exit_time:.5g}", solution.units.t)


def _with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".rstrip()
