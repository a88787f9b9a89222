"""Samples that are equal, and increments that are 0. No stable law gives those, and they would
pass for a small s.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import Check
from .particle_columns import COMPONENTS

_MANY, _MOST = 0.1, 0.5  # As shares of the increments.


def refuse_ties(samples: np.ndarray, variable: str) -> None:
    """Refuse a value that far more samples share than rounding explains."""
    for name, column in zip(COMPONENTS[variable], samples.T, strict=False):
        values, counts = np.unique(column, return_counts=True)
        most = int(counts.argmax())
        near = np.delete(counts, most)[max(most - 2, 0) : most + 2].max(initial=0)
        if counts[most] > max(0.01 * len(column), 3 * near + 6):
            raise ValueError(
                f"{counts[most]} of the {len(column)} samples have the same value, {name} = "
                f"{values[most]:g}, which would pass for a narrow peak. Leave out stuck particles, "
                "readings at the end of a range, and marks for a missing value."
            )


class ZeroIncrements(NamedTuple):
    """The zero increments of the component that has most of them.

    Attributes:
        name, share: that component, and the share of its increments that are 0.
        step: the step to which the values are rounded, or 0 if rounding does not explain the zeros.
    """

    name: str
    share: float
    step: float

    @staticmethod
    def of(increments: np.ndarray, variable: str) -> "ZeroIncrements":
        """Count them in increments of x or of v, which have a column for each component."""
        axis = int((increments == 0).sum(0).argmax())
        name, sizes = COMPONENTS[variable][axis], abs(increments[:, axis])
        if not sizes.any():
            raise ValueError(f"All increments of {name} are 0. Leave that column out.")
        share, others = float((sizes == 0).mean()), sizes[sizes > 0]
        # Rounding leaves about as many increments of one step as of none.
        is_rounded = share > _MANY and (others < 1.5 * others.min()).mean() > share / 2
        return ZeroIncrements(name, share, float(others.min()) * is_rounded)

    @property
    def blur(self) -> float:
        """The standard deviation of the error of rounding."""
        return self.step / math.sqrt(12)

    def checks(self, blur: Any) -> list[Check]:
        """Check that the zeros are few, or else that a detector's blur accounts for them."""
        found = f"{self.share:.0%} of the increments of {self.name} are 0"
        thinned = "Use every second or fourth point"
        if not self.step:
            message = (
                f"{found}, which makes s come out too small. Leave out stuck particles and "
                "repeated frames, or an axis that is known only to the nearest slice."
            )
            return [Check(self.share <= _MANY, 0, message, fatal=self.share > _MOST, warns=True)]
        blurred = f"Give Detector(blur={self.blur:.3g}), or free the blur"
        rounded = (
            f"{found}: it is rounded to steps of {self.step:.3g}, which would make s come out far "
            f"too small. {blurred if self.name in COMPONENTS['x'] else thinned}."
        )
        too_coarse = f"{found}, which is more than a blur can account for. {thinned}."
        return [
            Check(blur.max() > 0.99 * self.blur, 0, rounded, fatal=True),
            Check(self.share <= _MOST, 0, too_coarse, warns=True),
        ]
