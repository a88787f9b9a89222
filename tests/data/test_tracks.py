"""`Tracks`, their tables and their likelihood."""

import equinox as eqx
import jax
import numpy as np
import pandas
import pytest
import xarray
from scipy import integrate, linalg, special, stats

import jaxlfp as lfp
from benchmarks import simulated
from tests.common import thorough

LIMIT = lfp.DiffusionLimit()
T = np.array([0.0, 0.3, 0.5, 1.4, 1.5, 2.0])
X = np.array([0.1, 0.5, -0.2, 3.0, 2.9, 2.0])


def problem(s=0.7, **terms):
    numbers = {"friction": 1.5, "noise": 0.4, "boundary": "open"} | terms
    return lfp.Problem(s, initial=lfp.Gaussian(), **numbers)


def terms(model, tracks, method=None, blur=0.0):
    return np.asarray(
        lfp.log_likelihood(model, None, tracks, method, detector=lfp.Detector(blur=blur))
    )


def integral(function, end):
    return integrate.quad(function, 0, end, epsabs=0, epsrel=1e-11, limit=500)[0]


def test_a_series_of_velocities_has_its_exact_transitions():
    s, eps, dt = 0.7, 0.5, np.diff(T)
    decay = np.exp(-1.5 * dt / eps**1.4)
    centre = decay * X[:-1] + 2.0 * eps**0.4 / 1.5 * (1 - decay)
    scale = (0.4 * (1 - decay**1.4) / (1.4 * 1.5)) ** (1 / 1.4)
    found = terms(problem(s, eps=eps, force=2.0, skew=0.3), lfp.Tracks(T, v=X))
    np.testing.assert_allclose(
        found, stats.levy_stable.logpdf(X[1:], 1.4, 0.3, centre, scale), rtol=1e-7
    )


def test_positions_in_a_trap_have_exact_transitions_in_the_limit():
    kept = np.exp(-2.0 / 1.5 * np.diff(T))
    scale = 0.4 / 1.5 * (1 - kept) / (2.0 / 1.5)
    found = terms(problem(0.5, force=lfp.Harmonic(2.0, 1.0)), lfp.Tracks(T, X), LIMIT)
    np.testing.assert_allclose(
        found, stats.cauchy.logpdf(X[1:], 1 + kept * (X[:-1] - 1), scale), rtol=1e-9
    )


@thorough
def test_the_likelihood_is_the_same_one_under_jit():
    tracks = lfp.Tracks(T, X)

    def jitted(detector):
        return lfp.log_likelihood(problem(), None, tracks, LIMIT, detector=detector)

    for detector in (None, lfp.Detector(), lfp.Detector(blur=0.1)):
        np.testing.assert_allclose(jax.jit(jitted)(detector), jitted(detector), rtol=1e-12)
    with pytest.raises(ValueError, match="put into a Detector that has none"):
        jitted(eqx.tree_at(lambda each: each.blur, lfp.Detector(), np.array(0.1)))


@thorough
def test_velocities_turn_in_a_magnetic_field():
    v, force = np.random.default_rng(0).normal(size=(6, 3)), np.array([1.0, 0.0, -2.0])
    drag = np.array([[1.5, -3.0, 0], [3.0, 1.5, 0], [0, 0, 1.5]])
    steady, expected = np.linalg.solve(drag, force), []
    for dt, first, second in zip(np.diff(T), v, v[1:], strict=False):
        centre = steady + linalg.expm(-drag * dt) @ (first - steady)
        expected.append(
            stats.multivariate_normal.logpdf(second, centre, 0.4 / 1.5 * (1 - np.exp(-3 * dt)))
        )
    found = terms(problem(1.0, force=force, magnetic=3.0), lfp.Tracks(T, v=v))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("count", [6, pytest.param(300, marks=thorough)])
def test_displacements_with_inertia_and_blur(count):
    """At s = 1/2 they are Voigt's profile. Many uneven times are interpolated between."""
    rng = np.random.default_rng(1)
    t, x = np.cumsum(10 ** rng.uniform(-3, 1, count)), rng.normal(size=(count, 1))
    found = terms(problem(0.5, force=0.6), lfp.Tracks(t, x, lags=[1, 3]), blur=0.2)
    dt, dx = (np.concatenate([z[1:] - z[:-1], z[3:] - z[:-3]]) for z in (t, x[:, 0]))
    expected = np.log(special.voigt_profile(dx - 0.4 * dt, 0.2 * 2**0.5, 0.4 * dt / 1.5))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@thorough
@pytest.mark.parametrize("stiffness", [0.0, 0.3, 9.0])
def test_displacements_are_those_of_the_stationary_state(stiffness):
    def response(u):
        return linalg.expm(np.array([[0, 1], [-stiffness, -1.5]]) * u)[0, 1]

    def of(power):
        earlier = integral(
            lambda u: power(response(u + 0.8) - response(u)), 160 if stiffness == 0.3 else 40
        )
        return 0.4 * (integral(lambda u: power(response(u)), 0.8) + earlier)

    even, odd = of(lambda q: abs(q) ** 1.4), of(lambda q: np.sign(q) * abs(q) ** 1.4)
    model = problem(skew=0.8, force=lfp.Harmonic(stiffness) if stiffness else None)
    expected = stats.levy_stable.logpdf(0.7, 1.4, 0.8 * odd / even, 0, even ** (1 / 1.4))
    assert terms(model, lfp.Tracks([1.0, 1.8], [0.3, 1.0])) == pytest.approx([expected], rel=1e-7)


@thorough
def test_a_blurred_trap_in_the_limit():
    variance = 2 * 0.4 / (1.5 * 2.0) * (1 - np.exp(-2.0 / 1.5 * np.diff(T))) + 2 * 0.1**2
    tracks = lfp.Tracks(T, np.stack([X, -X]), lags=[1])
    found = terms(problem(1.0, force=lfp.Harmonic(2.0, (0.0, 0.0))), tracks, LIMIT, blur=0.1)
    np.testing.assert_allclose(
        found, 2 * stats.norm.logpdf(np.diff(X), 0, variance**0.5), rtol=1e-9
    )


@thorough
def test_gradients_and_a_sampler_s_bad_proposals():
    tracks = lfp.Tracks(T, np.stack([X, X**2]))

    def total(p):
        model = problem(p[0], friction=p[1], noise=p[2], force=(p[3], 0.0))
        return lfp.log_likelihood(
            model, None, tracks, detector=lfp.Detector(blur=p[4]), throw=False
        ).sum()

    point, value = np.array([0.8, 1.5, 0.4, 0.3, 0.2]), jax.jit(total)
    expected = [(value(point + step) - value(point - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(point), expected, rtol=1e-6)
    assert np.isnan(value(point * [1, -1, 1, 1, 1]))


def test_units_are_converted():
    model = problem(units={"x": "mm", "t": "s"})
    table = {"t [ms]": 1e3 * T, "x [µm]": 1e3 * X}
    found = terms(model, lfp.Tracks(pandas.DataFrame(table)), LIMIT)
    np.testing.assert_allclose(found, terms(model, lfp.Tracks(T, X), LIMIT), rtol=1e-12)


def test_every_form_gives_the_same_tracks():
    xy = np.stack([np.stack([X, -X], 1), np.stack([2 * X, X], 1)])  # Component, time, particle
    t, labels = np.tile(T, 2), np.repeat([3, 7], 6)
    flat = xy.transpose(2, 1, 0).reshape(12, 2)
    trackpy = pandas.DataFrame(
        {"y": flat[:, 1], "x": flat[:, 0], "mass": 1.0, "frame": t, "particle": labels}
    )
    labelled = xarray.Dataset(
        {"x": (("t", "track"), xy[0]), "y": (("t", "track"), xy[1])}, {"t": T, "track": [3, 7]}
    )
    for tracks in (
        lfp.Tracks(t, flat, track=labels),
        lfp.Tracks(t, flat.T, track=labels.astype(str)),
        lfp.Tracks(T[:, None], xy, track=[3, 7]),
        lfp.Tracks(trackpy.sort_values("frame").set_index("frame", drop=False)),
        lfp.Tracks(labelled),
    ):
        for found, expected in ((tracks.t, t), (tracks.x, flat), (tracks.track, labels)):
            np.testing.assert_array_equal(found, expected)
    assert (
        repr(tracks.select(tracks.track == 7))
        == "Tracks: 1 with 6 points of x in 2D; t from 0 to 2"
    )


TRACKMATE = """\
LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
,,,(quality),(micron),(micron),(micron),(sec),
ID1,1,0,5.0,1.5,2.0,0.0,0.2,1
ID0,0,0,5.0,1.0,2.5,0.0,0.0,0
ID2,2,,5.0,7.0,7.0,0.0,0.0,0
ID3,3,1,5.0,4.0,3.0,0.0,0.2,1
ID4,4,1,5.0,4.5,3.5,0.0,0.6,3
"""


@pytest.mark.parametrize("read", [lfp.read_tracks, lambda path: lfp.Tracks(pandas.read_csv(path))])
def test_trackmate_s_table_of_spots(read, tmp_path):
    (path := tmp_path / "spots.csv").write_text(TRACKMATE)
    with pytest.warns(UserWarning, match="Skipped 1 of 5 points|Sorted the points of 1 tracks"):
        tracks = read(path)
    np.testing.assert_array_equal(tracks.x, [[1.0, 2.5], [1.5, 2.0], [4.0, 3.0], [4.5, 3.5]])
    assert (tracks.t.tolist(), tracks.track.tolist()) == ([0.0, 0.2, 0.2, 0.6], [0, 0, 1, 1])
    assert (tracks.units.x, tracks.units.t) == ("micron", "sec")


def test_trackpy_s_table_and_netcdf(tmp_path):
    table = pandas.DataFrame({"y": -X, "x": X, "size": 2.0, "frame": range(6), "particle": 4})
    table.set_index("frame", drop=False).to_csv(tmp_path / "a.csv")
    table.to_xarray().to_netcdf(tmp_path / "a.nc")
    for name in ("a.csv", "a.nc"):
        tracks = lfp.read_tracks(tmp_path / name, lags=[1, 2])
        assert (tracks.t.tolist(), tracks.x[:, 1].tolist()) == (list(range(6)), list(-X))
    (tmp_path / "b.csv").write_text("t,x\n0,1\n1,far\n")
    with pytest.raises(ValueError, match="Line 3: x is 'far'"):
        lfp.read_tracks(tmp_path / "b.csv")


@pytest.mark.parametrize(
    ("arguments", "message", "kept"),
    [
        (([0, 1, 2, 3], [0.0, np.nan, 2, 3]), "Skipped 1 of 4 points", [0, 2, 3]),
        (([0, 1, 1, 2], [0.0, 1, 1, 3]), "1 points, which repeat another exactly", [0, 1, 3]),
        (([0, 1, 0], [0.0, 1, 5], None, [1, 1, 2]), "1 of 2 tracks, which have only one", [0, 1]),
        (([1, 0], [5.0, 4], None, ["a", "a"]), "Sorted the points of 1 tracks", [4, 5]),
    ],
)
def test_what_is_certain_is_mended(arguments, message, kept):
    with pytest.warns(UserWarning, match=message):
        assert lfp.Tracks(*arguments).x.tolist() == kept


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1, 1], [0, 1, 2]), "t = 1 comes twice, with different values.*label each"),
        (([0, 1, 1], [0, 1, 2], None, [5, 5, 5]), "comes twice in the track 5"),
        (([0, 2, 1], [0, 1, 2]), "t goes backward, from 2 to 1"),
        (([0], [0]), "only one point.*use Samples"),
        (([0, 1], [0, np.inf]), "x = inf in row 1"),
        (([0, 1], [np.nan, np.nan]), "All 2 points have a missing value"),
        (([], []), "arrays are empty"),
        (([0, 1, 2], [0, 1]), r"shapes are t \(3,\), x \(2,\)"),
        ((range(5), np.ones((5, 4))), "up to three components"),
        (([0, 1], ["a", "b"]), "must hold real numbers"),
        (([0, 1],), "needs x or v"),
        (([0, 1], [0, 1], [0, 1]), "cannot take x and v together"),
    ],
)
def test_bad_tracks(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfp.Tracks(*arguments)


@pytest.mark.parametrize(
    ("variable", "model", "options", "message"),
    [
        ("x", {"boundary": "absorbing"}, {}, "Tracks of x cannot take a wall"),
        ("x", {"force": lambda t, x: x**3}, {}, "cannot take a force from a function"),
        (
            "x",
            {"noise": lambda x: 1 + x**2},
            {},
            "cannot take friction, noise or brownian as a function",
        ),
        ("x", {"force": lfp.Harmonic(1.0), "boundary": "periodic"}, {}, 'boundary="open"'),
        ("v", {"force": lfp.Harmonic(1.0)}, {}, "Tracks of v cannot take Harmonic"),
        ("v", {}, {"method": LIMIT}, "DiffusionLimit cannot take tracks of v"),
        ("v", {}, {"blur": 0.1}, "Tracks of v cannot take a Detector's blur"),
        ("x", {"skew": 0.5}, {"blur": 0.1}, "skew only in one dimension, and without"),
        ("x", {"friction": 0.0}, {"blur": 0.1}, "need friction above 0"),
    ],
)
def test_what_has_no_likelihood_is_refused_by_name(variable, model, options, message):
    with pytest.raises(ValueError, match=message):
        terms(problem(**model), lfp.Tracks(T, **{variable: X}), **options)


def test_many_increments_of_zero():
    x = np.cumsum(simulated.jumps(np.random.default_rng(0), 0.8, 0.0, (100,)))
    rounded = lfp.Tracks(range(100), 2 * np.round(x / 2))
    with pytest.raises(ValueError, match=r"rounded to steps of 2, .*Detector\(blur=0.577\)"):
        terms(problem(), rounded, LIMIT)
    assert np.isfinite(terms(problem(), rounded, blur=0.577)).all()
    with pytest.warns(lfp.AccuracyWarning, match="more than a blur can account for"):
        terms(problem(), lfp.Tracks(range(100), 10 * np.round(x / 10)), blur=3.0)
    with pytest.warns(lfp.AccuracyWarning, match="2[0-9]% of the increments of x are 0.*stuck"):
        terms(problem(), lfp.Tracks(range(100), np.where(np.arange(100) < 25, 0.0, x)), LIMIT)
