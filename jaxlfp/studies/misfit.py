"""The residuals of a model against observations."""

import copy
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..model.interpolation import density_at_pairs
from ..support.arrays import xp
from ..support.compilation import compiled
from ..support.program import Program
from . import clipping
from .coordinates import Coordinates, Vector
from .data_sets import DataSet

Form = Literal["absolute", "relative", "log"]

# A slope of which the linear terms absorb all but this share is round-off.
_ABSORBED = 1e-10
_RIDGE = 1e-14
_LEAST_RATIO = 1e-12  # Of the model to a datum. Below it their logarithms count as level.
_MOST_ITERATIONS = 60


class Linearised(NamedTuple):
    """The misfit at a point, for all the observations, with the best linear terms.

    Attributes:
        jacobian: in the parameters, then the amplitudes, and then the backgrounds.
        model, prediction: the density without the linear terms, and with them.
        weights: the derivative of each residual in its prediction.
    """

    residuals: np.ndarray
    jacobian: np.ndarray
    amplitudes: np.ndarray
    levels: np.ndarray
    model: np.ndarray
    prediction: np.ndarray
    weights: np.ndarray


class Misfit(eqx.Module):
    """The residuals of amplitude·model + background, as a function of the flat parameters.

    The amplitudes and the backgrounds are linear, so they are solved for at each point and take no
    part in a search. This is the method of variable projection.

    Attributes:
        predictions, indices: for each data set, its model, and the parameters which that takes.
        noise: each residual is in units of it.
        is_kept: false for an outlier, which takes no part in the fit.
        clipped: the standard deviation of noise that was cut off at 0, or else 0.
        groups, constants: 1 where an observation has that amplitude or background, else 0.
        bounds: the lowest and the highest background.
    """

    predictions: list[Program]
    indices: list[np.ndarray]
    data: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, " n"]
    is_kept: Bool[np.ndarray, " n"]
    clipped: Float[np.ndarray, " n"]
    groups: Float[np.ndarray, "n amplitudes"]
    constants: Float[np.ndarray, "n backgrounds"]
    bounds: Float[np.ndarray, "2 backgrounds"]
    form: Form = eqx.field(static=True)

    def __init__(self, data_sets: Sequence[DataSet], coordinates: Coordinates, form: Form) -> None:
        self.predictions = [_prediction(each, coordinates) for each in data_sets]
        self.indices = [each.indices(coordinates) for each in data_sets]
        self.data, self.form = np.concatenate([each.data.density for each in data_sets]), form
        if data_sets[0].data.sigma is not None:
            self.noise = np.concatenate([each.data.sigma for each in data_sets])
        else:  # Absolute residuals are in units of the largest density, so that they have none.
            largest = np.abs(self.data).max() if form == "absolute" else 1.0
            self.noise = np.full_like(self.data, largest or 1.0)
        self.is_kept, self.bounds = np.ones(len(self.data), bool), np.zeros((2, 0))
        self.clipped = np.zeros(len(self.data))
        self.groups = self.constants = np.zeros((len(self.data), 0))

    def changed(self, **fields: np.ndarray) -> "Misfit":
        """A copy with other weights or linear terms, which compiles nothing."""
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    def __call__(self, point: Array | Vector) -> Float[Array, " n"]:
        """The residuals in the absolute form, where JAX can differentiate them."""
        parts = zip(self.predictions, self.indices, strict=True)
        model, weights = (
            jnp.concatenate([f(point[own]) for f, own in parts]),
            self.is_kept / self.noise,
        )
        return weights * (self._best(model, self.data, weights)[0] - self.data)

    def linearised(self, point: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residuals, and the part of their Jacobian that the linear terms cannot absorb.

        The last array has the size of the model on the data of each amplitude.
        """
        found = self.at(point)
        own, shapes, constants = np.split(
            found.jacobian * self.is_kept[:, None],
            len(point) + np.array([0, len(found.amplitudes)]),
            1,
        )
        constants = constants[:, (self.bounds[0] < found.levels) & (found.levels < self.bounds[1])]
        rest = _orthogonal_to(shapes, own - constants @ _best_levels(constants, shapes, own))
        matters = ~(np.linalg.norm(rest, axis=0) < _ABSORBED * np.linalg.norm(own, axis=0))
        return found.residuals * self.is_kept, rest * matters, np.linalg.norm(shapes, axis=0)

    def at(self, point: Vector) -> Linearised:
        """The misfit at a point. Unless it is absolute, its linear terms take a few steps."""
        rows, values = [], []
        for predict, own in zip(self.predictions, self.indices, strict=True):
            jacobian, density = _linearise(predict, point[own])
            rows.append(np.zeros((len(point), len(density))))
            rows[-1][own] = np.asarray(jacobian).T
            values.append(density)
        model, target = np.concatenate(values), self.data
        weights = self._compared(self.data)[1]
        is_linear = self.form == "absolute" and not self.clipped.any()
        for _ in range(1 if is_linear else _MOST_ITERATIONS):
            prediction, factors, amplitudes, levels = self._best(
                model, target, weights * self.is_kept
            )
            before, (residuals, weights) = weights, self._compared(prediction)
            target = prediction - residuals / np.where(weights > 0, weights, np.inf)
            if np.allclose(weights, before, rtol=1e-11, atol=0):
                break
        columns = (factors * np.hstack(rows)).T, self.groups * model[:, None], self.constants
        jacobian = weights[:, None] * np.hstack(columns)
        return Linearised(residuals, jacobian, amplitudes, levels, model, prediction, weights)

    def log_stretch(self, prediction: np.ndarray) -> np.ndarray:
        """ln |d residual/d datum|, which turns a density of the residuals into one of the data."""
        if self.form == "absolute":
            return -np.log(self.noise)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(self._compared(prediction)[1] * prediction / self.data)

    def _compared(self, prediction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives in the prediction."""
        if self.form == "absolute":
            mean, slope = clipping.expected(prediction, self.clipped)
            return (mean - self.data) / self.noise, slope / self.noise
        own = np.maximum(prediction, _LEAST_RATIO * self.data)
        if self.form == "log":
            return np.log(own / self.data) / self.noise, (own == prediction) / own / self.noise
        mean = (own + self.data) / 2
        return (own - self.data) / mean / self.noise, self.data / mean**2 / self.noise

    def _best(self, model: Any, data: Any, weights: Any) -> tuple[Any, Any, Any, Any]:
        """The prediction, the factor on each point, and the best amplitudes and backgrounds."""
        own, data = weights * model, weights * data
        constants, shapes = weights[:, None] * self.constants, self.groups * own[:, None]
        levels = _best_levels(
            constants, shapes, data if self.groups.size else data - own, self.bounds
        )
        squares = own**2 @ self.groups
        amplitudes = (own * (data - constants @ levels)) @ self.groups / (squares + (squares == 0))
        factors = self.groups @ amplitudes if self.groups.size else 1.0
        return factors * model + self.constants @ levels, factors, amplitudes, levels


def _best_levels(constants: Any, shapes: Any, values: Any, bounds: Any = None) -> Any:
    """The backgrounds that fit these values best, beside any multiples of the `shapes`."""
    if not constants.size:
        return np.zeros((0, *values.shape[1:]))
    rest = _orthogonal_to(shapes, constants)
    # A flat model cannot be told from a background, and the ridge keeps that case finite.
    ridge = _RIDGE * constants.T @ constants + 1e-300 * np.eye(constants.shape[1])
    matrix, right = rest.T @ rest + ridge, rest.T @ values
    levels = xp.linalg.solve(matrix, right)
    # Several are coupled only by a common amplitude, so Jacobi's iteration converges quickly.
    for _ in range(0 if bounds is None else 1 if len(levels) == 1 else 30):
        levels = xp.clip(levels + (right - matrix @ levels) / matrix.diagonal(), *bounds)
    return levels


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
