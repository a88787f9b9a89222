"""The times, sides and censoring of exits, from the many forms in which users have them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.headings import EXITS, Headings, bare_name
from ..support.arguments import brief, require_concrete
from ..support.checks import warn
from ..support.quantities import Measured, is_labelled, real_numbers

_SIDES = dict.fromkeys(("left", "lower", "-1"), -1.0)
_SIDES |= dict.fromkeys(("right", "upper", "1", "+1"), 1.0)
_UNKNOWN = ("", "none", "nan", "<na>", "unknown")
_FLAGS = dict.fromkeys(("1", "true", "yes"), 1.0) | dict.fromkeys(("0", "false", "no"), 0.0)


def exits_in(table: Any, headings: Headings, given: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `Exits`, from a table and the values that are `given` with it."""
    from ..model import labelled, unread  # Only such data need wait for xarray.

    found, names = labelled.read_columns(table, headings, given, unread.in_exits)
    # Tools for decisions write 0 for the lower wall. In a column side, 0 could mean neither.
    is_a_choice = bare_name(names.get("side", "side")) not in ("side", "wall", "end")
    if is_a_choice and "side" not in given and np.ndim(found["side"]):
        words, places = _distinct(found["side"])
        if all(word in _FLAGS or word in _UNKNOWN for word in words):
            found["side"] = np.array([2 * _FLAGS.get(word, np.nan) - 1 for word in words])[places]
    return found


def exit_columns(t: Any, side: Any, censored: Any) -> tuple[Measured, np.ndarray, np.ndarray]:
    """The times, the sides as −1, 1 or NaN, and where the record is censored."""
    require_concrete("An array of Exits", (t, side, censored), "make them outside")
    given = {"t": t, "side": side, "censored": censored}
    has_labels = any(map(is_labelled, given.values()))
    if has_labels:
        from ..model import labelled  # Only such data need wait for xarray.

        if labelled.is_table(t):
            others = {k: z for k, z in given.items() if k != "t" and z is not None}
            given = given | exits_in(t, EXITS, others)
        given |= labelled.aligned({name: z for name, z in given.items() if z is not None})
    measured = real_numbers("t", given["t"])
    if not (times := np.ma.atleast_1d(measured.values)).size:
        raise ValueError("There are no exits: t is empty.")
    if times.ndim > 1:
        raise TypeError(f"t = {brief(given['t'])}, but it must be a flat list of times.")
    times = np.ma.masked_where(np.isnan(times.data) & has_labels, times)
    sides = _coded("side", given["side"], _SIDES, times, '"left" or −1, "right" or 1, or None')
    flags = _coded("censored", given["censored"], _FLAGS, times, "True or False") == 1
    if (missing := np.ma.getmaskarray(times)).all():
        raise ValueError(f"All {missing.size} times are masked or missing.")
    for row in np.flatnonzero(~missing & ~((times.data > 0) & (times.data < np.inf)))[:1]:
        raise ValueError(
            f"t = {times.data[row]:g} in row {row} (from 0), but the time since the release must "
            "be finite and above 0. If its sign is the side, pass abs(t) and sign(t). For a "
            "particle that never left, give the time at which the observation ended, with "
            "censored=True."
        )
    if missing.any():
        warn(
            f"Skipped {missing.sum()} of {missing.size} exits, which have no time. Later messages "
            "count the rows without them.",
            UserWarning,
        )
    sides, kept = np.where(flags, np.nan, sides), ~missing
    return measured._replace(values=times.data[kept]), sides[kept], flags[kept]


def _distinct(given: Any) -> tuple[list[str], np.ndarray]:
    """The distinct entries as words in lower case, and which of them each entry is."""
    if is_labelled(given) and given.dtype.kind == "O" and hasattr(given, "factorize"):
        places, distinct = given.factorize(use_na_sentinel=False)
    else:
        cells: Any = np.ma.asarray(given if hasattr(given, "dtype") else np.asarray(given, object))
        if cells.dtype.kind not in "fiub" or np.ma.is_masked(cells):
            cells = np.where(np.ma.getmaskarray(cells), "", np.asarray(cells).astype(str))
        distinct = np.unique(cells := np.asarray(cells))
        places = np.searchsorted(distinct, cells)
    words = (str(word).strip().lower().replace("−", "-").removesuffix(".0") for word in distinct)
    return list(words), places


def _coded(name: str, given: Any, codes: dict[str, float], times: Any, allowed: str) -> np.ndarray:
    """The code of each entry, which is NaN where it is missing."""
    words, places = _distinct(given)
    if places.shape not in ((), times.shape):
        raise ValueError(f"{name} has the shape {places.shape}, but there are {len(times)} times.")
    for index, word in enumerate(words):
        if word not in codes and word not in _UNKNOWN:
            for row in np.flatnonzero((places == index) & ~np.ma.getmaskarray(times))[:1]:
                raise ValueError(
                    f"{name} = {brief(word)} in row {row} (from 0), but it must be {allowed}."
                )
    return np.broadcast_to(
        np.array([codes.get(word, np.nan) for word in words])[places], times.shape
    )
