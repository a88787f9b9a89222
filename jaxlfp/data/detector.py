"""`Detector`: delays, errors of measurement and outliers in the records of particles."""

import copy
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.parameters import in_range, physical
from ..support.arguments import Scalar, brief
from ..support.arrays import xp
from ..support.checks import Check
from ..support.printing import with_values
from ..support.tracing import known_equal

NAMES = ("delay", "jitter", "stray", "blur", "exposure")


class Detector(eqx.Module):
    """The imperfections of a record, in the problem's units.

    One that is left out is 0, but `fit` estimates stray, blur or exposure if the data demand it. A
    value that you give, 0 included, is kept.

    Args:
        delay: the mean time by which an exit is recorded late.
        jitter: the full width of the range over which that delay is uniform.
        stray: the share of the records that have nothing to do with the particles. For exits, they
            are uniform over the walls, and over the times up to the last of their data set. For
            samples and the increments of tracks, they are uniform over the box that holds them all.
        blur: the standard deviation of a Gaussian error in each recorded position of a track, or
            one for each axis.
        exposure: each position of a track is the mean over so long a time.
    """

    delay: Scalar
    jitter: Scalar
    stray: Scalar
    blur: Float[Array, "*d"]
    exposure: Scalar
    _unset: frozenset[str] = eqx.field(static=True, repr=False)
    # They decide which likelihood tracks have, so they must be known under jit.
    _present: frozenset[str] = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        delay: ArrayLike = 0.0,
        jitter: ArrayLike = 0.0,
        stray: ArrayLike | None = None,
        blur: Any = None,
        exposure: ArrayLike | None = None,
        *,
        _unset: frozenset[str] = frozenset(),  # `dataclasses.replace` passes it on.
    ) -> None:
        given = dict(zip(NAMES, (delay, jitter, stray, blur, exposure), strict=True))
        values = {name: 0.0 if value is None else value for name, value in given.items()}
        for name, value in values.items():
            setattr(self, name, _blur(value) if name == "blur" else physical(name, value))
        self._present = frozenset(name for name in NAMES if not _is_zero(values[name]))
        self._unset = (_unset | {name for name in NAMES if given[name] is None}) - self._present

    def __repr__(self) -> str:
        return with_values(self)

    def has(self, name: str) -> bool:
        """Whether this imperfection may be other than 0."""
        return name in self._present

    def leaves_open(self, name: str) -> bool:
        """Whether the user has neither given this imperfection nor freed it."""
        return name in self._unset

    def freeing(self, names: Iterable[str]) -> "Detector":
        """A copy that `has` these imperfections, whatever their values."""
        other, names = copy.copy(self), frozenset(names)
        object.__setattr__(other, "_present", self._present | names)
        object.__setattr__(other, "_unset", self._unset - names)
        return other

    def checks(self, kind: str, used: tuple[str, ...]) -> list[Check]:
        """Whether the numbers that a kind of record uses are in range, and the others are 0."""
        message, checks = "{} cannot take a Detector's {}. They take {}.", []
        for name in NAMES:
            values = getattr(self, name)
            for value in values if np.ndim(values) else [values]:
                unused = Check(value == 0, 0, message.format(kind, name, ", ".join(used)), True)
                checks.append(in_range(name, value) if name in used else unused)
        return checks


def _blur(value: Any) -> Any:
    if not (isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1):
        return physical("blur", value)
    if not 1 <= len(value) <= 3:
        raise ValueError(f"blur = {brief(value)}, but it must be a number, or one for each axis.")
    return xp.stack([physical("blur", each) for each in value])


def _is_zero(value: Any) -> bool:
    is_vector = isinstance(value, list | tuple) or np.ndim(value)
    return all(known_equal(each, 0.0) for each in (value if is_vector else [value]))
