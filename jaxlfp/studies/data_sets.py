"""The data sets of a fit, each with its model and its share of the free parameters."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.records import Experiment, Records
from ..model.observations import Observations
from ..support import arguments
from ..support.checks import Report
from .coordinates import Coordinates, Vector, unflattened, with_label
from .model import Model, Role
from .time_interpolation import TimeInterpolation


class DataSet(NamedTuple):
    """One data set. The only one of a fit has no `label`.

    Attributes:
        names: from the model's name for each free parameter to the fit's, such as "force[a]".
        roles: which of the problem's numbers each free parameter is, by the fit's names.
        has_background: the fit adds an unknown constant to the densities.
        interpolation: for densities at many times, the interpolation from fewer times.
        outliers: for records of which some are left out, them all and the mask of those.
    """

    label: str | None
    data: Any
    model: Model
    names: dict[str, str]
    roles: dict[str, Role]
    has_background: bool = False
    interpolation: TimeInterpolation | None = None
    outliers: tuple[Records, np.ndarray] | None = None

    @property
    def free(self) -> set[str]:
        """The problem's own numbers that are free, by their names in `PARAMETERS`."""
        return {role.kind for role in self.roles.values()}

    def values(self, coordinates: Coordinates, point: Vector) -> dict[str, Any]:
        """The model's parameters by name, at a point of the whole fit."""
        named = coordinates.named(point)
        return {name: named[full] for name, full in self.names.items()}

    def experiment(self, coordinates: Coordinates, point: Vector) -> Experiment:
        """The problem, grid, method and detector, at a point of the whole fit."""
        return self.model.experiment(self.values(coordinates, point))

    def named(self, coordinates: Coordinates, own: Any) -> dict[str, Any]:
        """The model's parameters by name, from the elements of a point at the `indices`."""
        return unflattened(
            {name: coordinates.shapes[full] for name, full in self.names.items()}, own
        )

    def indices(self, coordinates: Coordinates) -> np.ndarray:
        """Where its parameters stand in a point of the whole fit."""
        return np.concatenate([coordinates.index(full).ravel() for full in self.names.values()])

    def require_valid(self, report: Report) -> None:
        """Refuse starting values for which the report finds the input invalid."""
        if report.failed:
            raise ValueError(self.about(f"At the starting values: {report.errors[0]}"))

    def with_model(self, model: Model) -> "DataSet":
        """This data set with a model for its times. It is the same object if the method is."""
        if model.method is self.model.method:
            return self
        return self._replace(model=model.at_times(self.model.times))

    def without(self, mask: np.ndarray | None) -> "DataSet":
        """This data set, less the records in any mask."""
        if mask is None:
            return self
        return self._replace(data=Records.select(self.data, ~mask), outliers=(self.data, mask))

    def about(self, message: str) -> str:
        """A message, with the data set that it concerns."""
        return message if self.label is None else f"In the data set {self.label!r}: {message}"


def labelled(given: Any) -> dict[str | None, Observations | Records]:
    """A user's data by their labels."""
    is_mapping = isinstance(given, Mapping) and not hasattr(given, "data_vars")
    if is_mapping and not given:
        raise ValueError("There are no data sets: the mapping is empty.")
    pairs = [(str(key), data) for key, data in given.items()] if is_mapping else [(None, given)]
    found = {
        k: data if isinstance(data, Observations | Records) else Observations(data)
        for k, data in pairs
    }
    if len(found) < len(pairs):
        raise ValueError(f"The labels {arguments.brief(list(given))} must differ as text.")
    if len({isinstance(data, Records) for data in found.values()}) > 1:
        raise ValueError(
            "One fit cannot take Observations together with records such as Exits: the first are "
            "fitted by least squares, and the others by their likelihood."
        )
    return found


class FreeNames(NamedTuple):
    """The labels of the data sets, and the parameters that take a value for each."""

    labels: list[Any]
    separate: frozenset[str]

    @staticmethod
    def of(labels: list[Any], separate: Any) -> "FreeNames":
        """Check and take the option `separate` of `fit`."""
        names = frozenset([separate] if isinstance(separate, str) else separate or ())
        if names and labels == [None]:
            raise ValueError(
                f"separate names {min(names)}, but there is only one data set. Pass several, as in "
                '{"a": exits_a, "b": exits_b}.'
            )
        return FreeNames(labels, names)

    def in_the_fit(self, name: str, label: Any) -> str:
        """What the fit calls this parameter of this data set."""
        return with_label(name, label) if name in self.separate else name

    def expanded(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Values by the fit's names. One for "force" serves where there is no "force[a]"."""
        found: dict[str, Any] = {}
        for name, value in given.items():
            for label in self.labels:
                full = self.in_the_fit(name, label)
                found[full] = given.get(full, value)
        return found

    def in_the_model(self, full: str) -> str:
        """The inverse of `in_the_fit`."""
        owners = (n for n in self.separate for label in self.labels if with_label(n, label) == full)
        return next(owners, full)
