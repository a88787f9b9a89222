"""The order of the points in tracks, and the pairs of them that make increments."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.checks import warn
from .particle_columns import ParticleColumns


class Increments(NamedTuple):
    """The rows at which each increment begins and ends."""

    first: np.ndarray
    second: np.ndarray


def increments(track: np.ndarray, lags: Sequence[int]) -> Increments:
    """Every pair of points in one track that are so many rows apart, for one lag after another."""
    starts = [np.flatnonzero(track[lag:] == track[:-lag]) for lag in lags]
    ends = [rows + lag for rows, lag in zip(starts, lags, strict=True)]
    return Increments(np.concatenate(starts), np.concatenate(ends))


def in_order(columns: ParticleColumns) -> ParticleColumns:
    """The points sorted by track and time, without repeated rows or tracks of one point."""
    t = columns.t
    track = np.zeros(len(t), int) if columns.track is None else columns.track
    if np.isinf(t).any():
        raise ValueError("t is infinite at some point, but the times of a track must be finite.")
    names, track = _numbered(track)
    order = np.argsort(track, kind="stable")
    is_a_step = np.diff(track[order]) == 0
    if not (np.diff(t[order]) > 0)[is_a_step].all():
        order = _sorted_without_repeats(columns, track, names)
    if (counts := np.bincount(track[order])).max() == 1:
        raise ValueError(
            "Every track has only one point, and so no increment. For one point from each "
            "particle, use Samples."
        )
    if alone := (counts == 1).sum():
        warn(f"Skipped {alone} of {len(counts)} tracks, which have only one point.", UserWarning)
        order = order[counts[track[order]] > 1]
    x, v = (None if z is None else z.take(order, 0) for z in (columns.x, columns.v))
    return columns._replace(t=t[order], x=x, v=v, track=names[track[order]])


def _numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in order, and the place of each point's among them."""
    starts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    names, places = np.unique(labels[starts], return_inverse=True)
    return names, places.repeat(np.diff(starts, append=len(labels)))


def _sorted_without_repeats(
    columns: ParticleColumns, track: np.ndarray, names: np.ndarray
) -> np.ndarray:
    """The order of rows whose times do not simply rise within each track."""
    t, has_labels = columns.t, columns.track is not None
    values = np.column_stack([z for z in (columns.x, columns.v) if z is not None])
    order = np.lexsort((t, track))
    first, second = (order[rows] for rows in increments(track[order], (1,)))
    is_repeat = t[first] == t[second]
    for at in np.flatnonzero(is_repeat & (values[first] != values[second]).any(1))[:1]:
        where = f" in the track {names[track[first[at]]]}" * has_labels
        remedy = "give each a label of its own" if has_labels else "label each with track="
        raise ValueError(
            f"t = {t[first[at]]:g} comes twice{where}, with different values. If these are "
            f"different particles, {remedy}."
        )
    _check_the_order(t, track, has_labels, (second < first) & ~is_repeat, first)
    if is_repeat.any():
        warn(f"Skipped {is_repeat.sum()} points, which repeat another exactly.", UserWarning)
    return order[~np.isin(order, second[is_repeat])]


def _check_the_order(
    t: np.ndarray, track: np.ndarray, has_labels: bool, is_backward: np.ndarray, rows: np.ndarray
) -> None:
    """Labelled rows may come in any order. Without labels, a step back is probably a new track."""
    if not is_backward.any():
        return
    if not has_labels:
        row = np.flatnonzero(np.diff(t) < 0)[0]
        raise ValueError(
            f"t goes backward, from {t[row]:g} to {t[row + 1]:g}. If these are several particles, "
            "label each with track=. Otherwise sort the points by time."
        )
    count = len(np.unique(track[rows[is_backward]]))
    warn(f"Sorted the points of {count} tracks, in which t went backward.", UserWarning)
