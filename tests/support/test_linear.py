"""Batched linear algebra is right, and never hangs."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlfp.support import linear
from tests.common import smoke, thorough


@smoke
def test_the_installed_jaxlib_sums_large_batched_products_correctly():
    rows = np.random.default_rng(0).normal(size=(2**14 + 1, 3))
    squares = jax.jit(jax.vmap(lambda row: ((jnp.eye(3) @ row) ** 2).sum()))
    np.testing.assert_allclose(squares(rows), (rows**2).sum(-1), rtol=1e-14)


@thorough
@pytest.mark.parametrize("method", ["MicroMacro", "IMEX"])
def test_a_sweep_that_inverts_matrices_ends_on_two_devices(method):
    script = f"""
import jax, jax.numpy as jnp, numpy as np, jaxlfp as lfp
jax.config.update("jax_num_cpu_devices", 2)
problem = lfp.Problem(0.6, 1.0, lfp.Gaussian(lambda x: 1 + jnp.sin(x)))
over = {{"s": np.linspace(0.4, 0.9, 16)}}
for _ in range(5):
    assert not lfp.sweep(problem, lfp.Grid(16), [0.1], over, lfp.{method}(0.002)).failed.any()
"""
    environment = os.environ | {"JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=environment, timeout=120, check=True)


def test_lapack_is_never_given_a_batch():
    traced = jax.jit(jax.vmap(linear.invert)).trace(np.ones((5, 3, 3)))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    calls = [line for line in text.splitlines() if "custom_call @lapack" in line]
    assert calls
    assert not any("5x3x3" in line for line in calls)


@pytest.mark.parametrize("xp", [np, jnp])
def test_a_singular_matrix_has_no_finite_inverse(xp):
    assert not np.isfinite(linear.invert(xp.ones((3, 3)))).all()
