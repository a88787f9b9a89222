"""Parameters from observed densities, by least squares."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import optax

from .. import arguments
from ..checks import warn
from ..grid import Grid
from ..methods.base import Method
from ..observations import Observations
from ..problem import Problem
from ..solution import Solution
from . import uncertainty
from .coordinates import Coordinates
from .descent import LBFGS, Misfit, descend, linearise
from .model import Model, same, up_to_date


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
    observations: Observations,
    free: Sequence[str] | Mapping[str, Any] = ("s", "eps"),
    method: Method | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 200,
    progress: bool | None = None,
) -> Fit:
    """Minimise Σ((ρ(t, x) − density)/sigma)² over the `free` parameters.

    s stays in (0, 1), and eps, gamma and widths stay positive. Without `sigma` the noise is taken
    as uniform and estimated from the residuals. The search is local, but with both s and eps free
    it also tries (1 − s, 1/eps), which has the same speed of transport, and keeps the better.

    Args:
        problem: a `Problem`, or a function of keyword arguments that returns one.
        grid, method: as for `solve`.
        observations: the data.
        free: the names to estimate, or a mapping from them to starting values. With a `Problem` a
            name is a path in it, such as "s" or "force.strength", and starts at its value there.
            With a function it is a keyword. "gamma" is the method's.
        optimizer: any optax optimiser. The default is L-BFGS.
        max_steps: the most steps that it may take.
        progress: show a progress bar. The default shows it on a terminal or in a notebook.
    """
    arguments.instance("observations", observations, Observations, "Observations(t, x, density)")
    max_steps = arguments.count("max_steps", max_steps, least=1)
    times, rows = np.unique(observations.t, return_inverse=True)
    model = Model(problem, grid, method, tuple(times.tolist()), "density")
    if not isinstance(free, Mapping):
        free = model.current([free] if isinstance(free, str) else list(free))
    coordinates = Coordinates(free)
    start = coordinates.start
    if start.size > observations.t.size:
        raise ValueError(
            f"free has {start.size} numbers, but there are only {observations.t.size} observations."
        )
    noise = np.abs(observations.density).max() or 1.0
    noise = noise if observations.sigma is None else observations.sigma
    misfit = Misfit(model, coordinates, rows, observations, np.broadcast_to(noise, rows.shape))

    first = model(coordinates.named(start), throw=False)
    if errors := first.report.errors:
        raise ValueError(f"At the starting values: {errors[0]}")
    expected = misfit.compare(first)
    linearised = up_to_date(lambda: linearise(misfit, start), lambda pair: same(expected, pair[0]))
    options = optimizer or LBFGS, max_steps, progress
    point, losses = descend(misfit, start, linearised, *options)
    if np.nanmin(losses) > 1e-18 and (twin := coordinates.mirrored(point)) is not None:
        other, history = descend(misfit, twin, linearise(misfit, twin), *options)
        if np.nanmin(history, initial=np.inf) < 0.999 * np.nanmin(losses):
            point, losses = other, history

    residuals, jacobian = map(np.asarray, linearise(misfit, point))
    floor = 1e-7 * np.abs(observations.density / misfit.noise).max()
    covariance = uncertainty.covariance(residuals, jacobian, observations.sigma is not None, floor)
    deviations = np.sqrt(np.diag(covariance))
    vague = deviations > np.asarray(coordinates.sizes(point)) / 2
    movable = ~vague & ~np.asarray(coordinates.at_bound(point))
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


def _announce(result: Fit, residuals: np.ndarray) -> None:
    if result.undetermined:
        hint = (
            " Once eps^(2s) is far below the observed times, the density no longer depends on eps."
        )
        warn(
            f"The data do not determine {', '.join(result.undetermined)}: the standard error is as "
            f"large as the value. Fix it, or add data that depend on it."
            + hint
            * ("eps" in result.undetermined)
        )
    if not result.converged:
        warn("The fit did not converge. Raise max_steps, or start from other values.")
    elif result.observations.sigma is not None:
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
