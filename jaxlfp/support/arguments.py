"""Validation of what users pass, with errors that give the name, the value and the remedy."""

import math
import numbers
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .dual import Dual, as_array, level_of
from .errors import brief as brief
from .precision import float64_is_on
from .quantities import in_unit, plain
from .tracing import is_traced

Scalar = Float[Array, ""]


def unrounded(value: Any) -> AbstractContextManager[None]:
    """A context that keeps a concrete input in float64 even while JAX is in float32."""
    return jax.enable_x64(float64_is_on() or not is_traced(value))


def as_float(value: Any) -> Array:
    """The value as a JAX array of floats. A concrete one is converted without a compilation."""
    if level_of(value):
        return as_array(value, float)
    if is_traced(value):
        array = jnp.asarray(value)
        return array if array.dtype == jnp.float64 and not array.weak_type else array.astype(float)
    return jax.device_put(np.asarray(value, float))


def require_concrete(name: str, value: Any, remedy: str = "pass Python numbers") -> None:
    """Refuse a traced value for an argument that sets the shapes or the steps of a run."""
    if is_traced(value):
        raise TypeError(
            f"{name} is traced by jit, vmap or grad, but it must be known before compilation: "
            f"{remedy}."
        )


def positive(name: str, value: Any) -> float:
    """A setting of the discretisation as a float. It must be concrete, positive and finite."""
    require_concrete(name, value, "pass a Python number")
    if not is_real_scalar(value := plain(name, value)):
        raise TypeError(f"{name} = {brief(value)}, but it must be one positive number.")
    if not 0 < value < math.inf:
        raise ValueError(f"{name} = {value}, but it must be positive and finite.")
    return float(value)


def sorted_numbers(name: str, given: Any, kind: str) -> tuple[float, ...]:
    """One concrete number or a list of them, as a sorted tuple without repeats.

    `kind` is what an error calls them, such as "times".
    """
    require_concrete(name, given)
    given = plain(name, given)
    values = np.atleast_1d(np.asarray(given)) if is_real_scalar(given) else given
    is_list = isinstance(values, list | tuple | range | np.ndarray | jax.Array)
    if not (is_list and all(is_real_scalar(each) and np.isfinite(each) for each in values)):
        raise ValueError(
            f"{name} = {brief(given)}, but it must be a list of {kind}, such as [1.0, 2.5]."
        )
    return tuple(sorted({float(each) for each in values}))


def count(name: str, value: Any, least: int) -> int:
    """The value as an int. It must be a whole number of at least `least`."""
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} = {brief(value)}, but it must be a Python integer.")
    if int(value) < least:
        raise ValueError(f"{name} = {value}, but it must be at least {least}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """The value as a bool. It must be True or False, and not merely have a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} = {brief(value)}, but it must be True or False.")
    return bool(value)


def saves_f(save: Any) -> bool:
    """Whether this value of `save` asks for f."""
    if not isinstance(save, str) or save not in ("f", "density"):
        raise ValueError(f'save = {brief(save)}, but it must be "f" or "density".')
    return save == "f"


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Require an instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} = {brief(value)}, but it must be a {kind.__name__}, such as {example}."
        )


def real_array(name: str, value: Any) -> Array:
    """An array of real numbers, in float64 if it is concrete."""
    if isinstance(value, Dual):
        return as_array(value, float)
    if isinstance(value := plain(name, value), np.ma.MaskedArray):
        if masked := np.ma.count_masked(value):
            raise ValueError(f"{name} is masked at {masked} points. Give those a value.")
        value = value.data
    with unrounded(value):
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = None
        if array is None or jnp.iscomplexobj(array):
            raise TypeError(f"{name} = {brief(value)}, but it must hold real numbers.")
        return array.astype(float)


def saved_times(times: Any, start: float, unit: str = "") -> tuple[float, ...]:
    """The times as floats in `unit`. They must be finite, increasing, and not before `start`."""
    require_concrete("times", times, "pass a list or a NumPy array")
    times = in_unit("times", times, unit, "t")
    try:
        array: np.ndarray = np.atleast_1d(np.ma.asarray(times, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        raise TypeError(f"times = {brief(times)}, but it must be a list of numbers.") from None
    if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
        raise ValueError(f"times = {brief(times)}, but it must be a flat list of finite numbers.")
    if (np.diff(array) <= 0).any():
        raise ValueError(f"times = {brief(times)} must increase: sort them and drop repeats.")
    if array[0] < start:
        clock = " A continued solution keeps its clock: count from the start of the first run."
        raise ValueError(
            f"times = {brief(times)} begins before the initial state, at t = {start:g}."
            + (clock if start else "")
        )
    return tuple(array.tolist())


def is_real_scalar(value: Any) -> bool:
    """Whether this is one real number, traced or not."""
    if isinstance(value, jax.Array | np.ndarray | Dual):
        return value.ndim == 0 and np.dtype(value.dtype).kind in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
