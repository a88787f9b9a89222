"""`DiscreteOrdinates` against tables, closed forms, `Exact` and particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxlfp as lfp
from benchmarks import particles
from benchmarks.escaping import TABLE, TILTED, between_walls, brownian_exit_time, bump
from tests.common import cases, distance, inaccurate, smoke, thorough

GRID = lfp.Grid(20, lx=1.0)
AT_REST = lfp.Gaussian(lfp.Point(0.0), width=0.0)
ORDINATES = lfp.DiscreteOrdinates()
diagnostics = lfp.diagnostics
few_velocities = pytest.mark.filterwarnings("ignore:.*weights:jaxlfp.AccuracyWarning")


def exact(*arguments, **options):
    """A reference, on a grid that need not integrate its f."""
    return lfp.solve(*arguments, **options, throw=False)


def assert_mass_is_kept(solution):
    gone = sum(
        z.reshape(len(z), -1).sum(-1) for z in (solution.escaped, solution.lost) if z is not None
    )
    total = diagnostics.mass(solution) + gone
    assert total == pytest.approx(float(solution.state.first_mass), rel=1e-11)


def table_errors(row, method):
    s, eps, is_tilted, *expected = row
    problem = lfp.Problem(s, eps, bump, boundary="absorbing", **(TILTED if is_tilted else {}))
    solution = lfp.solve(problem, GRID, [0.8], method, save="density")
    assert_mass_is_kept(solution)
    found = diagnostics.survival(solution)[0], solution.density_at(0.05)[0]
    return np.abs(np.array([*found, lfp.exit_time(problem, GRID, method)]) / expected - 1)


@pytest.mark.parametrize("index", cases([4], range(4)))
def test_the_table_of_absorbing_walls(index):
    assert table_errors(TABLE[index], None).max() < 2e-4


@thorough
@pytest.mark.parametrize("row", TABLE)
def test_the_table_at_a_tighter_tolerance(row):
    assert table_errors(row, lfp.DiscreteOrdinates(1e-4)).max() < (7e-5 if row[0] == 1 else 5e-5)


@thorough
def test_the_brownian_exit_time_against_its_expansion():
    problem = lfp.Problem(1.0, 0.3, bump, boundary="absorbing")
    found = lfp.exit_time(problem, GRID, lfp.DiscreteOrdinates(1e-4))
    assert found == pytest.approx(brownian_exit_time(0.3), rel=1e-6)


def mirrored(x, v):
    """It is its own image in both walls."""
    return (1 + jnp.sin(jnp.pi * x / 2) / 2 + 0.3 * v * jnp.cos(jnp.pi * x / 2)) * jnp.exp(-(v**2))


EVERY_EPS = [(s, eps) for s in (0.25, 0.6, 1.0) for eps in (1e-6, 0.01, 1.0, 10.0)]


@thorough
@few_velocities
@pytest.mark.parametrize(("s", "eps"), EVERY_EPS)
def test_specular_walls_against_the_mirrored_periodic_solution(s, eps):
    times, problem = [0.1, 0.5], lfp.Problem(s, eps, mirrored, boundary="specular")
    periodic = exact(lfp.Problem(s, eps, mirrored), lfp.Grid(32, lx=2.0), times)
    solution = lfp.solve(problem, lfp.Grid(16, lx=1.0), times)
    assert distance(solution.density, periodic.density[:, 8:24]) < 3e-4
    assert distance(solution.f, periodic.f[:, 8:24]) < 1e-3
    assert_mass_is_kept(solution)
    assert not solution.escaped.any()


@thorough
@few_velocities
@pytest.mark.parametrize(("s", "eps"), EVERY_EPS)
def test_the_open_line_with_skew_against_exact(s, eps):
    start = lfp.Gaussian(lambda x: jnp.exp(-2 * x**2), 0.3, 0.8)
    arguments = lfp.Problem(s, eps, start, skew=0.7, boundary="open"), lfp.Grid(48, 64, 3.0)
    solution, expected = lfp.solve(*arguments, [0.1, 0.5], ORDINATES), exact(*arguments, [0.1, 0.5])
    assert distance(solution.density, expected.density) < 3e-4
    assert distance(solution.f, expected.f) < 1e-3
    assert_mass_is_kept(solution)


@thorough
def test_a_periodic_force_against_velocity_fourier():
    start = lfp.Gaussian(lambda x: 1 + jnp.sin(x) / 2)
    arguments = lfp.Problem(0.6, 0.3, start, lambda t, x: -jnp.sin(x)), lfp.Grid(32), [0.4, 2.0]
    solution, expected = lfp.solve(*arguments, ORDINATES), lfp.solve(*arguments)
    assert distance(solution.density, expected.density) < 2e-4
    assert distance(solution.f, expected.f) < 1e-3


@thorough
def test_a_point_release_in_awkward_units_against_exact():
    start = lfp.Gaussian(lfp.Point(1e-9), drift=300.0, width=0.0)
    problem = lfp.Problem(0.7, initial=start, friction=1e12, noise=1e12 * 200**1.4, boundary="open")
    arguments = problem, lfp.Grid(50, lx=5e-9), [1e-11]
    solution = lfp.solve(*arguments, ORDINATES, "density")
    assert distance(solution.density, lfp.solve(*arguments, save="density").density) < 2e-4


@thorough
@pytest.mark.parametrize("s", [0.5, 0.75, 1.0])
@pytest.mark.parametrize("x", [0.0, 0.6])
def test_the_mean_exit_time_in_the_limit(s, x):
    problem = lfp.Problem(s, 1e-6, lfp.LocalEquilibrium(lfp.Point(x)), boundary="absorbing")
    limit = (1 - x**2) ** s / special.gamma(1 + 2 * s)
    assert lfp.exit_time(problem, GRID) == pytest.approx(limit, rel=1e-4)


@thorough
def test_the_exit_time_of_a_randomly_accelerated_particle():
    # The closed form of Masoliver and Porrà, from rest in the middle of an interval of length 2.
    factor = (4 / 3) ** (-5 / 6) / special.gamma(4 / 3)
    shape = 2 * 0.25 ** (1 / 6) * special.hyp2f1(1, -1 / 3, 7 / 6, 0.5)
    problem = lfp.Problem(1.0, initial=AT_REST, friction=0.0, boundary="absorbing")
    assert lfp.exit_time(problem, GRID) == pytest.approx(factor * shape * 2 ** (2 / 3), rel=1e-4)


@thorough
def test_a_drift_brings_every_particle_back_from_an_open_end():
    # Without skew the mean position falls at the rate 1, so the time is 1 plus the mean overshoot.
    start = lfp.LocalEquilibrium(lfp.Point(0.0))
    times = [
        lfp.exit_time(lfp.Problem(s, 1e-3, start, -1.0, boundary=("absorbing", "open")), GRID)
        for s in (1.0, 0.8)
    ]
    assert times[0] == pytest.approx(1 + 1.4603545e-3, abs=2e-4)
    assert 1.1 < times[1] < 2


@thorough
def test_the_slowest_decay_rate_in_the_limit():
    start = lfp.LocalEquilibrium(lambda x: 1 - x**2)
    problem = lfp.Problem(0.5, 1e-6, start, boundary="absorbing")
    solution = lfp.solve(problem, GRID, [4.0, 5.0], save="density")
    survival = diagnostics.survival(solution)
    assert np.log(survival[0] / survival[1]) == pytest.approx(1.1577738837, rel=5e-5)
    rates = diagnostics.exit_time_distribution(solution) / survival
    assert rates == pytest.approx(1.1577738837, rel=1e-4)


@thorough
@pytest.mark.parametrize("eps", [0.05, 0.01])
def test_milnes_length_and_ficks_law(eps):
    ends = "absorbing", lfp.Inflow(lambda v: jnp.exp(-(v**2) / 2))
    problem = lfp.Problem(1.0, eps, lfp.Gaussian(0.0), boundary=ends)
    solution = lfp.steady(problem, GRID, save="density")
    left, right = solution.density_at([-0.1, 0.1])[0]
    slope = (right - left) / 0.2
    assert ((left + right) / 2 / slope - 1) / eps == pytest.approx(1.4603545, rel=3e-4)
    assert diagnostics.flux(solution) == pytest.approx(-float(slope), rel=1e-4)


@thorough
def test_the_quartic_well_has_two_humps():
    problem = lfp.Problem(0.5, 1e-4, AT_REST, lambda t, x: -(x**3), boundary="open")
    solution = lfp.steady(problem, lfp.Grid(40, lx=2.0), save="density")
    x = solution.x
    assert distance(solution.density[0], 1 / (np.pi * (x**4 - x**2 + 1))) < 1e-3
    assert diagnostics.mass(solution) == pytest.approx(1, abs=1e-12)


@thorough
def test_orbits_far_out_in_a_steep_well_leave_no_false_mass():
    # A Thermal wall far up the well takes only the energy of the few particles that reach it.
    def density(boundary, lx):
        problem = lfp.Problem(0.5, 0.3, AT_REST, lambda t, x: -(x**3), boundary=boundary)
        return lfp.steady(problem, lfp.Grid(120, lx=lx), save="density").density_at([0, 0.7, 1.5])

    assert distance(density("open", 2.5), density(lfp.Thermal(), 40.0)) < 1e-3


@thorough
@pytest.mark.parametrize(
    ("s", "eps", "save"), [(0.75, 0.5, "f"), (1.0, 1.0, "f"), (0.3, 1.0, "density")]
)
def test_the_steady_state_in_a_harmonic_trap(s, eps, save):
    arguments = lfp.Problem(s, eps, AT_REST, lfp.Harmonic(1.0), boundary="open"), lfp.Grid(40, lx=2)
    solution, expected = lfp.steady(*arguments, save=save), exact(*arguments, [200.0], save=save)
    assert distance(solution.density, expected.density) < 5e-4
    assert save == "density" or distance(solution.f, expected.f) < 1e-3


@thorough
def test_a_drift_far_above_the_thermal_speed_is_right_or_refused():
    problem = lfp.Problem(0.3, 1e-3, AT_REST, lfp.Harmonic(1.0), boundary="open")
    grid = lfp.Grid(40, lx=2.0)
    solution = lfp.steady(problem, grid, save="density", throw=False)
    error = distance(solution.density, exact(problem, grid, [200.0], save="density").density)
    assert error < 2e-3
    assert error < 1e-3 or not solution.ok


@thorough
def test_round_off_at_a_tiny_eps_is_refused():
    problem = lfp.Problem(1.0, 1e-12, lfp.LocalEquilibrium(lfp.Point(0.0)), boundary="absorbing")
    with pytest.raises(lfp.AccuracyError, match="round-off at a tiny eps"):
        lfp.exit_time(problem, GRID)


@thorough
def test_a_trap_between_specular_walls_gives_boltzmanns_distribution():
    def weight(x):
        return np.exp(-2 * (3 * (x**4 - x**2) + 0.3 * x))

    medium = {"friction": 0.5, "noise": 0.25, "boundary": "specular"}
    problem = lfp.Problem(1.0, 1.0, AT_REST, lambda t, x: 6 * x - 12 * x**3 - 0.3, **medium)
    solution = lfp.steady(problem, lfp.Grid(40, lx=1.5))
    density = weight(solution.x) / integrate.quad(weight, -1.5, 1.5)[0]
    assert distance(solution.density[0], density) < 3e-4
    assert distance(solution.f[0], np.outer(density, np.exp(-(solution.v**2))) / np.pi**0.5) < 1e-3


@thorough
def test_a_source_and_a_loss_follow_their_rate_equation():
    medium = {"noise": lambda x: 1 + jnp.sin(x) / 2, "source": lfp.Gaussian(0.3), "loss": 0.5}
    problem, times = lfp.Problem(0.7, 0.5, lfp.Gaussian(2.0), **medium), np.array([0.0, 1.0, 4.0])
    solution = lfp.solve(problem, lfp.Grid(16), times, save="density")
    mean = 0.6 + 1.4 * np.exp(-times / 2)
    assert diagnostics.mass(solution) == pytest.approx(2 * np.pi * mean, rel=1e-5)
    assert solution.lost == pytest.approx(2 * np.pi * (2 + 0.3 * times - mean), abs=1e-4)
    settled = lfp.steady(problem, lfp.Grid(16), save="density")
    assert diagnostics.mass(settled) == pytest.approx(1.2 * np.pi, rel=1e-9)


@thorough
@pytest.mark.parametrize("options", [{}, {"thermal": 1.5}, {"cubic": 0.5}], ids=str)
def test_particles_agree_on_where_they_are_and_where_they_leave(options):
    def density(x):
        return jnp.exp(-8 * (x - 0.2) ** 2)

    count, left = 200_000, lfp.Thermal(1.5) if "thermal" in options else "absorbing"
    start = particles.draw(jax.random.key(1), count, density, 1.0)
    x = between_walls(jax.random.key(2), *start, 0.7, 2.0, 400, **options)
    shares = np.histogram(x, [-np.inf, *np.linspace(-1, 1, 9), np.inf])[0] / count

    def friction(x, v):
        return 1 + options.get("cubic", 0) * v**2

    problem = lfp.Problem(0.7, initial=bump, friction=friction, boundary=(left, "absorbing"))
    solution = lfp.solve(problem, lfp.Grid(8, lx=1.0), [2.0], save="density")
    inside = solution.density_at(solution.x, bin_width=0.25)[0] * 0.25
    expected = np.insert(solution.escaped[0], 1, inside) / solution.state.first_mass
    assert (abs(shares - expected) <= 3 * np.sqrt(expected / count)).all()


def walled(initial=bump, force=None, boundary="absorbing", **options):
    return lfp.Problem(0.7, 0.5, initial, force, boundary=boundary, **options)


NARROW = lfp.Gaussian(lambda x: jnp.exp(-30 * x**2))


@smoke
@inaccurate
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: walled(boundary="wall"), "one end or a pair of ends"),
        (lambda: walled(boundary=("periodic", "open")), "cannot be paired"),
        (lambda: lfp.Thermal(0.0), "Thermal's width = 0"),
        (lambda: lfp.Inflow(AT_REST), "one number, or a function of x"),
        (lambda: walled(loss=-1), "loss = -1"),
        (lambda: lfp.DiscreteOrdinates(0.5), "at most 0.1"),
        (lambda: lfp.solve(walled(force=jnp.add), GRID, 1), "changes in time together with a wall"),
        (lambda: lfp.steady(walled(force=lfp.Poisson(), boundary="periodic"), GRID), "Poisson"),
        (lambda: lfp.solve(walled(loss=1.0), GRID, 1, lfp.Exact()), "a wall or loss. Use Discrete"),
        (lambda: lfp.steady(walled(), GRID, lfp.Exact()), "Exact cannot take steady"),
        (lambda: lfp.steady(walled(), GRID), "no steady state but an empty domain"),
        (
            lambda: lfp.steady(walled(NARROW, boundary="open"), GRID),
            "no steady state but an empty domain",
        ),
        (lambda: lfp.steady(walled(source=bump, boundary="specular"), GRID), "none can leave"),
        (lambda: lfp.steady(walled(NARROW, source=NARROW, boundary="open"), GRID), "piles up"),
        (lambda: lfp.steady(walled(friction=0, boundary="specular"), GRID), "heat up for ever"),
        (lambda: lfp.exit_time(walled(boundary="specular"), GRID), "There is no exit"),
        (lambda: lfp.exit_time(walled(source=bump), GRID), "cannot take a source"),
        (lambda: lfp.exit_time(walled(lfp.Gaussian(0.0)), GRID), "mass of 0"),
        (lambda: lfp.exit_time(walled(lfp.Gaussian(lfp.Point(2.0))), GRID), "outside the domain"),
        (lambda: lfp.exit_time(walled(noise=lambda x: x), GRID), "noise = -"),
        (lambda: lfp.exit_time(walled(loss=jnp.sqrt), GRID), "loss is NaN"),
        (lambda: lfp.solve(walled(lfp.Gaussian(width=0)), GRID, [0, 1]), "cold beam"),
        (lambda: ORDINATES.adapted(walled(), GRID, "late"), '"steady" or "exit_time"'),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@thorough
def test_answers_that_spread_without_limit_are_refused():
    with pytest.raises(ValueError, match="mean exit time is infinite"):
        lfp.exit_time(walled(NARROW, boundary=("absorbing", "open")), GRID)
    weak = lfp.Problem(0.4, 0.5, NARROW, lambda t, x: -jnp.tanh(x), boundary="open")
    with pytest.raises(ValueError, match="too weak to hold the particles"):
        lfp.steady(weak, GRID, save="density")


@thorough
def test_the_estimates_hold_between_the_points_of_a_coarse_grid_and_for_the_flux():
    start = lfp.Gaussian(lambda x: jnp.exp(-((x - 3.3) ** 2) / 2), drift=0.5)
    problem, fine = lfp.Problem(0.8, 0.3, start), lfp.Grid(800, lx=40.0)
    solution = lfp.solve(problem, lfp.Grid(8, lx=40.0), [0.3], ORDINATES, "density")
    expected = lfp.solve(problem, fine, [0.3], save="density")
    assert distance(solution.density_at(fine.x), expected.density) < solution.error[0] < 1e-3
    solution = lfp.solve(problem, fine, [0.3], ORDINATES, "density")
    error = abs(solution.flux - diagnostics.flux(expected)).max()
    assert error < solution.flux_error[0] < 100 * error


@thorough
def test_a_drifting_point_between_walls_and_a_cap_on_the_refinements():
    start = lfp.Gaussian(lfp.Point(-0.2))
    problem = lfp.Problem(0.6, 1e-6, start, 2.0, boundary="absorbing")
    method = lfp.DiscreteOrdinates(max_refinements=0)
    with pytest.warns(lfp.AccuracyWarning, match="misses its tolerance"):
        solution = lfp.solve(problem, lfp.Grid(100, lx=1.0), [0.05, 0.3, 1.0], method, "density")
    # From the limit equation, by a lattice in x that shares nothing with these cells.
    expected = [[0.018013, 0.013048], [0.084992, 0.177031], [0.138518, 0.790294]]
    np.testing.assert_allclose(solution.escaped, expected, atol=3e-5, rtol=0)


@pytest.mark.parametrize("times", cases([[60.0]], [([0.0, 0.1, 4.0, 60.0, 1e4],)]))
def test_a_late_survival_keeps_its_relative_accuracy(times):
    # The walls act as if they stood further out by Milne's length.
    eps, t = 1e-3, np.array(times)
    k = np.pi / 2 / (1 + 1.4603545 * eps)
    problem = lfp.Problem(1.0, eps, lfp.Gaussian(lambda x: jnp.cos(k * x)), boundary="absorbing")
    solution = lfp.solve(problem, GRID, t, save="density")
    decay = np.exp(-(k**2) * t)
    assert solution.density / np.cos(k * GRID.x) == pytest.approx(
        np.outer(decay, np.ones(20)), rel=6e-3, abs=0
    )
    assert diagnostics.survival(solution) == pytest.approx(decay, rel=6e-3, abs=0)
    rates = diagnostics.exit_time_distribution(solution)
    assert rates[t > 0] == pytest.approx(k**2 * decay[t > 0], rel=6e-3, abs=0)
    assert_mass_is_kept(solution)


@thorough
def test_a_loss_acts_however_far_a_particle_has_jumped():
    problem = lfp.Problem(0.4, 0.5, NARROW, loss=1.0, boundary="open")
    solution = lfp.solve(problem, GRID, [30.0], save="density")
    assert np.log(diagnostics.survival(solution)[0]) == pytest.approx(-30, abs=1e-4)


@thorough
@pytest.mark.parametrize(("start", "error"), [(lfp.Gaussian, 3e-4), (lfp.LocalEquilibrium, 1e-3)])
def test_a_warm_point_soon_after_its_release_against_exact(start, error):
    problem = lfp.Problem(0.75, initial=start(lfp.Point(0.03)), boundary="open")
    arguments, x = (problem, GRID, [0.1, 0.2, 0.5]), np.linspace(-1, 1, 401)
    found = lfp.solve(*arguments, lfp.DiscreteOrdinates(max_refinements=1), "density")
    expected = lfp.solve(*arguments, save="density")
    assert max(map(distance, found.density_at(x), expected.density_at(x))) < error


def test_nothing_is_negative_unless_a_release_is():
    def solved(density):
        problem = lfp.Problem(1.0, 0.01, lfp.Gaussian(density), boundary="absorbing")
        return lfp.solve(problem, GRID, [0.003], lfp.DiscreteOrdinates(0.02), "density")

    x = np.linspace(-1, 1, 501)
    found, opposite = (solved(lambda x, a=a: a * jnp.exp(-50 * x**2)) for a in (1, -1))
    assert opposite.density_at(x).max() > 0  # So there is an error to remove.
    assert found.density_at(x).min() == 0
    assert min(found.escaped.min(), found.escape_rate.min()) >= 0
    assert distance(found.density, -opposite.density) < 1e-4
    assert_mass_is_kept(found)
