"""What the methods on the velocity grid share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.grid import Grid
from ..model.memory import FLOAT_BYTES
from ..model.problem import Equation, Problem
from ..model.state import Fields
from ..stepping.loop import Run
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support.checks import Check
from ..support.special import max_abs, relative, unit_phase
from ..transforms.characteristics import trace_characteristic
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
        inputs = jax.lax.stop_gradient((equation, start, plan.times, run.records["density"]))
        return _against_characteristics(grid, *inputs)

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

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        return records | ({"frames": records["f"]} if "f" in records else {}), []


def _against_characteristics(
    grid: Grid, equation: Equation, start: Start[Nodal], times: Array, density: Array
) -> Float[Array, " nt"]:
    """The relative difference of the density from its value along characteristics.

    A long step, a small gamma, or a grid that does not reach v = 1/(εk) each gives a smooth and
    plausible density that is wrong, and no rule on the settings alone catches them all.
    """
    k = jnp.asarray(grid.wavenumbers)
    masses = grid.to_modes(start.state.values) * weights(equation.s, grid.nv, grid.lv)

    def modes_after(elapsed: Array) -> Array:
        xi, exponent = trace_characteristic(jnp.zeros((1, 1)), k, equation, elapsed)
        transform = (masses * unit_phase(-xi * grid.v)).sum(-1, keepdims=True)
        # A state that the grid resolves has nothing past ξ = nv/lv, where the sum above aliases.
        return (transform * jnp.exp(-exponent) * (xi < grid.nv / grid.lv))[:, 0]

    expected = grid.from_modes(jax.lax.map(modes_after, times - start.time).T).T
    return relative(max_abs(density - expected, -1), max_abs(expected, -1))
