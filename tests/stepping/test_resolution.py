"""Structure in a force that falls between the cell centres."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import cases, distance, thorough
from tests.stepping.forces import GRID, LIMIT, forced, messages

X = np.asarray(GRID.x)


def wave(k, size=1.0):
    return lambda t, x: -size * jnp.sin(k * x)


def well(width, at):
    return lambda t, x: (at - x) / width * jnp.exp(-((x - at) ** 2) / (2 * width**2))


@pytest.mark.parametrize(
    "method", cases([LIMIT], [lfp.VelocityFourier()]), ids=["limit", "kinetic"]
)
def test_a_force_that_the_grid_aliases(method):
    for k in (31.0, 32.0, 64.0, 1000.0):
        assert "resolves the force only" in messages(forced(wave(k)), GRID, [2.0], method)
    # The force is resolved here, but the second harmonic that it makes is not.
    assert "resolves the flux" in messages(forced(wave(8.0)), GRID, [2.0], method)
    assert not messages(forced(wave(1.0)), GRID, [2.0], method)
    assert not messages(forced(wave(8.0, size=1e-4)), GRID, [2.0], method)


@thorough
def test_the_remedy_gives_boltzmanns_distribution():
    grid = lfp.Grid(512, 4)
    solution = lfp.solve(forced(wave(31.0)), grid, [0.1], LIMIT, "density")
    assert distance(solution.density[0], np.exp(np.cos(31 * grid.x) / 31) / np.i0(1 / 31)) < 1e-7


@thorough
def test_a_narrow_well_anywhere():
    for at in np.append(np.random.default_rng(0).uniform(-3, 3, 6), 0.0):
        for width in (0.02, 2e-4):
            problem = forced(well(width, at))
            assert "resolves the force only" in messages(problem, GRID, [2.0], LIMIT)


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
