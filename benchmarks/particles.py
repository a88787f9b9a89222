"""A seeded particle simulation in JAX. It shares no code with the solver.

    ε^{2s} dx = ε v dt,    dv = (E/ε − v/ε^{2s}) dt + dL/ε,

where L is the stable process with ⟨exp(iξL_t)⟩ = exp(−t|ξ|^{2s}).
"""

from functools import partial

import jax
import jax.numpy as jnp


def stable(key, s, count):
    """Samples with the transform exp(−|ξ|^{2s}), by the method of Chambers, Mallows and Stuck."""
    first, second = jax.random.split(key)
    angle = jax.random.uniform(first, (count,), minval=-jnp.pi / 2, maxval=jnp.pi / 2)
    wait, alpha = jax.random.exponential(second, (count,)), 2 * s
    logs = (1 - alpha) * jnp.log(jnp.cos((1 - alpha) * angle) / wait) - jnp.log(jnp.cos(angle))
    return jnp.sin(alpha * angle) * jnp.exp(logs / alpha)


def draw(key, count, density, lx):
    """Positions from a density on [−lx, lx), and velocities from exp(−v²)/√π."""
    first, second = jax.random.split(key)
    edges = jnp.linspace(-lx, lx, 8193)
    total = jnp.append(0.0, jnp.cumsum(density((edges[1:] + edges[:-1]) / 2)))
    x = jnp.interp(jax.random.uniform(first, (count,)) * total[-1], total, edges)
    return x, jax.random.normal(second, (count,)) / jnp.sqrt(2.0)


@partial(jax.jit, static_argnames=("steps", "force"))
def simulate(key, x, v, s, eps, t, steps, force=None):
    """Move particles to time t. The positions are not wrapped, so a force must be periodic.

    The friction cancels in x + εv, which is a plain Lévy flight. Both it and v take increments of
    the exact size, so the scheme holds for every ε. The force acts in two half kicks.
    """
    dt = t / steps
    h = dt / eps ** (2 * s)
    spread = (-jnp.expm1(-2 * s * h) / (2 * s)) ** (0.5 / s)

    def kick(time, x, v):
        return v if force is None else v + force(time, x) * dt / (2 * eps)

    def step(index, state):
        x, v = state
        jump = stable(jax.random.fold_in(key, index), s, x.size)
        v = kick(index * dt, x, v)
        after = v * jnp.exp(-h) + spread * jump
        x += dt ** (0.5 / s) * jump - eps * (after - v)
        return x, kick((index + 1) * dt, x, after)

    return jax.lax.fori_loop(0, steps, step, (x, v))


def density(x, grid, modes):
    """The density of mean 1 on the grid, from its first Fourier modes."""
    k = jnp.pi / grid.lx * jnp.arange(1.0, modes + 1)
    cos, sin = jax.lax.map(lambda k: (jnp.cos(k * x).mean(), jnp.sin(k * x).mean()), k)
    phase = grid.x[:, None] * k
    return 1 + 2 * (jnp.cos(phase) @ cos + jnp.sin(phase) @ sin)
