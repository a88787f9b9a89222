"""The step for weak collisions: half a kick, the flow without the force, and half a kick.

Both parts are exact, so the phase of the kick does not limit the step. This is Strang's splitting,
which is only of first order where dt ≫ ε^{2s}/ν.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..stepping.schedule import margin
from ..stepping.scheme import SymmetricScheme
from ..support.arguments import Scalar
from ..transforms.flows import Flow, kicked
from .scheme import Kinetic, Progress


class Split(Kinetic, SymmetricScheme):
    """Second-order steps, whose runs are extrapolated to sixth order.

    A kick feeds the Nyquist mode, and to drop that in each step would be an error of first order.
    So it stays, and does not move. Filaments can come back through it as false echoes.

    Attributes:
        mutes: its sign is reversed in each step, so that each kick undoes what the last one fed it.
            That ends the echoes, but takes shorter steps where it holds much.
    """

    mutes: Array

    order, short_run = 2, 2048
    linear_records = frozenset({"density", "E", "frames", "slopes", "mean_mode"})

    def step(self, dt: Scalar) -> "_Step":
        k = self.grid.wavenumbers
        flow = Flow(self.panels, k * self.active.ravel()[: len(k)], self.grid.nx, self.equation, dt)
        return _Step(self, flow, dt)

    def arrived(self, state: Progress, t: Scalar) -> Progress:
        values = kicked(state.values, self.panels, cast(Array, state.owes))
        return Progress(t, values, state.losses, jnp.zeros(self.grid.nx))


class _Step(eqx.Module):
    scheme: Split
    flow: Flow
    dt: Scalar

    def __call__(self, state: Progress) -> Progress:
        # A kick leaves the density, and so the force, as it is. The last half of one step can
        # therefore wait, and be given with the first half of the next.
        scheme, t, dt = self.scheme, state.t, self.dt
        half, inside = dt / (2 * scheme.equation.eps), margin(t, dt)
        force = scheme.field(t + inside, state.values)
        values = self.flow(
            kicked(state.values, scheme.panels, cast(Array, state.owes) + half * force)
        )
        values *= jnp.where(scheme.mutes, 2 * scheme.active - 1, 1.0)
        owes = half * scheme.field(t + dt - inside, values)
        return Progress(t + dt, values, scheme.losses_after(state, force, dt), owes)
