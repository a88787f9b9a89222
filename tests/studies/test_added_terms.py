"""What passes for a jump in densities: the terms that a fit adds, its errors and its misfits."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlfp as lfp
from tests.common import thorough

LIMIT, X = lfp.DiffusionLimit(), np.linspace(-15.0, 15.0, 121)
START = lfp.Problem(0.9, initial=lfp.Gaussian(lfp.Point(0.0), width=0.0), boundary="open")
NOISE = np.random.default_rng(0).standard_normal((40, 121))


def law(s=0.8, noise=1.0):
    return np.asarray(lfp.Stable(s, scale=noise ** (0.5 / s)).pdf(X))


def fitted(density, free=("s", "noise"), s=0.9, **options):
    data = lfp.Observations(1.0, X, density) if isinstance(density, np.ndarray) else density
    return lfp.fit(dataclasses.replace(START, s=s), None, data, list(free), LIMIT, **options)


def is_near(result, **truth):
    return all(abs(result.values[k] - z) < 3 * result.errors[k] for k, z in truth.items())


@pytest.mark.parametrize(
    ("mass", "level", "added"),
    [
        (1.0, 0.0, set()),
        (1.0, 0.014, {"background"}),
        (1.5, 0.0, {"amplitude"}),
        (0.7, 0.01, {"amplitude", "background"}),
    ],
)
@pytest.mark.parametrize("s", [0.8, 1.0])
def test_a_baseline_and_a_wrong_mass_are_no_jumps(s, mass, level, added):
    result = fitted(mass * law(s) + level + 0.002 * NOISE[0])
    assert (set(result.added), result.misfits) == (added, ())
    assert is_near(result, s=s, noise=1.0)
    assert all(name in repr(result).splitlines()[1] for name in added)
    assert (result.brownian_test().p_value < 0.01) == (s < 1)


@pytest.mark.parametrize("off", [False, 0])
def test_what_the_user_has_set_is_kept(off):
    with pytest.warns(lfp.AccuracyWarning, match="constant background of about"):
        result = fitted(law() + 0.014 + 0.002 * NOISE[0], background=off, amplitude=False)
    assert (result.added, result.background) == ((), None)
    assert repr(result).startswith("Misfit: ")
    with pytest.raises(ValueError, match="p-value would not hold"):
        result.brownian_test()


def test_a_background_is_negative_only_if_that_is_allowed():
    density = law() - 0.01 + 0.002 * NOISE[0]
    with pytest.warns(lfp.AccuracyWarning, match="To allow a negative one"):
        result = fitted(density, background=True, amplitude=False)
    assert (result.background, "background" in result.at_bound) == (0, True)
    result = fitted(density, background=True, bounds={"background": (None, None)})
    assert is_near(result, s=0.8, background=-0.01)
    assert result.interval("background")[1] < 0


@pytest.mark.parametrize(("rows", "height"), [([20], 0.05), ([58], 0.1), ([70, 71], 3.0)])
def test_outliers_are_left_out_and_saved(rows, height, tmp_path):
    density = law(1.0) + 0.002 * NOISE[0]
    density[rows] += height
    result = fitted(density)
    assert (result.added, np.flatnonzero(result.outliers).tolist()) == (("outliers",), rows)
    kept = fitted(result.observations.select(~result.outliers))
    assert result.values == pytest.approx(kept.values, rel=1e-6)
    assert np.isnan(result.aic)
    result.interval("s")
    lfp.save(result, tmp_path / "a.nc")
    loaded = lfp.load_fit(tmp_path / "a.nc")
    assert (repr(loaded), loaded.outliers.tolist()) == (repr(result), result.outliers.tolist())


@pytest.mark.filterwarnings("ignore::jaxlfp.AccuracyWarning")
@pytest.mark.parametrize("sigma", [None, 0.01])
def test_noise_that_was_cut_off_at_zero_is_no_tail(sigma):
    x = np.linspace(-15, 15, 2001)
    noisy = stats.norm.pdf(x, 0, 2**0.5) + 0.01 * np.random.default_rng(0).normal(size=len(x))
    data = lfp.Observations(1.0, x, noisy.clip(0), sigma)
    result = fitted(data)
    assert result.added == ("clipping",)
    assert is_near(result, s=1.0, noise=1.0)
    assert result.brownian_test().p_value > 0.05
    with pytest.warns(lfp.AccuracyWarning, match="does not fit"):
        assert fitted(data, background=False).values["s"] < 0.99


def test_outliers_may_be_kept():
    density = law() + 0.002 * NOISE[0] + 0.05 * (X == 10)
    assert not fitted(density, outliers=False).outliers.any()


def test_counts_in_a_heavy_tail_are_no_outliers():
    for seed in range(5):
        counts = np.random.default_rng(seed).poisson(500 * 0.25 * law(0.6))
        assert "outliers" not in fitted(counts / (500 * 0.25)).added


def test_errors_hold_for_noise_in_proportion_to_the_reading():
    results = [fitted(law() * (1 + 0.05 * row)) for row in NOISE]
    covered = [abs(each.values["noise"] - 1) < 1.96 * each.errors["noise"] for each in results]
    assert np.mean(covered) >= 0.88
    assert not any(each.misfits for each in results)
    assert "with sandwich errors" in repr(results[0])


@thorough
@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_errors_hold_for_correlated_noise():
    noise = NOISE.copy()
    for k in range(1, 121):
        noise[:, k] = 0.7 * noise[:, k - 1] + 0.51**0.5 * noise[:, k]
    results = [fitted(law() + 0.002 * row) for row in noise]
    assert np.mean([abs(z.values["s"] - 0.8) < 1.96 * z.errors["s"] for z in results]) >= 0.85
    assert all("correlation" in each.misfits[0] for each in results)


@pytest.mark.parametrize("form", ["log", "relative"])
def test_residuals_in_ratios_agree_with_scipy(form):
    density = (3 * law() + 1e-3) * np.exp(0.1 * NOISE[0])
    result = fitted(density, residuals=form, amplitude="common", background=True)

    def residuals(point):
        model = point[2] * law(*point[:2]) + point[3]
        return (
            np.log(model / density) if form == "log" else 2 * (model - density) / (model + density)
        )

    best = optimize.least_squares(residuals, [0.8, 1, 3, 1e-3], x_scale="jac", xtol=1e-13)
    np.testing.assert_allclose(list(result.values.values()), best.x, rtol=2e-5)
    assert result.sum_of_squares == pytest.approx(2 * best.cost, rel=1e-8)
    assert result.aic < fitted(density, amplitude="common", background=True).aic - 100
    if form == "log":
        law_of_errors = stats.lognorm(np.std(best.fun), scale=density * np.exp(best.fun))
        assert result.log_likelihood == pytest.approx(law_of_errors.logpdf(density).sum(), abs=1e-3)
    with pytest.raises(ValueError, match="needs densities above 0, and 1 are not"):
        fitted(density * (X != 0), residuals=form)


def test_a_profile_interval_is_where_the_f_test_rejects():
    density = law() + 0.004 * NOISE[1]
    result = fitted(density)
    for end in result.interval("s"):
        rise = fitted(density, ["noise"], end).sum_of_squares / result.sum_of_squares - 1
        assert 119 * rise == pytest.approx(stats.f.ppf(0.95, 1, 119), rel=0.01)


def test_each_data_set_has_its_own_noise():
    def curve(t, x, v, D, mass):
        return mass * stats.norm.pdf(x, v * t, np.sqrt(2 * D * t))

    near, far = np.linspace(60, 160, 40), np.linspace(700, 1400, 121)
    values = curve(near, 100.0, 1, 1, 500) + NOISE[0, :40]
    data = {
        "a": lfp.Observations(near, 100.0, values),
        "b": lfp.Observations(far, 1e3, curve(far, 1e3, 1, 1, 500) + 0.02 * NOISE[1]),
    }
    free = ["force", "noise"]
    result = fitted(data, free, 1.0, amplitude="common", separate=[*free, "amplitude"])
    alone = optimize.curve_fit(lambda t, *p: curve(t, 100.0, *p), near, values, [1, 1, 500])[1]
    assert result.errors["force[a]"] == pytest.approx(alone[0, 0] ** 0.5, rel=0.02)


def test_data_sets_are_converted_to_the_units_of_the_first():
    density = stats.norm.pdf(X, 0, 12**0.5)
    times = {"s": 6.0, "min": 0.1}
    data = {k: lfp.Observations(t, X, density, units={"t": k, "x": "m"}) for k, t in times.items()}
    result = fitted(data, ["noise"], 1.0)
    assert result.values["noise"] == pytest.approx(1.0, rel=1e-8)
    assert result.units == {"noise": "m^(2s)/s"}


@thorough
def test_a_misfit_starts_further_searches():
    def trap(stiffness):
        terms = {"force": lfp.Harmonic(stiffness), "friction": 0.1, "noise": 0.1}
        return lfp.Problem(1.0, initial=lfp.Gaussian(lfp.Point(2.0)), boundary="open", **terms)

    grid, times = lfp.Grid(41, lx=4.0), np.array([2.0, 4.0, 6.0])
    density = lfp.solve(trap(4.0), grid, times, save="density").density + 0.005 * NOISE[:3, :41]
    data = lfp.Observations(times[:, None], np.asarray(grid.x), density)
    result = lfp.fit(trap(1.0), grid, data, ["force.stiffness"])
    assert is_near(result, **{"force.stiffness": 4.0})
    assert result.added == result.misfits == ()


@thorough
def test_a_step_to_where_the_model_is_flat_is_rejected():
    problem = lfp.Problem(0.7, 1.0, lfp.Gaussian(lambda x: 1 + 0.6 * jnp.cos(x)))
    x = np.linspace(-3, 3, 12)
    result = lfp.fit(
        problem, lfp.Grid(16), lfp.Observations(0.5, x, 1 + 0.2 * np.cos(x)), ["noise"]
    )
    assert result.sum_of_squares < 1e-20


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.787312, 0.00891, "0.7873 ± 0.0089"),
        (485.2, 11.3, "485 ± 11"),
        (22345.0, 5712.0, "22300 ± 5700"),
        (0.99996, 0.0996, "1.00 ± 0.10"),
        (3.1234e19, 2e16, "3.1234e+19 ± 2.0e+16"),
        (-0.0094, 0.018, "-0.0094 ± 0.018"),
        (2.0, np.inf, "2 ± inf"),
    ],
)
def test_an_estimate_has_the_digits_that_its_error_justifies(value, error, text):
    data = lfp.Observations(1.0, 0.0, 1.0)
    parts = [lfp.studies.result.Part(None, data)]
    result = lfp.Fit(
        {"a": value}, {"a": error}, np.eye(1), np.ones(1), True, (), parts, units={"a": "m"}
    )
    assert f"  a = {text} m" in repr(result).splitlines()
