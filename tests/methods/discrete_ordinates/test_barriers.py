"""Brownian particles in wells so deep that the flux between them is near round-off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxlfp as lfp
from jaxlfp.methods.discrete_ordinates.barriers import _hardest_escape
from tests.common import distance, thorough

GRID = lfp.Grid(200, lx=2.0)


def force(x, height):
    return -4 * height * x * (x * x - 1) - 1


def double_well(height, eps, heating=0.0, s=1.0):
    noise = (
        1.0 if isinstance(heating, float) and not heating else lambda x: 1 + heating * jnp.sin(x)
    )
    medium = {"noise": noise, "boundary": "specular"}
    return lfp.Problem(s, eps, lfp.Gaussian(0.25), lambda t, x: force(x, height), **medium)


def without_flux(height, heating=0.0):
    """The density with E·ρ = (Dρ)′: Boltzmann's for any ε, and with heating that of the limit."""
    x = np.linspace(-2, 2, 400_001)
    noise = 1 + heating * np.sin(x)
    work = cumulative_trapezoid(force(x, height) / noise, x, initial=0)
    density = np.exp(work - work.max()) / noise
    return np.interp(GRID.x, x, density / np.trapezoid(density, x))


def kramers(height):
    """A start in the left well, and its exit time in the limit, by Pontryagin's double integral."""
    start, ends = lfp.Gaussian(lfp.Point(-1.0)), ("specular", "absorbing")
    problem = lfp.Problem(1.0, 1e-3, start, lambda t, x: force(x, height), boundary=ends)
    x = np.linspace(-1.2, 1.2, 300_001)
    potential = height * (x * x - 1) ** 2 + x
    rates = np.exp(potential) * cumulative_trapezoid(np.exp(-potential), x, initial=0)
    return problem, np.trapezoid(rates[x >= -1], x[x >= -1])


@pytest.mark.parametrize(
    ("potential", "goals", "expected"),
    [
        ([3, 0, 9, 2, 5], [1], (3, 1)),
        ([4, 0, 9, 1, 7], [0, 4], (3, 4)),
        ([8, 0, 3, 2], [3], (1, 3)),
    ],
)
def test_the_hardest_escape_takes_the_easier_way(potential, goals, expected):
    is_goal = np.isin(np.arange(len(potential)), goals)
    assert _hardest_escape(np.array(potential, float), is_goal) == expected


@thorough
@pytest.mark.parametrize(("height", "eps"), [(40, 0.01), (27, 1.0), (100, 1e-4)])
def test_any_barrier_gives_boltzmanns_density(height, eps):
    found = lfp.steady(double_well(height, eps), GRID, save="density")
    assert distance(found.density[0], without_flux(height)) < min(4e-4, found.error[0])
    assert abs(found.flux).max() < 1e-9


def test_a_loose_tolerance_still_gives_each_well_its_share():
    found = lfp.steady(double_well(40, 0.01), GRID, lfp.DiscreteOrdinates(0.1), "density")
    assert found.density[0, 100:].sum() / found.density.sum() == pytest.approx(0.12022, abs=2e-3)


@thorough
def test_derivatives_out_of_detailed_balance_and_within_it():
    def in_a_well(point):
        problem = double_well(point[0], 0.3, *point[1:])
        return lfp.steady(problem, GRID, method, "density").density[0, 50]

    method = lfp.DiscreteOrdinates().adapted(double_well(2, 0.3, 1e-3), GRID, "steady", "density")
    point, steps = jnp.array([2.0, 0.0, 1.0]), -1e-3 * np.eye(3)
    # The differences are one-sided, and leave out the point itself, whose route is another.
    expected = [
        np.dot([2.5, -4, 1.5], [in_a_well(point + n * step) for n in (1, 2, 3)]) / 1e-3
        for step in steps
    ]
    assert jax.grad(in_a_well)(point) == pytest.approx(np.array(expected), abs=1e-3)


@thorough
def test_the_mobility_in_a_periodic_potential_is_lifson_and_jacksons():
    def flux(tilt):
        problem = lfp.Problem(1.0, 1e-3, lfp.Gaussian(), lambda t, x: tilt - jnp.sin(x + 0.3))
        return lfp.steady(problem, lfp.Grid(16), save="density").flux.mean()

    assert jax.grad(flux)(0.0) == pytest.approx(np.i0(1) ** -2, rel=2e-4)
    assert flux(1e-6) == pytest.approx(1e-6 * np.i0(1) ** -2, rel=2e-3)


@thorough
def test_an_uneven_temperature_over_twenty_kt():
    found = lfp.steady(double_well(20, 1e-3, 0.05), GRID, save="density")
    assert distance(found.density[0], without_flux(20, 0.05)) < 2e-4


@thorough
def test_kramers_time_over_eighteen_kt():
    problem, expected = kramers(17)
    assert lfp.exit_time(problem, lfp.Grid(4, lx=1.2)) == pytest.approx(expected, rel=3e-4)


@thorough
def test_a_barrier_that_is_lost_in_round_off_is_named():
    with pytest.raises(lfp.AccuracyError, match=r"barrier of 39 kT at x = 0.006"):
        lfp.solve(double_well(40, 0.01), GRID, [1e20], save="density")
    with pytest.raises(lfp.AccuracyError, match="barrier of 38 kT.*wrong by any factor") as caught:
        lfp.steady(double_well(40, 1e-3, 0.05), GRID, save="density")
    found = caught.value.solution
    assert distance(found.density[0], without_flux(40, 0.05)) < found.error[0]
    with pytest.raises(lfp.AccuracyError, match="barrier of 41 kT.*wrong by any factor"):
        lfp.exit_time(kramers(40)[0], lfp.Grid(4, lx=1.2))


@thorough
def test_wells_keep_their_masses_until_a_crossing_is_likely():
    early, late = (
        lfp.solve(double_well(40, 0.01), GRID, [1e4], save="density").density[0].reshape(2, -1)
    )
    # The top of the barrier is at x = 1/160, and the start is even.
    assert late.sum() / (early + late).sum() == pytest.approx(0.5 - 1 / 640, abs=1e-4)


@thorough
def test_under_jit_a_barrier_that_matters_is_named():
    def run(heating):
        solution = lfp.steady(double_well(20, 1e-3, heating), GRID, save="density", throw=False)
        return solution.report

    assert any("barrier of 1" in error for error in jax.jit(run)(0.05).errors)
