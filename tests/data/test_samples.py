"""`Samples` and their likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxlfp as lfp
from benchmarks.brownian import exit_probability
from tests.common import cases, thorough

LIMIT, AT_REST = lfp.DiffusionLimit(), lfp.Gaussian(lfp.Point(0.2, mass=3.0), width=0.0)
T, X, V = np.array([0.5, 1.0, 1.0, 2.0]), np.array([0.1, -0.7, 0.6, 0.9]), np.array([0.3, 1, -1, 0])


def release(s=1.0, initial=AT_REST, **terms):
    return lfp.Problem(s, initial=initial, **({"boundary": "open"} | terms))


def test_a_release_in_the_limit_keeps_its_logarithm_on_a_light_side():
    t, x = np.array([1.0, 2.0, 2.0]), np.array([0.2001, 3.0, 1e9])
    found = lfp.log_likelihood(release(0.25, skew=1.0), None, lfp.Samples(t, x), LIMIT)
    np.testing.assert_allclose(found[1:], stats.levy.logpdf(x, 0.2, t**2)[1:], rtol=1e-9)
    assert found[0] == pytest.approx(-5000 - np.log(2 * np.pi * 1e-12) / 2, rel=1e-9)


def brownian(t):
    """The covariance of x and v, from rest."""
    once, twice = 1 - np.exp(-t), 1 - np.exp(-2 * t)
    return np.array([[2 * t - 4 * once + twice, once**2], [once**2, twice]])


@pytest.mark.parametrize("names", cases(["v"], ["x", "xv"]))
def test_positions_velocities_or_both_on_the_open_line(names):
    axes, columns = ["xv".index(name) for name in names], {"x": X, "v": V}
    points = np.stack([X - 0.2, V], 1)[:, axes]
    expected = [
        stats.multivariate_normal.logpdf(point, cov=brownian(t)[np.ix_(axes, axes)])
        for t, point in zip(T, points, strict=True)
    ]
    samples = lfp.Samples(T, **{name: columns[name] for name in names})
    np.testing.assert_allclose(lfp.log_likelihood(release(), None, samples), expected, atol=1e-6)


@thorough
@pytest.mark.parametrize("name", ["x", "v"])
def test_a_plane(name):
    points, axis = np.stack([X, V]), "xv".index(name)
    expected = stats.norm.logpdf(points, 0, np.sqrt(brownian(T)[axis, axis])).sum(0)
    problem = release(initial=lfp.Gaussian(lfp.Point(), width=0.0))
    found = lfp.log_likelihood(problem, None, lfp.Samples(T, **{name: points}))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@thorough
@pytest.mark.parametrize(
    "method", [None, lfp.MicroMacro(0.01), lfp.VelocityFourier(), lfp.DiscreteOrdinates()], ids=type
)
def test_every_method_gives_its_own_density_and_f(method):
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(lambda x: 2 + jnp.sin(x)))
    grid, rows = lfp.Grid(16, 128), ([0, 1, 1, 2], np.arange(4))
    exact, mass = lfp.solve(problem, grid, np.unique(T)), 4 * np.pi
    on_the_grid = np.asarray(exact.f_at(grid.x[:, None], V)).sum(1) * grid.dx
    np.testing.assert_allclose(exact.velocity_density_at(V), on_the_grid, rtol=1e-9)
    for columns, expected in (
        ({"x": X}, exact.density_at(X)),
        ({"v": V}, on_the_grid),
        ({"x": X, "v": V}, exact.f_at(X, V)),
    ):
        found = lfp.log_likelihood(problem, grid, lfp.Samples(T, **columns), method)
        np.testing.assert_allclose(found, np.log(np.asarray(expected)[rows] / mass), atol=1e-2)


def test_between_walls_only_the_survivors_count():
    problem, grid = release(boundary="absorbing"), lfp.Grid(20, lx=1.0)
    n = np.arange(1, 40)[:, None] * np.pi / 2
    density = (np.sin(1.2 * n) * np.sin((X + 1) * n) * np.exp(-(n**2) * T)).sum(0)
    left = sum(exit_probability(T, side, 0.2, 0.0, 1.0) for side in (-1, 1))
    found = lfp.log_likelihood(problem, grid, lfp.Samples(T, X), LIMIT)
    np.testing.assert_allclose(found, np.log(density / (1 - left)), atol=1e-3)

    behind = lfp.Samples(T, [0.1, 1.5, 0.6, 0.9])
    with pytest.warns(lfp.AccuracyWarning, match=r"row 1 \(from 0\) is impossible"):
        assert lfp.log_likelihood(problem, grid, behind, LIMIT)[1] == -np.inf
    strays = lfp.log_likelihood(problem, grid, behind, LIMIT, detector=lfp.Detector(stray=0.1))
    assert strays[1] == pytest.approx(np.log(0.1 / 1.4))


@thorough
def test_the_steady_state_and_its_gradient():
    def total(noise):
        trap = release(
            0.5,
            lfp.Gaussian(lambda x: jnp.exp(-4 * x**2)),
            force=lfp.Harmonic(2.0),
            noise=noise,
            eps=1e-5,
        )
        return lfp.log_likelihood(trap, lfp.Grid(40, lx=4.0), lfp.Samples(np.inf, X)).sum()

    assert total(1.0) == pytest.approx(stats.cauchy.logpdf(X, 0, 0.5).sum(), abs=2e-3)
    assert jax.grad(total)(1.0) == pytest.approx((1 - 0.5 / (0.25 + X**2)).sum(), abs=2e-2)


@thorough
def test_a_record_below_the_noise_is_named():
    with pytest.raises(
        lfp.AccuracyError, match=r"row 2 \(from 0\) has a probability that is below"
    ):
        lfp.log_likelihood(release(), None, lfp.Samples(T, [0.1, 0.2, 40.0, 0.0]))


def test_a_table_and_a_file(tmp_path):
    (path := tmp_path / "a.csv").write_text("time (min);x [mm];y [mm]\n1;0,5;2\n2;;3\n2;1,5;4\n")
    with pytest.warns(UserWarning, match="Skipped 1 of 3 points"):
        samples = lfp.read_samples(path)
    assert samples.x.tolist() == [[0.5, 2.0], [1.5, 4.0]]
    assert repr(samples) == "Samples: 2 of x in 2D; t from 1 to 2 min"
    assert lfp.Samples(T[:, None], np.ones((4, 5))).x.shape == (20,)
    assert lfp.Samples(1.0, np.ones((3, 5))).x.shape == (5, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lfp.Samples(-1.0, X), "t = -1, but"),
        (lambda: lfp.Samples([1, np.inf], [0, 1]), "Only some of the times are infinite"),
        (lambda: lfp.Samples(1.0, [X, X], [V, V]), "give x or v, and not both"),
        (lambda: lfp.log_likelihood(release(), None, lfp.Samples(0.0, X)), "no density at t = 0"),
        (
            lambda: lfp.log_likelihood(release(boundary="periodic"), None, lfp.Samples(1, X)),
            "grid is None",
        ),
        (
            lambda: lfp.log_likelihood(release(), lfp.Grid(8), lfp.Samples(1, [X, X])),
            "samples are in 2D",
        ),
        (
            lambda: lfp.log_likelihood(release(), None, lfp.Samples(1, X), lfp.Particles(9, 0.1)),
            "Particles cannot take Samples",
        ),
        (
            lambda: jax.jit(lambda z: lfp.log_likelihood(release(), None, z))(lfp.Samples(1, X)),
            "Samples is traced.*from outside",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
