"""A problem's terms as functions of x, for the methods that choose their own points."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrals.cells import Cells
from ..integrals.rules import nearest_weights
from ..model.grid import Grid, centres
from ..model.problem import Problem
from ..model.sampling import FINE_POINTS, broadcast, evaluate
from ..model.scan import SCAN_INTERVALS, OfX, Scan, scan_function
from ..support.arguments import as_float
from ..support.checks import Check
from ..support.host import Numbers, detach, numpy_for, on_host
from ..support.special import max_abs, relative
from ..support.tracing import is_traced


def sampled_term(name: str, given: Any, *points: Any) -> Any:
    """The values of a term, given as a number or a function, at points that broadcast."""
    if callable(given):
        return on_host(evaluate(name, given, *points))
    return on_host(given) + np.zeros(np.broadcast_shapes(*(axis.shape for axis in points)))


def friction_at(problem: Problem, x: Any, v: Any) -> Any:
    """ν for every pair of these positions and velocities."""
    values = sampled_term("friction(x, v)", problem.friction, x.reshape(-1, 1), v[None])
    return values.reshape(*x.shape, -1)


def noise_at(problem: Problem, x: Any) -> Any:
    """D at these positions."""
    return _of_x("noise(x)", problem.noise, x)


def loss_at(problem: Problem, x: Any) -> Any:
    """λ at these positions."""
    return _of_x("loss(x)", problem.loss, x)


def force_at(problem: Problem, x: Any) -> Any:
    """E at these positions."""
    given: Any = problem.force
    return _of_x(
        "force(t, x)", (lambda x: given(as_float(0.0), x)) if callable(given) else given, x
    )


def coefficients_of_x(problem: Problem, speed: Any) -> dict[str, OfX]:
    """The four coefficients as functions of x, with the friction taken at this speed."""
    return {
        "friction": lambda x: friction_at(problem, x, speed[None])[..., 0],
        "force": functools.partial(force_at, problem),
        "noise": functools.partial(noise_at, problem),
        "loss": functools.partial(loss_at, problem),
    }


def _of_x(name: str, given: Any, x: Any) -> Any:
    return sampled_term(name, 0.0 if given is None else given, x.ravel()).reshape(x.shape)


def density_function(given: Any, grid: Grid) -> Callable[[Numbers], Numbers]:
    """A profile's density as a function of x. It is given as a number, a function or an array."""
    if callable(given) or not np.ndim(given):
        return functools.partial(sampled_term, "density", given)
    table = on_host(broadcast("density", given, (grid.nx,)))
    return functools.partial(interpolated_in_x, table, grid)


def interpolated_in_x(table: Numbers, grid: Grid, x: Numbers) -> Numbers:
    """Interpolate a table, which has a row for each cell of the grid, to these positions."""
    nearest, weights = nearest_weights((x + grid.lx) / grid.dx - 0.5, grid.nx)
    xp = numpy_for(table, weights)
    return xp.einsum("xn,xn...->x...", weights, xp.asarray(table)[nearest])


def finite(name: str, values: Numbers) -> Check:
    """Whether all these samples of a term are numbers."""
    message = (
        f"{name} is NaN or infinite somewhere. It must be finite at every velocity and in the "
        "whole domain, which at an open end goes far beyond the window."
    )
    return Check(max_abs(values) < np.inf, 0, message, fatal=True)


class Variation(NamedTuple):
    """One term as a function of x on [−lx, lx], without derivatives.

    Attributes:
        samples: its values at `FINE_POINTS` even points across the window.
        scan: a quadrature rule that resolves it, with its values, or None if it is traced.
        is_table: it is interpolated from an array, and so has no structure between its samples.
    """

    name: str
    function: OfX
    samples: np.ndarray | Array
    scan: Scan | None
    is_table: bool

    @staticmethod
    def of(
        name: str, term: OfX, lx: float, breakpoints: Sequence[float], is_table: bool = False
    ) -> "Variation":
        """Sample a term, which may be traced."""

        def function(x: np.ndarray) -> np.ndarray | Array:
            return detach(term(x))

        samples, found = function(centres(FINE_POINTS, lx)), None
        if not is_traced(samples):
            found = (
                Scan.of_samples(np.asarray(samples))
                if is_table
                else scan_function(function, lx, breakpoints)
            )
        return Variation(name, function, samples, found, is_table)

    @property
    def values(self) -> np.ndarray | Array:
        """The best samples that there are, from the left end of the window to the right."""
        return self.samples if self.scan is None else self.scan.values

    def is_resolved(self, cells: Cells, lx: float, tolerance: float) -> Check:
        """Whether the nodes of these cells give ∫|term| over the window."""
        x = cells.x.ravel()
        at_nodes = abs(self.function(numpy_for(x).clip(x, -lx, lx))) * (abs(x) < lx)
        integral, uncertainty = self._integral(lx)
        error = abs(at_nodes @ cells.weights.ravel() / lx - integral)
        message = (
            f"{self.name} has a jump or a thin feature that the method's cells do not "
            f"resolve: they miss {{value:.1e}} of its integral."
        )
        return Check(
            ~(error > uncertainty + tolerance * integral), relative(error, integral), message
        )

    def _integral(self, lx: float) -> tuple[float | Array, float | Array]:
        """∫|term| dx/lx, and a bound on the error of that from jumps between the samples."""
        if self.scan is not None:
            return abs(self.scan.values) @ self.scan.weights, 0.0
        sizes = jnp.abs(self.samples)
        if not self.is_table:
            try:
                x = lx * ((2 * jnp.arange(SCAN_INTERVALS, dtype=float) + 1) / SCAN_INTERVALS - 1)
                sizes = jnp.abs(self.function(x))
            except TypeError:  # The function needs a NumPy x, which is too large to compile in.
                pass
        return 2 * sizes.mean(), abs(jnp.diff(sizes)).mean()
