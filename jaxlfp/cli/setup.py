"""From a run file to the arguments of `solve`, `sweep` and `fit`."""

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
from ..methods.base import Method
from ..methods.catalogue import METHODS, default_method
from ..model import footprint
from ..model.forces import Poisson
from ..model.grid import Grid
from ..model.problem import Problem
from ..model.solution import Solution
from ..support.arguments import brief
from .formula import Formula
from .runfile import suggest
from .schema import RunFile, expand, unquoted


class Setup:
    """A run file's problem, grid and method. Paths in it are relative to `folder`."""

    def __init__(self, config: RunFile, folder: Path) -> None:
        self.config, self.folder, problem = config, folder, config.problem
        self.grid = Grid(**config.grid.model_dump())
        self.values = {"s": problem.s, "eps": problem.eps, **config.parameters}
        if problem.poisson is not None:
            self.values["poisson"] = problem.poisson
        is_file = problem.initial.lower().endswith((".npy", ".nc"))
        self._file = self.path(problem.initial) if is_file else None
        self._stored = None if self._file is None else _read_initial(self._file, self.grid)
        first = self.problem()
        self.start, self.method = first.start, _method(config.method, first)
        footprint.require(self.method.working_bytes(self.grid, False), "grid")

    def path(self, name: str) -> Path:
        """A file that the run file names, also if it was written on Windows."""
        return self.folder / Path(name.replace("\\", "/")).expanduser()

    def problem(self, /, **changes: Any) -> Problem:
        """The problem, with some of `values` changed."""
        values, section = self.values | changes, self.config.problem
        initial = Formula(section.initial, "xv", values) if self._stored is None else self._stored
        force = None if section.force is None else Formula(section.force, "tx", values)
        if "poisson" in values:
            return Problem(values["s"], values["eps"], initial, Poisson(values["poisson"], force))
        return Problem(values["s"], values["eps"], initial, force)

    def times(self) -> list[float]:
        """The saved times."""
        if self.config.output.times is None:
            raise ValueError("output.times is missing. Add, for example, times = [0.5, 1.0].")
        return expand("output.times", self.config.output.times, self.start)

    def variable(self, section: str, names: Iterable[str]) -> dict[str, Any]:
        """The present values of parameters that are to be swept or fitted."""
        values = self.values | (
            {"gamma": self.method.gamma} if hasattr(self.method, "gamma") else {}
        )
        problem = self.problem()
        formulas = problem.initial, getattr(problem.force, "external", problem.force)
        used = {name for part in formulas if isinstance(part, Formula) for name in part.names}
        for name in names:
            if name not in values:
                raise ValueError(
                    f"[{section}] names the unknown {brief(name)}. {suggest(name, values)}"
                )
            if name in self.config.parameters and name not in used:
                raise ValueError(f"[{section}] names {name}, but no formula uses it.")
        return {name: values[name] for name in names}

    def record(self, save: str, **resolved: Any) -> str:
        """The whole configuration as JSON, with every default filled in."""
        method = {f.name: getattr(self.method, f.name) for f in dataclasses.fields(self.method)}
        record = self.config.model_dump(mode="json") | resolved
        record["output"]["save"] = save
        record["method"] = {"name": type(self.method).__name__, **method}
        if self._file is not None:
            with self._file.open("rb") as file:
                record["initial_sha256"] = hashlib.file_digest(file, "sha256").hexdigest()
        return json.dumps(record, indent=1, ensure_ascii=False, default=float)


def _method(section: dict[str, Any], problem: Problem) -> Method:
    """The method that a section names, or else the default, with its options as arguments."""
    options = dict(section)
    name = str(options.pop("name", None) or type(default_method(problem.features)).__name__)
    kinds = {kind.__name__.lower(): kind for kind in METHODS}
    if (kind := kinds.get(name.lower().replace("_", ""))) is None:
        hint = suggest(name, (kind.__name__ for kind in METHODS))
        raise ValueError(f"method.name = {brief(name)} is not a method. {hint}")
    parameters = dict(list(inspect.signature(kind.__init__).parameters.items())[1:])
    for key in options:
        if key not in parameters:
            hint = suggest(key, ["name", *parameters])
            raise ValueError(f"method.{key} is not an option of {kind.__name__}. {hint}")
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in options:
            raise ValueError(f"method.{key} is missing, and {kind.__name__} needs it.")
    return kind(**{key: unquoted(value) for key, value in options.items()})


def _read_initial(path: Path, grid: Grid) -> np.ndarray | Solution:
    if path.suffix.lower() == ".nc":
        return results.load(path)
    require_file(path)
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (EOFError, ValueError) as error:
        raise ValueError(f"{path} is truncated, or is not a .npy file of numbers.") from error
    if array.shape != (grid.nx, grid.nv):
        raise ValueError(
            f"{path} has shape {array.shape}, but the grid needs (nx, nv) = {(grid.nx, grid.nv)}."
        )
    return np.array(array, dtype=array.dtype.newbyteorder("="))
