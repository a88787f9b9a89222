"""The step for any collisions: transport and collisions are implicit, and the force explicit."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..stepping import runge_kutta
from ..support.arguments import Scalar
from ..support.special import largest
from ..transforms import layout
from ..transforms.layout import Values
from ..transforms.transport import Sweep
from .scheme import Kinetic, Progress

# The explicit kick is stable for phases up to about 3 in a step. That limit binds only where the
# collisions would let it grow by more than e^30, which lifts round-off to the size of f.
_STABLE_PHASE, _HARMLESS_GROWTH = 3, 30


class Implicit(Kinetic):
    """Third-order Runge-Kutta steps, which may be far longer than a collision time."""

    order, short_run = runge_kutta.ORDER, 128

    def step(self, dt: Scalar) -> "_Step":
        equation, grid = self.equation, self.grid
        k = 2 * math.pi * np.fft.fftfreq(grid.nx, grid.dx)
        a = equation.delta / (runge_kutta.DIAGONAL * dt)
        rate = self.active * self.panels.nodes[:, None] / equation.eps
        rate = jnp.broadcast_to(rate, self.initial.values.shape).ravel()
        return _Step(self, Sweep(self.panels, equation.eps * k, equation, a), rate, dt)

    def lag(self) -> Scalar | None:
        return self.equation.collision_time / 2 if self.with_f and self.equation.field else None

    def longest_step(self) -> Array:
        if not self.with_f:
            return super().longest_step()
        # In a time δ the kick grows by |ξ|·gain and the noise damps by D|ξ|^{2s}, for 1/ν of them.
        equation, xi = self.equation, self.panels.edges[1:]
        force = largest(self.field(self.initial.t, self.initial.values))
        gain, index = force * equation.delta / equation.eps, 2 * equation.s
        growth = (xi * gain - equation.noise * xi**index / index).max()
        outgrows = growth > _HARMLESS_GROWTH * equation.friction
        return jnp.where(outgrows, _STABLE_PHASE * equation.eps / (force * xi[-1]), jnp.inf)


class _Step(eqx.Module):
    """`kick_rate` is ξ/ε at each value."""

    scheme: Implicit
    sweep: Sweep
    kick_rate: Array
    dt: Scalar

    def __call__(self, state: Progress) -> Progress:
        scheme, dt = self.scheme, self.dt
        values = runge_kutta.advance(state.values, state.t, dt, self.kick, self.sweep)
        losses = scheme.losses_after(state, scheme.field(state.t, state.values), dt)
        return Progress(state.t + dt, values, losses)

    def kick(self, t: Scalar, values: Values) -> Array:
        """−i (ξ/ε) (E f)^, flattened."""
        if self.scheme.equation.field is None:
            return jnp.zeros(values.size)
        return self.kick_rate * layout.times_minus_i(self.scheme.field(t, values), values).ravel()
