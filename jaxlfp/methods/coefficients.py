"""A problem's terms as functions of x, for the methods that choose their own points."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..integrals.cells import Cells
from ..integrals.rules import nearest_weights
from ..model.boundaries import Names
from ..model.grid import Grid, centres
from ..model.noise import Noise
from ..model.problem import Problem
from ..model.sampling import FINE_POINTS, broadcast, evaluate
from ..model.scan import SCAN_INTERVALS, OfX, Scan, scan_function
from ..support.arguments import as_float
from ..support.arrays import Numbers, gather, xp
from ..support.checks import Check
from ..support.host import detach, on_host
from ..support.program import values_only
from ..support.special import max_abs, safe_divide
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


def law_at(problem: Problem, x: Any) -> Noise:
    """The noise, with its strengths at these positions."""
    brownian = _of_x("brownian(x)", problem.brownian, x) if problem.has("brownian") else None
    law = on_host(problem.medium).law
    return dataclasses.replace(law, strength=noise_at(problem, x), brownian=brownian)


def loss_at(problem: Problem, x: Any) -> Any:
    """λ at these positions."""
    return _of_x("loss(x)", problem.loss, x)


def force_at(problem: Problem, x: Any) -> Any:
    """E at these positions."""
    given: Any = problem.force
    return _of_x("force(t, x)", eqx.Partial(given, as_float(0.0)) if callable(given) else given, x)


def coefficients_of_x(problem: Problem, speed: Any) -> dict[str, OfX]:
    """The coefficients as functions of x, with the friction taken at this speed."""
    return {
        "friction": lambda x: friction_at(problem, x, speed[None])[..., 0],
        "force": functools.partial(force_at, problem),
        "noise": functools.partial(noise_at, problem),
        "brownian": functools.partial(_of_x, "brownian(x)", problem.brownian),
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
    return xp.einsum("xn,xn...->x...", weights, gather(table, nearest))


def finite(name: str, values: Numbers) -> Check:
    """Whether all these samples of a term are numbers."""
    message = (
        f"{name} is NaN or infinite somewhere. It must be finite at every velocity and in the "
        "whole domain, which at an open end goes far beyond the window."
    )
    return Check(max_abs(values) < np.inf, 0, message, fatal=True)


FARTHEST = 2.0**20
"""At an open end, a function is scanned out to this many times lx."""


def past_the_ends(u: np.ndarray, ends: Names) -> np.ndarray:
    """Positions past the open ends, in units of lx, whose logarithms are even in u on [−1, 1]."""
    if ends[0] == ends[1] == "open":
        return np.copysign(np.exp(np.log(FARTHEST) * abs(u)), u)
    sign = 1 if ends[1] == "open" else -1
    return sign * np.exp(np.log(FARTHEST) * (1 + sign * u) / 2) if "open" in ends else u[:0]


def _scan_outside(
    function: OfX, lx: float, ends: Names, breakpoints: Sequence[float], intervals: int, size: Any
) -> Scan:
    """A scan past the open ends, which is adaptive only where a first look finds fine structure."""

    def mapped(u: np.ndarray) -> Any:
        values = function(lx * past_the_ends(u, ends))
        return xp.nan_to_num(values, posinf=0.0, neginf=0.0)

    scan, sides = Scan.of_samples(mapped(centres(FINE_POINTS, 1.0))), ends.count("open")
    if not is_traced(scan):
        rows = mapped(centres(8 * sides * FINE_POINTS, 1.0)).reshape(sides, -1)
        named = [at / lx for at in breakpoints if abs(at) > lx]
        if named or (abs(np.diff(rows, 4)) > 1e-11 * (abs(rows[:, 2:-2]) + size)).any():
            u = np.linspace(-1, 1, SCAN_INTERVALS)
            places = np.interp(named, past_the_ends(u, ends), u).tolist()
            scan = scan_function(mapped, 1.0, places, intervals)
    x, jumps = (past_the_ends(u, ends) for u in (scan.x, scan.jumps[scan.jumps != 0]))
    weights = scan.weights * abs(x) * np.log(FARTHEST) * sides / 2
    return scan._replace(x=x, weights=weights, jumps=jumps)


class Variation(NamedTuple):
    """One term as a function of x, without derivatives.

    Attributes:
        scan: a quadrature rule that resolves it, with its values. Past an open end it has only the
            thin features of a coefficient. For traced values it is just the midpoint rule.
        intervals: how finely it is sampled at first.
        is_table: it is interpolated from an array, and so has no structure between its samples.
        is_release: it is the profile of a release, which is integrated past an open end too.
    """

    name: str
    function: OfX
    scan: Scan
    intervals: int
    is_table: bool
    is_release: bool

    @staticmethod
    def of(
        name: str,
        term: OfX,
        lx: float,
        ends: Names,
        breakpoints: Sequence[float],
        intervals: int,
        is_table: bool = False,
        is_release: bool = False,
    ) -> "Variation":
        """Sample a term, which may be traced."""

        @values_only()
        def function(x: np.ndarray) -> Any:
            return detach(term(x))

        scan = Scan.of_samples(function(centres(FINE_POINTS, lx)))
        if not (is_table or is_traced(scan)):
            scan = scan_function(function, lx, breakpoints, intervals)
        if "open" in ends and not is_table:
            outer = _scan_outside(function, lx, ends, breakpoints, intervals, max_abs(scan.values))
            kept = outer.is_thin | is_release
            order = np.argsort(np.append(scan.x, outer.x[kept]))
            x, weights, is_thin = (np.append(scan[k], outer[k][kept])[order] for k in (0, 1, 3))
            values = xp.append(scan.values, outer.values[kept])[order]
            scan = Scan(x, weights, values, is_thin, np.append(scan.jumps, outer.jumps))
        return Variation(name, function, scan, intervals, is_table, is_release)

    @property
    def is_scanned(self) -> bool:
        """Whether its values were known, so that its jumps and thin features have been found."""
        return not is_traced(self.scan.values)

    def is_resolved(self, cells: Cells, lx: float, tolerance: float) -> Check:
        """Whether the nodes of these cells give ∫|term|."""
        x, (places, weights, values, *_) = cells.x.ravel(), self.scan
        reach = FARTHEST if self.is_release and not self.is_table else 1.0
        at_nodes = self.function(xp.clip(x, -reach * lx, reach * lx))
        at_nodes = xp.nan_to_num(abs(at_nodes), posinf=0.0) * (abs(x) < reach * lx)
        sizes = abs(values) * weights * (abs(places) < reach)
        # Jumps between the samples of a traced term leave its integral uncertain.
        integral, uncertainty = (
            sizes.sum(),
            0.0 if self.is_scanned else abs(xp.diff(sizes)).sum() / 2,
        )
        if not (self.is_scanned or self.is_table):
            # A function that needs a NumPy x is left out, for that is too large to compile in.
            with contextlib.suppress(TypeError):
                dense = lx * (
                    (2 * jnp.arange(self.intervals, dtype=float) + 1) / self.intervals - 1
                )
                dense, outside = jnp.abs(self.function(dense)), sizes * (abs(places) > 1)
                integral = 2 * dense.mean() + outside.sum()
                uncertainty = abs(jnp.diff(dense)).mean() + outside.max()
        error = abs(at_nodes @ cells.weights.ravel() / lx - integral)
        message = (
            f"{self.name} has a jump or a thin feature that the method's cells do not "
            "resolve: they miss {value:.1e} of its integral."
        )
        return Check(
            ~(error > uncertainty + tolerance * integral), safe_divide(error, integral), message
        )
