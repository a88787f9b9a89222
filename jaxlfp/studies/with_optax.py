"""Least squares with any optax optimiser."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..support.compilation import compiled, standard_rules
from ..support.program import Program
from .coordinates import Coordinates, Vector
from .misfit import Misfit, loss
from .search import Record

# The density stops depending on ε at both extremes, and a long first guess can strand a fit there.
LBFGS = optax.chain(
    optax.scale_by_lbfgs(),
    optax.clip_by_global_norm(0.5),
    optax.scale(-1.0),
    optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"),
)
# On a bound the map below is flat, so a start there moves inside by this share of the range.
_MARGIN = 0.01
# Two steps in a row that change the loss by less than this share, or this amount, end the search.
_NO_GAIN, _ROUND_OFF = 1e-10, 1e-24


class _Unbounded(eqx.Module):
    """The map from the optimiser's coordinates, which may be any numbers of order 1.

    They are the logit between two bounds, the logarithm of the distance from one, and otherwise
    the parameter over its `unit`.
    """

    lower: Vector
    upper: Vector
    unit: Vector

    def __call__(self, free: Array) -> Array:
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0.0), jnp.where(has_upper, self.upper, 0.0)
        distance = jnp.exp(jnp.where(has_lower ^ has_upper, free, 0.0))
        return jnp.select(
            [has_lower & has_upper, has_lower, has_upper],
            [lower + (upper - lower) * jax.nn.sigmoid(free), lower + distance, upper - distance],
            free * self.unit,
        )

    def inverse(self, point: Vector) -> Vector:
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        with np.errstate(invalid="ignore"):
            share = np.clip((point - self.lower) / (self.upper - self.lower), _MARGIN, 1 - _MARGIN)
            distance = np.minimum(point - self.lower, self.upper - point)
        distance = np.where(distance > 0, distance, _MARGIN * self.unit)
        return np.select(
            [has_lower & has_upper, has_lower | has_upper],
            [np.log(share / (1 - share)), np.log(distance)],
            point / self.unit,
        )


@dataclasses.dataclass(frozen=True)
class _Optimizer:
    """An optimiser that is compared by what it computes. Each call to optax makes new functions."""

    key: Hashable
    update: Callable[..., Any] = dataclasses.field(compare=False)

    @staticmethod
    def of(optimizer: optax.GradientTransformation, free: Array, state: Any) -> "_Optimizer":
        update = optax.with_extra_args_support(optimizer).update

        def on_a_sum(free: Array, state: Any) -> Any:
            return update(free, state, free, value=free.sum(), grad=free, value_fn=jnp.sum)

        with standard_rules():
            return _Optimizer(Program(on_a_sum, free, state).key, update)


def descend(
    optimizer: optax.GradientTransformation,
    misfit: Misfit,
    coordinates: Coordinates,
    start: Vector,
    record: Record,
) -> None:
    """Search from `start` until the loss stalls."""
    residuals, jacobian, _ = misfit.linearised(start)
    # A unit is the start itself, or the change that could explain the whole misfit if that is more.
    norms = np.linalg.norm(jacobian, axis=0)
    unit = np.maximum(np.abs(start), np.linalg.norm(residuals) / np.where(norms > 0, norms, np.inf))
    to_point = _Unbounded(coordinates.lower, coordinates.upper, np.where(unit > 0, unit, 1.0))

    free = jnp.asarray(to_point.inverse(start))
    point, pull_back = jax.vjp(to_point, free)
    residuals, jacobian, _ = misfit.linearised(np.asarray(point))
    value, (slope,) = jnp.asarray(loss(residuals)), pull_back(residuals @ jacobian / len(residuals))
    state, stalled = optimizer.init(free), 0
    rule = _Optimizer.of(optimizer, free, state)
    record(np.asarray(point), float(value))
    while stalled < 2 and np.isfinite(before := float(value)):
        free, point, state, value, slope = _step(misfit, to_point, rule, free, state, value, slope)
        stalled = stalled + 1 if abs(before - float(value)) <= _NO_GAIN * before + _ROUND_OFF else 0
        record(np.asarray(point), float(value))


@compiled
def _step(
    misfit: Misfit,
    to_point: _Unbounded,
    optimizer: _Optimizer,
    free: Array,
    state: Any,
    value: Array,
    slope: Array,
) -> tuple[Array, Array, Any, Array, Array]:
    def objective(free: Array) -> Array:
        return loss(misfit(to_point(free)))

    updates, state = optimizer.update(
        slope, state, free, value=value, grad=slope, value_fn=objective
    )
    free = free + updates
    last = state[-1] if type(state) is tuple else state
    if isinstance(last, optax.ScaleByZoomLinesearchState):  # It has evaluated the new point.
        return free, to_point(free), state, last.value, last.grad
    return free, to_point(free), state, *jax.value_and_grad(objective)(free)
