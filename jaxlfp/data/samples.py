"""The positions or velocities of independent particles, and their likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array

from ..methods import driver
from ..methods.interface import Request
from ..methods.scope import Analysis
from ..model.grid import Grid
from ..model.interpolation import Densities, at_pairs, density_in_a_frame
from ..model.problem import Problem, validate
from ..model.state import Outcome, State
from ..model.units import Units
from ..support.arrays import xp
from ..support.checks import Check, Report
from ..support.host import detach, on_host
from ..support.special import max_abs
from .detector import Detector
from .initial_guesses import Guess, Response, Scales, for_a_cloud, is_a_point_in_open_space
from .particle_columns import particle_columns
from .points import PointRecords, behind_a_wall, median_and_width, refuse_wrapping
from .records import Columns, Experiment, Terms, first_row
from .sample_histograms import histograms
from .zero_increments import refuse_ties

_NOISE = 1e-13  # Relative to the largest density at any record.
_FAR_NOISE = 1e-15  # On the open line, round-off also falls as this over the distance.


class Samples(PointRecords):
    """One position, one velocity or both, of each of many independent particles.

    Their law is the density, the density of v, or f, divided by the mass at that time. So where
    particles are lost, only those that remain count.

    A DataFrame, a Dataset or a mapping can be the only argument. Its columns are t, and any of x,
    y, z and v, vy, vz. Rows with a missing value are left out with a warning.

    Args:
        t: the time since the release, for all or for each. `np.inf` stands for the steady state.
        x, v: one value for each particle, or a vector with two or three components.
        units: as {"x": "µm", "t": "s"}, for plain numbers.
    """

    columns = "t", "x", "v"
    parameters = ("stray",)
    nodes = 41

    def __init__(
        self,
        t: Any,
        x: Any = None,
        v: Any = None,
        *,
        units: Mapping[str, str] | Units | None = None,
    ) -> None:
        self._take(particle_columns("Samples", {"t": t, "x": x, "v": v}, units))
        if self.t.min() < 0:
            raise ValueError(f"t = {self.t.min():g}, but the time since the release is at least 0.")
        if np.isinf(self.t).any() and not np.isinf(self.t).all():
            raise ValueError(
                "Only some of the times are infinite. Put the samples of the steady state in a "
                "data set of their own."
            )
        if self.ndim > 1 and self.x is not None and self.v is not None:
            raise ValueError(
                "In two or three dimensions f is not kept, so give x or v, and not both."
            )

    def __repr__(self) -> str:
        return f"Samples: {len(self)} of {self._span()}"

    def request(self, problem: Problem) -> Request:
        t, with_f = self.in_units(problem.units).t, self.v is not None and self.ndim == 1
        if np.isinf(t[0]):
            return Request(Analysis.STEADY, with_f=with_f)
        return Request(times=problem.saved_times(np.unique(t)), with_f=with_f)

    def grid_for(self, problem: Problem, grid: Grid | None) -> Grid:
        if grid is None and is_a_point_in_open_space(problem, self.ndim):
            return self._stand_in_grid()
        return super().grid_for(problem, grid)

    def terms_of_one_problem(self, experiment: Experiment, with_errors: bool) -> Terms:
        problem, grid, _, detector, _ = experiment
        outcome = self._outcome(experiment, with_errors)
        is_outside = np.zeros(len(self), bool)
        if self.x is not None:
            is_outside = behind_a_wall(self.vectors.T, grid, problem.ends)
        rows = np.unique(self.t, return_inverse=True)[1]
        logarithms, is_noise, report = self._log_densities(outcome, grid, rows)
        values = xp.where(is_outside, -np.inf, logarithms)
        # Without strays the logarithms stand, also where the density underflows.
        stray = on_host(detector.stray)
        mixed = (1 - stray) * xp.exp(values) + stray / (self._volume or 1.0)
        is_tiny = mixed < 1e-150
        values = xp.where(is_tiny, values, xp.log(xp.where(is_tiny, 1.0, mixed)))
        is_noise = is_noise & (detach(detector.stray) == 0)
        remedy = "Correct it, or allow for stray records with Detector(stray=0.01)."
        impossible = f"is impossible: no particle gets there. {remedy}"
        noise = (
            "has a probability that is below the solver's noise, so the method cannot resolve its "
            f"term. {remedy}"
        )
        checks = [
            *detach(detector).checks("Samples", self.parameters),
            *report.checks,
            first_row(detach(values) == -np.inf, impossible, warns=True),
            first_row(detach(is_noise) & ~is_outside, noise),
        ]
        return Terms(values, outcome.final_report.joined(experiment.report(checks)))

    def stray_densities(self, experiment: Experiment) -> np.ndarray:
        return np.full(len(self), 1 / (self._volume or 1.0))

    def limits(self, experiment: Experiment, free: set[str]) -> dict[str, tuple[float, float]]:
        refuse_ties(self.vectors, self.variable)
        return {}

    def misfits(self, experiment: Experiment, prediction: Columns) -> list[str]:
        """Kolmogorov's test for each histogram, at the edges of its bins."""
        found = []
        for (first, last), measured, expected in zip(
            *(prediction[key] for key in ("times", "measured", "expected")), strict=True
        ):
            own = self.vectors[(first <= self.t) & (self.t <= last), 0]
            by_rounding = (np.unique(own, return_counts=True)[1].max() - 1) / len(own) / 2
            by_chance = 1.2 / np.sqrt(len(own))
            gap = np.ptp(np.cumsum(measured - expected)) / 2
            # The histograms are coarser in more dimensions, and over a span of times.
            if gap > by_chance + by_rounding + 0.004 * self.ndim**2 + 0.02 * (last > first):
                when = f"{first:.3g}" + f" to {last:.3g}" * bool(last > first)
                found.append(f"At t = {when}, the distribution is off by {gap:.1%} in probability.")
        return found[:1]

    def guesses(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        problem, grid, method, *_ = on_host(experiment)
        time, position, width = cloud = self._cloud()
        found: list[Guess] = []
        if self.x is not None and np.isfinite(time):
            found = for_a_cloud(problem, grid, method, cloud, free)
        elif self.x is None and time > 0:
            response = Response.of_velocity(problem, min(time, 1e100))
            found = [response.matching(problem, position, width, free)]
        return [each | {"stray": 0.01} for each in found]

    def scales(self, experiment: Experiment) -> Scales:
        time, _, width = self._cloud()
        return self._scales(experiment.problem, time, width) if 0 < time < np.inf else Scales()

    def prediction(self, experiment: Experiment) -> Columns:
        """For a few groups of times, a histogram of the records and the one that is expected."""
        perfect = experiment._replace(detector=Detector())

        def density(t: np.ndarray, points: Any) -> np.ndarray:
            terms = Samples(t, **{self.variable: points}).terms(perfect, with_errors=False)
            return (1 - float(experiment.detector.stray)) * np.exp(terms.values)

        return histograms(self.t, self.vectors, density)

    def _outcome(self, experiment: Experiment, with_errors: bool) -> Outcome:
        problem, grid, method, *_ = experiment
        request = self.request(problem)._replace(with_errors=with_errors)
        validate(problem, grid, takes_space=request.analysis is Analysis.TRANSIENT)
        self._require_dimensions_of(grid)
        if self.x is not None:
            refuse_wrapping("A sample", self.vectors.T, grid, problem)
        if (method := driver.checked_method(method, problem, grid, request)).scope.is_random:
            raise ValueError(
                f"{type(method).__name__} cannot take Samples: it only counts particles in cells, "
                "and has no density at a point. Leave the method out."
            )
        return driver.raw_outcome(problem, grid, method, request)

    def _log_densities(
        self, outcome: Outcome, grid: Grid, rows: np.ndarray
    ) -> tuple[Any, Any, Report]:
        """Each record's log-density, the mask of those below the solver's noise, and the checks."""
        state = outcome.state
        fields: Any
        grid, fields = on_host(outcome.resolved(grid))
        frames, density = fields.get("frames"), fields.get("density")
        x = None if self.x is None else grid.from_the_middle(self.x.T)
        masses = on_host(state.mass_at_each_time(frames, density, grid))[rows]
        if self.v is None and state.is_stable:
            values = on_host(state.stable_density(frames[rows], x, in_logarithm=True))
            return values - xp.log(masses), np.zeros(len(rows), bool), Report([])
        if self.v is None:
            found = at_pairs(
                density_in_a_frame, Densities.of(grid, state, frames, density), rows, x, None
            )
        else:
            found = at_pairs(_with_velocities, Densities(grid, state, frames), rows, x, self.v.T)
        values, report = on_host(found)
        sizes = detach(values)
        floor = _NOISE * max_abs(sizes)
        if self.v is None and self.ndim == 1 and state.has_exact_tails:
            distance = abs(self.vectors[:, 0] - np.median(self.vectors)) + 1e-100
            floor = xp.minimum(floor, _FAR_NOISE * detach(masses) / distance)
            floor *= not state.has_tilted_tails
        floor += 1e-150
        is_noise = ~(sizes > 10 * floor)
        if "error" in fields and density is not None and self.v is None:
            # The estimate is of the largest error, and that in a tail is far smaller.
            errors = detach(fields["error"]) * max_abs(detach(density), axis=-1)
            is_noise |= sizes < errors[rows] / 100
        return xp.log(xp.hypot(values, floor) / masses), is_noise, report

    @property
    def _volume(self) -> float:
        """The volume of the smallest box that holds the records."""
        columns = [z.reshape(len(self), -1) for z in (self.x, self.v) if z is not None]
        return float(np.ptp(np.hstack(columns), axis=0).prod())

    def _cloud(self) -> tuple[float, np.ndarray, float]:
        """The median time, and the position and the scale of the records near it."""
        time = float(np.quantile(self.t, 0.5, method="lower"))
        if not 0 < time < np.inf:
            return time, *median_and_width(self.vectors[self.t == time])
        is_near = abs(self.t - time) <= np.quantile(abs(self.t - time), 0.2)
        t, values = self.t[is_near, None], self.vectors[is_near]
        # A drift would widen a cloud that is seen over a span of times.
        early, late = (values[sign * (t[:, 0] - np.median(t)) >= 0] for sign in (-1, 1))
        drift = (np.median(late, axis=0) - np.median(early, axis=0)) / (np.ptp(t) / 2 or np.inf)
        return time, *median_and_width(values - drift * (t - time))


def _with_velocities(
    grid: Grid, state: State, frame: Any, x: Array | None, v: Array
) -> tuple[Array, list[Check]]:
    state = state.at_frame(frame)
    return state.velocity_density_at(grid, v) if x is None else state.f_at(grid, x, v)
