"""Named parameters as one flat vector, with the range of each."""

import copy
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..model.grid import Grid
from ..model.parameters import BY_NAME, FINITE, PARAMETERS, physical
from ..support import arguments
from ..support.quantities import plain
from .s0_location import Bulk

Vector = Float[np.ndarray, " p"]
Mask = Bool[np.ndarray, " p"]
Bounds = Mapping[str, tuple[Any, Any]]

_SCALES = tuple(parameter.name for parameter in PARAMETERS if parameter.is_scale)
_LOWEST_S = 0.01
_NEAR_A_BOUND = 1e-3
_NEAR_A_HALF = 1e-3  # Skewed jumps have no law at s = ½, and a search stays this far from it.


def with_label(name: str, label: str) -> str:
    """What a fit calls a parameter that one of its data sets has for itself."""
    return f"{name}[{label}]"


def without_label(name: str) -> str:
    """The inverse of `with_label`."""
    return name.partition("[")[0]


def unflattened(shapes: Mapping[str, tuple[int, ...]], vector: Any) -> dict[str, Any]:
    """The elements of a vector, as arrays with these names and shapes."""
    ends = itertools.accumulate(map(math.prod, shapes.values()))
    return {
        name: vector[end - math.prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


class Coordinates:
    """The free parameters of a fit, flattened in the order of their names.

    A search takes steps in the logarithms of the scales, and in the other parameters themselves.

    Attributes:
        start, lower, upper: where each begins, and the range that it must stay in.
        is_scale: it is positive, and is searched in its logarithm.
        speed: a typical speed. The unit of the noise depends on s, so a step in s keeps
            noise/speed^{2s} fixed, and is the same step in any units.
        bulks: with skew, a step in s, the skew or the noise keeps the bulk in its place.
    """

    def __init__(self, start: Mapping[str, Any], bounds: Bounds, built_in: Collection[str]) -> None:
        values = {name: np.array(arguments.real_array(name, v)) for name, v in start.items()}
        self.shapes = {name: value.shape for name, value in values.items()}
        self.kinds = {name: _kind(name, built_in) for name in values}
        for name, value in values.items():
            for number in value.ravel():
                physical(self.kinds[name], number)
            if self.kinds[name] in _SCALES and not value.all():
                raise ValueError(f"{name} = 0, but a fit must start it above 0.")
        self.start, self.speed = self.flat(values), 1.0
        self.bulks: list[Bulk] = []
        self.is_scale = self.among(*_SCALES)
        ranges = {n: BY_NAME[k].range if k in BY_NAME else FINITE for n, k in self.kinds.items()}
        lowest = self.flat({name: each.lower for name, each in ranges.items()})
        lowest = np.where(self.among("s"), np.minimum(self.start, _LOWEST_S), lowest)
        highest = self.flat({name: each.upper for name, each in ranges.items()})
        lower, upper = given_bounds(bounds, self.shapes)
        self.lower, self.upper = np.maximum(lower, lowest), np.minimum(upper, highest)
        self.require_inside(self.start)

    def flat(self, values: Mapping[str, Any]) -> Vector:
        """Join values by name into one vector. A single number fills an array."""
        return np.concatenate(
            [np.broadcast_to(values[name], shape).ravel() for name, shape in self.shapes.items()]
        )

    def named(self, vector: Any) -> dict[str, Any]:
        """The inverse of `flat`."""
        return unflattened(self.shapes, vector)

    def index(self, name: str) -> np.ndarray:
        """Where the elements of a parameter stand in a point."""
        return self.named(np.arange(len(self.start)))[name]

    def names(self, mask: Mask) -> tuple[str, ...]:
        """The parameters that have an element in this mask."""
        return tuple(name for name, flags in self.named(mask).items() if flags.any())

    def among(self, *kinds: str) -> Mask:
        """The mask of the parameters of these kinds."""
        return self.flat({name: kind in kinds for name, kind in self.kinds.items()})

    @property
    def is_index(self) -> Mask:
        """The mask of s, which is half the stability index."""
        return self.flat({name: without_label(name) == "s" for name in self.shapes})

    def require_inside(self, point: Vector) -> None:
        """Refuse a starting point that is out of bounds."""
        for name in self.names(~((self.lower <= point) & (point <= self.upper))):
            value, low, high = (self.named(z)[name] for z in (point, self.lower, self.upper))
            raise ValueError(f"{name} starts at {value}, outside its bounds [{low}, {high}].")

    def moved(self, point: Vector, step: Vector, is_plain: bool = False) -> Vector:
        """The point after a step, which may be out of bounds.

        Unless the step `is_plain`, the noise follows s, and a force keeps the bulk in its place.
        """
        step = step if is_plain else self._coupling @ step
        found = np.where(self.is_scale, point * np.exp(step * self.is_scale), point + step)
        for bulk in [] if is_plain else self.followed_bulks:
            found[bulk.force] += bulk.shift(point)[0] - bulk.shift(found)[0]
        return found

    def tangents(self, point: Vector) -> Float[np.ndarray, "p p"]:
        """The derivative of `moved` in its step."""
        found = np.where(self.is_scale, point, 1.0)[:, None] * self._coupling
        for bulk in self.followed_bulks:
            found[bulk.force] -= bulk.shift(point)[1] @ found
        return found

    @property
    def followed_bulks(self) -> list[Bulk]:
        """The `bulks` whose force has no bounds. Otherwise a step's bounds would not be a box."""
        is_unbounded = np.isinf(self.lower) & np.isinf(self.upper)
        return [bulk for bulk in self.bulks if is_unbounded[bulk.force]]

    def box(self, point: Vector) -> tuple[Vector, Vector]:
        """The bounds of a step from this point."""
        with np.errstate(divide="ignore", invalid="ignore"):
            down, up = (
                np.where(self.is_scale, np.log(z / point), z - point)
                for z in (self.lower, self.upper)
            )
        return down, up

    def holding(self, index: int, value: float) -> "Coordinates":
        """These parameters, with one element held at a value."""
        held, is_held = copy.copy(self), np.arange(len(self.start)) == index
        held.lower, held.upper = (np.where(is_held, value, z) for z in (self.lower, self.upper))
        return held

    def narrow(self, name: str, lower: float, upper: float) -> None:
        """Keep a parameter within these limits too, and move its start there if need be."""
        is_own = self.flat({each: each == name for each in self.shapes})
        self.lower = np.where(is_own, np.clip(lower, self.lower, self.upper), self.lower)
        self.upper = np.where(is_own, np.clip(upper, self.lower, self.upper), self.upper)
        self.start = np.clip(self.start, self.lower, self.upper)

    def on_one_side_of_a_half(self, point: Vector) -> "Coordinates":
        """These parameters, with s held on the side of ½ where this point has it.

        A search that keeps the bulk in its place can cross ½, and is not held.
        """
        if self.followed_bulks:
            return self
        side, above = copy.copy(self), self.is_index & (point > 0.5)
        lowest, highest = (
            np.minimum(point, 0.5 + _NEAR_A_HALF),
            np.maximum(point, 0.5 - _NEAR_A_HALF),
        )
        side.lower = np.where(above, np.maximum(self.lower, lowest), self.lower)
        side.upper = np.where(self.is_index & ~above, np.minimum(self.upper, highest), self.upper)
        return side

    def including(self, name: str, value: Any, lower: Any, upper: Any) -> "Coordinates":
        """These parameters and one more, which is not a scale."""
        more = copy.copy(self)
        more.shapes, more.kinds = self.shapes | {name: np.shape(value)}, self.kinds | {name: name}
        for field, fill in {
            "start": value,
            "lower": lower,
            "upper": upper,
            "is_scale": False,
        }.items():
            setattr(
                more, field, np.append(getattr(self, field), np.broadcast_to(fill, np.shape(value)))
            )
        return more

    def sizes(self, point: Vector, influence: Vector, grid: Grid) -> Vector:
        """The step in each parameter against which its standard error counts as large.

        A parameter that starts at 0 shows nothing of its unit. Unless it is a velocity, it is
        measured by its `influence`: the change in it that would move the density by its own size.
        """
        unit = np.where(self.among("drift", "drifts"), grid.lv, influence)
        unit = np.where(self.start == 0, unit, np.abs(self.start))
        is_relative = self.is_scale | self.among("skew")
        return np.select([self.among("s"), is_relative], [0.5, 1.0], np.maximum(abs(point), unit))

    def at_bound(self, point: Vector) -> Mask:
        """The mask of the parameters that have reached an end of their range."""
        size = np.where(
            self.among("s", "skew"), 1.0, np.minimum(abs(point), self.upper - self.lower)
        )
        return np.minimum(point - self.lower, self.upper - point) <= _NEAR_A_BOUND * size

    @property
    def _coupling(self) -> Float[np.ndarray, "p p"]:
        """The matrix that makes the noise follow a step in s, unless the noise has bounds."""
        is_free = self.among("noise") & (self.lower == 0) & np.isinf(self.upper)
        # A data set's own s moves only its own noise.
        labels = self.flat({name: name.removeprefix(without_label(name)) for name in self.shapes})
        is_paired = (labels == "") | (labels[:, None] == labels)
        follows = np.outer(2 * math.log(self.speed) * is_free, self.is_index)
        return np.eye(len(self.start)) + follows * is_paired


def given_bounds(bounds: Bounds, shapes: Mapping[str, tuple[int, ...]]) -> tuple[Vector, Vector]:
    """A user's lower and upper bounds on parameters of these shapes, each as one vector."""
    ends = {name: [np.full(shape, z) for z in (-np.inf, np.inf)] for name, shape in shapes.items()}
    for name, pair in bounds.items():
        pair = plain(f"A bound of {name}", pair)
        if name not in ends:
            raise ValueError(f"bounds names {name!r}, but only {', '.join(ends)} are free.")
        try:
            low, high = (
                free if end is None else np.broadcast_to(np.asarray(end, float), shapes[name])
                for end, free in zip(pair, ends[name], strict=True)
            )
            is_range = bool((low < high).all())
        except (TypeError, ValueError):
            is_range = False
        if not is_range:
            raise ValueError(
                f"The bounds of {name} are {arguments.brief(pair)}, but they must be a lower "
                "and a higher value, either of which may be None."
            )
        ends[name] = [low, high]
    lower, upper = (np.concatenate([[], *(z[i].ravel() for z in ends.values())]) for i in (0, 1))
    return lower, upper


def _kind(name: str, built_in: Collection[str]) -> str:
    """The name in the table of parameters that sets this one's range, if any.

    That is the last part of its name. A common word counts only for the `built_in` names, whose
    values go unchanged into the problem's number of that name.
    """
    name = without_label(name)
    if name.startswith("spread."):
        return "spread"
    kind = name.rpartition(".")[2]
    has_a_range = kind in BY_NAME and BY_NAME[kind].range != FINITE
    is_own = has_a_range and not BY_NAME[kind].is_reserved and name not in built_in
    return f"The parameter {kind}" if is_own else kind
