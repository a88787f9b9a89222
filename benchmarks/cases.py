"""The initial states of Xu and Wang's examples."""

import jax.numpy as jnp
import numpy as np


def sine(x, v):
    """For lx = π."""
    return (1 + jnp.sin(x)) * jnp.exp(-(v**2)) / np.sqrt(np.pi)


def gaussian(x, v):
    """For lx = 5."""
    return jnp.exp(-15 * x**2 - v**2) / np.sqrt(np.pi)


def wave(x, v):
    """The forced case, for lx = π."""
    return (1 + jnp.sin(x) / 2) * jnp.exp(-(v**2)) / np.sqrt(np.pi)


def trap(t, x):
    """The force of the forced case."""
    return -jnp.sin(x)
