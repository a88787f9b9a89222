"""Fits to densities that need no good guess, and to long series."""

import dataclasses
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxlfp as lfp
from benchmarks import simulated
from benchmarks.records import DEFAULTS, is_found
from jaxlfp.methods import Request
from jaxlfp.studies.coordinates import Coordinates
from jaxlfp.studies.density_checks import without_empty_times
from jaxlfp.studies.model import Model
from jaxlfp.studies.s0_location import Bulk
from jaxlfp.studies.time_interpolation import TimeInterpolation, checked_rows
from jaxlfp.studies.with_optax import LBFGS
from tests.common import cases, thorough

GRID, LIMIT, FREE = lfp.Grid(20), lfp.DiffusionLimit(), ["s", "skew", "force", "noise"]


@pytest.mark.parametrize("seed", cases(range(3), range(3, 20)))
def test_a_breakthrough_curve_from_the_defaults(seed):
    curve, truth = simulated.breakthrough(seed)
    assert is_found(lfp.fit(DEFAULTS, GRID, lfp.Observations(*curve), FREE, LIMIT), truth)


@thorough
@pytest.mark.parametrize("s", [0.499, 0.5005])
def test_the_search_passes_through_a_half(s):
    t = np.linspace(5, 30, 60)
    force = 3.0 - 0.7 * np.tan(np.pi * s) * 0.2
    density = lfp.Stable(s, 0.7, (0.2 * t) ** (0.5 / s), force * t).pdf(40.0)
    start = dataclasses.replace(DEFAULTS, s=0.9)
    result = lfp.fit(start, GRID, lfp.Observations(t, 40.0, density), FREE, LIMIT)
    assert result.converged
    assert list(result.values.values()) == pytest.approx([s, 0.7, force, 0.2], rel=1e-4)


@thorough
@pytest.mark.parametrize("method", [LIMIT, lfp.Exact()], ids=type)
def test_a_distant_profile_and_a_user_s_own_names(method):
    def problem(speed, spread):
        cloud = lfp.Gaussian(lambda x: jnp.exp(-4 * (x - 1) ** 2), width=0.0)
        return lfp.Problem(0.8, initial=cloud, force=speed, noise=spread, boundary="open")

    grid, x = lfp.Grid(64, lx=4.0), np.linspace(-2100, -1900, 50)
    density = lfp.solve(problem(-50.0, 2.0), grid, [40.0], method, "density").density_at(x)
    result = lfp.fit(
        problem, grid, lfp.Observations(40.0, x, density), {"speed": 0.0, "spread": 1e-3}, method
    )
    assert result.values == pytest.approx({"speed": -50.0, "spread": 2.0}, rel=1e-6)


@pytest.mark.thorough
def test_better_values_are_kept_and_a_useless_fit_says_so():
    curve, truth = simulated.breakthrough(0)
    data, good = lfp.Observations(*curve), dataclasses.replace(DEFAULTS, **truth)
    first = lfp.fit(good, GRID, data, FREE, LIMIT).losses[0]
    assert first == pytest.approx(0.01**2 / 2, rel=0.5)

    noise = lfp.Observations(data.t, data.x, 1 + 0.1 * np.random.default_rng(0).normal(size=60))

    def fit():
        try:
            return lfp.fit(DEFAULTS, GRID, noise, FREE, LIMIT)
        except lfp.AccuracyError as error:  # The search may end at an s too small to resolve.
            return error.solution

    with pytest.warns(lfp.AccuracyWarning) as caught:
        assert not fit().converged
    assert "explains no more of the data than a constant" in str(caught[-1].message)


@pytest.mark.parametrize("kind", ["densities", "exits"])
def test_the_guesses_the_search_and_the_errors_share_one_program(kind, caplog):
    t, problem = np.linspace(1, 3, 17), dataclasses.replace(DEFAULTS, noise=0.3)
    data = lfp.Observations(t, 2.0, stats.norm.pdf(t, 2.0, 0.4))
    if kind == "exits":
        data, problem = lfp.Exits(t, 1), dataclasses.replace(problem, boundary="absorbing")
    with jax.log_compiles(), warnings.catch_warnings(action="ignore"):
        lfp.fit(problem, GRID, data, ["force"], LIMIT)
    compiled = re.findall(r"Compiling jit\((?:_linearise|_terms_and_slope)\)", caplog.text)
    assert len(compiled) == 1


@pytest.mark.parametrize(
    ("first", "words"), [([0], "t = 0, "), ([-2, -1, 0], "t = 0 and the 2 bef")]
)
def test_a_series_may_begin_at_the_release_or_before(first, words):
    (t, x, density), truth = simulated.breakthrough(0)
    data = lfp.Observations(np.append(first, t), x, np.pad(density, (len(first), 0)))
    with pytest.warns(UserWarning, match=f"Skipped the observations at {words}"):
        assert is_found(lfp.fit(DEFAULTS, GRID, data, FREE, LIMIT), truth)
    with pytest.raises(ValueError, match="observed t = -1 is before the initial state"):
        lfp.fit(DEFAULTS, GRID, lfp.Observations([-1, 0], x, [0, 1]), ["s"], LIMIT)


def test_a_drifting_baseline_draws_a_warning():
    t, errors = np.linspace(5, 40, 60), 1e-4 * np.random.default_rng(0).normal(size=60)
    density = lfp.Stable(0.7, -0.5, (0.3 * t) ** (1 / 1.4), 2 * t).pdf(40.0)
    data = lfp.Observations(t, 40.0, density + 1e-4 * t + errors)
    with pytest.warns(lfp.AccuracyWarning, match="Neighbouring residuals have a correlation"):
        lfp.fit(DEFAULTS, None, data, FREE, LIMIT, amplitude="common", background=True)


def test_a_free_force_starts_at_zero_if_the_problem_has_none():
    curve, truth = simulated.breakthrough(0)
    unforced = dataclasses.replace(DEFAULTS, force=None)
    assert is_found(lfp.fit(unforced, GRID, lfp.Observations(*curve), FREE, LIMIT), truth)


def test_zeros_are_suspect_in_a_profile_but_not_before_an_arrival():
    t, x = np.arange(1.0, 7.0), np.array([3.0, 4.0])
    series = lfp.Observations(t[:, None], x, 1.0 * (t[:, None] > x))
    assert without_empty_times(series, "common") is series
    profiles = lfp.Observations(x[:, None], t, np.outer([0, 1], t))
    with pytest.warns(lfp.AccuracyWarning, match=r"Every density at t = \[3.0\] is 0"):
        without_empty_times(profiles, "common")


@pytest.mark.parametrize("level", cases([0.03], [0.0, 50.0]))
def test_a_background_is_fitted_saved_and_drawn(level, tmp_path):
    (t, x, density), truth = simulated.breakthrough(0)
    truth |= {"amplitude": 7.0, "background": 7 * level * density.max()}
    data = lfp.Observations(t, x, 7 * density + truth["background"])
    result = lfp.fit(DEFAULTS, None, data, FREE, LIMIT, amplitude="common", background=True)
    assert is_found(result, truth)
    lfp.save(result, tmp_path / "a.nc")
    loaded = lfp.load_fit(tmp_path / "a.nc")
    assert loaded.background == result.values["background"]
    residuals = loaded.plot().axes[-1].lines[-1].get_ydata()
    assert residuals @ residuals == pytest.approx(result.sum_of_squares)
    plt.close("all")


def test_no_line_is_drawn_across_a_gap_in_a_series():
    t = np.r_[1:3:0.1, 4.9:9:0.1]
    solution = lfp.solve(dataclasses.replace(DEFAULTS, force=2.0), GRID, t, LIMIT, "density")
    figure = lfp.plot.comparison(solution, lfp.Observations(t, 10.0, np.ones(len(t))))
    drawn = figure.axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(drawn, np.insert(t, 20, np.nan))
    plt.close("all")


@pytest.mark.thorough
def test_a_background_that_is_ruled_out_draws_a_warning():
    (t, x, density), _ = simulated.breakthrough(0)
    data = lfp.Observations(t, x, density + 0.05 * density.max())
    with pytest.warns(lfp.AccuracyWarning, match="constant background of about") as caught:
        lfp.fit(DEFAULTS, None, data, FREE, LIMIT, amplitude="common", background=False)
    level = float(re.search(r"about (\S+),", str(caught[0].message))[1])
    assert level == pytest.approx(0.05 * density.max(), rel=0.3)


@thorough
@pytest.mark.parametrize("amplitude", [None, "common"])
@pytest.mark.parametrize("optimizer", [None, LBFGS], ids=["trust region", "optax"])
def test_each_station_may_have_its_own_background(amplitude, optimizer):
    t, levels = np.linspace(1, 30, 40), {"near": 0.02, "far": -0.01}
    data = {
        label: lfp.Observations(t, x, stats.norm.pdf(x, 2 * t, np.sqrt(0.6 * t)) + levels[label])
        for label, x in (("near", 15.0), ("far", 40.0))
    }
    options = {"amplitude": amplitude, "separate": ["background"], "optimizer": optimizer}
    options["bounds"] = {"background": (None, None)}
    problem = dataclasses.replace(DEFAULTS, s=1.0)
    result = lfp.fit(problem, GRID, data, ["force", "noise"], LIMIT, background=True, **options)
    assert result.background == pytest.approx(levels, rel=1e-6)
    assert [result.values[name] for name in ("force", "noise")] == pytest.approx([2, 0.3], rel=1e-6)


def test_a_number_that_is_used_twice_keeps_the_role_of_its_name():
    def plasma(friction, push):
        return lfp.Problem(
            1.0, initial=lfp.Gaussian(), force=push, friction=friction, noise=friction
        )

    roles, _ = Model(plasma, GRID, None, Request()).roles(
        dict.fromkeys(["friction", "push"], np.ones(()))
    )
    assert roles == {"friction": ("friction", None), "push": ("force", None)}


def test_a_step_keeps_the_bulk_in_its_place():
    start = {"s": 0.45, "skew": 0.6, "force": -3.0, "noise": 0.2}
    coordinates = Coordinates(start, {}, start)
    coordinates.speed, coordinates.bulks = 7.0, [Bulk(2, 5.0, {"s": 0, "skew": 1, "noise": 3}, {})]

    def position(s, skew, force, noise):
        return force * 5 + skew * np.tan(np.pi * s) * (noise * 5) ** (0.5 / s)

    point = coordinates.start
    moved = coordinates.moved(point, np.array([0.2, -0.3, 0.0, 0.5]))
    assert position(*moved) == pytest.approx(position(*point), rel=1e-12)
    steps = 1e-6 * np.eye(4)
    slopes = [(coordinates.moved(point, z) - coordinates.moved(point, -z)) / 2e-6 for z in steps]
    np.testing.assert_allclose(
        coordinates.tangents(point), np.transpose(slopes), rtol=1e-7, atol=1e-9
    )


@pytest.mark.parametrize("seed", range(6))
def test_interpolation_in_time_holds_between_the_checked_times(seed):
    rng = np.random.default_rng(seed)
    t = np.concatenate([rng.uniform(1, 50, 6000), rng.uniform(90, 100, 2000)])
    x = rng.choice([0.0, 3.0], len(t))
    model = stats.cauchy.pdf(t, rng.uniform(5, 45) + x, 10 ** rng.uniform(-0.5, 1))
    data = lfp.Observations(t, x, model)
    found = TimeInterpolation.resolving(data, model[checked_rows(data)], 1e-5 * model.max())
    assert len(found.rows) < len(t) / 4
    assert abs(found(model[found.rows]) - model).max() < 3e-5 * model.max()


@thorough
@pytest.mark.parametrize(
    ("method", "boundary"), [(LIMIT, "open"), (lfp.Exact(), "open"), (LIMIT, "absorbing")], ids=str
)
def test_a_long_series_at_one_station(method, boundary):
    truth = dataclasses.replace(DEFAULTS, s=0.7, force=2.0, noise=0.3, boundary=boundary)
    grid, t = lfp.Grid(16, lx=30.0), np.linspace(2, 30, 1500)
    solution = lfp.solve(truth, grid, t, method, "density")
    data = lfp.Observations(t, 15.0, solution.density_at(15.0))
    start = dataclasses.replace(DEFAULTS, boundary=boundary)
    result = lfp.fit(start, grid, data, ["s", "force", "noise"], method)
    assert list(result.values.values()) == pytest.approx(
        [0.7, 2.0, 0.3], rel=1e-3 if boundary != "open" else 1e-6
    )
    assert "1500 points converged" in repr(result)
    again = pickle.loads(pickle.dumps(result)).solution
    np.testing.assert_allclose(again.density, solution.density, atol=1e-3 * solution.density.max())
    few = lfp.solve(truth, grid, t[::500], method, "density").density
    np.testing.assert_allclose(
        solution.density[::500], few, atol=1e-3 if boundary != "open" else 1e-11
    )
