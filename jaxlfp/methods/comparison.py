"""The comparison of two runs between walls, which estimates the error of the finer one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..model.grid import centres, velocities
from ..support.arrays import Numbers, xp
from ..support.checks import Check
from ..support.special import max_abs, safe_divide
from .releases import SampledProblem

MASSES, DENSITY, F, FLUX = "the escaped mass", "the density", "f", "the flux"
Errors = dict[str, Any]
"""The relative errors at each time, under the names that a message gives them."""

COMPARED_POINTS = 128
"""Two runs are compared at this many points across the window, among others."""
NEARLY_EMPTY = 0.01
"""Once the mass is e⁻ⁿ times this share of the first, errors may be n times as large."""

_UNDERFLOW = 1e-250  # A smaller share of the mass may have lost its digits.


class Snapshots(NamedTuple):
    """What one run gives at each of its times.

    Attributes:
        state: a `CellState` with all the times. It may be None if there is a `value`.
        last: the values at the last time with every velocity, if the state has only their sum.
        flux: at the nodes of `state.cells.richer`, from a method that has it.
        value: the mean exit time, the law of exits, or in the limit the flux at the user's points.
        shortened: the same run with a cruder evolution in time, if that comes for free.
        durations: for each time, how long particles have had to cross a barrier. It is 0 if the
            result does not depend on their doing so.
    """

    state: Any
    escape_rate: Any
    last: Any = None
    flux: Any = None
    value: Any = None
    shortened: "Snapshots | None" = None
    checks: Sequence[Check] = ()
    durations: Any = None

    def flux_at(self, x: Numbers) -> Any:
        """The flux at these positions."""
        return self.state.cells.richer.evaluate(self.flux, x)


class Comparison:
    """Compares a run with others: on the user's grid, at evenly spaced points, and at its nodes.

    The density is singular at a wall, a jump and a point source. Only the user's own points are
    judged within lx/128 of the first two, and within `clearance` of the third. A flux is
    negligible if it empties the window far more slowly than the `crossing_rate`.

    Attributes:
        is_judged: for each of the points `x`, of which the nodes are the last.
        size: for each time, the peak of the density in the window.
        scale: for each time and point, the size against which an error counts.
        f_size: for each time, the peak of f, or None if f is not compared.
        survival: for each time, the share of the mass that is left, or 1 if more is added.
    """

    def __init__(
        self,
        run: Snapshots,
        sampled: SampledProblem,
        elapsed: Any,
        clearance: Any,
        with_f: bool = False,
        crossing_rate: Any = 0.0,
    ) -> None:
        state, grid, lx = run.state, sampled.grid, sampled.grid.lx
        self.run, self.elapsed, self.lx, cells = run, elapsed, lx, state.cells
        own, self.crossing_rate = state.compared_nodes, crossing_rate
        self.even = np.append(centres(grid.nx, lx), centres(COMPARED_POINTS, lx))
        self.x = x = xp.append(self.even, cells.x[:, own])
        self.density = cells.evaluate(state.nodal_density, x)

        walls, apart = np.array([-lx, lx])[state.is_wall], 0.99 * lx / COMPARED_POINTS
        is_clear = (abs(x[:, None] - np.append(walls, lx * sampled.jumps)) > apart).all(-1)
        sources = xp.array([*sampled.point_sources, np.inf])
        from_a_source = abs(x[:, None] - sources).min(-1)
        self.is_exempt = (abs(x) > lx) | (from_a_source < clearance)
        self.is_judged = (is_clear & ~self.is_exempt) | (np.arange(len(x)) < grid.nx)

        shares = cells.element.weights[own] / cells.element.weights[own].sum()
        widths = xp.append(0 * self.even, cells.widths[:, None] * shares)
        self.weights = widths * ~self.is_exempt / (2 * lx)
        self.inside = abs(state.nodal_density * cells.weights).sum((-2, -1)) + abs(state.beyond)
        self.total = self.inside + abs(state.escaped).sum(-1) + abs(state.content.gone[:, 2])
        self.least = _UNDERFLOW * self.total
        is_fed = state.first_mass is None
        self.survival = xp.where(is_fed | (self.total == 0), 1.0, self.inside / self.total)

        sizes, is_regular = abs(self.density), is_clear & (from_a_source > apart)
        overall = max_abs(sizes * is_regular, axis=-1)
        self.size = xp.max(
            xp.stack(
                [
                    max_abs(sizes * (is_regular & (abs(x) < lx)), axis=-1),
                    sizes @ self.weights,
                    NEARLY_EMPTY * overall,
                    self.least / lx,
                ]
            ),
            axis=0,
        )
        # Where all the mass is next to a singularity, its geometric mean stands for the peak.
        masses = sizes * self.weights
        typical = safe_divide((masses * xp.log(sizes + 1e-300)).sum(-1), masses.sum(-1))
        typical = xp.where(masses.any(-1), xp.exp(typical), 0.0)
        least = xp.where(abs(x) > lx, overall[:, None], typical[:, None])
        self.scale = xp.maximum(xp.maximum(self.size[:, None], least), sizes)

        self.f_size = None
        if with_f:
            self.v = xp.append(velocities(grid.nv, grid.lv), state.ordinates.velocities())
            self.f = state.f_on(self.even, self.v)
            at_the_points = max_abs(self.density[:, : len(self.even)], axis=-1)
            at_the_peak = xp.maximum(safe_divide(self.size, at_the_points), 1.0)
            self.f_size = xp.maximum(max_abs(self.f, axis=(-2, -1)) * at_the_peak, self.least)

    @property
    def leeway(self) -> Any:
        """The factor by which an error may grow late in a decay, whose rate meets the tolerance."""
        return xp.maximum(xp.log(NEARLY_EMPTY / xp.maximum(self.survival, _UNDERFLOW)), 1.0)

    def differences(self, other: Snapshots) -> Errors:
        """The relative differences from another run, over the `leeway`."""
        run, state = self.run, self.run.state
        change = self._change(other)
        density = xp.maximum(
            max_abs(safe_divide(change * self.is_judged, self.scale), axis=-1),
            safe_divide(change @ self.weights, self.size),
        )
        masses = safe_divide(max_abs(state.escaped - other.state.escaped, axis=-1), self.total)
        if np.isfinite(self.elapsed).all() or state.is_wall.all():  # Otherwise it may be infinite.
            in_the_mass = abs(state.mass() - other.state.mass())
            masses = xp.maximum(masses, safe_divide(in_the_mass, self.total))
            density = xp.maximum(density, safe_divide(in_the_mass, self.inside + self.least))
        if state.first_mass is not None:  # Very long times lose some mass to round-off.
            held = state.mass() + state.escaped.sum(-1) + state.content.gone[:, 2]
            masses = xp.maximum(masses, safe_divide(abs(held - state.first_mass), self.total))

        # What leaves in the time so far counts against itself, or against the mass that is left.
        t = np.nan_to_num(self.elapsed, posinf=0.0)[:, None] * state.is_wall
        leaving = xp.maximum(abs(t * run.escape_rate).sum(-1), self.inside + self.least)
        flux = safe_divide(max_abs(t * (run.escape_rate - other.escape_rate), axis=-1), leaving)
        if run.flux is not None:
            ours, theirs = (each.flux_at(self.x) * self.is_judged for each in (run, other))
            negligible = 0.1 * self.size * self.lx * self.crossing_rate
            size = xp.maximum(max_abs(ours, axis=-1), negligible)
            flux = xp.maximum(flux, safe_divide(max_abs(ours - theirs, axis=-1), size))
        errors = {MASSES: masses, DENSITY: density / self.leeway, FLUX: flux / self.leeway}
        if self.f_size is not None:
            in_f = max_abs(self.f - other.state.f_on(self.even, self.v), axis=-1)
            in_f = max_abs(in_f * self.is_judged[: len(self.even)], axis=-1)
            errors[F] = safe_divide(in_f, self.f_size) / self.leeway
        return errors

    def unresolved(self, other: Snapshots, allowed: float) -> Any:
        """Which cells are exempt from the tolerance, and differ from another run by this much."""
        errors = max_abs(
            safe_divide(self._change(other), self.scale * self.leeway[:, None]), axis=0
        )
        return self.by_cell(self.is_exempt & (errors > allowed)).any(-1)

    def by_cell(self, values: Any) -> Any:
        """Of values at the points `x`, those at the nodes, with an axis for the cells."""
        cells = len(self.run.state.cells.widths)
        return values[..., len(self.even) :].reshape(*values.shape[:-1], cells, -1)

    def _change(self, other: Snapshots) -> Any:
        return abs(self.density - other.state.cells.evaluate(other.state.nodal_density, self.x))
