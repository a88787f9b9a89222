"""What `fit` returns."""

import dataclasses
import functools
import json
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from ..model.observations import COLUMNS, UNIT_OF, Observations
from .likelihood import Likelihood, LikelihoodRatio
from .summary import summary

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True)
class Part:
    """One data set of a fit, with what the model gives for it.

    Attributes:
        solved: for densities, the solution or, if that is costly, a function that computes it.
        prediction: for records, the curves of their plot.
        outliers: the mask of any data that the fit has left out.
    """

    label: str | None
    data: Any
    solved: Any = None
    amplitudes: np.ndarray | None = None
    background: float | None = None
    prediction: dict[str, np.ndarray] | None = None
    outliers: np.ndarray | None = None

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
        if self.outliers is not None:
            dataset["outlier"] = "observation", self.outliers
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
        likelihood: the maximum, with its intervals and tests.
        added: the terms that you did not ask for, and that the data demanded.
        misfits: a sentence on each way in which the model does not fit. If there is any, the
            estimates may mean little.
        units: the unit of each estimate that has one.
        has_sandwich_errors: the errors allow for uneven or correlated noise.

    With several data sets, `solution`, `observations`, `amplitudes`, `background` and `outliers`
    are mappings by label.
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
    added: tuple[str, ...] = ()
    misfits: tuple[str, ...] = ()
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    has_sandwich_errors: bool = False
    squares: float | None = dataclasses.field(default=None, repr=False)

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
    def outliers(self) -> Any:
        """The mask of the `observations` that the fit has left out."""
        found = {
            part.label: np.zeros(part.data.t.size, bool) if part.outliers is None else part.outliers
            for part in self.parts
        }
        return found.get(None, found)

    @property
    def is_of_records(self) -> bool:
        """Whether the data are records, and not densities."""
        return not isinstance(self.parts[0].data, Observations)

    @property
    def sum_of_squares(self) -> float:
        """That of the residuals, each over sigma if that was given, and without the outliers."""
        if self.is_of_records:
            raise ValueError("A fit to records has no sum of squares. Use log_likelihood.")
        if self.squares is not None:
            return self.squares
        # An earlier release stored the losses, in units of sigma or else of the largest density.
        density = np.concatenate([part.data.density for part in self.parts])
        unit = 1.0 if self.parts[0].data.sigma is not None else np.abs(density).max() or 1.0
        return float(2 * density.size * np.fmin.reduce(self.losses) * unit**2)

    @property
    def log_likelihood(self) -> float:
        """The maximum of the log-likelihood.

        For densities it assumes Gaussian noise, whose size is sigma or else is estimated.
        """
        return self._likelihood.value

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2·(parameters − log_likelihood). The lowest is the best.

        It is NaN where it could not be compared: for a composite likelihood, and if outliers have
        been left out.
        """
        return self._likelihood.aic

    @property
    def likelihood_kind(self) -> Literal["exact", "composite"]:
        """Which likelihood was maximised. A composite one has sandwich errors."""
        is_exact = self.likelihood is None or self.likelihood.effective_parameters is None
        return "exact" if is_exact else "composite"

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile likelihood interval of a parameter. It takes a few more fits.

        It need not be symmetric. It ends at a bound if it reaches one, and is infinite if it has no
        end. That of an amplitude or a background comes from its standard error.
        """
        return self._likelihood.interval(name, level)

    def brownian_test(self, name: str = "s") -> LikelihoodRatio:
        """The likelihood-ratio test against s = 1, with its `statistic` and `p_value`.

        One record is no proof of jumps: if the others alone do not reject s = 1 at 5%, it is their
        test. Nor is a tail that unequal Brownian particles give as well, unless `varying` was set.
        It is refused if the fit has `misfits` or has not converged.
        """
        return self._for_a_test(name).brownian_test(name)

    def stable_test(self, name: str = "tempering") -> LikelihoodRatio:
        """The likelihood-ratio test against the law without "tempering", or without "brownian".

        That term must be free. The test is refused if the fit has `misfits` or has not converged.
        """
        return self._for_a_test(name).stable_test(name)

    def _for_a_test(self, name: str) -> Likelihood:
        if name not in self._likelihood.tests and (self.misfits or not self.converged):
            cause = " ".join(self.misfits) or "The fit did not converge."
            raise ValueError(f"The p-value would not hold, since the model does not fit. {cause}")
        return self._likelihood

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
        dataset["unit"] = "parameter", [self.units.get(name, "") for name in names]
        dataset.attrs["converged"] = int(self.converged)
        dataset.attrs["has_sandwich_errors"] = int(self.has_sandwich_errors)
        dataset.attrs |= {"added": json.dumps(self.added), "misfits": json.dumps(self.misfits)}
        dataset.attrs |= self._likelihood.attributes()
        if self.is_of_records:
            return dataset.assign_attrs(likelihood_kind=self.likelihood_kind)
        return dataset.assign_attrs(sum_of_squares=self.sum_of_squares)

    def _by_label(self, name: str) -> Any:
        """An attribute of each part, in the form in which the user gave the data."""
        found = {part.label: getattr(part, name) for part in self.parts}
        first = found[self.parts[0].label]
        return first if None in found or first is None else found

    @functools.cached_property
    def _likelihood(self) -> Likelihood:
        """`likelihood`, or else that of a fit to densities that an earlier release stored."""
        if self.likelihood is not None:
            return self.likelihood
        count, squares = sum(part.data.t.size for part in self.parts), self.sum_of_squares
        if has_sigma := self.parts[0].data.sigma is not None:
            sigmas = np.concatenate([part.data.sigma for part in self.parts])
            value = -(squares + np.log(2 * np.pi * sigmas**2).sum()) / 2
        else:
            value = -count / 2 * (np.log(2 * np.pi * max(squares, 1e-300) / count) + 1)
        return Likelihood(float(value), float(2 * (len(self.covariance) + (not has_sigma) - value)))

    def __repr__(self) -> str:
        return summary(self)
