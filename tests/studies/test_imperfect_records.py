"""What passes for a jump in tracks, samples and exits, and parameters that vary between them."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxlfp as lfp
from benchmarks.validation import effects
from jaxlfp.data import steps
from tests.common import cases, thorough

LIMIT, SLAB = lfp.DiffusionLimit(), lfp.Grid(16, lx=1.0)


def flight(s=0.9, boundary="open", **terms):
    return lfp.Problem(
        s, initial=lfp.Gaussian(lfp.Point(0.0), width=0.0), boundary=boundary, **terms
    )


def fitted(data, free=("s", "noise"), s=0.9, **options):
    return lfp.fit(flight(s), None, data, list(free), LIMIT, **options)


def simulated(s, *faults, seed=0, **sizes):
    return effects.tracks(s, faults, np.random.default_rng(seed), **sizes)


def as_tracks(x):
    return lfp.Tracks(np.arange(x.shape[1]), x, track=np.arange(len(x))[:, None])


def is_near(result, **truth):
    return all(np.all(abs(result.values[k] - z) < 3.5 * result.errors[k]) for k, z in truth.items())


def terms(problem, records, method=LIMIT, grid=None, **options):
    return np.asarray(lfp.log_likelihood(problem, grid, records, method, **options))


def wiener(t, side, drift):
    """The density of a Brownian exit from the middle of (−1, 1), for D = 1."""
    safe, r = np.where(t > 0, t, 1.0), 1 + 4 * np.arange(-12, 13)[:, None]
    images = (r * np.exp(-(r**2) / (4 * safe))).sum(0) / np.sqrt(4 * np.pi * safe**3)
    return (t > 0) * np.exp(side * drift / 2 - drift**2 * safe / 4) * images


# The likelihoods


@pytest.mark.parametrize(
    ("s", "blur"), cases([(0.8, (0.3, 0.8))], [(1.0, None), (0.99, 0.5), (0.4, None)])
)
def test_tracks_of_unequal_noise_against_a_plain_sum(s, blur):
    data = simulated(s, "unequal", count=4, length=12)
    detector, z = lfp.Detector(blur=blur), np.linspace(-6, 6, 81)
    first = np.concatenate([np.tile(np.arange(12 - lag), 4) for lag in (1, 2, 4, 8)])
    lags = np.concatenate([[lag] * 4 * (12 - lag) for lag in (1, 2, 4, 8)])
    tracks = np.concatenate([np.arange(4).repeat(12 - lag) for lag in (1, 2, 4, 8)])
    # With a blur, the increments of one lag that share no point are independent.
    groups = 100 * lags + 10 * tracks + first % (lags + 1) if blur else tracks[:44]
    each = [terms(flight(s, noise=np.exp(k)), data, detector=detector) for k in z]
    sums = np.array([np.bincount(groups, values) for values in each])
    expected = special.logsumexp(sums - z[:, None] ** 2 / 2, 0) - special.logsumexp(-(z**2) / 2)
    found = terms(flight(s), data, detector=detector, varying={"noise": 1.0})
    np.testing.assert_allclose(np.bincount(groups, found), expected, atol=5e-4)


@thorough
def test_a_blur_for_each_axis_and_drifts_that_differ_against_gaussians():
    x = np.random.default_rng(0).normal(size=(3, 6, 2)).cumsum(1)
    found = terms(flight(1.0), as_tracks(x), detector=lfp.Detector(blur=(0.2, 1.5)))[:15]
    widths = np.sqrt(2 + 2 * np.array([0.2, 1.5]) ** 2)
    expected = stats.norm.logpdf(np.diff(x, axis=1), 0, widths).sum(-1).ravel()
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    found = terms(flight(1.0, force=0.3), as_tracks(x[..., 0]), varying={"force": 0.7})
    law = stats.multivariate_normal(np.full(5, 0.3), 2 * np.eye(5) + 0.49)
    np.testing.assert_allclose(found[::5], law.logpdf(np.diff(x[..., 0])), rtol=1e-7)


@pytest.mark.parametrize("method", cases([LIMIT], [lfp.Exact()]), ids=["limit", "inertia"])
def test_an_exposure_against_quadrature(method):
    def moved(age):
        def reach(u):
            return (1 - np.exp(-2 * u) * (method is not LIMIT)) / 2

        ends = (age, age - 1)
        means = [integrate.quad(reach, max(z - 0.6, 0), max(z, 0))[0] / 0.6 for z in ends]
        return abs(means[0] - means[1]) ** 1.4

    scale = integrate.quad(moved, 0, 12, points=[0.6, 1, 1.6])[0] ** (1 / 1.4)
    data, detector = lfp.Tracks([0, 1], [0, 0.9]), lfp.Detector(exposure=0.6)
    found = terms(flight(0.7, friction=2.0), data, method, detector=detector)
    assert found[0] == pytest.approx(float(lfp.Stable(0.7, scale=scale).logpdf(0.9)), abs=1e-7)
    with pytest.raises(ValueError, match="exposure is longer than the 1 between"):
        terms(flight(), data, method, detector=lfp.Detector(exposure=2.0))


def test_exits_whose_drift_varies_against_the_closed_form():
    t, side = np.array([0.1, 0.3, 0.5, 1.5]), np.array([1, -1, 1, -1])
    found = terms(
        flight(1.0, "absorbing", force=1.0), lfp.Exits(t, side), grid=SLAB, varying={"force": 1.5}
    )
    mixed = integrate.quad_vec(lambda v: wiener(t, side, v) * stats.norm.pdf(v, 1, 1.5), -12, 14)[0]
    np.testing.assert_allclose(found, np.log(mixed), atol=2e-3)


def test_one_late_record_changes_no_other_term():
    t, side = 0.3 + np.geomspace(0.02, 1.0, 9), np.resize([1, -1], 9)
    data, detector = lfp.Exits([*t, 99999.0], [*side, 1]), lfp.Detector(0.3, 0.2, 0.01)
    found = terms(flight(1.0, "absorbing", force=2.0), data, grid=SLAB, detector=detector)
    own = np.mean([wiener(t - 0.3 + u, side, 2.0) for u in (np.arange(400) - 199.5) / 2000], 0)
    np.testing.assert_allclose(found[:-1], np.log(0.99 * own + 0.005 / 99999), atol=2e-3)


def test_what_cannot_vary_is_refused():
    with pytest.raises(ValueError, match="varying names 's', but only these"):
        fitted(lfp.Samples(1.0, [0.1, 0.5, 2.0]), varying=["s"])
    with pytest.raises(ValueError, match="A fit to Observations cannot take varying"):
        fitted(lfp.Observations(1.0, [0, 1], [1, 2]), varying=["noise"])


def test_a_detector_knows_what_was_set():
    detector = dataclasses.replace(lfp.Detector(blur=0), exposure=0.1)
    assert [detector.leaves_open(z) for z in ("stray", "blur", "exposure")] == [True, False, False]


# The tests on the steps


@pytest.mark.parametrize("s", [1.0, 0.8, 0.5])
def test_true_jumps_leave_the_tests_on_the_steps_standard_normal(s):
    found, rng, track = [], np.random.default_rng(0), np.arange(20).repeat(30)
    for _ in range(60):
        each = steps.Steps(values := effects.jumps(s, (600, 2), rng), track)
        found.append([each.persistence(1), each.split_jumps(), each.inequality(), each.bursts()])
        assert not np.any(steps.glitches(values, track))
    assert (np.mean(found, 0) < 0.4).all()
    np.testing.assert_allclose(np.std(found, 0), 1, atol=0.25)


@pytest.mark.parametrize("s", [1.0, 0.7])
def test_glitches_are_found_among_true_jumps(s):
    x = effects.jumps(s, (20, 50, 2), np.random.default_rng(0)).cumsum(1)
    x[3, 10] += 80
    x[7, 20:22] -= 60
    x[9, 30] += 100
    begins, ends = steps.glitches(np.diff(x, axis=1).reshape(-1, 2), np.arange(20).repeat(49))
    found = set(map(tuple, np.argwhere(ends.reshape(20, 49)) + np.array([0, 1])))
    assert found >= {(3, 10), (7, 20), (7, 21), (9, 30)}
    assert begins.sum() + ends.sum() <= (4 if s == 1 else 10)


# Fits


FAULTS = {
    (): {},
    ("glitches",): {"outliers": None},
    ("unequal",): {"spread.noise": None},
    ("blur",): {"detector.blur": 0.8},
    ("blur", "blur along y"): {"detector.blur": np.array([0.8, 2.15])},
    ("exposure",): {"detector.exposure": 1.0},
    ("unequal", "blur"): {"detector.blur": 0.8, "spread.noise": None},
}


@pytest.mark.parametrize("faults", cases([[], ["glitches"]], map(list, [*FAULTS][2:])), ids=str)
@pytest.mark.parametrize("s", [1.0, 0.8])
def test_the_faults_of_tracks_are_no_jumps(s, faults):
    result, faults = fitted(simulated(s, *faults)), tuple(faults)
    assert (set(result.added), result.misfits) == (FAULTS[faults].keys(), ())
    assert is_near(result, s=s, **{k: z for k, z in FAULTS[faults].items() if z is not None})
    assert (result.brownian_test().p_value < 0.01) == (s < 1)
    assert np.isnan(result.aic) == (faults not in [(), ("unequal",)])


@thorough
def test_a_spread_is_estimated_saved_and_drawn(tmp_path):
    result = fitted(simulated(0.85, "unequal", length=100), varying=["noise"])
    assert result.added == ()
    assert is_near(result, s=0.85, noise=1.0, **{"spread.noise": 2 * 0.85 * 0.4})
    lfp.save(result, tmp_path / "a.nc")
    assert repr(loaded := lfp.load_fit(tmp_path / "a.nc")) == repr(result)
    assert len(loaded.plot().axes) == 2


@thorough
@pytest.mark.parametrize(
    ("fault", "options", "message"),
    [
        ("unequal", {"varying": []}, "tracks differ in the sizes"),
        ("blur", {"detector": lfp.Detector(blur=0)}, "correlation of -0.19"),
        ("glitches", {"detector": lfp.Detector(stray=0)}, "seem to be strays"),
    ],
)
def test_what_the_user_has_set_is_kept(fault, options, message):
    with pytest.warns(lfp.AccuracyWarning, match=message):
        result = fitted(simulated(1.0, fault), **options)
    assert not set(result.added) & FAULTS[fault,].keys()
    with pytest.raises(ValueError, match="p-value would not hold"):
        result.brownian_test()


@thorough
def test_tracks_from_rest_are_refused():
    start = flight(1.0, friction=0.05)
    paths = lfp.solve(
        start, lfp.Grid(4), [10.0], lfp.Particles(200, 1.0, paths=200), "density"
    ).paths
    with pytest.raises(ValueError, match="start from rest.*stationary"):
        lfp.fit(start, None, as_tracks(np.asarray(paths.x).T), ["noise"], varying=[])


@pytest.mark.parametrize("glitch", cases([14.0], [999.0]))
def test_one_glitch_among_gaussian_samples(glitch):
    x = np.r_[glitch, np.random.default_rng(1).normal(0, 2**0.5, 500)]
    assert fitted(lfp.Samples(1.0, x)).brownian_test().p_value > 0.05


@thorough
def test_true_jumps_stay_visible_in_samples():
    draws = (lfp.Stable(0.9).sample(jax.random.key(seed), 500) for seed in range(20))
    results = [fitted(lfp.Samples(1.0, x)) for x in draws]
    assert sum(each.brownian_test().p_value < 0.05 for each in results) >= 14
    assert sum(bool(each.added) for each in results) <= 1


def test_samples_that_share_a_value_are_refused_unless_they_are_rounded():
    x = np.random.default_rng(0).normal(0, 2**0.5, 500)
    with pytest.raises(ValueError, match="100 of the 500 samples have the same value, x = 0"):
        fitted(lfp.Samples(1.0, np.where(np.arange(500) % 5, x, 0.0)))
    assert is_near(fitted(lfp.Samples(1.0, x.round())), noise=1.0)


@thorough
def test_samples_of_unequal_particles_are_no_jumps():
    x = effects.samples(1.0, (), np.random.default_rng(0)).x
    slowness = np.exp(0.9 * np.random.default_rng(1).normal(size=len(x)))
    result = effects.fitted(lfp.Samples(1.0, x / slowness**0.5))
    assert "spread.noise" in result.added
    assert is_near(result, s=1.0, noise=1.0, **{"spread.noise": 0.9})
    assert result.brownian_test().p_value > 0.05


@thorough
def test_a_spread_that_is_too_weak_to_be_added_is_no_proof_of_jumps():
    data = effects.samples(1.0, ["unequal"], np.random.default_rng([5, 1]))
    result, of_equals = effects.fitted(data), effects.fitted(data, varying=[])
    assert not result.added
    assert of_equals.brownian_test().p_value < 0.01 < 0.05 < result.brownian_test().p_value


@thorough
def test_exits_of_unequal_particles_are_no_jumps():
    result = effects.fitted(effects.exits(1.0, ["unequal"], np.random.default_rng(2)))
    assert result.added == ("spread.noise",)
    assert is_near(result, s=1.0, noise=1.0, **{"spread.noise": 0.6})


def test_the_mean_over_a_spread_gains_nothing_from_unresolved_fronts():
    # The slowest of these particles have a Péclet number of 10,000, and leave all at once.
    problem = dataclasses.replace(effects.problem(1.0, "absorbing"), force=10.0, noise=6.0)
    exits = lfp.Exits(np.linspace(0.02, 0.4, 200), np.ones(200))
    method = effects.LIMIT.adapted(problem, effects.SLAB, exits)
    options = {"detector": lfp.Detector(jitter=0.03), "varying": {"noise": 3.0}}
    terms = lfp.log_likelihood(problem, effects.SLAB, exits, method, **options, throw=False)
    assert 0.3 < np.trapezoid(np.exp(terms), exits.t) < 1


def test_samples_of_another_law_are_a_misfit():
    with pytest.warns(lfp.AccuracyWarning, match="the distribution is off by"):
        fitted(lfp.Samples(1.0, np.random.default_rng(0).exponential(size=500) - 0.7))


@thorough
@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_an_interval_without_an_end():
    x = stats.levy_stable(1.02, 0.6).rvs(400, random_state=2)
    result = fitted(lfp.Samples(1.0, x - np.median(x) + 5), ["s", "force", "noise", "skew"])
    assert result.interval("force") == (-np.inf, np.inf)


@thorough
@pytest.mark.parametrize("fault", ["one early", "one late"])
def test_one_odd_exit_is_no_proof_of_jumps(fault):
    result = effects.fitted(effects.exits(1.0, [fault], np.random.default_rng(0)))
    assert result.brownian_test().p_value > 0.05
    assert is_near(result, noise=1.0)


@thorough
def test_an_exit_before_the_delay_is_a_stray():
    drawn = lfp.draw_exits(flight(0.8, "absorbing"), SLAB, 300, LIMIT)
    data = lfp.Exits(np.r_[0.1, drawn.t[1:] + 0.3], drawn.side)
    result = lfp.fit(flight(0.9, "absorbing"), SLAB, data, ["s"], LIMIT, detector=lfp.Detector(0.3))
    assert result.added == ("detector.stray",)
    assert is_near(result, s=0.8)


@thorough
def test_a_drift_that_varies_from_trial_to_trial():
    drifts = 3 + 3 * stats.norm.ppf((np.arange(12) + 0.5) / 12)
    parts = [
        lfp.draw_exits(flight(1.0, "absorbing", force=z), SLAB, 150, LIMIT, seed=n)
        for n, z in enumerate(drifts)
    ]
    data = lfp.Exits(*(np.concatenate([getattr(z, k) for z in parts]) for k in ("t", "side")))
    result = lfp.fit(flight(1.0, "absorbing"), SLAB, data, ["force"], LIMIT, varying=["force"])
    assert is_near(result, force=3.0, **{"spread.force": drifts.std()})
    assert result.misfits == ()
