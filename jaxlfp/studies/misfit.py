"""The residuals of a model against observations."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.grid import Grid
from ..model.observations import Observations
from ..support.precision import compiled
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .model import Model


class Misfit(eqx.Module):
    """(model − data)/noise at each observation, as a function of the flat parameters."""

    predict: Program
    data: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]

    def __init__(self, model: Model, coordinates: Coordinates, observations: Observations) -> None:
        rows = np.searchsorted(model.times, observations.t)

        def predict(point: Array) -> Array:
            density = model(coordinates.named(point)).density
            return _at_points(model.grid, density, rows, observations.x)

        self.predict = Program(predict, coordinates.start)
        self.data = observations.density
        # Without sigma the residuals are in units of the largest density, so that they have none.
        peak = np.full_like(self.data, np.abs(self.data).max() or 1.0)
        self.noise = peak if observations.sigma is None else observations.sigma

    def __call__(self, point: ArrayLike) -> Float[Array, " n"]:
        return (self.predict(point) - self.data) / self.noise

    def linearised(self, point: Vector) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian."""
        jacobian, residuals = _linearise(self, point)
        return np.asarray(residuals), np.asarray(jacobian)


def loss(residuals: Any) -> Any:
    """Half the mean square."""
    return (residuals**2).mean() / 2


@compiled
def _at_points(grid: Grid, density: Array, rows: ArrayLike, x: ArrayLike) -> Array:
    return (grid.waves(jnp.asarray(x)) * grid.to_modes(density.T).T[rows]).real.sum(-1)


@compiled
def _linearise(misfit: Misfit, point: ArrayLike) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (misfit(point),) * 2, has_aux=True)(point)
