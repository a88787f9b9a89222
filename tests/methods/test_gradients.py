import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.model import memory
from tests.common import SMALL, cases, distance, inaccurate, sine, thorough

# The derivatives are those of the discrete solution, however coarse it is.
pytestmark = inaccurate

GRID = lfp.Grid(8, 33)  # An odd nv puts v = 0 on the grid.
WEIGHTS = np.random.default_rng(0).normal(size=(2, 8, 33))

# Each takes γ, and gives the method, whether it has a force, and what it saves.
METHODS = {
    "Exact": lambda gamma: (lfp.Exact(), False, "f"),
    "MicroMacro": lambda gamma: (lfp.MicroMacro(0.05, gamma), False, "f"),
    "IMEX": lambda gamma: (lfp.IMEX(0.05), False, "f"),
    "DiffusionLimit": lambda gamma: (lfp.DiffusionLimit(0.05), True, "f"),
    "VelocityFourier": lambda gamma: (lfp.VelocityFourier(0.05, panels=10), True, "density"),
}


@functools.cache
def objective(name):
    """A number that depends on every output, as a function of (s, ln ε, γ, drift, force)."""

    def value(point):
        s, log_eps, gamma, drift, depth = point
        method, forced, save = METHODS[name](gamma)
        force = lfp.Poisson(depth, lambda t, x: -depth * jnp.sin(x - t)) if forced else None
        problem = lfp.Problem(s, jnp.exp(log_eps), lambda x, v: sine(x, v - drift), force)
        solution = lfp.solve(problem, GRID, [0.0, 0.5], method, save, throw=False)
        total = jnp.sum(solution.density * WEIGHTS[..., 0])
        return total + (jnp.sum(solution.f * WEIGHTS) if save == "f" else 0)

    return jax.jit(value), jax.jit(jax.grad(value))


def differences(function, point, indices, size=1e-4):
    """Fourth-order central differences."""

    def along(step):
        values = [np.asarray(function(point + n * step)) for n in (2, 1, -1, -2)]
        return (8 * (values[1] - values[2]) - values[0] + values[3]) / (12 * size)

    return np.array([along(size * np.eye(len(point))[index]) for index in indices])


@thorough
@pytest.mark.parametrize(
    "name", ["MicroMacro", "IMEX", "DiffusionLimit", "Exact", "VelocityFourier"]
)
def test_gradients_match_central_differences(name):
    value, gradient = objective(name)
    for s in (0.3, 0.5, 0.8):
        for eps in (1.0, 0.05, 1e-6):
            point = np.array([s, np.log(eps), 1.0, 0.3, 0.4])
            for index, slope in enumerate(np.asarray(gradient(point))):
                # At ε = 1e-6 some outputs swing quickly with s, and need the smaller steps.
                expected = (differences(value, point, [index], h)[0] for h in (1e-4, 1e-6, 1e-7))
                assert any(abs(e - slope) < 1e-6 * abs(e) + 2e-8 for e in expected), (s, eps, index)
    assert np.isfinite(gradient(np.array([1.0, 0.0, 1.0, 0.0, 0.4]))).all()


@thorough
@pytest.mark.parametrize("name", METHODS)
def test_forward_mode_and_the_hessian(name):
    value, gradient = objective(name)

    def in_s_and_eps(pair):
        return value(jnp.concatenate([pair, jnp.array([1.0, 0.3, 0.4])]))

    @jax.jit
    def derivatives(pair):
        def slope(pair):
            return (jax.jacfwd(in_s_and_eps)(pair),) * 2

        return jax.jacfwd(slope, has_aux=True)(pair)

    for s, eps in [(0.5, 1.0), (0.8, 0.05)]:
        point = np.array([s, np.log(eps), 1.0, 0.3, 0.4])
        hessian, forward = derivatives(point[:2])
        assert distance(forward, gradient(point)[:2]) < 1e-9
        assert distance(hessian, differences(gradient, point, range(2))[:, :2]) < 1e-6


@thorough
def test_hessian_for_a_fat_tailed_function_matches_its_closed_form():
    def amplitude(pair, initial):
        problem = lfp.Problem(pair[0], pair[1], initial(pair[0]))
        return lfp.solve(problem, SMALL, [1.0], save="density").density[0, 1]

    initials = (
        lambda s: lambda x, v: jnp.sin(x) * lfp.equilibrium(v, s),
        lambda s: lfp.LocalEquilibrium(jnp.sin),
    )
    point = jnp.array([0.35, 0.4])
    sampled, closed = (
        jax.jit(jax.hessian(amplitude), static_argnums=1)(point, i) for i in initials
    )
    assert distance(sampled, closed) < 1e-5


@thorough
@pytest.mark.parametrize("times", [[2.0], [0.013, 2.0], np.linspace(0.1, 2, 20)])
def test_checkpointed_runs(times):
    def value(s):
        solution = lfp.solve(lfp.Problem(s, 1.0, sine), GRID, times, lfp.IMEX(0.01), "density")
        return solution.density[-1, 1]

    ours, slope = jax.jit(jax.value_and_grad(value))(0.6)
    assert ours == pytest.approx(float(value(0.6)), rel=1e-12)
    assert slope == pytest.approx(
        differences(lambda p: value(p[0]), np.array([0.6]), [0])[0], rel=1e-7
    )


@thorough
def test_gradient_through_the_chosen_step_for_a_module_under_vmap():
    class Lattice(eqx.Module):
        depth: jax.Array

        def __call__(self, t, x):
            return -self.depth * jnp.sin(x)

    def value(force):
        problem = lfp.Problem(0.7, 1e-8, sine, force)
        return lfp.solve(problem, lfp.Grid(32), [1.0], lfp.DiffusionLimit(), "density").density[
            0, 16
        ]

    depths = np.array([0.1, 1.5])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(Lattice(jnp.asarray(depths)))
    for depth, ours, slope in zip(depths, values, slopes.depth, strict=True):
        assert ours == pytest.approx(float(value(Lattice(jnp.asarray(depth)))), rel=1e-12)
        expected = differences(lambda p: value(Lattice(jnp.asarray(p[0]))), np.array([depth]), [0])
        assert slope == pytest.approx(expected[0], rel=1e-6)


def blob_in_a_trap(stiffness):
    start = lfp.Gaussian(lfp.Point((0.3, 0.1)), drift=(0.3, 0.2), width=0.0)
    trap = lfp.Harmonic(stiffness, (0.0, 0.0))
    problem = lfp.Problem(0.7, 1.0, start, trap, friction=2.0, boundary="open")
    return lfp.solve(problem, lfp.Grid((4, 4), lx=2.0), [2.0, 30.0]).density[:, 2, 2]


def f_in_a_trap(stiffness):
    start = lfp.Gaussian(lfp.Point(0.3), drift=0.3, width=0.0)
    problem = lfp.Problem(0.7, 1.0, start, lfp.Harmonic(stiffness), friction=2.0, boundary="open")
    return lfp.solve(problem, lfp.Grid(4, 8, lx=2.0), [2.0]).f[:, 2, 5]


@thorough
@pytest.mark.filterwarnings("ignore:The velocity grid misses")
@pytest.mark.parametrize("observed", [blob_in_a_trap, f_in_a_trap])
def test_second_derivatives_at_and_near_critical_damping(observed):
    def slope(stiffness):
        return jax.jvp(observed, (stiffness,), (1.0,))[1]

    both = jax.jit(lambda stiffness: jax.jvp(slope, (stiffness,), (1.0,)))
    for stiffness in (1.0, 1 + 1e-13, 1 - 1e-9, 1 + 1e-5, 1.1):
        slopes = [both(stiffness + n * 1e-3)[0] for n in (-2, -1, 1, 2)]
        expected = np.dot([1, -8, 8, -1], slopes) / 12e-3
        assert distance(both(stiffness)[1], expected) < 1e-5


@pytest.mark.parametrize(
    ("kind", "dtype", "tolerance"),
    cases(
        [(lfp.MicroMacro, "float32", 1e-4)],
        [
            (lfp.MicroMacro, "float64", 1e-10),
            (lfp.IMEX, "float64", 1e-10),
            (lfp.IMEX, "float32", 1e-4),
        ],
    ),
)
@pytest.mark.thorough
def test_a_long_run_has_the_same_slope_in_one_number_as_in_two(kind, dtype, tolerance):
    def value(s, eps, dtype):
        problem = lfp.Problem(s, eps, sine)
        solution = lfp.solve(problem, GRID, [0.2, 0.5], kind(0.002, dtype=dtype), "density")
        return jnp.sum(solution.density * WEIGHTS[..., 0])

    both = jax.grad(value, (0, 1))(0.6, 0.8, dtype)
    expected = [
        (value(0.6 + h, 0.8 + k, "float64") - value(0.6 - h, 0.8 - k, "float64")) / 2e-5
        for h, k in 1e-5 * np.eye(2)
    ]
    np.testing.assert_allclose(both, expected, rtol=max(tolerance, 1e-7))
    assert jax.grad(value)(0.6, 0.8, dtype) == pytest.approx(float(both[0]), rel=tolerance)


def test_reverse_mode_keeps_the_states_that_fit_on_the_device(monkeypatch):
    def recomputes(steps):
        def value(point):
            method = lfp.IMEX(1 / steps)
            return lfp.solve(lfp.Problem(*point, sine), GRID, [1.0], method).f.var()

        return "prevent_cse" in str(jax.make_jaxpr(jax.grad(value))((0.6, 0.8)))

    monkeypatch.setattr(memory, "on_the_device", lambda: None)
    assert not recomputes(1000)
    assert recomputes(100_000)
    monkeypatch.setattr(memory, "on_the_device", lambda: 16e9)
    assert not recomputes(100_001)
