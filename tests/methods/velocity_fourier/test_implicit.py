import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxlfp as lfp
from benchmarks import particles
from benchmarks.cases import trap, wave
from benchmarks.sparse import SparseSolver
from tests.common import SMALL, cases, distance, inaccurate, orders, sine, smoke, thorough

GRID = lfp.Grid(32, 32)
X = np.asarray(GRID.x)
HARMONICS = [jnp.cos, jnp.sin, lambda x: jnp.cos(2 * x)]

# The means over x of ρ(1, x) times each harmonic, good to about 3e-8.
REFERENCE = {
    (0.4, 0.3): (0.18583035, 0.10811208, 0.05461285),
    (0.5, 1.0): (0.13176755, 0.14996855, 0.02538181),
    (0.5, 0.01): (0.29634208, 0.07767251, 0.08958378),
    (0.75, 1.0): (0.14777079, 0.16968374, 0.02811714),
    (0.75, 0.1): (0.29416228, 0.08231462, 0.07447525),
    (0.75, 0.001): (0.30299215, 0.07949787, 0.07601666),
}


def trapped(s, eps, method=None, save="density", force=trap):
    return lfp.solve(lfp.Problem(s, eps, wave, force), GRID, [1.0], method, save)


def with_steps(s, eps, steps):
    return trapped(s, eps, lfp.VelocityFourier(1 / steps)).density


def means(solution):
    return [np.mean(solution.density[0] * harmonic(X)) for harmonic in HARMONICS]


def roots(samples, dt):
    """The two rates p for which the samples are a sum of exp(pt), by Prony's method."""
    samples = np.asarray(samples)
    pair = np.linalg.lstsq(np.stack([samples[1:-1], samples[:-2]], axis=1), samples[2:])[0]
    return np.sort_complex(np.log(np.roots([1, *-pair]).astype(complex)) / dt)


@pytest.mark.parametrize(("s", "eps"), REFERENCE)
@smoke
def test_reference_values_with_the_default_step(s, eps):
    solution = trapped(s, eps)
    assert solution.method == "VelocityFourier"
    np.testing.assert_allclose(means(solution), REFERENCE[s, eps], atol=1e-7, rtol=0)
    assert distance(solution.E[0], -np.sin(X)) < 1e-15


@thorough
@pytest.mark.parametrize("s", [0.5, 0.75, 1.0])
def test_forty_steps_for_every_eps(s):
    for eps in (1.0, 0.1, 0.03, 0.01, 1e-3, 1e-5, 1e-8):
        solution = trapped(s, eps, lfp.VelocityFourier(1 / 40))
        error = distance(solution.density, with_steps(s, eps, 200))
        assert error < 1e-5
        assert error < solution.time_error[0] < 30 * error
        assert abs(solution.density.mean() - 1) < 1e-14


@thorough
@pytest.mark.parametrize("eps", [1.0, 1e-8])
@pytest.mark.parametrize("s", [0.5, 1.0])
def test_third_order_at_both_ends(s, eps):
    densities = np.array([with_steps(s, eps, steps) for steps in (80, 160, 320)])
    assert orders(np.abs(np.diff(densities, axis=0)).max((1, 2))) == pytest.approx(3, abs=0.06)


@thorough
@pytest.mark.parametrize(("s", "eps"), [(0.5, 0.003), (1.0, 0.03)])
def test_default_step_meets_its_tolerance_where_the_order_is_lowest(s, eps):
    solution = trapped(s, eps)
    assert distance(solution.density, with_steps(s, eps, 2000)) < solution.time_error[0] < 1e-6


@thorough
def test_equals_the_same_discretisation_on_sparse_lu():
    solution = trapped(0.75, 1.0, lfp.VelocityFourier(1 / 40))
    panels = solution.state.panels
    sparse = SparseSolver(0.75, 1.0, 1 / 40, 32, np.asarray(panels.edges), panels.order)
    assert distance(solution.density[0], sparse.density(40)) < 1e-13


@thorough
@pytest.mark.parametrize(("s", "eps", "size"), [(0.5, 1.0, 1), (0.8, 0.2, 1), (0.6, 1.0, 0)])
def test_uniform_force_shifts_the_free_solution(s, eps, size):
    t, delta = 0.5, eps ** (2 * s)

    def memory(weight):
        return size * quad(lambda u: np.cos(3 * u) * weight(np.exp((u - t) / delta)), 0, t)[0]

    dx, dv = memory(lambda decay: 1 - decay), memory(lambda decay: decay / eps)
    free = lfp.solve(lfp.Problem(s, eps, sine), SMALL, [t], save="density")
    amplitude = jnp.asarray(float(size))
    problem = lfp.Problem(s, eps, sine, lambda t, x: amplitude * jnp.cos(3 * t))
    forced = lfp.solve(problem, SMALL, [t], lfp.VelocityFourier(t / 500, panels=48))
    assert distance(forced.density, free.density_at(SMALL.x - dx)) < 1e-8
    assert distance(forced.f, free.f_at(SMALL.x[:, None] - dx, SMALL.v - dv)) < 1e-7
    assert (
        distance(forced.f_at(0.3, [2.0, 30.0]), free.f_at(0.3 - dx, np.array([2, 30]) - dv)) < 1e-5
    )


@thorough
@inaccurate
@pytest.mark.parametrize("s", [0.2, 0.4, 0.5, 1.0])
def test_meets_the_diffusion_limit(s):
    eps = 1e-9 ** (0.5 / s)
    assert distance(trapped(s, eps).density, trapped(s, eps, lfp.DiffusionLimit()).density) < 1e-6


@thorough
def test_diffusion_limit_reaches_boltzmanns_distribution_at_s_one():
    problem = lfp.Problem(1.0, 1e-8, wave, trap)
    solution = lfp.solve(problem, GRID, [25.0], lfp.DiffusionLimit(), "density")
    assert distance(solution.density[0], np.exp(np.cos(X)) / np.i0(1)) < 1e-7


@thorough
def test_f_in_the_limit_is_the_drifting_equilibrium():
    limit = trapped(0.5, 1e-8, lfp.DiffusionLimit(), "f")
    cauchy = 1 / (np.pi * (1 + (GRID.v + np.sin(X)[:, None]) ** 2))
    assert distance(limit.f[0], limit.density[0, :, None] * cauchy) < 1e-9
    assert distance(trapped(0.5, 1e-8, save="f").f, limit.f) < 1e-4


@thorough
def test_agrees_with_particles():
    count = 400_000
    x, v = particles.draw(jax.random.key(3), count, lambda x: wave(x, 0.0), np.pi)
    x, _ = particles.simulate(jax.random.key(4), x, v, 0.3, 0.7, 1.0, 25, trap)
    sampled = [harmonic(x).mean() for harmonic in HARMONICS]
    np.testing.assert_allclose(means(trapped(0.3, 0.7)), sampled, atol=3 / np.sqrt(2 * count))


@thorough
@pytest.mark.parametrize(("eps", "strength"), [(1.0, 1.0), (2.0, 3.0), (0.5, -0.5)])
def test_dispersion_relation_at_s_one_half(eps, strength):
    initial = lfp.LocalEquilibrium(lambda x: 1 + 1e-4 * jnp.cos(x))
    problem = lfp.Problem(0.5, eps, initial, lfp.Poisson(strength))
    solution = lfp.solve(problem, SMALL, 0.25 * np.arange(9), save="density")
    expected = np.sort_complex(np.roots([1, 1 / eps, strength / eps])) - 1
    np.testing.assert_allclose(roots(solution.density @ np.cos(SMALL.x), 0.25), expected, atol=1e-4)
    assert distance(solution.E[0], strength * 1e-4 * np.sin(SMALL.x)) < 1e-11
    energy = lfp.diagnostics.field_energy(solution)[0]
    assert energy == pytest.approx(np.pi / 2 * (strength * 1e-4) ** 2, rel=1e-10)


@thorough
def test_landau_damping():
    eps, grid = 1e8, lfp.Grid(8, 32, lx=2 * np.pi)
    initial = lfp.Gaussian(lambda x: 1 + 1e-5 * jnp.cos(x / 2))
    times = eps * np.arange(12, 20.5, 0.5)
    solution = lfp.solve(lfp.Problem(1.0, eps, initial, lfp.Poisson()), grid, times, save="density")
    root = roots(solution.density @ np.cos(grid.x / 2), 0.5)[1]
    assert root == pytest.approx(-0.15336 + 1.41566j, abs=3e-5)


@thorough
def test_poisson_with_an_external_force_and_a_module():
    class Lattice(eqx.Module):
        depth: jax.Array

        def __call__(self, t, x):
            return -self.depth * jnp.sin(x)

    solution = trapped(0.75, 1.0, force=lfp.Poisson(0.0, external=Lattice(jnp.asarray(1.0))))
    np.testing.assert_allclose(means(solution), REFERENCE[0.75, 1.0], atol=1e-7, rtol=0)


@thorough
def test_a_force_sees_the_present_value_of_a_global():
    def force(t, x):
        return -depth * jnp.sin(x)

    for depth in (1.0, 0.5):
        assert distance(trapped(0.75, 1.0, force=force).E[0], -depth * np.sin(X)) < 1e-15


@thorough
def test_going_on_keeps_the_clock_of_the_force():
    def run(initial, t, save="density", eps=0.1):
        problem = lfp.Problem(0.75, eps, initial, lambda t, x: jnp.sin(x - 2 * t))
        return lfp.solve(problem, GRID, [t], save=save)

    half = run(wave, 0.5)
    assert distance(run(half, 1.0).density, run(wave, 1.0).density) < 1e-6
    for options in ({"save": "f"}, {"eps": 0.2}):
        with pytest.raises(ValueError, match="holds only what its density needed"):
            run(half, 1.0, **options)
    with pytest.raises(ValueError, match="holds only what its density needed"):
        lfp.solve(lfp.Problem(0.75, 0.1, half), GRID, [1.0])


@pytest.mark.parametrize("method", [lfp.Exact(), lfp.MicroMacro(0.1), lfp.IMEX(0.1)])
def test_a_method_without_forces_names_one_with(method):
    with pytest.raises(ValueError, match=r"cannot take a force\. Use VelocityFourier"):
        trapped(0.5, 1.0, method)


@thorough
@pytest.mark.parametrize("eps", [1e-3, 1e-8])
def test_f_is_refused_when_the_force_outgrows_the_collisions(eps):
    with pytest.raises(ValueError, match='save="density"'):
        trapped(0.4, eps, save="f")


@thorough
def test_a_step_that_is_too_long():
    with pytest.raises(ValueError, match=r"too long to resolve the force.*Lower any dt"):
        trapped(0.5, 1.0, lfp.VelocityFourier(0.1), force=lambda t, x: -30 * jnp.sin(x))
    with pytest.warns(lfp.AccuracyWarning, match=r"time step is about.*Lower dt"):
        trapped(0.75, 1.0, lfp.VelocityFourier(0.25))


@thorough
@pytest.mark.parametrize(
    ("method", "force", "message"),
    [
        (lfp.VelocityFourier(1 / 40, xi_max=2.0), trap, "too narrow.*xi_max"),
        (lfp.VelocityFourier(panels=8), lambda t, x: 25.0, "panels"),
        (lfp.VelocityFourier(max_refinements=0), lambda t, x: -9 * jnp.sin(x), "force steepens it"),
    ],
)
def test_resolution_warnings(method, force, message):
    with pytest.warns(lfp.AccuracyWarning) as caught:
        trapped(0.75, 1.0, method, force=force)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(
    ("force", "error", "message"),
    [
        ("1.0", TypeError, "function of"),
        (lambda t, x: np.sin(x), TypeError, "jax.numpy"),
        (lambda t, x: jnp.ones(3), ValueError, "must broadcast"),
        pytest.param(lambda t, x: jnp.log(x), ValueError, "force is NaN or inf", marks=thorough),
    ],
)
def test_bad_forces(force, error, message):
    with pytest.raises(error, match=message):
        trapped(0.75, 1.0, force=force)


@thorough
def test_own_loop_and_lowering_for_cuda():
    stepper = lfp.VelocityFourier(1 / 40).stepper(lfp.Problem(0.75, 1.0, wave, trap), GRID)
    assert all(map(eqx.is_array, jax.tree.leaves(stepper)))
    state = jax.lax.fori_loop(0, 40, lambda _, state: stepper(state), stepper.initial)
    assert distance(stepper.density(state), with_steps(0.75, 1.0, 40)[0]) < 1e-8
    assert distance(stepper.f(state), trapped(0.75, 1.0, save="f").f[0]) < 1e-5

    @jax.jit
    def run(s):
        problem = lfp.Problem(s, 1.0, wave, lfp.Poisson(1.0, trap))
        return lfp.solve(problem, GRID, [1.0], save="density", throw=False).density

    assert "callback" not in jax.export.export(run, platforms=["cuda"])(0.6).mlir_module()


@thorough
def test_steps_counts_those_that_refine_the_end():
    def run(**options):
        return trapped(0.75, 1e-4, lfp.VelocityFourier(**options), save="f")

    # Where dt ≫ ε^{2s}, the last step is cut into as many as came before it.
    with pytest.raises(lfp.AccuracyError, match="Raise max_steps") as caught:
        run(max_steps=48)
    assert caught.value.solution.steps == 16 + 16


@inaccurate
@pytest.mark.parametrize("method", cases([lfp.DiffusionLimit], [lfp.VelocityFourier]))
def test_the_reported_error_covers_the_step_and_the_grid(method):
    problem = lfp.Problem(1.0, 0.1, lfp.Gaussian(), lambda t, x: -2 * jnp.sin(x))
    best = lfp.solve(problem, lfp.Grid(48), [1.0], method(), "density")
    for nx, dt in ((48, 0.05), (12, 0.005)):
        found = lfp.solve(problem, lfp.Grid(nx), [1.0], method(dt), "density")
        error = distance(found.density, best.density_at(found.x))
        assert error < found.error[0] < 100 * error
