"""From counts to fields with their standard errors, and whether the step was short enough."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..model.grid import Grid
from ..model.vectors import AXES
from ..support.checks import Check
from .monitor import residence_bias
from .motion import Fate
from .tally import Counts, Row, Trouble
from .thin_features import ThinFeature

_FALSE_ALARMS = 1e-4  # The chance that noise alone draws the warning about the step.
_MOST_STIFF = 0.01  # The share of the particles whose step may be longer than their 1/|γ|.
_LEAPS_FOR_A_LANDING = 4  # With more, a step is over twice as long as a feature is wide.
_MARGIN = 0.5  # The advised step is this much shorter than the one that would just pass.


class Estimates(NamedTuple):
    """The counts of n particles that share this mass."""

    counts: Counts
    n: int
    mass: float

    def in_bins(self, view: str) -> tuple[np.ndarray, np.ndarray]:
        """The mass in each bin at each time, and its standard error."""
        each = self.mass / self.n
        return each * self.counts[view][:, Row.NET], each * self._deviation(view)

    def fields(self, grid: Grid, has_walls: bool, has_loss: bool) -> dict[str, Any]:
        """The means over the cells and what has left, each with its standard error."""
        cell, fates = grid.volume / math.prod(grid.shape), self.in_bins("fates")
        pairs = {
            "density": [each.reshape(-1, *grid.shape) / cell for each in self.in_bins("cells")],
            "mass": [each[:, Fate.ALIVE] for each in fates],
        }
        if has_walls:
            pairs["escaped"] = [each[:, [Fate.LEFT, Fate.RIGHT]] for each in fates]
        if has_loss:
            pairs["lost"] = [each[:, Fate.LOST] for each in fates]
        if "f" in self.counts:
            # The two outermost cells in v have no end, so the mean of f over them is 0.
            inner = np.diff(grid.lv * np.tan(np.pi * (np.arange(1, grid.nv) / grid.nv - 0.5)))
            area = cell * np.concatenate([[np.inf], inner, [np.inf]])
            pairs["f"] = [each.reshape(-1, grid.nx, grid.nv) / area for each in self.in_bins("f")]
        values = {name: pair[0] for name, pair in pairs.items()}
        return values | {f"{name}_error": pair[1] for name, pair in pairs.items()}

    def checks(self, step: float, pairs: int, order: float) -> list[Check]:
        """Whether the particles stayed finite, and so many pairs of such steps sufficed."""
        trouble = self.counts["trouble"][:, 0].max(0)
        broken, stiff = trouble[Trouble.NOT_FINITE], trouble[Trouble.STIFF] / self.n
        not_finite = (
            "{value:.0f} particles became NaN or infinite. The force must be finite, and friction, "
            "noise and loss finite and at least 0, wherever a particle can go."
        )
        too_stiff = (
            "With friction as a function, a step must be shorter than eps^(2s)/friction and than "
            "eps^(2s)/magnetic. It is longer for {value:.0%} of the particles. Lower dt."
        )
        bias = self._largest_bias()
        if (sums := self.counts.get("residence")) is not None:
            cells = self.counts["cells"].shape[-1]
            bias = max(bias, residence_bias(sums, pairs, self.n, cells, _FALSE_ALARMS))
        bias /= 2**order - 1
        too_long = (
            "The steps of Particles are too long: a run with steps twice as long shows an error "
            "beyond the standard errors. Try dt = {value:.2g}."
        )
        return [
            Check(broken == 0, broken, not_finite, fatal=True),
            Check(stiff <= _MOST_STIFF, stiff, too_stiff),
            Check(bias <= 1, _MARGIN * step * max(bias, 1) ** (-1 / order), too_long),
        ]

    def leaps(self, features: list[ThinFeature], step: float) -> list[Check]:
        """Whether the steps that meet each thin feature are short enough to end inside it."""
        checks = []
        for index, (name, axis, low, high) in enumerate(features):
            leaps, landings = self.counts["crossings"][:, index]
            message = (
                f"Particles step over a thin feature of {name}, between {AXES[axis]} = {low:.7g} "
                f"and {high:.7g}, and do not feel it properly. Use DiscreteOrdinates() on a line, "
                "or lower dt to {value:.1g} or less."
            )
            is_felt = leaps <= _LEAPS_FOR_A_LANDING * landings + 0.1 * math.sqrt(self.n)
            checks.append(Check(is_felt, step * max(landings, 1) / max(leaps, 1), message))
        return checks

    def _deviation(self, view: str) -> np.ndarray:
        """The standard deviation of each count. An empty bin has that of one particle."""
        net, number = (self.counts[view][:, row].astype(float) for row in (Row.NET, Row.NUMBER))
        return np.sqrt(np.maximum(number - net**2 / self.n, 1))

    def _largest_bias(self) -> float:
        """The largest change from longer steps that is no noise, in standard errors."""
        views = {
            name: each for name, each in self.counts.items() if each.shape[1:-1] == (len(Row),)
        }
        bins = sum(each[:, 0].size for each in views.values())
        significant, largest = 2 * math.log(bins / _FALSE_ALARMS), 0.0
        for name, counts in views.items():
            change = np.abs(counts[:, Row.CHANGE]).astype(float)
            is_real = change**2 > significant * counts[:, Row.MOVED]
            largest = max(largest, (is_real * change / self._deviation(name)).max())
        return largest
