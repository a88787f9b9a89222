"""Likelihoods and fits with a tempering or a Brownian part."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxlfp as lfp
from benchmarks.validation import effects, tempered
from benchmarks.validation.survey.references import exponent
from jaxlfp.studies.likelihood import _without_tempering
from tests.common import thorough

LIMIT, REST = lfp.DiffusionLimit(), lfp.Gaussian(lfp.Point(0.0), width=0.0)
S, SKEW, TEMPERING, BROWNIAN = 0.7, 0.4, 0.8, 0.1
TERMS = {"skew": SKEW, "tempering": TEMPERING, "brownian": BROWNIAN}
T, X = np.array([0.0, 0.5, 1.5]), np.array([0.3, -0.4, 2.6])


def inverted(x, sizes, durations, blur=0.0):
    """The log-density of a sum of kicks."""

    def integrand(k):
        xi = k * abs(sizes)
        psi = exponent(xi, S, SKEW, TEMPERING) + BROWNIAN * xi**2
        return np.exp(1j * k * x - psi @ durations - (blur * k) ** 2).real / np.pi

    return np.log(integrate.quad(integrand, 0, 60, limit=200)[0])


def over(end):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    return end * (1 + nodes) / 2, end * weights / 2


@thorough
def test_the_terms_of_tracks():
    problem = lfp.Problem(S, initial=REST, force=0.2, boundary="open", **TERMS)
    steps, times = np.diff(X), np.diff(T)
    positions, velocities = lfp.Tracks(T, X, lags=(1,)), lfp.Tracks(T, v=X)
    right = [
        inverted(z - 0.2 * t, np.ones(1), np.array([t])) for z, t in zip(steps, times, strict=True)
    ]
    assert lfp.log_likelihood(problem, None, positions, LIMIT) == pytest.approx(right, abs=1e-6)

    centres = X[:-1] * np.exp(-times) - 0.2 * np.expm1(-times)
    right = [
        inverted(z, np.exp(-over(t)[0]), over(t)[1])
        for z, t in zip(X[1:] - centres, times, strict=True)
    ]
    assert lfp.log_likelihood(problem, None, velocities) == pytest.approx(right, abs=1e-6)

    right = []
    for step, t in zip(steps, times, strict=True):
        (since, first), (before, second) = over(t), over(30.0)
        sizes = -np.append(np.expm1(-since), np.expm1(-t) * np.exp(-before))
        right.append(inverted(step - 0.2 * t, sizes, np.append(first, second), 0.3))
    found = lfp.log_likelihood(problem, None, positions, detector=lfp.Detector(blur=0.3))
    assert found == pytest.approx(right, abs=1e-5)


@thorough
def test_a_brownian_part_in_a_plane():
    problem = lfp.Problem(S, initial=REST, brownian=BROWNIAN, boundary="open")
    r = np.hypot(*np.diff([X, 2 * X]))

    def integrand(k):
        return k * special.j0(k * r) * np.exp(-np.diff(T) * (k ** (2 * S) + BROWNIAN * k**2))

    right = np.log(integrate.quad_vec(integrand, 0, 40)[0] / (2 * np.pi))
    found = lfp.log_likelihood(problem, None, lfp.Tracks(T, np.stack([X, 2 * X], 1)), LIMIT)
    assert found == pytest.approx(right, abs=1e-6)


@thorough
@pytest.mark.parametrize("simulate", [tempered.samples, tempered.tracks])
def test_a_fit_finds_the_tempering(simulate, tmp_path):
    result = tempered.fitted(simulate(np.random.default_rng(0)))
    for name, truth in {"s": tempered.S, "noise": 1.0, "tempering": tempered.TEMPERING}.items():
        assert abs(result.values[name] - truth) < 3 * result.errors[name]
    assert not result.misfits
    assert result.stable_test().p_value < 1e-4
    with pytest.raises(ValueError, match="Tempering has no effect of its own at s = 1"):
        result.brownian_test()
    lfp.save(result, tmp_path / "fit.nc")
    assert "against tempering = 0" in str(loaded := lfp.load_fit(tmp_path / "fit.nc"))
    assert loaded.plot().axes


@thorough
@pytest.mark.parametrize("brownian", [0.0, 0.5])
def test_exits_tell_whether_there_is_a_brownian_part(brownian):
    start, options = lfp.Gaussian(lfp.Point(0.6)), {"boundary": "absorbing", "tempering": 0.5}
    problem = lfp.Problem(0.3, initial=start, brownian=brownian, **options)
    exits = lfp.draw_exits(problem, effects.SLAB, 1000, LIMIT, seed=1)
    guess = lfp.Problem(0.3, initial=start, **options)
    with np.testing.suppress_warnings() as quiet:
        quiet.filter(lfp.AccuracyWarning, "The data do not determine")
        result = lfp.fit(guess, effects.SLAB, exits, ["noise", "brownian"], LIMIT)
    assert result.values["brownian"] == pytest.approx(brownian, abs=0.1)
    assert (result.stable_test("brownian").p_value < 0.05) == bool(brownian)


def test_the_law_of_the_test_for_tempering():
    assert _without_tempering(3.0, 0.5) == pytest.approx(stats.chi2(1).sf(3.0), rel=1e-6)
    assert _without_tempering(3.0, 2.0) == pytest.approx(stats.chi2(1).sf(3.0) / 2, rel=1e-6)
    assert _without_tempering(3.0, 1e-4) == pytest.approx(stats.chi2(2).sf(3.0), rel=1e-2)


def test_tracks_refuse_a_spread_beside_the_terms():
    problem = lfp.Problem(S, initial=REST, boundary="open", **TERMS)
    with pytest.raises(ValueError, match="together with tempering or brownian"):
        lfp.log_likelihood(problem, None, lfp.Tracks(T, X), LIMIT, varying={"noise": 0.3})


@thorough
@pytest.mark.parametrize(("term", "bound"), [("tempering", 1e-5), ("brownian", 1e-9)])
def test_the_far_samples_of_a_fat_tail_keep_their_terms(term, bound):
    data = lfp.Samples(1.0, [0.0, 1.0, -2.0, 1e4, -1e9])
    found, right = (
        lfp.log_likelihood(lfp.Problem(0.3, initial=REST, boundary="open", **z), None, data, LIMIT)
        for z in ({term: 1e-30}, {})
    )
    assert found == pytest.approx(np.asarray(right), abs=bound)


@thorough
@pytest.mark.filterwarnings("ignore::jaxlfp.AccuracyWarning")
def test_one_very_long_jump_rules_out_a_tempering():
    x = effects.jumps(0.6, (1000, 1), np.random.default_rng([0, 13]))[:, 0]
    result = tempered.fitted(lfp.Samples(1.0, x), detector=lfp.Detector(stray=0), varying=[])
    assert result.values["tempering"] < 1 / abs(x).max() < 1e-4
