"""Values that carry a unit or a label are converted where that is certain, or refused."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas
import pint
import pytest
import xarray
from astropy import units as u

import jaxlfp as lfp
from jaxlfp.support.quantities import ratio
from tests.common import distance, smoke, thorough

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Quantity = pint.get_application_registry().Quantity
GRID, LIMIT = lfp.Grid(16, lx=600.0), lfp.DiffusionLimit()
SI = {"t": "s", "x": "m", "density": "1/m"}
SECONDS = np.array([3600.0, 7200.0])


def puff(noise=1.0, **units):
    start = lfp.Gaussian(lfp.Point(), width=0.0)
    return lfp.Problem(0.8, initial=start, noise=noise, boundary="open", units=units)


@pytest.fixture(scope="module")
def solution():
    return lfp.solve(puff(**SI), GRID, SECONDS, LIMIT, "density")


HOURS = {
    "NumPy": np.array([1, 2], "timedelta64[h]"),
    "datetime": [datetime.timedelta(hours=1), datetime.timedelta(minutes=120)],
    "pandas": pandas.to_timedelta([1, 2], "h"),
    "Series": pandas.Series(pandas.to_timedelta([1, 2], "h")),
    "xarray": xarray.DataArray(np.array([1, 2], "timedelta64[h]")),
    "astropy": [1, 2] * u.hour,
    "a list of astropy's": [1 * u.hour, 120 * u.min],
    "pint": Quantity([1, 2], "hour"),
    "pint in xarray": xarray.DataArray(Quantity(np.array([1, 2]), "hour")),
}


@smoke
@pytest.mark.parametrize("times", HOURS.values(), ids=HOURS)
def test_times_are_converted_to_the_problems_unit_and_need_one(times):
    assert puff(t="s").saved_times(times) == (3600, 7200)
    assert puff(t="Minutes since release").saved_times(times) == (60, 120)
    data = lfp.Observations(times, 1.0, [0.2, 0.1]).select([1, 0])
    assert data.in_units(puff(t="min").units).t.tolist() == [120, 60]
    for problem, message in [
        (puff(), "does not name its own"),
        (puff(t="m"), "cannot be converted to m"),
        (puff(t="1/ω_p"), "not known how"),
    ]:
        with pytest.raises(ValueError, match=message):
            lfp.solve(problem, GRID, times)
        with pytest.raises(ValueError, match=message):
            lfp.fit(problem, GRID, dataclasses.replace(data, density=[0.3, 0.2]), ["noise"])


@pytest.mark.parametrize(
    "dates",
    [
        pandas.to_datetime(["2020-03-01", "2020-03-02"]),
        pandas.Series(pandas.to_datetime(["2020-03-01", "2020-03-02"], utc=True)),
        np.array(["2020-03-01", "2020-03-02"], "datetime64[D]"),
        [datetime.date(2020, 3, 1), datetime.date(2020, 3, 2)],
    ],
)
def test_dates_ask_for_the_time_of_the_release(dates):
    data = lfp.Observations(dates, 1.0, [0.2, 0.1])
    assert data.times_in("days since 2020-02-28").tolist() == [2, 3]
    with pytest.raises(ValueError, match="is dated, but the equation counts time from the release"):
        data.times_in("day")
    with pytest.raises(TypeError, match="Subtract the time of the release"):
        lfp.solve(puff(t="day"), GRID, dates)


@pytest.mark.parametrize("value", [2 * u.km, Quantity(2, "km"), np.timedelta64(2, "m")])
@pytest.mark.parametrize(
    "build",
    [
        puff,
        lfp.Point,
        lfp.Gaussian,
        lfp.Thermal,
        lfp.Harmonic,
        lfp.MicroMacro,
        lambda value: lfp.Point((0.0 * value, value)),
        lambda value: lfp.Beams(drifts=[value, -value]),
        lambda value: lfp.Grid(8, lx=value),
        lambda value: lfp.DiscreteOrdinates(breakpoints=[value]),
        lambda value: lfp.Problem(0.5, initial=lfp.Gaussian(), force=value),
        lambda value: lfp.equilibrium(value, 0.5),
        lambda value: lfp.sweep(puff(), GRID, [1.0], {"noise": [value]}),
        lambda value: lfp.fit(puff(), GRID, lfp.Observations(1, 1, 1), {"noise": value}),
        lambda value: lfp.fit(
            puff(), GRID, lfp.Observations(1, 1, 1), ["noise"], bounds={"noise": (None, value)}
        ),
    ],
)
def test_any_other_number_must_be_plain(build, value):
    with pytest.raises(TypeError, match="carries a unit, but it must be a plain number"):
        build(value)


def test_a_ratio_of_quantities_is_a_plain_number():
    assert lfp.Grid(8, lx=(2 * u.km) / (500 * u.m)).lx == 4
    assert puff().saved_times(Quantity([1, 2], "min") / Quantity(30, "s")) == (2, 4)


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("hours", "s", 3600),
        ("SEC", "ms", 1000),
        ("Min", "s", 60),
        ("mins", "s", 60),
        ("d", "hr", 24),
        ("µs", "ns", 1000),
        ("Mm", "mm", 1e9),
        ("ft", "metres", 0.3048),
        ("cm⁻³", "m-3", 1e6),
        ("1e19 m^-3", "1 / cm3", 1e13),
        ("1e+19 m**-3", "10^19 m^-3", 1),
        ("1 / (m s)", "1/cm/s", 0.01),
        ("mg/L", "kg m-3", 1e-3),
        ("a.u.", "m", None),
        ("downstream", "m", None),
        ("9**9**9", "m", None),
        ("degC", "K", None),
    ],
)
def test_units_as_people_spell_them(source, target, expected):
    assert ratio(source, target) == (expected and pytest.approx(expected, rel=1e-14))


def test_a_solution_is_read_at_positions_in_any_unit(solution):
    expected = solution.density_at(np.array([100.0, 250.0]), 20.0)
    assert distance(solution.density_at([0.1, 0.25] * u.km, 2000 * u.cm), expected) < 1e-14


@thorough
def test_a_sweep_converts_its_times(solution):
    result = lfp.sweep(lambda noise: puff(noise, **SI), GRID, HOURS["pint"], {"noise": [1]}, LIMIT)
    assert distance(result.density[0], solution.density) < 1e-12


def long_table(solution, header, t=1 / 3600, x=1e-3, density=1e3):
    rows = solution.to_xarray().density.to_series().reset_index() * [t, x, density]
    return header + "\n" + rows.to_csv(header=False, index=False)


def wide_table(solution, header):
    rows = np.column_stack([1e-3 * solution.x, 1e3 * solution.density.T])
    return header + "\n" + pandas.DataFrame(rows).to_csv(header=False, index=False)


@pytest.mark.parametrize(
    ("table", "header"),
    [
        (long_table, "t [h],x (km),density [1/km]"),
        (long_table, "Time,Position,rho\n(hours),[km],km^-1"),
        (wide_table, "x [km],t = 1 h,t = 2 h\n,1/km,1/km"),
        (wide_table, "x\\t (h),1,2\nkm,1/km,1/km"),
    ],
)
def test_a_table_keeps_its_units(tmp_path, solution, table, header):
    (tmp_path / "a.csv").write_text(table(solution, header))
    data = lfp.read_observations(tmp_path / "a.csv", bin_width=500 * u.m)
    assert (data.t.max(), data.units.x, data.bin_width[0]) == (2, "km", 0.5)
    for units in (SI, {"t": "s", "x": "m"}):
        found = dataclasses.replace(data, sigma=1.0).in_units(puff(**units).units)
        order = np.lexsort([found.x, found.t])
        assert distance(found.density[order], solution.density.ravel()) < 1e-14
        assert distance(found.x[order], np.tile(solution.x, 2)) < 1e-14
        assert (found.t.max(), found.bin_width[0], found.sigma[0]) == (7200, 500, 1e-3)
    assert data.in_units(puff().units).t.max() == 2  # A problem without units is in the table's.


def test_a_fit_in_seconds_to_a_file_that_xarray_stored_in_hours(in_tmp, solution):
    times = pandas.to_timedelta(SECONDS, "s").as_unit("ns")
    solution.to_xarray()[["density"]].assign_coords(t=times).to_netcdf("a.nc")
    data = lfp.read_observations("a.nc")
    assert (data.units.t, data.t.max()) == ("hours", 2)
    with pytest.raises(ValueError, match="does not name its own"):
        lfp.fit(puff(), GRID, data, ["noise"], LIMIT)
    result = lfp.fit(lambda noise: puff(noise, **SI), GRID, data, {"noise": 2.0}, LIMIT)
    assert result.values["noise"] == pytest.approx(1, rel=1e-8)
    lfp.save(result, "fit.nc")
    stored = lfp.load_fit("fit.nc").observations
    assert (stored.units.t, stored.units.density, stored.t.max()) == ("s", "1/m", 7200)
    residuals = lfp.plot.comparison(solution, data).axes[-1].lines[1].get_ydata()
    assert np.abs(residuals).max() < 1e-12


@thorough
def test_the_numbers_of_a_run_file_are_in_its_own_units(command, solution):
    binned = dataclasses.replace(solution, density=solution.density_at(solution.x, 200.0))
    Path("a.csv").write_text(long_table(binned, "t [h],x [km],density [1/km]") + "9,0,5\n")
    Path("a.toml").write_text(
        'problem = {s = 0.8, noise = 2.0, boundary = "open", initial = {at = 0.0}}\n'
        'units = {t = "s", x = "m"}\ngrid = {nx = 16, lx = 600.0}\nmethod.name = "DiffusionLimit"\n'
        'fit = {free = ["noise"], bin_width = 200.0, between = [3600, 7200]}\n'
    )
    assert command("fit", "a.toml", "a.csv")[0] == 0
    assert lfp.load_fit("a-fit.nc").values["noise"] == pytest.approx(1, rel=1e-8)


def test_times_that_count_from_a_date():
    times = xarray.DataArray([0.0, 12.0], attrs={"units": "hours since 2020-03-01 00:00:00"})
    data = lfp.Observations(times, 1.0, [0.2, 0.1])
    assert data.in_units(puff(t="days since 2020-02-28").units).t.tolist() == [2, 2.5]
    with pytest.warns(UserWarning, match="taken as the time of the release"):
        assert data.in_units(puff().units).t.tolist() == [0, 12]
    with pytest.raises(ValueError, match="is dated"):
        data.in_units(puff(t="day").units)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"t": "ticks"}, "not known how that compares with 's'"),
        ({"x": "cm"}, "may be per cm, while their positions are converted to m"),
        ({"density": "mg/L"}, "cannot be converted to '1/m'"),
    ],
)
def test_labels_that_cannot_be_compared_are_refused(own, message):
    data = lfp.Observations([1.0, 2.0], 1.0, [0.2, 0.1], units=own)
    with pytest.raises(ValueError, match=message):
        data.in_units(puff(**SI).units)
    if "t" not in own:
        data.in_units(puff(**SI).units, up_to_a_factor=True)


def test_columns_that_share_a_unit_are_converted_to_it():
    table = {"t": [1], "x [m]": [1], "y (cm)": [50], "rho [1/m^2]": [1], "std [1/cm^2]": [1e-5]}
    data = lfp.Observations(pandas.DataFrame(table), ndim=2)
    assert (data.y[0], data.sigma[0]) == pytest.approx((0.5, 0.1))
    with pytest.raises(ValueError, match="sigma is in percent"):
        lfp.Observations(pandas.DataFrame(table).rename(columns={"std [1/cm^2]": "error [%]"}))


FRAME = pandas.DataFrame({"t": [1.0, 1, 1], "x": [0.0, 1, 2], "density": [5.0, 2, 1]})


def test_series_are_paired_by_their_index():
    data = lfp.Observations(FRAME.t, FRAME.x, FRAME.density.sort_values(), FRAME.density[::-1])
    assert data.density.tolist() == data.sigma.tolist() == [5, 2, 1]
    twice = pandas.concat([FRAME, FRAME])
    assert lfp.Observations(twice.t, twice.x, twice.density).density.tolist() == [5, 2, 1] * 2
    wide = pandas.DataFrame([[5.0, 4], [2, 3], [1, 0]]).rename_axis(index="x", columns="t")
    data = lfp.Observations([1.0, 2.0], FRAME.x[::-1], wide)
    assert data.density[data.x == 0].tolist() == [5, 4]


@pytest.mark.parametrize(
    ("x", "density", "message"),
    [
        (FRAME.x, FRAME.density.set_axis([1, 2, 3]), "different indexes"),
        (FRAME.x.to_numpy(), FRAME.density[::-1], "x has no index"),
    ],
)
def test_series_that_cannot_be_paired_are_refused(x, density, message):
    with pytest.raises(ValueError, match=message):
        lfp.Observations(FRAME.t, x, density)
