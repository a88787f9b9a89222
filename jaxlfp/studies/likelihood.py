"""What a fit knows beside its estimates: intervals and tests."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from ..data.records import Records
from ..support import arguments
from .coordinates import without_label
from .profiles import Profiler

_LEAST_FREEDOM = 10
_NONE = 1e-40  # This share of a term stands for 0, where its logarithm cannot go.


class LikelihoodRatio(NamedTuple):
    """A test against a simpler law: twice the gain in the log-likelihood, and its p-value."""

    statistic: float
    p_value: float


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The maximum of a log-likelihood.

    Attributes:
        aic: Akaike's criterion, or NaN if it could not be compared with that of another fit.
        effective_parameters: for a composite likelihood, the trace of H⁻¹J. Otherwise None.
        profiler: None in a fit that was loaded, since a file does not hold the problem.
        intervals, tests: the results so far, which a saved fit keeps.
    """

    value: float
    aic: float
    effective_parameters: float | None = None
    profiler: Profiler | None = dataclasses.field(default=None, repr=False, compare=False)
    intervals: dict[tuple[str, float], tuple[float, float]] = dataclasses.field(
        default_factory=dict
    )
    tests: dict[str, LikelihoodRatio] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"profiler": None}  # It holds compiled programs.

    def attributes(self) -> dict[str, Any]:
        """What a file keeps of it."""
        lists = {
            "intervals": [[*key, *ends] for key, ends in self.intervals.items()],
            "tests": self.tests,
            "effective_parameters": self.effective_parameters,
        }
        numbers = {"log_likelihood": self.value, "aic": self.aic}
        return numbers | {key: json.dumps(value) for key, value in lists.items()}

    @staticmethod
    def stored_in(attrs: Mapping[str, Any]) -> "Likelihood | None":
        """The inverse of `attributes`. Up to 0.3, a fit to densities had none."""
        if "log_likelihood" not in attrs:
            return None
        return Likelihood(
            float(attrs["log_likelihood"]),
            float(attrs["aic"]),
            json.loads(attrs.get("effective_parameters", "null")),
            intervals={(z[0], z[1]): (z[2], z[3]) for z in json.loads(attrs["intervals"])},
            tests={name: LikelihoodRatio(*z) for name, z in json.loads(attrs["tests"]).items()},
        )

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """`Fit.interval`."""
        if not (level := arguments.positive("level", level)) < 1:
            raise ValueError(f"level = {level:g}, but it must be below 1, such as 0.95.")
        if (name, level) not in self.intervals:
            self.intervals[name, level] = self._profiler().interval(name, level)
        return self.intervals[name, level]

    def brownian_test(self, name: str) -> LikelihoodRatio:
        """`Fit.brownian_test`.

        s = 1 is a bound, so half the data sets from it have their maximum there. The statistic is
        then an even mixture of 0 and χ² with one degree of freedom.

        Source: Self and Liang, J. Am. Stat. Assoc. 82, 605 (1987).
        """
        if name not in self.tests:
            coordinates = (profiler := self._profiler()).coordinates
            if without_label(name) != "s" or name not in coordinates.shapes:
                raise ValueError(f"The test needs {name} to be the problem's s, and to be free.")
            for other in coordinates.names(coordinates.among("skew", "tempering", "brownian")):
                raise ValueError(
                    f"{other.capitalize()} has no effect of its own at s = 1, so the test does not "
                    "hold if it is free."
                )
            statistic = float(_with_enough_freedom(profiler).against_brownian(name))
            self.tests[name] = LikelihoodRatio(statistic, _at_a_bound(statistic, profiler.freedom))
        return self.tests[name]

    def stable_test(self, name: str) -> LikelihoodRatio:
        """`Fit.stable_test`.

        0 is a bound of both terms. For records, the tempering is told by the few longest jumps, and
        its statistic has a law that depends on s. Derivations: "Tempered and mixed noise".
        """
        if name not in self.tests:
            coordinates = (profiler := _with_enough_freedom(self._profiler())).coordinates
            if (kind := coordinates.kinds.get(name)) not in ("tempering", "brownian"):
                raise ValueError(
                    f"The test needs {name} to be the problem's tempering or brownian, and to be "
                    "free."
                )
            statistic = float(
                profiler.deviance(name, _NONE * profiler.point[coordinates.index(name)])[0]
            )
            p_value, own = _at_a_bound(statistic, profiler.freedom), profiler.estimator.data_sets[0]
            if kind == "tempering" and isinstance(own.data, Records):
                s = float(own.experiment(coordinates, profiler.point).problem.s)
                p_value = max(p_value, _without_tempering(statistic, 2 * s))
            self.tests[name] = LikelihoodRatio(statistic, p_value)
        return self.tests[name]

    def _profiler(self) -> Profiler:
        if self.profiler is None:
            raise ValueError(
                "This fit was loaded, and has only the intervals and tests that were computed "
                "before it was saved. For others, fit again."
            )
        return self.profiler


def _with_enough_freedom(profiler: Profiler) -> Profiler:
    if profiler.freedom < _LEAST_FREEDOM:
        raise ValueError(
            "The p-value would not hold: there are too few independent points, tracks or blocks "
            f"of a track. They leave {profiler.freedom:g} degrees of freedom."
        )
    return profiler


def _at_a_bound(statistic: float, freedom: float) -> float:
    """The p-value from an even mixture of 0 and χ² with one degree of freedom."""
    return float(stdtr(min(freedom, 1e9), -math.sqrt(statistic))) if statistic > 1e-3 else 1.0


def _without_tempering(statistic: float, index: float) -> float:
    """The p-value for many stable records, by Zolotarev's integral for a one-sided stable law."""
    index += 1e-4 * (abs(index - 1) < 1e-5)
    u = np.pi / max(index, 1) * (np.arange(2000) + 0.5) / 2000
    ratio = np.sin(index * u) / (index * np.sin(u))
    with np.errstate(over="ignore"):
        rate = ratio ** (index / (1 - index)) * np.sin((1 - index) * u) / ((1 - index) * np.sin(u))
    return float(np.exp(-statistic / 2 * np.minimum(rate, 1e300)).mean() / max(index, 1))
