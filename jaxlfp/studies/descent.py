"""The least-squares objective, and its minimisation with optax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..grid import Grid
from ..observations import Observations
from ..precision import compiled
from ..progress import progress_bar
from ..solution import Solution
from .coordinates import Coordinates
from .model import Model

# The density stops depending on ε at both extremes, and a long first guess can strand a fit there.
LBFGS = optax.chain(
    optax.scale_by_lbfgs(),
    optax.clip_by_global_norm(0.5),
    optax.scale(-1.0),
    optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
)


class Misfit(eqx.Module):
    """The residuals of a model against observations, each divided by its noise."""

    model: Model
    coordinates: Coordinates
    rows: np.ndarray
    observations: Observations
    noise: np.ndarray

    def compare(self, solution: Solution) -> Float[Array, " n"]:
        return _residuals(solution.grid, solution.density, self.rows, self.observations, self.noise)

    def __call__(self, point: Array) -> Float[Array, " n"]:
        return self.compare(self.model(self.coordinates.named(point)))

    def loss(self, free: Array) -> Array:
        return jnp.mean(self(self.coordinates.constrained(free)) ** 2) / 2


@compiled
def _residuals(grid: Grid, density: Array, rows: Any, data: Observations, noise: Any) -> Array:
    modes = grid.to_modes(density.T).T[rows]
    return ((grid.waves(jnp.asarray(data.x)) * modes).real.sum(-1) - data.density) / noise


@compiled
def linearise(misfit: Misfit, point: Array) -> tuple[Array, Array]:
    """The residuals and their Jacobian."""
    return jax.jacfwd(lambda point: (misfit(point),) * 2, has_aux=True)(point)[::-1]


def descend(
    misfit: Misfit,
    start: Array,
    linearised: tuple[Array, Array],
    optimizer: optax.GradientTransformation,
    max_steps: int,
    progress: bool | None,
) -> tuple[Array, np.ndarray]:
    """The best point found, and the loss after each step."""
    coordinates, (residuals, jacobian) = misfit.coordinates, linearised
    free = best = coordinates.unconstrained(start)
    slope = jax.vjp(coordinates.constrained, free)[1](residuals @ jacobian / len(residuals))[0]
    state, loss = optimizer.init(free), jnp.mean(residuals**2) / 2
    losses, stalled = [float(loss)], 0
    with progress_bar(None, "steps", progress) as bar:
        while len(losses) <= max_steps and stalled < 2 and np.isfinite(losses[-1]):
            free, state, loss, slope = _step(misfit, optimizer, free, state, loss, slope)
            best = free if loss <= min(losses) else best
            stalled = stalled + 1 if abs(losses[-1] - loss) <= 1e-10 * loss + 1e-24 else 0
            losses.append(float(loss))
            bar.set_postfix_str(f"loss {losses[-1]:.4g}", refresh=False)
            bar.update()
    return coordinates.constrained(best), np.array(losses)


@compiled
def _step(
    misfit: Misfit, optimizer: Any, free: Array, state: Any, loss: Array, slope: Array
) -> tuple[Array, Any, Array, Array]:
    updates, state = optax.with_extra_args_support(optimizer).update(
        slope, state, free, value=loss, grad=slope, value_fn=lambda free: misfit.loss(free)
    )
    free = free + updates
    # A line search has already evaluated the new point.
    if isinstance(
        last := state[-1] if type(state) is tuple else state, optax.ScaleByZoomLinesearchState
    ):
        return free, state, last.value, last.grad
    return free, state, *jax.value_and_grad(lambda free: misfit.loss(free))(free)
