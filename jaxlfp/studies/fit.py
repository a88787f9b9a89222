"""Parameters from observed densities, by least squares."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array

from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model.features import Feature
from ..model.grid import Grid
from ..model.observations import Observations
from ..model.problem import Problem
from ..model.solution import Solution
from ..support import arguments
from ..support.checks import warn
from ..support.progress import progress_bar
from .coordinates import Bounds, Coordinates, Vector
from .inference import AMPLITUDE, Minimum, infer, solver_floor
from .misfit import Amplitude, Misfit
from .model import Model
from .result import Fit
from .starts import Starts, away_from_a_half, mirrored, starting_points, typical_speed
from .trust_region import Record, trust_region

if TYPE_CHECKING:
    import optax

__all__ = ["Fit", "fit"]

# Past this many, a Jacobian at every step costs more than the further steps of L-BFGS.
_FEW_PARAMETERS = 32
_CLEARLY_BETTER = 0.999
_MOST_ADAPTATIONS = 2
_ROUNDED = 1e-3  # A table may print the end of the domain as 3.142.


def fit(
    problem: Problem | Callable[..., Problem],
    grid: Grid,
    observations: Observations | Any,
    free: Sequence[str] | Mapping[str, Any] = ("s", "eps"),
    method: Method | None = None,
    *,
    bounds: Bounds | None = None,
    amplitude: Amplitude = None,
    starts: Starts = 1,
    steady: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 200,
    progress: bool | None = None,
) -> Fit:
    """Minimise Σ((amplitude·ρ(t, x) − density)/sigma)² over the `free` parameters.

    Each of the problem's numbers stays in its own range. Without `sigma` the noise is taken as
    uniform and estimated from the residuals. A search is local, so some are repeated unasked: with
    skew on both sides of s = ½, which are separate valleys, and with both s and eps free from
    (1 − s, 1/eps), which has the same speed of transport.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, method: as for `solve`.
        observations: the data, or a labelled array or table that `Observations` takes. Data
            that name their units are converted to the problem's.
        free: the names to estimate, or a mapping from them to starting values. With a `Problem` a
            name is a path in it, such as "noise" or "initial.density.mass", and starts at its value
            there. With a function it is a keyword. "gamma" is the method's.
        bounds: a lower and an upper value for some of those names. Either may be None.
        amplitude: an unknown factor on the density: "common" to all times, or one for "each".
        starts: how many searches to make, from seeded points around the first; or, for each
            further search, the starting values that it changes. The best is returned.
        steady: compare the data with the steady state. Their times are then of no account.
        optimizer: any optax optimiser. The default is SciPy's trust-region least squares for up
            to 32 numbers, and L-BFGS for more.
        max_steps: the most steps that one search may take.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.
    """
    analysis = Analysis.STEADY if arguments.flag("steady", steady) else Analysis.TRANSIENT
    model = Model(problem, grid, method, Request(analysis))
    if method is not None:
        method.require_derivatives()
    if not isinstance(observations, Observations):
        observations = Observations(observations)
    if not isinstance(amplitude, str | None) or amplitude not in (None, "common", "each"):
        raise ValueError(
            f'amplitude = {arguments.brief(amplitude)}, but it must be None, "common" or "each".'
        )
    values = _starting_values(model, free)
    if steady:
        observations = observations.at_time_zero()
    observations = observations.in_units(model.units(values), up_to_a_factor=amplitude is not None)
    observations = _without_empty_times(observations, amplitude)
    max_steps = arguments.count("max_steps", max_steps, least=1)
    model = model.at_times(tuple(np.unique(observations.t).tolist()))
    coordinates, is_skewed = _coordinates(model, values, bounds or {}, observations)
    points = starting_points(coordinates, starts, is_skewed)
    _require_enough_data(coordinates, observations, amplitude)
    first = model(coordinates.named(points[0]))
    if errors := first.report.errors:
        raise ValueError(f"At the starting values: {errors[0]}")
    _warn_of_points_outside(observations, first)
    model = model.adapted(coordinates.named(points[0]))
    misfit = Misfit(model, coordinates, observations, amplitude)
    searcher = _searcher(optimizer, coordinates.start.size)

    def search(start: Vector) -> Minimum:
        region = coordinates.on_its_side(start) if is_skewed else coordinates
        point, losses = _follow(
            functools.partial(searcher, misfit, region, start), max_steps, progress
        )
        is_cut_short = len(losses) > max_steps
        return Minimum(
            point, region, losses, is_cut_short, is_cut_short and searcher is trust_region
        )

    def better(best: Minimum, start: Vector | None) -> Minimum:
        if start is None or best.loss < (solver_floor(misfit) / 100) ** 2:
            return best
        return other if (other := search(start)).loss < _CLEARLY_BETTER * best.loss else best

    best = functools.reduce(better, points[1:], search(points[0]))
    best = better(best, mirrored(coordinates, best.point))
    if is_skewed and best.is_cut_short:
        best = functools.reduce(better, away_from_a_half(coordinates, best.point), best)
    # Grids that were chosen at the start may not suit the best point. The search then goes on.
    for _ in range(_MOST_ADAPTATIONS * (model.method is not None and model.method.scope.adapts)):
        report = model(values := coordinates.named(best.point)).report
        if report.errors or not report.warnings or (again := model.adapted(values)) is model:
            break
        model = again
        misfit = Misfit(model, coordinates, observations, amplitude)
        best = search(best.point)
    return infer(best, model, misfit, observations, amplitude)


def _starting_values(model: Model, free: Any) -> dict[str, Array]:
    if not isinstance(free, Mapping):
        free = model.current([free] if isinstance(free, str) else list(free))
    if not free:
        raise ValueError('free is empty, but it must name a parameter, such as ["s"].')
    return {name: arguments.real_array(name, value) for name, value in free.items()}


def _coordinates(
    model: Model, values: dict[str, Array], bounds: Bounds, observations: Observations
) -> tuple[Coordinates, bool]:
    """The free parameters, and whether the problem has skew or may get some."""
    built_in, is_skewed = model.roles(values)
    coordinates = Coordinates(values, bounds, built_in)
    # Skew is refused at s = ½, which the starts will avoid.
    numbers = model.with_values(values | ({"s": 1.0} if is_skewed and "s" in values else {}))[0]
    friction = 0.0 if callable(numbers.friction) else float(numbers.friction)
    coordinates.speed = typical_speed(observations, friction)
    if coordinates.among("skew").any():
        if numbers.s == 0.5:
            raise ValueError("skew is free, but s is fixed at 1/2, where skewed jumps have no law.")
        if model.method is not None:
            model.method.require(numbers.features | {Feature.SKEW}, model.request.analysis)
    return coordinates, is_skewed


def _require_enough_data(
    coordinates: Coordinates, observations: Observations, amplitude: Amplitude
) -> None:
    if amplitude is not None and AMPLITUDE in coordinates.shapes:
        raise ValueError(f"free names {AMPLITUDE}, and so does the option {AMPLITUDE}. Rename it.")
    amplitudes = {None: 0, "common": 1, "each": np.unique(observations.t).size}[amplitude]
    if (count := coordinates.start.size + amplitudes) > observations.t.size:
        what = "free and amplitude have" if amplitudes else "free has"
        raise ValueError(
            f"{what} {count} numbers, but there are only {observations.t.size} observations."
        )


def _without_empty_times(observations: Observations, amplitude: Amplitude) -> Observations:
    """A time with only zeros says nothing if it has its own amplitude, and is suspect if not."""
    t = observations.t
    is_empty = ~np.isin(t, t[observations.density != 0])
    if amplitude is None or not is_empty.any() or is_empty.all():
        return observations
    times = arguments.brief(np.unique(t[is_empty]).tolist())
    if amplitude == "common":
        warn(f"Every density at t = {times} is 0. If nothing was measured then, leave that out.")
        return observations
    warnings.warn(f"Skipped t = {times}, where every density is 0.", stacklevel=3)
    return observations.select(~is_empty)


def _searcher(optimizer: Any, parameters: int) -> Callable[..., None]:
    if optimizer is None and parameters <= _FEW_PARAMETERS:
        return trust_region
    # Other fits need not wait for optax to load.
    from .with_optax import LBFGS, descend

    return functools.partial(descend, LBFGS if optimizer is None else optimizer)


class _OutOfSteps(Exception):
    """A search has taken all of `max_steps`."""


def _follow(
    search: Callable[[Record], None], max_steps: int, progress: bool | None
) -> tuple[Vector, np.ndarray]:
    """The best point of a search, and its loss at each step."""
    points, losses = [], []

    def record(point: Vector, loss: float) -> None:
        points.append(point)
        losses.append(loss)
        bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
        bar.update()
        if len(losses) > max_steps:
            raise _OutOfSteps

    with progress_bar(None, "steps", progress) as bar, contextlib.suppress(_OutOfSteps):
        search(record)
    return points[np.argmin(np.nan_to_num(losses, nan=np.inf))], np.array(losses)


def _warn_of_points_outside(observations: Observations, solution: Solution) -> None:
    for x, grid in zip(observations.positions, solution.grid.axes, strict=False):
        _warn_along_an_axis(x, grid, solution)


def _warn_along_an_axis(x: np.ndarray, grid: Grid, solution: Solution) -> None:
    is_bounded = np.array(solution.ends) != "open"
    offsets, domain = grid.from_the_middle(x), "[{:g}, {:g}]".format(*grid.bounds)
    outside = (np.abs(offsets) > grid.lx * (1 + _ROUNDED)) & is_bounded[(offsets > 0).astype(int)]
    if outside.any() and solution.boundary != "periodic":
        warn(
            f"{outside.sum()} of {outside.size} observations lie behind a wall, where the density "
            f"is 0. The walls stand at the ends of {domain}: set them with Grid(bounds=...)."
        )
    elif outside.any():
        warn(
            f"{outside.sum()} of {outside.size} observations lie outside the periodic domain "
            f"{domain}, out to |x| = {abs(x[np.abs(offsets).argmax()]):g}, and are wrapped into "
            'it. Unless the data have that period, raise lx or use boundary="open".'
        )
