"""What the methods on the velocity grid share."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.grid import Grid
from ..model.medium import Medium
from ..model.memory import FLOAT_BYTES
from ..model.problem import Equation, Problem
from ..model.state import Fields
from ..stepping.loop import Run
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from ..support.precision import compiled_quickly, in_numpy_if_known
from ..support.special import max_abs, relative, unit_phase
from ..transforms.characteristics import trace_characteristic
from ..velocity.collision import Measure, collision_matrix
from ..velocity.nodal import NODAL_TOLERANCE, Nodal
from ..velocity.quadrature import weights
from .initial import Start, nodal_start
from .stepping import SteppingMethod

# These methods are of first order, and a few per cent off is ordinary for them.
_GROSS_ERROR = 0.1
# How many arrays of each size a run holds at once: in assembling its step, and in taking it.
_MATRICES, _STATES = 12, 16


class CollocationMethod(SteppingMethod):
    """A first-order method for f at the nodes of the grid, without a force."""

    def working_bytes(self, grid: Grid, with_f: bool) -> int:
        matrix, state = grid.nv * grid.nv, grid.nx * grid.nv
        return FLOAT_BYTES * (_MATRICES * matrix + _STATES * state)

    def start(self, problem: Problem, grid: Grid) -> Start[Nodal]:
        return nodal_start(problem, grid, NODAL_TOLERANCE)

    def density_error(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> Float[Array, " nt"]:
        density, data = run.records["density"], grid.as_data()
        masses = _masses(start.state.values, equation.s, data)
        medium, elapsed = Medium(**equation.numbers), plan.times - start.time
        expected = over_times(_along_characteristics, elapsed, masses, medium, data)[0]
        return _relative_difference(density, expected)

    def scheme_checks(self, scheme: Scheme, grid: Grid, plan: Schedule) -> list[Check]:
        return [*cast(CollocationScheme, scheme).measure.checks(grid), *scheme.checks(plan)]

    def review(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> list[Check]:
        error = max_abs(run.records["error"])
        message = (
            "The density is off by {value:.0%}. Use Exact(); or lower dt if eps is near 1, keep "
            "gamma near 1 if eps is small, and raise nv if eps is large."
        )
        return [Check(error < _GROSS_ERROR, error, message)]


class CollocationScheme(Scheme):
    """A scheme whose f at the nodes is also its form of each saved time."""

    measure: eqx.AbstractVar[Measure]

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        return records | ({"frames": records["f"]} if "f" in records else {}), []


def operators(equation: Equation, grid: Grid) -> tuple[Measure, Float[Array, "nv nv"]]:
    """The quadrature in v and the collision matrix, whose programs depend only on nv."""
    measure = Measure.of(equation, grid)
    return measure, collision_matrix(Medium(**equation.numbers), grid.in_v(), measure)


@compiled_quickly
def _masses(f: Array, s: Scalar, grid: Grid) -> Complex[Array, "nk nv"]:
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
    return relative(max_abs(density - expected, -1), max_abs(expected, -1))
