import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import LogNorm

import jaxlfp as lfp
from jaxlfp.model.units import Units
from tests.common import SMALL, sine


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


@pytest.mark.filterwarnings("ignore:Animation was deleted")
def test_a_domain_far_from_the_origin_fills_the_axes(solution):
    grid = lfp.Grid(SMALL.nx, SMALL.nv, bounds=(100.0, 110.0))
    moved = dataclasses.replace(solution, grid=grid, flux=solution.density)
    for ax in (lfp.plot.flux(moved), lfp.plot.animation(moved)._fig.axes[0]):
        assert ax.get_xlim() == pytest.approx((100, 110), abs=1)


def test_a_peak_that_fades_gets_logarithmic_colours(solution):
    faded = dataclasses.replace(solution, density=solution.density * np.array([[1.0], [0.01]]))
    assert isinstance(lfp.plot.density_map(faded).collections[0].norm, LogNorm)
    assert not isinstance(lfp.plot.density_map(solution).collections[0].norm, LogNorm)


@pytest.mark.parametrize(("lx", "aspect"), [((10.0, 12.0), 1.0), ((6.0, 80.0), "auto")])
def test_a_round_cloud_is_drawn_round(solution, lx, aspect):
    plane = dataclasses.replace(solution, grid=lfp.Grid((4, 4), lx=lx), density=np.ones((2, 4, 4)))
    assert lfp.plot.section(plane).get_aspect() == aspect


def test_an_exit_time_is_shown_with_its_unit(solution):
    more = {"exit_time": np.array(11.7), "lost": np.zeros(2), "units": Units("cm", "ms")}
    leaving = dataclasses.replace(solution, **more)
    assert lfp.plot.escape(leaving).get_title().endswith("11.7 ms")
    assert all(text in repr(leaving) for text in ("time: 11.7 ms", "to 0.5 ms", ") cm"))


def test_an_overview_of_one_time_has_no_panel_against_time():
    problem = lfp.Problem(0.7, initial=lfp.Gaussian(lfp.Point(), width=0.0), boundary="open")
    solution = lfp.solve(problem, lfp.Grid(20), [1.0], lfp.DiffusionLimit(), "density")
    figure = lfp.plot.overview(solution)
    assert len(figure.axes) == 2
    assert not any(ax.get_xlabel() == "t" or ax.get_ylabel() == "t" for ax in figure.axes)
    plt.close(figure)
