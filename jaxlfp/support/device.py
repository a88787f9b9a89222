"""The device that JAX computes on, and choices that depend on its kind."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def all_devices() -> list[Any]:
    """The devices over which work may be spread: those that `jax.default_device` names, or all."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.devices(chosen)


def default_device() -> Any:
    """The device on which this process puts a new array."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_a_cpu() -> bool:
    """Whether the default device is a CPU. A trace may yet be compiled for another."""
    return default_device().platform == "cpu"


def by_platform(on_a_cpu: Callable[..., T], on_an_accelerator: Callable[..., T], *args: Any) -> T:
    """One of two equivalent functions of `args`, chosen when the program is compiled.

    A trace does not know its platform, so both are traced.
    """
    return jax.lax.platform_dependent(*args, cpu=on_a_cpu, default=on_an_accelerator)
