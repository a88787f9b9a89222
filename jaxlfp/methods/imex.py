"""`IMEX`: Lie splitting into exact transport and backward Euler for the collisions.

Source: Xu and Wang, arXiv:2103.08848, where it is the kinetic reference. Derivations: "IMEX".
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.features import Feature
from ..model.grid import Grid
from ..model.problem import Equation
from ..model.state import Fields
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.compilation import compiled_quickly
from ..support.precision import matmul
from ..support.special import max_abs
from ..velocity import parity
from ..velocity.collision import VelocityQuadrature, resolvent
from ..velocity.nodal import Nodal
from .collocation import CollocationMethod, CollocationScheme, operators, precision, unit_of
from .initial import Start
from .scope import Scope

_LONGEST_STEP = 0.2  # In collision times. Splitting adds a diffusion that grows with this ratio.


class IMEX(CollocationMethod):
    """First-order splitting: f* = exp(−iεkv·dt/δ) f, then (1 − νP·dt/δ) f' = f*, δ = ε^{2s}.

    It needs dt ≪ δ/ν, so it suits ε near 1. With `nx=1` it is the homogeneous backward Euler
    solver.

    Args:
        dt: the longest step.
        repair_tails: with `nx=1`, after each step replace a tail from its first negative value on
            by the last positive value continued as |v|^(−1−2s), and restore the mass.
        dtype: "float32" takes the steps in single precision, which is faster. The set-up and the
            result stay in float64. It warns when round-off nears the error of the scheme.
    """

    scope = Scope(
        takes=frozenset({Feature.RATES}),
        call="IMEX(dt)",
        only_for="ε^{2s} ≫ ν·dt",
        error_in_time="first order",
        use="A kinetic reference; `nx=1`",
    )

    dt: float = eqx.field(static=True)
    repair_tails: bool = eqx.field(static=True)
    dtype: str = eqx.field(static=True)

    def __init__(self, dt: float, repair_tails: bool = False, *, dtype: str = "float64") -> None:
        self.dt = arguments.positive("dt", dt)
        self.repair_tails = arguments.flag("repair_tails", repair_tails)
        self.dtype = precision(dtype)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Nodal], end: Scalar, with_f: bool
    ) -> Scheme:
        if self.repair_tails and grid.nx > 1:
            raise ValueError(
                f"repair_tails=True is for the homogeneous problem, but nx = {grid.nx}. "
                "Use nx=1 or repair_tails=False."
            )
        first, data = start.state.values, grid.as_data()
        return _set_up(self, equation, data, first, *operators(equation, grid))


@compiled_quickly
def _set_up(
    method: IMEX,
    equation: Equation,
    grid: Grid,
    f: Array,
    measure: VelocityQuadrature,
    collision: Array,
) -> "_Scheme":
    repair = _TailRepair(equation.s, grid.v / equation.thermal_speed, measure.weights)
    unit = unit_of(f, method.dtype)
    initial = parity.fold(grid.to_modes(f / unit)).astype(method.dtype)
    return _Scheme(
        initial, measure, unit, equation, grid, collision, repair if method.repair_tails else None
    )


class _TailRepair(eqx.Module):
    """Replaces each tail of f, from its first value ≤ 0 on, by a power law, and keeps the mass.

    Attributes:
        v: the nodes, in thermal speeds.
    """

    s: Scalar
    v: Float[Array, " nv"]
    weights: Float[Array, " nv"]

    def __call__(self, f: Float[Array, " nv"]) -> Float[Array, " nv"]:
        index, peak = jnp.arange(f.size), jnp.argmax(f)
        # The unbroken run of positive values around the peak stays; its ends anchor the tails.
        first = jnp.where((f <= 0) & (index < peak), index + 1, 0).max()
        last = jnp.where((f <= 0) & (index > peak), index - 1, f.size - 1).min()
        anchor = jnp.clip(index, first, last)
        # Speeds count from the peak, so that a tail decays on both sides of a beam too.
        distance = 1 + jnp.abs(self.v - self.v[peak])
        repaired = f[anchor] * (distance[anchor] / distance) ** (1 + 2 * self.s)
        return repaired * (matmul(f, self.weights) / matmul(repaired, self.weights))


class _Step(eqx.Module):
    transport: parity.Factor
    collide: parity.Blocks
    repair: _TailRepair | None

    def __call__(self, state: parity.Folded) -> parity.Folded:
        state = parity.apply(self.collide, parity.total(parity.multiply(self.transport, state)))
        if self.repair is None:
            return state
        f = parity.unfold(state, self.repair.v.size)[0].real
        return parity.fold(self.repair(f.astype(float))[None]).astype(state.dtype)


class _Scheme(CollocationScheme):
    initial: parity.Folded
    measure: VelocityQuadrature
    unit: Scalar
    equation: Equation
    grid: Grid
    collision: Float[Array, "nv nv"]
    repair: _TailRepair | None

    def step(self, dt: Scalar) -> _Step:
        equation, k, v = self.equation, self.grid.wavenumbers[:, None], self.grid.v
        a, phase = equation.collision_time / dt, equation.eps * dt / equation.delta * k * v
        transport = parity.factor(jnp.exp(-1j * phase), self.initial.dtype)
        collide = parity.blocks(resolvent(self.collision, a, self.measure))
        return _Step(transport, collide.astype(self.initial.dtype), self.repair)

    def observe(self, state: parity.Folded, with_f: bool) -> Fields:
        f = parity.unfold(self.unit * state.astype(float), self.grid.nv)
        fields = {"density": (f * self.measure.weights).sum(-1)} | ({"f": f} if with_f else {})
        return jax.tree.map(self.grid.from_modes, fields)

    def final(self, state: parity.Folded) -> Nodal:
        return Nodal(self.distribution(state), self.equation.s)

    def checks(self, plan: Schedule) -> list[Check]:
        ratio = max_abs(plan.sizes * (plan.counts > 0)) / self.equation.collision_time
        resolved = Check(
            (ratio < _LONGEST_STEP) | (self.grid.nx == 1),
            ratio,
            "friction·dt/eps^(2s) = {value:.3g}, but IMEX is accurate only when a step is much "
            "shorter than the collision time. Lower dt, or use Exact() or MicroMacro.",
        )
        return [resolved]
