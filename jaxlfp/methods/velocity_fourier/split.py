"""Strang splitting for weak collisions: half a kick, the flow without the force, half a kick.

Both parts are exact. Without the force, f̂ is carried along the characteristics in ξ and damped.
The force alone shifts the velocities at each x, which turns the phase of f̂. So that phase does not
limit the step, but the splitting is only of first order where dt ≫ ε^{2s}/ν.

Source: Cheng and Knorr, J. Comput. Phys. 22, 330 (1976). Derivations: "The split step".
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ...integrals.panels import Panels
from ...model.medium import Medium
from ...stepping.schedule import margin
from ...stepping.scheme import SymmetricScheme
from ...support.arguments import Scalar
from ...support.precision import matmul
from ...support.special import phi1, unit_phase
from ...transforms.characteristics import trace_characteristic
from ...transforms.spectrum import SIGNS
from . import layout
from .layout import SplitModes
from .scheme import FourierScheme, FourierState


class FreeFlow(eqx.Module):
    """Transport and collisions for a time.

    The moved polynomials are projected back onto the panels, which cannot raise their norm.
    Interpolating at the foot of each node is simpler, but between kicks short steps of it blow up.
    The line of each mode k ≥ 0 is cut into pieces that come from one panel and arrive in one.

    Attributes:
        sources, targets: those panels, counted through the first three axes of the values of a
            `SpectrumTable`.
        weights: what each value of the source adds to each value of the target.
    """

    sources: Int[Array, " pieces"]
    targets: Int[Array, " pieces"]
    weights: Float[Array, "pieces order order"]
    damping: Inexact[Array, "nx panels order"]

    def __init__(
        self, panels: Panels, k: Float[Array, " nk"], nx: int, medium: Medium, elapsed: Scalar
    ) -> None:
        tau, end = medium.tau(elapsed), panels.edges[-1]
        # A characteristic that is at ξ now was at ξ·decay + travel.
        decay = jnp.exp(-medium.friction * tau)
        travel = medium.eps * k[:, None] * tau * phi1(-medium.friction * tau)
        edges = jnp.concatenate([-panels.edges[:0:-1], panels.edges])
        moved = jnp.clip((edges - travel) / decay, -end, end)
        cuts = jnp.sort(jnp.hstack([jnp.broadcast_to(edges, moved.shape), moved]))
        pieces = Panels(cuts, panels.order, closed=False)
        feet = pieces.nodes * decay + travel[..., None]

        self.sources, at_source = _basis(panels, feet)
        self.targets, at_target = _basis(panels, pieces.nodes)
        # Nothing comes in from past the last panel.
        is_inside = jnp.abs(feet.mean(-1)) < end
        target_halves = panels.halves[self.targets % len(panels.halves)]
        shares = (pieces.halves * is_inside).ravel() / target_halves
        inverse_norms = np.arange(panels.order)[:, None] + 0.5  # 1/∫P_n² on [−1, 1].
        to_values = np.linalg.inv(panels.rule.to_legendre) * inverse_norms
        self.weights = matmul(
            matmul(at_source, panels.rule.to_legendre.T).mT,
            matmul(at_target, to_values) * (shares[:, None] * pieces.rule.weights)[..., None],
        )
        xi = SIGNS[:, None, None] * panels.nodes
        _, exponent = trace_characteristic(xi.reshape(1, -1), k, medium, elapsed)
        self.damping = layout.by_mode(jnp.exp(-exponent.reshape(-1, *xi.shape)), nx)

    def __call__(self, values: SplitModes) -> SplitModes:
        table = layout.to_modes(values)
        parts = layout.in_parts(table.reshape(-1, *table.shape[2:])).reshape(-1, *values.shape[2:])
        pieces = matmul(parts[self.sources], self.weights)
        summed = jax.ops.segment_sum(pieces, self.targets, len(parts))
        table = jax.lax.complex(summed[:, 0], summed[:, 1]).reshape(table.shape)
        moved = layout.in_parts(layout.by_mode(table, len(values)) * self.damping)
        # The value at k = 0, ξ = 0 is the mass, which no round-off may change.
        return moved.at[0, 0, :, 0].set(values[0, 0, :, 0])


def kicked(values: SplitModes, panels: Panels, gain: Float[Array, " nx"]) -> SplitModes:
    """f̂ after the particles at each x have gained this velocity."""
    return layout.multiply(unit_phase(-panels.nodes[..., None] * gain), values)


def _basis(
    panels: Panels, points: Float[Array, "nk pieces order"]
) -> tuple[Int[Array, " rows"], Float[Array, "rows order degree"]]:
    """The panel that holds each piece, and its Legendre polynomials at the piece's points."""
    middle = points.mean(-1)
    index, is_negative = panels.locate(jnp.abs(middle))[0], middle < 0
    distance = jnp.where(is_negative[..., None], -points, points) - panels.edges[index, None]
    y = jnp.clip(distance / panels.halves[index, None] - 1, -1, 1).reshape(-1, panels.order)

    def legendre_recurrence(
        pair: tuple[Array, Array], n: Array
    ) -> tuple[tuple[Array, Array], Array]:
        before, last = pair
        return (last, ((2 * n + 1) * y * last - n * before) / (n + 1)), last

    first = jnp.zeros_like(y), jnp.ones_like(y)
    polynomials = jax.lax.scan(legendre_recurrence, first, jnp.arange(float(panels.order)))[1]
    rows = (2 * jnp.arange(len(points))[:, None] + is_negative) * len(panels.halves) + index
    return rows.ravel(), jnp.moveaxis(polynomials, 0, -1)


class SplitScheme(FourierScheme, SymmetricScheme):
    """Second-order steps, whose runs are extrapolated to sixth order.

    A kick feeds the Nyquist mode, and to drop that in each step would be an error of first order.
    So it is kept, but not transported. Filaments can come back through it as numerical recurrence.

    Attributes:
        filter_nyquist: reverse the sign of that mode in each step, so that each kick undoes what
            the last one fed it. That ends the recurrence, but takes shorter steps where the mode
            holds much.
    """

    filter_nyquist: Array

    order, short_run = 2, 2048
    linear_records = frozenset({"density", "E", "frames", "slopes", "mean_mode"})

    def step(self, dt: Scalar) -> "_Step":
        k = self.grid.wavenumbers
        flow = FreeFlow(
            self.panels, k * self.active.ravel()[: len(k)], self.grid.nx, self.equation, dt
        )
        return _Step(self, flow, dt)

    def arrived(self, state: FourierState, t: Scalar) -> FourierState:
        values = kicked(state.values, self.panels, cast(Array, state.pending_kick))
        return FourierState(t, values, state.truncation, jnp.zeros(self.grid.nx))


class _Step(eqx.Module):
    scheme: SplitScheme
    flow: FreeFlow
    dt: Scalar

    def __call__(self, state: FourierState) -> FourierState:
        # A kick leaves the density, and so the force, as it is. The last half of one step can
        # therefore wait, and be given with the first half of the next.
        scheme, t, dt = self.scheme, state.t, self.dt
        half, inside = dt / (2 * scheme.equation.eps), margin(t, dt)
        force = scheme.field(t + inside, state.values)
        values = self.flow(
            kicked(state.values, scheme.panels, cast(Array, state.pending_kick) + half * force)
        )
        values *= jnp.where(scheme.filter_nyquist, 2 * scheme.active - 1, 1.0)
        pending_kick = half * scheme.field(t + dt - inside, values)
        return FourierState(t + dt, values, scheme.truncation_after(state, force, dt), pending_kick)
