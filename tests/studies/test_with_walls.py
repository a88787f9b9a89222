"""Sweeps and fits between walls."""

import pytest

import jaxlfp as lfp
from benchmarks.escaping import bump
from tests.common import thorough
from tests.methods.discrete_ordinates.slab import GRID


@thorough
def test_a_sweep_reports_the_members_that_fail():
    problem = lfp.Problem(0.7, 0.5, bump, source=bump, boundary=("absorbing", lfp.Thermal(0.8)))
    with pytest.warns(lfp.AccuracyWarning, match="failed"):
        swept = lfp.sweep(problem, GRID, "steady", {"right.width": [0.8, -1.0]})
    assert swept.failed.values.tolist() == [False, True]
    assert "width = -1" in swept.message.values[1]
    assert (swept.density[0] == lfp.steady(problem, GRID, save="density").density).all()


@thorough
def test_a_fit_between_walls():
    def problem(s, friction):
        return lfp.Problem(s, initial=bump, friction=friction, boundary="absorbing")

    truth = lfp.solve(problem(0.7, 2.0), GRID, [0.5, 2.0], save="density")
    data = lfp.Observations(truth.t[:, None], truth.x, truth.density)
    result = lfp.fit(problem, GRID, data, {"s": 0.55, "friction": 0.5})
    assert result.values == pytest.approx({"s": 0.7, "friction": 2.0}, rel=1e-3)


@thorough
def test_a_fit_of_a_steady_state(in_tmp):
    def problem(s, loss):
        return lfp.Problem(s, initial=bump, source=bump, loss=loss, boundary="absorbing")

    truth = lfp.steady(problem(0.7, 0.5), GRID, save="density")
    data = lfp.Observations(1.0, truth.x, truth.density[0])
    lfp.save(lfp.fit(problem(0.6, 0.2), GRID, data, ["s", "loss"], steady=True), "fit.nc")
    result = lfp.load_fit("fit.nc")
    assert result.values == pytest.approx({"s": 0.7, "loss": 0.5}, rel=2e-3)
    assert result.solution.is_steady
