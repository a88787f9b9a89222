"""Files that release 0.2 wrote, with every kind of state, open whole and are written alike."""

import json
import re

import numpy as np
import pytest
import xarray

import jaxlfp as lfp
from jaxlfp.files import netcdf, states
from jaxlfp.files.results import read
from tests.common import ROOT, cases, distance, inaccurate

FOLDER = ROOT / "tests" / "data" / "format-1" / "0.2"
SOLUTIONS = sorted(path.stem for path in FOLDER.glob("*.nc") if path.stem != "sweep")


def structure(path):
    return netcdf.read(path)["state"].attrs["structure"]


def without_defaults(fields):
    """A field that was added later is None or False in an older file."""
    return {key: value for key, value in fields.items() if value is not None and value is not False}


def test_the_files_hold_every_tag_of_that_release():
    texts = "".join(structure(FOLDER / f"{name}.nc") for name in SOLUTIONS)
    assert set(re.findall(r'"form": "(\w+)"', texts)) == set(states.TAGS.values()) - {
        "Limit",
        "Drifting",
        "OwnGrid",
        "Noise",
    }


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_opens_whole_and_its_state_is_stored_as_it_was(name):
    stored, solution = netcdf.read(FOLDER / f"{name}.nc"), lfp.load(FOLDER / f"{name}.nc")
    for variable, values in solution.to_xarray().variables.items():
        xarray.testing.assert_equal(values, stored["/"][variable].variable)
    again = states.packed(solution)
    now, then = (
        json.loads(each.attrs["structure"], object_hook=without_defaults)
        for each in (again, stored["state"])
    )
    assert now == then
    xarray.testing.assert_equal(again, stored["state"])


@inaccurate
@pytest.mark.parametrize("name", cases(["walls"], ["open", "open-function", "plane"]))
def test_a_state_gives_the_stored_density(name):
    solution = lfp.load(FOLDER / f"{name}.nc")
    assert distance(solution.density_at(solution.x), solution.density) < 1e-12


def test_a_fit_opens():
    result = lfp.load_fit(FOLDER / "fit.nc")
    assert list(result.values) == ["s", "noise", "amplitude"]
    assert abs(result.values["amplitude"] - 2) < 3 * result.errors["amplitude"]
    assert result.observations.sigma.tolist() == [1e-3] * 8


def test_a_sweep_opens():
    swept = read(FOLDER / "sweep.nc")["/"]
    assert swept.failed.values.tolist() == [[False, False], [True, True]]
    assert np.isfinite(swept.density[0]).all()
