"""What `fit` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.observations import COLUMNS, UNIT_OF, Observations
from ..model.solution import Solution

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` found.

    Attributes:
        values, errors: each parameter's estimate and standard error, and those of any amplitude.
        covariance: of the flattened parameters, in the order of `values`.
        losses: half the mean squared residual, at the start and after each step of the best search.
        converged: whether the estimates are at a minimum, to well within their errors.
        undetermined: the parameters that the data say next to nothing about.
        solution: the density for `values`, at the observed times, without any amplitude.
        observations: the data that were fitted, in the problem's units.
        confounded: groups of parameters that the data cannot tell apart.
        at_bound: the parameters that have run up against an end of their range.
        amplitudes: the factor on the solution at each of its times, if one was fitted.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    covariance: np.ndarray
    losses: np.ndarray
    converged: bool
    undetermined: tuple[str, ...]
    solution: Solution
    observations: Observations
    confounded: tuple[tuple[str, ...], ...] = ()
    at_bound: tuple[str, ...] = ()
    amplitudes: np.ndarray | None = None

    @property
    def sum_of_squares(self) -> float:
        """Σ(model − density)², with each term over sigma² if that was given."""
        density = self.observations.density
        # The losses are in units of sigma, or else of the largest density.
        unit = (np.abs(density).max() or 1.0) if self.observations.sigma is None else 1.0
        return float(2 * density.size * np.fmin.reduce(self.losses) * unit**2)

    def plot(self, title: str = "") -> Any:
        """Draw the fit against the data, with the residuals, and return the figure."""
        from .. import plot

        return plot.comparison(self.solution, self.observations, title, self.amplitudes)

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
        names = list(labels.values())
        groups = {name: number for number, group in enumerate(self.confounded, 1) for name in group}
        dataset["determined"] = "parameter", [name not in self.undetermined for name in names]
        dataset["at_bound"] = "parameter", [name in self.at_bound for name in names]
        dataset["confounded"] = "parameter", [groups.get(name, 0) for name in names]
        dataset["covariance"] = ("parameter", "other_parameter"), self.covariance
        dataset["loss"] = "step", self.losses
        if self.amplitudes is not None:
            dataset["amplitude"] = "t", self.amplitudes
        for name in COLUMNS:
            if (column := getattr(self.observations, name)) is not None:
                unit = self.observations.units.attributes(UNIT_OF[name])
                dataset[f"observed_{name}"] = "observation", column, unit
        return dataset.assign_attrs(
            converged=int(self.converged), sum_of_squares=self.sum_of_squares
        )

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did not converge"
        lines = [
            f"Fit to {self.observations.t.size} points {state} in {len(self.losses) - 1} steps"
        ]
        for name, value in self.values.items():
            note = " (not determined by the data)" * (name in self.undetermined)
            note += " (at a bound)" * (name in self.at_bound)
            lines.append(f"  {name} = {_show(value, 8)} ± {_show(self.errors[name], 2)}{note}")
        lines += [f"  the data cannot tell apart: {', '.join(group)}" for group in self.confounded]
        return "\n".join([*lines, f"  sum of squares: {self.sum_of_squares:.6g}"])


def _show(value: Any, digits: int) -> str:
    show = {"float": f"{{:.{digits}g}}".format}
    return np.array2string(np.asarray(value), formatter=show, max_line_width=200)  # type: ignore[arg-type]
