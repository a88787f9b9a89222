"""What a fit by maximum likelihood knows beside its estimates: intervals and tests."""

import dataclasses
import math
from statistics import NormalDist
from typing import Any, NamedTuple

from ..support import arguments
from .coordinates import without_label
from .profiles import Profiler


class LikelihoodRatio(NamedTuple):
    """A test against s = 1: twice the gain in the log-likelihood, and its p-value."""

    statistic: float
    p_value: float


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The maximum of a log-likelihood.

    Attributes:
        effective_parameters: for a composite likelihood, the trace of H⁻¹J. Otherwise None.
        profiler: None in a fit that was loaded, since a file does not hold the problem.
        intervals, tests: the results so far, which a saved fit keeps.
    """

    value: float
    effective_parameters: float | None = None
    profiler: Profiler | None = dataclasses.field(default=None, repr=False, compare=False)
    intervals: dict[tuple[str, float], tuple[float, float]] = dataclasses.field(
        default_factory=dict
    )
    tests: dict[str, LikelihoodRatio] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"profiler": None}  # It holds compiled programs.

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """`Fit.interval`."""
        if not (level := arguments.positive("level", level)) < 1:
            raise ValueError(f"level = {level:g}, but it must be below 1, such as 0.95.")
        if (name, level) not in self.intervals:
            quantile, profiler = NormalDist().inv_cdf((1 + level) / 2), self._profiler()
            self.intervals[name, level] = (
                profiler.interval_end(name, -1, quantile),
                profiler.interval_end(name, 1, quantile),
            )
        return self.intervals[name, level]

    def brownian_test(self, name: str) -> LikelihoodRatio:
        """`Fit.brownian_test`.

        s = 1 is a bound, so half the data sets from it have their maximum there. The statistic is
        then an even mixture of 0 and χ² with one degree of freedom.

        Source: Self and Liang, J. Am. Stat. Assoc. 82, 605 (1987).
        """
        if self.effective_parameters is not None:
            raise ValueError(
                f'A composite likelihood has no brownian_test. See if interval("{name}") reaches 1.'
            )
        if name not in self.tests:
            coordinates = (profiler := self._profiler()).coordinates
            if without_label(name) != "s" or name not in coordinates.shapes:
                raise ValueError(f"The test needs {name} to be the problem's s, and to be free.")
            if coordinates.among("skew").any():
                raise ValueError(
                    "Skew has no effect at s = 1, so the test does not hold if it is free."
                )
            statistic = float(profiler.deviance(name, 1.0)[0])
            p_value = math.erfc(math.sqrt(statistic / 2)) / 2 if statistic > 1e-3 else 1.0
            self.tests[name] = LikelihoodRatio(statistic, p_value)
        return self.tests[name]

    def _profiler(self) -> Profiler:
        if self.profiler is None:
            raise ValueError(
                "This fit was loaded, and has only the intervals and tests that were computed "
                "before it was saved. For others, fit again."
            )
        return self.profiler
