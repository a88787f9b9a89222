import jax
import numpy as np
import pytest
from scipy import special

import jaxlfp as lfp
from benchmarks.references import isotropic_density
from jaxlfp.stable import isotropic
from tests.common import thorough

DISTANCES = np.append(0.0, np.geomspace(1e-3, 1e6, 19))


def log_density(r, ndim, s, variance=0.0, scale=1.0):
    values, check = isotropic.log_density(r**2, ndim, *map(jax.numpy.asarray, (s, scale, variance)))
    assert check.holds
    return values


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=thorough)])
def test_cauchy_and_gaussian(ndim):
    half = (ndim + 1) / 2
    cauchy = special.gammaln(half) + np.log(2) - half * np.log(np.pi * (4 + DISTANCES**2))
    np.testing.assert_allclose(log_density(DISTANCES, ndim, 0.5, scale=2.0), cauchy, atol=1e-8)
    gaussian = -(DISTANCES**2) / 6 - ndim / 2 * np.log(6 * np.pi)
    np.testing.assert_allclose(log_density(DISTANCES, ndim, 1.0, 1.0), gaussian, rtol=1e-12)


def test_on_a_line_it_is_the_stable_law_or_voigts_profile():
    for s, error in [(0.15, 2e-5), (0.3, 1e-7), (0.7, 1e-8), (0.99, 1e-8), (1 - 1e-7, 4e-4)]:
        expected = lfp.Stable(s).logpdf(DISTANCES)
        np.testing.assert_allclose(log_density(DISTANCES, 1, s), expected, atol=error)
    voigt = np.log(special.voigt_profile(DISTANCES, 3.0, 1.0))
    np.testing.assert_allclose(log_density(DISTANCES, 1, 0.5, 9.0), voigt, atol=1e-8)


@thorough
@pytest.mark.parametrize("case", [(0.7, 2, 0.8, 0.0), (5.0, 2, 0.35, 2.0), (3.0, 3, 0.95, 0.4)])
def test_against_hankels_integral(case):
    r, *rest = case
    found = np.exp(log_density(np.array([r]), *rest)[0])
    assert found == pytest.approx(isotropic_density(*case), rel=1e-9)


@thorough
@pytest.mark.parametrize("s", [0.4, 0.9, 0.9999, 1.0])
def test_derivative_in_s(s):
    r = np.array([0.0, 1.0, 3.0, 6.0])
    found = jax.jacfwd(lambda s: isotropic.log_density(r**2, 1, s, 1.0, 0.0)[0])(s)
    expected = jax.jacfwd(lambda s: lfp.Stable(s).logpdf(r))(s)
    np.testing.assert_allclose(found, expected, rtol=1e-3 if s == 1 else 1e-6)


def test_too_wide_a_range_is_reported():
    squares = np.resize([1.0, 1e120], len(DISTANCES))
    assert not isotropic.log_density(squares, 1, *map(jax.numpy.asarray, (0.3, 1.0, 0.0)))[1].holds
