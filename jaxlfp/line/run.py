"""A run on the open line, as `Exact` and `DiffusionLimit` make it."""

from jaxtyping import Array

from ..initial import Start
from ..model.grid import Grid
from ..model.problem import Equation
from ..model.state import Fields, Outcome
from ..support.arguments import Scalar
from ..support.checks import Check
from ..support.chunks import over_times
from .stages import Flow
from .start import flow
from .state import Line


def after(
    kind: type[Flow], equation: Equation, start: Start[Line], elapsed: Scalar, refine: int
) -> Line:
    """An initial state on the open line, with a flow of this kind added."""
    flows = [*start.state.flows, flow(kind, equation, equation.linear, elapsed)]
    return Line(start.state.releases, flows, refine)


def in_the_window(
    last: Line, equation: Equation, grid: Grid, elapsed: Array, with_f: bool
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
    fields |= {"frames": elapsed} | equation.exact_force_fields(grid, len(elapsed))
    return Outcome(fields, last, checks)
