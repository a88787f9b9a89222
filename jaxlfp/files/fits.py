"""A `Fit` from the dataset that `Fit.to_xarray` made."""

import json
import re
from typing import Any

import numpy as np
import xarray

from ..model.observations import COLUMNS, Observations
from ..model.solution import Solution
from ..studies.result import Fit

_ELEMENT = re.compile(r"(.*?)(\[[0-9]+(?:, [0-9]+)*\])?", re.DOTALL)


def as_fit(dataset: xarray.Dataset, solution: Solution) -> Fit:
    """The fit that a dataset describes. What an earlier release did not store is left empty."""
    labels: list[Any] = [_ELEMENT.fullmatch(str(label)) for label in dataset.parameter.values]
    names = np.array([label[1] for label in labels])
    # An array is stored element by element, so its last index gives its shape.
    shapes = {label[1]: [n + 1 for n in json.loads(label[2] or "[]")] for label in labels}

    def by_name(variable: str) -> dict[str, Any]:
        arrays = {n: dataset[variable].values[names == n].reshape(s) for n, s in shapes.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def marked(variable: str, value: Any) -> tuple[str, ...]:
        chosen = names[dataset[variable].values == value] if variable in dataset else names[:0]
        return tuple(dict.fromkeys(chosen.tolist()))

    stored = {name: f"observed_{name}" for name in COLUMNS}
    observed: dict[str, Any] = {k: dataset[v] for k, v in stored.items() if v in dataset}
    return Fit(
        values=by_name("estimate"),
        errors=by_name("standard_error"),
        covariance=np.asarray(dataset.covariance),
        losses=np.asarray(dataset.loss),
        converged=bool(dataset.attrs["converged"]),
        undetermined=marked("determined", False),
        solution=solution,
        observations=Observations(**observed),
        confounded=tuple(filter(None, (marked("confounded", n + 1) for n in range(len(names))))),
        at_bound=marked("at_bound", True),
        amplitudes=dataset["amplitude"].values if "amplitude" in dataset else None,
    )
