"""References for walls at ±1: a table, an expansion and particles. None uses the solver."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh_tridiagonal

from .particles import stable

# Absorbing walls, from `bump`. Each row has s, ε, whether the medium is `tilted`, the share that
# survives to t = 0.8, ρ(0.8, 0.05) and the mean exit time. They are from a separate NumPy solver
# with SDIRK steps, and are good to about 3e-5. At s = 1 `brownian_exit_time` finds them 6e-5 high.
TABLE = [
    (0.3, 0.3, False, 0.64829, 0.35483, 1.48175),
    (0.6, 0.3, False, 0.62410, 0.26252, 1.39000),
    (0.75, 0.01, False, 0.32638, 0.14910, 0.71407),
    (1.0, 0.3, False, 0.45592, 0.18104, 0.97213),
    (0.75, 0.5, True, 0.78469, 0.35462, 2.49775),
]
TILTED = {"force": lambda t, x: 0.4 - 1.5 * x, "friction": lambda x, v: 1 + jnp.sin(2 * x) / 2}


def bump(x, v):
    return jnp.exp(-8 * (x - 0.2) ** 2 - v**2) / jnp.sqrt(jnp.pi)


def brownian_exit_time(eps):
    """The mean exit time from `bump` at s = 1, extrapolated from expansions in Hermite's modes."""
    sizes = np.array([50, 100, 200, 400])
    times = [_with_hermite_modes(eps, size) for size in sizes]
    return np.linalg.solve(sizes[:, None] ** -np.array([0, 1.5, 2, 2.5]), times)[0]


def _with_hermite_modes(eps, size):
    """εv ∂x T − v ∂v T + ∂v² T = −ε² at Gauss's nodes in v, solved exactly in x."""
    v, modes = eigh_tridiagonal(np.zeros(size), np.sqrt(np.arange(1.0, size)))
    modes *= np.sign(modes[-1]) * (-1.0) ** np.arange(size - 1, -1, -1)
    rates, shapes = np.linalg.eig((modes.T * np.arange(size)) @ modes / v[:, None])
    decaying, root = np.argsort(-rates.real)[: size // 2 - 1], modes[0]
    rates, shapes = rates[decaying].real / eps, shapes[:, decaying].real

    def homogeneous(x):
        layers = shapes * np.exp(rates * (x - 1)) + shapes[::-1] * np.exp(-rates * (x + 1))
        return np.column_stack([root, layers])

    def particular(x):
        return -root * (x + eps * v) ** 2 / 2

    weights = np.linalg.solve(homogeneous(1.0)[v > 0], -particular(1.0)[v > 0])
    nodes, masses = np.polynomial.legendre.leggauss(300)
    start = root * np.sqrt(2) * np.exp(-(v**2) / 2)
    times = [start @ (homogeneous(x) @ weights + particular(x)) for x in nodes]
    return np.average(times, weights=masses * np.exp(-8 * (nodes - 0.2) ** 2))


@partial(jax.jit, static_argnames=("steps", "cubic", "thermal"))
def between_walls(key, x, v, s, t, steps, cubic=0.0, thermal=None):
    """The positions at time t, for ε = 1 and the friction 1 + cubic·v².

    A particle stays behind the wall that has absorbed it. With `thermal`, the left wall sends it
    back with that width.
    """
    dt = t / steps

    def glide(key, x, v):
        """Half a step of the exact flow without noise."""
        after = v * jnp.exp(-dt / 2) / jnp.sqrt(1 - cubic * v**2 * jnp.expm1(-dt))
        moved = v - after
        if cubic:
            moved = (jnp.arctan(cubic**0.5 * v) - jnp.arctan(cubic**0.5 * after)) / cubic**0.5
        x = jnp.where(abs(x) < 1, x + moved, x)
        if thermal is None:
            return x, after
        # The flux from a half Gaussian has Rayleigh's law.
        emitted = thermal * jnp.sqrt(2 * jax.random.exponential(key, x.shape))
        hits = x <= -1
        return jnp.where(hits, -1 + emitted * dt / 4, x), jnp.where(hits, emitted, after)

    def step(index, state):
        first, second, third = jax.random.split(jax.random.fold_in(key, index), 3)
        x, v = glide(first, *state)
        return glide(third, x, v + dt ** (0.5 / s) * stable(second, s, x.size))

    return jax.lax.fori_loop(0, steps, step, (x, v))[0]


@partial(jax.jit, static_argnames="lanes")
def exit_times(key, s, eps, dt, lanes, each):
    """The sums of the exit times and of their squares, and the number of steps of the loop.

    Each lane releases so many particles in turn, at rest at x = 0. The step is that of
    `particles.simulate`, which holds for every ε.
    """
    h = dt / eps ** (2 * s)
    spread = (-jnp.expm1(-2 * s * h) / (2 * s)) ** (0.5 / s)

    def step(state):
        index, x, v, age, done, sums = state
        jump = stable(jax.random.fold_in(key, index), s, lanes)
        after = v * jnp.exp(-h) + spread * jump
        x, age = x + dt ** (0.5 / s) * jump - eps * (after - v), age + dt
        is_out = abs(x) > 1
        counted = jnp.where(is_out & (done < each), age - dt / 2, 0.0)
        x, after, age = (jnp.where(is_out, 0.0, z) for z in (x, after, age))
        sums += jnp.stack([counted.sum(), (counted**2).sum()])
        return index + 1, x, after, age, done + is_out.astype(int), sums

    zeros = jnp.zeros(lanes)
    start = 0, zeros, zeros, zeros, jnp.zeros(lanes, int), jnp.zeros(2)
    steps, *_, sums = jax.lax.while_loop(lambda state: (state[4] < each).any(), step, start)
    return sums, steps
