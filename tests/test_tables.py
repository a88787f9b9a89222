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
        ("t,x,density\n1,2,3\n#N/A,2,3\n", "Line 3: t is '#N/A'"),
        ("t,x,density\n1,2,\n", "Line 2: density is empty"),
        ("t,x,density\n1,2,3\n1,2,n/a\n", "Line 3: density is 'n/a'"),
        ("t;x;density\n0,5;1.5;2\n", "one decimal mark"),
        ("t;x;density\n1;2;1.234\n", "could be a decimal or have a thousands separator"),
        ("t\tx\tdensity\n1\t2\t1,234\n", "could be a decimal or have a thousands separator"),
        ("t,x,density,rho\n1,2,3,4\n", "Both 'density' and 'rho'"),
        ("t,x,density,sigam\n1,2,3,4\n", "meant as sigma"),
        ("t,x,density,sigma\n1,2,3,0\n", "sigma = 0"),
        (b"PK\x03\x04\x14\x00\x06\x00" + bytes(range(256)), "not a text file"),
        (b"\x89HDF\r\n\x1a\n", "truncated"),
    ],
    ids=range(14),
)
def test_doubt_is_an_error(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"data.csv.*{message}"):
        read(tmp_path, text)


def test_netcdf_with_a_gap(tmp_path):
    density = (("x", "t"), [[1.0, 2.0], [np.nan, 4.0]])
    xarray.Dataset({"Density": density, "sigma": 0.1}, {"t": [0.5, 1], "x": [7, 8]}).to_netcdf(
        tmp_path / "a.nc"
    )
    found = lfp.read_observations(tmp_path / "a.nc")
    rows = sorted(zip(found.t, found.x, found.density, found.sigma, strict=True))
    assert rows == [(0.5, 7, 1, 0.1), (1, 7, 2, 0.1), (1, 8, 4, 0.1)]
