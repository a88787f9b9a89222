"""The user's grid only says where to report: a Fourier method picks its own, or the call raises."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlfp as lfp
from benchmarks.validation.survey.problems import FAMILIES, bell
from benchmarks.validation.survey.references import Flight
from benchmarks.validation.survey.runs import judged
from tests.common import cases, distance, thorough

LIMIT, COARSE = lfp.DiffusionLimit(), lfp.Grid(16)
DEEP_WELL = lfp.Problem(1.0, initial=lfp.Gaussian(), force=lambda t, x: -20 * jnp.sin(x))


def boltzmann(x):
    return np.exp(20 * (np.cos(x) - 1)) / special.i0e(20.0)


def box(x):
    return jnp.where(abs(x - 0.3) < 0.5, 1.0, 0.0)


@pytest.fixture(scope="module")
def well():
    return lfp.solve(DEEP_WELL, COARSE, [5.0], LIMIT)


def test_a_deep_well_on_few_cells(well):
    x = np.linspace(-1, 1, 21)
    assert distance(well.density_at(x), boltzmann(x)) < 1e-8
    assert abs(well.density[0] - boltzmann(well.x)).max() < 1e-8
    assert well.density.min() >= 0
    assert well.ok
    np.testing.assert_allclose(well.E[0], -20 * np.sin(well.x), atol=1e-12)
    assert lfp.diagnostics.mass(well)[0] == pytest.approx(2 * np.pi, rel=1e-12)


def test_f_in_the_limit_has_the_drift_of_the_force(well):
    x, v = np.array([[-0.21], [0.05], [0.3]]), np.array([-5.0, 0.0, 3.0])
    assert distance(well.f_at(x, v)[0], boltzmann(x) * bell(v + 20 * np.sin(x), 1.0)) < 1e-8
    x = np.asarray(well.x)[:, None]
    assert distance(well.f[0], boltzmann(x) * bell(well.v + 20 * np.sin(x), 1.0)) < 1e-8


@thorough
def test_a_solution_on_its_own_grid_is_saved_and_continued(well, tmp_path):
    lfp.save(well, tmp_path / "well.nc")
    loaded = lfp.load(tmp_path / "well.nc")
    np.testing.assert_array_equal(loaded.density_at(0.1), well.density_at(0.1))
    # Released from the well, the particles keep the drift that they had.
    free = lfp.Problem(1.0, initial=loaded, friction=0.0, noise=0.0)
    found = lfp.solve(free, COARSE, [5.01], save="density").density_at(0.0)[0]
    y = np.linspace(-np.pi, np.pi, 20_001)
    expected = np.trapezoid(boltzmann(y) * bell(y - 0.2 * np.sin(y), 0.01), y)
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_point_soon_after_its_release():
    start = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    found = lfp.solve(lfp.Problem(1.0, initial=start), lfp.Grid(64), [0.1], save="density")
    width = (0.2 - 3 + 4 * np.exp(-0.1) - np.exp(-0.2)) ** 0.5
    assert found.density_at(0.0)[0] == pytest.approx(float(bell(0.0, width)), rel=1e-7)


@thorough
def test_a_cloud_narrower_than_a_cell():
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(lambda x: bell(x, 0.2)), boundary="open")
    found = lfp.solve(problem, lfp.Grid(100, lx=50.0), [10.0], save="density")
    assert lfp.diagnostics.mass(found)[0] == pytest.approx(1.0, rel=1e-9)
    flight, x = Flight(0.7, 1.0, 0, 0, 0, 0, 1.0, "bell", 0.2), np.array([0.0, 7.0, 30.0])
    assert distance(found.density_at(x), flight.on_the_line(10.0, x)) < 1e-9


@thorough
@pytest.mark.parametrize("far", [8.0, 300.0])
def test_a_cloud_outside_the_window(far):
    start = lfp.Gaussian(lambda x: bell(x, 0.3) + bell(x - far, 0.3))
    problem, x = lfp.Problem(1.0, initial=start, boundary="open"), np.array([4.0, far])
    found = lfp.solve(problem, lfp.Grid(100, lx=5.0), [10.0], save="density").density_at(x)
    width = np.sqrt(0.09 + 2 * (9 + np.exp(-10)))
    assert distance(found, bell(x, width) + bell(x - far, width)) < 1e-8


@pytest.mark.parametrize("boundary", cases(["periodic"], ["open"]))
def test_a_jump_is_saved_as_it_is_and_then_spreads(boundary):
    problem = lfp.Problem(1.0, initial=lfp.Gaussian(box), boundary=boundary)
    found = lfp.solve(problem, COARSE, [0.0, 0.02], LIMIT, "density")
    x = np.asarray(found.x)
    spread = (special.erf((x + 0.2) / 0.08**0.5) - special.erf((x - 0.8) / 0.08**0.5)) / 2
    np.testing.assert_allclose(found.density, [box(x), spread], atol=1e-7)
    with pytest.raises(lfp.AccuracyError, match="Leave the initial time out"):
        found.density_at(0.79)


@thorough
def test_a_jump_in_a_function_of_x_and_v_under_jit():
    def peak(s):
        problem = lfp.Problem(s, 0.5, lambda x, v: box(x) * bell(v, 1.0))
        return lfp.solve(problem, lfp.Grid(64), [2.0], save="density").density_at(0.3)[0]

    def expected(s):
        flight = Flight(s, 0.5, 0, 0, 0.3, 0, 1.0, "box", 0.5)
        return flight.on_a_ring(2.0, np.array([0.3]), 2 * np.pi)[0]

    value, slope = jax.jit(jax.value_and_grad(peak))(0.7)
    assert value == pytest.approx(expected(0.7), rel=1e-7)
    assert slope == pytest.approx((expected(0.7001) - expected(0.6999)) / 2e-4, rel=1e-5)


@thorough
def test_a_waterbag():
    def bag(x, v):
        return (1 + jnp.cos(x)) * jnp.where(abs(v) < 0.77, 1 / 1.54, 0.0)

    problem = lfp.Problem(1.0, initial=bag, friction=0.0, noise=0.0)
    found = lfp.solve(problem, COARSE, [3.0], save="density")
    assert distance(found.density[0], 1 + np.sinc(2.31 / np.pi) * np.cos(found.x)) < 1e-10


def test_a_wave_that_the_grid_would_alias():
    problem = lfp.Problem(1.0, initial=lfp.Gaussian(lambda x: 1 + jnp.cos(64 * x)))
    found = lfp.solve(problem, COARSE, [1e-4], LIMIT, "density")
    assert found.density_at(0.0)[0] == pytest.approx(1 + np.exp(-0.4096), rel=1e-9)


@thorough
def test_velocities_follow_the_problem_unless_they_are_given():
    start = lfp.Gaussian(1.0, drift=500.0, width=500.0)
    problem = lfp.Problem(1.0, initial=start, noise=500.0**2)
    found = lfp.solve(problem, lfp.Grid(4, lx=0.5), [1.0])
    assert lfp.diagnostics.relative_entropy(found)[0] == pytest.approx(np.exp(-2) / 2, rel=1e-8)
    given = lfp.solve(problem, lfp.Grid(4, lx=0.5, lv=3.0), [1.0], throw=False)
    assert given.grid.lv == 3
    assert distance(given.f[0], bell(given.v - 500 / np.e, 500.0)) < 1e-8


@thorough
def test_an_array_keeps_its_velocities():
    grid = lfp.Grid(1)
    problem = lfp.Problem(1.0, initial=bell(grid.v[None], 1.0), noise=400.0)
    assert lfp.solve(problem, grid, [1.0], throw=False).grid == grid


@thorough
@pytest.mark.parametrize("method", [LIMIT, lfp.VelocityFourier(tolerance=1e-4)], ids=["limit", "f"])
def test_a_well_that_is_gone_by_the_saved_time(method):
    def force(t, x):
        return jnp.where(t < 2, -20 * jnp.sin(x), 0.0)

    problem = lfp.Problem(1.0, 1e-4, lfp.Gaussian(), force)
    found = lfp.solve(problem, COARSE, [4.0], method, "density")
    k = np.arange(1.0, 9.0)[:, None]
    waves = special.ive(k, 20.0) / special.i0e(20.0) * np.exp(-2 * k**2) * np.cos(k * found.x)
    assert distance(found.density[0] - 1, 2 * waves.sum(0)) < method.tolerance


def test_a_miss_raises_with_the_best_attempt():
    method = lfp.DiffusionLimit(max_steps=64)
    problem = lfp.Problem(1.0, initial=lfp.Gaussian(), force=lambda t, x: -jnp.sin(x))
    with pytest.raises(lfp.AccuracyError, match="time step.*tolerance") as caught:
        lfp.solve(problem, lfp.Grid(32), [1.0], method, "density")
    kept = lfp.solve(problem, lfp.Grid(32), [1.0], method, "density", throw=False)
    assert not kept.ok
    assert 1e-7 < kept.error[0] < 1e-3
    np.testing.assert_array_equal(caught.value.solution.density, kept.density)
    assert str(pickle.loads(pickle.dumps(caught.value))) == kept.report.errors[0]


@thorough
def test_under_jit_a_miss_shows_in_ok_and_adapted_mends_it():
    def run(depth, method):
        problem = lfp.Problem(1.0, initial=lfp.Gaussian(), force=lambda t, x: -depth * jnp.sin(x))
        found = lfp.solve(problem, COARSE, [5.0], method, "density", throw=False)
        return found.ok, found.density_at(0.0)[0]

    assert not jax.jit(lambda depth: run(depth, LIMIT))(20.0)[0]
    method = LIMIT.adapted(DEEP_WELL, COARSE, [5.0], "density")
    ok, peak = jax.jit(lambda depth: run(depth, method))(19.0)
    assert ok
    assert peak == pytest.approx(1 / special.i0e(19.0), rel=1e-7)


@thorough
def test_a_method_that_was_adapted_to_other_ends():
    def problem(boundary):
        return lfp.Problem(1.0, initial=lfp.Gaussian(lambda x: bell(x, 0.1)), boundary=boundary)

    method = LIMIT.adapted(problem("open"), COARSE, [1.0], "density")
    found = lfp.solve(problem("periodic"), COARSE, [1.0], method, "density", throw=False)
    images = bell(found.x + 2 * np.pi * np.arange(-2.0, 3.0)[:, None], 2.01**0.5)
    assert distance(found.density[0], images.sum(0)) < 1e-7


@thorough
def test_a_square_well_is_refused_under_jit_and_solved_by_default():
    def problem(depth):
        def force(t, x):
            return depth * (bell(x + 1, 1e-5) - bell(x - 1, 1e-5))

        return lfp.Problem(1.0, initial=lfp.Gaussian(), force=force)

    is_ok = jax.jit(
        lambda z: lfp.solve(problem(z), COARSE, [60.0], LIMIT, "density", throw=False).ok
    )
    assert not is_ok(2.0)
    assert is_ok(0.0)
    found = lfp.solve(problem(2.0), COARSE, [200.0], save="density")
    assert found.method == "DiscreteOrdinates"
    inside = np.pi * np.e**2 / (np.e**2 + np.pi - 1)
    assert found.density_at(0.0)[0] == pytest.approx(inside, rel=1e-3)


@pytest.mark.parametrize("family", cases(["limit-exit"], sorted(set(FAMILIES) - {"limit-exit"})))
def test_a_problem_of_the_survey(family):
    verdict, _, message = judged(FAMILIES[family](np.random.default_rng(1)), "plain")
    assert verdict == "right" or (verdict == "warned" and family == "micro-macro"), message
