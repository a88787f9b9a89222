"""The width, the variance, the kurtosis and the temperature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlfp as lfp
from jaxlfp import diagnostics
from tests.common import thorough

LIMIT, TIMES = lfp.DiffusionLimit(), np.array([0.1, 0.3, 1.0])
S, TEMPERING = 0.35, 4.0
REST = lfp.Gaussian(lfp.Point(0.0), width=0.0)
CLOUD = lfp.Gaussian(lambda x: jnp.exp(-2 * (x - 0.3) ** 2))


def moment(order):
    """That of the jumps in a unit of time."""
    strength = special.gamma(1 + 2 * S) * np.sin(np.pi * S) / np.pi
    return 2 * strength * special.gamma(order - 2 * S) * TEMPERING ** (2 * S - order)


def solved(initial, boundary, method, save="density", **terms):
    problem = lfp.Problem(S, initial=initial, tempering=TEMPERING, boundary=boundary, **terms)
    return lfp.solve(problem, lfp.Grid(48, lx=6.0), TIMES, method, save)


@pytest.mark.parametrize(
    ("boundary", "bound"),
    [("absorbing", 1e-4), ("periodic", 1e-5), pytest.param("open", 1e-7, marks=thorough)],
)
def test_the_moments_of_a_cloud(boundary, bound):
    solution, variance = solved(CLOUD, boundary, LIMIT), 0.25 + TIMES * moment(2)
    assert diagnostics.variance(solution) == pytest.approx(variance, rel=bound)
    right = 3 + TIMES * moment(4) / variance**2
    assert diagnostics.kurtosis(solution) == pytest.approx(right, rel=10 * bound)


@thorough
def test_two_releases_and_particles():
    two = REST + lfp.Gaussian(lfp.Point(2.0, mass=3.0), width=0.0)
    assert diagnostics.variance(solved(two, "open", LIMIT)) == pytest.approx(
        0.75 + TIMES * moment(2)
    )
    exact, counted = (solved(CLOUD, "open", each) for each in (None, lfp.Particles(200_000, 0.05)))
    assert diagnostics.variance(counted) == pytest.approx(
        np.asarray(diagnostics.variance(exact)), rel=0.01
    )


@thorough
@pytest.mark.parametrize(
    ("boundary", "method", "bound"),
    [("open", None, 1e-9), ("periodic", None, 1e-5), ("specular", lfp.DiscreteOrdinates(), 2e-3)],
)
def test_the_temperature_relaxes(boundary, method, bound):
    solution = solved(
        CLOUD, boundary, method, "density" if boundary == "open" else "f", brownian=0.5
    )
    settled = 0.5 + moment(2) / 2
    right = settled + (1 - settled) * np.exp(-2 * TIMES)
    assert diagnostics.temperature(solution) == pytest.approx(right, rel=bound)


@thorough
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("name", ["variance", "kurtosis", "temperature"])
def test_infinite_moments_are_refused(name, boundary):
    solution = lfp.solve(
        lfp.Problem(0.8, initial=CLOUD, boundary=boundary), lfp.Grid(48, lx=6.0), TIMES
    )
    with pytest.raises(ValueError, match="infinite"):
        getattr(diagnostics, name)(solution)


def test_the_width_of_a_flight_and_its_plot():
    problem = lfp.Problem(0.6, initial=REST, force=0.7, boundary="open")
    solution = lfp.solve(problem, lfp.Grid(16, lx=3.0), TIMES / 10, LIMIT, "density")
    right = (TIMES / 10) ** (1 / 1.2) * np.sqrt(np.pi / 2) / special.gamma(1 + 1 / 1.2)
    assert diagnostics.width(solution) == pytest.approx(right, rel=1e-8)
    exponents = lfp.plot.width(solution).figure.axes[1].lines[0].get_ydata()
    assert exponents == pytest.approx([1 / 1.2] * 2)
