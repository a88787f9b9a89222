"""Run files: a problem, a grid, a method and the saved times, in TOML."""

import tomllib
from pathlib import Path
from typing import Literal

import pydantic

from ..grid import Grid
from ..methods.base import Method
from ..methods.diffusion_limit import DiffusionLimit
from ..methods.exact import Exact
from ..methods.imex import IMEX
from ..methods.micro_macro import MicroMacro
from ..problem import Problem
from .formula import Formula

_METHODS = {method.__name__: method for method in (Exact, MicroMacro, IMEX, DiffusionLimit)}


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True)


class _Problem(_Section):
    s: float
    eps: float
    initial: str


class _Grid(_Section):
    nx: int
    nv: int = 128
    lx: float | str = "pi"
    lv: float = 3.0


class _Method(_Section):
    name: Literal["Exact", "MicroMacro", "IMEX", "DiffusionLimit"]
    dt: float | None = None
    gamma: float | None = None
    stabilize: bool | None = None


class _Output(_Section):
    times: list[float]
    save: Literal["f", "density"] = "f"


class RunFile(_Section):
    """The contents of a run file."""

    title: str = ""
    problem: _Problem
    grid: _Grid
    method: _Method | None = None
    output: _Output

    def build(self) -> tuple[Problem, Grid, Method | None]:
        """The arguments of `solve`."""
        s, grid, method = self.problem.s, self.grid, self.method
        problem = Problem(s, self.problem.eps, Formula(self.problem.initial, "xv", {"s": s}))
        lx = float(Formula(str(grid.lx))())
        if method is None:
            return problem, Grid(grid.nx, grid.nv, lx, grid.lv), None
        options = method.model_dump(exclude={"name"}, exclude_none=True)
        return problem, Grid(grid.nx, grid.nv, lx, grid.lv), _METHODS[method.name](**options)


def read(path: Path) -> RunFile:
    """Read and validate a run file."""
    try:
        return RunFile.model_validate(tomllib.loads(path.read_text(encoding="utf-8")))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        raise ValueError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}.") from None
