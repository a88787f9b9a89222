"""A problem's coefficients at any points, whether they are numbers or functions."""

from typing import Any

import numpy as np

from ..model.problem import Problem
from ..model.sampling import evaluate
from ..support.arguments import as_float
from ..support.host import on_host


def sample(name: str, given: Any, *points: Any) -> Any:
    """A number or a function at points that broadcast."""
    if callable(given):
        return on_host(evaluate(name, given, *points))
    return on_host(given) + np.zeros(np.broadcast_shapes(*(axis.shape for axis in points)))


def friction(problem: Problem, x: Any, v: Any) -> Any:
    """ν for every pair of these positions and velocities."""
    values = sample("friction(x, v)", problem.friction, x.reshape(-1, 1), v[None])
    return values.reshape(*x.shape, -1)


def noise(problem: Problem, x: Any) -> Any:
    """D at these positions."""
    return _of_x("noise(x)", problem.noise, x)


def loss(problem: Problem, x: Any) -> Any:
    """λ at these positions."""
    return _of_x("loss(x)", problem.loss, x)


def force(problem: Problem, x: Any) -> Any:
    """E at these positions."""
    given: Any = problem.force
    return _of_x(
        "force(t, x)", (lambda x: given(as_float(0.0), x)) if callable(given) else given, x
    )


def _of_x(name: str, given: Any, x: Any) -> Any:
    return sample(name, 0.0 if given is None else given, x.ravel()).reshape(x.shape)
