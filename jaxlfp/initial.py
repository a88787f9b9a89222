"""From the user's `initial` to a state that a method can start from.

A function is called here, outside the compiled solver. So a new function compiles nothing, and one
that reads a global variable sees its present value.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import Scalar, real_array
from .checks import Check
from .grid import Grid, centres, velocities
from .problem import Problem
from .solution import Solution
from .state import Nodal, State
from .velocity.quadrature import roughness

# Samples this far from the cell centres, in cells, expose waves that the grid aliases.
_OFFSET = 0.381966


class Start(eqx.Module):
    """An initial state, with what is needed to judge whether the grid resolves it."""

    state: State
    time: Scalar
    on_centres: Float[Array, "nx n"] | None = None
    off_centres: Float[Array, "nx n"] | None = None

    def checks(self, grid: Grid, s: Scalar, tolerance: float) -> list[Check]:
        """Whether the data are finite, and resolved to `tolerance` in x and in v."""
        if self.on_centres is None:
            return []
        bad = (~jnp.isfinite(self.on_centres)).sum()
        in_x, in_v = self._error_in_x(self.on_centres, grid), roughness(self.on_centres, s)
        return [
            Check(
                bad == 0,
                bad,
                "initial is NaN or infinite at {value:.0f} points. It must be finite for every x "
                "and v; look for an overflow at large |v|.",
                fatal=True,
            ),
            Check(
                in_x <= tolerance,
                in_x,
                f"nx = {grid.nx} resolves the initial state only to {{value:.1e}}. Raise nx, or "
                "raise lx if the state has not decayed at the ends of the periodic domain.",
            ),
            Check(
                in_v <= tolerance,
                in_v,
                f"nv = {grid.nv} resolves the initial state only to {{value:.1e}}. Raise nv, and "
                "set lv near the largest |v| at which the state has structure.",
            ),
        ]

    def _error_in_x(self, values: Float[Array, "nx n"], grid: Grid) -> Scalar:
        if grid.nx == 1:
            return jnp.zeros(())
        modes = grid.to_modes(values)
        if self.off_centres is None:
            miss = modes[-2 if grid.nx >= 8 else -1 :]
        else:
            shift = np.exp(1j * _OFFSET * grid.dx * grid.wavenumbers)[:, None]
            miss = grid.from_modes(shift * modes) - self.off_centres
        size = jnp.abs(values).max()
        return jnp.abs(miss).max() / jnp.where(size == 0, 1.0, size)


def start_of(problem: Problem, grid: Grid) -> Start:
    """Sample the problem's initial state."""
    initial, time = problem.initial, jnp.asarray(np.float64(problem.start))
    if isinstance(initial, Solution):
        return Start(_last_state(initial, grid), time)
    if callable(initial):
        x, v = centres(grid.nx, grid.lx), velocities(grid.nv, grid.lv)
        values = _evaluate(initial, x, v)
        return Start(Nodal(values), time, values, _evaluate(initial, x + _OFFSET * grid.dx, v))
    if initial.shape != (grid.nx, grid.nv):
        raise ValueError(
            f"initial has shape {initial.shape}, but the grid needs (nx, nv) = "
            f"{(grid.nx, grid.nv)}. Sample it at grid.x[:, None] and grid.v."
        )
    return Start(Nodal(initial), time, initial)


def _last_state(solution: Solution, grid: Grid) -> State:
    if solution.grid != grid:
        raise ValueError(
            f"initial is a solution on {solution.grid}, but grid = {grid}. Go on with its .grid."
        )
    return solution.state


def _evaluate(function: Callable[..., Any], x: Any, v: Any) -> Float[Array, "nx n"]:
    shape = (len(x), len(v))
    values = real_array("initial(x, v)", function(jnp.asarray(x[:, None]), jnp.asarray(v[None])))
    try:
        return jnp.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"initial(x, v) has shape {values.shape} for x of shape {(len(x), 1)} and v of shape "
            f"{(1, len(v))}. It must broadcast to {shape}: write it elementwise."
        ) from None
