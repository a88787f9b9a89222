"""`fit`: parameters from densities by least squares, and from records by maximum likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, cast, get_args

import numpy as np
from jaxtyping import Array

from ..data.detector import Detector
from ..data.initial_guesses import is_a_point_in_open_space
from ..data.records import Records, a_detector
from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model.grid import Grid
from ..model.observations import Observations
from ..model.problem import Problem
from ..model.units import Units
from ..support import arguments
from ..support.checks import warn
from .additions import against_unequal_particles, for_records, with_strays_if_need_be
from .coordinates import Bounds, without_label
from .data_sets import DataSet, FreeNames, labelled
from .density_checks import without_empty_times
from .free import coordinates_for, example_at
from .least_squares import LeastSquares, Options
from .linear_terms import AMPLITUDE, BACKGROUND, Amplitude, LinearTerms
from .maximum_likelihood import MaximumLikelihood
from .misfit import Form
from .model import SPREAD, Model
from .result import Fit
from .search import Estimator, Search
from .starts import Starts, guesses, starting_points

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
    varying: Sequence[str] | None = None,
    amplitude: Amplitude | Literal[False] = None,
    background: bool | None = None,
    outliers: bool = True,
    residuals: Form = "absolute",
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

    Much passes for a jump: a baseline, a wrong mass, outliers, a blur, an exposure, or particles
    that differ. So it adds such a term if the data demand it, unless you have set that term
    yourself. The result names those in `added`, and what still does not fit in `misfits`.

    Each of the problem's numbers stays in its own range. Without `sigma` the noise of each data set
    is estimated from its residuals. A search finds a local minimum, so there are further ones after
    a misfit. With skew there is one on the other side of s = ½. With both s and eps free there is
    one from (1 − s, 1/eps), which has the same speed of transport.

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
        bounds: a lower and an upper value for some of those names. Either may be None. Those of
            "background" are (0, None) by default.
        varying: for records, the names that differ between tracks or between records. The spread
            of "noise" is estimated as "spread.noise", and is as for `log_likelihood`. With an
            empty list no spread is ever added.
        amplitude: an unknown factor on the density: "common" to all times, or one for "each".
            With False it is 1, whatever the data show.
        background: estimate a constant that is added to the density. With False it is 0.
        outliers: with False, no density is ever left out as an outlier.
        residuals: "relative" for 2·(model − density)/(model + density), or "log" for
            ln(model/density). Those suit errors in proportion to the reading.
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
    varying = [varying] if isinstance(varying, str) else varying
    if has_likelihood:
        changed = {"outliers": not outliers, "residuals": residuals != "absolute"}
        others = {"amplitude": amplitude, "background": background, "optimizer": optimizer}
        _refuse_options("records", **changed, **others, steady=steady)
        detector = a_detector(detector)
    else:
        _refuse_options("Observations", detector=detector, varying=varying or None)
    analysis = Analysis.STEADY if arguments.flag("steady", steady) else Analysis.TRANSIENT
    model = Model(problem, cast(Grid, grid), method, Request(analysis), detector=detector)
    if not isinstance(amplitude, str | bool | None) or amplitude not in (
        None,
        False,
        "common",
        "each",
    ):
        raise ValueError(
            f'amplitude = {arguments.brief(amplitude)}, but it must be None, False, "common" or '
            '"each".'
        )
    if not isinstance(residuals, str) or residuals not in get_args(Form):
        raise ValueError(
            f'residuals = {arguments.brief(residuals)}, but it must be "absolute", "relative" or '
            '"log".'
        )
    max_steps = arguments.count("max_steps", max_steps, least=1)
    names = FreeNames.of(list(given), separate)
    if not isinstance(free, Mapping):
        free = [free] if isinstance(free, str) else list(free)
    model = model.varying([*(without_label(str(name)) for name in free), *(varying or ())])
    has_background = background is not None and (
        background != 0 and arguments.flag("background", background)
    )
    linear: dict[str, Amplitude] = {AMPLITUDE: amplitude or None}
    linear[BACKGROUND] = "common" if has_background else None
    values = _starting_values(
        model, free, names, {name for name in linear if linear[name]}, varying or ()
    )
    data_sets: list[DataSet] = []
    for label, data in given.items():
        first_units = data_sets[0].data.units if data_sets else Units()
        own = _data_set(label, data, model, names, values, amplitude or None, first_units)
        data_sets.append(own._replace(has_background=has_background))
    for each in data_sets:
        first_values = {name: values[full] for name, full in each.names.items()}
        each.model.refuse_moving_jumps(first_values, float(np.max(each.data.t)))
    bounds = dict(bounds or {})
    is_linear = not has_likelihood and BACKGROUND not in data_sets[0].names
    on_levels = {
        k: bounds.pop(k) for k in list(bounds) if is_linear and without_label(k) == BACKGROUND
    }
    coordinates, is_skewed = coordinates_for(data_sets, values, bounds := names.expanded(bounds))
    if isinstance(starts, Sequence):
        starts = [names.expanded(each) if isinstance(each, Mapping) else each for each in starts]
    first = starting_points(coordinates, coordinates.start, starts, is_skewed)[0]
    candidates = [first, *guesses(data_sets, coordinates, first)]
    estimator: Estimator
    additions: Any = LeastSquares.additions
    if has_likelihood:
        estimator = MaximumLikelihood.starting_at(data_sets, coordinates, first)
        additions = functools.partial(for_records, bounds=bounds, may_vary=varying is None)
        estimator, coordinates, candidates, added = with_strays_if_need_be(
            estimator, candidates, bounds
        )
    else:
        unset = {AMPLITUDE: amplitude, BACKGROUND: background}
        open_terms = tuple(k for k, z in unset.items() if z is None and k not in data_sets[0].names)
        finds_outliers, added = arguments.flag("outliers", outliers), ()
        options = Options(residuals, optimizer, open_terms, finds_outliers, on_levels)
        terms = {k: LinearTerms.of(k, z, data_sets, names.separate) for k, z in linear.items()}
        estimator = LeastSquares.starting_at(data_sets, coordinates, candidates, terms, options)
    points = starting_points(coordinates, estimator.best_of(candidates), starts, is_skewed)
    search = Search(additions, is_skewed, max_steps, progress)
    result = search.best_fit(estimator, coordinates, points, added)
    if not has_likelihood or varying is not None:
        return result
    likelihood: Any = result.likelihood
    profiler = likelihood.profiler._replace(rival=against_unequal_particles)
    return dataclasses.replace(
        result, likelihood=dataclasses.replace(likelihood, profiler=profiler)
    )


def _refuse_options(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise ValueError(f"A fit to {kind} cannot take {name}. Leave it out.")


def _starting_values(
    model: Model, free: Any, names: FreeNames, linear: set[str], varying: Sequence[str]
) -> dict[str, Array]:
    """The starting value of each free parameter, by the fit's names."""
    if not isinstance(free, Mapping):
        free = model.current([name for name in free if not str(name).startswith(SPREAD)])
    if not (free or varying):
        raise ValueError('free is empty, but it must name a parameter, such as ["s"].')
    for name in (without_label(str(name)) for name in free if str(name).startswith(SPREAD)):
        if name.removeprefix(SPREAD) not in varying:
            raise ValueError(f"free names {name}, so add varying=[{name.removeprefix(SPREAD)!r}].")
    values = names.expanded({**free, **{SPREAD + z: free.get(SPREAD + z, np.nan) for z in varying}})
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
    first_units: Units,
) -> DataSet:
    """One data set with a model for its times, in the problem's units or else the first set's."""
    own = {name: names.in_the_fit(name, label) for name in map(names.in_the_model, values)}
    first = {name: values[full] for name, full in own.items()}
    units, roles = model.units(first), {own[n]: role for n, role in model.roles(first)[0].items()}
    model = dataclasses.replace(model, spreads=model.spread_paths(first))
    problem = example_at(model, first).problem
    shared = Units(**{key: getattr(units, key) or z for key, z in vars(first_units).items()})
    if isinstance(data, Records):
        data = data.in_units(units).in_units(shared)
        request = data.request(problem)._replace(until=None)  # A model's request holds no array.
        model = dataclasses.replace(model, grid=data.grid_for(problem, model.grid), request=request)
        return DataSet(label, data, model, own, roles)
    is_steady = model.request.analysis is Analysis.STEADY
    data = (data.at_time_zero() if is_steady else data).in_units(units, amplitude is not None)
    if amplitude is not None:  # Each may have its own unit, and an amplitude to go with it.
        shared = dataclasses.replace(shared, density=units.density)
    data = data.in_units(shared, amplitude is not None) if shared != units else data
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
