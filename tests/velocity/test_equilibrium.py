import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxlfp as lfp
from benchmarks.references import stable_density
from tests.common import thorough

SPEEDS = [0.0, 1e-3, 0.3, 1.0, 1.7, 6.0, 40.0, 3e3, 1e5, 1e8]


@thorough
@pytest.mark.parametrize("s", [0.1, 0.25, 0.5 - 1e-7, 0.5, 0.502, 0.8, 0.99])
def test_against_mpmath(s):
    expected = [stable_density(v, s) for v in SPEEDS]
    np.testing.assert_allclose(lfp.equilibrium(SPEEDS, s), expected, rtol=1e-12)


def test_gaussian_at_s_one():
    v = np.linspace(-30, 30, 61)
    expected = np.exp(-(v**2) / 2) / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(lfp.equilibrium(v, 1.0), expected, rtol=1e-14)


@pytest.mark.parametrize("s", [0.3, 0.5, 1.0])
@pytest.mark.parametrize("v", [0.0, 2.0, 50.0])
def test_derivative_in_s(s, v):
    h = 1e-5
    values = [float(lfp.equilibrium(v, s - n * h)) for n in range(3)]
    expected = (3 * values[0] - 4 * values[1] + values[2]) / (2 * h)
    assert jax.grad(lfp.equilibrium, 1)(v, s) == pytest.approx(expected, rel=1e-7)


@given(st.floats(0.05, 0.999))
def test_even_positive_and_unimodal(s):
    v = np.logspace(-1, 12, 60)
    values = np.asarray(lfp.equilibrium(v, s))
    assert (values > 0).all()
    assert (np.diff(values) < 0).all()
    np.testing.assert_array_equal(lfp.equilibrium(-v, s), values)
