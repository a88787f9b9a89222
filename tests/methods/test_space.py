"""Two and three dimensions, and magnetic fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from scipy import integrate, special

import jaxlfp as lfp
from benchmarks.gyration import Flight
from tests.common import cases, distance, smoke, thorough

PLANE, BOX = lfp.Grid((8, 8)), lfp.Grid((8, 8, 8))
WINDOW = lfp.Grid((6, 5), lx=(3.0, 2.0))
AT, DRIFT = np.array([0.3, -0.2, 0.1]), np.array([1.0, 0.4, -0.7])


def problem_for(flight, initial, boundary="periodic"):
    push = np.array(flight.push[: flight.ndim])
    force = lfp.Harmonic(flight.stiffness, push / flight.stiffness) if flight.stiffness else push
    numbers = {"friction": flight.friction, "noise": flight.noise, "boundary": boundary}
    return lfp.Problem(
        flight.s,
        flight.eps,
        initial,
        force,
        magnetic=np.float64(flight.magnetic) if flight.magnetic or not flight.stiffness else 0,
        **numbers,
    )


def release(ndim=2, width=0.0):
    return lfp.Gaussian(lfp.Point(AT[:ndim]), DRIFT[:ndim], width)


def sample(seed, ndim):
    """s from 0.3 to 1, Ω/ν up to 1e3 in either sense, and ε down to 1e-8."""
    chance = np.random.default_rng(seed)
    s, friction = min(chance.uniform(0.3, 1.1), 1), 10 ** chance.uniform(-1, 0.5)
    ratio = (
        [0, 1, 1, 1][seed % 4]
        * chance.choice([-1, 1])
        * 10 ** [chance.uniform(-1, 2.5), 3][seed % 8 == 7]
    )
    eps = 10 ** chance.uniform(*[(-1.5, 0.3), (-8, -2)][seed % 3 == 0])
    # The noise is such that the spread across the field, or else along it, is near 1.
    noise = 0.3 * (friction * np.hypot(1, ratio * (seed % 2))) ** (2 * s)
    return Flight(ndim, s, eps, friction, noise, ratio * friction, push=(0.3, -0.5, 0.2))


@smoke
def test_the_reference_values():
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), drift=(1.0, 0.0), width=0)
    problem = lfp.Problem(0.7, 1.0, start, (0.0, 0.0), friction=0.5, magnetic=3.0, boundary="open")
    found = lfp.solve(problem, WINDOW, [2.0]).density_at([[0, 0, 3], [0, 1, -2]])[0]
    np.testing.assert_allclose(
        found, [0.24435354333, 0.05686924419, 0.00166399978], atol=1e-10, rtol=0
    )

    ripple = lfp.Gaussian(lambda x: jnp.cos(x[0] + 2 * x[1] + x[2]), (0, 0, 0), 0.5)
    problem = lfp.Problem(0.6, 1.0, ripple, (0, 0, 0), friction=0.5, noise=0.3, magnetic=3.0)
    solution = lfp.solve(problem, BOX, [1.5])
    assert distance(solution.density[0], 0.47898306477 * ripple.density(BOX.x)) < 5e-11


@pytest.mark.parametrize(
    ("ndim", "seed"),
    cases(
        [(3, n) for n in range(6)], [*((3, n) for n in range(6, 24)), *((2, n) for n in range(8))]
    ),
)
def test_periodic_modes_against_quadrature(ndim, seed):
    flight, grid = sample(seed, ndim), [PLANE, BOX][ndim - 2]
    waves = np.array([[1, 0, 0], [1, -2, 1], [0, 1, 2]])[:, :ndim]
    start = lfp.Gaussian(
        lambda x: jnp.cos(jnp.tensordot(1.0 * waves, x, 1)).sum(0), DRIFT[:ndim], 0.6
    )
    solution = lfp.solve(problem_for(flight, start), grid, [0.7])
    factors = [flight.mode(k, 0.7, DRIFT[:ndim], 0.6) for k in waves]

    def expected(x):
        return np.tensordot(factors, np.exp(1j * np.tensordot(waves, x, 1)), 1).real

    assert np.abs(solution.density[0] - expected(np.asarray(grid.x))).max() < 1e-10
    assert abs(solution.density_at(7 * AT[:ndim])[0] - expected(7 * AT[:ndim])) < 1e-10


@pytest.mark.parametrize(
    ("ndim", "seed"),
    cases([(2, n) for n in range(1, 4)], [*((2, n) for n in range(4, 20)), (3, 0), (3, 4)]),
)
def test_a_point_in_open_space_against_quadrature(ndim, seed):
    flight, width = sample(seed, ndim), 0.5 * (seed % 2)
    grid = WINDOW if ndim == 2 else lfp.Grid((3, 3, 3))
    solution = lfp.solve(problem_for(flight, release(ndim, width), "open"), grid, [0.7])
    memory, reach, shift = flight.carried(0.7)
    scale = flight.exponent(np.eye(ndim)[0], 0.7)[0] ** (0.5 / flight.s)
    points = (memory @ AT[:ndim] + reach @ DRIFT[:ndim] + shift)[:, None] + scale * DRIFT[
        :ndim, None
    ] * [0, 0.5, 8]
    expected = [flight.cloud(x, 0.7, AT[:ndim], DRIFT[:ndim], width) for x in points.T]
    assert distance(solution.density_at(points)[0], expected) < 1e-8
    assert np.abs(solution.density - solution.density_at(grid.x)).max() < 1e-12 * expected[0]


@thorough
@pytest.mark.parametrize(
    "flight",
    [
        Flight(3, 0.6, 1.0, 0.5, 0.3, 3.0),
        Flight(3, 0.3, 0.3, 0.0, 1.0, 9.0),
        Flight(3, 0.8, 0.01, 1.0, 1.0, -20.0),
    ],
)
def test_a_column_along_the_field(flight):
    cold = lfp.Gaussian(lfp.Point((0, 0, 0)), (0, 0, 0), 0)
    solution = lfp.solve(problem_for(flight, cold, "open"), lfp.Grid((3, 3, 3)), [1.5])
    widths = flight.exponent(np.eye(3), 1.5) ** (0.5 / flight.s)
    points = widths[:, None] * np.array([[0, 0.2, 0.1], [0, 0.1, 0], [0, 0.1, 0.3]])
    expected = [flight.column(np.hypot(x, y), z, 1.5) for x, y, z in points.T]
    assert distance(solution.density_at(points)[0], expected) < 1e-8


@thorough
@pytest.mark.parametrize(
    ("flight", "t"),
    [
        (Flight(2, 0.7, 1.0, 0.5, 0.4, 2.0, push=(0.3, 0.1)), 1.5),
        (Flight(2, 0.3, 1.0, 0.5, 0.01, 2.0), 0.05),
        (Flight(2, 0.7, 0.5, 0.3, 0.4, -2.0, 3.0, (0.9, -0.3)), 2.5),
        (Flight(2, 0.4, 1.0, 0.02, 0.05, 0.0, 9.0), 60.0),
        (Flight(2, 0.9, 1.0, 2.0, 0.4, 0.0, 1.0), 40.0),
        (Flight(3, 0.6, 1.0, 0.4, 0.3, 0.0, 2.0, (0.4, 0, -0.6)), 2.0),
    ],
    ids=["pushed", "barely spread", "turned in a trap", "ringing", "critical", "3D trap"],
)
def test_a_blob_in_open_space(flight, t):
    d = flight.ndim

    def blob(x):
        return jnp.exp(-jnp.sum((x.T - AT[:d]).T ** 2, 0) / 0.5) / (np.pi / 2) ** (d / 2)

    grid = lfp.Grid((32,) * d, lx=3.6)
    solution = lfp.solve(problem_for(flight, lfp.Gaussian(blob, DRIFT[:d], 0.3), "open"), grid, [t])
    peak = np.unravel_index(solution.density[0].argmax(), grid.shape)
    points = np.stack([grid.x[:, *peak], grid.x[:, *(3,) * d], 20 * DRIFT[:d]])
    expected = [flight.cloud(x, t, AT[:d], DRIFT[:d], 0.3, size=0.5) for x in points]
    found = [
        solution.density[0][peak],
        solution.density[0][(3,) * d],
        solution.density_at(points[2])[0],
    ]
    assert distance(found, expected) < 1e-8
    assert lfp.diagnostics.mass(solution)[0] == pytest.approx(1, abs=1e-9)


def test_the_sense_of_gyration_and_the_drift_across_the_field():
    # A positive Ω turns clockwise, and E × ẑ points to −y for E along x.
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), (1.0, 0.0), 0.0)
    for force, t, centre in [
        ((0.0, 0.0), np.pi / 6, (1 / 3, -1 / 3)),
        ((0.6, 0.0), 4 * np.pi, (0, -0.8 * np.pi)),
    ]:
        problem = lfp.Problem(
            1.0, 1.0, start, force, friction=0, noise=0.01, magnetic=3.0, boundary="open"
        )
        around = np.array(centre)[:, None] + [[0.01, -0.01, 0], [0, 0, 0.01]]
        density = lfp.solve(problem, WINDOW, [t]).density_at(around)[0]
        assert density.min() > 1
        assert np.ptp(density) < 1e-9 * density[0]


@pytest.mark.parametrize("method", cases([], [lfp.Exact(), lfp.DiffusionLimit()]))
def test_one_coordinate_is_the_line(method):
    def profiles(x_of, vector):
        wave = lfp.LocalEquilibrium(lambda x: 1 + jnp.sin(x_of(x)) / 2, vector(0.4))
        return wave + lfp.Beams(
            lambda x: jnp.cos(2 * x_of(x)) ** 2, vector(np.array([-1.0, 2.0])), 0.3
        )

    def along_z(value):
        return np.stack([0 * value + 0.3, 0 * value, value])

    line = lfp.Problem(0.45, 0.6, profiles(lambda x: x, lambda v: v), 0.7, friction=0.8)
    space = lfp.Problem(
        0.45, 0.6, profiles(lambda x: x[2], along_z), (1.0, 0, 0.7), friction=0.8, magnetic=2.0
    )
    times = [0.0, 0.4, 3.0]
    expected = lfp.solve(line, lfp.Grid(12), times, method, "density").density
    found = lfp.solve(space, lfp.Grid((1, 2, 12)), times, method).density
    assert distance(found, np.broadcast_to(expected[:, None, None], found.shape)) < 1e-12


@thorough
@pytest.mark.parametrize(
    ("force", "ndim"), [((0.4, 0.1, -0.3), 3), (lfp.Harmonic(1.5, (0.2, 0.1)), 2)]
)
def test_exact_meets_the_limit(force, ndim):
    problem = lfp.Problem(
        0.6, 1e-8, release(ndim), force, friction=0.7, magnetic=2.0, boundary="open"
    )
    grid = lfp.Grid((4,) * ndim, lx=1.0)
    exact, limit = (lfp.solve(problem, grid, [0.9], m) for m in (lfp.Exact(), lfp.DiffusionLimit()))
    assert distance(exact.density, limit.density) < 1e-7


@thorough
def test_a_periodic_point_is_the_sum_of_its_images():
    problem = lfp.Problem(1.0, 1.0, release(), magnetic=1.0)
    grid = lfp.Grid((48, 32), lx=(3.0, 2.0))
    shifts = np.stack(np.meshgrid(6.0 * np.arange(-2, 3), 4.0 * np.arange(-2, 3)))
    unbounded = lfp.Problem(1.0, 1.0, release(), magnetic=1.0, boundary="open")
    expected = lfp.solve(unbounded, WINDOW, [1.0]).density_at(shifts + 0.5).sum()
    assert distance(lfp.solve(problem, grid, [1.0]).density_at([0.5, 0.5])[0], expected) < 1e-9


@thorough
def test_the_distribution_in_v():
    problem = lfp.Problem(0.7, 1.0, release(width=0.4), (0.6, 0.0), friction=0.5, magnetic=3.0)
    solution = lfp.solve(problem, PLANE, [2.0], throw=False)
    gamma = 0.5 + 3j
    mean = complex(*DRIFT[:2]) * np.exp(-2 * gamma) - 0.6 * np.expm1(-2 * gamma) / gamma

    def expected(r):
        def integrand(k):
            exponent = -np.expm1(-1.4) / 0.7 * k**1.4 + (0.4 * np.exp(-1) * k) ** 2 / 2
            return k * special.j0(k * r) * np.exp(-exponent) / (2 * np.pi)

        return integrate.quad(integrand, 0, 20, epsabs=1e-13, limit=200)[0]

    found = solution.velocity_density_at([[mean.real, mean.real + 3], [mean.imag, mean.imag - 4]])
    assert distance(found[0], [expected(0), expected(5)]) < 1e-9


@thorough
@pytest.mark.parametrize(
    ("ndim", "boundary", "trap"), [(2, "open", False), (2, "open", True), (3, "periodic", False)]
)
def test_gradients(ndim, boundary, trap):
    def value(numbers):
        s, eps, friction, magnetic, drift, strength, width = numbers
        source = lfp.Point(AT[:ndim]) if boundary == "open" else lambda x: jnp.cos(x.sum(0))
        start = lfp.Gaussian(source, (drift, *DRIFT[1:ndim]), width)
        force = lfp.Harmonic(strength) if trap else (strength, *(0.0,) * (ndim - 1))
        problem = lfp.Problem(
            s, eps, start, force, friction=friction, magnetic=magnetic, boundary=boundary
        )
        return lfp.solve(problem, lfp.Grid((4,) * ndim, lx=np.pi), [1.3]).density_at(AT[:ndim] / 2)[
            0
        ]

    for at in np.array([[0.6, 0.2, 0.3, 20.0, 0.5, 0.8, 0.4], [0.8, 1.0, 0.7, 0.0, 0.5, 0.8, 0.0]]):
        steps = 1e-6 * np.eye(7)[:6]
        expected = [(value(at + step) - value(at - step)) / 2e-6 for step in steps]
        gradient = jax.grad(value)(at)
        assert np.isfinite(gradient).all()
        assert distance(gradient[:6], expected) < 5e-7  # That is the error of the differences.


def test_results_and_plots(tmp_path):
    problem = lfp.Problem(
        0.7,
        1.0,
        release(),
        (0.1, 0.2),
        friction=0.5,
        magnetic=3.0,
        boundary="open",
        units={"x": "m"},
    )
    solution = lfp.solve(problem, WINDOW, [2.0])
    lfp.save(solution, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert (loaded.grid, loaded.parameters) == (WINDOW, solution.parameters)
    assert repr(loaded) == repr(solution)
    assert "magnetic = 3, force_x = 0.1, force_y = 0.2" in repr(loaded)
    assert loaded.to_xarray().density.dims == ("t", "x", "y")
    assert distance(loaded.density_at(WINDOW.x), solution.density) < 1e-13

    drawn = lfp.plot.section(loaded).collections[0].get_array()
    assert distance(drawn, np.maximum(solution.density[0].T, solution.density.max() / 1e4)) < 1e-15
    assert lfp.plot.slices(loaded).lines[0].get_ydata().max() == solution.density.max()
    assert lfp.plot.radial_profile(loaded).lines[0].get_ydata()[0] == solution.density.max()
    for draw in (
        lfp.plot.density,
        lfp.plot.density_map,
        lfp.plot.density_tails,
        lfp.plot.animation,
        lfp.plot.tails,
    ):
        with pytest.raises(ValueError, match="for one dimension"):
            draw(loaded)


@thorough
def test_a_sweep_of_the_field_and_a_component():
    problem = lfp.Problem(0.7, 1.0, release(), (0.1, 0.2), magnetic=3.0, boundary="open")
    swept = lfp.sweep(problem, WINDOW, [2.0], {"magnetic": [0.0, 3.0], "force.1": [0.2, 1.0]})
    assert swept.density.dims == ("magnetic", "force.1", "t", "x", "y")
    assert distance(swept.density[1, 0], lfp.solve(problem, WINDOW, [2.0]).density) < 1e-12
    assert len(lfp.plot.members(swept).axes[0].lines) == 2


def _solve(grid=PLANE, initial=None, method=None, save=None, **options):
    return lfp.solve(
        lfp.Problem(0.7, 1.0, initial or release(), **options), grid, [1.0], method, save
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: _solve(BOX), "drift has 2 components, but the grid has 3"),
        (lambda: _solve(lfp.Grid(8)), "drift has 2 components, but the grid has 1"),
        (lambda: _solve(force=0.5), "force = 0.5, but in 2 dimensions it needs 2 components"),
        (lambda: _solve(force=lfp.Harmonic(1.0, (0, 0, 0)), boundary="open"), "centre has 3"),
        (lambda: _solve(initial=lfp.Beams()), r"shape \(2, beams\)"),
        (lambda: _solve(initial=lambda x, v: x * v), "must be a built-in profile"),
        (lambda: _solve(initial=lfp.Gaussian(np.ones((8, 3)))), "must broadcast to"),
        (lambda: _solve(skew=0.3), "skew is for one dimension only"),
        (lambda: _solve(lfp.Grid(8), lfp.Gaussian(), magnetic=1.0), "grid has one dimension"),
        (lambda: _solve(lfp.Grid((10**4,) * 3), release(3)), "GB of memory"),
        (lambda: _solve(save="f"), "four or six axes, and is not kept"),
        (lambda: _solve(method=lfp.VelocityFourier()), "cannot take a Point or two or three dim"),
        (
            lambda: _solve(boundary="absorbing"),
            "no default method for a wall together with two.*Use Part",
        ),
        (
            lambda: _solve(force=lambda t, x: -x),
            "no default method for a force from a function together",
        ),
        (
            lambda: _solve(BOX, release(3), force=lfp.Harmonic(1.0), magnetic=1.0, boundary="open"),
            "Harmonic together with magnetic",
        ),
        (lambda: lfp.steady(lfp.Problem(0.7, 1.0, release()), PLANE), "Only solve, fit and sweep"),
        (lambda: lfp.Observations(1, 0, 1, z=0), "needs x and y"),
        (lambda: lfp.Observations(1, 0, 1, bin_width=1, y=0), "bin_width is for one dimension"),
        (lambda: lfp.Grid((4, 4, 4, 4)), "1, 2 or 3 dimensions"),
        (lambda: lfp.Grid((4, 4), lx=(1, 2, 3)), "lx has 3 numbers, but nx has 2"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


RUN_FILE = """
[problem]
s = 0.7
magnetic = 3.0
force = [0.1, "1/5"]
initial = { density = "1 + a*cos(x - 2*y)", drift = [1.0, 0.4], width = 0.5 }
[parameters]
a = 0.5
[grid]
nx = [8, 8]
[output]
times = [2.0]
"""


def test_a_run_file(command, in_tmp):
    (in_tmp / "a.toml").write_text(RUN_FILE)
    assert command("run", "a.toml")[0] == 0
    factor = Flight(2, 0.7, magnetic=3.0, push=(0.1, 0.2)).mode(
        np.array([1, -2]), 2.0, DRIFT[:2], 0.5
    )
    x, y = np.asarray(PLANE.x)
    assert (
        distance(lfp.load("a.nc").density[0], 1 + (factor * np.exp(1j * (x - 2 * y))).real / 2)
        < 1e-12
    )
    assert command("plot", "a.nc", "--kind", "radial-profile")[0] == 0
    for change, message in [
        ("grid.nx=[8, 8, 8]", "force has 2 components"),
        ("grid.nx=[8, 2.5]", "grid.nx.1 = 2.5"),
        ("parameters.y=1", "has the name of an axis"),
        ("problem.initial=exp(-x^2-v^2)", "cannot be a formula"),
        ("problem.force=sin(y)", "needs a formula for each axis"),
        ("problem.force=['sin(y)', 0]", "Use Particles(n, dt)"),
        ("output.save=f", "is not kept"),
        ("output.exit_time=true", "Only solve, fit and sweep"),
        ("method.name=DiscreteOrdinates", "cannot take two or three dimensions"),
    ]:
        assert message in command("run", "a.toml", "-o", "b.nc", "--set", change)[2]


@thorough
def test_a_sweep_from_a_run_file(command, in_tmp):
    (in_tmp / "a.toml").write_text(RUN_FILE + "[sweep]\ndrift_y = [0.0, 0.4]\na = [0.5, 1]")
    assert command("sweep", "a.toml")[0] == command("run", "a.toml")[0] == 0
    swept = xarray.load_dataset("a-sweep.nc").density.sel(drift_y=0.4, a=0.5)
    assert distance(swept, lfp.load("a.nc").density) < 1e-13


def test_observations_in_a_plane(tmp_path):
    (tmp_path / "a.csv").write_text("t,Y [m],x,density\n1,0.5,2,0.1\n2,-1,3,0.2\n")
    assert lfp.read_observations(tmp_path / "a.csv").positions.tolist() == [[2, 3]]
    data = lfp.read_observations(tmp_path / "a.csv", ndim=2)
    assert data.select(data.t > 1).positions.tolist() == [[3], [-1]]
    with pytest.raises(ValueError, match="no column z"):
        lfp.read_observations(tmp_path / "a.csv", ndim=3)

    values = xarray.DataArray(np.arange(4.0).reshape(1, 2, 2), {"t": [1], "y": [5, 6], "x": [2, 3]})
    data = lfp.Observations(values, ndim=2)
    assert (data.density == 2 * (data.y - 5) + data.x - 2).all()
    with pytest.raises(ValueError, match="or give ndim"):
        lfp.Observations(values)


@thorough
def test_a_fit_finds_the_field(tmp_path):
    def problem(s, magnetic, drift):
        start = lfp.Gaussian(lfp.Point((0, 0)), (drift, 0), 0.0)
        return lfp.Problem(s, initial=start, friction=0.5, magnetic=magnetic, boundary="open")

    chance, flight = np.random.default_rng(0), Flight(2, 0.7, friction=0.5, magnetic=3.0)
    t, points = np.repeat([1.0, 2.0], 12), chance.uniform(-1, 1, (24, 2))
    density = [
        flight.cloud(x, at, np.zeros(2), np.array([1.0, 0]), 0.0)
        for at, x in zip(t, points, strict=True)
    ]
    data = lfp.Observations(t, points[:, 0], density, y=points[:, 1])
    result = lfp.fit(problem(0.6, 2.5, 0.5), WINDOW, data, ["s", "magnetic", "initial.drift.0"])
    np.testing.assert_allclose(list(result.values.values()), [0.7, 3.0, 1.0], rtol=1e-7)

    lfp.save(result, tmp_path / "fit.nc")
    loaded = lfp.load_fit(tmp_path / "fit.nc")
    assert (loaded.observations.positions == points.T).all()
    assert np.abs(loaded.plot().axes[1].lines[0].get_ydata()).max() < 1e-8
    with pytest.raises(ValueError, match="positions in 1D, but the grid is in 2D"):
        lfp.fit(problem(0.6, 2.5, 0.5), WINDOW, lfp.Observations(t, t, density), ["s"])
