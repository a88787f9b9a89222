"""The error from leaving out the short waves of a `Point` or of a projected initial state.

Without a force each wave decays at a known rate, so the error is a sum over the waves left out.
Derivations: "A method's own grid".
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...model.forces import Harmonic
from ...model.noise import Noise
from ...model.problem import Problem
from ...model.profiles import Profile, ThermalTerm
from ...support.arrays import xp
from ...support.host import detach
from ...support.special import abs_power, phi1, quotient, safe_divide

_NOISE = 1e-10  # A mode below this share of the largest is the error of its quadrature.
_AGES = (np.arange(32) + 0.5) / 32  # The midpoint rule, in the cube root of a jump's age.


class Damping(NamedTuple):
    """By each saved time, a wave k of the initial state has fallen by exp(−exponent).

    Attributes:
        law, duration, spread: the exponent in the density is duration·ψ(k) + (spread·k)^{2r}/2r,
            where r is the index `s_of_the_start` of the initial velocities.
        travel: it multiplies the k in ψ.
        share_in_f: f keeps its waves longer. Its exponent is the first term at this share of k.
    """

    law: Noise
    travel: Any
    duration: Float[Array, " nt"]
    spread: Any
    s_of_the_start: Any
    share_in_f: Any

    @staticmethod
    def of(problem: Problem, times: tuple[float, ...], has_inertia: bool) -> "Damping":
        """The damping in a problem, or a little less."""
        medium, elapsed = detach(problem.medium), np.array(times) - problem.start
        if not has_inertia:
            return Damping(medium.law_in_x, np.ones(len(times)), elapsed, 0 * elapsed, 1.0, 1.0)
        terms = problem.initial.terms(medium.s) if isinstance(problem.initial, Profile) else []
        is_thermal = [isinstance(term, ThermalTerm) for term in terms]
        widths = [medium.thermal_speed if isinstance(t, ThermalTerm) else t.width for t in terms]
        trap = problem.force if isinstance(problem.force, Harmonic) else None
        widths, stiffness = detach((widths or [0.0], 0.0 if trap is None else trap.stiffness))
        # How far a unit velocity takes a particle by these times. A trap turns it back.
        tau = medium.tau(elapsed)[:, None]
        ages = tau * _AGES**3
        travel = medium.eps * ages * phi1(-medium.friction * ages)
        travel = xp.minimum(travel, quotient(medium.eps / 2, xp.sqrt(medium.delta * stiffness)))
        power = 2 * medium.s if medium.law.is_stable else 2.0  # No ψ grows faster than a square.
        shares = abs_power(safe_divide(travel, travel[:, -1:]), power)
        duration = (shares * 3 * tau * _AGES**2).mean(-1)
        spread = travel[:, -1] * xp.array(widths, float).min() * (stiffness == 0)
        spread *= medium.law.is_stable or not any(is_thermal)
        index = medium.s if any(is_thermal) else 1.0
        return Damping(medium.law, travel[:, -1], duration, spread, index, 0.5)

    def error(self, sizes: Any, kept: int, lx: float) -> Float[Array, "nt 2"]:
        """The error in the density and in f, over their peaks, if only `kept` modes are.

        `sizes` has the amplitudes of the first modes. The later ones are taken to be as large as
        the last of those.
        """
        edges = _bands(kept)
        known, last = np.minimum(edges, len(sizes)), sizes[3 * len(sizes) // 4 :].max()
        sizes = sizes * (sizes > _NOISE * sizes.max())
        # The sums start from the small end, which keeps its digits.
        bands = -xp.diff(xp.append(0.0, xp.cumsum(sizes[::-1]))[len(sizes) - known])
        bands += np.diff(edges - known) * last * (last > _NOISE * sizes.max())
        k, index = edges[:-1] * (math.pi / lx), 2 * self.s_of_the_start
        jumps, in_f = (
            self.duration[:, None] * self.law.rate(share * self.travel[:, None] * k)
            for share in (1.0, self.share_in_f)
        )
        moved = abs_power(self.spread[:, None] * k, index) / index
        parts = bands * xp.exp(-xp.stack([jumps + moved, in_f], axis=1))
        return safe_divide((parts * (edges[:-1] >= kept)).sum(-1), parts.sum(-1))


@functools.cache
def _bands(kept: int) -> np.ndarray:
    """The edges of bands of modes, eight in an octave, one of which is `kept`."""
    return np.unique(np.minimum(np.round(kept * 2 ** np.arange(-26, 26, 1 / 8)), 2**26).astype(int))
