"""What `solve` promises for every method."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import SMALL, distance, inaccurate, sine, thorough

STEPPING = [lfp.MicroMacro(0.01), lfp.IMEX(0.01)]
METHODS = [*STEPPING, lfp.DiffusionLimit(), lfp.Exact(), lfp.VelocityFourier(0.01)]
PROBLEM = lfp.Problem(0.6, 1.0, sine)


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: type(method).__name__)


@each(METHODS)
def test_shapes_and_time_zero(method):
    solution = lfp.solve(PROBLEM, SMALL, [0.0, 0.5], method)
    assert (solution.density.shape, solution.f.shape) == ((2, 8), (2, 8, 128))
    np.testing.assert_array_equal(solution.t, [0.0, 0.5])
    assert distance(solution.density[0], 1 + np.sin(solution.x)) < 1e-12
    if not isinstance(method, lfp.DiffusionLimit):
        assert distance(solution.f[0], sine(solution.x[:, None], solution.v)) < 1e-11


@thorough
@each([*METHODS, lfp.VelocityFourier()])
def test_only_time_zero(method):
    solution = lfp.solve(PROBLEM, SMALL, 0.0, method, save="density")
    assert solution.f is None
    assert distance(solution.density[0], 1 + np.sin(solution.x)) < 1e-12


@thorough
@each(METHODS)
def test_odd_sizes(method):
    odd = lfp.solve(PROBLEM, lfp.Grid(7, 127), [0.5], method)
    even = lfp.solve(PROBLEM, SMALL, [0.5], method)
    size = 2 * np.mean(even.density[0] * np.sin(even.x))
    assert distance(odd.density[0], 1 + size * np.sin(odd.x)) < 3e-5


@thorough
@inaccurate
@each(METHODS[:-1])
def test_nyquist_mode_evolves_like_a_resolved_one(method):
    # On 2 cells sin x is the Nyquist mode. The centres of 6 cells include theirs.
    problem = lfp.Problem(0.6, 1.0, lambda x, v: sine(x, v - 1))
    coarse, fine = (lfp.solve(problem, lfp.Grid(nx, 128), [0.5], method) for nx in (2, 6))
    assert distance(coarse.f, fine.f[:, 1::3]) < 1e-11


@thorough
@each(STEPPING)
def test_times_that_dt_does_not_divide(method):
    times = [0.003, 0.0371, 0.5]
    together = lfp.solve(PROBLEM, SMALL, times, method)
    assert together.times == tuple(times)
    fine = lfp.solve(PROBLEM, SMALL, times)
    for index, error in enumerate([2e-5, 4e-4, 4e-3]):
        assert distance(together.f[index], fine.f[index]) < error


@thorough
@each(METHODS)
def test_array_and_earlier_solution_as_initial(method):
    straight = lfp.solve(PROBLEM, SMALL, [0.0, 0.5], method)
    array = np.asarray(sine(SMALL.x[:, None], SMALL.v))
    first = lfp.solve(lfp.Problem(0.6, 1.0, array), SMALL, [0.0, 0.25], method)
    second = lfp.solve(lfp.Problem(0.6, 1.0, first), SMALL, [0.25, 0.5], method)
    assert distance(second.f[0], first.f[1]) < 1e-6
    # 0.25 is a whole number of steps.
    assert distance(second.f[1], straight.f[1]) < 1e-6


@thorough
@each(METHODS)
def test_inside_jit_and_vmap(method):
    def density(s):
        return lfp.solve(lfp.Problem(s, 1.0, sine), SMALL, [0.0, 0.5], method).density

    batched = jax.jit(jax.vmap(density))(jnp.array([0.6, 0.9]))
    assert distance(batched, np.stack([density(0.6), density(0.9)])) < 1e-11


def test_a_function_sees_the_present_value_of_a_global():
    height = 1.0

    def initial(x, v):
        return height * sine(x, v)

    problem = lfp.Problem(0.6, 1.0, initial)
    before = lfp.solve(problem, SMALL, [0.0, 0.5], METHODS[0])
    height = 2.0
    assert distance(lfp.solve(problem, SMALL, [0.0, 0.5], METHODS[0]).f, 2 * before.f) < 1e-14


@each(STEPPING)
def test_step_lowers_to_one_matrix_product(method):
    stepper = method.stepper(PROBLEM, SMALL)
    step = jax.jit(lambda state: stepper(state))
    text = jax.export.export(step, platforms=["cuda"])(jax.tree.map(jnp.asarray, stepper.initial))
    assert text.mlir_module().count("stablehlo.dot_general") == 1


@thorough
def test_float32_says_so_once_and_is_right(tmp_path):
    script = """
import sys, jax, jax.numpy as jnp, jaxlfp as lfp
def amplitude(s):
    problem = lfp.Problem(s, 1e-5, lambda x, v: (1 + jnp.sin(x)) * jnp.exp(-v**2) / jnp.pi**0.5)
    solution = lfp.solve(problem, lfp.Grid(8), [1.0], lfp.MicroMacro(0.01))
    assert solution.f.dtype == jnp.float32
    return 2 * jnp.mean(solution.density[0] * jnp.sin(solution.x))
print(amplitude(0.8), lfp.equilibrium(1.0, 0.8))
try:
    jax.grad(amplitude)(0.8)
    sys.exit("no refusal")
except ValueError as error:
    assert "need float64" in str(error)
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "xarray", "pandas", "pydantic", "optax"} & set(sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("Turn float64 on") == 1
    expected = [1.01**-100, 0.21756684179]
    np.testing.assert_allclose(np.array(run.stdout.split(), float), expected, rtol=1e-6)
