"""`Particles` against the other methods, and the honesty of its errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlfp as lfp
from benchmarks.escaping import TABLE, TILTED, bump
from jaxlfp import diagnostics
from jaxlfp.stable.variates import stable
from jaxlfp.support.series import cos_pi, log, sin_pi
from tests.common import cases, smoke, thorough

LINE, PLANE = lfp.Grid(24, 16, lx=3.0), lfp.Grid((10, 8), lx=(2.5, 2.0))
SLAB = lfp.Grid(16, 16, lx=1.0)
MANY = 400_000


def cell_means(solution, grid, order=6):
    """Of the density from another method."""
    if grid.ndim == 1:
        return np.asarray(solution.density_at(grid.x, grid.dx))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    offsets = np.stack(np.meshgrid(*(nodes * axis.dx / 2 for axis in grid.axes), indexing="ij"))
    x = np.asarray(grid.x)[..., None] + offsets.reshape(grid.ndim, *(1,) * grid.ndim, -1)
    weights = np.prod(np.meshgrid(*[weights / 2] * grid.ndim), 0).ravel()
    return np.asarray(solution.density_at(x)) @ weights


def scores(solution, expected, name="density"):
    """The differences in standard errors, where there are enough particles for those to hold."""
    found, error = (np.asarray(getattr(solution, name + suffix)) for suffix in ("", "_error"))
    enough = (error > 0) & (np.abs(found) > 5 * error)
    return (found - expected)[enough] / error[enough]


def assert_agrees(solution, expected, name="density"):
    found = scores(solution, np.asarray(expected), name)
    assert found.size
    assert stats.chi2.sf((found**2).sum(), found.size) > 1e-4
    assert np.abs(found).max() < 4.6


def check(problem, grid, times, dt, n=MANY, method=None, save="density"):
    solution = lfp.solve(problem, grid, times, lfp.Particles(n, dt), save)
    reference = lfp.solve(problem, grid, times, method, save)
    assert_agrees(solution, cell_means(reference, grid))
    return solution, reference


def test_the_series_are_right_to_round_off():
    z = np.random.default_rng(0).uniform(-1, 1, 1000)
    assert np.abs(jax.jit(sin_pi)(z) - np.sin(np.pi * z)).max() < 1e-15
    assert np.abs(jax.jit(cos_pi)(z) - np.cos(np.pi * z)).max() < 1e-15
    x = np.concatenate([10 ** (300 * z), 1 + 1e-9 * z])
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize("ndim", cases([1], [2, 3]))
def test_jumps_have_the_stable_transform(ndim):
    draw = jax.jit(lambda s, skew: stable(jax.random.key(0), s, skew, (ndim, MANY)))
    direction = np.array([0.6, -0.8, 0.5])[:ndim]
    for s, skew in [(0.05, 0), (0.3, 1), (0.49, -0.2), (0.5, 0), (0.75, -1), (0.99, 0.5), (1, 0)]:
        skew *= ndim == 1
        along = direction @ np.asarray(draw(float(s), float(skew))) / np.linalg.norm(direction)
        for k in (0.3, 1.0, 2.0):
            expected = np.exp(-(k ** (2 * s)) * (1 - 1j * skew * np.tan(np.pi * s)))
            assert abs(np.exp(1j * k * along).mean() - expected) < 4 / np.sqrt(MANY)


def linear(seed):
    """Any numbers on the open line, and a step that is far longer than a collision time or not."""
    chance = np.random.default_rng(seed)
    s, friction = min(chance.uniform(0.2, 1.1), 1), 10 ** chance.uniform(-0.5, 0.5)
    eps = 10 ** chance.uniform(*[(-1.5, 0), (-8, -2)][seed % 2])
    start = lfp.Gaussian(lfp.Point(0.2, 3.0), 0.5, 0.3)
    skew = chance.uniform(-1, 1) * min(1, 1 / abs(np.tan(np.pi * s)))
    numbers = {"friction": friction, "noise": 0.4 * friction ** (2 * s), "skew": skew}
    return lfp.Problem(s, eps, start, 0.3, boundary="open", **numbers)


@pytest.mark.parametrize("seed", cases(range(4), range(4, 24)))
def test_linear_motion_is_right_with_long_steps(seed):
    check(linear(seed), LINE, [0.7, 2.0], dt=0.02 if seed % 2 == 0 else 1.0)


def test_the_standard_errors_cover_at_their_rate():
    problem = linear(1)
    expected = cell_means(lfp.solve(problem, LINE, [0.7, 2.0], save="density"), LINE)
    methods = (lfp.Particles(20_000, 1.0, seed) for seed in range(100))
    found = [scores(lfp.solve(problem, LINE, [0.7, 2.0], m, "density"), expected) for m in methods]
    found = np.abs(np.concatenate(found))
    assert found.size > 3000
    assert (found < 1).mean() == pytest.approx(0.683, abs=0.025)
    assert (found < 1.96).mean() == pytest.approx(0.95, abs=0.012)


def magnetised(eps=1.0, magnetic=3.0, force=(0.6, 0.0), **numbers):
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), (1.0, 0.0), 0.1)
    numbers = {"friction": 0.5, "noise": 0.5, "boundary": "open"} | numbers
    return lfp.Problem(0.7, eps, start, force, magnetic=magnetic, **numbers)


@pytest.mark.parametrize(
    ("problem", "dt"),
    cases(
        [],
        [
            (magnetised(), 0.05),
            (magnetised(magnetic=-3.0, friction=0.0, noise=0.2), 0.05),
            (magnetised(0.1, 30.0, (9.0, 0.0), friction=1.0, noise=40.0), 0.5),
            (magnetised(1e-8, 1e3, (300.0, 100.0), friction=1.0, noise=5e3), 1.0),
            (magnetised(0.3, 2.0, lfp.Harmonic(1.5, (0.5, -0.4))), 0.02),
        ],
    ),
)
def test_across_a_field(problem, dt):
    solution = lfp.solve(problem, PLANE, [1.5, 2.5], lfp.Particles(MANY // 2, dt))
    assert_agrees(solution, cell_means(lfp.solve(problem, PLANE, [1.5, 2.5]), PLANE))


@smoke
def test_paths_turn_clockwise_and_drift_across_the_field(tmp_path):
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)), (1.0, 0.0), 0.0)
    problem = lfp.Problem(
        0.7, 1.0, start, (0.6, 0.0), friction=0, noise=0, magnetic=3.0, boundary="open"
    )
    solution = lfp.solve(problem, PLANE, [1.5, 2.5], lfp.Particles(10, 0.05, paths=3))
    t, drift = np.asarray(solution.paths.t)[:, None], 0.6 / 3j
    turned = (1 - drift) * np.exp(-3j * t)
    x, v = (np.asarray(z[0]) + 1j * np.asarray(z[1]) for z in (solution.paths.x, solution.paths.v))
    assert np.abs(v - drift - turned).max() < 1e-14
    assert np.abs(x - drift * t - (1 - drift - turned) / 3j).max() < 1e-14

    lfp.save(solution, tmp_path / "a.nc")
    loaded = lfp.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(solution)
    assert (loaded.density_error == solution.density_error).all()
    assert (lfp.plot.paths(loaded).lines[2].get_ydata() == x.imag[:, 2]).all()
    assert lfp.plot.overview(loaded).axes[1].get_title() == "Paths"


@thorough
@pytest.mark.parametrize("s", [0.1, 0.6])
def test_a_signed_density_in_a_periodic_box(s):
    ripple = lfp.Gaussian(lambda x: jnp.cos(x[0] + x[2]), (0.5, 0, 0.3), 0.5)
    problem = lfp.Problem(s, 1.0, ripple, (0, 0.3, 0.2), friction=0.5, noise=0.3, magnetic=3.0)
    solution, _ = check(problem, lfp.Grid((6, 2, 6)), [0.0, 1.5], 0.05)
    assert np.abs(diagnostics.mass(solution) / solution.mass_error).max() < 4


@thorough
@pytest.mark.parametrize(("s", "eps"), [(0.75, 1.0), (0.5, 0.1), (1.0, 0.1), (0.6, 1e-6)])
def test_a_force_that_changes_against_velocity_fourier(s, eps):
    start = lfp.Beams(lambda x: 1 + jnp.sin(x) / 2, (-1.0, 0.5), 0.7)
    problem = lfp.Problem(s, eps, start, lambda t, x: -2 * jnp.sin(x - 2 * t))
    check(problem, lfp.Grid(48), [0.5, 1.0], 0.01)


@thorough
@pytest.mark.parametrize("eps", [1.0, 0.1, 1e-6])
def test_f_against_exact(eps):
    start = lfp.LocalEquilibrium(1 + np.sin(LINE.x * np.pi / 3) / 2, drift=1.0)
    problem = lfp.Problem(0.7, eps, start, 0.5, friction=0.8, noise=1.3, skew=0.5)
    solution = lfp.solve(problem, LINE, [0.0, 0.6], lfp.Particles(MANY, 0.02))
    exact = lfp.solve(problem, LINE, [0.0, 0.6], save="density")
    nodes, weights = np.polynomial.legendre.leggauss(8)
    edges = LINE.lv * np.tan(np.pi * (np.arange(1, 16) / 16 - 0.5))
    x = np.asarray(LINE.x)[:, None] + nodes * LINE.dx / 2
    v = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    means = np.einsum("tiajb,a,b->tij", exact.f_at(x[..., None, None], v), weights, weights) / 4
    assert_agrees(solution, np.pad(means, [(0, 0), (0, 0), (1, 1)]), "f")


@pytest.mark.parametrize("row", cases([], [(TABLE[n],) for n in (0, 1, 3, 4)]))
def test_survival_against_the_table(row):
    s, eps, is_tilted, survives, *_ = row
    problem = lfp.Problem(s, eps, bump, boundary="absorbing", **TILTED if is_tilted else {})
    solution = lfp.solve(problem, SLAB, [0.8], lfp.Particles(MANY, 0.004), "density")
    mass = diagnostics.mass(solution) + solution.escaped.sum()
    assert abs(diagnostics.survival(solution) - survives) < 4 * solution.mass_error / mass


BLOB = lfp.Gaussian(lambda x: jnp.exp(-8 * x**2), 0.3, 0.7)
WALLS = {
    "well": {"force": lambda t, x: x - 4 * x**3, "boundary": ("specular", "absorbing")},
    "mirrors": {"force": 0.7, "skew": 0.6, "boundary": "specular"},
    "thermal": {"boundary": (lfp.Thermal(2.0), "absorbing"), "loss": 0.4},
    "media": {
        "friction": lambda x, v: 1 + v**2 / 2 + x / 2,
        "noise": lambda x: 1 + jnp.sin(3 * x) / 2,
        "loss": lambda x: x**2,
        "boundary": ("absorbing", "specular"),
    },
    "source": {"source": lfp.LocalEquilibrium(lambda x: 1 + x), "boundary": "absorbing"},
    "inflow": {"boundary": (lfp.Inflow(lambda v: jnp.exp(-(v**2))), lfp.Inflow(lfp.Gaussian(0.4)))},
}


@pytest.mark.parametrize("name", cases([], WALLS))
def test_walls_and_media_against_discrete_ordinates(name):
    problem = lfp.Problem(0.75, 0.6, BLOB, **WALLS[name])
    solution, reference = check(problem, SLAB, [0.4, 1.2], 0.002 if name == "media" else 0.005)
    if name != "mirrors":
        assert_agrees(solution, reference.escaped, "escaped")
    if problem.loss is not None:
        assert_agrees(solution, reference.lost, "lost")


@thorough
def test_a_steep_trap_on_the_open_line_survives_long_jumps():
    start = lfp.Gaussian(lfp.Point(0.0), 0.0, 0.0)
    problem = lfp.Problem(0.5, 1e-6, start, lambda t, x: -(x**3), boundary="open")
    solution = lfp.solve(problem, LINE, [6.0], lfp.Particles(50_000, 0.005), "density")
    x = np.asarray(LINE.x)[:, None] + np.linspace(-0.49, 0.49, 50) * LINE.dx
    assert_agrees(solution, (1 / (np.pi * (1 - x**2 + x**4))).mean(-1))


@thorough
def test_walls_and_forces_in_a_plane_leave_each_axis_to_itself():
    # With constant friction one component of an isotropic jump is a jump on a line.
    start = lfp.Gaussian(lambda x: jnp.exp(-8 * x[0] ** 2), (0.3, 0.0), 0.7)
    walls = {"boundary": "specular", "loss": lambda x: x[0] ** 2}
    problem = lfp.Problem(0.75, 0.6, start, lambda t, x: (x[0] - 4 * x[0] ** 3, 1.0), **walls)
    grid = lfp.Grid((16, 1), lx=(1.0, 0.5))
    solution = lfp.solve(problem, grid, [1.2], lfp.Particles(MANY, 0.005))
    line = lfp.Problem(0.75, 0.6, BLOB, WALLS["well"]["force"], **walls | {"loss": lambda x: x**2})
    assert_agrees(
        solution, cell_means(lfp.solve(line, SLAB, [1.2], save="density"), SLAB)[..., None]
    )


@thorough
@pytest.mark.parametrize("ndim", [2, 3])
def test_thermal_walls_keep_a_gas_at_their_temperature(ndim):
    grid, gas = lfp.Grid((4,) * ndim, lx=1.0), lfp.Gaussian(width=1.5)
    problem = lfp.Problem(1.0, 1.0, gas, friction=0, noise=0, boundary=lfp.Thermal(1.5))
    solution = lfp.solve(problem, grid, [2.0], lfp.Particles(100_000, 0.01, paths=8000))
    assert_agrees(solution, np.ones(grid.shape))
    np.testing.assert_allclose(solution.paths.v[:, -1].std(-1), 1.5, rtol=0.035)


@thorough
def test_free_flight_out_of_a_square():
    beam = lfp.Gaussian(1.0, (0.5, -0.25), 0.0)
    problem = lfp.Problem(1.0, 1.0, beam, friction=0, noise=0, boundary="absorbing")
    solution = lfp.solve(problem, lfp.Grid((2, 2), lx=1.0), [2.0], lfp.Particles(MANY, 1.0))
    assert_agrees(solution, [[0.75, 1.75]], "escaped")


@pytest.mark.parametrize(
    ("problem", "dt"),
    cases(
        [],
        [
            (lfp.Problem(0.75, 0.01, BLOB, lambda t, x: -4 * jnp.sin(np.pi * x)), 0.1),
            (lfp.Problem(0.6, 1e-4, BLOB, boundary="absorbing"), 0.05),
        ],
    ),
)
def test_a_long_step_is_noticed_and_the_advice_works(problem, dt):
    def run(dt):
        return lfp.solve(problem, SLAB, [0.6], lfp.Particles(100_000, dt), "density", throw=False)

    reference = lfp.solve(problem, lfp.Grid(48, lx=1.0), [0.6], save="density", throw=False)
    runs, expected = [run(dt)], cell_means(reference, SLAB)
    assert np.abs(scores(runs[0], expected)).max() > 4
    while runs[-1].report.warnings and len(runs) < 3:
        runs.append(run(float(runs[-1].report.warnings[0].split()[-1].rstrip("."))))
    assert not runs[-1].report.warnings
    assert_agrees(runs[-1], expected)


@thorough
def test_a_friction_that_varies_needs_short_steps():
    problem = lfp.Problem(0.75, 1e-4, BLOB, friction=lambda x, v: 2 + x, boundary="specular")
    solution = lfp.solve(problem, SLAB, [1.0], lfp.Particles(1000, 0.01), "density", throw=False)
    assert "longer for 100% of the particles" in solution.report.warnings[0]
    with pytest.raises(ValueError, match="became NaN or infinite"):
        lfp.solve(
            lfp.Problem(0.75, 1.0, BLOB, friction=lambda x, v: 0.1 + x, boundary="specular"),
            *(SLAB, [1.0], lfp.Particles(1000, 0.01), "density"),
        )


def test_seeds_and_a_sweep():
    problem, times = linear(1), [0.7, 2.0]
    first, again, other = (
        lfp.solve(problem, LINE, times, lfp.Particles(1e4, 1.0, seed), "density")
        for seed in (5, 5, 6)
    )
    assert (first.density == again.density).all()
    assert (first.density != other.density).any()
    assert diagnostics.mass(first).tolist() == pytest.approx([3, 3], rel=1e-15)
    over = {"noise": [-1.0, float(problem.noise)]}
    with pytest.warns(lfp.AccuracyWarning, match="1 of 2 members failed.*noise = -1"):
        swept = lfp.sweep(problem, LINE, times, over, lfp.Particles(1e4, 1.0, 5))
    assert (swept.density_error[1] == np.asarray(first.density_error)).all()


def _solve(initial=BLOB, grid=LINE, method=None, **terms):
    method = method or lfp.Particles(100, 1.0)
    return lfp.solve(lfp.Problem(0.7, 1.0, initial, **terms), grid, [1.0], method, "density")


def _counted():
    return lfp.solve(linear(1), LINE, [0.7, 2.0], lfp.Particles(100, 1.0), "density")


POINT = lfp.Gaussian(lfp.Point((0.0, 3.0)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lfp.Particles(1, 0.1), "n = 1, but it must be at least 2"),
        (lambda: lfp.Particles(10, 0.1, paths=11), "at most 10"),
        (lambda: _solve(force=lfp.Poisson()), "Particles cannot take Poisson. Use VelocityF"),
        (lambda: _solve(np.ones((24, 16))), "Particles cannot take this initial"),
        (lambda: _solve(lfp.Gaussian(0.0)), "no particles to draw"),
        (lambda: _solve(lfp.Gaussian(), boundary="open"), "must have decayed"),
        (lambda: _solve(lfp.LocalEquilibrium(), friction=0), "needs friction above 0"),
        (lambda: _solve(POINT, PLANE, boundary="absorbing"), "Point behind a wall"),
        (
            lambda: _solve(lfp.Gaussian(), PLANE, force=lambda t, x: -x[0]),
            "must return 2 components",
        ),
        (lambda: _solve(POINT, PLANE, boundary=lfp.Inflow(jnp.exp)), "an Inflow in two or three"),
        (lambda: _solve(boundary=lfp.Inflow(lambda v: 1 / (1 + v**2))), "too fat a tail"),
        (lambda: _solve(method=lfp.Particles(100, 1e-8)), "over 10,000,000 steps"),
        (lambda: _solve(POINT, lfp.Grid((10**6,) * 2)), "GB of memory"),
        (lambda: jax.grad(lambda d: _solve(noise=d).density.sum())(1.0), "cannot take jit"),
        (lambda: jax.grad(lambda a: _solve(lfp.Gaussian(lambda x: a)).s)(1.0), "cannot take jit"),
        (lambda: lfp.fit(linear(1), LINE, None, method=lfp.Particles(9, 1)), "grad or fit"),
        (lambda: lfp.exit_time(linear(1), LINE, lfp.Particles(9, 1)), "cannot take exit_time"),
        (lambda: _counted().density_at(0.0), "does not give density_at"),
        (lambda: _solve(_counted()), "does not give a state to continue from"),
        (lambda: lfp.plot.paths(_counted()), "has no paths"),
        (lambda: diagnostics.flux(_counted()), "Particles solution does not give the flux"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


RUN_FILE = """
[problem]
s = 0.7
magnetic = 2.0
force = ["-k*x", 0.3]
friction = "1 + v_x^2/4 + y^2"
boundary = ["specular", "absorbing"]
initial = { at = [0.2, 0.0], width = 0.5 }
[parameters]
k = 1.5
[grid]
nx = [6, 4]
lx = 1.0
[method]
name = "Particles"
n = 1e4
dt = 0.01
[output]
times = [1.0]
[sweep]
k = [0.5, 1.5]
"""


@thorough
def test_a_run_file_with_formulas_in_a_plane(command, in_tmp):
    (in_tmp / "a.toml").write_text(RUN_FILE)
    assert command("run", "a.toml", "--set", "method.paths=4")[0] == 0
    assert command("plot", "a.nc", "--kind", "paths")[0] == command("sweep", "a.toml")[0] == 0
    problem = lfp.Problem(
        0.7,
        initial=lfp.Gaussian(lfp.Point((0.2, 0.0)), width=0.5),
        force=lambda t, x: (-1.5 * x[0], 0.3),
        friction=lambda x, v: 1 + v[0] ** 2 / 4 + x[1] ** 2,
        magnetic=2.0,
        boundary=("specular", "absorbing"),
    )
    expected = lfp.solve(problem, lfp.Grid((6, 4), lx=1.0), [1.0], lfp.Particles(1e4, 0.01))
    assert (lfp.load("a.nc").density == expected.density).all()


@thorough
def test_a_bias_from_varying_noise_is_seen_after_the_shadows_have_drifted_away():
    problem = lfp.Problem(0.9, 1e-4, lfp.Gaussian(), noise=lambda x: 2 + jnp.sin(jnp.pi * x))
    grid = lfp.Grid(16, lx=1.0)
    expected = lfp.solve(problem, grid, [2.0], save="density").density_at(grid.x, grid.dx)

    def reduced_chi_square(dt):
        found = lfp.solve(problem, grid, [2.0], lfp.Particles(100_000, dt), "density")
        return (((found.density - expected) / found.density_error) ** 2).mean()

    with pytest.warns(lfp.AccuracyWarning, match="steps of Particles are too long"):
        assert reduced_chi_square(0.005) > 2.5
    assert reduced_chi_square(0.001) < 1.7


def _pulse(t, begin, length):
    return jnp.where((t > begin) & (t < begin + length), 1 / length, 0.0)


KICKS = {  # Each has an impulse of 1, and the mean of exp(t) over it.
    "box": (lambda t, x: _pulse(t, 0.512, 1e-3) + 0 * x, np.exp(0.5125)),
    "briefest": (lambda t, x: _pulse(t, 0.512, 2e-6), np.exp(0.512)),
    "bell": (lambda t, x: jax.scipy.stats.norm.pdf(t, 0.512, 1e-5), np.exp(0.512)),
    "local": (lambda t, x: _pulse(t, 0.512, 1e-3) * (abs(x) < 0.2), np.exp(0.5125)),
    "at the start": (lambda t, x: _pulse(t, -1e-3, 2e-3) * 2, np.exp(5e-4)),
    "on and off": (lambda t, x: _pulse(t, 0.13, 0.5), 2 * (np.exp(0.63) - np.exp(0.13))),
    "train": (
        lambda t, x: _pulse(t % 1e-3, 0.0, 1e-4) / 2000,
        (np.exp(2) - 1) / 2 / np.exp(4.5e-4),
    ),
}


@pytest.mark.parametrize("name", cases([], KICKS))
def test_a_pulse_between_the_steps_gives_its_impulse(name):
    force, growth = KICKS[name]
    start = lfp.Gaussian(lfp.Point(0.0), width=0.0)
    problem = lfp.Problem(1.0, initial=start, force=force, noise=0.0, boundary="open")
    method = lfp.Particles(10, 0.05, paths=1)
    paths = lfp.solve(problem, LINE, [1.0, 2.0], method, "density", throw=False).paths
    tolerance = {"bell": 1e-3, "train": 1e-2}.get(name, 1e-5)
    assert paths.v[-1, 0] == pytest.approx(growth * np.exp(-2), rel=tolerance)
    assert paths.x[-1, 0] + paths.v[-1, 0] == pytest.approx(1, rel=tolerance)


@thorough
def test_a_pulse_in_a_plane_and_in_the_limit():
    start = lfp.Gaussian(lfp.Point((0.0, 0.0)))
    pulsed, even = (
        lfp.Problem(0.5, 1e-8, start, force, noise=0.3, boundary="open")
        for force in (lambda t, x: (0.0, _pulse(t, 0.3, 1e-4)), (0.0, 1.0))
    )
    solution = lfp.solve(pulsed, PLANE, [1.0], lfp.Particles(100_000, 0.1))
    assert_agrees(solution, cell_means(lfp.solve(even, PLANE, [1.0]), PLANE))


@thorough
def test_a_smooth_force_keeps_the_users_steps():
    def steps(force):
        problem = lfp.Problem(0.7, 1.0, BLOB, force)
        return lfp.solve(problem, LINE, [1.0], lfp.Particles(100, 0.02), "density").steps

    assert steps(lambda t, x: jnp.sin(x - 5 * t)) == steps(lambda t, x: jnp.sin(x))


def _peak(x, at, width):
    return jax.scipy.stats.norm.pdf(x, at, width)


PEAKS = {  # Each has a mass of 1 in a broad cloud at −0.5, and as much in a peak at 0.3.
    "line": lfp.Gaussian(lambda x: _peak(x, -0.5, 0.1) + _peak(x, 0.3, 2e-7)),
    "x and v": lambda x, v: (
        _peak(x, -0.5, 0.1) * _peak(v, 0, 1) + _peak(x, 0.3, 1e-4) * _peak(v, 1, 0.02)
    ),
    "cold beam": lambda x, v: (
        _peak(x, -0.5, 0.1) * _peak(v, 0, 1) + _peak(x, 0.3, 0.02) * _peak(v, 1, 3e-3)
    ),
    "plane": lfp.Gaussian(lambda x: _peak(x, -0.5, 0.1).prod(0) + _peak(x, 0.3, 1e-4).prod(0)),
    "space": lfp.Gaussian(lambda x: _peak(x, -0.5, 0.1).prod(0) + _peak(x, 0.3, 1e-3).prod(0)),
}


@pytest.mark.parametrize("name", cases([], PEAKS))
def test_a_peak_between_the_first_cells_of_a_table_is_found(name):
    grid = lfp.Grid((2,) * {"plane": 2, "space": 3}.get(name, 1), lx=1.0)
    problem = lfp.Problem(0.7, initial=PEAKS[name])
    solution = lfp.solve(problem, grid, [0.0], lfp.Particles(100_000, 0.1), "density")
    assert diagnostics.mass(solution)[0] == pytest.approx(2, rel=1e-3)
    assert_agrees(solution, np.ones(grid.shape))


@thorough
def test_a_cloud_outside_an_open_window_comes_into_it():
    def start(x):
        return _peak(x, 2.5, 0.5) + _peak(x, -40.0, 0.3)

    problem = lfp.Problem(1.0, 1.0, lfp.Gaussian(start), noise=100.0, boundary="open")
    solution = lfp.solve(problem, LINE, [6.0], lfp.Particles(MANY, 0.1), "density")
    exact = lfp.solve(problem, lfp.Grid(400, lx=45.0), [6.0], save="density")
    assert diagnostics.mass(solution)[0] == pytest.approx(2, rel=1e-4)
    assert_agrees(solution, cell_means(exact, LINE))


@thorough
def test_what_no_table_resolves_is_refused():
    comb = lfp.Gaussian(lambda x: jnp.sin(300 * x.sum(0) + 200 * x[0] ** 2) ** 20)
    with pytest.raises(lfp.AccuracyError, match="resolves it only to"):
        _solve(comb, lfp.Grid((2, 2, 2)), lfp.Particles(100_000, 1.0))
