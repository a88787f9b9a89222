"""The keys of a run file and their types."""

from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from ..support.arguments import brief
from .formula import CONSTANTS, EQUILIBRIUM, FUNCTIONS, Formula

FORMAT_VERSION = 1
BUILT_IN = ("s", "eps", "gamma")
_MOST_VALUES = 1_000_000


def _number(value: Any) -> Any:
    return float(Formula(value)()) if isinstance(value, str) else value


def unquoted(value: Any) -> Any:
    """A number or a truth value that was typed in quotes, and a whole number typed as 48.0."""
    if isinstance(value, str):
        text = value.strip().lower()
        if text in ("true", "false"):
            return text == "true"
        try:
            value = float(text)
        except ValueError:
            return value
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _formula(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | dict) else [value]


def _lower(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


Number = Annotated[float, pydantic.BeforeValidator(_number), pydantic.Field(allow_inf_nan=False)]
Whole = Annotated[int, pydantic.BeforeValidator(unquoted)]
Flag = Annotated[bool, pydantic.BeforeValidator(unquoted)]
Text = Annotated[str, pydantic.BeforeValidator(_formula)]


class Section(pydantic.BaseModel):
    """A table in which an unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True)


class Range(Section):
    """`count` evenly spaced values, or evenly spaced in their logarithm."""

    start: Number | None = None
    stop: Number
    count: Whole = pydantic.Field(ge=2, le=_MOST_VALUES)
    log: Flag = False


Values = Annotated[
    Annotated[list[Number], pydantic.Tag("")] | Annotated[Range, pydantic.Tag("range:")],
    pydantic.Discriminator(lambda value: "" if isinstance(value, list) else "range:"),
    pydantic.BeforeValidator(_listed),
]


def expand(
    name: str, values: list[float] | Range, default_start: float | None = None
) -> list[float]:
    """A list or a range as a list."""
    if isinstance(values, list):
        return values
    start = default_start if values.start is None else values.start
    if start is None or (values.log and min(start, values.stop) <= 0):
        raise ValueError(f"{name} needs a start, and with log = true both ends must be above 0.")
    return (np.geomspace if values.log else np.linspace)(start, values.stop, values.count).tolist()


class ProblemSection(Section):
    s: Number
    eps: Number
    initial: Text
    force: Text | None = None
    poisson: Number | None = None


class GridSection(Section):
    nx: Whole
    nv: Whole = 128
    lx: Number = np.pi
    lv: Number = 3.0


class OutputSection(Section):
    times: Values | None = None
    save: Annotated[Literal["f", "density"] | None, pydantic.BeforeValidator(_lower)] = None
    checkpoint_steps: Whole | None = pydantic.Field(default=None, ge=1)


class FitSection(Section):
    observations: str | None = None
    free: Annotated[list[str], pydantic.BeforeValidator(_listed)] = ["s", "eps"]
    max_steps: Whole = pydantic.Field(default=200, ge=1)


class RunFile(Section):
    """The contents of a run file. The options in `method` are its class's arguments."""

    format: Whole = FORMAT_VERSION
    title: Text = pydantic.Field(default="", max_length=1000)
    problem: ProblemSection
    parameters: dict[str, Number] = {}
    grid: GridSection
    method: dict[str, Any] = {}
    output: OutputSection = OutputSection()
    sweep: dict[str, Values] = {}
    fit: FitSection = FitSection()

    @pydantic.field_validator("title")
    @classmethod
    def _no_control_characters(cls, title: str) -> str:
        if any((c < " " and c not in "\n\t") or "\ud800" <= c <= "\udfff" for c in title):
            raise ValueError("It has a control character. For a backslash, use 'single quotes'.")
        return title

    @pydantic.field_validator("parameters")
    @classmethod
    def _free_names(cls, parameters: dict[str, float]) -> dict[str, float]:
        taken = {"x", "v", "t", "poisson", EQUILIBRIUM, *BUILT_IN, *CONSTANTS, *FUNCTIONS}
        for name in parameters:
            if name in taken or not name.isidentifier():
                raise ValueError(
                    f"The name {brief(name)} is taken, or is not a name. Choose another."
                )
        return parameters
