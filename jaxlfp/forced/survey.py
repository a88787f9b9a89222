"""A first look at a problem: whether its collisions are weak, and what panels it may need."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..integrals.panels import Panels
from ..support.arguments import Scalar
from ..support.precision import compiled
from ..support.special import largest, quotient, relative
from .cover import Posed

# Collisions are weak if the particles oscillate, or cross the longest wave, this many times faster.
_WEAK = 4
_TIMES = np.linspace(0, 1, 32)  # The force is looked at these shares of the way through the run.
_WIDTHS = np.geomspace(1 / 256, 1, 49)  # The widths of a panel that are tried, over the range.
# A panel is as wide as it may be when its last coefficients reach this share of the mass. It then
# follows exp(−iξv) up to a speed of about this many over its width.
_TAIL, _PHASE = 1e-7, 18.0
_WIDTHS_OF_A_LAW = 5  # Nearly all particles are within so many widths.


class Survey(NamedTuple):
    """What the initial state and the force show.

    Attributes:
        panels: about how many even panels the estimated range needs.
        has_cusp: f̂ is not smooth at ξ = 0, or the jumps will make it so.
    """

    is_weak: Bool[Array, ""]
    panels: Scalar
    has_cusp: Bool[Array, ""]


@compiled
def survey(posed: Posed) -> Survey:
    """Look at a problem."""
    equation, grid, start = posed.equation, posed.grid, posed.start
    extent, duration, k = posed.extent(1.0), posed.end - start.time, math.pi / grid.lx
    # All but the first of these panels keep clear of any cusp.
    widths = extent * np.append(1 / 64, _WIDTHS)
    starts = widths * np.append(0, np.full(len(_WIDTHS), 1 / 4))
    tried = Panels(jnp.stack([starts, starts + widths], axis=1))
    values = start.state(tried.nodes.reshape(1, -1)).reshape(-1, len(widths), tried.order)
    density = values[:, 0, 0]
    tails = relative(largest(tried.coefficients(values)[..., -2:], axis=(0, 2)), largest(density))
    first_speed = _PHASE / jnp.where(tails[1:] > _TAIL, widths[1:], extent).min()

    if equation.field is None:
        force = jnp.zeros((1, 1))
    else:
        times = start.time + duration * _TIMES
        force = equation.field.for_each(lambda t: equation.force(t, density, grid), times)
    swing = jnp.ptp(force, axis=-1).max() / 2
    strength = getattr(equation.field, "strength", None)
    plasma = 0.0 if strength is None else jnp.abs(strength) * largest(grid.from_modes(density))
    oscillation = jnp.sqrt(jnp.maximum(k * swing, plasma) / equation.delta)
    crossing = k * first_speed / _WIDTHS_OF_A_LAW * equation.eps / equation.delta * (grid.nx > 1)
    is_weak = jnp.maximum(oscillation, crossing) * equation.collision_time >= _WEAK

    # A particle gains speed by falling through the potential, and from the mean force.
    fallen = jnp.minimum(jnp.sqrt(4 * swing / k * equation.delta), swing * duration)
    pushed = largest(force.mean(-1)) * jnp.minimum(duration, equation.collision_time)
    scattered = _WIDTHS_OF_A_LAW * equation.spread(duration)
    random_speed = jnp.maximum(first_speed, scattered)
    speed = jnp.hypot(random_speed, fallen / equation.eps) + pushed / equation.eps
    has_cusp = (tails[0] > _TAIL / 100) | ((equation.noise > 0) & (equation.s < 1))
    return Survey(is_weak, quotient(extent * speed, _PHASE), has_cusp)
