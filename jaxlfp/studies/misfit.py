"""The residuals of a model against observations."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.interpolation import density_at_pairs
from ..support.precision import compiled
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .data_sets import DataSet

# A slope of which the amplitudes absorb all but this share is round-off.
_ABSORBED = 1e-10


class Misfit(eqx.Module):
    """(amplitude·model − data)/noise at each observation, as a function of the flat parameters.

    The amplitudes are linear, so they are solved for at each point and take no part in a search.
    This is the method of variable projection.

    Attributes:
        predictions, indices: for each data set, its model, and the parameters which that takes.
        groups: 1 where an observation has that amplitude, and 0 elsewhere.
    """

    predictions: list[Program]
    indices: list[np.ndarray]
    data: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "n amplitudes"]
    has_sigma: bool = eqx.field(static=True)

    def __init__(
        self, data_sets: Sequence[DataSet], coordinates: Coordinates, groups: np.ndarray
    ) -> None:
        self.predictions = [_prediction(each, coordinates) for each in data_sets]
        self.indices = [each.indices(coordinates) for each in data_sets]
        self.data = np.concatenate([each.data.density for each in data_sets])
        self.groups, self.has_sigma = groups, data_sets[0].data.sigma is not None
        if not self.has_sigma:
            # The residuals are then in units of the largest density, so that they have none.
            self.noise = np.full_like(self.data, np.abs(self.data).max() or 1.0)
        else:
            self.noise = np.concatenate([each.data.sigma for each in data_sets])

    def __call__(self, point: Array | Vector) -> Float[Array, " n"]:
        parts = zip(self.predictions, self.indices, strict=True)
        return self._scaled(jnp.concatenate([f(point[own]) for f, own in parts]) / self.noise)[0]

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
        """The residuals, their Jacobian in the parameters and amplitudes, and the amplitudes."""
        rows, values = [], []
        for predict, own in zip(self.predictions, self.indices, strict=True):
            jacobian, density = _linearise(predict, point[own])
            rows.append(np.zeros((len(point), len(density))))
            rows[-1][own] = np.asarray(jacobian).T
            values.append(density)
        slopes, model = np.hstack(rows) / self.noise, np.concatenate(values) / self.noise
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


def _prediction(data_set: DataSet, coordinates: Coordinates) -> Program:
    interpolation = data_set.interpolation
    points = data_set.data if interpolation is None else interpolation.nodes
    model = data_set.model.at_times(tuple(np.unique(points.t).tolist()))

    def predict(own: Array) -> Array:
        found = model.densities(data_set.named(coordinates, own))
        values = density_at_pairs(found, model.times, points)
        return values if interpolation is None else interpolation(values)

    return Program(predict, coordinates.start[data_set.indices(coordinates)])


def loss(residuals: Any) -> Any:
    """Half the mean square."""
    return (residuals**2).mean() / 2


@compiled
def _linearise(predict: Program, point: ArrayLike) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (predict(point),) * 2, has_aux=True)(point)
