"""Two and three dimensions in a magnetic field, by `Exact`."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp

from ..gyration import Flight
from .table import Row

TITLE = "Two and three dimensions"


def solve(
    flight: Flight, initial: lfp.Gaussian, grid: lfp.Grid, t: float, boundary: str
) -> lfp.Solution:
    """Our solution for a flight without a force."""
    medium = {"friction": flight.friction, "noise": flight.noise, "magnetic": flight.magnetic}
    problem = lfp.Problem(flight.s, flight.eps, initial, boundary=boundary, **medium)
    return lfp.solve(problem, grid, [t])


def rows() -> Iterator[Row]:
    """The section's table."""
    flight = Flight(2, 0.7, friction=0.5, magnetic=3.0)
    origin, drift, x = np.zeros(2), np.array([1.0, 0.0]), np.array([0.0, 1.0])
    start = lfp.Gaussian(lfp.Point(origin), drift, width=0.0)
    yield Row(
        "ρ at (0, 1) in the open plane, from a point with v = (1, 0); t = 2, s = 0.7",
        "A Hankel transform by quadrature, in `gyration.py`",
        flight.cloud(x, 2.0, origin, drift, width=0.0),
        solve(flight, start, lfp.Grid((6, 5), lx=(3.0, 2.0)), 2.0, "open").density_at(x),
        "methods/test_space.py::test_the_reference_values",
    )

    flight, origin = Flight(3, 0.6, friction=0.5, noise=0.3, magnetic=3.0), np.zeros(3)
    ripple = lfp.Gaussian(lambda x: jnp.cos(x[0] + 2 * x[1] + x[2]), origin, width=0.5)
    yield Row(
        "What is left of cos(x + 2y + z), with a width of ½ in v; t = 1.5, s = 0.6, D = 0.3",
        "Matrix exponentials and quadrature, in `gyration.py`",
        flight.mode(np.array([1.0, 2.0, 1.0]), 1.5, origin, width=0.5).real,
        solve(flight, ripple, lfp.Grid((8, 8, 8)), 1.5, "periodic").density_at(origin),
        "methods/test_space.py::test_the_reference_values",
    )

    start = lfp.Gaussian(lfp.Point(origin), origin, width=0.0)
    yield Row(
        "The peak of ρ in open space, from a point at rest, with the same numbers",
        "Quadrature over directions and radii, in `gyration.py`",
        flight.column(0.0, 0.0, 1.5),
        solve(flight, start, lfp.Grid((3, 3, 3)), 1.5, "open").density_at(origin),
        "methods/test_space.py::test_a_column_along_the_field",
    )
