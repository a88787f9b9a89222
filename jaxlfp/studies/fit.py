"""`fit`: parameters from densities by least squares, and from records by maximum likelihood."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Array

from ..data.detector import Detector
from ..data.initial_guesses import is_a_point_in_open_space, rate
from ..data.records import Experiment, Records, a_detector
from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model.features import Feature
from ..model.grid import Grid
from ..model.observations import Observations
from ..model.parameters import BY_NAME
from ..model.problem import Problem, validate
from ..support import arguments
from ..support.checks import warn
from .coordinates import Bounds, Coordinates, without_label
from .data_sets import DataSet, FreeNames, labelled
from .least_squares import LeastSquares, without_empty_times
from .linear_terms import AMPLITUDE, BACKGROUND, Amplitude, LinearTerms
from .maximum_likelihood import MaximumLikelihood
from .model import Model
from .result import Fit
from .s0_location import SHIFTING, Bulk
from .search import Estimator, best_fit
from .starts import Starts, guesses, scales, starting_points

if TYPE_CHECKING:
    import optax

__all__ = ["Fit", "fit"]


def fit(
    problem: Problem | Callable[..., Problem],
    grid: Grid | None,
    observations: Observations | Records | Mapping[Any, Any] | Any,
    free: Sequence[str] | Mapping[str, Any] = ("s", "eps"),
    method: Method | None = None,
    *,
    detector: Detector | None = None,
    separate: Sequence[str] = (),
    bounds: Bounds | None = None,
    amplitude: Amplitude = None,
    background: bool = False,
    starts: Starts = 1,
    steady: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 200,
    progress: bool | None = None,
) -> Fit:
    """Estimate the `free` parameters from one data set or from several.

    For `Observations` it minimises Σ((amplitude·ρ(t, x) + background − density)/sigma)². For
    `Exits`, `Samples` and `Tracks` it maximises the sum of `log_likelihood`.

    It starts from values that match the position and the width of the data, or from yours if those
    fit better.

    Each of the problem's numbers stays in its own range. Without `sigma` the noise is taken as
    uniform and estimated from the residuals. A search finds a local minimum, so in two cases there
    is a second one. With skew it starts on the other side of s = ½. With both s and eps free it
    starts from (1 − s, 1/eps), which has the same speed of transport.

    The method is adapted to the start, and again to the best values if they need that. If the model
    still misses its tolerance there, it raises an `AccuracyError`, whose `solution` is the `Fit`.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, method: as for `solve`. The grid may be None for `Tracks`, and for a `Point` in open
            space under a uniform force or a trap.
        observations: the data, or a labelled array or table that `Observations` takes. Data
            that name their units are converted to the problem's. Several data sets are a mapping
            from their labels.
        free: the names to estimate, or a mapping from them to starting values. With a `Problem` a
            name is a path in it, such as "noise" or "initial.density.mass", and starts at its value
            there. With a function it is a keyword. "gamma" is the method's, and
            "detector.delay" the detector's.
        detector: for records, as for `log_likelihood`.
        separate: the names that take a value for each data set, such as "force", which gives
            "force[a]" and "force[b]". Such a name may have its own start and bounds too.
        bounds: a lower and an upper value for some of those names. Either may be None.
        amplitude: an unknown factor on the density: "common" to all times, or one for "each".
        background: also estimate a constant that is added to the density, such as a baseline.
        starts: how many searches to make, from seeded points around the first; or, for each
            further search, the starting values that it changes. The best is returned.
        steady: compare the data with the steady state. Their times are then of no account.
        optimizer: any optax optimiser. The default is SciPy's trust-region least squares for up
            to 32 numbers, and L-BFGS for more.
        max_steps: the most steps that one search may take.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.
    """
    if isinstance(method, Method):
        method.require_derivatives()
    given = labelled(observations)
    has_likelihood = any(isinstance(data, Records) for data in given.values())
    if has_likelihood:
        _refuse_options(
            "records",
            amplitude=amplitude,
            background=background,
            steady=steady,
            optimizer=optimizer,
        )
        detector = a_detector(detector)
    else:
        _refuse_options("Observations", detector=detector)
    analysis = Analysis.STEADY if arguments.flag("steady", steady) else Analysis.TRANSIENT
    model = Model(problem, cast(Grid, grid), method, Request(analysis), detector=detector)
    if not isinstance(amplitude, str | None) or amplitude not in (None, "common", "each"):
        raise ValueError(
            f'amplitude = {arguments.brief(amplitude)}, but it must be None, "common" or "each".'
        )
    max_steps = arguments.count("max_steps", max_steps, least=1)
    names = FreeNames.of(list(given), separate)
    if not isinstance(free, Mapping):
        free = [free] if isinstance(free, str) else list(free)
    model = model.varying([without_label(str(name)) for name in free])
    linear: dict[str, Amplitude] = {AMPLITUDE: amplitude}
    linear[BACKGROUND] = "common" if arguments.flag("background", background) else None
    values = _starting_values(model, free, names, {name for name in linear if linear[name]})
    data_sets = [
        _data_set(*each, model, names, values, amplitude)._replace(has_background=background)
        for each in given.items()
    ]
    for each in data_sets:
        first_values = {name: values[full] for name, full in each.names.items()}
        each.model.refuse_moving_jumps(first_values, float(np.max(each.data.t)))
    coordinates, is_skewed = _coordinates(data_sets, values, names.expanded(bounds or {}))
    if isinstance(starts, Sequence):
        starts = [names.expanded(each) if isinstance(each, Mapping) else each for each in starts]
    first = starting_points(coordinates, coordinates.start, starts, is_skewed)[0]
    candidates = [first, *guesses(data_sets, coordinates, first)]
    estimator: Estimator
    if has_likelihood:
        estimator = MaximumLikelihood.starting_at(data_sets, coordinates, first)
    else:
        amplitudes, backgrounds = (
            LinearTerms.of(*each, data_sets, names.separate) for each in linear.items()
        )
        estimator = LeastSquares.starting_at(
            data_sets, coordinates, candidates, amplitudes, backgrounds, optimizer
        )
    points = starting_points(coordinates, estimator.best_of(candidates), starts, is_skewed)
    return best_fit(estimator, coordinates, points, is_skewed, max_steps, progress)


def _refuse_options(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"A fit to {kind} cannot take {name}. Leave it out.")


def _starting_values(
    model: Model, free: Any, names: FreeNames, linear: set[str]
) -> dict[str, Array]:
    """The starting value of each free parameter, by the fit's names."""
    if not isinstance(free, Mapping):
        free = model.current(free)
    if not free:
        raise ValueError('free is empty, but it must name a parameter, such as ["s"].')
    values = names.expanded(free)
    for name in sorted(names.separate - linear):
        if any(names.in_the_fit(name, label) not in values for label in names.labels):
            raise ValueError(f"separate names {name}, which is not free for every data set.")
    return {name: arguments.real_array(name, value) for name, value in values.items()}


def _data_set(
    label: str | None,
    data: Observations | Records,
    model: Model,
    names: FreeNames,
    values: dict[str, Array],
    amplitude: Amplitude,
) -> DataSet:
    """One data set, converted to the problem's units, with a model for its times."""
    own = {name: names.in_the_fit(name, label) for name in map(names.in_the_model, values)}
    first = {name: values[full] for name, full in own.items()}
    units, roles = model.units(first), {own[n]: role for n, role in model.roles(first)[0].items()}
    problem = _example(model, first).problem
    if isinstance(data, Records):
        data = data.in_units(units)
        request = data.request(problem)._replace(until=None)  # A model's request holds no array.
        model = dataclasses.replace(model, grid=data.grid_for(problem, model.grid), request=request)
        return DataSet(label, data, model, own, roles)
    is_steady = model.request.analysis is Analysis.STEADY
    data = (data.at_time_zero() if is_steady else data).in_units(units, amplitude is not None)
    data = data if is_steady else _after_the_release(data, problem)
    data = without_empty_times(data, amplitude)
    if model.grid is None and is_a_point_in_open_space(problem, ndim := len(data.positions)):
        window = 1.25 * float(abs(data.positions).max()) or 1.0
        model = dataclasses.replace(model, grid=Grid([100 if ndim == 1 else 32] * ndim, lx=window))
    return DataSet(label, data, model.at_times(tuple(np.unique(data.t).tolist())), own, roles)


def _after_the_release(data: Observations, problem: Problem) -> Observations:
    """The observations at which the problem has a density. A logger may have started earlier."""
    if problem.has_point and data.t.min() <= 0 < data.t.max():
        before = "" if data.t.min() == 0 else f" and the {(data.t < 0).sum()} before it"
        message = f"Skipped the observations at t = 0{before}, where a Point has no density."
        warn(message, UserWarning)
        return data.select(data.t > 0)
    if data.t.min() < problem.start:
        raise ValueError(
            f"The observed t = {data.t.min():g} is before the initial state, at t = "
            f"{problem.start:g}. Count time from the release, and select the later observations."
        )
    return data


def _example(model: Model, values: dict[str, Array]) -> Experiment:
    """The experiment at the starting values, with s moved off ½, where skew would be refused."""
    is_at_a_half = "s" in values and np.all(np.asarray(values["s"]) == 0.5)
    return model.experiment(values | ({"s": arguments.as_float(0.6)} if is_at_a_half else {}))


def _coordinates(
    data_sets: list[DataSet], values: dict[str, Array], bounds: Bounds
) -> tuple[Coordinates, bool]:
    """The free parameters, and whether the problem has skew or may get some."""
    owns = [{name: values[full] for name, full in each.names.items()} for each in data_sets]
    examples = [_example(each.model, own) for each, own in zip(data_sets, owns, strict=True)]
    model, problem = data_sets[0].model, examples[0].problem
    roles, is_skewed = model.roles(owns[0])
    built_in = {name for name, role in roles.items() if name.rpartition(".")[2] == role.kind}
    validate(problem, model.grid, takes_space=True)
    for name, (kind, axis) in roles.items():
        if kind in ("force", "centre", "at", "drift") and axis is None and model.grid.ndim > 1:
            raise ValueError(
                f"{name} is one number, but in {model.grid.ndim} dimensions it is a vector. Give "
                f'the problem a component for each axis, and free "{name}.0" and so on.'
            )
    for each, example in zip(data_sets, examples, strict=True):
        values = _with_a_start_above_zero(each, values, example)
    coordinates = Coordinates(values, bounds, built_in)
    for each, example in reversed(list(zip(data_sets, examples, strict=True))):
        coordinates.speed, time = scales(each, example)
        if is_skewed and time is not None:
            _follow_the_bulk(each, coordinates, example.problem, time)
        if isinstance(each.data, Records):
            limits = each.data.limits(example, each.free)
            for name, role in each.roles.items():
                coordinates.narrow(name, *limits.get(role.kind, (-np.inf, np.inf)))
    if coordinates.among("skew").any():
        if problem.s == 0.5:
            raise ValueError("skew is free, but s is fixed at 1/2, where skewed jumps have no law.")
        if model.method is not None:
            model.method.require(problem.features | {Feature.SKEW}, model.request.analysis)
    return coordinates, is_skewed


def _with_a_start_above_zero(
    data_set: DataSet, values: dict[str, Array], experiment: Experiment
) -> dict[str, Array]:
    """Start a free jitter or blur of 0 at a guess, since the search is in its logarithm."""
    records, changed = data_set.data, {}
    for name in data_set.names.values():
        owner, _, kind = without_label(name).partition(".")
        if owner == "detector" and kind not in records.parameters:
            raise ValueError(f"{type(records).__name__} cannot take {name}. Leave it out of free.")
        if owner == "detector" and BY_NAME[kind].is_scale and not values[name]:
            changed[name] = arguments.as_float(records.guesses(experiment, data_set.free)[-1][kind])
    return values | changed


def _follow_the_bulk(
    data_set: DataSet, coordinates: Coordinates, problem: Problem, time: float
) -> None:
    """Let a free force cancel the shift of the bulk by skew. A shared force gets one `Bulk`."""
    indices = {
        role.kind: int(coordinates.index(name))
        for name, role in data_set.roles.items()
        if role.axis is None
    }
    if (force := indices.get("force")) is not None:
        free = {name: indices[name] for name in SHIFTING if name in indices}
        fixed = {name: rate(getattr(problem, name)) for name in SHIFTING if name not in indices}
        others = [each for each in coordinates.bulks if each.force != force]
        coordinates.bulks = [*others, Bulk(force, time, free, fixed)]
