"""The fit of the simulated plume, against the same fit in SciPy."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxlfp as lfp

from .table import Row
from .theory import stable_fit

TITLE = "The fit of a plume"
DATA = Path(__file__).parents[2] / "examples" / "simulated" / "plume.csv"
BIN_WIDTH, DAYS = 10.0, np.array([50.0, 125, 200, 275, 375, 500])
FREE = ["s", "skew", "force", "noise"]
TEST = "cli/test_statement.py::test_the_plume_is_fitted_as_it_stands"


def with_scipy() -> tuple[np.ndarray, float]:
    """It reads the file itself, and does not start from our answer."""
    table = np.loadtxt(DATA, delimiter=",", skiprows=4)
    centres, data = table[:, 0], table[:, 1:].T
    edges = np.append(centres - BIN_WIDTH / 2, centres[-1] + BIN_WIDTH / 2)
    return stable_fit(DAYS, edges, data, start=(0.4, 0.5, 0.0, 0.03))


def ours() -> lfp.Fit:
    """The fit of examples/simulated_plume.toml."""
    data = lfp.read_observations(DATA, bin_width=BIN_WIDTH)
    start = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    plume = lfp.Problem(0.6, initial=start, force=0.0, noise=0.1, skew=0.5, boundary="open")
    options = {"amplitude": "each", "progress": False}
    return lfp.fit(plume, lfp.Grid(400, lx=200.0), data, FREE, lfp.DiffusionLimit(), **options)


def rows() -> Iterator[Row]:
    """The section's table."""
    (numbers, sum_of_squares), fit = with_scipy(), ours()
    yield Row(
        "The best s, β, velocity in m/day, and coefficient of dispersion in m^{2s}/day",
        "SciPy's `least_squares` on `levy_stable.cdf`",
        numbers,
        [fit.values[name] for name in FREE],
        TEST,
    )
    yield Row("The least sum of squares", "The same", sum_of_squares, fit.sum_of_squares, TEST)
