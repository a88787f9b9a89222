"""The IMEX Runge-Kutta step: transport and collisions are implicit, and the force explicit.

For y = ξ ≥ 0 and each b = εk, of either sign, each stage solves

    (a + (νy − b) ∂y + ψ(y)) f = a r

by the upwind discontinuous Galerkin method at Lobatto nodes, in one sweep over the panels. The flow
leaves νy = b in both directions, so each panel depends on one neighbour at most, and no boundary
condition is needed. The modes k < 0 enter at y = 0 with the value conj f̂(−k, 0).

Source: Hesthaven and Warburton, Nodal Discontinuous Galerkin Methods (2008).
Derivations: "The implicit step".
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from ...integrals.panels import Panels, Rule
from ...model.medium import Medium
from ...stepping import runge_kutta
from ...support.arguments import Scalar
from ...support.linear import invert_many
from ...support.precision import matmul
from ...support.special import max_abs
from . import layout
from .layout import SplitModes
from .scheme import FourierScheme, FourierState

# The explicit kick is stable for phases up to about 3 in a step. That limit binds only where the
# collisions would let it grow by more than e^30, which lifts round-off to the size of f.
_STABLE_PHASE, _HARMLESS_GROWTH = 3, 30


class TransportSweep(eqx.Module):
    """The factored solve: in each panel, f = local·r + response·(the values that flow in)."""

    local: Float[Array, "nx panels order order"]
    response: Float[Array, "nx panels edge=2 order"]
    down: "_LinearRecurrence"
    up: "_LinearRecurrence"

    def __init__(self, panels: Panels, b: Float[Array, " nx"], medium: Medium, a: Scalar) -> None:
        rule, y = panels.rule, panels.nodes.T[..., None]
        speed = (medium.friction * y - b) / panels.halves[:, None]
        identity = np.eye(panels.order)[..., None, None]
        first, last = identity[0], identity[-1]
        # The upwind terms draw an inflow node toward the neighbour's value.
        upwind_penalty = speed * jnp.where(speed > 0, first, -last) / rule.weights[0]
        diagonal = (a + medium.law.exponent(y) + upwind_penalty)[:, None]
        matrix = speed[:, None] * _derivative(rule)[..., None, None] + diagonal * identity
        # Around νy = b a constant is nearly a null vector, with an eigenvalue of the size of ε^{2s}
        # that round-off in the derivative would swamp. So the unknowns are a constant, whose
        # derivative is exactly 0, and the departures from it.
        inverse = invert_many(jnp.where(first == 1, diagonal, matrix))
        inverse += (1 - first)[:, None] * inverse[0]
        # The value at k = 0, y = 0 is the mass, and its equation is f = r to the last bit.
        self.local = (a * inverse).at[0, :, 0, 0].set(first.ravel()).transpose(3, 2, 1, 0)
        from_above, from_below = (
            inverse[:, -1] * upwind_penalty[-1],
            inverse[:, 0] * upwind_penalty[0],
        )
        self.response = jnp.stack([from_above, from_below], axis=1).T
        self.down, self.up = (
            _LinearRecurrence(from_above[0, ::-1]),
            _LinearRecurrence(from_below[-1]),
        )

    def __call__(self, known: SplitModes) -> SplitModes:
        # Each panel is solved as if nothing flowed in. The inflows then follow, edge by edge.
        cell_solution = _product(matmul, known, self.local)
        lower, upper = cell_solution[..., 0].swapaxes(0, 1), cell_solution[..., -1].swapaxes(0, 1)
        falling = self.down(jnp.zeros_like(lower[0]), lower[::-1])[::-1]
        mirrored = falling[0, -np.arange(len(cell_solution))] * np.array([1.0, -1.0])
        rising = self.up(mirrored, upper)
        entering = jnp.stack([falling[1:], rising[:-1]], axis=-1).swapaxes(0, 1)
        return cell_solution + _product(matmul, entering, self.response)


class _LinearRecurrence(eqx.Module):
    """Edge values z_0 = first, z_{p+1} = source_p + gain_p·z_p, by recursive doubling."""

    gains: list[Float[Array, "edges nx 1"]]

    def __init__(self, gain: Float[Array, "panels nx"]) -> None:
        self.gains = [jnp.pad(gain[..., None], ((1, 0), (0, 0), (0, 0)))]
        for level in range(len(gain).bit_length() - 1):
            self.gains.append(self.gains[-1] * _shifted(self.gains[-1], 2**level))

    def __call__(self, first: Array, sources: Array) -> Float[Array, "edges nx 2"]:
        values = jnp.concatenate([first[None], sources])
        for level, gain in enumerate(self.gains):
            values += _product(jnp.multiply, _shifted(values, 2**level), gain)
        return values


def _product(multiply: Callable[[Array, Array], Array], values: Array, factor: Array) -> Array:
    """Values whose third axis is their two parts, times a factor that skew makes complex."""
    if not jnp.iscomplexobj(factor):
        return multiply(values, factor)
    times_i = jnp.stack([-values[:, :, 1], values[:, :, 0]], axis=2)
    return multiply(values, factor.real) + multiply(times_i, factor.imag)


def _shifted(values: Array, by: int) -> Array:
    return jnp.pad(values[:-by], ((by, 0), (0, 0), (0, 0)))


def _derivative(rule: Rule) -> np.ndarray:
    series = legendre.legder(rule.to_legendre, axis=1)
    return legendre.legval(rule.nodes, series.T).T


class ImplicitScheme(FourierScheme):
    """Third-order Runge-Kutta steps, which may be far longer than a collision time."""

    order, short_run = runge_kutta.ORDER, 128

    def step(self, dt: Scalar) -> "_Step":
        equation, grid = self.equation, self.grid
        k = np.fft.fftfreq(grid.nx, 1 / grid.nx) * (math.pi / grid.lx)
        a = equation.delta / (runge_kutta.DIAGONAL * dt)
        rate = self.active * self.panels.nodes[:, None] / equation.eps
        rate = jnp.broadcast_to(rate, self.initial.values.shape).ravel()
        return _Step(self, TransportSweep(self.panels, equation.eps * k, equation, a), rate, dt)

    def lag(self) -> Scalar | None:
        return self.equation.collision_time / 2 if self.with_f and self.equation.field else None

    def longest_step(self) -> Array:
        if not self.with_f:
            return super().longest_step()
        # In units of the time δ, an unstable kick grows at the rate |ξ|·gain and the noise damps
        # at D|ξ|^{2s}. Both act for about 1/ν, until the friction has carried ξ away.
        equation, xi = self.equation, self.panels.edges[1:]
        force = max_abs(self.field(self.initial.t, self.initial.values))
        gain, index = force * equation.delta / equation.eps, equation.law.index
        growth = (xi * gain - equation.law.rate(xi) / index).max()
        outgrows = growth > _HARMLESS_GROWTH * equation.friction
        return jnp.where(outgrows, _STABLE_PHASE * equation.eps / (force * xi[-1]), jnp.inf)


class _Step(eqx.Module):
    """One IMEX Runge-Kutta step of size `dt`.

    Attributes:
        kick_rate: ξ/ε for each entry of the flattened values.
    """

    scheme: ImplicitScheme
    sweep: TransportSweep
    kick_rate: Array
    dt: Scalar

    def __call__(self, state: FourierState) -> FourierState:
        scheme, dt = self.scheme, self.dt
        values = runge_kutta.advance(state.values, state.t, dt, self.kick, self.sweep)
        truncation = scheme.truncation_after(state, scheme.field(state.t, state.values), dt)
        return FourierState(state.t + dt, values, truncation)

    def kick(self, t: Scalar, values: SplitModes) -> Array:
        """−i (ξ/ε) (E f)^, flattened."""
        if self.scheme.equation.field is None:
            return jnp.zeros(values.size)
        force = self.scheme.field(t, values)
        return self.kick_rate * layout.multiply_by_minus_i(force, values).ravel()
