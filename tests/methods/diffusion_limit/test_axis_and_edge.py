"""A mirror, a density that is held at a wall, and the flux, in the limit."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxlfp as lfp
from tests.common import distance, thorough

LIMIT, HALF, WHOLE = lfp.DiffusionLimit(), lfp.Grid(10, 16, bounds=(0, 1)), lfp.Grid(20, 16, lx=1.0)
EMPTY, BUMP = lfp.Gaussian(0.0), lfp.LocalEquilibrium(lambda x: jnp.exp(-20 * x**2))
NOISES = [{"s": 0.3}, {"s": 0.7}, {"s": 1.0}, {"s": 0.6, "tempering": 4.0, "brownian": 0.1}]


def held(density):
    return lfp.Inflow(lfp.LocalEquilibrium(density))


@pytest.mark.parametrize("terms", NOISES)
def test_a_mirror_gives_half_of_an_even_problem(terms):
    half, whole = (
        lfp.solve(
            lfp.Problem(initial=BUMP, boundary=ends, **terms), grid, [0.05, 0.3], LIMIT, "density"
        )
        for ends, grid in ((("specular", "absorbing"), HALF), ("absorbing", WHOLE))
    )
    assert distance(half.density, whole.density[:, 10:]) < 1e-4
    assert distance(half.flux, whole.flux[:, 10:]) < 1e-4
    assert distance(half.density_at([0.0, 1e-4]), whole.density_at([0.0, 1e-4])) < 2e-3
    assert half.escaped[:, 1] == pytest.approx(np.asarray(whole.escaped[:, 1]), abs=1e-5)


@pytest.mark.parametrize("s", [0.3, 0.7, 1.0])
def test_the_exit_time_from_the_axis(s):
    start = lfp.Gaussian(lfp.Point(0.0))
    problem = lfp.Problem(s, initial=start, boundary=("specular", "absorbing"))
    assert lfp.exit_time(problem, HALF, LIMIT) == pytest.approx(
        1 / special.gamma(1 + 2 * s), rel=2e-5
    )


@pytest.mark.parametrize("s", [0.3, 0.7, 1.0])
def test_between_two_densities_it_is_the_chance_of_each_exit(s):
    problem = lfp.Problem(s, initial=EMPTY, boundary=(held(2.0), held(1.0)))
    found = lfp.steady(problem, WHOLE, LIMIT, "density")
    assert found.density[0] == pytest.approx(2 - special.betainc(s, s, (1 + WHOLE.x) / 2), abs=1e-4)
    assert found.flux[0] == pytest.approx(np.full(20, found.escape_rate[0, 1]), rel=1e-6)
    assert found.escape_rate[0, 0] == pytest.approx(-float(found.escape_rate[0, 1]), rel=1e-6)


def test_a_wall_fills_the_domain_as_in_the_series():
    problem = lfp.Problem(1.0, initial=EMPTY, boundary=("specular", held(1.0)))
    found, k = lfp.solve(problem, HALF, [0.1], LIMIT, "density"), np.pi * np.arange(0.5, 20)
    modes, phases = 2 * np.sin(k) / k * np.exp(-0.1 * k**2), np.outer(HALF.x, k)
    assert found.density[0] == pytest.approx(1 - np.cos(phases) @ modes, abs=1e-4)
    assert found.flux[0] == pytest.approx(-np.sin(phases) @ (k * modes), abs=1e-4)
    assert -found.escaped[0, 1] == pytest.approx(1 - modes @ (np.sin(k) / k), abs=1e-5)


@pytest.mark.parametrize("terms", NOISES)
def test_the_steady_flux_carries_the_source(terms):
    problem = lfp.Problem(initial=EMPTY, source=BUMP, boundary=("specular", held(0.1)), **terms)
    right = np.sqrt(np.pi / 80) * special.erf(np.sqrt(20) * HALF.x)
    assert lfp.diagnostics.flux(lfp.steady(problem, HALF, LIMIT))[0] == pytest.approx(
        right, abs=1e-6
    )


@thorough
@pytest.mark.filterwarnings("ignore:The velocity grid misses")
@pytest.mark.parametrize(
    "terms",
    [
        {"s": 0.75, "skew": 0.3, "force": -0.3},
        {
            "s": 0.6,
            "tempering": 3e-6,
            "noise": lambda x: 1.0 * (x > 0.5),
            "brownian": lambda x: 6e4 * (0.2 + x),
        },
    ],
)
def test_against_the_kinetic_equation(terms):
    problem = lfp.Problem(
        eps=1e-6, initial=EMPTY, source=BUMP, boundary=("specular", held(0.1)), **terms
    )
    limit, kinetic = (lfp.steady(problem, HALF, method) for method in (LIMIT, None))
    assert distance(limit.density, kinetic.density) < 1e-3
    assert distance(limit.flux, kinetic.flux) < 1e-4
    assert distance(limit.f, kinetic.f) < 2e-3


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ("specular", "cannot take a Thermal wall, or two mirrors"),
        ((lfp.Thermal(), "absorbing"), "cannot take a Thermal wall"),
        ((lfp.Inflow(lfp.Gaussian()), "absorbing"), "an Inflow only as"),
        ((lfp.Inflow(lfp.LocalEquilibrium(1.0, 0.5)), "absorbing"), "without a drift"),
    ],
)
def test_other_walls_are_refused(ends, message):
    with pytest.raises(ValueError, match=message):
        lfp.solve(lfp.Problem(0.7, initial=BUMP, boundary=ends), HALF, [0.1], LIMIT)
