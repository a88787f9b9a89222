"""The limit ε → 0."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..initial import Start, spectral_start
from ..model.features import Feature
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..stepping import runge_kutta
from ..stepping.resolution import resolved_by_nx
from ..stepping.schedule import Schedule
from ..stepping.scheme import ControlledScheme, Fields
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.special import abs_power
from ..transforms.mixture import Mixture
from ..transforms.spectrum import Spectrum
from ..velocity.equilibrium import stable_density
from .base import Outcome, Scope
from .control import ControlledMethod

_TOLERANCE = 1e-5  # An initial state that is resolved worse than this draws a warning.


class DiffusionLimit(ControlledMethod):
    """∂t ρ + ∂x(E ρ) + (−Δx)^s ρ = 0, with f = ρ·M(v − ε^{2s−1}E).

    Without a force each Fourier mode decays exactly, and the arguments have no effect. With one it
    takes third-order steps, and `dt`, `tolerance` and `max_steps` are as for `VelocityFourier`.
    `Solution.f_at`, and a run that goes on from the result, take f as ρM.
    """

    scope = Scope(
        takes=frozenset({Feature.FORCE}),
        call="DiffusionLimit()",
        only_for="the limit of small eps",
        error_in_time="none, or controlled with a force",
        use="The limit equation",
    )

    def __init__(
        self, dt: float | None = None, *, tolerance: float = 1e-7, max_steps: int = 200_000
    ) -> None:
        super().__init__(dt, tolerance, max_steps)

    def start(self, problem: Problem, grid: Grid) -> Start[Spectrum]:
        return spectral_start(problem, grid, _TOLERANCE, refine=1, takes_partial=True)

    def scheme(
        self, equation: Equation, grid: Grid, start: Start[Spectrum], end: Scalar, with_f: bool
    ) -> "_Scheme":
        modes = start.state(jnp.zeros((1, 1)))[:, 0]
        return _Scheme(Progress(start.time, modes), equation, grid, with_f)

    def inertia(self, equation: Equation) -> Scalar:
        return jnp.zeros(())

    def takes_steps(self, equation: Equation) -> bool:
        return equation.field is not None

    def run(
        self, equation: Equation, grid: Grid, start: Start, clock: Schedule, with_f: bool
    ) -> Outcome:
        if self.takes_steps(equation):
            return super().run(equation, grid, start, clock, with_f)
        scheme = self.scheme(equation, grid, start, clock.times[-1], with_f)
        modes = scheme.initial.modes * jnp.exp(-scheme.rates * (clock.times - start.time)[:, None])
        fields = {"density": grid.from_modes(modes.T).T, "frames": modes[..., None]}
        if with_f:
            fields["f"] = fields["density"][..., None] * stable_density(grid.v, equation.s)
        return Outcome(fields, scheme.final(Progress(clock.times[-1], modes[-1])), [])


class Progress(NamedTuple):
    """The Fourier modes of the density at time `t`."""

    t: Scalar
    modes: Complex[Array, " nk"]


class _Step(eqx.Module):
    scheme: "_Scheme"
    dt: Scalar

    def __call__(self, state: Progress) -> Progress:
        scheme, dt = self.scheme, self.dt
        decay = 1 / (1 + runge_kutta.DIAGONAL * dt * scheme.rates)
        modes = runge_kutta.advance(state.modes, state.t, dt, scheme.drift, lambda y: decay * y)
        return Progress(state.t + dt, modes)


class _Scheme(ControlledScheme):
    initial: Progress
    equation: Equation
    grid: Grid
    with_f: bool = eqx.field(static=True)

    @property
    def rates(self) -> Float[Array, " nk"]:
        return abs_power(self.grid.wavenumbers, 2 * self.equation.s)

    def drift(self, t: Scalar, modes: Complex[Array, " nk"]) -> Complex[Array, " nk"]:
        """−∂x(E ρ). The derivative of the Nyquist cosine vanishes on the grid."""
        grid = self.grid
        flux = grid.to_modes(self.equation.force(t, modes, grid) * grid.from_modes(modes))
        return flux * (-1j * grid.wavenumbers * (2 * np.arange(len(modes)) != grid.nx))

    def step(self, dt: Scalar) -> _Step:
        return _Step(self, dt)

    def observe(self, state: Progress, with_f: bool) -> Fields:
        return {
            "density": self.grid.from_modes(state.modes),
            "E": self.equation.force(state.t, state.modes, self.grid),
            "frames": state.modes[:, None],
        }

    def distribution(self, state: Progress) -> Float[Array, "nx nv"]:
        return self._local_equilibrium(self.observe(state, True))

    def final(self, state: Progress) -> Mixture:
        return Mixture(state.modes[:, None], jnp.zeros(1), jnp.ones(1), self.equation.s[None])

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        f = {"f": jax.lax.map(self._local_equilibrium, records)} if self.with_f else {}
        sizes = jnp.abs(jax.lax.stop_gradient(records["frames"][..., 0]))
        return records | f, [resolved_by_nx(sizes, self.grid)]

    def _local_equilibrium(self, record: Fields) -> Float[Array, "nx nv"]:
        drift = record["E"][:, None] * self.equation.delta / self.equation.eps
        return record["density"][:, None] * stable_density(self.grid.v - drift, self.equation.s)
