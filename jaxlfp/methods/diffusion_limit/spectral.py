"""The limit equation without walls, by a Fourier spectral method.

Derivations: "DiffusionLimit".
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ...model.features import FORCES, MIXED, Feature
from ...model.forces import push_and_stiffness
from ...model.grid import Grid
from ...model.problem import Equation, Problem
from ...model.profiles import LocalEquilibrium
from ...model.state import Fields, Outcome
from ...stepping import runge_kutta
from ...stepping.scheme import AdaptiveScheme
from ...support import arguments
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.checks import Check
from ...support.chunks import over_times
from ...support.compilation import compiled_quickly, in_numpy_if_known
from ...support.special import max_abs, safe_divide
from ...transforms.drifting import DriftingEquilibrium
from ...transforms.spectrum import Mixture, Spectrum
from ...velocity.equilibrium import thermal_density
from ..closed_form import ClosedFormMethod
from ..control import ControlledMethod
from ..initial import Start, shapes_in_v, spectral_start
from ..open_line.propagators import DiffusionPropagator
from ..scope import Scope

_SCOPE = Scope(FORCES | MIXED | {Feature.RATES, Feature.SKEW})


class ClosedFormLimit(ClosedFormMethod):
    """`DiffusionLimit` for linear motion, where each mode decays at its own rate."""

    scope, propagator, shown_as = _SCOPE, DiffusionPropagator, "DiffusionLimit"

    refine: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, refine: int, tolerance: float) -> None:
        self.refine, self.tolerance = refine, tolerance

    @property
    def tolerance_in_x(self) -> float:
        return self.tolerance

    def periodic_start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, self.tolerance, self.refine, takes_partial=True)

    def on_a_periodic_line(
        self, equation: Equation, grid: Grid, start: Start, elapsed: Array, with_f: bool
    ) -> Outcome:
        scheme = _scheme(equation, grid, start, with_f)
        first, rates, equilibrium = _under_a_uniform_force(scheme)
        fields = _decayed_modes(scheme.initial.values, rates, equilibrium, elapsed, grid.nx)
        last = first.at_frame(fields["frames"][-1])
        return Outcome(fields | equation.exact_force_fields(grid, len(elapsed)), last, [])


class SteppedLimit(ControlledMethod):
    """`DiffusionLimit` for any force on a periodic line."""

    scope, propagator, shown_as = _SCOPE, DiffusionPropagator, "DiffusionLimit"
    max_refinements = ClosedFormLimit.max_refinements

    refine: int = eqx.field(static=True)

    def __init__(
        self, dt: float | None, tolerance: float, max_steps: int, refine: int, jumps: Any
    ) -> None:
        super().__init__(dt, tolerance, max_steps, jumps)
        self.refine = arguments.count("refine", refine, least=1)

    def start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, self.tolerance_in_x, self.refine, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start, end: Scalar, with_f: bool
    ) -> "SpectralScheme":
        return _scheme(equation, grid, start, with_f)

    def inertia(self, equation: Equation) -> Scalar:
        return xp.asarray(0.0)


def _scheme(equation: Equation, grid: Grid, start: Start, with_f: bool) -> "SpectralScheme":
    first = DensityModes(start.time, _density_modes(start.state), xp.asarray(0.0))
    return SpectralScheme(first, equation, grid.as_data(), with_f)


@compiled_quickly
def _density_modes(spectrum: Spectrum) -> Complex[Array, " nk"]:
    """The modes of the density."""
    return spectrum(jnp.zeros((1, 1)))[:, 0]


@compiled_quickly
def _under_a_uniform_force(scheme: "SpectralScheme") -> tuple[Mixture, Array, Array | None]:
    """The initial state in local equilibrium, each mode's decay rate, and M if f is saved."""
    equation, first = scheme.equation, scheme.in_equilibrium(scheme.initial)
    push = push_and_stiffness(equation.linear)[0]
    return (
        dataclasses.replace(first, drifts=first.drifts + scheme.velocity(push)),
        scheme.rates + 1j * scheme.grid.wavenumbers * push / equation.friction,
        scheme.equilibrium(push) if scheme.with_f else None,
    )


@in_numpy_if_known
def _decayed_modes(
    first: Array, rates: Array, equilibrium: Array | None, elapsed: Array, nx: int
) -> Fields:
    """The fields after these times, if each mode decays at its own rate."""
    modes = first * xp.exp(-rates * elapsed[:, None])
    fields = {"density": xp.fft.irfft(modes, nx, norm="forward"), "frames": modes[..., None]}
    if equilibrium is None:
        return fields
    return fields | {"f": fields["density"][..., None] * equilibrium}


class DensityModes(NamedTuple):
    """The Fourier modes of the density at time `t`.

    Attributes:
        in_last_modes: the largest amplitude so far that the force has given the highest modes.
    """

    t: Scalar
    values: Complex[Array, " nk"]
    in_last_modes: Scalar


class _Step(eqx.Module):
    scheme: "SpectralScheme"
    dt: Scalar

    def __call__(self, state: DensityModes) -> DensityModes:
        scheme, dt = self.scheme, self.dt
        decay = 1 / (1 + runge_kutta.DIAGONAL * dt * scheme.rates)
        modes = runge_kutta.advance(state.values, state.t, dt, scheme.drift, lambda y: decay * y)
        grown = jnp.maximum(state.in_last_modes, scheme.made_by_the_force(state))
        return DensityModes(state.t + dt, modes, grown)


class SpectralScheme(AdaptiveScheme):
    """The diffusion is implicit and the drift explicit, in steps of third order."""

    initial: DensityModes
    equation: Equation
    grid: Grid
    with_f: bool = eqx.field(static=True)

    order = runge_kutta.ORDER
    short_run = 4096  # This many of its cheap steps take less time than compiling step doubling.

    @property
    def rates(self) -> Inexact[Array, " nk"]:
        return self.equation.law_in_x.exponent(self.grid.wavenumbers)

    def velocity(self, force: Any) -> Array:
        """The mean velocity that a steady force maintains."""
        return force * self.equation.mobility

    def equilibrium(self, force: Any) -> Float[Array, "... nv"]:
        return thermal_density(self.grid.v - self.velocity(force), self.equation)

    def drift(self, t: Scalar, modes: Complex[Array, " nk"]) -> Complex[Array, " nk"]:
        """−∂x(Eρ/ν). The derivative of the Nyquist cosine vanishes on the grid."""
        grid = self.grid
        speed = self.equation.force(t, modes, grid) / self.equation.friction
        flux = grid.to_modes(speed * grid.from_modes(modes))
        return flux * (-1j * grid.wavenumbers * (2 * np.arange(len(modes)) != grid.nx))

    def made_by_the_force(self, state: DensityModes) -> Scalar:
        """The amplitude of the highest modes, above what may be left of the initial state's."""
        scheme, state = jax.lax.stop_gradient((self, state))
        first, last = scheme.initial, (self.grid.nx - 1) // 2
        decay = jnp.exp(-scheme.rates.real[last // 2] * (state.t - first.t))
        left = 3 * max_abs(first.values[last // 2 + 1 :]) * decay
        return max_abs(state.values[max(last - 1, 2) : last + 1]) - left

    def error_beside_the_density(self, records: Fields, is_later: Array) -> Scalar:
        # A force may sharpen the density for a while between two saved times.
        return safe_divide(max_abs(records["in_last_modes"]), max_abs(records["density"]))

    def step(self, dt: Scalar) -> _Step:
        return _Step(self, dt)

    def density(self, state: DensityModes) -> Float[Array, " nx"]:
        return self.grid.from_modes(state.values)

    def observe(self, state: DensityModes, with_f: bool) -> Fields:
        density, force = self.density(state), self.equation.force(state.t, state.values, self.grid)
        return {
            "density": density,
            "E": force,
            "in_last_modes": state.in_last_modes,
            "frames": jnp.stack([density, self.velocity(force)], 1),
        }

    def distribution(self, state: DensityModes) -> Float[Array, "nx nv"]:
        return _local_equilibrium(self.observe(state, True), self)[0]["f"]

    def final(self, state: DensityModes) -> DriftingEquilibrium:
        medium = self.equation
        frame = self.observe(state, False)["frames"]
        return DriftingEquilibrium(
            frame, medium.thermal_speed, medium.s, medium.skew, medium.mixed_law
        )

    def in_equilibrium(self, state: DensityModes) -> Mixture:
        """This density, with the velocities of the equilibrium without a force."""
        shapes, _ = shapes_in_v(LocalEquilibrium(np.ones(())).terms(self.equation.s), self.equation)
        return Mixture(state.values[:, None], *shapes)

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        f = over_times(_local_equilibrium, records, self)[0] if self.with_f else {}
        return {name: records[name] for name in ("density", "E", "frames")} | f, []


def _local_equilibrium(record: Fields, scheme: SpectralScheme) -> tuple[Fields, list[Check]]:
    return {"f": record["density"][:, None] * scheme.equilibrium(record["E"][:, None])}, []
