"""NetCDF files that follow the CF conventions."""

import netCDF4
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import smoke

X = [0, 1, 2, 100, 101, 102]


def written(path, variables, **sizes):
    with netCDF4.Dataset(path := path / "a.nc", "w") as file:
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, (dimensions, values, attributes) in variables.items():
            variable = file.createVariable(name, "f8", dimensions.split())
            variable.setncatts(attributes)
            for index, row in enumerate(values) if " " in dimensions else [(..., values)]:
                variable[index, : len(row)] = row
    return path


LAYOUTS = {
    "unwritten cells": {
        "trajectory": ("trajectory", [1, 2], {}),
        "time": ("trajectory obs", [[0, 1, 2], [3, 4, 5]], {}),
        "x": ("trajectory obs", [X[:3], X[3:]], {}),
    },
    "contiguous": {
        "drifter": ("trajectory", [1, 2], {"cf_role": "trajectory_id"}),
        "rowSize": ("trajectory", [3, 3], {"sample_dimension": "obs"}),
        "time": ("obs", range(6), {"units": "days since 1970-1-1"}),
        "x": ("obs", X, {}),
    },
    "indexed, without labels": {
        "owner": ("obs", [0, 1] * 3, {"instance_dimension": "trajectory"}),
        "buoy": ("trajectory", [1, 2], {}),
        "time": ("obs", [0, 3, 1, 4, 2, 5], {}),
        "x": ("obs", [0, 100, 1, 101, 2, 102], {}),
    },
}


@smoke
@pytest.mark.filterwarnings("ignore:Skipped 6 of 12")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_trajectories(tmp_path, layout):
    tracks = lfp.read_tracks(written(tmp_path, LAYOUTS[layout], trajectory=2, obs=6))
    assert (tracks.x.tolist(), np.diff(tracks.track).tolist()) == (X, [0, 0, 1, 0, 0])


def test_dates(tmp_path):
    def times(**attributes):
        time = "time", [24, 48], {"units": "hours since 2020-3-1 0:0:0", **attributes}
        variables = {"time": time, "density": ("time", [2, 1], {})}
        data = lfp.read_observations(written(tmp_path, variables, time=2), x=1.0)
        return data.times_in("days since 2020-02-28").tolist()

    assert times() == [3, 4]
    with pytest.raises(ValueError, match="noleap"):
        times(calendar="noleap")
