import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp import diagnostics
from tests.common import (
    AMPLITUDES,
    SMALL,
    amplitude,
    cases,
    distance,
    gaussian,
    inaccurate,
    orders,
    sine,
    thorough,
)

BLOB = lfp.Grid(100, 128, lx=5.0)


@pytest.mark.parametrize("s", [0.5, 0.8])
@pytest.mark.parametrize("eps", [1.0, 1e-5])
@pytest.mark.parametrize("stabilize", [True, False])
def test_first_order(s, eps, stabilize):
    errors = [
        amplitude(lfp.solve(lfp.Problem(s, eps, sine), SMALL, [1.0], method)) - AMPLITUDES[s, eps]
        for method in (lfp.MicroMacro(dt, stabilize=stabilize) for dt in (0.02, 0.01, 0.005))
    ]
    np.testing.assert_allclose(orders(errors), 1, atol=0.08)


@pytest.mark.parametrize("eps", [1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("s", [0.5, 0.8, 1.0])
def test_diffusion_limit(s, eps):
    problem = lfp.Problem(s, eps, sine)
    ours = lfp.solve(problem, SMALL, [1.0], lfp.MicroMacro(0.01))
    limit = lfp.solve(problem, SMALL, [1.0], lfp.DiffusionLimit())
    assert amplitude(limit) == pytest.approx(np.exp(-1), abs=1e-13)
    # All that is left is the error of backward Euler on the limit equation.
    assert amplitude(ours) == pytest.approx(1.01**-100, abs=1e-9)
    assert distance(ours.f, limit.f) < 1.3e-3


@thorough
@inaccurate
@pytest.mark.parametrize("s", [0.3, 0.4, 0.6, 0.8, 1.0])
def test_stabilised_step_is_bounded_for_every_eps(s):
    near_the_pole = (0.01 * np.array([0.5, 0.71, 0.9, 1.0, 1.1, 2.0, 5.0])) ** (0.5 / s)
    for eps in [*np.logspace(-10, 0, 11), *near_the_pole]:
        solution = lfp.solve(lfp.Problem(s, eps, gaussian), BLOB, [0.5, 5.0], lfp.MicroMacro(0.01))
        assert 0 < solution.density[1].max() < solution.density[0].max() < 1
        np.testing.assert_allclose(diagnostics.mass(solution), np.sqrt(np.pi / 15), rtol=1e-9)


def test_warns_between_the_regimes():
    with pytest.warns(lfp.AccuracyWarning, match=r"= 1 is near 1.*Use Exact"):
        lfp.solve(lfp.Problem(0.5, 0.01, sine), SMALL, [1.0], lfp.MicroMacro(0.01))


@pytest.mark.parametrize(("s", "eps"), [(0.4, 0.003), (0.5, 0.01)])
def test_published_step_is_refused_where_it_would_blow_up(s, eps):
    with pytest.raises(ValueError, match="would blow up"):
        lfp.solve(lfp.Problem(s, eps, sine), SMALL, [1.0], lfp.MicroMacro(0.01, stabilize=False))


def test_gamma_zero_is_refused_in_the_limit():
    with pytest.raises(ValueError, match="Use gamma = 1"):
        lfp.solve(lfp.Problem(0.8, 1e-10, sine), SMALL, [1.0], lfp.MicroMacro(0.01, gamma=0.0))


def test_eta_is_the_shifted_solution_of_the_limit_equation():
    solution = lfp.solve(lfp.Problem(0.6, 0.5, sine), SMALL, [1.0], lfp.MicroMacro(0.01))
    expected = 1 + 1.01**-100 * np.sin(SMALL.x[:, None] + 0.5 * SMALL.v)
    assert distance(solution.eta[0], expected) < 1e-12
    assert distance(solution.eta * solution.equilibrium + solution.g, solution.f) < 1e-15


@thorough
@pytest.mark.parametrize("eps", [1.0, 1e-5])
def test_energies(eps):
    times = np.arange(11) * 0.01
    solution = lfp.solve(lfp.Problem(0.5, eps, sine), SMALL, times, lfp.MicroMacro(0.01))
    energies = diagnostics.energies(solution)
    # ∫(1 + sin x)² dx · ∫exp(−2v²)(1 + v²) dv, and ∫η² dx with η as above.
    assert energies.f[0] == pytest.approx(3 * np.pi * 1.25 * np.sqrt(np.pi / 2), rel=1e-12)
    np.testing.assert_allclose(energies.eta, np.pi * (2 + 1.01 ** (-2.0 * np.arange(11))))
    assert (np.diff(energies.f) < 0).all()
    assert (energies.g <= 2 * (energies.f + energies.eta)).all()


def test_distance_to_equilibrium_falls_with_eps():
    solutions = [
        lfp.solve(lfp.Problem(0.8, eps, sine), SMALL, [1.0], lfp.MicroMacro(0.01))
        for eps in (1e-4, 1e-5)
    ]
    far, near = (diagnostics.distance_to_equilibrium(solution)[0] for solution in solutions)
    assert far / near == pytest.approx(10, rel=0.01)


@thorough
@pytest.mark.parametrize("method", [lfp.MicroMacro(0.01), lfp.IMEX(0.01)])
def test_own_loop_equals_solve(method):
    problem = lfp.Problem(0.6, 1.0, sine)
    stepper = method.stepper(problem, SMALL)
    state = jax.lax.fori_loop(0, 100, lambda _, state: stepper(state), stepper.initial)
    solution = lfp.solve(problem, SMALL, [1.0], method)
    assert distance(stepper.f(state), solution.f[0]) < 1e-13
    assert distance(stepper.density(state), solution.density[0]) < 1e-13


@pytest.mark.parametrize("s", [0.5, 0.8])
def test_imex_is_first_order(s):
    errors = [
        amplitude(lfp.solve(lfp.Problem(s, 1.0, sine), SMALL, [1.0], lfp.IMEX(dt)))
        - AMPLITUDES[s, 1.0]
        for dt in (0.04, 0.02, 0.01)
    ]
    np.testing.assert_allclose(orders(errors), 1, atol=0.04)


def test_imex_warns_outside_the_kinetic_regime():
    with pytest.warns(lfp.AccuracyWarning, match="IMEX is accurate only"):
        lfp.solve(lfp.Problem(0.5, 1e-3, sine), SMALL, [1.0], lfp.IMEX(0.01))


@pytest.mark.parametrize("method", cases([lfp.MicroMacro(0.015)], [lfp.IMEX(0.015)]))
def test_the_error_is_reported_at_each_time(method):
    problem = lfp.Problem(0.71, 0.3, lambda x, v: jnp.exp(-9 * (x - 0.4) ** 2 - v**2))
    arguments = problem, lfp.Grid(96, lx=4.0), [0.15, 0.3, 0.45, 0.6]
    found, exact = (lfp.solve(*arguments, each, "density") for each in (method, lfp.Exact()))
    assert exact.error is None
    assert found.error == pytest.approx(list(map(distance, found.density, exact.density)), rel=1e-3)


@inaccurate
@pytest.mark.parametrize(
    ("kind", "size"), cases([(lfp.MicroMacro, 1e-50), (lfp.IMEX, 1e45)], [(lfp.MicroMacro, 1.0)])
)
def test_float32_steps_stay_near_float64_in_any_units(kind, size):
    problem = lfp.Problem(0.6, 1.0, lambda x, v: size * sine(x, v))
    single, double = (
        lfp.solve(problem, SMALL, [0.5], kind(5e-4, dtype=dtype)) for dtype in (np.float32, float)
    )
    assert single.f.dtype == "float64"
    assert 1e-9 < distance(single.f, double.f) < 3e-5
    stepper = kind(5e-4, dtype="float32").stepper(problem, SMALL)
    assert max(jax.tree.leaves(stepper(stepper.initial)), key=np.size).dtype == "float32"


def test_float32_warns_when_round_off_nears_the_error_of_the_scheme():
    problem = lfp.Problem(0.6, 1.0, sine)
    lfp.solve(problem, SMALL, [0.5], lfp.IMEX(5e-4, dtype="float32"))
    with pytest.warns(lfp.AccuracyWarning, match="round-off may reach 3e-03"):
        long = lfp.solve(problem, SMALL, [0.5], lfp.IMEX(5e-6, dtype="float32"))
    assert distance(long.f, lfp.solve(problem, SMALL, [0.5], lfp.IMEX(5e-6)).f) < long.error[0]


@pytest.mark.parametrize("dtype", ["float16", None, "single precision", 32])
def test_another_dtype_is_refused(dtype):
    with pytest.raises(ValueError, match='must be "float64" or "float32"'):
        lfp.MicroMacro(0.1, dtype=dtype)
