"""What the methods on the velocity grid share."""

import jax
import jax.numpy as jnp
import numpy as np

from ..initial import Start, nodal_start
from ..model.footprint import FLOAT_BYTES
from ..model.grid import Grid
from ..model.problem import Equation, Problem
from ..model.state import Fields
from ..stepping.loop import Run
from ..stepping.schedule import Schedule
from ..stepping.scheme import Scheme
from ..support.checks import Check
from ..support.special import largest, relative
from ..transforms.damping import follow
from ..velocity.nodal import NODAL_TOLERANCE, Nodal
from ..velocity.quadrature import weights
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

    def review(
        self, equation: Equation, grid: Grid, start: Start, plan: Schedule, run: Run
    ) -> list[Check]:
        inputs = jax.lax.stop_gradient((equation, start, plan.times, run.records["density"]))
        return [_density_check(grid, *inputs)]


class CollocationScheme(Scheme):
    """A scheme whose f at the nodes is also its form of each saved time."""

    def conclude(self, records: Fields) -> tuple[Fields, list[Check]]:
        return records | ({"frames": records["f"]} if "f" in records else {}), []


def _density_check(
    grid: Grid, equation: Equation, start: Start[Nodal], times: jax.Array, density: jax.Array
) -> Check:
    """Compare the density at a few times with its value along characteristics.

    A long step, a small gamma, or a grid that does not reach v = 1/(εk) each gives a smooth and
    plausible density that is wrong, and no rule on the settings alone catches them all.
    """
    chosen = np.unique(np.clip([0, 1, len(times) - 1], 0, len(times) - 1))
    k, elapsed = jnp.asarray(grid.wavenumbers), times[chosen] - start.time
    paths = jax.vmap(lambda time: follow(jnp.zeros((1, 1)), k, equation, time), out_axes=1)(elapsed)
    xi, damping = paths[0][..., 0], jnp.exp(-paths[1][..., 0])
    masses = grid.to_modes(start.state.values) * weights(equation.s, grid.nv, grid.lv)
    transform = (masses[:, None] * jnp.exp(-1j * xi[..., None] * grid.v)).sum(-1)
    # A state that the grid resolves has nothing past ξ = nv/lv, where the sum above aliases.
    expected = grid.from_modes(transform * damping * (xi < grid.nv / grid.lv)).T
    error = largest(relative(largest(density[chosen] - expected, -1), largest(expected, -1)))
    return Check(
        error < _GROSS_ERROR,
        error,
        "The density is off by {value:.0%}. Use Exact(); or lower dt if eps is near 1, keep "
        "gamma near 1 if eps is small, and raise nv if eps is large.",
    )
