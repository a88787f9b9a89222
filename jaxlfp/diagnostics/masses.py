"""How much mass there is, and when it leaves."""

from jaxtyping import Array, Float, PyTree

from ..model.grid import Grid
from ..model.solution import Solution
from ..model.state import State
from ..support.compilation import compiled
from ..support.precision import in_float64


@in_float64
def mass(solution: Solution) -> Float[Array, " nt"]:
    """∫ρ dx, over the whole domain, which at an open end goes beyond the window."""
    own = solution.resolved
    return _compiled_mass(own.state, own.frames, own.density, own.grid)


@compiled
def _compiled_mass(state: State, frames: PyTree, density: Array, grid: Grid) -> Float[Array, " nt"]:
    return state.mass_at_each_time(frames, density, grid)


def mass_in_window(solution: Solution) -> Float[Array, " nt"]:
    """∫ρ dx between the bounds of the grid. On the open line it is exact, however few the cells."""
    if solution.grid.ndim > 1:
        raise ValueError("mass_in_window is for one dimension only.")
    length = 2 * solution.grid.lx
    if solution.state.is_counted:
        return length * solution.density.mean(-1)
    return length * solution.density_at(solution.grid.middle, bin_width=length)


@in_float64
def survival(solution: Solution) -> Float[Array, " nt"]:
    """The share of the initial mass that has neither reached an absorbing wall nor been lost."""
    return mass(solution) / _initial_mass(solution, "survival")


@in_float64
def exit_time_distribution(solution: Solution) -> Float[Array, " nt"]:
    """The probability density of the time at which a particle leaves through either wall.

    Without a loss it is the rate at which the survival falls. `escape_rate` has each wall's part.
    """
    solution.refuse_particle_counts("exit_time_distribution")
    if solution.escape_rate is None:
        raise ValueError(
            "This solution has no wall through which a particle could leave. Give the Problem "
            'boundary="absorbing".'
        )
    return solution.escape_rate.sum(-1) / _initial_mass(solution, "exit_time_distribution")


def _initial_mass(solution: Solution, name: str) -> Array:
    """The initial mass. The diagnostic `name` is refused if any other mass has entered."""
    if not solution.state.keeps_accounts:
        return mass(solution)  # Nothing leaves.
    if solution.is_steady or (first := solution.state.released()) is None:
        raise ValueError(
            f"{name} follows the initial particles in time, and cannot take a steady state, a "
            "source or an Inflow. Use mass and escape_rate."
        )
    return first
