"""The sections of a run file and their keys."""

from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from ..support.arguments import brief
from .parser import CONSTANTS, EQUILIBRIUM, FUNCTIONS
from .values import (
    Counts,
    Flag,
    Force,
    Label,
    Number,
    Pair,
    Rate,
    Section,
    Text,
    Values,
    VectorValue,
    Whole,
    either,
    listed,
    lower,
    one_or_several,
    printable,
)

FORMAT_VERSION = 1
BUILT_IN = ("s", "eps", "gamma")


class Release(Section):
    """A built-in profile: a formula for the density, or else a point, and a shape in v."""

    density: Text | None = None
    at: VectorValue = 0.0
    mass: Number = 1.0
    shape: Annotated[Literal["gaussian", "equilibrium"], pydantic.BeforeValidator(lower)] = (
        "gaussian"
    )
    drift: VectorValue = 0.0
    width: Number = 0.0

    @pydantic.model_validator(mode="after")
    def _nothing_is_ignored(self) -> "Release":
        if self.density is not None and (self.at, self.mass) != (0, 1):
            raise ValueError(
                "at and mass describe a point release. Give either those or a density."
            )
        if self.shape == "equilibrium" and self.width:
            raise ValueError("The equilibrium has its own width. Leave width out.")
        return self

    @property
    def numbers(self) -> dict[str, Any]:
        """The numbers that this release uses."""
        names = ["drift", *["at", "mass"] * (self.density is None)]
        return {
            name: getattr(self, name) for name in names + ["width"] * (self.shape == "gaussian")
        }


Initial: Any = either(Text, Release, dict, Release, tag="release")


class Wall(Section):
    """A `Thermal` wall of this width, or an `Inflow` of this f or of this density."""

    thermal: Number | None = None
    inflow: Text | None = None
    density: Rate | None = None

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> "Wall":
        if [self.thermal, self.inflow, self.density].count(None) != 2:
            raise ValueError(
                "Give a wall one of thermal = WIDTH, inflow = FORMULA or density = VALUE."
            )
        return self


Word = Annotated[
    Literal["periodic", "open", "absorbing", "specular"], pydantic.BeforeValidator(lower)
]
EndValue: Any = either(Word, Wall, dict, Wall, tag="wall")
BoundaryValue: Any = one_or_several(EndValue, EndValue, most=2)


class ProblemSection(Section):
    s: Number
    eps: Number = 1.0
    friction: Rate = 1.0
    noise: Rate = 1.0
    skew: Number = 0.0
    tempering: Number | None = None
    brownian: Rate | None = None
    magnetic: Number | None = None
    boundary: BoundaryValue = "periodic"
    initial: Initial
    source: Initial | None = None
    loss: Rate | None = None
    force: Force | None = None
    stiffness: Number | None = None
    centre: VectorValue = 0.0
    poisson: Number | None = None

    @property
    def ends(self) -> list[Any]:
        """The left and the right end."""
        return self.boundary if isinstance(self.boundary, list) else [self.boundary] * 2

    @pydantic.model_validator(mode="after")
    def _one_external_force(self) -> "ProblemSection":
        if self.stiffness is None and self.centre:
            raise ValueError("centre is the centre of a trap. Give its stiffness too.")
        if self.stiffness is not None and self.force is not None:
            raise ValueError(
                "Give force or stiffness, not both. A uniform force moves the centre of a trap by "
                "force/stiffness."
            )
        return self


class UnitsSection(Section):
    x: Label = ""
    t: Label = ""
    v: Label = ""
    density: Label = ""


class GridSection(Section):
    nx: Counts
    nv: Whole | None = None
    lx: VectorValue | None = np.pi
    lv: Number | None = None
    bounds: Pair | list[Pair] | None = None

    @pydantic.model_validator(mode="before")
    @classmethod
    def _bounds_replace_lx(cls, given: Any) -> Any:
        has_bounds = isinstance(given, dict) and given.get("bounds") is not None
        return {"lx": None} | given if has_bounds else given


class StandInGrid(GridSection):
    """The grid of a file that needs none. It gives only the number of dimensions."""


class OutputSection(Section):
    times: Values | None = None
    save: Annotated[Literal["f", "density"] | None, pydantic.BeforeValidator(lower)] = None
    checkpoint_steps: Whole | None = pydantic.Field(default=None, ge=1)
    steady: Flag = False
    exit_time: Flag = False

    @pydantic.model_validator(mode="after")
    def _steady_is_alone(self) -> "OutputSection":
        if self.steady and (self.times is not None or self.exit_time):
            raise ValueError("A steady state has no times and no exit_time. Leave those out.")
        return self

    @property
    def is_long_run(self) -> bool:
        """Whether it asks for a steady state or an exit time."""
        return self.steady or self.exit_time


_Names = Annotated[list[str], pydantic.BeforeValidator(listed)]


_Fixed: Any = either(Number | None, dict[str, Number], dict)


class FitSection(Section):
    observations: str | dict[str, str] | None = None
    kind: Annotated[
        Literal["densities", "exits", "samples", "tracks"], pydantic.BeforeValidator(lower)
    ] = "densities"
    separate: _Names = pydantic.Field(default=[])
    intervals: _Names = pydantic.Field(default=[])
    free: _Names = pydantic.Field(default=["s", "eps"])
    bounds: dict[str, Pair] = pydantic.Field(default_factory=dict)
    varying: _Names | None = None
    amplitude: Annotated[
        Literal["common", "each", False] | None, pydantic.BeforeValidator(lower)
    ] = None
    background: Flag | None = None
    outliers: Flag = True
    residuals: Annotated[
        Literal["absolute", "relative", "log"], pydantic.BeforeValidator(lower)
    ] = "absolute"
    columns: dict[str, str | Literal[False]] = pydantic.Field(default_factory=dict)
    t: _Fixed = None
    x: _Fixed = None
    y: _Fixed = None
    z: _Fixed = None
    sigma: _Fixed = None
    bin_width: Number | None = None
    between: Pair | None = None
    lags: list[Whole] | None = pydantic.Field(default=None, min_length=1)
    starts: Whole = pydantic.Field(default=1, ge=1, le=1000)
    max_steps: Whole = pydantic.Field(default=200, ge=1)

    @pydantic.model_validator(mode="after")
    def _suits_its_kind(self) -> "FitSection":
        if self.kind != "densities" and (self.bin_width, self.between) != (None, None):
            raise ValueError(f"bin_width and between are for densities, and not for {self.kind}.")
        if self.kind != "tracks" and self.lags is not None:
            raise ValueError(f"lags is for tracks, and not for {self.kind}.")
        return self


class SensitivitySection(Section):
    parameters: _Names
    of: Text | None = None
    order: Whole = 1


class DetectorSection(Section):
    delay: Number = 0.0
    jitter: Number = 0.0
    stray: Number | None = None
    blur: VectorValue | None = None
    exposure: Number | None = None


class RunFile(Section):
    """The contents of a run file. The options in `method` are its class's arguments."""

    format: Whole = FORMAT_VERSION
    title: Annotated[Text, pydantic.AfterValidator(printable)] = pydantic.Field(
        default="", max_length=1000
    )
    problem: ProblemSection
    parameters: dict[str, Number] = pydantic.Field(default_factory=dict)
    units: UnitsSection = UnitsSection()
    grid: GridSection
    method: dict[str, Any] = pydantic.Field(default_factory=dict)
    output: OutputSection = OutputSection()
    sweep: dict[str, Values] = pydantic.Field(default_factory=dict)
    sensitivity: SensitivitySection | None = None
    detector: DetectorSection | None = None
    fit: FitSection = FitSection()

    @pydantic.model_validator(mode="before")
    @classmethod
    def _complete_a_fit(cls, given: Any) -> Any:
        """A file that only fits may leave out what `fit` does not need.

        That is the initial state for tracks, the grid for tracks or a point release in open space,
        and the starting value of a free force.
        """
        if not isinstance(given, dict) or given.keys() & {"output", "sweep", "sensitivity"}:
            return given
        fit, problem = given.get("fit"), given.get("problem")
        if not (isinstance(fit, dict) and isinstance(problem, dict)):
            return given
        if is_for_tracks := lower(fit.get("kind")) == "tracks":
            problem = {"initial": {}} | problem
        is_free = isinstance(free := fit.get("free"), list) and "force" in free
        if is_free and not problem.keys() & {"stiffness", "poisson"}:
            problem = {"force": 0.0} | problem
        given = given | {"problem": problem}
        initial: Any = problem.get("initial")
        is_a_point = isinstance(initial, dict) and "density" not in initial
        if not (is_for_tracks or (is_a_point and lower(problem.get("boundary")) == "open")):
            return given
        values: list[Any] = [
            problem.get("force"),
            problem.get("centre"),
            is_a_point and initial.get("at"),
        ]
        ndim = next((len(z) for z in values if isinstance(z, list)), 1 + ("magnetic" in problem))
        return {"grid": StandInGrid(nx=[4] * ndim if ndim > 1 else 4)} | given

    @pydantic.field_validator("parameters")
    @classmethod
    def _free_names(cls, parameters: dict[str, float]) -> dict[str, float]:
        taken = {"x", "v", "t", "poisson", EQUILIBRIUM, *BUILT_IN, *CONSTANTS, *FUNCTIONS}
        for name in parameters:
            if name in taken or not name.isidentifier():
                raise ValueError(
                    f"The name {brief(name)} is taken by a built-in variable or function, or is "
                    "not made of letters, digits and _ with a letter first. Choose another."
                )
        return parameters
