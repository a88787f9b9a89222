"""The state of a run at one time, and the outcome that a method returns."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from ..support.arguments import Scalar
from ..support.checks import Check, Report
from .boundaries import Names
from .grid import Grid

Fields = dict[str, Any]
"""Arrays named after the attributes of `Solution` that they fill. A few are PyTrees of arrays."""

COLD = (
    "A cold beam (width = 0) or a Point has no f until the noise has spread it. Use Exact() or "
    'DiffusionLimit(). With those, either pass save="density", or have noise > 0 and save only '
    "times after the start."
)


class Moments(eqx.Module):
    """The flux ε^{1−2s}∫vf dv, ∫∫v²f and the potential energy, with estimates of their errors."""

    flux: Float[Array, "nt nx"]
    flux_error: Float[Array, " nt"]
    mean_square: Float[Array, " nt"]
    mean_square_error: Float[Array, " nt"]
    potential_energy: Float[Array, " nt"]


class Paths(eqx.Module):
    """The paths of a few particles, at every second step or at up to 2,048 of those.

    Attributes:
        x, v: of shape (len(t), paths). In more dimensions than one, a first axis holds their
            components. They are NaN before a particle has entered and after it has left.
    """

    t: Float[Array, " points"]
    x: Float[Array, "*d points paths"]
    v: Float[Array, "*d points paths"]


class State(eqx.Module):
    """A distribution f(x, v) at one time, in a form that suits some method.

    Generic code learns what a state can give from these attributes and methods. Results store a
    state field by field, so the fields of a subclass are part of the file format.

    Attributes:
        changing: the name of the field that changes with time. Its value at a saved time is that
            time's frame.
        modal: the names of the fields whose first axis is the Fourier mode.
        is_series: it is a Fourier series on a periodic line, so sums over the grid are integrals.
        is_pointwise: it has `density_at` and `mass`, and the grid shows only samples of it.
        is_counted: it is from a count of particles, and has only means over the cells.
        has_exact_tails: it is a formula on the whole line, and has `centre_and_width`.
        has_own_grids: it lies on grids that its method has chosen, and holds f only if f was saved.
        is_f_on_the_grid: its frames are f itself, which a file need not store twice.
        keeps_accounts: mass may enter or leave it, and it knows how much was `released`.
    """

    changing: ClassVar[str] = "values"
    modal: ClassVar[tuple[str, ...]] = ()
    is_series: ClassVar[bool] = True
    is_pointwise: ClassVar[bool] = False
    is_counted: ClassVar[bool] = False
    has_exact_tails: ClassVar[bool] = False
    has_own_grids: ClassVar[bool] = False
    is_f_on_the_grid: ClassVar[bool] = False
    keeps_accounts: ClassVar[bool] = False

    def at_frame(self, frame: PyTree) -> Self:
        """The state at another saved time of the same run, given that time's frame."""
        return dataclasses.replace(self, **{self.changing: frame})

    def modes_at(
        self, grid: Grid, v: Float[Array, " m"]
    ) -> tuple[Complex[Array, "nk m"], list[Check]]:
        """The Fourier modes in x at any velocities, and the checks on their resolution."""
        raise ValueError(
            "This solution is not a Fourier series in x, since its domain is not a periodic line."
        )

    def f_at(self, grid: Grid, x: Array, v: Array) -> tuple[Array, list[Check]]:
        """f at positions and velocities that broadcast, and the checks on its resolution."""
        modes, checks = self.modes_at(grid, v.ravel())
        return (grid.waves(x) * modes.T.reshape(*v.shape, -1)).real.sum(-1), checks

    def f_on_a_grid(self, own: Grid, grid: Grid) -> Float[Array, "nx nv"]:
        """f at every point of a grid, for a Fourier series with the modes of the grid `own`."""
        return own.resampled(own.from_modes(self.modes_at(own, grid.v)[0]), grid)

    def regridded(self, own: Grid, grid: Grid) -> Self:
        """This Fourier series, which has the modes of the grid `own`, with those of another."""
        changed = {name: own.regridded(getattr(self, name), grid) for name in self.modal}
        return dataclasses.replace(self, **changed)

    def further_cells(self) -> Scalar | float:
        """How many more cells than it has would hold all the Fourier modes of its f."""
        return 0.0

    def density_at(self, x: Array, bin_width: Array | None = None) -> tuple[Array, list[Check]]:
        """The density at x, or its means over bins there, and the checks on its resolution."""
        raise NotImplementedError

    def velocity_density_at(self, grid: Grid, v: Array) -> tuple[Array, list[Check]]:
        """∫f dx at these velocities, and the checks on its resolution."""
        if not self.is_series:
            raise ValueError(
                "DiffusionLimit() between walls does not give the density of the velocity. Use "
                "DiscreteOrdinates()."
            )
        modes, checks = self.modes_at(grid, v.ravel())
        return 2 * grid.lx * modes[0].real.reshape(v.shape), checks

    @property
    def has_tilted_tails(self) -> bool:
        """Whether its density is right even in exponential tails, far below round-off."""
        return False

    @property
    def is_stable(self) -> bool:
        """Whether its density is a sum of stable laws, so that it has `stable_density`."""
        return False

    def stable_density(self, frames: Any, x: Any, in_logarithm: bool = False) -> Array:
        """The density, or its logarithm, at frames and positions that broadcast.

        The cost is the same for each pair, however many distinct times there are.
        """
        raise NotImplementedError

    def mass(self) -> Scalar:
        """The mass in the whole domain."""
        raise NotImplementedError

    def mass_at_each_time(self, frames: PyTree, density: Array, grid: Grid) -> Float[Array, " nt"]:
        """The mass in the whole domain, given a solution's frames and its density."""
        if not self.is_pointwise:
            return density.sum(-1) * grid.dx
        if self.keeps_accounts:
            return self.at_frame(frames).mass()
        return jnp.full(len(frames), self.mass())

    def moments(self, frames: PyTree, grid: Grid) -> Moments | None:
        """The moments in v at each saved time, if they are known in closed form."""
        return None

    def central_moments(self, in_v: bool) -> Float[Array, " 2"]:
        """The second and the fourth central moment of x or v, if it `has_exact_tails`."""
        raise NotImplementedError

    def centre_and_width(self) -> tuple[Scalar, Scalar]:
        """Estimates of the centre and the width in x of the bulk of the density."""
        raise NotImplementedError

    def kinds_of_ends(self) -> Names:
        """The kinds of the left and the right end of its domain."""
        return "periodic", "periodic"

    def width(self) -> Scalar | None:
        """The width in v of its broadest part, if that is known in closed form."""
        return None

    def released(self) -> Scalar | None:
        """The mass at t = 0, if it `keeps_accounts` and no more has been added since."""
        return None

    def stored_grid(self) -> Grid | None:
        """The user's grid, if the state stores it, as one in two or three dimensions must."""
        return None

    def particle_count(self) -> int | None:
        """How many particles were counted, if any."""
        return None

    def sample_paths(self) -> Paths | None:
        """The paths of a few particles, if it has kept any."""
        return None


class ParticleState(State):
    """The state of a run of particles: what is kept beside their counts on the grid.

    Attributes:
        left, right: the kinds of the ends.
        particles: their number.
        masses: the mass in the whole domain, at each saved time.
        first_mass: the mass at t = 0, or None if more has been added since.
    """

    grid: Grid
    left: str = eqx.field(static=True)
    right: str = eqx.field(static=True)
    particles: int = eqx.field(static=True)
    masses: Float[Array, " nt"]
    first_mass: Scalar | None
    paths: Paths | None

    is_series, is_counted, keeps_accounts = False, True, True

    def kinds_of_ends(self) -> Names:
        return self.left, self.right

    def released(self) -> Scalar | None:
        return self.first_mass

    def mass_at_each_time(self, frames: PyTree, density: Array, grid: Grid) -> Float[Array, " nt"]:
        return self.masses

    def stored_grid(self) -> Grid:
        return self.grid

    def particle_count(self) -> int:
        return self.particles

    def sample_paths(self) -> Paths | None:
        return self.paths


class OwnGrid(eqx.Module):
    """What a solution keeps of the grid that a Fourier method has chosen for itself.

    Attributes:
        grid: that grid, or None if the solution's own fields are all that there is. The state and
            its frames then have its modes, and the next five arrays lie on it.
        truncation: for each time, the error in the density and in f from the short waves of the
            initial state that are left out, over the tolerance; or None if there are none.
    """

    grid: Grid | None = None
    density: Float[Array, "nt nx"] | None = None
    f: Float[Array, "nt nx nv"] | None = None
    E: Float[Array, "nt nx"] | None = None
    equilibrium: Float[Array, " nv"] | None = None
    weights: Float[Array, " nv"] | None = None
    truncation: Float[Array, "nt 2"] | None = None

    arrays: ClassVar[tuple[str, ...]] = ("density", "f", "E", "equilibrium", "weights")

    @staticmethod
    def of(grid: Grid, fields: Fields, truncation: Any) -> "OwnGrid":
        """Keep the fields of a run on this grid."""
        kept: Fields = {name: fields.get(name) for name in OwnGrid.arrays}
        return OwnGrid(grid, **kept, truncation=truncation)

    def resolved(self, grid: Grid) -> tuple[Grid, Fields]:
        """The method's grid with the bounds of the user's, and the fields that lie on it."""
        if (own := self.grid) is None:
            return grid, {}
        fields = {name: z for name in self.arrays if (z := getattr(self, name)) is not None}
        return dataclasses.replace(grid, nx=own.nx, lv=own.lv), fields


class Outcome(eqx.Module):
    """What a method's `solve` returns.

    Attributes:
        fields: the density and any others, with time as their first axis.
        state: the state at the last time, from which a later run can continue.
        checks: the checks on the run. Those that fail become the errors and warnings of `solve`.
        report: None, unless the method has applied the shared postprocessing itself, as a compiled
            one does. It then holds every check, in place of `checks`.
    """

    fields: Fields
    state: State
    checks: list[Check] = eqx.field(default_factory=list)
    report: Report | None = None

    @property
    def final_report(self) -> Report:
        """The `report` if there is one, and otherwise a report made from the `checks`."""
        return Report(self.checks) if self.report is None else self.report

    def resolved(self, grid: Grid) -> tuple[Grid, Fields]:
        """The grid whose modes the state has, and the fields on that, given the user's grid."""
        grid, fields = self.fields.get("own", OwnGrid()).resolved(grid)
        return grid, self.fields | fields
