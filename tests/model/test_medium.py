"""Friction, noise, skew, uniform forces and point releases on the periodic domain."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import levy_stable

import jaxlfp as lfp
from benchmarks.linear import Case
from tests.common import SMALL, cases, distance, inaccurate, sine, thorough

NANOMETRE, LIGHT_YEAR = 1e-9, 9.4607e15


def wave(case, **changes):
    """The case on the periodic domain, from the density 1 + cos x."""
    start = lfp.Gaussian(lambda x: 1 + np.cos(x), case.drift, case.width)
    numbers = {name: getattr(case, name) for name in ("friction", "noise", "skew")}
    return lfp.Problem(case.s, 1.0, start, case.force or None, **numbers | changes)


def expected(case, x):
    return 1 + (case.transform(1.0) * np.exp(1j * np.asarray(x))).real


@given(
    s=st.floats(0.1, 1).filter(lambda s: abs(s - 0.5) > 0.01),
    friction=st.just(0.0) | st.floats(-12, 10).map(lambda power: 10**power),
    damping=st.just(0.0) | st.floats(0.1, 3),
    skew=st.floats(-1, 1).filter(bool),
    width=st.floats(0, 2),
)
def test_exact_density_for_any_friction_and_noise(s, friction, damping, skew, width):
    noise = damping * (1 + friction) ** (2 * s)
    case = Case(1.3, s, friction, noise, skew, force=0.7 * (1 + friction), drift=0.4, width=width)
    solution = lfp.solve(wave(case), SMALL, [case.t], save="density")
    assert distance(solution.density[0], expected(case, SMALL.x)) < 1e-12


@pytest.mark.parametrize("friction", [0.0, 1e-9, 0.0076, 0.0078, 2.0])
def test_the_transform_at_any_xi_on_both_sides_of_the_short_time_form(friction):
    case = Case(1.3, 0.35, friction, 0.4, skew=-0.8, force=0.7, drift=0.4, width=0.1)
    state = lfp.solve(wave(case), SMALL, [case.t], save="density").state
    xi = np.array([-30, -12, -10, -1.3, -0.5, -1e-9, 1e-9, 0.5, 10, 12, 30])
    with jax.numpy_dtype_promotion("standard"):
        found = np.asarray(jax.jit(lambda state: state(jnp.asarray(xi[None])))(state))
    first = np.exp(1j * SMALL.x[0].item()) / 2
    np.testing.assert_allclose(found[0], [case.transform(0.0, z) for z in xi], rtol=1e-11)
    np.testing.assert_allclose(found[1], [first * case.transform(1.0, z) for z in xi], rtol=1e-11)


@thorough
@pytest.mark.parametrize(("s", "friction"), [(0.7, 0.5), (0.35, 0.0), (0.48, 2.0)])
@inaccurate  # The nodes cannot integrate so distant a beam.
def test_f_of_a_fast_cold_beam_has_the_law_of_the_jumps(s, friction):
    case = Case(0.9, s, friction, 0.3, skew=0.9, force=4.0, drift=40.0)
    solution = lfp.solve(wave(case), SMALL, [case.t], save="density")
    v = case.centre()[1] + case.scale(0.0, 1.0) * np.array([-20, -1, 0, 0.5, 3, 15, 100])
    with jax.numpy_dtype_promotion("strict"):
        found = solution.f_at(SMALL.x[:, None], v)[0].mean(0)
    assert distance(found, case.projection(v, 0.0, 1.0)) < 1e-9


@thorough
@pytest.mark.parametrize(
    ("friction", "noise", "skew"),
    [(0.6, 1.7, 0.8), (0.0, 0.5, -1.0), (0.7, 0.0, 0.0), (0.0, 0.0, 0.0)],
)
def test_velocity_fourier_agrees_with_the_closed_form(friction, noise, skew):
    case = Case(0.5, 0.7, friction, noise, skew, force=0.8, drift=0.4, width=0.7)
    method = lfp.VelocityFourier(0.005)
    solution = lfp.solve(wave(case), SMALL, [case.t], method, "density")
    assert distance(solution.density[0], expected(case, SMALL.x)) < 1e-7


@thorough
@pytest.mark.parametrize(("friction", "noise"), [(0.6, 1.7), (0.0, 0.5), (0.7, 0.0)])
def test_velocity_fourier_gives_the_f_of_exact(friction, noise):
    problem = wave(Case(0.5, 0.8, friction, noise, 0.5, force=0.8, drift=0.4, width=0.9))
    exact, stepped = (
        lfp.solve(problem, SMALL, [0.5], method) for method in (None, lfp.VelocityFourier())
    )
    assert exact.method == "Exact"
    assert distance(stepped.f, exact.f) < 1e-4
    assert (exact.equilibrium is None) == (friction * noise == 0)


@pytest.mark.parametrize("force", cases([0.9], [lambda t, x: 0.9]))
def test_the_diffusion_limit_is_the_limit_of_exact(force):
    problem = lfp.Problem(0.7, 1e-9, sine, 0.9, friction=2.0, noise=3.0, skew=-0.6)
    case = Case(1.0, 0.7, 2e12, 3 * 1e12**1.4, -0.6, force=0.9e12)
    exact = 1 + (-1j * case.transform(1.0) * np.exp(1j * np.asarray(SMALL.x))).real
    changed = lfp.Problem(0.7, 1e-9, sine, force, friction=2.0, noise=3.0, skew=-0.6)
    limit = lfp.solve(changed, SMALL, [1.0], lfp.DiffusionLimit(), "density")
    assert distance(limit.density[0], exact) < (1e-7 if callable(force) else 1e-11)
    assert lfp.solve(problem, SMALL, [1.0], lfp.DiffusionLimit(), "density").steps == 0


def in_units(length, time, force=None, profile=False):
    """One problem with lengths and times in these units, and its grid."""
    speed = length / time

    def density(x):
        return 1 + np.sin(x * length)

    def function(x, v):
        return density(x) * np.exp(-((v * speed) ** 2) / 2) * speed / np.sqrt(2 * np.pi)

    start = lfp.Gaussian(density, width=1 / speed) if profile else function
    scaled = force and (lambda t, x: force(t * time, x * length) * time / speed)
    numbers = {"friction": 0.8 * time, "noise": 1.3 * time / speed**1.2}
    grid = lfp.Grid(16 if force else 8, 128, np.pi / length, 3 / speed)
    return lfp.Problem(0.6, 1.0, start, scaled, **numbers), grid


def trap(t, x):
    return -0.2 * jnp.sin(x) * jnp.cos(t)


@thorough
@pytest.mark.parametrize(
    ("method", "force"),
    [
        (lambda dt: lfp.Exact(), None),
        (lambda dt: lfp.VelocityFourier(), trap),
        (lambda dt: lfp.DiffusionLimit(), trap),
        (lfp.MicroMacro, None),
        (lfp.IMEX, None),
    ],
    ids=["Exact", "VelocityFourier", "DiffusionLimit", "MicroMacro", "IMEX"],
)
def test_every_method_gives_one_answer_in_any_units(method, force):
    def answer(length, time):
        problem, grid = in_units(length, time, force)
        solution = lfp.solve(problem, grid, [0.5 / time], method(0.0101 / time))
        entropy = lfp.diagnostics.relative_entropy(solution)
        return solution.density, solution.f * time / length, entropy * length

    assert max(map(distance, answer(NANOMETRE, 1e-3), answer(LIGHT_YEAR, 3e7))) < 1e-9


@thorough
@pytest.mark.parametrize("method", [lfp.MicroMacro(0.002), lfp.IMEX(0.002)])
def test_the_methods_on_the_velocity_grid_take_friction_and_noise(method):
    case = Case(0.5, 0.6, 0.8, 1.3, width=1.0)
    problem = lfp.Problem(
        0.6, 1.0, lambda x, v: sine(x, v / 2**0.5) / 2**0.5, friction=0.8, noise=1.3
    )
    found = lfp.solve(problem, SMALL, [0.5], method).density[0]
    assert distance(found, expected(case, SMALL.x - np.pi / 2)) < 1e-3


@pytest.mark.parametrize("method", cases([lfp.Exact()], [lfp.VelocityFourier(0.05)]))
def test_with_a_profile_the_density_does_not_depend_on_lv(method):
    problem = wave(Case(0.5, 0.7, 0.6, 1.7, 0.8, force=0.8, width=0.7))
    usual, odd = (
        lfp.solve(problem, lfp.Grid(8, lv=lv), [0.5], method, "density") for lv in (3.0, 1e-12)
    )
    np.testing.assert_array_equal(odd.density, usual.density)


@thorough
@pytest.mark.parametrize(("length", "profile"), [(NANOMETRE, False), (LIGHT_YEAR, True)])
def test_an_lv_in_the_wrong_units_matters_only_to_the_papers_schemes(length, profile):
    problem, grid = in_units(length, 1.0, profile=profile)
    right = lfp.solve(problem, grid, [0.5])
    wrong = lfp.solve(problem, dataclasses.replace(grid, lv=3.0), [0.5], throw=False)
    assert not wrong.report.errors
    assert distance(wrong.f_at(0.0, right.v), right.f_at(0.0, right.v)) < 1e-7
    with pytest.raises(ValueError, match="far from the thermal speed.*Use lv"):
        lfp.solve(problem, dataclasses.replace(grid, lv=3.0), [0.5], lfp.IMEX(0.01))


@thorough
def test_a_point_on_the_periodic_domain_is_the_sum_of_its_images():
    case = Case(2.0, 0.8, 1.0, 1.0, skew=0.5, force=0.3, at=2.5, drift=1.0)
    start = lfp.Gaussian(lfp.Point(2.5, mass=3.0), drift=1.0, width=0.0)
    problem, grid = lfp.Problem(0.8, initial=start, force=0.3, skew=0.5), lfp.Grid(32)
    waves = sum(
        case.transform(float(k)) * np.exp(1j * k * np.asarray(grid.x)) for k in range(1, 20)
    )
    found = lfp.solve(problem, grid, [2.0], save="density").density[0]
    assert distance(found, 3 * (1 + 2 * waves.real) / (2 * np.pi)) < 1e-13


@pytest.mark.parametrize("s", [0.2, 0.4, 0.49, 0.51, 0.75, 1.0])
@pytest.mark.parametrize("skew", [-1.0, 0.4])
def test_the_skewed_equilibrium(s, skew):
    case = Case(1e3, s, friction=2.0, noise=0.3, skew=skew)
    v = case.scale(0.0, 1.0) * (
        skew * np.tan(np.pi * s) + np.array([-30, -2, -0.3, 0.1, 1, 9, 300])
    )
    found = lfp.equilibrium(v, s, friction=2.0, noise=0.3, skew=skew)
    assert distance(found, case.projection(v, 0.0, 1.0)) < 1e-11


def test_skew_has_the_sign_that_scipy_gives_it():
    v = np.array([-3.0, -1.0, -0.5, 0.5, 1.0, 3.0, 20.0])
    scipys = levy_stable.pdf(v, 1.5, 0.7, scale=1.5 ** (-1 / 1.5))
    assert distance(lfp.equilibrium(v, 0.75, skew=0.7), scipys) < 1e-12


@thorough
def test_local_equilibrium_is_that_of_the_problem_and_stays():
    numbers = {"friction": 2.0, "noise": 0.9, "skew": -0.7}
    problem = lfp.Problem(0.7, initial=lfp.LocalEquilibrium(), **numbers)
    solution = lfp.solve(problem, lfp.Grid(1), [0.0, 0.4])
    assert distance(solution.f[:, 0], lfp.equilibrium(solution.v, 0.7, **numbers)) < 1e-10
    assert lfp.diagnostics.distance_to_equilibrium(solution).max() < 1e-9


def test_a_result_keeps_its_numbers_and_units(tmp_path):
    case = Case(1.3, 0.7, 0.6, 1.7, 0.8, force=0.8, width=0.7)
    problem = wave(case, units={"x": "m", "t": "s"})
    solution = lfp.solve(problem, SMALL, [0.5], save="density")
    lfp.save(solution, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert (
        loaded.describe()
        == "s = 0.7, eps = 1, friction = 0.6, noise = 1.7, skew = 0.8, force = 0.8"
    )
    assert loaded.to_xarray().identical(solution.to_xarray())
    assert loaded.to_xarray().v.units == "m/s"
    later = lfp.Problem(0.7, 1.0, loaded, 0.8, friction=0.6, noise=1.7, skew=0.8)
    found = lfp.solve(later, SMALL, [case.t], save="density").density[0]
    assert distance(found, expected(case, SMALL.x)) < 1e-13


@thorough
def test_a_problem_that_is_traced_whole_is_refused_only_for_its_values():
    def density(problem):
        return lfp.solve(problem, SMALL, [0.1], lfp.IMEX(0.01), throw=False).report

    plain = lfp.Problem(0.6, 1.0, lfp.Gaussian())
    assert not jax.jit(density)(plain).errors
    skewed = lfp.Problem(0.6, 1.0, lfp.Gaussian(), skew=0.5)
    assert jax.jit(density)(skewed).errors[0].startswith("IMEX cannot take skew. Use Exact()")


POINT = lfp.Gaussian(lfp.Point())


def solve(method=None, initial=sine, times=(1.0,), s=0.7, **numbers):
    return lfp.solve(lfp.Problem(s, initial=initial, **numbers), SMALL, times, method)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(friction=-1), ValueError, "friction = -1, but it must be finite and at"),
        (lambda: solve(noise=-0.1), ValueError, "noise = -0.1"),
        (lambda: solve(skew=1.01), ValueError, r"skew = 1.01, but it must be in \[−1, 1\]"),
        (lambda: solve(s=0.5, skew=0.2), ValueError, r"skew = 0.2 at s = 1/2.*tan\(πs\)"),
        (lambda: lfp.equilibrium(0.0, 0.5, skew=1), ValueError, "at s = 1/2"),
        (lambda: lfp.equilibrium(0.0, 0.5, friction=0), ValueError, "no equilibrium"),
        (lambda: solve(skew=lambda x: 1), TypeError, "skew = .*one real number"),
        (lambda: solve(force=np.nan), ValueError, "force = nan"),
        (lambda: solve(force=[1.0, 2.0]), ValueError, "force has 2 components"),
        (lambda: solve(force=[1.0] * 4), TypeError, "a number, a vector, a Harmonic"),
        (lambda: lfp.Harmonic(-1.0), ValueError, "stiffness = -1"),
        (lambda: lfp.Gaussian(width=-1), ValueError, "width = -1"),
        (lambda: lfp.Problem(0.7), TypeError, "initial is missing"),
        (lambda: solve(initial=lfp.Point()), TypeError, r"Gaussian\(Point"),
        (lambda: solve(initial=POINT, times=[0, 1]), ValueError, "Point has no density at t = 0"),
        (lambda: solve(boundary="wall"), ValueError, "boundary = 'wall'"),
        (lambda: solve(units={"y": "m"}), TypeError, "units = .*x, t, v, density"),
        (lambda: solve(lfp.IMEX(0.1), skew=0.5), ValueError, "IMEX cannot take skew. Use Exact"),
        (lambda: solve(lfp.MicroMacro(0.1), noise=0), ValueError, "cannot take noise = 0"),
        (lambda: solve(lfp.DiffusionLimit(), friction=0), ValueError, "cannot take friction = 0"),
        (lambda: solve(lfp.VelocityFourier(), POINT), ValueError, "cannot take a Point"),
        (
            lambda: solve(lfp.Exact(), force=lfp.Harmonic(1.0)),
            ValueError,
            "Harmonic on a periodic domain. Use VelocityFourier",
        ),
        (
            lambda: solve(initial=POINT, force=lfp.Poisson()),
            ValueError,
            "No method takes Poisson together with a Point",
        ),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@thorough
@pytest.mark.parametrize("method", [lfp.Exact(), lfp.VelocityFourier(), lfp.IMEX(0.1)])
def test_a_cold_beam_has_no_f_at_first(method):
    with pytest.raises(ValueError, match="cold beam"):
        solve(method, lfp.Gaussian(width=0.0), [0.0, 1.0])


def test_a_method_that_knows_only_the_papers_scaling_refuses_another():
    class Old(lfp.Exact):
        scope = type(lfp.Exact.scope)()

    with pytest.raises(ValueError, match="Old cannot take friction or noise other than 1"):
        solve(Old(), noise=2.0)


@thorough
def test_a_density_from_velocity_fourier_cannot_go_on_with_less_friction():
    method = lfp.VelocityFourier(0.05)
    first = lfp.solve(wave(Case(0.5, 0.7, width=0.7)), SMALL, [0.5], method, "density")
    with pytest.raises(ValueError, match="only what its density needed.*smaller friction"):
        lfp.solve(lfp.Problem(0.7, initial=first, friction=0.5), SMALL, [1.0], method, "density")


def test_reverse_mode_in_the_friction_and_the_noise():
    def density(friction, noise):
        problem = wave(Case(1.0, 0.7, width=1.0), friction=friction, noise=noise)
        return lfp.solve(
            problem, SMALL, [1.0], lfp.DiffusionLimit(), "density", throw=False
        ).density[0, 3]

    # The wave is cos x · exp(−noise/friction^1.4).
    rate = 3 / 2**1.4
    slope = np.cos(SMALL.x[3]) * np.exp(-rate) * rate
    found = jax.jit(jax.grad(density, (0, 1)))(2.0, 3.0)
    np.testing.assert_allclose(found, [1.4 * slope / 2, -slope / 3], rtol=1e-13)
