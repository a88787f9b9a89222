"""The direct solver against a dense solve of the operator that it is meant to invert."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.integrals.cells import Cells
from jaxlfp.methods.discrete_ordinates.factors import _substitute, factorise
from jaxlfp.methods.discrete_ordinates.grids import Batches, Layout, Ordinates
from jaxlfp.methods.discrete_ordinates.projection import KineticProblem
from jaxlfp.methods.discrete_ordinates.system import System
from jaxlfp.support import device

EDGES = np.array([-1, -0.875, -0.75, -0.25, 0.25, 0.75, 1])


def small_system(boundary, force):
    problem = lfp.Problem(0.7, 0.2, lfp.Gaussian(), force, boundary=boundary, loss=0.5)
    ordinates = Ordinates(*np.array([0.5, 5.0, 1.0, 0.0, 40.0, 1.0]), count=12)
    layout = Layout(Cells(EDGES, 2), Batches.of(np.diff(EDGES)), ordinates, 8, problem.ends, 1.0)
    return System.of(KineticProblem(problem, lfp.Grid(4, lx=1.0), (), None).terms(layout)[0])


def without_refinement(system, right_side):
    return _substitute(system, factorise(system), right_side)


@pytest.mark.parametrize("force", [0.8, lambda t, x: jnp.sin(np.pi * x)])
@pytest.mark.parametrize(
    "boundary",
    ["absorbing", "periodic", "specular", ("absorbing", lfp.Thermal(1.5)), ("specular", "open")],
)
def test_one_substitution_is_the_dense_solve(boundary, force):
    system = small_system(boundary, force)
    right_side = np.random.default_rng(1).normal(size=system.acceleration.shape)
    units = np.eye(right_side.size).reshape(-1, *right_side.shape)
    matrix = np.array([system(unit).ravel() for unit in units]).T
    expected = np.linalg.solve(matrix, right_side.ravel())
    found = without_refinement(system, right_side).ravel()
    assert len(system.batches.cells) == (6 if callable(force) else 3)
    assert abs(found - expected).max() < 1e-11 * abs(expected).max()


@pytest.mark.parametrize("branch", [0, 1], ids=["cpu", "accelerator"])
def test_the_compiled_solver_is_the_same_as_the_one_in_numpy(branch, monkeypatch):
    monkeypatch.setattr(device, "by_platform", lambda *args: args[branch](*args[2:]))
    system = small_system(("specular", lfp.Thermal(1.5)), 0.8)
    right_side = np.random.default_rng(2).normal(size=system.acceleration.shape)
    apart = system._replace(batches=Batches.apart(6))
    expected = without_refinement(apart, right_side)
    found = jax.jit(lambda *args: without_refinement(*args))(system, right_side)
    assert abs(found - expected).max() < 1e-11 * abs(expected).max()


def test_a_batch_that_is_too_long_is_cut():
    labels = np.array([3] * 20 + [1, 2, 1])
    batches = Batches.of(labels)
    assert batches.cells.shape == (4, 16)
    rows, matrices = np.arange(23.0)[:, None], labels[batches.cells[:, :1, None]] * 1.0
    np.testing.assert_array_equal(batches.times(rows, matrices)[:, 0], rows[:, 0] * labels)
