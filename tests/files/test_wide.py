"""Tables with x down and t across, and bin widths."""

import numpy as np
import pytest

import jaxlfp as lfp

CLEAN = "x,0.5,2,30\n-1.25,0.1,0.2,0.3\n4,0.4,0.5,0.6\n"
POINTS = sorted(
    (t, x, density)
    for x, row in ((-1.25, (0.1, 0.2, 0.3)), (4, (0.4, 0.5, 0.6)))
    for t, density in zip((0.5, 2, 30), row, strict=True)
)


def read(tmp_path, text, **options):
    (tmp_path / "data.csv").write_text(text, encoding="utf-8")
    return lfp.read_observations(tmp_path / "data.csv", **options)


FORMS = {
    "clean": CLEAN,
    "empty corner": CLEAN[1:],
    "zero corner": "0.0e+00" + CLEAN[1:],
    "both names": CLEAN.replace("x", r"x [m] \ t [s]"),
    "tabs": CLEAN[1:].replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "named headings": CLEAN.replace("x,0.5,2,30", "Distance (m),t = 0.5 d,t = 2 d,t = 30 d"),
    "title and gaps": "Shot 7\n\n# " + CLEAN.replace("\n", ",\n,,,\n"),
    "row of units": CLEAN.replace("30\n", "30\nm,1/m,1/m,1/m\n"),
    "t down": "t\\x,-1.25,4\n0.5,0.1,0.4\n2,0.2,0.5\n30,0.3,0.6\n",
    "x in the headings": "time,x=-1.25,x=4\n0.5,0.1,0.4\n2,0.2,0.5\n30,0.3,0.6\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_wide_tables_as_people_save_them(tmp_path, text):
    data = read(tmp_path, text)
    assert sorted(zip(data.t, data.x, data.density, strict=True)) == POINTS


def test_a_matrix_that_numpy_wrote_with_its_axes(tmp_path):
    table = np.random.default_rng(0).random((6, 5))
    table[0], table[1:, 0] = [0, 30, 60, 200, 1000], [-15, -5, 5, 15, 25]
    np.savetxt(tmp_path / "a.csv", table, delimiter=";")
    data = lfp.read_observations(tmp_path / "a.csv", bin_width=10)
    np.testing.assert_array_equal(data.density, table[1:, 1:].ravel())
    np.testing.assert_array_equal(data.t[:4], table[0, 1:])
    np.testing.assert_array_equal(data.x[::4], table[1:, 0])
    assert set(data.bin_width) == {10}


def test_an_empty_cell_is_skipped(tmp_path):
    with pytest.warns(UserWarning, match="Skipped 1 of 6"):
        assert 0.2 not in read(tmp_path, CLEAN.replace("0.2,", ",")).density


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("x", "t"), "could name its first row or its first column"),
        (CLEAN.replace("0.5,2,30", "12 h,2 d,30 d"), "headings differ"),
        (CLEAN.replace("0.4", "high"), "Line 3: column 2 is 'high'"),
        (CLEAN.replace(",0.6", ""), "Line 3 has 3 columns, but the header has 4"),
        ("0,0.5,0.9\n1,0.7,0.3\n", "No line names the columns"),
        ("0,0.1,0.7,0.8\n0,0.2,0.7,0.8\n0,0.3,0.7,0.8\n", "No line names the columns"),
        ("t,x,u,du\n0,0.1,0.7,0.8\n1,0.2,0.7,0.8\n", "No line names the columns"),
        ("x,1,,3\n0,0.1,0.7,0.8\n1,0.2,0.7,0.8\n", "No line names the columns"),
        ("t,x,density,bin_width\n1,2,3,0\n", "bin_width = 0"),
    ],
)
def test_doubt_is_an_error(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_long_table_may_give_each_bin_its_width(tmp_path):
    data = read(tmp_path, "t,x,Bin width (m),density\n1,2,0.5,3\n1,4,1.5,2\n")
    np.testing.assert_array_equal(data.bin_width, [0.5, 1.5])
    np.testing.assert_array_equal(data.select(data.x > 3).bin_width, [1.5])
