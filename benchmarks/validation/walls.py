"""Exit times, survival and steady states, by `DiscreteOrdinates`."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from scipy.special import gamma, hyp2f1, zeta

import jaxlfp as lfp

from ..escaping import TABLE, TILTED, brownian_exit_time, bump
from .table import Row
from .theory import lowest_eigenvalue

TITLE = "Walls, escape and steady states"
GRID = lfp.Grid(20, lx=1.0)
AT_REST = lfp.Gaussian(lfp.Point(0.0), width=0.0)


def exit_times() -> Iterator[Row]:
    """Mean times to leave (−1, 1)."""
    s, x = 0.75, 0.6
    problem = lfp.Problem(s, 1e-6, lfp.LocalEquilibrium(lfp.Point(x)), boundary="absorbing")
    yield Row(
        "The mean exit time from x = 0.6 at s = 0.75, ε = 1e-6",
        "The limit (1 − x²)^s/Γ(1 + 2s)",
        (1 - x**2) ** s / gamma(1 + 2 * s),
        lfp.exit_time(problem, GRID),
        "methods/discrete_ordinates/test_method.py::test_the_mean_exit_time_in_the_limit",
    )

    problem = lfp.Problem(1.0, initial=AT_REST, friction=0.0, boundary="absorbing")
    yield Row(
        "The mean exit time from rest at x = 0; s = 1, ν = 0",
        "Masoliver and Porrà: 2^{−1/3} 3^{5/6} ₂F₁(1, −⅓; 7/6; ½)/Γ(4/3)",
        2 ** (-1 / 3) * 3 ** (5 / 6) * hyp2f1(1, -1 / 3, 7 / 6, 0.5) / gamma(4 / 3),
        lfp.exit_time(problem, GRID),
        "methods/discrete_ordinates/test_method.py::test_the_exit_time_of_a_randomly_accelerated_particle",
    )

    problem = lfp.Problem(1.0, 0.3, bump, boundary="absorbing")
    yield Row(
        "The mean exit time from the bump at s = 1, ε = 0.3, `tolerance=1e-4`",
        "Hermite modes in v, exact in x, in `escaping.py`",
        brownian_exit_time(0.3),
        lfp.exit_time(problem, GRID, lfp.DiscreteOrdinates(1e-4)),
        "methods/discrete_ordinates/test_method.py::test_the_brownian_exit_time_against_its_expansion",
    )


def tilted() -> tuple[lfp.Problem, float]:
    """The stored case with a force and a varying friction, and its survival at t = 0.8."""
    s, eps, _, survival, *_ = next(row for row in TABLE if row[2])
    return lfp.Problem(s, eps, bump, boundary="absorbing", **TILTED), survival


def survival() -> Iterator[Row]:
    """How much is left between absorbing walls."""
    problem, stored = tilted()
    yield Row(
        "The bump's survival at t = 0.8; s = 0.75, ε = ½, E = 0.4 − 1.5x, ν = 1 + ½ sin 2x",
        "A separate solver, stored in `escaping.py`",
        stored,
        lfp.diagnostics.survival(lfp.solve(problem, GRID, [0.8], save="density")),
        "methods/discrete_ordinates/test_method.py::test_the_table_of_absorbing_walls",
        is_quoted=True,
    )

    problem = lfp.Problem(0.5, 1e-6, lfp.LocalEquilibrium(lambda x: 1 - x**2), boundary="absorbing")
    before, after = lfp.diagnostics.survival(lfp.solve(problem, GRID, [4.0, 5.0], save="density"))
    yield Row(
        "The decay rate of the survival from t = 4 to 5, at s = ½, ε = 1e-6",
        "The lowest eigenvalue of (−Δ)^½ on (−1, 1), by Rayleigh-Ritz",
        lowest_eigenvalue(0.5),
        np.log(before / after),
        "methods/discrete_ordinates/test_method.py::test_the_slowest_decay_rate_in_the_limit",
    )


def steady_states() -> Iterator[Row]:
    """A flow into a wall, and a steep well."""
    eps, ends = 0.01, ("absorbing", lfp.Inflow(lambda v: jnp.exp(-(v**2) / 2)))
    flow = lfp.steady(lfp.Problem(1.0, eps, lfp.Gaussian(0.0), boundary=ends), GRID, save="density")
    x = np.array([-0.1, 0.1])
    slope, middle = np.polyfit(x, flow.density_at(x)[0], 1)
    yield Row(
        "How far behind a wall a steady ρ extrapolates to 0, over ε; s = 1, ε = 0.01",
        "Milne's length, −ζ(½)",
        -zeta(0.5),
        (middle / slope - GRID.lx) / eps,
        "methods/discrete_ordinates/test_method.py::test_milnes_length_and_ficks_law",
    )

    problem = lfp.Problem(0.5, 1e-4, AT_REST, lambda t, x: -(x**3), boundary="open")
    x = np.array([0.0, 0.5**0.5])
    yield Row(
        "The steady ρ at its dip and its humps, for E = −x³ on the open line; s = ½, ε = 1e-4",
        "The limit 1/(π(x⁴ − x² + 1))",
        1 / (np.pi * (x**4 - x**2 + 1)),
        lfp.steady(problem, lfp.Grid(40, lx=2.0), save="density").density_at(x),
        "methods/discrete_ordinates/test_method.py::test_the_quartic_well_has_two_humps",
    )


def rows() -> Iterator[Row]:
    """The section's table."""
    yield from exit_times()
    yield from survival()
    yield from steady_states()
