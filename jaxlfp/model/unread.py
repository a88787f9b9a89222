"""Columns that are not read, but would change the meaning of those that are.

Each function raises if it finds one. It takes the columns that are read by their standard names,
and the others by their headings. All are flat and equally long.
"""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas

from ..support.arguments import brief
from .headings import bare_name, of_densities

Table = Mapping[Any, Any]

_NUMBERED = r"_?(id|no|nr|num|number|index|idx|label|name|#)?"
_RECORDING = r"(movie|video|file|experiment|well|fov|dataset|run|trial|session|replicate|series)"
_LABEL = re.compile(
    rf"(traj\w*|track|particle|cell|object|bead|molecule|drifter|path|{_RECORDING})s?{_NUMBERED}"
    r"|(\w*_|[ptu])?id|label|name"
)
_REPLICATE = re.compile(rf"(rep\w*|run|trial|sample|shot|scan|aliquot|measurement){_NUMBERED}|id")
_FLAG = re.compile(
    r"\w*(cens|time_?d?_?out|deadline|truncat|no_?resp|omission|omit)\w*"
    r"|(is_|has_|was_)?(event|status|observed|exited|escaped|absorbed|responded|answered|missed"
    r"|miss|late|too_(late|slow)|completed?|finished|alive|survived|dead|failed|lost|inside)"
)
_FLAG_WORDS = {"0", "1", "-1", "true", "false", "yes", "no", "y", "n", "left", "right", "l", "r"}
_FLAG_WORDS |= {"upper", "lower"}
_LEAP = 6.0  # In typical steps.
_GLANCE = 2000  # So many rows show whether a column could be one of labels.


def in_densities(read: Table, others: Table, absent: set[str]) -> None:
    """A misspelt sigma, or a further coordinate that tells apart the points that repeat."""
    sigmas = of_densities().spellings["sigma"]
    for name in others if not {"sigma"} & {*read, *absent} else ():
        if difflib.get_close_matches(bare_name(name), sigmas, n=1, cutoff=0.7):
            raise _doubt(name, "sigma, the standard error", "sigma")
    others = {name: z for name, z in others.items() if not _REPLICATE.fullmatch(bare_name(name))}
    if not (coded := dict(_with_repeats(others, ("y", "z")))) or absent & {"y", "z"}:
        return
    points = pandas.DataFrame({k: np.asarray(z) for k, z in read.items() if k in "txyz"})
    if not (repeats := points.duplicated().sum()):
        return
    for name, codes in coded.items():
        is_axis = bare_name(name) in ("y", "z")
        if points.assign(other=codes).duplicated().sum() < (repeats if is_axis else repeats / 10):
            raise ValueError(
                f"Points repeat, and differ in the column {brief(name)}, which is not read. If it "
                "is a coordinate, give ndim or name it in columns. If it separates data sets, "
                "split the table. If they only repeat a measurement, leave it out or, for a file, "
                "pass columns={'y': None}."
            )


def in_exits(read: Table, others: Table, absent: set[str]) -> None:
    """A flag that may mark the censored records, or may be the side."""
    t = np.asarray(read["t"])
    for name, codes in _with_repeats(others, most=2):
        is_flag = {_word(z) for z in pandas.Series(others[name]).dropna().unique()} <= _FLAG_WORDS
        groups = [codes == code for code in np.unique(codes)]
        # Censored records have no side, or share the time at which the observation ended.
        sides = pandas.isna(np.asarray(read.get("side", False)))
        is_last = t == pandas.Series(t).max()
        marks_some = any(
            np.array_equal(own, sides) or (own.sum() > 2 and is_last[own].all()) for own in groups
        )
        is_named = _FLAG.fullmatch(bare_name(name))
        if (is_named or (is_flag and marks_some)) and not {"censored"} & {*read, *absent}:
            remark = " It must be true for those that had not yet left."
            raise _doubt(name, "the mark of the censored records", "censored", remark)
        if is_flag and not is_named and not {"side"} & {*read, *absent}:
            raise _doubt(name, "the side", "side")


def in_tracks(read: Table, others: Table, absent: set[str]) -> None:
    """A label where there is none, or a second one within which the first starts afresh."""
    has_labels = "track" in read
    if has_labels:
        pattern = f"{_RECORDING}{_NUMBERED}"
        others = {k: z for k, z in others.items() if re.fullmatch(pattern, bare_name(k))}
    for name, codes in _with_repeats({} if "track" in absent else others):
        if has_labels:
            if (pandas.Series(codes).groupby(np.asarray(read["track"])).nunique() > 1).any():
                raise ValueError(
                    f"Some tracks have several values in the column {brief(name)}, so they may be "
                    "different particles. Make one label from both columns, or leave that out."
                )
        elif _LABEL.fullmatch(bare_name(name)) or _separates_paths(codes, read):
            raise _doubt(name, "the label of each particle", "track")


def in_samples(read: Table, others: Table, absent: set[str]) -> None:
    """A label that repeats, so that the points are not independent."""
    if "track" in read and pandas.Series(read["track"]).dropna().duplicated().any():
        raise ValueError(
            "The table has several points with one label, but Samples are independent particles. "
            "Use Tracks. If the labels only repeat by chance, leave them out or, for a file, pass "
            "columns={'track': None}."
        )


def _separates_paths(codes: np.ndarray, read: Table) -> bool:
    """Whether the time starts again, or the particle leaps, where this column changes."""
    changes = np.diff(codes) != 0
    t, *others = (pandas.to_numeric(pandas.Series(z), errors="coerce") for z in read.values())
    if not t.is_monotonic_increasing or not t.is_unique:
        return bool((t.groupby(codes).diff().dropna() > 0).all())
    steps = np.nan_to_num(sum(abs(np.diff(z)) for z in others))
    is_a_run = changes.sum() == codes.max() and not changes.all()
    return bool(is_a_run and np.median(steps[changes]) > _LEAP * np.quantile(steps[~changes], 0.75))


def _with_repeats(
    columns: Table, always: tuple[str, ...] = (), most: int | None = None
) -> Iterator[tuple[Any, np.ndarray]]:
    """The columns whose values vary but repeat, or else number at `most` so many, as codes."""
    for name, column in columns.items():
        values, is_wanted = pandas.Series(column), bare_name(name) in always
        is_continuous = values.dtype.kind == "f" and values[:_GLANCE].nunique() > _GLANCE / 2
        if is_wanted or not (is_continuous or values[:_GLANCE].nunique() > (most or np.inf)):
            codes, distinct = pandas.factorize(values, use_na_sentinel=False)
            known = pandas.notna(distinct).sum()
            limit = len(codes) / 2 if most is None else most
            if len(distinct) > 1 and (is_wanted or known <= limit):
                yield name, codes


def _word(value: Any) -> str:
    return str(value).strip().lower().removesuffix(".0").removeprefix("+")


def _doubt(name: Any, meaning: str, key: str, remark: str = "") -> ValueError:
    return ValueError(
        f"Is the column {brief(name)} meant as {meaning}? If so, name it {key} or, for a file, "
        f"pass columns={{{key!r}: {brief(name)}}}.{remark} If not, leave it out, or pass "
        f"columns={{{key!r}: None}}."
    )
