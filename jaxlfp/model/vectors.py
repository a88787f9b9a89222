"""Positions, velocities and forces, which have two or three components in a plane or in space."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..support import arguments
from ..support.arrays import xp
from ..support.checks import Check
from ..support.quantities import plain
from ..support.special import max_abs
from ..support.tracing import is_traced
from .parameters import in_range, physical

AXES = ("x", "y", "z")


def is_vector(value: Any) -> bool:
    """Whether this is a sequence of two or three real numbers."""
    is_sequence = isinstance(value, tuple | list | np.ndarray | jax.Array)
    if not is_sequence or arguments.is_real_scalar(value) or getattr(value, "ndim", 1) != 1:
        return False
    return len(value) in (2, 3) and all(map(arguments.is_real_scalar, value))


def number_or_vector(name: str, value: Any) -> Any:
    """Validate one number, or each component of a vector, with `parameters.physical`.

    The components are kept as a tuple, so that a sweep can name each, as in "force.0".
    """
    if is_vector(value := plain(name, value)):
        return tuple(physical(name, component) for component in value)
    return physical(name, value)


def require_dimension(name: str, value: Any, ndim: int) -> None:
    """Refuse a vector that does not suit the grid. The number 0 suits any."""
    if isinstance(value, tuple) and len(value) != ndim:
        raise ValueError(
            f"{name} has {len(value)} components, but the grid has {ndim} "
            f"dimension{'s' * (ndim > 1)}. Give one component for each axis of the grid. A grid in "
            "two dimensions is written Grid((64, 64))."
        )
    if ndim > 1 and not isinstance(value, tuple) and not is_traced(value):
        _has_no_direction(name, float(value), ndim).require()


def as_vector(name: str, value: Any, ndim: int) -> tuple[Float[Array, " d"], list[Check]]:
    """The components in one array, and the checks on them. A single number must be 0."""
    if not isinstance(value, tuple):
        return arguments.as_float(np.zeros(ndim)), [_has_no_direction(name, value, ndim)]
    vector = xp.stack(value) if is_traced(value) else arguments.as_float(value)
    return vector, [in_range(name, max_abs(vector))]


def components(name: str, value: Any) -> dict[str, Any]:
    """{name: value} for a number, and for a vector its components under names such as force_x."""
    if not isinstance(value, tuple | list):
        return {name: value}
    return {f"{name}_{axis}": part for axis, part in zip(AXES, value, strict=False)}


def gathered(name: str, numbers: Mapping[str, Any]) -> Any:
    """The number or vector that `components` has stored under this name, or else None."""
    parts = tuple(numbers[key] for axis in AXES if (key := f"{name}_{axis}") in numbers)
    return parts or numbers.get(name)


def _has_no_direction(name: str, value: Any, ndim: int) -> Check:
    """The check that a single number in place of a vector is 0."""
    message = f"{name} = {{value:g}}, but in {ndim} dimensions it needs {ndim} components."
    return Check(value == 0, value, message, fatal=True)
