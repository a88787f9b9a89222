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


def either(usual: Any, other: Any, *kinds: type, tag: str = "") -> Any:
    """The type of a value that is read as `other` if it is of these kinds, and else as `usual`.

    Pydantic then reports the fault in that one reading. It puts `tag` into the fault's location.
    """
    tags = pydantic.Tag(":"), pydantic.Tag(f"{tag}::")
    choice = pydantic.Discriminator(lambda value: tags[isinstance(value, kinds)].tag)
    return Annotated[Annotated[usual, tags[0]] | Annotated[other, tags[1]], choice]


def one_or_several(one: Any, each: Any, most: int = 3) -> Any:
    """The type of a single value, or of a list with one for each axis or each end."""
    return either(one, Annotated[list[each], pydantic.Field(min_length=2, max_length=most)], list)


Number = Annotated[float, pydantic.BeforeValidator(_number), pydantic.Field(allow_inf_nan=False)]
Pair = Annotated[
    list[Annotated[float, pydantic.BeforeValidator(_bound)]],
    pydantic.Field(min_length=2, max_length=2),
]
Whole = Annotated[int, pydantic.BeforeValidator(unquoted)]
Flag = Annotated[bool, pydantic.BeforeValidator(unquoted)]
Text = Annotated[str, pydantic.BeforeValidator(_formula)]
Rate: Any = Annotated[either(Number, str, str), pydantic.BeforeValidator(_number_or_formula)]
VectorValue: Any = one_or_several(Number, Number)
Force: Any = one_or_several(Text, Rate)
Counts: Any = one_or_several(Whole, Whole)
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


Values: Any = Annotated[
    either(list[Number], Range, dict, Range, tag="range"), pydantic.BeforeValidator(listed)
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
