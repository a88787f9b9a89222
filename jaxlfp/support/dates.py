"""Dates in the column t, as seconds since the first of them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas
from pandas.tseries.api import guess_datetime_format

from .errors import brief
from .quantities import Measured

_CLOCK = re.compile(r"[0-9]{1,3}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?")
_DATE = re.compile(
    r"[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}(?![0-9])"
    r"|[0-9]{1,2}[-. ]+[A-Za-z]{3,9}[-., ]+[0-9]{2}|[A-Za-z]{3,9}\.? [0-9]{1,2},? [0-9]{4}"
)
_SECOND = np.timedelta64(1, "s")


def is_date_or_clock(cell: Any) -> bool:
    """Whether this is a text such as 2020-03-01, 1 Mar 2020 12:00, or 12:00:05."""
    return isinstance(cell, str) and bool(_DATE.match(cell) or _CLOCK.fullmatch(cell))


def with_dates_read(column: Any, days: Any = None) -> Any:
    """A column of texts as dates, and any other as it is. `days` has the dates of clock times."""
    if getattr(column, "ndim", 0) != 1 or column.dtype.kind not in "OU":
        return column
    texts = pandas.Series(np.asarray(column, object), getattr(column, "index", None))
    if not is_date_or_clock(first := next(iter(texts.dropna()), None)):
        return column
    if not _CLOCK.fullmatch(str(first)):
        return _dates(texts)
    if days is not None:
        days = pandas.Series(np.asarray(days, object), texts.index)
        return _dates(days.map(lambda day: str(day).removesuffix(" 00:00:00")) + " " + texts)
    raise ValueError(
        f"t is {brief(first)}, which could be a time of day, or a time since the release. Add a "
        "column date, or give t as a number."
    )


def since_the_first(dates: Any) -> Measured:
    """The seconds since the earliest of these dates, which the unit names."""
    flat = pandas.to_datetime(np.ravel(np.asarray(dates)), utc=True).tz_localize(None)
    seconds = np.asarray((flat - flat.min()) / _SECOND).reshape(np.shape(dates))
    return Measured(seconds, f"s since {flat.min().isoformat(' ')}", is_quantity=True)


def _dates(texts: pandas.Series) -> pandas.Series:
    """The dates, if all have one form, and the day and the month cannot be confused."""
    first, readings = texts.dropna().iloc[0], []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        forms = [guess_datetime_format(first, dayfirst=order) for order in (True, False)]
    if short := re.match(
        r"[0-9]{1,2}([/.])[0-9]{1,2}\1[0-9]{2}\b", first
    ):  # pandas needs 4 digits.
        clock = ("", " %H:%M", " %H:%M:%S")[min(first.count(":"), 2)]
        forms = [short[1].join(z) + clock for z in (("%d", "%m", "%y"), ("%m", "%d", "%y"))]
    if re.match("[0-9]{4}", first):
        forms = ["ISO8601" if first[4] == "-" else forms[1]]
    elif re.match(r"[0-9]+\.", first):  # Where points separate them, the day comes first.
        forms = forms[:1]
    for form in dict.fromkeys(filter(None, forms)):
        readings.append(pandas.to_datetime(texts, format=form, errors="coerce", utc=True))
    failures = [(each.isna() & texts.notna()).to_numpy() for each in readings]
    whole = [each for each, failed in zip(readings, failures, strict=True) if not failed.any()]
    if not whole:
        row = max((int(each.argmax()) for each in failures), default=0)
        raise ValueError(
            f"t = {brief(texts.iloc[row])} in row {row} (from 0), which is no date of the same "
            "form as the others. Write dates as 2020-03-01 12:00."
        )
    if not whole[0].equals(whole[-1]):
        raise ValueError(
            f"The dates, such as {brief(first)}, could have the day or the month first. Write them "
            "as 2020-03-01."
        )
    return whole[0].dt.tz_localize(None)
