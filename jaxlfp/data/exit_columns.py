"""The times, sides and censoring of exits, from the many forms in which users have them."""

from typing import Any

import numpy as np

from ..support.arguments import brief, require_concrete
from ..support.checks import warn
from ..support.quantities import Measured, is_labelled, real_numbers

SPELLINGS = {
    "t": ("t", "time", "exit_time", "exit time"),
    "side": ("side", "wall", "end"),
    "censored": ("censored", "is_censored", "censor", "censoring"),
}
_SIDES = {"left": -1.0, "-1": -1.0, "right": 1.0, "1": 1.0, "+1": 1.0}
_FLAGS = dict.fromkeys(("1", "true", "yes"), 1.0) | dict.fromkeys(("0", "false", "no"), 0.0)


def exit_columns(t: Any, side: Any, censored: Any) -> tuple[Measured, np.ndarray, np.ndarray]:
    """The times, the sides as −1, 1 or NaN, and where the record is censored."""
    require_concrete("An array of Exits", (t, side, censored), "make them outside")
    given = {"t": t, "side": side, "censored": censored}
    has_labels = any(map(is_labelled, given.values()))
    if has_labels:
        from ..model import labelled  # Only such data need wait for xarray.

        if side is None and labelled.is_table(t):
            warn_of_unread_columns(
                [*getattr(t, "variables", t), *["censored"] * (censored is not None)]
            )
        given = labelled.matched_columns(given, SPELLINGS)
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


def warn_of_unread_columns(names: list[Any]) -> None:
    """Warn if a table may have the sides or the censoring under a name that is not read."""
    from ..model.labelled import bare_name, recognise

    found = recognise(names, SPELLINGS)
    others = [name for index, name in enumerate(names) if index not in found.values()]
    if "t" in found and "side" not in found and others:
        warn(
            f"There is no column side, so the sides count as unknown. If one of {brief(others)} "
            "holds them, rename it.",
            UserWarning,
        )
    for name in others:
        if bare_name(name) in ("event", "status", "observed") and "censored" not in found:
            warn(
                f"The column {name} is not read. If it marks censoring, add a column censored.",
                UserWarning,
            )


def _coded(name: str, given: Any, codes: dict[str, float], times: Any, allowed: str) -> np.ndarray:
    """The code of each entry, which is NaN where it is missing."""
    cells = np.ma.asarray(given if isinstance(given, np.ndarray) else np.asarray(given, object))
    if cells.shape not in ((), times.shape):
        raise ValueError(f"{name} has the shape {cells.shape}, but there are {len(times)} times.")
    words = np.where(np.ma.getmaskarray(cells), "", cells.data.astype(str))
    distinct, places = np.unique(np.broadcast_to(words, times.shape), return_inverse=True)
    found = np.full(len(distinct), np.nan)
    for index, word in enumerate(distinct):
        key = word.strip().lower().replace("−", "-").removesuffix(".0")
        if key in codes:
            found[index] = codes[key]
        elif key not in ("", "none", "nan", "<na>", "unknown"):
            rows = np.flatnonzero((places == index) & ~np.ma.getmaskarray(times))
            if rows.size:
                raise ValueError(
                    f"{name} = {brief(str(word))} in row {rows[0]} (from 0), but it must be "
                    f"{allowed}."
                )
    return found[places]
