"""Fits to densities by least squares.

The covariance is that of the linearised model. The floor is the size of residual that the solver's
own error could make. Without it, clean data would seem to determine a parameter that moves the
density by less than that.

Source: Seber and Wild, Nonlinear Regression (1989), chapter 2.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from ..data.points import behind_a_wall, refuse_wrapping
from ..model.boundaries import ROUNDED
from ..model.interpolation import MANY_TIMES, density_at_pairs
from ..model.observations import Observations
from ..model.solution import Solution
from ..support import arguments
from ..support.checks import Report, warn
from ..support.compilation import standard_rules
from ..support.host import on_device
from .coordinates import Coordinates, Vector, unflattened
from .data_sets import DataSet
from .inference import estimates, warn_of_doubts
from .linear_terms import AMPLITUDE, BACKGROUND, Amplitude, LinearTerms
from .misfit import Misfit, loss
from .model import Model
from .residuals import check_residuals
from .result import Fit, Part
from .search import Estimator, Minimum, Record
from .time_interpolation import TimeInterpolation, checked_rows
from .trust_region import trust_region

_SOLVER_ERROR = 1e-7  # Relative to the largest density. No smaller effect counts as measured.
# Past this many, a Jacobian at every step costs more than the further steps of L-BFGS.
_FEW_PARAMETERS = 32
_FEW_TIMES = 12
# The error of an interpolation in time, relative to the peak at the start of a search, and to the
# residuals at its end.
_FIRST_INTERPOLATION, _INTERPOLATION = 1e-5, 0.01
_CLEARLY_BETTER = 0.999


class LeastSquares(Estimator):
    """The loss is half the mean square of the residuals of all the data sets."""

    def __init__(
        self,
        data_sets: Sequence[DataSet],
        coordinates: Coordinates,
        amplitudes: LinearTerms,
        backgrounds: LinearTerms,
        optimizer: Any,
    ) -> None:
        self.data_sets, self.coordinates = data_sets, coordinates
        self.amplitudes, self.backgrounds, self.optimizer = amplitudes, backgrounds, optimizer
        groups = amplitudes.groups(data_sets), backgrounds.groups(data_sets)
        self.misfit = Misfit(data_sets, coordinates, *groups)
        self.searcher = _searcher(optimizer, coordinates.start.size)
        self.floor = _SOLVER_ERROR * np.abs(self.misfit.data / self.misfit.noise).max()

    @staticmethod
    def starting_at(
        data_sets: Sequence[DataSet],
        coordinates: Coordinates,
        points: Sequence[Vector],
        amplitudes: LinearTerms,
        backgrounds: LinearTerms,
        optimizer: Any,
    ) -> "LeastSquares":
        """The estimator with grids adapted to the first point, where the model must be defined.

        That is the user's start. Any further points are guesses from the data.
        """
        _require_enough_data(
            data_sets, coordinates, {AMPLITUDE: amplitudes, BACKGROUND: backgrounds}
        )
        adapted = []
        for each in data_sets:
            values, brief = each.values(coordinates, points[0]), _at_a_few_times(each.model)
            each.require_valid((first := brief(values)).report)
            _refuse_points_outside(each.data, first)
            is_cheap = first.state.is_stable and each.data.bin_width is None
            needs_nodes = brief is not each.model and not is_cheap
            each = each.with_model(brief.adapted(values))
            if needs_nodes:
                model = _without_interpolation(each, each.values(coordinates, points[:2][-1]))
                error = _FIRST_INTERPOLATION * np.abs(model).max()
                each = each._replace(
                    interpolation=TimeInterpolation.resolving(each.data, model, error)
                )
            adapted.append(each)
        return LeastSquares(adapted, coordinates, amplitudes, backgrounds, optimizer)

    def with_data_sets(self, data_sets: Sequence[DataSet]) -> Self:
        return type(self)(
            data_sets, self.coordinates, self.amplitudes, self.backgrounds, self.optimizer
        )

    def loss(self, point: Vector) -> float:
        with np.errstate(all="ignore"):
            if self.searcher is trust_region:  # Its program for the Jacobian is compiled anyway.
                return float(loss(self.misfit.with_linear_terms(point)[0]))
            with standard_rules():
                return float(loss(self.misfit(point)))

    def descend(self, region: Coordinates, start: Vector, record: Record) -> None:
        self.searcher(self.misfit, region, start, record)

    def is_clearly_lower(self, loss: float, best: float) -> bool:
        return loss < _CLEARLY_BETTER * best

    def is_perfect(self, loss: float) -> bool:
        return loss < (self.floor / 100) ** 2

    def report(self, data_set: DataSet, point: Vector) -> Report:
        return _at_a_few_times(data_set.model)(data_set.values(self.coordinates, point)).report

    def readapted(self, data_set: DataSet, point: Vector) -> DataSet:
        # A method that is not adapted refines in a plain call, but did not in the search.
        report = self.report(data_set, point) if data_set.model.is_adapted else None
        if report is None or not (report.ok or report.failed):
            values = data_set.values(self.coordinates, point)
            data_set = data_set.with_model(_at_a_few_times(data_set.model).adapted(values))
        return self._with_nodes(data_set, point)

    def _with_nodes(self, data_set: DataSet, point: Vector) -> DataSet:
        if data_set.interpolation is None:
            return data_set
        model = _without_interpolation(data_set, data_set.values(self.coordinates, point))
        residual = (
            np.sqrt(2 * self.loss(point)) / np.abs(self.misfit.data / self.misfit.noise).max()
        )
        error = max(_INTERPOLATION * residual, _SOLVER_ERROR) * np.abs(model).max()
        if data_set.interpolation.error(data_set.data, model) <= error:
            return data_set
        return data_set._replace(
            interpolation=TimeInterpolation.resolving(data_set.data, model, error / 10)
        )

    def result(self, best: Minimum) -> Fit:
        coordinates, point, data_sets = best.coordinates, best.point, self.data_sets
        reports, solved = zip(
            *(_solved(z, z.values(coordinates, point)) for z in data_sets), strict=True
        )
        residuals, jacobian, factors, levels = self.misfit.with_linear_terms(point)
        parts = [
            Part(
                each.label,
                each.data,
                solved[n],
                factors[self.amplitudes.at_times[n]] if factors.size else None,
                float(levels[self.backgrounds.at_times[n][0]]) if levels.size else None,
            )
            for n, each in enumerate(data_sets)
        ]
        for terms, values in ((self.amplitudes, factors), (self.backgrounds, levels)):
            for name, value in unflattened(terms.shapes, values).items():
                coordinates = coordinates.including(name, value)
        point = np.concatenate([point, factors, levels])
        has_sigma, slopes = self.misfit.has_sigma, jacobian @ coordinates.tangents(point)
        deviation = _residual_deviation(residuals, len(point), has_sigma, self.floor)
        norms = np.linalg.norm(slopes, axis=0)
        influence = np.linalg.norm(self.misfit.data / self.misfit.noise) / np.where(
            norms > 0, norms, np.inf
        )
        sizes = coordinates.sizes(point, influence, data_sets[0].model.grid)
        # A background that is near 0 is not therefore unknown.
        sizes = np.where(coordinates.among(*self.backgrounds.shapes), influence, sizes)
        found = estimates(coordinates, point, slopes, deviation, sizes)
        # An undetermined parameter need not settle, unless the search was still gaining.
        is_undetermined = coordinates.flat(
            {name: name in found["undetermined"] for name in coordinates.shapes}
        )
        was_gaining = best.is_cut_short and self.searcher is trust_region
        must_settle = ~coordinates.at_bound(point) & (~is_undetermined | was_gaining)
        is_useless = self._is_no_better_than_a_constant(residuals, len(point))
        result = Fit(
            **found,
            losses=best.losses,
            converged=not is_useless
            and _is_at_minimum(residuals, slopes[:, must_settle], self.floor),
            parts=parts,
        )
        cause = ": it explains no more of the data than a constant does" * is_useless
        warn_of_doubts(result, best.is_cut_short, cause)
        self.enforce(reports, best.point, "At the best values: ", result)
        if result.converged:
            observations = [each.data for each in data_sets]
            check_residuals(self.misfit, observations, residuals, slopes[:, must_settle])
        return result

    def _is_no_better_than_a_constant(self, residuals: np.ndarray, parameters: int) -> bool:
        """Whether a constant has the lower AIC. A fit that leaves no residual is always good."""
        data, weights = self.misfit.data, self.misfit.noise**-2.0
        of_a_constant = weights @ (data - np.average(data, weights=weights)) ** 2
        penalised = math.exp(2 * (parameters - 1) / len(data)) * residuals @ residuals
        return bool(penalised >= of_a_constant and penalised > len(data) * self.floor**2)


def _at_a_few_times(model: Model) -> Model:
    """The model of a long series at a few of its times, for checks. Others stay as they are."""
    if len(times := model.times) <= MANY_TIMES:
        return model
    ranks = [space(1, len(times), _FEW_TIMES) for space in (np.linspace, np.geomspace)]
    return model.at_times(tuple(times[rank - 1] for rank in np.unique(np.int64(np.round(ranks)))))


def _without_interpolation(data_set: DataSet, values: dict[str, Any]) -> np.ndarray:
    """The model at the `checked_rows`."""
    points = data_set.data.select(checked_rows(data_set.data))
    model = data_set.model.at_times(tuple(np.unique(points.t).tolist()))
    return np.asarray(density_at_pairs(model.densities(on_device(values)), model.times, points))


def _solved(data_set: DataSet, values: dict[str, Any]) -> tuple[Report, Any]:
    """The checks and the solution. A long series is checked in brief, and solved on demand."""
    found = (brief := _at_a_few_times(model := data_set.model))(values)
    return found.report, found if brief is model else lambda: model.unadapted()(values, throw=True)


def _require_enough_data(
    data_sets: Sequence[DataSet], coordinates: Coordinates, linear: dict[str, LinearTerms]
) -> None:
    sizes = {name: terms.size for name, terms in linear.items() if terms.size}
    for name in sizes.keys() & data_sets[0].names.keys():
        raise ValueError(f"free names {name}, and so does the option {name}. Rename it.")
    if len({each.data.sigma is None for each in data_sets}) > 1:
        raise ValueError("Only some of the data sets have sigma. Give it to all, or to none.")
    size = sum(each.data.t.size for each in data_sets)
    if (count := coordinates.start.size + sum(sizes.values())) > size:
        what = " and ".join(["free", *sizes]) + (" have" if sizes else " has")
        raise ValueError(f"{what} {count} numbers, but there are only {size} observations.")


def without_empty_times(observations: Observations, amplitude: Amplitude) -> Observations:
    """Drop each time that has only zeros and its own amplitude, since it says nothing.

    With a common amplitude, a whole profile of zeros draws a warning. Zeros in a time series do
    not: they are usual before the particles arrive.
    """
    t = observations.t
    is_empty = ~np.isin(t, t[observations.density != 0])
    if amplitude is None or not is_empty.any() or is_empty.all():
        return observations
    times = arguments.brief(np.unique(t[is_empty]).tolist())
    if amplitude == "common":
        if not observations.are_time_series:
            warn(
                f"Every density at t = {times} is 0. If nothing was measured then, leave that out."
            )
        return observations
    warn(f"Skipped t = {times}, where every density is 0.", UserWarning)
    return observations.select(~is_empty)


def _searcher(optimizer: Any, parameters: int) -> Callable[..., None]:
    if optimizer is None and parameters <= _FEW_PARAMETERS:
        return trust_region
    # Other fits need not wait for optax to load.
    from .with_optax import LBFGS, descend

    return functools.partial(descend, LBFGS if optimizer is None else optimizer)


def _residual_deviation(
    residuals: np.ndarray, parameters: int, noise_is_known: bool, floor: float
) -> float:
    """σ, the standard deviation of one residual."""
    variance = (
        1.0 if noise_is_known else residuals @ residuals / max(len(residuals) - parameters, 1)
    )
    return max(variance**0.5, floor)


def _is_at_minimum(residuals: np.ndarray, jacobian: np.ndarray, floor: float) -> bool:
    """Whether a Gauss-Newton step would move the estimate by under a tenth of its error."""
    if not np.isfinite(jacobian).all():
        return False
    gain = np.linalg.qr(jacobian)[0].T @ residuals
    return bool(gain @ gain <= max(0.01 * np.mean(residuals**2), floor**2))


def _refuse_points_outside(observations: Observations, solution: Solution) -> None:
    """Refuse data that would be wrapped unasked, and warn of any behind a wall."""
    positions, grid = observations.positions, solution.grid
    refuse_wrapping("An observation", positions, grid, solution)
    if (behind := behind_a_wall(positions, grid, solution.ends, ROUNDED)).any():
        warn(
            f"{behind.sum()} of {behind.size} observations lie behind a wall, where the density "
            "is 0. The walls stand at the ends of [{:g}, {:g}]: set them with "
            "Grid(bounds=...).".format(*grid.bounds)
        )
