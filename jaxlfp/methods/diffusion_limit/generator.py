"""The rates of the limit equation between walls: jumps, drift, a mirror, and a held density.

Entry (j, i) is the rate at which mass moves from node j to state i. The states are the nodes, and
then three that absorb: the left end, the right end and loss.

Derivations: "The limit between walls".
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...integrals.lattice_laplacian import NEIGHBOURS, noise_rates, rate_beyond
from ...model.boundaries import Names
from ...model.noise import Noise
from ...support import blas
from ...support.arrays import Numbers, xp
from ...support.compilation import in_numpy_if_known
from .lattice import Stencils

# The |drift| of the upwind differences is smoothed near 0, over this share of the jumps' speed.
_ROUNDED_SHARE = 0.1
_SIDES = np.array([-1, 1])


class Operator(NamedTuple):
    """The coefficients of the equation in z, at the nodes."""

    stencils: Stencils
    law: Noise
    force: Numbers
    loss: Numbers
    ends: Names

    @property
    def is_open(self) -> np.ndarray:
        """For each end, whether it is open."""
        return np.array(self.ends) == "open"

    def generator(self) -> Any:
        """The rates from each node. Each row sums to 0."""
        law, (separations, spacing, drift, dissipation, distances) = self.law, self.stencils
        rates = self.force[:, None] * drift + self._upwinding()[:, None] * dissipation
        for part in law.parts:
            rates = rates + part.strength[:, None] * noise_rates(part, separations, spacing)
        if law.tempering is not None:  # Its rule ends at the first node past each end.
            distances = abs(separations[:, np.array([NEIGHBOURS - 1, -NEIGHBOURS])])
        leaving = rate_beyond(law, distances, _SIDES)
        if "specular" in self.ends:
            images, leaving = self._reflected(leaving)
            rates = rates + law.strength[:, None] * images
        inside, at_the_ends = self.folded(rates)
        is_diagonal = np.eye(len(inside), dtype=bool)
        inside = xp.where(is_diagonal, 0.0, inside)
        gone = at_the_ends + law.strength[:, None] * leaving
        gone = xp.concatenate([gone, self.loss[:, None]], axis=1)
        total = inside.sum(-1) + gone.sum(-1)
        return xp.concatenate([inside - is_diagonal * total[:, None], gone], axis=1)

    def folded(self, values: Numbers) -> tuple[Any, Any]:
        """The values at the interior nodes, and the sums of those past each end.

        What lies past the last node at a mirror stays on that node.
        """
        ends = values[..., :NEIGHBOURS].sum(-1), values[..., -NEIGHBOURS:].sum(-1)
        inside, past = values[..., NEIGHBOURS:-NEIGHBOURS], xp.stack(ends, axis=-1)
        if "specular" not in self.ends:
            return inside, past
        side, count = self.ends.index("specular"), inside.shape[-1]
        is_last = np.arange(count) == side * (count - 1)
        return inside + past[..., side, None] * is_last, past * (np.arange(2) != side)

    def _upwinding(self) -> Any:
        """The size of the drift, to which skew adds, as it acts as one near s = ½."""
        law, width = self.law, self.stencils.spacing[NEIGHBOURS:-NEIGHBOURS]
        speed = law.rate(1 / width) * width
        leaning = law.lean * law.strength * width ** (1 - law.index)
        if law.tempering is not None:  # Below s = ½ that drift is the mean of the jumps.
            power = (law.index - 2 + (law.s < 0.5)) / 2
            leaning *= (1 + (law.tempering * width) ** 2) ** power
        return xp.sqrt(self.force**2 + (_ROUNDED_SHARE * speed) ** 2 + leaning**2 + 1e-200)

    def _reflected(self, leaving: Any) -> tuple[Any, Any]:
        """For a unit strength, the rates to each node by way of the mirror, and `leaving`."""
        (separations, spacing, _, _, distances), law = self.stencils, self.law
        sign = _SIDES[side := self.ends.index("specular")]
        near = distances[:, side, None]
        path = 2 * near - sign * separations
        damping = 1.0 if law.tempering is None else xp.exp(-law.tempering * path)
        strength = law.jump_rate * (1 + sign * (0.0 if law.skew is None else law.skew))
        through = rate_beyond(law, 2 * near + distances[:, 1 - side, None], sign)
        images = strength * path ** (-1 - law.index) * damping * spacing
        return images, (leaving + through) * (np.arange(2) != side)


@blas.one_thread()
@in_numpy_if_known
def inflow(operator: Operator, side: int) -> Any:
    """The source at all the nodes, if the density in z is 1 everywhere behind one wall.

    The operator has that wall's coefficients at every node. The source is what jumps in, and near
    the wall whatever keeps a uniform density steady. The sum is taken from the node behind the
    wall, so that what leaves there is the net flow.
    """
    law, (_, spacing, _, _, distances) = operator.law, operator.stencils
    masses, near, far = spacing[NEIGHBOURS:-NEIGHBOURS], distances[:, side], distances[:, 1 - side]
    plain = operator._replace(ends=("absorbing", "absorbing"), loss=0 * operator.loss)
    missing = -(masses @ plain.generator()[:, : len(masses)])
    arriving = (law.strength * masses)[:, None] * rate_beyond(law, distances, -_SIDES)
    source = xp.where(near < 1, missing - arriving[:, 1 - side], arriving[:, side])
    if "specular" in operator.ends:
        source += law.strength * masses * rate_beyond(law, near + 2 * far, -_SIDES[side])
    is_behind = np.arange(len(spacing)) == side * (len(spacing) - 1)
    return xp.pad(source, NEIGHBOURS) - is_behind * source.sum()


def with_strengths(law: Noise, noise: Any, brownian: Any) -> Noise:
    """This law with other strengths. It stays without a Brownian part if it has none."""
    return dataclasses.replace(
        law, strength=noise, brownian=None if law.brownian is None else brownian
    )
