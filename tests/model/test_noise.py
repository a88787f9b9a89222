"""The noise as one object: its exponent, cumulants, rates on a lattice, samples and equilibrium."""

import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate

import jaxlfp as lfp
from benchmarks.validation.survey.references import exponent
from jaxlfp.integrals.lattice_laplacian import NEIGHBOURS
from jaxlfp.methods.discrete_ordinates.grids import Ordinates
from jaxlfp.methods.discrete_ordinates.system import collision_rates
from jaxlfp.model.noise import Noise
from jaxlfp.stable.tempered import tempered
from jaxlfp.support.compilation import compiled
from tests.common import cases, thorough

psi = compiled(Noise.exponent)


def exact(xi, s, skew, tempering):
    with mpmath.workdps(90):
        s, cut, xi = mpmath.mpf(s) + mpmath.mpf("1e-30"), mpmath.mpf(tempering), mpmath.mpc(xi)
        up, down = ((cut + sign * 1j * xi) ** (2 * s) - cut ** (2 * s) for sign in (1, -1))
        mean = (s > 0.5) * 2j * s * skew * cut ** (2 * s - 1) * xi
        return complex(((up + down + skew * (up - down)) / 2 - mean) / mpmath.cos(mpmath.pi * s))


@pytest.mark.parametrize("tilt", [0.0, 0.9])
@pytest.mark.parametrize("s", [0.05, 0.3, 0.47, 0.49, 0.5, 0.5000001, 0.52, 0.8, 1.0])
def test_the_exponent_against_mpmath(s, tilt):
    skew, sizes = 0.6 * (abs(s - 0.5) > 1e-3), np.geomspace(1e-6, 1e6, 13) * (-1) ** np.arange(13)
    for tempering in (1e-12, 1e-3, 1.0, 1e3):
        xi = sizes + 1j * tilt * tempering if tilt else sizes
        right = [exact(each, s, skew, tempering) for each in xi]
        assert psi(Noise(*np.array([s, 1.0, skew, tempering])), xi) == pytest.approx(
            right, rel=1e-11, abs=0
        )


def test_its_slope_in_s_holds_at_a_half():
    slope = jax.jit(jax.grad(lambda s: Noise(s, 1.0, None, 0.7).exponent(np.array(2.0))))(0.5)
    right = (exact(2.0, 0.5 + 1e-6, 0, 0.7) - exact(2.0, 0.5 - 1e-6, 0, 0.7)).real / 2e-6
    assert slope == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.8, 1.0])
def test_the_rate_and_the_cumulants_are_those_of_the_exponent(s):
    skew, k = 0.4 * (s != 0.5), np.geomspace(1e-4, 1e4, 9)
    law = Noise(np.array(s), 1.5, skew, 2.0, 0.25)
    assert law.rate(k) == pytest.approx(1.5 * exponent(k, s, skew, 2.0).real + k**2 / 4, rel=0.01)
    circle = np.exp(2j * np.pi * np.arange(64) / 64)
    values = [-1.5 * exact(1j * p, s, skew, 2.0) + p**2 / 4 for p in circle]
    series = np.fft.fft(values).real[1:5] / 64 * [1, 2, 6, 24]
    assert [law.cumulant(order) for order in range(1, 5)] == pytest.approx(series, abs=1e-12)


@pytest.mark.parametrize(
    ("s", "skew", "tempering"),
    [
        (0.1, 0.0, 1.0),
        (0.3, 1.0, 1e-9),
        (0.5, 0.0, 3.0),
        (0.7, -0.6, 0.5),
        (0.8, 0.5, 1e3),
        (1.0, 0.5, 1.0),
    ],
)
def test_the_rates_on_a_lattice_against_the_transform(s, skew, tempering):
    ordinates = Ordinates(0.5, 1e3, 1.0, 1.0, 1e7, 1.0, count=192)
    padded = ordinates.velocities(beyond=NEIGHBOURS)
    v, some = padded[NEIGHBOURS:-NEIGHBOURS], slice(66, 126, 7)
    law = Noise(np.array(s), 1.0, skew or None, np.array(tempering))
    rates, weights = (
        collision_rates(law, padded, ordinates.spacing(padded))[0],
        ordinates.spacing(v),
    )

    def integrand(xi):
        return -(exponent(xi, s, skew, tempering) * np.exp(1j * xi * v[some] - xi**2 / 4)).real

    right = integrate.quad_vec(integrand, 0, 16, points=[1e-6, 1e-3])[0] / np.sqrt(np.pi)
    found = (weights * np.exp(-(v**2)) @ rates / weights)[some]
    assert found == pytest.approx(right, abs=1e-4 * abs(right).max())


draw = compiled(tempered)


@pytest.mark.parametrize("strength", [0.01, 3.0, 1e4])
@pytest.mark.parametrize(("s", "skew"), [(0.15, 0.5), (0.5, 0.0), (0.8, -1.0), (1.0, 0.0)])
def test_increments_have_their_transform(s, skew, strength):
    law = Noise(*np.array([s, strength, skew, 1.0]))
    x = np.asarray(draw(jax.random.key(0), law, 100_000))
    k = np.array([0.3, 1.0, 2.0]) / law.width(lambda _: 1.0)
    right = np.exp(-strength * exponent(k, s, skew, 1.0))
    assert np.exp(-1j * np.outer(k, x)).mean(1) == pytest.approx(right, abs=0.012)


@pytest.mark.parametrize(("s", "skew", "tempering"), cases([], [(0.3, 0.5, 1.0), (0.75, 0.0, 0.0)]))
def test_the_equilibrium_against_quadrature(s, skew, tempering):
    v, (u, weights) = np.array([-2.0, 0.0, 0.7, 5.0]), np.polynomial.legendre.leggauss(400)

    def integrand(xi):
        kicks = 40 * exponent(xi * np.exp(-40 * (1 + u)), s, skew, tempering) @ weights
        return np.exp(1j * xi * v - (kicks + 0.2 * xi**2 / 2) / 2).real / np.pi

    found = lfp.equilibrium(v, s, friction=2.0, skew=skew, tempering=tempering, brownian=0.2)
    assert found == pytest.approx(integrate.quad_vec(integrand, 0, 40)[0], abs=1e-9)


@thorough
def test_a_tail_of_the_equilibrium_keeps_its_relative_accuracy():
    # At s = 1 it is a Gaussian, whatever the tempering.
    v = np.array([0.0, 5.0, 12.0, -30.0])
    right = np.exp(-(v**2) / 3) / np.sqrt(3 * np.pi)
    assert lfp.equilibrium(v, 1.0, tempering=0.1, brownian=0.5) == pytest.approx(
        right, rel=1e-6, abs=0
    )
