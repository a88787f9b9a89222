"""`MicroMacro`: the asymptotic-preserving scheme with a micro-macro split.

Source: Xu and Wang, arXiv:2103.08848. Derivations: "The paper's scheme".
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..model.features import Feature
from ..model.grid import Grid
from ..model.parameters import in_range, physical
from ..model.problem import Equation
from ..model.state import Fields
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support import arguments
from ..support.arguments import Scalar
from ..support.arrays import xp
from ..support.checks import Check
from ..support.compilation import compiled_quickly
from ..support.precision import matmul, real_product
from ..support.special import abs_power
from ..velocity import parity
from ..velocity.collision import VelocityQuadrature, resolvent
from ..velocity.nodal import Nodal
from .collocation import CollocationMethod, CollocationScheme, operators, precision, unit_of
from .initial import Start
from .scope import Scope

# The kinetic regime is a/γ ≥ 10 and the diffusive one a/γ ≤ 0.1, less a margin for round-off.
_REGIME_RATIO = 9.9
_SMALLEST_SHIFT = 1e-9  # Dividing round-off by less would leave under seven digits.


class MicroMacro(CollocationMethod):
    """The first-order asymptotic-preserving scheme for f = ηM + g, with η = h(x + εv).

    With a = ε^{2s}/dt and the collision matrix P, the paper's three steps are, in each mode k,

        1. collisions:  (a + γ − P) g* = a g − I(η, M)
        2. transport:   (d + iεkv) g' = a g*
        3. diffusion:   (1 + dt |k|^{2s}) h' = h

    It is accurate for a ≫ γ (kinetic) and for a ≪ γ (diffusive), and poor in between. With a
    friction ν and a noise D, the equation is divided by ν: ε^{2s}/ν takes the place of ε^{2s}, ε/ν
    that of ε, and D|k/ν|^{2s} that of |k|^{2s}.

    Args:
        dt: the longest step.
        gamma: the shift γ ≥ 0 that the collision step adds and the transport step takes back.
        stabilize: use d = a²/(a+γ) + γ³/(a+γ)². False gives the published d = a − γ, which has
            the same order and the same limit but is unstable near a = γ.
        dtype: "float32" takes the steps in single precision, which is faster. The set-up and the
            result stay in float64. It warns when round-off nears the error of the scheme.
    """

    scope = Scope(
        takes=frozenset({Feature.RATES}),
        call="MicroMacro(dt)",
        only_for="ε^{2s} ≫ ν·dt or ≪ ν·dt",
        error_in_time="first order",
        use="The scheme of Xu and Wang",
    )

    dt: float = eqx.field(static=True)
    gamma: Scalar
    stabilize: bool = eqx.field(static=True)
    dtype: str = eqx.field(static=True)

    def __init__(
        self, dt: float, gamma: ArrayLike = 1.0, stabilize: bool = True, *, dtype: str = "float64"
    ) -> None:
        self.dt = arguments.positive("dt", dt)
        self.gamma = physical("gamma", gamma)
        self.stabilize = arguments.flag("stabilize", stabilize)
        self.dtype = precision(dtype)

    def input_checks(self, equation: Equation, start: Start) -> list[Check]:
        own = in_range("gamma", self.gamma)
        return [own, *super().input_checks(equation, start)]

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Nodal], end: Scalar, with_f: bool
    ) -> Scheme:
        return _set_up(self, equation, grid.as_data(), start.state, *operators(equation, grid))


class Parts(NamedTuple):
    """The Fourier modes in x of h and of g. Only g is ever in float32."""

    macro: Complex[Array, " nk"]
    micro: parity.Folded


class CollisionStep(eqx.Module):
    """Step 1: g* = (a + γ − P)^{−1} a g, to which `Interaction` adds its share."""

    blocks: parity.Blocks

    def __call__(self, g: parity.Folded) -> parity.Folded:
        return parity.apply(self.blocks, g)


class TransportStep(eqx.Module):
    """Step 2: g' = a g*/(d + iεkv).

    A step is bound by memory, so the factor is stored as real·(1 + i·slope·v).
    """

    real: Float[Array, "nk half"]
    slope: Float[Array, "nk 1"]
    v: Float[Array, " half"]

    def __call__(self, g_star: parity.Folded) -> parity.Planes:
        return parity.multiply(parity.Factor(self.real, self.real * self.slope * self.v), g_star)


class Interaction(eqx.Module):
    """The share of g' that comes from −I(η, M).

    That is a fixed array times h in each mode, so it is taken through steps 1 and 2 in advance.
    """

    factor: parity.Factor

    def __call__(self, h: Complex[Array, " nk"]) -> parity.Planes:
        return parity.scaled(self.factor, h)


class DiffusionStep(eqx.Module):
    """Step 3: h' = h/(1 + dt |k|^{2s})."""

    factor: Float[Array, " nk"]

    def __call__(self, h: Complex[Array, " nk"]) -> Complex[Array, " nk"]:
        return self.factor * h


class _Step(eqx.Module):
    collide: CollisionStep
    transport: TransportStep
    interact: Interaction
    diffuse: DiffusionStep

    def __call__(self, state: Parts) -> Parts:
        h, g = state
        g_star = self.collide(g)  # Step 1
        g = parity.total(self.transport(g_star), self.interact(h))  # Step 2
        h = self.diffuse(h)  # Step 3
        return Parts(h, g)


class _Scheme(CollocationScheme):
    method: MicroMacro
    equation: Equation
    grid: Grid
    measure: VelocityQuadrature
    collision: Float[Array, "nv nv"]
    shift: Complex[Array, "nk nv"]
    unit: Scalar
    initial: Parts

    def __init__(
        self,
        method: MicroMacro,
        equation: Equation,
        grid: Grid,
        first: Nodal,
        measure: VelocityQuadrature,
        collision: Array,
    ) -> None:
        self.method, self.equation, self.grid = method, equation, grid
        self.measure, self.collision = measure, collision
        self.shift = jnp.exp(1j * self.streaming)
        f, macro = first.values, first.macro
        h = grid.to_modes(matmul(f, self.measure.weights) if macro is None else macro)
        g = parity.fold(grid.to_modes(f) - h[:, None] * self._eta_times_m)
        self.unit = unit_of(f, method.dtype)
        self.initial = Parts(h / self.unit, (g / self.unit).astype(method.dtype))

    @property
    def streaming(self) -> Float[Array, "nk nv"]:
        """εkv/ν."""
        return self._eps_k * self.grid.v

    @property
    def _eps_k(self) -> Float[Array, "nk 1"]:
        return self.equation.eps / self.equation.friction * self.grid.wavenumbers[:, None]

    @property
    def _eta_times_m(self) -> Complex[Array, "nk nv"]:
        """ηM for h = exp(ikx)."""
        return self.shift * self.measure.equilibrium

    @property
    def diffusion_rates(self) -> Float[Array, " nk"]:
        """D|k/ν|^{2s}."""
        return self.equation.diffusivity * abs_power(self.grid.wavenumbers, 2 * self.equation.s)

    @property
    def interaction(self) -> Complex[Array, "nk nv"]:
        """I(η, M) for h = exp(ikx), as the residual of ηM in the discrete equation.

        The paper's product formula has the same limit, but it needs (−Δ)^s η, and the grid cannot
        hold η, which never decays.
        """
        rates = self.equation.collision_time * self.diffusion_rates[:, None] - 1j * self.streaming
        residual = real_product(self._eta_times_m, self.collision.T) + rates * self._eta_times_m
        # At k = 0 that is P M = 0. Its round-off would be a steady source of mass.
        return -residual * (self.grid.wavenumbers[:, None] > 0)

    def step(self, dt: Scalar) -> _Step:
        a, gamma, dtype = self.equation.collision_time / dt, self.method.gamma, self.method.dtype
        inverse = resolvent(self.collision, a + gamma, self.measure) / (a + gamma)
        published, stabilized = a - gamma, a**2 / (a + gamma) + gamma**3 / (a + gamma) ** 2
        d = stabilized if self.method.stabilize else published
        factor, half = a * (d - 1j * self.streaming) / (d**2 + self.streaming**2), self.grid.nv // 2
        transport = factor.real[:, half:], -self._eps_k / d, self.grid.v[half:]
        return _Step(
            CollisionStep(parity.blocks(a * inverse).astype(dtype)),
            TransportStep(*(jnp.asarray(each, dtype) for each in transport)),
            Interaction(parity.factor(factor * real_product(-self.interaction, inverse.T), dtype)),
            DiffusionStep(1 / (1 + dt * self.diffusion_rates)),
        )

    def observe(self, state: Parts, with_f: bool) -> Fields:
        macro, micro = self.unit * state.macro[:, None], self.unit * state.micro.astype(float)
        modes = macro * self._eta_times_m + parity.unfold(micro, self.grid.nv)
        fields = {"density": self.grid.from_modes((modes * self.measure.weights).sum(-1))}
        if with_f:
            fields["f"] = self.grid.from_modes(modes)
            fields["eta"] = self.grid.from_modes(macro * self.shift)
        return fields

    def final(self, state: Parts) -> Nodal:
        macro = self.grid.from_modes(self.unit * state.macro)
        return Nodal(self.distribution(state), self.equation.s, macro)

    def checks(self, plan: Schedule) -> list[Check]:
        idle = plan.counts.sum() == 0
        a, gamma = self.equation.collision_time / plan.sizes, self.method.gamma
        # Of all the intervals, the one whose a/γ is nearest to 1 is the least accurate.
        ratio = (a / gamma)[xp.argmin(abs(xp.log(a / gamma)))]
        checks = [
            Check(
                idle | (a + gamma > _SMALLEST_SHIFT).all(),
                (a + gamma).min(),
                "eps^(2s)/(friction·dt) + gamma = {value:.1e} is too small: the collision step "
                "divides by it, so round-off would spoil the result. Use gamma = 1.",
                fatal=True,
            ),
            Check(
                idle | (ratio < 1 / _REGIME_RATIO) | (ratio > _REGIME_RATIO),
                ratio,
                "eps^(2s)/(friction·gamma·dt) = {value:.3g} is near 1, between MicroMacro's two "
                "regimes, where its accuracy is poor (errors of 10% and more). Use Exact(), or a "
                "dt that puts this ratio above 100 or below 0.1.",
            ),
        ]
        if not self.method.stabilize:
            per_step = xp.maximum(a**2 / abs(a**2 - gamma**2), 1.0)
            decades = xp.where(plan.counts > 0, plan.counts * xp.log10(per_step), 0.0).sum()
            message = (
                "With stabilize=False this run would blow up: the published transport step "
                "divides by eps^(2s)/(friction·dt) − gamma, and here amplifies errors by a "
                "factor of 10^{value:.3g}. Use stabilize=True or Exact()."
            )
            checks.append(Check(decades < 1, decades, message, fatal=True))
        return checks


_set_up = compiled_quickly(_Scheme)
