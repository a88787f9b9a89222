"""From the sections [fit] and [detector] of a run file to a fit."""

import contextlib
from pathlib import Path
from typing import Any

from ..data.detector import Detector
from ..data.tracks import LAGS
from ..files.tables import read_exits, read_observations, read_samples, read_tracks
from ..model.observations import UNIT_OF
from ..studies.coordinates import without_label
from ..studies.fit import Fit, fit
from ..support.quantities import Measured
from . import measured
from .schema import StandInGrid
from .setup import Setup

Paths = dict[str | None, Path]
"""The file of each data set, by its label. A single one has none."""


def paths(setup: Setup, run_file: Path, given: Path | None) -> Paths:
    """The file that is given on the command line, or else those that the run file names."""
    if given is not None:
        return {None: given}
    if not (named := setup.config.fit.observations):
        raise ValueError(
            f"There are no observations. Run `jaxlfp fit {run_file} DATA.csv`, or add "
            'observations = "DATA.csv" under [fit].'
        )
    if isinstance(named, str):
        return {None: setup.path(named)}
    return {label: setup.path(name) for label, name in named.items()}


def read(setup: Setup, files: Paths) -> Any:
    """The data in these files, as `fit` takes them."""
    found = {label: _data_set(setup, label, path) for label, path in files.items()}
    return found.get(None, found)


def _fixed(setup: Setup, label: str | None) -> dict[str, Measured]:
    """The values that [fit] gives to all rows of a data set, which are in the problem's units."""
    found, units = {}, setup.problem().units
    for name in ("t", "x", "y", "z", "sigma", "bin_width"):
        value = getattr(setup.config.fit, name)
        if isinstance(value, dict) and (value := value.get(str(label).lower())) is None:
            raise ValueError(f"fit.{name} has no value for the data set {label}. Add one.")
        if value is not None:
            found[name] = Measured(value, "" if name == "sigma" else getattr(units, UNIT_OF[name]))
    return found


def _data_set(setup: Setup, label: str | None, path: Path) -> Any:
    measured.require_fetched(path)
    section, units = setup.config.fit, setup.problem().units
    columns = {key: heading or None for key, heading in section.columns.items()}
    options: dict[str, Any] = {"columns": columns, **_fixed(setup, label)}
    if section.kind == "tracks":
        return read_tracks(path, lags=section.lags or LAGS, **options)
    if section.kind != "densities":
        return {"exits": read_exits, "samples": read_samples}[section.kind](path, **options)
    observations = read_observations(path, ndim=setup.grid.ndim, **options)
    if section.between is None:
        return observations
    (first, last), t = section.between, observations.times_in(units.t)
    return observations.select((first <= t) & (t <= last))


def fitted(setup: Setup, data: Any) -> Fit:
    """The fit, with the confidence intervals that [fit] asks for.

    An interval for s comes with the likelihood-ratio test against s = 1, where that test is valid.
    """
    config, section = setup.config, setup.config.fit
    options = section.model_dump(
        include={"bounds", "amplitude", "background", "starts", "max_steps", "separate"}
        | {"varying", "outliers", "residuals"}
    )
    detector = None if config.detector is None else Detector(**config.detector.model_dump())
    free = setup.varied_parameters("fit", section.free)
    for name in section.intervals:
        if without_label(name) not in [*free, *(f"spread.{z}" for z in section.varying or ())]:
            raise ValueError(f"fit.intervals names {name}, which is not free. Add it to fit.free.")
    steady = config.output.steady
    result = fit(
        setup.problem,
        None if isinstance(config.grid, StandInGrid) else setup.grid,
        data,
        free,
        setup.given_method,
        detector=detector,
        steady=steady,
        **options,
    )
    for name in result.values:
        if name in section.intervals or without_label(name) in section.intervals:
            result.interval(name)
            with contextlib.suppress(ValueError):  # Only some have a test, and it may not hold.
                (result.brownian_test if without_label(name) == "s" else result.stable_test)(name)
    return result
