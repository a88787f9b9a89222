"""The limit equation between walls, against closed forms, particles and `DiscreteOrdinates`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxlfp as lfp
from benchmarks.brownian import exit_density, exit_probability
from tests.common import cases, distance, inaccurate, smoke, thorough

GRID, LIMIT = lfp.Grid(100, lx=1.0), lfp.DiffusionLimit()
SIDES = np.array([-1, 1])


def bump(x):
    return jnp.exp(-8 * (x - 0.2) ** 2)


def flight(s, at=0.0, force=None, **terms):
    terms = {"initial": lfp.Gaussian(lfp.Point(at)), "boundary": "absorbing"} | terms
    return lfp.Problem(s, force=force, **terms)


def solved(problem, times, method=LIMIT, grid=GRID):
    return lfp.solve(problem, grid, times, method, "density")


# What has left by each wall at t = 0.05, 0.3 and 1, from another code, to 2e-6.
TABLE = {
    (0.85, 0.4, -1.5): [0.005046, 0.026195, 0.134628, 0.180699, 0.595305, 0.283937],
    (0.6, -0.2, 2.0): [0.018013, 0.013048, 0.084992, 0.177031, 0.138518, 0.790294],
    (0.5, 0.0, 1.0): [0.015887, 0.017176, 0.085816, 0.141172, 0.185261, 0.590968],
    (0.35, 0.3, 0.5): [0.015108, 0.024103, 0.082675, 0.154082, 0.198904, 0.498444],
}


@smoke
@pytest.mark.parametrize("numbers", TABLE)
def test_what_has_left_under_a_drift(numbers):
    found = solved(flight(*numbers), [0.05, 0.3, 1.0])
    np.testing.assert_allclose(found.escaped.ravel(), TABLE[numbers], atol=3e-6, rtol=0)
    np.testing.assert_allclose(lfp.diagnostics.mass(found) + found.escaped.sum(-1), 1, rtol=1e-9)


@pytest.mark.parametrize("s", [0.1, 0.3, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("at", [0.2, -0.99, 1 - 1e-6])
def test_the_mean_exit_time_and_the_side(s, at):
    mean = (1 - at**2) ** s / special.gamma(1 + 2 * s)
    assert lfp.exit_time(flight(s, at), GRID, LIMIT) == pytest.approx(mean, rel=1e-5)
    right = solved(flight(s, at), [40.0]).escaped[0, 1]
    assert right == pytest.approx(special.betainc(s, s, (1 + at) / 2), abs=1e-5)


def test_the_slowest_decay_of_a_cauchy_flight():
    mass = lfp.diagnostics.mass(solved(flight(0.5), [8.0, 9.0]))
    assert np.log(mass[0] / mass[1]) == pytest.approx(1.1577739, rel=5e-6)


@pytest.mark.parametrize("force", [0.5, 4.0, -10.0])
def test_brownian_motion_against_its_series(force):
    t = np.array([0.01, 0.05, 0.3, 1.0])
    found, given = solved(flight(1.0, 0.3, force), t), (t[:, None], SIDES, 0.3, force, 1.0)
    np.testing.assert_allclose(found.escaped, exit_probability(*given), atol=2e-6)
    assert distance(found.escape_rate, exit_density(*given)) < 1e-5
    k, x = np.arange(1, 200)[:, None, None] * np.pi / 2, np.asarray(GRID.x)
    modes = np.sin(k * 1.3) * np.sin(k * (x + 1)) * np.exp(-(k**2) * t[:3, None])
    density = modes.sum(0) * np.exp(force * (x - 0.3) / 2 - force**2 * t[:3, None] / 4)
    assert distance(found.density[:3], density) < 1e-5


def test_units_and_bounds_drop_out():
    length, time = 3e-7, 4e5
    grid, s = lfp.Grid(100, bounds=(5 * length, 7 * length)), 0.6
    terms = {"friction": 2 / time, "noise": (2 * length / time) ** (2 * s) / time}
    problem = flight(s, 5.8 * length, 4 * length / time**2, **terms)
    found = solved(problem, time * np.array([0.05, 0.3, 1.0]), grid=grid)
    expected = solved(flight(s, -0.2, 2.0), [0.05, 0.3, 1.0])
    assert distance(found.escaped, expected.escaped) < 1e-6
    assert distance(found.density * length, expected.density) < 1e-5


def test_times_over_twelve_decades():
    t = np.geomspace(1e-10, 100, 37)
    found = lfp.solve(
        flight(0.75, initial=lfp.Gaussian(bump)), GRID, [0, *t], LIMIT, "density", throw=False
    )
    assert distance(found.density[:4], bump(GRID.x)[None]) < 1e-4
    one_by_one = [
        solved(flight(0.75, initial=lfp.Gaussian(bump)), [each]).escaped[0] for each in t[-9:]
    ]
    assert distance(found.escaped[-9:], one_by_one) < 1e-5


@pytest.mark.parametrize("seed", cases([3], range(4, 64)))
def test_the_estimate_is_over_a_third_of_the_error(seed):
    rng = np.random.default_rng(seed)
    at = rng.choice(SIDES) * (1 - 10 ** rng.uniform(-3, 0))
    problem = flight(min(rng.uniform(0.3, 1.05), 1.0), at, rng.uniform(-10, 10))
    times = 10 ** rng.uniform(-1.5, -0.5) * np.array([1, 3])

    def best(tolerance):
        method = lfp.DiffusionLimit(tolerance=tolerance)
        return lfp.solve(problem, GRID, times, method, "density", throw=False)

    reference = best(1e-8)
    for tolerance in (1e-2, 1e-3, 1e-4, 1e-5):
        found = best(tolerance)
        assert (abs(found.escaped - reference.escaped).max(-1) <= 3 * found.error).all()
        peak = np.maximum(reference.density.max(-1), 0.005)
        error = abs(found.density - reference.density).max(-1) / peak
        assert (error <= 3 * found.error + reference.error).all()


def test_a_peak_that_is_too_sharp_is_refused():
    with pytest.raises(lfp.AccuracyError, match="resolves the density only to.*too sharp"):
        solved(flight(0.3, -0.5, 10.0), [0.05])


def test_a_half_line():
    t, problem = np.array([0.1, 1.0, 1e4]), flight(1.0, -0.5, boundary=("absorbing", "open"))
    found = solved(problem, t)
    np.testing.assert_allclose(found.escaped[:, 0], special.erfc(0.25 / np.sqrt(t)), atol=3e-6)
    np.testing.assert_allclose(lfp.diagnostics.mass(found) + found.escaped.sum(-1), 1, rtol=1e-9)
    # Sparre Andersen: the survival of any symmetric flight falls as 1/√t.
    late = solved(flight(0.4, 0.5, boundary=("open", "absorbing")), [1e3, 4e3])
    survival = lfp.diagnostics.survival(late)
    assert survival[0] / survival[1] == pytest.approx(2, rel=1e-3)


def layered(x):
    return jnp.where(x > 0.3, 3.0, 1.0)


def test_jumps_in_the_medium_against_quadrature():
    # At s = 1, D·T'' + E·T' = −1 in z = ∫ν dx.
    medium = {"friction": lambda x, v: layered(x), "noise": lambda x: layered(-x)}
    problem = flight(1.0, 0.1, lambda t, x: jnp.where(x > -0.1, -1.0, 2.0), **medium)
    x = np.linspace(-1, 1, 4_000_001)
    z = integrate.cumulative_trapezoid(layered(x), x, initial=0)
    noise, force = np.asarray(layered(-x)), np.where(x > -0.1, -1.0, 2.0)

    def integral(values):
        return integrate.cumulative_trapezoid(values, z, initial=0)

    factor = np.exp(integral(force / noise))
    free, forced = integral(1 / factor), integral(integral(factor / noise) / factor)
    mean = np.interp(0.1, x, free * forced[-1] / free[-1] - forced)
    assert lfp.exit_time(problem, GRID, LIMIT) == pytest.approx(mean, rel=2e-5)


def test_a_thin_sink_is_seen():
    sink = flight(1.0, -0.5, loss=lambda x: jnp.where(abs(x - 0.0) < 1e-5, 1e5, 0.0))
    # It takes 2ρ(0), and ρ(0) integrates to 1/4 over 1 + 1.
    assert solved(sink, [50.0], lfp.DiffusionLimit(tolerance=1e-4)).lost[0] == pytest.approx(
        0.25, abs=1e-4
    )


@pytest.mark.parametrize("s", [0.3, 0.8])
def test_the_steady_state_of_a_uniform_source(s):
    found = lfp.steady(flight(s, source=lfp.Gaussian(1.0)), GRID, LIMIT, "density")
    assert distance(found.density[0], (1 - GRID.x**2) ** s / special.gamma(1 + 2 * s)) < 1e-4
    np.testing.assert_allclose(found.escape_rate, 1, rtol=1e-6)
    late = solved(flight(s, source=lfp.Gaussian(1.0)), [1e6])
    assert distance(late.density, found.density) < 1e-4


MEDIA = {
    "skew": {"skew": 0.6},
    "friction": {"friction": lambda x, v: 1 + 0.5 * jnp.sin(2 * x), "force": 0.5},
    "noise": {"noise": lambda x: 1 + x**2},
    "loss and source": {"loss": lambda x: 1 + x, "source": lfp.Gaussian(bump)},
    "a trap": {"force": lfp.Harmonic(1.0), "boundary": ("open", "absorbing")},
}


@thorough
@pytest.mark.parametrize("name", MEDIA)
def test_it_is_the_limit_of_discrete_ordinates(name):
    narrow = lfp.Gaussian(lambda x: jnp.exp(-30 * x**2))
    problem = flight(0.75, eps=1e-5, initial=narrow, **MEDIA[name])
    found, kinetic = (
        solved(problem, [0.2, 1.0]),
        solved(problem, [0.2, 1.0], lfp.DiscreteOrdinates(5e-3)),
    )
    assert abs(found.escaped - kinetic.escaped).max() < 1e-4
    assert distance(found.density, kinetic.density) < 1e-3


@thorough
@inaccurate
@pytest.mark.parametrize(
    ("s", "terms"),
    [(0.35, {"skew": 0.7}), (0.6, {"skew": -0.4}), (0.6, {"force": lambda t, x: 1 - 3 * x})],
)
def test_particles_agree(s, terms):
    problem = flight(s, 0.2, eps=1e-12, **terms)
    counted = solved(problem, [0.3], lfp.Particles(40_000, 1e-4))
    assert (
        abs(solved(problem, [0.3]).escaped - counted.escaped) < 3.5 * counted.escaped_error
    ).all()


def test_every_form_of_the_start_gives_the_same():
    grid = lfp.Grid(200, lx=1.0)
    expected = solved(flight(0.7, initial=lfp.Gaussian(bump)), [0.3], grid=grid)

    def f(x, v):
        return bump(x) * jnp.exp(-(v**2)) / np.sqrt(np.pi)

    earlier = solved(flight(0.7, initial=lfp.Gaussian(bump)), [0.1], grid=grid)
    for initial in (f, f(grid.x[:, None], grid.v), lfp.Beams(bump(grid.x)), earlier):
        found = solved(flight(0.7, initial=initial), [0.3], grid=grid)
        assert distance(found.density, expected.density) < 2e-5
        assert distance(found.escaped, expected.escaped) < 2e-5


def test_f_is_the_local_equilibrium_and_a_result_is_saved_and_drawn(tmp_path):
    found = lfp.solve(flight(0.7, noise=2.0), GRID, [0.1, 0.4], LIMIT)
    expected = found.density[..., None] * lfp.equilibrium(GRID.v, 0.7, noise=2.0)
    assert distance(found.f, expected) < 1e-12
    lfp.save(found, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert distance(loaded.f_at(GRID.x[:, None], GRID.v[60:64]), expected[..., 60:64]) < 1e-12
    assert loaded.density_at(1.5).tolist() == [0, 0]
    assert len(lfp.plot.overview(loaded).axes) > 2


def escaped(point, method=LIMIT):
    s, at, force, noise, skew, loss, slope = point
    medium = {"noise": noise, "skew": skew, "loss": loss}
    problem = flight(s, at, force, friction=lambda x, v: 1 + slope * x, **medium)
    found = solved(problem, [0.4], method)
    return found.escaped[0, 0] + found.density[0, 30]


@thorough
def test_derivatives_in_every_number_also_under_jit_and_vmap():
    point = jnp.array([0.7, 0.1, 0.5, 1.1, 0.2, 0.3, 0.2])
    steps = 1e-5 * np.eye(len(point))
    expected = np.array([(escaped(point + h) - escaped(point - h)) / 2e-5 for h in steps])
    assert distance(jax.grad(escaped)(point), expected) < 1e-4
    batch = jax.jit(jax.vmap(jax.grad(escaped)))(jnp.stack([point, point]))
    assert distance(batch[1], expected) < 1e-4


@thorough
def test_under_jit_it_raises_until_it_is_adapted():
    def mean(at, method):
        return lfp.exit_time(flight(0.4, at), GRID, method)

    with pytest.raises(Exception, match="nearer to a wall.*adapted"):
        jax.jit(mean)(1 - 1e-9, LIMIT).block_until_ready()
    method = LIMIT.adapted(flight(0.4, 1 - 1e-9), GRID, "exit_time")
    assert jax.jit(mean)(1 - 1e-9, method) == pytest.approx(
        2e-9**0.4 / special.gamma(1.8), rel=2e-5
    )


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (flight(0.7, 1.0), "Point at 1, but it must lie strictly inside"),
        (flight(0.7, force=lambda t, x: t * x), "cannot take a force that changes in time"),
        (flight(0.7, friction=lambda x, v: 1 + v**2), "friction that depends on v"),
        (flight(0.7, noise=lambda x: x), "noise = -1.*there is no limit"),
        (flight(0.7, force=lambda t, x: jnp.log(x)), "force is NaN or infinite"),
        (
            flight(0.7, noise=bump, boundary=("open", "absorbing")),
            "function together with the open",
        ),
        (flight(0.7, boundary="open", loss=1.0), "cannot take loss.*only with a wall"),
    ],
)
def test_what_it_cannot_solve_is_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        solved(problem, [0.3])


def test_long_runs_that_have_no_answer_here_are_refused():
    with pytest.raises(ValueError, match="cannot take exit_time with an open end. Use Discrete"):
        lfp.exit_time(flight(0.7, boundary=("open", "absorbing")), GRID, LIMIT)
    with pytest.raises(ValueError, match="no steady state but an empty domain"):
        lfp.steady(flight(0.7), GRID, LIMIT)
    with pytest.raises(ValueError, match="cannot take a source"):
        lfp.exit_time(flight(0.7, source=lfp.Gaussian()), GRID, LIMIT)


def test_late_times_keep_their_relative_accuracy():
    t, force, k = np.array([3.0, 7.3, 20.0]), 4.0, np.pi / 2
    found = solved(flight(1.0, 0.3, force), t)
    decay = np.sin(1.3 * k) * np.exp(-(k**2 + force**2 / 4) * t)[:, None]
    density = decay * np.sin(k * (GRID.x + 1)) * np.exp(force * (GRID.x - 0.3) / 2)
    np.testing.assert_allclose(found.density, density, rtol=4e-4)
    np.testing.assert_allclose(found.escape_rate, decay * k * np.exp(2 * (SIDES - 0.3)), rtol=1e-4)


def test_a_loss_acts_however_far_a_particle_has_jumped():
    ends = "absorbing", "open"
    lossy, plain = (solved(flight(0.4, loss=rate, boundary=ends), [30.0]) for rate in (1.0, None))
    ratio = lfp.diagnostics.survival(lossy) / lfp.diagnostics.survival(plain)
    assert np.log(ratio[0]) == pytest.approx(-30, abs=1e-4)


def test_the_density_next_to_a_source_between_distant_walls():
    source, x = lfp.Gaussian(lfp.Point(0.0)), np.array([-3.0, -0.1, 0.1, 50.0])
    problem = flight(1.0, force=1.0, loss=2.0, source=source)
    found = lfp.steady(problem, lfp.Grid(50, lx=1e4), LIMIT, "density")
    np.testing.assert_allclose(found.density_at(x)[0], np.exp(x / 2 - 1.5 * abs(x)) / 3, atol=1e-4)


@thorough
def test_f_drifts_with_the_force_at_any_point():
    found = lfp.solve(flight(1.0, force=lambda t, x: 1 - x, eps=0.5), GRID, [0.2], LIMIT)
    x, v = np.array([-0.33, 0.4]), 1.2
    shape = np.exp(-((v - 0.5 * (1 - x)) ** 2) / 2) / np.sqrt(2 * np.pi)
    assert distance(found.f_at(x, v), found.density_at(x) * shape) < 1e-9
