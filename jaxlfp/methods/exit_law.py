"""The law of the time and the side of an exit, as a table in time.

Between the times of the table, each function is a polynomial times the exponential with which the
survival falls there. So the far tail keeps its relative accuracy.

Derivations: "The likelihood of exits".
"""

from typing import Any

import equinox as eqx
import numpy as np

from ..integrals.octaves import OctaveGrid
from ..integrals.panels import rule
from ..support.arrays import Numbers, gather, xp
from ..support.compilation import in_numpy_if_known
from ..support.host import detach
from ..support.special import max_abs

LEFT, RIGHT, EITHER, NEITHER = range(4)
"""What is known of a particle at its time: by which side it left, or that it had not left."""

_STEEPEST = 8.0  # A fall by more than exp(−8) in one interval is taken for numerical noise.
# The mean over a window narrower than this fraction of its time would cancel, so the value in the
# middle stands for it.
_NARROW = 1e-5


class ExitLaw(eqx.Module):
    """For each of the four outcomes, its density and the integral of that over all later times.

    The density of `NEITHER` is the probability of a later exit.

    Attributes:
        end: the last time of the grid.
        powers: the monomial coefficients in each interval, for the four densities and then their
            four integrals. The variable y runs from 0 to 1 across the interval.
        decay: for each interval, the rate in the factor exp(−decay·y) of its polynomials.
        never: the probability of no exit at any time.
    """

    grid: OctaveGrid = eqx.field(static=True)
    end: Any
    powers: Any
    decay: Any
    never: Any

    @staticmethod
    def of(
        grid: OctaveGrid, end: Any, remaining: Any, rates: Any, is_wall: np.ndarray
    ) -> "ExitLaw":
        """Fit the law to values at the times of the grid, which are in units of `end`.

        Args:
            remaining: at each time, the mass that has yet to go to the left, to the right and by
                loss.
            rates: at each time, the rates at which it goes in those three ways.
            is_wall: which of the three count as an exit.
        """
        return _fitted(grid, end, remaining, rates, is_wall)

    def density(self, outcome: Any, t: Any) -> Any:
        """The density of these outcomes at these times."""
        return xp.where((t > 0) | (outcome == NEITHER), self._at(outcome, t), 0.0)

    def remaining(self, outcome: Any, t: Any) -> Any:
        """The integral of the density from t on."""
        before_the_start = (outcome == NEITHER) * xp.maximum(-t, 0.0) * self.powers[0, NEITHER, 0]
        return self._at(outcome + 4, t) + before_the_start

    def mean(self, outcome: Any, t: Any, width: Any) -> Any:
        """The mean of the density over a window around each time."""
        is_narrow = width <= _NARROW * abs(t)
        passed = self.remaining(outcome, t - width / 2) - self.remaining(outcome, t + width / 2)
        return xp.where(is_narrow, self.density(outcome, t), passed / xp.where(is_narrow, 1, width))

    def scale(self, t: Any) -> Any:
        """Roughly the probability of an exit after t: its value at the start of t's interval."""
        interval, _ = self.grid.locate(abs(t) / self.end)
        return abs(gather(self.powers, interval, NEITHER, 0))

    def distance(self, other: "ExitLaw") -> Any:
        """The largest difference in a probability: of a later exit, or of one in a unit of ln t."""
        return _distance(*detach((self, other)))

    def _at(self, column: Any, t: Any) -> Any:
        interval, y = self.grid.locate(xp.maximum(t, 0.0) / self.end)
        inside, powers = xp.minimum(y, 1.0), gather(self.powers, interval, column)
        total = powers[..., -1]
        for power in reversed(range(self.grid.stencil - 1)):
            total = total * inside + powers[..., power]
        return total * xp.exp(-gather(self.decay, interval) * y)


@in_numpy_if_known
def _fitted(grid: OctaveGrid, end: Any, remaining: Any, rates: Any, is_wall: Numbers) -> ExitLaw:
    nearest, places, to_powers = grid.polynomials
    never = (remaining[0] * ~is_wall).sum()
    remaining, rates = (
        (each * is_wall)[:, :2] @ np.array([[1, 0, 1], [0, 1, 1]]) for each in (remaining, rates)
    )

    # Take out the slowest decay in each interpolation stencil. Any faster one would magnify the
    # noise that is left behind a sharp front.
    logarithms = xp.log(xp.maximum(abs(detach(remaining[:, EITHER])), 1e-300))[nearest]
    decay = xp.clip((-xp.diff(logarithms) / np.diff(places)).min(-1), 0.0, _STEEPEST)
    fit = to_powers * xp.exp(decay[:, None] * places)[:, None]

    def polynomials(columns: Any) -> Any:
        return (fit @ columns[nearest]).swapaxes(1, 2)

    gauss, widths = rule(6, closed=False), end * np.diff(grid.times)
    y = (gauss.nodes + 1) / 2
    survival = polynomials(remaining[:, EITHER:])[:, 0] @ y ** np.arange(grid.stencil)[:, None]
    parts = widths * (survival * xp.exp(-decay[:, None] * y) @ gauss.weights / 2)
    beyond = remaining[-1, EITHER] * xp.minimum(widths[-1] / xp.maximum(decay[-1], 1e-9), end)
    integral = (np.triu(np.ones((len(remaining), len(parts)))) @ parts + beyond)[:, None]
    columns = xp.concatenate([rates, remaining[:, EITHER:], remaining, integral], axis=1)
    return ExitLaw(grid, end, polynomials(columns), decay, never)


@in_numpy_if_known
def _distance(one: ExitLaw, other: ExitLaw) -> Any:
    t, sides = one.end * np.geomspace(2.0**-8, 0.8, 97), np.array([[LEFT], [RIGHT]])
    in_total = one.remaining(sides, t) - other.remaining(sides, t)
    in_density = t * (one.density(sides, t) - other.density(sides, t))
    return xp.maximum(max_abs(in_total), max_abs(in_density))
