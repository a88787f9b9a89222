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
from ..model.profiles import Point, Profile
from ..model.state import Outcome, State
from ..model.units import Units
from ..support.checks import Check, Report
from ..support.host import detach, numpy_for, on_host
from ..support.special import max_abs
from .detector import Detector
from .matching import Guess, Response, Scales, for_a_cloud
from .particle_columns import particle_columns
from .points import PointRecords, median_and_width
from .records import Columns, Experiment, Terms, first_row

_NOISE = 1e-13  # Of a density whose method gives no estimate of its error, relative to its peak.
_MOST_GROUPS, _TIMES_IN_A_GROUP = 4, 6  # Of a plot.
_BINS = {1: (160,), 2: (40, 24), 3: (24, 10, 10)}
_SHOWN = 0.99  # The share of the records that a plot spans along each axis.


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

    columns = ("t", "x", "v")
    parameters = ("stray",)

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
                "Only some of the times are infinite. Make those a data set of their own."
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
        terms = (
            problem.initial.terms_in(problem.s, self.ndim)
            if isinstance(problem.initial, Profile)
            else []
        )
        has_only_points = terms and all(isinstance(term.density, Point) for term in terms)
        is_linear = problem.force is None or problem.linear_force is not None
        is_plain = not (callable(problem.friction) or callable(problem.noise) or problem.is_fed)
        if (
            grid is None
            and problem.boundary == "open"
            and has_only_points
            and is_linear
            and is_plain
        ):
            return self._stand_in_grid()
        return super().grid_for(problem, grid)

    def terms(self, experiment: Experiment, with_errors: bool) -> Terms:
        problem, grid, _, detector = experiment
        outcome = self._outcome(experiment, with_errors)
        rows = np.unique(self.t, return_inverse=True)[1]
        logarithms, is_noise, report = self._log_densities(outcome, grid, rows)
        xp, is_outside = numpy_for(logarithms, detector), self._is_behind_a_wall(problem, grid)
        values = xp.where(is_outside, -np.inf, logarithms)
        # Without strays the logarithms stand, also where the density underflows.
        stray, is_plain = on_host(detector.stray), detach(detector.stray) == 0
        mixed = (1 - stray) * xp.exp(values) + stray / (self._volume or 1.0)
        is_tiny = mixed < 1e-150
        values = xp.where(is_tiny, values, xp.log(xp.where(is_tiny, 1.0, mixed)))
        is_noise = is_noise & is_plain
        remedy = "Correct it, or allow for stray records with Detector(stray=0.01)."
        checks = [
            *detector.checks("Samples", self.parameters),
            first_row(
                detach(values) == -np.inf, f"is impossible: no particle gets there. {remedy}"
            ),
            first_row(
                detach(is_noise) & ~is_outside,
                "has a probability that is below the solver's noise, so its term is not to be "
                f"trusted. {remedy}",
            ),
        ]
        return Terms(values, outcome.final_report.joined(report).joined(Report(checks)))

    def guesses(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        problem, grid, method, _ = on_host(experiment)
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
        if not 0 < time < np.inf:
            return Scales(width or 1.0)
        return (
            Scales(width or 1.0, time)
            if self.x is None
            else Scales.of_a_cloud(experiment.problem, time, width)
        )

    def prediction(self, experiment: Experiment) -> Columns:
        """For a few groups of times, the records and their expected density along the first axis.

        In more dimensions both count only what lies in a box that holds most of the records.
        """
        times, rows = np.unique(self.t, return_inverse=True)
        order = np.argsort(rows, kind="stable")
        if len(times) <= 2 * _MOST_GROUPS:
            shown = np.unique(np.linspace(0, len(times) - 1, _MOST_GROUPS).round())
            groups = [np.flatnonzero(rows == index) for index in shown]
        else:
            groups = np.array_split(order, _MOST_GROUPS)
        found = [self.select(group)._histograms(experiment) for group in groups]
        return {name: np.array([each[name] for each in found]) for name in found[0]}

    def _histograms(self, experiment: Experiment) -> Columns:
        edges = [_edges(*pair) for pair in zip(self.vectors.T, _BINS[self.ndim], strict=True)]
        middles = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges), indexing="ij")
        volumes = np.prod(np.meshgrid(*map(np.diff, edges), indexing="ij"), axis=0)
        shares = (np.arange(_TIMES_IN_A_GROUP) + 0.5) / _TIMES_IN_A_GROUP
        times, counts = np.unique(np.quantile(self.t, shares, method="lower"), return_counts=True)
        points: Any = np.tile(np.stack(middles, -1).reshape(-1, self.ndim), (len(times), 1))
        mesh = Samples(np.repeat(times, volumes.size), **{self.variable: points})
        perfect = experiment._replace(detector=Detector())
        density = np.exp(mesh.terms(perfect, with_errors=False).values).reshape(len(times), -1)
        stray = float(experiment.detector.stray)
        expected = (1 - stray) * (counts @ density / counts.sum()).reshape(volumes.shape) * volumes
        counted, others = np.histogramdd(self.vectors, edges)[0], tuple(range(1, self.ndim))
        return {
            "times": np.array([self.t.min(), self.t.max()]),
            "edges": edges[0],
            "measured": counted.sum(others) / len(self),
            "expected": expected.sum(others),
        }

    def _outcome(self, experiment: Experiment, with_errors: bool) -> Outcome:
        problem, grid, method, _ = experiment
        request = self.request(problem)._replace(in_full=with_errors)
        validate(problem, grid, takes_space=request.analysis is Analysis.TRANSIENT)
        self._require_dimensions_of(grid)
        if (method := driver.admitted(method, problem, grid, request)).scope.is_random:
            raise ValueError(
                f"{type(method).__name__} cannot take Samples: it has no density between its "
                "counts. Leave the method out."
            )
        return driver.unchecked(problem, grid, method, request)

    def _log_densities(
        self, outcome: Outcome, grid: Grid, rows: np.ndarray
    ) -> tuple[Any, Any, Report]:
        """Those of each record, where one is lost in the solver's noise, and any checks."""
        state = outcome.state
        fields: Any = on_host(outcome.fields)
        frames, density = fields.get("frames"), fields.get("density")
        x = None if self.x is None else grid.from_the_middle(self.x.T)
        masses = on_host(state.mass_at_each_time(frames, density, grid))[rows]
        if self.v is None and state.is_stable:
            values = on_host(state.stable_density(frames[rows], x, in_logarithm=True))
            return values - numpy_for(masses).log(masses), np.zeros(len(rows), bool), Report([])
        if self.v is None:
            found = at_pairs(
                density_in_a_frame, Densities.of(grid, state, frames, density), rows, x, None
            )
        else:
            found = at_pairs(_with_velocities, Densities(grid, state, frames), rows, x, self.v.T)
        values, report = on_host(found)
        xp, sizes = numpy_for(values, masses), detach(values)
        floor = _NOISE * max_abs(sizes) + 1e-150
        is_noise = ~(sizes > 10 * floor)
        if "error" in fields and self.v is None:
            # The estimate is of the largest error, and that in a tail is far smaller.
            errors = detach(fields["error"]) * max_abs(detach(density), axis=-1)
            is_noise |= sizes < errors[rows] / 100
        return xp.log(xp.hypot(values, floor) / masses), is_noise, report

    def _is_behind_a_wall(self, problem: Problem, grid: Grid) -> np.ndarray:
        if self.x is None or self.ndim > 1:
            return np.zeros(len(self), bool)
        is_wall = ~np.isin(problem.ends, ("open", "periodic"))
        return is_wall[0] & (self.x < grid.bounds[0]) | is_wall[1] & (self.x > grid.bounds[1])

    @property
    def _volume(self) -> float:
        """That of the box around the records."""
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


def _edges(values: np.ndarray, count: int) -> np.ndarray:
    """Bins that widen into the tails."""
    median, width = median_and_width(values)
    ends = np.quantile(values, [(1 - _SHOWN) / 2, (1 + _SHOWN) / 2]) - median
    unit = 2 * width or 1.0
    low, high = np.arcsinh(ends / unit) if np.ptp(ends) else (-1.0, 1.0)
    return median + unit * np.sinh(np.linspace(low, high, count + 1))
