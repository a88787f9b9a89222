"""`DiscreteOrdinates` under grad and jit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.escaping import bump
from tests.common import thorough
from tests.methods.discrete_ordinates.slab import GRID


def differences(function, point):
    steps = 1e-5 * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in steps])


def exit_time(point, method=None):
    s, eps, at, drift, force, friction, noise, skew, loss, width = point
    medium = {"friction": friction, "noise": noise, "skew": skew, "loss": loss}
    start, ends = lfp.Gaussian(lfp.Point(at), drift, 0.7), (lfp.Thermal(width), "absorbing")
    return lfp.exit_time(lfp.Problem(s, eps, start, force, boundary=ends, **medium), GRID, method)


EVERY_NUMBER = jnp.array([0.7, 0.5, 0.13, 0.2, 0.3, 1.1, 0.9, 0.3, 0.2, 0.8])


@thorough
def test_the_gradient_of_the_exit_time_in_every_number():
    expected = differences(exit_time, EVERY_NUMBER)
    assert jax.grad(exit_time)(EVERY_NUMBER) == pytest.approx(expected, rel=1e-7)
    batch = jax.jit(jax.vmap(jax.grad(exit_time)))(jnp.stack([EVERY_NUMBER, 1.01 * EVERY_NUMBER]))
    assert batch[0] == pytest.approx(expected, rel=5e-3)


@thorough
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_the_gradient_of_a_run_in_time(derivative):
    def total(point):
        s, eps, at, stiffness, cubic = point
        medium = {"friction": lambda x, v: 1 + cubic * v**2, "boundary": "absorbing"}
        problem = lfp.Problem(
            s, eps, lambda x, v: bump(x - at, v), lfp.Harmonic(stiffness), **medium
        )
        found = lfp.solve(problem, GRID, [0.3, 1.0])
        return found.density.sum() + found.escaped[1, 0] + found.f[0, 3, 60] + found.flux[0, 4]

    point = jnp.array([0.7, 0.5, -0.07, 0.5, 0.3])
    assert derivative(total)(point) == pytest.approx(differences(total, point), rel=1e-6)


@thorough
def test_it_lowers_for_cuda_and_factorises_once_and_never_in_a_batch():
    batch = jnp.stack([EVERY_NUMBER] * 3)
    gradients = jax.jit(jax.vmap(jax.grad(exit_time)))
    assert "lapack" not in jax.export.export(gradients, platforms=["cuda"])(batch).mlir_module()

    def factorisations(function):
        lines = function.lower(batch).compiler_ir("hlo").as_hlo_text().splitlines()
        return [line.partition("= (f64[")[2].partition("]")[0] for line in lines if "getrf" in line]

    shapes = factorisations(gradients)
    assert shapes
    assert all(shape.count(",") == 1 for shape in shapes)
    assert len(shapes) == len(factorisations(jax.jit(jax.vmap(exit_time))))


@thorough
def test_an_adapted_method_keeps_its_accuracy_under_jit():
    def mean(eps, method=None):
        start = lfp.LocalEquilibrium(lfp.Point(0.0))
        return lfp.Problem(1.0, eps, start, boundary="absorbing"), GRID, method

    method = lfp.DiscreteOrdinates(1e-4).adapted(*mean(1e-4)[:2], "exit_time")
    found = jax.jit(lambda eps: lfp.exit_time(*mean(eps, method)))(1.2e-4)
    assert found == pytest.approx((1 + 1.4603545 * 1.2e-4) ** 2 / 2, rel=2e-5)
    with pytest.raises(ValueError, match="adapted to the ends"):
        lfp.exit_time(mean(1.0)[0], lfp.Grid(4, lx=2.0), method)
