"""The fields of a run on a method's own grid, at the points of the user's."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...model.forces import ForceField
from ...model.grid import Grid
from ...model.medium import Medium
from ...model.problem import Problem
from ...model.state import Fields, State
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.chunks import over_times
from ...support.compilation import compiled
from ...support.host import on_device
from ...transforms.spectrum import Spectrum
from ...velocity.equilibrium import thermal_density
from ..compiled import CompiledMethod, PreparedRun
from ..initial import spectral_start
from ..postprocess import equilibrium_and_weights


def on_the_users_grid(
    state: State, fields: Fields, problem: Problem, run: PreparedRun, grid: Grid
) -> Fields:
    """The fields of a periodic run, at the points of this grid."""
    own, data, fields = run.grid.as_data(), grid.as_data(), dict(fields)
    rows = (
        run.request.instants,
        fields["density"],
        fields["frames"] if "f" in fields else None,
    )
    force = None if problem.force is None else ForceField(problem.force, grid)
    fields |= over_times(_at_one_time, rows, state, force, own, data)[0]
    if "f" in fields:
        fields |= equilibrium_and_weights(problem.medium, grid)
    return on_device(fields)


def _at_one_time(
    row: tuple[Scalar, Array, PyTree], state: State, force: ForceField | None, own: Grid, grid: Grid
) -> tuple[Fields, list[Check]]:
    t, density, frame = row
    fields = {"density": own.resampled(density, grid)}
    if force is not None:
        induced = force.induced(own.to_modes(density), own)
        fields["E"] = force.applied(t, grid) + own.resampled(induced, grid)
    if frame is not None:
        fields["f"] = state.at_frame(frame).f_on_a_grid(own, grid)
    return fields, []


def with_the_exact_start(
    fields: Fields, method: CompiledMethod, problem: Problem, grid: Grid
) -> Fields:
    """The fields, with plain samples of the initial state at the first saved time."""
    start = spectral_start(problem, grid, np.inf, refine=1).state
    arrays: Fields = {name: fields[name] for name in ("density", "f", "E") if name in fields}
    medium = None if method.propagator.has_inertia else problem.medium
    return fields | _with_first_rows(arrays, start, medium, grid.as_data())


@compiled
def _with_first_rows(fields: Fields, start: Spectrum, limit: Medium | None, grid: Grid) -> Fields:
    """`limit` is the medium if the method solves the limit equation, whose f is in equilibrium."""
    rows = {"density": grid.from_modes(start(jnp.zeros((1, 1)))[:, 0])}
    if "f" in fields and limit is None:
        rows["f"] = start.f_on_a_grid(grid, grid)
    elif "f" in fields and limit is not None:
        drift = limit.mobility * fields["E"][0, :, None] if "E" in fields else 0.0
        rows["f"] = rows["density"][:, None] * thermal_density(grid.v - drift, limit)
    return {name: jnp.asarray(fields[name]).at[0].set(row) for name, row in rows.items()}
