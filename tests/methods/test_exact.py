import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, jv

import jaxlfp as lfp
from benchmarks import particles
from benchmarks.references import evolved, inverted
from tests.common import (
    AMPLITUDES,
    SMALL,
    amplitude,
    distance,
    gaussian,
    inaccurate,
    sine,
    thorough,
)

pytestmark = pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")

TIMES = [1e-8, 1e-4, 0.03, 1.0, 30.0, 1e3]
X, V = np.asarray(SMALL.x), np.asarray(SMALL.v)

# Shapes in v of mass 1, and their transforms, as functions of (v, s) and (ξ, s).
SHAPES = {
    "gaussian": (
        lambda v, s: jnp.exp(-(v**2)) / np.sqrt(np.pi),
        lambda xi, s: np.exp(-(xi**2) / 4),
    ),
    "beam": (
        lambda v, s: jnp.exp(-((v - 5) ** 2) / 0.18) / np.sqrt(0.18 * np.pi),
        lambda xi, s: np.exp(-5j * xi - 0.045 * xi**2),
    ),
    "cauchy": (lambda v, s: 1 / (np.pi * (1 + v**2)), lambda xi, s: np.exp(-abs(xi))),
    "equilibrium": (lfp.equilibrium, lambda xi, s: np.exp(-(abs(xi) ** (2 * s)) / (2 * s))),
}


def wave(name, s, eps):
    """The problem for cos(x)·shape(v), and the shape's transform."""
    shape, transform = SHAPES[name]
    return lfp.Problem(s, eps, lambda x, v: jnp.cos(x) * shape(v, s)), lambda xi: transform(xi, s)


@pytest.mark.parametrize(("s", "eps"), AMPLITUDES)
def test_reference_amplitudes(s, eps):
    solution = lfp.solve(lfp.Problem(s, eps, sine), SMALL, [1.0], save="density")
    assert solution.method == "Exact"
    assert amplitude(solution) == pytest.approx(AMPLITUDES[s, eps], abs=2e-13)


@pytest.mark.parametrize("s", [0.1, 0.3, 0.5, 0.8, 1.0])
@pytest.mark.parametrize(
    ("name", "error"),
    [("gaussian", 3e-13), ("beam", 3e-13), ("cauchy", 2e-11), ("equilibrium", 3e-9)],
)
def test_density(name, error, s):
    for eps in (1e-10, 1e-5, 0.03, 1.0, 100.0):
        problem, transform = wave(name, s, eps)
        expected = [(evolved(transform, s, eps, 1, t) * np.exp(1j * X)).real for t in TIMES]
        assert distance(lfp.solve(problem, SMALL, TIMES, save="density").density, expected) < error


@thorough
@pytest.mark.parametrize(("s", "eps"), [(0.2, 0.4), (0.7, 1e-3), (1.0, 5.0)])
def test_state_that_is_not_separable(s, eps):
    # A Gaussian that drifts with sin x has the transform exp(−ξ²/4)·J_k(−ξ) in mode k.
    grid = lfp.Grid(48, 16)
    problem = lfp.Problem(s, eps, lambda x, v: jnp.exp(-((v - jnp.sin(x)) ** 2)) / np.sqrt(np.pi))
    expected = 1.0
    for k in range(1, 20):
        mode = evolved(lambda xi, k=k: np.exp(-(xi**2) / 4) * jv(k, -xi), s, eps, k, 0.4)
        expected += 2 * mode * np.cos(k * np.asarray(grid.x))
    assert distance(lfp.solve(problem, grid, [0.4], save="density").density[0], expected) < 1e-13


@pytest.mark.parametrize(
    ("name", "s", "eps", "t", "error"),
    [
        ("gaussian", 0.1, 1.0, 0.5, 2e-9),
        ("equilibrium", 0.1, 1e-5, 1.0, 5e-9),
        ("gaussian", 0.3, 1e-10, 1.0, 1e-10),
        ("equilibrium", 0.3, 1.0, 0.5, 1e-10),
        ("cauchy", 0.5, 0.03, 0.1, 1e-12),
        ("beam", 0.8, 30.0, 0.3, 1e-11),
        ("cauchy", 0.95, 1.0, 0.5, 1e-12),
        ("gaussian", 1.0, 1.0, 2.0, 1e-12),
    ],
)
def test_f_at_every_node_and_in_the_tail(name, s, eps, t, error):
    problem, transform = wave(name, s, eps)
    too_fat = pytest.warns(lfp.AccuracyWarning, match="The velocity grid misses")
    with too_fat if (name, s) == ("equilibrium", 0.1) else contextlib.nullcontext():
        solution = lfp.solve(problem, SMALL, [t])
    far = np.array([-1e4, 1e3, 1e4])
    options = {"reach": 400.0 if s > 0.2 else 1e5, "even": 30 if name == "beam" else 0}
    expected = inverted(transform, s, eps, 1, t, np.append(V, far), **options)
    assert distance(solution.f[0], (expected[:-3] * np.exp(1j * X)[:, None]).real) < error
    if s < 1 and eps < 0.1:
        real, imaginary = np.asarray(solution.f_at(np.array([[0], [-np.pi / 2]]), far)[0])
        np.testing.assert_allclose(real + 1j * imaginary, expected[-3:], rtol=1e-3)


@thorough
@pytest.mark.parametrize("s", [0.1, 0.3, 0.6, 0.9, 0.99])
def test_far_tail_has_the_size_that_the_jumps_give_it(s):
    # One jump explains the far tail: the equilibrium's constant times 1 − exp(−2st).
    v = np.array([1e4, -1e4])
    solution = lfp.solve(lfp.Problem(s, 1.0, lfp.Gaussian()), lfp.Grid(1), [0.5], save="density")
    constant = gamma(2 * s) * np.sin(np.pi * s) / np.pi * -np.expm1(-s)
    if s < 0.4:  # Here the next term matters, so compare with the stable law that the jumps make.
        scale = (-np.expm1(-s)) ** (0.5 / s)
        expected = lfp.equilibrium(v / scale, s) / scale
    else:
        expected = constant * np.abs(v) ** (-1 - 2 * s)
    np.testing.assert_allclose(solution.f_at(0.0, v)[0], expected, rtol=1e-3)


def test_reference_values_of_f_off_the_grid():
    solution = lfp.solve(wave("gaussian", 0.6, 1.0)[0], SMALL, [0.5], save="density")
    real, imaginary = np.asarray(solution.f_at(np.array([[0], [-np.pi / 2]]), [0.0, 1.0, 10.0])[0])
    expected = [0.48542099862, 0.16435296427 - 0.06696331375j, 1.109672e-5 - 1.3038461e-4j]
    np.testing.assert_allclose(real + 1j * imaginary, expected, atol=1e-11, rtol=0)


def test_density_off_the_grid():
    problem = lfp.Problem(0.5, 1.0, sine, boundary="periodic")
    solution = lfp.solve(problem, SMALL, [1.0], save="density")
    x = np.array([[0.1, 2.0], [-7.0, 40.0]])
    assert distance(solution.density_at(x)[0], 1 + AMPLITUDES[0.5, 1.0] * np.sin(x)) < 1e-13


@given(st.floats(0.1, 1.0), st.floats(-10, 2), st.floats(-3, 3))
def test_mass_is_kept_and_the_density_stays_positive(s, log_eps, drift):
    problem = lfp.Problem(s, 10**log_eps, lambda x, v: sine(x, v - drift))
    solution = lfp.solve(problem, SMALL, TIMES, save="density")
    np.testing.assert_allclose(lfp.diagnostics.mass(solution), 2 * np.pi, rtol=1e-14)
    assert solution.density.min() > 0


@thorough
def test_profiles_equal_the_same_functions():
    def density(x):
        return 1 + jnp.sin(x)

    def normal(v, width):
        return jnp.exp(-(v**2) / (2 * width**2)) / (np.sqrt(2 * np.pi) * width)

    def function(x, v):
        beams = (normal(v + 2, 0.4) + normal(v - 3, 0.4)) / 2
        fat = jnp.cos(x) ** 2 * lfp.equilibrium(v + 1, 0.4)
        return density(x) * normal(v - 1, 0.7) + fat + 0.3 * beams

    profile = (
        lfp.Gaussian(density, drift=1.0, width=0.7)
        + lfp.LocalEquilibrium(lambda x: jnp.cos(x) ** 2, drift=-1.0)
        + lfp.Beams(np.full(8, 0.3), drifts=[-2.0, 3.0], width=0.4)
    )
    with pytest.warns(lfp.AccuracyWarning, match="nx = 8"):
        lfp.solve(lfp.Problem(0.4, 0.5, lfp.Gaussian(np.arange(8.0))), SMALL, [0.3], save="density")
    closed, sampled = (
        lfp.solve(lfp.Problem(0.4, 0.5, f), SMALL, [0.3]) for f in (profile, function)
    )
    assert distance(sampled.density, closed.density) < 1e-10
    assert distance(sampled.f, closed.f) < 1e-9


@thorough
def test_profiles_serve_the_grid_methods_too():
    problem = lfp.Problem(0.6, 1.0, lfp.Gaussian(lambda x: 1 + jnp.sin(x), width=0.5**0.5))
    stepped = lfp.solve(problem, SMALL, [0.0], lfp.IMEX(0.01))
    assert distance(stepped.f[0], sine(X[:, None], V)) < 1e-14


@thorough
@pytest.mark.parametrize("second", [(0.3, 0.5), (0.3, 0.5 + 1e-15)], ids=["merged", "chained"])
def test_going_on_from_a_solution(second):
    problem = wave("cauchy", 0.3, 0.5)[0]
    first = lfp.solve(problem, SMALL, [0.2], save="density")
    later, straight = (
        lfp.solve(lfp.Problem(*second, first), SMALL, [0.7]),
        lfp.solve(problem, SMALL, [0.7]),
    )
    assert distance(later.density, straight.density) < 1e-12
    assert distance(later.f, straight.f) < 1e-10


@thorough
def test_going_on_with_another_method():
    problem = lfp.Problem(0.8, 1.0, sine)
    first = lfp.solve(problem, SMALL, [0.2], save="density")
    second = lfp.solve(lfp.Problem(0.8, 1.0, first), SMALL, [0.3], lfp.IMEX(1e-4))
    third = lfp.solve(lfp.Problem(0.8, 1.0, second), SMALL, [1.0], save="density")
    assert amplitude(third) == pytest.approx(AMPLITUDES[0.8, 1.0], abs=1e-5)


@thorough
@pytest.mark.parametrize(
    ("method", "eps", "error"),
    [(lfp.IMEX, 1.0, 6e-4), (lfp.MicroMacro, 1.0, 2e-3), (lfp.MicroMacro, 1e-5, 2e-3)],
)
def test_stepping_methods_converge_to_it(method, eps, error):
    problem, grid = lfp.Problem(0.7, eps, gaussian), lfp.Grid(128, 128, lx=5.0)
    exact = lfp.solve(problem, grid, [0.5])
    coarse, fine = (lfp.solve(problem, grid, [0.5], method(dt)) for dt in (0.004, 0.001))
    for name in ("density", "f"):
        errors = [distance(getattr(run, name), getattr(exact, name)) for run in (coarse, fine)]
        assert errors[1] < error
        assert errors[0] / errors[1] > 3


@thorough
@pytest.mark.parametrize("s", [0.25, 0.8])
def test_particles_converge_to_it(s):
    for count in (4_000, 400_000):
        x, v = particles.draw(jax.random.key(1), count, lambda x: 1 + jnp.sin(x), np.pi)
        x, _ = particles.simulate(jax.random.key(2), x, v, s, 1.0, 1.0, steps=20)
        assert abs(2 * jnp.sin(x).mean() - AMPLITUDES[s, 1.0]) < 3 * np.sqrt(2 / count)


@thorough
def test_a_narrow_beam_gets_finer_panels():
    problem = lfp.Problem(0.6, 1.0, lambda x, v: jnp.exp(-(((v - 3.1) / 0.04) ** 2)))
    solution = lfp.solve(problem, lfp.Grid(1), [1.0], save="density")
    assert solution.density[0, 0] == pytest.approx(0.04 * np.sqrt(np.pi), rel=1e-9)


@thorough
@inaccurate
def test_beams_far_outside_the_grid_get_velocities_of_their_own():
    problem = lfp.Problem(1.0, 1.0, lfp.Beams(drifts=[-40.0, 40.0]))
    solution = lfp.solve(problem, lfp.Grid(1, 8, lv=3.0), [0.5])
    centre, width = 40 * np.exp(-0.5), np.sqrt(1 - 0.75 / np.e)
    assert solution.f_at(0.0, centre)[0] == pytest.approx((8 * np.pi) ** -0.5 / width, rel=1e-7)


def test_a_state_of_infinite_mass_is_refused():
    with pytest.raises(ValueError, match="mass is infinite"):
        lfp.solve(lfp.Problem(0.6, 1.0, lambda x, v: 1 + jnp.sin(x)), SMALL, [1.0], save="density")


@thorough
def test_overflow_in_a_tail_that_has_decayed_is_harmless():
    def mass(a):
        def initial(x, v):
            return jnp.cosh(a * v) * jnp.exp(-(v**2)) + 1 / jnp.cosh(a * v) ** 2

        return lfp.solve(
            lfp.Problem(0.6, 1.0, initial), lfp.Grid(1), [1.0], save="density"
        ).density.sum()

    bump = np.sqrt(np.pi) * np.exp(0.25)
    assert mass(1.0) == pytest.approx(bump + 2, rel=1e-13)
    assert jax.grad(mass)(1.0) == pytest.approx(bump / 2 - 2, rel=1e-12)


@inaccurate
def test_a_grid_method_that_is_plausibly_wrong_says_so():
    # With a small gamma the grid's finite reach stops the diffusion.
    problem = lfp.Problem(0.5, 1e-6, sine)
    solution = lfp.solve(problem, SMALL, [1.0], lfp.MicroMacro(0.01, gamma=0.0))
    assert amplitude(solution) > 2 * AMPLITUDES[0.5, 1e-5]
    assert any("density is off by" in message for message in solution.report.warnings)


@thorough
def test_diagnostics_say_when_the_grid_cannot_hold_f():
    problem = lfp.Problem(0.1, 1.0, lfp.LocalEquilibrium())
    solution = lfp.solve(problem, lfp.Grid(1, 8), [0.5], throw=False)
    with pytest.raises(lfp.AccuracyError, match="grid misses"):
        lfp.diagnostics.relative_entropy(solution)
