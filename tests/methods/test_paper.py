"""The key numbers of the reproduction in benchmarks/paper."""

import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.paper import homogeneous, inhomogeneous, operators
from tests.common import inaccurate, sine, thorough


@thorough
@pytest.mark.parametrize("nv", [64, 128, 256, 512])
def test_mass_error_is_far_below_the_published_table(nv):
    for s, errors in homogeneous.MASS_ERRORS.items():
        ours = homogeneous.mass_error(s, nv)
        assert ours < min(1e-10, errors[homogeneous.SIZES.index(nv)] / 1000)


def test_the_published_collision_matrix_has_a_growing_mode():
    matrix = operators.published_collision_matrix(0.6)
    np.testing.assert_allclose(matrix @ np.ones(64), 1, atol=1e-11)


@pytest.mark.parametrize(("s", "eps"), operators.CONDITION)
def test_published_condition_numbers_are_those_at_gamma_plus_one(s, eps):
    found = operators.condition_numbers(operators.published_collision_matrix(s), s, eps, extra=1.0)
    np.testing.assert_allclose(found, operators.CONDITION[s, eps], rtol=0.36 if s == 0.4 else 0.07)


@thorough
@inaccurate
@pytest.mark.parametrize("eps", [1.0, 1e-5])
def test_first_order_in_time(eps):
    for changes in inhomogeneous.changes_in_time(0.8, eps):
        assert inhomogeneous.last_order(changes) == pytest.approx(1, abs=0.06)


@thorough
def test_diffusive_limit():
    ours = inhomogeneous.diffusive_run(sine, 0.8, 1e-5).density[-1]
    limit = inhomogeneous.diffusive_run(sine, 0.8, 1e-5, lfp.DiffusionLimit()).density[-1]
    expected = (1.1**-10 - np.exp(-1)) / (1 + np.exp(-1))
    assert inhomogeneous.relative_error(ours, limit) == pytest.approx(expected, rel=1e-3)
