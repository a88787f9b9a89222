"""A `Fit` from the dataset that `Fit.to_xarray` made."""

import numpy as np
import xarray

from ..model.observations import COLUMNS, Observations
from ..model.solution import Solution
from ..studies.fit import Fit


def as_fit(dataset: xarray.Dataset, solution: Solution) -> Fit:
    """The fit that a dataset describes. An array parameter comes back as its named elements."""
    names = [str(name) for name in dataset.parameter.values]

    def by_name(variable: str) -> dict[str, float]:
        return dict(zip(names, dataset[variable].values.tolist(), strict=True))

    stored = (f"observed_{name}" for name in COLUMNS)
    return Fit(
        values=by_name("estimate"),
        errors=by_name("standard_error"),
        covariance=np.asarray(dataset.covariance),
        losses=np.asarray(dataset.loss),
        converged=bool(dataset.attrs["converged"]),
        undetermined=tuple(name for name, known in by_name("determined").items() if not known),
        solution=solution,
        observations=Observations(*(dataset[name].values for name in stored if name in dataset)),
    )
