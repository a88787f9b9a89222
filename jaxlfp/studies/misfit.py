"""The residuals of a model against observations."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..model.interpolation import density_at_pairs
from ..support.arrays import xp
from ..support.compilation import compiled
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .data_sets import DataSet

# A slope of which the linear terms absorb all but this share is round-off.
_ABSORBED = 1e-10
_RIDGE = 1e-14


class Misfit(eqx.Module):
    """(amplitude·model + background − data)/noise, as a function of the flat parameters.

    The amplitudes and the backgrounds are linear, so they are solved for at each point and take no
    part in a search. This is the method of variable projection.

    Attributes:
        predictions, indices: for each data set, its model, and the parameters which that takes.
        groups: 1 where an observation has that amplitude, and 0 elsewhere.
        constants: 1/noise where an observation has that background, and 0 elsewhere.
    """

    predictions: list[Program]
    indices: list[np.ndarray]
    data: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "n amplitudes"]
    constants: Float[np.ndarray, "n backgrounds"]
    has_sigma: bool = eqx.field(static=True)

    def __init__(
        self,
        data_sets: Sequence[DataSet],
        coordinates: Coordinates,
        groups: np.ndarray,
        backgrounds: np.ndarray,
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
        self.constants = backgrounds / self.noise[:, None]

    def __call__(self, point: Array | Vector) -> Float[Array, " n"]:
        parts = zip(self.predictions, self.indices, strict=True)
        return self._scaled(jnp.concatenate([f(point[own]) for f, own in parts]) / self.noise)[0]

    def linearised(self, point: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the part of their Jacobian that the linear terms cannot absorb.

        The last array has the size of the model on the data of each amplitude.
        """
        residuals, jacobian, amplitudes, _ = self.with_linear_terms(point)
        own, shapes, constants = np.split(jacobian, len(point) + np.array([0, len(amplitudes)]), 1)
        rest = _orthogonal_to(shapes, own - constants @ self._best_levels(shapes, own))
        matters = ~(np.linalg.norm(rest, axis=0) < _ABSORBED * np.linalg.norm(own, axis=0))
        return residuals, rest * matters, np.linalg.norm(shapes, axis=0)

    def with_linear_terms(
        self, point: Vector
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, their Jacobian, and the best amplitudes and backgrounds.

        The Jacobian is in the parameters, then the amplitudes, and then the backgrounds.
        """
        rows, values = [], []
        for predict, own in zip(self.predictions, self.indices, strict=True):
            jacobian, density = _linearise(predict, point[own])
            rows.append(np.zeros((len(point), len(density))))
            rows[-1][own] = np.asarray(jacobian).T
            values.append(density)
        slopes, model = np.hstack(rows) / self.noise, np.concatenate(values) / self.noise
        residuals, factors, amplitudes, levels = self._scaled(model)
        columns = (factors * slopes).T, self.groups * model[:, None], self.constants
        return residuals, np.hstack(columns), amplitudes, levels

    def _scaled(self, model: Any) -> tuple[Any, Any, Any, Any]:
        """The residuals, the factor on each, and the best amplitudes and backgrounds."""
        data = self.data / self.noise
        unexplained = data if self.groups.size else data - model
        levels = self._best_levels(self.groups * model[:, None], unexplained)
        data = data - self.constants @ levels
        squares = model**2 @ self.groups
        amplitudes = (model * data) @ self.groups / (squares + (squares == 0))
        factors = self.groups @ amplitudes if self.groups.size else 1.0
        return factors * model - data, factors, amplitudes, levels

    def _best_levels(self, shapes: Any, values: Any) -> Any:
        """The backgrounds that fit these values best, beside any multiples of the `shapes`."""
        if not self.constants.size:
            return np.zeros((0, *values.shape[1:]))
        rest = _orthogonal_to(shapes, self.constants)
        # A flat model cannot be told from a background, and the ridge keeps that case finite.
        ridge = _RIDGE * self.constants.T @ self.constants
        return xp.linalg.solve(rest.T @ rest + ridge, rest.T @ values)


def _orthogonal_to(shapes: Any, columns: Any) -> Any:
    """The columns without their parts along the `shapes`, which are orthogonal to each other."""
    squares = (shapes**2).sum(0)
    return columns - shapes @ (shapes.T @ columns / (squares + (squares == 0))[:, None])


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
