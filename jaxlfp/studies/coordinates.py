"""Named parameters as one flat vector, and the map that keeps them in range."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import arguments

Vector = Float[Array, " p"]
_POSITIVE = ("eps", "gamma", "width")
_NEAR_ONE = 0.999


class Coordinates(eqx.Module):
    """An optimiser sees logit s, the log of what is positive, and the rest over their start."""

    start: Vector
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    def __init__(self, start: Mapping[str, Any]) -> None:
        if not start:
            raise ValueError('free is empty, but it must name a parameter, such as ["s"].')
        values = {name: np.array(arguments.real_array(name, v)) for name, v in start.items()}
        for name, value in values.items():
            kind = name.rpartition(".")[2]
            for number in value.ravel():
                arguments.physical(kind, number)
            if kind in _POSITIVE and not value.all():
                raise ValueError(f"{name} = 0, but a fit must start it above 0.")
            if name == "s":  # At s = 1 its logit is infinite, and would never move.
                values[name] = np.minimum(value, 0.99)
        self.start = jnp.asarray(np.concatenate([value.ravel() for value in values.values()]))
        self.shapes = tuple((name, value.shape) for name, value in values.items())

    def named(self, vector: Any) -> dict[str, Any]:
        """Split a flat vector by name."""
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        return {
            name: vector[end - math.prod(shape) : end].reshape(shape)
            for (name, shape), end in zip(self.shapes, ends, strict=True)
        }

    def constrained(self, free: Vector) -> Vector:
        """From the optimiser's coordinates to the parameters."""
        positive = self._among(_POSITIVE)
        others = jnp.where(positive, jnp.exp(jnp.where(positive, free, 0.0)), free * self._units)
        return jnp.where(self._among(("s",)), jax.nn.sigmoid(free), others)

    def unconstrained(self, point: Vector) -> Vector:
        """The inverse of `constrained`."""
        others = jnp.where(self._among(_POSITIVE), jnp.log(point), point / self._units)
        return jnp.where(self._among(("s",)), jax.scipy.special.logit(point), others)

    def mirrored(self, point: Vector) -> Vector | None:
        """(1 − s, 1/ε), if both are free and ε is near enough to 1 to make it a second minimum."""
        values = self.named(point)
        if "s" not in values or not 0.01 < values.get("eps", 0.0) < 100:
            return None
        values |= {"s": jnp.clip(1 - values["s"], 0.1, 0.9), "eps": 1 / values["eps"]}
        return jnp.concatenate([value.ravel() for value in values.values()])

    def sizes(self, point: Vector) -> Vector:
        """The scale against which each standard error counts as large."""
        others = jnp.where(self._among(_POSITIVE), point, jnp.maximum(abs(point), self._units))
        return jnp.where(self._among(("s",)), 0.5, others)

    def at_bound(self, point: Vector) -> Bool[Array, " p"]:
        """Where s has run up against 1."""
        return (point > _NEAR_ONE) & self._among(("s",))

    @property
    def _units(self) -> Vector:
        return jnp.where(self.start == 0, 1.0, jnp.abs(self.start))

    def _among(self, kinds: tuple[str, ...]) -> np.ndarray:
        flags = [name.rpartition(".")[2] in kinds for name, _ in self.shapes]
        return np.repeat(flags, [math.prod(shape) for _, shape in self.shapes])
