"""The residuals of a model against observations."""

from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.interpolation import density_at_pairs
from ..model.observations import Observations
from ..support.precision import compiled
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .model import Model

Amplitude = Literal["common", "each"] | None

# A slope of which the amplitudes absorb all but this share is round-off.
_ABSORBED = 1e-10


class Misfit(eqx.Module):
    """(amplitude·model − data)/noise at each observation, as a function of the flat parameters.

    The amplitudes are linear, so they are solved for at each point and take no part in a search.

    Attributes:
        groups: 1 where an observation has that amplitude, and 0 elsewhere.
    """

    predict: Program
    data: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "n amplitudes"]

    def __init__(
        self,
        model: Model,
        coordinates: Coordinates,
        observations: Observations,
        amplitude: Amplitude,
    ) -> None:
        def predict(point: Array) -> Array:
            found = model.densities(coordinates.named(point))
            return density_at_pairs(found, model.times, observations)

        self.predict = Program(predict, coordinates.start)
        self.data = observations.density
        # Without sigma the residuals are in units of the largest density, so that they have none.
        peak = np.full_like(self.data, np.abs(self.data).max() or 1.0)
        self.noise = peak if observations.sigma is None else observations.sigma
        if amplitude == "each":
            self.groups = (observations.t[:, None] == np.array(model.times)).astype(float)
        else:
            self.groups = np.ones((len(self.data), int(amplitude == "common")))

    def __call__(self, point: ArrayLike) -> Float[Array, " n"]:
        return self._scaled(self.predict(point) / self.noise)[0]

    def linearised(self, point: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the part of their Jacobian that the amplitudes cannot absorb.

        The last array has the size of the model on the data of each amplitude.
        """
        residuals, jacobian, _ = self.with_amplitudes(point)
        own, shapes = np.split(jacobian, [len(point)], axis=1)
        squares = (shapes**2).sum(0)
        rest = own - shapes @ (shapes.T @ own / (squares + (squares == 0))[:, None])
        matters = ~(np.linalg.norm(rest, axis=0) < _ABSORBED * np.linalg.norm(own, axis=0))
        return residuals, rest * matters, np.sqrt(squares)

    def with_amplitudes(self, point: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, their Jacobian in the parameters and then the amplitudes, and those."""
        slopes, model = (np.asarray(z).T / self.noise for z in _linearise(self.predict, point))
        residuals, factors, amplitudes = self._scaled(model)
        return (
            residuals,
            np.hstack([(factors * slopes).T, self.groups * model[:, None]]),
            amplitudes,
        )

    def _scaled(self, model: Any) -> tuple[Any, Any, Any]:
        """The residuals, each one's factor and the best amplitudes, in NumPy or in JAX."""
        data = self.data / self.noise
        squares = model**2 @ self.groups
        amplitudes = (model * data) @ self.groups / (squares + (squares == 0))
        factors = self.groups @ amplitudes if self.groups.size else 1.0
        return factors * model - data, factors, amplitudes


def loss(residuals: Any) -> Any:
    """Half the mean square."""
    return (residuals**2).mean() / 2


@compiled
def _linearise(predict: Program, point: ArrayLike) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (predict(point),) * 2, has_aux=True)(point)
