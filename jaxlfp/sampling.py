"""Calling users' functions on a grid, and judging the samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import real_array
from .checks import Check, is_traced
from .grid import Grid, centres
from .special import relative

# Samples this far from the cell centres, in cells, expose waves that the grid aliases.
_OFFSET = 0.381966
# Past this many lv, a formula such as cosh(v)·exp(−v²) may overflow although its value is 0.
_FAR = 8.0


def positions(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The cell centres, and the points beside them that `resolved_in_x` compares with."""
    x = centres(grid.nx, grid.lx)
    return x, x + _OFFSET * grid.dx


def broadcast(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, as a real array of this shape."""
    values = real_array(name, values)
    try:
        return jnp.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but it must broadcast to {shape}. Give one value "
            "for each point of the grid."
        ) from None


def sample(
    function: Callable[..., Any], x: np.ndarray, v: np.ndarray, grid: Grid
) -> Float[Array, "nx n"]:
    """function(x, v) for a column x and a row v."""

    def evaluate(x: np.ndarray, v: Array) -> Array:
        values = function(jnp.asarray(x[:, None]), v)
        return broadcast("initial(x, v)", values, (len(x), v.size))

    row = jnp.asarray(v[None])
    values = evaluate(x, row)
    if not is_traced(values):
        return values
    # An overflow in the far tail, as in 1/cosh(v), would turn every gradient into NaN. It shows in
    # the slope, and those velocities are then left out. A few x are enough to find them.
    slopes = jax.jvp(lambda v: evaluate(x, v), (row,), (jnp.ones_like(row),))[1]
    broken = (~jnp.isfinite(jax.lax.stop_gradient(slopes[:: max(1, len(x) // 3)]))).any(0)
    broken &= np.abs(v) > _FAR * grid.lv
    return jnp.where(broken, jnp.nan, evaluate(x, jnp.where(broken, grid.lv, row)))


def without_overflow(
    values: Float[Array, "nx n"], v: np.ndarray, grid: Grid
) -> Float[Array, "nx n"]:
    """Set NaN and infinity to 0 in a far tail that has decayed before it reaches them."""

    def repaired(values: Array) -> Array:
        finite = jnp.isfinite(values)
        sizes = jnp.where(finite, jnp.abs(jax.lax.stop_gradient(values)), 0.0).max(0)
        alive = jnp.where(sizes > 1e-30 * sizes.max(), np.abs(v), 0.0).max()
        dead = jnp.where(finite.all(0) & (np.abs(v) > alive), np.abs(v), jnp.inf).min()
        return jnp.where(finite | (np.abs(v) <= jnp.maximum(dead, _FAR * grid.lv)), values, 0.0)

    return jax.lax.cond(jnp.isfinite(values.sum()), lambda values: values, repaired, values)


def finite(values: Array) -> Check:
    """Whether every sample of the initial state is a number."""
    message = "initial is NaN or infinite somewhere. It must be finite for every x and v."
    return Check(jnp.isfinite(values.sum()), 0, message, fatal=True)


def aliasing(on: Float[Array, "nx n"], off: Float[Array, "nx n"] | None, grid: Grid) -> Array:
    """The relative error of interpolation in x: measured at `off`, or else the last modes."""
    if grid.nx == 1:
        return jnp.zeros(())
    modes = grid.to_modes(on)
    if off is None:
        miss = modes[-2 if grid.nx >= 8 else -1 :]
    else:
        shift = np.exp(1j * _OFFSET * grid.dx * grid.wavenumbers)[:, None]
        miss = grid.from_modes(shift * modes) - off
    return relative(jnp.abs(miss).max(), jnp.abs(on).max())


def resolved_in_x(on: Array, off: Array | None, grid: Grid, tolerance: float) -> Check:
    """Whether nx resolves the initial state."""
    error = aliasing(on, off, grid)
    return Check(
        error <= tolerance,
        error,
        f"nx = {grid.nx} resolves the initial state only to {{value:.1e}}. Raise nx, or raise lx "
        "if the state has not decayed at the ends of the periodic domain.",
    )
