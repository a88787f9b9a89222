"""The kinds of value in a run file, and the spellings that each allows."""

from typing import Annotated, Any

import numpy as np
import pydantic

from .formula import Formula

_MOST_VALUES = 1_000_000


def _number(value: Any) -> Any:
    return float(Formula(value)()) if isinstance(value, str) else value


def unquoted(value: Any) -> Any:
    """The value, with "true" read as True, "0.5" as 0.5, and 48.0 as the integer 48."""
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


def printable(text: str) -> str:
    """The text, which is refused if it has a control character."""
    if any((c < " " and c not in "\n\t") or "\ud800" <= c <= "\udfff" for c in text):
        raise ValueError("It has a control character. For a backslash, use 'single quotes'.")
    return text


def _bound(value: Any) -> Any:
    return (
        float(value) if isinstance(value, str) and value.lstrip("+-") == "inf" else _number(value)
    )


def _number_or_formula(value: Any) -> Any:
    try:
        return _number(value)
    except ValueError:  # It has names in it, or a fault that is reported when they are known.
        return value


def listed(value: Any) -> Any:
    """A single value as a list of one. A list or a table stays as it is."""
    return value if isinstance(value, list | dict) else [value]


def lower(value: Any) -> Any:
    """A text in lower case. Any other value stays as it is."""
    return value.lower() if isinstance(value, str) else value


Number = Annotated[float, pydantic.BeforeValidator(_number), pydantic.Field(allow_inf_nan=False)]
Pair = Annotated[
    list[Annotated[float, pydantic.BeforeValidator(_bound)]],
    pydantic.Field(min_length=2, max_length=2),
]
Whole = Annotated[int, pydantic.BeforeValidator(unquoted)]
Flag = Annotated[bool, pydantic.BeforeValidator(unquoted)]
Text = Annotated[str, pydantic.BeforeValidator(_formula)]
Rate = Annotated[
    Annotated[Number, pydantic.Tag("")] | Annotated[str, pydantic.Tag("formula:")],
    pydantic.Discriminator(lambda value: "formula:" if isinstance(value, str) else ""),
    pydantic.BeforeValidator(_number_or_formula),
]
# In two and three dimensions these have a number for each axis.
_FOR_EACH_AXIS = pydantic.Field(min_length=2, max_length=3)
_ONE_OR_MORE = pydantic.Discriminator(lambda value: "vector:" if isinstance(value, list) else "")
_Components = Annotated[list[Number], _FOR_EACH_AXIS, pydantic.Tag("vector:")]
VectorValue = Annotated[Annotated[Number, pydantic.Tag("")] | _Components, _ONE_OR_MORE]
Force = Annotated[
    Annotated[Text, pydantic.Tag("")]
    | Annotated[list[Rate], _FOR_EACH_AXIS, pydantic.Tag("vector:")],
    _ONE_OR_MORE,
]
Counts = Annotated[
    Annotated[Whole, pydantic.Tag("")]
    | Annotated[list[Whole], _FOR_EACH_AXIS, pydantic.Tag("vector:")],
    _ONE_OR_MORE,
]
Label = Annotated[Text, pydantic.Field(max_length=40), pydantic.AfterValidator(printable)]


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
    pydantic.BeforeValidator(listed),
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
