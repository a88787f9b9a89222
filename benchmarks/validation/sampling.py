"""`Particles`, with the default seed."""

from collections.abc import Iterator

import numpy as np
from scipy.integrate import quad

import jaxlfp as lfp

from .table import Row
from .walls import AT_REST, tilted

TITLE = "Particles"


def gyration() -> Row:
    """One path in crossed fields."""
    force, omega, t = 0.6, 3.0, 2.5
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), (1.0, 0.0), 0.0)
    medium = {"friction": 0, "noise": 0, "magnetic": omega, "boundary": "open"}
    problem, grid = lfp.Problem(0.7, 1.0, start, (force, 0.0), **medium), lfp.Grid((10, 8), lx=2.5)
    paths = lfp.solve(problem, grid, [t], lfp.Particles(10, 0.05, paths=1)).paths
    drift = force / (1j * omega)
    place = drift * t + (1 - drift) * (1 - np.exp(-1j * omega * t)) / (1j * omega)
    return Row(
        "x and y at t = 2.5 without collisions, from v = (1, 0); Ω = 3, E = (0.6, 0), dt = 0.05",
        "A circle that drifts at E × ẑ/Ω",
        (place.real, place.imag),
        paths.x[:, -1, 0],
        "methods/test_particles.py::test_paths_turn_clockwise_and_drift_across_the_field",
    )


def quartic_well() -> Row:
    """The cell that holds a hump of the steady state."""
    grid, cell = lfp.Grid(24, 16, lx=3.0), 14
    problem = lfp.Problem(0.5, 1e-6, AT_REST, lambda t, x: -(x**3), boundary="open")
    solution = lfp.solve(problem, grid, [6.0], lfp.Particles(50_000, 0.005), "density")
    low, high = float(grid.x[cell] - grid.dx / 2), float(grid.x[cell] + grid.dx / 2)
    return Row(
        f"The mean of ρ over {low:g} < x < {high:g} for E = −x³; t = 6, s = ½, ε = 1e-6, "
        "n = 50,000, dt = 0.005",
        "The steady limit 1/(π(x⁴ − x² + 1))",
        quad(lambda x: 1 / (np.pi * (x**4 - x**2 + 1)), low, high)[0] / (high - low),
        solution.density[0, cell],
        "methods/test_particles.py::test_a_steep_trap_on_the_open_line_survives_long_jumps",
        standard_error=float(solution.density_error[0, cell]),
    )


def survival() -> Row:
    """The case that `DiscreteOrdinates` solves in the section on walls."""
    (problem, stored), grid = tilted(), lfp.Grid(16, 16, lx=1.0)
    solution = lfp.solve(problem, grid, [0.8], lfp.Particles(400_000, 0.004), "density")
    released = lfp.diagnostics.mass(solution)[0] + solution.escaped.sum()
    return Row(
        "The survival in row 4 of the walls; n = 400,000, dt = 0.004",
        "A separate solver, stored in `escaping.py`",
        stored,
        lfp.diagnostics.survival(solution),
        "methods/test_particles.py::test_survival_against_the_table",
        is_quoted=True,
        standard_error=float(solution.mass_error[0] / released),
    )


def rows() -> Iterator[Row]:
    """The section's table."""
    yield gyration()
    yield quartic_well()
    yield survival()
