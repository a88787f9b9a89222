"""Fits to exits: estimates, intervals and tests, several data sets, and saved fits."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import jaxlfp as lfp
from benchmarks.brownian import exit_density
from tests.common import inaccurate, thorough

GRID, LIMIT = lfp.Grid(8, lx=1.0), lfp.DiffusionLimit()
FREE = ["s", "noise", "force", "initial.density.at", "detector.delay", "detector.jitter"]
DETECTOR = lfp.Detector(0.3, 0.1, 0.01)


def flight(s=0.75, force=0.0, noise=1.0, at=0.0, **terms):
    start = lfp.Gaussian(lfp.Point(at))
    return lfp.Problem(s, initial=start, force=force, noise=noise, boundary="absorbing", **terms)


def two_sets(seed, counts=(300, 400)):
    return {
        label: lfp.draw_exits(
            flight(0.7, force, 2.0, 0.1),
            GRID,
            count,
            LIMIT,
            detector=DETECTOR,
            until=1.0,
            seed=seed + count,
        )
        for label, force, count in zip((0, 1), (-4.0, 5.0), counts, strict=True)
    }


def jointly(data, problem=None, **options):
    options = {"detector": lfp.Detector(stray=0.01), "separate": ["force"]} | options
    return lfp.fit(problem or flight(), GRID, data, FREE, LIMIT, **options)


@pytest.fixture(scope="module")
def joint():
    return jointly(two_sets(0))


def test_shared_and_separate_parameters_are_found_from_the_defaults(joint):
    truth = dict(zip(joint.values, [0.7, 2.0, -4.0, 5.0, 0.1, 0.3, 0.1], strict=True))
    assert list(truth) == ["s", "noise", "force[0]", "force[1]", *FREE[3:]]
    assert joint.converged
    assert all(abs(joint.values[name] - truth[name]) < 3 * joint.errors[name] for name in truth)
    s, noise, *forces, at, delay, jitter = joint.values.values()
    terms = (
        lfp.log_likelihood(
            flight(s, force, noise, at),
            GRID,
            exits,
            LIMIT,
            detector=lfp.Detector(delay, jitter, 0.01),
        )
        for force, exits in zip(forces, joint.observations.values(), strict=True)
    )
    assert joint.log_likelihood == pytest.approx(float(sum(each.sum() for each in terms)), abs=1e-3)
    assert joint.aic == 14 - 2 * joint.log_likelihood


def test_a_second_fit_compiles_nothing_and_units_drop_out(joint, caplog):
    """These records have one clear maximum. Those of `joint` have several, within 0.002."""
    data = two_sets(5, (350, 333))
    in_ms = {k: lfp.Exits(1e3 * z.t, z.side, z.censored) for k, z in data.items()}
    with jax.log_compiles():
        other, scaled = jointly(data), jointly(in_ms)
    assert other.converged
    assert "Compiling" not in caplog.text
    for name, factor in {"s": 1, "noise": 1e3, "force[1]": 1e3, "detector.jitter": 1e-3}.items():
        assert factor * scaled.values[name] == pytest.approx(
            other.values[name], abs=other.errors[name] / 30
        )
        assert factor * scaled.errors[name] == pytest.approx(other.errors[name], rel=0.1)


def test_a_saved_fit_keeps_its_records_intervals_and_picture(joint, tmp_path):
    interval, test = joint.interval("s"), joint.brownian_test()
    assert interval[0] < joint.values["s"] < interval[1] < 1
    assert test.p_value == pytest.approx(stats.chi2(1).sf(test.statistic) / 2)
    lfp.save(joint, tmp_path / "a.nc")
    for loaded in (lfp.load_fit(tmp_path / "a.nc"), pickle.loads(pickle.dumps(joint))):
        assert repr(loaded) == repr(joint)
        assert (loaded.interval("s"), loaded.brownian_test()) == (interval, test)
        np.testing.assert_equal(
            loaded.observations["1"].as_columns(), joint.observations["1"].as_columns()
        )
        with pytest.raises(ValueError, match="computed before it was saved"):
            loaded.interval("noise")
    histogram, quantiles, *_ = lfp.load_fit(tmp_path / "a.nc").plot().axes
    left, right = (line.get_xydata() for line in histogram.lines[:2])
    share = np.trapezoid(right[:, 1] - left[:, 1], left[:, 0])
    assert share == pytest.approx(1 - joint.observations["0"].censored.mean(), abs=0.02)
    assert np.median(abs(np.diff(quantiles.lines[0].get_xydata()))) < 0.01
    plt.close("all")
    with pytest.raises(ValueError, match="holds a fit to records.*load_fit"):
        lfp.load(tmp_path / "a.nc")


@thorough
def test_estimates_errors_and_intervals_against_the_brownian_series():
    exits = lfp.draw_exits(flight(1.0, 1.5, 0.8), GRID, 200, LIMIT)
    result = lfp.fit(flight(1.0), GRID, exits, ["force", "noise"], LIMIT)

    def loss(force, noise):
        return -np.log(exit_density(exits.t, exits.side, 0.0, force, noise)).sum()

    best = optimize.minimize(lambda z: loss(*z), [1.5, 0.8], method="Nelder-Mead", tol=1e-9)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    steps = 1e-3 * np.eye(2)
    hessian = [
        [
            sum(a * b * loss(*best.x + a * h + b * k) for a in (1, -1) for b in (1, -1)) / 4e-6
            for h in steps
        ]
        for k in steps
    ]
    np.testing.assert_allclose(result.covariance, np.linalg.inv(hessian), rtol=0.03, atol=1e-5)
    for end in result.interval("noise", 0.9):
        profile = optimize.minimize_scalar(loss, args=(end,), bracket=(1, 2)).fun
        assert 2 * (profile - best.fun) == pytest.approx(stats.chi2(1).ppf(0.9), abs=0.03)


@thorough
def test_intervals_cover_the_truth():
    covered = np.zeros((2, 2), int)
    for seed in range(100):
        exits = lfp.draw_exits(flight(0.7, 1.0), GRID, 500, LIMIT, seed=seed)
        result = lfp.fit(flight(), GRID, exits, ["s", "force", "noise"], LIMIT)
        for row, (name, truth) in zip(covered, {"s": 0.7, "force": 1.0}.items(), strict=True):
            low, high = result.interval(name)
            row += [
                low < truth < high,
                abs(result.values[name] - truth) < 1.96 * result.errors[name],
            ]
    print(covered)
    assert ((covered >= 90) & (covered <= 99)).all()


@thorough
@inaccurate
def test_the_test_against_brownian_motion_keeps_its_level():
    detector, found = lfp.Detector(stray=0.02), []
    for seed in range(100):
        exits = lfp.draw_exits(
            flight(1.0, 1.0), GRID, 500, LIMIT, detector=detector, until=2.0, seed=seed
        )
        result = lfp.fit(flight(), GRID, exits, ["s", "force", "noise"], LIMIT, detector=detector)
        found.append(result.brownian_test().p_value)
        assert result.converged
    print(np.mean(np.array(found) < 0.05), np.mean(np.array(found) == 1))
    assert np.mean(np.array(found) < 0.05) < 0.1
    assert 0.4 < np.mean(np.array(found) == 1) < 0.85


@thorough
def test_with_inertia_the_exits_of_particles_give_s_and_the_friction():
    truth, count, edges = flight(0.7, noise=2.0, friction=1.5), 2000, np.linspace(0, 5, 251)
    escaped = lfp.solve(truth, GRID, edges[1:], lfp.Particles(count, 0.002), "density").escaped
    counts = np.rint(np.diff(escaped, axis=0, prepend=0) * count).astype(int).ravel()
    t = np.repeat(np.repeat(edges[1:], 2), counts) - 0.02 * np.random.default_rng(0).random(
        counts.sum()
    )
    t, sides = np.append(t, [5.0] * (count - len(t))), np.repeat(np.tile([-1, 1], 250), counts)
    exits = lfp.Exits(t, np.resize(sides, count), t == 5)
    result = lfp.fit(flight(0.8, noise=2.0, friction=1.0), GRID, exits, ["s", "friction"])
    print(result)
    assert result.converged
    for name, value in {"s": 0.7, "friction": 1.5}.items():
        assert abs(result.values[name] - value) < 2 * result.errors[name] < 0.25 * value


@thorough
def test_what_the_data_cannot_tell_apart_is_said():
    exits = lfp.draw_exits(flight(0.7), GRID, 300, LIMIT)
    with pytest.warns(lfp.AccuracyWarning, match="cannot tell noise and friction apart"):
        lfp.fit(flight(0.7), GRID, exits, ["noise", "friction"], LIMIT)


@thorough
def test_without_stray_records_the_delay_ends_before_the_first():
    exits = lfp.draw_exits(flight(0.7), GRID, 300, LIMIT, detector=lfp.Detector(0.3))
    result = lfp.fit(
        flight(), GRID, exits, ["s", "noise", "detector.delay"], LIMIT, detector=lfp.Detector(0.5)
    )
    assert 0.28 < result.values["detector.delay"] <= exits.t.min()
    with pytest.raises(ValueError, match="At the starting values: The record in row .* impossible"):
        lfp.fit(flight(), GRID, exits, ["s"], LIMIT, detector=lfp.Detector(0.5))


EXITS, DENSITIES = lfp.Exits([0.3, 0.5], 1), lfp.Observations(0.5, [0.0, 0.3], [0.4, 0.3])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (EXITS, {"amplitude": "common"}, "A fit to records cannot take amplitude"),
        (EXITS, {"separate": ["s"]}, "only one data set"),
        (EXITS, {"free": ["detector.blur"]}, "Exits cannot take detector.blur"),
        (EXITS, {"free": ["detector.dely"]}, "Did you mean 'detector.delay'"),
        (
            {"a": EXITS, "b": EXITS},
            {"separate": ["force"]},
            "separate names force, which is not free",
        ),
        ({"a": EXITS, "b": DENSITIES}, {}, "cannot take Observations together with records"),
        ({}, {}, "no data sets"),
        (DENSITIES, {"detector": DETECTOR}, "A fit to Observations cannot take detector"),
        (DENSITIES, {"free": ["detector.delay"]}, "belongs to records"),
    ],
)
def test_bad_arguments_are_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        lfp.fit(flight(), GRID, data, **({"free": ["s"], "method": LIMIT} | options))
