import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from scipy import special

import jaxlfp as lfp
from tests.common import ROOT, cases, distance, extrapolated_slope, inaccurate, smoke, thorough

LIMIT = lfp.DiffusionLimit()
RING, SLAB = lfp.Grid(8), lfp.Grid(8, lx=1.0)
WAVE = lfp.Gaussian(lambda x: 1 + 0.3 * jnp.cos(2 * x))
POINT = lfp.Gaussian(lfp.Point(0.1), width=0.5)
CLOUD = lfp.Gaussian(lambda x: jnp.exp(-20 * x**2))
UNITS = {"x": "m", "t": "s", "density": "1/m"}
ESCAPE = lfp.Problem(0.7, 0.5, POINT, boundary="absorbing", units=UNITS)


def mean_exit_time(point):
    s, noise, at, lx = point
    return (lx**2 - at**2) ** s / jnp.exp(jax.scipy.special.gammaln(1 + 2 * s)) / noise


@smoke
@pytest.mark.parametrize("s", cases([0.7], [0.3, 0.5, 1.0]))
def test_the_exit_time_of_the_limit_has_the_derivatives_of_its_closed_form(s):
    names = ["s", "noise", "initial.density.at", "lx"]
    problem, point = dataclasses.replace(ESCAPE, s=s), np.array([s, 1.0, 0.1, 1.0])
    found = lfp.sensitivity(problem, SLAB, "exit_time", names, LIMIT, order=2)
    assert found.value == pytest.approx(0.99**s / special.gamma(1 + 2 * s), rel=1e-5)
    assert distance(found.gradient, jax.jit(jax.grad(mean_exit_time))(point)) < 1e-5
    assert distance(found.hessian, jax.jit(jax.hessian(mean_exit_time))(point)) < 1e-4
    assert found.hessian.dims == ("parameter", "second_parameter")
    assert found.parameter.values.tolist() == names
    assert found.parameter_value.values.tolist() == point.tolist()
    assert found.gradient_units.values.tolist() == ["s", "(s)/((m/s)^(2s)/s)", "(s)/(m)", "(s)/(m)"]


def kinetic_wave(s, eps=0.8, t=1.0):
    """The density from `WAVE`, by quadrature along the characteristic."""
    z, weights = special.roots_legendre(200)
    tau = t / eps ** (2 * s)
    u, du = tau * ((1 + z) / 2) ** 4, 2 * tau * ((1 + z) / 2) ** 3 * weights
    jumps = ((2 * eps * -jnp.expm1(-u)) ** (2 * s) * du).sum()
    return 1 + 0.3 * jnp.cos(2 * RING.x) * jnp.exp(-jumps - (2 * eps * jnp.expm1(-tau)) ** 2 / 2)


def limit_wave(s):
    return 1 + 0.3 * jnp.cos(2 * RING.x) * jnp.exp(-(2 ** (2 * s)))


# For each: the method, a force of 0 that makes it take steps, the closed form and the tolerance.
ON_A_RING = {
    "Exact": (lfp.Exact(), None, kinetic_wave, 1e-10),
    "the limit": (LIMIT, None, limit_wave, 1e-12),
    "the limit in steps": (LIMIT, lambda t, x: 0 * x, limit_wave, 1e-6),
    "VelocityFourier": (lfp.VelocityFourier(), lambda t, x: 0 * x, kinetic_wave, 3e-6),
    "DiscreteOrdinates": (lfp.DiscreteOrdinates(), None, kinetic_wave, 1e-2),
}


@pytest.mark.parametrize("name", cases(["the limit"], [n for n in ON_A_RING if n != "the limit"]))
def test_a_wave_has_the_derivative_of_its_closed_form(name):
    method, force, exact, tolerance = ON_A_RING[name]
    for s in (0.5, 0.7, 1.0):
        found = lfp.sensitivity(lfp.Problem(s, 0.8, WAVE, force), RING, [1.0], "s", method)
        assert found.gradient.dims == ("parameter", "t", "x")
        assert distance(found.gradient[0, 0], jax.jacfwd(exact)(s)) < tolerance


def trap(t, x):
    return -2 * x


FED = {"initial": lfp.Gaussian(0.0), "source": CLOUD, "boundary": "absorbing"}
FINE = lfp.DiscreteOrdinates(1e-4)
# For each: the terms, the grid, the times, the method, that of the differences, and a bound.
BY_DIFFERENCES = {
    "open": ({"initial": POINT, "boundary": "open"}, RING, [1.0], lfp.Exact(), None, 1e-6),
    "open limit": ({"initial": POINT, "boundary": "open"}, RING, [1.0], LIMIT, None, 1e-6),
    "plane": (
        {"initial": lfp.Gaussian(lfp.Point()), "boundary": "open", "magnetic": 1.0},
        lfp.Grid((4, 4)),
        [1.0],
        lfp.Exact(),
        None,
        1e-5,
    ),
    "Poisson": ({"initial": WAVE, "force": lfp.Poisson()}, lfp.Grid(24), [0.5], None, None, 1e-4),
    "MicroMacro": ({"initial": WAVE}, RING, [0.5], lfp.MicroMacro(0.005), None, 1e-6),
    "IMEX": ({"initial": WAVE}, RING, [0.5], lfp.IMEX(0.005), None, 1e-5),
    "limit walls": ({"initial": POINT, "boundary": "absorbing"}, SLAB, [0.3], LIMIT, None, 1e-3),
    "limit steady": (FED, SLAB, "steady", LIMIT, None, 1e-3),
    "walls": ({"initial": CLOUD, "boundary": "absorbing"}, SLAB, [0.5], None, FINE, 2e-3),
    "steady": (FED, SLAB, "steady", None, FINE, 2e-3),
    "closed": (
        {"initial": CLOUD, "force": trap, "boundary": "specular"},
        SLAB,
        "steady",
        None,
        FINE,
        2e-3,
    ),
    "exit time": ({"initial": POINT, "boundary": "absorbing"}, SLAB, "exit_time", None, FINE, 2e-3),
}


@thorough
@inaccurate
@pytest.mark.parametrize("name", BY_DIFFERENCES)
def test_each_method_and_analysis_agrees_with_extrapolated_differences(name):
    terms, grid, times, method, finer, tolerance = BY_DIFFERENCES[name]

    def result(s):
        problem, used = lfp.Problem(s, 0.8, **terms), finer or method
        if times == "exit_time":
            return lfp.exit_time(problem, grid, used)
        if times == "steady":
            return lfp.steady(problem, grid, used, "density").density
        return lfp.solve(problem, grid, times, used, "density").density

    for s in (0.5, 1.0):
        found = lfp.sensitivity(lfp.Problem(s, 0.8, **terms), grid, times, ["s"], method)
        expected = extrapolated_slope(result, s, 0.002 if finer is None else 0.02, s == 1)
        assert distance(found.gradient[0], expected) < tolerance, s


@thorough
def test_the_sensitivity_to_gamma_is_an_error_of_first_order():
    problem = lfp.Problem(0.6, 1.0, WAVE)
    long, short = (
        lfp.sensitivity(problem, RING, [0.5], ["s", "gamma"], lfp.MicroMacro(dt)).gradient
        for dt in (0.004, 0.002)
    )
    assert distance(long.sel(parameter="s"), short.sel(parameter="s")) < 0.02
    assert distance(long.sel(parameter="gamma"), 2 * short.sel(parameter="gamma")) < 0.02


def test_any_result_can_be_differentiated():
    def found(of, times=(0.1, 0.3)):
        return lfp.sensitivity(ESCAPE, SLAB, times, ["t", "loss"], LIMIT, of)

    solution = lfp.solve(ESCAPE, SLAB, [0.1, 0.3], LIMIT, "density")
    escaped, mass = found("escaped"), found(lfp.diagnostics.mass)
    assert (escaped.value.dims, mass.value.dims) == (("t", "end"), ("t",))
    assert distance(escaped.gradient.sel(parameter="t"), solution.escape_rate) < 1e-5
    assert distance(mass.gradient.sel(parameter="loss"), -mass.t * mass.value) < 1e-6


@thorough
def test_a_function_that_needs_f_gets_it():
    found = lfp.sensitivity(
        lfp.Problem(0.6, 1.0, WAVE), RING, [0.5], "eps", LIMIT, lambda z: z.f[-1]
    )
    assert found.gradient.dims == ("parameter", "x", "v")
    assert abs(found.gradient).max() == 0 < found.value.min()


def test_a_function_of_keywords_has_its_own_parameters():
    def problem(rate, t):
        return dataclasses.replace(ESCAPE, noise=lambda x: rate * t + 0 * x)

    found = lfp.sensitivity(problem, SLAB, "exit_time", {"rate": 2.0, "t": 3.0}, LIMIT)
    assert distance(found.gradient, -found.value.item() / np.array([2, 3])) < 1e-6
    assert found.gradient_units[0] == "s per unit of rate"


@thorough
def test_an_array_of_parameters_takes_reverse_mode():
    z = np.linspace(-1, 1, 12)

    def problem(heights):
        return dataclasses.replace(ESCAPE, noise=lambda x: jnp.polyval(heights, x))

    heights = np.append(0 * z[1:], 2.0)
    found = lfp.sensitivity(problem, SLAB, "exit_time", {"heights": heights}, LIMIT)
    assert found.parameter[-1] == "heights[11]"
    assert found.gradient[-1] == pytest.approx(-found.value.item() / 2, rel=1e-5)
    plt.close(lfp.plot.sensitivity(found))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": ["nois"]}, "Did you mean 'noise'"),
        ({"parameters": []}, "must be like"),
        ({"parameters": ["s", "s"]}, "a name twice"),
        ({"parameters": ["gamma"]}, "gamma belongs to MicroMacro"),
        ({"parameters": {"lx": 2.0}}, "the grid make it 1"),
        ({"parameters": ["t"], "times": "steady"}, "needs saved times"),
        ({"order": 3}, "must be 1 or 2"),
        ({"of": "entropy"}, "a function of the solution, or one of density"),
        ({"of": "lost"}, "do not give it"),
        ({"method": lfp.Particles(100, 0.1)}, "Particles cannot take .* sensitivity"),
    ],
)
def test_bad_input_names_its_cause(options, words):
    arguments = {"times": [0.1], "parameters": ["s"], "method": LIMIT} | options
    with pytest.raises((TypeError, ValueError), match=words):
        lfp.sensitivity(ESCAPE, SLAB, **arguments)


def test_the_figure_has_a_panel_for_each_derivative_with_its_unit():
    found = lfp.sensitivity(ESCAPE, SLAB, [0.1, 0.3], ["s", "lx"], LIMIT)
    figure = lfp.plot.sensitivity(found, "$5 or $6")
    labels = [ax.get_ylabel() for ax in figure.axes]
    assert labels == ["ρ [1/m]", "∂ρ/∂s [1/m]", "∂ρ/∂lx [(1/m)/(m)]"]
    np.testing.assert_array_equal(figure.axes[2].lines[1].get_ydata(), found.gradient[1, 1])
    plt.close(figure)


@thorough
def test_the_command_writes_what_python_gives(command):
    file, limit = str(ROOT / "examples" / "sensitivity.toml"), "method.name=DiffusionLimit"
    code, printed, _ = command("sensitivity", file, "--set", limit, "-o", "a.nc")
    assert (code, "in noise: -" in printed) == (0, True)
    start = lfp.Problem(
        0.75, 0.1, lambda x, v: jnp.exp(-40 * (x - 0.4) ** 2 - v**2), boundary="absorbing"
    )
    expected = lfp.sensitivity(
        start, lfp.Grid(100, lx=1.0), [0.1, 0.3, 1], ["s", "noise", "lx"], LIMIT
    )
    assert distance(xarray.load_dataset("a.nc").gradient, expected.gradient) < 1e-10
    assert command("plot", "a.nc")[0] == 0
    with pytest.raises(ValueError, match="holds a sensitivity"):
        lfp.load("a.nc")

    code, printed, _ = command(
        "sensitivity", file, "--set", limit, "--set", "sensitivity.of=exit_time"
    )
    assert (code, "mean exit time" in printed) == (0, True)
    assert (
        "Did you mean"
        in command("sensitivity", file, "-o", "b.nc", "--set", "sensitivity.parameters=['nois']")[2]
    )
