"""A solution in a few lines of text."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from ..support.tracing import is_traced

if TYPE_CHECKING:
    from .solution import Solution


def as_text(solution: "Solution") -> str:
    """Its method, times and grid and, unless it is traced or one of a batch, its main numbers."""
    s = solution.s
    has_numbers = eqx.is_array(s) and not is_traced(solution) and s.ndim == 0
    heading = f"Solution by {solution.method}"
    if not has_numbers:
        return "\n  ".join([heading, *_layout(solution)])
    lines = [f"{heading} for {solution.describe()}", *_layout(solution), *_numbers(solution)]
    return "\n  ".join(lines)


def _layout(solution: "Solution") -> Iterator[str]:
    grid, times, units = solution.grid, solution.times, solution.units
    span = f"{len(times)} times from {times[0]:g} to " if len(times) > 1 else ""
    last = _with_unit(f"{times[-1]:g}", units.t)
    yield "t: the steady state" if solution.is_steady else f"t: {span}{last}"

    unbounded = "the open line" if grid.ndim == 1 else "open space"
    window = {"periodic": "", "open": f", a window on {unbounded}"}.get(
        str(solution.boundary), ", with the ends {} and {}".format(*solution.ends)
    )
    domain = " × ".join(f"[{-axis.lx:g}, {axis.lx:g})" for axis in grid.axes)
    yield f"x: {' × '.join(map(str, grid.shape))} cells on {_with_unit(domain, units.x)}{window}"
    if solution.f is not None:
        middle = _with_unit(f"[{-grid.lv:g}, {grid.lv:g}]", units.v)
        yield f"v: {grid.nv} nodes, half of them in {middle}"

    arrays = {name: getattr(solution, name) for name in ("density", "f", "eta", "E", "flux")}
    yield "holds: " + ", ".join(f"{name} {a.shape}" for name, a in arrays.items() if a is not None)


def _numbers(solution: "Solution") -> Iterator[str]:
    if solution.time_error is not None and solution.steps:
        error = np.asarray(solution.time_error).max()
        yield f"steps: {solution.steps}, with an error below {error:.1e}"
    if solution.error is not None:
        yield f"error: below {np.asarray(solution.error).max():.1e}"
    if (count := solution.state.particle_count()) is not None:
        yield (
            f"particles: {count:,} in {solution.steps} steps, with a standard "
            f"error of up to {np.asarray(solution.density_error).max():.1e} in the density"
        )
    if solution.escaped is not None:
        left, right = np.asarray(solution.escaped)[-1]
        yield f"escaped: {left:.5g} on the left, {right:.5g} on the right"
    if solution.exit_time is not None:
        yield _with_unit(f"mean exit time: {solution.exit_time:.5g}", solution.units.t)


def _with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".rstrip()
