"""The parameters in which a fit to densities is linear: its amplitudes and its backgrounds."""

from collections.abc import Collection, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .coordinates import Bounds, given_bounds, with_label, without_label
from .data_sets import DataSet

Amplitude = Literal["common", "each"] | None
AMPLITUDE, BACKGROUND = "amplitude", "background"


class LinearTerms(NamedTuple):
    """Unknown numbers, one of which belongs to each observation.

    Attributes:
        shapes: by the names that they have in a fit. It is empty if there are none.
        at_times: for each data set, the index of the number that each of its times has.
    """

    shapes: dict[str, tuple[int, ...]]
    at_times: list[np.ndarray]

    @staticmethod
    def of(
        name: str, extent: Amplitude, data_sets: Sequence[DataSet], separate: Collection[str]
    ) -> "LinearTerms":
        """None, one that is "common" to all times, or one for "each" time of each data set."""
        counts = [len(each.model.times) for each in data_sets]
        if extent is None:
            return LinearTerms({}, [])
        if extent == "common" and name not in separate:
            return LinearTerms({name: ()}, [np.zeros(count, int) for count in counts])
        names = [name if z.label is None else with_label(name, z.label) for z in data_sets]
        if extent == "common":
            at_times = [np.full(count, index) for index, count in enumerate(counts)]
            return LinearTerms(dict.fromkeys(names, ()), at_times)
        at_times = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return LinearTerms(dict(zip(names, zip(counts), strict=True)), at_times)

    @property
    def size(self) -> int:
        """How many numbers there are."""
        return int(self.at_times[-1].max()) + 1 if self.at_times else 0

    def bounds(self, given: Bounds) -> np.ndarray:
        """The lowest and the highest of each background. By default it is not negative."""
        own = {
            name: given.get(name, given.get(without_label(name), (0, None))) for name in self.shapes
        }
        return np.array(given_bounds(own, self.shapes))

    def groups(self, data_sets: Sequence[DataSet]) -> np.ndarray:
        """A column for each number, which is 1 at its observations and 0 elsewhere."""
        if not self.size:
            return np.zeros((sum(each.data.t.size for each in data_sets), 0))
        pairs = zip(self.at_times, data_sets, strict=True)
        own = [indices[np.searchsorted(each.model.times, each.data.t)] for indices, each in pairs]
        return (np.concatenate(own)[:, None] == np.arange(self.size)).astype(float)
