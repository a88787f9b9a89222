import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxlfp as lfp

from .common import SMALL, sine


@pytest.fixture(scope="module")
def solution():
    yield lfp.solve(lfp.Problem(0.6, 1.0, sine), SMALL, [0.0, 0.5], lfp.IMEX(0.01))
    plt.close("all")


def test_density_shows_each_time(solution):
    curves = [line.get_ydata() for line in lfp.plot.density(solution).lines]
    np.testing.assert_array_equal(curves, solution.density)


def test_tails_show_the_predicted_slope(solution):
    v, f = np.log(lfp.plot.tails(solution).lines[-1].get_data())
    np.testing.assert_allclose(np.diff(f) / np.diff(v), -2.2)


def test_a_title_stays_text(solution):
    heading = lfp.plot.overview(solution, title=r"$\oops$").texts[0]
    assert heading.get_text().startswith(r"$\oops$")
    assert not heading.get_parse_math()


def test_the_density_tails_of_a_periodic_solution_end_half_way_round(solution):
    right = lfp.plot.density_tails(solution).lines[0]
    assert right.get_xdata()[-1] == pytest.approx(np.pi)
    assert right.get_ydata()[-1] == pytest.approx(float(solution.density[-1].min()))


@pytest.mark.parametrize("save", ["density", "f"])
@pytest.mark.parametrize("ripple", [1e-2, 1e-3])
def test_no_label_of_an_overview_is_cut_off(save, ripple):
    """A nearly uniform density has the longest tick labels."""
    initial = lfp.Gaussian(1 + ripple * np.cos(np.asarray(SMALL.x)))
    problem = lfp.Problem(0.6, 1.0, initial)
    figure = lfp.plot.overview(lfp.solve(problem, SMALL, [0.0, 0.5], lfp.IMEX(0.01), save), 0, "A")
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    plt.close(figure)
    assert np.all(drawn.min >= 0)
    assert np.all(drawn.max <= figure.get_size_inches())
