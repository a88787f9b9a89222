"""From a run file to the arguments of `solve` and of the studies."""

import dataclasses
import hashlib
import inspect
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..files import results
from ..files.text import require_file
from ..methods import catalogue
from ..methods.control import ControlledMethod
from ..methods.interface import Method
from ..methods.scope import Analysis
from ..model import memory
from ..model.grid import Grid
from ..model.problem import Problem, validate
from ..model.solution import Solution
from ..support.arguments import brief
from .formula import Formula
from .runfile import suggest
from .schema import DetectorSection, OutputSection, RunFile
from .statement import VARIABLES, ProblemBuilder, formulas_in, numbers_in
from .values import expand, unquoted


class Setup:
    """A run file's problem, grid and method. Paths in it are relative to `folder`.

    Attributes:
        values: the numbers that formulas and studies know by name. A user's parameter hides
            a built-in number of its name.
    """

    def __init__(self, config: RunFile, folder: Path) -> None:
        self.config, self.folder, problem = config, folder, config.problem
        self.grid = Grid(**config.grid.model_dump(exclude_none=True))
        self._built_in = numbers_in(problem)
        self.values = self._built_in | config.parameters
        is_file = isinstance(problem.initial, str) and problem.initial.lower().endswith(
            (".npy", ".nc")
        )
        self._file = self.path(str(problem.initial)) if is_file else None
        self._stored = None if self._file is None else _read_initial(self._file, self.grid)
        first = self.problem()
        validate(first, self.grid, takes_space=not config.output.is_long_run)
        self.start = first.start
        self.method = _method(config.method, first, self.grid, config.output)
        if self.grid.ndim > 1:
            self.method.require(first.features_on(self.grid))
        memory.require(self.method.working_bytes(self.grid, False), "grid")

    @property
    def given_method(self) -> Method | None:
        """The method, or None if it is a default that may hand over to another after a miss."""
        is_open = not (self.config.method or self.config.output.exit_time)
        return None if is_open and isinstance(self.method, ControlledMethod) else self.method

    def path(self, name: str) -> Path:
        """A file that the run file names, also if it was written on Windows."""
        return self.folder / Path(name.replace("\\", "/")).expanduser()

    def problem(self, /, **changes: Any) -> Problem:
        """The problem, with some of `values` changed."""
        values = self.values | changes
        own = {
            k: v if k in self.config.parameters else values[k] for k, v in self._built_in.items()
        }
        units = {key: name for key, name in self.config.units if name}
        builder = ProblemBuilder(self.config.problem, own, values, self.grid.ndim)
        return builder.problem(self._stored, units)

    def times(self) -> Any:
        """The saved times, or the word for the steady state."""
        if self.config.output.steady:
            return Analysis.STEADY.value
        if self.config.output.times is None:
            raise ValueError("output.times is missing. Add, for example, times = [0.5, 1.0].")
        return expand("output.times", self.config.output.times, self.start)

    def varied_parameters(self, section: str, names: Iterable[str]) -> dict[str, Any]:
        """The values of the parameters that a section names. Unused ones are refused."""
        values = self.values | (
            {"gamma": self.method.gamma} if hasattr(self.method, "gamma") else {}
        )
        if section == "fit" and self.config.fit.kind != "densities":
            detector = self.config.detector or DetectorSection()
            values |= {f"detector.{name}": value or 0.0 for name, value in detector}
        texts = formulas_in(self.config.problem, with_initial=self._stored is None)
        used = {name for text in texts for name in Formula(text, VARIABLES, self.values).names}
        for name in names:
            is_optional = name in ("force", "loss", "tempering", "brownian")
            if is_optional and name not in values and getattr(self.config.problem, name) is None:
                raise ValueError(f"[{section}] names {name}, so add {name} = 0.0 under [problem].")
            if name not in values:
                raise ValueError(
                    f"[{section}] names the unknown {brief(name)}. {suggest(name, values)}"
                )
            if name in self.config.parameters and name not in used:
                raise ValueError(f"[{section}] names {name}, but no formula uses it.")
        return {name: values[name] for name in names}

    def record(self, save: str, **resolved: Any) -> str:
        """The whole configuration as JSON, with every default filled in."""
        fields = (field.name for field in dataclasses.fields(self.method) if field.repr)
        method = {name: getattr(self.method, name) for name in fields}
        record = self.config.model_dump(mode="json", exclude={"sensitivity"}) | resolved
        record["output"]["save"] = save
        record["method"] = {"name": type(self.method).__name__, **method}
        if self._file is not None:
            with self._file.open("rb") as file:
                record["initial_sha256"] = hashlib.file_digest(file, "sha256").hexdigest()
        return json.dumps(record, indent=1, ensure_ascii=False, default=float)


def _method(section: dict[str, Any], problem: Problem, grid: Grid, output: OutputSection) -> Method:
    """The method that a section names, or else the default, with its options as arguments."""
    options = dict(section)
    name = options.pop("name", None)
    if not name:
        analysis = Analysis.EXIT_TIME if output.exit_time else Analysis.TRANSIENT
        analysis = Analysis.STEADY if output.steady else analysis
        name = _default(problem, grid, analysis, options).__name__
    name = str(name)
    kinds = {known.lower(): kind for known, kind in catalogue.BY_NAME.items()}
    if (kind := kinds.get(name.lower().replace("_", ""))) is None:
        hint = suggest(name, catalogue.BY_NAME)
        raise ValueError(f"method.name = {brief(name)} is not a method. {hint}")
    parameters = _options(kind)
    for key in options:
        if key not in parameters:
            hint = suggest(key, ["name", *parameters])
            raise ValueError(f"method.{key} is not an option of {kind.__name__}. {hint}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in options:
            raise ValueError(f"method.{key} is missing, and {kind.__name__} needs it.")
    return kind(**{key: unquoted(value) for key, value in options.items()})


def _default(
    problem: Problem, grid: Grid, analysis: Analysis, options: dict[str, Any]
) -> type[Method]:
    """The default method. Under a force, the first candidate that has all these options wins."""
    kinds = catalogue.defaults(problem.features_on(grid), analysis)
    if problem.force is None:
        return kinds[0]
    return next((kind for kind in kinds if options.keys() <= _options(kind).keys()), kinds[0])


def _options(kind: type[Method]) -> dict[str, inspect.Parameter]:
    return dict(list(inspect.signature(kind.__init__).parameters.items())[1:])


def _read_initial(path: Path, grid: Grid) -> np.ndarray | Solution:
    if grid.ndim > 1:
        raise ValueError("In two or three dimensions f is not kept, so initial cannot be a file.")
    if path.suffix.lower() == ".nc":
        return results.load(path)
    require_file(path)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (EOFError, ValueError) as error:
        raise ValueError(f"{path} is truncated, or is not a .npy file of numbers.") from error
    grid.require_table(str(path), array.shape)
    return np.array(array, dtype=array.dtype.newbyteorder("="))
