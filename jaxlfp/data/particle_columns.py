"""The times, positions, velocities and labels of particles, from the forms that users have."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..model.headings import PARTICLES, Headings, bare_name
from ..model.units import Units
from ..model.vectors import AXES
from ..support.arguments import require_concrete
from ..support.checks import warn
from ..support.quantities import (
    Measured,
    holds_dates,
    in_unit,
    is_labelled,
    real_numbers,
    separate,
    split_origin,
)

COMPONENTS = {"x": AXES, "v": ("v", "vy", "vz")}
_NO_LABEL = ("", "none", "nan", "<na>", "ø")


class ParticleColumns(NamedTuple):
    """One row for each point. Except on a line, x and v have a column for each axis.

    Attributes:
        quantities: the names among t, x and v that were given as quantities, with their unit.
    """

    t: np.ndarray
    x: np.ndarray | None
    v: np.ndarray | None
    track: np.ndarray | None
    units: Units
    quantities: frozenset[str]


def particle_columns(kind: str, given: dict[str, Any], units: Any) -> ParticleColumns:
    """Read the arguments t, x, v and any track. Rows with a missing value are left out."""
    require_concrete(f"An array of {kind}", given, "make them outside")
    given = {name: value for name, value in given.items() if value is not None}
    if holds_dates(given["t"]) or any(map(is_labelled, given.values())):
        given = _by_their_names(kind, given)
    if not given.keys() & COMPONENTS.keys():
        raise TypeError(f"{kind} needs x or v beside t, or else one table that names them.")
    named, labels = Units.named(units), _labels(given.get("track", 0))
    measured = {"t": [_numbers("t", given["t"])]}
    shape = _common_shape({"t": measured["t"][0].values, "track": labels})
    for name in (name for name in COMPONENTS if name in given):
        measured[name] = _components(name, given, shape)
    if kind == "Tracks":  # They have no origin of time.
        measured["t"] = [measured["t"][0]._replace(unit=split_origin(measured["t"][0].unit)[0])]
    unit_of = {name: getattr(named, name) or parts[0].unit for name, parts in measured.items()}
    arrays = {
        column: np.asarray(in_unit(column, part, unit_of[name]))
        for name, parts in measured.items()
        for column, part in zip(COMPONENTS.get(name, [name]), parts, strict=False)
    }
    shape = _common_shape(arrays | {"track": labels})
    flat = {name: np.broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    labels = np.ma.resize(labels, 1) if not labels.ndim else labels
    is_unlabelled = np.broadcast_to(np.ma.getmaskarray(labels), shape or 1).ravel()
    kept = _complete_rows(kind, flat, is_unlabelled)

    def stacked(name: str) -> np.ndarray | None:
        parts = [values[kept] for key, values in flat.items() if key in COMPONENTS[name]]
        return np.stack(parts, -1) if len(parts) > 1 else next(iter(parts), None)

    return ParticleColumns(
        flat["t"][kept],
        stacked("x"),
        stacked("v"),
        np.broadcast_to(labels.data, shape or 1).ravel()[kept] if "track" in given else None,
        Units(**unit_of),
        frozenset(name for name, parts in measured.items() if parts[0].is_quantity),
    )


def in_a_table(
    kind: str, table: Any, headings: Headings, given: Mapping[str, Any]
) -> dict[str, Any]:
    """The columns of "Samples" or "Tracks", from a table and the values that are `given` too."""
    from ..model import labelled, unread  # Only such data need wait for xarray.

    table = labelled.without_rows_of_text(table, PARTICLES.spellings["t"])
    refuse = unread.in_tracks if kind == "Tracks" else unread.in_samples
    found, names = labelled.read_columns(table, headings, given, refuse)
    if bare_name(names.get("t")) == "frame" and not (t := separate("t", found["t"])).unit:
        found["t"] = t._replace(unit="frame")
    if kind == "Samples":
        found.pop("track", None)
    elif names.get("track") in ("TRACK_ID", "Track ID"):
        found["track"] = _cut_at_branches(found["track"], separate("t", found["t"]).values)
    return found


def _cut_at_branches(labels: Any, t: Any) -> Any:
    """TrackMate's labels, without those from the time on at which a track has several spots.

    It gives one label to a cell and its daughters, and its table of spots does not say which
    spot follows which.
    """
    import pandas

    spots = pandas.DataFrame({"label": np.asarray(labels), "t": np.asarray(t)})
    is_known = ~spots.label.isin(_NO_LABEL) & spots.notna().all(axis=1)
    if not (is_doubled := spots.duplicated() & is_known).any():
        return labels
    branching = spots[is_doubled].groupby("label").t.min()
    starts = spots[is_known].groupby("label").t.min()
    if 2 * (branching == starts[branching.index]).sum() > len(starts):
        return labels  # Such labels are used twice, which is refused.
    warn(f"{len(branching)} tracks split or merge. Each is kept only up to that time.", UserWarning)
    is_cut = (spots.t >= spots.label.map(branching)).to_numpy()
    return pandas.Series(np.asarray(labels, object), getattr(labels, "index", None)).mask(is_cut)


def _by_their_names(kind: str, given: dict[str, Any]) -> dict[str, Any]:
    from ..model import labelled

    if labelled.is_table(table := given["t"]):
        given = in_a_table(kind, table, PARTICLES, {k: z for k, z in given.items() if k != "t"})
    given = labelled.aligned(given)
    if holds_dates(given["t"]):
        t = labelled.with_dates_as_seconds(given["t"])
        given["t"] = t._replace(is_quantity=kind == "Samples")
    return _without_constant_axes(labelled.broadcast_by_dimension(given))


def _without_constant_axes(columns: dict[str, Any]) -> dict[str, Any]:
    """Drop a constant z, and then a constant y. A tracker writes z = 0 for a flat image."""
    for name in ("z", "y"):
        if name in columns and not ("z" in columns and name == "y"):
            values = _numbers(name, columns[name]).values
            if values.size > 1 and not np.fmin.reduce(values, None) < np.fmax.reduce(values, None):
                columns = {key: value for key, value in columns.items() if key != name}
    return columns


def _numbers(name: str, given: Any) -> Measured:
    """An array of floats, with NaN where a value is missing."""
    measured = real_numbers(name, given)
    return measured._replace(values=measured.values.filled(np.nan))


def _components(name: str, given: Mapping[str, Any], shape: tuple[int, ...]) -> list[Measured]:
    """The components of x or v: from columns of their own, or along the array's extra axis."""
    first, *others = COMPONENTS[name]
    if others[1] in given and others[0] not in given:
        raise ValueError(f"There is a column {others[1]}, but no {others[0]}.")
    measured = _numbers(first, given[first])
    if (array := measured.values).ndim <= max(len(shape), 1):
        return [measured, *(_numbers(key, given[key]) for key in others if key in given)]
    for parts in (np.moveaxis(array, -1, 0), array):
        sizes = zip(parts.shape[:0:-1], shape[::-1], strict=False)
        if len(parts) <= len(AXES) and all(own == size or size == 1 for own, size in sizes):
            return [measured._replace(values=part) for part in parts]
    raise ValueError(
        f"{name} has the shape {array.shape} and t has {shape}, but {name} may have only one more "
        "axis, for up to three components. For a table with a row for each time, pass t[:, None], "
        "and for tracks a label for each column."
    )


def _labels(given: Any) -> np.ma.MaskedArray:
    """The labels as integers or else as text, masked where they are missing."""
    labels: Any = given if hasattr(given, "cat") else np.ma.asarray(np.asanyarray(given))
    if labels.dtype.kind in "iub":
        return labels.astype(int)
    import pandas  # It tells millions of labels apart without sorting them.

    flat = labels.data.ravel() if np.ma.isMaskedArray(labels) else labels
    places, distinct = pandas.factorize(flat, use_na_sentinel=False)
    words = np.char.strip(np.asarray(distinct).astype(str))
    is_missing = np.isin(np.char.lower(words), _NO_LABEL)
    words = np.where(is_missing, "0", words)
    if all(re.fullmatch(r"-?[0-9]{1,15}(\.0)?", word) for word in words):
        words = words.astype(float).astype(int)
    places = places.reshape(labels.shape)
    return np.ma.array(words[places], mask=is_missing[places] | np.ma.getmask(labels))


def _common_shape(arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = {name: z.shape for name, z in arrays.items() if z.ndim}
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"The shapes are {found}, but each point needs one of each.") from None


def _complete_rows(kind: str, columns: dict[str, np.ndarray], is_unlabelled: Any) -> Any:
    if not (count := len(is_unlabelled)):
        raise ValueError(f"There are no {kind.lower()}: the arrays are empty.")
    for name, values in columns.items():
        for row in np.flatnonzero(np.isinf(values) & (name != "t"))[:1]:
            raise ValueError(
                f"{name} = {values[row]} in row {row} (from 0), but it must be finite, or NaN "
                "where it is missing."
            )
    is_missing = is_unlabelled | np.any([np.isnan(values) for values in columns.values()], axis=0)
    if is_missing.all():
        empty = [name for name, values in columns.items() if np.isnan(values).all()]
        hint = f" The column {empty[0]} is empty: leave it out." if empty else ""
        raise ValueError(f"All {count} points have a missing value.{hint}")
    if is_missing.any():
        warn(
            f"Skipped {is_missing.sum()} of {count} points, which have a missing value.",
            UserWarning,
        )
    return ~is_missing if is_missing.any() else slice(None)
