"""What `Exact` and `DiffusionLimit` share on the open line."""

from ..initial import Start
from ..line.stages import Flow
from ..line.start import flow
from ..line.state import Line
from ..model.grid import Grid
from ..model.problem import Equation
from ..stepping.schedule import Clock, Schedule
from ..stepping.scheme import Fields
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from .base import Outcome, exact_force_fields


def run_on_the_line(
    kind: type[Flow],
    equation: Equation,
    grid: Grid,
    start: Start[Line],
    clock: Clock | Schedule,
    with_f: bool,
    refine: int,
) -> Outcome:
    """Add a flow of this kind to the initial state, and report the result in the window."""
    elapsed = clock.times - start.time
    flows = [*start.state.flows, flow(kind, equation, equation.linear, elapsed[-1])]
    last = Line(start.state.releases, flows, refine)

    def at(elapsed: Scalar) -> tuple[Fields, list[Check]]:
        state = last.rewound(elapsed)
        density, checks = state.density_at(grid.x)
        if not with_f:
            return {"density": density}, checks
        f, more = state.f_at(grid, grid.x[:, None], grid.v)
        return {"density": density, "f": f}, checks + more

    fields, checks = over_times(at, elapsed)
    fields |= {"frames": elapsed} | exact_force_fields(equation, grid, len(elapsed))
    return Outcome(fields, last, checks)
