"""What `MicroMacro` and `IMEX` share: collocation in v, a Fourier series in x, and fixed steps.

Source: Xu and Wang, arXiv:2103.08848. Derivations: "The paper's scheme".
"""

import contextlib
import dataclasses
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.memory import FLOAT_BYTES
from ..model.problem import Equation, Problem
from ..model.state import Fields
from ..stepping.loop import FEWEST_KEPT_STEPS, Run, Runner
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support.arguments import Scalar, brief
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.compilation import compiled, compiled_quickly, in_numpy_if_known
from ..support.forward import forward_if_one_varies
from ..support.special import max_abs, safe_divide, unit_phase
from ..transforms.characteristics import trace_characteristic
from ..velocity.collision import VelocityQuadrature, collision_matrix
from ..velocity.nodal import NODAL_TOLERANCE, Nodal
from ..velocity.quadrature import weights
from .initial import Start, nodal_start
from .stepping import PlannedRun, SteppingMethod

# These methods are of first order, and a few per cent off is ordinary for them.
_GROSS_ERROR = 0.1
_ROUND_OFF_IN_A_STEP = 3e-8  # In float32. The same coefficients err in the same way at each step.
_HARMLESS_ROUND_OFF = 1e-4
# How many arrays of each size a run holds at once: in assembling its step, and in taking it.
_MATRICES, _STATES = 12, 16


class CollocationMethod(SteppingMethod):
    """A first-order method for f at the nodes of the grid, without a force.

    Attributes:
        dtype: the precision of its time loop.
    """

    dtype: eqx.AbstractVar[str]

    takes_dual_numbers = True

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        matrix, state = grid.nv * grid.nv, grid.nx * grid.nv
        return FLOAT_BYTES * (_MATRICES * matrix + _STATES * state)

    def start(self, problem: Problem, grid: Grid) -> Start[Nodal]:
        return nodal_start(problem, grid, NODAL_TOLERANCE)

    def march(self, runner: Runner, scheme: Scheme, planned: PlannedRun) -> Run:
        plan, start = planned.plan, planned.start
        if plan.bounds is None or plan.bounds.most * len(plan.times) <= FEWEST_KEPT_STEPS:
            return super().march(runner, scheme, planned)
        # Forward mode is used if just one number varies. The state has its own copy of s, which
        # would count as a second one, and which the steps do not read.
        first = Start(dataclasses.replace(start.state, s=None), start.time, [])
        return forward_if_one_varies(_build_and_march, self, planned._replace(start=first))

    def density_error(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> Float[Array, " nt"]:
        density, data = run.records["density"], grid.as_data()
        masses = _nodal_masses(start.state.values, equation.s, data)
        medium, elapsed = Medium(**equation.numbers), plan.times - start.time
        expected = over_times(_along_characteristics, elapsed, masses, medium, data)[0]
        return _relative_difference(density, expected)

    def scheme_checks(self, scheme: Scheme, grid: Grid, plan: Schedule) -> list[Check]:
        return [*cast(CollocationScheme, scheme).measure.checks(grid), *scheme.checks(plan)]

    def run_checks(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> list[Check]:
        error = max_abs(run.records["error"])
        message = (
            "The density is off by {value:.0%} from the solution along characteristics. Use "
            "Exact(). To keep this method, lower dt if eps is near 1, keep MicroMacro's gamma near "
            "1 if eps is small, and raise nv if eps is large."
        )
        checks = [Check(error < _GROSS_ERROR, error, message)]
        if self.dtype == "float64":
            return checks
        round_off = _ROUND_OFF_IN_A_STEP * plan.counts.sum()
        message = (
            'With dtype="float32", round-off may reach {value:.0e} in so many steps, which is near '
            'the error of the scheme or above it. Use dtype="float64", or a longer dt.'
        )
        is_small = (round_off < _HARMLESS_ROUND_OFF) | (3 * round_off < error)
        return [*checks, Check(is_small, round_off, message, is_estimate=True)]


class CollocationScheme(Scheme):
    """A scheme for f at the nodes of the grid, so that its frames are f itself.

    Attributes:
        unit: the state holds f/unit, which keeps it within the range of float32 in any units.
    """

    measure: eqx.AbstractVar[VelocityQuadrature]
    unit: eqx.AbstractVar[Scalar]
    unroll = 8

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        if "f" not in records:
            return records, []
        in_v = {"equilibrium": self.measure.equilibrium, "weights": self.measure.weights}
        return records | in_v | {"frames": records["f"]}, []


@compiled
def _build_and_march(method: CollocationMethod, planned: PlannedRun) -> Run:
    equation, grid, start, plan, with_f = planned
    return Runner().march(
        method.scheme(equation, grid, start, plan.times[-1], with_f), plan, with_f
    )


def precision(dtype: Any) -> str:
    """A user's `dtype` as "float32" or "float64". Any other is a ValueError."""
    for name in ("float32", "float64"):
        with contextlib.suppress(TypeError):
            if dtype is not None and np.dtype(dtype) == name:
                return name
    raise ValueError(f'dtype = {brief(dtype)}, but it must be "float64" or "float32".')


def unit_of(f: Array, dtype: str) -> Scalar:
    """A power of 2 near the size of f, or 1 in float64."""
    return jnp.ldexp(1.0, jnp.frexp(max_abs(f))[1]) if dtype == "float32" else jnp.ones(())


def operators(equation: Equation, grid: Grid) -> tuple[VelocityQuadrature, Float[Array, "nv nv"]]:
    """The quadrature in v and the collision matrix, whose programs depend only on nv."""
    measure = VelocityQuadrature.of(equation, grid)
    return measure, collision_matrix(Medium(**equation.numbers), grid.in_v(), measure)


@compiled_quickly
def _nodal_masses(f: Array, s: Scalar, grid: Grid) -> Complex[Array, "nk nv"]:
    return grid.to_modes(f) * weights(s, grid.nv, grid.lv)


def _along_characteristics(
    elapsed: Scalar, masses: Complex[Array, "nk nv"], medium: Medium, grid: Grid
) -> tuple[Float[Array, " nx"], list[Check]]:
    """The density at one time, from the masses at the nodes and without any step.

    A long step, a small gamma, or a grid that does not reach v = 1/(εk) each gives a smooth and
    plausible density that is wrong, and no rule on the settings alone catches them all.
    """
    k = jnp.asarray(grid.wavenumbers)
    xi, exponent = trace_characteristic(jnp.zeros((1, 1)), k, medium, elapsed)
    transform = (masses * unit_phase(-xi * grid.v)).sum(-1, keepdims=True)
    # A state that the grid resolves has nothing past ξ = nv/lv, where the sum above aliases.
    return grid.from_modes((transform * jnp.exp(-exponent) * (xi < grid.nv / grid.lv))[:, 0]), []


@in_numpy_if_known
def _relative_difference(density: Array, expected: Array) -> Float[Array, " nt"]:
    return safe_divide(max_abs(density - expected, -1), max_abs(expected, -1))
