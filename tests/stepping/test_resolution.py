"""Structure in a force that falls between the cell centres."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import distance, thorough
from tests.stepping.forces import GRID, LIMIT, forced, messages

X = np.asarray(GRID.x)


def wave(k, size=1.0):
    return lambda t, x: -size * jnp.sin(k * x)


def well(width, at):
    return lambda t, x: (at - x) / width * jnp.exp(-((x - at) ** 2) / (2 * width**2))


@thorough
@pytest.mark.parametrize("method", [LIMIT, lfp.VelocityFourier()], ids=["limit", "kinetic"])
def test_a_force_that_the_grid_aliases(method):
    # At k = 8 the force is resolved, but the second harmonic that it makes is not.
    for k in (8.0, 32.0):
        solution = lfp.solve(forced(wave(k), eps=1e-6), GRID, [0.5], method, "density")
        x = np.linspace(0, 1, 9)
        assert distance(solution.density_at(x), np.exp(np.cos(k * x) / k) / np.i0(1 / k)) < 1e-7


@thorough
def test_fixed_cells_say_what_they_miss():
    method = lfp.VelocityFourier(0.01, max_refinements=0)
    for k in (31.0, 32.0, 64.0, 1000.0):
        assert "resolves the force only" in messages(forced(wave(k)), GRID, [2.0], method)
    assert "resolves the flux" in messages(forced(wave(8.0)), GRID, [2.0], method)
    assert not messages(forced(wave(8.0, size=1e-4)), GRID, [2.0], method)


@thorough
def test_a_narrow_well_is_resolved_or_refused():
    x = np.linspace(-np.pi, np.pi, 200_001)
    boltzmann = np.exp(0.05 * np.exp(-((x - 0.3) ** 2) / (2 * 0.05**2)))
    solution = lfp.solve(forced(well(0.05, 0.3)), GRID, [30.0], LIMIT, "density")
    assert distance(solution.density_at(x[::500]), boltzmann[::500] / boltzmann[1:].mean()) < 1e-7
    assert "resolves the force only" in messages(forced(well(2e-4, 0.3)), GRID, [2.0], LIMIT)


@thorough
def test_a_force_that_is_not_periodic_matters_only_where_there_are_particles():
    grid, blob = lfp.Grid(64, 4), lfp.Gaussian(lambda x: jnp.exp(-4 * x**2))
    held = lfp.solve(forced(lambda t, x: -8.0 * x, blob), grid, [1.0], LIMIT, "density")
    assert distance(held.density[0], np.exp(-4 * grid.x**2)) < 1e-7
    assert "not periodic" in messages(forced(lambda t, x: -0.1 * x, blob), grid, [1.0], LIMIT)


@thorough
def test_a_force_given_by_its_values_on_the_grid():
    table = -np.sin(X)
    given, formula = (
        lfp.solve(forced(force), GRID, [2.0], LIMIT, "density")
        for force in (lambda t, x: table, wave(1.0))
    )
    assert distance(given.density, formula.density) < 1e-14
