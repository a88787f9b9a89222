"""A run in two or three dimensions, as `Exact` and `DiffusionLimit` make it."""

import math

from jaxtyping import Array

from ..model.footprint import FLOAT_BYTES
from ..model.grid import Grid
from ..model.problem import Problem
from ..model.state import Outcome
from ..support.arguments import as_float
from ..support.checks import Check, refuse_early
from ..support.chunks import over_times
from ..support.precision import compiled
from .start import initial_state
from .state import Spread
from .unbounded import ORDER, panel_count

# The positions, two sets of samples, the modes, and the copies of those in a transform.
_ARRAYS = 10


def working_bytes(grid: Grid, refine: int) -> int:
    """About how much memory a run takes, apart from its result."""
    nodes = [2 * ORDER * panel_count(cells, refine) for cells in grid.shape[1:]]
    return FLOAT_BYTES * (_ARRAYS * math.prod(grid.shape) + 3 * 2 * ORDER * math.prod(nodes))


def solve(
    problem: Problem, grid: Grid, times: tuple[float, ...], is_limit: bool, refine: int
) -> Outcome:
    """The density on the grid at each time, with every check."""
    first, checks = initial_state(problem, grid, is_limit, refine)
    refuse_early(checks)
    return _densities(first, as_float(times), checks)


@compiled
def _densities(first: Spread, times: Array, checks: list[Check]) -> Outcome:
    """The compiled part of `solve`."""
    density, more = over_times(lambda t: first.rewound(t).on_the_grid(), times)
    fields = {"density": density, "frames": times}
    return Outcome(fields, first.rewound(times[-1]), [*checks, *more])
