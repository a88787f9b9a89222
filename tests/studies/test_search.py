"""Fits in physical units: amplitudes, bins, bounds, several starts and degeneracies."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import jaxlfp as lfp
from benchmarks.linear import Case
from benchmarks.open_line import FREE, GRID, TIMES, TRUTH, X, release, scores
from benchmarks.studies import GRID as PERIODIC
from benchmarks.studies import INITIAL
from tests.common import ROOT, thorough

pytestmark = thorough


def clean(numbers=TRUTH, **options):
    """From quadrature, and not from the solver."""
    known = {name: value for name, value in numbers.items() if name != "mass"}
    density = [numbers["mass"] * Case(t, **known).projection(X) for t in TIMES]
    return lfp.Observations(TIMES[:, None], X, np.array(density), **options)


@pytest.fixture(scope="module")
def data():
    return clean()


def found(result):
    return dict(zip(TRUTH, map(result.values.get, FREE), strict=True))


@pytest.mark.parametrize("factors", list(itertools.product([0.2, 5.0], repeat=3)))
def test_a_start_five_times_off_in_friction_noise_and_mass(data, factors):
    off = {k: TRUTH[k] * f for k, f in zip(("friction", "noise", "mass"), factors, strict=True)}
    result = lfp.fit(release(s=0.6, skew=0.1, **off), GRID, data, FREE)
    assert result.converged
    assert found(result) == pytest.approx(TRUTH, rel=1e-8)


@pytest.mark.parametrize("s", [0.5, 0.8])
def test_the_other_side_of_a_half_is_searched_too(s):
    truth = TRUTH | {"s": 0.4}
    start = release(**truth | {"s": s, "skew": 0.0, "noise": 0.02})
    assert found(lfp.fit(start, GRID, clean(truth), FREE)) == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("metre", [1e9, 1 / 9.4607e15])
def test_the_search_is_the_same_in_any_units(data, metre):
    def fit(metre):
        start = release(0.6, 0.05, 0.1 * metre**1.2, 0.1, 1.0)
        scaled = lfp.Observations(data.t, metre * data.x, data.density / metre)
        return lfp.fit(start, GRID, scaled, FREE)

    usual, odd = fit(1.0), fit(metre)
    np.testing.assert_allclose(odd.losses[:6], usual.losses[:6], rtol=1e-6)
    assert found(odd) == pytest.approx(TRUTH | {"noise": 0.05 * metre**1.4}, rel=1e-7, abs=0)


def test_standard_errors_have_the_right_size():
    assert 0.8 < scores(15).std() < 1.2


def test_data_whose_clock_runs_three_times_slower():
    times, x = np.array([0.1, 0.3, 0.6]), np.linspace(-2, 2, 21)
    density = lfp.solve(lfp.Problem(0.7, 0.3, INITIAL), PERIODIC, times, save="density").density_at(
        x
    )
    slow = lfp.Observations(3 * times[:, None], x, density)

    # Three times slower, every velocity is a third.
    free = ["s", "friction", "noise", "initial.width"]
    result = lfp.fit(lfp.Problem(0.5, 0.3, INITIAL), PERIODIC, slow, free)
    expected = [0.7, 1 / 3, 3**-2.4, float(INITIAL.width) / 3]
    assert list(result.values.values()) == pytest.approx(expected, rel=1e-9)

    def physical(s, friction, noise):
        speed = (noise / friction) ** (0.5 / s)
        start = lfp.Gaussian(INITIAL.density, width=INITIAL.width * speed)
        return lfp.Problem(s, initial=start, friction=friction, noise=noise)

    friction = 1 / (3 * 0.3**1.4)
    expected = {"s": 0.7, "friction": friction, "noise": friction * (0.3 * friction) ** 1.4}
    result = lfp.fit(physical, PERIODIC, slow, {"s": 0.5, "friction": 1.0, "noise": 1.0})
    assert result.values == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "optax"])
def test_an_amplitude_for_each_time_and_bounds(data, optimizer, tmp_path):
    gains = np.array([3e19, 1e19, 2e19])
    scaled = lfp.Observations(data.t, data.x, data.density * np.repeat(gains, len(X)))
    start, options = (
        release(**TRUTH | {"noise": 0.03}),
        {"amplitude": "each", "optimizer": optimizer},
    )
    result = lfp.fit(start, GRID, scaled, ["noise"], bounds={"noise": (None, 1.0)}, **options)
    assert result.values["noise"] == pytest.approx(0.05, rel=1e-7)
    np.testing.assert_allclose(result.values["amplitude"], gains, rtol=1e-7)
    assert result.covariance.shape == (4, 4)

    held = lfp.fit(start, GRID, scaled, ["noise"], bounds={"noise": (0.01, 0.04)}, **options)
    assert held.errors["noise"] > 0.01  # The few points on the peak are off, and widen it.
    assert (held.converged, held.at_bound) == (True, ("noise",))
    assert 0.04 * (1 - 1e-4) < held.values["noise"] <= 0.04
    lfp.save(held, tmp_path / "a.nc")
    assert repr(lfp.load_fit(tmp_path / "a.nc")) == repr(held)


def test_a_common_amplitude_is_a_free_mass(data):
    noisy = data.density + 1e-4 * np.random.default_rng(0).normal(size=data.t.size)
    noisy = lfp.Observations(data.t, data.x, noisy)
    start = release(**TRUTH | {"mass": 1.0})
    plain = lfp.fit(start, GRID, noisy, FREE)
    scaled = lfp.fit(start, GRID, noisy, FREE[:-1], amplitude="common")
    np.testing.assert_allclose(list(scaled.values.values()), list(plain.values.values()), rtol=1e-6)
    np.testing.assert_allclose(scaled.covariance, plain.covariance, rtol=1e-4)
    at_points = np.asarray(plain.solution.density_at(X)).ravel()
    assert scaled.sum_of_squares == pytest.approx(
        ((at_points - noisy.density) ** 2).sum(), rel=1e-8
    )

    with pytest.warns(lfp.AccuracyWarning, match="cannot tell initial.density.mass and amplitude"):
        both = lfp.fit(start, GRID, noisy, FREE, amplitude="common")
    assert both.undetermined == ("initial.density.mass", "amplitude")
    assert both.values["s"] == pytest.approx(plain.values["s"], rel=1e-6)


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_the_limit_cannot_tell_friction_from_noise(data):
    with pytest.warns(lfp.AccuracyWarning, match="cannot tell friction and noise apart"):
        result = lfp.fit(release(**TRUTH), GRID, data, FREE, lfp.DiffusionLimit())
    assert result.confounded == (("friction", "noise"),)
    assert "cannot tell apart: friction, noise" in repr(result)


def test_series_of_bin_averages_at_fixed_positions():
    # At s = 1/2 a cold point is a Cauchy law, whose mass in a bin is a difference of arctangents.
    t, x = np.geomspace(5, 500, 30)[:, None], np.array([20.0, 150.0])
    scale = np.array([[Case(time, 0.5, 0.02, 0.01).scale()] for time in t.ravel()])
    means = (np.arctan((x + 15) / scale) - np.arctan((x - 15) / scale)) / (30 * np.pi)
    series = lfp.Observations(t, x, means, bin_width=30.0)
    start = dataclasses.replace(release(0.6, 0.1, 0.03, 0.0, 1.0), units={"x": "m", "t": "s"})
    result = lfp.fit(start, GRID, series, ["s", "friction", "noise"], starts=[{"s": 0.3}])
    assert result.values == pytest.approx({"s": 0.5, "friction": 0.02, "noise": 0.01}, rel=1e-8)
    figure = result.plot()
    assert figure.axes[-1].get_xlabel() == "t [s]"
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == [
        "x = 20 m",
        "x = 150 m",
    ]
    plt.close(figure)


def test_bin_averages_on_a_periodic_domain():
    solution = lfp.solve(lfp.Problem(0.7, 0.3, INITIAL), PERIODIC, [0.3], save="density")
    x, (nodes, weights) = np.linspace(-2, 2, 5), np.polynomial.legendre.leggauss(30)
    means = np.asarray(solution.density_at(x[:, None] + nodes / 2))[0] @ weights / 2
    np.testing.assert_allclose(solution.density_at(x, 1.0)[0], means, atol=1e-14)
    binned = lfp.Observations(0.3, x, means, bin_width=1.0)
    result = lfp.fit(lfp.Problem(0.5, 0.3, INITIAL), PERIODIC, binned, "s")
    assert result.values["s"] == pytest.approx(0.7, rel=1e-9)


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_several_starts_find_what_one_misses():
    # Each of two peaks is a minimum for the position of one release.
    def problem(at):
        return lfp.Problem(1.0, initial=lfp.Gaussian(lfp.Point(at), width=0), boundary="open")

    x = np.linspace(-40, 40, 161)
    large, small = (Case(3.0, 1.0, at=at).projection(x) for at in (25.0, -21.0))
    peak = lfp.Observations(3.0, x, large + small / 2)
    assert lfp.fit(problem, GRID, peak, {"at": -20.0}).values["at"] == pytest.approx(25, rel=1e-5)

    def hidden(half):  # The fit cannot tell that this is a position, and so has no guess for it.
        return problem(2 * half)

    with pytest.warns(lfp.AccuracyWarning, match="explains no more of the data than a constant"):
        assert lfp.fit(hidden, GRID, peak, {"half": -10.0}).values["half"] == pytest.approx(
            -10.5, rel=1e-5
        )
    result = lfp.fit(hidden, GRID, peak, {"half": -10.0}, bounds={"half": (-20, 20)}, starts=12)
    assert result.values["half"] == pytest.approx(12.5, rel=1e-5)


def test_a_number_of_ones_own_may_have_a_built_in_name():
    def problem(skew):
        return lfp.Problem(0.7, 0.3, lfp.Gaussian(INITIAL.density, drift=skew))

    density = lfp.solve(problem(-2.0), PERIODIC, [0.3], save="density").density[0]
    result = lfp.fit(problem, PERIODIC, lfp.Observations(0.3, PERIODIC.x, density), {"skew": -1.5})
    assert result.values["skew"] == pytest.approx(-2.0, rel=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"mass": (0, 1)}}, "bounds names 'mass', but only s, noise are free"),
        ({"bounds": {"s": (0.9, 0.1)}}, "bounds of s are .* a lower and a higher"),
        ({"bounds": {"s": 0.9}}, "bounds of s are 0.9"),
        ({"bounds": {"s": (0.8, None)}}, r"s starts at 0.7, outside its bounds \[0.8, 1.0\]"),
        ({"amplitude": True}, "amplitude = True"),
        ({"starts": 0}, "starts = 0"),
        ({"starts": [{"eps": 1.0}]}, "starts holds .* s, noise"),
        ({"starts": [{"s": 2.0}]}, "s starts at 2.0"),
        ({"free": {"noise": 0.0}}, "must start it above 0"),
        ({"free": {"skew": 2.0}}, "skew = 2"),
        ({"free": ["skew"], "method": lfp.IMEX(0.1)}, "IMEX cannot take skew"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        lfp.fit(release(**TRUTH), GRID, data, **{"free": ["s", "noise"]} | options)


def fit_four_days_of_the_plume(**options):
    """From a start whose skew puts the bulk far from the data."""
    path = ROOT / "examples" / "simulated" / "plume.csv"
    data = lfp.read_observations(path, bin_width=10.0)
    data = data.select((data.t >= 125) & (data.t <= 375))
    puff = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    start = lfp.Problem(0.55, 1.0, puff, 0.12, noise=0.14, skew=1.0, boundary="open")
    free, grid = ["s", "force", "noise"], lfp.Grid(300, lx=300.0)
    return lfp.fit(start, grid, data, free, lfp.DiffusionLimit(), amplitude="each", **options)


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_amplitudes_do_not_scale_up_a_density_that_has_left_the_data():
    result = fit_four_days_of_the_plume()
    assert result.converged
    assert result.sum_of_squares == pytest.approx(2.13156e-5, rel=1e-5)
    assert np.all((result.amplitudes > 0.6) & (result.amplitudes < 1))


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_search_that_still_gains_along_a_valley_has_not_converged():
    with pytest.warns(lfp.AccuracyWarning, match="did not converge.*Raise max_steps"):
        result = fit_four_days_of_the_plume(
            bounds={"s": (0.501, 0.7), "force": (0, 10)}, max_steps=60
        )
    assert result.undetermined == ("force",)
    assert not result.converged


@pytest.mark.parametrize(("s", "skew"), [(1.0, 0.0), (0.8, -1.0)])
def test_a_start_on_a_bound_costs_few_more_steps(data, s, skew):
    result = lfp.fit(release(**TRUTH | {"s": s, "skew": skew}), GRID, data, FREE)
    assert found(result) == pytest.approx(TRUTH, rel=1e-8)
    assert len(result.losses) < 25


def test_brownian_data_reach_the_bound_of_s():
    truth = TRUTH | {"s": 1.0, "skew": 0.0}
    result = lfp.fit(release(**truth | {"s": 0.8}), GRID, clean(truth), ["s", "noise"])
    assert (result.converged, result.at_bound) == (True, ("s",))
    assert result.values == pytest.approx({"s": 1.0, "noise": TRUTH["noise"]}, rel=1e-8)
