"""Membranes, sinks, steps and sources that are far thinner than any cell."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import jaxlfp as lfp
from jaxlfp.model.scan import scan_function
from tests.common import cases, thorough

SLAB = lfp.Grid(50, lx=1.0)


def box(at, width, inside, outside=0.0):
    return lambda x: jnp.where((x > at) & (x < at + width), inside, outside)


@settings(max_examples=10)
@given(st.floats(-0.99, 0.98), st.floats(-5.69, -2), st.sampled_from([1e-9, 1.0, 3e4]))
def test_a_scan_finds_both_ends_of_a_box(at, exponent, lx):
    width = 10**exponent
    found = scan_function(
        lambda x: np.cos(x / lx) + ((x / lx > at) & (x / lx < at + width)) / width, lx
    )
    assert found.jumps == pytest.approx([at, at + width], abs=3e-13)
    assert found.values @ found.weights == pytest.approx(2 * np.sin(1) + 1, rel=1e-6)


def test_a_scan_resolves_a_smooth_peak_and_finds_no_jump_in_it():
    found = scan_function(lambda x: np.exp(-(((x - 0.123) / 1e-6) ** 2)) / 1e-6, 1.0)
    assert found.values @ found.weights == pytest.approx(np.sqrt(np.pi), rel=1e-5)
    assert not found.jumps.size


@pytest.mark.parametrize("function", [lambda x: np.sin(40 * x) / x, np.exp, np.zeros_like])
def test_a_scan_leaves_a_smooth_function_alone(function):
    with np.errstate(invalid="ignore"):
        assert not scan_function(function, 1.0).jumps.size


def membrane(at, width, strength=1.0):
    """The problem, and its exit time ∫ν(1 + x)²/2 dx in the limit, where the diffusivity is 1/ν."""
    rate = box(at, width, strength / width, 1.0)
    medium = {"friction": lambda x, v: rate(x), "noise": rate}
    problem = lfp.Problem(1.0, 1e-5, lfp.Gaussian(), boundary=("specular", "absorbing"), **medium)
    extra = (strength - width) * ((at + 1) * (at + 1 + width) + width**2 / 3) / 2
    return problem, 4 / 3 + extra


@pytest.mark.parametrize(("at", "width"), cases([(0.3, 1e-4)], [(-0.5, 2.1e-6), (0.777, 3e-3)]))
def test_a_membrane_delays_the_exit(at, width):
    problem, expected = membrane(at, width)
    assert lfp.exit_time(problem, SLAB) == pytest.approx(expected, rel=1e-4)


@thorough
def test_a_named_place_may_be_thinner_still(command):
    problem, expected = membrane(0.3, 1e-8)
    found = lfp.exit_time(problem, SLAB, lfp.DiscreteOrdinates(breakpoints=0.3))
    assert found == pytest.approx(expected, rel=1e-4)
    rate = "1 + exp(-((x - 0.3)/1e-9)^2)/(1e-9*sqrt(pi))"
    Path("a.toml").write_text(
        f"""
        grid = {{nx = 4, lx = 1}}
        method = {{breakpoints = [0.3]}}
        output = {{times = 1, save = "density", exit_time = true}}
        [problem]
        s = 1
        eps = 1e-5
        initial = {{density = "1", width = 1}}
        friction = "{rate}"
        noise = "{rate}"
        boundary = ["specular", "absorbing"]
        """,
        encoding="utf-8",
    )
    assert command("run", "a.toml")[::2] == (0, "")
    assert lfp.load("a.nc").exit_time == pytest.approx(expected, rel=2e-4)


@thorough
@pytest.mark.parametrize("width", [1e-3, 1e-4, 2.1e-6])
def test_a_thin_sink_is_an_exit(width):
    # The mean time solves T″ − λT = −1, with T′ = 0 at the walls.
    k, left, right = width**-0.5, 1.3, 0.7 - width

    def at_an_edge(near, far):
        return width + (near / np.tanh(k * width) + far / np.sinh(k * width)) / k

    total = at_an_edge(left, right) * left + at_an_edge(right, left) * right
    expected = (total + (left**3 + right**3) / 3 + 2 * width) / 2
    loss = box(0.3, width, 1 / width)
    problem = lfp.Problem(1.0, 1e-5, lfp.Gaussian(), loss=loss, boundary="specular")
    assert lfp.exit_time(problem, SLAB) == pytest.approx(expected, rel=3e-5)


@thorough
@pytest.mark.parametrize("edge", [1e-5, 2e-6])
def test_a_square_well_fills_to_boltzmanns_density(edge):
    def force(t, x):
        return (jnp.cosh((x + 0.3) / edge) ** -2 - jnp.cosh((x - 0.3) / edge) ** -2) / edge

    problem = lfp.Problem(1.0, 0.02, lfp.Gaussian(0.5), force, boundary="specular")
    expected = 1 / (0.6 + 1.4 * np.exp(-2))
    assert lfp.steady(problem, SLAB, save="density").density[0, 25] == pytest.approx(expected, 3e-5)
    late = lfp.solve(problem, SLAB, [20.0], save="density")
    assert late.density[0, 25] == pytest.approx(expected, rel=1e-3)


@thorough
@pytest.mark.parametrize("as_profile", [True, False])
def test_a_thin_initial_state_acts_as_a_point(as_profile):
    density = box(0.6, 1e-5, 1e5)
    start = lfp.Gaussian(density) if as_profile else lambda x, v: density(x) * jnp.exp(-(v**2))
    problem = lfp.Problem(0.75, 1e-6, start, boundary="absorbing")
    assert lfp.exit_time(problem, SLAB) == pytest.approx(0.64**0.75 / special.gamma(2.5), rel=1e-4)


@thorough
def test_fixed_grids_say_what_they_miss():
    def mean(strength, at=0.3, method=None):
        return lfp.exit_time(membrane(at, 1e-4, strength)[0], SLAB, method)

    with pytest.raises(Exception, match="has a jump or a thin feature"):
        jax.jit(mean)(1.0).block_until_ready()
    method = lfp.DiscreteOrdinates().adapted(membrane(0.3, 1e-4)[0], SLAB, "exit_time")
    found = jax.jit(lambda strength: mean(strength, method=method))(1.2)
    assert found == pytest.approx(membrane(0.3, 1e-4, 1.2)[1], rel=1e-4)
    with pytest.raises(lfp.AccuracyError, match="has a jump or a thin feature"):
        mean(1.0, 0.4, method)
    assert jax.grad(mean)(1.0) == pytest.approx(1.3 * 1.3001 / 2, rel=1e-4)


def test_breakpoints_must_be_numbers():
    with pytest.raises(
        ValueError, match="breakpoints = 'wall', but it must be a list of positions"
    ):
        lfp.DiscreteOrdinates(breakpoints="wall")


@pytest.mark.parametrize("method", cases([lfp.DiffusionLimit()], [lfp.VelocityFourier()]))
def test_the_methods_on_an_even_grid_refuse_a_step_in_the_potential(method):
    def force(t, x):
        return box(-0.3, 1e-5, 1e5)(x) - box(0.3, 1e-5, 1e5)(x) - jnp.sin(x)

    problem = lfp.Problem(1.0, 0.1, lfp.Gaussian(), force)
    with pytest.raises(lfp.AccuracyError, match="a spike.*DiscreteOrdinates") as caught:
        lfp.solve(problem, lfp.Grid(48), [1.0], method, "density")
    assert caught.value.solution.error[0] > 0.3


def beam(boundary="absorbing", at=0.0, drift=1.0, **terms):
    start = lfp.Gaussian(lfp.Point(at), drift=drift, width=0.0)
    return lfp.Problem(1.0, initial=start, boundary=boundary, **{"friction": 0, "noise": 0} | terms)


@pytest.mark.parametrize(
    ("boundary", "width", "time", "depth"),
    cases(
        [("absorbing", 1e-3, 0.8, 1)],
        [
            ("absorbing", 2.1e-6, 0.8, 1),
            ("periodic", 1e-4, 2.5, 2),
            ("specular", 1e-4, 4.5, 3),
            (("open", "specular"), 1e-4, 4.0, 2),
        ],
    ),
)
def test_a_foil_absorbs_its_share_of_a_beam_at_each_crossing(boundary, width, time, depth):
    problem = beam(boundary, loss=box(0.3141, width, 1 / width))
    solution = lfp.solve(problem, SLAB, [time], lfp.Particles(50_000, 0.07), "density")
    assert abs(lfp.diagnostics.survival(solution)[0] - np.exp(-depth)) < 3 * solution.mass_error[0]


@thorough
def test_a_foil_in_a_warm_gas_agrees_with_discrete_ordinates():
    ends, loss = (lfp.Thermal(), "absorbing"), box(-0.9, 1e-5, 5e4)
    problem = lfp.Problem(0.7, 1.0, lfp.Gaussian(0.5), loss=loss, boundary=ends)
    counted = lfp.solve(problem, SLAB, [1.0], lfp.Particles(100_000, 0.005), "density")
    # Particles that graze the foil make the density singular there, but hardly change the loss.
    expected = lfp.solve(problem, SLAB, [1.0], lfp.DiscreteOrdinates(0.02), "density")
    assert abs(counted.lost[0] - expected.lost[0]) < 3 * counted.lost_error[0]


@thorough
@pytest.mark.parametrize(
    "term",
    [
        {"force": lambda t, x: box(0.3121, 1e-3, -400.0)(x)},
        {"friction": lambda x, v: box(0.3121, 1e-3, 500.0)(x)},
        {"noise": lambda x: 100 * jnp.exp(-(((x - 0.3126) / 1e-4) ** 2))},
    ],
    ids=lambda term: next(iter(term)),
)
def test_particles_say_when_they_step_over_a_thin_term(term):
    with pytest.warns(lfp.AccuracyWarning, match=f"thin feature of {next(iter(term))}.*x = 0.312"):
        lfp.solve(beam(**term), SLAB, [0.8], lfp.Particles(1000, 0.01), "density")


@thorough
def test_particles_feel_a_thin_force_with_short_steps():
    problem = beam(force=lambda t, x: box(0.3141, 1e-3, -375.0)(x))
    solution = lfp.solve(problem, SLAB, [0.8], lfp.Particles(100, 1e-5), "density")
    # It leaves the layer at half its speed, and so gets to 0.557.
    assert solution.x[solution.density.argmax()] == pytest.approx(0.54)


@thorough
def test_particles_notice_a_foil_in_a_plane_and_a_peak_between_the_cells_of_their_table():
    problem = beam(at=(0.0, 0.0), drift=(0.0, 1.0), loss=lambda x: box(0.3141, 1e-3, 1e3)(x[1]))
    with pytest.warns(lfp.AccuracyWarning, match="thin feature of loss, between y = 0.3141"):
        lfp.solve(problem, lfp.Grid((4, 4), lx=1.0), [0.8], lfp.Particles(1000, 0.01))
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(box(0.3, 3e-6, 1e6, 1.0)))
    counted = lfp.solve(problem, SLAB, [0.1], lfp.Particles(10_000, 0.1), "density")
    assert lfp.diagnostics.mass(counted)[0] == pytest.approx(5, rel=0.02)
