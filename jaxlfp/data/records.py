"""The one interface between a kind of record and the rest of jaxlfp."""

import abc
import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np

from ..methods import driver
from ..methods.interface import Method, Request
from ..methods.scope import Analysis
from ..model.grid import Grid
from ..model.parameters import in_range, physical
from ..model.problem import Problem
from ..model.units import Units
from ..support import arguments
from ..support.checks import Check, Report
from ..support.compilation import standard_rules
from ..support.errors import AccuracyError
from ..support.host import on_device
from ..support.precision import in_float64, opaque
from ..support.quantities import Measured, in_unit
from ..support.tracing import is_traced, known_equal
from .detector import Detector
from .initial_guesses import Guess, Scales
from .varying import Spreads, averaged

Columns = dict[str, np.ndarray]

MISFIT = 4.0
"""So many standard errors show that a model does not fit."""

_FOR_SAMPLERS = " A sampler that must survive a bad proposal should pass throw=False."
_FINER_LEVELS, _LEAST_TOLERANCE = 2, 1e-10  # How far records may refine a method.


class Experiment(NamedTuple):
    """Everything on which the probability of a record depends."""

    problem: Problem
    grid: Grid
    method: Method | None
    detector: Detector
    spreads: Spreads = {}  # noqa: RUF012 (It is never changed.)

    def report(self, checks: list[Check]) -> Report:
        """A report in which a miss only warns, if the user has fixed the method's resolution."""
        is_fixed = self.method is not None and self.method.fixes_resolution
        return Report(checks).lenient() if is_fixed else Report(checks)

    def finer(self, records: "Records") -> Iterator["Experiment"]:
        """This experiment with its method adapted to tighter tolerances, if it is free to refine.

        A record in a tail, or very many records, need more accuracy than the density does. Each
        method that is yielded is still judged by its own tolerance.
        """
        problem, grid = self.problem, self.grid
        if (request := records.request(problem)).analysis is Analysis.TRACKS:  # A closed form.
            return
        method: Any = driver.checked_method(self.method, problem, grid, request)
        tolerance = method.tolerance_for(problem)
        if method.is_adapted or method.fixes_resolution or tolerance is None:
            return
        levels: list[Any] = []
        while len(levels) <= _FINER_LEVELS and tolerance > _LEAST_TOLERANCE:
            tighter = dataclasses.replace(method, tolerance=float(tolerance))
            level, tolerance = tighter.adapted(problem, grid, records).level, tolerance / 10
            if not levels or not known_equal(level, levels[-1]):
                levels.append(level)
                if len(levels) > 1:  # The first is the method's own.
                    yield self._replace(method=method.replacing("level", level))

    def refining(self, run: Callable[["Experiment"], Any], records: "Records") -> Any:
        """The result of `run`. If that misses its tolerance, it tries the `finer` experiments."""
        try:
            return run(self)
        except AccuracyError:
            for finer in self.finer(records):
                with contextlib.suppress(AccuracyError):
                    return run(finer)
            raise


class Terms(NamedTuple):
    """The terms of a log-likelihood, the checks on them, and any terms from coarser grids."""

    values: Any
    report: Report
    coarse: Any = None


class Suspect(NamedTuple):
    """A term that records may need, as the starting values of its parameters.

    Attributes:
        is_certain: a test has shown that already, so it need not gain in the likelihood.
    """

    starts: dict[str, Any]
    is_certain: bool = False


class Records(eqx.Module):
    """Data that have a likelihood. Their arrays have one row for each record.

    Attributes:
        columns: the names of those arrays, which are the arguments of the constructor too.
        options: the names of its other arguments, which a file keeps.
        parameters: the numbers of a `Detector` that bear on them.
        nodes: the size of the rule for a mean over a parameter that varies.
        quantities: the columns that were given as quantities, and not just labelled with a unit.
    """

    columns: ClassVar[tuple[str, ...]]
    options: ClassVar[tuple[str, ...]] = ()
    parameters: ClassVar[tuple[str, ...]]
    nodes: ClassVar[int]
    t: eqx.AbstractVar[np.ndarray]
    units: eqx.AbstractVar[Units]
    quantities: eqx.AbstractVar[frozenset[str]]

    def __len__(self) -> int:
        return len(self.t)

    def in_units(self, units: Units) -> Self:
        """These records, converted to a problem's units."""
        found: dict[str, Any] = {}
        for name in self.as_columns().keys() & {"t", "x", "v"}:
            own = Measured(getattr(self, name), getattr(self.units, name), name in self.quantities)
            found[name] = in_unit(f"The recorded {name}", own, getattr(units, name), name)
        names = {name: getattr(units, name) or getattr(self.units, name) for name in found}
        return self._with(found | {"units": Units(**names)})

    @abc.abstractmethod
    def request(self, problem: Problem) -> Request:
        """What a method must compute for the likelihood of these records."""

    def grid_for(self, problem: Problem, grid: Grid | None) -> Grid:
        """The user's grid, or a stand-in where there is none and it plays no part."""
        if grid is None:
            raise ValueError(
                f"grid is None, but these {type(self).__name__} need one, for the domain of the "
                "problem. Pass, for example, Grid(100, lx=1.0)."
            )
        return grid

    def terms(self, experiment: Experiment, with_errors: bool) -> Terms:
        """The terms of the log-likelihood. `with_errors` also estimates the solver's error.

        If parameters vary, the method's own checks are those at their central values, and the mean
        over them is compared with one from fewer nodes and any coarser grids.
        """
        checks = [in_range("spread", spread) for spread in experiment.spreads.values()]
        values, report, coarse = self.terms_of_one_problem(experiment, with_errors)
        if spreads := self.outer_spreads(experiment):

            def own(problem: Problem, is_coarse: bool) -> Any:
                is_coarse &= coarse is not None
                found = self.terms_of_one_problem(experiment._replace(problem=problem), is_coarse)
                return found.coarse if is_coarse else found.values

            leaders = self.leaders(experiment)
            values, more = averaged(
                own, experiment.problem, spreads, leaders, self.nodes, with_errors
            )
            checks += more
        return Terms(values, report.joined(Report(checks)) if checks else report)

    @abc.abstractmethod
    def terms_of_one_problem(self, experiment: Experiment, with_errors: bool) -> Terms:
        """As `terms`, without the `outer_spreads`."""

    def outer_spreads(self, experiment: Experiment) -> Spreads:
        """The spreads over which `terms` takes the mean, by solving a problem for each node."""
        return experiment.spreads

    def leaders(self, experiment: Experiment) -> np.ndarray | None:
        """As for `varying.averaged`."""
        return None

    @abc.abstractmethod
    def stray_densities(self, experiment: Experiment) -> np.ndarray | None:
        """What each term's probability would be for a stray record, if it has one of its own."""

    @property
    def gain_from_the_box(self) -> float:
        """What strays gain for nothing, since their box is fitted to the furthest true jumps."""
        return 1.0

    def suspects(self, experiment: Experiment) -> list[Suspect]:
        """The terms for which these records show signs, given the best values so far."""
        return []

    def glitches(self, experiment: Experiment) -> np.ndarray | None:
        """The mask of any records that are surely wrong, and are better left out."""
        return None

    @abc.abstractmethod
    def misfits(self, experiment: Experiment, prediction: Columns) -> list[str]:
        """A sentence on each way in which the model, with this `prediction`, does not fit."""

    def is_composite(self, experiment: Experiment) -> bool:
        """Whether the terms depend on each other, so that their sum is no true log-likelihood."""
        return False

    def clusters(self, experiment: Experiment) -> np.ndarray:
        """A label for each term. Terms with different labels are independent."""
        return np.arange(len(self))

    def padded(self) -> Self:
        """A copy whose terms are followed by repeats, up to a `padded_size`."""
        return self.select(np.resize(np.arange(len(self)), padded_size(len(self))))

    @abc.abstractmethod
    def guesses(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        """Candidate starting values for these free parameters. Others may be included."""

    def limits(self, experiment: Experiment, free: set[str]) -> dict[str, tuple[float, float]]:
        """Bounds on some of the free parameters, outside which the likelihood is not defined."""
        return {}

    @abc.abstractmethod
    def scales(self, experiment: Experiment) -> Scales:
        """The typical speed and time of the motion that the records show."""

    @abc.abstractmethod
    def prediction(self, experiment: Experiment) -> Columns:
        """The model's curves for a plot of the fit. A saved fit keeps them."""

    def further_starts(self, experiment: Experiment, free: set[str]) -> list[Guess]:
        """Changes to the best parameters, from which a search may find another maximum."""
        return []

    def select(self, keep: Any) -> Self:
        """The records where a mask holds, as in `exits.select(exits.t < 2)`."""
        if not self.t[keep].size:
            raise ValueError("No record is left by this selection.")
        return self._with({name: column[keep] for name, column in self.as_columns().items()})

    def as_columns(self) -> Columns:
        """The columns that are not None, by name."""
        return {name: z for name in self.columns if (z := getattr(self, name)) is not None}

    def _with(self, fields: dict[str, Any]) -> Self:
        """A copy with some fields changed. The constructor's checks are not repeated."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other


def padded_size(count: int) -> int:
    """One of a few sizes, so that data sets of different sizes share a compiled program."""
    size = max(512, 2 ** (count - 1).bit_length())
    step = size if size <= 4096 else size // 8
    return -(-count // step) * step


@in_float64
def log_likelihood(
    problem: Problem,
    grid: Grid | None,
    records: Records,
    method: Method | None = None,
    *,
    detector: Detector | None = None,
    varying: Mapping[str, Any] | None = None,
    throw: bool = True,
) -> Any:
    """The logarithm of each record's probability density. Their sum is the log-likelihood.

    For `Tracks` there is a term for each increment, and their sum may be a composite likelihood.

    It works inside `jax.jit`, `vmap` and `grad`. A record that the model makes impossible gets −∞,
    and draws a warning with its row. A plain call refines the method as far as the records need. If
    their terms are still not accurate enough for a fit, it raises an `AccuracyError`.

    Args:
        problem, grid, method: as for `solve`. For `Exits` only the bounds of the grid matter. It
            may be None for `Tracks`, and for `Samples` from a `Point` in open space.
        records: `Exits`, `Samples` or `Tracks`. If they name their units, they are converted to
            the problem's.
        detector: the imperfections of the records.
        varying: the spread of each parameter that differs between records or tracks, as in
            {"noise": 0.5}. For a positive parameter it is the standard deviation of the logarithm,
            and for any other that of the value. Increments that share such a parameter have one
            term, which stands in the place of the first, and the others are 0.
        throw: as for `solve`. With False, numbers that are out of range give NaN, and under `jit`
            the error is not estimated. That is what a sampler needs.
    """
    if not isinstance(records, Records):
        raise TypeError(
            f"records is of the type {type(records).__name__}, but it must be Exits, Samples or "
            "Tracks. Make those from a table, as in Exits(table). Densities are fitted with fit."
        )
    arguments.instance("problem", problem, Problem, "Problem(s=0.6, initial=...)")
    records, throw = records.in_units(problem.units), arguments.flag("throw", throw)
    arguments.instance("varying", varying or {}, Mapping, '{"noise": 0.5}')
    spreads = {name: physical("spread", value) for name, value in (varying or {}).items()}
    grid = records.grid_for(problem, grid)
    experiment = Experiment(problem, grid, method, a_detector(detector), spreads)

    def enforced(experiment: Experiment) -> Any:
        with standard_rules():
            values, report, _ = records.terms(experiment, with_errors=throw)
        return report.enforce(on_device(values), throw=throw, advice=_FOR_SAMPLERS)

    return experiment.refining(enforced, records)


def a_detector(detector: Any) -> Detector:
    """A user's detector, or a perfect one."""
    if detector is None:
        return Detector()
    arguments.instance("detector", detector, Detector, "Detector(delay=0.3, jitter=0.1)")
    return detector


def first_row(fails: Any, what: str, **severity: bool) -> Check:
    """The check that no record fails, whose message names the first that does."""
    message = f"The record in row {{value:.0f}} (from 0) {what}"
    fails = opaque(fails) if is_traced(fails) else fails  # XLA would take long to fold a constant.
    return Check(~fails.any(), fails.argmax(), message, **severity)
