"""In two and three dimensions the method picks its own resolution, and the grid only reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxlfp as lfp
from benchmarks.gyration import Flight
from tests.common import distance, thorough

LIMIT = lfp.DiffusionLimit()
PLANE = lfp.Grid((8, 8), lx=4.0)


def bell(x, centre, width):
    """An isotropic Gaussian of mass 1."""
    square = sum((each - at) ** 2 for each, at in zip(x, centre, strict=True))
    return jnp.exp(-square / (2 * width**2)) / (2 * np.pi * width**2) ** (len(x) / 2)


def clouds(parts, t=0.0):
    """The sum of Gaussians with these centres and widths, after Brownian diffusion for a time."""
    return lambda x: sum(bell(x, centre, (width**2 + 2 * t) ** 0.5) for centre, width in parts)


def solved(density, grid=PLANE, times=(0.5,), s=1.0, method=LIMIT, boundary="open", **more):
    problem = lfp.Problem(s, initial=lfp.Gaussian(density, width=0.0), boundary=boundary, **more)
    return lfp.solve(problem, grid, times, method)


def series(r, s, ndim):
    """The isotropic stable density of scale 1, far out."""
    n = np.arange(1, 15).reshape(-1, *[1] * np.ndim(r))
    gammas = special.gamma(n * s + 1) * special.gamma(n * s + ndim / 2) / special.gamma(n + 1)
    terms = (-1) ** (n + 1) * gammas * np.sin(np.pi * n * s) * (2 / r) ** (2 * n * s)
    return terms.sum(0) / (np.pi ** (ndim / 2 + 1) * r**ndim)


@pytest.mark.parametrize(
    "parts",
    [
        pytest.param([((0.3, -0.2), 0.01)], id="narrower than a cell", marks=thorough),
        pytest.param([((3.5, 0.0), 1.0)], id="partly outside", marks=thorough),
        pytest.param([((-60.0, 25.0), 1.0)], id="wholly outside", marks=thorough),
        pytest.param([((0.0, 0.0), 0.7), ((9.0, 1.0), 0.2)], id="a second one", marks=thorough),
        pytest.param([((0.0, 0.0), 1.0), ((1.0, 0.0), 0.02)], id="a spot", marks=thorough),
        pytest.param([((1.234, 0.7), 2e-4)], id="a speck", marks=thorough),
        pytest.param([((1.0, -5.0, 0.5), 0.1)], id="in 3D", marks=thorough),
    ],
)
def test_clouds_anywhere_in_open_space(parts):
    grid = lfp.Grid((8,) * len(parts[0][0]), lx=4.0)
    solution, exact = solved(clouds(parts), grid), clouds(parts, 0.5)
    x = np.transpose([centre for centre, _ in parts]) + 0.4
    assert abs(solution.density[0] - exact(grid.x)).max() < 1e-8
    assert abs(solution.density_at(x)[0] - exact(x)).max() < 1e-8
    assert lfp.diagnostics.mass(solution)[0] == pytest.approx(len(parts), abs=1e-8)
    assert solution.density.min() >= 0


@thorough
def test_a_spot_is_there_at_the_start():
    start = clouds([((0.0, 0.0), 1.0), ((1.0, 0.0), 0.08)])
    x = np.array([[1.0, 1.05, -2.0], [0.0, 0.1, 1.0]])
    assert distance(solved(start, times=[0.0]).density_at(x)[0], start(x)) < 1e-7


@thorough
def test_a_narrow_cloud_in_a_box(tmp_path):
    parts, grid = [((0.3, -0.2), 0.05)], lfp.Grid((7, 6), lx=(2.0, 3.0))
    solution = solved(clouds(parts), grid, [0.02], boundary="periodic")
    lfp.save(solution, tmp_path / "a.nc")
    x, exact = np.array([[0.3, 0.5], [-0.2, 0.0]]), clouds(parts, 0.02)
    assert distance(solution.density[0], exact(grid.x)) < 1e-8
    assert distance(lfp.load(tmp_path / "a.nc").density_at(x)[0], exact(x)) < 1e-8
    assert solution.density.min() >= 0


@thorough
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_point_in_a_box_at_any_time(ndim):
    times, at = np.array([1e-9, 1e-4, 3e-3, 0.1, 4.0]), np.array([1.9, -0.2, 0.1])[:ndim]
    grid = lfp.Grid((4,) * ndim, lx=2.0)
    solution = solved(lfp.Point(at), grid, times, boundary="periodic")

    def exact(x):
        offsets = (x.T - at).T[..., None, None] + 4.0 * np.arange(-9, 10)
        variance = 2 * times[:, None]
        return np.moveaxis(bell(offsets[None], [0.0], variance**0.5).sum(-1).prod(0), -1, 0)

    x = at[:, None] + np.array([0.0, 3e-5, 0.01, 0.15, -4.05])
    peaks = exact(x)[:, :1]
    assert (abs(solution.density_at(x) - exact(x)) < 1e-8 * peaks).all()
    assert (abs(solution.density - exact(np.asarray(grid.x))).reshape(5, -1) < 1e-8 * peaks).all()


@thorough
def test_a_heavy_point_in_a_box_is_the_sum_of_its_images():
    t, x = 1e-3, np.array([[0.0, 1e-3, 0.05, 1.0], [0.0, 0.0, 0.02, 0.7]])
    solution = solved(
        lfp.Point((0.0, 0.0)), lfp.Grid((4, 4), lx=1.0), [t], 0.5, boundary="periodic"
    )
    images = np.stack(np.meshgrid(*[2.0 * np.arange(-300, 301)] * 2)).reshape(2, 1, -1)
    cauchy = t / (2 * np.pi) * (t**2 + ((x[..., None] + images) ** 2).sum(0)) ** -1.5
    beyond = t / (2 * np.pi) * 2**0.5 / 601  # The images outside that square, as an integral.
    assert_allclose(solution.density_at(x)[0], cauchy.sum(-1) + beyond, rtol=1e-6)


@thorough
def test_a_small_s_gets_more_panels():
    s = 0.06
    solution = solved(lfp.Point((0.0, 0.0)), s=s)
    scale = 0.5 ** (0.5 / s)
    peak = special.gamma(1 / s) / (4 * np.pi * s * scale**2)
    assert solution.state.refine > 1
    assert_allclose(solution.density_at([0.0, 0.0])[0], peak, rtol=1e-7)


@thorough
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("s", [0.3, 0.5, 0.9, 0.999])
def test_far_tails_of_a_point(s, ndim):
    r, grid = np.geomspace(15, 1e30, 200), lfp.Grid((4,) * ndim, lx=1e7)
    solution = solved(lfp.Point((0.0,) * ndim), grid, [1.0], s)
    for direction in np.array([[1.0, 0, 0], [0.6, -0.8, 0]])[:, :ndim]:
        found = solution.density_at(np.outer(direction, r))[0]
        assert_allclose(found, series(r, s, ndim), rtol=2e-5)
    assert_allclose(solution.density[0], series(np.linalg.norm(grid.x, axis=0), s, ndim), rtol=1e-9)


@thorough
def test_the_tail_of_a_gaussian_and_its_gradient_in_s():
    def density(s, r):
        return solved(lfp.Point((0.0, 0.0)), times=[1.0], s=s).density_at(np.array([r, 0.0]))[0]

    assert_allclose(density(1.0, 30.0), np.exp(-225) / (4 * np.pi), rtol=1e-10)
    for s in (0.5, 1.0):
        exact = (series(1e6, s + 1e-6, 2) - series(1e6, s - 1e-6, 2)) / 2e-6
        assert_allclose(jax.grad(density)(s, 1e6), exact, rtol=1e-8)


@thorough
@pytest.mark.parametrize("t", [1e-4, 1.0])
def test_far_tails_of_a_cloud(t):
    s, start = 0.8, clouds([((1.0, 0.0), 0.5), ((-1.0, 0.5), 0.4)])
    y = np.stack(np.meshgrid(*[np.linspace(-5, 5, 51)] * 2)).reshape(2, -1)
    x, scale = np.outer([1.0, 0.0], np.geomspace(25, 1e12, 60)), t ** (0.5 / s)
    kernel = series(np.linalg.norm(x[..., None] - y[:, None], axis=0) / scale, s, 2) / scale**2
    found = solved(start, times=[t], s=s).density_at(x)[0]
    assert_allclose(found, kernel @ start(y) * 0.04, rtol=1e-4)


@thorough
def test_far_tails_along_a_field():
    """The tail is that of one jump, whose effect across the field and along it has its own size."""
    s, u = 0.7, (np.arange(20_000) + 0.5) * 1e-4
    across, along = (abs(np.expm1(-gamma * u) / gamma) for gamma in (1 + 3j, 1.0))
    solution = solved(
        lfp.Point((0, 0, 0)), lfp.Grid((2, 2, 2)), [2.0], s, lfp.Exact(), magnetic=3.0
    )
    x = 1e9 * np.array([[1.0, 0.0, 0.3], [0.0, 0.0, 0.2], [0.0, 1.0, 0.9]])
    r = np.hypot(np.hypot(x[0], x[1])[:, None] / across, x[2][:, None] / along)
    exact = (series(r, s, 3) / (across**2 * along)).sum(-1) * 1e-4
    assert_allclose(solution.density_at(x)[0], exact, rtol=2e-3)


@thorough
def test_the_tail_in_v():
    solution = solved(lfp.Point((0.0, 0.0)), s=0.9, method=lfp.Exact())
    v, scale = np.geomspace(30, 1e20, 20), (-np.expm1(-0.9) / 1.8) ** (1 / 1.8)
    found = solution.velocity_density_at(np.stack([v, 0 * v]))[0]
    assert_allclose(found, series(v / scale, 0.9, 2) / scale**2, rtol=1e-5)


@thorough
def test_a_cloud_outside_the_window_in_a_trap_and_a_field():
    flight, centre = Flight(2, 0.7, 0.5, 0.3, 0.4, -2.0, 3.0), np.array([6.0, -1.0])
    options = {"eps": 0.5, "friction": 0.3, "noise": 0.4, "magnetic": -2.0}
    start, trap = clouds([(centre, 0.2)]), lfp.Harmonic(3.0)
    solution = solved(start, times=[2.5], s=0.7, method=lfp.Exact(), force=trap, **options)
    x = np.array([[0.0, 1.0, -2.0], [0.0, 2.0, 1.0]])
    exact = [flight.cloud(each, 2.5, centre, np.zeros(2), 0.0, size=0.2) for each in x.T]
    assert distance(solution.density_at(x)[0], exact) < 1e-7


@thorough
def test_under_jit_and_grad():
    def middle(noise, width=0.01, method=LIMIT):
        start = clouds([((0.3, -0.2), width)])
        return solved(start, noise=noise, method=method).density_at(np.array([0.3, -0.2]))[0]

    def exact(noise, width=0.01):
        return 1 / (2 * np.pi * (width**2 + noise))

    assert_allclose(jax.jit(middle)(1.0), exact(1.0), rtol=1e-8)
    assert_allclose(jax.grad(middle, 1)(1.0, 0.1), jax.grad(exact, 1)(1.0, 0.1), rtol=1e-6)
    with pytest.raises(Exception, match="resolve the initial density"):
        jax.jit(middle)(1.0, 0.1).block_until_ready()
    typical = lfp.Problem(1.0, initial=lfp.Gaussian(clouds([((0.3, -0.2), 0.1)])), boundary="open")
    adapted = LIMIT.adapted(typical, PLANE, [0.5])
    found = jax.jit(lambda width: middle(1.0, width, adapted))(0.098)
    assert_allclose(found, exact(1.0, 0.098), rtol=1e-8)


@thorough
def test_what_cannot_be_resolved_is_refused():
    with pytest.raises(lfp.AccuracyError, match="it has a jump") as caught:
        solved(lambda x: 1.0 * (x[0] ** 2 + x[1] ** 2 < 1))
    assert lfp.diagnostics.mass(caught.value.solution)[0] == pytest.approx(np.pi, rel=1e-4)
    with pytest.raises(lfp.AccuracyError, match="0 wherever it was sampled"):
        solved(clouds([((0.123, 0.456), 1e-8)]))
    with pytest.raises(ValueError, match="must decay"):
        solved(lambda x: 1 + 0 * x[0])


@thorough
def test_an_array_fixes_the_resolution():
    rough = clouds([((0.0, 0.0), 0.6)])(PLANE.x)
    for density in (rough, lambda x: rough, lambda x: (f := clouds([((0, 0), 0.6)])(x)) / f.sum()):
        with pytest.warns(lfp.AccuracyWarning, match="the array has structure"):
            solution = solved(density, boundary="periodic")
        assert solution.density.sum() == pytest.approx(1, abs=0.01)
