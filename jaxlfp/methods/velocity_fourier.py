"""The equation with a force, solved for the transform of f in v."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..initial import Start, reaches_far_enough, spectral_start
from ..integrals.panels import Panels
from ..model.features import FORCES, NUMBERS
from ..model.footprint import FLOAT_BYTES
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..stepping import runge_kutta
from ..stepping.resolution import resolved_by_nx
from ..stepping.schedule import Schedule
from ..stepping.scheme import AdaptiveScheme, Fields
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.special import largest, quotient, relative
from ..transforms import layout
from ..transforms.extent import covering_panels, reach
from ..transforms.layout import Values
from ..transforms.sampled import tabulation_bytes
from ..transforms.spectrum import Spectrum, Table
from ..transforms.transport import Sweep
from ..velocity.equilibrium import has_equilibrium
from .base import Scope
from .control import ControlledMethod

# Where dt ≫ ε^{2s} the drift in f lags by a step, an error of first order that the density does not
# share. So f is held to 100 times the tolerance.
_SHARE_OF_F = 1 / 100
# Above these, the initial state, the panels and the range in ξ each draw a warning.
_POOR_START, _POOR_PANELS, _POOR_RANGE = 1e-6, 1e-4, 1e-5
# With a drift of this many thermal speeds, an f that is resolved this badly is refused.
_RUNAWAY_DRIFT, _RUNAWAY_ERROR = 1.5, 1e-3
# The explicit kick is stable for phases up to about 3 in a step. That limit binds only where the
# collisions would let it grow by more than e^30, which lifts round-off to the size of f.
_STABLE_PHASE, _HARMLESS_GROWTH = 3, 30
_MARGIN = 1.01  # It keeps the largest εk inside the last panel, and off its edge.


class VelocityFourier(ControlledMethod):
    """Third-order steps for f̂(k, ξ), accurate for every ε, with any force.

        ε^{2s} ∂t f̂ + (νξ − εk) ∂ξ f̂ + D|ξ|^{2s} f̂ = −i ε^{2s−1} ξ (E f)^

    The left side is implicit and the force explicit. The density depends only on |ξ| ≤ ε·max k/ν,
    so `save="density"` solves only there, and holds for every s. For f, the drift ε^{2s−1}E/ν must
    not be much above the thermal speed unless the steps are short, which rules out s < ½ with a
    small ε.

    Args:
        dt: the longest step. With None, the step is chosen to meet `tolerance`.
        tolerance: the relative error in the density from the time step. A saved f is held to 100
            times this.
        panels: the number of polynomial panels on ξ ≥ 0. Time and memory grow in proportion.
        xi_max: the range in ξ, which resolves velocities down to about 1/xi_max. With None it is
            estimated from the problem.
        refine: as for `Exact`, for the quadrature of the initial state.
        max_steps: the most steps that the choice of step may try.
    """

    scope = Scope(
        takes=FORCES | NUMBERS,
        call="VelocityFourier()",
        error_in_time="third order, controlled",
        use="Other forces on a periodic domain",
    )

    panels: int = eqx.field(static=True)
    xi_max: float | None = eqx.field(static=True)
    refine: int = eqx.field(static=True)

    def __init__(
        self,
        dt: float | None = None,
        *,
        tolerance: float = 1e-6,
        panels: int = 20,
        xi_max: float | None = None,
        refine: int = 1,
        max_steps: int = 20_000,
        jumps: Any = (),
    ) -> None:
        super().__init__(dt, tolerance, max_steps, jumps)
        self.panels = arguments.count("panels", panels, least=4)
        self.xi_max = None if xi_max is None else arguments.positive("xi_max", xi_max)
        self.refine = arguments.count("refine", refine, least=1)

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        nodes = self.panels * Panels.order
        sampling = self.refine * super().working_bytes(grid, with_f)
        # Inverting a panel's matrix holds it beside the identity, in about four copies.
        factors = FLOAT_BYTES * 8 * grid.nx * nodes * Panels.order
        return sampling + tabulation_bytes(grid, self.refine, nodes) + factors

    def start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, _POOR_START, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> "_Scheme":
        spectrum = start.state
        extent = self.xi_max or reach(spectrum, grid, equation, end - start.time)
        # Every flow leaves the range |ξ| ≤ ε·max k/ν, so nothing outside it can reach the density.
        least, most = math.pi / grid.lx, _MARGIN * max(grid.wavenumbers[-1], math.pi / grid.lx)
        smallest, closed = (quotient(equation.eps * k, equation.friction) for k in (least, most))
        extent = jnp.asarray(extent) if with_f else jnp.minimum(extent, closed)
        panels = covering_panels(extent, smallest, self.panels)
        table = spectrum.tabulated(panels)
        zero = jnp.zeros(())
        initial = Progress(start.time, layout.from_modes(table.values, grid.nx), zero, zero)
        nyquist = largest(table.values[(grid.nx + 1) // 2 :])
        kick_rate = layout.paired(grid.nx) * panels.nodes[:, None] / equation.eps
        start_checks = [reaches_far_enough(spectrum, not with_f), spectrum.has_density_in_v()]
        return _Scheme(
            initial,
            equation,
            grid,
            panels,
            kick_rate=jnp.broadcast_to(kick_rate, initial.values.shape).ravel(),
            cuts_the_density=extent < closed,
            dropped=relative(nyquist, largest(table.values)),
            start_checks=jax.tree.map(jnp.asarray, start_checks),
            with_f=with_f,
        )


class Progress(NamedTuple):
    """f̂ at time `t`.

    Attributes:
        past_range: the size of what has left the range in ξ and has not yet decayed.
        brought_back: a bound on how much of that the force would have brought back.
    """

    t: Scalar
    values: Values
    past_range: Scalar
    brought_back: Scalar


class _Step(eqx.Module):
    scheme: "_Scheme"
    sweep: Sweep
    dt: Scalar

    def __call__(self, state: Progress) -> Progress:
        scheme, dt = self.scheme, self.dt
        values = runge_kutta.advance(state.values, state.t, dt, scheme.kick, self.sweep)
        return Progress(state.t + dt, values, *self._losses(state))

    def _losses(self, state: Progress) -> tuple[Scalar, Scalar]:
        scheme, dt, state = jax.lax.stop_gradient((self.scheme, self.dt, state))
        equation, edge = scheme.equation, scheme.panels.edges[-1]
        decay = jnp.exp(-dt * equation.noise * (edge / equation.eps) ** (2 * equation.s))
        past_range = jnp.maximum(state.past_range * decay, layout.size_at_the_end(state.values))
        # Only the part of the force that varies in x turns one mode into another.
        turning = dt * edge / equation.eps * jnp.ptp(scheme.field(state.t, state.values)) / 2
        all_there_is = jnp.maximum(past_range, state.brought_back)
        return past_range, jnp.minimum(state.brought_back + past_range * turning, all_there_is)


class _Scheme(AdaptiveScheme):
    """f̂ on panels in ξ.

    Attributes:
        kick_rate: ξ/ε at each value.
        cuts_the_density: the panels end short of the range on which the density depends.
        dropped: the relative size of the initial state's Nyquist mode, which is left out.
    """

    initial: Progress
    equation: Equation
    grid: Grid
    panels: Panels
    kick_rate: Array
    cuts_the_density: Array
    dropped: Scalar
    start_checks: list[Check]
    with_f: bool = eqx.field(static=True)

    order, short_run = runge_kutta.ORDER, 128

    def density(self, state: Progress) -> Float[Array, " nx"]:
        return self.grid.from_modes(layout.density(state.values))

    def field(self, t: Scalar, values: Values) -> Float[Array, " nx"]:
        return self.equation.force(t, layout.density(values), self.grid)

    def kick(self, t: Scalar, values: Values) -> Array:
        """−i (ξ/ε) (E f)^, flattened."""
        if self.equation.field is None:
            return jnp.zeros(values.size)
        return self.kick_rate * layout.times_minus_i(self.field(t, values), values).ravel()

    def step(self, dt: Scalar) -> _Step:
        k = 2 * math.pi * np.fft.fftfreq(self.grid.nx, self.grid.dx)
        a = self.equation.delta / (runge_kutta.DIAGONAL * dt)
        return _Step(self, Sweep(self.panels, self.equation.eps * k, self.equation, a), dt)

    def observe(self, state: Progress, with_f: bool) -> Fields:
        table = self.final(state)
        panels, values, frozen = jax.lax.stop_gradient((self.panels, table.values, state))
        if with_f:
            cut_off = jnp.maximum(frozen.past_range, layout.size_at_the_end(frozen.values))
        else:
            cut_off = frozen.brought_back * self.cuts_the_density
        records = {
            "density": self.grid.from_modes(layout.density(state.values)),
            "E": self.field(state.t, state.values),
            "roughness": panels.roughness(panels.coefficients(values)),
            "cut_off": relative(cut_off, layout.size_at_zero(frozen.values)),
            "mode_sizes": self._norms(values) if with_f else jnp.abs(values[:, 0, 0, 0]),
        }
        return records | ({"frames": table.values} if with_f else {})

    def distribution(self, state: Progress) -> Float[Array, "nx nv"]:
        return self._on_grid(self.final(state).values)

    def final(self, state: Progress) -> Table:
        return Table(self.panels, layout.to_modes(state.values), partial=not self.with_f)

    def difference(self, one: Fields, other: Fields) -> Float[Array, " nt"]:
        error = super().difference(one, other)
        if not self.with_f:
            return error
        # The integral of |f̂| bounds f.
        change, size = (
            self._norms(z).sum(-1) for z in (one["frames"] - other["frames"], one["frames"])
        )
        return jnp.maximum(error, _SHARE_OF_F * relative(change, size))

    def checks(self, plan: Schedule) -> list[Check]:
        return self.start_checks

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

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        fields = {name: records[name] for name in ("density", "E")}
        if self.with_f:
            fields |= {"frames": records["frames"], "f": jax.vmap(self._on_grid)(records["frames"])}
        roughness, cut = largest(records["roughness"]), largest(records["cut_off"])
        forced = self.equation.field is not None
        in_x = resolved_by_nx(records["mode_sizes"] * forced, self.grid, self.dropped)
        equation = self.equation
        drift = largest(records["E"]) * equation.collision_time / equation.eps
        drift = jnp.where(has_equilibrium(equation).holds, drift / equation.thermal_speed, 0.0)
        runaway = self.with_f & (equation.s < 0.5) & (drift > _RUNAWAY_DRIFT)
        return fields, [
            Check(
                ~runaway | (jnp.maximum(in_x.value, roughness) < _RUNAWAY_ERROR),
                drift,
                "For s < 1/2 the drift eps^(2s−1)·E grows as eps shrinks. Here it is {value:.3g} "
                "thermal speeds, and the grid cannot resolve the f that it makes. Use "
                'save="density", which does '
                "not depend on it, or raise nx and VelocityFourier(panels=...).",
                fatal=True,
            ),
            in_x,
            Check(
                roughness < _POOR_PANELS,
                roughness,
                "The panels in ξ resolve the solution only to {value:.1e}: it has structure at "
                "large |v|. Raise VelocityFourier(panels=...).",
                in_v=True,
            ),
            Check(
                cut < _POOR_RANGE,
                cut,
                "The range in ξ is too narrow for this run: {value:.1e} of the solution is in "
                "finer structure in v. Raise VelocityFourier(xi_max=...), and panels with it.",
                in_v=True,
            ),
        ]

    def _norms(self, values: Complex[Array, "... 2 panels order"]) -> Array:
        weights = self.panels.halves[:, None] * self.panels.rule.weights
        return (jnp.abs(values) * jax.lax.stop_gradient(weights)).sum((-3, -2, -1))

    def _on_grid(self, values: Array) -> Float[Array, "nx nv"]:
        return self.grid.from_modes(Table(self.panels, values).modes_at(self.grid, self.grid.v)[0])
