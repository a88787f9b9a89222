"""Numbers that carry a unit: quantities of astropy or pint, time spans, and labelled arrays."""

import datetime
import functools
import math
import re
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .errors import brief

_DIMENSIONLESS = "dimensionless"
_SECOND = np.timedelta64(1, "s")
# Pint evaluates what it reads, so it is given only products of names with small powers.
_NUMBER = r"10\*\*-?[0-9]{1,2}|[0-9]+(?:\.[0-9]+)?(?:e[-+]?[0-9]{1,2})?"
_FACTOR = rf"(?:[^\W\d]+(?:(?:\*\*)?-?[0-9])?|%|{_NUMBER})"
_PRODUCT = re.compile(rf"{_FACTOR}(?:(?: ?[*/] ?| ){_FACTOR}){{0,7}}")
_SPELLINGS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−·", "0123456789--*") | {ord("^"): "**"}


class Measured(NamedTuple):
    """Plain numbers, and the name of their unit or "".

    Attributes:
        is_quantity: the unit was part of the value, as in astropy or pint, and not just a label.
            Such a value is refused by a problem that does not name its own unit.
    """

    values: Any
    unit: str = ""
    is_quantity: bool = False


class IncompatibleUnitsError(ValueError):
    """Two units measure different things."""


def separate(name: str, value: Any) -> Measured:
    """Split a value into its numbers and their unit. Dates are refused."""
    if isinstance(value, Measured):
        return value
    if isinstance(value, list | tuple):
        return _of_a_list(name, value)
    if is_instance(value, "xarray", "DataArray"):
        inner = separate(name, data := value.data)
        label = str(value.attrs.get("units", "")) or unit_in_brackets(value.name)
        if inner.values is data:
            return Measured(value, label)
        return inner._replace(values=value.copy(data=inner.values))
    if is_instance(value, "pandas", "Series", "Index"):
        array = value.to_numpy() if value.dtype.kind in "mMO" else None
        if array is None or (inner := separate(name, array)).values is array:
            return Measured(value, unit_in_brackets(value.name))
        if is_instance(value, "pandas", "Index"):
            return inner
        return inner._replace(values=sys.modules["pandas"].Series(inner.values, value.index))
    return _of_an_array(name, value)


def real_numbers(name: str, given: Any) -> Measured:
    """A column of data as a masked array of floats, with its unit. A gap may also be NaN."""
    values = (measured := separate(name, given)).values
    try:
        if is_instance(values, "pandas", "Series", "DataFrame"):
            values = values.to_numpy(float, na_value=np.nan)
        is_plain = isinstance(values, np.ndarray | list | tuple)  # These may hold masks.
        array = np.ma.asarray(values if is_plain else np.asarray(values))
        if array.dtype.kind not in "fiuO":
            raise TypeError
        return measured._replace(values=array.astype(float))
    except (TypeError, ValueError):
        raise TypeError(f"{name} = {brief(values)}, but it must hold real numbers.") from None


def _of_an_array(name: str, value: Any) -> Measured:
    if type(value) in (int, float) or is_instance(value, "pandas", "DataFrame"):
        return Measured(value)
    if is_instance(value, "pint", "Quantity"):
        return Measured(value.magnitude, f"{value.units:~D}" or _DIMENSIONLESS, True)
    is_astropys = is_instance(value, "astropy.units", "Quantity") or is_instance(
        value, "astropy.table", "Column"
    )
    if is_astropys and value.unit is not None:
        return Measured(value.value, str(value.unit) or _DIMENSIONLESS, True)
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if holds_dates(value) or is_instance(value, "astropy.time", "Time"):
        raise TypeError(
            f"{name} holds dates, but the equation counts time from the release. Subtract the time "
            'of the release, and name the unit of time in the Problem, as in units={"t": "day"}.'
        )
    if isinstance(value, datetime.timedelta):
        return Measured(value / datetime.timedelta(seconds=1), "s", True)
    if is_instance(value, "astropy.time", "TimeDelta"):
        return Measured(value.sec, "s", True)
    if kind == "m":
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            raise TypeError(f"{name} = {brief(value)} has no definite length. Give it in days.")
        return Measured(np.asanyarray(value) / _SECOND, "s", True)
    if kind == "O" and (items := _of_a_list(name, list(np.ravel(value)))).unit:
        return items._replace(values=np.reshape(items.values, np.shape(value)))
    return Measured(value)


def holds_dates(value: Any) -> bool:
    """Whether this is a date, or an array or a list of them."""
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if type(value) in (list, tuple) or kind == "O":
        first = next(iter(np.ravel(value) if kind else value), None)
        return isinstance(first, datetime.date | np.datetime64)
    return kind == "M" or isinstance(value, datetime.date)


def _of_a_list(name: str, values: list[Any] | tuple[Any, ...]) -> Measured:
    items = [separate(name, value) for value in values]
    if not any(item.unit for item in items):
        return Measured(values)
    if not all(item.unit for item in items if np.any(item.values)):
        raise TypeError(
            f"{name} = {brief(values)} has a unit on some of its numbers only. Give a unit to all "
            "of them, or to none."
        )
    first = next(item for item in items if item.unit)
    numbers = [in_unit(name, item, first.unit) for item in items]
    return first._replace(values=np.array(numbers))


def plain(name: str, value: Any) -> Any:
    """The value of an argument that must be a plain number in the problem's units.

    A dimensionless quantity is converted to a number, and any other quantity is refused.
    """
    if not (measured := separate(name, value)).is_quantity:
        return value
    try:
        return in_unit(name, measured, _DIMENSIONLESS)
    except ValueError:
        raise TypeError(
            f"{name} = {brief(value)} carries a unit, but it must be a plain number in the "
            'problem\'s units. Divide it by its unit in those, as in lx.to("m").value or '
            'dt / np.timedelta64(1, "s").'
        ) from None


def in_unit(name: str, value: Any, unit: str, key: str = "") -> Any:
    """The numbers of a value, converted to `unit`, which is the problem's `units[key]`.

    If the problem names no unit, labelled numbers are returned as they are, and a quantity with a
    dimension is refused. So are two units that differ, if one is not understood.
    """
    values, own, is_quantity = separate(name, value)
    if not own or own == unit:
        return values
    lacks_an_origin = (unit or is_quantity) and not split_origin(unit)[1]
    if lacks_an_origin and as_date(split_origin(own)[1]) is not None:
        raise ValueError(
            f"{name} is dated, but the equation counts time from the release. Name its date in "
            'the Problem, as in units={"t": "days since 2020-03-01"}.'
        )
    if not unit:
        if not is_quantity:
            return values
        if _is_pure_number(own):
            return in_unit(name, value, _DIMENSIONLESS)
        raise ValueError(
            f"{name} carries the unit {own}, but the problem does not name its own. Give the "
            f'Problem units={{"{key or name}": ...}}, so that {name} can be converted.'
        )
    try:
        converted = convert(values, own, unit)
    except IncompatibleUnitsError as error:
        raise IncompatibleUnitsError(f"{name} is in {own}, {error}") from None
    if converted is None:
        raise ValueError(
            f"{name} is in {brief(own)}, and it is not known how that compares with {brief(unit)}. "
            "Convert it, and give both the same unit."
        )
    return converted


def convert(values: Any, source: str, target: str) -> Any:
    """The values converted from the unit `source` to `target`, or None if one is not understood.

    A unit of time may have an origin, as in "days since 1986-10-28".
    """
    (source, begin), (target, end) = split_origin(source), split_origin(target)
    if (factor := ratio(source, target)) is None:
        return None
    values = _scaled(values, factor)
    if not begin or not end or begin == end:
        return values
    if (first := as_date(begin)) is None or (second := as_date(end)) is None:
        return None
    per_second = ratio("s", target)
    return None if per_second is None else values + _scaled((first - second) / _SECOND, per_second)


def ratio(source: str, target: str) -> float | None:
    """How many of the unit `target` make one `source`, or None if a name is not understood."""
    if source == target:
        return 1.0
    # A table may write SEC or Days. But Mm and mm differ, so the name as written is tried first.
    pairs = [(a, b) for a in _readings(source) for b in _readings(target)]
    for a, b in pairs:
        if a.dimensionality == b.dimensionality:
            return float((a / b).to(_DIMENSIONLESS).magnitude)
    if pairs:
        raise IncompatibleUnitsError(f"which cannot be converted to {target}. Correct one of them.")
    return None


def split_origin(unit: str) -> tuple[str, str]:
    """The unit and the origin in a text such as "days since release". The origin may be ""."""
    name, _, origin = unit.replace(" after ", " since ", 1).partition(" since ")
    return name.strip(), origin.strip()


def as_date(text: str) -> np.datetime64 | None:
    """The date and time in the origin of a CF unit, or None if the text is not one."""
    if not text[:1].isdigit():
        return None
    import cftime  # Only dated data need wait for it.

    try:
        return np.datetime64(cftime.num2pydate(0, f"seconds since {text}", "standard"))
    except (TypeError, ValueError):
        return None


def unit_in_brackets(heading: Any) -> str:
    """The unit in a heading such as "time [min]" or "x (m)", or "" if it has none."""
    found = re.search(r"\[([^\[\]]*)\]|\((.*)\)", str(heading)[:200])
    return (found[1] or found[2] or "").strip(" -–") if found else ""


def is_instance(value: Any, module: str, *kinds: str) -> bool:
    """Whether the value is of one of these classes of a module, without importing that module."""
    found = sys.modules.get(module)
    return found is not None and isinstance(value, tuple(getattr(found, k, ()) for k in kinds))


def is_labelled(value: Any) -> bool:
    """Whether this is a mapping, or an object of xarray or pandas."""
    return (
        isinstance(value, Mapping)
        or is_instance(value, "xarray", "DataArray", "Dataset")
        or is_instance(value, "pandas", "DataFrame", "Series")
    )


def _scaled(values: Any, factor: float) -> Any:
    """values·factor, with a whole ratio applied exactly, so that 4233600 s is just 49 days."""
    values = np.asarray(values) if isinstance(values, list | tuple) else values
    size = max(factor, 1 / factor)
    size = float(round(size)) if math.isclose(size, round(size), rel_tol=1e-14) else size
    return values * size if factor >= 1 else values / size


def _is_pure_number(unit: str) -> bool:
    return any(reading.dimensionless for reading in _readings(unit))


@functools.lru_cache(maxsize=256)
def _readings(unit: str) -> list[Any]:
    """The quantities that Pint reads in a unit's name, as it is written and in lower case."""
    text = " ".join(re.sub("[()]", "", unit).translate(_SPELLINGS).split()).replace(" ** ", "**")
    if len(unit) > 80 or not _PRODUCT.fullmatch(text):
        return []
    if (bracket := re.fullmatch(r"([^()]*)/ ?\(([^()]*)\)", unit)) is not None:
        return [top / bottom for top in _readings(bracket[1]) for bottom in _readings(bracket[2])]
    if "(" in unit:
        return []
    text = re.sub(r"(?i)\b(px|pix|pixels?)\b", "image_pixel", text)
    text = re.sub(r"(?<![0-9.])([^\W\d]+)(-?[0-9])", r"\1**\2", text)  # NetCDF writes m-3.
    found = []
    for spelling in dict.fromkeys([text, text.lower()]):
        try:
            quantity = _registry().Quantity(_registry().parse_expression(spelling))
            found += [quantity] if 0 < (quantity * 2.0).magnitude < math.inf else []
        except Exception:  # Pint has many errors for a name that it cannot use.
            continue
    return found


@functools.cache
def _registry() -> Any:
    import pint  # It is slow to import, and only a conversion of units needs it.

    registry: Any = pint.UnitRegistry()
    # They are no length and no time. Pint's own px is a 96th of an inch.
    registry.define("image_pixel = [image_pixel]")
    registry.define("frame = [frame]")
    return registry
