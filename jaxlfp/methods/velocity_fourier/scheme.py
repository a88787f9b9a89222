"""What the implicit and the split step share: the state f̂(k, ξ), its fields and its checks.

Derivations: "VelocityFourier".
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ...integrals.panels import Panels, look_up
from ...model.grid import Grid
from ...model.problem import Equation
from ...model.state import Fields, Moments
from ...stepping.resolution import error_in_last_modes
from ...stepping.schedule import Schedule
from ...stepping.scheme import AdaptiveScheme
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.checks import Check
from ...support.chunks import over_times
from ...support.host import detach
from ...support.precision import matmul
from ...support.special import max_abs, safe_divide
from ...transforms.moments import moments_at_one_time, slopes
from ...transforms.spectrum import SpectrumTable
from . import layout
from .layout import SplitModes

SHARE_OF_F = 1 / 100
"""The weight of an error in f against one in the density: f is held to 100 times the tolerance.

Where dt ≫ ε^{2s} the drift in f lags by a step, an error of first order that the density does not
share.
"""

# About this share of an error within the density's range of ξ reaches the density.
_SHARE_THAT_ARRIVES = 0.03


class Truncation(NamedTuple):
    """What the limits of the grids have cut off so far.

    Attributes:
        past_range: the size of what has left the range in ξ and has not yet decayed.
        brought_back: a bound on how much of that the force would have brought back.
        in_last_mode: the largest amplitude so far of the highest modes in x, at any ξ.
    """

    past_range: Scalar
    brought_back: Scalar
    in_last_mode: Scalar


class FourierState(NamedTuple):
    """f̂ at time `t`.

    Attributes:
        pending_kick: the gain in velocity at each x that a split step has yet to apply.
    """

    t: Scalar
    values: SplitModes
    truncation: Truncation
    pending_kick: Float[Array, " nx"] | None = None


class FourierScheme(AdaptiveScheme):
    """f̂ on panels in ξ.

    Attributes:
        active: 1 for each mode that takes part, and 0 for the Nyquist mode.
        density_range: the range in ξ on which the density depends.
        dropped: the relative size of the initial state's Nyquist mode, which is left out.
    """

    initial: FourierState
    equation: Equation
    grid: Grid
    panels: Panels
    active: Float[Array, "nx 1 1 1"]
    density_range: Scalar
    dropped: Scalar
    start_checks: list[Check]
    with_f: bool = eqx.field(static=True)

    def field(self, t: Scalar, values: SplitModes) -> Float[Array, " nx"]:
        """E on the grid."""
        return self.equation.force(t, layout.density(values), self.grid)

    def density(self, state: FourierState) -> Float[Array, " nx"]:
        return self.grid.from_modes(layout.density(state.values))

    def truncation_after(
        self, state: FourierState, force: Float[Array, " nx"], dt: Scalar
    ) -> Truncation:
        """The truncation after one more step under this force."""
        detached = jax.lax.stop_gradient((self.equation, self.panels.edges[-1], state, force, dt))
        equation, edge, (_, values, truncation, _), force, dt = detached
        decay = jnp.exp(-dt * equation.law.rate(edge) / equation.delta)
        past_range = jnp.maximum(truncation.past_range * decay, layout.size_at_the_end(values))
        # Only the part of the force that varies in x turns one mode into another.
        coupling = dt * edge / equation.eps * jnp.ptp(force) / 2
        upper_bound = jnp.maximum(past_range, truncation.brought_back)
        return Truncation(
            past_range,
            jnp.minimum(truncation.brought_back + past_range * coupling, upper_bound),
            jnp.maximum(truncation.in_last_mode, layout.size_of_last_modes(values)),
        )

    def latent_error(self, one: FourierState, other: FourierState) -> Scalar:
        matters = (self.panels.nodes <= self.density_range)[:, None]
        return _SHARE_THAT_ARRIVES * max_abs(matters * (one.values - other.values))

    def observe(self, state: FourierState, with_f: bool) -> Fields:
        table = self.final(state)
        panels, values, detached = jax.lax.stop_gradient((self.panels, table.values, state))
        truncation, size = detached.truncation, layout.size_at_zero(detached.values)
        if with_f:
            cut_off = jnp.maximum(truncation.past_range, layout.size_at_the_end(detached.values))
        else:
            cut_off = truncation.brought_back * (panels.edges[-1] < self.density_range)
        records = {
            "density": self.density(state),
            "E": self.field(state.t, state.values),
            "slopes": slopes(table.values[:, :, 0], self.panels.edges[1]),
            "mean_mode": state.values[0, :, 0],
            "t": state.t,
            "roughness": panels.roughness(panels.coefficients(values)),
            "cut_off": safe_divide(cut_off, size),
            "in_last_mode": safe_divide(truncation.in_last_mode, size),
        }
        return records | (
            {"frames": table.values, "mode_sizes": self._norms(values)} if with_f else {}
        )

    def distribution(self, state: FourierState) -> Float[Array, "nx nv"]:
        return _on_grid(self.final(state).values, self.panels, self.grid)[0]

    def final(self, state: FourierState) -> SpectrumTable:
        return SpectrumTable(
            self.panels, layout.to_modes(state.values * self.active), not self.with_f
        )

    def difference(self, one: Fields, other: Fields) -> Float[Array, " nt"]:
        error = super().difference(one, other)
        if not self.with_f:
            return error
        # The integral of |f̂| bounds f.
        change, size = (
            self._norms(z).sum(-1) for z in (one["frames"] - other["frames"], one["frames"])
        )
        return xp.maximum(error, SHARE_OF_F * safe_divide(change, size))

    def checks(self, plan: Schedule) -> list[Check]:
        return self.start_checks

    def error_beside_the_density(self, records: Fields, is_later: Array) -> Scalar | float:
        if not self.with_f:
            return self.dropped
        error = error_in_last_modes(records["mode_sizes"] * is_later, self.grid.nx, 1.0)
        return xp.maximum(SHARE_OF_F * error, self.dropped)

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        fields: dict[str, Any] = {name: records[name] for name in ("density", "E")}
        of_moments = tuple(records[name] for name in ("t", "density", "slopes", "mean_mode"))
        shared = self.panels, self.equation, self.grid
        fields["moments"] = over_times(_moments, of_moments, *shared, quickly=True)[0]
        if self.with_f:
            fields |= {"frames": records["frames"], "f": self.on_grid(records["frames"])}
        return fields, []

    def on_grid(self, frames: Complex[Array, "nt nk 2 panels order"]) -> Float[Array, "nt nx nv"]:
        """f on the grid, from the values of a `SpectrumTable` at each time."""
        return over_times(_on_grid, frames, self.panels, self.grid)[0]

    def _norms(self, values: Complex[Array, "... 2 panels order"]) -> Array:
        weights = self.panels.halves[:, None] * self.panels.rule.weights
        return (abs(values) * detach(weights)).sum((-3, -2, -1))


def _on_grid(frame: Array, panels: Panels, grid: Grid) -> tuple[Float[Array, "nx nv"], list[Check]]:
    return grid.from_modes(SpectrumTable(panels, frame).modes_at(grid, grid.v)[0]), []


def _moments(
    recorded: tuple[Array, ...], panels: Panels, equation: Equation, grid: Grid
) -> tuple[Moments, list[Check]]:
    (t, density, slope, mean_mode), field = recorded, equation.field
    powers = matmul(panels.coefficients(mean_mode), panels.rule.legendre_to_powers)
    energy = jnp.zeros(()) if field is None else field.energy(t, grid.to_modes(density), grid)

    def at(xi: Array) -> Array:
        return look_up(powers, *panels.locate(xi))

    return moments_at_one_time(slope, at, panels.edges[-1], energy, equation, grid), []
