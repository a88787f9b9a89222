"""The asymptotic-preserving scheme of Xu and Wang (arXiv:2103.08848)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from .. import arguments
from ..arguments import Scalar
from ..checks import Check
from ..grid import Grid
from ..initial import Start
from ..precision import matmul, real_product
from ..problem import Equation
from ..special import abs_power
from ..stepping.schedule import Schedule
from ..stepping.scheme import Fields, Scheme
from ..velocity import parity
from ..velocity.collision import Measure, collision_matrix, resolvent
from ..velocity.nodal import Nodal
from .collocation import CollocationMethod, CollocationScheme


class MicroMacro(CollocationMethod):
    """The first-order asymptotic-preserving scheme for f = ηM + g, with η = h(x + εv).

    With a = ε^{2s}/dt, collision matrix P and source S h = −I(η, M), a step in each mode k is

        (a + γ − P) g* = a g + S h,    (d + iεkv) g' = a g*,    (1 + dt |k|^{2s}) h' = h.

    It is accurate for a ≫ γ (kinetic) and for a ≪ γ (diffusive), and poor in between.

    Args:
        dt: the longest step.
        gamma: the shift γ ≥ 0 that the collision step adds and the transport step takes back.
        stabilize: use d = a²/(a+γ) + γ³/(a+γ)². False gives the published d = a − γ, which has
            the same order and the same limit but is unstable near a = γ.
    """

    dt: float = eqx.field(static=True)
    gamma: Scalar
    stabilize: bool = eqx.field(static=True)

    def __init__(self, dt: float, gamma: ArrayLike = 1.0, stabilize: bool = True) -> None:
        self.dt = arguments.positive("dt", dt)
        self.gamma = arguments.physical("gamma", gamma)
        self.stabilize = arguments.flag("stabilize", stabilize)

    def input_checks(self, equation: Equation, start: Start) -> list[Check]:
        own = arguments.in_range("gamma", self.gamma)
        return [own, *super().input_checks(equation, start)]

    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> Scheme:
        return _Scheme(self, equation, grid, start)


class Parts(NamedTuple):
    """The Fourier modes in x of h and of g."""

    macro: Complex[Array, " nk"]
    micro: parity.Folded


class _Step(eqx.Module):
    collide: parity.Blocks
    transport: parity.Factor
    source: parity.Factor
    decay: Float[Array, " nk"]

    def __call__(self, state: Parts) -> Parts:
        macro, micro = state
        micro = parity.multiply(self.transport, parity.apply(self.collide, micro))
        micro += parity.multiply(self.source, parity.constant(macro))
        return Parts(self.decay * macro, micro)


class _Scheme(CollocationScheme):
    method: MicroMacro
    equation: Equation
    grid: Grid
    measure: Measure
    collision: Float[Array, "nv nv"]
    shift: Complex[Array, "nk nv"]
    initial: Parts

    def __init__(self, method: MicroMacro, equation: Equation, grid: Grid, start: Start) -> None:
        self.method, self.equation, self.grid = method, equation, grid
        self.measure = Measure(equation.s, grid)
        self.collision = collision_matrix(equation.s, grid, self.measure)
        self.shift = jnp.exp(1j * self._streaming)
        assert isinstance(start.state, Nodal)
        f, macro = start.state.values, start.state.macro
        h = grid.to_modes(matmul(f, self.measure.weights) if macro is None else macro)
        self.initial = Parts(h, parity.fold(grid.to_modes(f) - h[:, None] * self._carrier))

    @property
    def _streaming(self) -> Float[Array, "nk nv"]:
        """εkv."""
        return self.equation.eps * self.grid.wavenumbers[:, None] * self.grid.v

    @property
    def _carrier(self) -> Complex[Array, "nk nv"]:
        """ηM for h = exp(ikx)."""
        return self.shift * self.measure.equilibrium

    def step(self, dt: Scalar) -> _Step:
        delta, gamma, streaming = self.equation.delta, self.method.gamma, self._streaming
        a = delta / dt
        rates = abs_power(self.grid.wavenumbers, 2 * self.equation.s)
        collide = resolvent(self.collision, a + gamma, self.measure) / (a + gamma)
        d = a**2 / (a + gamma) + gamma**3 / (a + gamma) ** 2 if self.method.stabilize else a - gamma
        transport = a * (d - 1j * streaming) / (d**2 + streaming**2)
        # S is what ηM leaves over in the discrete equation. The product formula for I(η, M) has
        # the same limit, but needs (−Δ)^s η, and the grid cannot hold η, which never decays.
        carrier = self._carrier
        source = real_product(carrier, self.collision.T)
        source += (delta * rates[:, None] - 1j * streaming) * carrier
        # At k = 0 that is P M = 0. Its round-off would be a steady source of mass.
        source *= self.grid.wavenumbers[:, None] > 0
        return _Step(
            parity.blocks(a * collide),
            parity.factor(transport),
            parity.factor(transport * real_product(source, collide.T)),
            1 / (1 + dt * rates),
        )

    def observe(self, state: Parts, with_f: bool) -> Fields:
        macro = state.macro[:, None]
        modes = macro * self._carrier + parity.unfold(state.micro, self.grid.nv)
        fields = {"density": self.grid.from_modes((modes * self.measure.weights).sum(-1))}
        if with_f:
            fields["f"] = self.grid.from_modes(modes)
            fields["eta"] = self.grid.from_modes(macro * self.shift)
        return fields

    def final(self, state: Parts) -> Nodal:
        return Nodal(self.distribution(state), self.equation.s, self.grid.from_modes(state.macro))

    def checks(self, plan: Schedule) -> list[Check]:
        idle = plan.counts.sum() == 0
        a, gamma = self.equation.delta / plan.sizes, self.method.gamma
        ratio = (a / gamma)[jnp.argmin(jnp.abs(jnp.log(a / gamma)))]
        checks = [
            Check(
                idle | (a + gamma > 1e-9).all(),
                (a + gamma).min(),
                "eps^(2s)/dt + gamma = {value:.1e}, and the collision step divides round-off by "
                "it. Use gamma = 1.",
                fatal=True,
            ),
            Check(
                idle | (ratio < 0.101) | (ratio > 9.9),
                ratio,
                "eps^(2s)/(gamma·dt) = {value:.3g} is near 1, between MicroMacro's two regimes, "
                "where its accuracy is poor (errors of 10% and more). Use Exact(), or a dt that "
                "puts this ratio above 10 or below 0.1.",
            ),
        ]
        if not self.method.stabilize:
            per_step = jnp.maximum(a**2 / jnp.abs(a**2 - gamma**2), 1.0)
            decades = jnp.where(plan.counts > 0, plan.counts * jnp.log10(per_step), 0.0).sum()
            message = (
                "With stabilize=False this run would blow up: the published transport step "
                "divides by eps^(2s)/dt − gamma, and here multiplies the mass of g by "
                "10^{value:.3g}. Use stabilize=True or Exact()."
            )
            checks.append(Check(decades < 1, decades, message, fatal=True))
        return self.measure.checks() + checks
