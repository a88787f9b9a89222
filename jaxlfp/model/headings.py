"""Which column of a table means what."""

import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from ..support.arguments import brief
from .vectors import AXES

_TIME = ("t", "time")
_DATES = ("datetime", "date_time", "date/time", "timestamp", "date")
_SIDES = ("response", "choice", "correct")
_DENSITIES = ("concentration", "conc", "c/c0", "c")
_LABELS = ("trajectory_id", "particle_id", "traj_id", "traj")
# Each of these is read only where no other heading fits, nor one that comes before it here.
_SECOND_CHOICES = ("frame", *_DATES, *_SIDES, *_DENSITIES, *_LABELS, "distance")

Columns = Mapping[str, str | None]
"""The option `columns`: the heading of each, or None if the table has no such column."""


def bare_name(name: Any) -> str:
    """A column's name in lower case, with _ between its words and without any unit in brackets."""
    return "_".join(re.split(r"[\s_.-]+", re.sub(r"[(\[].*", "", str(name)).strip(" .").lower()))


class Headings(NamedTuple):
    """The columns of one kind of data.

    Attributes:
        spellings: the headings that each may have.
        required: those that a table must have. "x" is also met by v, where that is a column.
        words: those that need not hold numbers.
        given: the user's option `columns`.
        fixed: those to which the user has given one value for all rows.
    """

    spellings: Mapping[str, tuple[str, ...]]
    required: tuple[str, ...]
    words: tuple[str, ...] = ()
    given: Columns = MappingProxyType({})
    fixed: frozenset[str] = frozenset()

    def choosing(self, columns: Columns | None, fixed: Collection[str] = ()) -> "Headings":
        """These headings with a user's `columns` and the names of the `fixed` values."""
        columns, allowed = {} if columns is None else columns, list(self.spellings)
        if not isinstance(columns, Mapping) or not all(
            key in allowed and isinstance(heading, str | None) for key, heading in columns.items()
        ):
            raise ValueError(
                f"columns = {brief(columns)}, but it must map some of {', '.join(allowed)} to "
                'headings or to None, as in {"t": "Time"}.'
            )
        required = tuple(key for key in self.required if key not in fixed)
        for key in set(fixed) - set(allowed):
            raise TypeError(f"{key} is no option, nor a column: {', '.join(allowed)}.")
        return self._replace(required=required, given=dict(columns), fixed=frozenset(fixed))

    def matches(self, names: Iterable[Any]) -> dict[str, list[int]]:
        """For each column that some of these headings could be, their indices."""
        names = [str(name).strip() for name in names]
        bare, found = list(map(bare_name, names)), {}
        for key, heading in self.given.items():
            exact = [n for n, name in enumerate(names) if name == heading]
            alike = [n for n, name in enumerate(bare) if heading and name == bare_name(heading)]
            found[key] = exact or alike
        taken = {index for indices in found.values() for index in indices}
        for key, spellings in self.spellings.items():
            ranks = {
                n: _SECOND_CHOICES.index(name) if name in _SECOND_CHOICES else -1
                for n, name in enumerate(bare)
                if name in spellings and n not in taken
            }
            found.setdefault(key, [n for n, rank in ranks.items() if rank == min(ranks.values())])
        return {key: found[key] for key in self.spellings if found[key]}

    def recognise(self, names: Iterable[Any]) -> dict[str, int]:
        """For each column that is among these headings, its index there."""
        names = list(names)
        for key, indices in (found := self.matches(names)).items():
            if len(indices) > 1:
                first, second = (brief(names[index]) for index in indices[:2])
                raise ValueError(
                    f"Both {first} and {second} could be {key}. Rename one or, for a file, choose "
                    f"with columns={{{key!r}: {first}}}."
                )
        return {key: indices[0] for key, indices in found.items()}

    def lacking(self, found: Collection[str]) -> list[str]:
        """The required columns that are not among those `found`."""
        return [k for k in self.required if k not in found and not (k == "x" and "v" in found)]

    def not_found(self, lines: Iterable[str]) -> ValueError:
        """The error for a file in which none of these lines has the required headings."""
        needed = self.required
        named = (self.matches(re.split(r"[,;\s]", line)) for line in itertools.islice(lines, 50))
        fewest = min(map(self.lacking, named), key=len, default=[])
        is_close = len(fewest) == 1 < len(needed)
        closest = f" The closest has no column {self.described(fewest)}." if is_close else ""
        hint = (
            " Give a value that all rows share as in x=1400.0. For a wide table with x down and t "
            "across, put x in its corner. For single particles use read_exits, read_samples or "
            "read_tracks or, in a run file, set fit.kind."
        )
        return ValueError(
            f"No line names the column{'s' * (len(needed) > 1)} {self.described(needed)}.{closest} "
            "Add such a header, or give the file's own headings as in "
            f"columns={{{(fewest or needed)[-1]!r}: ...}}." + hint * ("density" in needed)
        )

    def described(self, keys: Iterable[str]) -> str:
        """These columns in a message, by the user's headings where there are such."""
        *others, last = (brief(self.given[key]) if self.given.get(key) else key for key in keys)
        return f"{', '.join(others)} and {last}" if others else last


_DENSITY = {
    "t": (*_TIME, *_DATES),
    "x": ("x", "position", "distance"),
    "y": ("y",),
    "z": ("z",),
    "density": ("density", "rho", "ρ", *_DENSITIES),
    "sigma": ("sigma", "σ", "error", "uncertainty", "std"),
    "bin_width": ("bin_width", "binwidth"),
}
EXITS = Headings(
    {
        "t": (*_TIME, "exit_time", "rt", "response_time", "reaction_time"),
        "side": ("side", "wall", "end", *_SIDES),
        "censored": ("censored", "is_censored", "censor", "censoring"),
    },
    ("t",),
    ("side", "censored"),
)
"""They include the headings of PyDDM and HSSM."""

PARTICLES = Headings(
    {
        "t": (*_TIME, "position_t", "frame", *_DATES),
        "x": ("x", "position", "position_x"),
        "y": ("y", "position_y"),
        "z": ("z", "position_z"),
        "v": ("v", "velocity", "vx", "v_x"),
        "vy": ("vy", "v_y"),
        "vz": ("vz", "v_z"),
        "track": ("track", "particle", "track_id", "trackid", "trajectory", *_LABELS),
    },
    ("t", "x"),
    ("track",),
)
"""They include the headings of trackpy and TrackMate."""


def of_densities(ndim: int = 1) -> Headings:
    """The columns of `Observations` in so many dimensions. A further axis has no heading."""
    spellings = _DENSITY | dict.fromkeys(AXES[ndim:], ())
    return Headings(spellings, ("t", *AXES[:ndim], "density"))
