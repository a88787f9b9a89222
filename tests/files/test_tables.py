import numpy as np
import pytest
import xarray

import jaxlfp as lfp

CLEAN = "t,x,density,sigma\n0.5,-1.25,0.125,0.01\n1,2,3.5e-2,0.02\n"
COLUMNS = [[0.5, 1], [-1.25, 2], [0.125, 0.035], [0.01, 0.02]]


def read(tmp_path, data):
    (tmp_path / "data.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    found = lfp.read_observations(tmp_path / "data.csv")
    return [found.t, found.x, found.density, found.sigma]


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 't,x,density,sigma\n"0,5","-1,25","0,125","0,01"\n1,2,"3,5E-2","0,02"',
    "title": f"Shot 7, density, t, x\n2024-05-01 by Müller\n\n{CLEAN}".encode("cp1252"),
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "case and units": CLEAN.replace("t,x,density,sigma", "Time (s), X [m],DENSITY,σ"),
    "order": "sigma,note,density,x,t\n0.01,a,0.125,−1.25,0.5\n0.02,,3.5D-2,2,1\n",
    "row of units": CLEAN.replace("sigma\n", "sigma\ns,m,1/m,1/m\n"),
    "spaced units": CLEAN.replace("sigma\n", "sigma\n[s],[m],[1e19 m^-3],[-]\n").replace(",", " "),
    "spaced header": "t [s] x (m) density [kg / m] sigma\n"
    + CLEAN.partition("\n")[2].replace(",", " "),
    "savetxt": "# " + CLEAN.replace(",", "   "),
}


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(tmp_path, form):
    np.testing.assert_array_equal(read(tmp_path, FORMS[form]), COLUMNS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5,1,2\n", "No line names the columns"),
        ("t,x,density\n", "no rows"),
        ("t,x,density\n0,5,1,0,25\n", "Line 2 has 5 columns.*decimal commas"),
        ("t,x,density\n1,2,3\n#N/A,2,3\n", "t is missing in line 3"),
        ("t,x,density\n1,2,\n", "All 1 points are masked or missing"),
        ("t,x,density\n1,2,3\n1,2,low\n", "Line 3: density is 'low'"),
        ("t,x,density,sigma\n1,2,3,1\n1,2,3,\n", "sigma is missing in line 3"),
        ("t,x,density\n0.5s,2m,3\n1,2,3\n", "Line 2: t is '0.5s'"),
        ("t,x,density\n1,2,3\ns,m,1/m\n", "Line 3: t is 's'"),
        ("t\tx\tdensity\n0.5\t2\t12,34.5\n", "not a number"),
        ("t,x,density\n1,2,3\n1,3,-9999\n", "a mark for a missing value"),
        ("t;x;density\n0,5;1.5;2\n", "one decimal mark"),
        ("t;x;density\n1;2;1.234\n", "could be a decimal or have a thousands separator"),
        ("t\tx\tdensity\n1\t2\t1,234\n", "could be a decimal or have a thousands separator"),
        ("t,x,density,rho\n1,2,3,4\n", "Both 'density' and 'rho'"),
        ("t,x,density,sigam\n1,2,3,4\n", "meant as sigma"),
        ("t,x,density,sigma\n1,2,3,0\n", "sigma = 0"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)), "not a text file"),
        (b"\x89HDF\r\n\x1a\n", "truncated"),
    ],
    ids=range(19),
)
def test_doubt_is_an_error(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize("text", ["t,x,density,sigma\n1,2,3,\n", "t x density sigma\n1 2 3\n"])
def test_an_empty_sigma_column_is_no_sigma(tmp_path, text):
    assert read(tmp_path, text) == [1, 2, 3, None]


@pytest.mark.parametrize(
    "row",
    ['0.5,"1,234.5","2,000"', "0,5;1.234,5;2.000", "0,5;1 234,5;2 000", "0.5\t1'234.5\t2,000"],
)
def test_thousands_separators_that_cannot_be_decimal_marks(tmp_path, row):
    header = next(mark for mark in ";\t," if mark in row).join(["t", "x", "density"])
    assert read(tmp_path, f"{header}\n{row}\n") == [0.5, 1234.5, 2000, None]


def test_rows_without_a_density_are_skipped_and_counted(tmp_path):
    gaps = "".join(f"1,2,{mark},\n" for mark in ("", "NaN", "n/a", "#N/A", "-"))
    with pytest.warns(UserWarning, match="Skipped 6 of 8"):
        np.testing.assert_array_equal(read(tmp_path, f"{CLEAN}{gaps}1,2,9.97e36,1\n"), COLUMNS)


@pytest.mark.filterwarnings("ignore:Skipped 1 of 4")
def test_netcdf_with_a_gap(tmp_path):
    density = (("x", "t"), [[1.0, 2.0], [np.nan, 4.0]])
    xarray.Dataset({"Density": density, "sigma": 0.1}, {"t": [0.5, 1], "x": [7, 8]}).to_netcdf(
        tmp_path / "a.nc"
    )
    found = lfp.read_observations(tmp_path / "a.nc")
    rows = sorted(zip(found.t, found.x, found.density, found.sigma, strict=True))
    assert rows == [(0.5, 7, 1, 0.1), (1, 7, 2, 0.1), (1, 8, 4, 0.1)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x,density\n" + "\n" * 5_000_000, "5,000,001 lines, and the limit"),
        ("t,x,density" + ",a" * 20_000, "Line 1 has more columns than the limit"),
        ("# wide\nx" + " 1" * 20_000, "Line 2 has more columns than the limit"),
    ],
    ids=["lines", "columns", "columns between spaces"],
)
def test_a_table_beyond_the_limits_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        lfp.read_observations(tmp_path / "a.csv")
