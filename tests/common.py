"""Cases and small helpers that several test files use."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.cases import gaussian, sine

__all__ = ["gaussian", "sine"]

ROOT = Path(__file__).parents[1]
SMALL = lfp.Grid(8, 128)

# ρ(1, x) = 1 + A sin x for the `sine` state, by quadrature along characteristics.
AMPLITUDES = {
    (0.25, 1.0): 0.5066925300918,
    (0.25, 0.1): 0.4426610924469,
    (0.25, 1e-5): 0.3685940808303,
    (0.5, 1.0): 0.6263953602164,
    (0.5, 0.1): 0.4055527559111,
    (0.5, 1e-5): 0.3678831199751,
    (0.8, 1.0): 0.7213900656500,
    (0.8, 0.1): 0.3794108822999,
    (0.8, 1e-5): 0.3678794460487,
}

inaccurate = pytest.mark.filterwarnings("ignore::jaxlfp.AccuracyWarning")
smoke = pytest.mark.smoke
thorough = pytest.mark.thorough


def cases(quick, more):
    """Parameters of which the `more` run only with `-m thorough`."""
    rows = (row if isinstance(row, tuple) else (row,) for row in more)
    return [*quick, *(pytest.param(*row, marks=thorough) for row in rows)]


def maxwellian(x, v):
    return jnp.exp(-(v**2))


def amplitude(solution):
    return 2 * np.mean(np.asarray(solution.density[-1]) * np.sin(solution.x))


def distance(a, b):
    """The largest difference, relative to the largest value of b."""
    return np.abs(np.asarray(a) - np.asarray(b)).max() / np.abs(b).max()


def extrapolated_slope(function, at, step, one_sided=False):
    """A derivative by differences of fourth order, which if `one_sided` use only lower values."""
    if one_sided:
        weights = dict(enumerate(np.array([25, -48, 36, -16, 3]) / 12))
    else:
        weights = {-2: -1 / 12, -1: 8 / 12, 1: -8 / 12, 2: 1 / 12}
    return sum(w * np.asarray(function(at - n * step)) for n, w in weights.items()) / step


def orders(errors):
    """The orders of convergence, for errors at steps that halve."""
    errors = np.abs(errors)
    return np.log2(errors[:-1] / errors[1:])
