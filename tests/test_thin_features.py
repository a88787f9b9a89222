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
from jaxlfp.model.scan import scan

from .common import cases, thorough

SLAB = lfp.Grid(50, lx=1.0)


def box(at, width, inside, outside=0.0):
    return lambda x: jnp.where((x > at) & (x < at + width), inside, outside)


@settings(max_examples=10)
@given(st.floats(-0.99, 0.98), st.floats(-5.69, -2), st.sampled_from([1e-9, 1.0, 3e4]))
def test_a_scan_finds_both_ends_of_a_box(at, exponent, lx):
    width = 10**exponent
    found = scan(lambda x: np.cos(x / lx) + ((x / lx > at) & (x / lx < at + width)) / width, lx)
    assert found.jumps == pytest.approx([at, at + width], abs=3e-13)
    assert found.values @ found.weights == pytest.approx(2 * np.sin(1) + 1, rel=1e-6)


def test_a_scan_resolves_a_smooth_peak_and_finds_no_jump_in_it():
    found = scan(lambda x: np.exp(-(((x - 0.123) / 1e-6) ** 2)) / 1e-6, 1.0)
    assert found.values @ found.weights == pytest.approx(np.sqrt(np.pi), rel=1e-5)
    assert not found.jumps.size


@pytest.mark.parametrize("function", [lambda x: np.sin(40 * x) / x, np.exp, np.zeros_like])
def test_a_scan_leaves_a_smooth_function_alone(function):
    with np.errstate(invalid="ignore"):
        assert not scan(function, 1.0).jumps.size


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

    with pytest.warns(lfp.AccuracyWarning, match="has a jump or a thin feature"):
        jax.jit(mean)(1.0).block_until_ready()
    method = lfp.DiscreteOrdinates().adapted(membrane(0.3, 1e-4)[0], SLAB, "exit_time")
    found = jax.jit(lambda strength: mean(strength, method=method))(1.2)
    assert found == pytest.approx(membrane(0.3, 1e-4, 1.2)[1], rel=1e-4)
    with pytest.warns(lfp.AccuracyWarning, match="has a jump or a thin feature"):
        mean(1.0, 0.4, method)
    assert jax.grad(mean)(1.0) == pytest.approx(1.3 * 1.3001 / 2, rel=1e-4)


def test_breakpoints_must_be_numbers():
    with pytest.raises(
        ValueError, match="breakpoints = 'wall', but it must be a list of positions"
    ):
        lfp.DiscreteOrdinates(breakpoints="wall")
