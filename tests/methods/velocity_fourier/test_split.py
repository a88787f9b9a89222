"""The classical plasma problems, with nothing given but nx, and the grids that they choose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, signal, special

import jaxlfp as lfp
from benchmarks import vlasov
from benchmarks.plasma import GRID, RIPPLE, TIMES, plain, strong_ripple
from jaxlfp import diagnostics
from tests.common import cases, distance, inaccurate, thorough

from .test_implicit import roots

STRONG = np.array([0.095367, 0.021331, 0.015106, 0.014826])  # The first mode at TIMES, from VlaPy.


def plasma(initial=RIPPLE, strength=1.0, **medium):
    return lfp.Problem(
        1.0, 1.0, initial, lfp.Poisson(strength), **{"friction": 0, "noise": 0} | medium
    )


def first_mode(solution):
    return 2 * np.mean(
        np.asarray(solution.density)
        * np.exp(-1j * np.pi * np.asarray(solution.x) / solution.grid.lx),
        -1,
    )


def dispersion_root(k, beams, guess):
    """The p of a mode exp(pt + ikx), for Gaussian beams of (share, drift, width)."""

    def dielectric(p):
        total = 1.0
        for share, drift, width in beams:
            z = (1j * p / k - drift) / (np.sqrt(2) * width)
            total += share * (1 + 1j * np.sqrt(np.pi) * z * special.wofz(z)) / (k * width) ** 2
        return total

    return optimize.newton(dielectric, guess, tol=1e-12)


@pytest.fixture(scope="module")
def strong():
    return lfp.solve(plasma(), GRID, TIMES, save="density")


def test_strong_landau_damping(strong):
    np.testing.assert_allclose(np.abs(first_mode(strong)), STRONG, atol=1e-6, rtol=0)
    assert distance(strong.density, plain(7, 512, 48)) < 1e-7
    assert np.abs(diagnostics.mass(strong) - 4 * np.pi).max() < 2e-13


def test_energy_is_kept_and_the_current_obeys_ampere(strong, tmp_path):
    assert distance(diagnostics.total_energy(strong), np.full(4, 3 * np.pi)) < 1e-5
    lfp.save(strong, tmp_path / "strong.nc")
    loaded = lfp.load(tmp_path / "strong.nc")
    assert (diagnostics.summary(loaded)["total_energy"] == diagnostics.total_energy(strong)).all()

    close = lfp.solve(plasma(), GRID, [4.998, 5.0, 5.002, 20.0], save="density")
    change = (close.E[2] - close.E[0]) / 0.004
    assert distance(lfp.diagnostics.current(close)[1], -change) < 2e-4


def two_rates(density, times):
    """Of the field's norm: over its first four peaks, and over those after t = 20."""
    modes = np.fft.rfft(density, norm="forward")[:, 1:]
    norm = np.linalg.norm(modes / np.arange(1, modes.shape[1] + 1), axis=-1)
    peaks = signal.find_peaks(norm)[0]
    early, late = peaks[:4], peaks[times[peaks] > 20]
    return [np.polyfit(times[some], np.log(norm[some]), 1)[0] for some in (early, late)]


@thorough
@inaccurate
@pytest.mark.parametrize(("nx", "count", "growth"), [(96, 313, 0.0735), (64, 400, 0.0814)])
def test_the_two_rates_of_strong_landau_damping(nx, count, growth):
    # By t = 40 the short waves of the density are unresolved and warn, but the field is not.
    times = 0.1 * np.arange(1, count + 1)
    method = lfp.VelocityFourier(panels=32, xi_max=100.0)
    solution = lfp.solve(plasma(), lfp.Grid(nx, lx=GRID.lx), times, method, "density")
    found = two_rates(solution.density, times)
    expected = two_rates(
        vlasov.densities(strong_ripple, GRID.lx, 128, 7, 1024, 0.1, count, 1), times
    )
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)
    np.testing.assert_allclose(found, [-0.2848, growth], atol=1e-4, rtol=0)


@pytest.mark.parametrize("k", cases([], [0.3, 0.4, 0.5, 0.6]))
def test_linear_landau_damping(k):
    ripple, times = (
        lfp.Gaussian(lambda x: 1 + 1e-5 * jnp.cos(k * x)),
        np.arange(18, 26.5, 0.5) * 0.4 / k,
    )
    solution = lfp.solve(plasma(ripple), lfp.Grid(8, lx=np.pi / k), times, save="density")
    found = roots(first_mode(solution).real, times[1] - times[0])[1]
    expected = dispersion_root(k, [(1, 0, 1)], 1j * np.sqrt(1 + 3.5 * k**2) - 0.1)
    assert found.real == pytest.approx(expected.real, rel=1e-3)
    assert found.imag == pytest.approx(expected.imag, rel=1e-4)


@thorough
@pytest.mark.parametrize(
    ("k", "beams", "guess", "end"),
    [
        (0.2, [(0.5, -2.4, 1.0), (0.5, 2.4, 1.0)], 0.2 + 0j, 45.0),
        (0.3, [(0.9, 0.0, 1.0), (0.1, 4.5, 0.5)], 0.2 - 1j, 50.0),
    ],
    ids=["two streams", "bump on tail"],
)
def test_growth_rates(k, beams, guess, end):
    def initial(x, v):
        shape = sum(a * jnp.exp(-(((v - u) / w) ** 2) / 2) / w for a, u, w in beams)
        return (1 + 1e-7 * jnp.cos(k * x)) * shape / np.sqrt(2 * np.pi)

    times = np.linspace(end - 10, end, 21)
    solution = lfp.solve(plasma(initial), lfp.Grid(8, lx=np.pi / k), times, save="density")
    rate = np.polyfit(times, np.log(np.abs(first_mode(solution))), 1)[0]
    assert rate == pytest.approx(dispersion_root(k, beams, guess).real, rel=1e-3)


@thorough
def test_split_and_implicit_steps_agree_under_levy_collisions():
    problem = lfp.Problem(0.7, 1.0, RIPPLE, lfp.Poisson(), friction=0.02, noise=0.03, skew=0.5)
    split = lfp.solve(problem, GRID, [3.0, 8.0], save="density")
    implicit = lfp.solve(problem, GRID, [3.0, 8.0], lfp.VelocityFourier(0.005), "density")
    assert split.steps < 600
    assert distance(split.density, implicit.density) < 5e-8


@thorough
@pytest.mark.parametrize(("friction", "noise"), [(0, 0), (0.01, 0.01)])
def test_short_split_steps_are_stable(friction, noise):
    problem = lfp.Problem(0.75, 1.0, RIPPLE, lfp.Poisson(), friction=friction, noise=noise)
    many, few = (lfp.solve(problem, GRID, np.linspace(0, 20, n), save="density") for n in (2001, 5))
    assert many.steps >= 8000
    assert distance(many.density[::500], few.density) < 3e-7


@thorough
def test_f_under_a_uniform_force_needs_more_panels_and_gets_them():
    start = lfp.Gaussian(lambda x: 1 + jnp.cos(x) / 2)
    problem, grid = lfp.Problem(0.75, 1.0, start, 25.0), lfp.Grid(8, 64)
    exact = lfp.solve(problem, grid, [1.0], save="density")
    chosen = lfp.solve(problem, grid, [1.0], lfp.VelocityFourier(), "density")
    assert distance(chosen.density, exact.density) < 3e-7


@thorough
@inaccurate
def test_a_warning_gives_values_that_work():
    with pytest.warns(lfp.AccuracyWarning, match="range in ξ is too narrow") as caught:
        lfp.solve(plasma(), GRID, TIMES, lfp.VelocityFourier(xi_max=14.0, panels=8), "density")
    assert "Try VelocityFourier(xi_max=28, panels=16)" in str(caught[0].message)
    solution = lfp.solve(
        plasma(), GRID, TIMES, lfp.VelocityFourier(xi_max=28, panels=16), "density"
    )
    np.testing.assert_allclose(np.abs(first_mode(solution)), STRONG, atol=1e-6, rtol=0)


@thorough
def test_false_echoes_from_too_few_modes_are_noticed():
    def force(t, x):
        return -jnp.sin(x / 2)

    problem = lfp.Problem(0.5, 1.0, RIPPLE, force, friction=0.02, noise=0.02)
    method = lfp.VelocityFourier(tolerance=1e-4)
    fixed = lfp.VelocityFourier(tolerance=1e-4, max_refinements=0)
    coarse = lfp.solve(problem, GRID, [10.0], fixed, "density", throw=False)
    fine = lfp.solve(problem, lfp.Grid(128, lx=GRID.lx), [10.0], method, "density")
    assert distance(coarse.density, fine.density_at(GRID.x)) > 1e-4
    assert any("false echoes" in message for message in coarse.report.warnings)
    refined = lfp.solve(problem, GRID, [10.0], method, "density")
    assert distance(refined.density, fine.density_at(GRID.x)) < 1e-4


@thorough
def test_going_on_from_split_steps(strong):
    half = lfp.solve(plasma(), GRID, [10.0], lfp.VelocityFourier(xi_max=75.0), "density")
    rest = lfp.solve(plasma(half), GRID, TIMES[2:], save="density")
    assert distance(rest.density, strong.density[2:]) < 1e-7

    short = lfp.solve(
        plasma(), GRID, [10.0], lfp.VelocityFourier(1e-2, xi_max=12.0), "density", throw=False
    )
    with pytest.raises(lfp.AccuracyError, match="this one continues dropped fine filaments"):
        lfp.solve(plasma(short), GRID, TIMES[2:], save="density")


@thorough
def test_derivatives_with_split_steps():
    def amplitude(strength, friction, method=None):
        problem = plasma(strength=strength, friction=friction, noise=0.01)
        return lfp.solve(problem, GRID, [4.0, 12.0], method, "density").density[:, 3].sum()

    at, h = np.array([1.0, 0.01]), 2e-5
    expected = [(amplitude(*at + step) - amplitude(*at - step)) / (2 * h) for step in h * np.eye(2)]
    np.testing.assert_allclose(jax.grad(amplitude, (0, 1))(*at), expected, rtol=2e-5)

    method = lfp.VelocityFourier().adapted(
        plasma(friction=0.01, noise=0.01), GRID, [4.0, 12.0], "density"
    )
    batch = jax.jit(jax.vmap(lambda strength: amplitude(strength, 0.01, method)))(
        jnp.array([0.9, 1.0])
    )
    np.testing.assert_allclose(batch, [amplitude(0.9, 0.01), amplitude(1.0, 0.01)], rtol=2e-7)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: lfp.VelocityFourier().adapted(plasma(), GRID, [1.0]))()


@thorough
def test_a_sweep_and_a_fit_with_weak_collisions(strong):
    swept = lfp.sweep(plasma(), GRID, TIMES, {"force.strength": [0.8, 1.0]})
    assert distance(swept.density[1], strong.density) < 1e-13

    t, x = np.meshgrid(TIMES[:2], GRID.x[::4], indexing="ij")
    data = lfp.Observations(t.ravel(), x.ravel(), strong.density[:2, ::4].ravel())
    result = lfp.fit(plasma(strength=0.95), GRID, data, ["force.strength"])
    assert result.values["force.strength"] == pytest.approx(1, abs=1e-6)


@thorough
def test_an_applied_force_against_the_plain_code():
    def initial(x, v, xp=jnp):
        return (1 + 0.2 * xp.sin(x / 2)) * xp.exp(-((v - 0.7) ** 2)) / np.sqrt(np.pi)

    force = lfp.Poisson(1.0, lambda t, x: 0.3 * jnp.cos(x / 2))
    problem = lfp.Problem(1.0, 1.0, initial, force, friction=0, noise=0)
    solution = lfp.solve(problem, GRID, [0.0, 4.0, 8.0], save="density")
    expected = vlasov.densities(
        lambda x, v: initial(x, v, np),
        GRID.lx,
        32,
        8,
        512,
        4.0,
        2,
        80,
        lambda x: 0.3 * np.cos(x / 2),
    )
    assert distance(solution.density[1:], expected) < 1e-7
    energy = diagnostics.total_energy(solution)
    assert distance(energy, np.full(3, energy[0])) < 1e-5


@inaccurate
@pytest.mark.parametrize(
    ("s", "eps", "method"),
    cases(
        [(0.7, 0.3, lfp.Exact())],
        [
            (0.4, 2.0, lfp.Exact()),
            (0.6, 1e-3, lfp.VelocityFourier()),
            (1.0, 0.2, lfp.VelocityFourier()),
        ],
    ),
)
def test_the_flux_balances_the_density(s, eps, method):
    start, grid = lfp.Gaussian(lambda x: 1 + jnp.sin(x) / 2, drift=0.8), lfp.Grid(8)
    problem, times = lfp.Problem(s, eps, start, 0.5), [0.499, 0.5, 0.501]
    solution = lfp.solve(problem, grid, times, method, "density")
    flux, modes = diagnostics.flux(solution)[1], np.fft.rfft(solution.density)
    assert distance(-1j * np.fft.rfft(flux)[1], (modes[2, 1] - modes[0, 1]) / 0.002) < 1e-3
    memory = np.exp(-0.5 / eps ** (2 * s))
    mean = 0.8 * eps ** (1 - 2 * s) * memory + 0.5 * (1 - memory)
    assert flux.mean() == pytest.approx(mean, rel=1e-3)


def test_the_energy_relaxes_to_the_temperature_and_is_refused_where_infinite():
    start, grid = lfp.Gaussian(lambda x: 1 + jnp.sin(x) / 2, drift=0.8), lfp.Grid(8)
    times = np.array([0.499, 0.5, 0.501])
    solution = lfp.solve(lfp.Problem(1.0, 0.7, start, 0.0), grid, times, save="density")
    expected = np.pi * (1 + 0.8**2 * np.exp(-2 * times / 0.7**2))
    assert distance(diagnostics.total_energy(solution), expected) < 5e-8
    with pytest.raises(ValueError, match="infinite kinetic energy"):
        diagnostics.total_energy(
            lfp.solve(lfp.Problem(0.9, 0.7, start, 0.0), grid, times, save="density")
        )
    with pytest.raises(ValueError, match="DiffusionLimit solution does not give the total energy"):
        diagnostics.total_energy(
            lfp.solve(lfp.Problem(1.0, 0.7, start), grid, times, lfp.DiffusionLimit(), "density")
        )


def test_weak_collisions_get_the_split_step():
    problem = lfp.Problem(1.0, initial=lfp.Gaussian(), force=lfp.Poisson(), friction=0, noise=0)
    grid = lfp.Grid(4)
    assert (
        lfp.VelocityFourier(tolerance=1e-2)
        .adapted(problem, grid, [0.1], "density")
        .level.in_xi.splits
    )


@thorough
def test_a_search_that_cannot_reach_its_tolerance_stops_early_with_a_true_estimate():
    grid, times = lfp.Grid(64, lx=GRID.lx), np.arange(1, 101) / 2
    method = lfp.VelocityFourier(panels=16, xi_max=53.5)
    solution = lfp.solve(plasma(), grid, times, method, "density", throw=False)
    assert solution.steps <= 1600
    assert any("xi_max=107, panels=32" in message for message in solution.report.warnings)
    # Three times the cells have every third centre in common.
    expected = vlasov.densities(strong_ripple, GRID.lx, 192, 7, 1536, 0.5, 100, 2)
    change, waves = solution.density - expected[:, 1::3], np.abs(expected - 1).max()
    assert 0.3 < solution.error.max() / (np.abs(change).max() / waves) < 3
    wave = np.exp(-0.5j * (np.arange(192) - 95.5) * 4 * np.pi / 192)
    assert np.abs(first_mode(solution) - 2 * np.mean(expected * wave, -1)).max() < 3e-4


def test_a_cap_on_the_refinements_leaves_a_warning():
    with pytest.warns(lfp.AccuracyWarning) as caught:
        capped = lfp.solve(
            plasma(), GRID, [30.0], lfp.VelocityFourier(max_refinements=0), "density"
        )
    assert len(capped.state.panels.halves) == 8
    assert any("range in ξ is too narrow" in str(warning.message) for warning in caught)
