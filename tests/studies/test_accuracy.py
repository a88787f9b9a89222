"""A fit, a sweep or a likelihood meets its tolerance, or says that it cannot."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.brownian import exit_density
from jaxlfp.methods import Method, Outcome, Scope
from jaxlfp.support.checks import Check
from tests.common import SMALL, distance, sine, thorough

GRID, LIMIT = lfp.Grid(8, lx=1.0), lfp.DiffusionLimit()


def flight(force=0.0, noise=1.0, at=0.0):
    start = lfp.Gaussian(lfp.Point(at))
    return lfp.Problem(1.0, initial=start, force=force, noise=noise, boundary="absorbing")


def brownian(t, x, noise, at=0.0):
    """The density between absorbing walls at ±1, as a sum of images."""
    shifts = 4 * np.arange(-20, 21)[:, None]
    one, other = (np.exp(-((x - z) ** 2) / (4 * noise * t)) for z in (shifts + at, shifts + 2 - at))
    return (one - other).sum(0) / np.sqrt(4 * np.pi * noise * t)


class Coarse(Method):
    """`Exact`, but it misses its tolerance above one s if traced, and above another in any case."""

    scope = Scope(has_derivatives=True, batches=True)

    def solve(self, problem, grid, request):
        found = lfp.Exact().solve(problem, grid, request)
        highest = 0.55 if isinstance(problem.s, jax.core.Tracer) else 0.75
        check = Check(problem.s < highest, problem.s, "s = {value:g} misses the tolerance.")
        return Outcome(found.fields, found.state, [check])


def test_a_member_that_misses_is_solved_alone_and_else_fails():
    problem, over = lfp.Problem(0.5, 1.0, sine), {"s": [0.5, 0.6, 0.8]}
    with pytest.warns(lfp.AccuracyWarning, match="1 of 3 members failed"):
        swept = lfp.sweep(problem, SMALL, [1.0], over, Coarse())
    assert swept.failed.values.tolist() == [False, False, True]
    assert swept.message.values.tolist() == ["", "", "s = 0.8 misses the tolerance."]
    assert swept.density[2].isnull().all()
    alone = lfp.solve(dataclasses.replace(problem, s=0.6), SMALL, [1.0], save="density")
    assert distance(swept.density[1], alone.density) < 1e-13


@thorough
def test_a_sweep_refines_where_an_adapted_method_falls_short():
    method, grid = LIMIT.adapted(flight(), GRID, [0.2], "density"), lfp.Grid(41, lx=1.0)
    with pytest.raises(lfp.AccuracyError):
        lfp.solve(flight(noise=0.005), grid, [0.2], method, "density")
    swept = lfp.sweep(flight(), grid, [0.2], {"noise": [1.0, 0.005]}, method)
    for noise, density in zip(swept.noise.values, swept.density.values, strict=True):
        assert distance(density[0], brownian(0.2, swept.x.values, noise)) < 3e-3


@thorough
def test_a_fit_may_miss_on_its_way_but_not_at_its_end():
    def fit(start, truth):
        density = lfp.solve(lfp.Problem(truth, 1.0, sine), SMALL, [1.0], save="density").density
        data = lfp.Observations(1.0, SMALL.x, density[0])
        return lfp.fit(lfp.Problem(start, 1.0, sine), SMALL, data, "s", Coarse())

    assert fit(0.9, 0.4).values["s"] == pytest.approx(0.4, rel=1e-8)
    with pytest.raises(lfp.AccuracyError, match="At the best values: s = 0.9 misses") as caught:
        fit(0.4, 0.9)
    assert caught.value.solution.values["s"] == pytest.approx(0.9, rel=1e-8)


@thorough
def test_a_fit_adapts_again_for_its_best_values():
    x = np.linspace(-0.2, 0.2, 21)
    data = lfp.Observations(0.2, x, brownian(0.2, x, 0.005))
    result = lfp.fit(flight(), GRID, data, "noise", LIMIT)
    assert result.solution.ok
    assert result.values["noise"] == pytest.approx(0.005, rel=1e-3)


@thorough
def test_the_members_share_the_velocities_that_suit_the_first():
    def puff(width):
        start = lfp.Gaussian(lfp.Point(), width=width)
        return lfp.Problem(1.0, initial=start, noise=width**2, boundary="open")

    swept = lfp.sweep(puff, GRID, [1.0], {"width": [1e3, 2e4]}, save="f")
    first = lfp.solve(puff(1e3), GRID, [1.0])
    assert swept.lv == first.grid.lv > 1e3
    second = lfp.solve(puff(2e4), first.grid, [1.0])
    assert distance(swept.f[0], first.f) < 1e-10
    assert distance(swept.f[1], second.f) < 1e-10


@thorough
def test_a_fit_resolves_a_best_cloud_that_is_narrower_than_a_cell():
    def cloud(size):
        density = lfp.Gaussian(lambda x: jnp.exp(-((x / size) ** 2) / 2) / size, width=0.0)
        return lfp.Problem(1.0, initial=density, noise=0.001)

    x, variance = np.linspace(-0.6, 0.6, 25), 0.1**2 + 2 * 0.001
    data = lfp.Observations(1.0, x, np.exp(-(x**2) / (2 * variance)) / variance**0.5)
    result = lfp.fit(cloud, lfp.Grid(24), data, {"size": 0.45}, LIMIT)
    assert abs(result.values["size"]) == pytest.approx(0.1, rel=1e-5)


EARLY = lfp.Exits([0.018, 1.0], -1)


def test_a_likelihood_refines_for_an_early_record_unless_it_is_adapted():
    expected = np.log(exit_density(EARLY.t, -1, 0.2, 0.0, 0.8))
    problem = flight(noise=0.8, at=0.2)
    np.testing.assert_allclose(lfp.log_likelihood(problem, GRID, EARLY, LIMIT), expected, atol=0.01)
    with pytest.raises(lfp.AccuracyError, match="row 0 .* cannot resolve"):
        lfp.log_likelihood(problem, GRID, EARLY, LIMIT.adapted(problem, GRID, EARLY))


@thorough
def test_a_refined_likelihood_has_its_gradient():
    def total(noise):
        return lfp.log_likelihood(flight(noise=noise, at=0.2), GRID, EARLY, LIMIT).sum()

    up, down = (np.log(exit_density(EARLY.t, -1, 0.2, 0.0, 0.8 + h)).sum() for h in (1e-6, -1e-6))
    assert jax.grad(total)(jnp.array(0.8)) == pytest.approx((up - down) / 2e-6, rel=0.01)


@thorough
@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_a_fit_to_records_refines_for_an_early_one_or_raises():
    drawn = lfp.draw_exits(flight(noise=0.8, at=0.2), GRID, 300, LIMIT)

    def fit(earliest):
        exits = lfp.Exits(np.append(drawn.t, earliest), np.append(drawn.side, -1))
        return exits, lfp.fit(
            flight(at=0.2), GRID, exits, "noise", LIMIT, detector=lfp.Detector(stray=0)
        )

    exits, result = fit(0.019)

    def total(noise):
        return np.log(exit_density(exits.t, exits.side, 0.2, 0.0, noise)).sum()

    assert result.log_likelihood == pytest.approx(total(result.values["noise"]), abs=0.02)
    for end in result.interval("noise"):
        assert 2 * (result.log_likelihood - total(end)) == pytest.approx(3.84, abs=0.1)
    with pytest.raises(lfp.AccuracyError, match="At the best values: The record in row 300"):
        fit(1e-3)


@thorough
def test_with_a_fixed_resolution_a_record_in_the_noise_only_warns():
    method = lfp.DiscreteOrdinates(max_refinements=0)
    with pytest.warns(lfp.AccuracyWarning) as caught:
        terms = lfp.log_likelihood(flight(), GRID, lfp.Exits([1e-2, 2.0], 1), method)
    assert any("row 0" in str(each.message) for each in caught)
    assert np.isfinite(terms).all()


def test_a_plot_wraps_no_observation_unasked():
    solution = lfp.solve(lfp.Problem(0.5, 1.0, sine), SMALL, [1.0], save="density")
    with pytest.raises(ValueError, match="An observation lies outside the domain"):
        lfp.plot.comparison(solution, lfp.Observations(1.0, [0.0, 5.0], [1.0, 1.0]))
