import jax
import mpmath as mp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.paper.operators import laplacian_error, power_law
from benchmarks.published import series_laplacian
from tests.common import distance, thorough


def of_gaussian(s, v):
    return 4**s * mp.gamma(0.5 + s) / mp.sqrt(mp.pi) * mp.hyp1f1(0.5 + s, 0.5, -v * v)


@pytest.mark.parametrize("s", [0.05, 0.2, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.75, 0.95, 1.0])
@pytest.mark.parametrize("nv", [128, 129])
def test_gaussian(s, nv):
    laplacian = lfp.FractionalLaplacian(s, nv, 3.0)
    v = np.asarray(laplacian.v)
    expected = np.array([of_gaussian(s, point) for point in v], float)
    assert np.abs(laplacian(np.exp(-(v**2))) - expected).max() < 2e-12


@pytest.mark.parametrize(("s", "nv"), [(0.1, 32), (0.4, 128), (0.6, 63), (0.9, 64)])
def test_matrix_equals_the_published_series(s, nv):
    assert (
        distance(lfp.FractionalLaplacian(s, nv, 2.0).matrix, series_laplacian(s, nv, 2.0)) < 2e-11
    )


@thorough
@pytest.mark.parametrize("s", [0.1, 0.25, 0.4])
def test_power_law_converges(s):
    errors = [laplacian_error(power_law, s, nv) for nv in (32, 128, 512)]
    # The function is |q|^(1−2s) at the ends of the grid, which allows first order.
    np.testing.assert_allclose(np.log(np.divide(errors[:-1], errors[1:])) / np.log(4), 1, atol=0.02)


@thorough
@pytest.mark.parametrize("s", [0.3, 0.5, 1.0])
def test_derivative_in_s(s):
    v = np.asarray(lfp.Grid(1, 128).v)
    ours = jax.grad(lambda s: lfp.FractionalLaplacian(s, 128)(np.exp(-(v**2)))[80])(s)
    assert ours == pytest.approx(float(mp.diff(lambda s: of_gaussian(s, v[80]), s)), rel=1e-10)


def test_acts_on_the_last_axis_and_checks_its_length():
    laplacian = lfp.FractionalLaplacian(0.6, 32)
    values = np.random.default_rng(0).normal(size=(3, 32))
    assert distance(laplacian(values), values @ np.asarray(laplacian.matrix).T) < 1e-14
    with pytest.raises(ValueError, match=r"shape \(32, 3\).*nv = 32"):
        laplacian(values.T)
