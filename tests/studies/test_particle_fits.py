"""Fits to samples and to tracks."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks import simulated
from benchmarks.records import DEFAULTS, KINDS
from jaxlfp.studies.sandwich import sandwich
from tests.common import cases, thorough


def assert_near(result, truth, errors=3.5):
    assert result.converged
    for name, value in truth.items():
        assert abs(result.values[name] - value) < errors * result.errors[name], name


@pytest.mark.parametrize("kind", cases(["samples"], ["a series of v", "tracks of x"]))
def test_each_kind_is_fitted_from_the_defaults_saved_and_drawn(kind, tmp_path):
    draw, truth, method = KINDS[kind]
    result = lfp.fit(DEFAULTS, None, draw(np.random.default_rng(0)), list(truth), method)
    assert_near(result, truth)
    assert result.likelihood_kind == ("composite" if kind == "tracks of x" else "exact")
    low, high = result.interval("s")
    assert high - low == pytest.approx(2 * 1.96 * result.errors["s"], rel=0.1)

    lfp.save(result, tmp_path / "a.nc")
    loaded = lfp.load_fit(tmp_path / "a.nc")
    assert repr(loaded) == repr(result)
    assert repr(loaded.observations) == repr(result.observations)
    assert len(loaded.plot().axes) == 2
    plt.close("all")
    curves = loaded.parts[0].prediction
    if kind == "samples":
        assert abs(np.cumsum(curves["measured"] - curves["expected"], 1) * 2).max() < 0.1
    else:
        np.testing.assert_allclose(curves["spread"][:6], curves["measured_spread"][:6], rtol=0.1)
        beyond = (curves["residuals"] > curves["sizes"][:, None]).mean(1)
        np.testing.assert_allclose(curves["upper"], beyond, atol=0.03)


@thorough
@pytest.mark.parametrize(("metre", "second"), [(1e-9, 1e-6), (1e5, 1e4)])
def test_tracks_in_space_with_a_drift_gaps_and_awkward_units(metre, second):
    rng = np.random.default_rng(3)
    x, _ = simulated.paths(rng, 0.8, 1.0, 0.5, 0.4, 40, 120, force=(0.5, 0.0, -0.3), ndim=3)
    t, labels = np.meshgrid(0.4 * np.arange(40), range(120), indexing="ij")
    seen = rng.random(t.shape) < 0.8
    tracks = lfp.Tracks(second * t[seen], metre * x[seen], track=labels[seen])
    truth = {"s": 0.8, "friction": 1 / second}
    truth |= {f"force.{n}": z * metre / second**2 for n, z in enumerate((0.5, 0.0, -0.3))}
    start = dataclasses.replace(DEFAULTS, force=(0.0, 0.0, 0.0))
    result = lfp.fit(start, None, tracks, [*truth, "noise"])
    assert_near(result, truth)
    assert result.brownian_test().p_value < 1e-4


@thorough
def test_a_trapped_bead_without_inertia_and_brownian_motion():
    rng, kept = np.random.default_rng(0), np.exp(-0.2)
    x = [0.0]
    for kick in rng.normal(size=3000) * np.sqrt(0.3 / 2 * (1 - kept**2)):
        x.append(kept * x[-1] + kick)
    start = dataclasses.replace(DEFAULTS, force=lfp.Harmonic(1e3))
    truth = {"noise": 0.3, "force.stiffness": 2.0, "force.centre": 50.0}
    tracks = lfp.Tracks(0.1 * np.arange(3001), 50 + np.array(x))
    result = lfp.fit(start, None, tracks, ["s", *truth], lfp.DiffusionLimit())
    assert_near(result, truth)
    assert result.values["s"] > 0.98
    assert result.brownian_test().p_value > 0.05


@thorough
def test_rounded_positions_set_a_least_blur():
    x = np.cumsum(simulated.jumps(np.random.default_rng(0), 0.7, 0.0, (60, 80))[..., 0], 0)
    tracks = lfp.Tracks(np.arange(60)[:, None], 1.5 * np.round(x / 1.5), track=range(80))
    result = lfp.fit(DEFAULTS, None, tracks, ["s", "noise", "detector.blur"], lfp.DiffusionLimit())
    assert_near(result, {"s": 0.7, "noise": 1.0})
    assert result.values["detector.blur"] >= 1.5 / 12**0.5


@thorough
def test_a_short_track_has_no_sound_sandwich():
    x, _ = simulated.paths(np.random.default_rng(0), 0.7, 2.0, 0.5, 0.25, 150, 1)
    with pytest.warns(lfp.AccuracyWarning, match="rest on only 5 independent tracks or blocks"):
        lfp.fit(DEFAULTS, None, lfp.Tracks(0.25 * np.arange(150), x.ravel()), ["s", "noise"])


@pytest.mark.parametrize(("correlation", "expected"), [(0.8, 1.8), (-0.65, 0.35), (-1, 0.5)])
def test_a_sandwich_may_shrink_a_variance_but_not_to_zero(correlation, expected):
    """The sum of two correlated terms has 1 + correlation times the variance of others."""
    covariance = [[1, correlation], [correlation, 1]]
    scores = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 4000)
    _, inflation, _ = sandwich(np.array([[8000.0]]), scores.reshape(-1, 1), [np.arange(8000) // 2])
    assert inflation == pytest.approx(expected, rel=0.05)


@thorough
def test_tracks_without_inertia_leave_the_friction_undetermined():
    x = np.cumsum(simulated.jumps(np.random.default_rng(1), 0.7, 0.0, (50, 100))[..., 0], 0)
    tracks = lfp.Tracks(np.arange(50)[:, None], x, track=range(100))
    with pytest.warns(lfp.AccuracyWarning, match="cannot tell friction and noise apart"):
        assert_near(lfp.fit(DEFAULTS, None, tracks, ["s", "friction", "noise"]), {"s": 0.7})


@thorough
def test_samples_and_tracks_share_one_fit():
    rng = np.random.default_rng(0)
    x, v = simulated.paths(rng, 0.7, 2.0, 0.5, 0.25, 30, 300)
    data = {
        "tracks": lfp.Tracks(0.25 * np.arange(30)[:, None], x[:, :60, 0], track=range(60)),
        "speeds": lfp.Samples(100.0, v=v[-1, 60:, 0]),
    }
    truth = {"s": 0.7, "friction": 2.0, "noise": 0.5}
    result = lfp.fit(DEFAULTS, None, data, list(truth))
    assert_near(result, truth)
    assert len(result.plot().subfigs) == 2
    plt.close("all")


@thorough
def test_samples_in_a_plane_far_from_the_release():
    rng = np.random.default_rng(0)
    t = rng.choice([2.0, 3.0], 300)
    x = np.outer(t, [30.0, 0.0]) + (0.5 * t[:, None]) ** (1 / 1.6) * simulated.jumps(
        rng, 0.8, 0, (300,), 2
    )
    truth = {"s": 0.8, "noise": 0.5, "force.0": 30.0}
    start = dataclasses.replace(DEFAULTS, force=(0.0, 0.0))
    result = lfp.fit(start, None, lfp.Samples(t, x), list(truth), lfp.DiffusionLimit())
    assert_near(result, truth)
    curves = result.parts[0].prediction
    assert abs(np.cumsum(curves["measured"] - curves["expected"], 1)).max() < 0.12


def test_skew_cannot_be_free_with_blur():
    with pytest.raises(ValueError, match="skew only in one dimension, and without"):
        lfp.fit(DEFAULTS, None, lfp.Tracks(range(4), [0, 1, 3, 2.5]), ["skew", "detector.blur"])


def test_a_free_force_needs_its_components():
    tracks = lfp.Tracks(range(4), [[0, 1, 3, 2.5], [1, 0, 2, 5]])
    for force in (0.0, None):
        with pytest.raises(ValueError, match='in 2 dimensions it is a vector.*"force.0"'):
            lfp.fit(dataclasses.replace(DEFAULTS, force=force), None, tracks, ["force"])


@thorough
@pytest.mark.parametrize("boundary", ["open", "absorbing"])
def test_particles_that_are_seen_at_many_times_far_from_the_origin(boundary):
    """The survivors among simulated Lévy flights."""
    rng, times = np.random.default_rng(0), 0.001 * np.arange(1, 501)
    x = np.cumsum(
        2.0 * 0.001 + 0.0005 ** (1 / 1.5) * simulated.jumps(rng, 0.75, 0.0, (500, 3000))[..., 0], 0
    )
    rows = rng.integers(100, 500, 3000) if boundary == "open" else rng.choice([199, 499], 3000)
    has_stayed = (np.maximum.accumulate(abs(x), 0) < 1.5)[rows, range(3000)] | (boundary == "open")
    samples = lfp.Samples(times[rows], 1e3 + x[rows, range(3000)]).select(has_stayed)
    start = dataclasses.replace(DEFAULTS, initial=lfp.Gaussian(lfp.Point(1e3)), boundary=boundary)
    grid, truth = lfp.Grid(20, bounds=(998.5, 1001.5)), {"s": 0.75, "force": 2.0, "noise": 0.5}
    assert_near(lfp.fit(start, grid, samples, list(truth), lfp.DiffusionLimit()), truth)
