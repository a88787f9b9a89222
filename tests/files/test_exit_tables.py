"""Tables of exits, as people and instruments write them."""

import numpy as np
import pytest
import xarray

import jaxlfp as lfp

EXPECTED = {"t": [0.25, 1.5, 2.0], "side": [-1, 1, np.nan], "censored": [False, False, True]}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_text(text, encoding=encoding)
    return lfp.read_exits(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("t,side,censored\n0.25,left,0\n1.5,right,0\n2,,1\n", ""),
        (
            "Exit time of run 7\n2020-03-01 12:00\n\nWall;Time (ms);Censored;note\n"
            "LEFT;0,25;no;a\n# x\nRight;1,5;no;\nn/a;2;yes;b\n",
            "ms",
        ),
        ("# exit_time side is_censored\ns - -\n2.5D-1 −1 False\n1.5 +1 False\n2 NaN True\n", "s"),
        ("id\tt [min]\tend\tcensored\n1\t0.25\t-1.0\t\n2\t1.5\t1.0\t\n3\t2\t1\t1\n", "min"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_form_gives_the_same(tmp_path, text, unit, encoding):
    exits = read(tmp_path, text, encoding)
    np.testing.assert_equal(exits.as_columns(), EXPECTED)
    assert exits.units.t == unit


def test_netcdf_and_a_lone_column(tmp_path):
    dataset = xarray.Dataset({name: ("n", values) for name, values in EXPECTED.items()})
    dataset.t.attrs["units"] = "h"
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    exits = lfp.read_exits(tmp_path / "a.nc")
    np.testing.assert_equal((exits.as_columns(), exits.units.t), (EXPECTED, "h"))
    assert read(tmp_path, "time\n1\n2\n").t.tolist() == [1, 2]


@pytest.mark.parametrize("rows", ["1,left\n,left\n", ",left\n1,left\n"])
def test_what_is_left_out_is_said(tmp_path, rows):
    with pytest.warns(UserWarning, match="Skipped 1 of 2 exits"):
        assert read(tmp_path, "t,side\n" + rows).t.tolist() == [1]


@pytest.mark.parametrize(
    "text",
    [
        "rt,response\n0.5,1\n0.7,-1\n",
        "rt,response,participant_id\n0.5,1.0,3\n0.7,0.0,3\n",
        ",RT,choice\n0,0.5,True\n1,0.7,False\n",
        "monkey,rt,coh,correct,trgchoice\n1,0.5,0.512,1,2\n1,0.7,0.256,0,2\n",
        "Response time (s),Response,correct\n0.5,upper,0\n0.7,lower,1\n",
    ],
)
def test_the_tables_of_tools_for_decisions(tmp_path, text):
    exits = read(tmp_path, text)
    assert (exits.t.tolist(), exits.side.tolist()) == ([0.5, 0.7], [1, -1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,side\n1,left\n\n2,top\n", "a.csv: side = 'top' in line 4"),
        ("t,side\n1,left\n-999,left\n", "t = -999 in line 3"),
        ("t,side\n1,left\nsoon,left\n", "Line 3: t is 'soon', not a number"),
        ("t,side\n1,5,left\n", "Line 2 has 3 columns.*decimal commas"),
        ("t,side\n>2,left\n0.62,right\n", "Line 2: t is '>2'"),
        ("t,side\nlate,left\n0.62,left\n", "Line 2: t is 'late'"),
        ("t,side\n1,1\n2,0\n", "side = '0' in line 3"),
        ("time,rt\n1,1\n", "Both 'time' and 'rt' could be t"),
        ("t,side\n", "no rows below the header"),
        ("0.3,1\n0.4,1\n", "No line names the column t"),
    ],
)
def test_a_fault_is_named_by_its_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)
