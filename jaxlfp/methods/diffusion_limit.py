"""`DiffusionLimit`: a Fourier spectral method for the fractional diffusion equation at ε → 0.

Source for the limit: Cesbron, Mellet and Trivisa, Appl. Math. Lett. 25, 2344 (2012).
Derivations: "DiffusionLimit".
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..model.features import FORCES, IN_SPACE, LINEAR, ONLY_ON_A_LINE, Feature
from ..model.forces import push_and_stiffness
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.state import Fields, Outcome
from ..stepping import runge_kutta
from ..stepping.resolution import resolved_by_nx
from ..stepping.schedule import Schedule
from ..stepping.scheme import AdaptiveScheme
from ..support import arguments
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.host import detach, known, numpy_for, on_host
from ..support.precision import compiled_quickly, in_numpy_if_known
from ..support.special import abs_power
from ..transforms.spectrum import Mixture, Spectrum
from ..velocity.equilibrium import thermal_density
from .closed_form import ClosedFormMethod
from .control import ControlledMethod
from .initial import Start, spectral_start
from .open_line.propagators import DiffusionPropagator
from .open_line.solve import in_the_window, line_start, propagated
from .open_line.state import OpenLineState
from .scope import Scope

_TOLERANCE = 1e-5  # An initial state that is resolved worse than this draws a warning.


class DiffusionLimit(ClosedFormMethod, ControlledMethod):
    """∂t ρ + ∂x(Eρ/ν) + (D/ν^{2s}) (−Δx)^s ρ = 0, with f = ρ·M(v − ε^{2s−1}E/ν).

    With skew it is the fractional advection-dispersion equation. At the default friction of 1,
    `force` is then its velocity and `noise` its coefficient.

    For a uniform force or none, and on the open line, it is exact, and only `refine` has an effect,
    as for `Exact`. Otherwise it takes third-order steps, and `dt`, `tolerance`, `max_steps` and
    `jumps` are as for `VelocityFourier`. `Solution.f_at`, and a run that goes on from the result,
    then take f as ρM.
    """

    scope = Scope(
        takes=LINEAR | FORCES | IN_SPACE | {Feature.RATES, Feature.SKEW},
        not_together=(
            *ONLY_ON_A_LINE,
            (Feature.FORCE, Feature.OPEN),
            (Feature.FORCE, Feature.POINT),
            (Feature.PERIODIC_TRAP, Feature.POINT),
        ),
        call="DiffusionLimit()",
        only_for="the limit of small eps",
        error_in_time="none, or controlled",
        use="The limit equation",
    )

    propagator = DiffusionPropagator
    compiles_in_parts = True

    refine: int = eqx.field(static=True)

    def __init__(
        self,
        dt: float | None = None,
        *,
        tolerance: float = 1e-7,
        max_steps: int = 200_000,
        refine: int = 1,
        jumps: Any = (),
    ) -> None:
        ControlledMethod.__init__(self, dt, tolerance, max_steps, jumps)
        self.refine = arguments.count("refine", refine, least=1)

    def start(self, problem: Problem, grid: Grid) -> Start[Any]:
        if problem.boundary == "open":
            return line_start(problem, grid, DiffusionPropagator, _TOLERANCE, self.refine)
        return spectral_start(problem, grid, _TOLERANCE, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> "_Scheme":
        modes = _density_modes(start.state)
        return _Scheme(DensityModes(start.time, modes), equation, grid.as_data(), with_f)

    def inertia(self, equation: Equation) -> Scalar:
        return known(0.0)

    def takes_steps(self, equation: Equation) -> bool:
        return equation.field is not None and equation.linear is None

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Schedule, with_f: bool
    ) -> Outcome:
        elapsed = clock.times - on_host(start.time)
        if isinstance(start.state, OpenLineState):
            line = propagated(DiffusionPropagator, equation, start, elapsed[-1], self.refine)
            return in_the_window(line, equation, grid, elapsed, with_f)
        if self.takes_steps(equation):
            return super().run(equation, grid, start, clock, with_f)
        scheme = self.scheme(equation, grid, start, clock.times[-1], with_f)
        first, rates, equilibrium = _under_a_uniform_force(scheme)
        fields = _decayed(scheme.initial.values, rates, equilibrium, elapsed, grid.nx)
        last = first.at_frame(fields["frames"][-1])
        return Outcome(fields | equation.exact_force_fields(grid, len(elapsed)), last, [])


@compiled_quickly
def _density_modes(spectrum: Spectrum) -> Complex[Array, " nk"]:
    return spectrum(jnp.zeros((1, 1)))[:, 0]


@compiled_quickly
def _under_a_uniform_force(scheme: "_Scheme") -> tuple[Mixture, Array, Array | None]:
    """The first state in equilibrium, the rate at which each mode decays, and any M on the grid."""
    equation, first = scheme.equation, scheme.final(scheme.initial)
    push = push_and_stiffness(equation.linear)[0]
    return (
        dataclasses.replace(first, drifts=first.drifts + scheme.velocity(push)),
        scheme.rates + 1j * scheme.grid.wavenumbers * push / equation.friction,
        scheme.equilibrium(push) if scheme.with_f else None,
    )


@in_numpy_if_known
def _decayed(
    first: Array, rates: Array, equilibrium: Array | None, elapsed: Array, nx: int
) -> Fields:
    xp = numpy_for(first, rates, elapsed)
    modes = first * xp.exp(-rates * elapsed[:, None])
    fields = {"density": xp.fft.irfft(modes, nx, norm="forward"), "frames": modes[..., None]}
    if equilibrium is None:
        return fields
    return fields | {"f": fields["density"][..., None] * equilibrium}


class DensityModes(NamedTuple):
    """The Fourier modes of the density at time `t`."""

    t: Scalar
    values: Complex[Array, " nk"]


class _Step(eqx.Module):
    scheme: "_Scheme"
    dt: Scalar

    def __call__(self, state: DensityModes) -> DensityModes:
        scheme, dt = self.scheme, self.dt
        decay = 1 / (1 + runge_kutta.DIAGONAL * dt * scheme.rates)
        modes = runge_kutta.advance(state.values, state.t, dt, scheme.drift, lambda y: decay * y)
        return DensityModes(state.t + dt, modes)


class _Scheme(AdaptiveScheme):
    initial: DensityModes
    equation: Equation
    grid: Grid
    with_f: bool = eqx.field(static=True)

    order = runge_kutta.ORDER
    short_run = 4096  # This many of its cheap steps take less time than compiling step doubling.

    @property
    def rates(self) -> Inexact[Array, " nk"]:
        rates = self.equation.diffusivity * abs_power(self.grid.wavenumbers, 2 * self.equation.s)
        return self.equation.with_skew(rates, rates)

    def velocity(self, force: Any) -> Array:
        """The drift in v that a force keeps up."""
        return force * self.equation.mobility

    def equilibrium(self, force: Any) -> Float[Array, "... nv"]:
        return thermal_density(self.grid.v - self.velocity(force), self.equation)

    def drift(self, t: Scalar, modes: Complex[Array, " nk"]) -> Complex[Array, " nk"]:
        """−∂x(Eρ/ν). The derivative of the Nyquist cosine vanishes on the grid."""
        grid = self.grid
        speed = self.equation.force(t, modes, grid) / self.equation.friction
        flux = grid.to_modes(speed * grid.from_modes(modes))
        return flux * (-1j * grid.wavenumbers * (2 * np.arange(len(modes)) != grid.nx))

    def step(self, dt: Scalar) -> _Step:
        return _Step(self, dt)

    def density(self, state: DensityModes) -> Float[Array, " nx"]:
        return self.grid.from_modes(state.values)

    def observe(self, state: DensityModes, with_f: bool) -> Fields:
        return {
            "density": self.density(state),
            "E": self.equation.force(state.t, state.values, self.grid),
            "frames": state.values[:, None],
        }

    def distribution(self, state: DensityModes) -> Float[Array, "nx nv"]:
        return _local_equilibrium(self.observe(state, True), self)[0]["f"]

    def final(self, state: DensityModes) -> Mixture:
        medium = self.equation
        shape = jnp.zeros(()), medium.thermal_speed, medium.s, medium.skew
        return Mixture(state.values[:, None], *jax.tree.map(jnp.atleast_1d, shape))

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        f = over_times(_local_equilibrium, records, self)[0] if self.with_f else {}
        return records | f, [resolved_by_nx(abs(detach(records["frames"])[..., 0]), self.grid)]


def _local_equilibrium(record: Fields, scheme: _Scheme) -> tuple[Fields, list[Check]]:
    return {"f": record["density"][:, None] * scheme.equilibrium(record["E"][:, None])}, []
