"""Named parameters as one flat vector, with the range of each."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..model.grid import Grid
from ..support import arguments

Vector = Float[np.ndarray, " p"]

# These are scales, which a search changes by factors.
_POSITIVE = ("eps", "gamma", "width")
_LOWEST_S = 0.01
_NEAR_A_BOUND = 1e-3


class Coordinates:
    """The free parameters of a fit, flattened in the order of their names.

    Attributes:
        start, lower, upper: where each begins, and the range that it must stay in.
        is_scale: it is positive, and is searched in its logarithm.
    """

    def __init__(self, start: Mapping[str, Any]) -> None:
        if not start:
            raise ValueError('free is empty, but it must name a parameter, such as ["s"].')
        values = {name: np.array(arguments.real_array(name, v)) for name, v in start.items()}
        for name, value in values.items():
            for number in value.ravel():
                arguments.physical(_kind(name), number)
            if _kind(name) in _POSITIVE and not value.all():
                raise ValueError(f"{name} = 0, but a fit must start it above 0.")
        self.shapes = {name: value.shape for name, value in values.items()}
        self.start = self.flat(values)
        self.is_scale, is_s = self.among(*_POSITIVE), self.among("s")
        lowest_s = np.minimum(self.start, _LOWEST_S)
        self.lower = np.select([self.is_scale, is_s], [0.0, lowest_s], -np.inf)
        self.upper = np.where(is_s, 1.0, np.inf)

    def flat(self, values: Mapping[str, Any]) -> Vector:
        """Join values by name into one vector."""
        return np.concatenate([np.ravel(values[name]) for name in self.shapes])

    def named(self, vector: Any) -> dict[str, Any]:
        """The inverse of `flat`."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        return {
            name: vector[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self.shapes.items(), ends, strict=True)
        }

    def among(self, *kinds: str) -> Bool[np.ndarray, " p"]:
        """Where the last part of the name is one of these."""
        return self.flat({n: np.full(shape, _kind(n) in kinds) for n, shape in self.shapes.items()})

    def mirrored(self, point: Vector) -> Vector | None:
        """(1 − s, 1/ε), if both are free and ε is near enough to 1 to make it a second minimum."""
        values = self.named(point)
        if "s" not in values or not 0.01 < values.get("eps", 0.0) < 100:
            return None
        values |= {"s": np.clip(1 - values["s"], 0.1, 0.9), "eps": 1 / values["eps"]}
        return np.clip(self.flat(values), self.lower, self.upper)

    def sizes(self, point: Vector, influence: Vector, grid: Grid) -> Vector:
        """The scale against which each standard error counts as large.

        A parameter that starts at 0 shows nothing of its unit. Unless it is a velocity, it is
        measured by its `influence`: the change in it that would move the density by its own size.
        """
        unit = np.where(self.among("drift", "drifts"), grid.lv, influence)
        unit = np.where(self.start == 0, unit, np.abs(self.start))
        return np.select(
            [self.among("s"), self.is_scale], [0.5, point], np.maximum(abs(point), unit)
        )

    def at_bound(self, point: Vector) -> Bool[np.ndarray, " p"]:
        """Where s has run up against 1."""
        return (point > 1 - _NEAR_A_BOUND) & self.among("s")


def _kind(name: str) -> str:
    return name.rpartition(".")[2]
