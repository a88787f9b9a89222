"""Parameters from observed densities, by least squares."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..methods.base import Method
from ..model.grid import Grid
from ..model.observations import COLUMNS, Observations
from ..model.problem import Problem
from ..model.solution import Solution
from ..support import arguments
from ..support.checks import warn
from ..support.progress import progress_bar
from . import uncertainty
from .coordinates import Coordinates, Vector
from .marquardt import marquardt
from .misfit import Misfit
from .model import Model

if TYPE_CHECKING:
    import optax
    import xarray

# Past this many, a Jacobian at every step costs more than the further steps of L-BFGS.
_FEW_PARAMETERS = 32
_SOLVER_ERROR = 1e-7  # Relative to the largest density. No smaller effect counts as measured.
_CLEARLY_BETTER = 0.999
_ROUNDED = 1e-3  # A table may print the end of the domain as 3.142.


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` found.

    Attributes:
        values, errors: each parameter's estimate and standard error.
        covariance: of the flattened parameters, in the order of `values`.
        losses: half the mean squared residual, at the start and after each step.
        converged: whether the estimates are at a minimum, to well within their errors.
        undetermined: the parameters that the data say next to nothing about.
        solution: the density for `values`, at the observed times.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    covariance: np.ndarray
    losses: np.ndarray
    converged: bool
    undetermined: tuple[str, ...]
    solution: Solution
    observations: Observations

    def plot(self) -> Any:
        """Draw the fit against the data, with the residuals, and return the figure."""
        from .. import plot

        return plot.comparison(self.solution, self.observations)

    def to_xarray(self) -> "xarray.Dataset":
        """The solution's dataset, with the estimates, the losses and the observations."""
        labels = {
            name + (str(list(index)) if index else ""): name
            for name, value in self.values.items()
            for index in np.ndindex(np.shape(value))
        }
        dataset = self.solution.to_xarray().assign_coords(parameter=list(labels))
        for variable, values in (("estimate", self.values), ("standard_error", self.errors)):
            dataset[variable] = "parameter", np.concatenate([np.ravel(v) for v in values.values()])
        dataset["determined"] = "parameter", [n not in self.undetermined for n in labels.values()]
        dataset["covariance"] = ("parameter", "other_parameter"), self.covariance
        dataset["loss"] = "step", self.losses
        for name in COLUMNS:
            if (column := getattr(self.observations, name)) is not None:
                dataset[f"observed_{name}"] = "observation", column
        return dataset.assign_attrs(converged=int(self.converged))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did not converge"
        lines = [
            f"Fit to {self.observations.t.size} points {state} in {len(self.losses) - 1} steps"
        ]
        for name, value in self.values.items():
            note = " (not determined by the data)" if name in self.undetermined else ""
            lines.append(f"  {name} = {_show(value, 8)} ± {_show(self.errors[name], 2)}{note}")
        return "\n".join(lines)


def fit(
    problem: Problem | Callable[..., Problem],
    grid: Grid,
    observations: Observations | Any,
    free: Sequence[str] | Mapping[str, Any] = ("s", "eps"),
    method: Method | None = None,
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 200,
    progress: bool | None = None,
) -> Fit:
    """Minimise Σ((ρ(t, x) − density)/sigma)² over the `free` parameters.

    s stays in (0, 1], and eps, gamma and widths stay positive. Without `sigma` the noise is taken
    as uniform and estimated from the residuals. The search is local, but with both s and eps free
    it also tries (1 − s, 1/eps), which has the same speed of transport, and keeps the better.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, method: as for `solve`.
        observations: the data, or a labelled array or table that `Observations` takes.
        free: the names to estimate, or a mapping from them to starting values. With a `Problem` a
            name is a path in it, such as "s" or "force.strength", and starts at its value there.
            With a function it is a keyword. "gamma" is the method's.
        optimizer: any optax optimiser. The default is Levenberg-Marquardt for up to 32 numbers,
            and L-BFGS for more.
        max_steps: the most steps that it may take.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.
    """
    if not isinstance(observations, Observations):
        observations = Observations(observations)
    max_steps = arguments.count("max_steps", max_steps, least=1)
    model = Model(problem, grid, method, tuple(np.unique(observations.t).tolist()), "density")
    if not isinstance(free, Mapping):
        free = model.current([free] if isinstance(free, str) else list(free))
    coordinates = Coordinates(free)
    start = coordinates.start
    if start.size > observations.t.size:
        raise ValueError(
            f"free has {start.size} numbers, but there are only {observations.t.size} observations."
        )
    if errors := model(coordinates.named(start)).report.errors:
        raise ValueError(f"At the starting values: {errors[0]}")
    _warn_of_wrapping(observations, grid)
    misfit = Misfit(model, coordinates, observations)
    size = np.abs(misfit.data / misfit.noise)
    floor = _SOLVER_ERROR * size.max()

    def search(start: Vector) -> tuple[Vector, np.ndarray]:
        return _follow(
            _searcher(optimizer, start.size)(misfit, coordinates, start), max_steps, progress
        )

    point, losses = search(start)
    is_exact = np.nanmin(losses) < (floor / 100) ** 2
    if not is_exact and (twin := coordinates.mirrored(point)) is not None:
        other, history = search(twin)
        if np.fmin.reduce(history) < _CLEARLY_BETTER * np.nanmin(losses):
            point, losses = other, history

    residuals, jacobian = misfit.linearised(point)
    covariance = uncertainty.covariance(residuals, jacobian, observations.sigma is not None, floor)
    deviations = np.sqrt(np.diag(covariance))
    norms = np.linalg.norm(jacobian, axis=0)
    influence = np.linalg.norm(size) / np.where(norms > 0, norms, np.inf)
    vague = deviations > coordinates.sizes(point, influence, grid) / 2
    movable = ~vague & ~coordinates.at_bound(point)
    result = Fit(
        values=_plain(coordinates.named(point)),
        errors=_plain(coordinates.named(deviations)),
        covariance=covariance,
        losses=losses,
        converged=uncertainty.at_minimum(residuals, jacobian[:, movable], floor),
        undetermined=tuple(name for name, flags in coordinates.named(vague).items() if flags.any()),
        solution=model(coordinates.named(point), throw=True),
        observations=observations,
    )
    _announce(result, residuals)
    return result


def _searcher(optimizer: Any, parameters: int) -> Callable[..., Iterator[tuple[Vector, float]]]:
    if optimizer is None and parameters <= _FEW_PARAMETERS:
        return marquardt
    # Other fits need not wait for optax to load.
    from .with_optax import LBFGS, descend

    return functools.partial(descend, LBFGS if optimizer is None else optimizer)


def _follow(
    path: Iterator[tuple[Vector, float]], max_steps: int, progress: bool | None
) -> tuple[Vector, np.ndarray]:
    """The best point of a search, and the loss at its start and after each step."""
    points, losses = [], []
    with progress_bar(None, "steps", progress) as bar:
        for point, loss in itertools.islice(path, max_steps + 1):
            points.append(point)
            losses.append(loss)
            bar.set_postfix_str(f"loss {loss:.4g}", refresh=False)
            bar.update()
    return points[np.argmin(np.nan_to_num(losses, nan=np.inf))], np.array(losses)


def _warn_of_wrapping(observations: Observations, grid: Grid) -> None:
    outside = np.abs(observations.x) > grid.lx * (1 + _ROUNDED)
    if outside.any():
        warn(
            f"{outside.sum()} of {outside.size} observations lie outside the periodic domain "
            f"[{-grid.lx:g}, {grid.lx:g}], out to |x| = {np.abs(observations.x).max():g}, and are "
            "wrapped into it. Unless the data have that period, raise lx."
        )


def _announce(result: Fit, residuals: np.ndarray) -> None:
    if result.undetermined:
        message = (
            f"The data do not determine {', '.join(result.undetermined)}: the standard error is as "
            "large as the value. Fix it, or add data that depend on it."
        )
        if "eps" in result.undetermined:
            message += (
                " Once eps^(2s) is far below the observed times, the density no longer depends on "
                "eps."
            )
        warn(message)
    if not result.converged:
        warn("The fit did not converge. Raise max_steps, or start from other values.")
    elif result.observations.sigma is not None:
        # With the right model and sigma this is 1 ± √(2/n). Twice that and 5 deviations is not.
        misfit = np.mean(residuals**2)
        if misfit > 2 + 5 * np.sqrt(2 / residuals.size):
            warn(
                f"The residuals are {np.sqrt(misfit):.3g} times sigma, so the standard errors do "
                "not hold. The model or sigma is wrong, or this is a local minimum."
            )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(v) if np.ndim(v) else float(v) for name, v in values.items()}


def _show(value: Any, digits: int) -> str:
    return np.array2string(np.asarray(value), formatter={"float": f"{{:.{digits}g}}".format})
