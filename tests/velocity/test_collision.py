import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxlfp as lfp
from jaxlfp import diagnostics
from tests.common import distance, inaccurate, maxwellian, orders, thorough

GRID = lfp.Grid(1, 128)


@thorough
@inaccurate
@pytest.mark.parametrize("nv", [32, 65, 128, 512])
def test_no_growing_mode(nv):
    for s in (0.3, 0.4, 0.5, 0.7, 0.9, 1.0):
        matrix = np.asarray(lfp.CollisionOperator(s, nv).matrix)
        assert np.linalg.eigvals(matrix).real.max() < 1e-15 * np.linalg.norm(matrix, np.inf) * 10


def test_spectrum_at_s_one_is_that_of_ornstein_and_uhlenbeck():
    operator = lfp.CollisionOperator(1.0)
    v, m = np.asarray(operator.v), np.asarray(operator.equilibrium)
    for rate, mode in [(1, v * m), (2, (v**2 - 1) * m), (3, (v**3 - 3 * v) * m)]:
        assert distance(operator(mode), -rate * mode) < 1e-10


@pytest.mark.parametrize(("s", "error"), [(0.4, 3e-5), (0.5, 1e-14), (0.8, 1e-9)])
def test_weights_integrate_the_tail(s, error):
    operator = lfp.CollisionOperator(s)
    assert abs(operator.weights @ lfp.equilibrium(operator.v, s) - 1) < error


@pytest.mark.parametrize("s", [0.3, 0.5, 0.8, 1.0])
def test_mass_is_kept(s):
    solution = lfp.solve(lfp.Problem(s, 1.0, maxwellian), GRID, [100.0], lfp.IMEX(0.01))
    assert abs(solution.density[0, 0] - np.sqrt(np.pi)) < 1e-11


def test_backward_euler_is_first_order():
    s, t = 0.7, 0.5

    def transform(xi):
        return np.exp(
            -((xi * np.exp(-t)) ** 2) / 4 + xi ** (2 * s) * np.expm1(-2 * s * t) / (2 * s)
        )

    v = float(GRID.v[70])
    exact = quad(lambda xi: transform(xi) * np.cos(xi * v), 0, 40, epsabs=1e-12)[0] / np.sqrt(np.pi)
    problem = lfp.Problem(s, 1.0, maxwellian)
    values = [lfp.solve(problem, GRID, [t], lfp.IMEX(dt)).f[0, 0, 70] for dt in (0.02, 0.01, 0.005)]
    np.testing.assert_allclose(orders(np.array(values) - exact), 1, atol=0.02)


@pytest.mark.parametrize("s", [0.5, 0.6, 0.8])
def test_relaxes_to_the_fat_tailed_equilibrium(s):
    problem = lfp.Problem(s, 1.0, maxwellian)
    solution = lfp.relax(problem, GRID)
    f, v = np.asarray(solution.f[0, 0]), np.asarray(GRID.v)
    assert distance(f, np.sqrt(np.pi) * lfp.equilibrium(v, s)) < 2e-4
    assert np.log(f[-1] / f[-2]) / np.log(v[-1] / v[-2]) == pytest.approx(-1 - 2 * s, abs=0.01)

    # It stops at the first step that meets the rule.
    end = solution.times[0]
    last = lfp.solve(problem, GRID, [end - 0.02, end - 0.01, end], lfp.IMEX(0.01)).f[:, 0]
    changes = np.abs(np.diff(last, axis=0)) @ (np.pi / 128 * (3 + v**2 / 3))
    assert changes[0] > 1e-6 * np.sqrt(np.pi) >= changes[1]


@thorough
@pytest.mark.parametrize("s", [0.5, 0.8])
def test_entropy_decays_exponentially(s):
    solution = lfp.solve(lfp.Problem(s, 1.0, maxwellian), GRID, [4.0, 5.0, 6.0], lfp.IMEX(0.01))
    # The slowest even mode decays at the rate 2s, and the entropy is quadratic in it.
    rates = -np.diff(np.log(diagnostics.relative_entropy(solution)))
    np.testing.assert_allclose(rates, 4 * s, rtol=0.03)


@thorough
def test_tail_repair_keeps_f_positive_and_its_mass():
    problem = lfp.Problem(1.0, 1.0, lambda x, v: jnp.exp(-2 * (v - 1) ** 2))
    grid = lfp.Grid(1, 48)
    plain, repaired = (
        lfp.solve(problem, grid, [0.1], lfp.IMEX(0.05, repair_tails=repair))
        for repair in (False, True)
    )
    assert plain.f.min() < 0 < repaired.f.min()
    assert distance(repaired.density, plain.density) < 1e-14
    assert distance(repaired.f, plain.f) < 1e-3


def test_a_tail_that_the_grid_cannot_hold():
    with pytest.warns(lfp.AccuracyWarning, match="cannot hold this tail. Raise nv"):
        lfp.solve(lfp.Problem(0.2, 1.0, maxwellian), GRID, [0.1], lfp.IMEX(0.01))
    with pytest.raises(ValueError, match="may be unstable"):
        lfp.solve(lfp.Problem(0.1, 1.0, maxwellian), GRID, [0.1], lfp.IMEX(0.01))


def test_an_initial_state_that_the_grid_cannot_hold():
    problem = lfp.Problem(0.6, 1.0, lambda x, v: jnp.exp(-((v - 20) ** 2)))
    with pytest.warns(lfp.AccuracyWarning, match="nv = 128 resolves.*Raise nv"):
        lfp.solve(problem, GRID, [0.1], lfp.IMEX(0.01))


def test_homogeneous_options_need_one_cell():
    problem = lfp.Problem(0.6, 1.0, maxwellian)
    with pytest.raises(ValueError, match="nx = 4"):
        lfp.relax(problem, lfp.Grid(4))
    with pytest.raises(ValueError, match="repair_tails"):
        lfp.solve(problem, lfp.Grid(4), [1.0], lfp.IMEX(0.1, repair_tails=True))
