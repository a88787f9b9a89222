import dataclasses

import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from tests.common import smoke

T, X = np.array([0.5, 1.0, 2.0]), np.array([-1.0, 0.0, 3.0])
TABLE = 100 * T[:, None] + X  # Square, and each value says where it belongs.
ARRAY = xarray.DataArray(TABLE, {"t": T, "x": X})
WIDE, LONG = ARRAY.to_pandas(), ARRAY.to_dataframe("density")
FLAT = LONG.reset_index()
BARE = WIDE.rename_axis(index=None, columns=None)
FILL = 9.969209968386869e36


def assert_in_place(data, count=9):
    assert (data.density.size, data.skipped) == (count, 9 - count)
    np.testing.assert_array_equal(data.density, 100 * data.t + data.x)


@pytest.mark.parametrize(
    "arguments",
    [
        (ARRAY.t, ARRAY.x, ARRAY),
        (ARRAY.t, ARRAY.x, ARRAY.T),
        (T, X, ARRAY),
        (T, X, ARRAY.T),
        (T[:, None], X, ARRAY),
        (ARRAY.t, ARRAY.x, ARRAY.T, ARRAY.t),
        (ARRAY,),
        (ARRAY.rename(t="Time", x="position").T,),
        (ARRAY.to_dataset(name="rho"),),
        (WIDE,),
        (WIDE.T,),
        (BARE.index, BARE.columns, BARE),
        (BARE.index, BARE.columns, BARE.T),
        (LONG,),
        (LONG.density,),
        (FLAT.rename(columns={"t": "Time (s)"}).assign(note="a", sigma=np.nan),),
        (FLAT.t, FLAT.x, FLAT.density),
        (FLAT.convert_dtypes(),),
    ],
    ids=range(18),
)
@smoke
def test_labelled_data_are_matched_by_name(arguments):
    assert_in_place(lfp.Observations(*arguments))


GAPS = np.eye(3, dtype=bool)


@pytest.mark.parametrize(
    "arguments",
    [
        (T[:, None], X, np.ma.array(np.where(GAPS, -5, TABLE), mask=GAPS)),
        (T[:, None], X, list(np.ma.array(TABLE, mask=GAPS))),
        (T[:, None], X, TABLE, np.ma.array(1 - np.eye(3), mask=GAPS)),
        (T[:, None], np.ma.array(X, mask=[0, 1, 0]), TABLE),
        (T[:, None], X, np.where(GAPS, FILL, TABLE).astype(np.float32)),
        (ARRAY.where(~GAPS),),
        (WIDE.where(~GAPS),),
        (FLAT.convert_dtypes().mask(np.outer(GAPS, [False, False, True])),),
    ],
    ids=range(8),
)
def test_missing_points_are_skipped_and_counted(arguments):
    with pytest.warns(UserWarning, match="Skipped 3 of 9") as caught:
        assert_in_place(lfp.Observations(*arguments), count=6)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.where(GAPS, FILL, TABLE), {}),
        (np.where(GAPS, FILL, TABLE).astype("f4"), {}),
        (np.where(GAPS, -32767, 2 * TABLE).astype("i2"), {"scale_factor": 0.5}),
        (np.where(GAPS, -1, TABLE), {"missing_value": -1.0}),
        (np.where(GAPS, 1e20, TABLE), {"valid_range": [0.0, 1e3]}),
    ],
    ids=range(5),
)
@smoke
def test_netcdf_marks_for_a_missing_value(tmp_path, stored, attrs):
    dataset = xarray.Dataset({"density": (("t", "x"), stored, attrs)}, {"t": T, "x": X})
    dataset.to_netcdf(tmp_path / "a.nc", encoding={"density": {"_FillValue": None}})
    with pytest.warns(UserWarning, match="Skipped 3 of 9"):
        assert_in_place(lfp.read_observations(tmp_path / "a.nc"), count=6)


def test_a_column_may_have_the_name_of_an_attribute_of_xarray():
    table = LONG.assign(variables=1.0)
    assert_in_place(lfp.Observations(table))


def test_one_column_can_be_replaced():
    assert (dataclasses.replace(lfp.Observations(ARRAY), sigma=0.1).sigma == 0.1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((T, X, TABLE), r"t\[:, None\]"),
        ((ARRAY.t, ARRAY.x, TABLE), r"t\[:, None\]"),
        ((ARRAY.t, ARRAY.x[::-1], ARRAY), "do not match"),
        ((ARRAY.expand_dims(shot=2),), "extra dimension shot"),
        ((BARE,), "no variable t"),
        ((T[:, None], X, np.ma.masked_all((3, 3))), "All 9 points"),
        ((T[:, None], X, np.where(GAPS, -999, TABLE)), "-999 at 3 points"),
        ((TABLE,), "needs t, x and density"),
    ],
    ids=range(8),
)
def test_doubt_is_an_error(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lfp.Observations(*arguments)
