"""Fits to densities by least squares.

The covariance is that of the linearised model. The floor is the size of residual that the solver's
own error could make. Without it, clean data would seem to determine a parameter that moves the
density by less than that.

Source: Seber and Wild, Nonlinear Regression (1989), chapter 2.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..model.interpolation import MANY_TIMES, density_at_pairs
from ..support.checks import Report
from ..support.compilation import standard_rules
from ..support.host import on_device
from . import clipping
from .coordinates import Bounds, Coordinates, Vector, unflattened
from .data_sets import DataSet
from .density_checks import refuse_points_outside, require_enough_data
from .free import units_of
from .inference import USELESS, estimates
from .likelihood import Likelihood
from .linear_terms import AMPLITUDE, BACKGROUND, LinearTerms
from .misfit import Form, Linearised, Misfit, loss
from .model import Model
from .profiles import Profiler
from .residuals import Residuals, in_lines, spikes
from .result import Fit, Part
from .search import GAIN, Addition, Estimator, Minimum, Record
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
_NEGLIGIBLE = 1e-3  # Of the range of the data. A smaller effect may be the solver's error.
_WORTH_A_SEARCH = 4.0
_LEAST_FREEDOM = 5  # A data set with less does not show its own level of noise.
_NEGATIVE = 'To allow a negative one, pass background=True and bounds={"background": (None, None)}'


class Options(NamedTuple):
    """The options of `fit` that bear on least squares.

    Attributes:
        open_terms: those of the amplitude and the background that the user has left to the fit.
        bounds: those on the backgrounds.
    """

    form: Form
    optimizer: Any
    open_terms: tuple[str, ...]
    finds_outliers: bool
    bounds: Bounds


class LeastSquares(Estimator):
    """The loss is half the mean square of the residuals of all the data sets."""

    scattered_points, _seeks_spikes = 40, True

    def __init__(
        self,
        data_sets: Sequence[DataSet],
        coordinates: Coordinates,
        linear: dict[str, LinearTerms],
        options: Options,
    ) -> None:
        self.data_sets, self.coordinates, self.options = data_sets, coordinates, options
        self.misfit = Misfit(data_sets, coordinates, options.form)
        self.searcher = _searcher(options, coordinates.start.size)
        self.has_sigma, self._noise = data_sets[0].data.sigma is not None, self.misfit.noise
        self._owners = np.arange(len(data_sets)).repeat([each.data.t.size for each in data_sets])
        self._order, self._lines = in_lines([each.data for each in data_sets])
        self._solved = functools.lru_cache(1)(self._solve)
        self._last: tuple[Any, ...] = ()
        self._take(linear)

    @staticmethod
    def starting_at(
        data_sets: Sequence[DataSet],
        coordinates: Coordinates,
        points: Sequence[Vector],
        linear: dict[str, LinearTerms],
        options: Options,
    ) -> "LeastSquares":
        """The estimator with grids adapted to the first point, where the model must be defined.

        That is the user's start. Any further points are guesses from the data.
        """
        require_enough_data(data_sets, coordinates, linear, options.form)
        adapted = []
        for each in data_sets:
            values, brief = each.values(coordinates, points[0]), _at_a_few_times(each.model)
            each.require_valid((first := brief(values)).report)
            refuse_points_outside(each.data, first)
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
        found = LeastSquares(adapted, coordinates, linear, options)
        found.restarts = points
        return found

    def with_data_sets(self, data_sets: Sequence[DataSet]) -> Self:
        other = type(self)(data_sets, self.coordinates, self.linear, self.options)
        kept = {name: getattr(self.misfit, name) for name in ("noise", "is_kept", "clipped")}
        other.misfit = other.misfit.changed(**kept)
        other.restarts = self.restarts
        return other

    @property
    def floor(self) -> float:
        """The size of residual that the solver's own error could make."""
        return _SOLVER_ERROR * float(self._sizes.max())

    def loss(self, point: Vector) -> float:
        with np.errstate(all="ignore"):
            if self.searcher is trust_region:  # Its program for the Jacobian is compiled anyway.
                return float(loss(self.misfit.at(point).residuals * self.misfit.is_kept))
            with standard_rules():
                return float(loss(self.misfit(point)))

    def refitted(self, region: Coordinates, start: Vector, least_gain: float) -> Minimum:
        (other := copy.copy(self)).searcher = trust_region
        return Estimator.refitted(other, region, start, least_gain)

    def descend(self, region: Coordinates, start: Vector, record: Record) -> None:
        self.searcher(self.misfit, region, start, record)

    def is_clearly_lower(self, loss: float, best: float) -> bool:
        return loss < _CLEARLY_BETTER * best

    def is_perfect(self, loss: float) -> bool:
        return loss < (self.floor / 100) ** 2

    def report(self, data_set: DataSet, point: Vector) -> Report:
        return _at_a_few_times(data_set.model)(data_set.values(self.coordinates, point)).report

    def reports(self, point: Vector) -> list[Report]:
        return [report for report, _ in self._solved(point.tobytes())]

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
        residual = np.sqrt(2 * self.loss(point)) / self._sizes.max()
        error = max(_INTERPOLATION * residual, _SOLVER_ERROR) * np.abs(model).max()
        if data_set.interpolation.error(data_set.data, model) <= error:
            return data_set
        return data_set._replace(
            interpolation=TimeInterpolation.resolving(data_set.data, model, error / 10)
        )

    def reweighted(self, best: Minimum) -> Self | None:
        """With the outliers left out and, without sigma, a level of noise for each data set."""
        misfit, (found, residuals) = self.misfit, self._analysed(best)
        if not np.isfinite(found.residuals).all():
            return None
        order, is_kept = self._order, misfit.is_kept.copy()
        if self.options.finds_outliers:
            parts = found.residuals[order], found.jacobian[order], is_kept[order]
            is_kept[order] = ~residuals.outliers(*parts)
            # A large spike may have drawn the model to itself.
            if self._seeks_spikes and any(residuals.misfits()):
                is_kept[order] &= ~spikes(misfit.data[order], self._lines)
        noise, owners = misfit.noise, self._owners[order][misfit.is_kept[order]]
        freedoms = np.bincount(owners, 1 - residuals.leverages)
        has_levels = not self.has_sigma and 1 < len(freedoms) == len(self.data_sets)
        if has_levels and freedoms.min() >= _LEAST_FREEDOM and not residuals.shows_nothing:
            squares = np.bincount(owners, residuals.values**2 + (residuals.negligible / 100) ** 2)
            factors = np.sqrt(squares / freedoms) / residuals.deviation
            noise = noise * factors[self._owners] if abs(factors - 1).max() > 0.01 else noise
        clipped = self._clipped(found.prediction) if misfit.clipped.any() else misfit.clipped
        is_settled = noise is misfit.noise and np.allclose(clipped, misfit.clipped, 0.02, 0)
        if is_settled and np.array_equal(is_kept, misfit.is_kept):
            return None
        (other := copy.copy(self))._seeks_spikes = False
        other.misfit = misfit.changed(noise=noise, is_kept=is_kept, clipped=clipped)
        return other

    def _clipped(self, prediction: np.ndarray) -> np.ndarray:
        """For each reading, the standard deviation of noise that was cut off at 0, or else 0."""
        misfit, found = self.misfit, np.zeros(len(prediction))
        for own in (self._owners == n for n in range(len(self.data_sets))):
            data, model = (z[own & misfit.is_kept] for z in (misfit.data, prediction))
            if guess := misfit.clipped[own].max() or clipping.first_deviation(data):
                found[own] = (
                    misfit.noise[own] if self.has_sigma else clipping.deviation(data, model, guess)
                )
        return found

    def additions(self, best: Minimum) -> Iterator[Addition]:
        """Any clipping. Then a background, an amplitude or both, if the score test suggests so."""
        may_lift = BACKGROUND in self.options.open_terms or self.linear[BACKGROUND].size
        if may_lift and self.searcher is trust_region and not self.misfit.clipped.any():
            found, residuals = self._analysed(best)
            if not residuals.shows_nothing and (clipped := self._clipped(found.prediction)).any():
                (lifted := copy.copy(self)).misfit = self.misfit.changed(clipped=clipped)
                yield Addition(("clipping",), lambda: (lifted, best.whole, [best.point]))
        names = [name for name in self.options.open_terms if not self.linear[name].size]
        choices = [(name,) for name in names] + [tuple(names)] * (len(names) > 1)
        gains = {each: self._score(best, each) - GAIN * (len(each) - 1) for each in choices}
        for chosen in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[chosen] > _WORTH_A_SEARCH:
                (other := copy.copy(self))._take(self.linear | self._terms(chosen))
                built = other, best.whole, [best.point]
                yield Addition(chosen, lambda z=built: z, functools.partial(_earn, chosen))  # type: ignore[misc]

    def evidence(self, name: str, best: Minimum) -> float:
        """What an amplitude or a background gains at a minimum, by its sandwich errors."""
        (found, residuals), first = self._analysed(best), len(best.point)
        departures = found.levels if name == BACKGROUND else found.amplitudes - 1
        first += len(found.amplitudes) * (name == BACKGROUND)
        gain = residuals.evidence(first + np.arange(len(departures)), departures)
        return gain - (len(departures) - 1)

    def result(self, best: Minimum) -> Fit:
        coordinates, point, misfit = best.coordinates, best.point, self.misfit
        (at_best, residuals), (amplitudes, backgrounds) = self._analysed(best), self.linear.values()
        factors, levels = at_best.amplitudes, at_best.levels
        parts = [
            Part(
                each.label,
                each.data,
                self._solved(point.tobytes())[n][1],
                factors[amplitudes.at_times[n]] if factors.size else None,
                float(levels[backgrounds.at_times[n][0]]) if levels.size else None,
                outliers=None if misfit.is_kept.all() else ~misfit.is_kept[self._owners == n],
            )
            for n, each in enumerate(self.data_sets)
        ]
        for name, value in unflattened(amplitudes.shapes, factors).items():
            coordinates = coordinates.including(name, value, -np.inf, np.inf)
        for name, *numbers in zip(backgrounds.shapes, levels, *misfit.bounds, strict=True):
            coordinates = coordinates.including(name, *numbers)
        point = np.concatenate([point, factors, levels])
        tangents, deviation = coordinates.tangents(point), max(residuals.deviation, self.floor)
        slopes = (at_best.jacobian * misfit.is_kept[:, None]) @ tangents
        norms = np.linalg.norm(slopes, axis=0)
        influence = np.linalg.norm(self._sizes) / np.where(norms > 0, norms, np.inf)
        sizes = coordinates.sizes(point, influence, self.data_sets[0].model.grid)
        # A background that is near 0 is not therefore unknown.
        sizes = np.where(coordinates.among(*backgrounds.shapes), influence, sizes)
        found = estimates(coordinates, point, slopes, deviation, sizes)
        plain = found["covariance"] * len(slopes) / deviation**2
        if np.isfinite(slopes).all():
            robust = estimates(coordinates, point, residuals.root @ tangents, deviation, sizes)
            found |= {key: robust[key] for key in ("errors", "covariance")}
        # An undetermined parameter need not settle, unless the search was still gaining.
        is_undetermined = coordinates.flat(
            {name: name in found["undetermined"] for name in coordinates.shapes}
        )
        was_gaining = best.is_cut_short and self.searcher is trust_region
        must_settle = ~coordinates.at_bound(point) & (~is_undetermined | was_gaining)
        values = at_best.residuals * misfit.is_kept
        is_useless = self._is_no_better_than_a_constant(values, len(point))
        return Fit(
            **found,
            losses=best.losses,
            converged=not is_useless and _is_at_minimum(values, slopes[:, must_settle], self.floor),
            parts=parts,
            likelihood=self._likelihood(best, at_best, found, plain, coordinates),
            misfits=(*[USELESS] * is_useless, *self._unmet_terms(best), *residuals.misfits()),
            units=self._units(best),
            has_sandwich_errors=residuals.root is not residuals.triangle,
            squares=float(
                ((values * misfit.noise / (self._noise if self.has_sigma else 1)) ** 2).sum()
            ),
        )

    def _likelihood(
        self,
        best: Minimum,
        at_best: Linearised,
        found: dict[str, Any],
        plain: np.ndarray,
        whole: Coordinates,
    ) -> Likelihood:
        """The Gaussian likelihood. `plain` is the covariance from the curvature of the loss."""
        is_kept, own = self.misfit.is_kept, slice(len(best.point))
        squares, count = (at_best.residuals[is_kept] ** 2).sum(), is_kept.sum()
        with np.errstate(all="ignore"):
            variance = 1.0 if self.has_sigma else squares / count
            value = self.misfit.log_stretch(at_best.prediction)[is_kept].sum()
            value -= (
                count * np.log(2 * np.pi * variance) + (squares if self.has_sigma else count)
            ) / 2
            inflation = np.nan_to_num(np.diag(found["covariance"]) / np.diag(plain), nan=1.0)
        levels = 0 if self.has_sigma else len(np.unique(self.misfit.noise))
        aic = 2 * (len(plain) + levels - value) if is_kept.all() else math.nan
        bounds = whole.named(whole.lower), whole.named(whole.upper)
        linear = {
            name: (value, found["errors"][name], float(bounds[0][name]), float(bounds[1][name]))
            for name, value in found["values"].items()
            if name not in best.coordinates.shapes and not np.ndim(value)
        }
        profiler = Profiler(
            self,
            best.coordinates,
            best.point,
            -best.loss,
            found["covariance"][own, own],
            inflation[own],
            math.inf if self.has_sigma else max(count - len(plain), 1),
            linear,
        )
        return Likelihood(float(value), float(aic), None, profiler)

    def _units(self, best: Minimum) -> dict[str, str]:
        found: dict[str, str] = {}
        for each in self.data_sets:
            found |= units_of(each, each.experiment(best.coordinates, best.point))
        density = self.data_sets[0].data.units.density
        return found | {name: density for name in self.linear[BACKGROUND].shapes if density}

    def _unmet_terms(self, best: Minimum) -> Iterator[str]:
        """A background or an amplitude that the data call for, and that is ruled out."""
        found, residuals = self._analysed(best)
        is_free = self.linear[BACKGROUND].size and (found.levels > self.misfit.bounds[0]).all()
        if is_free or not np.isfinite(found.jacobian).all():
            return
        if found.levels.size:  # It is held at its bound.
            found = found._replace(jacobian=found.jacobian[:, : -found.levels.size])
            residuals = self._residuals(found)
        (level,), gain = residuals.gain_of(self._in_order(found.weights)[:, None])
        if gain > 3 * GAIN and (level < 0 or BACKGROUND not in self.options.open_terms):
            remedy = "Leave the option background out" if level > 0 else _NEGATIVE
            yield (
                f"The data seem to have a constant background of about {level:.2g}, which the fit "
                f"takes for part of the tail. {remedy}."
            )

    def _score(self, best: Minimum, names: tuple[str, ...]) -> float:
        found, residuals = self._analysed(best)
        if not np.isfinite(found.jacobian).all():
            return 0.0
        slopes = {AMPLITUDE: found.weights * found.model, BACKGROUND: found.weights}
        terms = self._terms(names)
        columns = np.hstack(
            [z.groups(self.data_sets) * slopes[k][:, None] for k, z in terms.items()]
        )
        multiples, gain = residuals.gain_of(self._in_order(columns))
        is_negative = names == (BACKGROUND,) and (multiples <= 0).all()
        return 0.0 if is_negative else gain - (len(multiples) - len(names))

    def _terms(self, names: tuple[str, ...]) -> dict[str, LinearTerms]:
        """One number of each of these kinds for each data set."""
        return {name: LinearTerms.of(name, "common", self.data_sets, names) for name in names}

    def _take(self, linear: dict[str, LinearTerms]) -> None:
        self.linear = linear
        self.misfit = self.misfit.changed(
            groups=linear[AMPLITUDE].groups(self.data_sets),
            constants=linear[BACKGROUND].groups(self.data_sets),
            bounds=linear[BACKGROUND].bounds(self.options.bounds),
        )

    def _in_order(self, values: np.ndarray) -> np.ndarray:
        return values[self._order][self.misfit.is_kept[self._order]]

    def _analysed(self, best: Minimum) -> tuple[Linearised, Residuals]:
        """The misfit and the residuals at a minimum. Those of the last one are remembered."""
        if not self._last or self._last[0] is not self.misfit or self._last[1] is not best:
            found = self.misfit.at(best.point)
            self._last = self.misfit, best, (found, self._residuals(found))
        return self._last[2]

    def _residuals(self, found: Linearised) -> Residuals:
        is_absolute, data = self.options.form == "absolute", self.misfit.data
        ranges = [
            np.ptp(data[(self._owners == n) & self.misfit.is_kept])
            for n in range(len(self.data_sets))
        ]
        scales = np.array(ranges)[self._owners] if is_absolute else 1.0
        arrays = (
            found.residuals,
            found.jacobian,
            found.prediction * found.weights
            if is_absolute
            else np.argsort(np.argsort(found.prediction)),
            _NEGLIGIBLE * scales / self.misfit.noise + self.floor,
        )
        lines = self._lines[self.misfit.is_kept[self._order]]
        values, jacobian, sizes, negligible = map(self._in_order, arrays)
        is_clipped = bool(self.misfit.clipped.any())
        return Residuals(values, jacobian, sizes, negligible, lines, self.has_sigma, is_clipped)

    @property
    def _sizes(self) -> np.ndarray:
        """The data, in the units of their residuals."""
        own = abs(self.misfit.data) if self.options.form == "absolute" else 1.0
        return own * self.misfit.is_kept / self.misfit.noise

    def _solve(self, point: bytes) -> list[tuple[Report, Any]]:
        return [
            _solved(z, z.values(self.coordinates, np.frombuffer(point))) for z in self.data_sets
        ]

    def _is_no_better_than_a_constant(self, residuals: np.ndarray, parameters: int) -> bool:
        """Whether a constant has the lower AIC. A fit that leaves no residual is always good."""
        data = self.misfit.data if self.options.form == "absolute" else np.log(self.misfit.data)
        weights = self.misfit.is_kept / self.misfit.noise**2
        of_a_constant = weights @ (data - np.average(data, weights=weights)) ** 2
        penalised = math.exp(2 * (parameters - 1) / len(data)) * residuals @ residuals
        return bool(penalised >= of_a_constant and penalised > len(data) * self.floor**2)


def _earn(names: tuple[str, ...], estimator: LeastSquares, best: Minimum) -> bool:
    return all(estimator.evidence(name, best) > GAIN for name in names)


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


def _searcher(options: Options, parameters: int) -> Callable[..., None]:
    optimizer, is_absolute = options.optimizer, options.form == "absolute"
    if optimizer is not None and not is_absolute:
        raise ValueError(f'An optimizer cannot take residuals="{options.form}". Leave one out.')
    if optimizer is None and (parameters <= _FEW_PARAMETERS or not is_absolute):
        return trust_region
    # Other fits need not wait for optax to load.
    from .with_optax import LBFGS, descend

    return functools.partial(descend, LBFGS if optimizer is None else optimizer)


def _is_at_minimum(residuals: np.ndarray, jacobian: np.ndarray, floor: float) -> bool:
    """Whether a Gauss-Newton step would move the estimate by under a tenth of its error."""
    if not np.isfinite(jacobian).all():
        return False
    gain = np.linalg.qr(jacobian)[0].T @ residuals
    return bool(gain @ gain <= max(0.01 * np.mean(residuals**2), floor**2))
