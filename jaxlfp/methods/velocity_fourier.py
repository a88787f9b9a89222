"""The equation with a force, solved for the transform of f in v."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .. import arguments
from ..arguments import Scalar
from ..checks import Check
from ..grid import Grid
from ..initial import Start, spectral_start
from ..problem import Equation, Problem
from ..special import largest, relative
from ..stepping import runge_kutta
from ..stepping.resolution import resolved_by_nx
from ..stepping.scheme import ControlledScheme, Fields
from ..transforms import layout
from ..transforms.extent import covering_panels, reach
from ..transforms.layout import Values
from ..transforms.panels import Panels
from ..transforms.spectrum import Spectrum, Table
from ..transforms.transport import Sweep
from .control import ControlledMethod

# Where dt ≫ ε^{2s} the drift in f lags by a step, an error of first order that the density does not
# share. So f is held to 100 times the tolerance.
_SHARE_OF_F = 1 / 100


class VelocityFourier(ControlledMethod):
    """Third-order steps for f̂(k, ξ), accurate for every ε, with any force.

        ε^{2s} ∂t f̂ + (ξ − εk) ∂ξ f̂ + |ξ|^{2s} f̂ = −i ε^{2s−1} ξ (E f)^

    The left side is implicit and the force explicit. The density depends only on |ξ| ≤ ε·max k, so
    `save="density"` solves only there, and holds for every s. For f, the drift ε^{2s−1}E must not
    be much above 1 unless the steps are short, which rules out s < ½ with a small ε.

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
    ) -> None:
        super().__init__(dt, tolerance, max_steps)
        self.panels = arguments.count("panels", panels, least=4)
        self.xi_max = None if xi_max is None else arguments.positive("xi_max", xi_max)
        self.refine = arguments.count("refine", refine, least=1)

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        sampling = super().working_bytes(grid, with_f) + 500_000 * self.panels
        return self.refine * sampling + 16_000 * self.panels * grid.nx

    def start(self, problem: Problem, grid: Grid) -> Start:
        return spectral_start(problem, grid, 1e-6, self.refine)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> "_Scheme":
        assert isinstance(start.state, Spectrum)
        spectrum = start.state
        extent = self.xi_max or reach(spectrum, grid, equation.s, equation.eps, end - start.time)
        # Every flow leaves the range |ξ| ≤ ε·max k, so nothing outside it can reach the density.
        closed = 1.01 * equation.eps * max(grid.wavenumbers[-1], math.pi / grid.lx)
        extent = jnp.asarray(extent) if with_f else jnp.minimum(extent, closed)
        panels = covering_panels(extent, equation.eps * math.pi / grid.lx, self.panels)
        table = spectrum.tabulated(panels)
        zero = jnp.zeros(())
        initial = Progress(start.time, layout.from_modes(table.values, grid.nx), zero, zero)
        unpaired = largest(table.values[(grid.nx + 1) // 2 :])
        unpaired = relative(unpaired, largest(table.values))
        rate = layout.paired(grid.nx) * panels.nodes[:, None] / equation.eps
        rate = jnp.broadcast_to(rate, initial.values.shape).ravel()
        return _Scheme(initial, equation, grid, panels, rate, extent < closed, unpaired, with_f)


class Progress(NamedTuple):
    """f̂ at time `t`.

    `lost` is the size of what has left the range in ξ and not yet decayed, and `returned` bounds
    how much of that the force could have brought back.
    """

    t: Scalar
    values: Values
    lost: Scalar
    returned: Scalar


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
        decay = jnp.exp(-dt * (edge / equation.eps) ** (2 * equation.s))
        lost = jnp.maximum(state.lost * decay, largest(state.values[:, -1, :, -1]))
        # Only the part of the force that varies in x turns one mode into another.
        turning = dt * edge / equation.eps * jnp.ptp(scheme.field(state.t, state.values)) / 2
        return lost, jnp.minimum(state.returned + lost * turning, jnp.maximum(lost, state.returned))


class _Scheme(ControlledScheme):
    initial: Progress
    equation: Equation
    grid: Grid
    panels: Panels
    rate: Array
    open_ended: Array
    unpaired: Scalar
    with_f: bool = eqx.field(static=True)

    def field(self, t: Scalar, values: Values) -> Float[Array, " nx"]:
        return self.equation.force(t, layout.density(values), self.grid)

    def kick(self, t: Scalar, values: Values) -> Array:
        """−i (ξ/ε) (E f)^, flattened."""
        if self.equation.field is None:
            return jnp.zeros(values.size)
        return self.rate * layout.times_minus_i(self.field(t, values), values).ravel()

    def step(self, dt: Scalar) -> _Step:
        k = 2 * math.pi * np.fft.fftfreq(self.grid.nx, self.grid.dx)
        a = self.equation.delta / (runge_kutta.DIAGONAL * dt)
        return _Step(self, Sweep(self.panels, self.equation.eps * k, self.equation.s, a), dt)

    def observe(self, state: Progress, with_f: bool) -> Fields:
        table, frozen = self.final(state), jax.lax.stop_gradient(state)
        size, panels = largest(frozen.values[:, 0, :, 0]), jax.lax.stop_gradient(self.panels)
        values = jax.lax.stop_gradient(table.values)
        edge = jnp.maximum(frozen.lost, largest(frozen.values[:, -1, :, -1]))
        records = {
            "density": self.grid.from_modes(layout.density(state.values)),
            "E": self.field(state.t, state.values),
            "roughness": panels.roughness(panels.coefficients(values)),
            "cut": relative(edge if with_f else frozen.returned * self.open_ended, size),
            "profile": self._norms(values) if with_f else jnp.abs(values[:, 0, 0, 0]),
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

    def lag(self) -> Scalar | None:
        return self.equation.delta / 2 if self.with_f and self.equation.field else None

    def longest_step(self) -> Array:
        if not self.with_f:
            return super().longest_step()
        # The kick grows by |ξ|·drift in a collision time, and the collisions damp by |ξ|^{2s}.
        equation, xi = self.equation, self.panels.edges[1:]
        force = largest(self.field(self.initial.t, self.initial.values))
        drift = force * equation.delta / equation.eps
        outgrows = (xi * drift - xi ** (2 * equation.s) / (2 * equation.s)).max() > 30
        return jnp.where(outgrows, 3 * equation.eps / (force * xi[-1]), jnp.inf)

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        fields = {name: records[name] for name in ("density", "E")}
        if self.with_f:
            fields |= {"frames": records["frames"], "f": jax.vmap(self._on_grid)(records["frames"])}
        roughness, cut = largest(records["roughness"]), largest(records["cut"])
        forced = self.equation.field is not None
        in_x = resolved_by_nx(records["profile"] * forced, self.grid, self.unpaired)
        drift = largest(records["E"]) * self.equation.delta / self.equation.eps
        runaway = self.with_f & (self.equation.s < 0.5) & (drift > 1.5)
        return fields, [
            Check(
                ~runaway | (jnp.maximum(in_x.value, roughness) < 1e-3),
                drift,
                "For s < 1/2 the drift eps^(2s−1)·E grows as eps shrinks. Here it is {value:.3g}, "
                'and the grid cannot resolve the f that it makes. Use save="density", which does '
                "not depend on it, or raise nx and VelocityFourier(panels=...).",
                fatal=True,
            ),
            in_x,
            Check(
                roughness < 1e-4,
                roughness,
                "The panels in ξ resolve the solution only to {value:.1e}: it has structure at "
                "large |v|. Raise VelocityFourier(panels=...).",
            ),
            Check(
                cut < 1e-5,
                cut,
                "The range in ξ is too narrow for this run: {value:.1e} of the solution is in "
                "finer structure in v. Raise VelocityFourier(xi_max=...), and panels with it.",
            ),
        ]

    def _norms(self, values: Complex[Array, "... 2 panels order"]) -> Array:
        weights = self.panels.halves[:, None] * self.panels.rule.weights
        return (jnp.abs(values) * jax.lax.stop_gradient(weights)).sum((-3, -2, -1))

    def _on_grid(self, values: Array) -> Float[Array, "nx nv"]:
        return self.grid.from_modes(Table(self.panels, values).modes_at(self.grid, self.grid.v)[0])
