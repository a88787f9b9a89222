"""The parts of `DiscreteOrdinates`, each against something that it does not use."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxlfp.integrals.cells import Cells
from jaxlfp.integrals.lattice_laplacian import NEIGHBOURS
from jaxlfp.methods.discrete_ordinates.grid_selection import (
    beyond_the_window,
    filled_up,
    first_mesh,
    graded_around,
)
from jaxlfp.methods.discrete_ordinates.grids import Ordinates
from jaxlfp.methods.discrete_ordinates.solves import weeks_series
from jaxlfp.methods.discrete_ordinates.system import collision_rates
from jaxlfp.model.noise import Noise

ORDINATES = Ordinates(0.5, 1e3, 1.0, 1.0, 1e7, 1.0, count=192)
PADDED = ORDINATES.velocities(beyond=NEIGHBOURS)
V = PADDED[NEIGHBOURS:-NEIGHBOURS]


def jumps(s, skew, *lattice):
    return collision_rates(Noise(s, 1.0, skew), *lattice)[0]


def jumps_of_a_gaussian(s, skew, v):
    """The rate of change of exp(−v²), from its transform."""

    def integrand(xi):
        turned = mpmath.cos(xi * v) + skew * mpmath.tan(mpmath.pi * s) * mpmath.sin(xi * v)
        return xi ** (2 * s) * mpmath.exp(-(xi**2) / 4) * turned

    return -float(mpmath.quad(integrand, [0, 1, 4, 8, 16])) / math.sqrt(math.pi)


@pytest.mark.parametrize(("s", "skew"), [(0.1, 0), (0.3, 1), (0.5, 0), (0.7, -0.6), (1.0, 0.5)])
def test_jumps_against_mpmath(s, skew):
    rates = np.asarray(jumps(np.array(s), np.array(float(skew)), PADDED, ORDINATES.spacing(PADDED)))
    weights, some = ORDINATES.spacing(V), slice(66, 126, 7)
    change = (weights * np.exp(-(V**2)) @ rates / weights)[some]
    assert change == pytest.approx([jumps_of_a_gaussian(s, -skew, v) for v in V[some]], abs=2e-5)
    assert np.abs(rates.sum(-1) / np.diag(rates)).max() < 1e-14


def test_drift_moves_the_mean_exactly_and_a_gaussian_closely():
    unit, dissipation = collision_rates(Noise(0.5, 1.0), PADDED, PADDED)[1:]
    inner, weights = slice(NEIGHBOURS, -NEIGHBOURS), ORDINATES.spacing(V)
    assert (unit @ V)[inner] == pytest.approx(1, abs=1e-12)
    assert (dissipation @ V)[inner] == pytest.approx(0, abs=1e-12)
    change = weights * np.exp(-(V**2)) @ (unit + dissipation) / weights
    assert change == pytest.approx(2 * V * np.exp(-(V**2)), abs=2e-3)


@given(st.floats(-50, 50))
def test_a_mass_that_is_shared_out_keeps_its_size_and_its_velocity(v):
    shares = ORDINATES.shares(np.array(v))
    assert shares.sum() == pytest.approx(1, abs=1e-13)
    assert shares @ V == pytest.approx(v, rel=1e-6, abs=1e-6)


@given(st.floats(-1, 3))
def test_cells_hold_a_cubic_exactly(x):
    cells = Cells(np.array([-1.0, -0.9, 0.5, 3.0]), 4)
    assert (cells.at(np.array(x)) * cells.x**3).sum() == pytest.approx(x**3, abs=1e-12)
    assert (cells.up_to(np.array(x)) * cells.x**3).sum() == pytest.approx((x**4 - 1) / 4, abs=1e-12)


@pytest.mark.parametrize(("terms", "bound"), [(64, 1e-4), (256, 1e-9)])
def test_the_series_in_time_gives_the_exponential_for_every_rate(terms, bound):
    times = np.append(0, np.geomspace(1e-3, 1e3, 40))
    rates = np.append(0, np.geomspace(1e-6, 1e12, 200))[:, None]
    plan, total = weeks_series(times, terms), 0
    for shift, weights in zip(plan.shifts, plan.weights[:, 0], strict=True):
        solves = shift / (shift + rates) * ((shift - rates) / (shift + rates)) ** np.arange(terms)
        total += np.hstack([np.ones_like(rates), solves]) @ weights.T
    assert np.abs(total - np.exp(-rates * times)).max() < bound
    assert total[0] == pytest.approx(1, abs=1e-14)


@given(st.floats(-1, 1), st.floats(1e-6, 1))
def test_a_mesh_resolves_a_peak_with_a_round_number_of_cells(at, width):
    first = first_mesh(("absorbing", "open"), 1e-3, [beyond_the_window(1e4, 1.0)] * 2, False)
    edges = filled_up(graded_around(first, at, width))
    assert set(first) <= set(edges)
    assert len(edges) - 1 in (24, 32, 48, 64, 96)
    assert np.diff(edges)[(edges[:-1] <= at) & (at <= edges[1:])].max() <= width
