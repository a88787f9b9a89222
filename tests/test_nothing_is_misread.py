"""Inputs that could be read in a way that the user did not mean."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from jaxlfp.model.forces import changes_in_time
from tests.common import SMALL, inaccurate, thorough

OUTSIDE = "outside the domain.*No boundary is given"


@pytest.mark.parametrize(
    ("force", "changes"),
    [
        (lambda t, x: 3 * np.sin(4 * t) + 0 * x, True),
        (lambda t, x: math.cos(t) * x, True),
        (lambda t, x: -x if 41.0 < t < 41.001 else 0 * x, True),
        (lambda t, x: t * np.sin(x), True),
        (lambda t, x: np.arange(8.0) * jnp.cos(t), True),
        (lambda t, x: np.sin(x), False),
        (lambda t, x: np.exp(jnp.sin(x)), False),
        (lambda t, x: np.arange(8.0), False),
    ],
    ids=range(8),
)
def test_a_force_that_cannot_be_traced_is_not_taken_for_constant(force, changes):
    assert changes_in_time(force) == changes
    if changes:
        with pytest.raises(ValueError, match="changes in time"):
            lfp.solve(lfp.Problem(0.7, 0.3, lfp.Gaussian(), force, boundary="absorbing"), SMALL, 1)


def release(at, **terms):
    return lfp.Problem(0.7, initial=lfp.Gaussian(lfp.Point(at)), **terms)


@pytest.mark.parametrize(
    ("at", "grid", "method"),
    [
        (4.0, lfp.Grid(64), None),
        (0.0, lfp.Grid(64, bounds=(1.0, 5.0)), lfp.DiffusionLimit()),
        ((0.0, -4.0), lfp.Grid((8, 8)), None),
        (4.0, lfp.Grid(8), lfp.Particles(100, 0.1)),
    ],
)
def test_a_release_is_not_wrapped_unasked(at, grid, method):
    with pytest.raises(ValueError, match=f"Point of initial lies {OUTSIDE}"):
        lfp.solve(dataclasses.replace(release(at), s=0.6), grid, [2.0], method, "density")


def test_a_position_is_wrapped_only_if_the_problem_says_periodic(tmp_path):
    unsaid, said = (
        lfp.solve(release(at, boundary=boundary), lfp.Grid(64), [2.0], save="density")
        for at, boundary in ((0.5, None), (0.5 + 2 * np.pi, "periodic"))
    )
    np.testing.assert_allclose(said.density_at(1 + 4 * np.pi), unsaid.density_at(1.0), rtol=1e-12)
    assert np.isfinite(unsaid.density_at(3.142)).all()
    lfp.save(unsaid, tmp_path / "a.nc")
    for solution in (unsaid, lfp.load(tmp_path / "a.nc")):
        with pytest.raises(ValueError, match=f"A position lies {OUTSIDE}"):
            solution.density_at([0.0, 50.0])
        with pytest.raises(ValueError, match=OUTSIDE):
            solution.f_at(-4.0, 0.0)


@thorough
def test_a_traced_release_outside_fails_its_check():
    def peak(at):
        return lfp.solve(
            release(at), lfp.Grid(64), [2.0], None, "density", throw=False
        ).density.max()

    assert np.isnan(jax.jit(jax.vmap(peak))(np.array([3.0, 4.0]))).tolist() == [False, True]
    assert np.isfinite(jax.grad(peak)(0.3))


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (lfp.Observations([2.0] * 3, [0.0, 1.0, 50.0], [0.2, 0.1, 0.0]), "An observation"),
        (lfp.Samples([2.0] * 3, x=[0.0, 1.0, 50.0]), "A sample"),
    ],
)
def test_data_are_not_wrapped_unasked(data, name):
    with pytest.raises(ValueError, match=f"{name} lies {OUTSIDE}"):
        lfp.fit(release(0.0), lfp.Grid(64), data, ["s"])


@pytest.mark.parametrize(("mass", "dt"), [(1e-6, 0.01), (1e12, 0.01), (1.0, 1e-4)])
def test_relax_reaches_the_equilibrium_at_any_mass_and_step(mass, dt):
    found = lfp.relax(lfp.Problem(1.0, initial=lfp.Gaussian(mass, width=0.5)), lfp.Grid(1), dt)
    assert found.f_at(0.0, 0.0)[0] / mass == pytest.approx((2 * np.pi) ** -0.5, rel=1e-4)


@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_map_coordinates_keep_their_digits_in_float32():
    with jax.enable_x64(False):
        start = lfp.Gaussian(lfp.Point(5_000_000.2), width=0.0)
        problem = lfp.Problem(1.0, initial=start, noise=0.005, boundary="open")
        grid = lfp.Grid(20, bounds=(4_999_999.0, 5_000_001.0))
        solution = lfp.solve(problem, grid, [1.0], lfp.DiffusionLimit(), "density")
        found = solution.density_at(solution.x)[0, 11]
    assert found == pytest.approx(np.exp(-1 / 8) / np.sqrt(0.02 * np.pi), rel=1e-6)


@inaccurate
@pytest.mark.parametrize(
    ("unit", "first"),
    [
        ("hours since injection", 3.0),
        ("fortnights since 2020-03-01", 3.0),
        ("days since 2020-03-01", np.datetime64("2020-03-04")),
    ],
)
def test_xarray_opens_a_result_whatever_its_unit_of_time(tmp_path, unit, first):
    problem = lfp.Problem(0.8, initial=lfp.Gaussian(), units={"t": unit})
    lfp.save(lfp.solve(problem, SMALL, [3.0], save="density"), tmp_path / "a.nc")
    assert xarray.load_dataset(tmp_path / "a.nc").t.values[0] == first
    assert lfp.load(tmp_path / "a.nc").units.t == unit


def test_a_run_that_could_never_end_is_refused():
    with pytest.raises(ValueError, match=r"1e\+15 particles.*the limit is 1e\+14"):
        lfp.solve(release(0.0), SMALL, [1.0], lfp.Particles(1e15, 0.1))
