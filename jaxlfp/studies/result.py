"""What `fit` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..model.observations import COLUMNS, UNIT_OF, Observations
from .likelihood import Likelihood, LikelihoodRatio

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Part:
    """One data set of a fit, with what the model gives for it.

    Attributes:
        solved: for densities, the solution or, if that is costly, a function that computes it.
        prediction: for records, the curves of their plot.
    """

    label: str | None
    data: Any
    solved: Any = None
    amplitudes: np.ndarray | None = None
    background: float | None = None
    prediction: dict[str, np.ndarray] | None = None

    @functools.cached_property
    def solution(self) -> Any:
        """The solution, which is computed at most once."""
        return self.solved() if callable(self.solved) else self.solved

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"solved": self.solution}

    def to_xarray(self) -> "xarray.Dataset":
        """For densities, the solution's dataset with the amplitudes and the observations."""
        dataset = self.solution.to_xarray()
        if self.amplitudes is not None:
            dataset["amplitude"] = "t", self.amplitudes
        if self.background is not None:
            dataset["background"] = (), self.background, self.data.units.attributes("density")
        for name in COLUMNS:
            if (column := getattr(self.data, name)) is not None:
                unit = self.data.units.attributes(UNIT_OF[name])
                dataset[f"observed_{name}"] = "observation", column, unit
        return dataset


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` found.

    Attributes:
        values, errors: each parameter's estimate and standard error, and those of any amplitude
            or background.
        covariance: of the flattened parameters, in the order of `values`.
        losses: half the mean squared residual, or minus the log-likelihood, at the start and
            after each step of the best search.
        converged: whether the estimates are at a minimum, to well within their errors. A fit to
            densities must also explain more of them than a constant does.
        undetermined: the parameters that the data say next to nothing about.
        parts: each data set, with its part of the result.
        confounded: groups of parameters that the data cannot tell apart.
        at_bound: the parameters that have run up against an end of their range.
        likelihood: for a fit to records, the maximum with its intervals and tests.

    With several data sets, `solution`, `observations`, `amplitudes` and `background` are mappings
    by label.
    """

    values: dict[str, Any]
    errors: dict[str, Any]
    covariance: np.ndarray
    losses: np.ndarray
    converged: bool
    undetermined: tuple[str, ...]
    parts: list[Part]
    confounded: tuple[tuple[str, ...], ...] = ()
    at_bound: tuple[str, ...] = ()
    likelihood: Likelihood | None = None

    @property
    def solution(self) -> Any:
        """The density for `values` at the observed times, without any amplitude or background.

        For over 500 times it is computed when it is first read. A fit to records has None.
        """
        return self._by_label("solution")

    @property
    def observations(self) -> Any:
        """The data that were fitted, in the problem's units."""
        return self._by_label("data")

    @property
    def amplitudes(self) -> Any:
        """The factor on the solution at each of its times, if one was fitted."""
        return self._by_label("amplitudes")

    @property
    def background(self) -> Any:
        """The constant that is added to the density, if one was fitted."""
        return self._by_label("background")

    @property
    def sum_of_squares(self) -> float:
        """Σ(model − density)², with each term over sigma² if that was given."""
        if self.likelihood is not None:
            raise ValueError("A fit to records has no sum of squares. Use log_likelihood.")
        density = np.concatenate([part.data.density for part in self.parts])
        # The losses are in units of sigma, or else of the largest density.
        unit = 1.0 if self._has_sigma else np.abs(density).max() or 1.0
        return float(2 * density.size * np.fmin.reduce(self.losses) * unit**2)

    @property
    def log_likelihood(self) -> float:
        """The maximum of the log-likelihood.

        For densities it assumes Gaussian noise, whose size is sigma or else is estimated.
        """
        if self.likelihood is not None:
            return self.likelihood.value
        sigmas, count = [part.data.sigma for part in self.parts], self._count
        if not self._has_sigma:
            with np.errstate(divide="ignore"):
                return float(-count / 2 * (np.log(2 * np.pi * self.sum_of_squares / count) + 1))
        scales = np.log(2 * np.pi * np.concatenate(sigmas) ** 2).sum()
        return float(-(self.sum_of_squares + scales) / 2)

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2·(parameters − log_likelihood). The lowest is the best.

        For a composite likelihood it has the effective number of parameters, and compares only
        fits that are both composite, with the same lags.
        """
        if self.likelihood is not None and self.likelihood.effective_parameters is not None:
            return 2 * (self.likelihood.effective_parameters - self.log_likelihood)
        estimates_noise = self.likelihood is None and not self._has_sigma
        return 2 * (len(self.covariance) + estimates_noise - self.log_likelihood)

    @property
    def likelihood_kind(self) -> Literal["exact", "composite"]:
        """Which likelihood was maximised. A composite one has sandwich errors."""
        is_exact = self.likelihood is None or self.likelihood.effective_parameters is None
        return "exact" if is_exact else "composite"

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile likelihood interval of a parameter, from a fit to records.

        It need not be symmetric, and ends at a bound if it reaches one. It takes a few more fits.
        """
        return self._of_records("interval").interval(name, level)

    def brownian_test(self, name: str = "s") -> LikelihoodRatio:
        """The likelihood-ratio test against s = 1, with its `statistic` and `p_value`."""
        return self._of_records("brownian_test").brownian_test(name)

    def plot(self, title: str = "") -> Any:
        """Draw the fit against the data, and return the figure."""
        from ..plot.studies import fitted

        return fitted(self.parts, title)

    def to_xarray(self) -> "xarray.Dataset":
        """The estimates and the losses. For one set of densities, the data and the solution too."""
        import xarray

        labels = {
            name + (str(list(index)) if index else ""): name
            for name, value in self.values.items()
            for index in np.ndindex(np.shape(value))
        }
        is_single = isinstance(self.observations, Observations)
        dataset = self.parts[0].to_xarray() if is_single else xarray.Dataset()
        dataset = dataset.assign_coords(parameter=list(labels))
        for variable, values in (("estimate", self.values), ("standard_error", self.errors)):
            dataset[variable] = "parameter", np.concatenate([np.ravel(v) for v in values.values()])
        names = list(labels.values())
        groups = {name: number for number, group in enumerate(self.confounded, 1) for name in group}
        dataset["determined"] = "parameter", [name not in self.undetermined for name in names]
        dataset["at_bound"] = "parameter", [name in self.at_bound for name in names]
        dataset["confounded"] = "parameter", [groups.get(name, 0) for name in names]
        dataset["covariance"] = ("parameter", "other_parameter"), self.covariance
        dataset["loss"] = "step", self.losses
        dataset.attrs["converged"] = int(self.converged)
        if self.likelihood is None:
            return dataset.assign_attrs(sum_of_squares=self.sum_of_squares)
        numbers = {"log_likelihood": self.log_likelihood, "aic": self.aic}
        return dataset.assign_attrs(numbers, likelihood_kind=self.likelihood_kind)

    def _by_label(self, name: str) -> Any:
        """An attribute of each part, in the form in which the user gave the data."""
        found = {part.label: getattr(part, name) for part in self.parts}
        first = found[self.parts[0].label]
        return first if None in found or first is None else found

    @property
    def _count(self) -> int:
        return sum(part.data.t.size for part in self.parts)

    @property
    def _has_sigma(self) -> bool:
        return self.parts[0].data.sigma is not None

    def _of_records(self, name: str) -> Likelihood:
        if self.likelihood is None:
            raise ValueError(
                f"A fit to Observations has no {name}. Use its errors, or compare its aic."
            )
        return self.likelihood

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did not converge"
        what = "points" if self.likelihood is None else "records"
        what += f" in {len(self.parts)} data sets" * (len(self.parts) > 1)
        lines = [f"Fit to {self._count} {what} {state} in {len(self.losses) - 1} steps"]
        for name, value in self.values.items():
            note = " (not determined by the data)" * (name in self.undetermined)
            note += " (at a bound)" * (name in self.at_bound)
            lines.append(f"  {name} = {_show(value, 8)} ± {_show(self.errors[name], 2)}{note}")
        lines += [f"  the data cannot tell apart: {', '.join(group)}" for group in self.confounded]
        if units := {name: z for name, z in vars(self.parts[0].data.units).items() if z}:
            lines.append(
                "  the data have " + ", ".join(f"{name} in {z}" for name, z in units.items())
            )
        if self.likelihood is None:
            return "\n".join([*lines, f"  sum of squares: {self.sum_of_squares:.6g}"])
        for (name, level), (low, high) in self.likelihood.intervals.items():
            lines.append(f"  {100 * level:g}% interval of {name}: {low:.4g} to {high:.4g}")
        for name, (statistic, p_value) in self.likelihood.tests.items():
            lines.append(
                f"  against {name} = 1: likelihood ratio {statistic:.3g}, p = {p_value:.2g}"
            )
        kind = self.likelihood_kind
        last = f"  {kind} log-likelihood: {self.log_likelihood:.2f}, AIC: {self.aic:.2f}"
        return "\n".join([*lines, last + ", with sandwich errors" * (kind == "composite")])


def _show(value: Any, digits: int) -> str:
    show = {"float": f"{{:.{digits}g}}".format}
    return np.array2string(np.asarray(value), formatter=show, max_line_width=200)  # type: ignore[arg-type]
