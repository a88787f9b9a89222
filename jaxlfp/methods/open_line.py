"""What `Exact` and `DiffusionLimit` share on the open line."""

from jaxtyping import Array

from ..initial import Start
from ..line.stages import Flow
from ..line.start import flow
from ..line.state import Line
from ..model.grid import Grid
from ..model.problem import Equation
from ..model.state import OpenState
from ..stepping.scheme import Fields
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from .base import Outcome, exact_force_fields


def after(
    kind: type[Flow], equation: Equation, start: Start, elapsed: Scalar, refine: int
) -> Line | None:
    """The initial state with a flow of this kind added, if it is on the open line."""
    if not isinstance(start.state, Line):
        return None
    flows = [*start.state.flows, flow(kind, equation, equation.linear, elapsed)]
    return Line(start.state.releases, flows, refine)


def in_the_window(
    last: OpenState, equation: Equation, grid: Grid, elapsed: Array, with_f: bool
) -> Outcome:
    """The fields on the grid, at each of these times since the start of the last flow."""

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
