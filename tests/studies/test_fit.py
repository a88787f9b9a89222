import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import jaxlfp as lfp
from benchmarks import particles
from benchmarks.cases import wave
from benchmarks.studies import GRID, INITIAL, TIMES, scores
from jaxlfp.studies.with_optax import LBFGS
from tests.common import smoke, thorough

X = np.linspace(-2, 2, 21)
START = lfp.Problem(0.5, 0.5, INITIAL)


def observe(s, eps, initial=INITIAL):
    density = lfp.solve(lfp.Problem(s, eps, initial), GRID, TIMES, save="density").density_at(X)
    return lfp.Observations(TIMES[:, None], X, density)


@pytest.mark.parametrize(("s", "eps"), [(0.7, 0.3), (0.25, 0.02), (0.9, 2.0)])
def test_recovers_s_and_eps_from_clean_data(s, eps):
    result = lfp.fit(START, GRID, observe(s, eps))
    assert isinstance(result, lfp.Fit)
    assert isinstance(result.solution, lfp.Solution)
    assert result.converged
    assert result.values == pytest.approx({"s": s, "eps": eps}, rel=1e-8)
    assert result.losses[-1] < 1e-18 < result.losses[0]
    assert f"s = {s}" in repr(result)
    assert list(result.values) == ["s", "eps"]
    np.testing.assert_allclose(np.diag(result.covariance) ** 0.5, list(result.errors.values()))


def test_a_fit_is_saved_and_comes_back(tmp_path):
    result = lfp.fit(START, GRID, observe(0.7, 0.3))
    assert result.to_xarray().estimate.sel(parameter="eps") == result.values["eps"]
    lfp.save(result, tmp_path / "a.nc")
    loaded = lfp.load_fit(tmp_path / "a.nc")
    assert repr(loaded) == repr(result)
    assert loaded.to_xarray().identical(result.to_xarray())
    assert lfp.load(tmp_path / "a.nc").s == result.values["s"]


def test_standard_errors_have_the_right_size():
    found = scores(12)
    assert (np.abs(found) < 1.96).mean() >= 0.85
    assert 0.7 < found.std() < 1.3


def test_says_that_eps_is_undetermined_deep_in_the_diffusive_regime():
    with pytest.warns(lfp.AccuracyWarning, match="do not determine eps"):
        result = lfp.fit(START, GRID, observe(0.7, 1e-9))
    assert result.undetermined == ("eps",)
    assert result.values["s"] == pytest.approx(0.7, abs=1e-6)


def test_s_stays_in_range_when_the_truth_is_one():
    result = lfp.fit(START, GRID, observe(1.0, 0.3))
    assert 1 - 1e-6 < result.values["s"] <= 1


def test_says_when_it_has_not_converged():
    with pytest.warns(lfp.AccuracyWarning, match="did not converge"):
        assert not lfp.fit(START, GRID, observe(0.7, 0.3), max_steps=2).converged


@thorough
@smoke
def test_another_optimiser_and_a_parameter_of_the_profile():
    data = observe(0.5, 0.5, lfp.Gaussian(INITIAL.density, drift=0.4, width=INITIAL.width))
    result = lfp.fit(START, GRID, data, "initial.drift", optimizer=optax.adam(0.05), max_steps=600)
    assert result.values["initial.drift"] == pytest.approx(0.4, abs=1e-6)
    figure = result.plot()
    assert len(figure.axes[1].lines) == len(TIMES) + 1
    plt.close(figure)


@thorough
def test_recovers_s_from_a_histogram_of_particles():
    count, cells = 200_000, 64
    x, v = particles.draw(jax.random.key(0), count, INITIAL.density, GRID.lx)
    x = np.asarray(particles.simulate(jax.random.key(1), x, v, 0.65, 0.05, 1.0, 40)[0])
    counts, edges = np.histogram((x + 5) % 10 - 5, cells, (-5, 5))
    scale = 15**-0.5 / count / (10 / cells)
    data = lfp.Observations(1.0, (edges[1:] + edges[:-1]) / 2, scale * counts, scale * counts**0.5)
    result = lfp.fit(lfp.Problem(0.5, 0.05, INITIAL), GRID, data, ["s"])
    assert result.errors["s"] < 0.003
    assert abs(result.values["s"] - 0.65) < 3 * result.errors["s"]


@thorough
def test_recovers_the_amplitude_of_a_force():
    def problem(depth):
        return lfp.Problem(0.75, 0.5, wave, lambda t, x: -depth * jnp.sin(x))

    grid, method = lfp.Grid(16), lfp.VelocityFourier(0.05, panels=10)
    truth = lfp.solve(problem(0.8), grid, [0.5], method, "density")
    result = lfp.fit(
        problem, grid, lfp.Observations(0.5, grid.x, truth.density[0]), {"depth": 0.2}, method
    )
    assert result.values["depth"] == pytest.approx(0.8, rel=1e-8)


@thorough
@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["default", "L-BFGS"])
def test_a_fit_does_not_depend_on_the_unit_of_density(optimizer):
    for unit in (1.0, 1e8, 1e19, 1e-12):

        def problem(s, background, unit=unit):
            profile = lfp.Gaussian(lambda x: unit * INITIAL.density(x) + background)
            return lfp.Problem(s, 0.3, profile)

        clean = observe(0.7, 0.3, problem(0.7, 0.1 * unit).initial)
        for sigma in (None, 0.01 * unit):
            data = lfp.Observations(clean.t, clean.x, clean.density, sigma)
            result = lfp.fit(
                problem, GRID, data, {"s": 0.5, "background": 0.0}, optimizer=optimizer
            )
            assert result.values == pytest.approx(
                {"s": 0.7, "background": 0.1 * unit}, rel=1e-7, abs=0
            )


@smoke
def test_masked_points_do_not_move_the_fit():
    clean = observe(0.7, 0.3)
    bad = np.isin(np.arange(63), [5, 30, 31])
    with pytest.warns(UserWarning, match="Skipped 3"):
        data = lfp.Observations(clean.t, clean.x, np.ma.array(clean.density + bad, mask=bad))
    assert lfp.fit(START, GRID, data).values == pytest.approx({"s": 0.7, "eps": 0.3}, rel=1e-8)


def test_positions_are_wrapped_into_a_domain_that_is_said_to_be_periodic():
    clean, start = observe(0.7, 0.3), dataclasses.replace(START, boundary="periodic")
    found = lfp.fit(start, GRID, lfp.Observations(clean.t, clean.x + 10, clean.density))
    assert found.values["s"] == pytest.approx(0.7, rel=1e-6)


@thorough
@pytest.mark.parametrize(
    "initial",
    [lambda x, v: np.exp(-15 * x**2 - v**2), lfp.Gaussian(lambda x: np.exp(-15 * np.square(x)))],
    ids=["function", "profile"],
)
def test_an_initial_state_written_with_numpy(initial):
    result = lfp.fit(lfp.Problem(0.5, 0.3, initial), GRID, observe(0.7, 0.3, initial), "s")
    assert result.values["s"] == pytest.approx(0.7, rel=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda data: lfp.fit(START, GRID, data, ["ep"]), "no parameter 'ep'. Did you mean 'eps'"),
        (lambda data: lfp.fit(START, GRID, data, ["gamma"]), "MicroMacro"),
        (lambda data: lfp.fit(START, GRID, data, {"s": 1.2}), "s = 1.2"),
        (lambda data: lfp.fit(START, GRID, data, []), "free is empty"),
        (lambda data: lfp.fit(lambda a: START, GRID, data, ["a"]), "no value to start from"),
        (lambda data: lfp.Observations(TIMES, X, np.ones((3, 21))), r"t\[:, None\]"),
        (lambda data: lfp.Observations(1.0, X, np.nan * X), "density is NaN"),
        (lambda data: lfp.Observations(1.0, X, X, sigma=0.0), "sigma = 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(observe(0.7, 0.3))
