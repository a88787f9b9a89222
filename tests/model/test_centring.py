"""A problem on any bounds equals the same problem moved to a centred grid."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import cases, distance, inaccurate, thorough

pytestmark = inaccurate

MIDDLE, TIMES = 3.0, [0.2, 0.4]
CENTRED, MOVED = lfp.Grid(24, 32, 2.0), lfp.Grid(24, 32, bounds=(1.0, 5.0))


def bump(at):
    return lambda x: jnp.exp(-8 * (x - at - 0.1) ** 2)


def periodic(at):
    return lfp.Problem(0.7, 0.8, lambda x, v: bump(at)(x) * jnp.exp(-(v**2)))


def trapped(at):
    start = lfp.Gaussian(lfp.Point(at - 0.5)) + lfp.Beams(bump(at))
    return lfp.Problem(0.7, 0.8, start, lfp.Harmonic(0.5, at + 0.25), boundary="open")


def driven(at):
    force = lfp.Poisson(0.5, lambda t, x: t * jnp.sin(np.pi * (x - at) / 2))
    return lfp.Problem(0.7, 0.8, lfp.Gaussian(bump(at)), force)


def walled(at):
    return lfp.Problem(
        0.7,
        0.8,
        lfp.Gaussian(bump(at)),
        lambda t, x: at - x,
        friction=lambda x, v: 2 + jnp.sin(x - at) + 0 * v,
        noise=lambda x: 2 + jnp.sin(x - at),
        loss=lambda x: jnp.where(x > at + 0.5, 1.0, 0.0),
        source=lfp.Gaussian(bump(at + 0.5)),
        boundary=(
            lfp.Inflow(lambda x, v: (at - x) * jnp.exp(-(v**2))),
            lfp.Inflow(lambda v: jnp.exp(-(v**2))),
        ),
    )


@pytest.mark.parametrize(
    ("problem", "method"),
    cases(
        [(periodic, lambda at: lfp.IMEX(0.1)), (periodic, lambda at: lfp.DiffusionLimit())],
        [
            (trapped, lambda at: lfp.DiffusionLimit()),
            (periodic, lambda at: lfp.Exact()),
            (periodic, lambda at: lfp.MicroMacro(0.01)),
            (trapped, lambda at: lfp.Exact()),
            (driven, lambda at: lfp.VelocityFourier(tolerance=1e-3)),
            (driven, lambda at: lfp.DiffusionLimit()),
            (walled, lambda at: lfp.DiscreteOrdinates(0.05, breakpoints=[at + 0.5])),
        ],
    ),
)
def test_each_method_gives_the_centred_solution(problem, method, tmp_path):
    centred = lfp.solve(problem(0.0), CENTRED, TIMES, method(0.0))
    lfp.save(lfp.solve(problem(MIDDLE), MOVED, TIMES, method(MIDDLE)), tmp_path / "a.nc")
    moved, x = lfp.load(tmp_path / "a.nc"), np.array([-1.7, 0.3, 2.0])
    assert moved.grid == MOVED
    assert distance(moved.to_xarray().x, centred.x + MIDDLE) < 1e-15
    assert distance(moved.f, centred.f) < 1e-12
    assert distance(moved.density_at(x + MIDDLE, 0.1), centred.density_at(x, 0.1)) < 1e-12
    assert distance(moved.f_at(x + MIDDLE, 0.5), centred.f_at(x, 0.5)) < 1e-12
    assert distance(*map(lfp.diagnostics.mass_in_window, (moved, centred))) < 1e-12
    assert "on [1, 5)" in repr(moved)
    assert 0.5 < lfp.plot.overview(moved).axes[0].get_xlim()[0] < 1.5
    plt.close("all")

    later = [
        lfp.solve(
            dataclasses.replace(problem(at), initial=first), grid, [0.5], method(at), "density"
        )
        for at, first, grid in ((MIDDLE, moved, MOVED), (0.0, centred, CENTRED))
    ]
    assert distance(later[0].density, later[1].density) < 1e-12
    with pytest.raises(ValueError, match="bounds that have the same middle"):
        lfp.solve(dataclasses.replace(problem(0.0), initial=moved), CENTRED, [0.5], method(0.0))


@thorough
def test_particles_and_their_paths():
    moved, centred = (
        lfp.solve(walled(at), grid, TIMES, lfp.Particles(2000, 0.05, paths=50), "density")
        for at, grid in ((MIDDLE, MOVED), (0.0, CENTRED))
    )
    assert distance(moved.density, centred.density) < 1e-12
    np.testing.assert_allclose(moved.paths.x - MIDDLE, centred.paths.x, atol=1e-9)
    assert lfp.plot.paths(moved).get_ylim() == (1, 5)
    plt.close("all")


@pytest.mark.parametrize("method", cases([lfp.DiffusionLimit()], [lfp.Particles(500, 0.1)]))
def test_a_plane_has_bounds_for_each_axis(method, tmp_path):
    def solution(at, grid):
        def density(x):
            return bump(at[0])(x[0]) * bump(at[1])(x[1])

        start = lfp.Gaussian(density) + lfp.Gaussian(lfp.Point((at[0] - 1, at[1] + 0.5)))
        trap = lfp.Harmonic(0.5, (at[0] - 1, at[1] + 0.5))
        return lfp.solve(lfp.Problem(0.7, 0.8, start, trap, boundary="open"), grid, [0.3], method)

    grid = lfp.Grid((20, 16), bounds=[(-1, 3), (-3, 2)])
    centred = solution((0.0, 0.0), lfp.Grid((20, 16), lx=(2, 2.5)))
    lfp.save(solution((1.0, -0.5), grid), tmp_path / "a.nc")
    moved = lfp.load(tmp_path / "a.nc")
    assert moved.grid == grid
    assert distance(moved.density, centred.density) < 1e-12
    assert moved.to_xarray().y[0] == grid.x[1, 0, 0] == -3 + 5 / 32
    if not method.scope.is_random:
        assert distance(moved.density_at(grid.x), moved.density) < 1e-9


def test_a_fit_a_sweep_and_a_gradient_are_in_the_users_x():
    def release(at):
        return lfp.Problem(1.0, initial=lfp.Gaussian(lfp.Point(at)), boundary="open")

    def heat_kernel(x, at):
        return jnp.exp(-((x - at) ** 2) / 2) / np.sqrt(2 * np.pi)

    limit, x = lfp.DiffusionLimit(), np.asarray(MOVED.x)
    data = lfp.Observations(0.5, x, heat_kernel(x, 2.5))
    found = lfp.fit(release(3.0), MOVED, data, ["initial.density.at"], limit)
    assert found.values["initial.density.at"] == pytest.approx(2.5, abs=1e-9)
    swept = lfp.sweep(release, MOVED, [0.5], {"at": [2.5]}, limit)
    assert distance(swept.density[0, 0], heat_kernel(swept.x.values, 2.5)) < 1e-12
    slope = jax.grad(
        lambda at: lfp.solve(release(at), MOVED, [0.5], limit, "density").density[0, 3]
    )
    assert slope(2.5) == pytest.approx(float(jax.grad(heat_kernel, 1)(x[3], 2.5)), rel=1e-9)


def test_a_run_file_takes_bounds(command):
    Path("a.toml").write_text(
        'problem = {s = 1.0, initial = "(1 + sin(x)) * exp(-v^2/2) / sqrt(2*pi)"}\n'
        'grid = {nx = 8, bounds = [0, "2*pi"]}\nmethod = {name = "DiffusionLimit"}\n'
        'output = {times = [1.0], save = "density"}'
    )
    assert command("run", "a.toml")[0] == 0
    x = (np.arange(8) + 0.5) * np.pi / 4
    assert distance(lfp.load("a.nc").density[0], 1 + np.sin(x) / np.e) < 1e-12
    assert "both lx and bounds" in command("run", "a.toml", "--set", "grid.lx=2")[2]


def test_a_message_says_where_its_positions_count_from():
    problem = lfp.Problem(0.7, 0.8, lfp.Gaussian(lfp.Point(0.0)), boundary="absorbing")
    with pytest.raises(ValueError, match=r"-3 is outside .* ±2\. Here x counts from 3\.0, the"):
        lfp.exit_time(problem, MOVED)


def test_bounds_are_kept_as_given():
    grid = lfp.Grid(10, bounds=np.array([0.1, 0.7]))
    assert dataclasses.replace(grid, nx=20).bounds == (0.1, 0.7)
    assert (abs(grid.from_the_middle(np.array(grid.bounds))) <= grid.lx).all()
    assert lfp.Grid(10, bounds=(-2, 2)) == lfp.Grid(10, lx=2)
    assert lfp.Grid((4, 4), bounds=(0, 1)).bounds == ((0, 1), (0, 1))
    for changed in ({"lx": 1.0}, {"bounds": (0, 1)}):
        with pytest.raises(ValueError, match="both lx and bounds"):
            dataclasses.replace(grid, **changed)


@pytest.mark.parametrize(
    "bounds", [3.0, (1, 0), (0, 0), (0, np.inf), (0, np.nan), (0, 1, 2), [(0, 1), (0, 1)], "01", ()]
)
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="a lower and a higher finite number"):
        lfp.Grid(10, bounds=bounds)
