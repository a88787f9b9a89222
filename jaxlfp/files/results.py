"""Results as NetCDF."""

from pathlib import Path

import numpy as np

from .. import diagnostics
from ..solution import Solution


def save(solution: Solution, path: Path, configuration: str = "") -> None:
    """Write the fields and the diagnostics of a solution."""
    dataset = solution.to_xarray().assign_attrs(configuration=configuration)
    for name, values in diagnostics.summary(solution).items():
        dataset[name] = "t", np.asarray(values)
    dataset.to_netcdf(path, engine="h5netcdf")
