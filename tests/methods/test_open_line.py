"""The density and f on the open line, against quadrature, closed forms and particles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import dblquad, quad
from scipy.special import gamma
from scipy.stats import levy_stable, multivariate_normal

import jaxlfp as lfp
from benchmarks.linear import Case
from tests.common import cases, distance, inaccurate, smoke, thorough

GRID = lfp.Grid(96, 32, lx=9.0)
OFFSETS = np.array([-300.0, -8, -2, -0.6, -0.1, 0, 0.03, 0.4, 1.5, 5, 40])  # In widths.


def problem(case, mass=1.0, initial=None):
    """The case with a trap and skew however small, so that all share one compilation."""

    def bell(x):
        return (
            mass * np.exp(-(((x - case.at) / case.size) ** 2) / 2) / np.sqrt(2 * np.pi) / case.size
        )

    start = lfp.Gaussian(bell if case.size else lfp.Point(case.at, mass), case.drift, case.width)
    stiffness = case.stiffness or 1e-150
    return lfp.Problem(
        case.s,
        initial=start if initial is None else initial,
        force=lfp.Harmonic(stiffness, case.force / stiffness),
        friction=case.friction,
        noise=case.noise,
        skew=case.skew or 1e-100 * (case.s != 0.5),
        boundary="open",
    )


def solve(case, grid=GRID, method=None, **options):
    return lfp.solve(problem(case, **options), grid, [case.t], method, "density")


def around(case):
    """Points around the peak, which skew moves far near s = ½."""
    lean = case.jumps(1.0, 0.0).imag / case.scale() ** (2 * case.s - 1)
    return case.centre()[0] + lean + case.scale() * OFFSETS


def error(case, **options):
    x = around(case)
    return distance(solve(case, **options).density_at(x)[0], case.projection(x))


@thorough
@pytest.mark.parametrize(
    ("case", "values"),
    [
        (Case(2, 0.6), [0.18004417882, 0.25384178274, 0.01797988940]),
        (Case(2, 0.35, 0.0, 0.4, drift=0.5), [0.04316639777, 0.23498804826, 0.02374121590]),
        (
            Case(2, 0.8, 3.0, 2.0, 0.7, force=1.5, size=0.2, width=1.0),
            [0.10478470813, 0.37932997234, 0.01544026614],
        ),
        (
            Case(5, 0.7, 0.4, 0.3, -1.0, stiffness=2.0, at=1.0),
            [0.06000978803, 0.72246962470, 0.00310300704],
        ),
    ],
)
def test_reference_values(case, values):
    found = solve(case, lfp.Grid(256, lx=3.0) if case.size else GRID).density_at([-1.0, 0.5, 4.0])
    np.testing.assert_allclose(found[0], values, atol=1e-11, rtol=0)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda power: 10**power)


@smoke
@given(
    s=st.floats(0.2, 1).filter(lambda s: abs(s - 0.5) > 0.01),
    friction=st.just(0.0) | powers_of_ten(-10, 10),
    stiffness=st.just(0.0) | powers_of_ten(-4, 3),
    skew=st.sampled_from([-1.0, 1.0]) | st.floats(-1, 1),
    width=st.just(0.0) | powers_of_ten(-2, 1),
)
def test_the_density_of_any_point_release(s, friction, stiffness, skew, width):
    drag = 1 + friction
    numbers = {"force": 2 * drag, "stiffness": stiffness * drag, "at": 3.0, "drift": -drag}
    case = Case(1.7, s, friction, drag ** (2 * s), skew, width=width * drag, **numbers)
    assert error(case) < 1e-10


@pytest.mark.parametrize("s", cases([0.2, 1.0], [0.5]))
@pytest.mark.parametrize(
    ("t", "friction", "stiffness"),
    [
        (1e-9, 1.0, 0.0),
        (1e10, 1.0, 0.0),
        (1e10, 1.0, 1e-9),
        (1e10, 1.0, 3.0),
        (3.0, 2.0, 1.0),
        (3.0, 2.0, 1 + 1e-13),
        (50.0, 2.0, 1 - 1e-9),
        (300.0, 0.0, 4.0),
        (np.pi, 0.0, 1.0),
    ],
    ids="early late creeping settled critical above below undamped focus".split(),  # noqa: SIM905
)
def test_the_edges_of_each_regime(s, t, friction, stiffness):
    assert error(Case(t, s, friction, 0.7, 1.0 * (s != 0.5), stiffness=stiffness)) < 1e-10


@pytest.mark.parametrize("s", [0.4999, 0.50001])
def test_skew_next_to_a_half(s):
    assert error(Case(40.0, s, 0.02, 0.05, 0.6)) < 1e-9


@thorough
@pytest.mark.parametrize("s", [0.2, 0.45, 0.7, 0.9, 0.99])
@pytest.mark.parametrize("size", [0.0, 0.6])
def test_the_tail_at_ten_thousand_widths(s, size):
    case = Case(2.0, s, 0.5, 0.8, skew=0.6, size=size, width=size)
    x = 1e4 * case.scale() * np.array([-1.0, 1.0])
    # One jump explains the far tail, and for small s the next terms of the series matter too.
    jumps, n = case.jumps(1.0, 0.0), np.arange(1, 9)[:, None]
    turned = np.where(x > 0, jumps, jumps.conjugate()) * np.exp(1j * np.pi * s)
    terms = gamma(2 * s * n + 1) / gamma(n + 1) * (-turned / np.abs(x) ** (2 * s)) ** n
    expected = -terms.imag.sum(0) / (np.pi * np.abs(x))
    np.testing.assert_allclose(solve(case).density_at(x)[0], expected, rtol=2e-4)


@thorough
@pytest.mark.parametrize("t", [0.0, 1e-3, 0.7, 1e6])
def test_a_density_in_the_window(t):
    case = Case(t or 1e-300, 0.35, 0.5, 0.8, -0.9, 1.0, 0.8, at=2.0, drift=3.0, size=0.6, width=0.4)
    solution = lfp.solve(problem(case), GRID, [t], save="density")
    assert distance(solution.density[0, ::8], case.projection(GRID.x[::8])) < 1e-11
    assert lfp.diagnostics.mass(solution)[0] == pytest.approx(1, abs=1e-12)


def bell_in_x_and_v(case):
    law = multivariate_normal([case.at, case.drift], np.diag([case.size, case.width]) ** 2)
    return lambda x, v: law.pdf(np.stack(np.broadcast_arrays(x, v), axis=-1))


@thorough
@pytest.mark.parametrize("t", [0.01, 2.5])
def test_any_function_of_x_and_v(t):
    case = Case(t, 0.6, 0.5, 0.8, 0.5, 1.0, 0.8, at=-2.0, drift=2.0, size=0.6, width=0.7)
    assert error(case, initial=bell_in_x_and_v(case)) < 1e-10


@thorough
def test_releases_that_are_far_apart_add_up():
    near = Case(2.0, 0.7, at=0.5, size=0.6, width=1.0)
    far = [Case(2.0, 0.7, at=1e7, drift=drift) for drift in (-1e3, 1e3)]
    start = problem(near).initial + lfp.Beams(lfp.Point(1e7, 4.0), [-1e3, 1e3], width=0.0)
    x = np.concatenate([around(case) for case in (near, *far)])
    expected = near.projection(x) + 2 * sum(case.projection(x) for case in far)
    assert distance(solve(near, initial=start).density_at(x)[0], expected) < 1e-9


@thorough
def test_the_scaled_equation_is_the_periodic_one_in_a_large_box():
    start = lfp.LocalEquilibrium(lambda x: np.exp(-(x**2)), drift=0.5)
    grid, numbers = lfp.Grid(256, lx=20.0), {"friction": 2.0, "noise": 0.7, "skew": 0.4}
    line, box = (
        lfp.solve(
            lfp.Problem(0.9, 0.3, start, 0.6, boundary=kind, **numbers), grid, [1.0], save="density"
        )
        for kind in ("open", "periodic")
    )
    images = line.density_at(np.asarray(grid.x)[::16, None] + 40.0 * np.arange(-2000, 2001))
    assert distance(images[0].sum(-1), box.density[0, ::16]) < 1e-9


@thorough
@pytest.mark.parametrize("bin_width", [1e-4, 0.3, 50.0, 1e9])
def test_bin_averages(bin_width):
    case = Case(2.0, 0.5, 0.5, 0.8, force=1.0, drift=1.0)
    centre, scale, x = case.centre()[0], case.scale(), around(case)
    edges = [(x + side * bin_width / 2 - centre) / scale for side in (-1, 1)]
    expected = np.arctan2(bin_width / scale, 1 + edges[0] * edges[1]) / (np.pi * bin_width)
    assert distance(solve(case).density_at(x, bin_width)[0], expected) < 1e-10


@thorough
def test_the_mass_in_the_window_needs_no_cells():
    case = Case(2.0, 0.5, noise=1e-3, at=8.999)
    share = np.diff(np.arctan((np.array([-9, 9]) - case.at) / case.scale()))[0] / np.pi
    found = lfp.diagnostics.summary(solve(case, mass=3.0))
    assert {name: float(values[0]) for name, values in found.items()} == pytest.approx(
        {"mass": 3.0, "mass_in_window": 3 * share}, rel=1e-11
    )


@pytest.mark.parametrize("stiffness", [0.0, 1.3])
def test_the_diffusion_limit_is_exact_at_a_vanishing_eps(stiffness):
    numbers = {"friction": 2.0, "noise": 3.0, "skew": -0.8, "boundary": "open"}
    start = lfp.Gaussian(lfp.Point(1.0), width=0.0)
    small = lfp.Problem(0.35, 1e-20, start, lfp.Harmonic(stiffness, 0.5), **numbers)
    limit, exact = (
        lfp.solve(small, GRID, [1.5], method, "density") for method in (lfp.DiffusionLimit(), None)
    )
    assert distance(limit.density, exact.density) < 1e-11


@thorough
def test_the_fractional_advection_dispersion_equation():
    start = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    aquifer = lfp.Problem(0.8, initial=start, force=0.2, noise=0.05, skew=0.9, boundary="open")
    solution = lfp.solve(aquifer, GRID, [20.0], lfp.DiffusionLimit(), throw=False)
    expected = levy_stable.pdf(GRID.x, 1.6, 0.9, loc=4.0, scale=1.0)
    assert distance(solution.density[0], expected) < 1e-12
    thermal = lfp.equilibrium(GRID.v - 0.2, 0.8, noise=0.05, skew=0.9)
    assert distance(solution.f[0], expected[:, None] * np.asarray(thermal)) < 1e-12


@thorough
def test_particles_agree_on_the_sign_of_the_skew():
    case, count, steps = Case(2.0, 0.7, 0.8, 0.5, 0.9, force=0.3, stiffness=1.0), 20_000, 100
    rng, dt = np.random.default_rng(0), case.t / steps
    x, v = np.zeros((2, count))
    for _ in range(steps):
        x += v * dt / 2
        scale = (case.noise * dt) ** (1 / 1.4)
        jumps = levy_stable.rvs(1.4, case.skew, scale=scale, size=count, random_state=rng)
        v += (case.force - case.stiffness * x - case.friction * v) * dt + jumps
        x += v * dt / 2
    counts, edges = np.histogram(x, np.linspace(-3, 5, 17))

    def chi_squared(skew):
        solution = solve(dataclasses.replace(case, skew=skew))
        expected = count * 0.5 * np.asarray(solution.density_at(edges[:-1] + 0.25, 0.5)[0])
        return np.mean((counts - expected) ** 2 / expected)

    assert chi_squared(0.9) < 2.5 < 100 < chi_squared(-0.9)


@pytest.mark.parametrize(("metre", "second"), [(1e9, 1e3), (1 / 9.4607e15, 1 / 3.156e7)])
def test_one_answer_in_nanometres_and_light_years(metre, second):
    def density(metre, second):
        speed = metre / second
        numbers = {"stiffness": 2 / second**2, "at": metre, "drift": speed, "width": 0.2 * speed}
        case = Case(3 * second, 0.7, 0.4 / second, 0.3 * speed**1.4 / second, 0.8, **numbers)
        return metre * solve(case).density_at(metre * OFFSETS)

    assert distance(density(metre, second), density(1.0, 1.0)) < 1e-13


def covariance(case, scale):
    """Of x and v over their scales at s = 1, from the variances of three sums.

    Without the scales, the variance of x at a short time would be lost beside that of v.
    """
    xx, vv, both = (
        2 * case.jumps(*ray).real + case.widths(*ray) ** 2
        for ray in np.array([(1.0, 0.0), (0.0, 1.0), (1.0, 1.0)]) / scale
    )
    return [[xx, (both - xx - vv) / 2], [(both - xx - vv) / 2, vv]]


def f_around(case, initial=None):
    x, v = (case.centre()[i] + case.scale(*np.eye(2)[i]) * OFFSETS for i in (0, 1))
    return x, v, solve(case, initial=initial).f_at(x[:, None], v)[0]


@thorough
@pytest.mark.parametrize(
    "case",
    [
        Case(1e-6, 1.0, drift=10.0),
        Case(2.0, 1.0, 0.0, force=1.0, at=1e5),
        Case(1e9, 1.0, width=2.0),
        Case(2.0, 1.0, noise=1e-8, width=2.0),
        Case(4.0, 1.0, 0.2, stiffness=2.0, at=1.0, width=1.0),
        Case(4.0, 1.0, 0.2, 0.1, stiffness=2.0, at=1.0, size=0.6),
        Case(1.0, 1.0, 0.0, 0.0, at=1.0, size=0.6, width=1.0),
    ],
)
def test_f_of_brownian_motion(case):
    x, v, found = f_around(case)
    scale = np.array([case.scale(1.0, 0.0), case.scale(0.0, 1.0)])
    law = multivariate_normal(cov=covariance(case, scale), allow_singular=True)
    points = (np.stack(np.meshgrid(x, v, indexing="ij"), axis=-1) - case.centre()) / scale
    assert distance(found, law.pdf(points) / scale.prod()) < (1e-10 if case.noise != 1e-8 else 1e-6)


def f_by_polar_quadrature(case, x, v):
    """For a cold point, by one integral over directions: the radial one is a stable law's slope."""
    scale, index = np.array([case.scale(1.0, 0.0), case.scale(0.0, 1.0)]), 2 * case.s
    place = (np.array([x, v]) - case.centre()) / scale

    def integrand(w, angle):
        ray, radius = np.array([np.cos(angle), np.sin(angle)]), w ** (1 / index)
        exponent = 1j * radius * (ray @ place) - w * case.jumps(*(ray / scale))
        return np.exp(exponent).real * radius**2 / (index * w)

    value, slope = case.propagator()[:2, 1] / scale
    cusp = np.arctan2(-value, slope) % np.pi
    pieces = (
        dblquad(integrand, *ends, 0, 300, epsabs=1e-10) for ends in ((0, cusp), (cusp, np.pi))
    )
    return sum(piece[0] for piece in pieces) / (2 * np.pi**2 * scale.prod())


@thorough
@pytest.mark.parametrize(
    "case", [Case(1.5, 0.6, 0.7, skew=1.0), Case(3.0, 0.4, 0.3, skew=-0.3, stiffness=2.0)]
)
def test_f_of_a_cold_point_with_jumps(case):
    x, v, found = f_around(case)
    expected = f_by_polar_quadrature(case, x[4], v[6])
    assert abs(found[4, 6] - expected) < 1e-8 * found.max()


@thorough
@pytest.mark.parametrize(("t", "stiffness"), [(0.5, 0.0), (30.0, 0.0), (4.0, 2.0), (30.0, 0.01)])
def test_the_peak_of_f_for_a_very_fat_tail(t, stiffness):
    case = Case(t, 0.2, 0.5, 0.8, 0.3, stiffness=stiffness)
    scale = np.array([case.scale(1.0, 0.0), case.scale(0.0, 1.0)])
    value, slope = case.propagator()[:2, 1] / scale
    cusp = np.arctan2(-value, slope) % np.pi

    def radial(angle):
        return (gamma(5) / 0.4 * case.jumps(*([np.cos(angle), np.sin(angle)] / scale)) ** -5).real

    pieces = (quad(radial, *ends, epsabs=0, epsrel=1e-9) for ends in ((0, cusp), (cusp, np.pi)))
    expected = sum(piece[0] for piece in pieces) / (2 * np.pi**2 * scale.prod())
    assert float(solve(case).f_at(0.0, 0.0)[0]) == pytest.approx(expected, rel=1e-8, abs=0)


@thorough
@pytest.mark.parametrize("s", [0.48, 0.75])
@pytest.mark.parametrize(("t", "stiffness"), [(0.5, 0.0), (1e4, 0.0), (4.0, 2.0), (1e4, 0.01)])
def test_f_integrates_to_the_density(s, t, stiffness):
    case = Case(t, s, 0.5, 0.8, 0.7, stiffness=stiffness)
    solution, x = solve(case), around(case)[3:9]
    u = np.linspace(-24, 24, 1921)
    speed = case.scale(0.0, 1.0)
    lean = case.jumps(0.0, 1.0).imag / speed ** (2 * s - 1)
    f = solution.f_at(x[:, None], lean + 0.02 * speed * np.sinh(u))[0]
    summed = np.asarray(f) @ (0.02 * speed * np.cosh(u) * (u[1] - u[0]))
    assert distance(summed, case.projection(x)) < 1e-6


@thorough
@inaccurate  # So few velocities cannot integrate f.
def test_f_on_the_grid_from_a_function_is_that_from_its_profile():
    case = Case(1.0, 0.6, 0.5, 0.8, 0.5, 1.0, 0.8, at=-2.0, drift=2.0, size=0.6, width=0.7)
    function, profile = (
        lfp.solve(problem(case, initial=initial), GRID, [0.0, 1.0])
        for initial in (bell_in_x_and_v(case), None)
    )
    assert distance(function.f, profile.f) < 1e-9
    assert distance(function.f[0], bell_in_x_and_v(case)(GRID.x[:, None], GRID.v)) < 1e-9
    assert distance(profile.f_at(GRID.x[::3], GRID.v)[1], np.diag(profile.f[1, ::3])) < 1e-12


@thorough
def test_a_saved_solution_goes_on(tmp_path):
    case = Case(2.0, 0.7, 0.4, 0.3, -1.0, stiffness=2.0, at=1.0)
    lfp.save(solve(dataclasses.replace(case, t=0.5)), tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert loaded.boundary == loaded.to_xarray().boundary == "open"
    assert "stiffness = 2, centre = 0" in repr(loaded)
    assert error(case, initial=loaded) < 1e-12
    with pytest.raises(ValueError, match='only with boundary="open"'):
        lfp.solve(lfp.Problem(0.7, initial=loaded), GRID, [1.0])


@thorough
def test_a_run_goes_on_in_another_medium():
    # Without friction, a first second without noise only leaves the particles further on.
    first = lfp.solve(
        problem(Case(1.0, 0.9, 0.0, 0.0, width=1e-9, drift=2.0)), GRID, [1.0], save="density"
    )
    second = Case(1.5, 0.6, 0.4, 0.3, 0.5, stiffness=2.0, at=2.0, drift=2.0)
    later = lfp.solve(problem(second, initial=first), lfp.Grid(8), [2.5], save="density")
    assert distance(later.density[0], second.projection(later.x)) < 1e-12


NUMBERS = {
    **{"s": 0.7, "eps": 0.8, "friction": 0.9, "noise": 0.6, "skew": 0.5, "stiffness": 1.3},
    **{"centre": 0.4, "at": -0.3, "mass": 2.0, "drift": 0.7, "width": 0.3},
}


def observed(numbers, method, kind):
    n = dict(numbers)
    start = lfp.Gaussian(lfp.Point(n.pop("at"), n.pop("mass")), n.pop("drift"), n.pop("width"))
    trap = lfp.Harmonic(n.pop("stiffness"), n.pop("centre"))
    force, boundary = (trap(0.0, 0.0), "periodic") if kind == "periodic" else (trap, "open")
    changed = lfp.Problem(initial=start, force=force, boundary=boundary, **n)
    solution, x = lfp.solve(changed, lfp.Grid(64), [4.0], method, "density"), np.array([-1.0, 2.0])
    if kind == "f":
        return solution.f_at(x, x[::-1]).sum()
    return solution.density_at(x, 0.5 if kind == "bins" else None).sum()


@thorough
@pytest.mark.parametrize(
    ("method", "kind"),
    [(None, "density"), (None, "periodic"), (lfp.DiffusionLimit(), "bins")],
)
def test_gradients_in_every_number(method, kind):
    both = jax.jit(jax.value_and_grad(lambda numbers: observed(numbers, method, kind)))
    # The second has critical damping, and the third neither friction nor a trap to speak of.
    changes = [
        {},
        {"eps": 1.0, "friction": 2.0, "stiffness": 1.0},
        {"friction": 2e-4, "stiffness": 2e-4},
    ]
    for change in changes[: 2 if method else 3]:
        numbers = NUMBERS | change
        gradient = both(numbers)[1]
        size = max(abs(float(slope)) for slope in gradient.values())
        for name, value in numbers.items():
            f = [float(both(numbers | {name: value + n * 1e-4})[0]) for n in (-2, -1, 1, 2)]
            expected = np.dot([1, -8, 8, -1], f) / 12e-4
            assert float(gradient[name]) == pytest.approx(expected, abs=1e-7 * size), name


@thorough
def test_the_gradient_of_f():
    both = jax.jit(jax.value_and_grad(lambda numbers: observed(numbers, None, "f")))
    direction = dict(
        zip(NUMBERS, np.random.default_rng(0).normal(size=len(NUMBERS)).tolist(), strict=True)
    )
    slope = sum(float(value) * direction[name] for name, value in both(NUMBERS)[1].items())
    f = [
        both({k: v + n * 1e-4 * direction[k] for k, v in NUMBERS.items()})[0]
        for n in (-2, -1, 1, 2)
    ]
    assert slope == pytest.approx(np.dot([1, -8, 8, -1], f) / 12e-4, rel=1e-7)


@thorough
def test_a_sweep_marks_the_members_that_have_no_law():
    over = {"s": [0.5, 0.7], "skew": [0.0, 0.5], "force.stiffness": [2.0]}
    case = Case(2.0, 0.7, skew=0.5, stiffness=2.0)
    with pytest.warns(lfp.AccuracyWarning, match="1 of 4 members failed.*at s = 1/2"):
        swept = lfp.sweep(problem(Case(2.0, 0.6)), GRID, [2.0], over)
    assert distance(swept.density.values[1, 1, 0, 0, ::8], case.projection(GRID.x[::8])) < 1e-12
    assert (swept.boundary, swept.friction) == ("open", 1.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(Case(1.0, 0.7, noise=0.0)), "nothing has spread the Point"),
        (lambda: solve(Case(0.0, 0.7)), "Point has no density at t = 0"),
        pytest.param(
            lambda: solve(Case(1.0, 0.7)).density_at(0.0, -1.0), "bin_width = -1", marks=thorough
        ),
        pytest.param(
            lambda: solve(Case(1.0, 0.7, noise=0, width=1)).f_at(OFFSETS[:, None], OFFSETS),
            "has no f",
            marks=thorough,
        ),
        (lambda: solve(Case(1.0, 0.7), method=lfp.VelocityFourier()), "the open line. Use Exact"),
        (lambda: lfp.diagnostics.energies(solve(Case(1.0, 0.7))), "on the open line"),
        (
            lambda: lfp.solve(
                lfp.Problem(0.7, 1, lfp.Gaussian(), jnp.add, boundary="open"), GRID, 1
            ),
            "no default method for a force that changes in time together with the open line. "
            "Use Particles",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@thorough
def test_a_state_that_does_not_decay_is_refused():
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(lambda x: 1 + jnp.cos(x)), boundary="open")
    with pytest.raises(ValueError, match="edge of the window|outside the window"):
        lfp.solve(problem, lfp.Grid(512), [1.0], save="density")
