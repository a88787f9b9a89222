"""`Exits`, their likelihood, and draws of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from scipy import integrate, stats

import jaxlfp as lfp
from benchmarks.brownian import exit_density, exit_probability
from tests.common import cases, distance, smoke, thorough

GRID, LIMIT = lfp.Grid(8, lx=1.0), lfp.DiffusionLimit()
BROWNIAN = 0.2, 1.5, 0.8  # The start, the force and the noise


def flight(s=1.0, at=BROWNIAN[0], force=BROWNIAN[1], noise=BROWNIAN[2], **terms):
    start = lfp.Gaussian(lfp.Point(at))
    return lfp.Problem(
        s, initial=start, force=force, noise=noise, **({"boundary": "absorbing"} | terms)
    )


def terms(exits, problem=None, method=LIMIT, **detector):
    return lfp.log_likelihood(
        problem or flight(), GRID, exits, method, detector=lfp.Detector(**detector)
    )


def survival(t):
    return 1 - sum(exit_probability(t, side, *BROWNIAN) for side in (-1, 1)) if t > 0 else 1.0


@smoke
def test_the_density_keeps_its_relative_accuracy_far_into_the_tail():
    t = np.geomspace(0.05, 60, 40)
    for side in (-1, 1):
        expected = np.log(exit_density(t, side, *BROWNIAN))
        assert expected[-1] < -150
        np.testing.assert_allclose(terms(lfp.Exits(t, side)), expected, atol=2e-3, rtol=1e-5)


def test_every_kind_of_record_through_a_detector():
    t, delay, jitter, stray = np.array([0.1, 0.28, 0.4, 1.0, 2.5]), 0.3, 0.1, 0.02
    late, early = (np.maximum(t - delay + sign * jitter / 2, 1e-9) for sign in (1, -1))
    left, right = (
        (exit_probability(late, side, *BROWNIAN) - exit_probability(early, side, *BROWNIAN))
        / jitter
        for side in (-1, 1)
    )
    window = [(each - delay - jitter / 2, each - delay + jitter / 2) for each in t]
    inside = np.array([integrate.quad(survival, *ends)[0] / jitter for ends in window])
    for exits, own, strays in [
        (lfp.Exits(t, "left"), left, 0.5 / 2.5),
        (lfp.Exits(t, 1), right, 0.5 / 2.5),
        (lfp.Exits(t), left + right, 1 / 2.5),
        (lfp.Exits(t, None, True), inside, 1 - t / 2.5),
    ]:
        found = terms(exits, delay=delay, jitter=jitter, stray=stray)
        np.testing.assert_allclose(found, np.log((1 - stray) * own + stray * strays), atol=1e-4)


def test_a_jitter_may_be_tiny():
    exits = lfp.Exits([0.5, 1.0, 1.0], "right", [False, False, True])
    for jitter in (1e-12, 1e-5, 1e-4):
        assert distance(terms(exits, delay=0.1, jitter=jitter), terms(exits, delay=0.1)) < 1e-6


def test_one_wall_gives_walds_law_and_a_particle_may_never_leave():
    t, problem = np.array([0.3, 1.0, 4.0]), flight(force=-0.5, boundary=("open", "absorbing"))
    density = 0.8 / np.sqrt(3.2 * np.pi * t**3) * np.exp(-((0.8 + 0.5 * t) ** 2) / (3.2 * t))
    found = terms(lfp.Exits([*t, 300.0], "right", [False] * 3 + [True]), problem)
    np.testing.assert_allclose(np.exp(found), [*density, 1 - np.exp(-0.5)], rtol=1e-4)


def test_a_lost_particle_is_never_recorded():
    t, problem = np.array([0.5, 1.0]), flight(loss=0.7)
    found = np.exp(terms(lfp.Exits([*t, 30.0], "left", [False, False, True]), problem))
    np.testing.assert_allclose(
        found[:2], np.exp(-0.7 * t) * exit_density(t, -1, *BROWNIAN), rtol=1e-5
    )
    assert found[2] == pytest.approx(
        float(lfp.solve(problem, GRID, [30.0], LIMIT, "density").lost[0]), rel=1e-5
    )


@pytest.mark.parametrize("eps", cases([1.0], [0.03]))
def test_with_inertia_it_is_the_rate_of_escape(eps):
    t, problem = np.array([0.8, 1.1, 3.0]), flight(0.7, force=0.3, eps=eps)
    rates = lfp.solve(problem, GRID, t, lfp.DiscreteOrdinates(5e-3), "density").escape_rate
    np.testing.assert_allclose(
        np.exp(terms(lfp.Exits(t, [1, -1, 1]), problem, None)),
        rates[[0, 1, 2], [1, 0, 1]],
        rtol=3e-3,
    )


def total(point, exits, throw=False):
    problem, detector = flight(*point[:4]), lfp.Detector(*point[4:])
    return lfp.log_likelihood(problem, GRID, exits, LIMIT, detector=detector, throw=throw).sum()


POINT = jnp.array([0.7, 0.1, 1.0, 0.9, 0.3, 0.1, 0.02])


@thorough
def test_it_works_under_grad_jit_and_vmap():
    exits = lfp.draw_exits(
        flight(*POINT[:4]), GRID, 50, LIMIT, detector=lfp.Detector(*POINT[4:]), until=1.2
    )
    steps = 1e-6 * np.eye(len(POINT))
    expected = np.array([(total(POINT + h, exits) - total(POINT - h, exits)) / 2e-6 for h in steps])
    assert distance(jax.grad(total)(POINT, exits, True), expected) < 1e-6
    points = jnp.stack([POINT, POINT.at[0].set(1.2), POINT.at[1].set(-1.5), POINT.at[5].set(-0.1)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))(points, exits)
    assert values[0] == pytest.approx(float(total(POINT, exits)), abs=1e-3)
    assert distance(slopes[0], expected) < 1e-4
    assert np.isnan(values[1:]).all()


@thorough
def test_under_jit_a_bad_record_is_still_named():
    with pytest.warns(lfp.AccuracyWarning, match="row 1 .* is impossible"):
        jax.jit(total, static_argnums=2)(
            POINT.at[6].set(0), lfp.Exits([0.6, 0.1]), True
        ).block_until_ready()


def test_a_record_that_is_impossible_or_lost_in_noise_is_named():
    with pytest.warns(lfp.AccuracyWarning, match=r"row 2 \(from 0\) is impossible.*stray=0.01"):
        assert terms(lfp.Exits([0.6, 0.9, 0.2], 1), delay=0.3)[2] == -np.inf
    for early in (1e-3, 5e-3):
        with pytest.raises(lfp.AccuracyError, match="row 1 .* below the solver's noise.*stray"):
            terms(lfp.Exits([0.6, early], -1))
    assert terms(lfp.Exits([0.6, 1e-3], -1), stray=0.01)[1] == pytest.approx(
        np.log(0.005 / 0.6), abs=1e-3
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.3, -0.4],), r"t = -0.4 in row 1 .*abs\(t\) and sign\(t\)"),
        (([0.3, np.nan],), "t = nan in row 1"),
        (([0.3, 0.0],), "t = 0 in row 1.*censored=True"),
        (([],), "There are no exits"),
        (([0.3, 0.4], ["left", "up"]), "side = 'up' in row 1"),
        (([0.3, 0.4], [0, 1]), "side = '0' in row 0"),
        (([0.3, 0.4], [True, False]), "side = 'false' in row 1"),
        (([0.3, 0.4], [1, 1, 1]), r"side has the shape \(3,\), but there are 2 times"),
        (([0.3, 0.4], 1, [0, 2]), "censored = '2' in row 1"),
        (([[0.3], [0.4]],), "flat list of times"),
        ((["a"],), "must hold real numbers"),
        (({"when": [0.3]},), "no column t"),
    ],
)
def test_bad_records_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfp.Exits(*arguments)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (
            flight(boundary=("open", "absorbing")),
            {},
            "row 1 .* left side, but the problem's left end is open",
        ),
        (flight(boundary="periodic"), {}, "Exits need an absorbing wall"),
        (flight(at=1.2), {}, "Point at 1.2, but it must lie strictly inside"),
        (flight(source=lfp.Gaussian()), {}, "cannot take a source"),
        (flight(), {"blur": 0.1}, "Exits cannot take a Detector's blur"),
        (flight(), {"stray": 2}, "stray = 2, but it must be a share"),
        (flight(), {"method": lfp.Particles(10, 0.1)}, "Particles cannot take exits. Use Discrete"),
    ],
)
def test_a_model_that_cannot_give_them_is_refused(problem, options, message):
    with pytest.raises(ValueError, match=message):
        terms(lfp.Exits([0.3, 0.4], ["right", "left"]), problem, **options)


def test_labelled_data_are_matched_by_name_and_keep_their_unit():
    frame = pandas.DataFrame(
        {
            "Side": ["Left", None, "right", "right"],
            "Time [ms]": [300, 500, None, 900],
            "censored": [0, 1, 0, 0],
        }
    )
    series = frame["Time [ms]"], frame["Side"][::-1], frame["censored"]
    for arguments in ((frame,), (frame.to_xarray(),), (dict(frame),), series):
        with pytest.warns(UserWarning, match="Skipped 1 of 4 exits"):
            exits = lfp.Exits(*arguments)
        np.testing.assert_equal(
            [exits.t, exits.side, exits.censored], [[300, 500, 900], [-1, np.nan, 1], [0, 1, 0]]
        )
    in_seconds = lfp.Exits(exits.t / 1000, exits.side, exits.censored)
    assert distance(terms(exits, flight(units={"t": "s"})), terms(in_seconds)) < 1e-12
    with pytest.raises(ValueError, match="carries the unit s, but the problem does not name"):
        terms(lfp.Exits(np.array([300, 500], "m8[ms]")))
    with pytest.raises(ValueError, match="column 'direction' meant as the side"):
        lfp.Exits(xarray.Dataset({"t": ("n", [1.0, 2.0]), "direction": ("n", [1, -1])}))
    assert repr(exits) == "Exits: 1 left, 1 right, 1 censored; t from 300 to 900 ms"
    assert exits.select(~exits.censored).t.tolist() == [300, 900]


def test_draws_follow_the_series():
    exits = lfp.draw_exits(flight(), GRID, 20_000, LIMIT, seed=3)
    for side in (-1, 1):
        share, t = exit_probability(20.0, side, *BROWNIAN), exits.t[exits.side == side]
        assert stats.binomtest(len(t), len(exits), share).pvalue > 0.01
        assert (
            stats.kstest(exit_probability(t[:800], side, *BROWNIAN) / share, "uniform").pvalue
            > 0.01
        )
    np.testing.assert_equal(exits.t, lfp.draw_exits(flight(), GRID, 20_000, LIMIT, seed=3).t)


def test_draws_through_a_detector_are_censored_at_the_end_of_the_watch():
    detector = lfp.Detector(0.3, 0.2, 0.1)
    exits = lfp.draw_exits(flight(), GRID, 40_000, LIMIT, detector=detector, until=0.8)
    inside = 0.9 * integrate.quad(survival, 0.4, 0.6)[0] / 0.2
    for count, share in ((exits.censored.sum(), inside), ((exits.t < 0.2).sum(), 0.025)):
        assert stats.binomtest(int(count), len(exits), share).pvalue > 0.01
    assert (exits.t[exits.censored] == 0.8).all()
    with pytest.raises(ValueError, match="may never leave by a wall. Give until"):
        lfp.draw_exits(flight(loss=1.0), GRID, 10, LIMIT)


@pytest.mark.parametrize("force", [0.0, 6.0])
def test_an_early_record_is_right_or_refused(force):
    def error(t):
        try:
            found = terms(lfp.Exits([t, 1.0], -1), flight(force=force))[0]
        except lfp.AccuracyError:
            return np.nan
        return abs(found - np.log(exit_density(t, -1, 0.2, force, 0.8)))

    times = np.geomspace(0.002, 0.1, 8)
    errors = np.array([error(t) for t in times])
    assert np.nanmax(errors) < 0.1
    assert np.isfinite(errors[times > 0.03]).all()
